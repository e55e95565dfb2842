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
from bundlereg.sample.subset import Subset

#: A cost shifter is constant in a market if it differs by less than this fraction, which is rounding.
SAME_SHIFTER = 1e-10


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
    subset: Any = None

    def read(
        self,
        treatment: Treatment | None = None,
        group: str | None = None,
        counts: bool = False,
        category: str | None = None,
    ) -> "Observed":
        """Read the data and the formula, and check the shares.

        A `treatment` of zero shares replaces the one that `zeros` names. `counts` says that the model allows
        `zeros="counts"`.
        """
        require_choice("missing", self.missing, Missing)
        require_choice("zeros", self.zeros, Zeros)
        if self.zeros == "counts" and not counts:
            raise DataError("`zeros='counts'` is for `Logit`, `NestedLogit`, `GNE` and `PONL`. Try `ZeroShareBounds`.")
        notes = Notes()
        context = Context()
        columns = Columns(as_frame(self.data) if isinstance(self.formula, str) else pd.DataFrame())
        specification = dialects.read(self.formula, self.price, columns.names, notes, as_list(self.absorb))
        roles = Roles(
            market=tuple(as_list(self.market)),
            product=self.product,
            firm=self.firm,
            price=self.price,
            size=self.size,
            group=group,
            category=category,
        )
        subset = None if self.subset is None else Subset.read(self.subset, columns, notes)
        whole_table = Table(columns, roles) if subset is None else subset.table(columns, roles)
        recorded = design.shares(specification.share, whole_table.columns, context)
        shares.check_values(whole_table, recorded, specification.share)
        treat_zeros = treatment or BY_NAME[self.zeros]
        table, share = treat_zeros(whole_table, recorded, notes)
        return Observed(
            formula=self.formula,
            specification=specification,
            table=table,
            share=share,
            recorded=recorded[table.rows_in_uncut],
            missing=self.missing,
            counts=self.zeros == "counts",
            weights=self.weights,
            context=context,
            notes=notes,
            subset=subset,
        )


@dataclass(frozen=True)
class Observed:
    """The checked table and shares, from which a family is built. The instruments follow, as they may depend on it.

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
    subset: Subset | None = None

    @cached_property
    def chosen(self) -> Mask:
        """The table's rows that `subset=` allows in the regression."""
        return np.ones(len(self.table), bool) if self.subset is None else self.subset.chosen[self.table.source_rows]

    @cached_property
    def regressors(self) -> Regressors:
        return Regressors.build(self.specification, self.table, self.context, self.chosen)

    @cached_property
    def effects(self) -> list[Effect]:
        """Those that are absorbed, and then those written as dummies."""
        return [*map(tuple, self.specification.absorb), *written_as_dummies(self.regressors)]

    def sample(self, family: Neighbours, notes: Notes | None = None) -> "Sample":
        """Add the instruments, and choose the rows of the regression."""
        notes = self.notes if notes is None else notes
        eligible = ((self.share > 0) | self.counts) & self.chosen & self._weighted(notes)
        built = design.build(
            self.specification,
            self.regressors,
            self.context,
            family.neighbour_sums,
            eligible,
            self.missing,
            notes,
        )
        weights = None if self.weights is None else self.table.columns.numbers(self.weights)
        sample = Sample(self, hausman.centred(built, self.effects, weights, notes))
        for label, shifters in sample.design.cost_shifters.items():
            sample = sample.with_cost_sums(family, label, shifters)
        return sample

    def _weighted(self, notes: Notes) -> Mask | bool:
        """The rows that have a positive weight."""
        if self.weights is None:
            return True
        weights = self.table.columns.numbers(self.weights)
        columns = self.table.columns
        bad = (weights < 0) | np.isinf(weights)
        if self.missing == "raise":
            bad |= np.isnan(weights)
        bad &= self.chosen
        if bad.any():
            raise DataError(
                f"The weight {self.weights!r} is not a number from zero up in {columns.where(bad)}. Correct it."
            )
        if (lost := ~(weights > 0) & self.chosen).any():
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
        markets = self.table.markets.groups
        return markets if self.design.used.all() else Groups.of(markets.codes[self.design.used])

    @cached_property
    def like_prices(self) -> list[hausman.Suspect]:
        """The instruments that may be means of other markets' prices."""
        return hausman.like_prices(self.design)

    @property
    def instruments(self) -> Named:
        """The excluded instruments, by name."""
        return dict(zip(self.design.instrument_names, self.design.z.T))

    def within(self, rows: Mask) -> "Sample":
        """The sample with only some of the table's rows left in the regression."""
        kept = rows[self.design.used]
        effects = {}
        for name, levels in self.design.effects.items():
            groups = Groups.of(levels.codes[kept])
            effects[name] = Levels(groups, levels.labels[levels.codes[kept][groups.first]])
        return replace(self, design=replace(self.design, used=self.design.used & rows, effects=effects))

    def effects_where(self, known: Mask) -> tuple[Ints, Absorber]:
        """The `known` rows that have a level of each absorbed effect, and an absorber for those rows.

        They need not be in the regression.
        """
        rows, groupings = levels_where(self.table.columns, self.observed.specification.absorb, known)
        return rows, Absorber(groupings)

    @cached_property
    def groupings(self) -> list[Groups]:
        """The rows of the regression, grouped by each effect, absorbed or written as dummies."""
        if len(self.observed.effects) == len(self.absorber.effects):
            return list(self.absorber.effects)
        rows, groupings = levels_where(self.table.columns, self.observed.effects, self.design.used)
        return groupings if len(rows) == self.design.nobs else list(self.absorber.effects)

    def with_cost_sums(self, family: Neighbours, label: str, shifters: Named) -> "Sample":
        """The sample with the family's instruments from these cost shifters, under the name `label`."""
        before = self.design
        sums = family.cost_sums(self.cost_shifts(shifters))
        if not sums:
            raise FormulaError(f"`{label}` serves a model's own parameters, and this one has none. Leave it out.")
        # A column under a shifter's own name takes that shifter's place among the instruments.
        replaced = [shifters[name] for name in sums if name in shifters]

        def is_replaced(instrument: Floats) -> bool:
            return any(np.array_equal(instrument, shifter, equal_nan=True) for shifter in replaced)

        kept = [k for k, instrument in enumerate(before.z.T) if not is_replaced(instrument)]
        kept_names = [before.instrument_names[k] for k in kept]
        added_names = [f"{label}[{re.sub(r'[][]', ' ', name).strip()}]" for name in sums]
        z = np.column_stack([before.z[:, kept], *sums.values()])
        return replace(self, design=replace(before, z=z, instrument_names=(*kept_names, *added_names), behind=before))

    def with_instruments(self, columns: Named) -> "Sample":
        """The sample with these predictions as its only excluded instruments."""
        z = np.array(list(columns.values())).reshape(len(columns), len(self.table)).T
        sources = self.design.sources
        if sources is None and self.design.instrument_names:
            sources = Sources(self.instruments)
        predicted = replace(
            self.design,
            z=z,
            instrument_names=tuple(columns),
            instrumented=True,
            cost_shifters={},
            behind=self.design,
            is_predicted=True,
            sources=sources,
        )
        return replace(self, design=predicted).within(np.isfinite(z).all(axis=1))

    def cost_shifts(self, shifters: Named) -> CostShifts:
        """How some cost shifters move prices.

        Rows with a zero share take part too, so that the instruments do not depend on what sold.
        """
        table = self.table
        x = self.design.x
        endogenous = self.design.endogenous
        values = np.column_stack(list(shifters.values()))
        price = table.price
        if np.isnan(price).all() and endogenous.any():
            price = x[:, endogenous.argmax()]  # without a price column, the first endogenous regressor stands in
        exogenous = x[:, ~endogenous & ~self.design.regressors.involves_price]
        is_complete = np.isfinite(price + values.sum(axis=1) + exogenous.sum(axis=1))
        rows, absorber = self.effects_where(is_complete)
        shifts = CostShifts(tuple(shifters), values, price, exogenous, rows, absorber)
        names = listing(shifters)
        if not len(rows) or not shifts.moved.any():
            raise IdentificationError(
                f"`cost_sums` needs shifters that move the price, given the regressors and effects, and `{names}` does "
                f"not. Name the price column with `price=`, or use a cost that is not among the regressors."
            )
        markets = Groups.of(table.markets.codes[rows])
        if np.allclose(values[rows], values[rows][markets.first][markets.codes], rtol=SAME_SHIFTER, atol=0):
            raise IdentificationError(
                f"`cost_sums` needs shifters that differ between the products of a market, and `{names}` does not: "
                "it moves all prices together, which says nothing of substitution. Use a cost of each product, or "
                "interact this one with a characteristic, as in `w:x`. Or add `nest_sums(x)` or `differentiation(x)`."
            )
        return shifts
