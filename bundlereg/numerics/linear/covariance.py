"""The variance of the moments under each assumption on the errors, and the sandwich built on it."""

from dataclasses import dataclass, replace

import numpy as np

from bundlereg.arrays import Floats, Ints
from bundlereg.data.groups import Groups
from bundlereg.numerics.linear.factor import row_blocks


@dataclass(frozen=True)
class ErrorAssumption:
    """An assumption on the errors: `"robust"`, `"HC1"` or `"nonrobust"`, or one or two `clusters`.

    `centred` moments make the GMM weight. Without `small_sample`, clustered errors have no factor.
    """

    kind: str = "robust"
    clusters: tuple[Groups, ...] = ()
    centred: bool = False
    small_sample: bool = True

    def take(self, rows: Ints, copy: Ints) -> "ErrorAssumption":
        """The assumption on resampled rows. Each `copy` of a cluster is a cluster of its own."""
        return replace(self, clusters=tuple(Groups.of(cluster.codes[rows], copy) for cluster in self.clusters))

    def variance(self, basis: Floats, residuals: Floats, df_resid: int | None = None) -> Floats:
        """The variance of basis'residuals, for an orthonormal basis. `df_resid` turns on the small-sample factors."""
        rows, width = basis.shape
        if self.clusters:
            parts = [(1, cluster) for cluster in self.clusters]
            if len(self.clusters) == 2:
                parts.append((-1, Groups.of(*(cluster.codes for cluster in self.clusters))))
            total = np.zeros((width, width))
            for sign, cluster in parts:
                sums = np.array([cluster.sum(column * residuals) for column in basis.T]).reshape(width, -1)
                stata = (
                    cluster.count / (cluster.count - 1) * (rows - 1) / df_resid if df_resid and self.small_sample else 1
                )
                total += sign * stata * sums @ sums.T
            return total
        correction = rows / df_resid if df_resid and self.kind != "robust" else 1
        if self.kind == "nonrobust":
            return np.eye(width) * (correction * np.mean(residuals**2))
        total = np.zeros((width, width))
        for block in row_blocks(rows, width):
            scores = basis[block] * residuals[block, None]
            total += scores.T @ scores
        return correction * total

    def for_weights(self, basis: Floats, residuals: Floats) -> Floats:
        """The variance behind an efficient GMM weight, which is always robust to heteroskedasticity."""
        if self.centred:
            scores = basis * residuals[:, None]
            basis = scores - scores.mean(axis=0)
            residuals = np.ones(len(scores))
        variance = ErrorAssumption("robust", self.clusters).variance(basis, residuals)
        if len(self.clusters) == 2 and has_negative_eigenvalue(variance):
            # The two-way variance subtracts what both ways count, and has turned negative. The plain sum cannot.
            first, second = (ErrorAssumption("robust", (way,)).variance(basis, residuals) for way in self.clusters)
            return first + second
        return variance

    def degrees_of_freedom(self, df_resid: int) -> int | None:
        """Those of the t distribution for tests, or None for the normal."""
        if self.clusters:
            return min(cluster.count for cluster in self.clusters) - 1
        return None if self.kind == "robust" else df_resid


def influence(slopes: Floats, root: Floats) -> Floats:
    """How a GMM estimate moves with its moments, given their `slopes` and the weight root'root."""
    weighted = root @ slopes
    scale = np.linalg.norm(weighted, axis=0)
    orthogonal, upper = np.linalg.qr(weighted / scale)
    return np.linalg.solve(upper, orthogonal.T @ root) / scale[:, None]


def sandwich(bread: Floats, variance: Floats) -> Floats:
    covariance = bread @ variance @ bread.T
    return (covariance + covariance.T) / 2


def has_negative_eigenvalue(covariance: Floats) -> bool:
    """Two-way clustering can give one. It is sought on the correlation scale, where units do not matter."""
    scale = np.sqrt(np.abs(np.diag(covariance)))
    scale = np.where(scale > 0, scale, 1)
    return bool(np.linalg.eigvalsh(covariance / np.outer(scale, scale)).min(initial=0) < -1e-10)


def positive_sandwich(bread: Floats, variance: Floats) -> Floats:
    """The sandwich with negative eigenvalues set to zero (Cameron, Gelbach and Miller 2011).

    They are those of the moments that the estimate uses, in an orthonormal basis. The eigenvalues of the covariance
    itself would depend on the regressors' units and origins.
    """
    from scipy.linalg import orth

    lengths = np.linalg.norm(bread, axis=1)
    used = orth(bread[lengths > 0].T / lengths[lengths > 0])
    values, vectors = np.linalg.eigh(used.T @ variance @ used)
    return sandwich(bread @ used @ vectors, np.diag(np.maximum(values, 0)))
