"""The flexible inverse logit of Monardo (2021)."""

import warnings
from functools import cached_property
from typing import Any, Unpack

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints, Mask
from bundlereg.data.columns import as_list
from bundlereg.data.table import Table
from bundlereg.demand.flexible import FlexibleSystem
from bundlereg.demand.interface import DemandSystem
from bundlereg.demand.proximity import Proximity, bernstein
from bundlereg.errors import (
    BundleRegWarning,
    DataError,
    IdentificationWarning,
    InvalidModelError,
    InvalidModelWarning,
    Notes,
    counted,
    listing,
    require_choice,
    require_count,
)
from bundlereg.estimation.constrained import Constraints
from bundlereg.models import fil_choices
from bundlereg.models.base import Common
from bundlereg.models.closed_form import SMALLEST_OWN_WEIGHT, ClosedForm, inequality
from bundlereg.results.mapping_results import MappingResults
from bundlereg.results.results import Results
from bundlereg.results.source import Pricing, Scene

#: The highest degree that cross-validation tries, and the highest that may be asked for.
HIGHEST_TRIED, HIGHEST = 10, 20


class FIL(ClosedForm):
    """Substitution that depends on how close products are. Every pair of products is a nest:

    ln(s_j / s_0) = x b + sum over i of mu_ij ln(s_j / (s_i + s_j)) + xi,

    where mu_ij is a Bernstein polynomial, with coefficients `gamma`, in the proximity 1 - |x_i - x_j|.

    Args:
        proximity: The characteristic that measures closeness, or a list, whose mappings add up. Each is scaled to run
            from 0 to 1 in the estimation data.
        degree: That of the polynomial, or `"cv"` to choose it by cross-validation over markets.
        substitutes: Keep each product's mu to a sum of one half, not one, which makes complements rare.
        lasso: Use as instruments the lasso's predictions of the endogenous terms, from the formula's instruments and
            from polynomials and differentiation instruments. It needs the `lasso` extra.
        common: The arguments of `Model`.
    """

    _results = MappingResults

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        proximity: str | list[str],
        degree: int | str = 4,
        substitutes: bool = False,
        lasso: bool = False,
        **common: Unpack[Common],
    ) -> None:
        require_choice("substitutes", substitutes, [True, False])
        require_choice("lasso", lasso, [True, False])
        self.proximity, self.lasso = as_list(proximity), lasso
        self._limit = 0.5 if substitutes else 1 - SMALLEST_OWN_WEIGHT
        #: With `degree="cv"`, the criterion of each degree tried.
        self.cross_validation: pd.Series | None = None
        if degree == "cv":
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", BundleRegWarning)  # the model itself gives the same ones next
                top = FIL(formula, data, proximity=proximity, degree=HIGHEST_TRIED, lasso=lasso, **common)
            self.cross_validation = fil_choices.cross_validate(
                top.design, top.absorber, top.log_ratio, top.share_terms, top._counts, top._proximity, self._limit
            )
            degree = int(self.cross_validation.idxmin())
        self.degree = require_count("degree", degree, 0)
        if self.degree > HIGHEST:
            raise DataError(f"`degree` can be at most {HIGHEST}: higher ones are too collinear to estimate.")
        super().__init__(formula, data, **common)
        if self.cross_validation is not None:
            self.notes.add(
                f"Cross-validation chose degree {degree} from 0 to {self.cross_validation.index[-1]}. The errors "
                f"take it as given."
            )
        if lasso:
            self.design = fil_choices.with_lasso_instruments(
                self.design, self.absorber, self._proximity, self.share_terms, self.own_names
            )
            self.notes.add(
                "The lasso fits its instruments to these data, so the first-stage F overstates their strength, and "
                "there is no J test. As a check, fit with `nest_sums(...)` too."
            )

    @classmethod
    def simulate(cls, formula: str, data: Any, **arguments: Any) -> pd.DataFrame:
        """As `Model.simulate`. The degree must be a number."""
        require_count("degree", arguments.get("degree", 4), 0)
        return super().simulate(formula, data, **arguments | {"lasso": False})

    def fit(
        self, cov_type: str | None = "robust", *, steps: int | str = "iterate", constrained: bool = True, **options: Any
    ) -> Results:
        """As `Model.fit`, but by default iterated GMM under the paper's restrictions R1 to R3."""
        res = super().fit(cov_type, steps=steps, constrained=constrained, **options)
        if constrained and cov_type is not None:
            assert isinstance(res, MappingResults)
            res._report_rejected_restrictions()
        return res

    @property
    def structure_columns(self) -> tuple[str, ...]:
        return tuple(self.proximity)

    def demand(self, params: pd.Series, scene: Scene, pricing: Pricing | None = None) -> DemandSystem:
        proximity = self._proximity if scene.table is self.table else self._lay(scene.table)
        gamma = params[list(self.own_names)].to_numpy()
        return FlexibleSystem(self._products(scene, pricing), scene.utility, proximity, gamma, self._guess(scene))

    def require_well_defined(self, params: pd.Series, system: DemandSystem, markets: Ints) -> None:
        assert isinstance(system, FlexibleSystem)
        if system.proximity is self._proximity and (self._counts @ np.maximum(system.gamma, 0) < 1).all():
            return
        if (bad := system.ill_defined(markets)).any():
            cause = "Use smaller gamma: `constrained=True` imposes R3, and `substitutes=True` leaves room for draws."
            if system.proximity is not self._proximity:
                cause = "The new or changed products are too close to others. `substitutes=True` leaves room for them."
            raise InvalidModelError(
                f"Restriction R3 fails in {counted(bad.sum(), 'market')}: some product's nesting parameters sum "
                f"to one or more, so demand is not well defined. {cause}"
            )

    def basis_at(self, column: str, proximity: Floats) -> Floats:
        """The matrix that turns `gamma` into mu at these proximities in one column, and one half in the others."""
        at = [proximity if name == column else np.full(len(proximity), 0.5) for name in self.proximity]
        return np.column_stack([bernstein(self.degree, k, at[c]) for c, k in self._proximity.functions])

    def _prepare(self) -> None:
        super()._prepare()
        if (
            not self.proximity
            or self.table.roles.price in self.proximity
            or self.endog_names in self.proximity
            or len(set(self.proximity)) < len(self.proximity)
        ):
            raise DataError(
                "`proximity` must name one or more different characteristics, and share or price cannot be one."
            )
        values = self._characteristics(self.table)
        self._origin, self._range = values.min(axis=0), np.ptp(values, axis=0)
        if not self._range.all():
            raise DataError(
                f"The proximity column {self.proximity[self._range.argmin()]!r} is constant. Choose another."
            )
        self._proximity = self._lay(self.table)
        single = len(self.proximity) == 1
        self.own_names = tuple(
            f"gamma[{k}]" if single else f"gamma[{self.proximity[c]}:{k}]" for c, k in self._proximity.functions
        )

    def _characteristics(self, table: Table) -> Floats:
        for name in self.proximity:
            table.columns.complete(name, "proximity")
        values = np.column_stack([table.columns.numbers(name) for name in self.proximity])
        if (bad := np.isinf(values).any(axis=1)).any():
            raise DataError(f"A proximity column is infinite in {table.columns.where(bad)}. Correct it.")
        return values

    def _lay(self, table: Table) -> Proximity:
        return Proximity(table.markets.groups, (self._characteristics(table) - self._origin) / self._range, self.degree)

    @cached_property
    def _counts(self) -> Floats:
        """Each row's sums of the basis functions, which `gamma` turns into the sum of its mu."""
        return self._proximity.neighbour_sums(np.ones((len(self.table), 1)))[:, :, 0]

    def _share_terms(self) -> Floats:
        return self._proximity.share_terms(self.share)

    def _neighbour_sums(self, values: Floats) -> dict[str, Floats]:
        sums = self._proximity.neighbour_sums(values)
        return {name[6:-1]: sums[:, k] for k, name in enumerate(self.own_names)}

    def _constraints(self) -> Constraints:
        return fil_choices.restrictions(self._proximity, self._counts, self._limit)

    def _report_binding(self, binding: Mask, notes: Notes) -> None:
        signs, sums = np.split(binding, [len(binding) - len(self.table)])
        names = [inequality(row, 0, self.own_names) for row in self._constraints().matrix[: len(signs)][signs]]
        names += [f"R3 (a sum of mu up to {self._limit:g}) for {counted(sums.sum(), 'row')}"] if sums.any() else []
        notes.warn(
            f"These constraints bind: {listing(names, 20)}. Normal standard errors and the bootstrap do not hold at a "
            "boundary; `conf_int(kind='boundary')` does.",
            IdentificationWarning,
        )

    def _review(self, params: pd.Series, notes: Notes) -> None:
        constraints = self._constraints()
        signs, sums = np.split(
            constraints.matrix @ params[list(self.own_names)].to_numpy(), [len(constraints.bound) - len(self.table)]
        )
        broken = ["R2 (no negative gamma)"] * bool((signs > 1e-9).any())
        broken += [f"R3 (mu summing to less than one) for {counted((sums >= 1).sum(), 'row')}"] * bool(
            (sums >= 1).any()
        )
        if broken:
            notes.warn(
                f"The estimates break {' and '.join(broken)}, so they may not agree with utility maximisation. "
                f"They are reported as estimated; `constrained=True` imposes the restrictions.",
                InvalidModelWarning,
            )
