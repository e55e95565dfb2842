"""The methods that every estimator has. Results and checks use an estimator only through these."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import pandas as pd

from bundlereg.arrays import Floats, Ints, Mask
from bundlereg.data.groups import Groups
from bundlereg.errors import DataError
from bundlereg.estimators.conditions import Instruments, MomentConditions
from bundlereg.estimators.estimate import Estimate
from bundlereg.estimators.joint.supply import CostEquation
from bundlereg.estimators.options import Options
from bundlereg.estimators.regression import Regression
from bundlereg.families.interface import Family
from bundlereg.formula.instruments import Named
from bundlereg.numerics.linear.covariance import ErrorAssumption
from bundlereg.numerics.linear.iv import Moments
from bundlereg.numerics.linear.orthogonality import Equation, MomentSystem
from bundlereg.numerics.sampling.bootstrap import Clusters
from bundlereg.sample import Sample


class Refit(NamedTuple):
    """The estimate on one resample, and which of its entries the resample identifies.

    `effects` are the absorbed ones, if the estimator does not find them by least squares.
    """

    params: pd.Series
    identified: Mask
    effects: list[Floats] | None = None


#: Maps how often each cluster is drawn to the estimate on that resample.
Resampler = Callable[[Ints], Refit]


@dataclass(frozen=True)
class Linearisation:
    """A model's linear approximation, from which the sets that are valid under weak instruments are found."""

    #: The free parameters.
    names: tuple[str, ...]
    #: Their estimates.
    centre: Floats
    #: Which of them need instruments.
    endogenous: Mask
    #: Maps their values to the linear regression that has the model's residuals and derivatives there.
    moments_at: Callable[[Floats], Moments]
    #: Whether the model is linear, so that the regression is the same everywhere.
    exact: bool = False
    #: The standard deviations, which stand for their squares here.
    squared: tuple[str, ...] = ()


class Estimator(ABC):
    """A way to estimate a family's parameters on a sample."""

    #: Whether it searches from starting values, at which a first weight can be computed.
    searches = False
    #: Whether it iterates even for one step, and so may stop short.
    iterates = False
    #: Whether it tries as many `starts` as it is asked to.
    tries_starts = False
    #: Whether a formula gives its covariance. If not, only the bootstrap does.
    has_analytic_errors = True
    #: Whether it has a regression. A calibration has none, and so no instruments and no sampling error.
    has_regression = True
    #: Whether it is one linear regression, which LIML can solve.
    is_linear = False
    #: A cost equation that is estimated with demand.
    supply: CostEquation | None = None

    def __init__(self, sample: Sample, family: Family) -> None:
        self.sample = sample
        self.family = family
        clash = set(family.names) & set(sample.design.names)
        if clash:
            raise DataError(f"The regressor {clash.pop()!r} has the name of one of the model's parameters. Rename it.")

    @property
    def names(self) -> list[str]:
        """All parameters: the regressors' coefficients, then the family's own."""
        return [*self.sample.design.names, *self.family.names]

    @property
    def is_joint(self) -> bool:
        """Whether a cost equation or a survey adds its moments to those of demand."""
        return False

    def starting_names(self, options: Options) -> list[str]:
        """The free parameters whose values in `start` it reads."""
        return [name for name in self.family.names if name not in options.fixed] if self.iterates else []

    @abstractmethod
    def regression(self, options: Options) -> Regression:
        """The linear part of demand, which the checks of the design read before anything is solved."""

    @abstractmethod
    def estimate(self, options: Options, linear: Regression) -> Estimate:
        """Solve, given the `regression` of these options. It warns of nothing: the checks read its evidence."""

    def again(self, options: Options) -> Estimate:
        """The estimate under other options, for a model that has been through the checks."""
        return self.estimate(options, self.regression(options).identified())

    def reassess(self, estimate: Estimate, options: Options) -> Estimate:
        """A finished estimate's covariance, tests and evidence, under options that differ only in their errors.

        A closed form is simply computed again. An estimator that searches goes on from where its search ended.
        """
        return self.again(options)

    def depends_on_clusters(self, options: Options) -> bool:
        """Whether the estimate itself would change with the clusters."""
        return options.steps != 1 or options.reweight_at_start

    @abstractmethod
    def resampler(self, estimate: Estimate, clusters: Groups) -> Resampler:
        """The function that repeats this estimation on a resample of the `clusters`: one draw of the bootstrap."""

    def linearisation(self, estimate: Estimate) -> Linearisation:
        """The model as a linear regression near any parameters."""
        raise DataError("This needs an estimate from moment equalities and instruments, which this result is not.")

    def conditions(self, estimate: Estimate) -> MomentConditions:
        """The moment conditions at the estimate, for tests of some of them."""
        linear = self.linearisation(estimate)
        moments = linear.moments_at(linear.centre)
        demand = Equation(moments.basis, moments.x, moments.residuals(linear.centre))
        return MomentConditions(MomentSystem([demand]), [Instruments.of(self.sample)], linear.names)

    def clusters(self, options: Options) -> Clusters:
        """What a bootstrap resamples: the fit's clusters, or else the markets."""
        return Clusters(options.errors.clusters or (self.sample.rows_by_market,))

    def analytic_errors(self, options: Options) -> ErrorAssumption:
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
        """The same estimator with these excluded instruments in place of its own."""
        return self.on(self.sample.with_instruments(instruments["demand"]))

    def on(self, sample: Sample) -> Self:
        """The same estimator on a sample with other instruments."""
        other = copy.copy(self)
        other.sample = sample
        return other

    def dependent(self, delta: Floats) -> Floats:
        """The left side of the regression, given mean utility."""
        return delta

    def full_iv(self, estimate: Estimate) -> Any:
        """linearmodels' 2SLS on the rows of the fit, for an estimate that was not read from it."""
        raise DataError("`iv` exists for models that are one linear regression, which this one is not.")
