"""The taste arguments, read into random characteristics, consumers and named parameters."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints
from bundlereg.data.columns import Columns, Levels, as_frame
from bundlereg.data.groups import Groups
from bundlereg.data.table import Table
from bundlereg.demand import integration as rules
from bundlereg.demand.tastes import Tastes
from bundlereg.errors import (
    DataError,
    FormulaError,
    Notes,
    counted,
    listing,
    require_choice,
    require_count,
    require_memory,
)
from bundlereg.formula import random as random_terms
from bundlereg.formula.random import RandomColumns
from bundlereg.sample import Observed


@dataclass(frozen=True)
class TasteArguments:
    """The arguments that describe consumers. `BLP` documents them."""

    random: str | list[str] | None
    lognormal: str | list[str] | None
    correlated: bool
    demographics: Mapping[str, str] | None
    agents: Any
    integration: str
    draws: int | None
    seed: int


@dataclass(frozen=True)
class TasteModel:
    """`names` are the model's own taste parameters. Theta holds them, then the `medians` of log-normal coefficients.

    `scale` is the change in each own parameter that moves utility by about one. `spreads` are the standard deviations
    among them, and `same_node[k]` are the parameters that multiply the same draw as k.
    `markets` are the labels of the lines of `tastes`, or None if all markets have the same consumers.
    """

    columns: RandomColumns
    tastes: Tastes
    names: tuple[str, ...]
    medians: tuple[str, ...]
    scale: Floats
    spreads: Ints
    same_node: dict[int, list[int]]
    markets: pd.Index | None

    def theta(self, params: pd.Series) -> Floats:
        return params[[*self.names, *self.medians]].to_numpy()

    def consumers(self, table: Table) -> Tastes:
        """The consumers of a table's markets."""
        if self.markets is None:
            return self.tastes
        found = self.markets.get_indexer(table.markets.labels)
        if (found < 0).any():
            raise DataError(
                f"`agents` has no consumers in {table.which_markets(found < 0)}. Give every market some, with "
                f"labels of the same type as in the data."
            )
        return replace(self.tastes, traits=self.tastes.traits[found], weights=self.tastes.weights[found])


def read(given: TasteArguments, observed: Observed) -> TasteModel:
    table, context, notes = observed.table, observed.context, observed.notes
    integration, correlated, agents = given.integration, given.correlated, given.agents
    require_choice("integration", integration, rules.RULES)
    require_choice("correlated", correlated, [True, False])
    draws = None if given.draws is None else require_count("draws", given.draws, 2)
    demographics = {} if given.demographics is None else given.demographics
    if not isinstance(demographics, Mapping):
        raise FormulaError("`demographics` must map terms to traits, as in {'price': 'income + child'}.")
    if demographics and agents is None:
        raise DataError("`demographics` needs the consumers' traits. Pass them as a frame in `agents=`.")
    columns = random_terms.read(given.random, list(demographics), table, context, notes)
    people = None if agents is None else Columns(as_frame(agents, "agents"))
    shifts = {} if people is None else random_terms.traits(demographics, people, context, notes)
    traits = {name: values for of in shifts.values() for name, values in of.items()}
    nodes = sum(len(columns.terms[term]) for term in columns.drawn)
    values, weights, markets = _consumers(
        people, table, traits, nodes, (integration, draws, require_count("seed", given.seed, 0)), notes
    )

    def named(text: Any, argument: str) -> list[str]:
        return [random_terms.name_of(term) for term in random_terms.terms_of(text, argument, table.columns, notes)]

    # Each parameter's (characteristic, trait) pairs. The drawn terms come first, so their columns number the nodes too.
    entries = {f"sigma[{term}]": [(k, k) for k in columns.terms[term]] for term in columns.drawn}
    plain = [(term, columns.terms[term][0]) for term in columns.drawn if len(columns.terms[term]) == 1]
    for place, (term, k) in enumerate(plain if correlated else []):
        entries |= {f"sigma[{term}, {other}]": [(k, node)] for other, node in plain[:place]}
    for key, of in shifts.items():
        for k in (k for term in named(key, "demographics") for k in columns.terms[term]):
            entries |= {f"pi[{columns.recipe.names[k]}:{name}]": [(k, nodes + list(traits).index(name))] for name in of}

    medians, median = named(given.lognormal, "lognormal"), np.full(len(columns.recipe.names), -1)
    for place, term in enumerate(medians):
        if len(columns.terms.get(term, ())) != 1:
            raise FormulaError(
                f"`lognormal` names `{term}`, which must be a single column of `random` or `demographics`."
            )
        median[columns.terms[term]] = len(entries) + place
    triples = [(k, trait, number) for number, pairs in enumerate(entries.values()) for k, trait in pairs]
    column, trait, parameter = np.array(triples, np.intp).reshape(-1, 3).T
    tastes = Tastes(values, weights, column, trait, parameter, median)

    # A log-normal index is a logarithm already, whatever the unit of its characteristic.
    sizes = np.where(median >= 0, 1, np.sqrt(np.mean(columns.values**2, axis=0)))
    reach = (sizes[column] * np.sqrt((values**2 * weights[:, None, :]).sum(axis=2).mean(axis=0))[trait]) ** 2
    scale = np.sqrt(np.bincount(parameter, reach, len(entries)))
    if not scale.all():
        raise DataError(
            f"{listing(np.array(list(entries))[scale == 0])} multiplies a column of zeros. Remove the term."
        )
    spreads = np.arange(len(columns.drawn))
    supplied = people is not None and "nodes0" in people
    same_node = {} if supplied else {k: list(set(parameter[np.isin(trait, trait[parameter == k])])) for k in spreads}
    return TasteModel(columns, tastes, tuple(entries), tuple(medians), 1 / scale, spreads, same_node, markets)


def _consumers(
    agents: Columns | None,
    table: Table,
    traits: dict[str, Floats],
    nodes: int,
    rule: tuple[str, int | None, int],
    notes: Notes,
) -> tuple[Floats, Floats, pd.Index | None]:
    """Nodes and traits by market, variable and consumer; weights; and the markets' labels."""
    kind, draws, seed = rule
    if agents is None:
        points, weights = rules.nodes(kind, nodes, draws, seed)
        return points.T[None].copy(), weights[None], None
    lacking = [name for name in table.roles.market if name not in agents]
    if lacking and (len(lacking) < len(table.roles.market) or "market_ids" in agents):
        raise DataError(f"`agents` lacks the market column {lacking[0]!r}. Name it as in the product data.")
    if lacking:
        notes.add("`agents` has no market column, so every market has the same consumers.")
    everyone = Levels(Groups(np.zeros(len(agents), np.intp), 1), pd.Index([0]))
    markets = everyone if lacking else agents.levels(table.roles.market, "market")
    weight = _weights(agents, markets.groups, notes)
    given = [name for name in agents.names if re.fullmatch(r"nodes\d+", name)]
    if given and (draws or kind != "sobol"):
        notes.warn("`agents` has nodes of its own, so `integration` and `draws` are not used.")
    if len(given) > nodes:
        notes.warn(
            f"`agents` has {counted(len(given), 'column')} of nodes, but `random` has {nodes}, so the last are unused. "
            "A random constant must be written as `1 + ...`."
        )
    names = [f"nodes{k}" for k in range(nodes if given else 0)]
    if not set(names) <= set(given):
        raise DataError(
            f"`random` has {counted(nodes, 'column')}, so `agents` needs {listing(names)}, or no nodes at all."
        )
    table_of = np.column_stack([weight, *(_finite(agents, name) for name in names), *traits.values()]).astype(float)
    # In a fixed order, so that the order of the agents' rows does not decide who gets which draw.
    order = np.lexsort([*table_of.T, markets.codes])
    stacked = Groups(markets.codes[order], markets.groups.count).batch(np.arange(markets.groups.count))
    values, weights = table_of[order][stacked.rows][:, :, 1:].mT, stacked.gather(weight[order])
    if not given and nodes:
        count = weights.shape[1]
        each = draws or (None if kind == "hermite" else -(-rules.DEFAULT_POINTS // count))
        if kind == "hermite":
            points, masses = rules.nodes(kind, nodes, each, seed)
            points = np.tile(points, (count, 1))
        else:
            points = rules.nodes(kind, nodes, count * (each or 1), seed)[0]
            masses = np.full(len(points) // count, count / len(points))
        require_memory(
            len(weights) * len(points) * (nodes + len(traits)), "The agents with their draws", "Use fewer `draws`."
        )
        drawn = np.broadcast_to(points.T, (len(weights), *points.T.shape))
        values, weights = (
            np.concatenate([drawn, np.repeat(values, len(masses), axis=2)], axis=1),
            np.kron(weights, masses),
        )
    return np.ascontiguousarray(values), weights, None if lacking else markets.labels


def _finite(agents: Columns, name: str) -> Floats:
    if (bad := ~np.isfinite(agents.numbers(name))).any():
        raise DataError(f"In `agents`, {name!r} is missing or infinite in {agents.where(bad)}. Fill it in.")
    return agents.numbers(name)


def _weights(agents: Columns, markets: Groups, notes: Notes) -> Floats:
    name = "weights" if "weights" in agents and "weight" not in agents else "weight"
    weight = agents.numbers(name) if name in agents else 1 / markets.sizes[markets.codes]
    total = markets.sum(weight)
    if not ((weight >= 0).all() and (total > 0).all() and np.isfinite(total).all()):
        raise DataError("The agents' weights must be numbers from zero up, with a positive sum in each market.")
    if (off := np.abs(total - 1) > 1e-6).any():
        notes.warn(f"The agents' weights do not sum to one in {counted(off.sum(), 'market')}, and were rescaled.")
    return weight / total[markets.codes]
