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
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Mask
from bundlereg.data.groups import Groups
from bundlereg.errors import DataError
from bundlereg.estimators.estimate import Estimate
from bundlereg.estimators.interface import Estimator
from bundlereg.families.drawn import Drawn
from bundlereg.inference.draws import Draw
from bundlereg.numerics.linear.absorb import Absorber
from bundlereg.numerics.linear.constrained import Constraints, least_squares
from bundlereg.numerics.linear.covariance import ErrorAssumption
from bundlereg.numerics.linear.factor import inverse_root
from bundlereg.numerics.sampling.spread import normal_root

#: The fraction of draws in which a sigma near zero is held at zero. If it is truly zero, too few draws would otherwise
#: land there to span the other parameters' errors (Andrews 2000 shows the failure at a boundary). The fraction is ours.
_HELD_AT_ZERO = 1 / 3
#: A square that is negative by no more than this is zero, up to rounding.
_ROUNDING = 1e-12
#: Two-way errors of effects need a dense matrix of levels at each draw. With more levels than this they are left as
#: the sum of both ways, which is too wide by at most the root of two.
_MOST_LEVELS = 300


def parametric(estimator: Estimator, estimate: Estimate) -> Draw:
    """The parametric draw of a fit."""
    law = NormalLaw.of(estimator, estimate)
    constraints = None if law.is_squared.any() else _constraints_on_shocks(estimator, estimate, law.root)
    return _NormalDraw(law, constraints)


def require_covariance(estimate: Estimate) -> Floats:
    if estimate.covariance is None or np.isnan(estimate.covariance).any():
        raise DataError(
            "Parametric draws and the delta method need every standard error. Fit again with a `cov_type` that gives "
            "them."
        )
    return estimate.covariance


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
    absorber: Absorber
    correction: float

    @classmethod
    def of(cls, estimator: Estimator, estimate: Estimate) -> "_ErrorsLikeXi":
        sample = estimator.sample
        assumption = estimator.analytic_errors(estimate.options)
        has_no_factor = assumption.kind == "robust" and not estimate.options.cluster
        correction = 1 if has_no_factor else sample.design.nobs / estimate.df_resid
        return cls(assumption=assumption, absorber=sample.absorber, correction=correction)

    def draw(self, seed: int, xi: Floats) -> Floats:
        shock_count = sum(way.count for way in self.assumption.clusters) or len(xi)
        return self.given(np.random.default_rng(seed).standard_normal(shock_count), xi)

    def given(self, shocks: Floats, xi: Floats) -> Floats:
        loadings = self._loadings(xi)
        levels = sum(effect.count for effect in self.absorber.effects)
        if len(self.assumption.clusters) == 2 and 0 < levels <= _MOST_LEVELS:
            shocks = self._with_cells_counted_once(shocks, loadings, xi)
        return loadings @ shocks

    def directions(self, xi: Floats, most: int) -> Floats | None:
        """Orthonormal rows that span all the shocks which move the absorbed effects, or None if there are over `most`.

        They are the right singular vectors of the matrix that takes shocks to the sums by level.
        """
        sums = self._sums_by_level(self._loadings(xi))
        level_count, shock_count = sums.shape
        if min(level_count, shock_count) > most:
            return None
        if shock_count <= level_count:
            return np.eye(shock_count)
        return inverse_root((sums @ sums.T).toarray()) @ sums

    def _loadings(self, xi: Floats) -> Any:
        """The sparse matrix, rows by shocks, that takes standard normal shocks to errors."""
        from scipy import sparse

        if self.assumption.kind == "nonrobust":
            weights = self._weights(len(xi))
            variance = self.correction * np.mean(weights * xi**2) / weights
            return sparse.diags_array(np.sqrt(variance))
        # As in the wild bootstrap, xi is multiplied by a shock for its row, or by one for each of its clusters.
        scaled = np.sqrt(self.correction) * xi
        if self.assumption.clusters:
            return sparse.hstack([_indicators(way, scaled) for way in self.assumption.clusters], format="csr")
        return sparse.diags_array(scaled)

    def _with_cells_counted_once(self, shocks: Floats, loadings: Any, xi: Floats) -> Floats:
        """The shocks of two ways a and b, shrunk so that rows which share both clusters do not count twice.

        As they are, the shocks give the sums by level the variance S_a + S_b. Along axes on which that is one, let the
        cells' own variance S_ab be p. The two-way variance is then 1 - p. It is kept at p or above, because a cluster
        that is also a level has residuals that sum to zero, so that its way has counted nothing.
        """
        first, second = self.assumption.clusters
        cells = Groups.of(first.codes, second.codes)
        of_ways = self._sums_by_level(loadings)
        of_cells = self._sums_by_level(_indicators(cells, np.sqrt(self.correction) * xi))
        root = inverse_root((of_ways @ of_ways.T).toarray())
        p, rotation = np.linalg.eigh(root @ (of_cells @ of_cells.T) @ root.T)
        variance = np.maximum(1 - p, np.minimum(p, 1))

        to_axes = rotation.T @ root
        along_axes = to_axes @ (of_ways @ shocks)
        return shocks + of_ways.T @ (to_axes.T @ ((np.sqrt(variance) - 1) * along_axes))

    def _sums_by_level(self, loadings: Any) -> Any:
        """Levels by shocks. The effects depend on the errors only through these weighted sums."""
        from scipy import sparse

        weights = self._weights(loadings.shape[0])
        return sparse.vstack([_indicators(levels, weights).T for levels in self.absorber.effects]) @ loadings

    def _weights(self, rows: int) -> Floats:
        return np.ones(rows) if self.absorber.weights is None else self.absorber.weights


def _indicators(groups: Groups, values: Floats) -> Any:
    """Rows by groups, with each row's value in its own group."""
    from scipy import sparse

    return sparse.csr_array((values, (np.arange(len(values)), groups.codes)), (len(values), groups.count))


@dataclass(frozen=True)
class NormalLaw:
    """The estimate's normal approximation. `root` is R, in which those that `is_squared` marks are squares."""

    params: pd.Series
    root: Floats
    is_squared: Mask
    errors_like_xi: _ErrorsLikeXi

    @classmethod
    def of(cls, estimator: Estimator, estimate: Estimate) -> "NormalLaw":
        # For each sigma near zero, the standard error of its square over its own. NaN for the other parameters.
        error_ratio = pd.Series(estimate.squared, dtype=float).reindex(estimate.params.index).to_numpy()
        is_squared = ~np.isnan(error_ratio)
        root = normal_root(require_covariance(estimate)) * np.where(is_squared, error_ratio, 1)[:, None]
        return cls(estimate.params, root, is_squared, _ErrorsLikeXi.of(estimator, estimate))

    @property
    def centre(self) -> Floats:
        return np.where(self.is_squared, self.params**2, self.params)

    @property
    def errors(self) -> Floats:
        return np.linalg.norm(self.root, axis=1)

    def room_for(self, move: Floats) -> float:
        """The fraction of a move that leaves no square negative."""
        is_falling_square = self.is_squared & (move < 0)
        return float(np.min(self.centre[is_falling_square] / -move[is_falling_square], initial=1))

    def params_after(self, move: Floats) -> pd.Series:
        values = self.centre + move
        deviations = np.sqrt(np.maximum(values[self.is_squared], 0))
        values[self.is_squared] = np.where(self.params[self.is_squared] < 0, -deviations, deviations)
        return pd.Series(values, self.params.index)


@dataclass(frozen=True)
class _NormalDraw:
    law: NormalLaw
    #: The fit's constraints, in terms of the shocks.
    constraints: Constraints | None

    def __call__(self, generator: np.random.Generator) -> Drawn:
        law = self.law
        shocks: Floats = generator.standard_normal(len(law.params))
        if self.constraints is not None and (self.constraints.slack(shocks) < 0).any():
            shocks = _nearest_shocks(shocks, self.constraints)
        if law.is_squared.any():
            shocks = self._hold_some_at_zero(shocks, generator)
            shocks = self._without_negative_squares(shocks)
        # The errors are drawn only if effects are asked for, and so get a seed of their own: any 63-bit number.
        seed = int(generator.integers(2**63))
        return Drawn(params=law.params_after(law.root @ shocks), noise=partial(law.errors_like_xi.draw, seed))

    def _hold_some_at_zero(self, shocks: Floats, generator: np.random.Generator) -> Floats:
        """The least change in the shocks that sets some squares to zero, which draws the rest conditional on that."""
        law = self.law
        held = law.is_squared & (generator.random(len(shocks)) < _HELD_AT_ZERO)
        if not held.any():
            return shocks
        values = law.centre + law.root @ shocks
        return shocks - np.linalg.pinv(law.root[held]) @ values[held]

    def _without_negative_squares(self, shocks: Floats) -> Floats:
        law = self.law
        no_negative_square = Constraints(-law.root[law.is_squared], law.centre[law.is_squared])
        if (no_negative_square.slack(shocks) < -_ROUNDING).any():
            return _nearest_shocks(shocks, no_negative_square)
        return shocks


def _nearest_shocks(shocks: Floats, constraints: Constraints) -> Floats:
    return least_squares(np.eye(len(shocks)), shocks, constraints)
