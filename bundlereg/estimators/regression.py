"""The linear part of a model made ready to estimate: effects absorbed, and collinear columns dropped by name."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask
from bundlereg.data.groups import Groups
from bundlereg.errors import IdentificationError, counted, listing
from bundlereg.estimators import degeneracy
from bundlereg.families.interface import Family, ShareTerms
from bundlereg.families.search import Search
from bundlereg.notes import Notes
from bundlereg.numerics.linear import factor
from bundlereg.numerics.linear.covariance import Errors
from bundlereg.numerics.linear.iv import Moments
from bundlereg.numerics.sampling.resample import Resample, estimable, resample
from bundlereg.sample import Sample


class OwnParametersLackInstruments(IdentificationError):
    """There are instruments enough for the endogenous regressors, but not for the family's parameters too."""


@dataclass(frozen=True)
class Regression:
    """The free regressors `names`, and their `moments`.

    `shown` are the names that the result reports: the free and the fixed, without those dropped.
    `essential` marks the price terms and the model's own.
    """

    moments: Moments
    names: tuple[str, ...]
    shown: tuple[str, ...]
    endogenous: Mask
    essential: Mask
    instruments: tuple[str, ...]


def prepare(
    sample: Sample, terms: ShareTerms, fixed: dict[str, float], notes: Notes, nonlinear: Sequence[str] = ()
) -> Regression:
    """Set up the left side of `terms` on the design and their columns. `nonlinear` parameters also need instruments."""
    design, absorber, y, own, own_names = sample.design, sample.absorber, terms.left, terms.columns, terms.names
    names = [*design.names, *own_names, *design.instrument_names]
    count = len(design.names) + len(own_names)
    data = np.empty((design.nobs, len(names) + 1), order="F")
    for column, values in zip(data.T, [*design.x.T, *own.T, *design.z.T, y]):
        column[:] = values if design.nobs == len(y) else values[design.used]
    data = absorber.scale(data)
    lengths = np.sqrt(np.einsum("nk,nk->k", data, data))
    triangle = factor.triangular(absorber.remove_scaled(data))

    is_own = np.arange(count) >= len(design.names)
    essential = np.append(design.regressors.involves_price, np.ones(len(own_names), bool))
    endogenous = np.append(design.endogenous, np.full(len(own_names), design.instrumented))
    held = [k for k in range(count) if names[k] in fixed]
    # When columns clash the later one goes, so price and share terms come last: they must never win by default.
    order = [k for k in np.lexsort([endogenous, is_own, essential]) if k not in held]
    x = sorted(factor.independent(triangle, order, lengths))
    dropped, others = (
        [k for k in order if k not in x],
        "the other regressors" + " and the absorbed effects" * bool(absorber),
    )
    _refuse_dropped(dropped, names, essential, is_own, others, design.nobs)
    if design.nobs <= len(x) + len(nonlinear) + absorber.rank:
        raise IdentificationError(
            f"{counted(design.nobs, 'row')} cannot identify {len(x) + len(nonlinear) + absorber.rank:,} parameters and "
            "absorbed effects. Add markets, or use fewer terms."
        )

    if (free := {names[k]: k for k in x if is_own[k]}) and terms.memberships is not None:
        memberships = terms.memberships[:, [k - len(design.names) for k in free.values()]]
        degeneracy.refuse_identity(triangle, [k for k in x if not is_own[k]], free, memberships)
    exogenous = [k for k in x if not endogenous[k]]
    # An exogenous regressor whose coefficient is fixed remains a valid instrument.
    offered = [*range(count, len(names)), *(k for k in held if not endogenous[k] and design.instrumented)]
    z = factor.independent(triangle, exogenous + offered, lengths)
    redundant = [names[k] for k in offered if k not in z and k >= count]
    needing = [*(names[k] for k in x if endogenous[k]), *nonlinear]
    excluded = tuple(names[k] for k in z[len(exogenous) :])
    if len(excluded) < len(needing):
        covered = len(excluded) >= max(1, sum(name in design.names for name in needing))
        raise (OwnParametersLackInstruments if covered else IdentificationError)(
            f"The model has {counted(len(needing), 'endogenous term')} ({listing(needing, 20)}) but "
            f"{counted(len(excluded), 'usable instrument')} ({listing(excluded, 20)})"
            + (f", after dropping the redundant {listing(redundant)}" if redundant else "")
            + ". Add instruments after the `|`, such as `blp(x)` or `nest_sums(x)`, or set parameters with `fixed=`."
        )
    if dropped:
        notes.warn(f"Dropped as collinear with {others}: {listing((names[k] for k in sorted(dropped)), 20)}.")
    if redundant:
        notes.add(f"Dropped as redundant, {counted(len(redundant), 'instrument')}: {listing(redundant, 20)}.")
    if (instrumented := {names[k]: k for k in x if endogenous[k] and not is_own[k]}) and not notes.silent:
        chosen = dict(zip(excluded, z[len(exogenous) :]))
        degeneracy.review_first_stage(sample, triangle, exogenous, instrumented, chosen, notes)

    values = np.array([fixed[names[k]] for k in held])
    moments = Moments(
        factor.orthonormal(data, triangle, z), len(exogenous), data[:, x], data[:, -1] - data[:, held] @ values
    )
    require_relevance(moments.slopes, np.linalg.norm(triangle[:, x], axis=0), [names[k] for k in x], endogenous[x])
    shown = tuple(names[k] for k in sorted(x + held))
    return Regression(moments, tuple(names[k] for k in x), shown, endogenous[x], essential[x], excluded)


def resampled(
    sample: Sample, linear: Regression, errors: Errors, clusters: Groups, counts: Ints
) -> tuple[Resample, Mask, Mask]:
    """A resample with the regressors that it can be solved for; which those are; and which it identifies."""
    drawn = resample(linear.moments, clusters, counts, sample.absorber, errors)
    solved, identified = estimable(
        drawn.moments.slopes, linear.moments.slopes, linear.essential[: linear.moments.x.shape[1]]
    )
    return replace(drawn, moments=replace(drawn.moments, x=drawn.moments.x[:, solved])), solved, identified


def search_of(sample: Sample, family: Family, fixed: dict[str, float]) -> Search:
    """The family's non-linear parameters, which may take their starting values from 2SLS."""
    held = {name: value for name, value in fixed.items() if name in sample.design.names}

    def regress(delta: Floats) -> dict[str, float]:
        problem = prepare(sample, ShareTerms.none(delta), held, Notes.quiet())
        return held | dict(zip(problem.names, problem.moments.solve(np.eye(problem.moments.basis.shape[1]))))

    return family.search(regress)


def require_relevance(slopes: Floats, lengths: Floats, names: Sequence[str], endogenous: Mask) -> None:
    """The rank condition: the instruments must move each endogenous term in a way of its own."""
    moved = factor.independent(slopes, list(np.argsort(endogenous, kind="stable")), lengths)
    if stuck := [name for k, name in enumerate(names) if k not in moved]:
        raise IdentificationError(
            f"The instruments do not move {listing(stuck)} separately from the other terms. Add an instrument that "
            "does, or set the parameter with `fixed=`."
        )


def _refuse_dropped(
    dropped: list[int], names: list[str], essential: Mask, is_own: Mask, others: str, rows: int
) -> None:
    if prices := [names[k] for k in dropped if essential[k] and not is_own[k]]:
        raise IdentificationError(
            f"The price term {listing(prices)} is collinear with {others} in these {counted(rows, 'row')}, so its "
            "coefficient is not identified. Remove the terms or effects that leave it no variation."
        )
    if terms := [names[k] for k in dropped if is_own[k]]:
        raise IdentificationError(
            f"The share term of {listing(terms)} is zero or collinear with {others}, as when each nest holds one "
            f"product or two nestings coincide. Change the nests (a nested logit lists the outermost first), "
            f"lower FIL's degree, or set it with `fixed=`."
        )
