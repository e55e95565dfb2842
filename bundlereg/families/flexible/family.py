"""The flexible inverse logit of Monardo (2021)."""

from functools import cached_property

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints, Mask, named
from bundlereg.data.table import Table
from bundlereg.demand.flexible.proximity import Proximity, bernstein
from bundlereg.demand.flexible.system import FlexibleSystem
from bundlereg.errors import DataError, IdentificationWarning, InvalidModelError, counted
from bundlereg.families.checks import Fitted
from bundlereg.families.flexible import cost_sums
from bundlereg.families.flexible.checks import cost_moment, has_other_instruments
from bundlereg.families.interface import CONSTRAIN, ClosedFamily
from bundlereg.families.lineup import Lineup, Pricing
from bundlereg.notes import Check, Finding, NotMade, check
from bundlereg.numerics.linear.constrained import Constraints, Picks
from bundlereg.numerics.linear.shifts import CostShifts
from bundlereg.sample import Observed


class FlexibleFamily(ClosedFamily[FlexibleSystem]):
    """Closeness is measured in the `columns`. A constrained fit keeps each product's sum of mu within `limit`."""

    def __init__(self, observed: Observed, columns: list[str], degree: int, limit: float) -> None:
        super().__init__(observed)
        self.columns = columns
        self.degree = degree
        self.limit = limit
        self.structure_columns = tuple(columns)
        outcomes = {self.table.roles.price, observed.specification.share}
        if not columns or outcomes & set(columns) or len(set(columns)) < len(columns):
            raise DataError(
                "`proximity` must name one or more different characteristics, and share or price cannot be one."
            )
        values = self._characteristics(self.table)
        self._origin = values.min(axis=0)
        self._range = np.ptp(values, axis=0)
        if not self._range.all():
            raise DataError(f"The proximity column {self.columns[self._range.argmin()]!r} is constant. Choose another.")
        self.proximity = self._lay(self.table)
        single = len(self.columns) == 1
        self.names = tuple(
            f"gamma[{k}]" if single else f"gamma[{self.columns[c]}:{k}]" for c, k in self.proximity.functions
        )

    def demand(self, params: pd.Series, lineup: Lineup, pricing: Pricing | None = None) -> FlexibleSystem:
        proximity = self.proximity if lineup.table is self.table else self._lay(lineup.table)
        gamma = named(params, self.names)
        return FlexibleSystem(lineup.products(pricing), lineup.utility, proximity, gamma, self.guess(lineup))

    def require_well_defined(self, params: pd.Series, system: FlexibleSystem, markets: Ints) -> None:
        if system.proximity is self.proximity and (self.counts @ np.maximum(system.gamma, 0) < 1).all():
            return
        if (bad := system.ill_defined(markets)).any():
            cause = "Use smaller gamma: `constrained=True` imposes R3, and `substitutes=True` leaves room for draws."
            if system.proximity is not self.proximity:
                cause = "The new or changed products are too close to others. `substitutes=True` leaves room for them."
            raise InvalidModelError(
                f"Restriction R3 fails in {counted(bad.sum(), 'market')}: some product's nesting parameters sum "
                f"to one or more, so demand is not well defined. {cause}"
            )

    def basis_at(self, column: str, proximity: Floats) -> Floats:
        """The matrix that turns `gamma` into mu at these proximities in one column, and one half in the others."""
        at = [proximity if name == column else np.full(len(proximity), 0.5) for name in self.columns]
        return np.column_stack([bernstein(self.degree, k, at[c]) for c, k in self.proximity.functions])

    def _characteristics(self, table: Table) -> Floats:
        for name in self.columns:
            table.columns.complete(name, "proximity")
        values = np.column_stack([table.columns.numbers(name) for name in self.columns])
        if (bad := np.any(np.isinf(values), axis=1)).any():
            raise DataError(f"A proximity column is infinite in {table.columns.where(bad)}. Correct it.")
        return values

    def _lay(self, table: Table) -> Proximity:
        return Proximity(table.markets.groups, (self._characteristics(table) - self._origin) / self._range, self.degree)

    @cached_property
    def counts(self) -> Floats:
        """Each row's sums of the basis functions, which `gamma` turns into the sum of its mu."""
        return self.proximity.neighbour_sums(np.ones((len(self.table), 1)))[:, :, 0]

    @property
    def memberships(self) -> Floats:
        return self.counts

    def share_columns(self) -> Floats:
        return self.proximity.share_terms(self.share)

    def neighbour_sums(self, values: Floats) -> dict[str, Floats]:
        sums = self.proximity.neighbour_sums(values)
        return {name.removeprefix("gamma[").removesuffix("]"): sums[:, k] for k, name in enumerate(self.names)}

    def cost_sums(self, shifts: CostShifts) -> dict[str, Floats]:
        return cost_sums.instruments(shifts, self.proximity, self.share_terms, self.constraints())

    def constraints(self) -> Constraints:
        return restrictions(self.proximity, self.counts, self.limit)

    def in_words(self, chosen: Mask) -> list[str]:
        signs, sums, picks = self._parts(chosen)
        words = [f"{name} >= 0" for name, is_chosen in zip(self.names, signs) if is_chosen]
        if picks.any():
            words.append("R2 (the sum of each column's least gamma >= 0)")
        if sums.any():
            words.append(f"R3 (a sum of mu up to {self.limit:g}) for {counted(sums.sum(), 'row')}")
        return words

    def _parts(self, by_constraint: Mask) -> list[Mask]:
        """Those of the first column's signs, of R3 for each row, and of R2 across columns if there are several."""
        return np.split(by_constraint, np.cumsum([self.degree + 1, len(self.table)]))

    def review(self, params: pd.Series) -> Finding | None:
        gamma = named(params, self.names)
        broken = []
        signs, _, picks = self._parts(self.constraints().slack(gamma) < -1e-9)
        if signs.any() or picks.any():
            broken.append("R2 (no negative gamma)")
        if rows := (self.counts @ gamma >= 1).sum():
            broken.append(f"R3 (mu summing to less than one) for {counted(rows, 'row')}")
        if not broken:
            return None
        return Finding(
            f"The estimates break {' and '.join(broken)}, so they may not agree with utility maximisation. They are "
            f"reported as estimated; `constrained=True` imposes the restrictions.",
            CONSTRAIN,
        )

    def checks(self) -> list[Check[Fitted]]:
        @check("cost-moment-fails", IdentificationWarning, applies=has_other_instruments)
        def cost_moment_holds(fit: Fitted) -> Finding | NotMade | None:
            """The fit agrees with how shares answer the cost shifters."""
            return cost_moment(fit, self.proximity, self.mean_utility(fit.params))

        return [cost_moment_holds]


def restrictions(proximity: Proximity, counts: Floats, limit: float) -> Constraints:
    """R2 for the first column, then R3 for every row. `counts` are each row's sums of the basis functions.

    With several columns, R2 holds if every sum of one coefficient from each is at least zero. A later column's
    function 0 is left out, and counts as a coefficient of zero.
    """
    column, k = np.array(proximity.functions).T
    shape = proximity.position.shape[1], proximity.degree + 1
    negated = np.zeros((*shape, len(k)))
    negated[column, k, np.arange(len(k))] = -1
    picks = Picks(negated, np.zeros(shape)) if len(k) > proximity.degree + 1 else None
    bound = np.append(np.zeros(proximity.degree + 1), np.full(len(counts), limit))
    return Constraints(np.vstack([negated[0], counts]), bound, picks)
