"""What results need from a model, and what a model hands them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints, Mask
from bundlereg.data.table import Table
from bundlereg.demand.interface import DemandSystem
from bundlereg.demand.utility import MeanUtility
from bundlereg.errors import Notes
from bundlereg.estimation.absorb import Absorber
from bundlereg.estimation.diagnostics import ChiSquareTest
from bundlereg.formula.design import Design
from bundlereg.formula.price import PriceColumns

#: Maps how often each market is drawn to an estimate, and to which of its entries that resample identifies.
Resampler = Callable[[Ints], tuple[pd.Series, Mask]]


@dataclass(frozen=True)
class Scene:
    """Products on sale: the estimation data, or a changed table.

    `delta` is each row's mean utility at `price`, and `utility` extends it to other prices. Where a price is unknown
    but does not matter, `price` holds a stand-in. `origin` is the row in the estimation data, or -1 for an entrant.
    """

    table: Table
    price: Floats
    delta: Floats
    utility: MeanUtility
    origin: Ints
    absent: Mask


@dataclass(frozen=True)
class Pricing:
    """A change in which prices firms may set: `kind` applies to the `only` rows, whose owners are `firm`."""

    kind: str
    only: Mask
    firm: Ints


@dataclass(frozen=True)
class Estimate:
    """The outcome of a fit. `df_tests` is None where tests use the normal distribution.

    `details` are further statistics for `glance()` and the summary. `delta` is mean utility, if the estimator
    has it at hand. `effects` are the absorbed ones, if they are not those of least squares. `ranges` holds each
    parameter's ends, if the estimator can have a set of solutions.
    """

    params: pd.Series
    covariance: Floats | None
    fixed: tuple[str, ...]
    converged: bool
    method: str
    cov_type: str
    df_resid: int
    df_tests: int | None
    endogenous: tuple[str, ...]
    instruments: tuple[str, ...]
    first_stage: pd.DataFrame | None
    overidentification: ChiSquareTest | None
    options: Any
    notes: Notes
    details: dict[str, Any] = field(default_factory=dict)
    gradient: pd.Series | None = None
    delta: Floats | None = None
    effects: list[Floats] | None = None
    ranges: pd.DataFrame | None = None
    draws: Floats | None = None


class Source(Protocol):
    """A model, as results see it."""

    formula: str
    table: Table
    design: Design
    share: Floats

    @property
    def absorber(self) -> Absorber: ...

    @property
    def price_columns(self) -> list[PriceColumns]:
        """Every set of columns through which price enters utility."""

    def mean_utility(self, params: pd.Series) -> Floats:
        """The delta at which demand equals the observed shares."""

    def dependent(self, delta: Floats) -> Floats:
        """The left side of the regression."""

    @property
    def structure_columns(self) -> tuple[str, ...]:
        """The columns outside the formula that shape demand, such as nests."""

    def demand(self, params: pd.Series, scene: Scene, pricing: Pricing | None = None) -> DemandSystem: ...

    def require_well_defined(self, params: pd.Series, system: DemandSystem, markets: Ints) -> None:
        """Raise `InvalidModelError` if the parameters give no demand system in these markets."""

    def resampler(self, estimate: Estimate) -> Resampler: ...

    def full_iv(self, estimate: Estimate) -> Any: ...


def sample_markets(model: Source) -> Ints:
    """The markets that have a row in the regression, which are those that the bootstrap draws from."""
    return np.flatnonzero(model.table.markets.groups.any(model.design.used))
