"""Regressions that run but estimate nothing: an identity, or an instrument that is the price itself."""

from collections.abc import Sequence

import numpy as np

from bundlereg.arrays import Floats
from bundlereg.errors import IdentificationError, IdentificationWarning, listing
from bundlereg.notes import Notes
from bundlereg.numerics.linear.factor import COLLINEAR
from bundlereg.sample import Sample
from bundlereg.sample.hausman import mirrors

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
        if correlation[k, j] < -1 + 1e-6 and sample.groupings:
            raise IdentificationError(f"{cause} The fit would be least squares. {_REMEDY}")
        if any(mirrors(groups, x[design.used], instrument[design.used]) for groups in sample.groupings):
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
