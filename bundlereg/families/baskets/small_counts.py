"""PONL's check of the counts behind its regression in logs."""

import numpy as np

from bundlereg.errors import IdentificationWarning
from bundlereg.families.checks import Fitted
from bundlereg.notes import Finding, Remedy, check

#: The part of the rows that may have sold no single unit before leaving them out matters. It is a rule of thumb.
MOST_UNSOLD = 0.05
#: The mean of 1 / count from which the bias of the logs matters: that of counts of ten, whose logs are 0.05 too low.
SMALL_COUNTS = 0.1
#: Shares times sizes are taken for counts if none is below one, allowing for rounded shares.
SMALLEST_COUNT = 0.99


def in_logs(fit: Fitted) -> bool:
    """Whether a price or substitution parameter was estimated from the logs of the shares."""
    regressors = fit.sample.design.regressors
    essential = [name for name in fit.params.index if name in regressors.price_names or name not in regressors.names]
    is_free = any(name not in fit.fixed and not name.startswith("supply[") for name in essential)
    return fit.is_estimated and is_free and not fit.sample.observed.counts


@check("small-counts", IdentificationWarning, applies=in_logs)
def small_counts(fit: Fitted) -> Finding | None:
    """The counts of single units are large enough for a regression in logs.

    The log of a count n is too low by about 1 / 2n, and a zero has none.
    """
    sample = fit.sample
    unsold = np.mean(sample.share == 0)
    count = (sample.share * sample.table.consumers)[sample.share > 0]
    are_counts = sample.table.size is not None and count.min() > SMALLEST_COUNT
    if unsold > MOST_UNSOLD:
        cause = f"{unsold:.0%} of the rows sold no single unit"
    elif are_counts and np.mean(1 / count) > SMALL_COUNTS:
        cause = "The counts of single units are small"
    else:
        return None
    # Count moments do not go with a cost equation.
    is_joint = any(name.startswith("supply[") for name in fit.params.index)
    without_costs = {"supply": None, "cost_floor": None, "cost_unit": None} if is_joint else {}
    remedy = Remedy("model", zeros="counts", **without_costs)
    return Finding(
        f"{cause}. A regression in logs is then biased: the price coefficient towards zero, often by half or more, and "
        f"nesting towards none. The standard errors do not show it. Use {remedy}, with `size=`.",
        remedy if sample.table.size is not None else None,
    )
