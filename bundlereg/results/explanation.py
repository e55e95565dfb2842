"""Absorbed effects explained by the characteristics that they swallowed."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats
from bundlereg.data import spellings
from bundlereg.economy.economy import Economy
from bundlereg.errors import DataError, IdentificationWarning, listing
from bundlereg.estimators.interface import Linearisation
from bundlereg.estimators.regression import search_of
from bundlereg.families.drawn import Drawn
from bundlereg.families.search import TINY
from bundlereg.fitting.fit import Fit
from bundlereg.formula.columns import matrix
from bundlereg.formula.language.r_syntax import from_r
from bundlereg.formula.language.terms import parse, without_intercept
from bundlereg.inference.confidence import normal_intervals, require_level
from bundlereg.notes import Notes, Remedy
from bundlereg.numerics.linear.absorb import Absorber
from bundlereg.numerics.linear.diagnostics import ChiSquareTest
from bundlereg.numerics.linear.factor import inverse_root, require_independent
from bundlereg.numerics.sampling import bootstrap
from bundlereg.numerics.sampling.spread import spread
from bundlereg.parallel import SERIAL
from bundlereg.report.rounding import coefficients, outcome_of
from bundlereg.report.summary import Summary, Tabulated
from bundlereg.require import require_choice, require_memory


@dataclass(frozen=True, repr=False)
class Explanation(Tabulated):
    """The `params` and `bse` of the characteristics, and the `test` that they explain all of the `effect`."""

    effect: str
    params: pd.Series
    bse: pd.Series
    test: ChiSquareTest
    notes: Notes

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Normal intervals of level 1 - `alpha`, in columns 0 and 1."""
        require_level(alpha)
        return normal_intervals(self.params, self.bse, alpha)

    def summary(self) -> Summary:
        table = coefficients(pd.DataFrame({"coef": self.params, "std err": self.bse}), self.bse)
        facts = self.notes.state() | {"Effect": self.effect, "Fit of the effects": outcome_of(self.test)}
        return Summary("Absorbed effects, by minimum distance", facts, [table], self.notes)


def explain(fit: Fit, economy: Economy, formula: str, spread: bool) -> Explanation:
    """See `Results.explain_effects`."""
    from scipy import optimize, special

    require_choice("spread", spread, [True, False])
    sample = fit.sample
    notes = Notes()
    if not sample.absorber or not isinstance(formula, str):
        raise DataError(
            "`explain_effects` takes terms as text, such as 'sugar + mushy', and needs a fit with `absorb=`."
        )
    columns = sample.table.columns.take(np.flatnonzero(sample.design.used))
    several = len(sample.absorber.effects) > 1
    terms = parse(from_r(formula, columns.names, notes))
    recipe, x = matrix.build(
        (*parse("1"), *without_intercept(terms)) if several else terms, columns, sample.observed.context
    )
    spellings.report(columns, recipe.inputs, notes)
    constant = [
        k for k, of in enumerate(sample.absorber.effects) if np.allclose(x, x[of.first][of.codes], rtol=1e-9, atol=0)
    ]
    if not constant:
        raise DataError(
            f"`{formula}` is missing or varies within the levels of each absorbed effect "
            f"({listing(sample.design.effects)}). A term that varies belongs in the model's formula."
        )
    k = constant[0]
    x = x[sample.absorber.effects[k].first]
    values = economy.effects[k]
    variance = _covariance(fit, economy, k)
    require_independent(x, recipe.names, "over the levels of the effect. Remove it.")
    if several:
        # Beside other effects, only the differences between levels are identified.
        contrasts = np.linalg.qr(x[:, :1], mode="complete")[0][:, 1:].T
        x = contrasts @ x[:, 1:]
        values = contrasts @ values
        variance = contrasts @ variance @ contrasts.T

    def solved(extra: float) -> tuple[Floats, Floats, float]:
        root = inverse_root(variance + extra * np.eye(len(variance)))
        if len(root) < len(variance):
            raise DataError(
                "There are too few clusters to estimate the covariance of so many effects. Cluster more finely."
            )
        inverse = np.linalg.pinv(root @ x)
        params = inverse @ root @ values
        return params, np.linalg.norm(inverse, axis=1), float(np.sum((root @ (values - x @ params)) ** 2))

    (params, errors, distance) = solved(0)
    df = len(values) - x.shape[1]
    test = ChiSquareTest("Minimum distance", distance, df, float(special.chdtrc(df, distance)) if df else np.nan)
    if spread and distance > df > 0:
        # Paule and Mandel's variance: the one at which the distance equals its degrees of freedom.
        params, errors, _ = solved(optimize.brentq(lambda extra: solved(extra)[2] - df, 0, float(10 * values @ values)))
    elif test.pvalue < 0.01:
        remedy = Remedy("explain_effects", spread=True)
        notes.warn(
            "unexplained-effects",
            "The characteristics leave much of the effects unexplained, and these errors count only the effects' "
            f"sampling error, so they are too small. Use {remedy}.",
            IdentificationWarning,
            remedy,
        )
    names = list(recipe.names[several:])
    return Explanation(list(sample.design.effects)[k], pd.Series(params, names), pd.Series(errors, names), test, notes)


def _covariance(fit: Fit, economy: Economy, k: int) -> Floats:
    """That of the k-th effect's estimates, as if they were dummies' coefficients."""
    sample = fit.sample
    estimate = fit.estimate
    effect = fit.sample.absorber.effects[k]
    if estimate.bread is None or estimate.recovered.effects is not None or estimate.draws is not None:
        draw = fit.draws("resample")
        options = estimate.options
        reps = max(options.reps, 10 * effect.count)
        draws = bootstrap.run(lambda generator: economy.at(draw(generator)).effects[k], reps, options.seed, SERIAL)
        return np.nan_to_num(spread(np.array(draws.values)))
    require_memory(3 * sample.design.nobs * effect.count, f"The covariance of {effect.count:,} effects", "Use fewer.")
    absorber = sample.absorber
    form = fit.estimator.linearisation(estimate)
    others = Absorber([of for of in absorber.effects if of is not effect], absorber.weights)
    dummies = absorber.scale(others.remove(np.asfortranarray(np.eye(effect.count)[effect.codes])))
    influence = dummies @ np.linalg.pinv(dummies.T @ dummies, rcond=1e-10, hermitian=True)
    influence += form.at(form.centre).basis @ (estimate.bread.T @ _slopes(fit, economy, form, k))
    errors = estimate.options.errors
    if errors.kind == "nonrobust":
        return influence.T @ influence * np.sum(absorber.scale(economy.xi) ** 2) / estimate.df_resid
    return errors.variance(influence, absorber.scale(economy.xi), estimate.df_resid)


def _slopes(fit: Fit, economy: Economy, form: Linearisation, k: int) -> Floats:
    """The k-th effect's, in each free parameter. As in the estimate's `bread`, a tiny deviation goes by its square."""
    params = fit.estimate.params.copy()
    search = search_of(fit.sample, fit.family, fit.estimate.options.fixed)
    tiny = [name for name in form.squared if abs(params[name]) < TINY * search.scale[name]]
    params.loc[tiny] = TINY * search.scale.loc[tiny]
    here = economy.at(Drawn(params)).effects[k]
    slopes = np.zeros((len(form.names), len(here)))
    for place, name in enumerate(form.names):
        step = 1e-6 * (abs(params[name]) or 1)
        moved = economy.at(Drawn(params + step * (params.index == name))).effects[k]
        slopes[place] = (moved - here) / step / (2 * params[name] if name in tiny else 1)
    return slopes
