"""Parametric draws, from the estimate's normal approximation:

    drawn parameters = estimate + R shocks,    R R' = covariance,    shocks ~ N(0, I).

This is the parametric bootstrap of Iaria and Wang (2022), appendix B.1. What follows is ours.

Near a limit on the parameters, a draw does what the estimator would do:

- A draw that breaks the fit's constraints is replaced by the nearest that keeps them. Distance is measured in the
  shocks, which is to say by the inverse covariance.
- A standard deviation sigma near zero is normal only in its square. So its square is drawn, and kept from falling
  below zero in the same way. In a third of the draws it is held at zero: see `_HELD_AT_ZERO`. A fit that has such a
  sigma has only this limit imposed on its draws.

Absorbed effects are not among the parameters. They follow the drawn parameters, and get their own error from
`_ErrorsLikeXi`.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Mask
from bundlereg.errors import DataError
from bundlereg.estimators.estimate import Estimate
from bundlereg.estimators.interface import Estimator
from bundlereg.families.drawn import Drawn
from bundlereg.inference.draws import Draw
from bundlereg.numerics.linear.constrained import Constraints, least_squares
from bundlereg.numerics.linear.covariance import ErrorAssumption
from bundlereg.numerics.sampling.spread import normal_root

#: The fraction of draws in which a sigma near zero is held at zero. If it is truly zero, too few draws would otherwise
#: land there to span the other parameters' errors (Andrews 2000 shows the failure at a boundary). The fraction is ours.
_HELD_AT_ZERO = 1 / 3
#: A square that is negative by no more than this is zero, up to rounding.
_ROUNDING = 1e-12


def parametric(estimator: Estimator, estimate: Estimate) -> Draw:
    """The parametric draw of a fit."""
    if estimate.covariance is None or np.isnan(estimate.covariance).any():
        raise DataError("Parametric draws need every standard error. Fit again with a `cov_type` that gives them.")
    # For each sigma near zero, the standard error of its square over its own. NaN for the other parameters.
    error_ratio = pd.Series(estimate.squared, dtype=float).reindex(estimate.params.index).to_numpy()
    is_squared = ~np.isnan(error_ratio)
    root = normal_root(estimate.covariance) * np.where(is_squared, error_ratio, 1)[:, None]
    return _NormalDraw(
        params=estimate.params,
        root=root,
        is_squared=is_squared,
        constraints=None if is_squared.any() else _constraints_on_shocks(estimator, estimate, root),
        errors_like_xi=_ErrorsLikeXi.of(estimator, estimate),
    )


def _constraints_on_shocks(estimator: Estimator, estimate: Estimate, root: Floats) -> Constraints | None:
    """The fit's constraints on theta, written as constraints on the shocks, since theta = estimate + R shocks."""
    if not estimate.options.constrained:
        return None
    constraints = estimator.family.constraints()
    if not len(constraints.bound):
        return None
    places = estimate.params.index.get_indexer(pd.Index(estimator.family.names))
    theta = estimate.params.to_numpy()[places]
    return constraints.on_steps(theta).in_terms_of(root[places])


@dataclass(frozen=True)
class _ErrorsLikeXi:
    """Random errors with the variance that the fit assumes of xi. Their means by level are the errors of the effects.

    `correction` is n / (n - k) where the fit's errors have a small-sample factor, and otherwise one.
    """

    assumption: ErrorAssumption
    weights: Floats | None
    correction: float

    @classmethod
    def of(cls, estimator: Estimator, estimate: Estimate) -> "_ErrorsLikeXi":
        sample = estimator.sample
        assumption = estimator.analytic_errors(estimate.options)
        has_no_factor = assumption.kind == "robust" and not estimate.options.cluster
        correction = 1 if has_no_factor else sample.design.nobs / estimate.df_resid
        return cls(assumption=assumption, weights=sample.absorber.weights, correction=correction)

    def draw(self, seed: int, xi: Floats) -> Floats:
        generator = np.random.default_rng(seed)
        if self.assumption.kind == "nonrobust":
            weights = 1.0 if self.weights is None else self.weights
            variance = self.correction * np.mean(weights * xi**2) / weights
            return np.sqrt(variance) * generator.standard_normal(len(xi))
        # As in the wild bootstrap, xi is multiplied by a normal draw for its row, or by one for each of its clusters.
        # With two ways the draws add up, so rows that share both clusters count twice, which errs on the wide side.
        if self.assumption.clusters:
            multiplier = np.zeros(len(xi))
            for way in self.assumption.clusters:
                multiplier += generator.standard_normal(way.count)[way.codes]
            return np.sqrt(self.correction) * xi * multiplier
        return np.sqrt(self.correction) * xi * generator.standard_normal(len(xi))


@dataclass(frozen=True)
class _NormalDraw:
    """`root` is R, in which the parameters that are `is_squared` stand for their squares."""

    params: pd.Series
    root: Floats
    is_squared: Mask
    #: The fit's constraints, in terms of the shocks.
    constraints: Constraints | None
    errors_like_xi: _ErrorsLikeXi

    def __call__(self, generator: np.random.Generator) -> Drawn:
        centre = np.where(self.is_squared, self.params**2, self.params)
        shocks: Floats = generator.standard_normal(len(centre))
        if self.constraints is not None and (self.constraints.slack(shocks) < 0).any():
            shocks = _nearest_shocks(shocks, self.constraints)
        if self.is_squared.any():
            shocks = self._hold_some_at_zero(centre, shocks, generator)
            shocks = self._without_negative_squares(centre, shocks)
        values = centre + self.root @ shocks
        values[self.is_squared] = np.sqrt(np.maximum(values[self.is_squared], 0))
        # The errors are drawn only if effects are asked for, and so get a seed of their own: any 63-bit number.
        seed = int(generator.integers(2**63))
        return Drawn(params=pd.Series(values, self.params.index), noise=partial(self.errors_like_xi.draw, seed))

    def _hold_some_at_zero(self, centre: Floats, shocks: Floats, generator: np.random.Generator) -> Floats:
        """The least change in the shocks that sets some squares to zero, which draws the rest conditional on that."""
        held = self.is_squared & (generator.random(len(centre)) < _HELD_AT_ZERO)
        if not held.any():
            return shocks
        values = centre + self.root @ shocks
        return shocks - np.linalg.pinv(self.root[held]) @ values[held]

    def _without_negative_squares(self, centre: Floats, shocks: Floats) -> Floats:
        no_negative_square = Constraints(-self.root[self.is_squared], centre[self.is_squared])
        if (no_negative_square.slack(shocks) < -_ROUNDING).any():
            return _nearest_shocks(shocks, no_negative_square)
        return shocks


def _nearest_shocks(shocks: Floats, constraints: Constraints) -> Floats:
    return least_squares(np.eye(len(shocks)), shocks, constraints)
