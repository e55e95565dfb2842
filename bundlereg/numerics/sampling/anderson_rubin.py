"""Sets that cover however weak the instruments are: Anderson and Rubin's (1949), with a robust variance.

The statistic is that of continuously updated GMM (Stock and Wright 2000), minimised over the other parameters. A
residual is a combination `a` of the left side and the regressors, and the statistic does not depend on its length, so
an infinite parameter is just one more direction.
"""

from dataclasses import dataclass, replace

import numpy as np

from bundlereg.arrays import Floats, Mask, diagonal_of, solve_each
from bundlereg.numerics.linear.covariance import ErrorAssumption
from bundlereg.numerics.linear.iv import Moments

_GRID = 61
_ZOOMS = 4


@dataclass(frozen=True)
class Interval:
    """The ends of a set, with all the parameters at each. `hole` is a range between them that the set leaves out."""

    ends: Floats
    points: Floats
    hole: tuple[float, float] | None = None


@dataclass(frozen=True)
class Statistic:
    """Columns are the residual at `centre`, then the `kept` regressors per standard error, net of the others.

    `sums[p]` are column p's moments, and `variances[p, q]` their covariance with column q's. `rest` says how the
    other parameters follow. `freedom` is the number of clusters, or of rows left.
    """

    sums: Floats
    variances: Floats
    centre: Floats
    scale: Floats
    kept: Mask
    rest: Floats
    freedom: int

    @classmethod
    def of(cls, moments: Moments, centre: Floats, kept: Mask, errors: ErrorAssumption, df_resid: int) -> "Statistic":
        """The parameters that are not `kept` must be well identified."""
        slopes = moments.slopes[:, ~kept]
        residuals = moments.residuals(centre)
        columns = np.column_stack([residuals, moments.x[:, kept]])
        lengths = np.linalg.norm(slopes, axis=0)
        rest = np.linalg.lstsq(slopes / lengths, moments.basis.T @ columns)[0] / lengths[:, None]
        columns = columns - moments.x[:, ~kept] @ rest
        basis = moments.basis @ np.linalg.qr(slopes / lengths, mode="complete")[0][:, slopes.shape[1] :]
        sums = columns.T @ basis
        noise = np.sqrt(np.mean(columns[:, 0] ** 2)) or 1.0
        scale = noise / np.maximum(np.linalg.norm(sums[1:], axis=1), np.sqrt(np.mean(columns[:, 1:] ** 2, axis=0)))
        factor = np.append(1, scale) / noise
        columns = columns * factor
        (count, width) = sums.shape
        spare = df_resid + int(kept.sum())
        if errors.kind == "nonrobust":
            variances = np.kron(columns.T @ columns / spare, np.eye(width))
        else:
            scores = (columns[:, :, None] * basis[:, None, :]).reshape(len(basis), -1)
            variances = replace(errors, centred=False).for_weights(scores, np.ones(len(basis)))
            variances *= 1 if errors.clusters else len(basis) / spare
        variances = variances.reshape(count, width, count, width).transpose(0, 2, 1, 3)
        freedom = min((way.count for way in errors.clusters), default=spare)
        return cls(sums * factor[:, None], variances, centre, scale, kept, rest, freedom)

    def critical(self, alpha: float) -> float:
        """For one function of the parameters. With normal sums, the statistic over `freedom` has a beta law."""
        from scipy.special import betaincinv

        df = self.sums.shape[1] - len(self.scale) + 1
        return (
            self.freedom * float(betaincinv(df / 2, (self.freedom - df) / 2, 1 - alpha))
            if self.freedom > df
            else np.inf
        )

    def params(self, steps: Floats) -> Floats:
        """All parameters, where the kept ones are so many `steps` from the centre. There is one point to a line."""
        points = np.tile(self.centre, (len(steps), 1))
        moves = steps * self.scale
        points[:, self.kept] += moves
        points[:, ~self.kept] += self.rest[:, 0] - moves @ self.rest[:, 1:].T
        return points

    def value(self, a: Floats) -> tuple[Floats, Floats, Floats]:
        """For combinations on each line: the statistic, half its gradient, and half its approximate Hessian."""
        gaps = a @ self.sums
        halfway = np.tensordot(a, self.variances, axes=(1, 1))
        variance = np.einsum("np,npij->nij", a, halfway)
        diagonal_of(variance)[:] += 1e-12 * diagonal_of(variance).max(axis=1, keepdims=True)
        pull = solve_each(variance, gaps)
        slopes = self.sums - (halfway @ pull[:, None, :, None])[..., 0]
        return (
            np.sum(gaps * pull, axis=1),
            np.einsum("npi,ni->np", slopes, pull),
            slopes @ solve_each(variance, slopes.mT),
        )

    def least(self, spans: Floats) -> tuple[Floats, Floats]:
        """The least statistic among the combinations of each line's orthonormal columns, and the combination."""
        # The start is the minimum under equal variances, as in limited-information maximum likelihood.
        top = spans.mT @ self.sums @ self.sums.T @ spans
        bottom = spans.mT @ np.einsum("pqii->pq", self.variances) @ spans
        diagonal_of(bottom)[:] += 1e-12 * diagonal_of(bottom).max(axis=1, keepdims=True)
        whiten = np.linalg.inv(np.linalg.cholesky(bottom))
        point = (whiten.mT @ np.linalg.eigh(whiten @ top @ whiten.mT)[1][:, :, :1])[:, :, 0]
        point /= np.linalg.norm(point, axis=1, keepdims=True)
        best = np.full(len(spans), np.inf)
        step = 0 * point
        length = np.ones((len(spans), 1))
        for _ in range(60 if spans.shape[2] > 1 else 1):
            trial = point + length * step
            trial /= np.linalg.norm(trial, axis=1, keepdims=True)
            value, gradient, hessian = self.value((spans @ trial[:, :, None])[:, :, 0])
            hessian = spans.mT @ hessian @ spans
            hessian += (trial[:, :, None] * trial[:, None, :] + 1e-9 * np.eye(len(trial.T))) * diagonal_of(hessian).max(
                axis=1
            )[:, None, None]
            better = (value < best)[:, None]
            gain = best - value
            point = np.where(better, trial, point)
            step = np.where(better, -solve_each(hessian, spans.mT @ gradient[:, :, None])[:, :, 0], step)
            best = np.fmin(best, value)
            length = np.where(better, 1, length / 4)
            if ((np.abs(gain) < 1e-7) | (length[:, 0] < 1e-3)).all():
                break
        return best, (spans @ point[:, :, None])[:, :, 0]

    def minimum(self) -> tuple[float, Floats]:
        """The least statistic, and its steps from the centre."""
        value, a = self.least(np.eye(len(self.sums))[None])
        return float(value[0]), -a[0, 1:] / a[0, 0]

    def interval(self, k: int, alpha: float) -> Interval:
        """The set of the k-th kept parameter. Its ends are infinite where it is unbounded, and NaN if it is empty."""
        critical = self.critical(alpha)
        middle = self.minimum()[1][k]

        def profile(angles: Floats) -> tuple[Mask, Floats]:
            spans = np.tile(np.delete(np.eye(len(self.sums)), k + 1, axis=1), (len(angles), 1, 1))
            spans[:, 0, 0] = np.cos(angles)
            spans[:, k + 1, 0] = -np.sin(angles)
            value, a = self.least(spans)
            return value <= critical, a

        def edge(outside: float, inside: float) -> tuple[float, Floats]:
            for _ in range(_ZOOMS):
                angles = np.linspace(outside, inside, 17)
                accepted, a = profile(angles)
                first = max(1, int(np.append(accepted[:-1], True).argmax()))
                outside = angles[first - 1]
                inside = angles[first]
            value = self.centre[self.kept][k] + self.scale[k] * np.tan((outside + inside) / 2)
            return value, self.params(-a[first : first + 1, 1:] / a[first, 0])[0]

        # The grid is finest within a few standard errors, and reaches infinity at both ends.
        angles = np.sort(np.append(np.arctan(3 * np.tan(np.linspace(-np.pi / 2, np.pi / 2, _GRID))), np.arctan(middle)))
        inside = np.flatnonzero(profile(angles)[0])
        ends = np.array([-np.inf, np.inf])
        points = np.full((2, len(self.centre)), np.nan)
        if not len(inside):
            return Interval(np.nan * ends, points)
        if inside[0] > 0:
            ends[0], points[0] = edge(angles[inside[0] - 1], angles[inside[0]])
        if inside[-1] < len(angles) - 1:
            ends[1], points[1] = edge(angles[inside[-1] + 1], angles[inside[-1]])
        if (jumps := np.diff(inside)).max(initial=0) <= 1:
            return Interval(ends, points)
        low = inside[jumps.argmax()]
        high = inside[jumps.argmax() + 1]
        return Interval(ends, points, (edge(angles[low + 1], angles[low])[0], edge(angles[high - 1], angles[high])[0]))

    def furthest(self, start: Floats, directions: Floats, alpha: float) -> Floats:
        """How far the set reaches from the steps `start` along each direction; infinite if it has no end there."""
        angles = np.linspace(0, np.pi / 2, 41)
        critical = self.critical(alpha)
        low = np.zeros(len(directions))
        high = np.full(len(directions), np.pi / 2)
        for turn in range(3):
            grid = low[:, None] + (high - low)[:, None] * angles / angles[-1]
            steps = np.cos(grid)[:, :, None] * start + np.sin(grid)[:, :, None] * directions[:, None, :]
            a = np.concatenate([np.cos(grid)[:, :, None], -steps], axis=2)
            inside = self.value(a.reshape(-1, a.shape[2]))[0].reshape(grid.shape) <= critical
            if not turn:
                endless = inside[:, -1]
            last = np.minimum(len(angles) - 1 - inside[:, ::-1].argmax(axis=1), len(angles) - 2)
            low, high = (grid[np.arange(len(grid)), last + k] for k in (0, 1))
        return np.where(endless, np.inf, np.tan((low + high) / 2))
