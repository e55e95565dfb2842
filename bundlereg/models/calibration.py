"""A model made ready for calibration, with an outside good where its shares have none."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bundlereg.economy.account import Account
from bundlereg.errors import DataError
from bundlereg.estimators.calibration.estimator import INSIDE, Calibration
from bundlereg.estimators.calibration.targets import Targets
from bundlereg.estimators.interface import Estimator
from bundlereg.fitting.settings import Settings
from bundlereg.models.market_size import Resized
from bundlereg.notes import Notes, silenced

#: Shares sum to one if they do so to this part, which allows for whole percentages that add up to 99 or 101.
_ROUNDED_SHARES = 0.011
#: If the targets leave the inside goods or the outside good less of the market than this, they have no solution.
_LEAST_PART = 1e-4


def prepare(estimator: Estimator, given: dict[str, Any]) -> tuple[Calibration, Settings]:
    """The calibration of a model's sample and family, with its settings. `given` has the arguments of `calibrate`."""
    sample = estimator.sample
    targets = Targets.read(
        sample.table, given.get("margins"), given.get("diversions"), given.get("market_elasticity"), given.get("game")
    )
    calibration = Calibration(sample, estimator.family, targets)
    chosen = {"start": given.get("start"), "fixed": given.get("fixed"), "account": Account(targets.rules.game)}
    return calibration, Settings.read(calibration.names, cov_type=None, **chosen)


def with_outside_good(
    build: Callable[[str, Any], Estimator], formula: str, data: Any, given: dict[str, Any], budget: Any
) -> tuple[Resized, Notes]:
    """The whole market, and any note on it.

    Shares that sum to one are scaled down, to leave the outside good that the targets imply. Any other input is
    returned as it is, and the model then reads it or refuses it.
    """
    if not isinstance(formula, str) or "~" not in formula:
        return Resized(formula, data), Notes()
    left, _, right = formula.partition("~")
    # A model refuses shares that leave no outside good, so they are read at half their value.
    with silenced():
        try:
            halved = build(f"I(0.5 * ({left})) ~ {right}", data)
        except DataError:
            return Resized(formula, data), Notes()
    table = halved.sample.table
    share = halved.sample.share
    totals = table.markets.groups.sum(share)
    if not np.allclose(totals, 0.5, rtol=_ROUNDED_SHARES):
        return Resized(formula, data), Notes()
    if given["market_elasticity"] is None:
        raise DataError(
            "The shares sum to one, so the outside good is unknown. Pass a `market_elasticity`, from which its share "
            "follows, or divide sales by the size of the potential market."
        )
    calibration, settings = prepare(halved, given)
    options = settings.options(halved.sample)
    log_odds = calibration.solve(options, float(totals.mean()))[0][INSIDE]
    inside = 1 / (1 + np.exp(-log_odds))
    if not _LEAST_PART < inside < 1 - _LEAST_PART:
        raise DataError(
            "No outside good meets these targets: the market must be less elastic than its firms. Check them."
        )
    # The inside goods' part of the whole market. Shares shrink by it and the market grows, so that sales stay.
    part = inside / totals.mean() / 2
    note = f"The targets give the outside good {1 - inside:.1%} of the market. The data are scaled to that."
    return Resized.of(halved.sample.observed, 2 * share, 1 / part, budget, formula), Notes([note])
