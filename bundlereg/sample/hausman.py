"""A Hausman instrument beside period effects.

With C places in period t, the instrument of product j in place c is z_jct = (C p_j.t - p_jct) / (C - 1), where a dot
is a mean. A period effect removes p_..t, and leaves the market's mean of z at -(p_.ct - p_..t) / (C - 1). That is the
market's own price with the sign reversed, so the part of z that is common to a market is endogenous. Sums over a
market's products magnify it. The rest of z is sound, and centring within each market keeps just that.

The same holds within a segment of a market, if each segment has an effect in each period.

The user may have built z, so it is recognised by its pattern in the data. An instrument with this fault is *tainted*.
A *cell* is one product, or one level of another effect, in one period: the rows over which z may be a mean.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bundlereg.arrays import Floats
from bundlereg.data.groups import Groups
from bundlereg.data.roles import PACK_INDEX
from bundlereg.errors import listing
from bundlereg.formula.design import Design
from bundlereg.formula.instruments import Named
from bundlereg.notes import Notes
from bundlereg.numerics.linear import factor
from bundlereg.numerics.linear.absorb import Absorber
from bundlereg.sample.effects import Effect, is_constant_within, levels_where

WAYS_OUT = (
    "Use a cost shifter, put a trend or a few seasons in place of the period effects, or set a parameter with `fixed=`."
)
#: A correlation below this is -1, but for rounding.
EXACTLY = -1 + 1e-6
#: Fewer rows, cells or markets than this could show any of the patterns below by chance.
_LEAST_EVIDENCE = 10
#: A correlation within a cell below this counts as one falling line.
_ONE_LINE = -0.98
#: A term whose correlation with price is below this is a falling function of price, and no other variable.
_PRICE_REVERSED = -0.9
#: The fraction of the rows that must lie on such lines.
_NEARLY_ALL = 0.8
#: A mean of other places' prices never has a correlation with price between periods that is as low as this.
_CLEARLY_FALLING = -0.5
#: Cell means of z - p vary at least as much as chance would have them, unless z averages p. Then they do not vary,
#: except where rows are missing. This fraction of the variance due to chance divides the two cases.
_FRACTION_OF_CHANCE = 0.4
#: A bias of this many standard errors brings a 95% interval down to 93%.
_LARGEST_BIAS = 0.4
#: Over all rows, a mean of other prices is within this fraction of a standard deviation of price. The margin is ample.
_SAME_MEAN = 0.1
#: This many rows are ample to tell whether a regressor varies within markets.
_ROWS_TO_INSPECT = 2000
#: A cell's sum of squares that is this small, relative to the largest, is taken for rounding error.
_NO_VARIATION = 1e-12


class Suspect(NamedTuple):
    """An instrument `z` that may be a mean of `price`. One that was centred is known to be, and has neither."""

    name: str
    z: Floats | None = None
    price: Floats | None = None


@dataclass(frozen=True)
class Panel:
    """The rows of the regression, grouped by market, by each of the formula's `effects`, and by product.

    `products` is a list of one grouping, or empty if the products are not known.
    """

    markets: Groups
    effects: list[Groups]
    products: list[Groups]

    @cached_property
    def period_effects(self) -> dict[int, Groups]:
        """The effects that may act as a period's does, because their levels span several markets and several products.

        Each is listed by its number among `effects`, with the segments into which it divides the markets.
        """
        segments_by_effect = {}
        for number, effect in enumerate(self.effects):
            if any(is_constant_within(groups, effect) for groups in [self.markets, *self.products]):
                continue
            segments = Groups.of(self.markets.codes, effect.codes)
            some_have_several_rows = segments.count < len(segments.codes)
            if some_have_several_rows and not self._absorbs(segments):
                segments_by_effect[number] = segments
        return segments_by_effect

    def taints(self, number: int, z: Floats, price: Floats) -> bool:
        """Whether the effect of this number, one of the `period_effects`, leaves the markets' own prices in z."""
        effect = self.effects[number]
        segments = self.period_effects[number]
        for grouping in [*self.products, *self.effects]:
            cells = Groups.of(effect.codes, grouping.codes)
            if self._absorbs(cells):  # nothing of z is sound then, which the checks of the first stage report
                continue
            if mirrors(cells, price, z) and not self._falls_between(cells, price, z):
                return True
            if _averages(cells, price, z) and self._possible_bias(effect, segments, z, price) > _LARGEST_BIAS:
                return True
        return False

    def means_are_reversed(self, z: Floats, price: Floats, market_regressors: Floats) -> bool:
        """Whether the markets' means of z and price have a correlation of -1, net of the period effects.

        This is the exact sign of the fault in a balanced panel, and it needs no labels of products or periods.
        `market_regressors` vary only between markets, as period dummies made by hand do.
        """
        markets = self.markets
        by_market = [effect for effect in self.effects if is_constant_within(effect, markets)]
        periods = Absorber([Groups(effect.codes[markets.first], effect.count) for effect in by_market])
        if not periods and not market_regressors.size:
            return False
        if markets.count < periods.rank + market_regressors.shape[1] + _LEAST_EVIDENCE:
            return False

        controls = np.column_stack([np.ones(markets.count), market_regressors])
        means = np.column_stack([markets.mean(price), markets.mean(z)])
        negligible = factor.COLLINEAR * np.linalg.norm(means, axis=0)
        net_means = _residuals(means, controls, periods)
        lengths = np.linalg.norm(net_means, axis=0)
        if (lengths <= negligible).any():
            return False
        correlation = net_means[:, 0] @ net_means[:, 1] / lengths.prod()
        if correlation > EXACTLY:
            return False

        # An instrument that is minus price in every row, or the same in a whole market, has no sound part to keep.
        within = Absorber([markets, *self.effects]).remove(np.asfortranarray(np.column_stack([price, z])))
        both_vary = (np.linalg.norm(within, axis=0) > negligible).all()
        return bool(both_vary and np.corrcoef(within[:, 0], within[:, 1])[0, 1] > _ONE_LINE)

    def _absorbs(self, groups: Groups) -> bool:
        """Whether one of the effects removes the means of these groups."""
        return any(is_constant_within(groups, effect) for effect in self.effects)

    def _falls_between(self, cells: Groups, price: Floats, z: Floats) -> bool:
        """Whether z falls with price between cells too, as a true shifter with a negative effect does."""
        net = Absorber(self.effects).remove(np.asfortranarray(np.column_stack([price, z])))
        cell_sums = cells.sum(net)
        lengths = np.linalg.norm(cell_sums, axis=0)
        return bool(cell_sums[:, 0] @ cell_sums[:, 1] < _CLEARLY_FALLING * lengths.prod())

    def _possible_bias(self, effect: Groups, segments: Groups, z: Floats, price: Floats) -> float:
        """The bias in the moment of the markets' means, in standard errors, if local prices were all due to xi.

        Each of the effect's L levels adds -cov(p, xi) to that moment, whose standard error over M markets is
        sqrt(M - L) sd(z) sd(xi). The ratio is then L sd(p - z) / (sqrt(M - L) sd(z)). It is small for a few seasons,
        and large for every period, also where z averages over a region only.
        """
        local_price_deviation = segments.mean(price - z).std()
        net_z = Absorber(self.effects).remove(z[:, None].copy())[:, 0]
        denominator = np.sqrt(segments.count - effect.count) * segments.mean(net_z).std()
        if denominator == 0:
            return np.inf
        return float(effect.count * local_price_deviation / denominator)


def centred(design: Design, effects: Sequence[Effect], weights: Floats | None, notes: Notes) -> Design:
    """The design with each tainted instrument or cost shifter centred within markets. `weights` are by table row."""
    shifters = design.shifters
    if not shifters or not design.endogenous.any():
        return design
    panel = _panel(design, effects)
    if panel is None:
        return design
    market_regressors = _market_regressors(design, panel.markets)
    if not panel.period_effects and not market_regressors.size:
        return design

    prices = _prices(design)
    replacements: Named = {}
    for name, values in shifters.items():
        z = values[design.used]
        if not np.isfinite(z).all():
            continue
        tainting = [
            number for number in panel.period_effects if any(panel.taints(number, z, price) for price in prices)
        ]
        if tainting or any(panel.means_are_reversed(z, price, market_regressors) for price in prices):
            replacements[name] = _within_markets(design, effects, tainting, weights, values)
    if not replacements:
        return design
    notes.add(
        f"`{listing(replacements)}` is a mean of other markets' prices. Beside the period effects, the part of it that "
        "is common to a market is that market's own price with the sign reversed, so it was centred within each market."
    )
    return _with_replacements(design, replacements)


def like_prices(design: Design) -> list[Suspect]:
    """The instruments that may be means of other markets' prices, since their own mean is that of price.

    They are sought among the instruments as written, from which any others were built.
    """
    used = design.used
    columns = [design.regressors.table.price, *design.x.T[design.endogenous]]
    prices = [column[used] for column in columns]
    suspects = [Suspect(name) for name in design.as_written.centred]
    shifters = {name: values[used] for name, values in design.as_written.shifters.items()}
    for price in prices:
        mean = price.mean()
        margin = _SAME_MEAN * price.std()
        suspects += [Suspect(name, z, price) for name, z in shifters.items() if abs(z.mean() - mean) < margin]
    return suspects


def mean_over(cells: Groups, suspects: list[Suspect]) -> str | None:
    """The name of an instrument that is a mean of the other prices in each of these cells, if there is one."""
    for name, z, price in suspects:
        if z is None or price is None or _averages(cells, price, z):
            return name
    return None


def _with_replacements(design: Design, replacements: Named) -> Design:
    """The design with these columns in place of the instruments and cost shifters of the same names."""
    z = design.z.copy()
    for k, name in enumerate(design.instrument_names):
        if name in replacements:
            z[:, k] = replacements[name]
    cost_shifters = {
        call: {name: replacements.get(name, values) for name, values in arguments.items()}
        for call, arguments in design.cost_shifters.items()
    }
    return replace(design, z=z, cost_shifters=cost_shifters, centred=tuple(replacements))


def mirrors(cells: Groups, x: Floats, z: Floats) -> bool:
    """Whether, within nearly every cell, z falls with x along one line, as a mean that leaves out the row does."""
    x_deviation = x - cells.mean(x)[cells.codes]
    z_deviation = z - cells.mean(z)[cells.codes]
    xx = cells.sum(x_deviation**2)
    zz = cells.sum(z_deviation**2)
    xz = cells.sum(x_deviation * z_deviation)
    on_a_line = xz < _ONE_LINE * np.sqrt(xx * zz)

    # Two rows always lie on a line, so they are no evidence.
    both_vary = (xx > _NO_VARIATION * xx.max()) & (zz > _NO_VARIATION * zz.max())
    is_informative = (cells.sizes > 2) & both_vary
    informative_rows = cells.sizes[is_informative].sum()
    rows_on_a_line = cells.sizes[is_informative & on_a_line].sum()
    return bool(informative_rows >= _LEAST_EVIDENCE and rows_on_a_line > _NEARLY_ALL * informative_rows)


def sign_in_price(term: Floats, price: Floats) -> int:
    """Minus one for a term such as `I(-price)`, which a sound instrument mirrors, and one for any other.

    A term that is multiplied by a dummy is judged by the rows in which it is not zero.
    """
    rows = (term != 0) & np.isfinite(price)
    if rows.sum() < _LEAST_EVIDENCE:
        return 1
    x = term[rows] - term[rows].mean()
    p = price[rows] - price[rows].mean()
    return -1 if x @ p < _PRICE_REVERSED * np.linalg.norm(x) * np.linalg.norm(p) else 1


def _averages(cells: Groups, price: Floats, z: Floats) -> bool:
    """Whether z has price's mean in each cell, as any mean over other rows of the cell does.

    This is an analysis of the variance of z - price, between cells and within them. The variance within overstates
    chance where every cell has the same mix of products and z differs widely between them, as an instrument times a
    brand's dummy does. So z's means must also be nearer to price's than a constant is.
    """
    gap = z - price
    degrees_within = len(gap) - cells.count
    if min(cells.count, degrees_within) < _LEAST_EVIDENCE:
        return False
    cell_means = cells.mean(gap)
    between = cells.sizes @ cell_means**2 / cells.count
    within = np.sum((gap - cell_means[cells.codes]) ** 2) / degrees_within
    price_between = cells.sizes @ (cells.mean(price) - price.mean()) ** 2 / cells.count
    return bool(between < _FRACTION_OF_CHANCE * within and between < price_between)


def _residuals(columns: Floats, controls: Floats, effects: Absorber) -> Floats:
    """The residuals of a regression of `columns` on the controls and the effects."""
    net_columns = effects.remove(np.array(columns, order="F"))
    net_controls = effects.remove(np.array(controls, order="F"))
    basis = factor.span(net_controls, np.linalg.norm(controls, axis=0))
    return net_columns - basis @ (basis.T @ net_columns)


def _panel(design: Design, effects: Sequence[Effect]) -> Panel | None:
    """The regression's rows as a panel. `effects` lists the absorbed effects, and then those that are dummies.

    It is None if the formula codes a missing label as a level of its own, which no grouping here has.
    """
    table = design.regressors.table
    absorbed = [levels.groups for levels in design.effects.values()]
    rows, dummies = levels_where(table.columns, effects[len(absorbed) :], design.used)
    if len(rows) < design.nobs:
        return None

    def on_rows(groups: Groups) -> Groups:
        return groups if len(rows) == len(table) else Groups.of(groups.codes[rows])

    products = [on_rows(table.products.groups)] if table.has_products and effects else []
    return Panel(markets=on_rows(table.markets.groups), effects=[*absorbed, *dummies], products=products)


def _prices(design: Design) -> list[Floats]:
    """What an instrument may be a mean of: each endogenous regressor, the price that it is made from, or packs'."""
    table = design.regressors.table
    terms = [design.x[design.used, k] for k in np.flatnonzero(design.endogenous)]
    prices = [sign_in_price(term, table.price[design.used]) * term for term in terms]
    if table.roles.price not in design.names and np.isfinite(table.price[design.used]).all():
        prices.append(table.price[design.used])
    if any(PACK_INDEX in name for name in design.shifters) and PACK_INDEX in table.columns:
        prices.append(np.nan_to_num(table.columns.numbers(PACK_INDEX)[design.used]))
    return prices


def _market_regressors(design: Design, markets: Groups) -> Floats:
    """By market, the exogenous regressors that vary only between markets, such as period dummies made by hand."""
    rows = np.flatnonzero(design.used)
    first_of_market = rows[markets.first]
    inspected = design.x[rows[:_ROWS_TO_INSPECT]]
    in_first_row = design.x[first_of_market[markets.codes[:_ROWS_TO_INSPECT]]]
    is_constant_in_markets = (inspected == in_first_row).all(axis=0)
    by_market = design.x[first_of_market][:, is_constant_in_markets & ~design.endogenous]
    return by_market[:, np.ptp(by_market, axis=0) > 0]


def _within_markets(
    design: Design, effects: Sequence[Effect], tainting: list[int], weights: Floats | None, z: Floats
) -> Floats:
    """z less an effect for each market, and for each segment into which a `tainting` effect divides the markets.

    The formula's effects are removed too. Without that, a changing assortment would add noise to the markets' means.
    """
    table = design.regressors.table
    rows, groupings = levels_where(table.columns, effects, np.isfinite(z))
    markets = Groups.of(table.markets.codes[rows])
    segments = [Groups.of(markets.codes, groupings[number].codes) for number in tainting]
    row_weights = None if weights is None else np.nan_to_num(weights[rows])
    absorber = Absorber([markets, *segments, *groupings], row_weights)
    centred_z = np.full(len(z), np.nan)
    centred_z[rows] = absorber.remove(z[rows, None])[:, 0]
    return centred_z
