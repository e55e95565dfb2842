"""The measures by which the checks judge whether the usual intervals will cover."""

from typing import Any

import numpy as np

from bundlereg.arrays import Floats
from bundlereg.data.groups import Groups
from bundlereg.errors import counted, listing
from bundlereg.estimators.estimate import FirstStage
from bundlereg.notes import Finding

#: The usual rule of thumb for a first-stage F.
WEAK = 10.0
#: An estimate that is off by this many standard errors brings a 95% interval down to 93%.
LARGEST_SHIFT = 0.4
#: The fewest effective clusters that analytic errors need. It is a rule of thumb.
FEWEST = 10
#: Clustering matters if it raises a standard error by this part. Ignoring that takes a 95% interval down to 90%.
MATERIAL = 0.2
#: The rise must also be this many standard deviations of what chance gives, which happens once in 2,000 times.
BEYOND_CHANCE = 3.3
#: With fewer groups than this, a clustered error says nothing.
FEWEST_TO_COMPARE = 5
#: Takes the place of a zero in a denominator.
_ALMOST_ZERO = 1e-300


def weakness(stage: FirstStage) -> str | None:
    """In words, the terms whose instruments are weak, if any."""
    needed = _strength_needed(stage)
    is_weak = stage.strength.to_numpy() < needed
    if not is_weak.any():
        return None
    count = stage.moments.basis.shape[1] - stage.moments.included
    many = f", which {count} instruments need in this fit," if needed[is_weak].max() > WEAK else ""
    terms = listing(f"{name} ({value:.1f})" for name, value in stage.strength[is_weak].items())
    return (
        f"The instruments are weak: the {stage.title} is below {needed[is_weak].max():.0f}{many} for {terms}. "
        "Estimates may be biased, and their intervals too narrow."
    )


def weak_terms(stage: FirstStage) -> list[str]:
    return list(stage.strength.index[stage.strength.to_numpy() < _strength_needed(stage)])


def _strength_needed(stage: FirstStage) -> Floats:
    """For each term, a conditional F of ten, or the higher one at which many instruments cannot bias the estimate.

    With L instruments for one term, the bias of 2SLS in standard errors is about

        rho (L - 2) / sqrt(L (F - 1)),

    where rho is the correlation of the first stage's error with xi. That is at most b = `LARGEST_SHIFT` if

        F >= 1 + (rho (L - 2) / b)^2 / L.

    Each other endogenous term uses up one of the excluded instruments, and L counts the rest.
    """
    moments = stage.moments
    xi = stage.residuals
    terms = len(stage.strength)
    excluded = moments.basis.shape[1] - moments.included
    instruments = excluded - (terms - 1)  # L

    def unbiased_from(rho: Any) -> Any:
        return 1 + (rho * (instruments - 2) / LARGEST_SHIFT) ** 2 / instruments

    rule_of_thumb = np.full(terms, WEAK)
    if instruments <= 2 or xi is None:
        return rule_of_thumb
    if not (stage.strength < unbiased_from(rho=1)).any():  # strong enough whatever rho is, so it need not be computed
        return rule_of_thumb
    errors = moments.x[:, stage.endogenous] - moments.basis @ moments.slopes[:, stage.endogenous]
    rho = xi @ errors / np.maximum(np.linalg.norm(xi) * np.linalg.norm(errors, axis=0), _ALMOST_ZERO)
    return np.fmax(rule_of_thumb, unbiased_from(rho))


def too_few(ways: tuple[Groups, ...], fewest: int, noun: str) -> Finding | None:
    """Whether one of the ways to cluster has under `fewest` groups. Unequal ones count as fewer."""
    way = min(ways, key=lambda groups: groups.effective_count)
    if way.are_at_least(fewest):
        return None
    uneven = f", worth about {way.effective_count:.0f} of equal size" if way.effective_count < way.count - 1 else ""
    return Finding(
        f"There are only {counted(way.count, noun)}{uneven}, so the errors are noisy and tend to be too small. Cluster "
        "more finely if that is sound, and report the larger error."
    )
