"""Tests of some moment conditions, given the others, in a model that is linear or has been linearised.

The moments g are Q'e for each equation, and then those of any surveys. G is minus their derivatives in the parameters,
and S is their variance.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from bundlereg.arrays import Floats
from bundlereg.numerics.linear import factor
from bundlereg.numerics.linear.constrained import least_squares
from bundlereg.numerics.linear.covariance import ErrorAssumption, has_negative_eigenvalue, influence


@dataclass(frozen=True)
class Equation:
    """An orthonormal `basis` Q of the instruments, the `residuals` e, and minus their derivatives `x`."""

    basis: Floats
    x: Floats
    residuals: Floats


@dataclass(frozen=True)
class SurveyMoments:
    """Moments from another sample: their `values`, minus their derivatives, and their variance."""

    values: Floats
    slopes: Floats
    variance: Floats


@dataclass(frozen=True)
class MomentSystem:
    """Demand's equation, then any cost equation on the same rows, and any surveys. All have the same parameters."""

    equations: list[Equation]
    surveys: list[SurveyMoments] = field(default_factory=list)

    @cached_property
    def values(self) -> Floats:
        """g."""
        of_equations = [equation.basis.T @ equation.residuals for equation in self.equations]
        return np.concatenate([*of_equations, *(survey.values for survey in self.surveys)])

    @cached_property
    def slopes(self) -> Floats:
        """G."""
        of_equations = [equation.basis.T @ equation.x for equation in self.equations]
        return np.vstack([*of_equations, *(survey.slopes for survey in self.surveys)])

    def solved(self) -> "MomentSystem":
        """The system at its 2SLS estimate, with each equation and survey moment in units of its own deviation.

        So no test depends on units, or on the weight and the constraints of the fit. A parameter that moves no moment
        in a way of its own is left where it is.
        """
        unit_free = MomentSystem([*map(_unit_free, self.equations)], [*map(_standardised, self.surveys)])
        moving = _independent(unit_free.slopes, unit_free.slopes)
        step = least_squares(unit_free.slopes[:, moving], unit_free.values)
        equations = [
            Equation(equation.basis, equation.x[:, moving], equation.residuals - equation.x[:, moving] @ step)
            for equation in unit_free.equations
        ]
        surveys = [
            SurveyMoments(survey.values - survey.slopes[:, moving] @ step, survey.slopes[:, moving], survey.variance)
            for survey in unit_free.surveys
        ]
        return MomentSystem(equations, surveys)

    def identifies(self, kept: Floats) -> bool:
        """Whether the combinations kept'g of the moments determine all parameters."""
        return len(_independent(kept.T @ self.slopes, self.slopes)) == self.slopes.shape[1]

    def variance(self, combinations: Floats, errors: ErrorAssumption, df_resid: int | None) -> Floats:
        """The variance of combinations'g. The small-sample factor applies if `df_resid` is given."""
        from scipy.linalg import block_diag

        bases = [equation.basis for equation in self.equations]
        residuals = [equation.residuals for equation in self.equations]

        def under(assumption: ErrorAssumption) -> Floats:
            of_rows = assumption.stacked_variance(bases, residuals, df_resid)
            return combinations.T @ block_diag(of_rows, *(survey.variance for survey in self.surveys)) @ combinations

        variance = under(errors)
        if len(errors.clusters) == 2 and has_negative_eigenvalue(variance):
            # As in the GMM weight, the sum over the two ways then stands in. It errs on the large side.
            first, second = errors.clusters
            return under(replace(errors, clusters=(first,))) + under(replace(errors, clusters=(second,)))
        return variance


def c_statistic(
    system: MomentSystem, kept: Floats, errors: ErrorAssumption, df_resid: int | None
) -> tuple[float, float]:
    """The J of all moments less that of the combinations kept'g, with one S (Eichenbaum, Hansen and Singleton 1988).

    With N orthogonal to G, J is m'V^-1 m, where m = N'g are the spare moments and V = N'S N. Those of the kept moments
    are combinations of m. It returns the statistic, which is NaN if V is singular, and the J of the kept moments.
    """
    spare = factor.orthogonal_complement(system.slopes)
    values = spare.T @ system.values
    variance = system.variance(spare, errors, df_resid)
    of_kept = spare.T @ kept @ factor.orthogonal_complement(kept.T @ system.slopes)
    j_of_kept = _quadratic(of_kept.T @ values, of_kept.T @ variance @ of_kept)
    difference = np.maximum(_quadratic(values, variance) - j_of_kept, 0)  # only rounding can take it below zero
    return float(difference), j_of_kept


def control_function_statistic(system: MomentSystem, controls: Floats, errors: ErrorAssumption, df_resid: int) -> float:
    """Wald's statistic for the coefficients of the `controls`, added to demand as their own instruments (Hausman 1978).

    The controls U are orthonormal, and orthogonal to demand's instruments, as first-stage residuals are. So they leave
    the other estimates as they were, and their coefficients are U'xi. The error in those is

        U'(true xi) - U'X B g,

    where B is the bread of 2SLS. The variance is that of the regression with the controls in it.
    """
    demand, *others = system.equations
    coefficients = controls.T @ demand.residuals
    controlled = replace(demand, residuals=demand.residuals - controls @ coefficients)
    wider = MomentSystem([replace(controlled, basis=controls), controlled, *others], system.surveys)
    bread = influence(system.slopes, np.eye(len(system.slopes)))
    count = len(coefficients)
    combinations = np.vstack([np.eye(count), -(controls.T @ demand.x @ bread).T])
    return _quadratic(coefficients, wider.variance(combinations, errors, max(df_resid - count, 1)))


def _quadratic(values: Floats, variance: Floats) -> float:
    """values' variance^-1 values, or NaN if the variance is singular."""
    if not len(values):
        return 0.0
    root = factor.inverse_root(variance)
    return float(np.sum((root @ values) ** 2)) if len(root) == len(values) else np.nan


def _independent(slopes: Floats, whole: Floats) -> list[int]:
    """The columns of `slopes` that add something, judged against their length in the `whole`."""
    return factor.independent(slopes, range(slopes.shape[1]), factor.column_lengths(whole))


def _unit_free(equation: Equation) -> Equation:
    deviation = np.sqrt(np.mean(equation.residuals**2)) or 1.0
    return Equation(equation.basis, equation.x / deviation, equation.residuals / deviation)


def _standardised(survey: SurveyMoments) -> SurveyMoments:
    deviation = np.sqrt(np.diag(survey.variance))
    deviation = np.where(deviation > 0, deviation, 1)
    correlation = survey.variance / np.outer(deviation, deviation)
    return SurveyMoments(survey.values / deviation, survey.slopes / deviation[:, None], correlation)
