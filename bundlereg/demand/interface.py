"""What every demand system answers. Supply, results and the bootstrap know nothing else about a model.

A *good* is anything that carries a price: a product, or a pack or bundle that is priced on its own.
Arrays of a batch have one line per market and one column per good. Padding has zero quantity, and zero rows and
columns in the Jacobian. `bundling.py` has what only systems with bundles or baskets answer.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol, TypeVar

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask
from bundlereg.data.groups import Batch, Groups, renumber_lines
from bundlereg.require import require_memory

Layout = TypeVar("Layout")


@dataclass(frozen=True)
class Ownership:
    """Who sells each good of one batch, and the weights that firms put on each other's profit."""

    #: By market and good.
    firm: Ints
    #: The weight that each firm puts on its rivals' profit.
    conduct: float = 0.0
    #: Where weights differ between rivals, that of the seller of j on a rival who sells k is
    #: `stakes[holder[j], holder[k]]` instead. `holder` is by market and good. Firms with the same stakes may share one.
    stakes: Floats | None = None
    holder: Ints | None = None
    _layouts: dict[type, Any] = field(default_factory=dict, init=False, compare=False, repr=False)

    def take(self, markets: Ints) -> "Ownership":
        """Some of the batch's markets."""
        holder = None if self.holder is None else self.holder[markets]
        return Ownership(self.firm[markets], self.conduct, self.stakes, holder)

    @property
    def counts_rivals(self) -> bool:
        """Whether a firm may put some weight on a rival's profit."""
        return bool(self.conduct) or self.stakes is not None

    def weights(self, goods: Ints | None = None) -> Floats:
        """The ownership matrix: O[j, k] is the weight that the seller of j puts on the profit from k.

        Given some `goods` of each market, it has only their rows.
        """
        market = np.arange(len(self.firm))[:, None]
        rows = np.arange(self.firm.shape[1]) if goods is None else goods
        require_memory(
            len(market) * rows.shape[-1] * self.firm.shape[1],
            f"The weights of {rows.shape[-1]:,} sellers on {self.firm.shape[1]:,} products",
            "Use fewer firms or products.",
        )
        same = self.firm[market, rows][:, :, None] == self.firm[:, None, :]
        if self.stakes is None or self.holder is None:
            return np.where(same, 1.0, self.conduct)
        return np.where(same, 1.0, self.stakes[self.holder[market, rows][:, :, None], self.holder[:, None, :]])

    @cached_property
    def _by_firm(self) -> tuple[Floats, Ints]:
        """The ownership matrix with one row for each firm, and the places that `at_own_firm` reads."""
        firm, example = _numbered_with_examples(self.firm)
        good = np.arange(firm.size).reshape(firm.shape)
        return self.weights(example), good * example.shape[1] + firm

    @cached_property
    def firm_count(self) -> int:
        """The most firms in a market."""
        return int(renumber_lines(self.firm).max()) + 1

    def by_firm(self, values: Floats) -> Floats:
        """By market, good and firm: the good's value times the weight that the firm puts on its profit."""
        weights, _ = self._by_firm
        return (weights * values[:, None, :]).mT

    def at_own_firm(self, by_firm: Floats) -> Floats:
        """From values by market, good and firm, those of each good's own firm."""
        _, places = self._by_firm
        return by_firm.ravel()[places]

    def holder_weights(self) -> tuple[Ints, Floats]:
        """Each good's holder, numbered within its market, and the weights on rivals by market, holder and holder.

        Without stakes, all firms are one holder.
        """
        if self.stakes is None or self.holder is None:
            return np.zeros_like(self.firm), np.full((len(self.firm), 1, 1), self.conduct)
        holder, example = _numbered_with_examples(self.holder)
        present = np.take_along_axis(self.holder, example, axis=1)
        return holder, self.stakes[present[:, :, None], present[:, None, :]]

    def layout(self, kind: type[Layout], *structure: Any) -> Layout:
        """Build `kind(self, *structure)` at the first call, and return the same object afterwards.

        A Jacobian uses this for its index of which firm sells what. Neither the owners nor the demand's `structure`
        depend on prices, so a price search builds that index once. An `Ownership` must therefore serve one demand only.
        """
        if kind not in self._layouts:
            build: Callable[..., Layout] = kind
            self._layouts[kind] = build(self, *structure)
        return self._layouts[kind]


def _numbered_with_examples(key: Ints) -> tuple[Ints, Ints]:
    """The goods' `key` numbered within each market, and by market and number one good that has it, if any does."""
    number = renumber_lines(key)
    example = np.zeros((len(key), number.max() + 1), np.intp)
    np.put_along_axis(example, number, np.arange(key.shape[1]), axis=1)
    return number, example


class Internalised(Protocol):
    """The matrix A[j, k] = O[j, k] dq_k/dp_j of the first-order conditions, where O is the ownership matrix."""

    def times(self, margins: Floats) -> Floats:
        """A @ margins."""

    def solve(self, right: Floats, free: Mask) -> Floats:
        """The x that is zero outside `free` and has (A @ x) = right on `free`."""


class Jacobian(Protocol):
    """J[j, k] = dq_j/dp_k in each market. It is used through these methods, and need not be held as a matrix."""

    def diagonal(self) -> Floats:
        """dq_j/dp_j, by market and good."""

    def times(self, changes: Floats) -> Floats:
        """J @ changes, where the changes in price are by market, good and any number of columns."""

    def internalised(self, ownership: Ownership) -> Internalised:
        """The matrix of the first-order conditions under this ownership."""

    def dense(self) -> Floats:
        """J itself, by market, good and good."""


@dataclass(frozen=True)
class Response:
    """Demand at some prices, per potential consumer. A market that could not be solved is NaN."""

    quantities: Floats
    jacobian: Jacobian
    #: The utility that a good's buyers lose per unit of its price. It sets the scale of a step in that price.
    sensitivity: Floats
    #: Consumer surplus by market, in money. It is NaN unless price enters with one slope for each consumer.
    surplus: Floats
    #: Where demand is found by iteration, its solution. Passing it to `respond` speeds up a call at nearby prices.
    start: Floats | None = None
    #: The Jacobian of `SellsBaskets.sellers_surcharges`, or None where there are no surcharges.
    surcharge_slopes: Jacobian | None = None
    #: For `diagonal_steps`: Lambda in J = Lambda - Gamma, where Lambda is diagonal and Gamma is of low rank.
    #: It only scales the steps of the price search, so it may be adjusted for the curvature of demand.
    direct: Floats | None = None
    #: Whether the model ensures that a good sells more as its utility rises.
    is_regular: bool = False


class Demand(ABC):
    """The demand of one batch of markets."""

    @abstractmethod
    def respond(self, prices: Floats, start: Floats | None = None) -> Response:
        """Demand at these prices. `start` is that of an earlier response."""

    @abstractmethod
    def take(self, markets: Ints) -> "Demand":
        """Some of the batch's markets."""


@dataclass(frozen=True)
class Goods:
    """The goods of all markets, and how they relate to the rows of the product table. All but `of_row` is by good."""

    markets: Groups
    #: NaN where the price is unknown.
    price: Floats
    #: The price at which demand is evaluated. It has a stand-in for an unknown price whose level does not matter.
    working_price: Floats
    #: The goods that are not on sale.
    absent: Mask
    #: A row whose firm sells the good.
    row: Ints
    #: By row, the good that is one unit of its product.
    of_row: Ints
    #: The sparse count of each row's product in each good, or None when goods and rows are the same.
    units: Any = None
    #: Where goods are packs of one product, their number of units.
    multiple: Floats | None = None
    #: The goods that have a price but no buyers.
    idle: Mask | None = None
    #: The packs that have no price of their own: each costs its multiple of the single unit's.
    tied: Mask | None = None
    #: Where goods were split by household group, the market's good that each is a copy of.
    source: Ints | None = None

    @classmethod
    def products(cls, markets: Groups, price: Floats, working_price: Floats, absent: Mask) -> "Goods":
        """One good for each row."""
        rows = np.arange(len(price))
        return cls(markets=markets, price=price, working_price=working_price, absent=absent, row=rows, of_row=rows)

    @cached_property
    def single(self) -> Ints:
        """For each good, the one that is a single unit of its product."""
        return self.of_row[self.row]

    @cached_property
    def sold(self) -> Mask:
        """The goods that someone buys."""
        return ~self.absent if self.idle is None else ~self.absent & ~self.idle

    @cached_property
    def unsold(self) -> Mask:
        """The idle goods of a product that nobody buys in any pack."""
        packs_sold = np.bincount(self.single, self.sold, len(self.row))
        return ~self.absent & ~self.sold & (packs_sold[self.single] == 0)

    @property
    def pack(self) -> Floats:
        """The units of product in each good."""
        return self.total(np.ones(len(self.of_row)))

    def total(self, per_unit: Floats) -> Floats:
        """An amount per unit of each row's product, added up over the contents of each good."""
        return per_unit if self.units is None else self.units @ per_unit


@dataclass(frozen=True)
class Choices:
    """What each type of consumer chooses, in a batch of markets."""

    #: By market and type, its weight in the population.
    weights: Floats
    #: By market, good and type: the type's weight times its probability of buying that good alone.
    single: Floats
    #: The same by market, bundle and type.
    bundle: Floats
    #: Which bundles those are.
    listed: Batch


class DemandSystem(ABC):
    """The demand of all markets, at given parameters."""

    goods: Goods

    @property
    def diagonal_steps(self) -> bool:
        """Whether the price search should first try the steps of Morrow and Skerlos, which use `Response.direct`."""
        return False

    @property
    def surplus_is_money(self) -> bool:
        """Whether `Response.surplus` is in the same money as profit, and not in one that suits only some goods."""
        return True

    @abstractmethod
    def stack(self, batch: Batch) -> Demand:
        """The demand of a batch of goods."""

    @abstractmethod
    def footprint(self) -> Ints:
        """Roughly how many floats each market's largest working array holds."""

    def batches(self, markets: Ints | None = None, per_good: int | Ints = 0) -> Iterator[Batch]:
        """The chosen markets in batches, with absent goods as padding. The caller's arrays hold `per_good` floats."""
        footprint = np.maximum(self.footprint(), per_good * self.goods.markets.sizes)
        for batch in self.goods.markets.batches(markets, footprint):
            yield batch.without(self.goods.absent)

    def response(self, batch: Batch) -> Response:
        """The demand of a batch at its goods' prices."""
        return self.stack(batch).respond(batch.gather(self.goods.working_price, 1.0))

    def choices(self, batch: Batch) -> Choices:
        """What consumers choose at the goods' prices. By default there is one type, and there are no bundles."""
        single = self.response(batch).quantities[:, :, None]
        no_bundles = Batch(batch.groups, batch.rows[:, :0], batch.mask[:, :0])
        return Choices(weights=np.ones((len(single), 1)), single=single, bundle=single[:, :0], listed=no_bundles)

    def second_choices(self, batch: Batch, first: Choices, kinds: Floats) -> Floats:
        """The weighted probability of choosing a good of one kind, and of another kind if that good were withdrawn.

        Those who choose j first and k second are those whom k gains when j is withdrawn. `kinds` is by market, kind and
        good, and is one where the good is of the kind. The result is by market, first kind, second kind and type.
        """
        market_count, kind_count, good_count = kinds.shape
        type_count = first.single.shape[2]
        probability = np.zeros((market_count, kind_count, kind_count, type_count))
        for j in range(good_count):
            remains = np.arange(good_count) != j
            without_j = self.choices(replace(batch, mask=batch.mask & remains))
            gained = without_j.single - first.single * remains[:, None]
            gained_by_kind = kinds @ gained
            probability += kinds[:, :, j, None, None] * gained_by_kind[:, None]
        return probability

    def counterparts(self, before: "DemandSystem", origin: Ints) -> Ints:
        """For each good, the same good in the system `before` a change, or -1. `origin` says the same of each row."""
        counterpart = np.full(len(self.goods.price), -1)
        kept = origin >= 0
        counterpart[self.goods.of_row[kept]] = before.goods.of_row[origin[kept]]
        return counterpart

    def at_prices(self, prices: Floats) -> "DemandSystem":
        """The same demand with `prices` as its goods' known ones."""
        system: Any = self  # every demand system is a dataclass
        return replace(system, goods=replace(self.goods, price=prices))

    def working_at(self, prices: Floats) -> "DemandSystem":
        """The same demand, to be evaluated at `prices`."""
        system: Any = self  # every demand system is a dataclass
        return replace(system, goods=replace(self.goods, working_price=prices))

    def towards(self, moved: Any) -> "DemandSystem":
        """The same choices, where a rise of one in a product's unit price stands for its change to `moved` utilities.

        `moved` is this system but for the products' utilities. Column k of the result's Jacobian is then the effect,
        to first order, of moving product k alone. By default the system has a mean `utility` and nothing else moves.
        """
        system: Any = self  # every demand system is a dataclass
        return replace(system, utility=system.utility.towards(moved.utility, self.goods.working_price))

    def purchases(self, prices: Floats, sales: Floats, markets: Ints) -> tuple[Floats, Floats]:
        """Each row's share, as the model's left side defines it, and its units per consumer.

        `sales` are the quantities of the goods at `prices`. Both are NaN outside `markets`.
        """
        units = sales if self.goods.units is None else self.goods.units.T @ sales
        return units, units
