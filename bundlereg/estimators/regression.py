"""The linear part of a model made ready to estimate: effects absorbed, and collinear columns dropped by name."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask
from bundlereg.data.groups import Groups
from bundlereg.errors import IdentificationError, counted, listing
from bundlereg.families.interface import Family, ShareTerms
from bundlereg.families.search import Search
from bundlereg.numerics.linear import factor
from bundlereg.numerics.linear.covariance import ErrorAssumption
from bundlereg.numerics.linear.iv import Moments
from bundlereg.numerics.sampling.resample import Resample, estimable, resample
from bundlereg.sample import Sample


@dataclass(frozen=True)
class NetColumns:
    """Columns less their fit on the exogenous regressors, in the few rows of their triangular factor.

    The endogenous `regressors` and the share `terms` are all that are not held, whether or not they are searched over.
    `memberships` has a column for each of the `terms`, if the family knows them.
    """

    regressors: dict[str, Floats]
    terms: dict[str, Floats]
    instruments: dict[str, Floats]
    left: Floats
    memberships: Floats | None


@dataclass(frozen=True)
class Regression:
    """The regressors `names` whose coefficients are solved for, and their `moments`.

    `shown` are the names that the result reports: all but those `dropped` as collinear. `essential` marks the price
    terms and the model's own. The free parameters that are `searched` over need instruments too, unless so many
    `other_moments`, of costs or of a survey, serve them. The `redundant` instruments are left out.
    """

    moments: Moments
    names: tuple[str, ...]
    shown: tuple[str, ...]
    endogenous: Mask
    essential: Mask
    instruments: tuple[str, ...]
    dropped: tuple[str, ...]
    redundant: tuple[str, ...]
    searched: tuple[str, ...]
    net: NetColumns
    other_moments: int | None = None

    @property
    def instrumented(self) -> list[str]:
        """Every parameter that needs an instrument."""
        return [*(name for name, flag in zip(self.names, self.endogenous) if flag), *self.searched]

    @property
    def lacks_instruments(self) -> bool:
        moments = len(self.instruments) + min(self.other_moments or 0, len(self.searched))
        return moments < len(self.instrumented)

    def shortfall(self) -> str:
        """What is wrong if it `lacks_instruments`."""
        if self.other_moments is not None and (spare := len(self.instruments) - int(self.endogenous.sum())) >= 0:
            return (
                f"The model has {counted(len(self.searched), 'parameter')} of price and substitution "
                f"({listing(self.searched, 20)}), but "
                f"{counted(spare + self.other_moments, 'usable instrument or micro moment')} for them. Add "
                "instruments after a `|`, or set parameters with `fixed=`."
            )
        after = f", after dropping the redundant {listing(self.redundant)}" if self.redundant else ""
        return (
            f"The model has {counted(len(self.instrumented), 'endogenous term')} ({listing(self.instrumented, 20)}) "
            f"but {counted(len(self.instruments), 'usable instrument')} ({listing(self.instruments, 20)}){after}. "
            "Add instruments after the `|`, such as `blp(x)` or `nest_sums(x)`, or set parameters with `fixed=`."
        )

    def identified(self) -> "Regression":
        """Itself, if it meets the order and the rank condition."""
        if self.lacks_instruments:
            raise IdentificationError(self.shortfall())
        lengths = np.sqrt(np.einsum("nk,nk->k", self.moments.x, self.moments.x))
        require_relevance(self.moments.slopes, lengths, self.names, self.endogenous)
        return self


def prepare(sample: Sample, terms: ShareTerms, fixed: dict[str, float], searched: Collection[str] = ()) -> Regression:
    """Set up the left side of `terms` on the design and their columns.

    The parameters in `searched`, held or not, are a search's to apply. Their columns are checked like the others, and
    are then left out.
    """
    design = sample.design
    absorber = sample.absorber
    names = [*design.names, *terms.names, *design.instrument_names]
    count = len(design.names) + len(terms.names)
    data = absorber.scale(_columns(sample, terms))
    lengths = np.sqrt(np.einsum("nk,nk->k", data, data))
    triangle = factor.triangular(absorber.remove_scaled(data))

    is_own = np.arange(count) >= len(design.names)
    essential = np.append(design.regressors.involves_price, np.ones(len(terms.names), bool))
    endogenous = np.append(design.endogenous, np.full(len(terms.names), design.instrumented))
    apart = [k for k in range(count) if names[k] in fixed or names[k] in searched]
    # When columns clash the later one goes, so price and share terms come last: they must never win by default.
    order = [k for k in np.lexsort([endogenous, is_own, essential]) if k not in apart]
    x = sorted(factor.independent(triangle, order, lengths))
    dropped = [k for k in order if k not in x]
    _refuse_dropped(sample, [names[k] for k in dropped if essential[k]])
    free_searched = tuple(name for name in searched if name not in fixed)
    _require_rows(design.nobs, len(x) + len(free_searched) + absorber.rank)

    exogenous = [k for k in x if not endogenous[k]]
    # An exogenous regressor whose coefficient is held, or searched over, remains a valid instrument.
    offered = [*range(count, len(names)), *(k for k in apart if not endogenous[k] and design.instrumented)]
    z = factor.independent(triangle, exogenous + offered, lengths)
    excluded = z[len(exogenous) :]

    controls = np.linalg.qr(triangle[:, [k for k in exogenous if not is_own[k]]])[0]
    net = triangle - controls @ (controls.T @ triangle)
    varies = np.linalg.norm(net, axis=0) > factor.COLLINEAR * lengths
    estimated = [k for k in range(count) if varies[k] and (k in x or names[k] in free_searched)]
    own = [k for k in estimated if is_own[k]]
    net_columns = NetColumns(
        {names[k]: net[:, k] for k in estimated if endogenous[k] and not is_own[k]},
        {names[k]: net[:, k] for k in own},
        {names[k]: net[:, k] for k in excluded},
        net[:, -1],
        None if terms.memberships is None else terms.memberships[:, [k - len(design.names) for k in own]],
    )

    held = [k for k in apart if names[k] not in searched]
    y = data[:, -1] - data[:, held] @ np.array([fixed[names[k]] for k in held])
    return Regression(
        Moments(factor.orthonormal(data, triangle, z), len(exogenous), data[:, x], y),
        names=tuple(names[k] for k in x),
        shown=tuple(names[k] for k in sorted(x + apart)),
        endogenous=endogenous[x],
        essential=essential[x],
        instruments=tuple(names[k] for k in excluded),
        dropped=tuple(names[k] for k in sorted(dropped)),
        redundant=tuple(names[k] for k in offered if k not in z and k >= count),
        searched=free_searched,
        net=net_columns,
    )


def resampled(
    sample: Sample, linear: Regression, errors: ErrorAssumption, clusters: Groups, counts: Ints
) -> tuple[Resample, Mask, Mask]:
    """A resample with the regressors that it can be solved for; which those are; and which it identifies."""
    drawn = resample(linear.moments, clusters, counts, sample.absorber, errors)
    essential = linear.essential[: linear.moments.x.shape[1]]
    solved, identified = estimable(drawn.moments.slopes, linear.moments.slopes, essential)
    return replace(drawn, moments=replace(drawn.moments, x=drawn.moments.x[:, solved])), solved, identified


def search_of(sample: Sample, family: Family, fixed: dict[str, float]) -> Search:
    """The family's non-linear parameters, which may take their starting values from 2SLS."""
    held = {name: value for name, value in fixed.items() if name in sample.design.names}

    def regress(delta: Floats) -> dict[str, float]:
        problem = prepare(sample, ShareTerms.none(delta), held).identified()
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


def other_columns(sample: Sample) -> str:
    """In words, what a dropped column was collinear with."""
    return "the other regressors and the absorbed effects" if sample.absorber else "the other regressors"


def _columns(sample: Sample, terms: ShareTerms) -> Floats:
    """The regressors, the share terms, the instruments and the left side, on the rows of the regression."""
    design = sample.design
    columns = [*design.x.T, *terms.columns.T, *design.z.T, terms.left]
    data = np.empty((design.nobs, len(columns)), order="F")
    for column, values in zip(data.T, columns):
        column[:] = values if design.nobs == len(values) else values[design.used]
    return data


def _require_rows(rows: int, unknowns: int) -> None:
    if rows <= unknowns:
        raise IdentificationError(
            f"{counted(rows, 'row')} cannot identify {unknowns:,} parameters and absorbed effects. Add markets, or use "
            "fewer terms."
        )


def _refuse_dropped(sample: Sample, essential: list[str]) -> None:
    others = other_columns(sample)
    rows = sample.design.nobs
    if prices := [name for name in essential if name in sample.design.names]:
        raise IdentificationError(
            f"The price term {listing(prices)} is collinear with {others} in these {counted(rows, 'row')}, so its "
            "coefficient is not identified. Remove the terms or effects that leave it no variation."
        )
    if essential:
        raise IdentificationError(
            f"The share term of {listing(essential)} is zero or collinear with {others}, as when each nest holds one "
            f"product or two nestings coincide. Change the nests (a nested logit lists the outermost first), "
            f"lower FIL's degree, or set it with `fixed=`."
        )
