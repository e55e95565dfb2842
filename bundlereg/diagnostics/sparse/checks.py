"""The checks of a solution from the bounds or from count moments."""

import numpy as np

from bundlereg.diagnostics.solution_facts import SolutionFacts
from bundlereg.diagnostics.sparse import findings
from bundlereg.errors import DataWarning, IdentificationWarning, listing
from bundlereg.estimators.bounds.estimator import Bounds
from bundlereg.notes import Finding, NotMade, Remedy, check
from bundlereg.numerics.bounds.hypercubes import FEWEST_ROWS

#: Below this strength, chance makes a third or more of all that the cells say of a parameter.
WEAKEST_CELLS = 3


def is_bounds(fit: SolutionFacts) -> bool:
    return isinstance(fit.estimator, Bounds)


def counts_sales(fit: SolutionFacts) -> bool:
    return fit.sample.observed.counts


# The bounds


@check("small-cells", IdentificationWarning, applies=is_bounds)
def small_cells(fit: SolutionFacts) -> Finding | None:
    """The finest cells hold rows enough for xi to average out."""
    rows = fit.evidence.figures["rows_per_cell"]
    if rows >= FEWEST_ROWS:
        return None
    return Finding(
        f"The finest cells hold {rows:.1f} rows on average, too few for xi to average out. Use fewer instruments or "
        "absorbed effects, or a lower `r_max`."
    )


@check("weak-cells", IdentificationWarning, applies=is_bounds)
def weak_cells(fit: SolutionFacts) -> Finding | None:
    """The cells tell each synergy and random coefficient from the other parameters, beyond chance."""
    weak = {name: value for name, value in fit.evidence.strength_of_cells.items() if value < WEAKEST_CELLS}
    if not weak:
        return None
    terms = listing(f"{name} ({value:.1f})" for name, value in weak.items())
    return Finding(
        f"The cells hardly identify {terms}: the strength in brackets is one if by chance alone, and should be "
        f"{WEAKEST_CELLS} or more. Estimates may be far off, and their intervals too narrow. Add an instrument that "
        "describes the other products in the market, such as `cost_sums(w)`; or make the cells finer "
        f"(`r_max` is {fit.estimate.details['r_max']}); or use `fixed=`."
    )


@check("set-identified", IdentificationWarning, applies=is_bounds)
def set_identified(fit: SolutionFacts) -> Finding | None:
    """The criterion has one minimiser."""
    design = fit.sample.design
    wide = fit.estimate.set_identified
    if not wide:
        return None
    exogenous = [name for name, flag in zip(design.names, design.endogenous) if not flag and name in wide]
    are_dummies = len(exogenous) == len(wide) and np.isin(design.columns(exogenous), (0, 1)).all()
    has_others = len(wide) + len(fit.fixed) < len(fit.params)
    others = " The other coefficients are the same at every minimiser." if has_others else ""
    if has_others and are_dummies:
        return Finding(
            f"These dummies are only set-identified, as is usual for products that rarely sell: {listing(wide, 3)}. "
            f"Each value is one point of `identified_set()`, which the bootstrap does not cover.{others}",
            is_harmless=True,
        )
    return _advising_the_set(
        fit,
        f"The criterion has a set of minimisers, so these are only set-identified: {listing(wide)}. That happens when "
        f"no product, or none of a kind, sells well, or when the cells are too coarse (`r_max` is "
        f"{fit.estimate.details['r_max']}; try more). The estimate is one point of `identified_set()`, and the "
        f"bootstrap does not cover that set.{others}",
    )


@check("no-product-sells-well", IdentificationWarning, applies=is_bounds)
def no_product_sells_well(fit: SolutionFacts) -> Finding | None:
    """In some cell the bounds on mean utility are within one of each other."""
    finding = findings.no_tight_cell(fit.sparse)
    return None if finding is None else _advising_the_set(fit, finding.text)


def _advising_the_set(fit: SolutionFacts, text: str) -> Finding:
    if fit.estimate.ran_away:  # which has no set
        return Finding(text)
    remedy = Remedy("conf_int", kind="set")
    return Finding(f"{text} For intervals that hold all the same, use {remedy}.", remedy)


@check("sales-in-lumps", DataWarning, applies=is_bounds)
def sales_in_lumps(fit: SolutionFacts) -> Finding | NotMade | None:
    """Sales come in no larger lumps than the bounds allow for."""
    return findings.lumps(fit.sparse)


# Count moments


@check("moving-variance", IdentificationWarning, applies=counts_sales)
def moving_variance(fit: SolutionFacts) -> Finding | NotMade | None:
    """The variance of xi does not move with the instruments so as to bias price or a nesting parameter."""
    return findings.moving_variance(fit.sparse) if fit.estimate.converged else NotMade("The fit did not converge.")


@check("differs-on-large-sales", IdentificationWarning, applies=counts_sales)
def differs_on_large_sales(fit: SolutionFacts) -> Finding | NotMade | None:
    """The estimate agrees with 2SLS on the rows that are expected to sell well."""
    return findings.gap(fit.sparse)


CHECKS = (
    small_cells,
    weak_cells,
    set_identified,
    no_product_sells_well,
    sales_in_lumps,
    moving_variance,
    differs_on_large_sales,
)
