"""Overlapping nests: which products belong to them, and which parameter each nest takes."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask, sum_by
from bundlereg.data.groups import Groups


@dataclass(frozen=True)
class Layer:
    """The nests of one term. `nest[c, j]` is row j's nest in slot c, one of `range(count)`, or -1 for none.

    `parameter[j]` is the parameter of row j's nests.
    With a `weight`, only that fraction of a product is in the nest, and the fraction `outside[c]` of the outside good.
    """

    nest: Ints
    count: int
    parameter: Ints
    weight: Floats | None = None
    outside: Floats | None = None

    @classmethod
    def partition(cls, markets: Groups, level: Ints, parameter: Ints | int, member: Mask | None = None) -> "Layer":
        """Products of a market that have the same `level` form a nest. Only `member` rows take part."""
        nests = Groups.of(markets.codes, level)
        nest = nests.codes if member is None else np.where(member, nests.codes, -1)
        return cls(nest[None], nests.count, np.broadcast_to(parameter, nest.shape))

    @classmethod
    def windows(cls, markets: Groups, rank: Ints, width: int, parameter: int) -> "Layer":
        """Every run of `width` neighbouring positions round the circle of a market's ranks (Example 1 of the paper).

        Products of equal rank share a position. With `width` positions or fewer, each window is the whole market.
        """
        position, positions = markets.renumber(rank)
        windows = np.maximum(positions, width)
        start = (np.cumsum(windows) - windows)[markets.codes]
        nest = start + (position - np.arange(width)[:, None]) % windows[markets.codes]
        return cls(nest, int(windows.sum()), np.full(len(rank), parameter))

    @classmethod
    def fractions(cls, markets: Groups, weight: Floats, outside: Floats, parameter: int) -> "Layer":
        """In each market, one nest for each line of `weight`."""
        nest = markets.codes + markets.count * np.arange(len(weight))[:, None]
        return cls(nest, markets.count * len(weight), np.full(nest.shape[1], parameter), weight, outside[:, None])

    @property
    def parts(self) -> Floats | Mask:
        """For each slot and row, how much of the product is in that nest."""
        return self.nest >= 0 if self.weight is None else self.weight

    def log_within(self, share: Floats, markets: Groups) -> Floats:
        """Each row's term of the inverse demand."""
        if self.weight is None or self.outside is None:
            return np.log(share / self.totals(share)).sum(axis=0)
        rest = 1 - markets.sum(share)[markets.codes]
        totals = self.totals(self.weight * share) + self.outside * rest
        totals[totals == 0] = 1
        return (self.weight * np.log(share / totals) - self.outside * np.log(rest / totals)).sum(axis=0)

    def others(self, values: Floats) -> Floats:
        """Each row's sum over the other members of its nests, by the weight that they have in its term."""
        if self.weight is None or self.outside is None:
            return (self.totals(values) - values).sum(axis=0)
        return ((self.weight - self.outside) * (self.totals(self.weight * values) - self.weight * values)).sum(axis=0)

    def totals(self, values: Floats) -> Floats:
        """For each slot and row, the total of `values` over that nest; the row's own value where it has none."""
        totals = sum_by(self.nest + 1, values, self.count + 1)
        return np.where(self.nest >= 0, totals[self.nest + 1], values)


@dataclass(frozen=True)
class Nests:
    """All the nests of a model, which has `parameters` nesting parameters."""

    markets: Groups
    layers: Sequence[Layer]
    parameters: int

    #: In `slots`, nest 0 of each market holds all its products, and nest 1 stands for no nest.
    WHOLE, NONE = 0, 1

    @property
    def fractional(self) -> bool:
        return any(layer.weight is not None for layer in self.layers)

    def share_terms(self, share: Floats) -> Floats:
        """The regressors of equation 21: for each parameter, the sum of ln(s_j / s_g) over its nests g that hold j."""
        return self._by_parameter([layer.log_within(share, self.markets) for layer in self.layers])

    def neighbour_sums(self, values: Floats) -> Floats:
        """For each parameter, the sum of `values` over the other members of a row's nests."""
        return self._by_parameter([layer.others(values) for layer in self.layers])

    def inverse_totals(self, share: Floats) -> Floats:
        """For each parameter, the sum of one over the total share of each of a row's nests."""
        return self._by_parameter([((layer.nest >= 0) / layer.totals(share)).sum(axis=0) for layer in self.layers])

    @cached_property
    def counts(self) -> Floats:
        """For each parameter, to how many of its nests a row belongs."""
        return self._by_parameter([layer.parts.sum(axis=0, dtype=float) for layer in self.layers])

    @cached_property
    def memberships(self) -> Floats:
        """The distinct ways in which a product belongs to nests, as counts by parameter."""
        if self.fractional:
            outside = np.zeros(self.parameters)
            for layer in self.layers:
                outside[layer.parameter[0]] += 0 if layer.outside is None else layer.outside.sum()
            return np.vstack([np.unique(self.counts, axis=0), *[outside] * bool(outside.any())])
        counts = [(layer.nest >= 0).sum(axis=0) for layer in self.layers]
        kinds = Groups.of(*counts, *(layer.parameter for layer in self.layers)).first
        table = np.zeros((len(kinds), self.parameters))
        for layer, count in zip(self.layers, counts):
            table[np.arange(len(kinds)), layer.parameter[kinds]] += count[kinds]
        return table

    @cached_property
    def slots(self) -> tuple[Ints, Ints, Ints]:
        """Each slot's nest, numbered within its market; its parameter (-1 for none); and each market's nest count."""
        rows = len(self.markets.codes)
        nests: list[Ints] = [np.full((1, rows), self.WHOLE)]
        parameters = [np.full((1, rows), -1)]
        counts = np.full(self.markets.count, 2)
        for layer in self.layers:
            inside = layer.nest >= 0
            market = np.broadcast_to(self.markets.codes, layer.nest.shape)[inside]
            number, more = Groups(market, self.markets.count).renumber(layer.nest[inside])
            nests.append(np.full(layer.nest.shape, self.NONE))
            nests[-1][inside] = counts[market] + number
            parameters.append(np.where(inside, layer.parameter, -1))
            counts = counts + more
        return np.concatenate(nests), np.concatenate(parameters), counts

    def _by_parameter(self, per_layer: list[Floats]) -> Floats:
        rows = np.arange(len(self.markets.codes))
        table = np.zeros((len(rows), self.parameters), order="F")
        for layer, values in zip(self.layers, per_layer):
            table[rows, layer.parameter] += values
        return table
