"""A Hausman instrument beside period effects.

With C places in period t, the instrument of product j in place c is z_jct = (C p_j.t - p_jct) / (C - 1), where a dot
is a mean. A period effect removes p_..t, and leaves the market's mean of z at -(p_.ct - p_..t) / (C - 1). That is the
market's own price with the sign reversed, so the part of z that is common to a market is endogenous. Sums over a
market's products magnify it. The rest of z is sound, and centring within each market keeps just that.

The same holds within a segment of a market, if each segment has an effect in each period.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bundlereg.arrays import Floats
from bundlereg.data.groups import Groups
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
#: Fewer rows, cells or markets than this could show any of the patterns below by chance.
EVIDENCE = 10
#: The correlation within a cell that counts as one falling line, and the part of the rows that must show it.
ONE_LINE, NEARLY_ALL = -0.98, 0.8
#: A correlation of -1, but for rounding; and one that a mean of other places' prices never has between periods.
EXACTLY = -1 + 1e-6
CLEARLY_FALLING = -0.5
#: Cell means of z - p vary at least as chance has them, unless z averages p. Missing rows bring part of that back.
PART_OF_CHANCE = 0.4
#: A bias of this many standard errors brings a 95% interval down to 93%.
LARGEST_BIAS = 0.4
#: So many rows tell whether a regressor varies within markets.
GLIMPSE = 2000


@dataclass(frozen=True)
class Panel:
    """The rows of the regression, grouped by market, by each of the formula's `effects`, and by product if known."""

    markets: Groups
    effects: list[Groups]
    products: list[Groups]

    @cached_property
    def shared(self) -> dict[int, Groups]:
        """The effects that several markets and several products share, each with its parts of a market."""
        found = {}
        for place, effect in enumerate(self.effects):
            if any(is_constant_within(groups, effect) for groups in [self.markets, *self.products]):
                continue
            parts = Groups.of(self.markets.codes, effect.codes)
            if parts.count < len(parts.codes) and not self._absorbs(parts):
                found[place] = parts
        return found

    def taints(self, place: int, z: Floats, price: Floats) -> bool:
        """Whether one of the `shared` effects leaves the markets' own prices in an instrument."""
        effect = self.effects[place]
        parts = self.shared[place]
        for goods in [*self.products, *self.effects]:
            cells = Groups.of(effect.codes, goods.codes)
            if self._absorbs(cells):  # nothing of z is sound then, which the checks of the first stage report
                continue
            if mirrors(cells, price, z) and not self._falls_between(cells, price, z):
                return True
            if _averages(cells, price, z) and self._possible_bias(effect, parts, z, price) > LARGEST_BIAS:
                return True
        return False

    def means_are_reversed(self, z: Floats, price: Floats, common: Floats) -> bool:
        """The exact sign in a balanced panel, which needs no labels: the markets' means have a correlation of -1.

        `common` has the regressors that vary only between markets, such as period dummies made by hand.
        """
        markets = self.markets
        by_period = [effect for effect in self.effects if is_constant_within(effect, markets)]
        periods = Absorber([Groups(effect.codes[markets.first], effect.count) for effect in by_period])
        if not (periods or common.size) or markets.count < periods.rank + common.shape[1] + EVIDENCE:
            return False
        columns = np.column_stack([np.ones(markets.count), common, _means(markets, price), _means(markets, z)])
        lengths = np.linalg.norm(columns, axis=0)
        columns = periods.remove(np.asfortranarray(columns))
        basis = factor.span(columns[:, :-2], lengths[:-2])
        means = columns[:, -2:] - basis @ (basis.T @ columns[:, -2:])
        sizes = np.linalg.norm(means, axis=0)
        if (sizes <= factor.COLLINEAR * lengths[-2:]).any() or means[:, 0] @ means[:, 1] > EXACTLY * sizes.prod():
            return False
        # An instrument that is minus price in every row, or the same in a whole market, has no sound part to keep.
        net = Absorber([markets, *self.effects]).remove(np.asfortranarray(np.column_stack([price, z])))
        varies = (np.linalg.norm(net, axis=0) > factor.COLLINEAR * lengths[-2:]).all()
        return bool(varies and np.corrcoef(net[:, 0], net[:, 1])[0, 1] > ONE_LINE)

    def _absorbs(self, groups: Groups) -> bool:
        return any(is_constant_within(groups, effect) for effect in self.effects)

    def _falls_between(self, cells: Groups, price: Floats, z: Floats) -> bool:
        """Whether z falls with price between cells too, as a true shifter with a negative effect does."""
        net = Absorber(self.effects).remove(np.asfortranarray(np.column_stack([price, z])))
        between = cells.sum(net)
        return bool(between[:, 0] @ between[:, 1] < CLEARLY_FALLING * np.linalg.norm(between, axis=0).prod())

    def _possible_bias(self, effect: Groups, parts: Groups, z: Floats, price: Floats) -> float:
        """That of the moment of the markets' means, in standard errors, if local prices were all due to xi.

        Each of L levels adds -cov(p, xi) to that moment, whose error over M markets is sqrt(M - L) sd(z) sd(xi).
        It is small for a few seasons, and large for every period, also where z averages over a region only.
        """
        local_price = _means(parts, price - z).std()
        net = Absorber(self.effects).remove(z[:, None].copy())[:, 0]
        error = np.sqrt(parts.count - effect.count) * _means(parts, net).std()
        return float(effect.count * local_price / error) if error else np.inf


def centred(design: Design, effects: Sequence[Effect], weights: Floats | None, notes: Notes) -> Design:
    """The design with each tainted instrument or cost shifter centred within markets. `weights` are by table row."""
    shifters = design.shifters
    if not shifters or not design.endogenous.any() or (panel := _panel(design, effects)) is None:
        return design
    common = _common_regressors(design, panel.markets)
    if not panel.shared and not common.size:
        return design
    prices = _prices(design)
    cured: Named = {}
    for name, values in shifters.items():
        z = values[design.used]
        if not np.isfinite(z).all():
            continue
        tainting = [place for place in panel.shared if any(panel.taints(place, z, price) for price in prices)]
        if tainting or any(panel.means_are_reversed(z, price, common) for price in prices):
            cured[name] = _within_markets(design, effects, tainting, weights, values)
    if not cured:
        return design
    notes.add(
        f"`{listing(cured)}` is a mean of other markets' prices. Beside the period effects, the part of it that is "
        "common to a market is that market's own price with the sign reversed, so it was centred within each market."
    )
    z = design.z.copy()
    for k, name in enumerate(design.instrument_names):
        z[:, k] = cured.get(name, z[:, k])
    cost_shifters = {
        call: {name: cured.get(name, values) for name, values in arguments.items()}
        for call, arguments in design.cost_shifters.items()
    }
    return replace(design, z=z, cost_shifters=cost_shifters, centred=tuple(cured))


def mirrors(cells: Groups, x: Floats, z: Floats) -> bool:
    """Whether, within nearly every cell, z falls with x along one line, as a mean that leaves out the row does."""
    x, z = (values - _means(cells, values)[cells.codes] for values in (x, z))
    xx = cells.sum(x * x)
    zz = cells.sum(z * z)
    xz = cells.sum(x * z)
    telling = (cells.sizes > 2) & (xx > 1e-12 * xx.max()) & (zz > 1e-12 * zz.max())
    rows = cells.sizes * telling
    on_a_line = xz < ONE_LINE * np.sqrt(xx * zz)
    return bool(rows.sum() >= EVIDENCE and rows @ on_a_line > NEARLY_ALL * rows.sum())


def _averages(cells: Groups, price: Floats, z: Floats) -> bool:
    """Whether z has price's mean in each cell, as any mean over other rows of the cell does."""
    gap = z - price
    means = _means(cells, gap)
    spare_rows = len(gap) - cells.count
    if min(cells.count, spare_rows) < EVIDENCE:
        return False
    between = cells.sizes @ means**2 / cells.count
    within = np.sum((gap - means[cells.codes]) ** 2) / spare_rows
    return bool(between < PART_OF_CHANCE * within)


def _means(groups: Groups, values: Floats) -> Floats:
    return groups.sum(values) / groups.sizes


def _panel(design: Design, effects: Sequence[Effect]) -> Panel | None:
    """None if a formula codes a missing label as a level of its own, which no grouping here has."""
    table = design.regressors.table
    absorbed = [levels.groups for levels in design.effects.values()]
    rows, dummies = levels_where(table.columns, effects[len(absorbed) :], design.used)
    if len(rows) < design.nobs:
        return None

    def on_rows(groups: Groups) -> Groups:
        return groups if len(rows) == len(table) else Groups.of(groups.codes[rows])

    products = [on_rows(table.products.groups)] if table.has_products and effects else []
    return Panel(on_rows(table.markets.groups), [*absorbed, *dummies], products)


def _prices(design: Design) -> list[Floats]:
    """What an instrument may be a mean of: each endogenous regressor, or the price that it is made from."""
    table = design.regressors.table
    prices = [design.x[design.used, k] for k in np.flatnonzero(design.endogenous)]
    if table.roles.price not in design.names and np.isfinite(table.price[design.used]).all():
        prices.append(table.price[design.used])
    return prices


def _common_regressors(design: Design, markets: Groups) -> Floats:
    """By market, the exogenous regressors that do not vary within one, such as period dummies made by hand."""
    rows = np.flatnonzero(design.used)
    first = rows[markets.first]
    glimpse = rows[:GLIMPSE]
    glimpsed_first = first[markets.codes[:GLIMPSE]]
    is_common = (design.x[glimpse] == design.x[glimpsed_first]).all(axis=0) & ~design.endogenous
    common = design.x[first][:, is_common]
    return common[:, np.ptp(common, axis=0) > 0]


def _within_markets(
    design: Design, effects: Sequence[Effect], tainting: list[int], weights: Floats | None, z: Floats
) -> Floats:
    """z less an effect for each market, or for each part of one that has a level of a `tainting` effect.

    The formula's effects go too. Without that, a changing assortment would add noise to the markets' means.
    """
    table = design.regressors.table
    rows, groupings = levels_where(table.columns, effects, np.isfinite(z))
    markets = Groups.of(table.markets.codes[rows])
    parts = [Groups.of(markets.codes, groupings[place].codes) for place in tainting]
    absorber = Absorber([markets, *parts, *groupings], None if weights is None else np.nan_to_num(weights[rows]))
    found = np.full(len(z), np.nan)
    found[rows] = absorber.remove(z[rows, None])[:, 0]
    return found
