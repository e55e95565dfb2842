"""The frame of consumers: which markets they belong to, their weights, and their nodes."""

import re

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints
from bundlereg.data.columns import Columns, Levels, factorize
from bundlereg.data.groups import Batch, Groups
from bundlereg.data.table import Table
from bundlereg.demand import integration as rules
from bundlereg.errors import DataError, counted, listing
from bundlereg.notes import Notes, Remedy
from bundlereg.require import require_memory
from bundlereg.unused import warn_unused


def consumers(
    agents: Columns | None,
    table: Table,
    traits: dict[str, Floats],
    nodes: int,
    rule: tuple[str, int | None, int],
    rescale: bool,
    notes: Notes,
) -> tuple[Floats, Floats, pd.Index | None, Ints]:
    """Nodes and traits by market, variable and consumer; weights; the markets' labels; and each consumer's row."""
    kind, draws, seed = rule
    if agents is None:
        points, weights = rules.nodes(kind, nodes, draws, seed)
        return points.T[None].copy(), weights[None], None, np.zeros((1, len(weights)), np.intp)
    keys = _market_columns(agents, table, traits, notes)
    everyone = Levels(Groups(np.zeros(len(agents), np.intp), 1), pd.Index([0]))
    markets = agents.levels(keys, "market") if keys else everyone
    weight = _weights(agents, markets.groups, rescale, notes)
    given = [name for name in agents.names if re.fullmatch(r"nodes\d+", name)]
    if given and nodes:
        warn_unused(notes, "`agents` has nodes of its own", integration=kind != "sobol", draws=draws)
    if "availability0" in agents and "availability0" not in traits:
        notes.warn(
            "unused-availability",
            "PyBLP's columns `availability0`, ... in `agents` are not read: every consumer can choose every product "
            "of her market. Make consumers with other choices a market of their own, or drop those columns.",
        )
    if len(given) > nodes:
        notes.warn(
            "unused-nodes",
            f"`agents` has {counted(len(given), 'column')} of nodes, but `random` has {nodes}, so the last are unused. "
            "A random constant must be written as `1 + ...`.",
        )
    names = [f"nodes{k}" for k in range(nodes if given else 0)]
    if not set(names) <= set(given):
        raise DataError(
            f"`random` has {counted(nodes, 'column')}, so `agents` needs {listing(names)}, or no nodes at all."
        )
    columns = [weight, *(_finite(agents, name) for name in names), *traits.values()]
    stacked = _in_fixed_order(markets.groups, columns)
    values = np.empty((len(stacked.rows), len(columns) - 1, stacked.rows.shape[1]))
    weights = stacked.gather(weight)
    for k, column in enumerate(columns[1:]):
        values[:, k] = column[stacked.rows]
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
        values = np.concatenate([drawn, np.repeat(values, len(masses), axis=2)], axis=1)
        weights = np.kron(weights, masses)
    person = np.repeat(stacked.rows, weights.shape[1] // stacked.rows.shape[1], axis=1)
    return np.ascontiguousarray(values), weights, markets.labels if keys else None, person


def _in_fixed_order(markets: Groups, columns: list[Floats]) -> Batch:
    """The consumers by market, sorted so that the order of their rows does not decide who gets which draw."""
    stacked = markets.batch(np.arange(markets.count))
    rows = np.take_along_axis(stacked.rows, np.argsort(stacked.gather(columns[-1], np.inf), axis=1), axis=1)
    if ((np.diff(columns[-1][rows], axis=1) == 0) & stacked.mask[:, 1:]).any():
        rows[stacked.mask] = np.lexsort([*columns, markets.codes])
    return Batch(stacked.groups, np.where(stacked.mask, rows, rows[:, :1]), stacked.mask)


def _market_columns(agents: Columns, table: Table, traits: dict[str, Floats], notes: Notes) -> list[str]:
    """The columns of both tables by which agents belong to markets."""
    keys = [name for name in table.roles.market if name in agents]
    if len(keys) == len(table.roles.market):
        return keys
    used = {*keys, *(word for name in traits for word in re.findall(r"\w+", name)), *traits}
    spare = [name for name in agents.names if name not in used and not re.fullmatch(r"nodes\d+|weights?", name)]
    spare = [name for name in spare if agents[name].nunique() > 1]
    markets = table.markets.groups
    doubtful = []
    for name in spare:
        codes, labels = factorize(table.columns[name]) if name in table.columns else (None, ())
        by_market = codes is not None and (codes == codes[markets.first][markets.codes]).all()
        if by_market and len(labels) == markets.count and pd.Index(labels).isin(agents[name]).all():
            notes.add(f"`agents` were matched to markets by the column {name!r}.")
            return [name]
        if by_market or re.search("market|mkt", name, re.IGNORECASE) or _splits_weights(agents, keys, name):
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


def _splits_weights(agents: Columns, keys: list[str], name: str) -> bool:
    """Whether the weights sum to one within each value of a column."""
    weight = next((column for column in ("weight", "weights") if column in agents), None)
    return weight is not None and bool(np.allclose(agents.frame.groupby([*keys, name], observed=True)[weight].sum(), 1))


def _finite(agents: Columns, name: str) -> Floats:
    if (bad := ~np.isfinite(agents.numbers(name))).any():
        raise DataError(f"In `agents`, {name!r} is missing or infinite in {agents.where(bad)}. Fill it in.")
    return agents.numbers(name)


def _weights(agents: Columns, markets: Groups, rescale: bool, notes: Notes) -> Floats:
    name = "weights" if "weights" in agents and "weight" not in agents else "weight"
    weight = agents.numbers(name) if name in agents else 1 / markets.sizes[markets.codes]
    total = markets.sum(weight)
    if not ((weight >= 0).all() and (total > 0).all() and np.isfinite(total).all()):
        raise DataError("The agents' weights must be numbers from zero up, with a positive sum in each market.")
    if not rescale:
        return weight
    if (off := np.abs(total - 1) > 1e-6).any():
        remedy = Remedy("model", rescale_weights=False)
        notes.warn(
            "agent-weights-rescaled",
            f"The agents' weights do not sum to one in {counted(off.sum(), 'market')}, and were rescaled. "
            f"To use them as they are, as with importance sampling, pass {remedy}.",
            remedy=remedy,
        )
    return weight / total[markets.codes]
