"""linearmodels' `IV2SLS` and `IVLIML` with absorbed effects. Only this file touches their internals."""

from types import SimpleNamespace
from typing import Any

import numpy as np
from linearmodels.iv import IV2SLS, IVLIML
from linearmodels.iv.model import _IVLSModelBase
from linearmodels.shared.linalg import has_constant

from bundlereg.arrays import Floats
from bundlereg.estimators.assessment import needs_repair
from bundlereg.numerics.linear.covariance import positive_sandwich


class _WithAbsorbedEffects(_IVLSModelBase):
    """`absorbed` is the degrees of freedom that the effects took, for which linearmodels has no argument.

    In the parent class, `_x` are the regressors, exogenous ones first. `_wx`, `_wz` and `_wy` are the regressors, all
    instruments and the left side, times the root of the weights.
    """

    def __init__(self, *columns: Any, absorbed: int = 0, **arguments: Any) -> None:
        self.absorbed = absorbed
        super().__init__(*columns, **arguments)

    def fit_orthonormalised(self, **options: Any) -> Any:
        """The result of `fit` for badly scaled columns: estimated on orthonormal ones, and mapped back.

        With X = Q R, the coefficients of X are R^-1 times those of Q. Any basis of the instruments will do.
        """
        exogenous = self.exog.shape[1]
        q, r = np.linalg.qr(self._wx)
        instrument_basis = np.linalg.qr(self._wz).Q
        on_q = IVLIML(
            dependent=self._wy,
            exog=_none_if_empty(q[:, :exogenous]),
            endog=_none_if_empty(q[:, exogenous:]),
            instruments=_none_if_empty(instrument_basis[:, exogenous:]),
            kappa=self._kappa,  # which is one for 2SLS
        ).fit(**options)
        r_inverse = np.linalg.inv(r)
        params = r_inverse @ on_q.params.to_numpy()[:, None]
        covariance = r_inverse @ on_q.cov.to_numpy() @ r_inverse.T
        cov_estimator = SimpleNamespace(cov=covariance, debiased=on_q.debiased, s2=on_q.s2, config=on_q.cov_config)
        parts = self._post_estimation(params, cov_estimator, on_q.cov_type)
        return type(on_q)(parts | {"kappa": on_q.kappa, "liml_kappa": np.nan}, self)

    def _validate_inputs(self) -> None:
        """Only look for a constant. The ranks were checked already, by a test that does not depend on units."""
        without_units = self._x / np.abs(self._x).max(axis=0)
        self._has_constant, self._const_loc = has_constant(without_units)

    def _post_estimation(self, params: Floats, cov_estimator: Any, cov_type: str) -> dict[str, Any]:
        """The parts of the result, with the absorbed effects counted and a two-way covariance repaired."""
        rows, regressors = self._x.shape
        # linearmodels' small-sample factor divides by n - k, with only the regressors in k.
        correction = (rows - regressors) / (rows - regressors - self.absorbed) if cov_estimator.debiased else 1
        covariance = correction * cov_estimator.cov
        ways = np.ndim(cov_estimator.config.get("clusters"))  # a vector for one way, and a matrix for two
        if needs_repair(covariance, ways):
            to_moments = self._inverse_bread(cov_estimator.config["kappa"])
            covariance = positive_sandwich(np.linalg.inv(to_moments), variance=to_moments @ covariance @ to_moments.T)
        corrected = SimpleNamespace(
            cov=covariance,
            debiased=cov_estimator.debiased,
            s2=correction * cov_estimator.s2,
            config=cov_estimator.config,
        )
        return super()._post_estimation(params, corrected, cov_type) | {"df_model": regressors + self.absorbed}

    def _inverse_bread(self, kappa: float) -> Floats:
        """With fitted regressors Q R, this matrix maps the estimate's error to the moments of the orthonormal Q.

        It is R for 2SLS, and R'^-1 H for any k-class estimator, with the H of `numerics/linear/k_class.py`.
        """
        instrument_basis = np.linalg.qr(self._wz).Q
        slopes = instrument_basis.T @ self._wx
        r = np.linalg.qr(slopes).R
        unexplained = self._wx - instrument_basis @ slopes
        return r - (kappa - 1) * np.linalg.solve(r.T, unexplained.T @ unexplained)


class AbsorbedIV2SLS(_WithAbsorbedEffects, IV2SLS):
    """2SLS."""


class AbsorbedIVLIML(_WithAbsorbedEffects, IVLIML):
    """LIML or Fuller's estimator, by its `kappa`."""


def _none_if_empty(columns: Floats) -> Floats | None:
    return columns if columns.shape[1] else None
