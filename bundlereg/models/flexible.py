"""The flexible inverse logit of Monardo (2021)."""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np
import pandas as pd

from bundlereg.choices import CovType, Degree, FitMethod, GmmSteps, Missing, Progress, Zeros
from bundlereg.data.columns import as_list
from bundlereg.errors import DataError, counted
from bundlereg.estimators.gmm import joined
from bundlereg.estimators.linear import Linear
from bundlereg.families.flexible.family import FlexibleFamily
from bundlereg.families.interface import SMALLEST_OWN_WEIGHT
from bundlereg.families.nested.family import Nesting
from bundlereg.models import flexible_degree, flexible_lasso
from bundlereg.models.base import Model
from bundlereg.models.fitted import fit_method
from bundlereg.models.flexible_degree import HIGHEST_TRIED
from bundlereg.models.signature import checked_and_recorded, documented
from bundlereg.notes import Notes
from bundlereg.require import require_choice, require_count
from bundlereg.results.special.flexible import MappingResults
from bundlereg.sample import Inputs
from bundlereg.unused import warn_unused

#: The highest degree that may be asked for. Beyond it the polynomial's terms are too collinear to estimate.
HIGHEST = 20
#: The types that give a degree for each column.
_LISTS = (list, tuple, np.ndarray)


@documented(Model)
class FIL(Model[MappingResults]):
    """Substitution that depends on how close products are. Every pair of products is a nest:

    ln(s_j / s_0) = x b + sum over i of mu_ij ln(s_j / (s_i + s_j)) + xi,

    where mu_ij is a Bernstein polynomial, with coefficients `gamma`, in the proximity 1 - |x_i - x_j|. One
    cost shifter is instrument enough, as in `share ~ price + x | w`.

    Args:
        proximity: The characteristic that measures closeness, or a list, whose mappings add up. Each is scaled to run
            from 0 to 1 in the estimation data.
        degree: That of the polynomial, or `"cv"` to choose it by cross-validation over markets. A list has one
            for each proximity column.
        nests: Nests beside the pairs, written as for `GNE`. Each term adds its parameters `mu[term]`.
        substitutes: Keep each product's mu to a sum of one half, not one, which makes complements rare.
        lasso: Use the paper's instruments: the lasso's predictions of the endogenous terms, from the formula's
            instruments and from functions of the characteristics. They are invalid where FIL only approximates
            demand. It needs the `lasso` extra.
    """

    _results = MappingResults

    @checked_and_recorded
    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        proximity: str | list[str],
        degree: Degree | Sequence[Degree] = 4,
        nests: str | list[str] | None = None,
        substitutes: bool = False,
        lasso: bool = False,
        market: str | list[str] = "market",
        product: str = "product",
        firm: str = "firm",
        price: str = "price",
        size: str | None = None,
        absorb: str | list[str] | None = None,
        missing: Missing = "drop",
        zeros: Zeros = "raise",
        weights: str | None = None,
        subset: Any = None,
        supply: str | None = None,
        cost_floor: float | None = None,
        cost_unit: float | None = None,
        micro: Any = None,
    ) -> None:
        require_choice("substitutes", substitutes, bool)
        require_choice("lasso", lasso, bool)
        self.proximity = as_list(proximity)
        asked = _degrees(degree, len(self.proximity))
        self.nests = nests
        self.lasso = lasso
        inputs = Inputs(formula, data, market, product, firm, price, size, absorb, missing, zeros, weights, subset)
        observed = inputs.read()

        largest_sum = 0.5 if substitutes else 1 - SMALLEST_OWN_WEIGHT  # of each product's nesting parameters
        nesting = Nesting.none() if nests is None else Nesting.overlapping(nests, observed.table)

        def degrees_at(tried: int) -> tuple[int, ...]:
            return tuple(tried if one == "cv" else one for one in asked)

        def estimator_of(degrees: tuple[int, ...], notes: Notes) -> Linear:
            family = FlexibleFamily(observed, self.proximity, degrees, nesting, largest_sum)
            sample = observed.sample(family, notes)
            if lasso:
                sample = flexible_lasso.with_lasso_instruments(sample, family)
            return Linear(sample, family)

        #: With `degree="cv"`, the criterion of each degree tried.
        self.cross_validation: pd.Series | None = None
        best = 0
        if "cv" in asked:
            highest = estimator_of(degrees_at(HIGHEST_TRIED), Notes.quiet())
            family = cast(FlexibleFamily, highest.family)
            self.cross_validation = flexible_degree.cross_validate(highest.sample, family, degrees_at)
            best = int(self.cross_validation.index[int(self.cross_validation.argmin())])
        degrees = degrees_at(best)
        demand = estimator_of(degrees, observed.notes)
        self.degree = list(degrees) if isinstance(degree, _LISTS) else degrees[0]
        self._adopt(
            joined(demand, supply, cost_floor, cost_unit, micro),
            chosen={"degree": self.degree, "lasso": False},
            attributes={"lasso": lasso, "cross_validation": self.cross_validation},
        )
        if self.cross_validation is not None:
            last_tried = self.cross_validation.index[-1]
            self.notes.add(f"Cross-validation chose degree {best} from 0 to {last_tried}. The errors take it as given.")
            instruments = highest.sample.design.z.shape[1]
            has_cost_sums = bool(highest.sample.design.cost_shifters)
            if last_tried < HIGHEST_TRIED and 1 < instruments <= HIGHEST_TRIED and not has_cost_sums:
                self.notes.add("To try higher degrees, write the cost shifters as `cost_sums(...)`.")
        if lasso:
            self.notes.add(
                "The lasso fits its instruments to these data. The first-stage F is that of the columns it chose, and "
                "there is no J test. As a check, fit with cost shifters alone."
            )

    @classmethod
    def simulate(cls, formula: str, data: Any, **arguments: Any) -> pd.DataFrame:
        """As `Model.simulate`. The degree must be a number."""
        for degree in as_list(arguments.get("degree", 4)):
            require_count("degree", degree, 0)
        return super().simulate(formula, data, **arguments | {"lasso": False})

    @fit_method
    def fit(
        self,
        cov_type: CovType = "robust",
        *,
        cluster: Any = None,
        method: FitMethod = None,
        steps: GmmSteps = "iterate",
        start: Any = None,
        starts: int = 1,
        fixed: Any = None,
        constrained: bool = True,
        center: bool = False,
        reweight_at_start: bool = False,
        small_sample: bool = True,
        reps: int = 200,
        seed: int = 0,
        n_jobs: int = 1,
        progress: Progress = "auto",
    ) -> MappingResults:
        """As `Model.fit`, but by default iterated GMM under the paper's restrictions R1 to R3."""
        res = super().fit(
            cov_type,
            cluster=cluster,
            method=method,
            steps=steps,
            start=start,
            starts=starts,
            fixed=fixed,
            constrained=constrained,
            center=center,
            reweight_at_start=reweight_at_start,
            small_sample=small_sample,
            reps=reps,
            seed=seed,
            n_jobs=n_jobs,
            progress=progress,
        )
        if not constrained and self.fitting.earlier is None:
            substitutes = self.call.arguments.get("substitutes")
            warn_unused(res.notes, "it is a constraint, and `constrained` is False", substitutes=substitutes)
        return res


def _degrees(degree: Any, column_count: int) -> list[Degree]:
    """The argument `degree`, for each proximity column."""
    given = list(degree) if isinstance(degree, _LISTS) else [degree] * column_count
    if len(given) != column_count:
        raise DataError(
            f"`degree` lists {counted(len(given), 'degree')} for {counted(column_count, 'proximity column')}. Give one "
            "for each column, or a single number for all."
        )
    degrees: list[Degree] = []
    for one in given:
        if isinstance(one, str) and one == "cv":
            degrees.append("cv")
        elif require_count("degree", one, 0) > HIGHEST:
            raise DataError(f"`degree` can be at most {HIGHEST}: higher ones are too collinear to estimate.")
        else:
            degrees.append(int(one))
    return degrees
