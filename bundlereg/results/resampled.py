"""The bootstrap distribution of a statistic."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Mask
from bundlereg.choices import BootstrapIntervalKind
from bundlereg.errors import ConvergenceError, DataError, counted, listing
from bundlereg.inference.confidence import normal_intervals, percentile_frame, require_level
from bundlereg.notes import Notes
from bundlereg.numerics.sampling import bootstrap
from bundlereg.parallel import Workers
from bundlereg.report.marks import RAN_AWAY
from bundlereg.report.rounding import coefficients
from bundlereg.report.rows import Shown
from bundlereg.report.summary import Summary, Tabulated
from bundlereg.require import require_choice


@dataclass(frozen=True, repr=False)
class Bootstrap(Tabulated):
    """A statistic's `estimate`, and its `draws` with one row for each that succeeded. `failed` counts the others."""

    estimate: pd.Series
    draws: pd.DataFrame
    failed: int
    kind: str
    notes: Notes
    #: The entries that are parameters which ran away. Every draw holds them fixed, so their zero spread means nothing.
    _ran_away: tuple[str, ...] = ()

    @classmethod
    def run(
        cls,
        value: Any,
        draw: Callable[[np.random.Generator], Any],
        kind: str,
        reps: int,
        seed: int,
        workers: Workers,
        review: Callable[[bootstrap.Draws, Notes], None],
        ran_away: tuple[str, ...] = (),
    ) -> "Bootstrap":
        estimate = _flat(value)
        draws = bootstrap.run(partial(_aligned, draw, estimate.index), reps, seed, workers)
        notes = Notes()
        review(draws, notes)
        frame = pd.DataFrame(draws.values, columns=estimate.index)
        partly = frame.isna().any() & frame.notna().any()
        if partly.any():
            notes.warn(
                "missing-in-draws",
                f"{counted(partly.sum(), 'value')} are missing in some draws, and use only the others.",
            )
        if ran_away:
            notes.add(f"Every draw holds {listing(ran_away)}, which ran away, where the search stopped.")
        unmoved = estimate.index[frame.nunique() == 1]
        return cls(
            estimate=estimate,
            draws=frame,
            failed=len(draws.failures),
            kind=kind,
            notes=notes,
            _ran_away=tuple(set(ran_away).intersection(unmoved)),
        )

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

    def summary(
        self,
        alpha: float = 0.05,
        *,
        keep: Any = None,
        drop: Any = None,
        digits: int | None = None,
        title: str | None = None,
    ) -> Summary:
        """The arguments are those of a fit's `summary`."""
        shown = Shown.read("Bootstrap, with percentile intervals", keep=keep, drop=drop, digits=digits, title=title)
        values = np.column_stack([self.estimate, self.bse, self.conf_int(alpha)])
        table = pd.DataFrame(
            values, self.estimate.index, ["estimate", "std err", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        )
        facts = self.notes.state() | {"Kind": self.kind, "Draws": f"{len(self.draws)} used, {self.failed} failed"}
        table = shown.rows(table)
        text = coefficients(table, table["std err"], shown.digits)
        text.loc[[label in self._ran_away for label in text.index], "std err"] = RAN_AWAY
        return Summary(shown.title, facts, [text], self.notes)

    @property
    def _held(self) -> Mask:
        return np.array([label in self._ran_away for label in self.estimate.index], bool)


def _flat(value: Any) -> pd.Series:
    """A statistic as one series of numbers."""
    try:
        if isinstance(value, pd.DataFrame):
            labels = pd.MultiIndex.from_product([value.index.to_flat_index(), value.columns.to_flat_index()])
            return pd.Series(value.to_numpy(float).ravel(), labels)
        if isinstance(value, pd.Series | dict):
            return pd.Series(value).astype(float)
        if np.ndim(value) == 0:
            return pd.Series([float(value)], ["statistic"])
        return pd.Series(np.ravel(value), dtype=float)
    except (TypeError, ValueError):
        raise DataError(
            f"The statistic returned a {type(value).__name__} that is not all numbers. Return a number, an array, "
            "or numeric columns only."
        ) from None


def _aligned(draw: Callable[[np.random.Generator], Any], labels: pd.Index, generator: np.random.Generator) -> Floats:
    """The statistic at one draw, in the order of its `labels` at the estimate."""
    values = _flat(draw(generator))
    if not values.index.equals(labels):
        if not (values.index.is_unique and labels.is_unique):
            raise DataError("The statistic has other labels than at the estimate.")
        values = values.reindex(labels)
    if values.isna().all():
        raise ConvergenceError("The statistic is missing.")
    return values.to_numpy()
