"""How a fit's answers move with the choices behind it: the market size, held parameters, or any other argument."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.data.columns import as_list
from bundlereg.errors import BundleRegError, DataError, OutOfMemoryError, counted, listing, plain, unknown
from bundlereg.fitting.fit import Fit
from bundlereg.notes import Notes, held_back, silenced
from bundlereg.report.cells import title_of
from bundlereg.require import parameter_values
from bundlereg.results.statistic import Statistic

AS_FITTED = "As fitted"
#: The last column, with each variant's warnings or the reason why it failed.
NOTE = "note"
_FAILED = "Failed: "


@dataclass(frozen=True)
class Variant:
    """Other arguments of the model or of `fit`, or a market that is `market_size` times as large."""

    changes: Mapping[str, Any] = field(default_factory=dict)
    market_size: float = 1.0


class Sensitivity(pd.DataFrame):
    """A frame with the fit as it is, and a row for each variant. Its `note` has a row's warnings or its failure."""

    def plot(self, column: Any = None, *, ax: Any = None) -> Any:  # type: ignore[override]  # pandas has a property
        """One `column` by variant, on matplotlib axes. By default it is the first, or the median own elasticity."""
        from bundlereg.report import plots

        figures = [name for name in self.columns if name != NOTE]
        if column is None:
            column = "median own elasticity" if "median own elasticity" in figures else figures[0]
        if column not in figures:
            raise DataError(unknown("column", column, figures))
        has_failed = self[NOTE].str.startswith(_FAILED)
        return plots.variants(self[column], self[NOTE].ne("") & ~has_failed, has_failed, ax)


def variants_of(fit: Fit, market_size: Any, fixed: Any, variants: Any) -> dict[str, Variant]:
    """The arguments of `Results.sensitivity`, checked, as variants by their labels."""
    if fit.drawn is not None or fit.estimate.matched.targets is not None:
        raise DataError(
            "`sensitivity` estimates a model again, so it needs an estimate. For a calibration, call `calibrate` with "
            "each set of targets. To move a parameter and hold the others, use `at`."
        )
    found = {}
    for factor in as_list(market_size):
        if isinstance(factor, bool) or not isinstance(factor, Real) or not 0 < float(factor) < np.inf:
            raise DataError(f"`market_size` lists positive factors, as in `[0.5, 2]`, and not {plain(factor)!r}.")
        found[f"Market size times {factor:g}"] = Variant(market_size=float(factor))
    for name, values in _mapping("fixed", fixed, "{'price': [-1, -2]}").items():
        for value in as_list(values):
            held = parameter_values("fixed", {name: value}, list(fit.estimate.params.index))
            found[f"{name} = {held[name]:g}"] = Variant({"fixed": fit.settings.fixed | held})
    example = "{'Firm effects': {'absorb': 'firm'}}"
    for label, changes in _mapping("variants", variants, example).items():
        if str(label) in [AS_FITTED, *found]:
            raise DataError(f"Two rows would be called {label!r}. Give the variant another name.")
        found[str(label)] = Variant(_mapping("variants", changes, example))
    if not found:
        raise DataError("Say what to vary, with `market_size=[0.5, 2]`, `fixed=` or `variants=`.")
    return found


def table(res: Any, statistic: Any, variants: dict[str, Variant], refit: Callable[[Variant], Any]) -> Sensitivity:
    """The `statistic` of a result, and of each variant. A statistic that fails on the result itself is an error."""
    statistic = _usual_figures if statistic is None else statistic
    rows = {}
    notes = {}
    rows[AS_FITTED], notes[AS_FITTED] = _row(AS_FITTED, statistic, res)
    for label, variant in variants.items():
        rows[label] = pd.Series(dtype=float)
        try:
            with silenced():  # its row has the warnings
                other = refit(variant)
            rows[label], notes[label] = _row(label, statistic, other)
        except OutOfMemoryError:  # the machine's fault, and not the variant's
            raise
        except BundleRegError as error:
            notes[label] = f"{_FAILED}{error}"
    failed = [label for label, note in notes.items() if note.startswith(_FAILED)]
    if failed:
        text = f"{counted(len(failed), 'variant')} failed: {listing(failed)}. The column `note` has the reasons."
        Notes().warn("failed-variants", text)
    frame = pd.concat(rows, axis=1, sort=False).T.rename_axis("variant")
    return Sensitivity(frame.assign(**{NOTE: pd.Series(notes)}))


def _usual_figures(res: Any) -> pd.Series:
    price_names = res.internals.sample.design.regressors.price_names
    return pd.concat([res.params[res.params.index.isin(price_names)], res.economics()])


def _figures(statistic: Any, res: Any) -> pd.Series:
    figures = Statistic.read(statistic, res).estimate
    names = pd.Index([title_of(label) for label in figures.index])
    if names.has_duplicates or NOTE in names:
        raise DataError(f"The statistic's figures become columns, so each needs its own label, and none {NOTE!r}.")
    return figures.set_axis(names)


def _row(label: str, statistic: Any, res: Any) -> tuple[pd.Series, str]:
    """A fit's figures, and the note with its warnings and the statistic's. Those are raised under the row's `label`."""
    with held_back() as held:
        figures = _figures(statistic, res)
    of_statistic = Notes(dict.fromkeys(warning.args[0] for warning in held))
    for note in of_statistic:
        Notes().report(note.prefixed(f"In the row {label!r}: "))
    codes = dict.fromkeys([*res.internals.notes.codes, *of_statistic.codes])
    return figures, f"Warnings: {', '.join(codes)}" if codes else ""


def _mapping(argument: str, given: Any, example: str) -> Mapping[Any, Any]:
    if not isinstance(given, Mapping | None):
        raise DataError(f"`{argument}` takes a dictionary such as `{example}`, and not {plain(given)!r}.")
    return given or {}
