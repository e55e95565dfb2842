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
from bundlereg.data.groups import Batch, Groups

Layout = TypeVar("Layout")


@dataclass(frozen=True)
class Ownership:
    """Each good's firm, and the weight `conduct` that each puts on its rivals' profit.

    Where weights differ between rivals, `stakes` has them for each pair of goods. It serves one batch of one demand.
    """

    firm: Ints
    conduct: float = 0.0
    stakes: Floats | None = None
    _layouts: dict[type, Any] = field(default_factory=dict, init=False, compare=False, repr=False)

    def take(self, markets: Ints) -> "Ownership":
        """Some of the batch's markets."""
        return Ownership(self.firm[markets], self.conduct, None if self.stakes is None else self.stakes[markets])

    def weights(self) -> Floats:
        """The ownership matrix O."""
        same = self.firm[:, :, None] == self.firm[:, None, :]
        return np.where(same, 1.0, self.conduct if self.stakes is None else self.stakes)

    def layout(self, kind: type[Layout], *structure: Any) -> Layout:
        """`kind(self, *structure)`: who sells what, as one kind of Jacobian needs it.

        Neither the owners nor the demand's `structure` depend on prices, so a price search lays them out once.
        """
        if kind not in self._layouts:
            build: Callable[..., Layout] = kind
            self._layouts[kind] = build(self, *structure)
        return self._layouts[kind]


class Internalised(Protocol):
    """The matrix A[j, k] = O[j, k] dq_k/dp_j of the first-order conditions, where O is the ownership matrix."""

    def times(self, margins: Floats) -> Floats:
        """A @ margins."""

    def solve(self, right: Floats, free: Mask) -> Floats:
        """The x that is zero outside `free` and has (A @ x) = right on `free`."""


class Jacobian(Protocol):
    """J[j, k] = dq_j/dp_k, as an operator."""

    def diagonal(self) -> Floats: ...

    def times(self, changes: Floats) -> Floats:
        """J @ changes, for a stack of matrices."""

    def internalised(self, ownership: Ownership) -> Internalised: ...

    def dense(self) -> Floats: ...


@dataclass(frozen=True)
class Response:
    """Demand at some prices, per potential consumer. A market that could not be solved is NaN.

    `sensitivity` is the utility that a good's buyers lose per unit of its price, which sets the scale of a price step.
    `surplus` is in money, and NaN where price does not enter with one slope per consumer.
    `start` speeds up the next call at nearby prices.
    `surcharge_slopes` is the Jacobian of `SellsBaskets.sellers_surcharges`, or None where there are none.
    `direct` is the diagonal part of a Jacobian that is otherwise of low rank, for a system with `rough_steps`. It only
    scales those steps, so it may allow for the curvature of demand.
    """

    quantities: Floats
    jacobian: Jacobian
    sensitivity: Floats
    surplus: Floats
    start: Floats | None = None
    surcharge_slopes: Jacobian | None = None
    direct: Floats | None = None


class Demand(ABC):
    """The demand of one batch of markets."""

    @abstractmethod
    def respond(self, prices: Floats, start: Floats | None = None) -> Response: ...

    @abstractmethod
    def take(self, markets: Ints) -> "Demand":
        """Some of the batch's markets."""


@dataclass(frozen=True)
class Goods:
    """The goods of all markets, and how they relate to the rows of the product table.

    `row[g]` is a row whose firm sells good g, and `of_row[r]` is the good that is one unit of row r's product.
    `units` is a sparse count of each row's product in each good, or None when goods and rows are the same.
    `price` is NaN where unknown; `working_price` then holds a stand-in, if the level does not matter to demand.
    `absent` marks goods that are not on sale.

    Where goods are packs of one product, `multiple` is their number of units. An `idle` good has a price but no buyers.
    A `tied` pack has no price of its own: it costs its multiple of the single unit's.
    Goods that were split by household group have their `source` among the market's.
    """

    markets: Groups
    price: Floats
    working_price: Floats
    absent: Mask
    row: Ints
    of_row: Ints
    units: Any = None
    multiple: Floats | None = None
    idle: Mask | None = None
    tied: Mask | None = None
    source: Ints | None = None

    @classmethod
    def products(cls, markets: Groups, price: Floats, working_price: Floats, absent: Mask) -> "Goods":
        """One good for each row."""
        rows = np.arange(len(price))
        return cls(markets, price, working_price, absent, rows, rows)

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
        return ~self.absent & ~self.sold & (np.bincount(self.single, self.sold, len(self.row)) == 0)[self.single]

    @property
    def pack(self) -> Floats:
        """The units of product in each good."""
        return self.total(np.ones(len(self.of_row)))

    def total(self, per_unit: Floats) -> Floats:
        """An amount per unit of each row's product, added up over the contents of each good."""
        return per_unit if self.units is None else self.units @ per_unit


@dataclass(frozen=True)
class Choices:
    """By market and kind of consumer: her weight, and that times her chance of each `single` good and `bundle`.

    Goods and bundles are on the middle axis, and `listed` says which the bundles are.
    """

    weights: Floats
    single: Floats
    bundle: Floats
    listed: Batch


class DemandSystem(ABC):
    """The demand of all markets, at given parameters."""

    goods: Goods

    @property
    def rough_steps(self) -> bool:
        """Whether prices are found faster with steps from the Jacobian's `direct` part than with exact ones."""
        return False

    @abstractmethod
    def stack(self, batch: Batch) -> Demand:
        """The demand of a batch of goods."""

    @abstractmethod
    def footprint(self) -> Ints:
        """Roughly how many floats each market's largest working array holds."""

    def batches(self, markets: Ints | None = None, per_good: int = 0) -> Iterator[Batch]:
        """The chosen markets in batches, with absent goods as padding. The caller's arrays hold `per_good` floats."""
        footprint = np.maximum(self.footprint(), per_good * self.goods.markets.sizes)
        for batch in self.goods.markets.batches(markets, footprint):
            yield batch.without(self.goods.absent)

    def choices(self, batch: Batch) -> Choices:
        """What consumers choose at the goods' prices."""
        single = self.stack(batch).respond(batch.gather(self.goods.working_price, 1.0)).quantities[:, :, None]
        nothing = Batch(batch.groups, batch.rows[:, :0], batch.mask[:, :0])
        return Choices(np.ones((len(single), 1)), single, single[:, :0], nothing)

    def second_choices(self, batch: Batch, first: Choices, kinds: Floats) -> Floats:
        """By market, two kinds of good and consumer: her weight times her chance of the one, and without it the other.

        `kinds` says, by market, which goods are of each kind.
        """
        found = np.zeros((*kinds.shape[:2], kinds.shape[1], first.single.shape[2]))
        for j, gone in enumerate(np.eye(batch.mask.shape[1], dtype=bool)):
            gained = self.choices(replace(batch, mask=batch.mask & ~gone)).single - first.single * ~gone[:, None]
            found += kinds[:, :, j, None, None] * (kinds @ gained)[:, None]
        return found

    def counterparts(self, before: "DemandSystem", origin: Ints) -> Ints:
        """For each good, the same good in the system `before` a change, or -1. `origin` says the same of each row."""
        found = np.full(len(self.goods.price), -1)
        kept = origin >= 0
        found[self.goods.of_row[kept]] = before.goods.of_row[origin[kept]]
        return found

    def at_prices(self, prices: Floats) -> "DemandSystem":
        """The same demand with `prices` as its goods' known ones."""
        moved: Any = self
        return replace(moved, goods=replace(self.goods, price=prices))

    def working_at(self, prices: Floats) -> "DemandSystem":
        """The same demand, to be evaluated at `prices`."""
        moved: Any = self
        return replace(moved, goods=replace(self.goods, working_price=prices))

    def purchases(self, prices: Floats, sales: Floats, markets: Ints) -> tuple[Floats, Floats]:
        """Each row's share, as the model's left side defines it, and its units per consumer.

        `sales` are the quantities of the goods at `prices`. Both are NaN outside `markets`.
        """
        units = sales if self.goods.units is None else self.goods.units.T @ sales
        return units, units
