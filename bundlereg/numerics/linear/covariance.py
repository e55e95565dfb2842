"""The covariance of a GMM or 2SLS estimate, under each assumption on the errors.

The moments are Q'xi, for an orthonormal basis Q of the instruments. With G = Q'X their slopes in the parameters and W
their weight, the covariance is the sandwich

    B S B',    B = (G'W G)^-1 G'W.

The bread B is `influence`. The variance S of the moments is `ErrorAssumption.variance`. For n rows q_i of Q, and k
parameters and absorbed effects:

    errors              S                                                 small-sample factor
    "nonrobust"         mean(xi^2) I                                      n / (n - k)
    "robust"            sum over rows of xi_i^2 q_i q_i'                  none
    "HC1"               the same                                          n / (n - k)
    C clusters          sum over clusters of u_c u_c',                    C / (C - 1) * (n - 1) / (n - k)
                        where u_c sums xi_i q_i over cluster c
    two ways, a and b   S_a + S_b - S_ab, where ab is their interaction   that of each term's own clusters

The two-way form is that of Cameron, Gelbach and Miller (2011).
"""

from dataclasses import dataclass, replace

import numpy as np

from bundlereg.arrays import Floats, Ints
from bundlereg.data.groups import Groups
from bundlereg.numerics.linear.factor import row_blocks

#: Errors can be clustered in so many ways at once.
MOST_WAYS = 2
#: A correlation matrix may have eigenvalues this far below zero through rounding alone. The margin is ample.
_ROUNDING = 1e-10


@dataclass(frozen=True)
class ErrorAssumption:
    """An assumption on the errors: the `kind` `"robust"`, `"HC1"` or `"nonrobust"`, or one or two ways of `clusters`.

    If `centred`, the GMM weight uses the moments' deviations from their mean. Without `small_sample`, clustered errors
    have no small-sample factor.
    """

    kind: str = "robust"
    clusters: tuple[Groups, ...] = ()
    centred: bool = False
    small_sample: bool = True

    def variance(self, basis: Floats, residuals: Floats, df_resid: int | None = None) -> Floats:
        """S, the variance of the moments basis'residuals. The small-sample factor applies if `df_resid` is given.

        `basis` is rows by moments. Under `"nonrobust"` it must be orthonormal.
        """
        if self.clusters:
            return self._clustered(basis, residuals, df_resid if self.small_sample else None)
        rows, moments = basis.shape
        correction = rows / df_resid if df_resid and self.kind != "robust" else 1
        if self.kind == "nonrobust":
            return np.eye(moments) * (correction * np.mean(residuals**2))
        return correction * _heteroskedastic_variance(basis, residuals)

    def stacked_variance(self, bases: list[Floats], residuals: list[Floats], df_resid: int | None = None) -> Floats:
        """S for several equations on the same rows, each with its own basis and residuals.

        With homoskedastic errors, the part for equations a and b is Q_a'Q_b times the covariance of their residuals.
        """
        equations = list(zip(bases, residuals))
        rows = len(residuals[0])
        if self.kind != "nonrobust":
            contributions = np.hstack([basis * errors[:, None] for basis, errors in equations])
            return self.variance(contributions, np.ones(rows), df_resid)
        parts = [[q_a.T @ q_b * (e_a @ e_b) for q_b, e_b in equations] for q_a, e_a in equations]
        return np.block(parts) / (df_resid or rows)

    def _clustered(self, basis: Floats, residuals: Floats, df_resid: int | None) -> Floats:
        by_way = [_cluster_variance(basis, residuals, way, df_resid) for way in self.clusters]
        if len(by_way) == 1:
            return by_way[0]
        # Pairs of rows that share a cluster in both ways have been counted twice.
        first, second = self.clusters
        interaction = Groups.of(first.codes, second.codes)
        return by_way[0] + by_way[1] - _cluster_variance(basis, residuals, interaction, df_resid)

    def for_weights(self, basis: Floats, residuals: Floats) -> Floats:
        """The S whose inverse is the efficient GMM weight: robust or clustered, with no small-sample factor."""
        if self.centred:
            # The centred scores take the place of the basis, with residuals of one.
            scores = basis * residuals[:, None]
            basis = scores - scores.mean(axis=0)
            residuals = np.ones(len(scores))
        variance = ErrorAssumption("robust", self.clusters).variance(basis, residuals)
        if len(self.clusters) == 2 and has_negative_eigenvalue(variance):
            # S_a + S_b - S_ab is then no variance. S_a + S_b always is one.
            first, second = self.clusters
            return _cluster_variance(basis, residuals, first) + _cluster_variance(basis, residuals, second)
        return variance

    def degrees_of_freedom(self, df_resid: int) -> int | None:
        """The degrees of freedom of the t distribution that tests use, or None if they use the normal."""
        if self.clusters:
            return min(way.count for way in self.clusters) - 1
        return None if self.kind == "robust" else df_resid

    def take(self, rows: Ints, copy: Ints) -> "ErrorAssumption":
        """The assumption on resampled `rows`. A cluster that was drawn twice becomes two, told apart by `copy`."""
        return replace(self, clusters=tuple(Groups.of(way.codes[rows], copy) for way in self.clusters))


def _heteroskedastic_variance(basis: Floats, residuals: Floats) -> Floats:
    rows, moments = basis.shape
    variance = np.zeros((moments, moments))
    for block in row_blocks(rows, moments):
        scores = basis[block] * residuals[block, None]
        variance += scores.T @ scores
    return variance


def _cluster_variance(basis: Floats, residuals: Floats, clusters: Groups, df_resid: int | None = None) -> Floats:
    rows, moments = basis.shape
    cluster_sums = np.empty((moments, clusters.count))
    for k in range(moments):
        cluster_sums[k] = clusters.sum(basis[:, k] * residuals)
    correction = clusters.count / (clusters.count - 1) * (rows - 1) / df_resid if df_resid else 1
    return correction * cluster_sums @ cluster_sums.T


def influence(slopes: Floats, root: Floats) -> Floats:
    """The bread B = (G'W G)^-1 G'W: how the estimate moves with the moments. It is parameters by moments.

    G is `slopes`, and W = root'root. With root G = Q R, it is B = R^-1 Q' root, which loses half as many digits.
    """
    weighted = root @ slopes
    lengths = np.linalg.norm(weighted, axis=0)  # dividing by them takes out the parameters' units
    q, r = np.linalg.qr(weighted / lengths)
    return np.linalg.solve(r, q.T @ root) / lengths[:, None]


def sandwich(bread: Floats, variance: Floats) -> Floats:
    """B S B', made exactly symmetric."""
    covariance = bread @ variance @ bread.T
    return (covariance + covariance.T) / 2


def has_negative_eigenvalue(covariance: Floats) -> bool:
    """Two-way clustering can give one. It is sought among the correlations, where units do not matter."""
    deviation = np.sqrt(np.abs(np.diag(covariance)))
    deviation = np.where(deviation > 0, deviation, 1)
    correlation = covariance / np.outer(deviation, deviation)
    return bool(np.linalg.eigvalsh(correlation).min(initial=0) < -_ROUNDING)


def positive_sandwich(bread: Floats, variance: Floats) -> Floats:
    """The sandwich with negative eigenvalues set to zero, the repair of Cameron, Gelbach and Miller (2011).

    Here the eigenvalues are those of the moments that the estimate uses, in an orthonormal basis. The eigenvalues of
    the covariance itself would depend on the regressors' units and origins.
    """
    from scipy.linalg import orth

    lengths = np.linalg.norm(bread, axis=1)
    moves = lengths > 0
    used_moments = orth(bread[moves].T / lengths[moves])
    eigenvalues, eigenvectors = np.linalg.eigh(used_moments.T @ variance @ used_moments)
    repaired = np.diag(np.maximum(eigenvalues, 0))
    return sandwich(bread @ used_moments @ eigenvectors, repaired)
