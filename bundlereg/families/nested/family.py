"""Logit, nested logit and the generalized nested entropy model: one family, with different nests.

All three are equation 21 of Fosgerau, de Palma and Monardo (2018), which `demand/nested/nests.py` states. This file
names their parameters, and says where those are valid.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints, named
from bundlereg.data.table import Table
from bundlereg.demand.nested.fractions import FractionSystem
from bundlereg.demand.nested.system import EntropySystem, NestSystem
from bundlereg.errors import FormulaError, InvalidModelError, listing
from bundlereg.families.countable import CountableFamily, CountForm
from bundlereg.families.interface import CONSTRAIN, SMALLEST_OWN_WEIGHT, ClosedFamily
from bundlereg.families.lineup import Lineup, Pricing
from bundlereg.families.nested.terms import NestTerm, form_nests, read_terms
from bundlereg.notes import Finding
from bundlereg.numerics.linear.constrained import Constraints
from bundlereg.numerics.nonlinear.counts import Inverted
from bundlereg.sample import Observed

#: A mu that is negative by less than this is taken for zero, since a constrained fit leaves rounding error.
_ROUNDING = 1e-10


@dataclass(frozen=True)
class Nesting:
    """The nest terms of a model, and the `names` of its nesting parameters. Then mu = `to_mu` @ parameters."""

    terms: list[NestTerm]
    names: tuple[str, ...]
    to_mu: Floats

    @classmethod
    def none(cls) -> "Nesting":
        """Logit."""
        return cls(terms=[], names=(), to_mu=np.eye(0))

    @classmethod
    def overlapping(cls, nests: Any, table: Table) -> "Nesting":
        """GNE, whose parameters are the mu themselves."""
        terms = read_terms(nests, table)
        names = tuple(f"mu[{label}]" for term in terms for label in term.labels)
        return cls(terms=terms, names=names, to_mu=np.eye(len(names)))

    @classmethod
    def tree(cls, nests: Any, table: Table) -> "Nesting":
        """Nested logit. Each level lies within those before it. Its rho is cumulative, so mu_k = rho_k - rho_(k-1)."""
        terms = []
        columns: tuple[str, ...] = ()
        for level in read_terms(nests, table):
            if level.kind != "partition":
                raise FormulaError(f"`NestedLogit` takes plain columns as nests. For `{level.text}`, use `GNE`.")
            columns = tuple(dict.fromkeys(columns + level.columns))  # with the outer levels' columns, and no repeats
            terms.append(replace(level, columns=columns))
        names = tuple(f"rho[{term.text}]" for term in terms)
        differences = np.eye(len(terms)) - np.eye(len(terms), k=-1)
        return cls(terms=terms, names=names, to_mu=differences)


class NestedFamily(ClosedFamily[NestSystem], CountableFamily[NestSystem]):
    def __init__(self, observed: Observed, nesting: Nesting) -> None:
        super().__init__(observed)
        self.nesting = nesting
        self.names = nesting.names
        self.structure_columns = tuple(name for term in nesting.terms for name in term.columns)
        self.nests = form_nests(nesting.terms, self.table)

    def demand(self, params: pd.Series, lineup: Lineup, pricing: Pricing | None = None) -> NestSystem:
        nests = self.nests if lineup.table is self.table else form_nests(self.nesting.terms, lineup.table)
        system_class = FractionSystem if nests.fractional else EntropySystem
        return system_class(
            goods=lineup.products(pricing),
            utility=lineup.utility,
            nests=nests,
            mu=self._mu(params),
            guess=self.guess(lineup),
        )

    def _mu(self, params: pd.Series) -> Floats:
        return self.nesting.to_mu @ named(params, self.names)

    def require_well_defined(self, params: pd.Series, system: NestSystem, markets: Ints) -> None:
        if not system.is_concave(markets):
            values = listing(f"{name} = {params[name]:.4g}" for name in self.names)
            raise InvalidModelError(
                f"With {values}, the consumer's problem has no maximum, so demand is not well defined. "
                "Fit with `constrained=True` or `fixed=`, or use stronger instruments."
            )

    @property
    def memberships(self) -> Floats:
        """A row for each distinct kind of product. `memberships @ parameters` is its sum of mu, which is 1 - mu0."""
        if not self.names:
            return np.zeros((1, 0))
        return self.nests.memberships @ self.nesting.to_mu

    def share_columns(self) -> Floats:
        """The regressors of equation 21, by row and parameter."""
        return self.nests.share_terms(self.share) @ self.nesting.to_mu

    def own_weight(self, params: pd.Series) -> Floats:
        """Each row's mu0, which is one less the sum of its nests' mu."""
        return 1 - self.nests.counts @ self._mu(params)

    def count_form(self) -> CountForm:
        if self.nests.fractional:
            raise FormulaError("`zeros='counts'` needs nests of whole products, without the outside good. Use those.")
        with np.errstate(all="ignore"):  # rows that sold nothing have no logarithm, and are set to zero below
            share_terms = self.share_columns()
            inverse_shares = self.nests.inverse_totals(self.share)
        sold = self.share > 0
        invert = partial(
            _invert,
            log_ratio=np.where(sold, self.log_ratio, 0),
            delta_slopes=np.where(sold[:, None], -share_terms, 0),
            own_weight_slopes=-self.nests.counts @ self.nesting.to_mu,
        )
        return CountForm(
            invert=invert,
            neutral=np.zeros(len(self.names)),
            inverse_shares=np.where(sold[:, None], inverse_shares, 0),
            to_nests=self.nesting.to_mu,
        )

    def neighbour_sums(self, values: Floats) -> dict[str, Floats]:
        sums = np.stack([self.nests.neighbour_sums(column) for column in values.T], axis=2)
        labels = [name.partition("[")[2].removesuffix("]") for name in self.names]
        return {label: sums[:, k] for k, label in enumerate(labels)}

    def constraints(self) -> Constraints:
        """Definition 3, with its strict mu0 > 0 imposed as mu0 >= `SMALLEST_OWN_WEIGHT`."""
        return self._restrictions(largest_sum=1 - SMALLEST_OWN_WEIGHT)

    def _restrictions(self, largest_sum: float) -> Constraints:
        """The conditions of the paper's Definition 3, as the rows of `matrix @ parameters <= bound`.

        First comes -mu_g <= 0 for every mu, and then sum of mu_g <= `largest_sum` for every kind of product.
        """
        to_mu = self.nesting.to_mu
        memberships = self.memberships
        matrix = np.vstack([-to_mu, memberships])
        bound = np.append(np.zeros(len(to_mu)), np.full(len(memberships), largest_sum))
        return Constraints(matrix, bound)

    def review(self, params: pd.Series) -> Finding | None:
        conditions = self._restrictions(largest_sum=1.0)
        slack = conditions.slack(named(params, self.names))
        # A sum must stay strictly below one, while a single mu may be zero.
        limits_a_sum = conditions.bound > 0
        broken = np.where(limits_a_sum, slack <= 0, slack < -_ROUNDING)
        if not broken.any():
            return None
        needs = [text.replace("<=", "<") for text in conditions.in_words(broken, self.names)]
        return Finding(
            f"The nesting parameters do not agree with utility maximisation, which needs {listing(needs)}. They are "
            f"reported as estimated; `constrained=True` imposes the conditions.",
            CONSTRAIN,
        )


def _invert(theta: Floats, *, log_ratio: Floats, delta_slopes: Floats, own_weight_slopes: Floats) -> Inverted:
    """Mean utility and mu0 at the nesting parameters `theta`. Both are linear in them."""
    return Inverted(
        delta=log_ratio + delta_slopes @ theta,
        slopes=delta_slopes,
        own=1 + own_weight_slopes @ theta,
        own_slopes=own_weight_slopes,
    )
