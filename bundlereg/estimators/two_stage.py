"""Two-stage least squares by linearmodels' `IV2SLS`, and the choice of the fits that are read from it.

The package's own 2SLS, with its equations, is in `numerics/linear/iv.py`. The two give the same numbers. The own one
serves large tables, badly scaled columns, and repeated solves, as in the bootstrap, GMM's steps and C2SLS's rounds.
"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats
from bundlereg.errors import DataError
from bundlereg.estimators.regression import Regression
from bundlereg.numerics.linear import factor
from bundlereg.numerics.linear.covariance import ErrorAssumption
from bundlereg.sample import Sample

#: The most rows times instruments, exogenous regressors included. Up to here linearmodels adds about a tenth of a
#: second.
ORDINARY_SIZE = 300_000
#: linearmodels inverts cross-products, which squares the condition number. This limit on it, for columns of length
#: one, leaves ten digits.
WORST_CONDITION = 1e3
#: For the same reason, the longest column may be only so many times as long as the shortest.
WIDEST_UNITS = 1e4


def goes_to_linearmodels(sample: Sample, regression: Regression) -> bool:
    """Whether a 2SLS fit is read from `IV2SLS`: if it has a free parameter, is of ordinary size and is well scaled."""
    if not regression.names or regression.moments.basis.size > ORDINARY_SIZE:
        return False
    return _is_well_scaled(regression, _excluded_instruments(sample, regression))


def fit(sample: Sample, regression: Regression, errors: ErrorAssumption, kappa: float | None = None) -> Any:
    """linearmodels' result, with the fit's weights and kind of errors, and its absorbed effects counted.

    Given the `kappa` of LIML or of Fuller's estimator, it is that of `IVLIML`.
    """
    from bundlereg.estimators.absorbed_iv import AbsorbedIV2SLS, AbsorbedIVLIML

    if not regression.names:
        raise DataError("Every parameter is fixed, so there is no regression for `iv` to show. Free at least one.")
    weights = sample.absorber.weights
    index = sample.table.index[sample.design.used]
    root_weights = 1.0 if weights is None else np.sqrt(weights)[:, None]

    def frame(columns: Floats, names: Any) -> pd.DataFrame | None:
        """linearmodels applies the weights itself, so they are taken out again."""
        if not len(names):
            return None
        return pd.DataFrame(columns / root_weights, index=index, columns=list(names))

    moments = regression.moments
    endogenous = regression.endogenous
    names = np.array(regression.names, object)
    instruments = _excluded_instruments(sample, regression)
    kind = AbsorbedIV2SLS if kappa is None else partial(AbsorbedIVLIML, kappa=kappa)
    model = kind(
        dependent=frame(moments.y[:, None], ["ln(s/s0)"]),
        exog=frame(moments.x[:, ~endogenous], names[~endogenous]),
        endog=frame(moments.x[:, endogenous], names[endogenous]),
        instruments=frame(instruments, regression.instruments) if endogenous.any() else None,
        weights=weights,
        absorbed=sample.absorber.rank,
    )
    if _is_well_scaled(regression, instruments):
        return model.fit(**_covariance_options(errors))
    return model.fit_orthonormalised(**_covariance_options(errors))


def _covariance_options(errors: ErrorAssumption) -> dict[str, Any]:
    """The assumption in linearmodels' terms, in which `debiased` turns on the small-sample factor."""
    if errors.clusters:
        clusters = np.column_stack([way.codes for way in errors.clusters])
        return {"cov_type": "clustered", "clusters": clusters, "debiased": errors.small_sample}
    if errors.kind == "nonrobust":
        return {"cov_type": "unadjusted", "debiased": True}
    return {"cov_type": "robust", "debiased": errors.kind == "HC1"}


def _excluded_instruments(sample: Sample, regression: Regression) -> Floats:
    """The instruments' own columns, absorbed and weighted as the regressors are."""
    columns = sample.design.columns(regression.instruments)
    return sample.absorber.scale(sample.absorber.remove(columns))


def _is_well_scaled(regression: Regression, excluded: Floats) -> bool:
    """Whether linearmodels can safely invert the cross-products of the fitted regressors, and of the instruments."""
    moments = regression.moments
    exogenous = moments.x[:, ~regression.endogenous]
    # These two short matrices have the same cross-products as the tall ones.
    fitted_regressors = moments.slopes
    instruments = factor.triangular(np.column_stack([exogenous, excluded]))
    for columns in (fitted_regressors, instruments):
        lengths = np.linalg.norm(columns, axis=0)
        if lengths.max() > WIDEST_UNITS * lengths.min():
            return False
        if np.linalg.cond(columns / lengths) > WORST_CONDITION:
            return False
    return True
