"""The linear part of a model, made ready to estimate:

    left side = regressors @ beta + share terms @ theta + absorbed effects + xi.

`prepare` weights the columns and absorbs the effects, drops collinear regressors and redundant instruments by name, and
moves the terms of fixed parameters to the left side. `numerics/linear/iv.py` solves the `Moments` that remain.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from bundlereg.arrays import Floats, Mask
from bundlereg.errors import IdentificationError, counted, listing
from bundlereg.families.interface import Family, ShareTerms
from bundlereg.families.search import Search
from bundlereg.numerics.linear import factor
from bundlereg.numerics.linear.iv import Moments
from bundlereg.sample import Sample

#: A message lists at most so many names.
_MOST_NAMES = 20


@dataclass(frozen=True)
class NetColumns:
    """Columns less their fit on the exogenous regressors, by name, for the checks of the design.

    Each is a column of a triangular factor, so it is short but has the same inner products as the column itself.
    """

    #: The endogenous regressors that are not fixed, whether they are solved for or searched over.
    regressors: dict[str, Floats]
    #: The share terms, likewise.
    terms: dict[str, Floats]
    #: The excluded instruments.
    instruments: dict[str, Floats]
    left: Floats
    #: The family's memberships, with a column for each of the `terms`, if it knows them.
    memberships: Floats | None


@dataclass(frozen=True)
class Regression:
    """A linear regression with instruments, and the names of what is in it and of what was left out."""

    moments: Moments
    #: The regressors whose coefficients are solved for: the columns of `moments.x`.
    names: tuple[str, ...]
    #: The coefficients that the result reports: also those that are fixed or searched over.
    shown: tuple[str, ...]
    #: Which of `names` are endogenous.
    endogenous: Mask
    #: Which of `names` are price terms or share terms. Without one of those the model has no meaning.
    essential: Mask
    #: The excluded instruments that are used.
    instruments: tuple[str, ...]
    #: The regressors that were left out as collinear.
    dropped: tuple[str, ...]
    #: The instruments that were left out as collinear.
    redundant: tuple[str, ...]
    #: The free parameters that a non-linear search finds. They need instruments too.
    searched: tuple[str, ...]
    net: NetColumns
    #: The number of moments of costs or of a survey, which can serve the `searched` parameters in place of instruments.
    other_moments: int | None = None

    @property
    def endogenous_names(self) -> list[str]:
        return list(compress(self.names, self.endogenous))

    @property
    def instrumented(self) -> list[str]:
        """Every parameter that needs an instrument."""
        return [*self.endogenous_names, *self.searched]

    @property
    def lacks_instruments(self) -> bool:
        """Whether the order condition fails."""
        usable_other_moments = min(self.other_moments or 0, len(self.searched))
        return len(self.instruments) + usable_other_moments < len(self.instrumented)

    def shortfall(self) -> str:
        """What is wrong if it `lacks_instruments`."""
        spare_instruments = len(self.instruments) - int(self.endogenous.sum())
        if self.other_moments is not None and spare_instruments >= 0:
            return (
                f"The model has {counted(len(self.searched), 'parameter')} of price and substitution "
                f"({listing(self.searched, _MOST_NAMES)}), but "
                f"{counted(spare_instruments + self.other_moments, 'usable instrument or micro moment')} for them. Add "
                "instruments after a `|`, or set parameters with `fixed=`."
            )
        after = f", after dropping the redundant {listing(self.redundant)}" if self.redundant else ""
        return (
            f"The model has {counted(len(self.instrumented), 'endogenous term')} "
            f"({listing(self.instrumented, _MOST_NAMES)}) but {counted(len(self.instruments), 'usable instrument')} "
            f"({listing(self.instruments, _MOST_NAMES)}){after}. "
            "Add instruments after the `|`, such as `blp(x)` or `nest_sums(x)`, or set parameters with `fixed=`."
        )

    def identified(self) -> "Regression":
        """Itself, if it meets the order and the rank condition. Otherwise an error."""
        if self.lacks_instruments:
            raise IdentificationError(self.shortfall())
        require_relevance(self.moments.slopes, factor.column_lengths(self.moments.x), self.names, self.endogenous)
        return self


@dataclass(frozen=True)
class _AbsorbedColumns:
    """The formula's regressors, the share terms, the instruments and the left side, side by side in that order.

    A column is known by its number. The three masks cover the regressors and the share terms.
    """

    names: list[str]
    #: Rows by columns, weighted, and with the effects absorbed.
    data: Floats
    #: The triangular factor of `data`.
    triangle: Floats
    #: The columns' lengths before absorbing, against which collinearity is judged.
    lengths: Floats
    is_share_term: Mask
    is_essential: Mask
    is_endogenous: Mask

    @classmethod
    def of(cls, sample: Sample, terms: ShareTerms) -> "_AbsorbedColumns":
        design = sample.design
        data = sample.absorber.scale(_side_by_side(sample, terms))
        lengths = factor.column_lengths(data)
        sample.absorber.remove_scaled(data)
        term_count = len(terms.names)
        return cls(
            names=[*design.names, *terms.names, *design.instrument_names],
            data=data,
            triangle=factor.triangular(data),
            lengths=lengths,
            is_share_term=np.append(np.zeros(len(design.names), bool), np.ones(term_count, bool)),
            is_essential=np.append(design.regressors.involves_price, np.ones(term_count, bool)),
            is_endogenous=np.append(design.endogenous, np.full(term_count, design.instrumented)),
        )

    @property
    def regressors(self) -> range:
        """The formula's regressors and the share terms."""
        return range(len(self.is_share_term))

    @property
    def instruments(self) -> range:
        return range(len(self.is_share_term), len(self.names))

    def named(self, numbers: Sequence[int]) -> tuple[str, ...]:
        return tuple(self.names[k] for k in numbers)

    def take(self, numbers: list[int]) -> Floats:
        """Some columns. The usual choice is the first few, which need no copy."""
        are_first = numbers == list(range(len(numbers)))
        return self.data[:, : len(numbers)] if are_first else self.data[:, numbers]

    def independent(self, numbers: Sequence[int]) -> list[int]:
        """Those that are not collinear with the ones before them."""
        return factor.independent(self.triangle, numbers, self.lengths)


def prepare(sample: Sample, terms: ShareTerms, fixed: dict[str, float], searched: Collection[str] = ()) -> Regression:
    """The regression of the left side of `terms` on the sample's regressors and on the columns of `terms`.

    The parameters in `searched`, fixed or not, belong to a non-linear search, which applies them itself. Their columns
    are left out of the regression.
    """
    columns = _AbsorbedColumns.of(sample, terms)
    names = columns.names
    not_solved = [k for k in columns.regressors if names[k] in fixed or names[k] in searched]
    free_searched = tuple(name for name in searched if name not in fixed)

    # Of collinear columns the later one is dropped. Price and share terms come last, so that a clash with one of them
    # is refused, and not settled by dropping a control. (`lexsort` sorts by its last key first.)
    order = np.lexsort([columns.is_endogenous, columns.is_share_term, columns.is_essential])
    candidates = [k for k in order if k not in not_solved]
    solved = sorted(columns.independent(candidates))
    dropped = [k for k in candidates if k not in solved]
    _refuse_dropped(sample, [names[k] for k in dropped if columns.is_essential[k]])
    _require_rows(sample.design.nobs, len(solved) + len(free_searched) + sample.absorber.rank)

    exogenous = [k for k in solved if not columns.is_endogenous[k]]
    offered = list(columns.instruments)
    if sample.design.instrumented:
        # An exogenous regressor whose coefficient is fixed, or searched over, remains a valid instrument.
        offered += [k for k in not_solved if not columns.is_endogenous[k]]
    instruments = columns.independent(exogenous + offered)
    excluded = instruments[len(exogenous) :]

    held = [k for k in not_solved if names[k] not in searched]
    held_values = np.array([fixed[names[k]] for k in held])
    moments = Moments(
        basis=factor.orthonormal(columns.data, columns.triangle, instruments),
        included=len(exogenous),
        x=columns.take(solved),
        y=columns.data[:, -1] - columns.data[:, held] @ held_values,
    )
    estimated = [k for k in columns.regressors if k in solved or names[k] in free_searched]
    return Regression(
        moments=moments,
        names=columns.named(solved),
        shown=columns.named(sorted(solved + not_solved)),
        endogenous=columns.is_endogenous[solved],
        essential=columns.is_essential[solved],
        instruments=columns.named(excluded),
        dropped=columns.named(sorted(dropped)),
        redundant=columns.named([k for k in columns.instruments if k not in instruments]),
        searched=free_searched,
        net=_net_columns(columns, terms, estimated, exogenous, excluded),
    )


def _net_columns(
    columns: _AbsorbedColumns, terms: ShareTerms, estimated: list[int], exogenous: list[int], excluded: list[int]
) -> NetColumns:
    """The columns of the `estimated` parameters and of the `excluded` instruments, net of the `exogenous` ones."""
    controls = [k for k in exogenous if not columns.is_share_term[k]]
    control_basis = np.linalg.qr(columns.triangle[:, controls]).Q
    net = columns.triangle - control_basis @ (control_basis.T @ columns.triangle)
    varies = np.linalg.norm(net, axis=0) > factor.COLLINEAR * columns.lengths
    share_terms = [k for k in estimated if varies[k] and columns.is_share_term[k]]
    endogenous = [k for k in estimated if varies[k] and columns.is_endogenous[k] and not columns.is_share_term[k]]
    memberships = None
    if terms.memberships is not None:
        first_term = len(columns.regressors) - len(terms.names)
        memberships = terms.memberships[:, [k - first_term for k in share_terms]]
    return NetColumns(
        regressors={columns.names[k]: net[:, k] for k in endogenous},
        terms={columns.names[k]: net[:, k] for k in share_terms},
        instruments={columns.names[k]: net[:, k] for k in excluded},
        left=net[:, -1],
        memberships=memberships,
    )


def search_of(sample: Sample, family: Family, fixed: dict[str, float]) -> Search:
    """The family's non-linear parameters, whose starting values it may take from 2SLS of a mean utility."""
    fixed_coefficients = {name: value for name, value in fixed.items() if name in sample.design.names}

    def regress(delta: Floats) -> dict[str, float]:
        regression = prepare(sample, ShareTerms.none(delta), fixed_coefficients).identified()
        coefficients = regression.moments.two_stage_least_squares()
        return fixed_coefficients | dict(zip(regression.names, coefficients))

    return family.search(regress)


def require_relevance(slopes: Floats, lengths: Floats, names: Sequence[str], endogenous: Mask) -> None:
    """The rank condition: Z'X, here the `slopes`, must have independent columns. `lengths` are those of X."""
    exogenous_first = list(np.argsort(endogenous, kind="stable"))
    moved = factor.independent(slopes, exogenous_first, lengths)
    unmoved = [name for k, name in enumerate(names) if k not in moved]
    if unmoved:
        raise IdentificationError(
            f"The instruments do not move {listing(unmoved)} separately from the other terms. Add an instrument that "
            "does, or set the parameter with `fixed=`."
        )


def other_columns(sample: Sample) -> str:
    """In words, what a dropped column was collinear with."""
    return "the other regressors and the absorbed effects" if sample.absorber else "the other regressors"


def _side_by_side(sample: Sample, terms: ShareTerms) -> Floats:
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
    """Refuse the model if a price term or a share term had to be dropped."""
    others = other_columns(sample)
    rows = sample.design.nobs
    prices = [name for name in essential if name in sample.design.names]
    if prices:
        raise IdentificationError(
            f"The price term {listing(prices)} is collinear with {others} in these {counted(rows, 'row')}, so its "
            "coefficient is not identified. Remove the terms or effects that leave it no variation."
        )
    if essential:
        raise IdentificationError(
            f"The share term of {listing(essential)} is zero or collinear with {others}, as when each nest holds one "
            f"product or two nestings coincide. Change the nests (a nested logit lists the outermost first), "
            f"or set it with `fixed=`."
        )
