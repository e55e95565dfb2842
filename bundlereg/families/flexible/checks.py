"""FIL's fit, checked against its cost shifters."""

import numpy as np

from bundlereg.arrays import Floats
from bundlereg.data.groups import Groups
from bundlereg.demand.flexible.proximity import Proximity
from bundlereg.errors import IdentificationError, listing
from bundlereg.families.checks import Fitted
from bundlereg.families.flexible import cost_sums
from bundlereg.formula.instruments import builder_of
from bundlereg.notes import Finding, NotMade

#: The chance that a normal variable is more than 3 from zero.
LEVEL = 0.0027


def has_other_instruments(fit: Fitted) -> bool:
    """Whether a fit has cost shifters, and instruments beside their `cost_sums` that could outweigh them."""
    from_costs = all(builder_of(name) == "cost_sums" for name in fit.instruments)
    return bool(fit.sample.design.as_written.shifters) and not from_costs and not fit.fixed


def cost_moment(fit: Fitted, proximity: Proximity, delta: Floats) -> Finding | NotMade | None:
    """Whether xi is correlated with the shifters, once both are net of the regressors and the products' layout."""
    sample = fit.sample
    design = fit.sample.design
    table = fit.sample.table
    shifters = {name: np.where(design.used, z, np.nan) for name, z in design.as_written.shifters.items()}
    try:
        shifts = cost_sums.beyond(sample.cost_shifts(shifters), cost_sums.layout(proximity))
    except IdentificationError:
        return NotMade("The shifters are characteristics, or could not serve alone.")
    xi = delta - design.explained(fit.params)
    moment = (shifts.moved * shifts.net(xi[:, None])[:, 0])[design.used]
    # Costs and quality may both persist in a product, so the moment must fail however the rows are clustered.
    clusters = [sample.rows_by_market, *fit.clusters]
    if table.roles.product in table.columns:
        clusters.append(Groups.of(table.products.codes[design.used]))
    if not all(_differs_from_zero(groups.sum(moment)) for groups in clusters):
        return None
    names = listing(shifts.names, 3)
    return Finding(
        f"The fit is at odds with how shares answer `{names}`: the other instruments outweigh that, and are invalid "
        "where FIL only approximates demand. Elasticities and merger effects may be far off. Fit with cost shifters "
        f"alone, as in `... | cost_sums({names})`, and without the lasso."
    )


def _differs_from_zero(sums: Floats) -> bool:
    """Student's test of the clusters' sums."""
    from scipy.special import stdtrit

    count = len(sums)
    return count > 1 and bool(abs(sums.mean()) > stdtrit(count - 1, 1 - LEVEL / 2) * sums.std(ddof=1) / np.sqrt(count))
