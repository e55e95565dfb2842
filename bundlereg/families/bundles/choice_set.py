"""The arguments that say which bundles exist, read and laid over a table."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats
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


@dataclass(frozen=True)
class ChoiceSet:
    """A `kind` of bundle of up to `most` units, or else the `listed` tuples of product labels."""

    kind: str | None
    listed: list[list[Any]]
    category: str | None
    most: int
    exclusion: Exclusion | None

    @classmethod
    def read(cls, bundles: Any, category: Any, max_size: Any, exclude: Any, observed: Observed) -> "ChoiceSet":
        table = observed.table
        context = observed.context
        notes = observed.notes
        if bundles is None and category is not None:
            bundles = "across"
        exclusion = None if exclude is None else Exclusion.read(exclude, table, context, notes)
        if bundles is None:
            kinds = listing(values_of(BundleKind))
            raise DataError(f"Say which bundles exist: `bundles` must be one of {kinds}, or a list of tuples.")
        if isinstance(bundles, list | tuple):
            if category is not None:
                raise DataError("A list of `bundles` takes no `category=`. Leave one of the two out.")
            warn_unused(notes, "`bundles` lists all that exist", max_size=max_size is not None)
            if not all(isinstance(bundle, list | tuple) and len(bundle) > 1 for bundle in bundles):
                raise DataError("A list of `bundles` holds tuples of two or more product labels, as in [('a', 'b')].")
            codes = [tuple(sorted(table.products.locate(bundle, "product"))) for bundle in bundles]
            if len(set(codes)) < len(codes):
                raise DataError("`bundles` lists the same bundle twice, perhaps in another order. Remove the repeat.")
            return cls(None, [list(table.products.labels[list(bundle)]) for bundle in codes], None, 0, exclusion)
        require_choice("bundles", bundles, BundleKind)
        if (bundles == "across") != (category is not None):
            raise DataError(
                "`bundles='across'` needs the column of categories in `category=`, and the other kinds take none."
            )
        most = (
            len(table)
            if max_size is None and bundles == "across"
            else require_count("max_size", 2 if max_size is None else max_size, 2)
        )
        if max_size is not None and category is not None:
            categories = table.columns.levels([category], "category").groups.count
            warn_unused(notes, f"a bundle across {categories} categories is no larger", max_size=most >= categories)
        return cls(bundles, [], category, most, exclusion)

    @property
    def inputs(self) -> tuple[str, ...]:
        return (*([self.category] if self.category else []), *(self.exclusion.calls.inputs if self.exclusion else []))

    def lay(self, table: Table) -> Bundles:
        """The bundles that a table's products form."""
        markets = table.markets.groups
        product = table.products.codes if table.has_products else np.arange(len(table))
        if self.kind is not None:
            category = table.columns.levels([self.category], "category").codes if self.category else 0 * product
            bundles = choice_sets.combinations(self.kind, markets, product, category, self.most)
        elif self.listed:
            found = [table.products.labels.get_indexer(pd.Index(bundle, tupleize_cols=False)) for bundle in self.listed]
            width = max(map(len, found))
            padded = [np.pad(codes, (0, width - len(codes)), constant_values=-1) for codes in found if codes.min() >= 0]
            bundles = choice_sets.listed(np.array(padded), markets, product) if padded else choice_sets.none(markets)
        else:
            bundles = choice_sets.none(markets)
        if self.exclusion is None or not len(bundles):
            return bundles
        return bundles.keep(~self.exclusion.holds(table, bundles.members))

    def require_feasible(self, table: Table, share: Floats, bundles: Bundles) -> None:
        """Shares are possible if some logit over the alternatives gives them, which the inversion finds out."""
        nudged = share * (1 + shares.SMALLEST_OUTSIDE_SHARE)
        total = table.markets.groups.sum(nudged)
        bad = total >= bundles.members.shape[1]
        doubtful = total >= 1
        if (doubtful & ~bad).any():
            plain = Inversion(
                nudged, np.zeros((len(table), 0)), Tastes.identical(), bundles, np.zeros((len(bundles), 0))
            )
            stacks = plain.stacks(np.flatnonzero(doubtful & ~bad))
            bad |= table.markets.groups.any(
                np.isnan(plain.solve(np.zeros(0), plain.first_guess(), stacks, np.zeros(0, np.intp))[0])
            )
        if bad.any():
            limit = (
                "in each category sum to less than 1"
                if self.kind == "across"
                else f"sum to less than the largest bundle, of {bundles.members.shape[1]} units"
            )
            raise DataError(
                f"No choices among these bundles give the shares in {table.which_markets(bad)}, which sum to "
                f"{total[bad.argmax()]:.4g}. Shares must {limit}, and less if few bundles exist. Divide sales by "
                f"the number of potential consumers, or allow larger bundles."
            )
