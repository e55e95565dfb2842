"""A formula and a frame, read and checked. Nothing here knows of any model."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints
from bundlereg.data import shares
from bundlereg.data.columns import Columns, as_frame, as_list
from bundlereg.data.groups import Groups
from bundlereg.data.table import Roles, Table
from bundlereg.data.zeros import BY_NAME, Treatment
from bundlereg.errors import Notes, require_choice
from bundlereg.formula import design, dialects
from bundlereg.formula.context import Context
from bundlereg.formula.design import Design, Regressors
from bundlereg.formula.dialects import Specification
from bundlereg.formula.instruments import NeighbourSums
from bundlereg.numerics.absorb import Absorber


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
    missing: str
    zeros: str

    def read(self, treatment: Treatment | None = None, group: str | None = None) -> "Observed":
        """A `treatment` of zero shares takes the place of the one that `zeros` names."""
        require_choice("missing", self.missing, ["drop", "raise"])
        require_choice("zeros", self.zeros, BY_NAME)
        notes, context = Notes(), Context()
        columns = Columns(as_frame(self.data) if isinstance(self.formula, str) else pd.DataFrame())
        specification = dialects.read(self.formula, self.price, columns.names, notes, as_list(self.absorb))
        roles = Roles(tuple(as_list(self.market)), self.product, self.firm, self.price, self.size, group)
        table = Table(columns, roles)
        recorded = design.shares(specification.share, columns, context)
        shares.check_values(table, recorded, specification.share)
        table, share = (treatment or BY_NAME[self.zeros])(table, recorded, notes)
        return Observed(
            self.formula, specification, table, share, recorded[table.source_rows], self.missing, context, notes
        )


@dataclass(frozen=True)
class Observed:
    """What a family is laid over: a sample before its instruments, which may depend on the family.

    `share` is what demand must reproduce, and `recorded` is the same before zeros were treated.
    `notes` gathers the remarks on the data and the arguments.
    """

    formula: str
    specification: Specification
    table: Table
    share: Floats
    recorded: Floats
    missing: str
    context: Context
    notes: Notes

    @cached_property
    def regressors(self) -> Regressors:
        return Regressors.build(self.specification, self.table, self.context)

    def sample(self, neighbour_sums: NeighbourSums, notes: Notes | None = None) -> "Sample":
        """Add the instruments, and choose the rows of the regression."""
        notes = self.notes if notes is None else notes
        made = design.build(
            self.specification, self.regressors, self.context, neighbour_sums, self.share > 0, self.missing, notes
        )
        return Sample(self, made)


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
        return Absorber([levels.groups for levels in self.design.effects.values()])

    @cached_property
    def markets(self) -> Ints:
        """The markets that have a row in the regression, which are those that the bootstrap draws from."""
        return np.flatnonzero(self.table.markets.groups.any(self.design.used))

    @cached_property
    def rows_by_market(self) -> Groups:
        """The rows of the regression, grouped by their place in `markets`."""
        return Groups.of(self.table.markets.codes[self.design.used])
