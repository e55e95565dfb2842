"""The flexible inverse logit of Monardo (2021): its parameters gamma, and the restrictions on them.

`demand/flexible/` has the model's equations. The paper restricts the nesting parameters in three ways:

    R1: mu_ij = mu_ji,    R2: mu_ij >= 0,    R3: the sum over i != j of mu_ij is less than one.

R1 holds because proximity is symmetric. R2 is imposed as gamma_k >= 0, which is the paper's equation 22.
"""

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

#: A gamma that is negative by less than this is taken for zero, since a constrained fit leaves rounding error.
_ROUNDING = 1e-9
#: The middle of the range of proximity.
_MIDDLE_PROXIMITY = 0.5


class FlexibleFamily(ClosedFamily[FlexibleSystem]):
    """Proximity is measured in the `columns`. A constrained fit keeps each product's sum of mu within `limit`."""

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
        characteristics = self._characteristics(self.table)
        self._lowest = characteristics.min(axis=0)
        self._range = np.ptp(characteristics, axis=0)
        if not self._range.all():
            raise DataError(f"The proximity column {self.columns[self._range.argmin()]!r} is constant. Choose another.")
        self.proximity = self._proximity_in(self.table)
        if len(columns) == 1:
            self.names = tuple(f"gamma[{k}]" for _, k in self.proximity.functions)
        else:
            self.names = tuple(f"gamma[{columns[column]}:{k}]" for column, k in self.proximity.functions)

    def demand(self, params: pd.Series, lineup: Lineup, pricing: Pricing | None = None) -> FlexibleSystem:
        return FlexibleSystem(
            proximity=self.proximity if lineup.table is self.table else self._proximity_in(lineup.table),
            goods=lineup.products(pricing),
            utility=lineup.utility,
            gamma=named(params, self.names),
            guess=self.guess(lineup),
        )

    def require_well_defined(self, params: pd.Series, system: FlexibleSystem, markets: Ints) -> None:
        has_fitted_products = system.proximity is self.proximity
        # If R3 holds even without the negative gamma, no market needs a closer look.
        if has_fitted_products and (self.counts @ np.maximum(system.gamma, 0) < 1).all():
            return
        ill_defined = system.ill_defined(markets)
        if not ill_defined.any():
            return
        if has_fitted_products:
            advice = "Use smaller gamma: `constrained=True` imposes R3, and `substitutes=True` leaves room for draws."
        else:
            advice = "The new or changed products are too close to others. `substitutes=True` leaves room for them."
        raise InvalidModelError(
            f"Restriction R3 fails in {counted(ill_defined.sum(), 'market')}: some product's nesting parameters sum "
            f"to one or more, so demand is not well defined. {advice}"
        )

    def basis_at(self, column: str, proximity: Floats) -> Floats:
        """The matrix that turns `gamma` into mu at these proximities in one column, and one half in the others."""
        middle = np.full(len(proximity), _MIDDLE_PROXIMITY)
        by_column = [proximity if name == column else middle for name in self.columns]
        return np.column_stack([bernstein(self.degree, k, by_column[number]) for number, k in self.proximity.functions])

    def _characteristics(self, table: Table) -> Floats:
        for name in self.columns:
            table.columns.complete(name, "proximity")
        values = np.column_stack([table.columns.numbers(name) for name in self.columns])
        is_infinite = np.any(np.isinf(values), axis=1)
        if is_infinite.any():
            raise DataError(f"A proximity column is infinite in {table.columns.where(is_infinite)}. Correct it.")
        return values

    def _proximity_in(self, table: Table) -> Proximity:
        """A table's products, placed on the scale of the estimation sample."""
        position = (self._characteristics(table) - self._lowest) / self._range
        return Proximity(markets=table.markets.groups, position=position, degree=self.degree)

    @cached_property
    def counts(self) -> Floats:
        """By row and gamma, the sum of the basis function over other products. `counts @ gamma` is the sum of mu."""
        return self.proximity.neighbour_sums(np.ones((len(self.table), 1)))[:, :, 0]

    @property
    def memberships(self) -> Floats:
        return self.counts

    def share_columns(self) -> Floats:
        return self.proximity.share_terms(self.share)

    def neighbour_sums(self, values: Floats) -> dict[str, Floats]:
        sums = self.proximity.neighbour_sums(values)
        labels = [name.removeprefix("gamma[").removesuffix("]") for name in self.names]
        return {label: sums[:, k] for k, label in enumerate(labels)}

    def cost_sums(self, shifts: CostShifts) -> dict[str, Floats]:
        return cost_sums.instruments(shifts, self.proximity, self.share_terms, self.constraints())

    def constraints(self) -> Constraints:
        return restrictions(self.proximity, self.counts, self.limit)

    def in_words(self, chosen: Mask) -> list[str]:
        r2_first_column, r3, r2_across_columns = self._by_restriction(chosen)
        words = [f"{name} >= 0" for name, is_chosen in zip(self.names, r2_first_column) if is_chosen]
        if r2_across_columns.any():
            words.append("R2 (the sum of each column's least gamma >= 0)")
        if r3.any():
            words.append(f"R3 (a sum of mu up to {self.limit:g}) for {counted(r3.sum(), 'row')}")
        return words

    def _by_restriction(self, by_constraint: Mask) -> list[Mask]:
        """Split the flags of `restrictions` into R2 for the first column, R3 by row, and R2 across columns."""
        r3_start = self.degree + 1
        r3_end = r3_start + len(self.table)
        return np.split(by_constraint, [r3_start, r3_end])

    def review(self, params: pd.Series) -> Finding | None:
        gamma = named(params, self.names)
        broken = []
        r2_first_column, _, r2_across_columns = self._by_restriction(self.constraints().slack(gamma) < -_ROUNDING)
        if r2_first_column.any() or r2_across_columns.any():
            broken.append("R2 (no negative gamma)")
        breaks_r3 = self.counts @ gamma >= 1
        if breaks_r3.any():
            broken.append(f"R3 (mu summing to less than one) for {counted(breaks_r3.sum(), 'row')}")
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
    """R2 for the first column, as -gamma_k <= 0, and then R3 for every row, as `counts @ gamma <= limit`.

    `counts` is by row j and gamma: the basis function, summed over j's other products. So `counts @ gamma` is the sum
    of mu_ij in R3. The `limit` is a little below one, since R3 is strict, or the paper's one half for substitutes.

    With several columns, R2 holds if every sum of one coefficient from each column is at least zero. `Picks` stands for
    all those sums without listing them. A later column's function 0 is left out, and counts as a coefficient of zero.
    """
    column_count = proximity.position.shape[1]
    basis_size = proximity.degree + 1
    gamma_count = len(proximity.functions)
    # By column and k, the row that picks minus that coefficient out of gamma.
    minus_coefficient = np.zeros((column_count, basis_size, gamma_count))
    for number, (column, k) in enumerate(proximity.functions):
        minus_coefficient[column, k, number] = -1

    across_columns = None
    if gamma_count > basis_size:  # a later column has coefficients
        across_columns = Picks(minus_coefficient, np.zeros((column_count, basis_size)))
    matrix = np.vstack([minus_coefficient[0], counts])
    bound = np.append(np.zeros(basis_size), np.full(len(counts), limit))
    return Constraints(matrix, bound, across_columns)
