"""Confidence sets from the bounds' moment inequalities, after Andrews and Shi (2013).

Each cell g has two moments, whose means are zero or above at the true parameters:

    m_upper(g) = total of (delta_upper - x'beta),    m_lower(g) = total of (x'beta - delta_lower).

Any parameters can be tested, whether or not the moments identify them:

1. Resample the clusters, for draws m* of the moments (`CellMoments`). An error se is the root mean square of m* - m.
2. The statistic is S = sum over moments of mu(g) min(m / se, 0)^2.
3. A moment is clearly slack if m / se exceeds `CLEARLY_SLACK`. Over the other moments, a draw's statistic is
   S* = sum of mu(g) min((m* - m) / se, 0)^2, which treats each as if it held with equality.
4. Accept the parameters if S is no more than the 1 - alpha quantile of S*.

One parameter's interval holds the values that are accepted when the other parameters minimise S. Its ends are found
by stepping out from the minimiser of S, and then by bisection.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from bundlereg.arrays import Floats, Ints
from bundlereg.numerics.bounds.criterion import Criterion
from bundlereg.numerics.bounds.minimisers import Affine

#: A moment is left out of the draws if it is slack by more than so many errors. A lower threshold also drops moments
#: that bind, and the test then rejects too often. `studies/bound_sets.py` compares several.
CLEARLY_SLACK = 3.0
#: A cell that spans so many clusters can estimate its own variance about its mean.
ENOUGH_CLUSTERS = 6
#: No moment's error is below this much utility for each row, so that data without noise have a statistic too.
LEAST_ERROR = 1e-6
#: A statistic below this is zero, but for rounding. It is accepted even if every moment is slack.
NEGLIGIBLE = 1e-9
#: The errors depend on the parameters. S is minimised so many times, each with the errors of the last minimiser.
REWEIGHTINGS = 2
#: A parameter is held by a penalty, with this many times the weight that all the moments have if they bind.
HOLDING_WEIGHT = 1e4
#: Two functions of the parameters are parallel if the sine of their angle is below this, which is rounding.
PARALLEL = 1e-10
#: The first step from the minimiser moves mean utility by about this much, and each is so many times the last.
FIRST_STEP = 0.02
STEP_GROWTH = 4
#: A parameter has no limit if it can move mean utility by this much. That is far beyond the logarithm of any share.
NO_LIMIT = 1e3
#: An end is found to this part of its distance from the minimiser, which is less than the draws' own noise.
PRECISION = 0.01
#: The bisection stops there too, in case an end is at the minimiser itself.
MOST_HALVINGS = 20


@dataclass(frozen=True)
class CellMoments:
    """The cells' totals in the `sample`, and by how much each draw's differ from those.

    `x` is regressors by draws by cells. `lower`, `upper` and `count` are draws by cells.

    A total also varies with the number of rows drawn, the more so the further it is from zero. That would hide how
    slack or how violated a moment is. So where a cell spans enough clusters, a draw's difference is taken net of its
    extra rows at the cell's mean. With n clusters, a t statistic has about n / (n - 3) times the variance that such
    draws show, and they are widened by the root of that.
    """

    sample: Criterion
    x: Floats
    lower: Floats
    upper: Floats
    count: Floats

    @classmethod
    def of(cls, sample: Criterion, draws: Iterable[Criterion]) -> "CellMoments":
        draws = list(draws)
        extra_rows = np.array([draw.count for draw in draws]) - sample.count
        # A count over n equal clusters has a relative variance of 1 / n, or less if they are most of the clusters.
        one_over_clusters = np.mean(extra_rows**2, axis=0) / sample.count**2
        is_large = one_over_clusters <= 1 / ENOUGH_CLUSTERS
        widening = 1 / np.sqrt(1 - 3 * one_over_clusters * is_large)
        growth = 1 + is_large * extra_rows / sample.count
        return cls(
            sample=sample,
            x=widening * (np.stack([draw.x for draw in draws], axis=1) - growth * sample.x[:, None]),
            lower=widening * (np.array([draw.lower for draw in draws]) - growth * sample.lower),
            upper=widening * (np.array([draw.upper for draw in draws]) - growth * sample.upper),
            count=extra_rows * ~is_large,
        )

    def values(self, params: Floats) -> Floats:
        """m: the upper moments of all cells, and then the lower ones."""
        fitted = self.sample.fitted(params)
        return np.append(self.sample.upper - fitted, fitted - self.sample.lower)

    def deviations(self, params: Floats) -> Floats:
        """m* - m, as draws by moments."""
        effects = sum(params.take(level) for level in self.sample.levels)
        fitted = np.tensordot(params[: len(self.x)], self.x, axes=1) + self.count * effects
        return np.hstack([self.upper - fitted, fitted - self.lower])


@dataclass(frozen=True)
class InequalityTest:
    """The test of some `params`, with the moments' `errors` there."""

    params: Floats
    errors: Floats
    statistic: float
    critical_value: float

    @property
    def is_accepted(self) -> bool:
        return self.statistic <= self.critical_value + NEGLIGIBLE


@dataclass(frozen=True)
class HeldCriterion(Criterion):
    """A criterion plus the squared length of held @ (params - anchor). A large `held` keeps that near zero."""

    held: Floats = field(kw_only=True)
    anchor: Floats = field(kw_only=True)

    def _value(self, params: Floats, violation: Floats) -> float:
        return super()._value(params, violation) + float(np.sum((self.held @ (params - self.anchor)) ** 2))

    def _gradient(self, params: Floats, violation: Floats) -> Floats:
        return super()._gradient(params, violation) + self.held @ (params - self.anchor) @ self.held

    def _hessian(self) -> Floats:
        return super()._hessian() + self.held.T @ self.held


@dataclass(frozen=True)
class InequalitySet:
    """The parameters that are accepted at the level `alpha`. The search begins at `start`.

    The quantile of S* is multiplied by `few_clusters`, which allows for the noise in the errors. The `floors` are
    functions of the parameters that may not be negative.
    """

    moments: CellMoments
    start: Floats
    alpha: float
    few_clusters: float = 1.0
    floors: Sequence[Affine] = ()
    clearly_slack: float = CLEARLY_SLACK

    def test(self, params: Floats) -> InequalityTest:
        """Steps 1 to 4."""
        deviations = self.moments.deviations(params)
        root_mean_square = np.sqrt(np.einsum("dm,dm->m", deviations, deviations) / len(deviations))
        errors = np.maximum(root_mean_square, LEAST_ERROR * self._one_sided.count)
        studentised = self.moments.values(params) / errors
        weight = self._one_sided.weight
        may_bind = studentised <= self.clearly_slack
        drawn = np.minimum(deviations, 0) ** 2 @ (may_bind * weight / errors**2)
        return InequalityTest(
            params=params,
            errors=errors,
            statistic=float(weight @ np.minimum(studentised, 0) ** 2),
            critical_value=self.few_clusters * float(np.quantile(drawn, 1 - self.alpha, method="higher")),
        )

    @cached_property
    def best(self) -> InequalityTest:
        """The test of the parameters that minimise S. If even those are rejected, the set is empty."""
        verdict = self.test(self.start)
        for _ in range(REWEIGHTINGS):
            params = self._minimiser(verdict, [])
            assert params is not None  # one floor alone can always be met
            verdict = self.test(params)
        return verdict

    def interval(self, top: Affine, bottom: Affine) -> tuple[float, float]:
        """The least and greatest accepted value of the parameter top / bottom. They are NaN if the set is empty."""
        if not self.best.is_accepted:
            return np.nan, np.nan
        if bottom(self.best.params) <= NEGLIGIBLE:  # the minimiser is at a pole, where the ratio can be anything
            return -np.inf, np.inf
        return self._end(top, bottom, -1), self._end(top, bottom, 1)

    def _end(self, top: Affine, bottom: Affine, sign: int) -> float:
        """The end in one direction. A distance is in units that move mean utility by about one."""
        inside = self.best
        centre = top(inside.params) / bottom(inside.params)
        gradient = (top.slopes - centre * bottom.slopes) / bottom(inside.params)
        unit = sign * float(np.linalg.norm(gradient * self._scale))
        if not unit:
            return centre

        # Where the cells say little, distant values can be accepted although some nearer ones are not.
        if self._profiled(top, bottom, centre + NO_LIMIT * unit, inside) is not None:
            return sign * np.inf

        accepted = 0.0
        rejected = FIRST_STEP
        while rejected < NO_LIMIT:
            verdict = self._profiled(top, bottom, centre + rejected * unit, inside)
            if verdict is None:
                break
            inside = verdict
            accepted = rejected
            rejected = min(STEP_GROWTH * rejected, NO_LIMIT)

        for _ in range(MOST_HALVINGS):
            if rejected - accepted <= PRECISION * rejected:
                break
            middle = (accepted + rejected) / 2
            verdict = self._profiled(top, bottom, centre + middle * unit, inside)
            if verdict is None:
                rejected = middle
            else:
                inside = verdict
                accepted = middle
        return centre + rejected * unit

    def _profiled(self, top: Affine, bottom: Affine, value: float, near: InequalityTest) -> InequalityTest | None:
        """The test of parameters at which top / bottom has this value, or None if the best of them are rejected."""
        gap = Affine(top.slopes - value * bottom.slopes, top.constant - value * bottom.constant)
        verdict = near
        for _ in range(REWEIGHTINGS):
            params = self._minimiser(verdict, [gap])
            if params is None:
                return None
            verdict = self.test(params)
            if verdict.is_accepted:
                return verdict
        return None

    def _minimiser(self, near: InequalityTest, at_zero: list[Affine]) -> Floats | None:
        """The minimiser of S with some functions held at zero, and with the errors of a point `near` it.

        If that breaks a floor, the convex S is least on the floor. Of several that it breaks only the worst is
        imposed, which can only widen the set. There is no minimiser if the functions rule that floor out.
        """
        params = self._holding(near, at_zero)
        if params is None or not self.floors:
            return params
        in_utility = [floor(params) / np.linalg.norm(floor.slopes * self._scale) for floor in self.floors]
        if min(in_utility) >= 0:
            return params
        return self._holding(near, [*at_zero, self.floors[int(np.argmin(in_utility))]])

    def _holding(self, near: InequalityTest, at_zero: list[Affine]) -> Floats | None:
        studentised = replace(self._one_sided, weight=self._one_sided.weight / near.errors**2)
        if not at_zero:
            return studentised.minimise(near.params)

        # In units of utility, `normals` is an orthonormal basis of the directions in which the functions change.
        slopes = np.array([function.slopes * self._scale for function in at_zero])
        normals, triangle = np.linalg.qr(slopes.T)
        if len(at_zero) > len(triangle) or abs(triangle[-1, -1]) <= PARALLEL * np.linalg.norm(slopes[-1]):
            return None

        def nearest_at_zero(params: Floats) -> Floats:
            values = [function(params) for function in at_zero]
            return params - self._scale * (normals @ np.linalg.solve(triangle.T, values))

        start = nearest_at_zero(near.params)
        root_weight = np.sqrt(HOLDING_WEIGHT * studentised.value_of_missing_by(1.0))
        held = HeldCriterion(**vars(studentised), held=root_weight * normals.T / self._scale, anchor=start)
        return nearest_at_zero(held.minimise(start))

    @cached_property
    def _one_sided(self) -> Criterion:
        """Each cell twice, first with its upper bound alone and then with its lower. The weights mu(g) sum to two."""
        sample = self.moments.sample
        cells: Ints = np.arange(len(sample.count))
        no_bound = np.full(len(cells), np.inf)
        twice = sample.take(np.tile(cells, 2))
        return replace(
            twice,
            lower=np.append(-no_bound, sample.lower),
            upper=np.append(sample.upper, no_bound),
            weight=twice.weight / sample.weight.sum(),
        )

    @cached_property
    def _scale(self) -> Floats:
        return self.moments.sample.scale()
