"""Finding one column in another's disguise: price among the shares, regressors or instruments, or an identity."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bundlereg.arrays import Floats
from bundlereg.data.columns import Columns
from bundlereg.data.table import Table
from bundlereg.errors import BundleRegError, IdentificationError
from bundlereg.estimators.regression import NetColumns, Regression
from bundlereg.formula import design
from bundlereg.formula.instruments import Named, builder_of
from bundlereg.formula.language.terms import expression, names_in
from bundlereg.numerics.linear import factor
from bundlereg.sample import Sample
from bundlereg.sample.hausman import EXACTLY, mirrors

#: Columns are compared with price on about this many rows, and a pattern needs at least so many distinct values.
_ROWS, _EVIDENCE = 600, 15
#: A partial R-squared above this leaves instrumental variables no room to differ from least squares.
ALL_BUT_PERFECT = 0.99
#: Only an instrument whose correlation with a term is below this can mirror it within groups.
FALLING = -0.2


@dataclass(frozen=True)
class Mirror:
    """An instrument that is a term with its sign reversed, within the groups that have an effect."""

    instrument: str
    term: str
    is_exact: bool


@dataclass(frozen=True)
class Instrumented:
    """Endogenous `terms` and their `instruments`, net of the exogenous regressors. `raw` has the latter by row."""

    sample: Sample
    terms: Named
    instruments: Named
    raw: Named

    @cached_property
    def mirrors(self) -> list[Mirror]:
        made = self.sample.design
        found = []
        for name, z in self.instruments.items():
            for term, x in self.terms.items():
                correlation = x @ z / np.linalg.norm(x) / np.linalg.norm(z)
                if correlation >= FALLING or name not in self.raw or not self.sample.groupings:
                    continue
                by_row = made.columns([term])[:, 0], self.raw[name][made.used]
                if correlation < EXACTLY or any(mirrors(groups, *by_row) for groups in self.sample.groupings):
                    found.append(Mirror(name, term, bool(correlation < EXACTLY)))
        return found

    def all_but_perfect(self) -> dict[str, float]:
        """The partial R-squared of each term that the instruments explain all but fully, and do not mirror."""
        basis = np.linalg.qr(np.column_stack(list(self.instruments.values())))[0]
        explained = {term: float(np.sum((x @ basis) ** 2) / (x @ x)) for term, x in self.terms.items()}
        mirrored = [mirror.term for mirror in self.mirrors]
        return {term: part for term, part in explained.items() if part > ALL_BUT_PERFECT and term not in mirrored}


def first_stages(equations: list[tuple[Sample, Regression]]) -> list[Instrumented]:
    """That of each regression, and that of any shifters which `cost_sums` turned into other columns."""
    found = []
    for sample, regression in equations:
        terms = regression.net.regressors
        instruments = regression.net.instruments
        if not terms or not instruments:
            continue
        found.append(Instrumented(sample, terms, instruments, sample.instruments))
        shifters = sample.design.as_written.shifters
        has_sums = any(builder_of(name) == "cost_sums" for name in instruments)
        if has_sums and not set(shifters) <= set(sample.design.instrument_names):
            found += _of_shifters(sample, list(terms), shifters)
    return found


def _of_shifters(sample: Sample, terms: list[str], shifters: Named) -> list[Instrumented]:
    made = sample.design
    try:
        shifts = sample.cost_shifts({name: np.where(made.used, z, np.nan) for name, z in shifters.items()})
    except IdentificationError:  # these shifters could not serve alone
        return []
    net = shifts.net(np.column_stack([made.x[:, [made.names.index(name) for name in terms]], shifts.shifters]))
    triangle = factor.triangular(net)
    names = [*terms, *shifters]
    kept = factor.independent(triangle, range(len(terms), len(names)), np.linalg.norm(net, axis=0))
    return [Instrumented(sample, dict(zip(terms, triangle.T)), {names[k]: triangle[:, k] for k in kept}, shifters)]


def terms_equal_to_the_left(net: NetColumns) -> list[str]:
    """The share terms that add up to the left side, with a weight of one on each product's own log share."""
    if not net.terms or net.memberships is None:
        return []
    columns = np.column_stack([*net.terms.values(), *net.regressors.values()])
    lengths = np.linalg.norm(columns, axis=0)
    weights = np.linalg.lstsq(columns / lengths, net.left)[0] / lengths
    is_exact = np.linalg.norm(net.left - columns @ weights) < 10 * factor.COLLINEAR * np.linalg.norm(net.left)
    theta = weights[: len(net.terms)]
    if not is_exact or not np.allclose(net.memberships @ theta, 1, rtol=0, atol=1e-5):
        return []
    return [name for name, value in zip(net.terms, theta) if abs(value) > 1e-5]


def share_rises_with_price(sample: Sample) -> bool:
    """Revenue over price is a quantity, and is sound. Price times units is not."""
    observed = sample.observed
    price = sample.table.roles.price
    code = observed.specification.share
    frame = sample.table.columns.frame
    if price not in frame or price not in names_in(expression(code))[0]:
        return False
    try:
        doubled = design.shares(code, Columns(frame.assign(**{price: 2 * sample.table.price})), observed.context)
    except BundleRegError:
        return False
    return bool(np.nanmedian(doubled - observed.recorded) >= 0)


def functions_of_price(table: Table, names: list[str], with_products: bool = False) -> list[str]:
    """Those of the columns that follow price, or `with_products` that are price times another of them."""
    markets = table.markets.groups
    step = max(1, len(table) // _ROWS)
    rows = np.flatnonzero((np.arange(markets.count) % step == 0)[markets.codes])[: 3 * _ROWS]
    rows = rows[np.isfinite(table.price[rows]) & (table.price[rows] != 0)]
    columns = {name: table.columns[name] for name in names if name != table.roles.price and name in table.columns}
    numbers = {name: of.to_numpy()[rows].astype(float) for name, of in columns.items() if of.dtype.kind in "fi"}
    others = numbers if with_products else {}
    return [name for name, values in numbers.items() if _follows(values, table.price[rows], others)]


def _follows(values: Floats, price: Floats, others: dict[str, Floats]) -> bool:
    """Whether a column, where it is not zero, is a simple curve in price, or price times something."""
    known = np.isfinite(values) & (values != 0)
    values = values[known]
    price = price[known]
    order = np.lexsort([values, price])
    moves = np.sign(np.diff(values[order]))
    prices = 1 + np.count_nonzero(np.diff(price[order]))
    if prices < _EVIDENCE or np.count_nonzero(moves) < _EVIDENCE:
        return False
    if np.count_nonzero(np.diff(moves[moves != 0])) <= 2:
        return True
    ratio = values / price
    ranked = np.sort(ratio)
    if 1 + np.count_nonzero(np.diff(ranked) > 1e-6 * np.abs(ranked[1:])) <= prices / 2.5:
        return True
    return any(
        abs(of[known][0] - ratio[0]) <= 1e-6 * abs(ratio[0]) and np.allclose(of[known], ratio) for of in others.values()
    )
