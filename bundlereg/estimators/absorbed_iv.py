"""linearmodels' `IV2SLS` for columns from which effects were absorbed. Only this file touches its internals."""

from types import SimpleNamespace
from typing import Any

import numpy as np
from linearmodels.iv import IV2SLS
from linearmodels.shared.linalg import has_constant

from bundlereg.arrays import Floats
from bundlereg.estimators.assessment import needs_repair
from bundlereg.numerics.linear.covariance import positive_sandwich


class AbsorbedIV2SLS(IV2SLS):
    """`absorbed` is the degrees of freedom that the effects took, for which `IV2SLS` has no argument."""

    def __init__(self, *blocks: Any, weights: Floats | None = None, absorbed: int = 0) -> None:
        self.absorbed = absorbed
        super().__init__(*blocks, weights=weights)

    def fit_orthonormalised(self, **options: Any) -> Any:
        """The result of `fit` for badly scaled columns: estimated on orthonormal ones, and mapped back.

        With x = q r, the coefficients of x are r^-1 times those of q. Any basis of the instruments will do.
        """
        exogenous = self.exog.shape[1]
        q, r = np.linalg.qr(self._wx)
        excluded = np.linalg.qr(self._wz)[0][:, exogenous:]
        blocks = [block if block.shape[1] else None for block in (q[:, :exogenous], q[:, exogenous:], excluded)]
        tame = IV2SLS(self._wy, *blocks).fit(**options)
        to_x = np.linalg.inv(r)
        covariance = SimpleNamespace(
            cov=to_x @ tame.cov.to_numpy() @ to_x.T, debiased=tame.debiased, s2=tame.s2, config=tame.cov_config
        )
        parts = self._post_estimation(to_x @ tame.params.to_numpy()[:, None], covariance, tame.cov_type)
        return type(tame)(parts | {"kappa": 1.0, "liml_kappa": np.nan}, self)

    def _validate_inputs(self) -> None:
        """The ranks were checked already, by a test that does not depend on the columns' units."""
        self._has_constant, self._const_loc = has_constant(self._x / np.abs(self._x).max(axis=0))

    def _post_estimation(self, params: Floats, cov_estimator: Any, cov_type: str) -> dict[str, Any]:
        rows, regressors = self._x.shape
        factor = (rows - regressors) / (rows - regressors - self.absorbed) if cov_estimator.debiased else 1
        ways = np.ndim(cov_estimator.config.get("clusters"))
        covariance = factor * cov_estimator.cov
        if needs_repair(covariance, ways):
            # With fitted regressors q r, the estimate is r^-1 times the moments of the orthonormal q.
            r = np.linalg.qr(np.linalg.qr(self._wz)[0].T @ self._wx).R
            covariance = positive_sandwich(np.linalg.inv(r), r @ covariance @ r.T)
        counted = SimpleNamespace(
            cov=covariance, debiased=cov_estimator.debiased, s2=factor * cov_estimator.s2, config=cov_estimator.config
        )
        return super()._post_estimation(params, counted, cov_type) | {"df_model": regressors + self.absorbed}

    def _f_statistic(self, params: Floats, cov: Floats, debiased: bool) -> Any:
        """A covariance with too few clusters behind it is singular, which linearmodels 7.0 does not expect."""
        try:
            return super()._f_statistic(params, cov, debiased)
        except np.linalg.LinAlgError:
            return super()._f_statistic(params, np.nan * np.eye(len(cov)), debiased)
