"""The check that a fit of FIL agrees with its cost shifters.

Where FIL only approximates demand, instruments made from characteristics are invalid, and cost shifters stay valid.
So xi should be uncorrelated with the part of price that the shifters move. The test is ours, and not the paper's.
"""

import numpy as np

from bundlereg.arrays import Floats
from bundlereg.data.groups import Groups
from bundlereg.errors import IdentificationError, listing
from bundlereg.families.checks import Fitted
from bundlereg.families.flexible import cost_sums
from bundlereg.families.flexible.layout import ProductLayout
from bundlereg.formula.instruments import builder_of
from bundlereg.notes import Finding, NotMade

#: The level of the test, which keeps false warnings rare: the chance that a normal variable is more than 3 from zero.
LEVEL = 0.0027


def has_other_instruments(fit: Fitted) -> bool:
    """Whether a fit has cost shifters, and instruments beside their `cost_sums` that could outweigh them."""
    has_shifters = bool(fit.sample.design.as_written.shifters)
    only_cost_sums = all(builder_of(name) == "cost_sums" for name in fit.instruments)
    return has_shifters and not only_cost_sums and not fit.fixed


def cost_moment(fit: Fitted, layout: ProductLayout, delta: Floats) -> Finding | NotMade | None:
    """Test whether xi is correlated with the shifters, once both are net of the regressors and the products' layout."""
    sample = fit.sample
    design = sample.design
    shifters = {name: np.where(design.used, values, np.nan) for name, values in design.as_written.shifters.items()}
    try:
        shifts = cost_sums.net_of_layout(sample.cost_shifts(shifters), layout.columns())
    except IdentificationError:
        return NotMade("The shifters are characteristics, or could not serve alone.")
    xi = delta - design.explained(fit.params)
    net_xi = shifts.net(xi[:, None])[:, 0]
    moment = (shifts.moved * net_xi)[design.used]

    # Costs and quality may both persist in a product, so the moment must fail however the rows are clustered.
    clusterings = [sample.rows_by_market, *fit.clusters]
    table = sample.table
    if table.roles.product in table.columns:
        clusterings.append(Groups.of(table.products.codes[design.used]))
    if not all(_differs_from_zero(clusters.sum(moment)) for clusters in clusterings):
        return None
    names = listing(shifts.names, 3)
    return Finding(
        f"The fit is at odds with how shares answer `{names}`: the other instruments outweigh that, and are invalid "
        "where FIL only approximates demand. Elasticities and merger effects may be far off. Fit with cost shifters "
        f"alone, as in `... | cost_sums({names})`, and without the lasso."
    )


def _differs_from_zero(cluster_sums: Floats) -> bool:
    """Student's two-sided test that the clusters' sums have a mean of zero."""
    from scipy.special import stdtrit

    count = len(cluster_sums)
    if count < 2:
        return False
    critical_value = stdtrit(count - 1, 1 - LEVEL / 2)
    standard_error = cluster_sums.std(ddof=1) / np.sqrt(count)
    return bool(abs(cluster_sums.mean()) > critical_value * standard_error)
