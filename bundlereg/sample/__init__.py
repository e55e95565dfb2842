"""A formula and a frame, read and checked. Nothing here knows of any model."""

import re
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints, Mask
from bundlereg.choices import Missing, Zeros
from bundlereg.data import shares
from bundlereg.data.columns import Columns, Levels, as_frame, as_list
from bundlereg.data.groups import Groups
from bundlereg.data.table import Roles, Table
from bundlereg.data.zeros import BY_NAME, Treatment
from bundlereg.errors import DataError, FormulaError, IdentificationError, counted, listing
from bundlereg.formula import design
from bundlereg.formula.columns.context import Context
from bundlereg.formula.design import Design, Regressors, Sources
from bundlereg.formula.instruments import Named
from bundlereg.formula.language import dialects
from bundlereg.formula.language.dialects import Specification
from bundlereg.notes import Notes
from bundlereg.numerics.linear.absorb import Absorber
from bundlereg.numerics.linear.shifts import CostShifts
from bundlereg.require import require_choice
from bundlereg.sample import hausman
from bundlereg.sample.effects import Effect, levels_where, written_as_dummies


class Neighbours(Protocol):
    """What the instruments need of a family. `Family` describes both methods."""

    def neighbour_sums(self, values: Floats) -> Named: ...

    def cost_sums(self, shifts: CostShifts) -> Named: ...


@dataclass(frozen=True)
class Inputs:
    """The arguments that every model takes. `Model` describes them."""

    formula: str
    data: Any
    market: str | list[str]
    product: str
    firm: str
    price: str
    size: str | None
    absorb: str | list[str] | None
    missing: Missing
    zeros: Zeros
    weights: str | None = None

    def read(
        self,
        treatment: Treatment | None = None,
        group: str | None = None,
        counts: bool = False,
        category: str | None = None,
    ) -> "Observed":
        """A `treatment` of zero shares takes the place of the one that `zeros` names. `counts` allows that choice."""
        require_choice("missing", self.missing, Missing)
        require_choice("zeros", self.zeros, Zeros)
        if self.zeros == "counts" and not counts:
            raise DataError("`zeros='counts'` is for `Logit`, `NestedLogit`, `GNE` and `PONL`. Try `ZeroShareBounds`.")
        notes = Notes()
        context = Context()
        columns = Columns(as_frame(self.data) if isinstance(self.formula, str) else pd.DataFrame())
        specification = dialects.read(self.formula, self.price, columns.names, notes, as_list(self.absorb))
        roles = Roles(tuple(as_list(self.market)), self.product, self.firm, self.price, self.size, group, category)
        table = Table(columns, roles)
        recorded = design.shares(specification.share, columns, context)
        shares.check_values(table, recorded, specification.share)
        table, share = (treatment or BY_NAME[self.zeros])(table, recorded, notes)
        return Observed(
            self.formula,
            specification,
            table,
            share,
            recorded[table.source_rows],
            self.missing,
            self.zeros == "counts",
            self.weights,
            context,
            notes,
        )


@dataclass(frozen=True)
class Observed:
    """What a family is laid over: a sample before its instruments, which may depend on the family.

    `share` is what demand must reproduce, and `recorded` is the same before zeros were treated.
    With `counts`, rows with a zero share belong to the regression.
    `notes` gathers the remarks on the data and the arguments.
    """

    formula: str
    specification: Specification
    table: Table
    share: Floats
    recorded: Floats
    missing: Missing
    counts: bool
    weights: str | None
    context: Context
    notes: Notes

    @cached_property
    def regressors(self) -> Regressors:
        return Regressors.build(self.specification, self.table, self.context)

    @cached_property
    def effects(self) -> list[Effect]:
        """Those that are absorbed, and then those written as dummies."""
        return [*map(tuple, self.specification.absorb), *written_as_dummies(self.regressors)]

    def sample(self, family: Neighbours, notes: Notes | None = None) -> "Sample":
        """Add the instruments, and choose the rows of the regression."""
        notes = self.notes if notes is None else notes
        eligible = ((self.share > 0) | self.counts) & self._weighted(notes)
        made = design.build(
            self.specification,
            self.regressors,
            self.context,
            family.neighbour_sums,
            eligible,
            self.missing,
            notes,
        )
        weights = None if self.weights is None else self.table.columns.numbers(self.weights)
        made = hausman.centred(made, self.effects, weights, notes)
        sample = Sample(self, made)
        for label, shifters in made.cost_shifters.items():
            sample = sample.with_cost_sums(family, label, shifters)
        return sample

    def _weighted(self, notes: Notes) -> Mask | bool:
        """The rows that have a positive weight."""
        if self.weights is None:
            return True
        weights = self.table.columns.numbers(self.weights)
        columns = self.table.columns
        if (bad := (weights < 0) | np.isinf(weights) | (np.isnan(weights) & (self.missing == "raise"))).any():
            raise DataError(
                f"The weight {self.weights!r} is not a number from zero up in {columns.where(bad)}. Correct it."
            )
        if (lost := ~(weights > 0)).any():
            notes.warn(
                "zero-weights",
                f"{counted(lost.sum(), 'row')} with a zero or missing weight left the regression, but not their "
                f"markets.",
            )
        return ~lost


@dataclass(frozen=True)
class Sample:
    """The checked table, the shares and the design."""

    observed: Observed
    design: Design

    @property
    def table(self) -> Table:
        return self.observed.table

    @property
    def share(self) -> Floats:
        return self.observed.share

    @cached_property
    def absorber(self) -> Absorber:
        """The effects and the weights, on the rows of the regression. The weights average one."""
        effects = [levels.groups for levels in self.design.effects.values()]
        name = self.observed.weights
        weights = None if name is None else self.table.columns.numbers(name)[self.design.used]
        return Absorber(effects, None if weights is None else weights / weights.mean())

    @cached_property
    def markets(self) -> Ints:
        """The markets that have a row in the regression, which are those that the bootstrap draws from."""
        return np.flatnonzero(self.table.markets.groups.any(self.design.used))

    @cached_property
    def rows_by_market(self) -> Groups:
        """The rows of the regression, grouped by their place in `markets`."""
        return Groups.of(self.table.markets.codes[self.design.used])

    @property
    def instruments(self) -> Named:
        """The excluded ones."""
        return dict(zip(self.design.instrument_names, self.design.z.T))

    def within(self, rows: Mask) -> "Sample":
        """The sample with only some of the table's rows left in the regression."""
        made = self.design
        kept = rows[self.design.used]
        effects = {}
        for name, levels in made.effects.items():
            groups = Groups.of(levels.codes[kept])
            effects[name] = Levels(groups, levels.labels[levels.codes[kept][groups.first]])
        return replace(self, design=replace(made, used=made.used & rows, effects=effects))

    def effects_where(self, known: Mask) -> tuple[Ints, Absorber]:
        """Those of the `known` rows that have a level of each effect, in the regression or not, and their absorber."""
        rows, groupings = levels_where(self.table.columns, self.observed.specification.absorb, known)
        return rows, Absorber(groupings)

    @cached_property
    def groupings(self) -> list[Groups]:
        """The rows of the regression, grouped by each effect, absorbed or written as dummies."""
        rows, groupings = levels_where(self.table.columns, self.observed.effects, self.design.used)
        return groupings if len(rows) == self.design.nobs else list(self.absorber.effects)

    def with_cost_sums(self, family: Neighbours, label: str, shifters: Named) -> "Sample":
        """The sample with the family's instruments from these cost shifters, under the name `label`."""
        made = self.design
        sums = family.cost_sums(self.cost_shifts(shifters))
        if not sums:
            raise FormulaError(f"`{label}` serves a model's own parameters, and this one has none. Leave it out.")
        replaced = [shifters[name] for name in sums if name in shifters]
        kept = [k for k, z in enumerate(made.z.T) if not any(np.array_equal(z, w, equal_nan=True) for w in replaced)]
        added = (f"{label}[{re.sub(r'[][]', ' ', name).strip()}]" for name in sums)
        names = (*(made.instrument_names[k] for k in kept), *added)
        z = [made.z[:, kept], *sums.values()]
        return replace(self, design=replace(made, z=np.column_stack(z), instrument_names=names, behind=made))

    def with_instruments(self, columns: Named) -> "Sample":
        """The sample with these predictions as its only excluded instruments."""
        z = np.array(list(columns.values())).reshape(len(columns), len(self.table)).T
        made = replace(self.design, z=z, instrument_names=tuple(columns), instrumented=True, cost_shifters={})
        sources = self.design.sources or (Sources(self.instruments) if self.design.instrument_names else None)
        made = replace(made, behind=self.design, is_predicted=True, sources=sources)
        return replace(self, design=made).within(np.isfinite(z).all(axis=1))

    def cost_shifts(self, shifters: Named) -> CostShifts:
        """Rows with a zero share take part too, so that the instruments do not depend on what sold."""
        table = self.table
        made = self.design
        values = np.column_stack(list(shifters.values()))
        price = (
            table.price
            if not np.isnan(table.price).all() or not made.endogenous.any()
            else made.x[:, made.endogenous.argmax()]
        )
        exogenous = made.x[:, ~made.endogenous & ~made.regressors.involves_price]
        rows, absorber = self.effects_where(np.isfinite(price + values.sum(axis=1) + exogenous.sum(axis=1)))
        shifts = CostShifts(tuple(shifters), values, price, exogenous, rows, absorber)
        names = listing(shifters)
        if not len(rows) or not shifts.moved.any():
            raise IdentificationError(
                f"`cost_sums` needs shifters that move the price, given the regressors and effects, and `{names}` does "
                f"not. Name the price column with `price=`, or use a cost that is not among the regressors."
            )
        markets = Groups.of(table.markets.codes[rows])
        if np.allclose(values[rows], values[rows][markets.first][markets.codes], rtol=1e-10, atol=0):
            raise IdentificationError(
                f"`cost_sums` needs shifters that differ between the products of a market, and `{names}` does not: "
                "it moves all prices together, which says nothing of substitution. Use a cost of each product, or "
                "interact this one with a characteristic, as in `w:x`. Or add `nest_sums(x)` or `differentiation(x)`."
            )
        return shifts
