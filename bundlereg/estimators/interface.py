"""What every estimator answers. Results know nothing else about one."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import pandas as pd

from bundlereg.arrays import Floats, Ints, Mask
from bundlereg.data.groups import Groups
from bundlereg.errors import DataError
from bundlereg.estimators.options import Options
from bundlereg.estimators.regression import Regression
from bundlereg.families.interface import Family
from bundlereg.formula.instruments import Named
from bundlereg.notes import Notes
from bundlereg.numerics.linear.covariance import Errors
from bundlereg.numerics.linear.diagnostics import ChiSquareTest
from bundlereg.numerics.linear.iv import Moments
from bundlereg.numerics.sampling.bootstrap import Clusters
from bundlereg.sample import Sample


class Refit(NamedTuple):
    """An estimate on a resample, which of its entries that identifies, and any effects of the estimator's own."""

    params: pd.Series
    identified: Mask
    effects: list[Floats] | None = None


#: Maps how often each cluster is drawn to the estimate on that resample.
Resampler = Callable[[Ints], Refit]


@dataclass(frozen=True)
class Linearisation:
    """Maps values of the free parameters `names` to the linear problem that has the same residuals and slopes there.

    The `squared` ones stand for their squares. `exact` says that the problem is the same everywhere.
    """

    names: tuple[str, ...]
    centre: Floats
    endogenous: Mask
    at: Callable[[Floats], Moments]
    exact: bool = False
    squared: tuple[str, ...] = ()


@dataclass(frozen=True)
class Estimate:
    """The outcome of a fit. `df_tests` is None where tests use the normal distribution.

    `details` are further statistics for `glance()` and the summary. `delta` is mean utility, if the estimator
    has it at hand. `effects` are the absorbed ones, if they are not those of least squares. `ranges` holds each
    parameter's ends, if the estimator can have a set of solutions. `shares` replace the sample's in all
    that follows the fit, if the estimator has better ones; each is the mean of a gamma law with one of `shapes`.
    `bread` is how the free parameters move with the moments.
    A standard deviation near zero is normal only in its square: `squared` gives that square's error over its own.
    `facts` are further lines of the summary, and `micro` is the fit of any micro moments.
    A calibration has `targets`. `game` is the one on which the estimate rests, if any.
    Those of the `fixed` that `ran_away` have no finite estimate, and are held where the search stopped.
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
    options: Options
    notes: Notes
    details: dict[str, Any] = field(default_factory=dict)
    gradient: pd.Series | None = None
    delta: Floats | None = None
    effects: list[Floats] | None = None
    ranges: pd.DataFrame | None = None
    draws: Floats | None = None
    shares: Floats | None = None
    shapes: Floats | None = None
    bread: Floats | None = None
    squared: dict[str, float] = field(default_factory=dict)
    facts: dict[str, str] = field(default_factory=dict)
    micro: pd.DataFrame | None = None
    targets: pd.DataFrame | None = None
    game: str | None = None
    ran_away: tuple[str, ...] = ()
    #: linearmodels' result, if the estimate was read from one.
    iv: Any = None

    def __getstate__(self) -> dict[str, Any]:
        """Without `iv`, which holds several copies of the data, and can be made again."""
        return vars(self) | {"iv": None}

    def laid(self, family: Family) -> Family:
        """The family over the shares that results use."""
        return family if self.shares is None else family.over(self.shares)

    def mean_utility(self, family: Family) -> Floats:
        return family.mean_utility(self.params) if self.delta is None else self.delta


class Estimator(ABC):
    """A way to estimate a family's parameters on a sample."""

    #: Whether it searches from starting values, at which a first weight can be computed.
    searches = False
    #: If not, only the bootstrap gives its covariance.
    has_analytic_errors = True

    def __init__(self, sample: Sample, family: Family) -> None:
        self.sample, self.family = sample, family
        if clash := set(family.names) & set(sample.design.names):
            raise DataError(f"The regressor {clash.pop()!r} has the name of one of the model's parameters. Rename it.")

    @property
    def names(self) -> list[str]:
        """All parameters: the regressors' coefficients, then the family's own."""
        return [*self.sample.design.names, *self.family.names]

    @abstractmethod
    def regression(self, options: Options, notes: Notes) -> Regression:
        """The linear part of demand. It refuses parameters that lack instruments, before anything is solved."""

    @abstractmethod
    def estimate(self, options: Options, notes: Notes) -> Estimate: ...

    @abstractmethod
    def resampler(self, estimate: Estimate, clusters: Groups) -> Resampler:
        """The same estimation on resampled clusters of the regression's rows."""

    def review_draws(self, estimate: Estimate) -> None:
        """Warn of whatever the bootstrap's errors reveal."""
        return None

    def linearisation(self, estimate: Estimate) -> Linearisation:
        raise DataError("This needs an estimate from moment equalities and instruments, which this result is not.")

    def clusters(self, options: Options) -> Clusters:
        """What a bootstrap resamples: the fit's clusters, or else the markets."""
        return Clusters(options.errors.clusters or (self.sample.rows_by_market,))

    def analytic_errors(self, options: Options) -> Errors:
        """The fit's assumption on the errors. A bootstrap's is that they are clustered as it resamples."""
        if options.cov_type != "bootstrap":
            return options.errors
        return replace(options.errors, kind="robust", clusters=self.clusters(options).ways)

    def optimal_instruments(self, estimate: Estimate) -> dict[str, Named]:
        """The excluded instruments of `"demand"`, and of `"supply"` if it has one."""
        raise DataError(
            "Optimal instruments need the shares that are expected given the instruments. Those are unknown for "
            "`PONL`, whose synergies are unobserved, and do not apply to count moments or bounds. Use `cost_sums`."
        )

    def instruments(self) -> dict[str, Named]:
        """The excluded instruments, as `with_instruments` takes them."""
        return {"demand": self.sample.instruments}

    def with_instruments(self, instruments: dict[str, Named]) -> Self:
        return self.on(self.sample.with_instruments(instruments["demand"]))

    def on(self, sample: Sample) -> Self:
        """The same estimator on a sample with other instruments."""
        other = copy.copy(self)
        other.sample = sample
        return other

    def dependent(self, delta: Floats) -> Floats:
        """The left side of the regression."""
        return delta

    def full_iv(self, estimate: Estimate) -> Any:
        """linearmodels' 2SLS on the rows of the fit, for an estimate that was not read from it."""
        raise DataError("`iv` exists for models that are one linear regression, which this one is not.")
