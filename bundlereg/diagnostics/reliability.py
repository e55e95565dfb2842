"""The measures by which the checks judge whether the usual intervals will cover."""

import numpy as np

from bundlereg.arrays import Floats
from bundlereg.data.groups import Groups
from bundlereg.errors import counted, listing
from bundlereg.estimators.estimate import FirstStage
from bundlereg.notes import Finding
from bundlereg.sample import Sample

#: The usual rule of thumb for a first-stage F.
WEAK = 10.0
#: An estimate that is off by this many standard errors brings a 95% interval down to 93%.
LARGEST_SHIFT = 0.4
#: The effective clusters that analytic errors need.
FEWEST = 10
#: Clustering matters if it raises an error by this part, and by so many standard deviations of what chance gives.
MATERIAL, BEYOND_CHANCE = 0.2, 3.3
#: With fewer groups than this, a clustered error says nothing.
FEWEST_TO_COMPARE = 5


def weakness(stage: FirstStage) -> str | None:
    """In words, the terms whose instruments are weak, if any."""
    needed = _strength_needed(stage)
    if not (is_weak := stage.strength.to_numpy() < needed).any():
        return None
    count = stage.moments.basis.shape[1] - stage.moments.included
    many = f", as {count} instruments need," if needed[is_weak].max() > WEAK else ""
    terms = listing(f"{name} ({value:.1f})" for name, value in stage.strength[is_weak].items())
    return (
        f"The instruments are weak: the conditional F is below {needed[is_weak].max():.0f}{many} for {terms}. "
        "Estimates may be biased, and their intervals too narrow."
    )


def _strength_needed(stage: FirstStage) -> Floats:
    """For each term, a conditional F of ten, or the higher one at which many instruments cannot bias the estimate.

    With L instruments for one term, 2SLS is off by about rho (L - 2) / sqrt(L (F - 1)) standard errors, where rho is
    the correlation of the first stage's error with xi.
    """
    moments = stage.moments
    xi = stage.residuals
    spare = moments.basis.shape[1] - moments.included - len(stage.strength) + 1
    needed = np.full(len(stage.strength), WEAK)
    if spare <= 2 or xi is None or not (stage.strength < 1 + (spare - 2) ** 2 / spare / LARGEST_SHIFT**2).any():
        return needed
    errors = moments.x[:, stage.endogenous] - moments.basis @ moments.slopes[:, stage.endogenous]
    rho = xi @ errors / np.maximum(np.linalg.norm(xi) * np.linalg.norm(errors, axis=0), 1e-300)
    return np.fmax(needed, 1 + (rho * (spare - 2) / LARGEST_SHIFT) ** 2 / spare)


def inflation_by_clustering(
    sample: Sample, influences: dict[str, Floats], from_surveys: dict[str, float], df_resid: int
) -> dict[str, tuple[str, float]]:
    """For the market and the product, where clustering matters: the parameter whose error grows most, and its ratio."""
    table = sample.table
    rows = sample.design.nobs
    groupings = {"market": sample.rows_by_market}
    if table.has_products:
        groupings[table.roles.product] = Groups.of(table.products.codes[sample.design.used])
    found = {}
    for way, groups in groupings.items():
        if groups.count < FEWEST_TO_COMPARE or groups.count == rows or not influences:
            continue
        ratios = {}
        for name, by_row in influences.items():
            # A survey's part of the variance is the same however the rows are clustered.
            clustered = np.sum(groups.sum(by_row) ** 2) + from_surveys.get(name, 0)
            independent = float(by_row @ by_row) + from_surveys.get(name, 0)
            ratios[name] = float(np.sqrt(clustered / max(independent, 1e-300)))
        worst = max(ratios, key=ratios.__getitem__)
        # Where errors are independent, the ratio is one with a standard deviation of 1 / sqrt(2 G).
        chance = BEYOND_CHANCE / np.sqrt(2 * groups.effective_count)
        if ratios[worst] > np.sqrt(rows / df_resid) * (1 + max(MATERIAL, chance)):
            found[way] = worst, ratios[worst]
    return found


def too_few(ways: tuple[Groups, ...], fewest: int, noun: str) -> Finding | None:
    """Whether one of the ways to cluster has under `fewest` groups. Unequal ones count as fewer."""
    way = min(ways, key=lambda groups: groups.effective_count)
    if round(way.effective_count) >= fewest:
        return None
    uneven = f", worth about {way.effective_count:.0f} of equal size" if way.effective_count < way.count - 1 else ""
    return Finding(
        f"There are only {counted(way.count, noun)}{uneven}, so the errors are noisy and tend to be too small. Cluster "
        "more finely if that is sound, and report the larger error."
    )
