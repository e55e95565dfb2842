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
from bundlereg.families.bundles.agents import consumers
from bundlereg.formula import random as random_terms
from bundlereg.formula.random import RandomColumns
from bundlereg.notes import Notes
from bundlereg.require import require_choice, require_count, require_seed
from bundlereg.sample import Observed
from bundlereg.unused import warn_unused


@dataclass(frozen=True)
class TasteArguments:
    """The arguments that describe consumers. `BLP` documents them. A survey may ask for the agents' traits."""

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

    def warn_of_unused(self, notes: Notes, nodes: int = 0, correlates: bool = False) -> None:
        """For a model that draws so many `nodes` for each consumer, and has or has not two that can be correlated."""
        if nodes and not correlates:
            warn_unused(notes, "it takes two single-column terms in `random`", correlated=self.correlated)
        if not nodes:
            has_other_rule = self.integration != "sobol"
            reason = "there is no `random` coefficient"
            warn_unused(notes, reason, correlated=self.correlated, integration=has_other_rule, draws=self.draws)
        if self.agents is None:
            warn_unused(notes, "there are no `agents`", rescale_weights=not self.rescale_weights)
        elif not (nodes or self.demographics or self.is_surveyed):
            warn_unused(notes, "neither `random` nor `demographics` makes consumers differ", agents=True)


@dataclass(frozen=True)
class TasteModel:
    """`names` are the model's own taste parameters. Theta holds them, then the `medians` of log-normal coefficients.

    `scale` is the change in each own parameter that moves utility by about one. `spreads` are the standard deviations
    among them, and `same_node[k]` are the parameters that multiply the same draw as k.
    `markets` are the values of the columns that pick a line of `tastes`,
    or None if all markets have the same consumers. `person` is each consumer's row of `agents`.
    """

    columns: RandomColumns
    tastes: Tastes
    names: tuple[str, ...]
    medians: tuple[str, ...]
    scale: Floats
    spreads: Ints
    same_node: dict[int, list[int]]
    markets: pd.Index | None
    agents: Columns | None
    person: Ints

    def theta(self, params: pd.Series) -> Floats:
        return named(params, [*self.names, *self.medians])

    def consumers(self, table: Table) -> Tastes:
        """The consumers of a table's markets."""
        if self.markets is None:
            return self.tastes
        found = self.lines(table)
        return replace(self.tastes, traits=self.tastes.traits[found], weights=self.tastes.weights[found])

    def lines(self, table: Table) -> Ints:
        """Each market's line of `tastes`."""
        if self.markets is None:
            return np.zeros(table.markets.groups.count, np.intp)
        keys = table.columns.levels(self.markets.names, "market")
        found = self.markets.get_indexer(keys.labels)[keys.codes[table.markets.groups.first]]
        if (found < 0).any():
            raise DataError(
                f"`agents` has no consumers in {table.which_markets(found < 0)}. Give every market some, with "
                f"labels of the same type as in the data."
            )
        return found


def read(given: TasteArguments, observed: Observed, bundled: bool) -> TasteModel:
    """If there are bundles, the key `synergy` of `demographics` shifts all of their synergies."""
    table = observed.table
    context = observed.context
    notes = observed.notes
    integration = given.integration
    correlated = given.correlated
    agents = given.agents
    draws = None if given.draws is None else int(given.draws)
    demographics = {} if given.demographics is None else given.demographics
    if not isinstance(demographics, Mapping):
        raise FormulaError("`demographics` must map terms to traits, as in {'price': 'income + child'}.")
    if demographics and agents is None:
        raise DataError("`demographics` needs the consumers' traits. Pass them as a frame in `agents=`.")
    joint = "synergy" in demographics and (bundled or "synergy" not in table.columns)
    if joint and not bundled:
        raise FormulaError("`demographics` shifts the synergy, but this model has no bundles. Use `BundleLogit`.")
    shifted = [key for key in demographics if not (joint and key == "synergy")]
    columns = random_terms.read(given.random, shifted, table, context, notes)
    people = None if agents is None else Columns(as_frame(agents, "agents"))
    shifts = {} if people is None else random_terms.traits(demographics, people, context, notes)
    traits = {name: values for of in shifts.values() for name, values in of.items()}
    nodes = sum(len(columns.terms[term]) for term in columns.drawn)
    values, weights, markets, person = consumers(
        people, table, traits, nodes, (integration, draws, require_seed(given.seed)), given.rescale_weights, notes
    )
    if people is not None:
        spellings.report(people, people.used, notes)

    def terms_in(text: Any, argument: str) -> list[str]:
        return [random_terms.name_of(term) for term in random_terms.terms_of(text, argument, table.columns, notes)]

    # Each parameter's (characteristic, trait) pairs. The drawn terms come first, so their columns number the nodes too.
    entries = {f"sigma[{term}]": [(k, k) for k in columns.terms[term]] for term in columns.drawn}
    plain = [(term, columns.terms[term][0]) for term in columns.drawn if len(columns.terms[term]) == 1]
    for place, (term, k) in enumerate(plain if correlated else []):
        entries |= {f"sigma[{term}, {other}]": [(k, node)] for other, node in plain[:place]}
    given.warn_of_unused(notes, nodes, correlates=len(plain) > 1)
    labels = [*columns.recipe.names, *["synergy"] * joint]
    for key, of in shifts.items():
        places = [k for term in terms_in(key, "demographics") for k in columns.terms[term]] if key in shifted else [-1]
        for k in np.arange(len(labels))[places]:
            entries |= {f"pi[{labels[k]}:{name}]": [(k, nodes + list(traits).index(name))] for name in of}

    medians = terms_in(given.lognormal, "lognormal")
    median = np.full(len(labels), -1)
    for place, term in enumerate(medians):
        if len(columns.terms.get(term, ())) != 1:
            raise FormulaError(
                f"`lognormal` names `{term}`, which must be a single column of `random` or `demographics`."
            )
        median[columns.terms[term]] = len(entries) + place
    triples = [(k, trait, number) for number, pairs in enumerate(entries.values()) for k, trait in pairs]
    column, trait, parameter = np.array(triples, np.intp).reshape(-1, 3).T
    tastes = Tastes(values, weights, column, trait, parameter, median, joint)

    # A log-normal index is a logarithm already, whatever the unit of its characteristic.
    sizes = np.where(median >= 0, 1, np.append(np.sqrt(np.mean(columns.values**2, axis=0)), [1] * joint))
    chances = weights / weights.sum(axis=1, keepdims=True)
    reach = (sizes[column] * np.sqrt((values**2 * chances[:, None, :]).sum(axis=2).mean(axis=0))[trait]) ** 2
    scale = np.sqrt(np.bincount(parameter, reach, len(entries)))
    if not scale.all():
        raise DataError(
            f"{listing(np.array(list(entries))[scale == 0])} multiplies a column of zeros. Remove the term."
        )
    spreads = np.arange(len(columns.drawn))
    supplied = people is not None and "nodes0" in people
    same_node = (
        {} if supplied else {int(k): list(set(parameter[np.isin(trait, trait[parameter == k])])) for k in spreads}
    )
    return TasteModel(
        columns, tastes, tuple(entries), tuple(medians), 1 / scale, spreads, same_node, markets, people, person
    )
