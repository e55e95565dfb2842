"""The first stage, coefficient by coefficient: least squares of each endogenous term on all the instruments.

Fits keep the first stage only in an orthonormal basis Q of the instruments Z. With Z = Q R, the coefficients of Z's
own columns are

    pi = R^-1 Q'x,    with covariance R^-1 S R^-1',

where S is the variance of Q'v, for the first stage's residuals v. Where a model is not linear in a parameter, its term
x is minus the derivative of the model's residual in that parameter, as in the fit's own first-stage F.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats
from bundlereg.errors import DataError
from bundlereg.estimators.assessment import first_stage, needs_repair
from bundlereg.estimators.conditions import Instruments
from bundlereg.estimators.estimate import Estimate
from bundlereg.estimators.interface import Estimator
from bundlereg.numerics.linear.covariance import ErrorAssumption, positive_sandwich, sandwich
from bundlereg.numerics.linear.iv import Moments


@dataclass(frozen=True)
class FirstStages:
    """`params` and `bse` are instruments by endogenous terms, with the excluded instruments first.

    `strength` is as `Results.first_stage`. Tests use t on `df`, or the normal if that is None.
    """

    params: pd.DataFrame
    bse: pd.DataFrame
    strength: pd.DataFrame
    df: int | None

    @classmethod
    def of(cls, estimator: Estimator, estimate: Estimate) -> "FirstStages":
        regressors, instruments = _demand_equation(estimator, estimate)
        excluded = list(estimate.identification.instruments)
        included = [name for name in instruments.included if name in regressors and name not in excluded]
        terms = _terms(estimator, estimate, regressors)
        columns = instruments.included | instruments.excluded
        z = instruments.net(np.column_stack([columns[name] for name in [*included, *excluded]]))[0]
        x = np.column_stack([regressors[name] for name in terms])

        lengths = np.linalg.norm(z, axis=0)  # dividing by them takes out the instruments' units
        basis, triangle = np.linalg.qr(z / lengths)
        bread = np.linalg.inv(triangle) / lengths[:, None]
        moments = Moments(basis, len(included), x, y=np.zeros(len(x)))
        errors = estimator.analytic_errors(estimate.options)
        absorbed = estimator.sample.absorber.rank
        df_resid = max(len(z) - z.shape[1] - absorbed, 1)
        residuals = x - basis @ moments.slopes
        bse = [_standard_errors(bread, errors.variance(basis, v, df_resid), errors) for v in residuals.T]
        strength, _ = first_stage(moments, np.ones(len(terms), bool), terms, errors, absorbed)
        assert strength is not None

        # The terms of count moments are net of the exogenous regressors, whose coefficients then say nothing.
        shown = excluded if estimator.sample.observed.counts else [*excluded, *included]
        return cls(
            params=pd.DataFrame(bread @ moments.slopes, [*included, *excluded], terms).loc[shown],
            bse=pd.DataFrame(np.column_stack(bse), [*included, *excluded], terms).loc[shown],
            strength=strength,
            df=errors.degrees_of_freedom(df_resid),
        )


def _demand_equation(estimator: Estimator, estimate: Estimate) -> tuple[dict[str, Floats], Instruments]:
    """The term of each free parameter, absorbed and weighted, and the instruments."""
    if not estimate.identification.endogenous or not estimate.identification.instruments:
        raise DataError(
            "This fit has no first stage, which needs a free parameter with an instrument. Write instruments after a "
            "`|`, as in `share ~ price + x | z`."
        )
    if estimator.has_analytic_errors:
        conditions = estimator.conditions(estimate)
        return dict(zip(conditions.names, conditions.system.equations[0].x.T)), conditions.instruments[0]
    linear = estimator.regression(estimate.options)  # the bounds have no moment equalities
    return dict(zip(linear.names, linear.moments.x.T)), Instruments.of(estimator.sample)


def _terms(estimator: Estimator, estimate: Estimate, regressors: dict[str, Floats]) -> list[str]:
    """The endogenous terms of demand. If its instruments are too few for all, as in a joint fit, the formula's."""
    of_formula = estimator.sample.design.names
    of_demand = {*of_formula, *estimator.family.names}.intersection(regressors)
    instruments = len(estimate.identification.instruments)
    terms = [name for name in estimate.identification.endogenous if name in of_demand]
    if len(terms) > instruments:
        terms = [name for name in terms if name in of_formula]
    if not 0 < len(terms) <= instruments:
        raise DataError(
            "This fit has no first stage: no regression on demand's instruments identifies its endogenous parameters. "
            "For that of price, fit the same formula with `Logit`, without `supply=` and `micro=`."
        )
    return terms


def _standard_errors(bread: Floats, variance: Floats, errors: ErrorAssumption) -> Floats:
    covariance = sandwich(bread, variance)
    if needs_repair(covariance, len(errors.clusters)):
        covariance = positive_sandwich(bread, variance)
    return np.sqrt(np.maximum(np.diag(covariance), 0))
