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
    """The sample with the sources of its instruments in their place, and the regression of the fitted terms there."""
    sources = sample.design.sources
    assert sources is not None
    z = np.column_stack(list(sources.columns.values()))
    sample = replace(sample, design=replace(sample.design, z=z, instrument_names=tuple(sources.columns), sources=None))
    terms = family.share_terms if sources.of_share_terms else ShareTerms.none(np.zeros(len(sample.table)))
    return sample, prepare(sample, terms, fixed)


def judged_by_sources(estimate: Estimate, sample: Sample, family: Family) -> Estimate:
    """The estimate, with the weaker of each fitted term's two first stages."""
    table = estimate.identification.first_stage
    own = estimate.evidence.first_stage
    if sample.design.sources is None or table is None or own is None:
        return estimate
    regression = regression_on_sources(sample, family, estimate.options.fixed)[1]
    if not regression.instrumented or regression.lacks_instruments:
        return estimate
    errors = estimate.options.errors
    absorbed = sample.absorber.rank
    behind, stage = first_stage(
        regression.moments, regression.endogenous, regression.instrumented, errors, absorbed, own.residuals
    )
    assert behind is not None and stage is not None
    weaker = [name for name in table.index.intersection(behind.index) if stage.strength[name] < own.strength[name]]
    table = table.copy()
    table.loc[weaker] = behind.loc[weaker]
    return replace(
        estimate,
        identification=replace(estimate.identification, first_stage=table),
        evidence=replace(estimate.evidence, sources=stage),
    )
