"""Logit, nested logit and the generalized nested entropy model: one demand system, with different nests."""

from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints
from bundlereg.demand.entropy import EntropySystem
from bundlereg.demand.interface import DemandSystem
from bundlereg.errors import FormulaError, InvalidModelError, InvalidModelWarning, Notes, listing
from bundlereg.estimation.constrained import Constraints
from bundlereg.models import nest_terms
from bundlereg.models.base import Common
from bundlereg.models.closed_form import SMALLEST_OWN_WEIGHT, ClosedForm, inequality
from bundlereg.models.nest_terms import NestTerm
from bundlereg.results.source import Pricing, Scene


class Logit(ClosedForm):
    """Multinomial logit (Berry 1994): ln(s_j / s_0) = x b + xi. The arguments are those of `Model`.

    >>> import bundlereg as br
    >>> cars = br.datasets.load("automobiles")
    >>> res = br.Logit("share ~ price + hpwt + space | blp(hpwt, space)", cars, market="year").fit()
    >>> res.nobs
    2217
    """

    def demand(self, params: pd.Series, scene: Scene, pricing: Pricing | None = None) -> DemandSystem:
        nests = self._nests if scene.table is self.table else nest_terms.lay(self._terms, scene.table)
        return EntropySystem(self._products(scene, pricing), scene.utility, nests, self._mu(params), self._guess(scene))

    def require_well_defined(self, params: pd.Series, system: DemandSystem, markets: Ints) -> None:
        assert isinstance(system, EntropySystem)
        if not system.is_concave(markets):
            values = listing(f"{name} = {params[name]:.4g}" for name in self.own_names)
            raise InvalidModelError(
                f"With {values}, the consumer's problem has no maximum, so demand is not well defined. "
                "Fit with `constrained=True` or `fixed=`, or use stronger instruments."
            )

    @property
    def structure_columns(self) -> tuple[str, ...]:
        return tuple(name for term in self._terms for name in term.columns)

    @property
    def nest_counts(self) -> Floats:
        """The distinct ways in which a product belongs to nests: how many it has for each parameter."""
        return self._nests.memberships @ self._to_mu if self.own_names else np.zeros((1, 0))

    def _read_nests(self) -> tuple[list[NestTerm], tuple[str, ...], Floats]:
        """The nest terms, the names of the own parameters, and the matrix that maps those to the terms' mu."""
        return [], (), np.eye(0)

    def _prepare(self) -> None:
        super()._prepare()
        self._terms, self.own_names, self._to_mu = self._read_nests()
        self._nests = nest_terms.lay(self._terms, self.table)

    def _mu(self, params: pd.Series) -> Floats:
        return self._to_mu @ params[list(self.own_names)].to_numpy()

    def _share_terms(self) -> Floats:
        return self._nests.share_terms(self.share) @ self._to_mu

    def _neighbour_sums(self, values: Floats) -> dict[str, Floats]:
        sums = np.stack([self._nests.neighbour_sums(column) for column in values.T], axis=2)
        return {name.partition("[")[2][:-1]: sums[:, k] for k, name in enumerate(self.own_names)}

    def _constraints(self) -> Constraints:
        totals = self.nest_counts
        bound = np.append(np.zeros(len(self._to_mu)), np.full(len(totals), 1 - SMALLEST_OWN_WEIGHT))
        return Constraints(np.vstack([-self._to_mu, totals]), bound)

    def _review(self, params: pd.Series, notes: Notes) -> None:
        if not self.own_names:
            return
        constraints = self._constraints()
        bound = np.ceil(constraints.bound)
        excess = constraints.matrix @ params[list(self.own_names)].to_numpy() - bound
        if (broken := np.where(bound, excess >= 0, excess > 1e-10)).any():
            needs = (
                inequality(row, end, self.own_names).replace("<=", "<")
                for row, end in zip(constraints.matrix[broken], bound[broken])
            )
            notes.warn(
                f"The nesting parameters do not agree with utility maximisation, which needs {listing(needs)}. "
                "They are reported as estimated; `constrained=True` imposes the conditions.",
                InvalidModelWarning,
            )


class GNE(Logit):
    """The generalized nested entropy model of Fosgerau, de Palma and Monardo (2018), also known as IPDL.

    Nests may overlap in any way, and products may be complements. By equation 21 of the paper,
    ln(s_j / s_0) = x b + sum of mu_g ln(s_j / s_g) over the nests g that hold j, plus xi.

    Args:
        nests: A term or a list of terms. `"segment"` is a partition with one parameter; `"each(segment)"` has one for
            each level; `"member(is_kids)"` is one nest from a true/false column; `"ordered(sugar, width=3)"` is
            sliding windows round the ordering.
        common: The arguments of `Model`.
    """

    def __init__(self, formula: str, data: Any, *, nests: str | list[str], **common: Unpack[Common]) -> None:
        self.nests = nests
        super().__init__(formula, data, **common)

    def _read_nests(self) -> tuple[list[NestTerm], tuple[str, ...], Floats]:
        terms = nest_terms.read(self.nests, self.table)
        names = tuple(f"mu[{label}]" for term in terms for label in term.labels)
        return terms, names, np.eye(len(names))


class NestedLogit(GNE):
    """Nested logit of any depth (Berry 1994; Verboven 1996).

    Args:
        nests: A column, or a list from the outermost level to the innermost. Each `rho[column]` is cumulative, as in
            mergersim and PyBLP, so utility maximisation needs 0 <= outer <= inner < 1.
        common: The arguments of `Model`.
    """

    def _read_nests(self) -> tuple[list[NestTerm], tuple[str, ...], Floats]:
        levels = nest_terms.read(self.nests, self.table)
        if other := [term.text for term in levels if term.kind != "partition"]:
            raise FormulaError(f"`NestedLogit` takes plain columns as nests. For `{other[0]}`, use `GNE`.")
        terms = [
            replace(term, columns=tuple(dict.fromkeys(name for outer in levels[: k + 1] for name in outer.columns)))
            for k, term in enumerate(levels)
        ]
        return terms, tuple(f"rho[{term.text}]" for term in terms), np.eye(len(terms)) - np.eye(len(terms), k=-1)
