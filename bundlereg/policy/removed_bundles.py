"""Packs and bundles that can no longer be bought.

A removed bundle is the limit of an ever higher price. In PONL, a basket's units of one product are a *pack*, and the
basket costs the sum of its packs. So a mixed basket goes with any pack that it holds. A pack in turn is off sale once
no basket holds it. Household groups face the same shelf, so all of them lose the same bundles.

The user's frame or function is read once, here. What remains are keys, which draws and workers can be sent.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.arrays import Ints, Mask
from bundlereg.data.bundle_names import BundleSet, bundle_keys, bundle_labels
from bundlereg.data.columns import as_frame
from bundlereg.data.table import Table
from bundlereg.demand import bundling
from bundlereg.economy.economy import Economy
from bundlereg.errors import DataError, counted, plain
from bundlereg.notes import Notes
from bundlereg.policy.listed_bundles import ListedBundles
from bundlereg.policy.scope import Scope

_ARGUMENT = "remove_bundles"


@dataclass(frozen=True)
class RemovedBundles:
    """The bundles that are `gone`. The user named `count` different ones, in some `markets`, with these `rows`."""

    gone: BundleSet
    count: int
    markets: int
    rows: Mask

    @classmethod
    def read(cls, given: Any, economy: Economy, scope: Scope) -> "RemovedBundles":
        """`given` is a frame of markets and bundles, or a function of a bundle's tuple of products."""
        table = scope.table
        shelf = _Shelf.of(economy, scope)
        keys = bundle_keys(shelf.counts, shelf.product)
        if callable(given):
            is_named = _named_by_rule(given, shelf.counts, table, economy.table)
        else:
            is_named = _named_in_frame(given, shelf, scope)

        is_gone = is_named.copy()
        is_gone[shelf.holder[is_named]] = True
        is_gone |= ~np.isin(keys, keys[~is_gone[shelf.holder]])
        rows = shelf.counts.T @ is_named.astype(float) > 0
        return cls(
            gone=BundleSet(shelf.product, np.unique(keys[is_gone])),
            count=len(np.unique(_kinds(shelf.counts, table)[is_named])),
            markets=int(table.markets.groups.any(rows).sum()),
            rows=rows,
        )

    def __str__(self) -> str:
        return f"removal of {counted(self.count, 'bundle')} in {counted(self.markets, 'market')}"


@dataclass(frozen=True)
class _Shelf:
    """The bundles on offer in the chosen markets, and then the packs within mixed baskets, as sparse `counts`."""

    counts: Any
    #: For each of them, the line of the bundle as which it is bought. That is its own, unless it is within a basket.
    holder: Ints
    #: By row of the table, a code for the market and product, which household groups share.
    product: Ints

    @classmethod
    def of(cls, economy: Economy, scope: Scope) -> "_Shelf":
        from scipy import sparse

        system = economy.system
        if scope.new is not None:
            system = economy.family.demand(economy.params, scope.new.lineup(economy, Notes.quiet()))
        no_markets = np.zeros(0, np.intp)  # no share is needed
        counts = bundling.bundle_sales(system, system.goods.working_price, no_markets).counts
        if not counts.shape[0]:
            raise DataError(f"`{_ARGUMENT}` concerns bundles, and this model has none. For products, use `remove=`.")
        counts = counts[np.flatnonzero(counts @ scope.chosen.astype(float))]
        holder = np.arange(counts.shape[0])
        if isinstance(system, bundling.SellsBaskets):
            entries = counts.tocoo()
            is_mixed = np.diff(counts.indptr) > 1
            is_pack = is_mixed[entries.row] & (entries.data > 1)
            pack_count = int(is_pack.sum())
            places = (np.arange(pack_count), entries.col[is_pack])
            packs = sparse.csr_array((entries.data[is_pack], places), (pack_count, len(scope.table)))
            counts = sparse.vstack([counts, packs], "csr")
            holder = np.append(holder, entries.row[is_pack])
        return cls(counts=counts, holder=holder, product=system.goods.of_row)


def _kinds(counts: Any, table: Table) -> Ints:
    """A key for each bundle, which is the same in every market that offers it."""
    product = table.products.codes if table.has_products else np.arange(len(table))
    return bundle_keys(counts, product)


def _named_by_rule(rule: Callable[[Any], Any], counts: Any, table: Table, like: Table) -> Mask:
    """The rule is asked once about each bundle, however many markets offer it."""
    if not counts.shape[0]:
        return np.zeros(0, bool)
    _, first, kind = np.unique(_kinds(counts, table), return_index=True, return_inverse=True)
    answers = [_answer(rule, bundle) for bundle in bundle_labels(table, counts[first], like)]
    return np.array(answers)[kind]


def _answer(rule: Callable[[Any], Any], bundle: tuple[Any, ...]) -> bool:
    try:
        answer = rule(bundle)
    except Exception as error:  # the user's code can fail in any way
        raise DataError(
            f"`{_ARGUMENT}` failed on the bundle {plain(bundle)!r}, with {type(error).__name__}: {error}. It gets one "
            "argument, which has a product's label for each unit."
        ) from error
    if not isinstance(answer, bool | np.bool_):
        raise DataError(
            f"`{_ARGUMENT}` must say true or false of each bundle, but gave {plain(answer)!r} for {plain(bundle)!r}."
        )
    return bool(answer)


def _named_in_frame(given: Any, shelf: _Shelf, scope: Scope) -> Mask:
    table = scope.table
    if isinstance(given, int | float | list | tuple | set | pd.Series):
        raise DataError(
            f"`{_ARGUMENT}` takes a frame with the market columns and `bundle`, or a function that says of a bundle's "
            "products whether it goes, such as whether there are more than four."
        )
    frame = given if isinstance(given, pd.DataFrame) else as_frame(given, _ARGUMENT)
    markets = np.unique(table.markets.codes[scope.chosen])
    listed = ListedBundles.read(frame, table, markets, _ARGUMENT, priced=False)
    listed_keys = bundle_keys(listed.counts, shelf.product)
    offered_keys = bundle_keys(shelf.counts, shelf.product)
    listed.require_on_offer(np.isin(listed_keys, offered_keys))
    is_named = np.isin(offered_keys, listed_keys)

    row = np.arange(len(table))
    is_named_for_own_group = np.isin(bundle_keys(shelf.counts, row), bundle_keys(listed.counts, row))
    is_bought_alone = shelf.holder == np.arange(len(shelf.holder))
    if (is_named & is_bought_alone & ~is_named_for_own_group).any():
        raise DataError(
            f"`{_ARGUMENT}` lists a bundle for some household groups only, but all face the same shelf. To remove it "
            f"for all, leave out the column {table.roles.group!r}."
        )
    return is_named
