"""The law of each row's expected sales, given the counts. It is an empirical Bayes model, and ours.

For row j of market t, the count N is Poisson round its mean

    mean_j = M_j * U_t * e_j,    M_j = exposure_j * exp(z_j b + effects).

The market's factor U and the row's factor e are gamma, with mean one and variances u and v. A negative binomial
regression gives M, u and v. A draw of the means has three layers:

1. M, u and v, by two steps of that regression under exponential weights on the markets (a Bayesian bootstrap).
2. U, from a gamma law with shape 1/u + sum of h N and rate 1/u + sum of h M, where h = 1 / (1 + v M).
3. Each mean, from a gamma law with shape N + 1/v and rate 1 + 1 / (v M U).

Where the effects leave nothing to tell u from, as market effects do, U has a flat prior: 1/u = 0.
Where buyers take several units, N is counted in lumps, of the size at which its variance is that of a Poisson count.
Every array is by row, unless it says otherwise.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bundlereg.arrays import Floats
from bundlereg.data.groups import Groups
from bundlereg.numerics.linear.absorb import Absorber
from bundlereg.numerics.linear.covariance import ErrorAssumption
from bundlereg.numerics.nonlinear.negative_binomial import COLLINEAR, LONGEST_MOVE, fit_counts
from bundlereg.numerics.sampling.sales import lumps

#: What a level of an effect is given if nothing in it sold. It is the mean under Jeffreys' prior.
HALF_A_SALE = 0.5
#: An effect whose levels span fewer markets than this takes up too much of their shocks for u to be estimated.
FEWEST_MARKETS_IN_A_LEVEL = 7
#: The regression stops when a step moves v and a typical M by less than this part, or after an ample number of steps.
LAST_STEP = 1e-3
MOST_STEPS = 30
#: A draw starts from the estimate, which is near, so these steps are enough.
STEPS_IN_A_DRAW = 2
#: The variance v where the effects fit every count, so that the data say nothing of it. It is a wide prior.
UNKNOWN_VARIANCE = 1.0
#: A variance u below this is zero in effect. It keeps 1/u finite.
LEAST_VARIANCE = 1e-12
#: A count N is moved by at most FARTHEST_MOVE * sqrt(N + SMALL_COUNT), which sampling error hardly ever exceeds. The
#: gamma law has a thin tail, and would otherwise take much of a large count that the regression did not foresee.
FARTHEST_MOVE = 3
SMALL_COUNT = 4
#: Sales come in lumps if the lump exceeds one by so many standard errors. A false alarm only widens the law a little.
LUMP_ERRORS = 2
#: Among large counts, a variance of xi that falls with sales looks like a huge lump. This cap limits the harm.
LARGEST_LUMP = 5.0
#: A drawn mean is at least this part of the expected one, so that its log is finite.
LEAST_DRAWN_PART = 1e-6
#: No M is below this many sales, for the same reason.
LEAST_FORECAST = 1e-12


@dataclass(frozen=True)
class Prior:
    """What the regression says of the means: the `forecast` M, and the variances u and v."""

    forecast: Floats
    market_variance: float
    row_variance: float

    @property
    def total_variance(self) -> float:
        """The variance of U e."""
        return (1 + self.market_variance) * (1 + self.row_variance) - 1

    @property
    def discount(self) -> Floats:
        """M / Var[N], by which the regression weighs N - M."""
        return 1 / (1 + self.total_variance * self.forecast)


@dataclass(frozen=True)
class CountRegression:
    """The negative binomial regression of the counts, which `step` solves under any weights."""

    count: Floats
    #: The counts, with half a sale spread over each level in which nothing sold.
    target: Floats
    #: The regressors net of the effects, as rows by columns.
    z: Floats
    #: With a flat prior, these are the effects beside the markets' own.
    effects: Sequence[Groups]
    #: The rows that share a factor U.
    markets: Groups
    has_flat_prior: bool
    #: The part of each row's variance that the regressors and effects fit, beyond what its market's factor does.
    leverage: Floats

    def step(self, prior: Prior, weights: Floats) -> Prior:
        """One step towards sum of weight * z * (N - M) * discount = 0, for each effect and regressor z."""
        forecast = prior.forecast
        discounted = weights * prior.discount
        for effect in self.effects:
            ratio = effect.sum(discounted * self.target) / effect.sum(discounted * forecast)
            forecast = forecast * ratio[effect.codes]
        information = (self.z.T * (discounted * forecast)) @ self.z
        score = self.z.T @ (discounted * (self.target - forecast))
        move = self.z @ np.linalg.lstsq(information, score, rcond=COLLINEAR)[0]
        forecast = np.maximum(forecast * np.exp(np.clip(move, -LONGEST_MOVE, LONGEST_MOVE)), LEAST_FORECAST)
        if self.has_flat_prior:
            # The markets' own effects ignore the weights, since their uncertainty is that of U.
            ratio = self.markets.sum(prior.discount * self.target) / self.markets.sum(prior.discount * forecast)
            forecast = forecast * ratio[self.markets.codes]
        return Prior(
            forecast=forecast,
            market_variance=0.0 if self.has_flat_prior else self._market_variance(forecast, prior.discount, weights),
            row_variance=self._row_variance(forecast, prior.row_variance, weights),
        )

    def _market_variance(self, forecast: Floats, discount: Floats, weights: Floats) -> float:
        """u, since E[(N_j - M_j) (N_k - M_k)] = u M_j M_k for two rows of a market."""
        residual = discount * (self.count - forecast)
        expected = discount * forecast
        pairs = weights @ (expected * self.markets.others(expected))
        if not pairs > 0:
            return 0.0
        return max(float(weights @ (residual * self.markets.others(residual)) / pairs), 0.0)

    def _row_variance(self, forecast: Floats, last_variance: float, weights: Floats) -> float:
        """v, since E[(N - m)^2] = (1 - leverage) (m + v m^2), where m is M scaled to its market's sales.

        It is at least its own standard error at zero. A smaller v cannot be told from none, and would make the means
        look certain.
        """
        markets = self.markets
        discount = 1 / (1 + last_variance * forecast)
        market_forecast = markets.sum(discount * forecast)[markets.codes]
        fitted = forecast * markets.sum(discount * self.count)[markets.codes] / market_forecast
        unfitted_part = (1 - discount * forecast / market_forecast) * (1 - self.leverage)
        precision = weights / (1 + last_variance * fitted) ** 2
        information = precision @ (unfitted_part * fitted**2)
        if not information > LEAST_VARIANCE:
            return UNKNOWN_VARIANCE
        excess = precision @ ((self.count - fitted) ** 2 - unfitted_part * self.count)
        error_at_zero = float(np.sqrt(2 / (unfitted_part @ fitted**2)))
        return max(float(excess / information), min(error_at_zero, UNKNOWN_VARIANCE))


@dataclass(frozen=True)
class MeansGivenCounts:
    """The law of the means. `fit` estimates it, `expected` is its mean, and `draw` draws from it."""

    regression: CountRegression
    prior: Prior
    #: The mean of each row's gamma law, at the estimated M and the expected U. It is positive.
    expected: Floats
    #: The shape of that law, which is one over its squared coefficient of variation.
    shape: Floats
    #: The units in a lump. The regression and the prior count lumps, and `expected` and the draws count units.
    lump: float

    @classmethod
    def fit(
        cls, count: Floats, exposure: Floats, z: Floats, effects: Sequence[Groups], markets: Groups
    ) -> "MeansGivenCounts":
        """The law for these counts, of which at least one is positive.

        `exposure` is positive, and is usually the count of the market's outside good. `z` is rows by regressors. It
        may have no column, collinear ones, and missing values. A constant is implied.
        """
        regression, prior = _regress(count, exposure, z, effects, markets)
        lump = _lump(regression, prior)
        if lump > 1:
            regression, prior = _regress(count / lump, exposure, z, effects, markets)
        factor_shape, factor_rate = _law_of_factors(regression, prior)
        shape, rate = _law_of_means(regression, prior, factor_shape / factor_rate)
        return cls(regression, prior, expected=lump * shape / rate, shape=shape, lump=lump)

    def draw(self, generator: np.random.Generator) -> Floats:
        """One draw of every row's mean, through the three layers."""
        regression = self.regression
        if regression.has_flat_prior:
            # The effects take up what the rows of a market share, and weights on markets would not move them.
            weights = generator.exponential(size=len(regression.count))
        else:
            weights = generator.exponential(size=regression.markets.count)[regression.markets.codes]
        prior = self.prior
        for _ in range(STEPS_IN_A_DRAW):
            prior = regression.step(prior, weights)

        factor_shape, factor_rate = _law_of_factors(regression, prior)
        factor_shape = factor_shape + _allowance_for_concavity(regression, prior)
        factor = np.maximum(generator.gamma(factor_shape), LEAST_DRAWN_PART * factor_shape) / factor_rate

        shape, rate = _law_of_means(regression, prior, factor)
        return np.maximum(self.lump * generator.gamma(shape) / rate, LEAST_DRAWN_PART * self.expected)


def as_shares(means: Floats, outside: Floats, markets: Groups, generator: np.random.Generator | None = None) -> Floats:
    """Each mean as a part of its market's total, which includes the `outside` good's positive count, by market.

    With a `generator`, the outside good's mean is drawn too, from a gamma law with its count as the shape.
    """
    if generator is not None:
        outside = np.maximum(generator.gamma(outside), LEAST_DRAWN_PART * outside)
    return means / (markets.sum(means) + outside)[markets.codes]


def _lump(regression: CountRegression, prior: Prior) -> float:
    """The sampling variance of a count over its mean. It is one unless the counts show that it is more."""
    effects = [*regression.effects, regression.markets] if regression.has_flat_prior else regression.effects
    measured = lumps(regression.count, prior.forecast, prior.total_variance, regression.z, effects, ErrorAssumption())
    if measured is None or not measured.size.value - 1 > LUMP_ERRORS * measured.size.error:
        return 1.0
    return min(measured.size.value, LARGEST_LUMP)


def _law_of_factors(regression: CountRegression, prior: Prior) -> tuple[Floats, Floats]:
    """The shape and the rate of U, by market."""
    markets = regression.markets
    discount = 1 / (1 + prior.row_variance * prior.forecast)
    market_forecast = markets.sum(discount * prior.forecast)
    if regression.has_flat_prior:
        return markets.sum(discount * regression.target), market_forecast
    precision = 1 / max(prior.market_variance, LEAST_VARIANCE)
    return precision + markets.sum(discount * regression.count), precision + market_forecast


def _allowance_for_concavity(regression: CountRegression, prior: Prior) -> Floats:
    """What is added to the shape of U in a draw, by market, so that the drawn means average the expected ones.

    A mean is concave in U. To second order, draws of U would lower it as if the shape were less by the mean of 1 - h,
    which is up to one sale in each market.
    """
    discount = 1 / (1 + prior.row_variance * prior.forecast)
    response = discount * prior.forecast
    return regression.markets.sum(response * (1 - discount)) / regression.markets.sum(response)


def _law_of_means(regression: CountRegression, prior: Prior, factor: Floats) -> tuple[Floats, Floats]:
    """The shape and the rate of each mean, given each market's `factor` U."""
    count = regression.count
    forecast = prior.forecast * factor[regression.markets.codes]
    # The expected mean is N + (M U - N) / (1 + v M U). A row that this would move too far gets a larger v.
    farthest = FARTHEST_MOVE * np.sqrt(count + SMALL_COUNT)
    variance = np.maximum(prior.row_variance, (np.abs(forecast - count) / farthest - 1) / forecast)
    return count + 1 / variance, 1 + 1 / (variance * forecast)


def _regress(
    count: Floats, exposure: Floats, z: Floats, effects: Sequence[Groups], markets: Groups
) -> tuple[CountRegression, Prior]:
    """The regression, and its solution under equal weights."""
    markets = Groups.of(markets.codes)
    effects = [Groups.of(effect.codes) for effect in effects] or [Groups(np.zeros(len(count), np.intp), 1)]
    has_flat_prior = any(_markets_in_a_level(effect, markets) < FEWEST_MARKETS_IN_A_LEVEL for effect in effects)
    other_effects = effects
    if has_flat_prior:
        # An effect that splits the markets, such as one of market and nest, has a factor for each of its levels.
        within_markets = [effect for effect in effects if _markets_in_a_level(effect, markets) == 1]
        markets = max([*within_markets, markets], key=lambda effect: effect.count)
        other_effects = [effect for effect in effects if Groups.of(effect.codes, markets.codes).count > markets.count]
        effects = [*other_effects, markets]

    target = count.astype(float)
    for effect in effects:
        never_sold = effect.sum(count) == 0
        target += (HALF_A_SALE * never_sold / effect.sizes)[effect.codes]

    z = _independent_columns(z, Absorber(effects))
    forecast, variance = fit_counts(target, exposure, z, effects)
    prior = Prior(np.maximum(forecast, LEAST_FORECAST), market_variance=0.0, row_variance=variance)

    precision = prior.forecast * prior.discount
    z = Absorber(effects, precision).remove(z)
    regression = CountRegression(
        count=count,
        target=target,
        z=z,
        effects=other_effects,
        markets=markets,
        has_flat_prior=has_flat_prior,
        leverage=_leverage(z, other_effects, precision),
    )
    equal_weights = np.ones(len(count))
    for turn in range(MOST_STEPS):
        last = prior
        prior = regression.step(last, equal_weights)
        move = np.log(prior.forecast / last.forecast)
        typical_move = np.sqrt(np.average(move**2, weights=precision))
        variance_move = abs(np.log(prior.row_variance / last.row_variance)) if turn else np.inf
        if max(typical_move, variance_move) < LAST_STEP:
            break
    return regression, prior


def _markets_in_a_level(effect: Groups, markets: Groups) -> float:
    """How many markets a row's level spans, as a harmonic mean over the rows."""
    cells = np.sort(effect.codes * markets.count + markets.codes)
    is_new_cell = np.diff(cells, prepend=-1) > 0
    spanned = np.bincount(cells[is_new_cell] // markets.count)
    return float(1 / np.mean(1 / spanned[effect.codes]))


def _independent_columns(z: Floats, absorber: Absorber) -> Floats:
    """Orthonormal columns that span `z` net of the effects. A column's missing values get a dummy of their own."""
    is_missing = ~np.isfinite(z)
    columns = np.column_stack([np.where(is_missing, 0, z), is_missing[:, is_missing.any(axis=0)]])
    columns = np.asfortranarray(columns[:, np.ptp(columns, axis=0) > 0])
    columns -= columns.mean(axis=0)
    columns /= np.linalg.norm(columns, axis=0)
    absorber.remove(columns)
    variances, directions = np.linalg.eigh(columns.T @ columns)
    kept = variances > COLLINEAR
    return np.asfortranarray(columns @ (directions[:, kept] / np.sqrt(variances[kept])))


def _leverage(z: Floats, effects: Sequence[Groups], precision: Floats) -> Floats:
    """Each row's leverage in the weighted regression, taking the effects to be unrelated to each other."""
    information = (z.T * precision) @ z
    unfitted_part = 1 - precision * np.sum(z @ np.linalg.pinv(information, rcond=COLLINEAR) * z, axis=1)
    for effect in effects:
        unfitted_part *= 1 - precision / effect.sum(precision)[effect.codes]
    return 1 - np.clip(unfitted_part, 0, 1)
