"""A linear regression fitted again on resampled clusters."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask
from bundlereg.data.groups import Groups
from bundlereg.errors import ConvergenceError, IdentificationError
from bundlereg.numerics.linear.absorb import Absorber
from bundlereg.numerics.linear.constrained import Constraints, least_squares
from bundlereg.numerics.linear.covariance import ErrorAssumption
from bundlereg.numerics.linear.factor import inverse_root
from bundlereg.numerics.linear.iv import Moments, linear_gmm


@dataclass(frozen=True)
class Resample:
    """The rows of a resample, with repeats, and its instruments and regressors after absorbing the effects anew."""

    rows: Ints
    moments: Moments
    absorber: Absorber
    errors: ErrorAssumption


def resample(moments: Moments, clusters: Groups, counts: Ints, absorber: Absorber, errors: ErrorAssumption) -> Resample:
    """Repeat each cluster `counts` times."""
    rows, copy = clusters.repeat(counts)
    absorber = absorber.take(rows)
    width = moments.basis.shape[1]
    data = absorber.remove_scaled(
        np.asfortranarray(np.column_stack([moments.basis[rows], moments.x[rows], moments.y[rows]]))
    )
    basis = data[:, :width] @ inverse_root(data[:, :width].T @ data[:, :width]).T
    return Resample(rows, Moments(basis, 0, data[:, width:-1], data[:, -1]), absorber, errors.take(rows, copy))


def estimable(slopes: Floats, original: Floats, essential: Mask) -> tuple[Mask, Mask]:
    """Which parameters a resample can be solved for, and which of them it identifies.

    The dummy of a market that was not drawn has no coefficient, and the others stand. `original` are the slopes in the
    full sample. A resample that leaves an `essential` parameter unidentified fails.
    """
    from scipy.linalg import qr

    everything = np.ones(slopes.shape[1], bool)
    scale = np.linalg.norm(original, axis=0)
    if not len(scale):
        return everything, everything
    # Rank is judged against the full sample, where the regressors may be close to collinear already.
    to_params = np.linalg.inv(np.linalg.qr(original / scale, mode="r"))
    relative = slopes / scale @ to_params
    values, vectors = np.linalg.eigh(relative.T @ relative)
    if values[0] > 1e-10:
        return everything, everything
    null = np.linalg.qr(to_params @ vectors[:, values <= 1e-10])[0]
    identified = np.linalg.norm(null, axis=1) < 1e-6
    if not identified[essential].all():
        raise IdentificationError("The clusters that were drawn do not identify a price or substitution parameter.")
    everything[qr(null.T, mode="r", pivoting=True)[1][: null.shape[1]]] = False
    return everything, identified


@dataclass(frozen=True)
class LinearResampler:
    """Maps cluster counts to an estimate on that resample, and to which of its entries the resample identifies."""

    moments: Moments
    clusters: Groups
    absorber: Absorber
    errors: ErrorAssumption
    steps: int | str
    constraints: Constraints | None
    essential: Mask

    def __call__(self, counts: Ints) -> tuple[Floats, Mask]:
        params = np.zeros(len(self.essential))
        if self._cross_products is not None:
            width = self.moments.basis.shape[1]
            total = np.tensordot(counts, self._cross_products, 1)
            projected = inverse_root(total[:, :width]) @ total[:, width:]
            solved, identified = estimable(projected[:, :-1], self.moments.slopes, self.essential)
            params[solved] = least_squares(projected[:, :-1][:, solved], projected[:, -1], self.constraints)
        else:
            drawn = resample(self.moments, self.clusters, counts, self.absorber, self.errors)
            solved, identified = estimable(drawn.moments.slopes, self.moments.slopes, self.essential)
            moments = Moments(drawn.moments.basis, 0, drawn.moments.x[:, solved], drawn.moments.y)
            steps = linear_gmm(moments, drawn.errors, self.steps, self.constraints)
            if not steps.settled:
                raise ConvergenceError("Iterated GMM did not settle.")
            params[solved] = steps.params
        return params, identified

    def prepared(self) -> "LinearResampler":
        """Do the work that draws share, before they are sent to workers."""
        _ = self._cross_products, self.moments.slopes
        return self

    @cached_property
    def _cross_products(self) -> Floats | None:
        """Each cluster's basis'[basis, x, y], when a draw needs nothing else and they are not larger than the data."""
        basis = self.moments.basis
        x = self.moments.x
        y = self.moments.y
        width = basis.shape[1]
        if self.absorber or self.steps != 1 or self.clusters.count * width > 4 * len(y):
            return None
        products = np.zeros((self.clusters.count, width, width + x.shape[1] + 1))
        for batch in self.clusters.batches(footprint=self.clusters.sizes * products.shape[2]):
            data = np.concatenate([basis[batch.rows], x[batch.rows], y[batch.rows, None]], axis=2)
            products[batch.groups] = (data[:, :, :width] * batch.mask[:, :, None]).mT @ data
        return products
