"""Expected shares: each count drawn towards what the model expects of it, so that none is zero."""

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, typical
from bundlereg.data.groups import Groups
from bundlereg.data.zeros import are_exact
from bundlereg.errors import BundleRegError
from bundlereg.families.interface import Family
from bundlereg.numerics.nonlinear.negative_binomial import dispersion, fit_counts, fit_totals
from bundlereg.sample import Sample

_MOST_ROUNDS = 12


def expected_shares(sample: Sample, family: Family, params: pd.Series) -> tuple[Floats, Floats | None]:
    """The mean of a share given its count, and the shape of its gamma law, if counts are negative binomial round M.

    Those are M (k + count) / (k + M) and k + count. M is the model's mean. It depends on the nests' totals, and so on
    the answer, which a few rounds settle.
    Price says something of xi, so M is adjusted by a regression of the counts on the regressors and instruments.
    A level of an effect in which nothing sold is given half a sale.
    """
    table = sample.table
    design = sample.design
    recorded = sample.observed.recorded
    count = recorded * table.consumers
    own = family.own_weight(params)
    exact = are_exact(table, recorded)
    if exact and recorded.all():
        return recorded, None
    utility = design.explained(params)
    rows, absorber = sample.effects_where(np.isfinite(utility))
    kinds = Groups.of(pd.factorize(own[rows])[0])
    effects = [*absorber.effects, *([kinds] if kinds.count > 1 or not absorber else [])]
    targets = count[rows].copy()
    unknown = count == 0
    unknown[rows] = False
    for effect in effects:
        targets += (0.5 * (effect.sum(targets) == 0) / effect.sizes)[effect.codes]
    submarkets = table.submarkets.groups
    level = None
    room = family.outside_share() * table.consumers[submarkets.first] / 2

    def feasible(counts: Floats) -> Floats:
        """No more than half of the outside good goes to the products."""
        added = submarkets.sum(np.maximum(counts - count, 0))
        allowed = room + submarkets.sum(np.maximum(count - counts, 0))
        part = (allowed / np.maximum(added, allowed))[submarkets.codes]
        return np.where(counts > count, count + part * (counts - count), counts)

    expected = feasible(np.where(count > 0, count, 0.5))
    rate = 1 / np.maximum(own[rows], 0.01)
    spread = 0.0
    for turn in range(_MOST_ROUNDS):
        try:
            delta = family.over(expected / table.consumers).mean_utility(params)
        except BundleRegError:
            break
        log_mean = np.log(expected[rows]) + (utility - delta)[rows] * rate
        if level is None:
            level = (log_mean / rate) - absorber.remove((log_mean / rate)[:, None])[:, 0]
        log_mean -= level * rate
        centre = log_mean.mean()
        mean = np.exp(np.maximum(log_mean - centre, -200).clip(max=200))
        before = mean.copy()
        fit_totals(mean, targets, effects)
        if not turn:
            known: Floats = np.column_stack(
                [design.x[rows], np.nan_to_num(design.z[rows]), np.any(np.isnan(design.z[rows]), axis=1)]
            )
            mean = fit_counts(targets, mean, known, effects)[0]
        level = level + (centre + np.log(before / mean)) / rate
        spread = dispersion(count[rows], mean)
        wanted = count.copy()
        wanted[rows] = mean * (1 + spread * count[rows]) / (1 + spread * mean)
        if unknown.any():
            wanted[unknown] = min(typical(wanted[rows][count[rows] == 0]), 0.5)
        move = np.log(np.maximum(np.where(exact & (count > 0), count, wanted), 1e-12) / expected)
        # A product that is much of its nest moves its own M, so it takes shorter steps.
        expected = feasible(expected * np.exp(move * np.clip((1 + own) / 2, 0, 1) ** 2))
        if np.sqrt(np.mean(move**2)) < 0.02 or (own == 1).all():
            break
    return expected / table.consumers, None if exact or spread <= 0 else count + 1 / spread
