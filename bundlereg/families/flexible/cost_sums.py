"""FIL's instruments from cost variation alone.

Where FIL only approximates demand, the error of approximation is part of xi, and depends on where a market's products
lie. So the instruments are made orthogonal to that layout, and give less weight to rows where it leaves xi large.
"""

from dataclasses import replace

import numpy as np

from bundlereg.arrays import Floats
from bundlereg.demand.flexible.proximity import Proximity
from bundlereg.errors import IdentificationError, listing
from bundlereg.families.interface import ShareTerms
from bundlereg.numerics.linear import factor
from bundlereg.numerics.linear.absorb import Absorber
from bundlereg.numerics.linear.constrained import Constraints, least_squares
from bundlereg.numerics.linear.shifts import CostShifts


def layout(proximity: Proximity) -> Floats:
    """Columns that describe where each product lies, and how many others lie near it and on which side."""
    u = proximity.position
    markets = proximity.markets
    counts, gaps = proximity.neighbour_gaps(u)
    size = np.log(markets.sizes)[markets.codes]
    return np.column_stack([np.ones(len(u)), u, u**2, u**3, size, counts, gaps.reshape(len(u), -1)])


def beyond(shifts: CostShifts, places: Floats) -> CostShifts:
    """The shifts with the layout `places` among the controls."""
    shifts = replace(shifts, exogenous=np.column_stack([shifts.exogenous, places]))
    if not shifts.moved.any():
        raise IdentificationError(
            f"`cost_sums` needs shifters that move the price, given where the products lie in the proximity columns, "
            f"and `{listing(shifts.names)}` does not. Use a cost that is not made from those, or add `nest_sums(x)`."
        )
    return shifts


def instruments(
    shifts: CostShifts, proximity: Proximity, terms: ShareTerms, constraints: Constraints
) -> dict[str, Floats]:
    """A column in place of each shifter, and one for each gamma.

    A raw shifter must not stay beside its column: the two differ by a function of the layout, an invalid instrument.
    """
    places = layout(proximity)
    shifts = beyond(shifts, places)
    rivals = shifts.net(proximity.neighbour_gaps(shifts.moved[:, None])[1][:, :, 0])
    xi = _first_residuals(shifts, rivals, terms, constraints)
    on_places = replace(shifts, exogenous=places, absorber=Absorber([]))
    root = np.sqrt(_precision(xi, on_places))[:, None]
    weighted = replace(on_places, exogenous=root * places)
    columns = root * weighted.net(root * np.column_stack([shifts.net(shifts.shifters), rivals]))
    return dict(zip([*shifts.names, *terms.names], shifts.net(columns).T))


def _first_residuals(shifts: CostShifts, rivals: Floats, terms: ShareTerms, constraints: Constraints) -> Floats:
    """The xi of constrained 2SLS, net of the controls. It only sets the weights, so price enters linearly."""
    z = np.column_stack([shifts.moved, rivals])
    basis = factor.span(z, np.linalg.norm(z, axis=0))
    data = shifts.net(np.column_stack([shifts.price, terms.columns, terms.left]))
    moments = basis.T @ data
    # A slight ridge gives an answer where some gamma is not identified: the fit may fix it, or will refuse it by name.
    lengths = np.linalg.norm(moments[:, :-1], axis=0)
    stacked = np.vstack(
        [moments, 1e-3 * np.eye(len(lengths), len(lengths) + 1) * np.where(lengths, lengths, 1)[:, None]]
    )
    return data[:, -1] - data[:, :-1] @ least_squares(stacked[:, :-1], stacked[:, -1], constraints)


def _precision(xi: Floats, on_places: CostShifts) -> Floats:
    """One over the variance of xi, as a log-linear function of the layout."""
    rows = on_places.rows
    if not (floor := 0.01 * np.median(xi[rows] ** 2)):
        return np.ones(len(xi))
    size = np.log1p(xi**2 / floor)
    return np.exp(-np.clip(size - on_places.net(size[:, None])[:, 0], 0, size.max()))
