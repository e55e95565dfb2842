"""The mean utilities at which bundle demand equals the observed product-level shares, and their derivatives.

They minimise the convex function sum of w_i ln D_i - delta's, so Newton's method with a line search finds them whenever
they exist. The contraction of Berry, Levinsohn and Pakes can fail when products are complements.
Plain random coefficients take chord steps first, and Newton's where those fail.
"""

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask, diagonal_of, max_by, solve_each
from bundlereg.data.groups import Batch
from bundlereg.demand.bundles import chord, mixed
from bundlereg.demand.bundles.choice_sets import Bundles
from bundlereg.demand.bundles.menus import Choice, Menu, Odds
from bundlereg.demand.bundles.system import LARGER_BATCHES, footprint, stack_bundles
from bundlereg.demand.tastes import Tastes
from bundlereg.parallel import SERIAL, Workers

#: A Newton step this short leaves an error of about its square, so it is taken without another evaluation.
_LAST_STEP = 1e-7
_LONGEST_STEP = 10.0
_MOST_STEPS = 200
#: Up to this many products, the threads of BLAS cost more than they save.
_SMALL = 100


@dataclass(frozen=True)
class Stack:
    """What the inversion needs of one batch, gathered once."""

    batch: Batch
    share: Floats
    x: Floats
    tastes: Tastes
    menu: Menu
    features: Floats
    #: The last approximate inverse Jacobian, where markets are small enough to keep it.
    kept: list[chord.Inverse] = field(default_factory=list)

    def take(self, markets: Ints) -> "Stack":
        batch = Batch(self.batch.groups[markets], self.batch.rows[markets], self.batch.mask[markets])
        parts = self.tastes.take(markets), self.menu.take(markets), self.features[markets]
        return Stack(batch, self.share[markets], self.x[markets], *parts)


class Inversion:
    """Parameters are the synergy coefficients, one for each column of `features`, and then the tastes' theta.

    With `nests`, which are by row, there are no bundles, and the one column stands for rho.
    """

    def __init__(
        self, share: Floats, x: Floats, tastes: Tastes, bundles: Bundles, features: Floats, nests: Ints | None = None
    ) -> None:
        self.nests = nests
        self.share = share
        self.x = x
        self.tastes = tastes
        self.bundles = bundles
        self.features = features

    def first_guess(self) -> Floats:
        """Equation 13 of Wang (2021): logit, as if the outside good had the share K - sum of s."""
        markets = self.bundles.market_of_row
        sizes = (self.bundles.members >= 0).sum(axis=1)
        most = max_by(self.bundles.markets.codes, sizes, markets.count, 1.0)
        return np.log(self.share / np.maximum(most - markets.sum(self.share), 1e-6)[markets.codes])

    def stacks(self, markets: Ints | None = None) -> list[Stack]:
        stacks = []
        sizes = footprint(self.bundles, self.tastes.consumers) // LARGER_BATCHES + 1
        for batch in self.bundles.market_of_row.batches(markets, sizes):
            menu, listed = stack_bundles(self.bundles, batch, self.nests)
            share = batch.gather(self.share, 1.0)
            tastes = self.tastes.take(batch.groups)
            stacks.append(Stack(batch, share, batch.gather(self.x), tastes, menu, listed.gather(self.features)))
        return stacks

    def solve(
        self,
        params: Floats,
        start: Floats,
        stacks: list[Stack],
        wanted: Ints,
        workers: Workers = SERIAL,
    ) -> tuple[Floats, Floats]:
        """Delta, and its derivatives in the `wanted` parameters. NaN in a market that fails; `start` in the others."""
        delta = start.copy()
        slopes = np.zeros((len(start), len(wanted)))
        small = int(self.bundles.market_of_row.sizes.max()) <= _SMALL
        for stack, found in zip(stacks, workers.threads(partial(_solve_stack, params, start, wanted), stacks, small)):
            stack.batch.scatter(delta, found[0])
            stack.batch.scatter(slopes, found[1])
        return delta, slopes


def _solve_stack(params: Floats, start: Floats, wanted: Ints, stack: Stack) -> tuple[Floats, Floats]:
    if not stack.menu.is_logit or stack.features.shape[2]:
        return _by_newton(params, start, wanted, stack)
    with np.errstate(all="ignore"):
        delta, slopes = _by_chords(params, start, wanted, stack)
    if (lost := np.flatnonzero(np.isnan(delta.sum(axis=1) + slopes.sum(axis=(1, 2))))).size:
        delta[lost], slopes[lost] = _by_newton(params, start, wanted, stack.take(lost))
    return delta, slopes


def _by_chords(theta: Floats, start: Floats, wanted: Ints, stack: Stack) -> tuple[Floats, Floats]:
    delta = stack.batch.gather(start)
    tastes = stack.tastes.deviations(theta)
    mask = stack.menu.mask
    tastes = np.concatenate([tastes, np.ones((len(tastes), 1, tastes.shape[2]))], axis=1)
    odds, peak = mixed.odds(np.concatenate([stack.x, delta[:, :, None]], axis=2), tastes, mask)
    outside = np.exp(-peak)
    weights = stack.tastes.weights
    accuracy = chord.EXACT
    shift, at, inverse = chord.solve(odds, outside, weights, stack.share, mask, next(iter(stack.kept), None), accuracy)
    stack.kept[:] = [inverse] * (delta.shape[1] <= _SMALL)
    if not len(wanted):
        return delta + shift, np.zeros((*delta.shape, 0))
    typical = ((stack.x * at.factor[:, :, None]).astype(odds.dtype, copy=False).mT @ odds) / at.total[:, None, :]
    moved = _taste_slopes(stack, theta, wanted, odds, at.weights / at.total, typical)[0]
    return delta + shift, -chord.undo(at, inverse, moved * (at.factor / at.fitted)[:, :, None], accuracy)


def _by_newton(params: Floats, start: Floats, wanted: Ints, stack: Stack) -> tuple[Floats, Floats]:
    gamma, theta = np.split(params, [stack.features.shape[2]])
    with np.errstate(all="ignore"):
        menu = stack.menu.at(gamma, stack.features)
        delta = stack.batch.gather(start)
        deviations = stack.tastes.deviations(theta)
        utility = stack.x @ deviations
        utility += delta[:, :, None]
        weights = np.broadcast_to(stack.tastes.weights, (len(delta), stack.tastes.consumers))
        odds = menu.odds(utility, stack.tastes.extra_synergy(deviations))
        shift, last = _newton(menu, odds, weights, stack.share, _LAST_STEP)
        if not len(wanted):
            return delta + shift, np.zeros((*delta.shape, 0))
        choice, matrix = last or evaluate(menu, odds, shift, weights)
        moved = _share_derivatives(choice, stack, theta, wanted) / np.where(menu.mask, choice.shares, 1)[:, :, None]
        return delta + shift, -solve_each(matrix, moved)


def evaluate(menu: Menu, odds: Odds, shift: Floats, weights: Floats) -> tuple[Choice, Floats]:
    """The choices, and the derivatives of log shares in delta."""
    choice = menu.choose(odds, shift, weights)
    matrix = choice.covariance()
    matrix /= np.where(menu.mask, choice.shares, 1)[:, :, None]
    # Where utilities are so far apart that shares stop responding, the ridge keeps the step pointing downhill.
    diagonal_of(matrix)[:] += np.where(menu.mask, 1e-13, 1)
    return choice, matrix


def _newton(
    menu: Menu, odds: Odds, weights: Floats, share: Floats, last_step: float
) -> tuple[Floats, tuple[Choice, Floats] | None]:
    """The shift in delta, and the last evaluation if it covered every market."""
    solved = np.full(share.shape, np.nan)
    left: Ints = np.arange(len(share))
    shift, step = np.zeros((2, *share.shape))
    best = np.full(len(share), np.inf)
    length = np.ones(len(share))
    for _ in range(_MOST_STEPS):
        trial = shift + length[:, None] * step
        choice, matrix = evaluate(menu, odds, trial, weights)
        fitted = np.where(menu.mask, choice.shares, 1)
        value = np.einsum("mi,mi->m", weights, choice.log_total) - np.einsum("mj,mj->m", trial, share)
        # The step on log shares goes further from a poor start. The plain one always leads downhill.
        newton = solve_each(matrix, np.log(share / fitted))
        uphill = ~(np.einsum("mj,mj->m", newton, share - fitted) > 0) & (np.abs(share / fitted - 1).max(axis=1) > 1e-3)
        if uphill.any():
            newton[uphill] = solve_each(matrix[uphill], (share / fitted - 1)[uphill])
        size = np.abs(newton).max(axis=1)
        better = (value <= best + 1e-13 * (1 + np.abs(best))) & np.isfinite(size)
        # Where shares hardly respond, rounding error keeps the step long although they are matched.
        matched = np.abs(share / fitted - 1).max(axis=1) < 1e-14
        done = matched | (better & (size < last_step))
        solved[left[done]] = np.where(matched[:, None], trial, trial + newton)[done]
        going = ~done & (better | (np.isfinite(best) & (length > 1e-8)))
        if not going.any():
            return solved, (choice, matrix) if len(left) == len(solved) else None
        newton *= np.minimum(1, _LONGEST_STEP / size)[:, None]
        shift = np.where(better[:, None], trial, shift)
        step = np.where(better[:, None], newton, step)
        best = np.where(better, value, best)
        length = np.where(better, 1, length / 3)
        if 3 * going.sum() < len(going):
            keep = np.flatnonzero(going)
            menu = menu.take(keep)
            odds = odds.take(keep)
            left = left[keep]
            weights = weights[keep]
            share = share[keep]
            shift = shift[keep]
            step = step[keep]
            best = best[keep]
            length = length[keep]
    return solved, None


def _taste_slopes(
    stack: Stack, theta: Floats, wanted: Ints, units: Floats, weights: Floats, typical: Floats
) -> tuple[Floats, Ints, Floats, Mask]:
    """How a logit's shares move with each wanted taste; and its entries' columns, values and parameters.

    `typical` is each consumer's expected amount of each characteristic.
    """
    column, parameter, values = stack.tastes.derivatives(theta)
    owner = (parameter + stack.features.shape[2])[:, None] == wanted
    if not (used := owner.any(axis=1)).all():
        column = column[used]
        values = values[:, used]
        owner = owner[used]
    weighted = np.multiply(values, weights[:, None, :], dtype=units.dtype)
    plain = units @ weighted.mT
    mean = units @ (weighted * typical[:, column]).mT
    return (stack.x[:, :, column] * plain - mean) @ owner.astype(float), column, values, owner


def _share_derivatives(choice: Choice, stack: Stack, theta: Floats, wanted: Ints) -> Floats:
    """How shares move with each wanted parameter, at constant delta."""
    synergies = stack.features.shape[2]
    units = choice.units
    moved, column, values, owner = _taste_slopes(stack, theta, wanted, units, choice.weights, stack.x.mT @ units)
    for k, which in enumerate([] if stack.menu.is_logit else wanted):
        if which < synergies:
            moved[:, :, k] = choice.own_slopes(stack.features, which)
        elif stack.tastes.synergy and (column[owner[:, k]] == stack.x.shape[2] - 1).all():
            (units, chance) = choice.in_bundles()
            trait = values[:, owner[:, k]].mT
            moved[:, :, k] = (units @ trait - choice.units @ (chance[:, :, None] * trait))[:, :, 0]
        else:
            moved[:, :, k] += choice.joint_times(stack.x[:, :, column[owner[:, k]]] @ values[:, owner[:, k]])
    return moved
