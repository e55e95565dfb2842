"""Everything that a user chose for a fit, in one record from which every derived result starts."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

from bundlereg.choices import CovType, FitMethod, GmmSteps, Progress
from bundlereg.data.columns import as_list
from bundlereg.economy.account import Account
from bundlereg.errors import DataError
from bundlereg.estimators.options import Options
from bundlereg.fitting import clusters
from bundlereg.numerics.linear.covariance import MOST_WAYS, ErrorAssumption
from bundlereg.parallel import Workers
from bundlereg.require import parameter_values, require_choice, require_count, require_names, require_seed
from bundlereg.sample import Sample

#: statsmodels' and linearmodels' names for the kinds of covariance.
_SPELLINGS: dict[CovType, CovType] = {
    "HC0": "robust",
    "unadjusted": "nonrobust",
    "cluster": "robust",
    "clustered": "robust",
}
#: The settings that a result's methods give, and `fit` does not take.
_NOT_OF_FIT = ("account", "first_cluster")


@dataclass(frozen=True)
class Settings:
    """The arguments of `fit`, which describes them, and the `account` of prices that `assuming` gave.

    `first_cluster` is set by `with_errors`, if the estimate rests on other clusters than its errors now do.
    """

    cov_type: CovType = "robust"
    cluster: tuple[str, ...] = ()
    method: FitMethod = None
    steps: GmmSteps = 1
    start: dict[str, float] = field(default_factory=dict)
    starts: int = 1
    fixed: dict[str, float] = field(default_factory=dict)
    constrained: bool = False
    center: bool = False
    reweight_at_start: bool = False
    small_sample: bool = True
    reps: int = 200
    seed: int = 0
    n_jobs: int = 1
    progress: Progress = "auto"
    account: Account = field(default_factory=Account)
    first_cluster: tuple[str, ...] | None = None

    @classmethod
    def read(cls, names: Sequence[str], **given: Any) -> "Settings":
        """Check what the user gave for a model with these parameters. The rest keep their defaults."""
        given = vars(cls()) | given
        require_names("cov_type", given["cov_type"], several=False)
        require_names("cluster", given["cluster"])
        require_choice("cov_type", given["cov_type"], CovType)
        cluster = tuple(as_list(given["cluster"]))
        if given["cov_type"] in ("cluster", "clustered") and not cluster:
            raise DataError("Clustered errors need the column to cluster by, as in `fit(cluster='market')`.")
        cov_type = _SPELLINGS.get(given["cov_type"], given["cov_type"])
        if cluster and cov_type == "nonrobust":
            raise DataError(f"`cluster=` does not go with `cov_type={cov_type!r}`. Leave one of the two out.")
        if len(cluster) > MOST_WAYS or not all(isinstance(name, str) for name in cluster):
            raise DataError("`cluster` takes one column name, or a list of two. Write `'a:b'` for an interaction.")
        if isinstance(given["steps"], float) and given["steps"].is_integer():  # as R passes it
            given["steps"] = int(given["steps"])
        require_choice("steps", given["steps"], GmmSteps)
        _require_method(given["method"], given["steps"])
        for name in ("constrained", "center", "reweight_at_start", "small_sample"):
            require_choice(name, given[name], bool)
            given[name] = bool(given[name])
        Workers(given["n_jobs"], given["progress"])  # which refuses bad values
        checked: dict[str, Any] = {
            "cov_type": cov_type,
            "cluster": cluster,
            "start": parameter_values("start", given["start"], names),
            "starts": require_count("starts", given["starts"], 1),
            "fixed": parameter_values("fixed", given["fixed"], names),
            "reps": require_count("reps", given["reps"], 2),
            "seed": require_seed(given["seed"]),
        }
        return cls(**given | checked)

    @property
    def arguments(self) -> dict[str, Any]:
        """The settings that are arguments of `fit`, by name."""
        names = [setting.name for setting in fields(self) if setting.name not in _NOT_OF_FIT]
        return {name: getattr(self, name) for name in names}

    def differing_from(self, other: "Settings") -> set[str]:
        """The names of the arguments that have another value in the `other` settings."""
        return {name for name, value in self.arguments.items() if value != getattr(other, name)}

    def options(self, sample: Sample) -> Options:
        """The settings as an estimator works with them, on the rows of this sample."""
        kind = self.cov_type if self.cov_type in ("HC1", "nonrobust") else "robust"
        ways = tuple(clusters.groups_of(name, sample) for name in self.cluster)
        errors = ErrorAssumption(str(kind), ways, self.center, self.small_sample)
        first_errors = None
        if self.first_cluster is not None:
            first_ways = tuple(clusters.groups_of(name, sample) for name in self.first_cluster)
            first_errors = replace(errors, clusters=first_ways)
        return Options(
            cov_type=self.cov_type,
            cluster=self.cluster,
            errors=errors,
            first_errors=first_errors,
            steps=self.steps,
            start=self.start,
            starts=self.starts,
            fixed=self.fixed,
            constrained=self.constrained,
            reps=self.reps,
            seed=self.seed,
            workers=Workers(self.n_jobs, self.progress),
            reweight_at_start=self.reweight_at_start,
            k_class=self.method,
        )

    def cluster_columns(self, sample: Sample) -> list[str]:
        return [column for name in self.cluster for column in clusters.columns_in(name, sample)]

    def defaults_beside(self, given: dict[str, Any]) -> dict[str, Any]:
        """The arguments that a later fit inherits from this one, beside those that it was `given`.

        A later fit that asks for unclustered errors does not inherit `cluster`, and one that asks for clusters does
        not inherit `"nonrobust"`. One that asks for steps of GMM does not inherit `method`. `cov_type=None` is never
        inherited.
        """
        inherited = self.arguments
        if "cov_type" in given and given["cov_type"] not in ("bootstrap", "cluster", "clustered", None):
            del inherited["cluster"]
        if self.cov_type is None or (given.get("cluster") is not None and self.cov_type == "nonrobust"):
            del inherited["cov_type"]
        if given.get("steps", 1) != 1:
            del inherited["method"]
        return {name: value for name, value in inherited.items() if name not in given}


def _require_method(method: Any, steps: GmmSteps) -> None:
    try:
        require_choice("method", method, FitMethod)
    except DataError as error:
        raise DataError(f"{error} Leave it out for 2SLS, and use `steps=2` for two-step GMM.") from None
    if method is not None and steps != 1:
        raise DataError(f"`method={method!r}` has no GMM weight, so it does not go with `steps={steps!r}`. Drop one.")
