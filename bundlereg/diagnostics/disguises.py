"""Columns that are another column in disguise.

Price may be hidden in the share, in a regressor or in an instrument, and the share terms may equal the left side.
"""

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
from bundlereg.sample.hausman import EXACTLY, mirrors, sign_in_price

#: Columns are compared with price on about this many rows, which is ample and keeps the check quick on large data.
_ROWS = 600
#: Those rows are whole markets, so there may be more. They are cut off here.
_MOST_ROWS = 3 * _ROWS
#: With fewer distinct values than this, a column could follow price by chance.
_FEWEST_VALUES = 15
#: A curve in price is simple if it changes direction no more often than a cubic can.
_MOST_TURNS = 2
#: Two ratios to price are the same if they agree to this part, which allows for data stored in single precision.
_SAME_RATIO = 1e-6
#: A column's ratio to price takes few values if there are this many distinct prices for each. It is a judgement.
_PRICES_PER_RATIO = 2.5
#: A regression is exact if its residual is below this part of the left side: a little above the test of collinearity.
_EXACT_FIT = 10 * factor.COLLINEAR
#: The error that is allowed in the coefficients of an exact regression. It is merely ample.
_COEFFICIENT_ERROR = 1e-5
#: A partial R-squared above this leaves instrumental variables no room to differ from least squares.
ALL_BUT_PERFECT = 0.99
#: Only an instrument whose correlation with a term is below this is examined as its mirror image within groups.
FALLING = -0.2


@dataclass(frozen=True)
class Mirror:
    """An instrument that is a term with its sign reversed, within the groups that have an effect."""

    instrument: str
    term: str
    is_exact: bool


@dataclass(frozen=True)
class Instrumented:
    """Endogenous `terms` and their `instruments`, both net of the exogenous regressors.

    `raw` has the instruments as they are in the data, with one value for each row.
    """

    sample: Sample
    terms: Named
    instruments: Named
    raw: Named

    @cached_property
    def mirrors(self) -> list[Mirror]:
        """The instruments that are a term with its sign reversed, overall or within the groups of some effect."""
        made = self.sample.design
        if not self.sample.groupings:
            return []
        pairs = []
        for term, x in self.terms.items():
            raw_x = made.columns([term])[:, 0]
            sign = sign_in_price(raw_x, self.sample.table.price[made.used])
            for name, z in self.instruments.items():
                correlation = sign * x @ z / np.linalg.norm(x) / np.linalg.norm(z)
                if correlation >= FALLING or name not in self.raw:
                    continue
                raw_z = self.raw[name][made.used]
                is_exact = bool(correlation < EXACTLY)
                if is_exact or any(mirrors(groups, sign * raw_x, raw_z) for groups in self.sample.groupings):
                    pairs.append(Mirror(instrument=name, term=term, is_exact=is_exact))
        return pairs

    def all_but_perfect(self) -> dict[str, float]:
        """The partial R-squared of each term that the instruments explain all but fully, and do not mirror."""
        basis = np.linalg.qr(np.column_stack(list(self.instruments.values())))[0]
        explained = {term: float(np.sum((x @ basis) ** 2) / (x @ x)) for term, x in self.terms.items()}
        mirrored = [mirror.term for mirror in self.mirrors]
        return {term: part for term, part in explained.items() if part > ALL_BUT_PERFECT and term not in mirrored}


def first_stages(equations: list[tuple[Sample, Regression]]) -> list[Instrumented]:
    """The first stage of each regression, and that on any cost shifters which `cost_sums` turned into other columns."""
    stages = []
    for sample, regression in equations:
        terms = regression.net.regressors
        instruments = regression.net.instruments
        if not terms or not instruments:
            continue
        stages.append(Instrumented(sample, terms, instruments, sample.instruments))
        shifters = sample.design.as_written.shifters
        has_sums = any(builder_of(name) == "cost_sums" for name in instruments)
        if has_sums and not set(shifters) <= set(sample.design.instrument_names):
            stages += _of_shifters(sample, list(terms), shifters)
    return stages


def _of_shifters(sample: Sample, terms: list[str], shifters: Named) -> list[Instrumented]:
    """The first stage of the `terms` on the cost shifters themselves, or none if those cannot serve alone."""
    made = sample.design
    try:
        shifts = sample.cost_shifts({name: np.where(made.used, z, np.nan) for name, z in shifters.items()})
    except IdentificationError:  # these shifters could not serve alone
        return []
    endogenous = made.x[:, [made.names.index(name) for name in terms]]
    net = shifts.net(np.column_stack([endogenous, shifts.shifters]))
    # The triangular factor's columns are short, and have the same inner products as those of `net`.
    triangle = factor.triangular(net)
    names = [*terms, *shifters]
    kept = factor.independent(triangle, range(len(terms), len(names)), np.linalg.norm(net, axis=0))
    instruments = {names[k]: triangle[:, k] for k in kept}
    return [Instrumented(sample, terms=dict(zip(terms, triangle.T)), instruments=instruments, raw=shifters)]


def terms_equal_to_the_left(net: NetColumns) -> list[str]:
    """The share terms that make the regression an identity, if it is one.

    The left side is ln(s_j / s_0), and a nest's term is ln(s_j / s_g). If the effects absorb ln(s_0) and ln(s_g), both
    are ln(s_j). The regression then fits exactly, with coefficients that add up to one over each product's nests.
    """
    if not net.terms or net.memberships is None:
        return []
    columns = np.column_stack([*net.terms.values(), *net.regressors.values()])
    lengths = np.linalg.norm(columns, axis=0)
    coefficients = np.linalg.lstsq(columns / lengths, net.left)[0] / lengths
    residual = net.left - columns @ coefficients
    is_exact = np.linalg.norm(residual) < _EXACT_FIT * np.linalg.norm(net.left)
    theta = coefficients[: len(net.terms)]
    if not is_exact or not np.allclose(net.memberships @ theta, 1, rtol=0, atol=_COEFFICIENT_ERROR):
        return []
    return [name for name, value in zip(net.terms, theta) if abs(value) > _COEFFICIENT_ERROR]


def share_rises_with_price(sample: Sample) -> bool:
    """Whether the formula's left side involves the price, and does not fall when that is doubled.

    Revenue over price falls, and is a sound measure of quantity. Price times units rises, and is not.
    """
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
    """The named columns that seem to be computed from price. `with_products` also finds price times another of them."""
    markets = table.markets.groups
    step = max(1, len(table) // _ROWS)
    is_sampled_market = np.arange(markets.count) % step == 0
    rows = np.flatnonzero(is_sampled_market[markets.codes])[:_MOST_ROWS]
    rows = rows[np.isfinite(table.price[rows]) & (table.price[rows] != 0)]
    numbers = {}
    for name in names:
        if name != table.roles.price and name in table.columns and table.columns[name].dtype.kind in "fi":
            numbers[name] = table.columns[name].to_numpy()[rows].astype(float)
    factors = list(numbers.values()) if with_products else []
    return [name for name, values in numbers.items() if _follows(values, table.price[rows], factors)]


def _follows(values: Floats, price: Floats, factors: list[Floats]) -> bool:
    """Whether a column, where it is not zero, is a simple curve in price, or price times something."""
    known = np.isfinite(values) & (values != 0)
    values = values[known]
    price = price[known]
    order = np.lexsort([values, price])
    distinct_prices = 1 + np.count_nonzero(np.diff(price[order]))
    directions = np.sign(np.diff(values[order]))
    directions = directions[directions != 0]
    if distinct_prices < _FEWEST_VALUES or len(directions) < _FEWEST_VALUES:
        return False

    # A curve such as price^2 or log(price) seldom changes direction as price rises.
    turns = np.count_nonzero(np.diff(directions))
    if turns <= _MOST_TURNS:
        return True

    # Price times something that takes few values has few distinct ratios to price.
    ratio = values / price
    sorted_ratio = np.sort(ratio)
    distinct_ratios = 1 + np.count_nonzero(np.diff(sorted_ratio) > _SAME_RATIO * np.abs(sorted_ratio[1:]))
    if distinct_ratios <= distinct_prices / _PRICES_PER_RATIO:
        return True

    # Price times another column has that column for its ratio. The first row rules out most at little cost.
    for column in factors:
        candidate = column[known]
        if abs(candidate[0] - ratio[0]) <= _SAME_RATIO * abs(ratio[0]) and np.allclose(candidate, ratio):
            return True
    return False
