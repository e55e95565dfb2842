"""Summaries and other small results, in the forms that R keeps through `saveRDS`."""

import pickle
from dataclasses import replace
from typing import Any

import pandas as pd

import bundlereg
from bundlereg.bridge.advice import in_r
from bundlereg.bridge.lm_names import LmNames
from bundlereg.errors import DataError
from bundlereg.report.cells import cells_of, title_of
from bundlereg.report.rounding import rounded
from bundlereg.report.summary import Summary
from bundlereg.results.compare import Comparison
from bundlereg.results.explanation import Explanation
from bundlereg.results.resampled import WithErrors

#: Significant figures enough to see whether a variant matters.
_FIGURES_OF_A_VARIANT = 3


def forms(shown: Summary) -> dict[str, Any]:
    """All that R can then show without Python. The advice is in R's syntax, except in LaTeX, which leaves it out."""
    facts = {name: in_r(fact) for name, fact in shown.facts.items()}
    reworded = replace(shown, facts=facts, notes=[in_r(note) for note in shown.notes])
    # The rows' titles are a column, since R's row names can be neither blank nor repeated.
    header, *body = cells_of(shown.tables[0])
    return {
        "text": reworded.as_text(),
        "markdown": reworded.as_markdown(),
        "html": reworded.as_html(),
        "csv": reworded.as_csv(),
        "latex": shown.as_latex(),
        "table": pd.DataFrame(body, columns=["term", *header[1:]]),
        "shown": kept(shown),
    }


def kept(result: Any) -> dict[str, Any]:
    """A result as a pickle, which serves one version only."""
    return {"version": bundlereg.__version__, "pickle": pickle.dumps(result)}


def restored(stored: dict[str, Any]) -> Any:
    remedy = "It still prints, and keeps its tables. For more than that, make it again."
    if stored["version"] != bundlereg.__version__:
        raise DataError(f"This result was stored by version {stored['version']}. {remedy}")
    try:
        return pickle.loads(stored["pickle"])
    except Exception as error:  # another version of pandas may raise anything
        raise DataError(f"This result was stored by another installation. {remedy}") from error


def estimates(result: WithErrors | Explanation, **options: Any) -> pd.DataFrame:
    """A row for each figure, with broom's column names. The `options` are those of `conf_int`."""
    values = result.params if isinstance(result, Explanation) else result.estimate
    ends = result.conf_int(**options)
    columns = {"estimate": values, "std.error": result.bse, "conf.low": ends[0], "conf.high": ends[1]}
    table = pd.DataFrame({name: column.to_numpy() for name, column in columns.items()})
    terms = [":".join(map(str, label)) if isinstance(label, tuple) else title_of(label) for label in values.index]
    return table.set_axis(pd.Index(terms, name="term"))


def compared(comparison: Comparison) -> pd.DataFrame:
    """A row for each estimate that a comparison shows, with its 95% interval."""
    table = comparison._table  # noqa: SLF001
    assert table is not None
    by_column = {}
    for title, column in table.columns.items():
        figures = {"estimate": column.params, "std.error": column.bse, "p.value": column.pvalues}
        if column.changes is not None:
            figures |= {"conf.low": column.changes.lower, "conf.high": column.changes.upper}
        elif column.ends is not None:
            figures |= {"conf.low": column.ends[0], "conf.high": column.ends[1]}
        terms = [term for term in comparison.params.index if term in column.params.index]
        by_column[title] = pd.DataFrame(figures).loc[terms]
    names = ["estimate", "std.error", "p.value", "conf.low", "conf.high"]
    return pd.concat(by_column, names=["column", "term"]).reindex(columns=names).reset_index()


def of_variants(table: pd.DataFrame) -> Summary:
    """A sensitivity table, with each variant's note beneath it."""
    table = table.set_index("variant")
    cells = table.drop(columns="note").astype(str)
    for name in table.select_dtypes("number"):
        cells[name] = rounded(table[[name]], figures=_FIGURES_OF_A_VARIANT)[name]
    notes = [f"{variant}: {note}" for variant, note in table["note"].items() if note]
    return Summary("Sensitivity", {}, [cells], notes)


def other_fit(kind: str, table: pd.DataFrame, nobs: int | None, beside: list[Any]) -> Any:
    """A fit of another R package, such as `lm`'s, as `compare` reads one of statsmodels.

    It shares its rows with any of the fits `beside` it that go by `lm`'s names.
    """
    table = table.rename(index=LmNames.carried_by(beside).own)
    parts: dict[str, Any] = {name: table[name] for name in ("params", "bse", "pvalues")}
    parts["conf_int"] = lambda _: table[["lower", "upper"]]
    if nobs is not None:
        parts["nobs"] = nobs
    return type(kind, (), parts)()
