"""`endogeneity_test` and `instrument_test`. Their statistics are in `numerics/linear/orthogonality.py`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bundlereg.arrays import Floats
from bundlereg.data.columns import as_list
from bundlereg.diagnostics.many_instruments import J_LEVEL
from bundlereg.diagnostics.reliability import weakness
from bundlereg.errors import ConvergenceError, DataError, IdentificationError, IdentificationWarning, counted, listing
from bundlereg.estimators.assessment import first_stage, is_powerless, too_few_clusters
from bundlereg.estimators.conditions import Instruments, MomentConditions
from bundlereg.fitting.fit import Fit
from bundlereg.formula.instruments import Named
from bundlereg.formula.naming import columns_meant
from bundlereg.notes import Notes
from bundlereg.numerics.linear import factor
from bundlereg.numerics.linear.covariance import ErrorAssumption
from bundlereg.numerics.linear.diagnostics import ChiSquareTest
from bundlereg.numerics.linear.iv import Moments
from bundlereg.numerics.linear.orthogonality import c_statistic, control_function_statistic
from bundlereg.require import require_names

#: A column is among the instruments if no more than this part of its length lies outside their span. It is looser than
#: the test by which a redundant instrument is dropped, so that every such instrument passes.
_SPANNED = 10 * factor.COLLINEAR
_EXAMPLE = "as in `instrument_test('z')` or `instrument_test(['z', 'blp(x)'])`"


def endogeneity_test(fit: Fit) -> ChiSquareTest:
    """The control-function test of the price terms. All else that is endogenous, such as a nest's share, stays so."""
    from scipy.special import chdtrc, fdtrc  # the upper tails of the chi-squared and F distributions

    conditions = _conditions(fit, "endogeneity_test")
    system = conditions.system.solved()
    design = fit.sample.design
    terms = design.regressors.price_names
    if not terms:
        raise DataError(f"No regressor involves {fit.sample.table.roles.price!r}. Name the price column with `price=`.")
    prices, lengths = conditions.instruments[0].net(design.columns(terms))
    basis = system.equations[0].basis
    first_stage_errors = prices - basis @ (basis.T @ prices)
    controls = factor.span(first_stage_errors, lengths)
    df = controls.shape[1]
    if not df:
        raise IdentificationError(
            f"This fit takes {listing(terms)} as exogenous, so it has nothing to compare that with. Fit with an "
            "instrument for price, as in `share ~ price + x | z`, and test that fit."
        )

    errors = fit.estimator.analytic_errors(fit.estimate.options)
    statistic = control_function_statistic(system, controls, errors, fit.estimate.df_resid)
    if np.isnan(statistic) or too_few_clusters(errors, df):
        raise IdentificationError(_no_variance(errors, counted(df, "price term")))
    denominator_df = errors.degrees_of_freedom(fit.estimate.df_resid - df)
    pvalue = chdtrc(df, statistic) if denominator_df is None else fdtrc(df, denominator_df, statistic / df)

    is_tested = factor.column_lengths(first_stage_errors) > factor.COLLINEAR * lengths
    tested = [name for name, flag in zip(terms, is_tested) if flag]
    held = [name for name in tested if name in fit.estimate.fixed]
    given = f", given the fixed coefficient of {listing(held)}" if held else ""
    return ChiSquareTest(f"Exogeneity of {listing(tested)}{given}", statistic, df, float(pvalue))


def instrument_test(fit: Fit, terms: Any) -> ChiSquareTest:
    """The C test of some instruments, given the rest."""
    from scipy.linalg import block_diag
    from scipy.special import chdtrc

    require_names("terms", terms)
    texts = as_list(terms)
    if not texts or not all(isinstance(text, str) and text.strip() for text in texts):
        raise DataError(f"`terms` names the instruments to test, {_EXAMPLE}.")
    conditions = _conditions(fit, "instrument_test")
    system = conditions.system.solved()
    named = listing(texts)

    # The moments that remain without the suspects, as combinations of all of them.
    suspects = _suspects(fit, conditions, texts)
    remaining = [
        _Remaining.of(instruments, equation.basis, own_suspects)
        for instruments, equation, own_suspects in zip(conditions.instruments, system.equations, suspects)
    ]
    kept = block_diag(*(one.directions for one in remaining), *(np.eye(len(one.values)) for one in system.surveys))
    moments, parameters = system.slopes.shape
    df = moments - kept.shape[1]
    if not df:
        raise IdentificationError(
            f"`{named}` adds nothing to the other instruments and the effects, so there is nothing to test. If other "
            "terms hold the same columns, name those too."
        )
    if not system.identifies(kept):
        raise IdentificationError(
            f"Without `{named}` the other instruments do not identify the model, so they cannot test it. The fit has "
            f"{counted(moments - parameters, 'moment')} to spare, and this would take {df}. Add instruments"
            + (", or test fewer." if moments > parameters else ".")
        )

    errors = fit.estimator.analytic_errors(fit.estimate.options)
    # Like J, the statistic has no factor for clusters: the moments are not centred, which errs the other way.
    statistic, j_of_kept = c_statistic(system, kept, errors, None if errors.clusters else fit.estimate.df_resid)
    if np.isnan(statistic) or is_powerless(moments - parameters, errors):
        raise IdentificationError(_no_variance(errors, counted(moments - parameters, "spare moment")))
    doubt = _rejection(j_of_kept, kept.shape[1] - parameters)
    if doubt is None and not fit.estimator.is_joint:
        doubt = _weakness(fit, conditions, remaining[0], suspects[0])
    if doubt is not None:
        Notes().warn("doubtful-test", f"Without `{named}` {doubt}", IdentificationWarning)
    return ChiSquareTest(f"C test of {named}", statistic, df, float(chdtrc(df, statistic)))


@dataclass(frozen=True)
class _Remaining:
    """One equation's instruments without the suspects, as orthonormal `directions` in the basis of all of them.

    The first `included` span the exogenous regressors.
    """

    directions: Floats
    included: int

    @classmethod
    def of(cls, instruments: Instruments, basis: Floats, suspects: set[str]) -> "_Remaining":
        if not basis.size:
            return cls(np.zeros((0, 0)), 0)
        included = _without(instruments.included, suspects)
        columns = [*included, *_without(instruments.excluded, suspects)]
        net, lengths = instruments.net(np.array(columns).reshape(len(columns), len(basis)).T)
        coordinates = basis.T @ net
        # One that the fit dropped as redundant counts, since it may repeat a suspect. Any other unused one does not.
        is_spanned = factor.column_lengths(net - basis @ coordinates) <= _SPANNED * lengths
        independent = factor.independent(coordinates, list(np.flatnonzero(is_spanned)), lengths)
        return cls(np.linalg.qr(coordinates[:, independent]).Q, sum(k < len(included) for k in independent))


def _without(columns: Named, suspects: set[str]) -> list[Floats]:
    return [column for name, column in columns.items() if name not in suspects]


def _conditions(fit: Fit, test: str) -> MomentConditions:
    estimator = fit.estimator
    fit.require_estimate(f"`{test}`")
    if not estimator.has_analytic_errors:
        raise DataError(
            f"`{test}` needs moment equalities, and the bounds rest on inequalities. Test the same formula in `Logit` "
            "or `GNE` with `zeros='counts'`."
        )
    if not fit.estimate.converged:
        raise ConvergenceError(f"`{test}` needs an estimate, and this fit did not converge. Its notes say what to try.")
    return estimator.conditions(fit.estimate)


def _suspects(fit: Fit, conditions: MomentConditions, texts: list[str]) -> list[set[str]]:
    """For each equation, the names of the columns to test. Those of the cost equation are written `supply[z]`."""
    names = [[*one.excluded, *one.included] for one in conditions.instruments]
    if not fit.sample.design.instrumented and not fit.estimator.is_joint:
        raise IdentificationError("This fit has no instruments to test. Add some after a `|` in the formula.")
    suspects: list[set[str]] = [set() for _ in names]
    columns = fit.sample.table.columns.names
    for text in texts:
        if text in fit.estimate.identification.endogenous:
            raise DataError(f"`{text}` is endogenous in this fit, and no instrument. `endogeneity_test()` tests price.")
        if len(names) > 1 and text.startswith("supply[") and text.endswith("]"):
            of_costs = text.removeprefix("supply[").removesuffix("]")
            suspects[1].update(columns_meant(of_costs, names[1], columns, "instrument of the cost equation"))
            continue
        try:
            suspects[0].update(columns_meant(text, names[0], columns, "instrument"))
        except DataError as error:
            hint = " Write one of the cost equation as `supply[z]`." if len(names) > 1 else ""
            raise DataError(f"{error}{hint}") from None
    return suspects


def _rejection(j_of_kept: float, df: int) -> str | None:
    """The test takes the other moments as valid. In words, the doubt if their own J rejects that."""
    from scipy.special import chdtrc

    if not df or chdtrc(df, j_of_kept) >= J_LEVEL:
        return None
    return (
        f"J still rejects (p = {chdtrc(df, j_of_kept):.2g}), and the test takes all that remains as valid. So it can "
        "neither clear nor blame these instruments. Test more at once, or change the model."
    )


def _weakness(fit: Fit, conditions: MomentConditions, remaining: _Remaining, suspects: set[str]) -> str | None:
    """The test compares the estimates with and without the suspects, so the rest must be strong enough alone."""
    demand = conditions.system.equations[0]
    instrumented = {*fit.estimate.identification.endogenous, *suspects}
    names = [name for name in conditions.names if name in instrumented]
    moments = Moments(demand.basis @ remaining.directions, remaining.included, demand.x, demand.residuals)
    is_instrumented = np.array([name in instrumented for name in conditions.names], bool)
    errors = fit.estimate.options.errors
    _, stage = first_stage(moments, is_instrumented, names, errors, fit.sample.absorber.rank, demand.residuals)
    if stage is None or weakness(stage) is None:
        return None
    return (
        f"the instruments are weak: the {stage.title} of {stage.strength.idxmin()} is "
        f"{stage.strength.min():.1f}. So the test can miss an invalid instrument, or reject a valid one. Test fewer "
        "at once, or add a strong one that you trust."
    )


def _no_variance(errors: ErrorAssumption, what: str) -> str:
    if not errors.clusters:
        return f"The variance of the {what} is singular, as when a column picks out a single row. Leave that one out."
    clusters = min(way.count for way in errors.clusters)
    return f"With {clusters} clusters for {what}, the test would mean nothing. Use finer clusters, or a smaller model."
