"""Formulas that run, but probably do not say what the user meant."""

import re

import numpy as np

from bundlereg.arrays import Floats
from bundlereg.data.columns import Columns
from bundlereg.errors import BundleRegError, IdentificationWarning, InvalidModelWarning, listing
from bundlereg.families.interface import Family
from bundlereg.formula import design
from bundlereg.formula.language.terms import expression, names_in, variables
from bundlereg.notes import Notes
from bundlereg.sample import Sample

#: Columns are compared with price on about this many rows, and a pattern needs at least so many distinct values.
_ROWS, _EVIDENCE = 600, 15


def review(sample: Sample, family: Family, notes: Notes) -> None:
    _unused_instruments(sample, notes)
    _nothing_endogenous(sample, family, notes)
    if not family.shares_are_money:
        _price_on_the_left(sample, notes)
    _made_from_price(sample, family, notes)
    _blank_labels(sample, notes)


def _unused_instruments(sample: Sample, notes: Notes) -> None:
    found = [name for name in sample.table.columns.names if re.fullmatch(r"demand_instruments\d*", name)]
    if found and not sample.design.instrumented:
        notes.warn(
            f"This fit uses no instruments. Unlike PyBLP, it takes them from the formula alone, so write "
            f"`{' '.join(sample.observed.formula.split())} | {' + '.join(found)}`.",
            IdentificationWarning,
        )


def _nothing_endogenous(sample: Sample, family: Family, notes: Notes) -> None:
    made = sample.design
    # A price term that the formula itself lists as exogenous is meant, if the instruments have other work to do.
    if made.instrumented and not made.endogenous.any() and not (family.depends_on_price and family.names):
        notes.warn(
            (
                "No regressor is endogenous"
                if family.names
                else "No term is endogenous, so the instruments do not matter"
            )
            + f". Only terms that involve {sample.table.roles.price!r} are endogenous by default: name the price "
            "column with `price=`, or write `[x ~ z]`.",
            IdentificationWarning,
        )


def _price_on_the_left(sample: Sample, notes: Notes) -> None:
    """Revenue over price is a quantity, and is sound. Price times units is not."""
    observed, price = sample.observed, sample.table.roles.price
    code, frame = observed.specification.share, sample.table.columns.frame
    if price not in frame or price not in names_in(expression(code))[0]:
        return
    try:
        doubled = design.shares(code, Columns(frame.assign(**{price: 2 * sample.table.price})), observed.context)
    except BundleRegError:
        return
    if np.nanmedian(doubled - observed.recorded) >= 0:
        notes.warn(
            f"The left side, `{code}`, holds the price, but the model takes it for units per consumer. If it is a "
            "share of a budget, own elasticities are short by one, and costs and counterfactuals are wrong. Divide "
            "units by the number of potential consumers instead, or pass `budget=`.",
            InvalidModelWarning,
        )


def _blank_labels(sample: Sample, notes: Notes) -> None:
    """R's `read.csv` gives empty text for an empty cell."""
    columns, specification = sample.table.columns, sample.observed.specification
    for name in variables([*specification.regressors, *specification.instruments]):
        if name in columns and columns[name].dtype.kind in "OU":
            blank = [label for label in columns[name].unique() if isinstance(label, str) and not label.strip()]
            if blank:
                notes.warn(
                    f"{name!r} is blank in {columns.where(columns[name].isin(blank).to_numpy())}, which counts as a "
                    "level of its own. If those values are unknown, make them missing; if not, give them a name."
                )


def _made_from_price(sample: Sample, family: Family, notes: Notes) -> None:
    table, made = sample.table, sample.design
    markets, price = table.markets.groups, table.roles.price
    step = max(1, len(table) // _ROWS)
    rows = np.flatnonzero((np.arange(markets.count) % step == 0)[markets.codes])[: 3 * _ROWS]
    rows = rows[np.isfinite(table.price[rows]) & (table.price[rows] != 0)]

    def numeric(names: list[str]) -> dict[str, Floats]:
        columns = {name: table.columns[name] for name in names if name != price and name in table.columns}
        return {name: of.to_numpy()[rows].astype(float) for name, of in columns.items() if of.dtype.kind in "fi"}

    inputs, prices = numeric([*variables(made.regressors.terms), *family.structure_columns]), table.price[rows]
    if found := [name for name, values in inputs.items() if _follows(values, prices, inputs)]:
        notes.warn(
            f"`{listing(found)}` seems to be computed from {price!r}. It will stay as it is when prices move, so "
            f"elasticities, costs and counterfactuals are wrong. Compute it in the formula, as in `I({price}^2)`, "
            f"`log({price})` or `{price}:x`.",
            InvalidModelWarning,
        )
    instruments = numeric(list(made.instrument_names)) if made.endogenous.any() else {}
    if found := [name for name, values in instruments.items() if _follows(values, prices, {})]:
        notes.warn(
            f"The instrument `{listing(found)}` is a function of {price!r}, so it is as endogenous as the price. "
            "Use one that is not computed from the row's own price.",
            IdentificationWarning,
        )


def _follows(values: Floats, price: Floats, others: dict[str, Floats]) -> bool:
    """Whether a column, where it is not zero, is a simple curve in price, or price times something."""
    known = np.isfinite(values) & (values != 0)
    values, price = values[known], price[known]
    order = np.lexsort([values, price])
    moves, prices = np.sign(np.diff(values[order])), 1 + np.count_nonzero(np.diff(price[order]))
    if prices < _EVIDENCE or np.count_nonzero(moves) < _EVIDENCE:
        return False
    if np.count_nonzero(np.diff(moves[moves != 0])) <= 2:
        return True
    ratio = values / price
    ranked = np.sort(ratio)
    if 1 + np.count_nonzero(np.diff(ranked) > 1e-6 * np.abs(ranked[1:])) <= prices / 2.5:
        return True
    return any(
        abs(of[known][0] - ratio[0]) <= 1e-6 * abs(ratio[0]) and np.allclose(of[known], ratio) for of in others.values()
    )
