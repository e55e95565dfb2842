"""From a solved GMM problem to an estimate with its covariance, diagnostics and notes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints, Mask
from bundlereg.errors import ConvergenceWarning, IdentificationWarning, Notes, listing
from bundlereg.estimators.interface import Estimate, Resampler
from bundlereg.estimators.options import Options
from bundlereg.formula.design import Design
from bundlereg.numerics import diagnostics
from bundlereg.numerics.absorb import Absorber
from bundlereg.numerics.covariance import Errors, influence, nearest_positive, sandwich
from bundlereg.numerics.iv import Moments, Steps

#: The usual rule of thumb for a first-stage F.
WEAK = 10.0


@dataclass(frozen=True)
class Labels:
    """Turns an array of the `free` parameters into a series of all the `shown` ones."""

    free: Sequence[str]
    shown: Sequence[str]
    fixed: dict[str, float]

    def series(self, values: Floats) -> pd.Series:
        known = self.fixed | dict(zip(self.free, values))
        return pd.Series(np.array([known[name] for name in self.shown], float), self._index.view(), copy=False)

    @cached_property
    def _index(self) -> pd.Index:
        """Building an index costs as much as a closed-form bootstrap draw."""
        return pd.Index(list(self.shown))

    def covariance(self, of_free: Floats) -> Floats:
        place = self._index.get_indexer(list(self.free))
        whole = np.zeros((len(self.shown), len(self.shown)))
        whole[np.ix_(place, place)] = of_free
        return whole

    def resampler(self, refit: Callable[[Ints], tuple[Floats, Mask]]) -> Resampler:
        return partial(self._resampled, refit)

    def _resampled(self, refit: Callable[[Ints], tuple[Floats, Mask]], counts: Ints) -> tuple[pd.Series, Mask]:
        values, identified = refit(counts)
        known = dict(zip(self.free, identified))
        return self.series(values), np.array([known.get(name, True) for name in self.shown])


def assess(
    moments: Moments,
    residuals: Floats,
    solved: Steps,
    labels: Labels,
    endogenous: Mask,
    instruments: tuple[str, ...],
    absorber: Absorber,
    options: Options,
    method: str,
    notes: Notes,
    bread: Floats | None = None,
) -> Estimate:
    """`moments.x` holds minus the derivatives of the `residuals` in the free parameters: for a linear model, x.

    `bread` is how the estimate moves with the moments, if that is not as in GMM.
    """
    errors, df_resid = options.errors, len(residuals) - moments.x.shape[1] - absorber.rank
    if not absorber.rank_is_exact:
        notes.add("The absorbed effects may overlap more than was counted, so small-sample factors may be too large.")
    if not solved.settled:
        notes.warn(f"Iterated GMM did not settle in {solved.count} steps. Try `steps=2`.", ConvergenceWarning)
    covariance = None
    if options.cov_type not in (None, "bootstrap"):
        bread = influence(moments.slopes, solved.root) if bread is None else bread
        covariance = sandwich(bread, errors.variance(moments.basis, residuals, df_resid))
        if len(errors.clusters) == 2:
            covariance, mended = nearest_positive(covariance)
            if mended:
                notes.warn("The two-way clustered covariance had negative eigenvalues, which were set to zero.")
        covariance = labels.covariance(covariance)
    names = [name for name, flag in zip(labels.free, endogenous) if flag]
    return Estimate(
        params=labels.series(solved.params),
        covariance=covariance,
        fixed=tuple(labels.fixed),
        converged=solved.settled,
        method=options.method(method),
        cov_type=options.cov_label,
        df_resid=df_resid,
        df_tests=errors.degrees_of_freedom(df_resid),
        endogenous=tuple(names),
        instruments=instruments,
        first_stage=first_stage(moments, endogenous, names, errors, absorber, notes),
        overidentification=diagnostics.overidentification(
            moments, residuals, errors, None if options.steps == 1 else solved.root
        ),
        options=options,
        notes=notes,
    )


def first_stage(
    moments: Moments, endogenous: Mask, names: list[str], errors: Errors, absorber: Absorber, notes: Notes
) -> pd.DataFrame | None:
    """The strength of the instruments for each of the `endogenous` regressors, which have these `names`."""
    if not names:
        return None
    table = pd.DataFrame(diagnostics.first_stage(moments, endogenous, errors, absorber.rank), names)
    _report_weak(table["conditional_f"], notes)
    return table


def report_least_squares(design: Design, free: list[str], notes: Notes) -> None:
    """Warn that the share terms of the `free` parameters have no instruments, if so."""
    if free and not design.instrumented:
        notes.warn(
            f"This is least squares, but the share terms of {listing(free)} are endogenous by construction, so the "
            "estimates are biased. Add instruments, as in `... | nest_sums(x)`.",
            IdentificationWarning,
        )


def _report_weak(conditional_f: pd.Series, notes: Notes) -> None:
    if len(weak := conditional_f[conditional_f < WEAK]):
        notes.warn(
            f"The instruments are weak: the conditional F is below {WEAK:g} for "
            f"{listing(f'{name} ({value:.1f})' for name, value in weak.items())}. "
            "Estimates may be biased, and their intervals too narrow.",
            IdentificationWarning,
        )
    if conditional_f.hasnans:
        notes.add(
            "A first-stage F is missing: it needs more clusters than instruments, and some unexplained variation."
        )
