"""FIL's instruments chosen by the lasso: step 1 of the guide in section 4.2 of Monardo (2021)."""

from dataclasses import replace

import numpy as np

from bundlereg.arrays import Floats, Mask
from bundlereg.data.groups import Groups
from bundlereg.demand.flexible.proximity import Proximity
from bundlereg.families.flexible.family import FlexibleFamily
from bundlereg.formula.design import Design, Sources
from bundlereg.formula.instruments import builder_of
from bundlereg.numerics.linear import factor, lasso
from bundlereg.require import require_memory
from bundlereg.sample import Sample

#: The lasso's polynomials and sums are built from at most this many variables, since each brings dozens of candidates.
MOST_VARIABLES = 10
#: For the check of memory: roughly how many polynomials and sums a variable brings, and how many copies are held.
_CANDIDATES_PER_VARIABLE = 30
_COPIES = 3


def with_lasso_instruments(sample: Sample, family: FlexibleFamily) -> Sample:
    """The sample with one instrument for each endogenous term: its prediction from the exogenous variables."""
    design = sample.design
    # A formula without instruments marks nothing as endogenous. The price terms are then taken to be.
    is_endogenous = design.endogenous if design.instrumented else design.regressors.involves_price
    variables = _variables(design, family.proximity, is_endogenous)
    candidates = _candidates(sample, family, variables)
    targets = np.column_stack([design.x[:, is_endogenous], family.share_terms.columns])
    predictions, is_selected = _predict(sample, design.x[:, ~is_endogenous], candidates, targets)

    # The formula's own instruments are the first candidates.
    built_labels = [f"candidate {k}" for k in range(design.z.shape[1], candidates.shape[1])]
    labels = [*design.instrument_names, *built_labels]
    selected = {labels[k]: candidates[:, k] for k in np.flatnonzero(is_selected)}
    target_names = [*np.array(design.names)[is_endogenous], *family.names]
    with_predictions = replace(
        design,
        z=predictions,
        instrument_names=tuple(f"lasso({name})" for name in target_names),
        endogenous=is_endogenous,
        instrumented=True,
        behind=design,
        is_predicted=True,
        sources=Sources(selected, of_share_terms=True) if selected else None,
    )
    return replace(sample, design=with_predictions)


def _variables(design: Design, proximity: Proximity, is_endogenous: Mask) -> Floats:
    """The standardised variables from which candidates are built.

    They are the first `MOST_VARIABLES` of the proximity columns, the cost shifters and the exogenous regressors, in
    that order, without dummies or repeats. A cost shifter is an instrument that is a plain column (it has no builder),
    or is built by `hausman` or `cost_sums`.
    """
    shifters = [
        values
        for name, values in zip(design.instrument_names, design.z.T)
        if builder_of(name) in (None, "hausman", "cost_sums")
    ]
    regressors = list(design.x.T[~is_endogenous])
    not_dummies = [values for values in shifters + regressors if len(np.unique(values)) > 2]
    variables = np.column_stack([proximity.position, *not_dummies])
    standardised = np.nan_to_num((variables - np.nanmean(variables, axis=0)) / np.nanstd(variables, axis=0))
    lengths = np.linalg.norm(standardised, axis=0)
    independent = factor.independent(factor.triangular(standardised), range(len(lengths)), lengths)
    return standardised[:, independent[:MOST_VARIABLES]]


def _candidates(sample: Sample, family: FlexibleFamily, variables: Floats) -> Floats:
    """The formula's instruments, our sums over neighbours, and the paper's polynomials and sums of equation 21."""
    table = sample.table
    candidate_count = variables.shape[1] * (_CANDIDATES_PER_VARIABLE + len(family.names))
    require_memory(_COPIES * len(table) * candidate_count, "The lasso's candidates", "Use `lasso=False`.")
    markets = table.markets.groups
    firms = Groups.of(markets.codes, table.firms.codes) if table.roles.firm in table.columns else None
    counts, gaps = family.layout.neighbour_gaps(variables)
    paper_candidates = lasso.candidates(variables, markets, firms)
    return np.column_stack([sample.design.z, counts, gaps.reshape(len(table), -1), *paper_candidates])


def _predict(sample: Sample, exogenous: Floats, candidates: Floats, targets: Floats) -> tuple[Floats, Mask]:
    """The lasso's prediction of each target, and which candidates it selected. Rows outside the regression get NaN.

    The absorbed effects and the `exogenous` regressors are first removed from the candidates and the targets. Every
    step weighs the rows as the regression does.
    """
    used = sample.design.used
    absorber = sample.absorber

    def without_effects(columns: Floats) -> tuple[Floats, Floats]:
        """The weighted columns on the regression's rows net of the effects, and their lengths before."""
        weighted = absorber.scale(np.asfortranarray(columns[used]))
        lengths = np.linalg.norm(weighted, axis=0)
        return absorber.remove_scaled(weighted), lengths

    net_exogenous, exogenous_lengths = without_effects(exogenous)
    net_candidates, candidate_lengths = without_effects(candidates)
    net_targets, _ = without_effects(targets)
    if exogenous.shape[1]:
        basis = factor.span(net_exogenous, exogenous_lengths)
        net_candidates = net_candidates - basis @ (basis.T @ net_candidates)
        net_targets = net_targets - basis @ (basis.T @ net_targets)
    weighted_predictions, is_selected = lasso.predictions(net_candidates, net_targets, candidate_lengths)
    root_weights = absorber.scale(np.ones((sample.design.nobs, 1)))
    predictions = np.full(targets.shape, np.nan)
    predictions[used] = weighted_predictions / root_weights
    return predictions, is_selected
