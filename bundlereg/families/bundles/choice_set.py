"""The arguments that say which bundles exist, and the bundles that they give in a table."""

from dataclasses import dataclass
from itertools import chain, islice
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints
from bundlereg.choices import BundleKind, values_of
from bundlereg.data import shares
from bundlereg.data.table import Table
from bundlereg.demand.bundles import choice_sets
from bundlereg.demand.bundles.choice_sets import Bundles
from bundlereg.demand.bundles.inversion import Inversion
from bundlereg.demand.tastes import Tastes
from bundlereg.errors import DataError, listing
from bundlereg.formula.synergy import Exclusion
from bundlereg.require import require_choice, require_count
from bundlereg.sample import Observed
from bundlereg.unused import warn_unused

#: Bundles are pairs unless `max_size` says otherwise. A bundle across categories may have one product of each.
_DEFAULT_MAX_SIZE = 2


@dataclass(frozen=True)
class ChoiceSet:
    """A `kind` of bundle of up to `max_size` units, or else the `listed` bundles of product labels.

    The bundles that meet the `exclusion` are left out.
    """

    kind: str | None
    listed: list[list[Any]]
    category: str | None
    max_size: int
    exclusion: Exclusion | None

    @classmethod
    def read(cls, bundles: Any, category: Any, max_size: Any, exclude: Any, observed: Observed) -> "ChoiceSet":
        """From the arguments of `BundleLogit` of the same names."""
        table = observed.table
        notes = observed.notes
        if bundles is None and category is not None:
            bundles = "across"
        exclusion = None if exclude is None else Exclusion.read(exclude, table, observed.context, notes)
        if bundles is None:
            kinds = listing(values_of(BundleKind))
            raise DataError(f"Say which bundles exist: `bundles` must be one of {kinds}, or a list of tuples.")

        if isinstance(bundles, list | tuple):
            if category is not None:
                raise DataError("A list of `bundles` takes no `category=`. Leave one of the two out.")
            warn_unused(notes, "`bundles` lists all that exist", max_size=max_size is not None)
            return cls(kind=None, listed=_read_list(bundles, table), category=None, max_size=0, exclusion=exclusion)

        require_choice("bundles", bundles, BundleKind)
        if (bundles == "across") != (category is not None):
            raise DataError(
                "`bundles='across'` needs the column of categories in `category=`, and the other kinds take none."
            )
        if max_size is None:
            largest = len(table) if bundles == "across" else _DEFAULT_MAX_SIZE
        else:
            largest = require_count("max_size", max_size, 2)
            if category is not None:
                categories = table.columns.levels([category], "category").groups.count
                reason = f"a bundle across {categories} categories is no larger"
                warn_unused(notes, reason, max_size=largest >= categories)
        return cls(kind=bundles, listed=[], category=category, max_size=largest, exclusion=exclusion)

    @property
    def inputs(self) -> tuple[str, ...]:
        """The names that the choice set reads from a table."""
        names = [self.category] if self.category else []
        if self.exclusion:
            names.extend(self.exclusion.calls.inputs)
        return tuple(names)

    def bundles_in(self, table: Table) -> Bundles:
        """The bundles that a table's products form."""
        product = table.products.codes if table.has_products else np.arange(len(table))
        if self.kind is None:
            bundles = self._listed_in(table, product)
        else:
            one_category = np.zeros_like(product)
            category = table.columns.levels([self.category], "category").codes if self.category else one_category
            bundles = choice_sets.combinations(self.kind, table.markets.groups, product, category, self.max_size)
        if self.exclusion is None or not len(bundles):
            return bundles
        return bundles.keep(~self.exclusion.holds(table, bundles.members))

    def _listed_in(self, table: Table, product: Ints) -> Bundles:
        """A listed bundle is dropped if the table lacks one of its products."""
        if not self.listed:
            return choice_sets.none(table.markets.groups)
        labels = pd.Index(list(chain.from_iterable(self.listed)), tupleize_cols=False)
        sizes = np.array([len(bundle) for bundle in self.listed])
        is_member = np.arange(sizes.max()) < sizes[:, None]
        codes = np.full(is_member.shape, -1)
        codes[is_member] = table.products.labels.get_indexer(labels)
        is_complete = ((codes >= 0) == is_member).all(axis=1)
        if not is_complete.any():
            return choice_sets.none(table.markets.groups)
        return choice_sets.listed(codes[is_complete], table.markets.groups, product)

    def require_feasible(self, table: Table, share: Floats, bundles: Bundles) -> None:
        """Refuse shares that no choices among these bundles could give, with some room left for the outside good.

        A sum below one is always possible, and a sum of the largest bundle's size never is. In between, shares are
        possible if some plain logit over the alternatives gives them, which the inversion finds out.
        """
        markets = table.markets.groups
        largest_size = bundles.members.shape[1]
        inflated = share * (1 + shares.SMALLEST_OUTSIDE_SHARE)
        total = markets.sum(inflated)
        impossible = total >= largest_size
        doubtful = (total >= 1) & ~impossible
        if doubtful.any():
            plain_logit = Inversion(
                share=inflated,
                x=np.zeros((len(table), 0)),
                tastes=Tastes.identical(),
                bundles=bundles,
                features=np.zeros((len(bundles), 0)),
            )
            delta = plain_logit.solve_from_first_guess(params=np.zeros(0), markets=np.flatnonzero(doubtful))
            impossible |= markets.any(np.isnan(delta))
        if not impossible.any():
            return

        if self.kind == "across":
            limit = "in each category sum to less than 1"
        else:
            limit = f"sum to less than the largest bundle, of {largest_size} units"
        raise DataError(
            f"No choices among these bundles give the shares in {table.which_markets(impossible)}, which sum to "
            f"{total[impossible.argmax()]:.4g}. Shares must {limit}, and less if few bundles exist. Divide sales by "
            f"the number of potential consumers, or allow larger bundles."
        )


def _read_list(bundles: list[Any] | tuple[Any, ...], table: Table) -> list[list[Any]]:
    """Each listed bundle as the table's own labels of its products, in the table's order."""
    if not all(isinstance(bundle, list | tuple) and len(bundle) > 1 for bundle in bundles):
        raise DataError("A list of `bundles` holds tuples of two or more product labels, as in [('a', 'b')].")
    if not bundles:
        return []
    member_codes = iter(table.products.locate(list(chain.from_iterable(bundles)), "product"))
    codes = [tuple(sorted(islice(member_codes, len(bundle)))) for bundle in bundles]
    if len(set(codes)) < len(codes):
        raise DataError("`bundles` lists the same bundle twice, perhaps in another order. Remove the repeat.")
    labels = list(table.products.labels)
    return [[labels[code] for code in bundle] for bundle in codes]
