"""The simulated consumers: from the frame of `agents` if there is one, with their markets, weights and nodes."""

import math
import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints
from bundlereg.data.columns import Columns, Levels, factorize
from bundlereg.data.groups import Batch, Groups
from bundlereg.data.table import Table
from bundlereg.demand import integration
from bundlereg.errors import DataError, counted, listing
from bundlereg.notes import Notes, Remedy
from bundlereg.require import require_memory
from bundlereg.unused import warn_unused

#: Weights whose sum is this close to one are rescaled without a warning, as they were only rounded.
_WEIGHT_ROUNDING = 1e-6


@dataclass(frozen=True)
class IntegrationRule:
    """The arguments `integration`, `draws` and `seed`."""

    kind: str
    draws: int | None
    seed: int

    def nodes(self, dimensions: int) -> tuple[Floats, Floats]:
        """Nodes, by node and dimension, and their weights."""
        return integration.nodes(self.kind, dimensions, self.draws, self.seed)


@dataclass(frozen=True)
class SimulatedConsumers:
    """`traits` are by market, trait and consumer: first the nodes, and then the demographics.

    `weights`, and `person`, which is each consumer's row of `agents`, are by market and consumer. `markets` are the
    markets' labels, or None if a single line stands for every market.
    """

    traits: Floats
    weights: Floats
    person: Ints
    markets: pd.Index | None


def simulate_consumers(
    agents: Columns | None,
    table: Table,
    demographics: dict[str, Floats],
    dimensions: int,
    rule: IntegrationRule,
    rescale_weights: bool,
    notes: Notes,
) -> SimulatedConsumers:
    """Consumers with nodes in so many `dimensions`. `demographics` are by row of `agents`."""
    if agents is None:
        points, weights = rule.nodes(dimensions)
        person = np.zeros((1, len(weights)), np.intp)
        return SimulatedConsumers(traits=points.T[None].copy(), weights=weights[None], person=person, markets=None)

    keys = _market_columns(agents, table, demographics, notes)
    one_market = Levels(Groups(np.zeros(len(agents), np.intp), 1), pd.Index([0]))
    markets = agents.levels(keys, "market") if keys else one_market
    weight = _weights(agents, markets.groups, rescale_weights, notes)
    own_nodes = _own_nodes(agents, demographics, dimensions, rule, notes)

    columns = [*own_nodes, *demographics.values()]
    stacked = _in_fixed_order(markets.groups, [weight, *columns])
    traits = np.empty((markets.groups.count, len(columns), stacked.rows.shape[1]))
    for place, column in enumerate(columns):
        traits[:, place] = column[stacked.rows]
    consumers = SimulatedConsumers(
        traits=traits, weights=stacked.gather(weight), person=stacked.rows, markets=markets.labels if keys else None
    )
    if dimensions and not own_nodes:
        return _with_drawn_nodes(consumers, dimensions, rule)
    return consumers


def _own_nodes(
    agents: Columns, demographics: dict[str, Floats], dimensions: int, rule: IntegrationRule, notes: Notes
) -> list[Floats]:
    """The columns `nodes0`, `nodes1`, ... of PyBLP's layout: one for each dimension, or none."""
    given = [name for name in agents.names if re.fullmatch(r"nodes\d+", name)]
    if given and dimensions:
        warn_unused(notes, "`agents` has nodes of its own", integration=rule.kind != "sobol", draws=rule.draws)
    if "availability0" in agents and "availability0" not in demographics:
        notes.warn(
            "unused-availability",
            "PyBLP's columns `availability0`, ... in `agents` are not read: every consumer can choose every product "
            "of her market. Make consumers with other choices a market of their own, or drop those columns.",
        )
    if not given:
        return []
    if len(given) > dimensions:
        notes.warn(
            "unused-nodes",
            f"`agents` has {counted(len(given), 'column')} of nodes, but `random` has {dimensions}, so the last are "
            "unused. A random constant must be written as `1 + ...`.",
        )
    needed = [f"nodes{k}" for k in range(dimensions)]
    if not set(needed) <= set(given):
        raise DataError(
            f"`random` has {counted(dimensions, 'column')}, so `agents` needs {listing(needed)}, or no nodes at all."
        )
    return [_finite(agents, name) for name in needed]


def _with_drawn_nodes(people: SimulatedConsumers, dimensions: int, rule: IntegrationRule) -> SimulatedConsumers:
    """Each person becomes several consumers, who share her demographics and her weight and differ in their nodes."""
    markets, demographics, persons = people.traits.shape
    if rule.kind == "hermite":  # everyone gets the whole rule
        points, node_weights = rule.nodes(dimensions)
        points = np.tile(points, (persons, 1))
    else:  # one sequence is shared out
        per_person = rule.draws or math.ceil(integration.DEFAULT_POINTS / persons)
        points, _ = replace(rule, draws=persons * per_person).nodes(dimensions)
        node_weights = np.full(per_person, 1 / per_person)

    floats = markets * len(points) * (dimensions + demographics)
    require_memory(floats, "The agents with their draws", "Use fewer `draws`.")
    nodes = np.broadcast_to(points.T, (markets, dimensions, len(points)))
    repeated = np.repeat(people.traits, len(node_weights), axis=2)
    return SimulatedConsumers(
        traits=np.ascontiguousarray(np.concatenate([nodes, repeated], axis=1)),
        weights=np.kron(people.weights, node_weights),
        person=np.repeat(people.person, len(node_weights), axis=1),
        markets=people.markets,
    )


def _in_fixed_order(markets: Groups, columns: list[Floats]) -> Batch:
    """The agents by market, sorted so that the order of their rows does not decide who gets which draw."""
    stacked = markets.batch(np.arange(markets.count))
    # Sorting by the last column alone is much faster than by all of them, and is enough unless it has ties.
    last_column = columns[-1]
    order = np.argsort(stacked.gather(last_column, np.inf), axis=1)
    rows = np.take_along_axis(stacked.rows, order, axis=1)
    is_tied = (np.diff(last_column[rows], axis=1) == 0) & stacked.mask[:, 1:]
    if is_tied.any():
        rows[stacked.mask] = np.lexsort([*columns, markets.codes])
    return Batch(stacked.groups, np.where(stacked.mask, rows, rows[:, :1]), stacked.mask)


def _market_columns(agents: Columns, table: Table, demographics: dict[str, Floats], notes: Notes) -> list[str]:
    """The columns of both tables by which agents belong to markets."""
    keys = [name for name in table.roles.market if name in agents]
    if len(keys) == len(table.roles.market):
        return keys

    # Some market column is missing. Another column may stand for it, or may look as if it was meant to.
    markets = table.markets.groups
    doubtful = []
    for name in _unused_columns(agents, keys, demographics):
        is_constant_in_markets = False
        if name in table.columns:
            codes, labels = factorize(table.columns[name])
            is_constant_in_markets = markets.is_constant(codes)
            names_each_market = is_constant_in_markets and len(labels) == markets.count
            if names_each_market and pd.Index(labels).isin(agents[name]).all():
                notes.add(f"`agents` were matched to markets by the column {name!r}.")
                return [name]
        if (
            is_constant_in_markets
            or re.search("market|mkt", name, re.IGNORECASE)
            or _splits_weights(agents, keys, name)
        ):
            doubtful.append(name)

    if "market_ids" in doubtful and not keys:
        raise DataError(f"`agents` lacks the market column {table.roles.market[0]!r}. Name it as in the product data.")
    pooled = f"markets with the same {listing(keys)} have" if keys else "every market has"
    if doubtful:
        notes.warn(
            "unmatched-agents",
            f"`agents` seem to belong to markets, by {doubtful[0]!r}, but cannot be matched to them, so {pooled} the "
            f"same consumers. Give `agents` the market columns ({listing(table.roles.market)}), or drop that column.",
        )
    else:
        notes.add(f"`agents` {'lacks a' if keys else 'has no'} market column, so {pooled} the same consumers.")
    return keys


def _unused_columns(agents: Columns, keys: list[str], demographics: dict[str, Floats]) -> list[str]:
    """The columns that vary, and are neither market `keys`, demographics, nodes nor weights."""
    used = {*keys, *demographics}
    for name in demographics:
        used.update(re.findall(r"\w+", name))  # such as `income` in `log(income)`
    unused = [name for name in agents.names if name not in used and not re.fullmatch(r"nodes\d+|weights?", name)]
    return [name for name in unused if agents[name].nunique() > 1]


def _splits_weights(agents: Columns, keys: list[str], name: str) -> bool:
    """Whether the weights sum to one within each value of a column."""
    weight_name = _weight_column(agents)
    if weight_name is None:
        return False
    totals = agents.frame.groupby([*keys, name], observed=True)[weight_name].sum()
    return bool(np.allclose(totals, 1))


def _finite(agents: Columns, name: str) -> Floats:
    values = agents.numbers(name)
    bad = ~np.isfinite(values)
    if bad.any():
        raise DataError(f"In `agents`, {name!r} is missing or infinite in {agents.where(bad)}. Fill it in.")
    return values


def _weight_column(agents: Columns) -> str | None:
    """Our name for it, or else PyBLP's."""
    for name in ("weight", "weights"):
        if name in agents:
            return name
    return None


def _weights(agents: Columns, markets: Groups, rescale: bool, notes: Notes) -> Floats:
    """Each agent's weight. Without a column of them, a market's agents have equal weights."""
    name = _weight_column(agents)
    weight = 1 / markets.sizes[markets.codes] if name is None else agents.numbers(name)
    total = markets.sum(weight)
    if not ((weight >= 0).all() and (total > 0).all() and np.isfinite(total).all()):
        raise DataError("The agents' weights must be numbers from zero up, with a positive sum in each market.")
    if not rescale:
        return weight
    is_off = np.abs(total - 1) > _WEIGHT_ROUNDING
    if is_off.any():
        remedy = Remedy("model", rescale_weights=False)
        notes.warn(
            "agent-weights-rescaled",
            f"The agents' weights do not sum to one in {counted(is_off.sum(), 'market')}, and were rescaled. "
            f"To use them as they are, as with importance sampling, pass {remedy}.",
            remedy=remedy,
        )
    return weight / total[markets.codes]
