"""The outcome of a fit, and the evidence that its checks read."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from bundlereg.arrays import Floats, Mask
from bundlereg.estimators.options import Options
from bundlereg.families.interface import Family
from bundlereg.numerics.linear.diagnostics import ChiSquareTest
from bundlereg.numerics.linear.iv import Moments, Steps
from bundlereg.numerics.sampling.sales import CountResiduals


@dataclass(frozen=True)
class Identification:
    """The endogenous terms, the excluded instruments, the first stage, and the test of overidentification."""

    endogenous: tuple[str, ...] = ()
    instruments: tuple[str, ...] = ()
    first_stage: pd.DataFrame | None = None
    overidentification: ChiSquareTest | None = None


@dataclass(frozen=True)
class Recovered:
    """What an estimator finds beside the parameters. Where a field is None, results compute it in the usual way."""

    #: Mean utility.
    delta: Floats | None = None
    #: The absorbed effects, if they are not those of least squares.
    effects: list[Floats] | None = None
    #: Estimated shares, which replace the sample's in all that follows the fit.
    shares: Floats | None = None
    #: Given the counts and its market's factor, each share has a gamma distribution with this shape.
    shapes: Floats | None = None
    #: The expected sales of observed bundles, as `Family.bundle_law` gives them.
    bundle_sales: Floats | None = None


@dataclass(frozen=True)
class Matched:
    """What a fit matches beside shares: `micro` moments, a calibration's `targets`, or prices under a `game`.

    `facts` describe a cost equation, as lines of the summary.
    """

    micro: pd.DataFrame | None = None
    targets: pd.DataFrame | None = None
    game: str | None = None
    facts: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class FirstStage:
    """What the check of weak instruments reads.

    `strength` is the conditional F of each `endogenous` column of the `moments`. `residuals` are xi, which the bounds
    estimator does not have. `ignored` names any clusters that were too few for that F.
    """

    strength: pd.Series
    moments: Moments
    endogenous: Mask
    residuals: Floats | None
    ignored: str | None = None

    @property
    def title(self) -> str:
        """What a message calls the `strength`."""
        return "conditional F" if self.ignored is None else f"conditional F without {self.ignored}"


@dataclass(frozen=True)
class RowWeights:
    """How demand's rows move the estimate: its error is `bread` @ `basis`' xi. The bread has a line for each parameter.

    `residuals` are xi, which the bounds estimator does not have.
    """

    basis: Floats
    bread: pd.DataFrame
    residuals: Floats | None


@dataclass(frozen=True)
class Evidence:
    """What an estimator saw on its way. It warns of nothing itself: the checks read this, and it is then discarded."""

    #: Why a search did not converge, in sentences.
    stopped_short: tuple[str, ...] = ()
    #: The constraints that bind, in words.
    binding: tuple[str, ...] = ()
    #: The parameters at their lower bounds, which the others' standard errors take as fixed.
    at_floor: tuple[str, ...] = ()
    #: For each parameter that went where it has no effect left, the explanation.
    stalls: dict[str, str] = field(default_factory=dict)
    #: Those of the `stalls` that ran away and took other parameters along.
    took_others: tuple[str, ...] = ()
    first_stage: FirstStage | None = None
    #: Where instruments were fitted to the data, the first stage on the columns that they were fitted on.
    sources: FirstStage | None = None
    #: For each parameter that the bounds search over, the analogue of a first-stage F with the cells as instruments.
    strength_of_cells: dict[str, float] = field(default_factory=dict)
    #: Computes each row's part in the errors of the parameters of price and substitution, by parameter.
    influences: Callable[[], dict[str, Floats]] = dict
    #: The part of the parameters' covariance that comes from surveys, and so from no row.
    from_surveys: pd.DataFrame | None = None
    row_weights: RowWeights | None = None
    #: The same for all the parameters of a joint fit. Its basis has each row's part in every moment, with xi of one.
    stacked_rows: RowWeights | None = None
    #: What count moments leave unexplained.
    counts: CountResiduals | None = None
    #: Whether a two-way covariance had negative eigenvalues, which were set to zero.
    mended: bool = False
    #: Numbers that only this estimator's checks read.
    figures: dict[str, float] = field(default_factory=dict)
    #: Notes for the summary.
    remarks: tuple[str, ...] = ()


@dataclass(frozen=True)
class Estimate:
    """The parameters, their covariance, and all else that an estimator reports."""

    params: pd.Series
    #: In the order of `params`, with zeros for those that are fixed.
    covariance: Floats | None
    fixed: tuple[str, ...]
    converged: bool
    #: The names of the estimator and of the covariance, as the summary shows them.
    method: str
    cov_type: str
    df_resid: int
    #: The degrees of freedom of t tests, or None where tests use the normal distribution.
    df_tests: int | None
    options: Options
    identification: Identification = Identification()
    recovered: Recovered = Recovered()
    matched: Matched = field(default_factory=Matched)
    evidence: Evidence = field(default_factory=Evidence)
    #: Further statistics for `glance()`.
    details: dict[str, Any] = field(default_factory=dict)
    #: The objective's gradient, for an estimator that searches.
    gradient: pd.Series | None = None
    #: Those of the `fixed` that have no finite estimate, and are held where the search stopped.
    ran_away: tuple[str, ...] = ()
    #: Each parameter's least and greatest value, if the estimator can have a set of solutions.
    ranges: pd.DataFrame | None = None
    #: The bootstrap's estimates, as draws by parameters.
    draws: Floats | None = None
    #: How the free parameters move with the moments, as parameters by moments.
    bread: Floats | None = None
    #: Where a search ended, in its own terms, and its weight. `Estimator.reassess` starts from that.
    solved: Steps | None = None
    #: A standard deviation near zero is normal only in its square. For each, the square's standard error over its own.
    squared: dict[str, float] = field(default_factory=dict)
    #: linearmodels' result, if the estimate was read from one.
    iv: Any = None

    def __getstate__(self) -> dict[str, Any]:
        """What is pickled: all but `iv` and the evidence, which hold several copies of the data."""
        return vars(self) | {"iv": None, "evidence": Evidence()}

    @property
    def set_identified(self) -> list[str]:
        """The parameters that differ between the estimator's solutions."""
        return [] if self.ranges is None else list(self.ranges.index[self.ranges.upper > self.ranges.lower])

    def family_at_shares(self, family: Family) -> Family:
        """The family at the shares that results use: the estimated ones if there are any, and else the sample's."""
        recovered = self.recovered
        return family if recovered.shares is None else family.given_counts(recovered.shares, recovered.bundle_sales)

    def mean_utility(self, family: Family) -> Floats:
        return family.mean_utility(self.params) if self.recovered.delta is None else self.recovered.delta
