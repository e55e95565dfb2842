"""From the minimum of the GMM objective to an estimate with its covariance, its first stage and its test.

Let g be the stacked moments, S their variance, W the weight, and G minus the Jacobian of g in the parameters. Then

    covariance = B S B',    B = (G' W G)^-1 G' W.

B is called the bread. A parameter that stalled, or that rests on its floor, is taken as fixed and has no column in G.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Mask
from bundlereg.errors import counted, listing
from bundlereg.estimators.assessment import estimate_of
from bundlereg.estimators.conditions import Instruments, MomentConditions
from bundlereg.estimators.estimate import Estimate, Evidence, Identification, Matched, Recovered, RowWeights
from bundlereg.estimators.gmm import near_zero, relevance, runaways, searching
from bundlereg.estimators.gmm.relevance import LinearisedEquation
from bundlereg.estimators.gmm.setup import Blocks
from bundlereg.estimators.joint.micro import Surveys
from bundlereg.estimators.labels import Labels
from bundlereg.estimators.regression import require_relevance
from bundlereg.estimators.stalls import Stalls
from bundlereg.families.search import TINY
from bundlereg.numerics.linear import diagnostics
from bundlereg.numerics.linear.covariance import ErrorAssumption, influence
from bundlereg.numerics.linear.diagnostics import ChiSquareTest
from bundlereg.numerics.linear.iv import Steps
from bundlereg.numerics.linear.orthogonality import Equation, MomentSystem, SurveyMoments
from bundlereg.numerics.nonlinear.blocks import Point, RegressionBlock
from bundlereg.numerics.nonlinear.gmm import GMMProblem

#: A moment whose standard deviation is below this fraction of the largest has only rounding error, and is not rescaled.
NO_DEVIATION = 1e-9
#: The summary names so many of the cost equation's instruments, to keep its line short.
LISTED_INSTRUMENTS = 6

#: A standard deviation below this fraction of its scale has a millionth of a usual one's effect on the moments.
_AS_GOOD_AS_ZERO = 1e-3


@dataclass(frozen=True)
class ThetaStatus:
    """Where the search left the entries of theta, by name.

    The `tiny` ones are standard deviations near zero, which `near_zero.py` treats. The `floored` ones rest on their
    lower bound. Those, other than standard deviations, are `held_at_floor`. `held` has their values, and those of the
    `stalls`. All others are `estimated`, and get a standard error.
    """

    tiny: list[str]
    floored: list[str]
    held_at_floor: list[str]
    stalls: Stalls
    held: dict[str, float]
    estimated: list[str]


def assess(blocks: Blocks, problem: GMMProblem, solved: Steps, remarks: tuple[str, ...]) -> Estimate:
    """The estimate at the `solved` parameters, which are the linear coefficients followed by theta."""
    options = blocks.options
    params = solved.params
    theta = problem.theta(params)
    gradient, is_flat = problem.gradient(params, solved.root)
    details = searching.details(problem, solved, gradient)
    point = problem.point(theta)

    # Which parameters get a standard error.
    status = _theta_status(blocks, problem, params)
    is_estimated = ~np.isin(blocks.names, list(status.held))
    estimated_names = [name for name in blocks.names if name not in status.held]
    labels = Labels(estimated_names, blocks.shown, options.fixed | status.held)
    demand_parameters = len(blocks.demand.names) + len(status.estimated) + blocks.sample.absorber.rank
    df_resid = blocks.sample.design.nobs - demand_parameters

    # The moments g, and their variance S.
    moments = problem.gaps(params, np.eye(len(solved.root)))
    residuals = [block.residuals(point, beta) for block, beta in _regression_blocks(problem, params)]
    variance = _moment_variance(problem, params, residuals, df_resid)
    test_variance = problem.variance(params) if blocks.is_joint else _moment_variance(problem, params, residuals, None)
    contributions = np.hstack([block.contributions(point, beta) for block, _, beta in problem.each(params)])
    recovered, matched, figures = _other_results(blocks, point, moments, variance)

    # The Jacobian G, and the bread B.
    whole_jacobian, equations = _linearise(blocks, problem, params, status.tiny, status.estimated, residuals)
    jacobian = whole_jacobian[:, is_estimated]
    endogenous = relevance.endogenous_names(blocks, status.estimated)
    is_instrumented = np.isin(estimated_names, [*endogenous, *status.estimated])
    _require_full_rank(blocks, jacobian, solved.root, equations[0], estimated_names, is_instrumented)
    bread = influence(jacobian, solved.root)

    # The strength of the instruments, and the test of the overidentifying restrictions.
    first_stage_table, strength = relevance.instrument_strength(blocks, equations, status.estimated)
    test_jacobian = jacobian
    if problem.limits is not None:
        # The parameters can move only along the constraints that bind, which leaves more restrictions to test.
        limits = problem.limits.given(~np.isin(blocks.free, status.estimated), theta)
        test_jacobian = jacobian @ limits.along(params[is_estimated])
    test = _overidentification(blocks, test_jacobian, moments, test_variance, solved.root)

    bread_rows = dict(zip(estimated_names, bread))
    named_bread = pd.DataFrame(bread, index=estimated_names)
    evidence = Evidence(
        stopped_short=() if is_flat else (_not_flat(problem),),
        binding=_binding_constraints(blocks, problem, theta, status),
        at_floor=tuple(status.held_at_floor),
        stalls=status.stalls.reasons,
        took_others=tuple(status.stalls.took_others),
        first_stage=strength,
        influences=partial(_influences, contributions, _of_substitution(blocks, bread_rows, status, endogenous)),
        from_surveys=_covariance_from_surveys(blocks, named_bread, variance),
        row_weights=_row_weights(blocks, named_bread, equations[0]),
        stacked_rows=RowWeights(contributions, named_bread, np.ones(len(contributions))) if blocks.is_joint else None,
        figures=figures,
        remarks=remarks,
    )
    identification = Identification(
        endogenous=tuple(endogenous),
        instruments=blocks.demand.instruments,
        first_stage=first_stage_table,
        overidentification=test,
    )
    estimate = estimate_of(
        solved=replace(solved, params=params[is_estimated]),
        labels=labels,
        bread=bread,
        variance=variance if options.is_analytic else None,
        df_resid=df_resid,
        options=options,
        method="one-step GMM",
        identification=identification,
        evidence=evidence,
    )
    estimate = replace(
        estimate,
        converged=estimate.converged and not status.stalls.took_others,
        method=_method_name(blocks, estimate.method),
        details=details,
        gradient=pd.Series(gradient, blocks.free),
        recovered=recovered,
        matched=matched,
        solved=solved,
        ran_away=tuple(status.stalls.ran_away),
    )
    deviations = [name for name in status.estimated if name in blocks.search.even]
    return near_zero.with_errors_of_sigma(estimate, deviations, status.tiny)


def _theta_status(blocks: Blocks, problem: GMMProblem, params: Floats) -> ThetaStatus:
    names = blocks.free
    theta = problem.theta(params)
    deviations = blocks.search.even
    tiny = _tiny_deviations(blocks, problem, theta)
    # The objective is flat in a standard deviation at zero, so the search may stop just short of that floor.
    is_at_zero = np.isin(names, tiny) & (np.abs(theta) < _AS_GOOD_AS_ZERO * problem.scale)
    reached = np.where(is_at_zero, 0, theta)
    floored = [name for name, value, floor in zip(names, reached, problem.floor) if value <= floor]
    held_at_floor = [name for name in floored if name not in deviations]
    stalls = runaways.search_end(blocks, problem, params).stalls(held=held_at_floor, skipped=tiny)
    held = {name: value for name, value in zip(names, theta) if name in held_at_floor or name in stalls.reasons}
    estimated = [name for name in names if name not in held]
    return ThetaStatus(
        tiny=tiny, floored=floored, held_at_floor=held_at_floor, stalls=stalls, held=held, estimated=estimated
    )


def _tiny_deviations(blocks: Blocks, problem: GMMProblem, theta: Floats) -> list[str]:
    is_small = np.abs(theta) < TINY * problem.scale
    return [name for name, small in zip(blocks.free, is_small) if small and name in blocks.search.even]


def _regression_blocks(problem: GMMProblem, params: Floats) -> list[tuple[RegressionBlock, Floats]]:
    """Demand's block and any cost equation's, each with its linear coefficients."""
    return [(block, beta) for block, _, beta in problem.each(params) if isinstance(block, RegressionBlock)]


def _moment_variance(problem: GMMProblem, params: Floats, residuals: list[Floats], df_resid: int | None) -> Floats:
    """S, under the fit's assumption on the errors. `df_resid` turns on the small-sample factors."""
    if problem.errors.kind != "nonrobust":
        return problem.variance(params, partial(problem.errors.variance, df_resid=df_resid))
    instruments = [block.moments.basis for block in problem.blocks if isinstance(block, RegressionBlock)]
    homoskedastic = problem.errors.stacked_variance(instruments, residuals, df_resid)
    # The regressions' moments come first. Any micro moments keep their own variance.
    variance = problem.variance(params, ErrorAssumption().variance)
    variance[: len(homoskedastic), : len(homoskedastic)] = homoskedastic
    return variance


def _linearise(
    blocks: Blocks, problem: GMMProblem, params: Floats, tiny: list[str], estimated: list[str], residuals: list[Floats]
) -> tuple[Floats, list[LinearisedEquation]]:
    """G by moment and parameter, held or not; and each equation as a regression on its derivatives.

    The derivatives in a tiny standard deviation are those in its square, taken a little above zero.
    """
    regression_blocks = _regression_blocks(problem, params)
    is_tiny = np.isin(blocks.free, tiny)
    theta = np.where(is_tiny, TINY * problem.scale, problem.theta(params))
    chain_rule = np.where(is_tiny, 2 * theta, 1)  # d sigma^2 / d sigma
    point = problem.point(theta)
    jacobian = np.hstack([problem.slopes, -problem.derivatives(point) / chain_rule])

    is_estimated = np.isin(blocks.free, estimated)
    equations = []
    for (block, beta), own_residuals in zip(regression_blocks, residuals):
        linearised = block.linearised(point, beta)
        in_coefficients = linearised.x[:, : len(beta)]
        in_theta = linearised.x[:, len(beta) :] / chain_rule
        x = np.hstack([in_coefficients, in_theta[:, is_estimated]])
        equations.append(LinearisedEquation(replace(linearised, x=x), own_residuals))
    return jacobian, equations


def joint_conditions(blocks: Blocks, estimate: Estimate) -> MomentConditions:
    """The moments of a joint fit, linearised at its estimate. The `blocks` hold any parameter that stalled."""
    problem = blocks.whole_problem()
    params = estimate.params[blocks.names].to_numpy()
    theta = problem.theta(params)
    tiny = _tiny_deviations(blocks, problem, theta)
    point = problem.point(theta)
    regression_blocks = _regression_blocks(problem, params)
    residuals = [block.residuals(point, beta) for block, beta in regression_blocks]
    jacobian, linearised = _linearise(blocks, problem, params, tiny, blocks.free, residuals)

    # An equation has columns for its own coefficients and for theta. Those of the other's coefficients are zero.
    equations = []
    first = 0
    for (block, beta), own in zip(regression_blocks, linearised):
        x = np.zeros((len(own.residuals), len(params)))
        x[:, np.r_[first : first + len(beta), len(params) - len(theta) : len(params)]] = own.moments.x
        equations.append(Equation(block.moments.basis, x, own.residuals))
        first += len(beta)
    surveys = []
    if blocks.surveys is not None:
        survey = problem.blocks[-1]
        micro = _micro_places(blocks.surveys)
        surveys.append(SurveyMoments(survey.values(point), jacobian[micro], survey.own_variance(point)))
    instruments = [Instruments.of(sample) for sample in blocks.samples]
    return MomentConditions(MomentSystem(equations, surveys), instruments, tuple(blocks.names))


def _require_full_rank(
    blocks: Blocks, jacobian: Floats, root: Floats, demand: LinearisedEquation, names: list[str], is_instrumented: Mask
) -> None:
    """The rank condition: no column of G may be a combination of the others."""
    if blocks.is_joint:
        # Blocks in different units are comparable only once they are weighted.
        weighted = root @ jacobian
        require_relevance(weighted, np.linalg.norm(weighted, axis=0), names, is_instrumented)
    else:
        require_relevance(jacobian, np.linalg.norm(demand.moments.x, axis=0), names, is_instrumented)


def _overidentification(
    blocks: Blocks, jacobian: Floats, moments: Floats, variance: Floats, root: Floats
) -> ChiSquareTest | None:
    """The test that the moments are zero, if there are more of them than parameters.

    After two or more steps the weight is efficient, and J = g' W g. After one step, or under other errors, it is
    not. Then, with the columns of N spanning all that is orthogonal to G, J = g' N (N' S N)^-1 N' g.
    """
    moment_count, parameter_count = jacobian.shape
    df = moment_count - parameter_count
    if df < 1:
        return None
    if blocks.options.is_efficient:
        return diagnostics.moment_test("Hansen J", root @ moments, df)

    # Each moment is divided by its standard deviation, so that the blocks' units do not affect the inverse.
    # Any scale gives the same J, so the size of a variance serves where two-way clustering has made it negative.
    deviation = np.sqrt(np.abs(np.diag(variance)))
    largest = deviation.max()
    deviation = np.where(deviation > NO_DEVIATION * largest, deviation, largest or 1)
    correlation = variance / np.outer(deviation, deviation)
    test_root = diagnostics.spare_root(jacobian / deviation[:, None], correlation) / deviation
    is_classical = blocks.options.errors.kind == "nonrobust" and not blocks.is_joint
    return diagnostics.moment_test("Sargan" if is_classical else "Hansen J", test_root @ moments, df)


def _other_results(
    blocks: Blocks, point: Point, moments: Floats, variance: Floats
) -> tuple[Recovered, Matched, dict[str, float]]:
    """Mean utility, what the fit matches beside shares, and the figures on a cost equation that the checks read."""
    if not blocks.is_joint:
        return Recovered(delta=_mean_utility_if_known(blocks, point)), Matched(), {}
    demand = blocks.demand_at(point)
    matched = Matched()
    figures = {}
    if blocks.surveys is not None:
        matched = Matched(micro=_micro_table(blocks.surveys, moments, variance))
    supply = blocks.supply
    if supply is not None:
        cost_instruments = blocks.regressions[1].instruments
        facts = {
            "Cost equation": " ".join(supply.text.split()),
            "Cost instruments": listing(cost_instruments, LISTED_INSTRUMENTS),
        }
        if supply.sample.absorber:
            facts["Cost effects"] = listing(supply.sample.design.effects)
        matched = replace(matched, game="bertrand", facts=facts)
        figures = {"floored_costs": float(supply.floored(demand)), "cost_instruments": len(cost_instruments)}
    return Recovered(delta=demand.delta), matched, figures


def _mean_utility_if_known(blocks: Blocks, point: Point) -> Floats | None:
    """Delta, if the search of demand alone has all of it in every market. That saves inverting the shares again."""
    sample = blocks.sample
    share_terms = blocks.family.share_terms
    has_every_market = len(sample.markets) == sample.table.markets.groups.count
    searches_a_coefficient = any(name in sample.design.names for name in blocks.search.start.index)
    if not has_every_market or searches_a_coefficient or share_terms.names:
        return None
    return point.outcome + share_terms.left


def _micro_table(surveys: Surveys, moments: Floats, variance: Floats) -> pd.DataFrame:
    micro = _micro_places(surveys)
    columns = {
        "target": surveys.targets,
        "fitted": surveys.targets - moments[micro],
        "std_err": np.sqrt(np.diag(variance)[micro]),  # two-way clustering can make the others negative
    }
    return pd.DataFrame(columns, pd.Index([moment.label for moment in surveys.moments], name="moment"))


def _covariance_from_surveys(blocks: Blocks, bread: pd.DataFrame, variance: Floats) -> pd.DataFrame | None:
    """The part of the parameters' covariance that is due to the micro moments."""
    if blocks.surveys is None:
        return None
    micro = _micro_places(blocks.surveys)
    of_micro = bread.to_numpy()[:, micro]
    return pd.DataFrame(of_micro @ variance[micro, micro] @ of_micro.T, bread.index, bread.index)


def _row_weights(blocks: Blocks, bread: pd.DataFrame, demand: LinearisedEquation) -> RowWeights:
    """Demand's moments come first in g. In a joint fit, only its linear coefficients are sure to rest on them."""
    basis = demand.moments.basis
    names = list(blocks.demand.names) if blocks.is_joint else bread.index
    return RowWeights(basis, bread.loc[names].iloc[:, : basis.shape[1]], demand.residuals)


def _micro_places(surveys: Surveys) -> slice:
    """The micro moments come last in g."""
    return slice(-len(surveys.targets), None)


def _of_substitution(
    blocks: Blocks, bread_rows: dict[str, Floats], status: ThetaStatus, endogenous: list[str]
) -> dict[str, Floats]:
    """The rows of B for the parameters of price and substitution, on which the checks look for influential rows."""
    names = [*status.estimated, *blocks.sample.design.regressors.price_names]
    if not blocks.is_joint:
        names += endogenous
    return {name: row for name, row in bread_rows.items() if name in names}


def _influences(contributions: Floats, bread_rows: dict[str, Floats]) -> dict[str, Floats]:
    """For each parameter, how much each row of the data moves it. `contributions` is by row and moment."""
    return {name: contributions @ row for name, row in bread_rows.items()}


def _binding_constraints(blocks: Blocks, problem: GMMProblem, theta: Floats, status: ThetaStatus) -> tuple[str, ...]:
    in_words = [f"{name} >= 0" for name in status.floored]
    if problem.limits is not None:
        in_words += blocks.family.in_words(problem.limits.binding(theta))
    return tuple(in_words)


def _method_name(blocks: Blocks, method: str) -> str:
    additions = []
    if blocks.supply is not None:
        additions.append("supply")
    if blocks.surveys is not None:
        additions.append("micro moments")
    return f"{method} with {' and '.join(additions)}" if additions else method


def _not_flat(problem: GMMProblem) -> str:
    return (
        f"The optimiser stopped after {counted(problem.evaluations, 'evaluation')} where the objective is not flat, so "
        "these are not the GMM estimates. Try `starts=10`, other values in `start=`, or fewer parameters."
    )
