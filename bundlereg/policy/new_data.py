"""Mean utilities for a table other than the estimation data.

A product that was in the data keeps its unobserved quality. An entrant has the `xi` column's value, or zero.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints, Mask, typical
from bundlereg.data.columns import Columns, as_frame
from bundlereg.data.table import Table
from bundlereg.errors import DataError, Notes, listing
from bundlereg.families.scene import Scene
from bundlereg.policy.economy import Economy
from bundlereg.sample import Sample


@dataclass(frozen=True)
class NewData:
    """A table matched to the estimation data. `changed` rows are entrants, or differ in something other than price."""

    table: Table
    origin: Ints
    changed: Mask
    keep_xi: bool

    @classmethod
    def read(cls, sample: Sample, data: Any, keep_xi: bool = True) -> "NewData":
        old, design = sample.table, sample.design
        table = Table(Columns(as_frame(data)), old.roles)
        origin = old.match(table) if keep_xi else np.full(len(table), -1)
        changed = origin < 0
        for name in {
            *design.regressors.recipe.inputs,
            *(name for levels in design.effects.values() for name in levels.labels.names),
        }:
            if name != old.roles.price:
                changed |= differs(table.columns[name], old.columns[name], origin)
        if changed.any():
            design.regressors.recipe.require_row_by_row(old.columns)
        else:
            design.regressors.price_columns(old).matrix.require_row_by_row(old.columns)
        return cls(table, origin, changed, keep_xi)

    def scene(self, economy: Economy, notes: Notes, need_prices: bool = False) -> Scene:
        """The new table at the economy's parameters. A missing price is taken as unchanged, unless `need_prices`."""
        table, origin, old = self.table, self.origin, economy.scene
        known = origin >= 0
        unpriced = np.isnan(table.price)
        if need_prices and any(terms.names for terms in economy.family.price_columns):
            if (bad := unpriced != (known & np.isnan(economy.table.price)[origin])).any():
                raise DataError(
                    f"The price is missing in {table.columns.where(bad)}, here or in the estimation data. Fill it in."
                )
        price = np.where(unpriced, np.where(known, old.price[origin], typical(old.price)), table.price)
        delta = np.zeros(len(table))
        same = np.flatnonzero(~self.changed)
        delta[same] = old.utility[origin[same]](price[same], np.ones(len(same), bool))[0]
        if self.changed.any():
            delta[self.changed] = self._changed_utilities(economy, price, notes)
        return Scene.of(economy.sample.design.regressors, economy.params, table, price, delta, origin)

    def _changed_utilities(self, economy: Economy, price: Floats, notes: Notes) -> Floats:
        rows, design = np.flatnonzero(self.changed), economy.sample.design
        origin, frame = self.origin[rows], self.table.columns.frame.iloc[rows]
        known = origin >= 0
        new = Columns(frame.assign(**{self.table.roles.price: price[rows]}))
        x = design.regressors.replay(new)
        x = x - np.where(known[:, None], design.x[origin], 0)
        if (bad := np.isnan(x).any(axis=1)).any():
            raise DataError(
                f"A regressor is missing in {new.where(bad)} that are new or changed, here or in the estimation "
                "data, so their utility is unknown. Fill it in."
            )
        moved = (np.abs(x) > 1e-12 * np.abs(np.nan_to_num(design.x[origin]))).any(axis=0)
        if idle := [name for name, move in zip(design.names, moved) if move and name not in economy.params]:
            notes.warn(
                f"`{listing(idle)}` was dropped from the fit as collinear, so its values in the new data have no "
                f"effect."
            )
        delta = x[:, moved] @ economy.coefficients.to_numpy()[moved] + np.where(known, economy.delta[origin], 0)
        if design.effects:
            delta += _effects(economy, new)
            if known.any():
                delta[known] -= _effects(economy, economy.table.columns.take(origin[known]))
        if "xi" in new and self.keep_xi:
            delta += np.where(known, 0, np.nan_to_num(new.numbers("xi")))
        return delta


def differs(new: pd.Series, old: pd.Series, origin: Ints) -> Mask:
    """Which rows of a column differ from their `origin` rows. Two gaps are the same."""
    now, before = new.to_numpy(object), old.to_numpy(object)[origin]
    return (now != before) & ~(pd.isna(now) & pd.isna(before))


def _effects(economy: Economy, columns: Columns) -> Floats:
    total = np.zeros(len(columns))
    for (name, fitted), values in zip(economy.sample.design.effects.items(), economy.effects):
        levels = columns.levels(fitted.labels.names, "absorbed")
        total += values[levels.among(fitted.labels, f"The absorbed effect `{name}`")]
    return total
