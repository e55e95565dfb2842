"""The Rivers-Vuong test by moments: which of two models leaves its xi less correlated with both fits' instruments.

Let Z hold the instruments of both fits, rotated so that Z'Z / n = I. Each model is fitted on Z again, in one step, and

    g = Z'xi / n,    Q = |g|^2,    f = Z g.

So f is the part of xi that the instruments explain, and the lack of fit Q is its mean square. The new estimate
minimises Q, so its own error does not matter to first order. A row then adds

    u = 2 f xi - f^2 - Q

to the error of n Q, where -f^2 comes from the estimated rotation. The statistic is n (Q_1 - Q_2), over the root of the
sum of squares of the clusters' totals of u_1 - u_2. It needs no draws.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints
from bundlereg.data.columns import Levels
from bundlereg.data.groups import Groups
from bundlereg.diagnostics.smaller_model import solved
from bundlereg.errors import BundleRegError, IdentificationError, listing
from bundlereg.estimators.conditions import Instruments
from bundlereg.fitting.fit import Fit
from bundlereg.numerics.linear.covariance import ErrorAssumption
from bundlereg.sample import Sample
from bundlereg.sample.effects import is_constant_within

#: Two columns, of xi or of weights, are the same if they differ by less than this part, which allows for a search.
_SAME = 1e-6


@dataclass(frozen=True)
class MomentTest:
    """The `statistic`, each model's root of Q, and whether either model was given effects of the other's."""

    statistic: float
    lack_of_fit: tuple[float, float]
    shares_effects: bool


def by_moments(fits: list[Fit], orders: list[Ints], clusters: tuple[Groups, ...]) -> MomentTest:
    """The test, or an `IdentificationError` with the reason why there is none.

    Each of the `orders` puts a fit's rows in an order common to both. The `clusters` are on the first fit's own rows.
    """
    _require_comparable(fits, orders)
    samples = [fit.sample for fit in fits]
    # For each row of one fit's regression, the same row's place in the other's.
    places = [orders[1][np.argsort(orders[0])], orders[0][np.argsort(orders[1])]]
    pooled = [_pooled(samples[0], samples[1], places[0]), _pooled(samples[1], samples[0], places[1])]
    first_xi, first_explained = _fitted_again(fits[0], pooled[0], number=1)
    second_xi, second_explained = (column[places[0]] for column in _fitted_again(fits[1], pooled[1], number=2))
    if np.linalg.norm(first_xi - second_xi) <= _SAME * np.linalg.norm(first_xi):
        raise IdentificationError("Given the same instruments and effects, the two are one model.")

    first_q = np.mean(first_explained**2)
    second_q = np.mean(second_explained**2)
    first_u = 2 * first_explained * first_xi - first_explained**2 - first_q
    second_u = 2 * second_explained * second_xi - second_explained**2 - second_q
    rows = len(first_xi)
    variance = ErrorAssumption("robust", clusters).for_weights(np.ones((rows, 1)), first_u - second_u)[0, 0]
    return MomentTest(
        statistic=float(rows * (first_q - second_q) / np.sqrt(variance)),
        lack_of_fit=(float(np.sqrt(first_q)), float(np.sqrt(second_q))),
        shares_effects=any(len(new.design.effects) > len(old.design.effects) for new, old in zip(pooled, samples)),
    )


def _require_comparable(fits: list[Fit], orders: list[Ints]) -> None:
    """Refuse fits that have no set of moments in common."""
    for number, fit in enumerate(fits, 1):
        if fit.estimator.is_joint or not fit.estimator.has_regression:
            raise IdentificationError(
                f"Fit ({number}) does not rest on demand's instruments alone. Use `fit()` without `supply=` and "
                "`micro=`."
            )
        free = [name for name in fit.family.names if name not in fit.estimate.fixed]
        if free and not fit.sample.design.instrumented:
            raise IdentificationError(f"Fit ({number}) has no instruments for {listing(free)}. Add some after a `|`.")

    designs = [fit.sample.design for fit in fits]
    for design, other in (designs, designs[::-1]):
        endogenous = {name for name, is_endogenous in zip(other.names, other.endogenous) if is_endogenous}
        if endogenous & set(other.regressors.price_names):
            endogenous |= set(design.regressors.price_names) - set(other.exogenous_names)
        disputed = sorted(endogenous & {*design.exogenous_names, *design.instrument_names})
        if disputed:
            raise IdentificationError(
                f"One fit takes {listing(disputed)} as exogenous, and the other does not. Treat it alike in both."
            )

    weights = [fit.sample.absorber.scale(np.ones(len(order)))[order] for fit, order in zip(fits, orders)]
    if not np.allclose(weights[0], weights[1], rtol=_SAME, atol=0):
        raise IdentificationError("The fits weigh the rows differently. Give both the same `weights=`.")


def _pooled(own: Sample, other: Sample, places: Ints) -> Sample:
    """A sample with the `other`'s instruments and effects too. `places` finds its rows among the other's.

    The other's effects are absorbed. As instruments, their many dummies would explain some of any xi, and so count
    against a model that has no need of them.
    """
    theirs = Instruments.of(other)
    instruments = dict(own.instruments)
    for name, column in (theirs.included | theirs.excluded).items():
        on_own_rows = np.full(len(own.table), np.nan)
        on_own_rows[own.design.used] = column[places]
        instruments[f"the other fit's {name}"] = on_own_rows
    pooled = own.with_instruments(instruments)

    added = {}
    for number, grouping in enumerate(other.groupings):
        effect = Groups(grouping.codes[places], grouping.count)
        if not any(is_constant_within(effect, own_effect) for own_effect in own.groupings):
            added[f"the other fit's effect {number}"] = Levels(effect, pd.RangeIndex(effect.count))
    if added and own.like_prices:
        raise IdentificationError(
            "The fits differ in their effects, and an instrument made from other markets' prices may be invalid "
            "beside the other fit's. Give both the same effects."
        )
    return replace(pooled, design=replace(pooled.design, effects=pooled.design.effects | added))


def _fitted_again(fit: Fit, sample: Sample, number: int) -> tuple[Floats, Floats]:
    """The xi and the f of a model fitted on the `sample` in one step, with its constraints and its fixed parameters.

    With weights, both are multiplied by the root of the row's weight.
    """
    options = replace(
        fit.estimate.options.assuming(ErrorAssumption()),
        cov_type=None,
        cluster=(),
        steps=1,
        k_class=None,
        reweight_at_start=False,
        start=dict(fit.estimate.params),
        starts=1,
    )
    failure = f"Model ({number}) could not be fitted on the instruments and effects of both."
    try:
        again = solved(fit.estimator.on(sample), options)
        demand = again.estimator.conditions(again.estimate).system.equations[0]
    except BundleRegError as error:
        raise IdentificationError(f"{failure} {error}") from None
    if not again.estimate.converged:
        raise IdentificationError(f"{failure} Its search did not converge.")
    if demand.basis.shape[1] <= demand.x.shape[1]:
        raise IdentificationError(
            f"Even with the other's instruments, model ({number}) has none to spare, so it meets every moment. Add "
            "instruments to either fit."
        )

    xi = demand.residuals
    is_fixed_point = again.estimator.iterates and not again.estimator.searches
    if is_fixed_point and not again.evidence.binding:
        # C2SLS does not quite minimise Q. One step of Gauss and Newton does, to first order.
        step = np.linalg.lstsq(demand.basis.T @ demand.x, demand.basis.T @ xi)[0]
        xi = xi - demand.x @ step
    return xi, demand.basis @ (demand.basis.T @ xi)
