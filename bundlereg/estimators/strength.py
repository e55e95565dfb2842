"""The strength of instruments that were themselves fitted to the data: optimal ones, and the lasso's.

A fit on thirty columns of noise follows price by construction, and would pass for one strong instrument. So the terms
that were fitted are judged by the columns that they were fitted on.
"""

from dataclasses import replace

import numpy as np

from bundlereg.estimators.assessment import first_stage
from bundlereg.estimators.estimate import Estimate
from bundlereg.estimators.regression import Regression, prepare
from bundlereg.families.interface import Family, ShareTerms
from bundlereg.sample import Sample


def regression_on_sources(sample: Sample, family: Family, fixed: dict[str, float]) -> tuple[Sample, Regression]:
    """The sample whose instruments are the columns that the fitted ones were made from, and its regression.

    The regression has the share terms only if their instruments were among those fitted.
    """
    sources = sample.design.sources
    assert sources is not None
    z = np.column_stack(list(sources.columns.values()))
    design = replace(sample.design, z=z, instrument_names=tuple(sources.columns), sources=None)
    on_sources = replace(sample, design=design)
    terms = family.share_terms if sources.of_share_terms else ShareTerms.none(np.zeros(len(sample.table)))
    return on_sources, prepare(on_sources, terms, fixed)


def judged_by_sources(estimate: Estimate, sample: Sample, family: Family) -> Estimate:
    """The estimate that shows, for each term, the weaker first stage: on the fitted instruments or on their sources."""
    fitted_table = estimate.identification.first_stage
    fitted_stage = estimate.evidence.first_stage
    if sample.design.sources is None or fitted_table is None or fitted_stage is None:
        return estimate
    _, regression = regression_on_sources(sample, family, estimate.options.fixed)
    if not regression.instrumented or regression.lacks_instruments:
        return estimate
    source_table, source_stage = first_stage(
        moments=regression.moments,
        endogenous=regression.endogenous,
        names=regression.instrumented,
        errors=estimate.options.errors,
        absorbed=sample.absorber.rank,
        residuals=fitted_stage.residuals,
    )
    assert source_table is not None and source_stage is not None
    in_both = fitted_table.index.intersection(source_table.index)
    weaker = [name for name in in_both if source_stage.strength[name] < fitted_stage.strength[name]]
    table = fitted_table.copy()
    table.loc[weaker] = source_table.loc[weaker]
    return replace(
        estimate,
        identification=replace(estimate.identification, first_stage=table),
        evidence=replace(estimate.evidence, sources=source_stage),
    )
