"""Changes in a firm's prices that change the price of no basket.

If a firm's two goods are only bought together, it can raise one price and lower the other, and no basket's price moves.
We call such a move *neutral*. Sales say nothing of the costs along it, and under unequal tax rates the firm would
follow it without end. So it is ruled out, and the two prices keep their proportion.

Let C count each good in each seller's part of each basket. A move v is neutral if C v = 0, so the neutral moves are the
null space of the Gram matrix C'C. The method is ours.
"""

from typing import Any

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask, diagonal_of, solve_each
from bundlereg.data.groups import Batch, Groups

#: An eigenvalue below this part of the largest is zero but for rounding.
NULL_EIGENVALUE = 1e-12
#: A good whose squared entries in the null vectors add up to less than this is in them through rounding alone.
NULL_ENTRY = 1e-14
#: No good's weight is below this part of the largest in its set, which keeps V'WV invertible.
SMALLEST_WEIGHT = 1e-12


def never_sold_apart(contents: Any, free: Mask, seller: Ints) -> tuple[Ints, Any]:
    """The goods that may be part of a neutral move, which we call suspects, and their sparse Gram matrix C'C.

    `contents` is the sparse count of each good in each basket. A good is cleared if some basket holds it and no other
    suspect of its seller, since the price of that basket would move. Clearing one good may clear others in turn.
    """
    from scipy import sparse

    entries = contents.tocoo()
    goods_in_basket = np.diff(contents.indptr)
    is_suspect = free.copy()
    is_suspect[entries.col[goods_in_basket[entries.row] == 1]] = False

    # From here on, each array has one entry for each suspect in each basket.
    kept = is_suspect[entries.col]
    good = entries.col[kept]
    count = entries.data[kept]
    parts = Groups.of(entries.row[kept], seller[good])
    part = parts.codes
    while True:
        is_alone = np.bincount(part)[part] == 1
        if not is_alone.any():
            break
        is_suspect[good[is_alone]] = False
        kept = is_suspect[good]
        good = good[kept]
        count = count[kept]
        part = part[kept]

    suspects, column = np.unique(good, return_inverse=True)
    counts = sparse.csr_array((count, (part, column)), shape=(parts.count, len(suspects)))
    return suspects, (counts.T @ counts).tocsr()


def projection(suspects: Ints, gram: Any, weight: Floats) -> Any:
    """The sparse projection on the neutral moves V, by good and good: N = V (V'WV)^(-1) V'W, with W = diag(weight).

    Taking N of a change in prices away leaves the equivalent change with the least weighted sum of squares. With sales
    over price as the weight, goods that always go together move in proportion. And where baskets overlap, the price of
    a rare one moves through its own goods, so it is no lever on the tax of a common one.
    """
    from scipy import sparse
    from scipy.sparse.csgraph import connected_components

    # Suspects that no chain of baskets links have separate moves, so each linked set is solved by itself.
    set_count, set_of_suspect = connected_components(gram, directed=False)
    sets = Groups(set_of_suspect, set_count)
    values = []
    rows = []
    columns = []
    for batch in sets.batches(footprint=sets.sizes**2):
        blocks = _dense_blocks(gram, sets, batch)
        diagonal_of(blocks)[~batch.mask] = 1
        moves, is_move, is_joint = _null_space(blocks)

        good = suspects[batch.rows]
        relative_weight = weight[good] / weight[good].max(axis=1, keepdims=True)
        weighted_moves = moves.mT * np.maximum(relative_weight, SMALLEST_WEIGHT)[:, None, :]  # V'W
        inner_products = weighted_moves @ moves
        diagonal_of(inner_products)[~is_move] = 1
        projections = moves @ solve_each(inner_products, weighted_moves)

        linked_set, row, column = np.nonzero(is_joint[:, :, None] & is_joint[:, None, :])
        values.append(projections[linked_set, row, column])
        rows.append(good[linked_set, row])
        columns.append(good[linked_set, column])
    places = (np.concatenate(rows), np.concatenate(columns))
    return sparse.csr_array((np.concatenate(values), places), shape=(len(weight), len(weight)))


def _dense_blocks(matrix: Any, groups: Groups, batch: Batch) -> Floats:
    """A batch's blocks of a sparse matrix that has no entries between groups: by group, row and column."""
    group_count, width = batch.rows.shape
    entries = matrix[batch.rows.ravel()].tocoo()
    blocks = np.zeros((group_count * width, width))
    blocks[entries.row, groups.position[entries.col]] = entries.data
    return blocks.reshape(group_count, width, width) * batch.mask[:, :, None]


def _null_space(gram: Floats) -> tuple[Floats, Mask, Mask]:
    """V by set, good and move; which of its columns are moves, the rest being zero; and which goods are in any move."""
    # With a diagonal of ones, the size of an eigenvalue does not depend on how many baskets hold a good.
    length = np.sqrt(diagonal_of(gram))[:, :, None]
    eigenvalues, eigenvectors = np.linalg.eigh(gram / length / length.mT)
    is_move = eigenvalues < NULL_EIGENVALUE * eigenvalues[:, -1:]
    null_vectors = eigenvectors * is_move[:, None, :]
    is_joint = (null_vectors**2).sum(axis=2) > NULL_ENTRY
    moves = null_vectors * is_joint[:, :, None] / length
    return moves, is_move, is_joint
