"""The flexible inverse logit of Monardo (2021): its parameters gamma, and the restrictions on them.

`demand/flexible/` has the model's equations. The paper restricts the nesting parameters in three ways:

    R1: mu_ij = mu_ji,    R2: mu_ij >= 0,    R3: the sum over i != j of mu_ij is less than one.

R1 holds because proximity is symmetric. R2 is imposed as gamma_k >= 0, which is the paper's equation 22.

Nests may stand beside the pairs, as in GNE. Their parameters follow the gamma. R2 then holds for those too, and the
sum in R3 takes in a product's nests.
"""

from collections.abc import Callable, Collection
from functools import cached_property

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints, Mask, named
from bundlereg.data.table import Table
from bundlereg.demand.flexible.proximity import Proximity, bernstein
from bundlereg.demand.flexible.system import FlexibleSystem
from bundlereg.demand.nested.fractions import FractionSystem
from bundlereg.errors import DataError, IdentificationWarning, InvalidModelError, counted, listing
from bundlereg.families.checks import Fitted
from bundlereg.families.flexible import closeness, cost_sums
from bundlereg.families.flexible.checks import cost_moment, has_other_instruments
from bundlereg.families.flexible.layout import ProductLayout
from bundlereg.families.interface import CONSTRAIN, ClosedFamily, Family
from bundlereg.families.lineup import Lineup, Pricing
from bundlereg.families.nested.family import Nesting
from bundlereg.families.nested.terms import form_nests
from bundlereg.notes import Check, Finding, NotMade, Remedy, check
from bundlereg.numerics.linear.constrained import Constraints, Picks
from bundlereg.numerics.linear.shifts import CostShifts
from bundlereg.sample import Observed

#: A gamma that is negative by less than this is taken for zero, since a constrained fit leaves rounding error.
_ROUNDING = 1e-9
#: The middle of the range of proximity.
_MIDDLE_PROXIMITY = 0.5


class FlexibleFamily(ClosedFamily[FlexibleSystem]):
    """Proximity is measured in the `columns`, each of which has one of the `degrees`.

    A constrained fit keeps each product's sum of mu within `limit`.
    """

    def __init__(
        self, observed: Observed, columns: list[str], degrees: tuple[int, ...], nesting: Nesting, limit: float
    ) -> None:
        super().__init__(observed)
        self.columns = columns
        self.degrees = degrees
        self.nesting = nesting
        self.limit = limit
        self.structure_columns = (*columns, *self.relating_columns)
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
        self.layout = self._layout_of(self.table)
        self.proximity = self.layout.proximity
        if len(columns) == 1:
            self.gamma_names = tuple(f"gamma[{k}]" for _, k in self.proximity.functions)
        else:
            self.gamma_names = tuple(f"gamma[{columns[column]}:{k}]" for column, k in self.proximity.functions)
        self.names = (*self.gamma_names, *nesting.names)

    def demand(self, params: pd.Series, lineup: Lineup, pricing: Pricing | None = None) -> FlexibleSystem:
        layout = self.layout if lineup.table is self.table else self._layout_of(lineup.table)
        goods = lineup.products(pricing)
        guess = self.guess(lineup)
        nested = None
        if self.nesting.names:
            mu = named(params, self.nesting.names)
            nested = FractionSystem(goods=goods, utility=lineup.utility, nests=layout.nests, mu=mu, guess=guess)
        return FlexibleSystem(
            proximity=layout.proximity,
            goods=goods,
            utility=lineup.utility,
            gamma=named(params, self.gamma_names),
            guess=guess,
            nested=nested,
        )

    @property
    def relating_columns(self) -> tuple[str, ...]:
        return tuple(name for term in self.nesting.terms for name in term.columns)

    def closeness_responses(self, observed: FlexibleSystem, moved: FlexibleSystem) -> Floats | float:
        return closeness.responses(observed, moved.proximity.position)

    def require_well_defined(self, params: pd.Series, system: FlexibleSystem, markets: Ints) -> None:
        has_fitted_products = system.proximity is self.proximity
        # If R3 holds even without the negative parameters, no market needs a closer look.
        if has_fitted_products and (self.memberships @ np.maximum(named(params, self.names), 0) < 1).all():
            return
        ill_defined = system.ill_defined(markets)
        if not ill_defined.any():
            return
        if has_fitted_products:
            advice = "Use smaller ones: `constrained=True` imposes R3, and `substitutes=True` leaves room for draws."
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
        functions = self.proximity.functions
        return np.column_stack([bernstein(self.degrees[number], k, by_column[number]) for number, k in functions])

    def _characteristics(self, table: Table) -> Floats:
        for name in self.columns:
            table.columns.complete(name, "proximity")
        values = np.column_stack([table.columns.numbers(name) for name in self.columns])
        is_infinite = np.any(np.isinf(values), axis=1)
        if is_infinite.any():
            raise DataError(f"A proximity column is infinite in {table.columns.where(is_infinite)}. Correct it.")
        return values

    def _layout_of(self, table: Table) -> ProductLayout:
        """A table's products, placed on the scale of the estimation sample."""
        position = (self._characteristics(table) - self._lowest) / self._range
        proximity = Proximity(markets=table.markets.groups, position=position, degrees=self.degrees)
        return ProductLayout(proximity, form_nests(self.nesting.terms, table))

    @cached_property
    def memberships(self) -> Floats:
        """A line for each row, and one for the outside good if it is in a nest. Each gives a sum of mu in R3."""
        outside_good = np.append(np.zeros(len(self.gamma_names)), self.layout.nests.outside_counts)
        return np.vstack([self.layout.counts, outside_good]) if outside_good.any() else self.layout.counts

    def own_weight(self, params: pd.Series) -> Floats:
        """One less each row's sum of mu, which R3 keeps above zero."""
        return 1 - self.layout.counts @ named(params, self.names)

    def share_columns(self) -> Floats:
        return self.layout.share_terms(self.share)

    def neighbour_sums(self, values: Floats) -> dict[str, Floats]:
        sums = self.layout.neighbour_sums(values)
        labels = [name.partition("[")[2].removesuffix("]") for name in self.names]
        return {label: sums[:, k] for k, label in enumerate(labels)}

    def cost_sums(self, shifts: CostShifts) -> dict[str, Floats]:
        return cost_sums.instruments(shifts, self.layout, self.share_terms, self.constraints())

    def constraints(self) -> Constraints:
        return restrictions(self.proximity, self.memberships, self.limit)

    def in_words(self, chosen: Mask) -> list[str]:
        signs, r3, r2_across_columns = self._by_restriction(chosen)
        words = [f"{name} >= 0" for name, is_chosen in zip(self._never_negative, signs) if is_chosen]
        if r2_across_columns.any():
            words.append("R2 (the sum of each column's least gamma >= 0)")
        if r3.any():
            words.append(f"R3 (a sum of mu up to {self.limit:g}) for {self._whose(r3)}")
        return words

    @property
    def _never_negative(self) -> tuple[str, ...]:
        """The first column's gamma, and the nests' mu."""
        return (*self.gamma_names[: self.degrees[0] + 1], *self.nesting.names)

    def _by_restriction(self, by_constraint: Mask) -> list[Mask]:
        """Split the flags of `restrictions` into the signs, R3 by line of `memberships`, and R2 across columns."""
        r3_start = len(self._never_negative)
        r3_end = r3_start + len(self.memberships)
        return np.split(by_constraint, [r3_start, r3_end])

    def _whose(self, chosen: Mask) -> str:
        """Some lines of `memberships`, in words."""
        rows = chosen[: len(self.table)].sum()
        return counted(rows, "row") if rows else "the outside good"

    def review(self, params: pd.Series) -> Finding | None:
        theta = named(params, self.names)
        broken = []
        signs, _, r2_across_columns = self._by_restriction(self.constraints().slack(theta) < -_ROUNDING)
        if signs.any() or r2_across_columns.any():
            broken.append(f"R2 (no negative {'gamma or mu' if self.nesting.names else 'gamma'})")
        breaks_r3 = self.memberships @ theta >= 1
        if breaks_r3.any():
            broken.append(f"R3 (mu summing to less than one) for {self._whose(breaks_r3)}")
        if not broken:
            return None
        return Finding(
            f"The estimates break {' and '.join(broken)}, so they may not agree with utility maximisation. They are "
            f"reported as estimated; `constrained=True` imposes the restrictions.",
            CONSTRAIN,
        )

    def smaller(self, works: Callable[[Family], bool], fixed: Collection[str]) -> Finding | None:
        """Lower degrees: the highest cap on all columns that works, and then each column as far above it as works."""
        if set(fixed) & set(self.gamma_names):  # a gamma means something else at another degree
            return None
        has_worked = {self.degrees: False}

        def at(degrees: tuple[int, ...]) -> bool:
            if degrees not in has_worked:
                family = FlexibleFamily(self.observed, self.columns, degrees, self.nesting, self.limit)
                has_worked[degrees] = works(family)
            return has_worked[degrees]

        capped = (tuple(min(degree, cap) for degree in self.degrees) for cap in reversed(range(max(self.degrees))))
        best = next(filter(at, capped), None)
        if best is None:
            return None
        for column, asked in enumerate(self.degrees):
            while best[column] < asked:
                higher: tuple[int, ...] = (*best[:column], best[column] + 1, *best[column + 1 :])
                if not at(higher):
                    break
                best = higher
        remedy = Remedy("model", degree=best[0] if len(set(best)) == 1 else list(best))
        idle = [repr(name) for name, degree in zip(self.columns, best) if degree == 0]
        return Finding(f"{remedy}, where closeness in {listing(idle)} plays no part" if idle else str(remedy), remedy)

    def checks(self) -> list[Check[Fitted]]:
        @check("cost-moment-fails", IdentificationWarning, applies=has_other_instruments)
        def cost_moment_holds(fit: Fitted) -> Finding | NotMade | None:
            """The fit agrees with how shares answer the cost shifters."""
            return cost_moment(fit, self.layout, self.mean_utility(fit.params))

        return [cost_moment_holds]


def restrictions(proximity: Proximity, memberships: Floats, limit: float) -> Constraints:
    """R2 for the first column and the nests, as -theta_k <= 0, and then R3, as `memberships @ theta <= limit`.

    The parameters theta are the gamma, and then the mu of any nests. Each line of `memberships @ theta` is a sum of mu
    in R3. The `limit` is a little below one, since R3 is strict, or the paper's one half for substitutes.

    With several columns, R2 holds if every sum of one coefficient from each column is at least zero. `Picks` stands for
    all those sums without listing them. A later column's function 0 is left out, and counts as a coefficient of zero.
    """
    degrees = proximity.degrees
    gamma_count = len(proximity.functions)
    parameter_count = memberships.shape[1]
    # By column and k, the row that picks minus that coefficient out of theta.
    minus_coefficient = np.zeros((len(degrees), max(degrees) + 1, parameter_count))
    for number, (column, k) in enumerate(proximity.functions):
        minus_coefficient[column, k, number] = -1
        if k == degrees[column]:  # a column of lower degree repeats its last coefficient, which adds no restriction
            minus_coefficient[column, k:, number] = -1

    across_columns = None
    if any(degrees[1:]):  # a later column has coefficients
        across_columns = Picks(minus_coefficient, np.zeros(minus_coefficient.shape[:2]))
    signs = np.vstack([minus_coefficient[0, : degrees[0] + 1], -np.eye(parameter_count)[gamma_count:]])
    matrix = np.vstack([signs, memberships])
    bound = np.append(np.zeros(len(signs)), np.full(len(memberships), limit))
    return Constraints(matrix, bound, across_columns)
