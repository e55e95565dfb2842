"""A fit's settings as an estimator works with them."""

from dataclasses import dataclass, replace

from bundlereg.numerics.linear.covariance import ErrorAssumption
from bundlereg.parallel import Workers


@dataclass(frozen=True)
class Options:
    """The arguments of `fit`, checked and with their defaults filled in."""

    cov_type: str | None
    #: The names of what is clustered on.
    cluster: tuple[str, ...]
    #: The assumption behind the analytic covariance and the diagnostics.
    errors: ErrorAssumption
    #: The steps of GMM: 1, 2 or "iterate".
    steps: int | str
    #: Starting values by name.
    start: dict[str, float]
    #: How many starting points a search tries.
    starts: int
    fixed: dict[str, float]
    constrained: bool
    #: The number of bootstrap draws.
    reps: int
    seed: int
    workers: Workers
    #: Whether the first step's weight is computed at the starting values.
    reweight_at_start: bool = False
    #: "liml" or "fuller", where one of those takes the place of 2SLS.
    k_class: str | None = None
    #: After `with_errors`, the assumption under which the estimate was made, if that is another and matters to it.
    first_errors: ErrorAssumption | None = None

    @property
    def weighting(self) -> ErrorAssumption:
        """The assumption behind the estimate itself: its GMM weight, or the halves of its jackknife."""
        return self.first_errors or self.errors

    @property
    def is_efficient(self) -> bool:
        """Whether the GMM weight is the inverse of the moments' variance under the `errors`."""
        return self.steps != 1 and self.first_errors is None

    def assuming(self, errors: ErrorAssumption) -> "Options":
        """The options of a new fit, whose estimate and covariance both rest on these errors."""
        return replace(self, errors=errors, first_errors=None)

    @property
    def is_analytic(self) -> bool:
        """Whether the covariance comes from a formula."""
        return self.cov_type not in (None, "bootstrap")

    @property
    def cov_label(self) -> str:
        """The covariance's name in the summary."""
        if self.cluster and self.cov_type:
            counts = (f"{name} ({groups.count:,})" for name, groups in zip(self.cluster, self.errors.clusters))
            return "clustered by " + " and ".join(counts)
        return self.cov_type or "none"

    def method(self, one_step: str) -> str:
        """The estimator's name, given what its first step is called."""
        name = {1: one_step, 2: "two-step GMM", "iterate": "iterated GMM"}[self.steps]
        return "constrained " + name if self.constrained else name
