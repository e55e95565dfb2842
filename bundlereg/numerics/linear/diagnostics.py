"""The first-stage tests of the instruments' strength, and the test of overidentifying restrictions."""

from dataclasses import dataclass

import numpy as np

from bundlereg.arrays import Floats, Mask
from bundlereg.numerics.linear.covariance import ErrorAssumption
from bundlereg.numerics.linear.factor import inverse_root, orthogonal_complement
from bundlereg.numerics.linear.iv import Moments


@dataclass(frozen=True)
class ChiSquareTest:
    """A test statistic with its degrees of freedom and p-value."""

    name: str
    statistic: float
    df: int
    pvalue: float

    def __str__(self) -> str:
        if np.isnan(self.statistic):
            return f"not available, on {self.df} df"
        return f"{self.statistic:.4g} on {self.df} df, p = {self.pvalue:.3g}"


def first_stage(moments: Moments, endogenous: Mask, errors: ErrorAssumption, absorbed: int) -> dict[str, Floats]:
    """For each endogenous regressor: the partial R-squared, the F of the excluded instruments, and the conditional F.

    The first stage regresses each of the K endogenous regressors on all instruments. Let pi_k be regressor k's
    coefficients on the L excluded ones (orthonormal, and net of the exogenous regressors), and v_k its residuals:

        partial R^2 = pi_k'pi_k / (pi_k'pi_k + v_k'v_k),    F = pi_k' Var(pi_k)^-1 pi_k / L.

    The conditional F (Sanderson and Windmeijer 2016) asks whether the instruments move regressor k in a way that is
    no combination of how they move the others. It is the same Wald statistic for x_k less its 2SLS fit on the other
    endogenous regressors, divided by L - K + 1.

    Both use the fit's assumption on the `errors`, always with a small-sample factor. `absorbed` is the degrees of
    freedom that absorbed effects use.
    """
    from scipy.special import fdtrc  # the upper tail of the F distribution

    excluded = moments.basis[:, moments.included :]
    on_all_instruments = moments.slopes[:, endogenous]
    pi = on_all_instruments[moments.included :]
    residuals = moments.x[:, endogenous] - moments.basis @ on_all_instruments
    instruments, regressors = pi.shape
    df_resid = len(residuals) - moments.basis.shape[1] - absorbed
    corrected = ErrorAssumption("HC1" if errors.kind == "robust" else errors.kind, errors.clusters)

    def wald(combination: Floats) -> float:
        """The statistic for the hypothesis that the instruments do not move this combination of the regressors."""
        variance = corrected.variance(excluded, residuals @ combination, max(df_resid, 1))
        root = inverse_root(variance)
        if len(root) < instruments:  # as with fewer clusters than instruments
            return np.nan
        return float(np.sum((root @ pi @ combination) ** 2))

    f = np.array([wald(one_regressor) for one_regressor in np.eye(regressors)]) / instruments
    conditional_df = instruments - regressors + 1
    if regressors == 1:
        conditional_f = f.copy()
    else:
        conditional_f = np.array([wald(_net_of_others(pi, k)) for k in range(regressors)]) / conditional_df

    explained = np.linalg.norm(pi, axis=0) ** 2
    unexplained = np.einsum("nk,nk->k", residuals, residuals)
    denominator_df = corrected.degrees_of_freedom(df_resid) or 0
    return {
        "partial_r2": explained / (explained + unexplained),
        "f": f,
        "pvalue": fdtrc(instruments, denominator_df, f),
        "conditional_f": conditional_f,
        "conditional_pvalue": fdtrc(conditional_df, denominator_df, conditional_f),
    }


def _net_of_others(pi: Floats, k: int) -> Floats:
    """The weights on the endogenous regressors that give regressor k less its 2SLS fit on the others."""
    others = np.delete(pi, k, axis=1)
    lengths = np.linalg.norm(others, axis=0)  # dividing by them takes out the regressors' units
    coefficients = np.linalg.lstsq(others / lengths, pi[:, k])[0] / lengths
    return np.insert(-coefficients, k, 1)


def overidentification(
    moments: Moments, residuals: Floats, errors: ErrorAssumption, root: Floats | None, along: Floats | None = None
) -> ChiSquareTest | None:
    """Hansen's J, or Sargan's test for a one-step fit with homoskedastic errors. None if exactly identified.

        J = g' S^-1 g,    at the estimate that minimises it,

    where g = Q'xi are the moments and S is their variance. It is chi-squared, with as many degrees of freedom as there
    are more moments than parameters.

    `root` is that of the fit's own weight, if that is the efficient one. Otherwise `spare_root` gives the minimum
    without a second fit. Where constraints bind, the parameters are free only `along` some directions (in columns),
    so each such constraint is tested too.
    """
    slopes = moments.slopes if along is None else moments.slopes @ along
    moment_count, parameter_count = slopes.shape
    df = moment_count - parameter_count
    if df < 1:
        return None
    name = "Sargan" if root is None and errors.kind == "nonrobust" else "Hansen J"
    if root is None:
        root = spare_root(slopes, errors.variance(moments.basis, residuals))
    return moment_test(name, root @ (moments.basis.T @ residuals), df)


def spare_root(slopes: Floats, variance: Floats) -> Floats:
    """The root of the efficient weight on the spare moments: the combinations N'g that no parameter moves.

    The least value of g' S^-1 g over the parameters is g'N (N'S N)^-1 N'g, at whatever estimate g is taken. That can
    exist even when S has no inverse.
    """
    spare = orthogonal_complement(slopes)
    return inverse_root(spare.T @ variance @ spare) @ spare.T


def moment_test(name: str, weighted: Floats, df: int) -> ChiSquareTest:
    """The test whose statistic is the sum of squares of the `weighted` moments, root @ g.

    It has no statistic if a singular variance left fewer than `df` of them.
    """
    from scipy.special import chdtrc  # the upper tail of the chi-squared distribution

    statistic = float(np.sum(weighted**2)) if len(weighted) >= df else np.nan
    return ChiSquareTest(name=name, statistic=statistic, df=df, pvalue=float(chdtrc(df, statistic)))
