"""The arguments of `counterfactual()`, checked and laid out by row."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints, Mask
from bundlereg.choices import PricingKind
from bundlereg.data import arguments
from bundlereg.data.columns import Levels, as_list, factorize
from bundlereg.data.groups import Groups
from bundlereg.data.matching import conformed
from bundlereg.data.table import Table
from bundlereg.economy.account import Account
from bundlereg.economy.new_data import NewData, differs
from bundlereg.errors import DataError, counted, listing, plain
from bundlereg.families.interface import Family
from bundlereg.families.scene import Pricing
from bundlereg.policy.held_packs import HeldPacks
from bundlereg.require import require_choice
from bundlereg.sample import Sample
from bundlereg.supply.rules import Rules


@dataclass(frozen=True)
class Policy:
    """A change to the markets, which does not depend on the demand parameters.

    Arrays are by row of `table`: the estimation data, or else `new`. `markets` are codes of the estimation data, and
    `market_of` gives that code for each market of `table`. `firm_before` is by row of the estimation data.
    NaN in `cost` keeps the recovered cost, and in `price` leaves the price free. The `direct` rows are
    those that the change itself concerns. `unowned` marks the estimation data's markets in which an owner is missing.
    `rules` hold afterwards, and are `reformed` if they differ from those before.
    """

    table: Table
    new: NewData | None
    origin: Ints
    markets: Ints
    market_of: Ints
    firms: pd.Index
    firm_before: Ints
    firm: Ints
    merging: Mask
    touched: Mask
    efficiency: Floats
    cost: Floats
    tax: Floats
    rate: Floats
    price: Floats
    removed: Mask
    direct: Mask
    unowned: Mask
    rules: Rules
    reformed: bool
    pricing: Pricing | None
    packs: HeldPacks | None
    bundle_cost: float
    description: tuple[str, ...]
    remarks: tuple[str, ...]

    def require_same_as(self, twin: Ints) -> None:
        """Household groups face the same products, so a row must get the same change as its `twin`."""
        given = {
            "firm": self.firm,
            "efficiency": self.efficiency,
            "cost": self.cost,
            "tax": self.tax,
            "tax_rate": self.rate,
        }
        given |= {"price": self.price, "remove": self.removed, **({"only": self.pricing.only} if self.pricing else {})}
        for name, values in given.items() if (twin != np.arange(len(twin))).any() else ():
            if (bad := ~np.isclose(values, values[twin], rtol=1e-9, atol=0, equal_nan=True)).any():
                raise DataError(
                    f"`{name}` differs between the household groups of a product in {self.table.columns.where(bad)}. "
                    "Give all of a product's rows in a market the same value."
                )

    @property
    def chosen(self) -> Mask:
        """The rows of `table` in the chosen markets."""
        return np.isin(self.market_of, self.markets)[self.table.markets.codes]

    def lines(self, old: Table) -> tuple[Ints, Ints]:
        """For each product of the chosen markets, its row afterwards and before; -1 where it has none."""
        new, gone = np.flatnonzero(self.chosen), np.isin(old.markets.codes, self.markets)
        gone[self.origin[self.origin >= 0]] = False
        return np.append(new, np.full(gone.sum(), -1)), np.append(self.origin[new], np.flatnonzero(gone))


def read(sample: Sample, family: Family, account: Account, **given_changes: Any) -> Policy:
    """Check the arguments against the model's data. Those left out, or None, change nothing."""
    changes: dict[str, Any] = defaultdict(lambda: None, given_changes)
    data, markets, merge, firm = (changes[name] for name in ("data", "markets", "merge", "firm"))
    old = sample.table
    new = None if data is None else NewData.read(sample, family, data)
    table, origin = (old, np.arange(len(old))) if new is None else (new.table, new.origin)
    market_of = old.markets.locate(list(table.markets.labels), "market") if new else np.arange(old.markets.groups.count)
    codes = np.sort(market_of[table.locate_markets(markets)])
    chosen, entrant = np.isin(market_of, codes)[table.markets.codes], origin < 0

    given = {name: changes[name] for name in ("efficiency", "tax", "tax_rate")}
    efficiency, tax, rate = (
        np.nan_to_num(arguments.numbers(0 if value is None else value, table, name, chosen))
        for name, value in given.items()
    )
    cost, price = (arguments.numbers(changes[name], table, name) for name in ("cost", "price"))
    removed = arguments.flags(False if changes["remove"] is None else changes["remove"], table, "remove", chosen)
    only = arguments.flags(True if changes["only"] is None else changes["only"], table, "only", chosen)
    require_choice("pricing", changes["pricing"], PricingKind)
    if changes["only"] is not None and changes["pricing"] is None:
        raise DataError(
            "`only` limits a change of `pricing`, and none was given. To limit the markets, use `markets=`."
        )
    if (efficiency > 1).any() or (rate <= -1).any():
        raise DataError("`efficiency` cannot exceed 1, and `tax_rate` must exceed -1. Both are fractions: 0.05 is 5%.")
    if entrant.any() and "cost" in table.columns:
        cost = np.where(entrant & np.isnan(cost), table.columns.numbers("cost"), cost)
    if (bad := entrant & chosen & ~removed & np.isnan(cost)).any():
        raise DataError(
            f"Entrants have no marginal cost in {table.columns.where(bad)}. Give them one in a `cost` column of the "
            "new data, or through `cost=`. A row is an entrant if its market and product are not in the old data."
        )

    firms, before, after, merged, mergers = _owners(old, table, merge, firm, chosen, np.isin(old.markets.codes, codes))
    moved = chosen & ~entrant & (before[origin] != after)
    gainers = _combining(before[origin], after, chosen & ~entrant, len(firms)) if not mergers else merged
    if (efficiency[chosen] != 0).any() and not gainers.any():
        raise DataError("`efficiency` is a saving of merging firms, and none merge. Add `merge=`, or use `cost=`.")
    efficiency = efficiency * gainers[after]
    merging = merged.copy()
    merging[before[origin[moved]]] = merging[after[moved]] = True

    leaving = np.isin(old.markets.codes, codes)
    leaving[origin[~entrant & ~removed]] = False
    packs, bundle_cost = changes["pack_price"], changes["bundle_cost"]
    bundle_cost = 0.0 if bundle_cost is None else bundle_cost
    packs = None if packs is None else HeldPacks.read(packs, table, table.locate_markets(markets))
    if not isinstance(bundle_cost, int | float | np.number) or not np.isfinite(bundle_cost):
        raise DataError(f"`bundle_cost` must be one number, the extra cost of each bundle, not {plain(bundle_cost)!r}.")
    changed = np.zeros(len(table), bool) if new is None else _changed(family, new)
    kinds = {
        "new owners for": moved & (firm is not None or not mergers) & ~(merged[before[origin]] & merged[after]),
        "cost savings on": efficiency != 0,
        "new costs for": ~np.isnan(cost) & ~entrant,
        "a unit tax on": tax != 0,
        "an ad valorem tax on": rate != 0,
        "held prices for": ~np.isnan(price),
        "held pack prices for": np.zeros(len(table), bool) if packs is None else packs.rows(),
        f"a bundling cost of {bundle_cost:g} for": only & (bundle_cost != 0),
        "entry of": entrant,
        "new characteristics for": changed & ~entrant,
        f"pricing={changes['pricing']!r} for": only & (changes["pricing"] is not None),
    }
    afterwards, restaked = account.changed(changes["conduct"], changes["ownership"]), changes["ownership"] is not None
    conduct, touched = afterwards.conduct != account.conduct, np.zeros(len(firms), bool)
    for group in mergers:
        listed = np.isin(group, afterwards.holders(firms)) | (group == group[0])
        afterwards.require_agreement(firms, group[listed] if restaked else group)
    if restaked:
        touched[account.holders(firms)] = touched[afterwards.holders(firms)] = True
    concerned = (touched := touched | conduct)[after]
    direct = chosen & np.logical_or.reduce(list(kinds.values()))
    touched[after[direct]] = touched[before[leaving]] = True
    unowned = old.markets.groups.any(old.unowned)
    unowned[
        market_of[table.markets.codes[table.unowned & arguments.per_row(firm, table, "firm").isna().to_numpy()]]
    ] = True
    unowned &= np.isin(np.arange(len(unowned)), codes)
    remarks = [] if new is None else _unused_columns(old, new, {old.roles.price: price, "cost": cost})
    if unowned.any():
        problem = f"An owner is missing in {old.which_markets(unowned)}"
        if unowned.sum() == len(codes):
            raise DataError(f"{problem}. Fill in the firm column, or choose other markets.")
        remarks.append(f"{problem}, so costs cannot be recovered there. Fill in the firm column.")
    if conduct and (chosen & ~entrant & ~np.isnan(cost)).any():
        remarks.append(
            "`conduct` and `cost` both apply only afterwards, so the change in profit includes the difference between "
            "the two sets of costs. If firms already behave so, start from `res.assuming(conduct=...)` instead."
        )
    if (rate[chosen] >= 5).any():
        remarks.append(
            f"`tax_rate` is a fraction, so {rate.max():g} is a tax of {100 * rate.max():,.0f}%. For 5%, pass 0.05."
        )
    description = (
        *(f"merger of {' + '.join(str(plain(name)) for name in firms[group])}" for group in mergers),
        *(f"{kind} {counted(count, 'row')}" for kind, rows in kinds.items() if (count := (rows & chosen).sum())),
        *([f"exit of {counted(leaving.sum(), 'row')}"] if leaving.any() else []),
        *([f"a weight of {afterwards.conduct:g} on rivals' profit"] if conduct else []),
        *(["new weights on rivals' profit"] if restaked else []),
    )
    return Policy(
        table=table,
        new=new,
        origin=origin,
        markets=codes,
        market_of=market_of,
        firms=firms,
        firm_before=before,
        firm=after,
        merging=merging,
        touched=touched,
        efficiency=efficiency,
        cost=cost,
        tax=tax,
        rate=rate,
        price=price,
        removed=removed,
        direct=direct | (chosen & (merging[after] | removed | concerned)),
        unowned=unowned,
        rules=afterwards.rules(firms),
        reformed=conduct or restaked,
        pricing=changes["pricing"] and Pricing(changes["pricing"], only, after),
        packs=packs,
        bundle_cost=float(bundle_cost),
        description=description,
        remarks=tuple(remarks),
    )


def _unused_columns(old: Table, new: NewData, given: dict[str, Floats]) -> list[str]:
    """Remarks on prices and costs that were changed in the new data, where they have no effect."""
    remarks = []
    for (name, values), argument in zip(given.items(), ("price", "cost")):
        if name in old.columns and name in new.table.columns:
            column = new.table.columns[name]
            unused = differs(column, old.columns[name], new.origin) & (new.origin >= 0) & np.isnan(values)
            if count := (unused & column.notna()).sum():
                remarks.append(
                    f"The new data changes {name!r} in {counted(count, 'row')}, which has no effect on existing "
                    f"products. To impose those values, pass `{argument}={name!r}`."
                )
    return remarks


def _changed(family: Family, new: NewData) -> Mask:
    """Rows whose characteristics differ, including those that only the model's own structure reads."""
    changed = new.changed.copy()
    for name in family.structure_columns:
        if name != family.table.roles.price:
            changed |= differs(new.table.columns[name], family.table.columns[name], new.origin)
    return changed


def _owners(
    old: Table, table: Table, merge: Any, firm: Any, chosen: Mask, was_chosen: Mask
) -> tuple[pd.Index, Ints, Ints, Mask, list[Ints]]:
    """All firms' labels; each old and each new row's firm; which firms merge; and the members of each merger.

    `firm` applies first and `merge` second, so a product can be sold off by a firm that then merges.
    """
    sold = arguments.per_row(firm, table, "firm")
    given = sold.notna().to_numpy()
    buyer, buyers = factorize(
        conformed(sold[given], old.columns[old.roles.firm]) if old.roles.firm in old.columns else sold[given]
    )
    firms = pd.Index(dict.fromkeys(label for of in (old.firms.labels, table.firms.labels, buyers) for label in of))
    before, after = (firms.get_indexer(of.firms.labels)[of.firms.codes] for of in (old, table))
    if given.any():
        after[given] = firms.get_indexer(buyers)[buyer]
    if isinstance(merge, Mapping):
        raise DataError("`merge` takes a list of firms, as in `merge=['a', 'b']`, or a list of such lists.")
    groups = as_list(merge)
    if groups and not all(pd.api.types.is_list_like(group) for group in groups):
        groups = [groups]
    known = Levels(Groups(after, len(firms)), firms)
    mergers = [known.locate(as_list(group), "firm") for group in groups]
    members = np.concatenate([np.zeros(0, np.intp), *mergers])
    if any(len(group) < 2 for group in mergers) or len(set(members)) < len(members):
        raise DataError(
            f"`merge` takes a list of two or more different firms, or a list of such lists with no firm in two, "
            f"not {plain(merge)!r}."
        )
    selling = np.bincount(np.append(after[chosen], before[was_chosen]), minlength=len(firms))
    if absent := list(firms[members[selling[members] == 0]]):
        raise DataError(f"{listing(absent)} sells nothing in the chosen markets, so it cannot merge there.")
    survivor, merged = np.arange(len(firms)), np.isin(np.arange(len(firms)), members)
    for group in mergers:
        survivor[group] = group[0]
    return firms, before, survivor[after], merged, mergers


def _combining(before: Ints, after: Ints, rows: Mask, count: int) -> Mask:
    """The firms that hold products of two or more former owners."""
    pairs = Groups.of(after[rows], before[rows])
    return np.bincount(after[rows][pairs.first], minlength=count) > 1
