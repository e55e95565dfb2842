"""Regressions that run but estimate nothing: an identity, or an instrument that is the price itself."""

from collections.abc import Iterator, Sequence

import numpy as np

from bundlereg.arrays import Floats
from bundlereg.data.columns import factorize
from bundlereg.data.groups import Groups
from bundlereg.errors import IdentificationError, IdentificationWarning, Notes, listing
from bundlereg.formula.terms import variables
from bundlereg.numerics.factor import COLLINEAR
from bundlereg.sample import Sample

#: A partial R-squared above this leaves instrumental variables no room to differ from least squares.
ALL_BUT_PERFECT = 0.99
_REMEDY = (
    "Use an instrument that moves over time with costs, such as `hausman(price, by=period)`, which averages other "
    "places in the same period; or leave out the effects of the groups that it averages over."
)


def net_of(triangle: Floats, columns: Sequence[int], others: Sequence[int]) -> Floats:
    """Some columns of a triangular factor, less their fit on `others`."""
    basis, chosen = np.linalg.qr(triangle[:, others])[0], triangle[:, columns]
    return chosen - basis @ (basis.T @ chosen)


def refuse_identity(triangle: Floats, exogenous: list[int], own: dict[str, int], memberships: Floats) -> None:
    """Refuse effects that leave a product's own log share on both sides. The left side is the last column."""
    net = net_of(triangle, [*own.values(), len(triangle) - 1], exogenous)
    theta = np.linalg.lstsq(net[:, :-1], net[:, -1])[0]
    exact = np.linalg.norm(net[:, -1] - net[:, :-1] @ theta) < 10 * COLLINEAR * np.linalg.norm(net[:, -1])
    if exact and np.allclose(memberships @ theta, 1, rtol=0, atol=1e-5):
        raise IdentificationError(
            f"The regression is an identity: the effects absorb each nest's total share in its market, so the share "
            f"term of {listing(name for name, value in zip(own, theta) if abs(value) > 1e-5)} equals the left side. "
            "Use coarser effects, such as the market's and the nest's separately, or set the parameter with `fixed=`."
        )


def review_first_stage(
    sample: Sample, triangle: Floats, exogenous: list[int], terms: dict[str, int], z: dict[str, int], notes: Notes
) -> None:
    """Check that the instruments `z` are not the endogenous `terms` in disguise. Both map names to columns."""
    net = net_of(triangle, [*terms.values(), *z.values()], exogenous)
    net /= np.linalg.norm(net, axis=0)
    correlation = net[:, len(terms) :].T @ net[:, : len(terms)]
    design, mirrored = sample.design, set()
    for k, j in np.argwhere(correlation < -0.2):
        name, term = list(z)[k], list(terms)[j]
        if name not in design.instrument_names:
            continue
        x, instrument = design.x[:, design.names.index(term)], design.z[:, design.instrument_names.index(name)]
        cause = (
            f"Given the effects, the instrument `{name}` is `{term}` itself with the sign reversed, as any mean that "
            "leaves out the row's own value is."
        )
        if correlation[k, j] < -1 + 1e-6 and next(_groupings(sample), None) is not None:
            raise IdentificationError(f"{cause} The fit would be least squares. {_REMEDY}")
        if any(_mirrors(groups, x[design.used], instrument[design.used]) for groups in _groupings(sample)):
            notes.warn(f"{cause} The fit is little more than least squares. {_REMEDY}", IdentificationWarning)
            mirrored.add(term)
    explained = np.sum((np.linalg.qr(net[:, len(terms) :])[0].T @ net[:, : len(terms)]) ** 2, axis=0)
    for term, fraction in zip(terms, explained):
        if fraction > ALL_BUT_PERFECT and term not in mirrored:
            notes.warn(
                f"The first stage of `{term}` is all but perfect (partial R2 {fraction:.4f}), so the fit is little "
                "more than least squares. Check that no instrument is made from the row's own price, as a mean over "
                "the product's other markets is once there are product effects.",
                IdentificationWarning,
            )


def _groupings(sample: Sample) -> Iterator[Groups]:
    """The groups of rows that have an effect, absorbed or as dummies."""
    yield from sample.absorber.effects
    regressors, columns = sample.design.regressors, sample.table.columns
    for term in dict.fromkeys(term for term, name in zip(regressors.terms, regressors.names) if name.endswith("]")):
        if names := [name for name in variables([term]) if name in columns]:
            yield Groups.of(*(factorize(columns[name])[0][sample.design.used] for name in names))


def _mirrors(groups: Groups, x: Floats, z: Floats) -> bool:
    """Whether, within nearly every group, z falls with x along one line."""
    centred = [values - (groups.sum(values) / groups.sizes)[groups.codes] for values in (x, z)]
    xx, zz, xz = (groups.sum(centred[a] * centred[b]) for a, b in ((0, 0), (1, 1), (0, 1)))
    telling = (groups.sizes > 2) & (xx > 1e-12 * xx.max())
    rows = groups.sizes * telling
    return bool(rows.sum() >= 10 and rows @ (xz < -0.98 * np.sqrt(xx * zz)) > 0.8 * rows.sum())
