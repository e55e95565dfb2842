"""The statistic of Anderson and Rubin (1949), whose distribution does not depend on the instruments' strength.

In the continuously updated form of Stock and Wright (2000), the statistic at parameters b is

    AR(b) = g(b)' V(b)^-1 g(b),    g(b) = Z'(y - X b),

where V(b) is the variance of the moments g, estimated from the residuals at that same b. The confidence set of one
parameter holds the values at which AR, minimised over the others, is at most a critical value (`confidence_set.py`).

Two changes of variable make that a small problem:

- Only the tested parameters, those of the endogenous regressors and the one whose set is sought, are searched over.
  The others are well identified. They are partialled out, together with as many moments.
- The tested parameters are measured as an offset from a centre: b = centre + scale * offset. The residual is then a
  combination a = (1, -offset) of fixed columns, the residual at the centre and the scaled regressors:

      g = sum over p of a_p g_p,    V = sum over p and q of a_p a_q V_pq,

  where g_p are column p's moments and V_pq their covariance with column q's. AR is the same for every multiple of a.
  So a_0 = 0 stands for infinite parameters, and an unbounded set needs no special treatment.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bundlereg.arrays import Floats, Mask, diagonal_of, solve_each
from bundlereg.errors import IdentificationError
from bundlereg.numerics.linear.covariance import ErrorAssumption
from bundlereg.numerics.linear.factor import orthogonal_complement
from bundlereg.numerics.linear.iv import Moments

#: This fraction of its largest entry is added to a variance's diagonal, so that a singular one has an inverse.
_VARIANCE_RIDGE = 1e-12
#: The same for the Hessian, which is singular where the statistic is flat.
_HESSIAN_RIDGE = 1e-9
#: An ample cap on the steps of a minimisation.
_MOST_STEPS = 60
#: A minimisation ends when a step changes the statistic by less than this, which is nothing beside a critical value.
_NO_GAIN = 1e-7
#: A step that does not lower the statistic is tried again at this fraction of its length. The value is conventional.
_SHORTEN = 1 / 4
#: A minimisation also ends when its step has been shortened below this fraction, which takes five failures in a row.
_SHORTEST = 1e-3


class Expansion(NamedTuple):
    """The statistic at each of some combinations a, with half its gradient and half its approximate Hessian in a."""

    value: Floats
    gradient: Floats
    hessian: Floats


@dataclass(frozen=True)
class AndersonRubin:
    """The statistic of one regression, as a function of the combination a."""

    #: g_p, as columns p by moments.
    column_moments: Floats
    #: V_pq, as columns p by columns q by moments by moments.
    column_covariances: Floats
    #: All parameters, at an offset of zero.
    centre: Floats
    #: Which parameters are tested.
    tested: Mask
    #: A unit of each tested parameter's offset, which is roughly its standard error.
    scale: Floats
    #: The 2SLS coefficients of each column, before scaling, on the regressors that are partialled out.
    partialled: Floats
    #: The number of clusters, or else of rows less what was partialled out or absorbed.
    observations: int

    @classmethod
    def of(
        cls, moments: Moments, centre: Floats, tested: Mask, errors: ErrorAssumption, df_resid: int
    ) -> "AndersonRubin":
        """The statistic for the `tested` parameters. The others must be well identified."""
        columns = np.column_stack([moments.residuals(centre), moments.x[:, tested]])

        if not np.linalg.norm(moments.x, axis=0).all():  # as when a synergy is so low that no bundle is bought
            raise IdentificationError(
                "A parameter moves no moment here, so no set can be traced from this point. Hold it with `fixed=`."
            )

        # Partial out the other regressors, and keep the moments that their coefficients do not move.
        other_slopes = moments.slopes[:, ~tested]
        lengths = np.linalg.norm(other_slopes, axis=0)  # dividing by them takes out the regressors' units
        partialled = np.linalg.lstsq(other_slopes / lengths, moments.basis.T @ columns)[0] / lengths[:, None]
        columns = columns - moments.x[:, ~tested] @ partialled
        instruments = moments.basis @ orthogonal_complement(other_slopes / lengths)
        column_moments = columns.T @ instruments

        # A standard error is about sd(xi) / |Z'x|. Where instruments are useless, |Z'x| is still about sd(x).
        residual_deviation = np.sqrt(np.mean(columns[:, 0] ** 2)) or 1.0
        regressor_deviation = np.sqrt(np.mean(columns[:, 1:] ** 2, axis=0))
        first_stage_length = np.linalg.norm(column_moments[1:], axis=1)
        scale = residual_deviation / np.maximum(first_stage_length, regressor_deviation)
        # Dividing every column by sd(xi) leaves the statistic as it is, and brings the numbers near one.
        column_scale = np.append(1, scale) / residual_deviation

        rows_left = df_resid + int(tested.sum())
        return cls(
            column_moments=column_moments * column_scale[:, None],
            column_covariances=_column_covariances(columns * column_scale, instruments, errors, rows_left),
            centre=centre,
            tested=tested,
            scale=scale,
            partialled=partialled,
            observations=min((way.count for way in errors.clusters), default=rows_left),
        )

    def evaluate(self, a: Floats) -> Expansion:
        """AR = g'V^-1 g for each row of `a`, which is points by columns.

        Its derivative in a_p is 2 D_p'V^-1 g. There D_p = g_p - Cov(g_p, g) V^-1 g is the slope of the moments, less
        a term for the change in V. The Hessian is approximated by 2 D_p'V^-1 D_q, as in Gauss-Newton.
        """
        moments = a @ self.column_moments
        covariance_with_column = np.tensordot(a, self.column_covariances, axes=(1, 1))  # Cov(g_p, g)
        variance = np.einsum("np,npij->nij", a, covariance_with_column)
        _add_ridge(variance)
        weighted_moments = solve_each(variance, moments)  # V^-1 g
        slopes = self.column_moments - (covariance_with_column @ weighted_moments[:, None, :, None])[..., 0]  # D
        return Expansion(
            value=np.sum(moments * weighted_moments, axis=1),
            gradient=np.einsum("npi,ni->np", slopes, weighted_moments),
            hessian=slopes @ solve_each(variance, slopes.mT),
        )

    def critical_value(self, alpha: float) -> float:
        """For a test of one function of the parameters, with the statistic minimised over the rest.

        In large samples AR is chi-squared, with df = moments - tested parameters + 1. With n observations whose moments
        are normal, AR / n is Beta(df / 2, (n - df) / 2). That has the same limit, and allows for few clusters.
        """
        return self._quantile(self.column_moments.shape[1] - len(self.scale) + 1, alpha)

    def relative_length(self, alpha: float) -> float:
        """About how long the set is, as a part of the length that the estimates' precision warrants. Zero if empty.

        AR rises from its minimum with the square of the distance. The set ends where it has risen to the critical
        value, whereas a test of the parameter alone would let it rise by that of one degree of freedom. So the more
        the spare moments disagree, the shorter the set.
        """
        room = self.critical_value(alpha) - self.minimum()[0]
        return float(np.sqrt(max(room, 0) / self._quantile(1, alpha))) if np.isfinite(room) else np.inf

    def accepts(self, offset: Floats, alpha: float) -> bool:
        """Whether the parameters at this offset are in the set."""
        return bool(self.evaluate(np.append(1, -offset)[None]).value[0] <= self.critical_value(alpha))

    def _quantile(self, df: int, alpha: float) -> float:
        from scipy.special import betaincinv  # the quantile of the beta distribution

        if self.observations <= df:
            return np.inf
        return self.observations * float(betaincinv(df / 2, (self.observations - df) / 2, 1 - alpha))

    def params(self, offset: Floats) -> Floats:
        """All parameters, where the tested ones have this offset. The others take their 2SLS values given those."""
        change = offset * self.scale
        params = self.centre.copy()
        params[self.tested] += change
        params[~self.tested] += self.partialled[:, 0] - self.partialled[:, 1:] @ change
        return params

    def minimum(self) -> tuple[float, Floats]:
        """The least value of the statistic, and the offset there: the continuously updated GMM estimate."""
        whole_space = np.eye(len(self.column_moments))
        values, a = self.minimise_within(whole_space[None])
        return float(values[0]), offset_of(a[0])

    def minimise_within(self, subspaces: Floats) -> tuple[Floats, Floats]:
        """The least statistic within each of several subspaces of a, and the a at which it is reached.

        `subspaces` is problems by columns by dimensions, and holds an orthonormal basis for each problem. The search
        is over a point of length one in that basis, by Gauss-Newton steps that are shortened until they gain.
        """
        problems, _, dimensions = subspaces.shape
        point = self._liml(subspaces)
        if dimensions == 1:
            a = _combination(subspaces, point)
            return self.evaluate(a).value, a

        least = np.full(problems, np.inf)
        step = np.zeros(point.shape)
        step_length = np.ones(problems)
        for _ in range(_MOST_STEPS):
            trial = _of_length_one(point + step_length[:, None] * step)
            expansion = self.evaluate(_combination(subspaces, trial))
            gain = least - expansion.value
            improved = expansion.value < least
            least[improved] = expansion.value[improved]
            point[improved] = trial[improved]
            step[improved] = _gauss_newton_step(expansion, subspaces, trial)[improved]
            step_length = np.where(improved, 1, step_length * _SHORTEN)
            finished = (np.abs(gain) < _NO_GAIN) | (step_length < _SHORTEST)
            if finished.all():
                break
        return least, _combination(subspaces, point)

    def _liml(self, subspaces: Floats) -> Floats:
        """The minimum if V were a multiple of the identity, as in limited-information maximum likelihood.

        AR is then proportional to g'g / trace(V). That is a ratio of two quadratic forms in a, and so is least at an
        eigenvector.
        """
        numerator = subspaces.mT @ self.column_moments @ self.column_moments.T @ subspaces
        denominator = subspaces.mT @ np.einsum("pqii->pq", self.column_covariances) @ subspaces
        _add_ridge(denominator)
        whiten = np.linalg.inv(np.linalg.cholesky(denominator))
        eigenvectors = np.linalg.eigh(whiten @ numerator @ whiten.mT).eigenvectors
        of_least_eigenvalue = eigenvectors[:, :, :1]
        return _of_length_one((whiten.mT @ of_least_eigenvalue)[:, :, 0])


def offset_of(a: Floats) -> Floats:
    """The offset for which a is a multiple of (1, -offset)."""
    return -a[1:] / a[0]


def _column_covariances(columns: Floats, instruments: Floats, errors: ErrorAssumption, rows_left: int) -> Floats:
    """V_pq under the fit's assumption on the errors. `instruments` are orthonormal."""
    rows, column_count = columns.shape
    moment_count = instruments.shape[1]
    if errors.kind == "nonrobust":
        stacked = np.kron(columns.T @ columns / rows_left, np.eye(moment_count))
    else:
        scores = (columns[:, :, None] * instruments[:, None, :]).reshape(rows, -1)
        # The beta distribution of the statistic holds for scores that are not centred.
        stacked = replace(errors, centred=False).for_weights(scores, np.ones(rows))
        if not errors.clusters:
            stacked *= rows / rows_left
    return stacked.reshape(column_count, moment_count, column_count, moment_count).transpose(0, 2, 1, 3)


def _gauss_newton_step(expansion: Expansion, subspaces: Floats, point: Floats) -> Floats:
    """The step from each `point`, in the basis of its subspace."""
    gradient = (subspaces.mT @ expansion.gradient[:, :, None])[:, :, 0]
    hessian = subspaces.mT @ expansion.hessian @ subspaces
    # The statistic is flat along the point itself. Curvature is added there, which keeps the step from that direction.
    along_point = point[:, :, None] * point[:, None, :]
    largest = diagonal_of(hessian).max(axis=1)
    hessian += largest[:, None, None] * (along_point + _HESSIAN_RIDGE * np.eye(point.shape[1]))
    return -solve_each(hessian, gradient)


def _combination(subspaces: Floats, point: Floats) -> Floats:
    """The a that each point stands for."""
    return (subspaces @ point[:, :, None])[:, :, 0]


def _of_length_one(points: Floats) -> Floats:
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def _add_ridge(variances: Floats) -> None:
    diagonal = diagonal_of(variances)
    diagonal += _VARIANCE_RIDGE * diagonal.max(axis=1, keepdims=True)
