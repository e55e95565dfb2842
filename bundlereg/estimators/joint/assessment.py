"""From the solved joint moments to an estimate with its covariance, diagnostics and notes."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Mask
from bundlereg.errors import IdentificationWarning, InvalidModelWarning, listing
from bundlereg.estimators import regression, reliability, searching
from bundlereg.estimators.assessment import covariance_of, first_stage, report_unsettled
from bundlereg.estimators.gmm import NO_EFFECT
from bundlereg.estimators.interface import Estimate
from bundlereg.estimators.joint.setup import Setup
from bundlereg.estimators.joint.supply import FLOORED
from bundlereg.estimators.labels import Labels
from bundlereg.notes import Notes
from bundlereg.numerics.linear.covariance import Errors, influence
from bundlereg.numerics.linear.diagnostics import ChiSquareTest, moment_test, spare_root
from bundlereg.numerics.linear.iv import Moments, Steps
from bundlereg.numerics.nonlinear.blocks import RegressionBlock
from bundlereg.numerics.nonlinear.gmm import Problem
from bundlereg.sample import Sample


def assess(setup: Setup, problem: Problem, solved: Steps, sample: Sample, shown: list[str], notes: Notes) -> Estimate:
    options, search, free, params = setup.options, setup.search, setup.free, solved.params
    gradient, flat = searching.review(problem, solved, search, free, notes)
    details, names, theta = (
        searching.details(problem, solved, gradient),
        np.array(setup.names, object),
        problem.theta(params),
    )
    report_unsettled(solved, notes)
    if problem.limits is not None and (binding := problem.limits.binding(theta)).any():
        notes.warn(search.family.explain_binding(binding), IdentificationWarning)
    even, near = np.isin(free, search.even), setup.near(problem.point(theta))
    held = {name: value for name, value, low in zip(free, theta, (theta <= problem.floor) & ~even) if low}
    ran_away = _ran_away(setup, problem, theta, sample, notes)
    held |= ran_away
    kept = np.array([name not in held for name in names], bool)
    df_resid = sample.design.nobs - len(setup.linear[0].names) - len(free) + len(held) - sample.absorber.rank
    gaps, efficient = problem.gaps(params, np.eye(len(solved.root))), problem.variance(params)
    variance, sides = _variance(problem, params, df_resid), _linearised(problem, params)
    micro = None if setup.surveys is None else _micro(setup, gaps, variance)

    # At zero, the moments have a slope in a variance but none in its root.
    tiny = even & (np.abs(theta) < searching.TINY * problem.scale)
    at = np.where(tiny, searching.TINY * problem.scale, theta)
    slopes = np.hstack([problem.slopes, -problem.derivatives(problem.point(at)) / np.where(tiny, 2 * at, 1)])[:, kept]
    labels, weighted = Labels(list(names[kept]), shown, options.fixed | held), solved.root @ slopes
    regression.require_relevance(weighted, np.linalg.norm(weighted, axis=0), labels.free, np.isin(names[kept], free))
    bread = influence(slopes, solved.root)
    own = [name for name in free if name not in held]
    endogenous = [*(name for side in setup.linear for name, flag in zip(side.names, side.endogenous) if flag), *own]
    if not notes.silent and options.cov_type is not None:
        scores = np.hstack([block.contributions(point, beta) for block, point, beta in problem.each(params)])
        reliability.review_errors(
            sample, options, {name: scores @ bread[labels.free.index(name)] for name in own}, df_resid, notes
        )
    test = _overidentification(slopes, gaps, efficient, None if options.steps == 1 else solved.root)
    stacked, flags, titles = _stacked(setup, sides, sample)
    estimate = Estimate(
        params=labels.series(params[kept]),
        covariance=None
        if options.cov_type in (None, "bootstrap")
        else labels.covariance(covariance_of(bread, variance, options.errors, notes)),
        fixed=tuple(labels.fixed),
        converged=flat and solved.settled,
        method=options.method("one-step GMM")
        + " with "
        + " and ".join(["supply"] * bool(setup.supply) + ["micro moments"] * bool(setup.surveys)),
        cov_type=options.cov_label,
        df_resid=df_resid,
        df_tests=options.errors.degrees_of_freedom(df_resid),
        endogenous=tuple(
            name
            for name in endogenous
            if name not in sample.design.names or sample.design.endogenous[sample.design.names.index(name)]
        ),
        instruments=setup.linear[0].instruments,
        first_stage=first_stage(
            stacked,
            flags,
            titles,
            _repeated(options.errors, len(stacked.y) // sample.design.nobs),
            sample.absorber,
            notes,
        ),
        overidentification=reliability.review_clusters(stacked, options, test, notes),
        options=options,
        notes=notes,
        details=details,
        gradient=pd.Series(gradient, free),
        delta=near.delta,
        micro=micro,
        ran_away=tuple(ran_away),
    )
    if (supply := setup.supply) is not None:
        facts = {
            "Cost equation": " ".join(supply.text.split()),
            "Cost instruments": listing(setup.linear[1].instruments, 6),
        }
        estimate = replace(
            estimate,
            game="bertrand",
            facts=facts | ({"Cost effects": listing(supply.sample.design.effects)} if supply.sample.absorber else {}),
        )
        if supply.floor is not None and (
            low := (supply.costs(near, sloped=False)[0] < supply.floor)[sample.design.used].sum()
        ):
            notes.add(
                f"The cost equation raises {low:,} of {sample.design.nobs:,} costs to the floor of {supply.floor:g}."
            )
            if low > FLOORED * sample.design.nobs:
                notes.warn(
                    "So many costs are at `cost_floor` that the estimate depends on it, and may be a false minimum. "
                    "Pass values in `start=` at which demand falls more steeply with price, and compare objectives.",
                    InvalidModelWarning,
                )
        if not setup.linear[1].instruments:
            notes.add(
                "The cost equation has no excluded instruments, so it says nothing of demand. Add some after a `|`."
            )
    if test is not None and test.pvalue < 0.001:
        notes.warn(
            "The moments reject each other, so the estimate is a compromise between them that depends on the weight. "
            "Compare it with a fit of demand alone: the cost equation, Bertrand pricing or an instrument may be wrong.",
            InvalidModelWarning,
        )
    return searching.with_roots(
        estimate, [name for name in own if name in search.even], list(np.array(free, object)[tiny])
    )


def _ran_away(setup: Setup, problem: Problem, theta: Floats, sample: Sample, notes: Notes) -> dict[str, float]:
    """The parameters that went so far that they no longer move mean utility, each with a warning."""
    search, stopped = setup.search.inner, {}
    slopes = problem.point(theta).slopes[sample.design.used]
    for name, value, scale, moves in zip(setup.free, theta, problem.scale, slopes.T):
        far = abs(value) > scale and search.may_stall(name, value / scale)
        if far and np.sqrt(np.mean(moves**2)) * scale < NO_EFFECT:
            stopped[name] = value
            notes.warn(search.explain_stall(name, value, offset=False), IdentificationWarning)
    return stopped


def _linearised(problem: Problem, params: Floats) -> list[tuple[Moments, Floats]]:
    """Each regression with theta among its regressors, and its residuals."""
    each = [(block, point, beta) for block, point, beta in problem.each(params) if isinstance(block, RegressionBlock)]
    return [(block.linearised(point, beta), block.residuals(point, beta)) for block, point, beta in each]


def _variance(problem: Problem, params: Floats, df_resid: int) -> Floats:
    if problem.errors.kind != "nonrobust":
        return problem.variance(params, df_resid)
    sides = _linearised(problem, params)
    variance = replace(problem, errors=Errors()).variance(params, df_resid)
    plain = np.block([[one.basis.T @ two.basis * (u @ v) / df_resid for two, v in sides] for one, u in sides])
    variance[: len(plain), : len(plain)] = plain
    return variance


def _overidentification(slopes: Floats, gaps: Floats, variance: Floats, root: Floats | None) -> ChiSquareTest | None:
    if (df := len(slopes) - slopes.shape[1]) < 1:
        return None
    if root is None:
        scale = np.sqrt(np.maximum(np.diag(variance), 1e-300))
        root = spare_root(slopes / scale[:, None], variance / np.outer(scale, scale)) / scale
    return moment_test("Hansen J", root @ gaps, df)


def _micro(setup: Setup, gaps: Floats, variance: Floats) -> pd.DataFrame:
    assert setup.surveys is not None
    targets = setup.surveys.targets
    columns = {
        "target": targets,
        "fitted": targets - gaps[-len(targets) :],
        "std_err": np.sqrt(np.diag(variance))[-len(targets) :],
    }
    return pd.DataFrame(columns, pd.Index([moment.label for moment in setup.surveys.moments], name="moment"))


def _stacked(setup: Setup, sides: list[tuple[Moments, Floats]], sample: Sample) -> tuple[Moments, Mask, list[str]]:
    """The regressions one below the other, for the first stage. Micro moments have none, and cover the family's own."""
    from scipy.linalg import block_diag

    count, theta = len(setup.free), np.array(setup.free, object)
    wanted = np.isin(theta, sample.design.names) if setup.surveys is not None else np.ones(count, bool)
    wanted &= ~np.isin(theta, np.array(sample.design.names, object)[~sample.design.endogenous])
    scaled = [of.x / max(np.std(errors), 1e-12) for of, errors in sides]
    linear = block_diag(*(x[:, : x.shape[1] - count] for x in scaled))
    x = np.hstack([linear, np.vstack([x[:, x.shape[1] - count :][:, wanted] for x in scaled])])
    bases = [
        block_diag(*(of.basis[:, part(of.included)] for of, _ in sides)) for part in (slice, lambda k: slice(k, None))
    ]
    flags = np.concatenate([*(side.endogenous for side in setup.linear), np.ones(wanted.sum(), bool)])
    flags &= flags.sum() <= bases[1].shape[1]
    names = np.array([*setup.names[: linear.shape[1]], *theta[wanted]], object)
    return Moments(np.hstack(bases), bases[0].shape[1], x, np.zeros(len(x))), flags, list(names[flags])


def _repeated(errors: Errors, copies: int) -> Errors:
    return replace(errors, clusters=tuple(replace(way, codes=np.tile(way.codes, copies)) for way in errors.clusters))
