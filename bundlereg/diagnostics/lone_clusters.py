"""Coefficients that rest on very few clusters, as that of a dummy which is on in one market does.

An estimate's error is the sum over rows of a_i xi_i, for some weights a. A clustered error, or a bootstrap's, learns
its variance from how the clusters' totals of a_i times the residual differ. But fitting makes those totals sum to zero.
So if one cluster holds all the weight, its total is zero, and its shock is missed however large it is.

With A_c the sum of a_i^2 in cluster c, a coefficient rests on (sum of A_c)^2 / (sum of A_c^2) clusters, which is the
effective number of Carter, Schnepel and Steigerwald (2017) for independent rows.
"""

import numpy as np

from bundlereg.data.groups import Groups
from bundlereg.diagnostics.reliability import BEYOND_CHANCE, MATERIAL
from bundlereg.estimators.estimate import RowWeights
from bundlereg.formula.language.terms import variables
from bundlereg.numerics.linear.factor import row_blocks
from bundlereg.sample import Sample
from bundlereg.sample.effects import Effect, is_constant_within, levels_where

#: A 95% interval that rests on so many clusters covers about three times in four.
VERY_FEW = 3


def resting_on_few(weights: RowWeights, clusters: Groups) -> list[str]:
    """The coefficients that rest on very few of these clusters."""
    bread = weights.bread.to_numpy()
    held = np.zeros((clusters.count, len(bread)))
    # In the clusters' order, a block of rows touches only a run of them.
    for block in row_blocks(*weights.basis.shape):
        rows = clusters.order[block]
        codes = clusters.codes[rows]
        starts = np.flatnonzero(np.diff(codes, prepend=-1))
        held[codes[starts]] += np.add.reduceat((weights.basis[rows] @ bread.T) ** 2, starts)
    totals = held.sum(axis=0)
    parts = held / np.where(totals > 0, totals, 1)
    is_few = np.sum(parts**2, axis=0) > 1 / (VERY_FEW + 0.5)  # the effective number rounds to that or less
    return list(weights.bread.index[is_few])


def are_shocked(weights: RowWeights, clusters: Groups) -> bool:
    """Whether the rows of a cluster evidently share part of xi, so that unclustered errors are no way out."""
    xi = weights.residuals
    if xi is None:
        return False
    chance = BEYOND_CHANCE / np.sqrt(2 * clusters.effective_count)
    return bool(np.linalg.norm(clusters.sum(xi)) > (1 + max(MATERIAL, chance)) * np.linalg.norm(xi))


def dummies_within(sample: Sample, ways: tuple[Groups, ...]) -> dict[Effect, list[str]]:
    """The names of the dummies of each effect whose every level lies within one cluster, as those of `C(cluster)`."""
    design = sample.design
    columns = sample.table.columns
    effects = sample.observed.effects[len(design.effects) :]
    found: dict[Effect, list[str]] = {}
    for effect in effects:
        rows, [levels] = levels_where(columns, [effect], design.used)
        if len(rows) == design.nobs and any(is_constant_within(way, levels) for way in ways):
            found[effect] = []
    for term, name in zip(design.regressors.terms, design.regressors.names):
        effect = tuple(variable for variable in variables([term]) if variable in columns)
        if effect in found:
            found[effect].append(name)
    return found
