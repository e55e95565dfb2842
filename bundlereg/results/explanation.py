"""Absorbed effects explained by the characteristics that they swallowed, by minimum distance (Nevo 2000).

A characteristic that is constant within each level of an absorbed effect has no coefficient in the fit. Let d hold
the estimated effects, with one entry for each level, and let V be their covariance. If X holds the characteristics by
level, their coefficients are the generalised least squares fit of d on X:

    b = (X' V^-1 X)^-1 X' V^-1 d,    with covariance (X' V^-1 X)^-1.

The distance that remains, (d - X b)' V^-1 (d - X b), is chi-squared if the characteristics explain the effects in
full. Its degrees of freedom are the number of levels less the number of characteristics.

A V that was clustered or bootstrapped rests on G clusters only, and weights from its inverse would follow its noise.
The levels then weigh equally, and the covariance is a sandwich:

    b = P d,    with P = (X' X)^-1 X' and covariance P V P'.

The distance is then Hotelling's T^2: on k degrees of freedom, (G - k) / (k (G - 1)) times it is F(k, G - k).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats
from bundlereg.data import spellings
from bundlereg.data.groups import Groups
from bundlereg.economy.economy import Economy
from bundlereg.errors import DataError, IdentificationWarning, listing
from bundlereg.estimators.estimate import Estimate
from bundlereg.estimators.interface import Linearisation
from bundlereg.estimators.regression import search_of
from bundlereg.families.drawn import Drawn
from bundlereg.families.search import TINY
from bundlereg.fitting.fit import Fit
from bundlereg.formula.columns import matrix
from bundlereg.formula.language.r_syntax import from_r
from bundlereg.formula.language.terms import parse, without_intercept
from bundlereg.inference.confidence import normal_intervals, require_level
from bundlereg.inference.draws import resampled
from bundlereg.notes import Notes, Remedy
from bundlereg.numerics.linear.absorb import Absorber
from bundlereg.numerics.linear.covariance import positive_sandwich
from bundlereg.numerics.linear.diagnostics import ChiSquareTest
from bundlereg.numerics.linear.factor import inverse_root, require_independent
from bundlereg.numerics.sampling import bootstrap
from bundlereg.numerics.sampling.spread import covariance_of_draws
from bundlereg.parallel import SERIAL
from bundlereg.report.rounding import coefficients, outcome_of
from bundlereg.report.rows import Shown
from bundlereg.report.summary import Summary, Tabulated
from bundlereg.require import require_choice, require_memory
from bundlereg.sample import Sample
from bundlereg.sample.effects import is_constant_within

#: A characteristic is constant within a level if its values differ by less than this part, which is rounding error.
_SAME_VALUE = 1e-9
#: The level at which the test warns. It is below the usual 5%, so that sound fits rarely get the warning.
_TEST_LEVEL = 0.01
#: The fewest bootstrap draws for each level of the effect. A covariance matrix needs many more draws than it has rows.
_DRAWS_PER_LEVEL = 10
#: Beside other effects the dummies are collinear. An eigenvalue below this part of the largest is taken for that zero.
_COLLINEAR_DUMMIES = 1e-10
#: The step of a forward difference, as a part of the parameter. It is a conventional size.
_RELATIVE_STEP = 1e-6


@dataclass(frozen=True, repr=False)
class Explanation(Tabulated):
    """The `params` and `bse` of the characteristics, and the `test` that they explain all of the `effect`."""

    effect: str
    params: pd.Series
    bse: pd.Series
    test: ChiSquareTest
    notes: Notes
    _df: int | None = None

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals of level 1 - `alpha`, in columns 0 and 1. They are normal, or after clustering use t."""
        require_level(alpha)
        return normal_intervals(self.params, self.bse, alpha, self._df)

    def summary(
        self, *, keep: Any = None, drop: Any = None, digits: int | None = None, title: str | None = None
    ) -> Summary:
        """The arguments are those of a fit's `summary`."""
        shown = Shown.read("Absorbed effects, by minimum distance", keep=keep, drop=drop, digits=digits, title=title)
        figures = shown.rows(pd.DataFrame({"coef": self.params, "std err": self.bse}))
        table = coefficients(figures, figures["std err"], shown.digits)
        facts = self.notes.state() | {"Effect": self.effect, "Fit of the effects": outcome_of(self.test)}
        return Summary(shown.title, facts, [table], self.notes)


@dataclass(frozen=True)
class _LeastDistance:
    """The coefficients b, their standard errors, and the distance that remains, which is NaN if V has no inverse."""

    params: Floats
    errors: Floats
    distance: float


def explain(fit: Fit, economy: Economy, formula: str, spread: bool) -> Explanation:
    """See `Results.explain_effects`."""
    require_choice("spread", spread, [True, False])
    sample = fit.sample
    notes = Notes()
    if not sample.absorber or not isinstance(formula, str):
        raise DataError(
            "`explain_effects` takes terms as text, such as 'sugar + mushy', and needs a fit with `absorb=`."
        )
    names, x_by_row = _characteristics(sample, formula, notes)
    which = _effect_that_absorbs(sample, x_by_row, formula)
    x = x_by_row[sample.absorber.effects[which].first]
    effects = economy.effects[which]
    ways = _clusters(fit)
    is_cluster = _is_a_way_of_clustering(sample, which, ways)
    covariance = _covariance(fit, economy, which)
    require_independent(x, names, "over the levels of the effect. Remove it.")
    if len(sample.absorber.effects) > 1:
        # Beside other effects, only the differences between levels are identified. So multiply through by a basis of
        # the vectors that are orthogonal to the constant, which is the first column and then drops out.
        basis = np.linalg.qr(x[:, :1], mode="complete")[0]
        contrasts = basis[:, 1:].T
        names = names[1:]
        x = contrasts @ x[:, 1:]
        effects = contrasts @ effects
        covariance = contrasts @ covariance @ contrasts.T

    df = len(effects) - x.shape[1]
    clusters = min((way.count for way in ways), default=None)
    solution = _least_distance(effects, x, covariance)
    test = _test(np.nan if is_cluster else solution.distance, df, clusters)
    if clusters is not None:
        is_untested = df > 0 and np.isnan(test.pvalue)
        if is_untested and not spread:
            notes.add("The clusters cannot test the fit of these effects, so the errors allow for scatter round it.")
        spread = spread or is_untested
        solution = _equally_weighted(effects, x, covariance, spread)
    elif np.isnan(solution.distance):
        raise DataError("The effects' covariance is singular, as when a level has one row. Leave out such levels.")
    elif spread and solution.distance > df > 0:
        solution = _with_scatter(effects, x, covariance, df)
    if not spread and test.pvalue < _TEST_LEVEL:
        remedy = Remedy("explain_effects", spread=True)
        notes.warn(
            "unexplained-effects",
            "The characteristics leave much of the effects unexplained, and these errors count only the effects' "
            f"sampling error, so they are too small. Use {remedy}.",
            IdentificationWarning,
            remedy,
        )
    return Explanation(
        effect=list(sample.design.effects)[which],
        params=pd.Series(solution.params, names),
        bse=pd.Series(solution.errors, names),
        test=test,
        notes=notes,
        _df=None if clusters is None else min(clusters - 1, df if spread and df else clusters),
    )


def _test(distance: float, df: int, clusters: int | None) -> ChiSquareTest:
    from scipy.special import chdtrc, fdtrc

    if not df:
        return ChiSquareTest("Minimum distance", distance, df, np.nan)
    if clusters is None:
        pvalue = chdtrc(df, distance)
    else:
        pvalue = fdtrc(df, clusters - df, distance * (clusters - df) / (df * (clusters - 1)))
    return ChiSquareTest("Minimum distance", distance, df, float(pvalue))


def _equally_weighted(effects: Floats, x: Floats, covariance: Floats, spread: bool) -> _LeastDistance:
    """Least squares with a sandwich. With `spread`, the true effects scatter with a variance t, and V becomes V + t I.

    The residuals r = M d have the expected sum of squares trace(M V) + t trace(M), which gives t.
    """
    projection = np.linalg.pinv(x)
    residual_maker = np.eye(len(x)) - x @ projection
    df = len(x) - x.shape[1]
    scatter = 0.0
    if spread and df:
        scatter = max(np.sum((residual_maker @ effects) ** 2) - np.sum(residual_maker * covariance), 0) / df
    sandwich = positive_sandwich(projection, covariance + scatter * np.eye(len(x)))  # two ways may give no variance
    return _LeastDistance(projection @ effects, np.sqrt(np.diag(sandwich)), distance=np.nan)


def _least_distance(effects: Floats, x: Floats, covariance: Floats) -> _LeastDistance:
    """Generalised least squares. With a matrix W such that W' W = V^-1, it is the ordinary regression of W d on W X."""
    root = inverse_root(covariance)
    if len(root) < len(covariance):
        unknown = np.full(x.shape[1], np.nan)
        return _LeastDistance(unknown, unknown, distance=np.nan)
    pseudo_inverse = np.linalg.pinv(root @ x)
    params = pseudo_inverse @ root @ effects
    # W d has the identity for its covariance, so a coefficient's variance is the sum of squares of its row.
    errors = np.linalg.norm(pseudo_inverse, axis=1)
    weighted_residual = root @ (effects - x @ params)
    return _LeastDistance(params, errors, distance=float(np.sum(weighted_residual**2)))


def _with_scatter(effects: Floats, x: Floats, covariance: Floats, df: int) -> _LeastDistance:
    """The fit when the true effects scatter round X b with a variance t, so that V becomes V + t I.

    As in Paule and Mandel's method, t is the value at which the distance equals its degrees of freedom.
    """
    from scipy.optimize import brentq

    def solution(scatter: float) -> _LeastDistance:
        return _least_distance(effects, x, covariance + scatter * np.eye(len(covariance)))

    # The distance is at most d'd / t, so at this t it is at most a tenth, and below any degrees of freedom.
    ample = float(10 * effects @ effects)
    return solution(brentq(lambda scatter: solution(scatter).distance - df, 0, ample))


def _characteristics(sample: Sample, formula: str, notes: Notes) -> tuple[list[str], Floats]:
    """The formula's columns on the rows of the regression, with their names. Several effects need a constant first."""
    columns = sample.table.columns.take(np.flatnonzero(sample.design.used))
    terms = parse(from_r(formula, columns.names, notes))
    if len(sample.absorber.effects) > 1:
        terms = (*parse("1"), *without_intercept(terms))
    recipe, x = matrix.build(terms, columns, sample.observed.context)
    spellings.report(columns, recipe.inputs, notes)
    return list(recipe.names), x


def _effect_that_absorbs(sample: Sample, x: Floats, formula: str) -> int:
    """The position of the first absorbed effect within whose levels every column of `x` is constant."""
    for which, levels in enumerate(sample.absorber.effects):
        first_of_level = x[levels.first][levels.codes]
        if np.allclose(x, first_of_level, rtol=_SAME_VALUE, atol=0):
            return which
    raise DataError(
        f"`{formula}` is missing or varies within the levels of each absorbed effect "
        f"({listing(sample.design.effects)}). A term that varies belongs in the model's formula."
    )


def _has_formula(estimate: Estimate) -> bool:
    return estimate.bread is not None and estimate.recovered.effects is None and estimate.draws is None


def _clusters(fit: Fit) -> tuple[Groups, ...]:
    """The ways in which V is clustered, by a formula or by resampling."""
    options = fit.estimate.options
    return options.errors.clusters if _has_formula(fit.estimate) else fit.estimator.clusters(options).ways


def _is_a_way_of_clustering(sample: Sample, which: int, ways: tuple[Groups, ...]) -> bool:
    """Whether the effect's levels are the clusters. A level's residuals sum to zero, so V then lacks its own error.

    The scatter of the effects holds that error instead, but not one that several levels share.
    """
    effect = sample.absorber.effects[which]
    containing = [way for way in ways if is_constant_within(way, effect)]
    if any(way.count < effect.count for way in containing):
        name = list(sample.design.effects)[which]
        raise DataError(
            f"Each level of {name} lies within one cluster, so the clusters say nothing of the effects' errors. "
            f"Explain them after {Remedy('fit', cluster=name)}."
        )
    return bool(containing)


def _covariance(fit: Fit, economy: Economy, which: int) -> Floats:
    """V, the covariance of one absorbed effect's estimates, as if they were the coefficients of dummies."""
    estimate = fit.estimate
    if _has_formula(estimate):
        return _analytic_covariance(fit, economy, which)
    draw = resampled(fit.estimator, estimate)
    options = estimate.options
    reps = max(options.reps, _DRAWS_PER_LEVEL * fit.sample.absorber.effects[which].count)
    draws = bootstrap.run(lambda generator: economy.at(draw(generator)).effects[which], reps, options.seed, SERIAL)
    return np.nan_to_num(covariance_of_draws(np.array(draws.values)))


def _analytic_covariance(fit: Fit, economy: Economy, which: int) -> Floats:
    """The sandwich covariance of the effects, from the influence of each row's xi on them.

    Let D hold the effect's dummies, net of any other effects. A row's xi moves the effects directly, and also through
    the estimated parameters theta:

        error in d = (D'D)^-1 D' xi + (dd / dtheta) (error in theta).
    """
    sample = fit.sample
    estimate = fit.estimate
    assert estimate.bread is not None
    absorber = sample.absorber
    effect = absorber.effects[which]
    # Up to three arrays of rows by levels are held at once.
    require_memory(3 * sample.design.nobs * effect.count, f"The covariance of {effect.count:,} effects", "Use fewer.")
    linearisation = fit.estimator.linearisation(estimate)

    other_effects = Absorber([other for other in absorber.effects if other is not effect], absorber.weights)
    dummies = absorber.scale(other_effects.remove(np.asfortranarray(np.eye(effect.count)[effect.codes])))
    influence = dummies @ np.linalg.pinv(dummies.T @ dummies, rcond=_COLLINEAR_DUMMIES, hermitian=True)

    # The error in theta is bread Z' xi, where Z is an orthonormal basis of the instruments.
    instruments = linearisation.moments_at(linearisation.centre).basis
    influence += instruments @ (estimate.bread.T @ _slopes(fit, economy, linearisation, which))

    xi = absorber.scale(economy.xi)
    errors = estimate.options.errors
    if errors.kind == "nonrobust":
        return influence.T @ influence * np.sum(xi**2) / estimate.df_resid
    return errors.variance(influence, xi, estimate.df_resid)


def _slopes(fit: Fit, economy: Economy, linearisation: Linearisation, which: int) -> Floats:
    """dd / dtheta by forward differences, with a row for each free parameter and a column for each level.

    A standard deviation near zero has no first-order effect. As in the estimate's `bread`, the derivative is then in
    its square: dd / d(sigma^2) = (dd / dsigma) / (2 sigma), taken a little way from zero.
    """
    params = fit.estimate.params.copy()
    search = search_of(fit.sample, fit.family, fit.estimate.options.fixed)
    near_zero = [name for name in linearisation.squared if abs(params[name]) < TINY * search.scale[name]]
    params.loc[near_zero] = TINY * search.scale.loc[near_zero]
    effects = economy.at(Drawn(params)).effects[which]
    slopes = np.zeros((len(linearisation.names), len(effects)))
    for place, name in enumerate(linearisation.names):
        step = _RELATIVE_STEP * (abs(params[name]) or 1)
        moved_params = params.copy()
        moved_params[name] += step
        moved_effects = economy.at(Drawn(moved_params)).effects[which]
        slopes[place] = (moved_effects - effects) / step
        if name in near_zero:
            slopes[place] /= 2 * params[name]
    return slopes
