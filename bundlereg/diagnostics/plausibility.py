"""The checks of a solution that ask whether an economist could believe it.

A firm that sells one product sets its markup at -1 / (own elasticity). So an elasticity above -1 needs a negative cost,
and a very large one leaves no margin. The limits are wide: they mark a fit that needs explaining in any industry.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
import pandas as pd

from bundlereg.arrays import Mask
from bundlereg.diagnostics.solution_facts import SolutionFacts
from bundlereg.economy.key_figures import CLOSE_LOOK, Judged
from bundlereg.errors import BundleRegError, InvalidModelWarning, listing, percent
from bundlereg.families.implicit import ImplicitFamily
from bundlereg.notes import Finding, NotMade, check
from bundlereg.supply.costs import baseline

#: A median own elasticity beyond this means a margin under 5%, which differentiated products rarely have.
MOST_ELASTIC = -20
#: Demand is too inelastic if over this part of the rows is inelastic, or has negative costs. A few cheap products or
#: promotions do not explain so many. `costs()` reports fewer.
MOST_ROWS = 0.25
#: Nesting is near its limit if the weight on a product's own log share, which is one less the sum of its nesting
#: parameters, is below this. Close substitutes do reach a sum of 0.9.
LEAST_OWN_WEIGHT = 0.05
#: Weights can differ by row. More than this part of the rows must have a small one.
FEW_ROWS = 0.05
#: FIL's nests are pairs, and with many of them its elasticities only about double at the limit. So it must also make
#: them so many times those without nests.
LARGE_FACTOR = 5

#: PONL's demand is built for all markets or for none, in a third to a half of the fit's time. Above so many rows that
#: would be felt.
MOST_ROWS_WITH_BASKETS = 100_000
#: How the names of nesting parameters begin.
_NESTING = ("mu[", "rho[", "gamma[", "lambda")
_TOO_LARGE = NotMade("These data are too large to judge with every fit. Look at the economics in the summary.")


def estimates_demand_in_price(fit: SolutionFacts) -> bool:
    """A calibration has the margins or elasticities that the user gave it."""
    return fit.is_estimated and fit.family.depends_on_price


def estimates_nesting(fit: SolutionFacts) -> bool:
    return estimates_demand_in_price(fit) and not set(_nesting(fit)) <= set(fit.fixed)


@check("nesting-near-one", InvalidModelWarning, applies=estimates_nesting)
def nesting_near_one(fit: SolutionFacts) -> Finding | NotMade | None:
    """Products are not close to perfect substitutes within their nests."""
    if obstacle := _no_estimate(fit):
        return obstacle
    own_weight = fit.family.own_weight(fit.params)
    if (own_weight <= 0).any():
        return NotMade("Some nesting parameters sum to one or more, which is no valid demand.")
    is_small = own_weight < LEAST_OWN_WEIGHT
    if is_small.mean() <= FEW_ROWS:
        return None
    has_pairs = any(name.startswith("gamma[") for name in fit.family.names)
    if has_pairs and not len(fit.glance.markets):
        return _TOO_LARGE
    if has_pairs and not _nesting_factor(fit, is_small) > LARGE_FACTOR:
        return None
    values = listing((f"{name} = {fit.params[name]:.3g}" for name in _nesting(fit)), 4)
    rows = "" if is_small.all() else f" in {percent(is_small.mean())} of the rows"
    return Finding(
        f"The nesting is close to its limit of perfect substitutes: with {values}, a product's own share has a weight "
        f"of only {np.median(own_weight[is_small]):.2g}{rows}. Substitution within a nest divides by that weight, "
        "so a small error in it changes elasticities and policies many times over. Weak or invalid instruments lead "
        "there, since a share within a nest is nearly the left side itself. Try fewer nesting parameters or stronger "
        "instruments, or compare values in `fixed=`."
    )


@check("extreme-elasticities", InvalidModelWarning, applies=estimates_demand_in_price)
def extreme_elasticities(fit: SolutionFacts) -> Finding | NotMade | None:
    """The median own elasticity, in a sample of the markets, is not beyond -20."""
    judged = _confirmed(fit, lambda figures: figures["median own elasticity"] < MOST_ELASTIC)
    if not isinstance(judged, Judged):
        return judged
    elasticity = judged.figures["median own elasticity"]
    fact = (
        f"The median own elasticity is {elasticity:,.0f}{judged.where}, at which a firm with one product has a margin "
        f"of {percent(-1 / elasticity)}. Unless margins are that thin, costs and mergers from this fit are wrong."
    )
    if _nesting(fit) and elasticity / _nesting_factor(fit, slice(None)) >= MOST_ELASTIC:
        return Finding(f"{fact} The nesting parameters make it so large: try fewer nests, or lower values in `fixed=`.")
    return Finding(f"{fact} {_advice_on_price(fit, 'weak or invalid instruments can inflate')}")


@check("inelastic-demand", InvalidModelWarning, applies=estimates_demand_in_price)
def inelastic_demand(fit: SolutionFacts) -> Finding | NotMade | None:
    """In a sample of the markets, three quarters of the rows have elastic demand and positive costs."""
    if "rising-demand" in fit.notes.codes:
        return NotMade("Demand does not even fall with price everywhere.")
    judged = _confirmed(fit, lambda figures: figures[["inelastic", "negative costs"]].max() > MOST_ROWS)
    if not isinstance(judged, Judged):
        return judged
    figures = judged.figures
    negative = figures["negative costs"]
    costs = "" if np.isnan(negative) else f", and {percent(negative)} have negative costs"
    return Finding(
        f"Demand is inelastic in {percent(figures['inelastic'])} of the rows{costs}{judged.where}, so markups are "
        f"implausibly large. {_advice_on_price(fit, 'quality that the model leaves out can flatten')}"
    )


def _confirmed(fit: SolutionFacts, is_implausible: Callable[[pd.Series], bool]) -> Judged | NotMade | None:
    """The figures that the summary shows, if they are implausible. Only a fit that seems so pays for them."""
    if obstacle := _no_estimate(fit):
        return obstacle
    is_dear = isinstance(fit.family, ImplicitFamily) and len(fit.sample.table) > MOST_ROWS_WITH_BASKETS
    if is_dear or not len(fit.glance.markets):
        return _TOO_LARGE
    glance = fit.glance
    if not glance.figures["median own elasticity"] < 0:
        return NotMade("Demand has no slope in price, or it rises in most rows.")
    if not is_implausible(glance.figures):
        return None
    judged = Judged.within(fit.economy, CLOSE_LOOK) if glance.where else glance
    return judged if is_implausible(judged.figures) else None


def _no_estimate(fit: SolutionFacts) -> NotMade | None:
    wide = set(fit.estimate.set_identified)
    if not fit.estimate.converged or {*fit.sample.design.regressors.price_names, *fit.family.names} & wide:
        return NotMade("The parameters are no estimate, or only one point of a set.")
    return None


def _nesting_factor(fit: SolutionFacts, rows: Mask | slice) -> float:
    """The median of some rows' -d ln q / dp over their price coefficient, which in a logit is about one."""
    factors = np.zeros(0)
    with suppress(BundleRegError), np.errstate(all="ignore"):
        system = fit.economy.system
        base = baseline(system, fit.glance.markets)
        factors = (-base.own_slope / base.quantities / base.sensitivity)[system.goods.of_row][rows]
    return float(pd.Series(factors).median())


def _advice_on_price(fit: SolutionFacts, cause: str) -> str:
    """What to try. The `cause` says how a price coefficient that has instruments can be so wrong."""
    terms = set(fit.sample.design.regressors.price_names)
    if terms and terms <= set(fit.fixed):
        return "Check the price coefficient in `fixed=` against the unit of price."
    if "invalid-parameters" in fit.notes.codes:
        return "Mend the invalid parameters first, since they may be the cause."
    if terms and terms.isdisjoint(fit.estimate.identification.endogenous):
        return "This fit takes price as exogenous, so give it an instrument after a `|`, such as a cost shifter."
    effects = fit.sample.observed.effects
    has_effects = len(effects) > 1 and any(fit.sample.table.roles.product in effect for effect in effects)
    absorbing = "" if has_effects else "effects of products and periods in `absorb=`, or "
    return (
        f"Since {cause} the price coefficient, try {absorbing}other instruments, such as a cost shifter or the price "
        "in other markets."
    )


def _nesting(fit: SolutionFacts) -> list[str]:
    return [name for name in fit.family.names if name.startswith(_NESTING)]


CHECKS = (nesting_near_one, extreme_elasticities, inelastic_demand)
