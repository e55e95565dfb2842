"""Instrument strength and the test of overidentifying restrictions."""

from dataclasses import dataclass

import numpy as np

from bundlereg.arrays import Floats, Mask
from bundlereg.numerics.linear.covariance import ErrorAssumption
from bundlereg.numerics.linear.factor import inverse_root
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

    The conditional F (Sanderson and Windmeijer 2016) asks whether the instruments move a regressor in a way that is not
    a combination of how they move the others. Both F statistics use the same error assumption as the fit.
    """
    from scipy.special import fdtrc

    excluded = moments.basis[:, moments.included :]
    slopes = moments.slopes[:, endogenous]
    effects = slopes[moments.included :]
    residuals = moments.x[:, endogenous] - moments.basis @ slopes
    df_resid = len(excluded) - moments.basis.shape[1] - absorbed
    (instruments, count) = effects.shape
    corrected = ErrorAssumption("HC1" if errors.kind == "robust" else errors.kind, errors.clusters)

    def wald(contrast: Floats) -> float:
        root = inverse_root(corrected.variance(excluded, residuals @ contrast, max(df_resid, 1)))
        # With fewer clusters than instruments the statistic does not exist.
        return float(np.sum((root @ effects @ contrast) ** 2)) if len(root) == instruments else np.nan

    plain = np.array([wald(contrast) for contrast in np.eye(count)]) / instruments
    conditional = plain.copy()
    lengths = np.linalg.norm(effects, axis=0)
    for k in range(count if count > 1 else 0):
        others = np.linalg.lstsq(np.delete(effects / lengths, k, axis=1), effects[:, k])[0] / np.delete(lengths, k)
        conditional[k] = wald(np.insert(-others, k, 1)) / (instruments - count + 1)
    denominator = corrected.degrees_of_freedom(df_resid) or 0
    return {
        "partial_r2": lengths**2 / (lengths**2 + np.einsum("nk,nk->k", residuals, residuals)),
        "f": plain,
        "pvalue": fdtrc(instruments, denominator, plain),
        "conditional_f": conditional,
        "conditional_pvalue": fdtrc(instruments - count + 1, denominator, conditional),
    }


def overidentification(
    moments: Moments, residuals: Floats, errors: ErrorAssumption, root: Floats | None, along: Floats | None = None
) -> ChiSquareTest | None:
    """Sargan's test under classical errors, otherwise Hansen's J at the efficient weight.

    `root` is the fit's own weight if that is efficient already. None if the model is exactly identified.
    Where constraints bind, the parameters are free only `along` some directions, and each constraint is tested too.
    """
    slopes = moments.slopes if along is None else moments.slopes @ along
    if (df := len(slopes) - slopes.shape[1]) < 1:
        return None
    name = "Sargan" if root is None and errors.kind == "nonrobust" else "Hansen J"
    root = spare_root(slopes, errors.variance(moments.basis, residuals)) if root is None else root
    return moment_test(name, root @ (moments.basis.T @ residuals), df)


def spare_root(slopes: Floats, variance: Floats) -> Floats:
    """The root of the weight on the moments that no parameter can fit. It can exist when that on all does not."""
    spare = np.linalg.qr(slopes, mode="complete")[0][:, slopes.shape[1] :]
    return inverse_root(spare.T @ variance @ spare) @ spare.T


def moment_test(name: str, weighted: Floats, df: int) -> ChiSquareTest:
    """The test of some `weighted` moments. It has no statistic if their variance left fewer than `df`."""
    from scipy.special import chdtrc

    statistic = float(np.sum(weighted**2)) if len(weighted) >= df else np.nan
    return ChiSquareTest(name, statistic, df, float(chdtrc(df, statistic)))
