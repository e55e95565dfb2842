"""Linear systems A x = b that are solved by products with A alone, many at once.

The method is that of generalised conjugate residuals, which has the iterates of GMRES. Each round takes the residual
r = b - A x as a direction z, and makes its effect A z orthogonal to those of the last directions. It then moves x along
z as far as shortens r most. Few rounds are needed if A is near the identity but for a term of low rank.

The last axis of an array runs over the unknowns, and the others over the systems.
"""

from collections.abc import Callable

import numpy as np

from bundlereg.arrays import Floats

#: The rounds stop when the residual is this part of b, which is little more than rounding error.
_TOLERANCE = 1e-13
#: The residual is updated from round to round, and so can drift. Worked out anew, it must be within this part of b.
_LARGEST_RESIDUAL = 1e-11
#: An ample cap. Most systems take 10 to 50 rounds.
_MOST_ROUNDS = 300
#: The past directions that are kept. A symmetric A would need only one, and more than this hardly save a round.
_MEMORY = 15


def solve(times: Callable[[Floats], Floats], right: Floats) -> Floats | None:
    """x, or None if the rounds did not solve every system. A system whose A or b is not finite gets NaN."""
    size = np.abs(right).max(axis=-1, keepdims=True)
    b = right / np.where(size == 0, 1, size)  # so that no square overflows
    x = np.zeros(b.shape)
    residual = b.copy()
    directions = np.empty((*b.shape[:-1], _MEMORY, b.shape[-1]))
    effects = np.empty(directions.shape)
    for count in range(_MOST_ROUNDS):
        is_unsolved = _length(residual) > _TOLERANCE
        if not is_unsolved.any():
            break
        effect = times(residual)
        overlap = effect[..., None, :] @ effects[..., :count, :].mT
        effect -= (overlap @ effects[..., :count, :])[..., 0, :]
        direction = residual - (overlap @ directions[..., :count, :])[..., 0, :]

        length = _length(effect)
        scale = np.divide(1, length, where=is_unsolved & (length > 0), out=np.zeros(length.shape))
        effect *= scale
        direction *= scale
        effects[..., count % _MEMORY, :] = effect
        directions[..., count % _MEMORY, :] = direction

        move = np.vecdot(effect, residual)[..., None]
        x += move * direction
        residual -= move * effect

    error = _length(b - times(x))
    if (error > _LARGEST_RESIDUAL).any():
        return None
    return np.where(np.isnan(error), np.nan, x * size)


def _length(vectors: Floats) -> Floats:
    return np.sqrt(np.vecdot(vectors, vectors))[..., None]
