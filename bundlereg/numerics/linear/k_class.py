"""LIML and Fuller's estimator, which stay centred on the truth where many weak instruments bias 2SLS.

With Q an orthonormal basis of the instruments, let A = Q'X be the first stage's coefficients and V = X - Q A its
residuals. Let v be the same residual of y. A k-class estimator (Theil 1961) is

    b = H^-1 (A'Q'y - (kappa - 1) V'v),    H = A'A - (kappa - 1) V'V.

2SLS has kappa = 1. LIML minimises the part of xi that the instruments explain, |Q'xi|^2 / |xi|^2, and its kappa is
1 / (1 - that minimum). Fuller (1977) takes 1 / (rows - instruments) from it, which makes the variance finite.

linearmodels' `IVLIML` gives the same numbers, and ordinary fits are read from it. It has no constraints and no absorbed
effects in Fuller's term, and is too slow for large tables and for the bootstrap.
"""

from dataclasses import dataclass, replace

import numpy as np

from bundlereg.arrays import Floats
from bundlereg.errors import IdentificationError
from bundlereg.numerics.linear import factor
from bundlereg.numerics.linear.constrained import Constraints, least_squares
from bundlereg.numerics.linear.iv import Moments

#: The instruments explain all of xi, or H is singular, if no more than this fraction is left. It is rounding error.
_NOTHING_LEFT = 1e-12


@dataclass(frozen=True)
class KClass:
    """An estimate, its `kappa` and H^-1. Its error is about `bread` @ Q'xi, where the bread is H^-1 A'."""

    params: Floats
    kappa: float
    h_inverse: Floats
    bread: Floats


def k_class(moments: Moments, fuller_term: float, constraints: Constraints | None = None) -> KClass:
    """LIML, with the `fuller_term` taken from its kappa.

    The estimate minimises the quadratic |Q'xi|^2 - (kappa - 1) |xi - Q Q'xi|^2. Under `constraints` it minimises the
    same quadratic, with the same kappa, over the parameters that they allow.
    """
    fitted = np.column_stack([moments.slopes, moments.target])
    # The triangular factor is short, and has the same cross-products as the residuals [V, v].
    unexplained = factor.triangular(np.column_stack([moments.x, moments.y]) - moments.basis @ fitted)
    kappa = _liml_kappa(fitted, unexplained) - fuller_term

    # With A = q r and g = V r^-1, H is r'(I - (kappa - 1) g'g) r. The middle factor has no units.
    q, r = np.linalg.qr(moments.slopes)
    g = unexplained[:, :-1] @ np.linalg.inv(r)
    middle = np.eye(len(r)) - (kappa - 1) * g.T @ g
    if np.linalg.eigvalsh(middle)[0] <= _NOTHING_LEFT:
        raise IdentificationError("LIML has no finite estimate with these instruments. Use `method='fuller'`.")
    middle_root = np.linalg.cholesky(middle).T
    root = middle_root @ r  # H = root'root
    target = np.linalg.solve(middle_root.T, q.T @ moments.target - (kappa - 1) * g.T @ unexplained[:, -1])
    root_inverse = np.linalg.inv(root)
    return KClass(
        params=least_squares(root, target, constraints),
        kappa=kappa,
        h_inverse=root_inverse @ root_inverse.T,
        bread=root_inverse @ np.linalg.solve(middle_root.T, q.T),
    )


def _liml_kappa(fitted: Floats, unexplained: Floats) -> float:
    """The least |Q'xi|^2 / |xi|^2 is the square of the least canonical correlation of [X, y] with the instruments."""
    instruments, columns = fitted.shape
    if instruments < columns:  # exactly identified, so some xi is orthogonal to all instruments
        return 1.0
    orthonormal = np.linalg.qr(np.vstack([fitted, unexplained])).Q
    explained = np.linalg.svd(orthonormal[:instruments], compute_uv=False)[-1] ** 2
    if 1 - explained <= _NOTHING_LEFT:
        raise IdentificationError("The instruments fit every row exactly, so LIML does not exist. Use fewer of them.")
    return float(1 / (1 - explained))


def net_of_xi(moments: Moments, xi: Floats) -> Moments:
    """The regression with the regressors less their fit on xi. LIML is the estimate that these instrument.

    Under many weak instruments, the first stage of the regressors themselves follows xi by chance. That of these does
    not, so the J test and the errors that rest on it hold (Bekker 1994).
    """
    if not xi.any():
        return moments
    return replace(moments, x=moments.x - np.outer(xi, xi @ moments.x / (xi @ xi)))
