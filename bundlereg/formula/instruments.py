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
from bundlereg.errors import FormulaError, listing
from bundlereg.formula.columns import matrix, replay
from bundlereg.formula.columns.context import Context
from bundlereg.formula.columns.functions import BUILDERS
from bundlereg.formula.language.terms import Term, called, factors_of, names_in, parse, source, syntax
from bundlereg.formula.neighbours import count_close, squared_distances
from bundlereg.notes import Notes
from bundlereg.require import require_choice

#: Maps columns to their sums over each product's neighbours, once for each named share term of a model.
NeighbourSums = Callable[[Floats], dict[str, Floats]]
#: Columns by their names.
Named = dict[str, Floats]

#: A count that is added up from fractions is whole but for rounding. Above this, it is at least one.
_NOT_ZERO = 0.5


@dataclass(frozen=True)
class Builders:
    """Evaluates builder calls on a table. A call in a formula goes to the method of the same name."""

    table: Table
    context: Context
    neighbour_sums: NeighbourSums
    notes: Notes

    def expand(self, terms: Sequence[Term]) -> tuple[list[Term], dict[str, Named]]:
        """The terms with each builder call turned into a name, and the columns that those names stand for."""
        built = {}
        for factor in factors_of(terms):
            if called(syntax(factor)) in BUILDERS:
                built[factor.expr] = self._call(syntax(factor), factor.expr)

        expanded = []
        for term in terms:
            # A factor that is to be looked up is taken for the name of a column, and not evaluated.
            factors = [
                type(factor)(factor.expr, eval_method="lookup") if factor.expr in built else factor
                for factor in term.factors
            ]
            expanded.append(type(term)(factors))
        refuse_builders(expanded, "inside another function")
        return expanded, built

    def cost_shifters(self, terms: Sequence[Term]) -> tuple[list[Term], dict[str, Named]]:
        """The terms other than `cost_sums(...)`, and the arguments of each such call. The family builds those later."""
        calls = [term for term in terms if any(called(syntax(factor)) == "cost_sums" for factor in term.factors)]
        for term in calls:
            node: Any = syntax(term.factors[0])
            if len(term.factors) > 1 or not node.args or node.keywords:
                raise FormulaError(f"Cannot read `{term}`. Write `cost_sums(w, ...)` as a term of its own.")
        shifters = {str(term): self._arguments(syntax(term.factors[0])) for term in calls}
        other_terms = [term for term in terms if term not in calls]
        return other_terms, shifters

    def blp(self, x: Named) -> Named:
        """Sums over the firm's other products, and over its rivals' (Berry, Levinsohn and Pakes 1995)."""
        markets = self.table.submarkets.groups
        firms = self._firms()
        names, values = self._with_count(x)
        firm_total = firms.sum(values)[firms.codes]
        market_total = markets.sum(values)[markets.codes]
        return self._own_and_rival(names, firms, own=firm_total - values, rival=market_total - firm_total)

    def nest_sums(self, x: Named) -> Named:
        """Sums over the product's neighbours, once for each share term of the model."""
        names, values = self._with_count(x)
        sums = self.neighbour_sums(values)
        if not sums:
            raise FormulaError("`nest_sums` needs a model with nests, and this one has none. Use `blp(...)` instead.")
        return _label(sums, names)

    def differentiation(self, x: Named, kind: DifferentiationKind = "quadratic") -> Named:
        """Gandhi and Houde's (2019) measures of isolation, among the firm's other products and among its rivals'.

        The quadratic kind adds up (x_i - x_j)^2. The local kind counts the products i for which |x_i - x_j| is less
        than the root mean square of that difference, over all pairs within a market.
        """
        require_choice("kind", kind, DifferentiationKind)
        markets = self.table.submarkets.groups
        firms = self._firms()
        in_firm = np.empty((len(self.table), len(x)))
        in_market = np.empty((len(self.table), len(x)))
        for k, values in enumerate(x.values()):
            if kind == "quadratic":
                in_firm[:, k] = squared_distances(firms, values)
                in_market[:, k] = squared_distances(markets, values)
            else:
                known = np.isfinite(values)
                pair_count = float(markets.others(known.astype(float))[known].sum())
                radius = np.sqrt(np.nansum(squared_distances(markets, values)) / max(pair_count, 1))
                in_firm[:, k] = count_close(firms, values, radius)
                in_market[:, k] = count_close(markets, values, radius)
        return self._own_and_rival(list(x), firms, own=in_firm, rival=in_market - in_firm)

    def hausman(self, x: Named, by: Any = None) -> Named:
        """The product's mean value in the other markets that share `by` (Hausman 1996). NaN if there are none."""
        keys = [self.table.columns.levels([name], "`by`").codes for name in as_list(by)]
        all_markets = Groups.of(self.table.products.codes, *keys)
        own_market = Groups.of(all_markets.codes, self.table.markets.codes)
        if keys and own_market.count == all_markets.count:
            raise FormulaError(
                f"`hausman` has no other market to average: no product is in two markets with the same "
                f"{listing(as_list(by))}. Make each market one place in one period, as in `market=['region', 'week']`."
            )

        def in_other_markets(values: Floats) -> Floats:
            return all_markets.sum(values)[all_markets.codes] - own_market.sum(values)[own_market.codes]

        means = {}
        for name, values in x.items():
            # Household groups repeat a product within its market, so its rows there share a weight of one.
            known = np.isfinite(values)
            weight = known / np.maximum(own_market.sum(known), 1)[own_market.codes]
            count = in_other_markets(weight)
            total = in_other_markets(weight * np.nan_to_num(values))
            means[name] = np.where(count > _NOT_ZERO, total / np.maximum(count, _NOT_ZERO), np.nan)
        return means

    def _call(self, node: Any, text: str) -> Named:
        """The columns of one builder call, which was written as `text`."""
        name = node.func.id
        builder = getattr(self, name)
        x = self._arguments(node)
        options = {keyword.arg: self._option(keyword.value) for keyword in node.keywords}
        allowed = list(inspect.signature(builder).parameters)[1:]  # those after x
        lacks_columns = not x and name in ("differentiation", "hausman")
        if lacks_columns or not set(options) <= set(allowed):
            usage = ", ".join(["x, ...", *(f"{option}=..." for option in allowed)])
            raise FormulaError(f"Cannot read `{text}`. Write `{name}({usage})`.")
        if name == "hausman" and len(node.args) > 1 and "by" not in options:
            self._warn_of_grouping(node.args[-1], text)
        return builder(x, **options)

    def _warn_of_grouping(self, last_argument: ast.expr, text: str) -> None:
        """A last column of `hausman` that is constant within each market was probably meant for `by`."""
        if not isinstance(last_argument, ast.Name):
            return
        column = self.table.columns[last_argument.id]
        level = factorize(column)[0]
        markets = self.table.markets.groups
        if markets.is_constant(level):
            self.notes.warn(
                "averaged-grouping",
                f"`{text}` averages `{column.name}` too. To average within it, write `by={column.name}`.",
            )

    def _arguments(self, node: Any) -> Named:
        """The columns that a call's positional arguments stand for."""
        x: Named = {}
        for argument in node.args:
            code = source(argument)
            is_sum = isinstance(argument, ast.BinOp) and isinstance(argument.op, ast.Add)
            if is_sum and len(names_in(argument)[0]) > 1:
                self.notes.warn(
                    "summed-argument",
                    f"`{source(node)}` uses the one column `{code}`. For several, put commas between them; for the "
                    f"sum, write `I({code})`.",
                )
            if called(argument) == "hausman" and called(node) == "cost_sums":
                x |= {f"{code}[{name}]": values for name, values in self._call(argument, code).items()}
                continue
            # In a formula, backquotes mark the name of a column, and braces mark Python code.
            quoted = f"`{argument.id}`" if isinstance(argument, ast.Name) else "{" + code + "}"
            columns, values = matrix.build(parse(f"0 + {quoted}"), self.table.columns, self.context)
            x |= dict(zip(columns.names, values.T))
        return x

    def _option(self, node: ast.expr) -> Any:
        """A keyword's value, in which a column may be named with or without quotes."""
        if isinstance(node, ast.List | ast.Tuple):
            return [self._option(part) for part in node.elts]
        if isinstance(node, ast.Name) and node.id in self.table.columns:
            return node.id
        return replay.evaluate(f"I({source(node)})", self.table.columns, self.context)

    def _firms(self) -> Groups:
        return Groups.of(self.table.submarkets.codes, self.table.firms.codes)

    def _own_and_rival(self, names: list[str], firms: Groups, *, own: Floats, rival: Floats) -> Named:
        """Label sums over the firm's other products and over its rivals'. Each has a column for each of the `names`."""
        # A firm without rivals must get zero, and not the rounding error of a difference.
        submarkets = self.table.submarkets.groups
        has_no_rivals = firms.sizes[firms.codes] == submarkets.sizes[submarkets.codes]
        columns = _label({"own": own, "rival": np.where(has_no_rivals[:, None], 0, rival)}, names)

        # Sums by firm are unknown in a market where an owner is missing.
        markets = self.table.markets.groups
        unknown = markets.any(self.table.unowned)[markets.codes]
        if not unknown.any():
            return columns
        return {name: np.where(unknown, np.nan, values) for name, values in columns.items()}

    def _with_count(self, x: Named) -> tuple[list[str], Floats]:
        """The names and values of the columns, after a column of ones whose sums count products."""
        values = np.column_stack([np.ones(len(self.table)), *x.values()])
        return ["count", *x], np.nan_to_num(values)


def builder_of(name: str) -> str | None:
    """The builder that made the instrument of this name, if one did."""
    for builder in BUILDERS:
        if name.startswith(f"{builder}("):
            return builder
    return None


def refuse_builders(terms: Sequence[Term], place: str) -> None:
    """Refuse a builder anywhere in these terms, since builders make instruments only."""
    for factor in factors_of(terms):
        for node in ast.walk(syntax(factor)):
            name = called(node)
            if name in BUILDERS:
                raise FormulaError(
                    f"`{name}(...)` builds instruments, and cannot stand {place}. "
                    f"Put it after the `|`, as in `share ~ price + x | {name}(x)`."
                )


def _label(blocks: dict[str, Floats], names: list[str]) -> Named:
    """Name column k of each block "block: names[k]"."""
    return {f"{block}: {name}": values[:, k] for block, values in blocks.items() for k, name in enumerate(names)}
