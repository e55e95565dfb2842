"""The first stage of checks: the formula, the data and the instruments, before anything is solved. It can refuse."""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bundlereg.data.groups import Groups
from bundlereg.diagnostics import disguises, surveys
from bundlereg.diagnostics.sparse import placeholders
from bundlereg.errors import (
    DataWarning,
    IdentificationError,
    IdentificationWarning,
    InvalidModelWarning,
    counted,
    listing,
)
from bundlereg.estimators import completion, regression, strength
from bundlereg.estimators.bounds.estimator import Bounds
from bundlereg.estimators.calibration.estimator import Calibration
from bundlereg.estimators.completion import Completion
from bundlereg.estimators.estimate import Estimate
from bundlereg.estimators.interface import Estimator
from bundlereg.estimators.options import Options
from bundlereg.estimators.regression import Regression
from bundlereg.families.interface import Family
from bundlereg.formula.language.terms import variables
from bundlereg.notes import Finding, Stage
from bundlereg.sample import Sample, subset

#: Count moments divide by the number who buy nothing, and are biased by about one over it: here by 5%.
FEWEST_OUTSIDE = 20


@dataclass(frozen=True)
class DesignFacts:
    """An estimator as the user wrote it. Its regressions are set up when the first check asks for them."""

    estimator: Estimator
    options: Options

    @property
    def sample(self) -> Sample:
        return self.estimator.sample

    @property
    def family(self) -> Family:
        return self.estimator.family

    @cached_property
    def completion(self) -> Completion:
        return completion.complete(self.estimator, self.options)

    @property
    def demand(self) -> Regression:
        return self.completion.regression

    @cached_property
    def equations(self) -> list[tuple[str, Sample, Regression]]:
        """Demand's regression and any cost equation's, each with the words that open a remark on it."""
        equations = [("", self.completion.estimator.sample, self.demand)]
        supply = self.estimator.supply
        if supply is not None:
            equations.append(("In `supply`: ", supply.sample, supply.regression(self.options.fixed)))
        return equations

    @cached_property
    def first_stages(self) -> list[disguises.Instrumented]:
        equations = [(sample, equation) for _, sample, equation in self.equations]
        if self.sample.design.sources is not None:
            # Instruments that were fitted to price resemble it by construction. So check those they were fitted on.
            equations[0] = strength.regression_on_sources(self.sample, self.family, self.options.fixed)
        return disguises.first_stages(equations)

    def solve(self) -> tuple[Estimator, Estimate]:
        """The estimate, and the estimator that gave it, with any instruments that were added."""
        if isinstance(self.estimator, Calibration):
            return self.estimator, self.estimator.estimate(self.options)
        estimator = self.completion.estimator
        estimate = estimator.estimate(self.options, self.demand)
        return estimator, strength.judged_by_sources(estimate, estimator.sample, estimator.family)


DESIGN: Stage[DesignFacts] = Stage()


def has_regression(facts: DesignFacts) -> bool:
    return facts.estimator.has_regression


def is_instrumented(facts: DesignFacts) -> bool:
    return has_regression(facts) and facts.sample.design.instrumented


def instruments_a_regressor(facts: DesignFacts) -> bool:
    supply = facts.estimator.supply
    designs = [facts.sample.design]
    if supply is not None:
        designs.append(supply.sample.design)
    return has_regression(facts) and any(design.endogenous.any() for design in designs)


def free_own_parameters(facts: DesignFacts) -> list[str]:
    """The family's own parameters that a regression has to estimate."""
    if not has_regression(facts):
        return []
    return [name for name in facts.family.names if name not in facts.options.fixed]


@DESIGN.check("unused-instruments", IdentificationWarning, applies=lambda facts: not facts.sample.design.instrumented)
def unused_instruments(facts: DesignFacts) -> Finding | None:
    """The data hold no instruments under PyBLP's names that the formula leaves out."""
    sample = facts.sample
    unused = [name for name in sample.table.columns.names if re.fullmatch(r"demand_instruments\d*", name)]
    if not unused:
        return None
    return Finding(
        f"This fit uses no instruments. Unlike PyBLP, it takes them from the formula alone, so write "
        f"`{' '.join(sample.observed.formula.split())} | {' + '.join(unused)}`."
    )


@DESIGN.check("unused-ownership", DataWarning, applies=lambda facts: "ownership0" in facts.sample.table.columns)
def unused_ownership(facts: DesignFacts) -> Finding | None:
    """The data hold no ownership matrix under PyBLP's names."""
    if "ownership0" in variables(facts.sample.design.regressors.terms):
        return None
    return Finding(
        "PyBLP's columns `ownership0`, ... are not read: costs and counterfactuals go by the column "
        f"{facts.sample.table.roles.firm!r} alone. Give any weights on other firms' profit to `assuming(ownership=)`, "
        "and drop those columns."
    )


@DESIGN.check("idle-micro-moment", IdentificationWarning, applies=lambda facts: surveys.has_surveys(facts.estimator))
def idle_micro_moment(facts: DesignFacts) -> Finding | None:
    """Some parameter moves each micro moment."""
    return surveys.idle_moments(facts.estimator, facts.options)


@DESIGN.check("nothing-endogenous", IdentificationWarning, applies=is_instrumented)
def nothing_endogenous(facts: DesignFacts) -> Finding | None:
    """The instruments have a term to serve."""
    family = facts.family
    # A price term that the formula itself lists as exogenous is meant, if the instruments have other work to do.
    if facts.sample.design.endogenous.any() or (family.depends_on_price and family.names):
        return None
    fact = "No regressor is endogenous" if family.names else "No term is endogenous, so the instruments do not matter"
    return Finding(
        f"{fact}. Only terms that involve {facts.sample.table.roles.price!r} are endogenous by default: name the "
        "price column with `price=`, or write `[x ~ z]`."
    )


@DESIGN.check("price-on-the-left", InvalidModelWarning, applies=lambda facts: not facts.family.shares_are_money)
def price_on_the_left(facts: DesignFacts) -> Finding | None:
    """The left side does not rise with price, as a share of spending would."""
    if not disguises.share_rises_with_price(facts.sample):
        return None
    return Finding(
        f"The left side, `{facts.sample.observed.specification.share}`, holds the price, but the model takes it for "
        "units per consumer. If it is a share of a budget, own elasticities are short by one, and costs and "
        "counterfactuals are wrong. Divide units by the number of potential consumers instead, or pass `budget=`."
    )


@DESIGN.check("column-from-price", InvalidModelWarning)
def column_from_price(facts: DesignFacts) -> Finding | None:
    """No column of the model seems to be computed from price outside the formula."""
    names = [*variables(facts.sample.design.regressors.terms), *facts.family.structure_columns]
    suspects = disguises.functions_of_price(facts.sample.table, names, with_products=True)
    if not suspects:
        return None
    price = facts.sample.table.roles.price
    return Finding(
        f"`{listing(suspects)}` seems to be computed from {price!r}. It will stay as it is when prices move, so "
        f"elasticities, costs and counterfactuals are wrong. Compute it in the formula, as in `I({price}^2)`, "
        f"`log({price})` or `{price}:x`."
    )


@DESIGN.check("instrument-follows-price", IdentificationWarning, applies=instruments_a_regressor)
def instrument_follows_price(facts: DesignFacts) -> Finding | None:
    """No instrument is a function of the row's own price."""
    table = facts.sample.table
    if not facts.sample.design.endogenous.any():
        return None
    suspects = disguises.functions_of_price(table, list(facts.sample.design.as_written.instrument_names))
    if not suspects:
        return None
    return Finding(
        f"The instrument `{listing(suspects)}` is a function of {table.roles.price!r}, so it is as endogenous as the "
        "price. Use one that is not computed from the row's own price."
    )


@DESIGN.check("blank-label", DataWarning)
def blank_label(facts: DesignFacts) -> Finding | None:
    """No column of the formula has empty text, which R's `read.csv` gives for an empty cell."""
    columns = facts.sample.table.columns
    specification = facts.sample.observed.specification
    clauses = []
    for name in variables([*specification.regressors, *specification.instruments]):
        if name in columns and columns[name].dtype.kind in "OU":
            blank = [label for label in columns[name].unique() if isinstance(label, str) and not label.strip()]
            if blank:
                clauses.append(f"{name!r} is blank in {columns.where(columns[name].isin(blank).to_numpy())}")
    if not clauses:
        return None
    return Finding(
        f"{', and '.join(clauses)}, which counts as a level of its own. If those values are unknown, make them "
        "missing; if not, give them a name."
    )


@DESIGN.check("placeholder-in-unsold-rows", DataWarning, applies=lambda facts: not facts.sample.observed.recorded.all())
def placeholder_in_unsold_rows(facts: DesignFacts) -> Finding | None:
    """No cost or instrument is zero, or the price itself, just where nothing sold."""
    return placeholders.in_unsold_rows(facts.sample)


def trusts_imputed_prices(facts: DesignFacts) -> bool:
    """Whether some prices are imputed, and a term in price is to be estimated as its own instrument."""
    design = facts.sample.design
    is_instrumented_term = design.endogenous & design.instrumented
    own_instruments = np.compress(design.regressors.involves_price & ~is_instrumented_term, design.names)
    is_estimated = has_regression(facts) and any(name not in facts.options.fixed for name in own_instruments)
    return is_estimated and bool(facts.sample.table.has_imputed_price.any())


@DESIGN.check("imputed-prices", DataWarning, applies=trusts_imputed_prices)
def imputed_prices(facts: DesignFacts) -> Finding | None:
    """Few of the rows sold nothing and have an imputed price."""
    return placeholders.imputed_prices(facts.sample)


@DESIGN.check("identity", IdentificationWarning, applies=free_own_parameters)
def identity(facts: DesignFacts) -> None:
    """The effects do not leave a product's own log share on both sides of the regression."""
    terms = disguises.terms_equal_to_the_left(facts.demand.net)
    if terms:
        raise IdentificationError(
            f"The regression is an identity: the effects absorb each nest's total share in its market, so the share "
            f"term of {listing(terms)} equals the left side. Use coarser effects, such as the market's and the nest's "
            "separately, or set the parameter with `fixed=`."
        )


@DESIGN.check("too-few-instruments", IdentificationWarning, applies=has_regression)
def too_few_instruments(facts: DesignFacts) -> Finding | None:
    """Each endogenous term has an instrument that moves it in a way of its own."""
    if facts.demand.lacks_instruments:
        needs = facts.family.what_identifies(free_own_parameters(facts))
        raise IdentificationError(f"{facts.completion.shortfall()} {needs}".rstrip())
    facts.demand.identified()
    return None if facts.completion.remark is None else Finding(facts.completion.remark, is_harmless=True)


@DESIGN.check("collinear-regressors", DataWarning, applies=has_regression)
def collinear_regressors(facts: DesignFacts) -> Finding | None:
    """No regressor is collinear with the others or with the effects."""
    faults = []
    remarks = []
    for opening, sample, equation in facts.equations:
        idle = subset.idle_dummies(sample.design, sample.observed.chosen, equation.dropped)
        collinear = [name for name in equation.dropped if name not in idle]
        if collinear:
            others = regression.other_columns(sample)
            faults.append(f"{opening}Dropped as collinear with {others}: {listing(collinear, 20)}.")
        if idle:
            remarks.append(
                f"{opening}Some levels have no row in `subset`, so these dummies are left out: {listing(idle, 20)}. "
                "If the base level has none, the last that has rows takes its place."
            )
    return Finding(" ".join([*faults, *remarks]), is_harmless=not faults) if faults or remarks else None


@DESIGN.check("redundant-instruments", DataWarning, applies=is_instrumented)
def redundant_instruments(facts: DesignFacts) -> Finding | None:
    """Every instrument adds something to the others."""
    sentences = []
    for opening, _, equation in facts.equations:
        if equation.redundant:
            number = counted(len(equation.redundant), "instrument")
            sentences.append(f"{opening}Dropped as redundant, {number}: {listing(equation.redundant, 20)}.")
    return Finding(" ".join(sentences), is_harmless=True) if sentences else None


@DESIGN.check("instrument-mirrors-price", IdentificationWarning, applies=instruments_a_regressor)
def instrument_mirrors_price(facts: DesignFacts) -> Finding | None:
    """Given the effects, no instrument is the term that it serves with the sign reversed."""
    mirrors = [mirror for stage in facts.first_stages for mirror in stage.mirrors]
    if not mirrors:
        return None
    worst = max(mirrors, key=lambda mirror: mirror.is_exact)
    cause = (
        f"Given the effects, the instrument `{worst.instrument}` is `{worst.term}` itself with the sign reversed, as "
        "any mean that leaves out the row's own value is."
    )
    advice = (
        "Use an instrument that moves over time with costs, such as `hausman(price, by=period)`, which averages other "
        "places in the same period; or leave out the effects of the groups that it averages over."
    )
    if worst.is_exact:
        raise IdentificationError(f"{cause} The fit would be least squares. {advice}")
    return Finding(f"{cause} The fit is little more than least squares. {advice}")


@DESIGN.check("perfect-first-stage", IdentificationWarning, applies=instruments_a_regressor)
def perfect_first_stage(facts: DesignFacts) -> Finding | None:
    """The instruments leave each endogenous regressor some variation of its own."""
    perfect = {term: part for stage in facts.first_stages for term, part in stage.all_but_perfect().items()}
    if not perfect:
        return None
    term = max(perfect, key=perfect.__getitem__)
    return Finding(
        f"The first stage of `{term}` is all but perfect (partial R2 {perfect[term]:.4f}), so the fit is little more "
        "than least squares. Check that no instrument is made from the row's own price, as a mean over the product's "
        "other markets is once there are product effects."
    )


@DESIGN.check("no-instruments", IdentificationWarning, applies=free_own_parameters)
def no_instruments(facts: DesignFacts) -> Finding | None:
    """The share terms, which are endogenous by construction, have instruments or other moments."""
    terms = [name for name in free_own_parameters(facts) if name in (*facts.demand.names, *facts.demand.net.terms)]
    if facts.sample.design.instrumented or facts.demand.other_moments or not terms:
        return None
    if isinstance(facts.estimator, Bounds):
        return Finding("The nests have no instruments, so they are barely identified. Add `| nest_sums(x)`.")
    advice = f"Add instruments, as in `... | nest_sums(x)`. {facts.family.what_identifies(terms)}".rstrip()
    return Finding(
        f"This is least squares, but the share terms of {listing(terms)} are endogenous by construction, so the "
        f"estimates are biased. {advice}"
    )


@DESIGN.check("exogenous-output", IdentificationWarning, applies=lambda facts: facts.estimator.supply)
def exogenous_output(facts: DesignFacts) -> Finding | None:
    """The cost equation instruments any term in output."""
    supply = facts.estimator.supply
    assert supply is not None
    design = supply.sample.design
    exogenous = design.exogenous_names
    terms = [name for name in supply.of_output if name in exogenous and f"supply[{name}]" not in facts.options.fixed]
    if not terms:
        return None
    return Finding(
        f"The cost equation takes `{listing(terms)}` as exogenous. A shock to cost raises price and lowers output, so "
        f"its coefficient is too low. Instrument it with what shifts demand, as in `cost ~ w | {terms[0]} ~ z`."
    )


@DESIGN.check("few-non-buyers", IdentificationWarning, applies=lambda facts: facts.sample.observed.counts)
def few_non_buyers(facts: DesignFacts) -> Finding | None:
    """Enough consumers buy nothing for the count moments to divide by their number."""
    table = facts.sample.table
    non_buyers = facts.family.outside_share() * table.consumers[table.submarkets.groups.first]
    bias = np.mean(1 / non_buyers)
    if bias <= 1 / FEWEST_OUTSIDE:
        return None
    return Finding(
        f"Fewer than {FEWEST_OUTSIDE} consumers of a typical market buy nothing. The count moments divide by that "
        "number, and are biased when it is small. Check that `size` counts all potential consumers."
    )


@DESIGN.check("cells-of-own-price", IdentificationWarning, applies=lambda facts: isinstance(facts.estimator, Bounds))
def cells_of_own_price(facts: DesignFacts) -> None:
    """No cell of the bounds is one product in one period, where a Hausman instrument is minus the row's own price."""
    sample = facts.sample
    bounds = facts.completion.estimator
    assert isinstance(bounds, Bounds)
    if not sample.design.centred or facts.demand.lacks_instruments:
        return
    grouping = bounds.grouping(facts.demand, facts.options)
    if grouping.effects.of_markets:  # the period effects are taken out, and have no cells
        return
    rows_in_a_market = Groups.of(sample.rows_by_market.codes, grouping.cells.kinds.codes).sizes
    if np.median(rows_in_a_market) == 1:
        raise IdentificationError(
            "With these product and period effects, each of the bounds' cells holds one product in one period. There "
            f"`{listing(sample.design.centred)}` is the row's own price with the sign reversed, so it cannot serve. "
            "Use `zeros='counts'` on `Logit` or `GNE`, or a cost shifter in place of that instrument."
        )
