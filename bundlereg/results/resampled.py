"""A statistic with its errors, from the bootstrap or from the delta method."""

from abc import abstractmethod
from dataclasses import dataclass, field
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.arrays import Mask
from bundlereg.choices import BootstrapIntervalKind, DeltaIntervalKind
from bundlereg.errors import counted, listing
from bundlereg.estimators.estimate import Estimate
from bundlereg.fitting.intervals import Plan
from bundlereg.inference.confidence import ALPHA, critical_value, normal_intervals, percentile_frame, require_level
from bundlereg.inference.spread import VALUES, AlongAxes, Question
from bundlereg.notes import Notes
from bundlereg.report.cells import with_rows_beneath
from bundlereg.report.marks import RAN_AWAY
from bundlereg.report.rounding import coefficients
from bundlereg.report.rows import Shown
from bundlereg.report.summary import Summary, Tabulated
from bundlereg.require import require_choice
from bundlereg.results.statistic import Statistic
from bundlereg.unused import warn_unused


@dataclass(frozen=True, repr=False)
class WithErrors(Tabulated):
    """A statistic's `estimate`, as one series, with its errors and intervals."""

    estimate: pd.Series
    notes: Notes = field(kw_only=True)
    #: The entries that are parameters which ran away. They are held fixed, so their zero spread means nothing.
    _ran_away: tuple[str, ...] = field(default=(), kw_only=True)
    #: The rows and the columns of a statistic that is a frame.
    _shape: tuple[pd.Index, pd.Index] | None = field(default=None, kw_only=True)

    @property
    @abstractmethod
    def bse(self) -> pd.Series: ...

    @abstractmethod
    def conf_int(self, alpha: float = ALPHA) -> pd.DataFrame: ...

    @abstractmethod
    def _heading(self) -> tuple[str, dict[str, str]]:
        """The summary's title and facts."""

    def summary(
        self,
        alpha: float = 0.05,
        *,
        keep: Any = None,
        drop: Any = None,
        digits: int | None = None,
        title: str | None = None,
    ) -> Summary:
        """A frame keeps its shape, with each error beneath its cell. The arguments are those of a fit's `summary`."""
        usual_title, facts = self._heading()
        shown = Shown.read(usual_title, keep=keep, drop=drop, digits=digits, title=title)
        facts = self.notes.state() | facts
        if self._shape is None:
            return Summary(shown.title, facts, [self._as_list(alpha, shown)], self.notes)
        warn_unused(Notes(), "the summary of a frame shows errors, and no intervals", alpha=alpha != ALPHA)
        notes = [*self.notes, "Standard errors are in parentheses."]
        return Summary(shown.title, facts, [self._as_frame(*self._shape, shown)], notes)

    def _as_list(self, alpha: float, shown: Shown) -> pd.DataFrame:
        values = np.column_stack([self.estimate, self.bse, self.conf_int(alpha)])
        titles = ["estimate", "std err", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        table = shown.rows(pd.DataFrame(values, self.estimate.index, titles))
        text = coefficients(table, table["std err"], shown.digits)
        text.loc[[label in self._ran_away for label in text.index], "std err"] = RAN_AWAY
        return text

    def _as_frame(self, rows: pd.Index, columns: pd.Index, shown: Shown) -> pd.DataFrame:
        def shaped(values: pd.Series) -> pd.DataFrame:
            return shown.rows(pd.DataFrame(values.to_numpy().reshape(len(rows), len(columns)), rows, columns))

        estimates = shaped(self.estimate)
        errors = shaped(self.bse)
        # They are rounded together, so that both have the same decimals.
        text = coefficients(pd.concat([estimates, errors]), pd.concat([errors, errors]), shown.digits)
        in_parentheses = text.iloc[len(errors) :].map(lambda cell: cell and f"({cell})")
        return with_rows_beneath(text.iloc[: len(estimates)], in_parentheses)

    @property
    def _held(self) -> Mask:
        return np.array([label in self._ran_away for label in self.estimate.index], bool)


@dataclass(frozen=True, repr=False)
class Bootstrap(WithErrors):
    """A statistic's `estimate`, and its `draws` with one row for each that succeeded. `failed` counts the others."""

    draws: pd.DataFrame
    failed: int
    kind: str

    @property
    def bse(self) -> pd.Series:
        """The standard deviation of the draws."""
        return self.draws.std().mask(self._held)

    def conf_int(self, alpha: float = 0.05, kind: BootstrapIntervalKind = "percentile") -> pd.DataFrame:
        """Percentile or `"normal"` intervals of level 1 - `alpha`, in columns 0 and 1."""
        require_level(alpha)
        require_choice("kind", kind, BootstrapIntervalKind)
        if kind == "percentile":
            ends = percentile_frame(self.draws, alpha)
            ends.loc[self._held] = np.nan
            return ends
        return normal_intervals(self.estimate, self.bse, alpha)

    def _heading(self) -> tuple[str, dict[str, str]]:
        facts = {"Kind": self.kind, "Draws": f"{len(self.draws)} used, {self.failed} failed"}
        return "Bootstrap" if self._shape else "Bootstrap, with percentile intervals", facts


@dataclass(frozen=True, repr=False)
class DeltaMethod(WithErrors):
    """A statistic's `estimate`, with errors from its derivatives in the parameters and the absorbed effects."""

    _errors: pd.Series
    _spread: AlongAxes
    _cov_type: str
    #: The degrees of freedom of the fit's t distribution, or None for the normal.
    df: int | None

    @property
    def bse(self) -> pd.Series:
        """The standard errors, sqrt(g' V g) for the statistic's gradient g and the covariance V."""
        return self._errors.mask(self._held)

    def conf_int(self, alpha: float = 0.05, kind: DeltaIntervalKind = None) -> pd.DataFrame:
        """Intervals of level 1 - `alpha`, in columns 0 and 1.

        They follow the statistic's curvature, and so need not be symmetric. With `kind="normal"` they are the estimate
        less and plus a critical value times `bse`.
        """
        require_level(alpha)
        require_choice("kind", kind, DeltaIntervalKind)
        if kind == "normal":
            return normal_intervals(self.estimate, self.bse, alpha, self.df)
        steps = critical_value(alpha, self.df) / self._spread.step
        ends = pd.DataFrame(self._spread.ends(itemgetter(VALUES), steps).T, self.estimate.index)
        ends.loc[self._held] = np.nan
        return ends

    def _heading(self) -> tuple[str, dict[str, str]]:
        return "Delta method", {"Covariance": self._cov_type}


def with_uncertainty(statistic: Statistic, question: Question, plan: Plan) -> Bootstrap | DeltaMethod:
    """Carry out a plan for a statistic."""
    notes = Notes()
    found = plan.run(question, notes)
    fitted = plan.fit.estimate
    estimate = statistic.estimate
    values = pd.DataFrame(found.spread.values(itemgetter(VALUES)), columns=estimate.index)
    is_partly_known = values.isna().any() & values.notna().any()
    if is_partly_known.any():
        notes.warn(
            "missing-in-draws",
            f"{counted(is_partly_known.sum(), 'value')} are missing in some draws, and use only the others.",
        )
    if fitted.ran_away:
        notes.add(f"These errors hold {listing(fitted.ran_away)}, which ran away, where the search stopped.")
    unmoved = estimate.index[values.min() == values.max()]
    ran_away = tuple(set(fitted.ran_away).intersection(unmoved))
    shared: dict[str, Any] = {"notes": notes, "_ran_away": ran_away, "_shape": statistic.shape}
    if isinstance(found.spread, AlongAxes):
        errors = pd.Series(found.errors, estimate.index)
        return DeltaMethod(estimate, errors, found.spread, fitted.cov_type, fitted.df_tests, **shared)
    return Bootstrap(estimate, values, found.spread.failed, _kind_in_words(found.kind, fitted), **shared)


def _kind_in_words(kind: str, fitted: Estimate) -> str:
    cluster = fitted.options.cluster
    return " and ".join(cluster) if cluster and kind != "parametric" else kind
