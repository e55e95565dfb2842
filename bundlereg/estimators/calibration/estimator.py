"""Calibration: the parameters of price and substitution that come closest to known targets.

    minimise over theta:  sum over targets k of ((fitted_k(theta) - target_k) / max(|target_k|, 1))^2

At each theta, mean utility is set so that demand gives the observed shares. The fitted margins, diversions and market
elasticity are those of that demand (`targets.py`). The divisor is one for margins and diversions, which are fractions.
It makes an elasticity beyond -1 count by its relative gap, which is of the same size.

The constant and any other regressors affect no target. They are the least-squares fit of the utility that is left.
"""

from collections.abc import Callable

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Mask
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
#: The family's parameters start at this fraction of the value at which they have no effect. That value is zero for
#: most, and one for PONL's lambdas, which so start inside their range. The fraction itself is arbitrary.
_START_FRACTION = 0.8
#: The price terms start from an elasticity of about one, times the best of these factors: an ample range.
_PRICE_FACTORS = 2.0 ** np.arange(-3, 8)
#: The search goes on to rounding error, since targets that can be met are met exactly.
_TOLERANCE = 1e-14
#: An ample cap on the search's steps.
_MOST_EVALUATIONS = 300
#: A parameter whose derivatives are shorter than this moves no target, but for the error of finite differences.
_NO_EFFECT = 1e-8
#: The targets do not determine the parameters if their derivatives, scaled to length one, have a singular value below
#: this. It lies well above the error of finite differences.
_SINGULAR = 1e-6
#: The message then names the parameters with more than this weight in the direction that is not determined.
_NOTABLE_WEIGHT = 0.01
#: A message lists at most so many names.
_MOST_NAMES = 20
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

    def estimate(self, options: Options, linear: Regression | None = None) -> Estimate:
        calibrated, converged = self.solve(options)
        coefficients = self._other_coefficients(calibrated)
        params = pd.Series(dict(calibrated) | coefficients)[self.names]
        table = self.targets.values.to_frame("target").assign(fitted=self._fitted(calibrated))

        stopped_short = []
        if not converged:
            stopped_short.append("The calibration did not converge. Try other values in `start=`.")
        remarks = []
        untargeted = [name for name in coefficients if name != "Intercept"]
        if untargeted:
            remarks.append(
                f"No target concerns {listing(untargeted)}, which are the least-squares fit of the remaining utility."
            )
        return Estimate(
            params=params,
            covariance=None,
            fixed=tuple(options.fixed),
            converged=converged,
            method="calibration",
            cov_type="none",
            df_resid=0,
            df_tests=None,
            options=options,
            matched=Matched(targets=table.rename_axis("target of"), game=self.targets.rules.game),
            evidence=Evidence(stopped_short=tuple(stopped_short), remarks=tuple(remarks)),
        )

    def solve(self, options: Options, inside: float | None = None) -> tuple[pd.Series, bool]:
        """The parameters of price and substitution, and whether the search converged.

        Where the outside good is unknown, `inside` is what the sample's shares sum to for now. The true sum is then a
        further unknown, `INSIDE`, in log odds.
        """
        from scipy.optimize import least_squares

        start, scale = self._start(options, inside)
        free = [name for name in start.index if name not in options.fixed]
        targets = self.targets.values.to_numpy()
        if len(targets) < len(free):
            raise IdentificationError(
                f"There are {counted(len(free), 'unknown')} ({listing(free, _MOST_NAMES)}) but "
                f"{counted(len(targets), 'target')}. Add `margins`, `diversions` or a `market_elasticity`, or set "
                "parameters with `fixed=`."
            )
        if not free:
            return start, True

        # The search is over the free parameters divided by their scales, which takes out their units.
        def params_of(scaled: Floats) -> pd.Series:
            return pd.Series(dict(start) | dict(zip(free, scaled * scale[free])))

        def gaps(scaled: Floats) -> Floats:
            fitted = self._fitted(params_of(scaled), inside)
            return (fitted - targets) / np.maximum(np.abs(targets), 1)

        price_names = self.sample.design.regressors.price_names
        is_guessed_price = np.array([name in price_names and name not in options.start for name in free])
        first = _best_start(gaps, (start / scale)[free].to_numpy(), is_guessed_price)
        solution = least_squares(
            gaps, first, jac="3-point", xtol=_TOLERANCE, ftol=_TOLERANCE, gtol=_TOLERANCE, max_nfev=_MOST_EVALUATIONS
        )
        _require_determined(np.asarray(solution.jac), free)
        return params_of(solution.x), bool(solution.success)

    def starting_names(self, options: Options) -> list[str]:
        start, _ = self._start(options, inside=None)
        return [name for name in start.index if name not in options.fixed]

    def regression(self, options: Options) -> Regression:
        raise DataError("A calibration has no regression.")

    def resampler(self, estimate: Estimate, clusters: Groups) -> Resampler:
        raise DataError(_NO_ERRORS)

    def clusters(self, options: Options) -> Clusters:
        raise DataError(_NO_ERRORS)

    def _start(self, options: Options, inside: float | None) -> tuple[pd.Series, pd.Series]:
        """Each parameter's starting value, and its scale: a change that moves utility by about one."""
        family = self.family
        price = self.sample.table.price
        price_terms = family.price_columns[0]
        # A logit's elasticity is about price * d delta / d price, which is these slopes times the price coefficients.
        slopes = price_terms.slopes_if_defined(price) * price[:, None]
        for_unit_elasticity = np.linalg.lstsq(np.nan_to_num(slopes), -np.ones(len(price)))[0]
        price_start = dict(zip(price_terms.names, for_unit_elasticity))
        price_scale = dict(zip(price_terms.names, 1 / np.nanmax(np.abs(slopes), axis=0)))
        search = family.search(lambda _: dict(price_start))

        # Later values replace earlier ones.
        values = {name: _START_FRACTION * family.neutral(name) for name in family.names}
        values |= dict(search.start)
        values |= price_start
        if inside is not None:
            values[INSIDE] = 0.0  # the log odds of one half
        values |= options.start
        values |= options.fixed
        start = pd.Series(values, dtype=float)
        scale = pd.Series(dict(search.scale) | price_scale, dtype=float)
        return start, scale.reindex(start.index, fill_value=1.0)

    def _fitted(self, params: pd.Series, inside: float | None = None) -> Floats:
        """The targets' values in the demand that has these parameters. NaN if that demand is not defined."""
        family = self.family
        try:
            with np.errstate(all="ignore"):
                if inside is not None:
                    share_of_inside_goods = family.share / inside
                    family = family.over(share_of_inside_goods / (1 + np.exp(-params[INSIDE])))
                system = family.observed_demand(params, family.mean_utility(params))
                family.require_well_defined(params, system, np.arange(system.goods.markets.count))
                return self.targets.fitted(system)
        except BundleRegError:
            return np.full(len(self.targets.values), np.nan)

    def _other_coefficients(self, calibrated: pd.Series) -> dict[str, float]:
        """The least-squares coefficients of the other regressors, for the utility that the calibrated ones leave."""
        design = self.sample.design
        names = [name for name in design.names if name not in calibrated]
        x = design.x[:, np.isin(design.names, names)]
        remaining_utility = self.family.mean_utility(calibrated) - design.explained(calibrated)
        data = np.asfortranarray(np.column_stack([x, remaining_utility])[design.used])
        self.sample.absorber.remove(data)
        coefficients = np.linalg.lstsq(data[:, :-1], data[:, -1])[0]
        return dict(zip(names, coefficients))


def _best_start(gaps: Callable[[Floats], Floats], start: Floats, is_guessed_price: Mask) -> Floats:
    """The start, with the price coefficients that the user did not give multiplied by the factor that fits best."""
    trials = [np.where(is_guessed_price, start * factor, start) for factor in _PRICE_FACTORS]
    objectives = np.array([np.sum(gaps(trial) ** 2) for trial in trials])
    if np.isnan(objectives).all():
        raise ConvergenceError(
            "The targets cannot be computed at the starting values. Check that both products of each diversion "
            "share a market, and that no price is missing; or pass `start=`."
        )
    return trials[np.nanargmin(objectives)]


def _require_determined(jacobian: Floats, names: list[str]) -> None:
    """Refuse a solution at which some direction of the parameters moves no target. `jacobian` is targets by those."""
    lengths = np.linalg.norm(jacobian, axis=0)
    scaled = jacobian / np.where(lengths > _NO_EFFECT, lengths, np.inf)
    _, singular_values, directions = np.linalg.svd(scaled, full_matrices=False)
    if singular_values[-1] < _SINGULAR:
        undetermined = np.array(names)[np.abs(directions[-1]) > _NOTABLE_WEIGHT]
        raise IdentificationError(
            f"The targets do not determine {listing(undetermined)}: some repeat "
            "others, as a firm's margins do in a logit, or no values meet them. Add targets of other firms and "
            "nests, or use `fixed=`."
        )
