"""From the solved blocks of moments to an estimate with its covariance, first stage and test."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Mask
from bundlereg.errors import counted, listing
from bundlereg.estimators import regression
from bundlereg.estimators.assessment import estimate_of, first_stage
from bundlereg.estimators.estimate import Estimate, Evidence, FirstStage, Identification, Matched, Recovered
from bundlereg.estimators.gmm import runaways, searching
from bundlereg.estimators.gmm.setup import Blocks
from bundlereg.estimators.labels import Labels
from bundlereg.families.search import TINY
from bundlereg.numerics.linear import diagnostics
from bundlereg.numerics.linear.covariance import ErrorAssumption, influence
from bundlereg.numerics.linear.diagnostics import ChiSquareTest
from bundlereg.numerics.linear.iv import Moments, Steps
from bundlereg.numerics.nonlinear.blocks import Point, RegressionBlock
from bundlereg.numerics.nonlinear.gmm import GMMProblem

#: A regression with theta among its regressors, and its residuals.
Side = tuple[Moments, Floats]


def assess(blocks: Blocks, problem: GMMProblem, solved: Steps, remarks: tuple[str, ...]) -> Estimate:
    options = blocks.options
    search = blocks.search
    free = blocks.free
    sample = blocks.sample
    params = solved.params
    theta = problem.theta(solved.params)
    gradient, is_flat = problem.gradient(params, solved.root)
    details = searching.details(problem, solved, gradient)
    point = problem.point(theta)

    # At zero, the moments have a slope in a variance but none in its root.
    is_tiny = np.isin(free, search.even) & (np.abs(theta) < TINY * problem.scale)
    tiny = [name for name, flag in zip(free, is_tiny) if flag]
    on_floor = [name for name, flag in zip(free, theta <= problem.floor) if flag]
    at_floor = [name for name in on_floor if name not in search.even]
    stalls = runaways.find(blocks, problem, params, at_floor, tiny)
    held = {name: value for name, value in zip(free, theta) if name in (*at_floor, *stalls.reasons)}
    is_kept = ~np.isin(blocks.names, list(held))
    labels = Labels([name for name in blocks.names if name not in held], blocks.shown, options.fixed | held)
    own = [name for name in free if name not in held]

    df_resid = sample.design.nobs - len(blocks.linear[0].names) - len(own) - sample.absorber.rank
    gaps = problem.gaps(params, np.eye(len(solved.root)))
    regressions = [(block, beta) for block, _, beta in problem.each(params) if isinstance(block, RegressionBlock)]
    residuals = [block.residuals(point, beta) for block, beta in regressions]
    variance = _variance(problem, params, residuals, df_resid)
    efficient = problem.variance(params) if blocks.is_joint else _variance(problem, params, residuals, None)
    influences = partial(_influences, np.hstack([of.contributions(at, beta) for of, at, beta in problem.each(params)]))
    recovered, matched, figures = _beside_demand(blocks, point, gaps, variance)

    nudged = np.where(is_tiny, TINY * problem.scale, theta)
    per_square = np.where(is_tiny, 2 * nudged, 1)
    nearby = problem.point(nudged)
    slopes = np.hstack([problem.slopes, -problem.derivatives(nearby) / per_square])[:, is_kept]
    sides = [
        (_in_theta(block.linearised(nearby, beta), per_square, ~np.isin(free, list(held))), errors)
        for (block, beta), errors in zip(regressions, residuals)
    ]
    # Blocks in different units are comparable only once they are weighted.
    weighted = solved.root @ slopes if blocks.is_joint else slopes
    lengths = np.linalg.norm(weighted if blocks.is_joint else sides[0][0].x, axis=0)
    endogenous = _endogenous(blocks, own)
    regression.require_relevance(weighted, lengths, labels.free, np.isin(labels.free, [*endogenous, *own]))
    bread = influence(slopes, solved.root)

    table, strength = _first_stage(blocks, sides, own)
    free_slopes = slopes
    if problem.limits is not None:
        limits = problem.limits.given(~np.isin(free, own), theta)
        free_slopes = slopes @ limits.along(params[is_kept])
    test = _overidentification(blocks, free_slopes, gaps, efficient, solved.root)
    watched = [*own, *sample.design.regressors.price_names, *(name for name in endogenous if not blocks.is_joint)]
    evidence = Evidence(
        stopped_short=() if is_flat else (_not_flat(problem),),
        binding=(*(f"{name} >= 0" for name in on_floor), *_binding_limits(blocks, problem, theta)),
        at_floor=tuple(at_floor),
        stalls=stalls.reasons,
        took_others=tuple(stalls.along),
        first_stage=strength,
        influences=partial(influences, {name: row for name, row in zip(labels.free, bread) if name in watched}),
        from_surveys=_from_surveys(blocks, dict(zip(labels.free, bread)), variance),
        figures=figures,
        remarks=remarks,
    )
    estimate = estimate_of(
        replace(solved, params=params[is_kept]),
        labels,
        bread,
        variance if options.is_analytic else None,
        df_resid,
        options,
        "one-step GMM",
        Identification(tuple(endogenous), blocks.linear[0].instruments, table, test),
        evidence,
    )
    further = [name for name, of in (("supply", blocks.supply), ("micro moments", blocks.surveys)) if of is not None]
    estimate = replace(
        estimate,
        converged=estimate.converged and not stalls.along,
        method=f"{estimate.method} with {' and '.join(further)}" if further else estimate.method,
        details=details,
        gradient=pd.Series(gradient, free),
        recovered=recovered,
        matched=matched,
        ran_away=tuple(stalls.ran_away),
    )
    return searching.with_roots(estimate, [name for name in own if name in search.even], tiny)


def _not_flat(problem: GMMProblem) -> str:
    return (
        f"The optimiser stopped after {counted(problem.evaluations, 'evaluation')} where the objective is not flat, so "
        "these are not the GMM estimates. Try `starts=10`, other values in `start=`, or fewer parameters."
    )


def _binding_limits(blocks: Blocks, problem: GMMProblem, theta: Floats) -> list[str]:
    return [] if problem.limits is None else blocks.family.in_words(problem.limits.binding(theta))


def _in_theta(moments: Moments, per_square: Floats, is_kept: Mask) -> Moments:
    """The regression with a tiny deviation's column in its square, and without the columns of held parameters."""
    linear, in_theta = np.split(moments.x, [moments.x.shape[1] - len(per_square)], axis=1)
    return replace(moments, x=np.hstack([linear, (in_theta / per_square)[:, is_kept]]))


def _variance(problem: GMMProblem, params: Floats, residuals: list[Floats], df_resid: int | None) -> Floats:
    """That of all moments, under the fit's kind of errors. `df_resid` turns on the small-sample factors."""
    if problem.errors.kind != "nonrobust":
        return problem.variance(params, partial(problem.errors.variance, df_resid=df_resid))
    variance = problem.variance(params, ErrorAssumption().variance)
    bases = [block.moments.basis for block in problem.blocks if isinstance(block, RegressionBlock)]
    pairs = list(zip(bases, residuals))
    rows = df_resid or len(residuals[0])
    classical = np.block([[one.T @ two * (u @ v) / rows for two, v in pairs] for one, u in pairs])
    variance[: len(classical), : len(classical)] = classical
    return variance


def _overidentification(
    blocks: Blocks, slopes: Floats, gaps: Floats, variance: Floats, root: Floats
) -> ChiSquareTest | None:
    if (df := len(slopes) - slopes.shape[1]) < 1:
        return None
    if blocks.options.steps != 1:
        return diagnostics.moment_test("Hansen J", root @ gaps, df)
    scale = np.sqrt(np.diag(variance))
    scale = np.where(scale > 1e-9 * scale.max(), scale, scale.max() or 1)
    root = diagnostics.spare_root(slopes / scale[:, None], variance / np.outer(scale, scale)) / scale
    is_classical = blocks.options.errors.kind == "nonrobust" and not blocks.is_joint
    return diagnostics.moment_test("Sargan" if is_classical else "Hansen J", root @ gaps, df)


def _endogenous(blocks: Blocks, own: list[str]) -> list[str]:
    """A joint fit searches over price's coefficients even where price is exogenous."""
    design = blocks.sample.design
    exogenous = [name for name, flag in zip(design.names, design.endogenous) if not flag and blocks.is_joint]
    linear = [name for side in blocks.linear for name, flag in zip(side.names, side.endogenous) if flag]
    return [*linear, *(name for name in own if name not in exogenous)]


def _first_stage(blocks: Blocks, sides: list[Side], own: list[str]) -> tuple[pd.DataFrame | None, FirstStage | None]:
    """That of the regressions one below the other. Micro moments have none, and cover the family's own parameters."""
    from scipy.linalg import block_diag

    sample = blocks.sample
    errors = blocks.options.errors
    endogenous = _endogenous(blocks, own)
    is_wanted = np.isin(own, [name for name in endogenous if blocks.surveys is None or name in sample.design.names])
    flags = np.concatenate([*(side.endogenous for side in blocks.linear), np.ones(is_wanted.sum(), bool)])
    names = [*(name for side in blocks.linear for name in side.names), *np.array(own, object)[is_wanted]]
    if not blocks.is_joint:
        ((moments, residuals),) = sides
        return first_stage(moments, flags, endogenous, errors, sample.absorber.rank, residuals)
    scaled = [moments.x / max(float(np.std(residuals)), 1e-12) for moments, residuals in sides]
    linear, in_theta = zip(*(np.split(x, [x.shape[1] - len(own)], axis=1) for x in scaled))
    x = np.hstack([block_diag(*linear), np.vstack(in_theta)[:, is_wanted]])
    included = block_diag(*(moments.basis[:, : moments.included] for moments, _ in sides))
    excluded = block_diag(*(moments.basis[:, moments.included :] for moments, _ in sides))
    flags &= flags.sum() <= excluded.shape[1]
    stacked = Moments(np.hstack([included, excluded]), included.shape[1], x, np.zeros(len(x)))
    clusters = tuple(replace(way, codes=np.tile(way.codes, len(sides))) for way in errors.clusters)
    judged = [name for name, flag in zip(names, flags) if flag]
    return first_stage(stacked, flags, judged, replace(errors, clusters=clusters), sample.absorber.rank)


def _beside_demand(
    blocks: Blocks, point: Point, gaps: Floats, variance: Floats
) -> tuple[Recovered, Matched, dict[str, float]]:
    """Mean utility, where the search has it for every row; the fit of the other blocks; and their figures."""
    sample = blocks.sample
    family = blocks.family
    if not blocks.is_joint:
        everywhere = len(sample.markets) == sample.table.markets.groups.count
        is_whole = not family.share_terms.names and not set(blocks.search.start.index) & set(sample.design.names)
        return Recovered(point.outcome + family.share_terms.left if everywhere and is_whole else None), Matched(), {}
    near = blocks.demand_at(point)
    matched = Matched()
    figures = {}
    if blocks.surveys is not None:
        targets = blocks.surveys.targets
        columns = {
            "target": targets,
            "fitted": targets - gaps[-len(targets) :],
            "std_err": np.sqrt(np.diag(variance))[-len(targets) :],
        }
        index = pd.Index([moment.label for moment in blocks.surveys.moments], name="moment")
        matched = Matched(micro=pd.DataFrame(columns, index))
    if (supply := blocks.supply) is not None:
        facts = {"Cost equation": " ".join(supply.text.split())}
        facts["Cost instruments"] = listing(blocks.linear[1].instruments, 6)
        if supply.sample.absorber:
            facts["Cost effects"] = listing(supply.sample.design.effects)
        matched = replace(matched, game="bertrand", facts=facts)
        figures = {"floored_costs": float(supply.floored(near)), "cost_instruments": len(blocks.linear[1].instruments)}
    return Recovered(near.delta), matched, figures


def _from_surveys(blocks: Blocks, bread: dict[str, Floats], variance: Floats) -> dict[str, float]:
    """The part of each parameter's variance that is due to the micro moments, which come last."""
    if blocks.surveys is None:
        return {}
    micro = slice(-len(blocks.surveys.targets), None)
    return {name: float(row[micro] @ variance[micro, micro] @ row[micro]) for name, row in bread.items()}


def _influences(contributions: Floats, bread: dict[str, Floats]) -> dict[str, Floats]:
    return {name: contributions @ row for name, row in bread.items()}
