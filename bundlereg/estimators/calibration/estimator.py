"""Least squares on the gaps to the targets, over the parameters of price and substitution."""

import contextlib

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats
from bundlereg.data.groups import Groups
from bundlereg.errors import (
    BundleRegError,
    ConvergenceError,
    DataError,
    IdentificationError,
    counted,
    listing,
)
from bundlereg.estimators.calibration.targets import Targets
from bundlereg.estimators.estimate import Estimate, Evidence, Matched
from bundlereg.estimators.interface import Estimator, Resampler
from bundlereg.estimators.options import Options
from bundlereg.estimators.regression import Regression
from bundlereg.families.interface import Family
from bundlereg.numerics.sampling.bootstrap import Clusters
from bundlereg.sample import Sample

#: The name of the further unknown where shares leave out the outside good.
INSIDE = "the inside share"
_NO_ERRORS = (
    "A calibration has no sampling error, and so no draws. Calibrate again to other targets to see what they change."
)


class Calibration(Estimator):
    iterates = True
    has_regression = False

    def __init__(self, sample: Sample, family: Family, targets: Targets) -> None:
        super().__init__(sample, family)
        self.targets = targets
        if sample.observed.counts or not family.depends_on_price:
            raise DataError("A calibration needs exact shares, and a price term, as in `share ~ price`.")

    def starting_names(self, options: Options) -> list[str]:
        return [name for name in self._start(options, None)[0].index if name not in options.fixed]

    def regression(self, options: Options) -> Regression:
        raise DataError("A calibration has no regression.")

    def estimate(self, options: Options, linear: Regression | None = None) -> Estimate:
        found, converged = self.solve(options)
        design = self.sample.design
        family = self.family
        absorber = self.sample.absorber
        rest = [name for name in design.names if name not in found]
        left = family.mean_utility(found) - design.explained(found)
        data = absorber.remove(
            np.asfortranarray(np.column_stack([design.x[:, np.isin(design.names, rest)], left])[design.used])
        )
        params = pd.Series(dict(found) | dict(zip(rest, np.linalg.lstsq(data[:, :-1], data[:, -1])[0])))[self.names]
        others = [name for name in rest if name != "Intercept"]
        remark = f"No target concerns {listing(others)}, which are the least-squares fit of the remaining utility."
        table = self.targets.values.to_frame("target").assign(fitted=self._fitted(found))
        return Estimate(
            params,
            covariance=None,
            fixed=tuple(options.fixed),
            converged=converged,
            method="calibration",
            cov_type="none",
            df_resid=0,
            df_tests=None,
            options=options,
            matched=Matched(targets=table.rename_axis("target of"), game=self.targets.rules.game),
            evidence=Evidence(
                stopped_short=() if converged else ("The calibration did not converge. Try other values in `start=`.",),
                remarks=(remark,) if others else (),
            ),
        )

    def solve(self, options: Options, inside: float | None = None) -> tuple[pd.Series, bool]:
        """The parameters, and whether the search converged. Given the shares' sum `inside`, that is unknown too."""
        from scipy.optimize import least_squares

        start, scale = self._start(options, inside)
        free = [name for name in start.index if name not in options.fixed]
        targets = self.targets.values.to_numpy()
        if len(targets) < len(free):
            raise IdentificationError(
                f"There are {counted(len(free), 'unknown')} ({listing(free, 20)}) but "
                f"{counted(len(targets), 'target')}. Add `margins`, `diversions` or a `market_elasticity`, or set "
                "parameters with `fixed=`."
            )
        # An elasticity counts by its relative gap, which is in the range of margins and diversions.
        unit = np.maximum(np.abs(targets), 1)

        def at(scaled: Floats) -> pd.Series:
            return pd.Series(dict(start) | dict(zip(free, scaled * scale[free])))

        def gaps(scaled: Floats) -> Floats:
            return (self._fitted(at(scaled), inside) - targets) / unit

        if not free:
            return start, True
        first = (start / scale)[free].to_numpy()
        priced = np.isin(free, [n for n in self.sample.design.regressors.price_names if n not in options.start])
        trials = [np.where(priced, first * factor, first) for factor in 2.0 ** np.arange(-3, 8)]
        if np.isnan(sizes := np.array([np.sum(gaps(trial) ** 2) for trial in trials])).all():
            raise ConvergenceError(
                "The targets cannot be computed at the starting values. Check that both products of each diversion "
                "share a market, and that no price is missing; or pass `start=`."
            )
        found = least_squares(
            gaps, trials[np.nanargmin(sizes)], "3-point", xtol=1e-14, ftol=1e-14, gtol=1e-14, max_nfev=300
        )
        jacobian = np.asarray(found.jac)
        lengths = np.linalg.norm(jacobian, axis=0)
        _, values, vectors = np.linalg.svd(jacobian / np.where(lengths > 1e-8, lengths, np.inf), full_matrices=False)
        if values[-1] < 1e-6:
            raise IdentificationError(
                f"The targets do not determine {listing(np.array(free)[np.abs(vectors[-1]) > 0.01])}: some repeat "
                "others, as a firm's margins do in a logit, or no values meet them. Add targets of other firms and "
                "nests, or use `fixed=`."
            )
        return at(found.x), bool(found.success)

    def resampler(self, estimate: Estimate, clusters: Groups) -> Resampler:
        raise DataError(_NO_ERRORS)

    def clusters(self, options: Options) -> Clusters:
        raise DataError(_NO_ERRORS)

    def _start(self, options: Options, inside: float | None) -> tuple[pd.Series, pd.Series]:
        family = self.family
        table = self.sample.table
        terms = family.price_columns[0]
        start = {name: 0.8 * family.neutral(name) for name in family.names}
        slopes = terms.slopes_if_defined(table.price) * table.price[:, None]
        unit = dict(zip(terms.names, 1 / np.nanmax(np.abs(slopes), axis=0)))
        # The price terms start from an elasticity of about one.
        line = np.linalg.lstsq(np.nan_to_num(slopes), -np.ones(len(table)))[0]
        search = family.search(lambda _: dict(zip(terms.names, line)))
        start |= dict(search.start) | dict(zip(terms.names, line)) | ({} if inside is None else {INSIDE: 0.0})
        first = pd.Series(start | options.start | options.fixed, dtype=float)
        return first, pd.Series(dict(search.scale) | unit, dtype=float).reindex(first.index, fill_value=1.0)

    def _fitted(self, params: pd.Series, inside: float | None = None) -> Floats:
        """The unknown inside share is in log odds."""
        family = self.family
        with contextlib.suppress(BundleRegError), np.errstate(all="ignore"):
            if inside is not None:
                family = family.over(family.share / inside / (1 + np.exp(-params[INSIDE])))
            system = family.observed_demand(params, family.mean_utility(params))
            family.require_well_defined(params, system, np.arange(system.goods.markets.count))
            return self.targets.fitted(system)
        return np.full(len(self.targets.values), np.nan)
