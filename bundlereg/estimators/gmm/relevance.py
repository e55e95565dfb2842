"""The first stage of a GMM fit.

Around the estimate, the errors are close to linear in theta. Minus their derivatives in theta then play the part of
endogenous regressors, and the instruments must be relevant for those as they must be for price.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Mask
from bundlereg.estimators.assessment import first_stage
from bundlereg.estimators.estimate import FirstStage
from bundlereg.estimators.gmm.runaways import spread
from bundlereg.estimators.gmm.setup import Blocks
from bundlereg.numerics.linear.iv import Moments


@dataclass(frozen=True)
class LinearisedEquation:
    """Demand or the cost equation, with a regressor for each estimated entry of theta after its own regressors."""

    moments: Moments
    residuals: Floats


def endogenous_names(blocks: Blocks, theta_names: list[str]) -> list[str]:
    """The parameters that need an excluded instrument: those of endogenous regressors, and those in theta.

    A joint fit has the price coefficients in theta even where price is exogenous. Those need none.
    """
    names = [name for regression in blocks.regressions for name in regression.endogenous_names]
    exogenous = blocks.sample.design.exogenous_names if blocks.is_joint else []
    return names + [name for name in theta_names if name not in exogenous]


def instrument_strength(
    blocks: Blocks, equations: list[LinearisedEquation], theta_names: list[str]
) -> tuple[pd.DataFrame | None, FirstStage | None]:
    """The first stage, as a table to show and as evidence for the checks. `theta_names` are the estimated entries."""
    if blocks.is_joint:
        return _joint_strength(blocks, equations, theta_names)
    demand = equations[0]
    is_endogenous = np.append(blocks.demand.endogenous, np.ones(len(theta_names), bool))
    names = endogenous_names(blocks, theta_names)
    absorbed = blocks.sample.absorber.rank
    return first_stage(demand.moments, is_endogenous, names, blocks.options.errors, absorbed, demand.residuals)


def _joint_strength(
    blocks: Blocks, equations: list[LinearisedEquation], theta_names: list[str]
) -> tuple[pd.DataFrame | None, FirstStage | None]:
    """The first stage of the equations, stacked one below the other."""
    need_instruments = endogenous_names(blocks, theta_names)
    if blocks.surveys is not None:
        # Micro moments have no first stage. They are taken to identify the family's own parameters.
        need_instruments = [name for name in need_instruments if name in blocks.sample.design.names]
    is_judged = np.isin(theta_names, need_instruments)
    stacked = _stack(equations, is_judged)

    # The name of each column of the stack, and whether it is endogenous.
    names = [name for regression in blocks.regressions for name in regression.names]
    names += [name for name in theta_names if name in need_instruments]
    of_regressors = np.concatenate([regression.endogenous for regression in blocks.regressions])
    is_endogenous = np.append(of_regressors, np.ones(is_judged.sum(), bool))
    excluded_instruments = stacked.basis.shape[1] - stacked.included
    if is_endogenous.sum() > excluded_instruments:  # the instruments alone do not identify the model
        return None, None
    endogenous = [name for name, flag in zip(names, is_endogenous) if flag]

    # A product's rows in the two equations belong to the same cluster.
    errors = blocks.options.errors
    clusters = tuple(replace(way, codes=np.tile(way.codes, len(equations))) for way in errors.clusters)
    stacked_errors = replace(errors, clusters=clusters)
    return first_stage(stacked, is_endogenous, endogenous, stacked_errors, blocks.sample.absorber.rank)


def _stack(equations: list[LinearisedEquation], is_judged: Mask) -> Moments:
    """One regression for all equations, each divided by the spread of its residuals.

    Each equation has its own instruments and linear coefficients. They share the entries of theta that are judged.
    """
    from scipy.linalg import block_diag

    in_coefficients = []
    in_theta = []
    included = []
    excluded = []
    for equation in equations:
        moments = equation.moments
        scaled = moments.x / spread(equation.residuals)
        coefficient_count = scaled.shape[1] - len(is_judged)
        in_coefficients.append(scaled[:, :coefficient_count])
        in_theta.append(scaled[:, coefficient_count:])
        included.append(moments.basis[:, : moments.included])
        excluded.append(moments.basis[:, moments.included :])
    x = np.hstack([block_diag(*in_coefficients), np.vstack(in_theta)[:, is_judged]])
    basis = np.hstack([block_diag(*included), block_diag(*excluded)])
    included_count = sum(equation.moments.included for equation in equations)
    return Moments(basis=basis, included=included_count, x=x, y=np.zeros(len(x)))  # a first stage does not use y
