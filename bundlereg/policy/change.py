"""The arguments of `counterfactual()`, checked and laid out by row."""

from dataclasses import dataclass

import numpy as np

from bundlereg.arrays import Ints, Mask, max_by
from bundlereg.economy.economy import Economy
from bundlereg.economy.new_data import NewData, differs
from bundlereg.errors import DataError, counted, plain
from bundlereg.families.interface import Family
from bundlereg.policy.arguments import Arguments
from bundlereg.policy.limits import UnitLimits
from bundlereg.policy.owners import Conduct, Owners
from bundlereg.policy.products import BundleChanges, ProductChanges
from bundlereg.policy.scope import Scope

#: Two numbers that agree to this part differ by rounding alone.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Policy:
    """A change to the markets, which does not depend on the demand parameters."""

    scope: Scope
    owners: Owners
    conduct: Conduct
    products: ProductChanges
    bundles: BundleChanges
    limits: UnitLimits
    #: The rows of `scope.table` and the firms that the change itself concerns, and not only through rivals' prices.
    concerned_rows: Mask
    concerned_firms: Mask
    #: The parts of the change, in words.
    description: tuple[str, ...]
    #: Whether owners, conduct or what firms may offer change, so that a change in price is not a cost's pass-through.
    changes_competition: bool

    def require_same_as(self, twin: Ints) -> None:
        """Household groups face the same products, so a row must get the same change as its `twin`."""
        if (twin == np.arange(len(twin))).all():
            return
        given = {
            "firm": self.owners.after,
            "efficiency": self.products.efficiency,
            "cost": self.products.cost,
            "tax": self.products.tax,
            "tax_rate": self.products.rate,
            "price": self.products.price,
            "price_floor": self.limits.floor,
            "price_cap": self.limits.cap,
            "remove": self.products.removed,
        }
        if self.bundles.pricing is not None:
            given["only"] = self.bundles.pricing.only
        for name, values in given.items():
            unequal = ~np.isclose(values, values[twin], rtol=_ROUNDING, atol=0, equal_nan=True)
            if unequal.any():
                where = self.scope.table.columns.where(unequal)
                raise DataError(
                    f"`{name}` differs between the household groups of a product in {where}. "
                    "Give all of a product's rows in a market the same value."
                )


def read(economy: Economy, given: Arguments) -> Policy:
    """Check the arguments against the economy's data and bundles, and against its account of the observed prices."""
    sample = economy.sample
    family = economy.family
    scope = Scope.read(sample, family, given)
    owners = Owners.read(sample.table, scope, given)
    products = ProductChanges.read(scope, owners, given)
    bundles = BundleChanges.read(economy, scope, owners, given)
    conduct = Conduct.read(economy.account, owners, given)
    limits = UnitLimits.read(scope, given, conduct.rules.game)

    leaving = scope.chosen_before(sample.table)
    leaving[scope.origin[~scope.entrant & ~products.removed]] = False
    changes = _changes_by_row(family, scope, owners, products, bundles)
    changes |= {"a price floor for": ~np.isnan(limits.floor), "a price cap for": ~np.isnan(limits.cap)}
    changed = np.logical_or.reduce(list(changes.values()))
    description = _in_words(owners, conduct, changes, leaving, _resized(family, scope))
    if bundles.removed is not None and bundles.removed.count:
        changed |= bundles.removed.rows
        description += (str(bundles.removed),)
    concerned_firms = conduct.concerned.copy()
    concerned_firms[owners.after[changed]] = True
    concerned_firms[owners.before[leaving]] = True
    through_owner = (owners.merging | conduct.concerned)[owners.after]
    changes_rivalry = owners.merging.any() or conduct.reformed
    changes_offer = leaving.any() or (scope.entrant & scope.chosen).any() or bundles.change_the_mix
    return Policy(
        scope=scope,
        owners=owners,
        conduct=conduct,
        products=products,
        bundles=bundles,
        limits=limits,
        changes_competition=bool(changes_rivalry or changes_offer or limits.rows.any()),
        concerned_rows=changed | (scope.chosen & (through_owner | products.removed)),
        concerned_firms=concerned_firms,
        description=description,
    )


def _changes_by_row(
    family: Family, scope: Scope, owners: Owners, products: ProductChanges, bundles: BundleChanges
) -> dict[str, Mask]:
    """The chosen rows that each kind of change concerns, under the words that describe it."""
    changes = {
        "new owners for": owners.sold,
        "cost savings on": products.efficiency != 0,
        "new costs for": ~np.isnan(products.cost) & ~scope.entrant,
        "a unit tax on": products.tax != 0,
        "an ad valorem tax on": products.rate != 0,
        "held prices for": ~np.isnan(products.price),
    }
    pricing = bundles.pricing
    if bundles.packs is not None:
        changes["held pack prices for"] = bundles.packs.rows()
    if bundles.cost:
        changes[f"a bundling cost of {bundles.cost:g} for"] = scope.chosen if pricing is None else pricing.only
    if scope.new is not None:
        changes["entry of"] = scope.entrant
        changes["new characteristics for"] = _new_characteristics(family, scope.new) & ~scope.entrant
    if pricing is not None:
        changes[f"pricing={pricing.kind!r} for"] = pricing.only
    chosen = scope.chosen
    return {words: rows & chosen for words, rows in changes.items()}


def _new_characteristics(family: Family, new: NewData) -> Mask:
    """Rows whose characteristics differ, including those that only the model's own structure reads."""
    changed = new.changed.copy()
    for name in family.structure_columns:
        if name not in (family.table.roles.price, family.size_column):
            changed |= differs(new.table.columns[name], family.table.columns[name], new.origin)
    return changed


def _resized(family: Family, scope: Scope) -> int:
    """How many of the chosen markets have another size or budget than before, for any group or category."""
    name = family.size_column
    if scope.new is None or name is None:
        return 0
    old = family.table
    new = scope.table
    sizes = new.columns.numbers(name)
    old_sizes = old.columns.numbers(name)
    is_resized = scope.incumbent & ~np.isclose(sizes, old_sizes[scope.origin], rtol=_ROUNDING, atol=0)
    # A market of entrants alone has no row to compare, so each market's largest size is compared too.
    largest = max_by(new.markets.codes, sizes, new.markets.groups.count, 0.0)
    old_largest = max_by(old.markets.codes, old_sizes, old.markets.groups.count, 0.0)[scope.market_of]
    is_resized |= scope.chosen & ~np.isclose(largest, old_largest, rtol=_ROUNDING, atol=0)[new.markets.codes]
    return int(new.markets.groups.any(is_resized).sum())


def _in_words(
    owners: Owners, conduct: Conduct, changes: dict[str, Mask], leaving: Mask, resized: int
) -> tuple[str, ...]:
    parts = []
    for members in owners.mergers:
        names = [str(plain(name)) for name in owners.firms[members]]
        parts.append(f"merger of {' + '.join(names)}")
    parts += [f"{words} {counted(rows.sum(), 'row')}" for words, rows in changes.items() if rows.any()]
    if leaving.any():
        parts.append(f"exit of {counted(leaving.sum(), 'row')}")
    if resized:
        parts.append(f"a new size for {counted(resized, 'market')}")
    if conduct.new_weight:
        parts.append(f"a weight of {conduct.rules.conduct:g} on rivals' profit")
    if conduct.new_stakes:
        parts.append("new weights on rivals' profit")
    return tuple(parts)
