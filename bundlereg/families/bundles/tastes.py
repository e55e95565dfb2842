"""The taste arguments, read into random characteristics, consumers and named parameters."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints, named
from bundlereg.choices import Integration
from bundlereg.data import spellings
from bundlereg.data.columns import Columns, as_frame
from bundlereg.data.table import Table
from bundlereg.demand.tastes import Tastes
from bundlereg.errors import DataError, FormulaError, listing
from bundlereg.families.bundles.agents import IntegrationRule, simulate_consumers
from bundlereg.formula import random as random_terms
from bundlereg.formula.language.terms import Term, variables
from bundlereg.formula.random import RandomColumns
from bundlereg.notes import Notes
from bundlereg.require import require_choice, require_count, require_seed
from bundlereg.sample import Observed
from bundlereg.unused import warn_unused

#: In `random` and `demographics`, the name of the characteristic that is one for a bundle and zero for a product.
SYNERGY = "synergy"


@dataclass(frozen=True)
class TasteArguments:
    """The arguments that describe consumers, which `BLP` documents. `is_surveyed` says that micro moments use them."""

    random: str | list[str] | None
    lognormal: str | list[str] | None
    correlated: bool
    demographics: Mapping[str, str] | None
    agents: Any
    integration: str
    draws: int | None
    seed: int
    rescale_weights: bool = True
    is_surveyed: bool = False

    def __post_init__(self) -> None:
        require_choice("integration", self.integration, Integration)
        require_choice("correlated", self.correlated, [True, False])
        require_choice("rescale_weights", self.rescale_weights, [True, False])
        if self.draws is not None:
            require_count("draws", self.draws, 2)

    def warn_of_unused(self, notes: Notes, dimensions: int = 0, can_correlate: bool = False) -> None:
        """Warn of arguments that have no effect in a model whose consumers have nodes in so many `dimensions`."""
        if dimensions and not can_correlate:
            warn_unused(notes, "it takes two single-column terms in `random`", correlated=self.correlated)
        if not dimensions:
            has_other_rule = self.integration != "sobol"
            reason = "there is no `random` coefficient"
            warn_unused(notes, reason, correlated=self.correlated, integration=has_other_rule, draws=self.draws)
        if self.agents is None:
            warn_unused(notes, "there are no `agents`", rescale_weights=not self.rescale_weights)
        elif not (dimensions or self.demographics or self.is_surveyed):
            warn_unused(notes, "neither `random` nor `demographics` makes consumers differ", agents=True)


@dataclass(frozen=True)
class TasteModel:
    """The random characteristics (`columns`), the consumers (`tastes`), and the names of their parameters.

    Theta holds the sigmas and pis, which have these `names`, and then the `medians` of log-normal coefficients.
    `scale` is the change in each sigma or pi that moves utility by about one. `sigmas` are the places of the standard
    deviations, and `same_node[k]` are the places of all the parameters that multiply the same node as the one at k.

    `markets` are the labels of the lines of `tastes`, or None if all markets have the same consumers. `person` is each
    consumer's row of `agents`. Her first traits are so many `nodes`. With `has_taste_for_bundles`, one of those is the
    zeta of Wang (2021), equation 2.
    """

    columns: RandomColumns
    tastes: Tastes
    names: tuple[str, ...]
    medians: tuple[str, ...]
    scale: Floats
    sigmas: Ints
    same_node: dict[int, list[int]]
    markets: pd.Index | None
    agents: Columns | None
    person: Ints
    nodes: int
    has_taste_for_bundles: bool

    @property
    def sigma_names(self) -> list[str]:
        """The names of the standard deviations."""
        return [self.names[place] for place in self.sigmas]

    def theta(self, params: pd.Series) -> Floats:
        """The taste parameters, out of all of a model's."""
        return named(params, [*self.names, *self.medians])

    def consumers(self, table: Table) -> Tastes:
        """The consumers of a table's markets."""
        if self.markets is None:
            return self.tastes
        lines = self.lines(table)
        return replace(self.tastes, traits=self.tastes.traits[lines], weights=self.tastes.weights[lines])

    def lines(self, table: Table) -> Ints:
        """Each market's line of `tastes`."""
        if self.markets is None:
            return np.zeros(table.markets.groups.count, np.intp)
        keys = table.columns.levels(self.markets.names, "market")
        lines = self.markets.get_indexer(keys.labels)[keys.codes[table.markets.groups.first]]
        if (lines < 0).any():
            raise DataError(
                f"`agents` has no consumers in {table.which_markets(lines < 0)}. Give every market some, with "
                f"labels of the same type as in the data.",
                unseen=table.markets.labels[lines < 0].to_frame(index=False),
            )
        return lines


#: For each parameter's name, the (characteristic, trait) pairs whose loading it is.
Loadings = dict[str, list[tuple[int, int]]]


def read(given: TasteArguments, observed: Observed, has_bundles: bool) -> TasteModel:
    """The tastes that the arguments describe. `synergy`, in `random` or `demographics`, shifts all synergies."""
    table = observed.table
    notes = observed.notes
    demographics = _checked_demographics(given)
    # Without bundles, `synergy` may be a column of the data like any other.
    traits_shift_synergy = SYNERGY in demographics and (has_bundles or SYNERGY not in table.columns)
    if traits_shift_synergy and not has_bundles:
        raise FormulaError("`demographics` shifts the synergy, but this model has no bundles. Use `BundleLogit`.")

    written = random_terms.terms_of(given.random, "random", table.columns, notes)
    has_taste_for_bundles = _has_taste_for_bundles(written, observed, has_bundles)
    shifts_synergy = traits_shift_synergy or has_taste_for_bundles

    # The characteristics: the products' own, and last the one that only bundles have.
    of_products = [term for term in written if not (has_taste_for_bundles and random_terms.name_of(term) == SYNERGY)]
    shifted_terms = [key for key in demographics if not (traits_shift_synergy and key == SYNERGY)]
    columns = random_terms.of_terms(of_products, shifted_terms, table, observed.context, notes)
    labels = list(columns.recipe.names)
    if shifts_synergy:
        labels.append(SYNERGY)
    drawn = _with_nodes(columns, [random_terms.name_of(term) for term in written])
    dimensions = sum(len(pairs) for pairs in drawn.values())

    # The consumers.
    agents = None if given.agents is None else Columns(as_frame(given.agents, "agents"))
    traits_by_key = {} if agents is None else random_terms.traits(demographics, agents, observed.context, notes)
    traits = {name: values for of_key in traits_by_key.values() for name, values in of_key.items()}
    draws = None if given.draws is None else int(given.draws)
    rule = IntegrationRule(given.integration, draws, require_seed(given.seed))
    consumers = simulate_consumers(agents, table, traits, dimensions, rule, given.rescale_weights, notes)
    if agents is not None:
        spellings.report(agents, agents.used, notes)

    # The parameters: sigmas on the nodes, and pis on the demographics, which are the traits after the nodes.
    single_column_terms = [term for term, pairs in drawn.items() if len(pairs) == 1]
    given.warn_of_unused(notes, dimensions, can_correlate=len(single_column_terms) > 1)
    loadings = _sigma_loadings(drawn, single_column_terms if given.correlated else [])
    place_of_trait = {name: dimensions + place for place, name in enumerate(traits)}
    for key, traits_of_key in traits_by_key.items():
        if key in shifted_terms:
            characteristics = [k for term in _terms_in(key, "demographics", observed) for k in columns.terms[term]]
        else:  # the synergy
            characteristics = [len(labels) - 1]
        for k in characteristics:
            for name in traits_of_key:
                loadings[f"pi[{labels[k]}:{name}]"] = [(k, place_of_trait[name])]

    medians = _terms_in(given.lognormal, "lognormal", observed)
    column, trait, parameter = _as_entries(loadings)
    tastes = Tastes(
        traits=consumers.traits,
        weights=consumers.weights,
        column=column,
        trait=trait,
        parameter=parameter,
        median=_median_places(medians, columns, characteristics=len(labels), first_place=len(loadings)),
        shifts_synergy=shifts_synergy,
    )

    sigmas = np.arange(len(drawn))
    # The user's own nodes need not be symmetric, so the sign of a parameter on them matters.
    has_own_nodes = agents is not None and "nodes0" in agents
    return TasteModel(
        columns=columns,
        tastes=tastes,
        names=tuple(loadings),
        medians=tuple(medians),
        scale=_scales(tastes, columns, list(loadings)),
        sigmas=sigmas,
        same_node={} if has_own_nodes else {sigma: _on_same_node(tastes, sigma) for sigma in range(len(sigmas))},
        markets=consumers.markets,
        agents=agents,
        person=consumers.person,
        nodes=dimensions,
        has_taste_for_bundles=has_taste_for_bundles,
    )


def _has_taste_for_bundles(written: tuple[Term, ...], observed: Observed, has_bundles: bool) -> bool:
    """Whether the terms of `random` ask for one. A column of the data that is named `synergy` takes precedence."""
    is_written = SYNERGY in map(random_terms.name_of, written)
    if SYNERGY in observed.table.columns:
        if is_written and has_bundles:
            observed.notes.warn(
                "synergy-column",
                "The data have a column 'synergy', so `random` gives that column a random coefficient, and consumers "
                "have no random taste for bundles. Rename the column: `synergy` in `random` is then that taste.",
            )
        return False
    if is_written and not has_bundles:
        raise FormulaError(
            "`synergy` in `random` is a taste for bundles, but this model has no bundles. Remove it, or use "
            "`BundleLogit` on markets that have some."
        )
    interactions = [term for term in written if len(term.factors) > 1]
    if has_bundles and SYNERGY in variables(interactions):
        raise FormulaError(
            "`synergy` in `random` is one taste for all bundles, and cannot be interacted. Write it as a term of its "
            "own, and let bundles differ in `synergy=`."
        )
    return is_written


def _with_nodes(columns: RandomColumns, written: list[str]) -> Loadings:
    """For each term `written` in `random`, its (characteristic, node) pairs.

    The characteristics of `random` come first among the `columns`, so the k-th of them has the k-th node. A taste for
    bundles is the characteristic after all the columns. It takes the node at its written place, and later ones move up.
    """
    nodes = list(range(sum(len(columns.terms[term]) for term in columns.drawn)))
    drawn = {}
    if len(written) > len(columns.drawn):
        earlier_terms = written[: written.index(SYNERGY)]
        its_node = sum(len(columns.terms[term]) for term in earlier_terms)
        nodes = [node + 1 if node >= its_node else node for node in nodes]
        drawn[SYNERGY] = [(len(columns.recipe.names), its_node)]
    for term in columns.drawn:
        drawn[term] = [(k, nodes[k]) for k in columns.terms[term]]
    return {term: drawn[term] for term in written}


def _checked_demographics(given: TasteArguments) -> Mapping[str, str]:
    if given.demographics is None:
        return {}
    if not isinstance(given.demographics, Mapping):
        raise FormulaError("`demographics` must map terms to traits, as in {'price': 'income + child'}.")
    if given.demographics and given.agents is None:
        raise DataError("`demographics` needs the consumers' traits. Pass them as a frame in `agents=`.")
    return given.demographics


def _terms_in(text: Any, argument: str, observed: Observed) -> list[str]:
    """The names of the terms in the text of an argument."""
    terms = random_terms.terms_of(text, argument, observed.table.columns, observed.notes)
    return [random_terms.name_of(term) for term in terms]


def _sigma_loadings(drawn: Loadings, correlated_terms: list[str]) -> Loadings:
    """Each term's standard deviation, and then the entries below the diagonal of the Cholesky factor."""
    loadings = {f"sigma[{term}]": pairs for term, pairs in drawn.items()}
    for place, term in enumerate(correlated_terms):
        characteristic, _ = drawn[term][0]
        for earlier in correlated_terms[:place]:
            _, earlier_node = drawn[earlier][0]
            loadings[f"sigma[{term}, {earlier}]"] = [(characteristic, earlier_node)]
    return loadings


def _as_entries(loadings: Loadings) -> tuple[Ints, Ints, Ints]:
    """The characteristic, the trait and the parameter of each loading."""
    entries = []
    for parameter, pairs in enumerate(loadings.values()):
        entries += [(characteristic, trait, parameter) for characteristic, trait in pairs]
    column, trait, parameters = np.array(entries, np.intp).reshape(-1, 3).T
    return column, trait, parameters


def _median_places(medians: list[str], columns: RandomColumns, characteristics: int, first_place: int) -> Ints:
    """For each characteristic, the place in theta of its coefficient's median, or -1 if that is not log-normal."""
    places = np.full(characteristics, -1)
    for place, term in enumerate(medians, start=first_place):
        if term == SYNERGY and term not in columns.terms:
            raise FormulaError("The taste for bundles is normal. Remove `synergy` from `lognormal`.")
        if len(columns.terms.get(term, ())) != 1:
            raise FormulaError(
                f"`lognormal` names `{term}`, which must be a single column of `random` or `demographics`."
            )
        places[columns.terms[term]] = place
    return places


def _scales(tastes: Tastes, columns: RandomColumns, names: list[str]) -> Floats:
    """For each sigma or pi, one over the root mean square of the product of characteristic and trait that it loads."""
    characteristic_square = np.mean(columns.values**2, axis=0)
    if tastes.shifts_synergy:
        characteristic_square = np.append(characteristic_square, 1)
    # A log-normal index is a logarithm already, whatever the unit of its characteristic.
    characteristic_square[tastes.median >= 0] = 1

    probability = tastes.weights / tastes.weights.sum(axis=1, keepdims=True)
    trait_square = (tastes.traits**2 * probability[:, None, :]).sum(axis=2).mean(axis=0)

    by_loading = characteristic_square[tastes.column] * trait_square[tastes.trait]
    mean_square = np.bincount(tastes.parameter, by_loading, len(names))
    if not mean_square.all():
        raise DataError(f"{listing(np.array(names)[mean_square == 0])} multiplies a column of zeros. Remove the term.")
    return 1 / np.sqrt(mean_square)


def _on_same_node(tastes: Tastes, sigma: int) -> list[int]:
    """The parameters that multiply a node of this standard deviation, itself included."""
    its_nodes = tastes.trait[tastes.parameter == sigma]
    return np.unique(tastes.parameter[np.isin(tastes.trait, its_nodes)]).tolist()
