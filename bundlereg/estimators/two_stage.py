"""Two-stage least squares by linearmodels, on a fit's own rows, and the choice of when to use it."""

from typing import Any

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats
from bundlereg.errors import DataError
from bundlereg.estimators.regression import Regression
from bundlereg.numerics.linear import factor
from bundlereg.numerics.linear.covariance import ErrorAssumption
from bundlereg.sample import Sample

#: Rows times instruments, exogenous regressors included. Up to here linearmodels adds about a tenth of a second.
ORDINARY_SIZE = 300_000
#: linearmodels inverts cross-products, which squares the condition number. These two limits leave it ten digits.
WORST_CONDITION, WIDEST_UNITS = 1e3, 1e4


def goes_to_linearmodels(sample: Sample, regression: Regression) -> bool:
    """Whether a 2SLS fit is read from `IV2SLS`. Large tables and badly scaled columns stay with the triangular factor.

    So do repeated solves, as in the bootstrap, GMM's steps and C2SLS's rounds, which never ask.
    """
    is_ordinary = bool(regression.names) and regression.moments.basis.size <= ORDINARY_SIZE
    return is_ordinary and _is_well_scaled(regression, _instruments(sample, regression))


def fit(sample: Sample, regression: Regression, errors: ErrorAssumption) -> Any:
    """linearmodels' result, with the fit's weights and kind of errors, and its absorbed effects counted."""
    from bundlereg.estimators.absorbed_iv import AbsorbedIV2SLS

    if not regression.names:
        raise DataError("Every parameter is fixed, so there is no regression for `iv` to show. Free at least one.")
    weights = sample.absorber.weights
    index = sample.table.index[sample.design.used]
    root_weights = 1.0 if weights is None else np.sqrt(weights)[:, None]

    def frame(columns: Floats, names: Any) -> pd.DataFrame | None:
        return pd.DataFrame(columns / root_weights, index, list(names)) if len(names) else None

    moments = regression.moments
    endogenous = regression.endogenous
    names = np.array(regression.names, object)
    instruments = _instruments(sample, regression)
    model = AbsorbedIV2SLS(
        frame(moments.y[:, None], ["ln(s/s0)"]),
        frame(moments.x[:, ~endogenous], names[~endogenous]),
        frame(moments.x[:, endogenous], names[endogenous]),
        frame(instruments, regression.instruments) if endogenous.any() else None,
        weights=weights,
        absorbed=sample.absorber.rank,
    )
    if _is_well_scaled(regression, instruments):
        return model.fit(**_covariance_options(errors))
    return model.fit_orthonormalised(**_covariance_options(errors))


def _covariance_options(errors: ErrorAssumption) -> dict[str, Any]:
    if errors.clusters:
        clusters = np.column_stack([way.codes for way in errors.clusters])
        return {"cov_type": "clustered", "clusters": clusters, "debiased": errors.small_sample}
    return {"cov_type": "unadjusted" if errors.kind == "nonrobust" else "robust", "debiased": errors.kind != "robust"}


def _instruments(sample: Sample, regression: Regression) -> Floats:
    """The excluded ones, absorbed and weighted as the regressors are."""
    absorber = sample.absorber
    return absorber.scale(absorber.remove(sample.design.columns(regression.instruments)))


def _is_well_scaled(regression: Regression, instruments: Floats) -> bool:
    moments = regression.moments
    all_instruments = factor.triangular(np.column_stack([moments.x[:, ~regression.endogenous], instruments]))
    for columns in (moments.slopes, all_instruments):
        lengths = np.linalg.norm(columns, axis=0)
        if lengths.max() > WIDEST_UNITS * lengths.min() or np.linalg.cond(columns / lengths) > WORST_CONDITION:
            return False
    return True
