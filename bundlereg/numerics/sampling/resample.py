"""A linear regression fitted again on resampled clusters: one draw of the bootstrap (see `bootstrap.py`)."""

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
from bundlereg.numerics.linear.k_class import k_class

#: A resample does not identify a combination of the parameters if it keeps no more than this fraction of the full
#: sample's information on it. A true loss leaves only rounding error, far below this.
_NO_INFORMATION = 1e-10
#: A parameter has no part in such a combination, of length one, if its weight there is below this. The margin over
#: rounding error is ample.
_NO_PART = 1e-6
#: The clusters' cross-products are stored only if they take at most about so many times the memory of the data.
_MOST_MEMORY = 4


@dataclass(frozen=True)
class Resample:
    """The `rows` of a resample, with repeats, and its instruments and regressors after absorbing the effects anew.

    The `moments` have only the regressors that can be `solved` for. Of those, some may not be `identified`.
    """

    rows: Ints
    moments: Moments
    absorber: Absorber
    errors: ErrorAssumption
    solved: Mask
    identified: Mask


def resample(
    moments: Moments, clusters: Groups, counts: Ints, absorber: Absorber, errors: ErrorAssumption, essential: Mask
) -> Resample:
    """The regression in which each cluster's rows appear `counts` times. It must identify the `essential` regressors.

    The full sample's effects have been removed from `moments` already. That does no harm: it took a constant from each
    level's rows, and absorbing the resample's own effects removes any such constant.
    """
    rows, copy = clusters.repeat(counts)  # `copy` tells apart the repeats of a cluster
    drawn_absorber = absorber.take(rows)
    data = np.asfortranarray(np.column_stack([moments.basis[rows], moments.x[rows], moments.y[rows]]))
    drawn_absorber.remove_scaled(data)
    instruments = moments.basis.shape[1]
    z = data[:, :instruments]
    x = data[:, instruments:-1]
    y = data[:, -1]
    # The instruments are made orthonormal again. That mixes them, so none is marked as an included regressor.
    basis = z @ inverse_root(z.T @ z).T
    solved, identified = estimable(basis.T @ x, moments.slopes, essential)
    return Resample(
        rows=rows,
        moments=Moments(basis=basis, included=0, x=x[:, solved], y=y),
        absorber=drawn_absorber,
        errors=errors.take(rows, copy),
        solved=solved,
        identified=identified,
    )


def estimable(slopes: Floats, original: Floats, essential: Mask) -> tuple[Mask, Mask]:
    """Which parameters to solve for in a resample, and which of them it identifies.

    The dummy of a market that was not drawn has no coefficient, but the other coefficients stand. If it is the base
    level that was not drawn, the other dummies are collinear with the constant. Then one of them is left out and the
    rest are solved for, though none is identified.

    `slopes` is Q'X in the resample, for an orthonormal basis Q of its instruments, and `original` is the same in the
    full sample. A resample that leaves an `essential` parameter, a price or share term's, unidentified fails.
    """
    from scipy.linalg import qr

    parameters = slopes.shape[1]
    solved = np.ones(parameters, bool)
    if not parameters:
        return solved, solved
    # The regressors may be close to collinear in the full sample already, so the rank is judged in combinations of
    # the parameters for which the full sample's information matrix is the identity.
    lengths = np.linalg.norm(original, axis=0)
    combinations = np.linalg.inv(np.linalg.qr(original / lengths, mode="r"))
    relative_slopes = slopes / lengths @ combinations
    information, eigenvectors = np.linalg.eigh(relative_slopes.T @ relative_slopes)
    if information[0] > _NO_INFORMATION:
        return solved, solved

    lost = np.linalg.qr(combinations @ eigenvectors[:, information <= _NO_INFORMATION]).Q  # parameters by combinations
    identified = np.linalg.norm(lost, axis=1) < _NO_PART
    if not identified[essential].all():
        raise IdentificationError("The clusters that were drawn do not identify a price or substitution parameter.")
    # One parameter is left out for each lost combination. Pivoting ranks them by their part in those.
    ranking = qr(lost.T, mode="r", pivoting=True)[1]
    solved[ranking[: lost.shape[1]]] = False
    return solved, identified


@dataclass(frozen=True)
class LinearResampler:
    """2SLS, linear GMM or LIML on a resample. The fields are those of the full sample's fit."""

    moments: Moments
    clusters: Groups
    absorber: Absorber
    errors: ErrorAssumption
    steps: int | str
    constraints: Constraints | None
    essential: Mask
    #: What is taken from LIML's kappa: zero for LIML itself, and None for 2SLS and GMM.
    fuller_term: float | None = None

    def __call__(self, counts: Ints) -> tuple[Floats, Mask]:
        """The estimate when each cluster appears `counts` times, and which of its entries are identified."""
        if self._cross_products is None:
            return self._from_rows(counts)
        return self._from_cross_products(counts, self._cross_products)

    def _from_rows(self, counts: Ints) -> tuple[Floats, Mask]:
        """The general way: build the resample, and estimate as on any sample."""
        drawn = resample(self.moments, self.clusters, counts, self.absorber, self.errors, self.essential)
        params = np.zeros(len(drawn.solved))
        params[drawn.solved] = self._solve(drawn.moments, drawn.errors)
        return params, drawn.identified

    def _solve(self, moments: Moments, errors: ErrorAssumption) -> Floats:
        if self.fuller_term is not None:
            return k_class(moments, self.fuller_term, self.constraints).params
        fit = linear_gmm(moments, errors, self.steps, self.constraints)
        if not fit.settled:
            raise ConvergenceError("Iterated GMM did not settle.")
        return fit.params

    def _from_cross_products(self, counts: Ints, by_cluster: Floats) -> tuple[Floats, Mask]:
        """The same estimate without touching the rows, for 2SLS without absorbed effects.

        2SLS is least squares of (Z'Z)^-1/2 Z'y on (Z'Z)^-1/2 Z'X. A resample's Z'Z, Z'X and Z'y are the sums of its
        clusters' own, each times its count.
        """
        instruments = self.moments.basis.shape[1]
        totals = np.tensordot(counts, by_cluster, axes=1)
        zz = totals[:, :instruments]
        zx_and_zy = totals[:, instruments:]
        projected = inverse_root(zz) @ zx_and_zy
        slopes = projected[:, :-1]
        target = projected[:, -1]
        solved, identified = estimable(slopes, self.moments.slopes, self.essential)
        params = np.zeros(len(solved))
        params[solved] = least_squares(slopes[:, solved], target, self.constraints)
        return params, identified

    @cached_property
    def _cross_products(self) -> Floats | None:
        """Each cluster's Z'[Z, X, y], as clusters by instruments by columns. None where draws must use the rows."""
        z = self.moments.basis
        x = self.moments.x
        y = self.moments.y
        rows, instruments = z.shape
        is_two_stage = self.steps == 1 and self.fuller_term is None
        if self.absorber or not is_two_stage or self.clusters.count * instruments > _MOST_MEMORY * rows:
            return None
        columns = instruments + x.shape[1] + 1
        products = np.zeros((self.clusters.count, instruments, columns))
        for batch in self.clusters.batches(footprint=self.clusters.sizes * columns):
            data = np.concatenate([z[batch.rows], x[batch.rows], y[batch.rows, None]], axis=2)
            z_without_padding = data[:, :, :instruments] * batch.mask[:, :, None]
            products[batch.groups] = z_without_padding.mT @ data
        return products

    def prepared(self) -> "LinearResampler":
        """Itself, with the work that all draws share done and stored, so that no worker repeats it."""
        _ = self._cross_products
        _ = self.moments.slopes
        return self
