"""The same estimate under another assumption on the errors.

The covariance is the sandwich B S B'. The bread B belongs to the estimate and its weight, and so it stays. Only S, the
variance of the moments, is computed again. That holds for any weight, efficient or not (Hansen 1982, Theorem 3.1).

Some estimates depend on the clusters: through a GMM weight, or through the halves of the bounds' jackknife. Those keep
the clusters of the first fit for that purpose, in `Settings.first_cluster`. So do their bootstrap draws.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from bundlereg.data import spellings
from bundlereg.diagnostics.design import DESIGN
from bundlereg.diagnostics.solution import not_converged, runaway_fit, stalled_parameter
from bundlereg.errors import DataError
from bundlereg.estimators import strength
from bundlereg.estimators.estimate import Estimate
from bundlereg.estimators.options import Options
from bundlereg.fitting import clusters, unused
from bundlereg.fitting.fit import Fit
from bundlereg.fitting.settings import Settings
from bundlereg.notes import Note, Notes, silenced

#: The checks of how the search went. There is no new search, so their verdicts stand.
_OF_THE_SEARCH = {check.code for check in (not_converged, runaway_fit, stalled_parameter)}
#: A search that is repeated has found the stored estimate if it agrees to this part.
_SAME_ESTIMATE = 1e-5
#: Two breads are the same if each row agrees to this part, which allows for derivatives by finite differences.
_SAME_BREAD = 1e-3


def with_errors(fit: Fit, given: dict[str, Any]) -> Fit:
    """The fit with the `given` arguments in place of its own. It warns only of what the first fit did not."""
    fit.require_estimate("standard errors")
    estimator = fit.estimator
    settings = _settings(fit, given)
    options = settings.options(fit.sample)
    # A joint fit chose these for itself.
    first = fit.estimate.options
    options = replace(options, start=first.start, reweight_at_start=first.reweight_at_start)

    solved, new = _reassessed(fit, options)
    estimate = _with_errors_of(new, solved, options)
    standing = {check.code for check in DESIGN.checks} | _OF_THE_SEARCH
    verdicts = [verdict for verdict in solved.verdicts if verdict.code in standing]
    notes = _standing_notes(solved, standing)
    spellings.report(fit.sample.table.columns, settings.cluster_columns(fit.sample), notes)
    chosen = settings.differing_from(fit.settings) & set(given)
    unused.review(estimator, options, chosen, notes)
    for remark in _remarks(fit, settings):
        notes.add(remark)
    other = Fit.checked(estimator, estimate, settings, notes, verdicts, skipped=_OF_THE_SEARCH)

    reported = Notes()
    for note in other.notes:
        if note in fit.notes:
            reported.add(note)
        else:
            reported.report(note)
    return replace(other, notes=reported)


def with_evidence(fit: Fit) -> Estimate:
    """The fit's estimate without a covariance, but with the evidence that a fit discards after its checks."""
    return _reassessed(fit, replace(fit.estimate.options, cov_type=None))[1]


def _settings(fit: Fit, given: dict[str, Any]) -> Settings:
    """The fit's settings with the `given` ones, and with the first clusters if the estimate depends on them."""
    estimator = fit.estimator
    old = fit.settings
    usual = {"cov_type": "robust" if estimator.has_analytic_errors else "bootstrap"}
    arguments = usual | old.defaults_beside(given) | given
    arguments["cluster"] = clusters.read(arguments.get("cluster"), fit.sample)
    settings = Settings.read(estimator.names, **arguments, account=old.account)
    options = settings.options(fit.sample)
    if not estimator.has_analytic_errors and (options.is_analytic or not settings.small_sample):
        raise DataError(
            "The bound estimator has no analytic covariance. Use `cov_type='bootstrap'` or None, without "
            "`small_sample`."
        )
    first = fit.estimate.options
    if not estimator.depends_on_clusters(first) or clusters.are_same(first.weighting.clusters, options.errors.clusters):
        return settings
    return replace(settings, first_cluster=old.cluster if old.first_cluster is None else old.first_cluster)


def _reassessed(fit: Fit, options: Options) -> tuple[Fit, Estimate]:
    """A fit that has its weight and its verdicts, and what its estimator finds under these options.

    An older file has neither, and another machine may choose another basis of the instruments than the stored weight's.
    The bread shows that. In either case the search is repeated once.
    """
    estimator = fit.estimator
    old = fit.estimate
    has_verdicts = any(verdict.status != "not made" for verdict in fit.verdicts)
    lacks_weight = old.solved is None and estimator.iterates and estimator.has_analytic_errors
    if has_verdicts and not lacks_weight:
        new = estimator.reassess(old, options)
        if old.solved is None or _have_one_bread(old, new):
            return fit, new
    fit = _repeated(fit)
    return fit, estimator.reassess(fit.estimate, options)


def _have_one_bread(old: Estimate, new: Estimate) -> bool:
    assert old.bread is not None and new.bread is not None
    if old.bread.shape != new.bread.shape:
        return False
    return bool(
        (np.linalg.norm(new.bread - old.bread, axis=1) <= _SAME_BREAD * np.linalg.norm(old.bread, axis=1)).all()
    )


def _repeated(fit: Fit) -> Fit:
    """The fit made again, with the figures that were stored."""
    with silenced():
        again = Fit.run(fit.estimator, replace(fit.settings, cov_type=None))
    params = fit.estimate.params
    found = again.estimate.params
    if not (found.index.equals(params.index) and np.allclose(found, params, rtol=_SAME_ESTIMATE)):
        raise DataError(
            "The stored data and formula no longer give this estimate, so its errors cannot be found. Fit it again, as "
            "in `res.model.fit(cluster='market')`."
        )
    estimate = replace(again.estimate, params=params, recovered=fit.estimate.recovered)
    return replace(again, estimate=estimate)


def _with_errors_of(new: Estimate, fit: Fit, options: Options) -> Estimate:
    """The fit's estimate, with all that depends on the errors taken from the `new` one."""
    new = strength.judged_by_sources(new, fit.sample, fit.estimator.family)
    return replace(
        fit.estimate,
        covariance=new.covariance,
        cov_type=new.cov_type,
        df_tests=new.df_tests,
        options=options,
        identification=new.identification,
        evidence=new.evidence,
        squared=new.squared,
        draws=None,
        iv=None,
    )


def _standing_notes(fit: Fit, standing: set[str]) -> Notes:
    """The fit's notes, without those on its errors and on its call, or from any check that is not `standing`."""
    stale = Notes.quiet(verdict.detail for verdict in fit.verdicts if verdict.code not in standing)
    stale += _remarks(fit, fit.settings)
    spellings.report(fit.sample.table.columns, fit.settings.cluster_columns(fit.sample), stale)
    stale += [note for note in fit.notes if note.code == "unused-argument"]
    return Notes.quiet(note for note in fit.notes if note in fit.sample.observed.notes or note not in stale)


def _remarks(fit: Fit, settings: Settings) -> list[Note]:
    """What the summary must say if a new fit with these settings would have another estimate."""
    if settings.first_cluster is None:
        return []
    first = f"was clustered by {' and '.join(settings.first_cluster)}" if settings.first_cluster else "had no clusters"
    if fit.estimator.has_analytic_errors:
        kept = "The GMM weight is that"
        rest = "These errors hold for that weight. A new fit would weigh the moments by them."
    else:
        kept = "The jackknife's halves are those"
        rest = "A new fit would split by these clusters, and so remove the bias from any shocks that they share."
    return [Note(f"{kept} of the first fit, which {first}. {rest}")]
