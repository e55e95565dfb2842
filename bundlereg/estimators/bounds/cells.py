"""Which columns define the cells of a bound estimate, and how it treats each effect."""

from collections.abc import Collection
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints
from bundlereg.data.columns import as_list
from bundlereg.data.groups import Groups
from bundlereg.errors import DataError, IdentificationError, counted, listing
from bundlereg.estimators.bounds.effects import BoundEffects
from bundlereg.estimators.regression import Regression
from bundlereg.formula.language.terms import expression, names_in, variables
from bundlereg.numerics.bounds import hypercubes, market_effects
from bundlereg.numerics.bounds.hypercubes import Cells
from bundlereg.numerics.bounds.market_effects import MarketEffects
from bundlereg.numerics.nonlinear.negative_binomial import fit_counts
from bundlereg.sample import Sample
from bundlereg.unused import warn_unused

#: Markets share cells if their sizes are within about this factor. Slack in the bounds falls with one over the size.
SIZE_FACTOR = 4
#: The sizes' range is taken without this part of the rows at each end, so that a few odd markets make no class.
ODD_SIZES = 0.05
#: The paper's common cuts serve a column that has at least this part of its variance within the effects' levels.
LEAST_WITHIN = 0.5
#: A relative difference that rounding explains.
ROUNDING = 1e-9


@dataclass(frozen=True)
class CellChoice:
    """The arguments `cells`, `r_max` and `crossed`."""

    columns: tuple[str, ...] | None
    r_max: int | None
    crossed: bool

    @classmethod
    def read(cls, sample: Sample, cells: Any, r_max: int | None, crossed: bool) -> "CellChoice":
        """Refuse columns that cannot define cells, and warn of an argument that then does nothing."""
        design = sample.design
        columns = None
        numbers = list(_of_formula(sample).values())
        labels: list[Ints] = []
        if cells is not None:
            columns = tuple(dict.fromkeys(as_list(cells)))
            _require_exogenous(sample, columns)
            numbers, labels = _named(sample, columns)

        is_discrete = [hypercubes.is_discrete(values) for values in numbers if np.ptp(values)]
        notes = sample.observed.notes
        if all(is_discrete):
            warn_unused(notes, "no regressor or instrument is continuous", r_max=r_max, crossed=not crossed)
        elif not any(is_discrete) and not labels and not design.effects:
            warn_unused(notes, "no regressor or instrument is a dummy", crossed=not crossed)
        return cls(columns, r_max, crossed)


@dataclass(frozen=True)
class Grouping:
    """The `cells` of a sample's rows, its `effects`, and the way to take out those of markets."""

    cells: Cells
    effects: BoundEffects
    market_effects: MarketEffects | None

    @classmethod
    def of(cls, sample: Sample, linear: Regression, free: list[str], choice: CellChoice) -> "Grouping":
        """`free` names the exogenous regressors whose coefficients are estimated."""
        design = sample.design
        regressors = _exogenous(sample, linear.shown)
        instruments = dict(zip(linear.instruments, design.columns(linear.instruments).T))
        named_numbers, named_labels = _named(sample, choice.columns or ())

        effects = BoundEffects()
        if choice.crossed:
            candidates = {name: regressors[name] for name in free}
            absorbed = list(sample.absorber.effects)
            effects = BoundEffects.of(candidates, absorbed, sample.rows_by_market, named_labels)
        regressors = {name: values for name, values in regressors.items() if name not in effects.names}
        crossed = [effect.groups for effect in effects.crossed]

        if choice.columns is None:
            numbers = [*_without_powers(sample, regressors).values(), *instruments.values()]
            if instruments:
                numbers = _within_effects(numbers, crossed)
            sizes = _size_classes(sample.table.consumers[design.used])
        else:
            _require_instruments(sample, linear, choice.columns)
            numbers = named_numbers
            sizes = None
        labels = [*(groups.codes for groups in crossed), *named_labels]
        cells = hypercubes.cells(numbers, labels, design.nobs, choice.r_max, choice.crossed, sizes)
        if not effects.of_markets:
            return cls(cells, effects, None)

        # The forecast leaves out the market effects, so that the weights do not depend on a market's own xi.
        consumers = sample.table.consumers[design.used]
        count = sample.observed.recorded[design.used] * consumers
        predictors = np.column_stack([np.zeros(design.nobs), *regressors.values(), *instruments.values()])
        has_sales = np.logical_and.reduce([groups.any(count > 0)[groups.codes] for groups in crossed])
        expected_sales = fit_counts(count, consumers * has_sales, predictors, crossed)[0]
        taken_out = [effect.groups for effect in effects.of_markets]
        return cls(cells, effects, MarketEffects(taken_out, crossed, market_effects.reliability(expected_sales)))


def _exogenous(sample: Sample, among: Collection[str]) -> dict[str, Floats]:
    """The exogenous regressors that are `among` some names, on the rows of the regression."""
    design = sample.design
    used = slice(None) if design.used.all() else design.used
    return {
        name: values[used]
        for name, values, is_endogenous in zip(design.names, design.x.T, design.endogenous)
        if name in among and not is_endogenous
    }


def _of_formula(sample: Sample) -> dict[str, Floats]:
    """All the exogenous regressors and the instruments."""
    design = sample.design
    return _exogenous(sample, design.names) | dict(zip(design.instrument_names, design.z[design.used].T))


def _without_powers(sample: Sample, regressors: dict[str, Floats]) -> dict[str, Floats]:
    """Leave out a term such as `I(x^2)` or `x:w` if its columns stand alone too. Their cells follow any shape."""
    terms = dict(zip(sample.design.names, sample.design.regressors.terms))
    kept = {}
    for name, values in regressors.items():
        columns = [column for column in variables([terms[name]]) if column in sample.table.columns]
        if name in columns or not columns or not all(column in regressors for column in columns):
            kept[name] = values
    return kept


def _within_effects(numbers: list[Floats], effects: list[Groups]) -> list[Floats]:
    """Centre a continuous column within the effects' combinations, if it differs mostly between them.

    Costs, say, differ far more between products than over time. Coarse cuts at common values would then part the
    products, which have their own cells already, and leave each product's costs together. Such cells are weak
    instruments, and pull the estimate towards least squares. A single column needs no centring, since it is cut finely.
    """
    if not effects or sum(not hypercubes.is_discrete(values) for values in numbers) < 2:
        return numbers
    combinations = Groups.of(*(groups.codes for groups in effects))
    columns = []
    for values in numbers:
        within = values - combinations.mean(values)[combinations.codes]
        if hypercubes.is_discrete(values) or within.var() >= LEAST_WITHIN * values.var():
            columns.append(values)
        elif within.std() > ROUNDING * values.std():  # otherwise the effects' own cells hold all that it says
            columns.append(within)
    return columns


def _size_classes(size: Floats) -> Ints | None:
    """Classes of market size, so that the slack of small markets does not spoil the tight bounds of large ones."""
    log_size = np.log(size)
    smallest, largest = np.quantile(log_size, [ODD_SIZES, 1 - ODD_SIZES], method="nearest")
    classes = int((largest - smallest) / np.log(SIZE_FACTOR)) + 1
    if classes == 1:
        return None
    place = (log_size - smallest) / (largest - smallest)
    return np.clip(place * classes, 0, classes - 1).astype(np.intp)


def _named(sample: Sample, names: tuple[str, ...]) -> tuple[list[Floats], list[Ints]]:
    """The columns of `cells=`: those of numbers, and the codes of those that hold labels."""
    table = sample.table
    design = sample.design
    of_formula = _of_formula(sample) if names else {}
    of_effects = {name for effect in sample.observed.effects for name in effect}
    identifiers = {*table.roles.market, table.roles.product, table.roles.firm, *of_effects}
    numbers = []
    labels: list[Ints] = []
    for name in _expanded(sample, names):
        if name in of_formula and name not in identifiers:
            numbers.append(of_formula[name])
            continue
        column = table.columns[name][design.used]
        if column.isna().any():
            raise DataError(f"`{name}`, in `cells=`, has missing values. Fill them in, or leave those rows out.")
        if name in identifiers or not pd.api.types.is_numeric_dtype(column.dtype):
            labels.append(pd.factorize(column)[0])
        else:
            numbers.append(table.columns.numbers(name)[design.used])
    return numbers, labels


def _require_exogenous(sample: Sample, names: tuple[str, ...]) -> None:
    """A cell's mean of xi must be zero, so no outcome may define it."""
    design = sample.design
    table = sample.table
    if not names or not all(isinstance(name, str) for name in names):
        raise DataError("`cells=` takes the names of one or more columns, such as `cells=['cost', 'product']`.")
    endogenous = [name for name, flag in zip(design.names, design.endogenous) if flag]
    outcomes = {*endogenous, *names_in(expression(sample.observed.specification.share))[0]} - {table.roles.size}
    if (design.endogenous & design.regressors.involves_price).any():
        outcomes.add(table.roles.price)
    refused = [name for name in names if name in outcomes]
    if refused:
        raise IdentificationError(
            f"`{listing(refused)}`, in `cells=`, depends on unobserved quality, so its cells would bias the estimates. "
            "Name instruments and exogenous regressors only."
        )


def _require_instruments(sample: Sample, linear: Regression, names: tuple[str, ...]) -> None:
    """The formula's instruments serve only through the cells, so those need one for each endogenous term."""
    design = sample.design
    of_regressors = {*design.names, *variables(design.regressors.terms), *chain(*sample.observed.effects)}
    excluded = [name for name in _expanded(sample, names) if name not in of_regressors]
    if len(excluded) < len(linear.instrumented):
        unused = dict.fromkeys(name.partition("[")[0] for name in linear.instruments if name not in excluded)
        raise IdentificationError(
            f"`cells=` names {counted(len(excluded), 'excluded instrument')}, too few for "
            f"{listing(linear.instrumented)}. Add `{listing(unused)}` to it."
        )


def _expanded(sample: Sample, names: tuple[str, ...]) -> list[str]:
    """A built instrument, such as `nest_sums(x)`, stands for all its columns. Any that the model added join."""
    design = sample.design
    expanded = []
    for name in names:
        expanded += [column for column in design.instrument_names if column.startswith(f"{name}[")] or [name]
    if names and not design.cost_shifters:
        expanded += [name for name in design.instrument_names if name not in design.as_written.instrument_names]
    return expanded
