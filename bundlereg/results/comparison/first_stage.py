"""A fit's first stage, as one column of a comparison for each endogenous term."""

from bundlereg.errors import listing
from bundlereg.estimators.first_stages import FirstStages
from bundlereg.fitting.fit import Fit
from bundlereg.inference.confidence import ALPHA, normal_intervals, p_values
from bundlereg.notes import Notes
from bundlereg.results.comparison.columns import Column, column_of
from bundlereg.results.results import Results

#: The columns of `first_stage` that stand under the estimates, with their titles.
_STRENGTH = {"partial_r2": "Partial R2", "f": "F of the instruments", "conditional_f": "Conditional F"}
#: The warnings of a fit that are about its first stage.
_OF_THE_FIRST_STAGE = {
    "weak-instruments",
    "few-clusters-for-instruments",
    "instrument-follows-price",
    "instrument-mirrors-price",
    "perfect-first-stage",
}


def columns_by_term(res: Results) -> dict[str, Column]:
    fit = res.internals
    fit.require_estimate("first stage")
    stages = FirstStages.of(fit.estimator, fit.estimate)
    effects = column_of(res).effects
    shared = {"Standard errors": _kind_of_errors(fit), "Observations": res.nobs}
    warnings = [note for note in fit.notes if note.code in _OF_THE_FIRST_STAGE]
    terms = list(stages.params.columns)
    notes = Notes([*_remarks(fit, terms), *warnings])
    columns = {}
    for term in terms:
        params = stages.params[term]
        bse = stages.bse[term]
        columns[term] = Column(
            model=f"First stage of {term}",
            params=params,
            bse=bse,
            pvalues=p_values(params / bse.where(bse > 0), stages.df),
            statistics=shared | {title: stages.strength[name][term] for name, title in _STRENGTH.items()},
            notes=notes,
            effects=effects,
            ends=normal_intervals(params, bse, ALPHA, stages.df),
        )
    return columns


def _kind_of_errors(fit: Fit) -> str:
    options = fit.estimate.options
    errors = fit.estimator.analytic_errors(options)
    return f"cluster: {', '.join(options.cluster or ['market'])}" if errors.clusters else errors.kind


def _remarks(fit: Fit, terms: list[str]) -> list[str]:
    """What a column is, where it is no plain regressor, and why an F may not be the summary's."""
    estimator = fit.estimator
    options = fit.estimate.options
    remarks = []
    own = [term for term in terms if term in fit.family.names]
    if fit.sample.observed.counts:
        remarks.append("Each term is minus the derivative of the count moments' residual, with their weights.")
    elif own and estimator.has_analytic_errors and not estimator.is_linear:
        squares = " For a standard deviation it is the derivative in the square." if "sigma[" in "".join(own) else ""
        remarks.append(f"The term of {listing(own, 4)} is minus the derivative of xi in that parameter.{squares}")
    if estimator.is_joint:
        remarks.append("This is demand's equation alone. The summary's F also counts the fit's other moments.")
    if options.cov_type == "bootstrap" and not options.cluster:
        remarks.append("These errors and F are clustered by market, as the bootstrap is. The summary's F is not.")
    if fit.sample.design.sources is not None:
        remarks.append("The instruments were fitted to the data, so this F overstates them. The summary's does not.")
    return remarks
