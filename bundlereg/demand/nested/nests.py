"""Nests that may overlap, and the regressors that they give the generalized nested entropy model.

Fosgerau, de Palma and Monardo (2018), equation 21, is the linear regression

    ln(s_j / s_0) = x_j beta - alpha p_j + sum over j's nests g of mu_g ln(s_j / s_g) + xi_j,

where s_g is the total share of nest g. `Nests.share_terms` gives the columns that the mu multiply. In that equation a
product is in one nest for each dimension of segmentation. Here it may be in any number, as in their Proposition 3.

A *layer* is one such dimension: the nests of one term of `nests=`. A product's nests are listed in *slots*, one to a
slot. A partition needs one slot, and windows of three neighbours need three. Arrays are by row of the product table,
which is one product in one market, or by slot and row.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bundlereg.arrays import Floats, Ints, Mask, sum_by
from bundlereg.data.groups import Groups

#: In `Slots`, each market's nest 0 holds all its products, and nest 1 takes the slots that a product leaves empty.
#: Neither has a parameter. The model's own nests follow.
WHOLE_MARKET = 0
NO_NEST = 1
FIRST_NEST = 2
#: The parameter of those two nests. As an index, it picks the zero that `mu_of` appends.
NO_PARAMETER = -1


def mu_of(parameter: Ints, mu: Floats) -> Floats:
    """The value of each numbered `parameter`, and zero for `NO_PARAMETER`."""
    return np.append(mu, 0)[parameter]


@dataclass(frozen=True)
class Layer:
    """The nests of one term of `nests=`, numbered across all markets from zero to `count` - 1.

    `nest[c, j]` is row j's nest in slot c, or -1 for none. `parameter[j]` numbers the parameter of row j's nests.
    If the nests hold fractions, `weight[c, j]` is the fraction of row j in its nest, and `outside[c]` the fraction of
    the outside good.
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
        return cls(nest=nest[None], count=nests.count, parameter=np.broadcast_to(parameter, nest.shape))

    @classmethod
    def windows(cls, markets: Groups, rank: Ints, width: int, parameter: int) -> "Layer":
        """The ordered model of the paper's Example 1, with one parameter for all its nests.

        A market's products stand in a circle by `rank`, and each run of `width` neighbouring positions is a nest.
        Products of equal rank share a position. With `width` positions or fewer, each window is the whole market.
        """
        position, position_counts = markets.renumber(rank)
        window_counts = np.maximum(position_counts, width)
        first_window = np.cumsum(window_counts) - window_counts
        # Slot c has the window that starts c positions before the product.
        window = (position - np.arange(width)[:, None]) % window_counts[markets.codes]
        return cls(
            nest=first_window[markets.codes] + window,
            count=int(window_counts.sum()),
            parameter=np.full(len(rank), parameter),
        )

    @classmethod
    def fractions(cls, markets: Groups, weight: Floats, outside: Floats, parameter: int) -> "Layer":
        """In each market, one nest for each slot of `weight`."""
        slot_count, row_count = weight.shape
        return cls(
            nest=markets.codes + markets.count * np.arange(slot_count)[:, None],
            count=markets.count * slot_count,
            parameter=np.full(row_count, parameter),
            weight=weight,
            outside=outside[:, None],
        )

    @property
    def is_member(self) -> Mask:
        """By slot and row, whether the product has a nest there."""
        return self.nest >= 0

    @property
    def fraction(self) -> Floats | Mask:
        """By slot and row, how much of the product is in that nest."""
        return self.is_member if self.weight is None else self.weight

    def totals(self, values: Floats) -> Floats:
        """By slot and row, the total of `values` over that nest.

        A row that is in no nest keeps its own value, so that its ln(s_j / s_g) is zero.
        """
        bins = self.nest + 1  # bin 0 takes the rows that are in no nest
        totals = sum_by(bins, values, self.count + 1)
        return np.where(self.is_member, totals[bins], values)

    def log_within(self, share: Floats, markets: Groups) -> Floats:
        """By row, the sum of ln(s_j / s_g) over its nests g.

        With the fractions a_gj of `fractions.py`, each nest adds a_gj ln(s_j / s_g) - a_g0 ln(s_0 / s_g).
        """
        if self.weight is None or self.outside is None:
            nest_share = self.totals(share)
            return np.log(share / nest_share).sum(axis=0)
        outside_share = 1 - markets.sum(share)[markets.codes]
        nest_share = self.totals(self.weight * share) + self.outside * outside_share
        nest_share[nest_share == 0] = 1  # an empty nest adds nothing
        product_term = self.weight * np.log(share / nest_share)
        outside_term = self.outside * np.log(outside_share / nest_share)
        return (product_term - outside_term).sum(axis=0)

    def others(self, values: Floats) -> Floats:
        """By row, the sum of `values` over the other members of its nests, weighted as they are in `log_within`."""
        if self.weight is None or self.outside is None:
            return (self.totals(values) - values).sum(axis=0)
        weighted = self.weight * values
        other_members = self.totals(weighted) - weighted
        return ((self.weight - self.outside) * other_members).sum(axis=0)


@dataclass(frozen=True)
class Slots:
    """The slots of all layers, after a first one that holds `WHOLE_MARKET`. Nests are numbered within each market.

    `nest` and `parameter` are by slot and row. `nest_counts` is by market, and counts `WHOLE_MARKET` and `NO_NEST` too.
    """

    nest: Ints
    parameter: Ints
    nest_counts: Ints

    def __len__(self) -> int:
        return len(self.nest)


@dataclass(frozen=True)
class Nests:
    """All the nests of a model. Its tables have a row for each row of the data, and a column for each parameter."""

    markets: Groups
    layers: Sequence[Layer]
    parameter_count: int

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
        """For each parameter, the sum of 1 / s_g over a row's nests g. Only `zeros="counts"` needs it."""
        return self._by_parameter([(layer.is_member / layer.totals(share)).sum(axis=0) for layer in self.layers])

    @cached_property
    def counts(self) -> Floats:
        """For each parameter, to how many of its nests a row belongs. So `counts @ mu` is the row's sum of mu."""
        return self._by_parameter([layer.fraction.sum(axis=0, dtype=float) for layer in self.layers])

    @cached_property
    def memberships(self) -> Floats:
        """The rows of `counts` without their repeats, and a row for the outside good if it is in a nest."""
        if not self.fractional:
            # Rows that agree in every layer's count and parameter have the same `counts`, so one example of each will
            # do. This is far quicker than sorting the rows of `counts`.
            layer_counts = [layer.is_member.sum(axis=0) for layer in self.layers]
            layer_parameters = [layer.parameter for layer in self.layers]
            examples = Groups.of(*layer_counts, *layer_parameters).first
            distinct = np.zeros((len(examples), self.parameter_count))
            for count, parameter in zip(layer_counts, layer_parameters):
                distinct[np.arange(len(examples)), parameter[examples]] += count[examples]
            return distinct

        products = np.unique(self.counts, axis=0)
        return np.vstack([products, self.outside_counts]) if self.outside_counts.any() else products

    @cached_property
    def outside_counts(self) -> Floats:
        """For each parameter, how much of the outside good its nests hold."""
        outside_good = np.zeros(self.parameter_count)
        for layer in self.layers:
            if layer.outside is not None:
                outside_good[layer.parameter[0]] += layer.outside.sum()
        return outside_good

    def sums_below_one(self, mu: Floats) -> bool:
        """Whether every product's mu add up to less than one, so that its mu0 is positive."""
        return bool((self.memberships @ mu < 1).all())

    @cached_property
    def slots(self) -> Slots:
        """The nests of all layers in one list, as the solvers for shares take them."""
        row_count = len(self.markets.codes)
        nests: list[Ints] = [np.full((1, row_count), WHOLE_MARKET)]
        parameters = [np.full((1, row_count), NO_PARAMETER)]
        nest_counts = np.full(self.markets.count, FIRST_NEST)
        for layer in self.layers:
            is_member = layer.is_member
            market = np.broadcast_to(self.markets.codes, layer.nest.shape)[is_member]
            number_in_layer, layer_counts = Groups(market, self.markets.count).renumber(layer.nest[is_member])
            # In each market, this layer's nests come after those of the layers before it.
            nest = np.full(layer.nest.shape, NO_NEST)
            nest[is_member] = nest_counts[market] + number_in_layer
            nests.append(nest)
            parameters.append(np.where(is_member, layer.parameter, NO_PARAMETER))
            nest_counts = nest_counts + layer_counts
        return Slots(nest=np.concatenate(nests), parameter=np.concatenate(parameters), nest_counts=nest_counts)

    def _by_parameter(self, by_layer: list[Floats]) -> Floats:
        """Put each layer's value for a row into the column of that row's parameter."""
        rows = np.arange(len(self.markets.codes))
        table = np.zeros((len(rows), self.parameter_count), order="F")
        for layer, values in zip(self.layers, by_layer):
            table[rows, layer.parameter] += values
        return table
