"""What the checks find in a fit's micro moments."""

import numpy as np

from bundlereg.diagnostics.reliability import LARGEST_SHIFT
from bundlereg.errors import listing
from bundlereg.estimators.estimate import Estimate
from bundlereg.estimators.gmm import GMM
from bundlereg.estimators.interface import Estimator
from bundlereg.estimators.options import Options
from bundlereg.notes import Finding


def has_surveys(estimator: Estimator) -> bool:
    return isinstance(estimator, GMM) and estimator.surveys is not None


def idle_moments(estimator: Estimator, options: Options) -> Finding | None:
    """The moments that no free parameter moves.

    That is harmless where `fixed=` holds what would move one, or beside a moment of the same survey that does move,
    from which it takes out some of the noise.
    """
    assert isinstance(estimator, GMM) and estimator.surveys is not None
    moments = estimator.surveys.moments
    is_idle = estimator.idle_moments(options)
    if not is_idle.any() or not estimator.starting_names(options):
        return None
    useful = [moment.survey for moment, flag in zip(moments, is_idle) if not flag]
    is_fixed_by_shares = estimator.idle_moments(options, with_fixed=False)
    is_useless = is_fixed_by_shares & np.array([moment.survey not in useful for moment in moments])
    labels = listing(f"`{moment.label}`" for moment, flag in zip(moments, is_idle) if flag)
    if not is_useless.any():
        return Finding(f"No free parameter moves these micro moments: {labels}.", is_harmless=True)
    return Finding(
        f"No parameter can move these micro moments, because the observed shares fix them: {labels}. They identify "
        "nothing, and only test the survey against the shares. Leave them out, or use moments of second choices, of "
        "bundles, or of traits that are in `demographics`."
    )


def equal_markets(estimator: Estimator, estimate: Estimate) -> Finding | None:
    """The moment that weighting markets by size would move most, among those that leave `by_size` unsaid."""
    assert isinstance(estimator, GMM) and estimator.surveys is not None
    surveys = estimator.surveys
    family = estimator.family
    table = estimate.matched.micro
    assert table is not None
    is_unsaid = np.array([moment.by_size is None for moment in surveys.moments])
    if not is_unsaid.any() or not np.ptp(family.table.market_size):
        return None
    system = family.observed_demand(estimate.params, estimate.mean_utility(family))
    by_size = surveys.means(system, all_by_size=True)
    in_standard_errors = np.abs(by_size - table.fitted.to_numpy()) / table.std_err.to_numpy()
    shifts = np.where(is_unsaid, in_standard_errors, 0)
    if not (shifts > LARGEST_SHIFT).any():
        return None
    worst = int(np.nanargmax(shifts))
    return Finding(
        f"Markets count equally in the micro moment `{table.index[worst]}`, which the model puts at "
        f"{table.fitted.iloc[worst]:.4g}. Weighted by `size` it would be {by_size[worst]:.4g}. If the survey drew from "
        "all consumers, as a national one does, give its moments `by_size=True`. If it asked as many in each market, "
        "say so with `by_size=False`."
    )
