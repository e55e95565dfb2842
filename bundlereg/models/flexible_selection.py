"""What FIL can choose from the data: its instruments by the lasso, and its degree by cross-validation."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats
from bundlereg.data.groups import Groups
from bundlereg.demand.flexible.proximity import Proximity
from bundlereg.errors import DataError, IdentificationError
from bundlereg.estimators import completion, regression
from bundlereg.families.flexible.family import FlexibleFamily, restrictions
from bundlereg.families.interface import ShareTerms
from bundlereg.formula.design import Sources
from bundlereg.formula.instruments import builder_of
from bundlereg.numerics.linear import factor, lasso
from bundlereg.numerics.linear.constrained import least_squares
from bundlereg.require import require_memory
from bundlereg.sample import Sample

FOLDS = 5
#: The lasso's polynomials and sums are built from at most this many variables.
MOST_VARIABLES = 10


def with_lasso_instruments(sample: Sample, family: FlexibleFamily) -> Sample:
    """The sample with one instrument for each endogenous term: its prediction from the exogenous variables."""
    table = sample.table
    design = sample.design
    absorber = sample.absorber
    used = sample.design.used
    proximity = family.proximity
    terms = family.share_terms.columns
    names = family.names
    endogenous = design.endogenous if design.instrumented else design.regressors.involves_price
    plain = [
        z for name, z in zip(design.instrument_names, design.z.T) if builder_of(name) in (None, "hausman", "cost_sums")
    ]
    variables = np.column_stack(
        [proximity.position, *(u for u in [*plain, *design.x.T[~endogenous]] if len(np.unique(u)) > 2)]
    )
    variables = np.nan_to_num((variables - np.nanmean(variables, axis=0)) / np.nanstd(variables, axis=0))
    distinct = factor.independent(
        factor.triangular(variables), range(variables.shape[1]), np.linalg.norm(variables, axis=0)
    )
    variables = variables[:, distinct[:MOST_VARIABLES]]
    require_memory(
        3 * len(table) * variables.shape[1] * (30 + len(names)), "The lasso's candidates", "Use `lasso=False`."
    )

    markets = table.markets.groups
    firms = Groups.of(markets.codes, table.firms.codes) if table.roles.firm in table.columns else None
    counts, near = proximity.neighbour_gaps(variables)
    candidates = np.column_stack(
        [design.z, counts, near.reshape(len(table), -1), *lasso.candidates(variables, markets, firms)]
    )
    blocks = [
        np.asfortranarray(block[used])
        for block in (design.x[:, ~endogenous], candidates, np.column_stack([design.x[:, endogenous], terms]))
    ]
    lengths = [np.linalg.norm(block, axis=0) for block in blocks]
    exogenous, pool, targets = map(absorber.remove, blocks)
    if exogenous.shape[1]:
        basis = factor.span(exogenous, lengths[0])
        pool = pool - basis @ (basis.T @ pool)
        targets = targets - basis @ (basis.T @ targets)
    z = np.full((len(table), targets.shape[1]), np.nan)
    z[used], selected = lasso.predictions(pool, targets, lengths[1])
    labels = [*design.instrument_names, *(f"candidate {k}" for k in range(design.z.shape[1], len(selected)))]
    chosen = {labels[k]: candidates[:, k] for k in np.flatnonzero(selected)}
    sources = Sources(chosen, of_share_terms=True) if chosen else None
    predicted = [*np.array(design.names)[endogenous], *names]
    instruments = tuple(f"lasso({name})" for name in predicted)
    made = replace(design, z=z, instrument_names=instruments, endogenous=endogenous, instrumented=True)
    return replace(sample, design=replace(made, behind=design, is_predicted=True, sources=sources))


def cross_validate(sample: Sample, family: FlexibleFamily) -> pd.Series:
    """For each degree that the instruments identify, the squared moments of held-out markets under constrained 2SLS.

    The `family` is of the highest degree, whose basis spans the lower ones. All degrees are judged on the same
    moments: the size of xi itself would favour whichever fits the endogenous terms best. If the instruments identify
    no degree, they are completed with `cost_sums`, as the fit's will be.
    """
    design = sample.design
    absorber = sample.absorber
    folds = sample.rows_by_market
    terms = family.share_terms.columns
    top = family.proximity
    if folds.count < FOLDS or not design.instrumented:
        raise DataError(f"`degree='cv'` needs instruments and at least {FOLDS} markets. Give the degree as a number.")
    linear = regression.prepare(sample, ShareTerms.none(family.log_ratio), {}).identified()
    included, excluded = np.split(linear.moments.basis, [linear.moments.included], axis=1)
    data = np.column_stack(
        [
            linear.moments.x[:, linear.endogenous],
            absorber.scale(absorber.remove(np.asfortranarray(terms[design.used]))),
            linear.moments.y,
        ]
    )
    data -= included @ (included.T @ data)
    parts = [excluded[rows].T @ data[rows] for rows in (folds.codes % FOLDS == fold for fold in range(FOLDS))]
    prices = int(linear.endogenous.sum())
    scores = {}
    for degree in range(top.degree + 1):
        lower = replace(top, degree=degree)
        raised = _elevation(lower, top)
        if prices + raised.shape[1] > excluded.shape[1]:
            break
        moments = [(np.column_stack([part[:, :prices], part[:, prices:-1] @ raised]), part[:, -1]) for part in parts]
        slopes, target = (sum(side) for side in zip(*moments))
        constraints = restrictions(lower, family.counts @ raised, family.limit)
        scores[degree] = sum(
            np.sum((held - x @ least_squares(slopes - x, target - held, constraints)) ** 2) for x, held in moments
        )
    if not scores:
        if any(name.startswith(("cost_sums(", "lasso(")) for name in design.instrument_names):
            raise IdentificationError("There are too few instruments for any degree. Add `nest_sums(x)`.")
        return cross_validate(completion.with_cost_sums(sample, family), family)
    return pd.Series(scores, name="held-out objective").rename_axis("degree")


def _elevation(lower: Proximity, top: Proximity) -> Floats:
    """The coefficients at the higher degree of each basis function of the lower."""
    d = lower.degree
    n = top.degree
    matrix = np.zeros((len(top.functions), len(lower.functions)))
    for (row, (column, i)), (place, (same, k)) in (
        (a, b) for a in enumerate(top.functions) for b in enumerate(lower.functions)
    ):
        if column == same and k <= i:
            matrix[row, place] = math.comb(d, k) * math.comb(n - d, i - k) / math.comb(n, i)
    return matrix
