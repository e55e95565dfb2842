"""The outcome of a fit, and the evidence that its checks read."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from bundlereg.arrays import Floats, Mask
from bundlereg.estimators.options import Options
from bundlereg.families.interface import Family
from bundlereg.numerics.linear.diagnostics import ChiSquareTest
from bundlereg.numerics.linear.iv import Moments


@dataclass(frozen=True)
class Identification:
    """The endogenous terms, the excluded instruments, their strength, and the test of the spare ones."""

    endogenous: tuple[str, ...] = ()
    instruments: tuple[str, ...] = ()
    first_stage: pd.DataFrame | None = None
    overidentification: ChiSquareTest | None = None


@dataclass(frozen=True)
class Recovered:
    """What an estimator finds beside the parameters, where it has something better than the usual.

    `delta` is mean utility. `effects` are the absorbed ones, if they are not those of least squares. `shares` replace
    the sample's in all that follows the fit; each is the mean of a gamma law with one of the `shapes`.
    """

    delta: Floats | None = None
    effects: list[Floats] | None = None
    shares: Floats | None = None
    shapes: Floats | None = None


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
    """The conditional F that judges each `endogenous` column of the `moments`. The bounds have no `residuals`."""

    strength: pd.Series
    moments: Moments
    endogenous: Mask
    residuals: Floats | None


@dataclass(frozen=True)
class Evidence:
    """What an estimator saw on its way. It warns of nothing itself: the checks read this, and it is then let go.

    `stopped_short` says why a search did not converge. The `binding` constraints are in words, and the errors take the
    parameters in `at_floor` as held. `stalls` explains each parameter that has no effect left; some ran away and
    `took_others` along. `influences` gives each row's on the parameters of price and substitution, and
    `from_surveys` the part of their variances that comes from no row. A two-way covariance with negative eigenvalues
    was `mended`. `figures` are the estimator's own, and `remarks` are notes.
    Where instruments were fitted to the data, `sources` is the first stage on what they were fitted on.
    """

    stopped_short: tuple[str, ...] = ()
    binding: tuple[str, ...] = ()
    at_floor: tuple[str, ...] = ()
    stalls: dict[str, str] = field(default_factory=dict)
    took_others: tuple[str, ...] = ()
    first_stage: FirstStage | None = None
    sources: FirstStage | None = None
    influences: Callable[[], dict[str, Floats]] = dict
    from_surveys: dict[str, float] = field(default_factory=dict)
    mended: bool = False
    figures: dict[str, float] = field(default_factory=dict)
    remarks: tuple[str, ...] = ()


@dataclass(frozen=True)
class Estimate:
    """`df_tests` is None where tests use the normal distribution. `details` are further statistics for `glance()`.

    Those of the `fixed` that `ran_away` have no finite estimate, and are held where the search stopped. `ranges` holds
    each parameter's ends, if the estimator can have a set of solutions. `bread` is how the free parameters move with
    the moments. A standard deviation near zero is normal only in its square: `squared` gives that square's error over
    its own. `iv` is linearmodels' result, if the estimate was read from one.
    """

    params: pd.Series
    covariance: Floats | None
    fixed: tuple[str, ...]
    converged: bool
    method: str
    cov_type: str
    df_resid: int
    df_tests: int | None
    options: Options
    identification: Identification = Identification()
    recovered: Recovered = Recovered()
    matched: Matched = field(default_factory=Matched)
    evidence: Evidence = field(default_factory=Evidence)
    details: dict[str, Any] = field(default_factory=dict)
    gradient: pd.Series | None = None
    ran_away: tuple[str, ...] = ()
    ranges: pd.DataFrame | None = None
    draws: Floats | None = None
    bread: Floats | None = None
    squared: dict[str, float] = field(default_factory=dict)
    iv: Any = None

    def __getstate__(self) -> dict[str, Any]:
        """Without `iv` and the evidence, which hold several copies of the data."""
        return vars(self) | {"iv": None, "evidence": Evidence()}

    def laid(self, family: Family) -> Family:
        """The family over the shares that results use."""
        return family if self.recovered.shares is None else family.over(self.recovered.shares)

    def mean_utility(self, family: Family) -> Floats:
        return family.mean_utility(self.params) if self.recovered.delta is None else self.recovered.delta
