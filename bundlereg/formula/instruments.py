"""The instruments that a formula can build: `blp`, `nest_sums`, `differentiation`, `hausman` and `cost_sums`.

A product whose characteristic is missing adds nothing to its neighbours' sums, but is counted.
"""

import ast
import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bundlereg.arrays import Floats
from bundlereg.choices import DifferentiationKind
from bundlereg.data.columns import as_list, factorize
from bundlereg.data.groups import Groups
from bundlereg.data.table import Table
from bundlereg.errors import FormulaError
from bundlereg.formula.columns import matrix
from bundlereg.formula.columns.context import Context
from bundlereg.formula.columns.functions import BUILDERS
from bundlereg.formula.language.terms import Term, called, factors_of, names_in, parse, source, syntax
from bundlereg.notes import Notes
from bundlereg.require import require_choice

#: Maps columns to their sums over each product's neighbours, once for each named share term of a model.
NeighbourSums = Callable[[Floats], dict[str, Floats]]
Named = dict[str, Floats]


@dataclass(frozen=True)
class Builders:
    """Evaluates builder calls on a table."""

    table: Table
    context: Context
    neighbour_sums: NeighbourSums
    notes: Notes

    def expand(self, terms: Sequence[Term]) -> tuple[list[Term], dict[str, Named]]:
        """The terms with each builder call turned into a name, and the columns that those names stand for."""
        ready = {f.expr: self._call(syntax(f), f.expr) for f in factors_of(terms) if called(syntax(f)) in BUILDERS}
        named = [
            type(term)(type(f)(f.expr, eval_method="lookup") if f.expr in ready else f for f in term.factors)
            for term in terms
        ]
        refuse_builders(named, "inside another function")
        return named, ready

    def cost_shifters(self, terms: Sequence[Term]) -> tuple[list[Term], dict[str, Named]]:
        """The terms other than `cost_sums(...)`, and the arguments of each such call. The family builds those later."""
        calls = [term for term in terms if any(called(syntax(f)) == "cost_sums" for f in term.factors)]
        for term in calls:
            node: Any = syntax(term.factors[0])
            if len(term.factors) > 1 or not node.args or node.keywords:
                raise FormulaError(f"Cannot read `{term}`. Write `cost_sums(w, ...)` as a term of its own.")
        shifters = {str(term): self._arguments(syntax(term.factors[0])) for term in calls}
        return [term for term in terms if term not in calls], shifters

    def blp(self, x: Named) -> Named:
        """Sums over the firm's other products, and over its rivals' (Berry, Levinsohn and Pakes 1995)."""
        markets = self.table.submarkets.groups
        firms = self._firms()
        names, values = self._with_count(x)
        own = firms.sum(values)[firms.codes]
        rivals = np.where(self._alone(firms, markets), 0, markets.sum(values)[markets.codes] - own)
        return self._where_owned(_label({"own": own - values, "rival": rivals}, names))

    def nest_sums(self, x: Named) -> Named:
        """Sums over the product's neighbours, once for each share term of the model."""
        names, values = self._with_count(x)
        sums = self.neighbour_sums(values)
        if not sums:
            raise FormulaError("`nest_sums` needs a model with nests, and this one has none. Use `blp(...)` instead.")
        return _label(sums, names)

    def differentiation(self, x: Named, kind: DifferentiationKind = "quadratic") -> Named:
        """Gandhi and Houde's (2019) measures of isolation, among the firm's other products and among its rivals'."""
        require_choice("kind", kind, DifferentiationKind)
        markets = self.table.submarkets.groups
        firms = self._firms()
        own, every = np.empty((2, len(self.table), len(x)))
        for k, values in enumerate(x.values()):
            if kind == "quadratic":
                own[:, k] = _squared_distances(firms, values)
                every[:, k] = _squared_distances(markets, values)
            else:
                pairs = float(markets.others(np.isfinite(values) * 1.0)[np.isfinite(values)].sum())
                radius = np.sqrt(np.nansum(_squared_distances(markets, values)) / max(pairs, 1))
                own[:, k] = _close(firms, values, radius)
                every[:, k] = _close(markets, values, radius)
        rivals = np.where(self._alone(firms, markets), 0, every - own)
        return self._where_owned(_label({"own": own, "rival": rivals}, list(x)))

    def hausman(self, x: Named, by: Any = None) -> Named:
        """The product's mean value in the other markets that share `by` (Hausman 1996). NaN if there are none."""
        keys = [self.table.columns.levels([name], "`by`").codes for name in as_list(by)]
        pool = Groups.of(self.table.products.codes, *keys)
        here = Groups.of(pool.codes, self.table.markets.codes)
        means = {}
        for name, values in x.items():
            # Household groups repeat a product within its market, so each market is first reduced to one value.
            known = np.isfinite(values)
            weight = known / np.maximum(here.sum(known * 1.0), 1)[here.codes]
            parts = np.column_stack([weight, weight * np.nan_to_num(values)])
            count, total = (pool.sum(parts)[pool.codes] - here.sum(parts)[here.codes]).T
            means[name] = np.where(count > 0.5, total / np.maximum(count, 0.5), np.nan)
        return means

    def _arguments(self, node: Any) -> Named:
        x: Named = {}
        columns = self.table.columns
        for argument in node.args:
            code = source(argument)
            if isinstance(argument, ast.BinOp) and isinstance(argument.op, ast.Add) and len(names_in(argument)[0]) > 1:
                self.notes.warn(
                    "summed-argument",
                    f"`{source(node)}` uses the one column `{code}`. For several, put commas between them; for the "
                    f"sum, write `I({code})`.",
                )
            if called(argument) == "hausman" and called(node) == "cost_sums":
                x |= {f"{code}[{name}]": values for name, values in self._call(argument, code).items()}
                continue
            terms = parse("0 + " + (f"`{argument.id}`" if isinstance(argument, ast.Name) else f"{{{code}}}"))
            made, values = matrix.build(terms, columns, self.context)
            x |= dict(zip(made.names, values.T))
        return x

    def _call(self, node: Any, text: str) -> Named:
        builder = getattr(self, node.func.id)
        x = self._arguments(node)
        options = {word.arg: self._option(word.value) for word in node.keywords}
        allowed = list(inspect.signature(builder).parameters)[1:]
        if not set(options) <= set(allowed) or (not x and node.func.id in ("differentiation", "hausman")):
            usage = ", ".join(["x, ...", *(f"{name}=..." for name in allowed)])
            raise FormulaError(f"Cannot read `{text}`. Write `{node.func.id}({usage})`.")
        if node.func.id == "hausman" and len(node.args) > 1 and "by" not in options:
            last = self.table.columns[node.args[-1].id] if isinstance(node.args[-1], ast.Name) else None
            markets = self.table.markets.groups
            if last is not None and (factorize(last)[0] == factorize(last)[0][markets.first][markets.codes]).all():
                self.notes.warn(
                    "averaged-grouping",
                    f"`{text}` averages `{last.name}` too. To average within it, write `by={last.name}`.",
                )
        return builder(x, **options)

    def _option(self, node: ast.expr) -> Any:
        """A keyword's value, in which a column may be named with or without quotes."""
        if isinstance(node, ast.List | ast.Tuple):
            return [self._option(part) for part in node.elts]
        if isinstance(node, ast.Name) and node.id in self.table.columns:
            return node.id
        return matrix.evaluate(f"I({source(node)})", self.table.columns, self.context)

    def _firms(self) -> Groups:
        return Groups.of(self.table.submarkets.codes, self.table.firms.codes)

    def _where_owned(self, columns: Named) -> Named:
        """Sums by firm are unknown in a market where an owner is missing."""
        markets = self.table.markets.groups
        if not (unknown := markets.any(self.table.unowned)[markets.codes]).any():
            return columns
        return {name: np.where(unknown, np.nan, values) for name, values in columns.items()}

    @staticmethod
    def _alone(firms: Groups, markets: Groups) -> Any:
        """Rows of a firm without rivals, whose rival sums must be zero and not rounding error."""
        return (firms.sizes[firms.codes] == markets.sizes[markets.codes])[:, None]

    def _with_count(self, x: Named) -> tuple[list[str], Floats]:
        return ["count", *x], np.nan_to_num(np.column_stack([np.ones(len(self.table)), *x.values()]))


def builder_of(name: str) -> str | None:
    """The builder that made the instrument of this name, if one did."""
    return next((builder for builder in BUILDERS if name.startswith(f"{builder}(")), None)


def refuse_builders(terms: Sequence[Term], place: str) -> None:
    """Builders make instruments only."""
    for factor in factors_of(terms):
        if names := [name for node in ast.walk(syntax(factor)) if (name := called(node)) in BUILDERS]:
            raise FormulaError(
                f"`{names[0]}(...)` builds instruments, and cannot stand {place}. "
                f"Put it after the `|`, as in `share ~ price + x | {names[0]}(x)`."
            )


def _label(blocks: dict[str, Floats], names: list[str]) -> Named:
    return {f"{block}: {name}": values[:, k] for block, values in blocks.items() for k, name in enumerate(names)}


def _squared_distances(groups: Groups, values: Floats) -> Floats:
    """Each row's sum of squared differences from the rows of its group, without listing pairs."""
    known = np.isfinite(values)
    filled = np.nan_to_num(values)
    count = groups.sum(known * 1.0)
    # Measured from one member first, so that a constant column gives exact zeros.
    filled = known * (filled - filled[groups.first][groups.codes])
    centred = known * (filled - (groups.sum(filled) / np.maximum(count, 1))[groups.codes])
    return np.where(known, count[groups.codes] * centred**2 + groups.sum(centred**2)[groups.codes], np.nan)


def _close(groups: Groups, values: Floats, radius: float) -> Floats:
    """How many other rows of its group lie within `radius` of each row."""
    counts = np.zeros(len(values))
    for batch in groups.batches():
        stacked = batch.gather(values, np.nan)
        order = np.argsort(stacked, axis=1)
        width = stacked.shape[1]
        ranked = np.pad(np.take_along_axis(stacked, order, 1), [(0, 0), (0, width)], constant_values=np.nan).ravel()
        # By bisection, the last row above each one that is still near it.
        first = (2 * width * np.arange(len(order))[:, None] + np.arange(width)).ravel()
        last = first.copy()
        own = ranked[first]
        for step in 2 ** np.arange(width.bit_length())[::-1]:
            last += step * (ranked.take(last + step) - own < radius)
        below = np.arange(len(first)) - np.searchsorted(last, first)
        np.put_along_axis(stacked, order, (last - first + below).reshape(order.shape), 1)
        batch.scatter(counts, stacked)
    return np.where(np.isfinite(values), counts, np.nan)
