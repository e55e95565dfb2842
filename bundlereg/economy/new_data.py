"""Mean utilities for a table other than the estimation data.

A product that was in the data keeps its unobserved quality. An entrant has the `xi` column's value, or zero.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_scalar

from bundlereg.arrays import Floats, Ints, Mask, typical
from bundlereg.data import matching, spellings
from bundlereg.data.columns import Columns, as_frame
from bundlereg.data.table import Table
from bundlereg.economy.economy import Economy
from bundlereg.economy.estimable import Relation
from bundlereg.errors import DataError, IdentificationError, InvalidModelError, counted, listing
from bundlereg.families.interface import Family
from bundlereg.families.lineup import Lineup
from bundlereg.notes import Notes
from bundlereg.sample import Sample

#: A residual that was rounded to six decimals is still the product's own.
_SAME_XI = 1e-6
#: A regressor that changes by less than this part of its old value has changed by rounding alone.
_SAME_REGRESSOR = 1e-12
_UNSEEN = (
    "The resample leaves out a level whose dummy or effect is needed here. Use parametric draws, or resample clusters "
    "that cut across those levels."
)


@dataclass(frozen=True)
class NewData:
    """A table matched to the estimation data."""

    table: Table
    #: Each row's counterpart in the estimation data, or -1 for an entrant.
    origin: Ints
    #: The rows that are entrants, or differ in something other than price.
    changed: Mask
    keep_xi: bool
    #: Warnings from reading the table, which `lineup` reports.
    doubts: Notes

    @classmethod
    def read(
        cls, sample: Sample, family: Family, data: Any, keep_xi: bool = True, in_subset: bool = False
    ) -> "NewData":
        """Rows that were dropped from the estimation data as not on sale stay out.

        So do the markets that `subset=` left out, if the table is to be `in_subset`. Otherwise those are new markets.
        """
        old = sample.table
        design = sample.design
        roles = sample.table.roles
        effects = _effect_columns(sample)
        frame = as_frame(data)
        if old.markets.groups.count == 1:
            frame = frame.assign(**{name: old.columns[name].iloc[0] for name in roles.market if name not in frame})
        labels = {*roles.submarket, roles.product, roles.firm}
        inputs = {*design.regressors.recipe.inputs, *family.structure_columns, *effects}
        frame = _in_fitted_types(frame, old.uncut, labels, inputs)
        left_out = old.left_out(frame) if in_subset else np.zeros(len(frame), bool)
        if left_out.all():
            raise DataError("`subset=` left every market of the new data out of the fit. Pass markets that it kept.")
        table = Table.of_rows(Columns(frame), roles, ~left_out)
        if old.whole is not None:
            table = _without_dropped_rows(table, old)
        origin = old.match(table) if keep_xi else np.full(len(table), -1)
        changed = origin < 0
        for name in _utility_columns(sample):
            changed |= differs(table.columns[name], old.columns[name], origin)
        design.regressors.price_columns(old).matrix.require_row_by_row()
        doubts = Notes.quiet()
        spellings.report_new(old.columns, table.columns, sorted(labels | inputs, key=str), doubts)
        if keep_xi:
            _report_matching(old, table, origin, doubts)
        return cls(table=table, origin=origin, changed=changed, keep_xi=keep_xi, doubts=doubts)

    @classmethod
    def of_rows(cls, sample: Sample, rows: Ints, values: dict[str, Floats]) -> "NewData":
        """Whole markets of the estimation data, with other `values` in some columns. Their rows need no matching."""
        old = sample.table
        frame = old.columns.frame.iloc[rows].assign(**values)
        table = Table(Columns(matching.with_old_types(frame, old.uncut.columns, values)), old.roles)
        changed = np.zeros(len(rows), bool)
        for name in _utility_columns(sample).intersection(values):
            changed |= differs(table.columns[name], old.columns[name], rows)
        sample.design.regressors.price_columns(old).matrix.require_row_by_row()
        return cls(table=table, origin=rows, changed=changed, keep_xi=True, doubts=Notes.quiet())

    def take(self, rows: Ints) -> "NewData":
        """The rows of some whole markets."""
        if len(rows) == len(self.table):
            return self
        return replace(self, table=self.table.take(rows), origin=self.origin[rows], changed=self.changed[rows])

    def lineup(self, economy: Economy, notes: Notes, need_prices: bool = False) -> Lineup:
        """The new table at the economy's parameters. A missing price is taken as unchanged, unless `need_prices`."""
        table = self.table
        origin = self.origin
        old = economy.lineup
        known = origin >= 0
        for doubt in self.doubts:
            notes.report(doubt)
        if economy.origin is None:
            self._report_unused_xi(economy, notes)
        unpriced = np.isnan(table.price)
        lost = np.zeros(len(table), bool)
        if need_prices and economy.family.depends_on_price:
            was_unpriced = known & np.isnan(economy.table.price)[origin]
            lost = unpriced != was_unpriced
            self._report_lost(lost, "The price is missing", notes)
        stand_in = np.where(known, old.price[origin], typical(old.price))
        price = np.where(unpriced, stand_in, table.price)
        delta = np.zeros(len(table))
        same = np.flatnonzero(~self.changed)
        delta[same] = old.utility[origin[same]](price[same], np.ones(len(same), bool))[0]
        if self.changed.any():
            delta[self.changed] = self._changed_utilities(economy, price, notes)
        delta[lost] = np.nan
        return Lineup.of(economy.sample.design.regressors, economy.params, table, price, delta, origin)

    def report_absent_products(self, old: Table, notes: Notes) -> None:
        """Warn of known markets that lack some of their products, for a caller that may have passed only a few rows."""
        new = self.table.submarkets
        markets = old.submarkets
        place = markets.labels.get_indexer(new.labels)
        is_matched = self.origin >= 0
        present = new.groups.sum(1.0 * is_matched) if is_matched.any() else new.groups.sizes
        absent = np.where(place >= 0, np.maximum(markets.groups.sizes[place] - present, 0), 0)
        if absent.any():
            short = self.table.markets.groups.any(absent[new.codes] > 0)
            notes.warn(
                "incomplete-markets",
                f"The new data lacks {counted(absent.sum(), 'row')} of the estimation data in "
                f"{self.table.which_markets(short)}. Those products are taken to be off sale, which moves the others' "
                "shares. If that is not meant, pass whole markets and pick rows from the result.",
            )

    def _report_unused_xi(self, economy: Economy, notes: Notes) -> None:
        """Warn of a value in the column `xi` that is neither an existing product's old value nor its residual."""
        new = self.table.columns
        old = economy.table.columns
        design = economy.sample.design
        is_term = "xi" in (*design.regressors.recipe.inputs, *economy.family.structure_columns)
        if "xi" not in new or is_term:
            return
        unused = (self.origin >= 0) & new["xi"].notna().to_numpy()
        if "xi" in old:
            unused &= differs(new["xi"], old["xi"], self.origin)
        if unused.any() and new["xi"].dtype.kind == "f":
            residuals = np.full(len(old), np.nan)
            residuals[design.used] = economy.xi
            unused &= ~np.isclose(new["xi"], residuals[self.origin], rtol=_SAME_XI, atol=_SAME_XI)
        if unused.any():
            notes.warn(
                "unused-xi-column",
                f"The new data changes 'xi' in {new.where(unused)}, which has no effect: an existing product keeps its "
                "own. To give it another, let it enter under a new product label. Otherwise leave its 'xi' missing.",
            )

    def _changed_utilities(self, economy: Economy, price: Floats, notes: Notes) -> Floats:
        rows = np.flatnonzero(self.changed)
        design = economy.sample.design
        origin = self.origin[rows]
        frame = self.table.columns.frame.iloc[rows]
        known = origin >= 0
        new = Columns(frame.assign(**{self.table.roles.price: price[rows]}))
        # Utility is the old one plus the effect of the change in the regressors. An entrant starts from zero in both.
        x = design.regressors.replay(new) - np.where(known[:, None], design.x[origin], 0)
        lost = np.isnan(x).any(axis=1)
        moved = np.any(np.abs(x) > _SAME_REGRESSOR * np.abs(np.nan_to_num(design.x[origin])), axis=0)
        if economy.coefficients[moved].hasnans:
            raise InvalidModelError(_UNSEEN)
        delta = x[:, moved] @ economy.coefficients.to_numpy()[moved] + np.where(known, economy.delta[origin], 0)
        # An effect cancels where a row keeps its level, even if that level has no estimate.
        shifted = ~known
        for name in _effect_columns(economy.sample):
            shifted |= differs(new[name], economy.table.columns[name], origin)
        changes = _ChangedRows(economy=economy, new=new, origin=origin, x=x, shifted=shifted)
        if design.effects and shifted.any():
            delta += changes.in_effects(economy.effects)
        if economy.origin is None:  # a draw has the same design
            lost |= self._undetermined(changes, rows, notes)
        if "xi" in new and self.keep_xi:
            delta += np.where(known, 0, np.nan_to_num(new.numbers("xi")))
        delta[lost] = np.nan
        has_gap = np.zeros(len(self.table), bool)
        has_gap[rows] = np.isnan(delta)
        self._report_lost(has_gap, "A regressor or effect is missing", notes)
        return delta

    def _undetermined(self, changes: "_ChangedRows", rows: Ints, notes: Notes) -> Mask:
        """Refuse a utility that the data do not determine, but only flag that of a row which left the regression."""
        old = changes.economy.table
        design = changes.economy.sample.design
        relations = changes.economy.relations
        broken = np.zeros(len(rows), bool) if relations.among_levels is None else changes.breaks(relations.among_levels)
        refused = broken
        if broken.any() and not self.keep_xi:
            own = old.match(self.table)[rows]
            refused = broken & ((own < 0) | design.used[own])
        if refused.any():
            raise IdentificationError(
                f"The data do not determine the utility of {changes.new.where(refused)}. The effects and dummies were "
                "never seen to vary apart in that way, as when two groups of stores share no product. Give those rows "
                "a combination that the data link, or fit with fewer effects.",
                unseen=changes.new.frame[refused],
            )
        idle = [name for name, relation in relations.dropped.items() if (changes.breaks(relation) & ~broken).any()]
        if idle:
            notes.warn(
                "dropped-column-changed",
                f"`{listing(idle)}` was dropped from the fit as collinear, so its values in the new data have no "
                "effect. There it no longer follows the other terms, so the data do not determine these results. "
                "Change it along with them, or hold its coefficient with `fixed=`.",
            )
        return broken

    def _report_lost(self, rows: Mask, cause: str, notes: Notes) -> None:
        """A gap spoils its own market. It is an error only if that leaves none."""
        if rows.any():
            text = f"{cause} in {self.table.columns.where(rows)}, here or in the estimation data"
            if self.table.markets.groups.any(rows).all():
                raise DataError(
                    f"{text}, so their utility is unknown. Fill it in.", unseen=self.table.columns.frame[rows]
                )
            notes.warn("gaps-in-new-data", f"{text}, so their markets have no results. Fill it in.")


@dataclass(frozen=True)
class _ChangedRows:
    """Rows that enter or change. `x` is their regressors, less those of any `origin`. Some have `shifted` levels."""

    economy: Economy
    new: Columns
    origin: Ints
    x: Floats
    shifted: Mask

    def in_effects(self, effects: list[Floats]) -> Floats:
        """Each row's change in the sum of these values by level."""
        change = np.zeros(len(self.origin))
        entering = np.flatnonzero(self.shifted)
        if len(entering):
            change[entering] += _effects(self.economy, self.new.take(entering), effects)
        leaving = np.flatnonzero(self.shifted & (self.origin >= 0))
        if len(leaving):
            change[leaving] -= _effects(self.economy, self.economy.table.columns.take(self.origin[leaving]), effects)
        return change

    def breaks(self, relation: Relation) -> Mask:
        return relation.is_broken(self.x, self.in_effects(relation.effects))


def _without_dropped_rows(table: Table, old: Table) -> Table:
    """The new table less the rows whose counterparts were dropped from the fit."""
    was_fitted = np.zeros(len(old.uncut), bool)
    was_fitted[old.rows_in_uncut] = True
    counterpart = old.uncut.match(table)
    kept = (counterpart < 0) | was_fitted[counterpart]
    if not kept.any():
        raise DataError("Every row of the new data was dropped from the fit for its zero share. Pass whole markets.")
    return table if kept.all() else table.take(np.flatnonzero(kept))


def _effect_columns(sample: Sample) -> set[Any]:
    return {name for levels in sample.design.effects.values() for name in levels.labels.names}


def _utility_columns(sample: Sample) -> set[Any]:
    """The columns other than price that mean utility depends on."""
    return {*sample.design.regressors.recipe.inputs, *_effect_columns(sample)} - {sample.table.roles.price}


def _in_fitted_types(frame: pd.DataFrame, fitted: Table, labels: set[Any], inputs: set[Any]) -> pd.DataFrame:
    """The frame with its `labels` as the fit had them, and with the model's `inputs` in their fitted types."""
    old = fitted.columns
    roles = fitted.roles
    values = inputs | {roles.price, roles.size, roles.category}
    # Any other column may be named by an argument such as `tax=`, or match agents to markets.
    before = old.frame.dtypes[~old.frame.columns.duplicated(keep=False)]
    now = frame.dtypes[~frame.columns.duplicated(keep=False)]
    retyped = [name for name in old.names if name in before and name in now and before[name] != now[name]]
    values |= {name for name in retyped if is_scalar(old.frame[name].iloc[0])} - labels
    return matching.with_old_types(matching.with_old_labels(frame, old, labels - values), old, values)


def _report_matching(old: Table, new: Table, origin: Ints, notes: Notes) -> None:
    """Warn of rows that seem to be matched wrongly."""
    wrong = np.zeros(len(new), bool) if old.has_products else matching.misplaced(old, new, origin)
    if wrong.any():
        notes.warn(
            "misplaced-rows",
            f"Without a product column, rows are matched by their index, but {new.columns.where(wrong)} hold the "
            "values of another row, so they get the wrong unobserved quality. Keep the original index, with no "
            "`reset_index`, or name a product column with `product=`.",
        )
    elif (origin < 0).all() and new.markets.labels.isin(old.markets.labels).any():
        notes.warn(
            "unmatched-rows",
            "No row of the new data matches one of the estimation data, so none keeps its unobserved quality. Use "
            "the same product labels, or pass `xi=False` if that is meant.",
        )


def differs(new: pd.Series, old: pd.Series, origin: Ints) -> Mask:
    """Which rows of a column differ from their `origin` rows. Two gaps are the same."""
    are_alike_numbers = new.dtype == old.dtype and new.dtype.kind in "fib"
    kind = None if are_alike_numbers else object
    now = new.to_numpy(kind)
    before = np.asarray(old.array[origin], kind)
    return (now != before) & ~(pd.isna(now) & pd.isna(before))


def _effects(economy: Economy, columns: Columns, effects: list[Floats]) -> Floats:
    """Each row's absorbed `effects`. NaN for a gap, or for a level whose rows all left the regression."""
    total = np.zeros(len(columns))
    for (name, fitted), values in zip(economy.sample.design.effects.items(), effects):
        names = list(fitted.labels.names)
        new = pd.MultiIndex.from_arrays([columns[part] for part in names])
        old = pd.MultiIndex.from_arrays([economy.table.columns[part] for part in names])
        unknown = new.isin(old[~economy.sample.design.used]) & ~new.isin(old[economy.sample.design.used])
        unknown |= np.any([columns[part].isna() for part in names], axis=0)
        total[unknown] = np.nan
        if not unknown.all():
            levels = columns.take(np.flatnonzero(~unknown)).levels(names, "absorbed")
            by_row = values[levels.among(fitted.labels, f"The absorbed effect `{name}`")]
            if np.isnan(by_row).any():
                raise InvalidModelError(_UNSEEN)
            total[~unknown] += by_row
    return total
