"""The demand inverse: the mean utilities at which the model's shares equal the observed ones, and their derivatives.

In each market, delta solves Wang (2021), equation 11,

    s_j(delta) = observed share of j,    for every product j,

where s is the share formula of `shares.py`. There is at most one solution (theorem 1). The contraction of Berry,
Levinsohn and Pakes can fail when products are complements, so the paper uses Newton's method (equation 12), from the
start in equation 13. We add a line search. Equation 11 is the first-order condition of the convex function

    sum over i of weight_i ln D_i(delta) - sum over j of delta_j (observed share of j),

so steps that lower this function find the solution whenever there is one.

By the implicit function theorem, the derivatives of delta in the parameters, of synergies and of tastes, are

    ddelta / dparams = -(d ln s / ddelta)^-1 (d ln s / dparams).

`Inversion.solve` divides the markets into batches, `_by_newton` solves one batch, and `ShareTrial.step` is one step.
Without bundles or nests, the cheaper steps of `chord.py` come first, and Newton's only where those fail.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask, diagonal_of, max_by, solve_each
from bundlereg.data.groups import Batch, Groups
from bundlereg.demand.bundles import chord, derivatives, mixed
from bundlereg.demand.bundles.choice_sets import Bundles
from bundlereg.demand.bundles.chord_jacobian import InverseShareJacobian
from bundlereg.demand.bundles.menus import Choice, Menu, Odds
from bundlereg.demand.bundles.shares import BundleChoice
from bundlereg.demand.bundles.stacking import LARGER_BATCHES, footprint, stack_bundles, stack_menu
from bundlereg.demand.tastes import Tastes
from bundlereg.demand.woodbury import SparseWoodbury
from bundlereg.iteration import newton
from bundlereg.parallel import SERIAL, Workers, unlocked_property

#: A Newton step this short leaves an error of about its square, so it is taken without another evaluation.
_LAST_STEP = 1e-7
#: No step moves a mean utility by more than this. Where shares hardly respond, Newton's step would overflow the odds.
_LONGEST_STEP = 10.0
#: A relative error in shares that is only rounding.
_MATCHED = 1e-14
#: Within this relative error in shares, the steps on shares and on their logarithms are all but the same.
_NEARLY_MATCHED = 1e-3
#: Added to the Jacobian's diagonal. Where shares stop responding to delta, it keeps the step pointing downhill.
_RIDGE = 1e-13
#: Keeps the logarithm in the starting value finite.
_LEAST_OUTSIDE_SHARE = 1e-6
#: Up to this many products, the threads of BLAS cost more than they save, and an inverse Jacobian is cheap to keep.
_SMALL_MARKET = 100


@dataclass
class Stack:
    """What the inversion needs of one batch of markets, gathered once for all the parameters that a search tries.

    `share` and the random characteristics `x` are by market and product, and `features` by market and bundle. The
    `menu` is at zero synergy. `last_inverse` is left by the chord steps, for the next parameters to start from.
    """

    batch: Batch
    share: Floats
    x: Floats
    tastes: Tastes
    menu: Menu
    features: Floats
    last_inverse: InverseShareJacobian | None = None

    def take(self, markets: Ints) -> "Stack":
        """Some of the batch's markets."""
        return Stack(
            batch=Batch(self.batch.groups[markets], self.batch.rows[markets], self.batch.mask[markets]),
            share=self.share[markets],
            x=self.x[markets],
            tastes=self.tastes.take(markets),
            menu=self.menu.take(markets),
            features=self.features[markets],
        )


@dataclass(frozen=True, eq=False)
class Inversion:
    """The share equations of all markets. `share`, `x` and `nests` are by row, and `features` by bundle.

    The parameters are the synergy coefficients gamma, one for each column of `features`, and then the tastes' theta.
    With `nests` there are no bundles, and `features` has one empty column, whose parameter is rho.
    """

    share: Floats
    x: Floats
    tastes: Tastes
    bundles: Bundles
    features: Floats
    nests: Ints | None = None

    def first_guess(self) -> Floats:
        """Wang (2021), equation 13: delta_j = ln(s_j / (K - sum of s)), where the largest bundle has K units.

        K is taken market by market, and is one where there are no bundles.
        """
        markets = self.bundles.market_of_row
        largest_size = max_by(self.bundles.markets.codes, self.bundles.sizes, markets.count, least=1.0)
        outside_share = np.maximum(largest_size - markets.sum(self.share), _LEAST_OUTSIDE_SHARE)
        return np.log(self.share / outside_share[markets.codes])

    def stacks(self, markets: Ints | None = None) -> list[Stack]:
        """The chosen markets, by default all, in batches."""
        floats = footprint(self.bundles, self.tastes.consumers) // LARGER_BATCHES + 1
        return [self._stack(batch) for batch in self.bundles.market_of_row.batches(markets, floats)]

    def _stack(self, batch: Batch) -> Stack:
        bundle_batch = stack_bundles(self.bundles, batch)
        return Stack(
            batch=batch,
            share=batch.gather(self.share, 1.0),
            x=batch.gather(self.x),
            tastes=self.tastes.take(batch.groups),
            menu=stack_menu(self.bundles, batch, bundle_batch, self.nests),
            features=bundle_batch.gather(self.features),
        )

    def solve(
        self, params: Floats, start: Floats, stacks: list[Stack], wanted: Ints, workers: Workers = SERIAL
    ) -> tuple[Floats, Floats]:
        """Delta by row, and its derivatives in the parameters at the places `wanted`.

        Delta is NaN in a market that fails, and stays at `start` in a market that is in none of the `stacks`.
        """
        are_small = int(self.bundles.market_of_row.sizes.max()) <= _SMALL_MARKET
        solutions = workers.threads(partial(_solve_stack, params, start, wanted), stacks, small=are_small)

        delta = start.copy()
        delta_slopes = np.zeros((len(start), len(wanted)))
        for stack, (stacked_delta, stacked_slopes) in zip(stacks, solutions):
            stack.batch.scatter(delta, stacked_delta)
            stack.batch.scatter(delta_slopes, stacked_slopes)
        return delta, delta_slopes

    def solve_from_first_guess(self, params: Floats, markets: Ints | None = None) -> Floats:
        """Delta alone, for a caller that needs it only once."""
        no_derivatives = np.zeros(0, np.intp)
        delta, _ = self.solve(params, self.first_guess(), self.stacks(markets), no_derivatives)
        return delta


def _solve_stack(params: Floats, start: Floats, wanted: Ints, stack: Stack) -> tuple[Floats, Floats]:
    """Delta by market and product, and its derivatives on a third axis."""
    has_menu_parameters = stack.features.shape[2] > 0
    with np.errstate(all="ignore"):  # a market that fails is NaN
        if has_menu_parameters or not stack.menu.is_logit:
            return _by_newton(params, start, wanted, stack)
        delta, delta_slopes = _by_chords(params, start, wanted, stack)
        failed = np.flatnonzero(np.isnan(delta.sum(axis=1) + delta_slopes.sum(axis=(1, 2))))
        if len(failed):
            delta[failed], delta_slopes[failed] = _by_newton(params, start, wanted, stack.take(failed))
        return delta, delta_slopes


def _by_newton(params: Floats, start: Floats, wanted: Ints, stack: Stack) -> tuple[Floats, Floats]:
    """Solve equation 11 for one batch, and differentiate the solution.

    The odds are computed once, at `start`. The unknown is the shift in delta from there.
    """
    gamma, theta = np.split(params, [stack.features.shape[2]])
    menu = stack.menu.with_parameters(gamma, stack.features)
    start_delta = stack.batch.gather(start)

    # Equation 1: u_ij = delta_j + mu_ij.
    deviations = stack.tastes.deviations(theta)
    utility = stack.x @ deviations
    utility += start_delta[:, :, None]

    equations = ShareEquations(
        menu=menu,
        odds=menu.odds(utility, stack.tastes.extra_synergy(deviations)),
        weights=np.broadcast_to(stack.tastes.weights, (len(start_delta), stack.tastes.consumers)),
        share=stack.share,
    )
    shift, last_trial = newton.solve(
        equations.evaluate,
        np.zeros(start_delta.shape),
        restrict=lambda markets: equations.take(markets).evaluate,
        is_progress=newton.objective_falls,
    )
    delta = start_delta + shift
    if not len(wanted):
        return delta, np.zeros((*delta.shape, 0))

    # The solver drops markets as they finish, so its last trial may lack some.
    covers_all_markets = len(last_trial.shift) == len(shift)
    solution = last_trial if covers_all_markets else equations.evaluate(shift)
    share_slopes = derivatives.of_shares(solution.choice, menu, stack.x, stack.features, stack.tastes, theta, wanted)
    log_share_slopes = share_slopes / solution.fitted[:, :, None]
    return delta, -solution.solve(log_share_slopes)


@dataclass(frozen=True)
class ShareEquations:
    """Equation 11 for a batch of markets with the observed `share`, in a shift of the delta behind the `odds`."""

    menu: Menu
    odds: Odds
    weights: Floats
    share: Floats

    def take(self, markets: Ints) -> "ShareEquations":
        """Some of the batch's markets."""
        return ShareEquations(
            menu=self.menu.take(markets),
            odds=self.odds.take(markets),
            weights=self.weights[markets],
            share=self.share[markets],
        )

    def evaluate(self, shift: Floats) -> "ShareTrial":
        return ShareTrial(self, shift, self.menu.choose(self.odds, shift, self.weights))


class ShareTrial:
    """The share equations at one trial `shift`, as `newton.solve` asks for them."""

    def __init__(self, equations: ShareEquations, shift: Floats, choice: Choice) -> None:
        self.shift = shift
        self.choice = choice
        self._mask = equations.menu.mask
        self._observed = equations.share
        self.fitted = np.where(self._mask, choice.shares, 1)

        # The convex function at the top of this file, less a constant. Each move must lower it.
        self.error = np.vecdot(equations.weights, choice.inclusive_value) - np.vecdot(shift, self._observed)

        self._relative_residual = self._observed / self.fitted - 1
        self._largest_residual = np.abs(self._relative_residual).max(axis=1)
        # Where shares hardly respond, rounding error keeps the step long although they are matched.
        self.is_solved = self._largest_residual < _MATCHED

    @unlocked_property
    def solve(self) -> Callable[[Floats], Floats]:
        """Multiplies by the inverse of J = d ln s_j / ddelta_k. Padding has a one on the diagonal of J."""
        choice = self.choice
        _, products, consumers = choice.units.shape
        added_diagonal = np.where(self._mask, _RIDGE, 1)
        if isinstance(choice, BundleChoice) and choice.menu.is_sparse and consumers < products:
            return self._sparse_jacobian(choice, added_diagonal).solve
        matrix = choice.jacobian()
        matrix /= self.fitted[:, :, None]
        diagonal_of(matrix)[:] += added_diagonal
        return partial(solve_each, matrix)

    def _sparse_jacobian(self, choice: BundleChoice, added_diagonal: Floats) -> SparseWoodbury:
        """By `menus.Choice`, J is a sparse matrix less one rank for each consumer:

        J_jk = [j = k] + joint_jk / s_j - sum over i of (weight_i S_ij / s_j) S_ik.
        """
        from scipy import sparse

        markets, products, consumers = choice.units.shape
        joint = sparse.diags_array(1 / self.fitted.ravel()) @ choice.sparse_joint()
        own = sparse.diags_array((self._mask + added_diagonal).ravel())
        part_of_sales = choice.units * choice.weights[:, None, :] / self.fitted[:, :, None]
        return SparseWoodbury(
            matrix=own + joint,
            left=part_of_sales.reshape(-1, consumers),
            right=choice.units.reshape(-1, consumers),
            blocks=Groups(np.repeat(np.arange(markets), products), markets),
        )

    @unlocked_property
    def step(self) -> Floats:
        """Newton's step in delta. With J = d ln s / ddelta, it has two forms:

            on shares (equation 12):   (ds / ddelta)^-1 (observed - s) = J^-1 (observed / s - 1),
            on log shares (ours):      J^-1 ln(observed / s).

        The second goes further from a poor start, and is the usual one. But only the first is sure to point downhill
        on the convex function, whose gradient is s - observed. So it is taken where the second points uphill, unless
        the shares are so nearly matched that the two hardly differ.
        """
        step = self.solve(np.log(self._observed / self.fitted))
        leads_downhill = np.vecdot(step, self._observed - self.fitted) > 0
        on_shares = ~leads_downhill & (self._largest_residual > _NEARLY_MATCHED)
        if on_shares.any():
            step[on_shares] = self.solve(self._relative_residual)[on_shares]
        size = np.abs(step).max(axis=1, keepdims=True)
        return step * np.minimum(1, _LONGEST_STEP / size)

    @property
    def is_last_step(self) -> Mask:
        return np.abs(self.step).max(axis=1) < _LAST_STEP


def _by_chords(theta: Floats, start: Floats, wanted: Ints, stack: Stack) -> tuple[Floats, Floats]:
    """The same as `_by_newton`, without bundles or nests."""
    start_delta = stack.batch.gather(start)
    columns = mixed.append_column(stack.x, start_delta)
    coefficients = mixed.append_unit_coefficient(stack.tastes.deviations(theta))
    odds = mixed.odds(columns, coefficients, stack.menu.mask)

    equations = chord.ChordEquations(odds=odds, weights=stack.tastes.weights, share=stack.share, mask=stack.menu.mask)
    shift, shares, inverse = chord.solve(equations, stack.last_inverse)
    if start_delta.shape[1] <= _SMALL_MARKET:
        stack.last_inverse = inverse
    delta = start_delta + shift
    if not len(wanted):
        return delta, np.zeros((*delta.shape, 0))

    log_share_slopes = derivatives.of_mixed_log_shares(shares, stack.x, stack.tastes.derivatives(theta, wanted))
    return delta, -inverse.solve_accurately(shares, log_share_slopes)
