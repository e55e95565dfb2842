"""Who owns each product before and after a change, and whose profit each firm then counts."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bundlereg.arrays import Ints, Mask
from bundlereg.data import arguments
from bundlereg.data.columns import Levels, as_list, factorize
from bundlereg.data.groups import Groups
from bundlereg.data.retyping import conformed
from bundlereg.data.table import Table
from bundlereg.economy.account import Account
from bundlereg.errors import DataError, listing, plain
from bundlereg.policy.arguments import Arguments
from bundlereg.policy.scope import Scope
from bundlereg.supply.rules import Rules


@dataclass(frozen=True)
class Owners:
    """Each product's owner before and after. A firm's code is its place in `firms`."""

    #: The labels of all firms, old and new.
    firms: pd.Index
    #: The firm of each row of the estimation data, and of each row of the table afterwards.
    before: Ints
    after: Ints
    #: The members of each merger, the survivor first.
    mergers: list[Ints]
    #: The rows that change hands other than by a merger.
    sold: Mask
    #: By firm, whether its holdings change.
    merging: Mask
    #: By firm, whether it gets any `efficiency`.
    saving: Mask
    #: By market of the estimation data, whether it is chosen and an owner is missing there.
    unowned: Mask

    @classmethod
    def read(cls, old: Table, scope: Scope, given: Arguments) -> "Owners":
        """`firm` applies first and `merge` second, so a product can be sold off by a firm that then merges."""
        buyers = arguments.per_row(given.firm, scope.table, "firm")
        firms, before, after_sales = _after_sales(old, scope.table, buyers)
        mergers = _mergers(given.merge, Levels(Groups(after_sales, len(firms)), firms))
        sellers = np.append(after_sales[scope.chosen], before[scope.chosen_before(old)])
        _require_selling(mergers, firms, sellers)

        survivor = np.arange(len(firms))
        merged = np.zeros(len(firms), bool)
        for members in mergers:
            survivor[members] = members[0]
            merged[members] = True
        after = survivor[after_sales]

        former = before[scope.origin]
        moved = scope.incumbent & (former != after)
        sold = moved & ~(merged[former] & merged[after])
        if mergers and given.firm is None:
            sold[:] = False
        merging = merged.copy()
        merging[former[moved]] = True
        merging[after[moved]] = True
        saving = merged if mergers else _combining(former[scope.incumbent], after[scope.incumbent], len(firms))
        return cls(
            firms=firms,
            before=before,
            after=after,
            mergers=mergers,
            sold=sold,
            merging=merging,
            saving=saving,
            unowned=_unowned(old, scope, buyers),
        )


@dataclass(frozen=True)
class Conduct:
    """The `rules` afterwards, which may have a `new_weight` on all rivals' profit, or `new_stakes` in some.

    `concerned` marks the firms whose weights on rivals may change.
    """

    rules: Rules
    new_weight: bool
    new_stakes: bool
    concerned: Mask

    @classmethod
    def read(cls, before: Account, owners: Owners, given: Arguments) -> "Conduct":
        firms = owners.firms
        after = before.changed(given.conduct, given.ownership)
        new_weight = after.conduct != before.conduct
        new_stakes = given.ownership is not None
        for members in owners.mergers:
            # New stakes may name the merged firm by its survivor alone.
            named = np.isin(members, after.holders(firms)) | (members == members[0])
            after.require_agreement(firms, members[named] if new_stakes else members)
        concerned = np.full(len(firms), new_weight)
        if new_stakes:
            concerned[before.holders(firms)] = True
            concerned[after.holders(firms)] = True
        return cls(rules=after.rules(firms), new_weight=new_weight, new_stakes=new_stakes, concerned=concerned)

    @property
    def reformed(self) -> bool:
        return self.new_weight or self.new_stakes


def _after_sales(old: Table, table: Table, buyers: pd.Series) -> tuple[pd.Index, Ints, Ints]:
    """All firms' labels, each old row's firm, and each new row's once any of the `buyers` has it."""
    bought = buyers.notna().to_numpy()
    named = buyers[bought]
    if old.roles.firm in old.columns:
        named = conformed(named, old.columns[old.roles.firm])
    buyer_codes, buyer_labels = factorize(named)
    firms = pd.Index(dict.fromkeys([*old.firms.labels, *table.firms.labels, *buyer_labels]))
    before = firms.get_indexer(old.firms.labels)[old.firms.codes]
    after = firms.get_indexer(table.firms.labels)[table.firms.codes]
    if bought.any():
        after[bought] = firms.get_indexer(buyer_labels)[buyer_codes]
    return firms, before, after


def _mergers(merge: object, firms: Levels) -> list[Ints]:
    """The members of each merger."""
    if isinstance(merge, Mapping):
        raise DataError("`merge` takes a list of firms, as in `merge=['a', 'b']`, or a list of such lists.")
    groups = as_list(merge)
    if groups and not all(pd.api.types.is_list_like(group) for group in groups):
        groups = [groups]
    mergers = [firms.locate(as_list(group), "firm") for group in groups]
    everyone = [firm for members in mergers for firm in members]
    if any(len(members) < 2 for members in mergers) or len(set(everyone)) < len(everyone):
        raise DataError(
            f"`merge` takes a list of two or more different firms, or a list of such lists with no firm in two, "
            f"not {plain(merge)!r}."
        )
    return mergers


def _require_selling(mergers: list[Ints], firms: pd.Index, sellers: Ints) -> None:
    products = np.bincount(sellers, minlength=len(firms))
    absent = [firms[firm] for members in mergers for firm in members if not products[firm]]
    if absent:
        raise DataError(f"{listing(absent)} sells nothing in the chosen markets, so it cannot merge there.")


def _combining(before: Ints, after: Ints, count: int) -> Mask:
    """The firms that hold products of two or more former owners."""
    pairs = Groups.of(after, before)
    return np.bincount(after[pairs.first], minlength=count) > 1


def _unowned(old: Table, scope: Scope, buyers: pd.Series) -> Mask:
    """The chosen markets in which an owner is missing, before or afterwards. It is an error if that is all of them."""
    unowned = old.markets.groups.any(old.unowned)
    still_unowned = scope.table.unowned & buyers.isna().to_numpy()
    unowned[scope.market_of[scope.table.markets.codes[still_unowned]]] = True
    unowned &= np.isin(np.arange(len(unowned)), scope.markets)
    if unowned.any() and unowned.sum() == len(scope.markets):
        raise DataError(
            f"An owner is missing in {old.which_markets(unowned)}. Fill in the firm column, or choose other markets."
        )
    return unowned
