"""Whether LIML is a remedy for many weak instruments. Fuller's estimator is so close to it that it is judged alike."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bundlereg.arrays import Floats
from bundlereg.diagnostics.reliability import LARGEST_SHIFT, WEAK
from bundlereg.errors import IdentificationError, listing
from bundlereg.estimators.estimate import Estimate, FirstStage
from bundlereg.estimators.interface import Estimator
from bundlereg.notes import Finding, Remedy
from bundlereg.numerics.linear.covariance import ErrorAssumption, sandwich
from bundlereg.numerics.linear.diagnostics import ChiSquareTest, overidentification
from bundlereg.numerics.linear.iv import Moments
from bundlereg.numerics.linear.k_class import KClass, k_class, net_of_xi

#: The level at which J counts as rejecting. It is below the usual 5%, so that sound fits rarely get the warning.
J_LEVEL = 0.01
#: An error that should be larger by this part takes a 95% interval down to about 92%.
TOO_SMALL = 0.1


@dataclass(frozen=True)
class LIMLTrial:
    """LIML on the regression of a linear fit, whichever estimator that used, without constraints.

    `errors` is the fit's assumption for J, and `dependence` that of its standard errors, as in a bootstrap.
    """

    stage: FirstStage
    errors: ErrorAssumption
    dependence: ErrorAssumption
    df_resid: int

    @classmethod
    def of(cls, estimator: Estimator, estimate: Estimate) -> "LIMLTrial":
        stage = estimate.evidence.first_stage
        assert stage is not None
        dependence = ErrorAssumption("robust", estimator.analytic_errors(estimate.options).clusters)
        return cls(stage, estimate.options.errors, dependence, estimate.df_resid)

    @property
    def instruments(self) -> int:
        """L, the excluded instruments that are left for one term when each other term has used up one."""
        moments = self.stage.moments
        return moments.basis.shape[1] - moments.x.shape[1] + 1

    def weakness(self) -> str | None:
        """In words, the terms whose instruments are too weak even for LIML, if any.

        The instruments' true strength is L (F - 1), and chance adds L. So LIML is as precise as with one instrument of
        strength L (F - 1)^2 / F (Bekker 1994). That must be what it is for a single instrument with an F of ten.
        """
        half_ratio = (WEAK - 1) ** 2 / WEAK / (2 * self.instruments)
        needed = 1 + half_ratio + np.sqrt(half_ratio * (2 + half_ratio))  # the F that solves that quadratic
        weak = self.stage.strength[self.stage.strength < needed]
        if weak.empty:
            return None
        terms = listing(f"{name} ({value:.1f})" for name, value in weak.items())
        return (
            f"The instruments are too weak even for LIML, which is no remedy here: the {self.stage.title} is below "
            f"{needed:.1f} for {terms}. Estimates may be far off, and their intervals too narrow."
        )

    def obstacle(self, has_weak_set: bool = False) -> Finding | None:
        """Why LIML is no remedy although the instruments may be strong enough, if there is a reason."""
        test = overidentification(self._net, self._xi, self.errors, root=None)
        if test is not None and _rejects(test):
            return Finding(
                f"J rejects the model or an instrument (p = {test.pvalue:.2g}). LIML is no remedy for that, and can "
                "land much further off than 2SLS. Look for the instruments at fault with `instrument_test`."
            )
        biased = {name: abs(bias) for name, bias in self._biases().items() if abs(bias) > LARGEST_SHIFT}
        if not biased:
            return None
        name = max(biased, key=biased.__getitem__)
        cause = "shocks are shared within clusters" if self.dependence.clusters else "the variance of xi differs by row"
        text = (
            f"LIML is no remedy for these many instruments, because {cause}: it leaves {name} biased by about "
            f"{biased[name]:.1f} standard errors. Use fewer instruments"
        )
        remedy = Remedy("conf_int", kind="weak")
        return Finding(f"{text}, or {remedy}.", remedy) if has_weak_set else Finding(f"{text}.")

    def is_remedy(self, own_test: ChiSquareTest | None) -> bool:
        """Whether to advise LIML to a fit by 2SLS or GMM that has weak instruments, and this J test of its own."""
        if self.instruments <= 2 or own_test is None or _rejects(own_test):  # 2SLS is centred with one or two
            return False
        if np.isnan(own_test.pvalue):  # LIML is far off if an instrument is invalid, and nothing has tested that
            return False
        try:
            return self.weakness() is None and self.obstacle() is None
        except IdentificationError:
            return False

    def understated_errors(self) -> Finding | None:
        """Whether the conventional errors, from s^2 H^-1, fall short of those of Bekker (1994) for many instruments:

            s^2 H^-1 (A'A + (kappa - 1)^2 V'V) H^-1,

        where A and V are the first stage's coefficients and residuals, for the regressors less their fit on xi.
        """
        solved = self._solved
        slopes = self._net.slopes
        unexplained = self._first_stage_errors
        middle = slopes.T @ slopes + (solved.kappa - 1) ** 2 * unexplained.T @ unexplained
        ratios = np.sqrt(np.diag(sandwich(solved.h_inverse, middle)) / np.diag(solved.h_inverse))
        ratios = ratios[self.stage.endogenous]
        if ratios.max() <= 1 + TOO_SMALL:
            return None
        remedy = Remedy("fit", cov_type="HC1")
        return Finding(
            f"With so many instruments, LIML's conventional errors are too small: that of "
            f"{self.stage.strength.index[int(ratios.argmax())]} by a factor of {ratios.max():.1f}. Use {remedy}, whose "
            "errors allow for them.",
            remedy,
        )

    def _biases(self) -> dict[str, float]:
        """By endogenous term, LIML's bias in standard errors.

        With V the first stage's errors, less their fit on xi, the bias is H^-1 times the mean of V'Q Q'xi. Only pairs
        of rows in one cluster add to that mean, so it is estimated by the sum over clusters c of (Q_c'V_c)'(Q_c'xi_c).
        That is near zero if rows are alike and independent, but not otherwise (Hausman and others 2012).
        """
        moments = self.stage.moments
        excluded = moments.basis[:, moments.included :]
        xi = self._xi
        variance = self.dependence.variance(moments.basis, xi, self.df_resid)
        biases = {}
        for name, place in zip(self.stage.strength.index, np.flatnonzero(self.stage.endogenous)):
            bread = self._solved.bread[place]
            v = self._first_stage_errors @ self._solved.h_inverse[place]
            if not (v.any() and bread @ variance @ bread > 0):
                continue
            # A covariance is a quarter of the variance of the sum less that of the difference.
            unit = np.linalg.norm(v) / np.linalg.norm(xi)
            of_sum = self.dependence.variance(excluded, v / unit + xi)
            of_difference = self.dependence.variance(excluded, v / unit - xi)
            bias = unit * np.trace(of_sum - of_difference) / 4
            biases[name] = float(bias / np.sqrt(bread @ variance @ bread))
        return biases

    @cached_property
    def _solved(self) -> KClass:
        return k_class(self.stage.moments, fuller_term=0)

    @cached_property
    def _xi(self) -> Floats:
        return self.stage.moments.residuals(self._solved.params)

    @cached_property
    def _net(self) -> Moments:
        return net_of_xi(self.stage.moments, self._xi)

    @cached_property
    def _first_stage_errors(self) -> Floats:
        return self._net.x - self._net.basis @ self._net.slopes


def _rejects(test: ChiSquareTest) -> bool:
    return test.pvalue < J_LEVEL
