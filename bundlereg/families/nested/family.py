"""Logit, nested logit and the generalized nested entropy model: one family, with different nests."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints, named
from bundlereg.data.table import Table
from bundlereg.demand.nested.fractions import FractionSystem
from bundlereg.demand.nested.system import EntropySystem
from bundlereg.errors import FormulaError, InvalidModelError, listing
from bundlereg.families.countable import CountableFamily, CountForm
from bundlereg.families.interface import CONSTRAIN, SMALLEST_OWN_WEIGHT, ClosedFamily
from bundlereg.families.lineup import Lineup, Pricing
from bundlereg.families.nested import terms
from bundlereg.families.nested.terms import NestTerm
from bundlereg.notes import Finding
from bundlereg.numerics.linear.constrained import Constraints
from bundlereg.numerics.nonlinear.counts import Inverted
from bundlereg.sample import Observed

System = EntropySystem | FractionSystem


@dataclass(frozen=True)
class Nesting:
    """Nest terms, the names of their parameters, and the matrix that maps those to the terms' mu."""

    terms: list[NestTerm]
    names: tuple[str, ...]
    to_mu: Floats

    @classmethod
    def none(cls) -> "Nesting":
        return cls([], (), np.eye(0))

    @classmethod
    def overlapping(cls, nests: Any, table: Table) -> "Nesting":
        read = terms.read(nests, table)
        names = tuple(f"mu[{label}]" for term in read for label in term.labels)
        return cls(read, names, np.eye(len(names)))

    @classmethod
    def tree(cls, nests: Any, table: Table) -> "Nesting":
        """Each level lies within those before it, and has a cumulative rho."""
        levels = terms.read(nests, table)
        if other := [term.text for term in levels if term.kind != "partition"]:
            raise FormulaError(f"`NestedLogit` takes plain columns as nests. For `{other[0]}`, use `GNE`.")
        read = [
            replace(term, columns=tuple(dict.fromkeys(name for outer in levels[: k + 1] for name in outer.columns)))
            for k, term in enumerate(levels)
        ]
        return cls(read, tuple(f"rho[{term.text}]" for term in read), np.eye(len(read)) - np.eye(len(read), k=-1))


class NestedFamily(ClosedFamily[System], CountableFamily[System]):
    def __init__(self, observed: Observed, nesting: Nesting) -> None:
        super().__init__(observed)
        self.nesting = nesting
        self.names = nesting.names
        self.structure_columns = tuple(name for term in nesting.terms for name in term.columns)
        self.nests = terms.lay(nesting.terms, self.table)

    def demand(self, params: pd.Series, lineup: Lineup, pricing: Pricing | None = None) -> System:
        nests = self.nests if lineup.table is self.table else terms.lay(self.nesting.terms, lineup.table)
        mu = self.nesting.to_mu @ named(params, self.names)
        kind = FractionSystem if nests.fractional else EntropySystem
        return kind(lineup.products(pricing), lineup.utility, nests, mu, self.guess(lineup))

    def require_well_defined(self, params: pd.Series, system: System, markets: Ints) -> None:
        if not system.is_concave(markets):
            values = listing(f"{name} = {params[name]:.4g}" for name in self.names)
            raise InvalidModelError(
                f"With {values}, the consumer's problem has no maximum, so demand is not well defined. "
                "Fit with `constrained=True` or `fixed=`, or use stronger instruments."
            )

    @property
    def memberships(self) -> Floats:
        return self.nests.memberships @ self.nesting.to_mu if self.names else np.zeros((1, 0))

    def share_columns(self) -> Floats:
        return self.nests.share_terms(self.share) @ self.nesting.to_mu

    def own_weight(self, params: pd.Series) -> Floats:
        return 1 - self.nests.counts @ self.nesting.to_mu @ named(params, self.names)

    def count_form(self) -> CountForm:
        if self.nests.fractional:
            raise FormulaError("`zeros='counts'` needs nests of whole products, without the outside good. Use those.")
        sold = self.share > 0
        to_mu = self.nesting.to_mu
        with np.errstate(all="ignore"):
            parts = self.share_columns(), self.nests.inverse_totals(self.share)
        terms, inverse = (np.where(sold[:, None], part, 0) for part in parts)
        invert = partial(_inverted, np.where(sold, self.log_ratio, 0), -terms, -self.nests.counts @ to_mu)
        return CountForm(invert, np.zeros(len(self.names)), inverse, to_mu)

    def neighbour_sums(self, values: Floats) -> dict[str, Floats]:
        sums = np.stack([self.nests.neighbour_sums(column) for column in values.T], axis=2)
        return {name.partition("[")[2][:-1]: sums[:, k] for k, name in enumerate(self.names)}

    def constraints(self) -> Constraints:
        totals = self.memberships
        to_mu = self.nesting.to_mu
        bound = np.append(np.zeros(len(to_mu)), np.full(len(totals), 1 - SMALLEST_OWN_WEIGHT))
        return Constraints(np.vstack([-to_mu, totals]), bound)

    def review(self, params: pd.Series) -> Finding | None:
        strict = self.constraints()
        exact = Constraints(strict.matrix, np.ceil(strict.bound))
        excess = -exact.slack(named(params, self.names))
        if not (broken := np.where(exact.bound, excess >= 0, excess > 1e-10)).any():
            return None
        needs = (text.replace("<=", "<") for text in exact.in_words(broken, self.names))
        return Finding(
            f"The nesting parameters do not agree with utility maximisation, which needs {listing(needs)}. They are "
            f"reported as estimated; `constrained=True` imposes the conditions.",
            CONSTRAIN,
        )


def _inverted(left: Floats, slopes: Floats, own_slopes: Floats, theta: Floats) -> Inverted:
    return Inverted(left + slopes @ theta, slopes, 1 + own_slopes @ theta, own_slopes)
