"""The cost equation: read from text, and its left side as a function of the demand parameters."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bundlereg.arrays import Floats, Ints
from bundlereg.errors import BundleRegError, DataError, FormulaError, IdentificationError, plain
from bundlereg.estimators.regression import Regression, prepare
from bundlereg.families.interface import Family, ShareTerms
from bundlereg.families.response import Neighbourhood
from bundlereg.families.simulated import SimulatedFamily
from bundlereg.formula.language import dialects
from bundlereg.formula.language.spelling import split
from bundlereg.sample import Sample
from bundlereg.supply import costs

#: With a larger fraction of costs at the floor, the objective has false minima.
FLOORED = 0.05
_EXAMPLE = "as in `supply='log(cost) ~ x + w | z'`"


@dataclass(frozen=True)
class CostEquation:
    """`sample` has its regressors, instruments and effects. Costs below the `floor` are raised to it."""

    text: str
    sample: Sample
    logs: bool
    floor: float | None

    @classmethod
    def read(cls, text: Any, floor: Any, demand: Sample, family: Family) -> "CostEquation":
        table, observed = demand.table, demand.observed
        if not isinstance(text, str) or (left := "".join(text.partition("~")[0].split())) not in ("cost", "log(cost)"):
            raise FormulaError(f"`supply` is a formula whose left side is `cost` or `log(cost)`, {_EXAMPLE}.")
        if floor is not None and (
            not isinstance(floor, int | float | np.number) or not 0 <= floor < np.inf or (left != "cost" and not floor)
        ):
            raise DataError(f"`cost_floor` must be a positive number in the unit of price, not {plain(floor)!r}.")
        if not family.depends_on_price:
            raise DataError("`supply=` needs demand to depend on price. Add a price term, or name it with `price=`.")
        for terms in family.price_columns:
            terms.require_derivatives()
        parts, effects = split(text, "|"), []
        if len(parts) == 3 and "~" not in parts[2]:
            parts, effects = [parts[0], *[parts[2]] * (parts[2] != "0")], [parts[1]]
        specification = dialects.read(
            " | ".join(parts), table.roles.price, table.columns.names, observed.notes, effects
        )
        sample = replace(observed, formula=text, specification=specification).sample(family)
        if sample.design.regressors.involves_price.any():
            raise FormulaError(f"`supply` explains cost, so price cannot be among its regressors. Write it {_EXAMPLE}.")
        known = ~table.markets.groups.any(table.unowned)[table.markets.codes] & ~np.isnan(table.price)
        if (lost := demand.design.used & ~known).any():
            observed.notes.warn(
                "rows-without-cost",
                f"{table.columns.where(lost)} have no cost, for want of a price or an owner, and left the fit.",
            )
        return cls(text, sample.within(known), left != "cost", None if floor is None else float(floor))

    @property
    def names(self) -> list[str]:
        return [f"supply[{name}]" for name in self.sample.design.names]

    def regression(self, fixed: dict[str, float]) -> Regression:
        """The cost equation's, whose parameters go by their names in a result."""
        own = dict(zip(self.names, self.sample.design.names))
        held = {own[name]: value for name, value in fixed.items() if name in own}
        try:
            found = prepare(self.sample, ShareTerms.none(np.zeros(len(self.sample.table))), held).identified()
        except IdentificationError as error:
            raise IdentificationError(f"In `supply`: {error}") from None
        names, shown = (tuple(f"supply[{name}]" for name in of) for of in (found.names, found.shown))
        return replace(found, names=names, shown=shown)

    def floored(self, near: Neighbourhood) -> int:
        """How many costs of the regression are raised to the floor."""
        if self.floor is None:
            return 0
        return int(np.sum(self.costs(near, sloped=False)[0][self.sample.design.used] < self.floor))

    def costs(self, near: Neighbourhood, sloped: bool = True) -> tuple[Floats, Floats]:
        """By row, the marginal cost and its derivatives. NaN where the parameters give none."""
        family, system, goods = near.search.family, near.system, near.system.goods
        firm: Ints = near.search.table.firms.codes[goods.row]
        try:
            family.require_well_defined(near.params, system, np.arange(goods.markets.count))
            found = None
            if isinstance(family, SimulatedFamily):
                found = family.margin_slopes(system, firm, near.free, near.delta_slopes)
            if found is None:
                here = costs.margins(system, firm)
                found = (
                    here,
                    near.slopes(lambda moved: costs.margins(moved, firm), here) if sloped else np.zeros((len(here), 0)),
                )
        except BundleRegError:
            return np.full(len(goods.of_row), np.nan), np.full((len(goods.of_row), len(near.free)), np.nan)
        return (goods.price - found[0])[goods.of_row], -found[1][goods.of_row]

    def left_side(self, near: Neighbourhood) -> tuple[Floats, Floats]:
        cost, slopes = self.costs(near)
        if self.floor is not None:
            cost, slopes = np.maximum(cost, self.floor), slopes * ~(cost < self.floor)[:, None]
        if not self.logs:
            return cost, slopes
        cost = np.where(cost > 0, cost, np.nan)
        return np.log(cost), slopes / cost[:, None]
