"""FIL's instruments from cost variation alone. The method is ours, and not the paper's.

Write m_j for the part of product j's price that the cost shifters move. The instrument for gamma_k starts from

    sum over other products i of basis_k(d_ij) (m_i - m_j),

which says how much more the costs of j's neighbours have risen than its own. For a nest's mu, the sum is over the
nest's other members.

Where FIL only approximates demand, the error of approximation is part of xi. It depends on the *layout*: where a
market's products lie in the proximity columns. So the instruments are made orthogonal to the layout, and give less
weight to rows where it leaves xi large.
"""

from dataclasses import replace

import numpy as np

from bundlereg.arrays import Floats
from bundlereg.errors import IdentificationError, listing
from bundlereg.families.flexible.layout import ProductLayout
from bundlereg.families.interface import ShareTerms
from bundlereg.numerics.linear import factor
from bundlereg.numerics.linear.absorb import Absorber
from bundlereg.numerics.linear.constrained import Constraints, least_squares
from bundlereg.numerics.linear.shifts import CostShifts

#: The ridge of the preliminary fit, relative to each column's length. It is slight, and gives an answer where some
#: gamma is not identified. The fit itself may hold that gamma fixed, or will refuse it by name.
_RIDGE = 1e-3
#: This fraction of the median is added to each squared xi, so that one near zero does not dominate a fit in logs.
_VARIANCE_FLOOR = 0.01


def net_of_layout(shifts: CostShifts, layout: Floats) -> CostShifts:
    """The same shifts, with the `layout` columns among the controls."""
    controlled = replace(shifts, exogenous=np.column_stack([shifts.exogenous, layout]))
    if not controlled.moved.any():
        raise IdentificationError(
            f"`cost_sums` needs shifters that move the price, given where the products lie in the proximity columns, "
            f"and `{listing(shifts.names)}` does not. Use a cost that is not made from those, or add `nest_sums(x)`."
        )
    return controlled


def instruments(
    shifts: CostShifts, layout: ProductLayout, terms: ShareTerms, constraints: Constraints
) -> dict[str, Floats]:
    """A column in place of each shifter, and one for each gamma and each nest's mu.

    `shifts.moved` is m, and `shifts.net(columns)` is their residual on the exogenous regressors and absorbed effects.

    A raw shifter must not stay beside its column: the two differ by a function of the layout, an invalid instrument.
    """
    places = layout.columns()
    controlled = net_of_layout(shifts, places)
    _, gaps = layout.neighbour_gaps(controlled.moved[:, None])
    cost_gaps = controlled.net(gaps[:, :, 0])
    unweighted = np.column_stack([controlled.net(controlled.shifters), cost_gaps])

    xi = _preliminary_xi(controlled, cost_gaps, terms, constraints)
    on_layout = replace(controlled, exogenous=places, absorber=Absorber([]))
    root_weight = np.sqrt(_precision(xi, on_layout))[:, None]

    # The weight times the residual of weighted least squares on the layout, which is still orthogonal to the layout.
    on_weighted_layout = replace(on_layout, exogenous=root_weight * places)
    weighted = root_weight * on_weighted_layout.net(root_weight * unweighted)
    names = [*controlled.names, *terms.names]
    columns = controlled.net(weighted)
    return dict(zip(names, columns.T))


def _preliminary_xi(shifts: CostShifts, cost_gaps: Floats, terms: ShareTerms, constraints: Constraints) -> Floats:
    """The xi of constrained 2SLS, net of the controls. It only sets the weights, so price enters linearly."""
    x = shifts.net(np.column_stack([shifts.price, terms.columns]))
    y = shifts.net(terms.left[:, None])[:, 0]
    z = np.column_stack([shifts.moved, cost_gaps])
    # 2SLS is least squares on the coordinates of x and y in an orthonormal basis of the instruments.
    basis = factor.span(z, np.linalg.norm(z, axis=0))
    projected_x = basis.T @ x
    projected_y = basis.T @ y

    lengths = np.linalg.norm(projected_x, axis=0)
    ridge = np.diag(_RIDGE * np.where(lengths == 0, 1, lengths))
    ridged_x = np.vstack([projected_x, ridge])
    ridged_y = np.append(projected_y, np.zeros(len(ridge)))
    return y - x @ least_squares(ridged_x, ridged_y, constraints)


def _precision(xi: Floats, on_layout: CostShifts) -> Floats:
    """One over the variance of xi, up to a factor. The log of the variance is taken to be linear in the layout."""
    floor = _VARIANCE_FLOOR * np.median(xi[on_layout.rows] ** 2)
    if floor == 0:
        return np.ones(len(xi))
    log_square = np.log1p(xi**2 / floor)  # ln(xi^2 + floor), less the constant ln(floor)
    log_variance = log_square - on_layout.net(log_square[:, None])[:, 0]  # the fitted values
    # A fitted value may overshoot, so it is kept between that of a zero xi and that of the largest.
    return np.exp(-np.clip(log_variance, 0, log_square.max()))
