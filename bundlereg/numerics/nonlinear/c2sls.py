"""Concentrated two-stage least squares (C2SLS): 2SLS on regressors that depend on their own coefficients.

The regression is

    y = x beta + terms(c) c + xi.

In PONL it is the first line of Iaria and Wang (2022), equation 18, and c is 1 - lambda. Let psi(c) be the 2SLS
coefficient on the terms when they are computed at c and then taken as data. The estimate solves

    c = psi(c),

which is their equation 22 in the form of equation 33. Their psi also returns beta, which needs no iteration because
the terms do not depend on it. `iterate` is the iteration that finds c. Our way to shorten it is in `c2sls_newton.py`.
A vector `params` holds beta and then the entries of c that are estimated.

The search for c has two limits. In PONL the *ceiling* is where lambda nears zero and shares cease to exist. The
*runaway limit*, far below zero, is where lambda has grown too large to be of use.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask, sum_by
from bundlereg.errors import ConvergenceError
from bundlereg.numerics.linear.absorb import Absorber
from bundlereg.numerics.linear.constrained import Constraints, least_squares
from bundlereg.numerics.linear.covariance import ErrorAssumption, influence
from bundlereg.numerics.linear.iv import Moments, Steps, gmm_steps, weighting
from bundlereg.numerics.nonlinear.c2sls_newton import SafeguardedNewton

#: Ample: the paper's simulations need about five rounds (Appendix F).
MOST_ROUNDS = 100
#: The iteration has settled when psi(c) - c, in units of each coefficient's scale, is far below any sampling error.
TOLERANCE = 1e-10
#: Iterated GMM cannot be more exact than the fixed points within it, so its tolerance is looser than theirs.
GMM_TOLERANCE = 1e-8
#: A coefficient that passes its ceiling by less than this is on it, but for rounding.
ROUNDING = 1e-9


def iterate(
    problem: "C2SLSProblem", start: Floats, root: Floats, accelerate: Callable[["Round"], Floats] | None = None
) -> "Round":
    """The iteration of Iaria and Wang (2022), section 4.2: compute the terms, run 2SLS, and repeat.

    The paper's steps 1 and 3 update pi and the synergies once in a round. Here they are solved for in full, so a round
    evaluates psi. The moments have the weight root'root, which is the identity for 2SLS. The next trial is psi, unless
    `accelerate` chooses another. Returns the last round, which says whether it has settled.
    """
    trial = start
    latest = None
    for _ in range(MOST_ROUNDS):
        problem.rounds += 1
        try:
            terms = problem.terms_at(trial)  # steps 1 and 3
        except ConvergenceError:
            if latest is None:
                raise
            break  # the terms do not exist at this trial, so the search ends unsettled
        latest = problem.two_stage(trial, terms, root)  # step 2
        if latest.has_settled or latest.has_run_away:
            break
        trial = trial + latest.plain_step if accelerate is None else accelerate(latest)
    assert latest is not None
    return latest


@dataclass(frozen=True)
class Terms:
    """Regressors of which each row has only a few: row n has `values[n, b]` in the column `column[n, b]`.

    There is one column for each entry of c. `slopes[n, b, k]` is the derivative of `values[n, b]` in c_k.
    """

    values: Floats
    column: Ints
    slopes: Floats

    @property
    def column_count(self) -> int:
        return self.slopes.shape[2]

    def take(self, rows: Ints) -> "Terms":
        return Terms(self.values[rows], self.column[rows], self.slopes[rows])

    def dense(self) -> Floats:
        """The regressors as a full matrix of rows by columns."""
        matrix = np.zeros((len(self.values), self.column_count), order="F")
        np.put_along_axis(matrix, self.column, self.values, axis=1)
        return matrix

    def fit_slopes(self, coefficients: Floats) -> Floats:
        """The derivative in c of terms(c) @ coefficients, with the `coefficients` held still. Rows by entries of c."""
        return np.einsum("nb,nbk->nk", coefficients[self.column], self.slopes)

    def weighted_sum_slopes(self, weights: Floats) -> Floats:
        """The derivative in c of terms(c)' @ weights, for one weight a row. Columns by entries of c."""
        count = self.column_count
        by_coefficient = [sum_by(self.column, self.slopes[:, :, k] * weights[:, None], count) for k in range(count)]
        return np.column_stack(by_coefficient)


@dataclass(frozen=True)
class WeightedMoments:
    """The moments root Z'(y - X params) = `target` - `slopes` @ params, where X holds x and the given `terms`."""

    terms: Terms
    root: Floats
    slopes: Floats
    target: Floats


@dataclass(frozen=True)
class Round:
    """One round of the iteration: the terms were computed at `trial`, and 2SLS gave `beta` and `psi`.

    `plain_step` is psi - trial, but goes no further than the ceiling.
    """

    trial: Floats
    moments: WeightedMoments
    beta: Floats
    psi: Floats
    plain_step: Floats
    has_settled: bool
    has_run_away: bool


@dataclass
class C2SLSProblem:
    """The regression whose residual is moments.y - moments.x @ beta - terms(c)[rows] @ c, less the absorbed effects.

    The arrays from `start` to `scale` have one value for each entry of c. The `free` entries are estimated, and the
    others stay as in `start`. The terms exist only up to the `ceiling`. A coefficient that still falls at its
    `runaway_limit` is left there. A change in a coefficient is measured in units of its `scale`.

    `rounds` counts the rounds so far, and `settled` says whether every search for a fixed point has found one.
    """

    terms: Callable[[Floats], Terms]
    rows: Ints
    moments: Moments
    absorber: Absorber
    errors: ErrorAssumption
    start: Floats
    free: Mask
    ceiling: Floats
    runaway_limit: Floats
    scale: Floats
    constraints: Constraints | None
    rounds: int = 0
    settled: bool = True
    _cached_terms: tuple[Floats, Terms] | None = field(default=None, repr=False)

    def terms_at(self, trial: Floats) -> Terms:
        """The terms of the regression's rows, times the rows' weights, where the free entries of c are `trial`."""
        if self._cached_terms is None or not np.array_equal(trial, self._cached_terms[0]):
            terms = self.terms(self._with_fixed(trial)).take(self.rows)
            weighted = Terms(self.absorber.scale(terms.values), terms.column, self.absorber.scale(terms.slopes))
            self._cached_terms = (trial.copy(), weighted)
        return self._cached_terms[1]

    def two_stage(self, trial: Floats, terms: Terms, root: Floats) -> Round:
        """2SLS with the `terms` taken as data: Iaria and Wang (2022), equation 22, first line.

            (beta, psi) = (X'Z Z'X)^-1 X'Z Z'y

        X holds x and the terms. The formula is computed as least squares of Z'y on Z'X, within any constraints. Further
        GMM steps multiply both by `root`.

        Our Z is an orthonormal basis of the instruments, so that Z Z' is the projection on them, as in the usual 2SLS.
        The paper prints the instruments themselves, which weights the moments differently if there are spare ones.
        """
        moments = self._weighted_moments(terms, root)
        params = least_squares(moments.slopes, moments.target, self.constraints)
        psi = self._estimated(params)
        plain_step = np.minimum(psi, self.ceiling[self.free]) - trial
        at_limit = trial <= self.runaway_limit[self.free]
        has_run_away = bool((at_limit & (plain_step < 0)).any())
        distance = np.abs(plain_step / self.scale[self.free]).max(initial=0)
        return Round(
            trial=trial,
            moments=moments,
            beta=self._beta(params),
            psi=psi,
            plain_step=plain_step,
            has_settled=bool(distance < TOLERANCE) and not has_run_away,
            has_run_away=has_run_away,
        )

    def fit(self, steps: int | str) -> Steps:
        """C2SLS, and then any further GMM steps. Each of those is a fixed point too, for its own weight."""
        moment_count = self.moments.basis.shape[1]
        first = self._fixed_point(self.start[self.free], np.eye(moment_count))
        if (self.beyond_ceiling(first) | self.ran_away(first)).any():
            steps = 1  # this is no fixed point, so its residuals give no weight for a further step

        def solve(root: Floats, last: Floats) -> Floats:
            return self._fixed_point(self._estimated(last), root)

        weight = weighting(self.moments, self.errors)
        return gmm_steps(first, solve, self.residuals, weight, moment_count, steps, tolerance=GMM_TOLERANCE)

    def beyond_ceiling(self, params: Floats) -> Mask:
        """The entries of c for which there is no fixed point below the ceiling."""
        return self._coefficients(params) > self.ceiling + ROUNDING

    def ran_away(self, params: Floats) -> Mask:
        """The entries of c that fell to their runaway limit."""
        return self.free & (self._coefficients(params) <= self.runaway_limit)

    def residuals(self, params: Floats) -> Floats:
        """xi = y - x beta - terms(c) c."""
        terms = self.terms_at(self._estimated(params))
        fitted = terms.dense() @ self._coefficients(params)
        net_of_effects = self.absorber.remove_scaled(fitted[:, None])[:, 0]
        return self.moments.residuals(self._beta(params)) - net_of_effects

    def linearised(self, params: Floats) -> Moments:
        """The linear regression that has the same residuals and the same derivatives at `params`."""
        terms = self.terms_at(self._estimated(params))
        # The product rule for terms(c) c.
        jacobian = terms.dense() + terms.fit_slopes(self._coefficients(params))
        regressors = self.absorber.remove_scaled(np.asfortranarray(jacobian[:, self.free]))
        return self.moments.widened(regressors, self.residuals(params), params)

    def with_terms_as_data(self, params: Floats) -> Moments:
        """The linear regression of one round, with the terms computed at `params`."""
        terms = self.absorber.remove_scaled(self.terms_at(self._estimated(params)).dense())
        x = np.column_stack([self.moments.x, terms[:, self.free]])
        y = self.moments.y - terms[:, ~self.free] @ self.start[~self.free]
        return Moments(self.moments.basis, self.moments.included, x, y)

    def influence(self, params: Floats, root: Floats) -> Floats:
        """How the estimate moves with the moments: Iaria and Wang (2022), equations 37 and 38, and Appendix B.1.

        It is (I - d psi / d params)^-1, the Sigma of equation 38, times the influence of 2SLS. The first factor is
        there because a change in c changes the terms as well. Here psi is the paper's, which includes beta. With V the
        variance of the moments, the covariance in equation 37 is influence @ V @ influence'.
        """
        moments = self._weighted_moments(self.terms_at(self._estimated(params)), root)
        psi_jacobian = np.zeros((len(params), len(params)))  # the terms do not depend on beta
        all_params = np.ones(len(params), bool)
        psi_jacobian[:, self._beta_count :] = self._psi_jacobian(moments, params, moving=all_params)
        # These slopes already carry the weight's root, so what remains of the weight is the identity.
        two_stage_influence = influence(moments.slopes, np.eye(len(root))) @ root
        return np.linalg.solve(np.eye(len(params)) - psi_jacobian, two_stage_influence)

    def _fixed_point(self, start: Floats, root: Floats) -> Floats:
        """The params at which the accelerated iteration ends."""
        ceiling = self.ceiling[self.free]
        # A constrained fit keeps c from zero to the ceiling: in PONL, no lambda above one and no negative variance.
        floor = self.runaway_limit[self.free] if self.constraints is None else np.zeros(len(start))
        newton = SafeguardedNewton(floor=floor, ceiling=ceiling, scale=self.scale[self.free])

        def accelerate(latest: Round) -> Floats:
            return newton.next_trial(latest.trial, latest.plain_step, self._round_jacobian(latest))

        last = iterate(self, start, root, accelerate)
        if not last.has_settled:
            self.settled = False
            return np.append(last.beta, last.trial)
        # A coefficient that only the ceiling stopped is given at its 2SLS value, so that `beyond_ceiling` finds it.
        return np.append(last.beta, np.where(last.psi > ceiling + ROUNDING, last.psi, last.trial))

    def _weighted_moments(self, terms: Terms, root: Floats) -> WeightedMoments:
        """Z'X and Z'y, each times `root`. The terms whose coefficients are fixed are taken off y."""
        projected = self.moments.basis.T @ terms.dense()
        slopes = np.column_stack([self.moments.slopes, projected[:, self.free]])
        target = self.moments.target - projected[:, ~self.free] @ self.start[~self.free]
        return WeightedMoments(terms=terms, root=root, slopes=root @ slopes, target=root @ target)

    def _round_jacobian(self, latest: Round) -> Floats:
        """d psi / dc in the free entries of c. One that the ceiling or a constraint holds does not move."""
        params = np.append(latest.beta, latest.psi)
        is_interior = latest.psi < self.ceiling[self.free]
        if self.constraints is not None:
            binding = self.constraints.matrix[self.constraints.binding(params)]
            is_interior &= ~binding.any(axis=0)
        moving = np.append(np.ones(self._beta_count, bool), is_interior)
        jacobian = np.zeros((len(params), len(latest.psi)))
        jacobian[moving] = self._psi_jacobian(latest.moments, params, moving)
        return jacobian[self._beta_count :]

    def _psi_jacobian(self, moments: WeightedMoments, params: Floats, moving: Mask) -> Floats:
        """The derivative of the `moving` entries of the 2SLS estimate `params` in the free entries of c.

        With S the moments' slopes and m = target - S params their value, 2SLS solves S'm = 0. A change in the terms
        therefore gives S'S d params = S' dm + dS' m, which is Iaria and Wang (2022), equation 39, rearranged.
        """
        basis = self.moments.basis
        terms = moments.terms
        moment_change = -moments.root @ (basis.T @ terms.fit_slopes(self._coefficients(params)))
        right_side = moments.slopes.T @ moment_change
        # In dS' m only the terms' columns of S change, and m is carried back to the rows of the data.
        moment_values = moments.target - moments.slopes @ params
        row_weights = basis @ (moments.root.T @ moment_values)
        right_side[self._beta_count :] += terms.weighted_sum_slopes(row_weights)[self.free]
        return _solve_normal_equations(moments.slopes[:, moving], right_side[moving][:, self.free])

    @property
    def _beta_count(self) -> int:
        return self.moments.x.shape[1]

    def _beta(self, params: Floats) -> Floats:
        return params[: self._beta_count]

    def _estimated(self, params: Floats) -> Floats:
        """The free entries of c."""
        return params[self._beta_count :]

    def _coefficients(self, params: Floats) -> Floats:
        """All of c."""
        return self._with_fixed(self._estimated(params))

    def _with_fixed(self, estimated: Floats) -> Floats:
        """All of c, from its free entries."""
        coefficients = self.start.copy()
        coefficients[self.free] = estimated
        return coefficients


def _solve_normal_equations(matrix: Floats, right_side: Floats) -> Floats:
    """(matrix'matrix)^-1 right_side, by a QR factor of the columns at unit length, so that units do not matter."""
    length = np.linalg.norm(matrix, axis=0)[:, None]
    inverse_factor = np.linalg.inv(np.linalg.qr(matrix / length.T, mode="r"))
    return inverse_factor @ (inverse_factor.T @ (right_side / length)) / length
