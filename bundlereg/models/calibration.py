"""A model made ready for calibration, with an outside good where its shares have none."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from bundlereg.economy.account import Account
from bundlereg.errors import DataError
from bundlereg.estimators.calibration.estimator import INSIDE, Calibration
from bundlereg.estimators.calibration.targets import Targets
from bundlereg.estimators.interface import Estimator
from bundlereg.fitting.settings import Settings
from bundlereg.notes import Notes, silenced


def prepare(estimator: Estimator, given: dict[str, Any]) -> tuple[Calibration, Settings]:
    """`given` has the arguments of `calibrate`."""
    sample = estimator.sample
    targets = Targets.read(
        sample.table, *(given.get(name) for name in ("margins", "diversions", "market_elasticity", "game"))
    )
    calibration = Calibration(sample, estimator.family, targets)
    chosen = {"start": given.get("start"), "fixed": given.get("fixed"), "account": Account(targets.rules.game)}
    return calibration, Settings.read(calibration.names, cov_type=None, **chosen)


def with_outside_good(
    build: Callable[[str, Any], Estimator], formula: str, data: Any, given: dict[str, Any], budget: Any
) -> tuple[str, Any, dict[str, Any], Notes]:
    """The formula, the data and any new budget. Shares that sum to one are scaled to meet the targets."""
    left, tilde, right = formula.partition("~") if isinstance(formula, str) else ("", "", "")
    if not tilde:
        return formula, data, {}, Notes()
    with silenced():
        try:
            halved = build(f"I(0.5 * ({left})) ~ {right}", data)
        except DataError:
            return formula, data, {}, Notes()
    table, share = halved.sample.table, halved.sample.share
    totals = table.markets.groups.sum(share)
    if not np.allclose(totals, 0.5, rtol=0.011):
        return formula, data, {}, Notes()
    if given["market_elasticity"] is None:
        raise DataError(
            "The shares sum to one, so the outside good is unknown. Pass a `market_elasticity`, from which its share "
            "follows, or divide sales by the size of the potential market."
        )
    calibration, settings = prepare(halved, given)
    options = settings.options(halved.sample)
    inside = 1 / (1 + np.exp(-calibration.solve(options, float(totals.mean()))[0][INSIDE]))
    if not 1e-4 < inside < 1 - 1e-4:
        raise DataError(
            "No outside good meets these targets: the market must be less elastic than its firms. Check them."
        )
    factor, name, frame = inside / totals.mean() / 2, left.strip(), table.columns.frame
    columns: dict[str, pd.Series | np.ndarray] = {name if name in frame else "share": 2 * factor * share}
    if table.roles.size is not None:
        columns[table.roles.size] = table.consumers / factor
    if isinstance(budget, str):
        columns[budget] = frame[budget] / factor
    changed = {} if isinstance(budget, str | None) else {"budget": budget / factor}
    note = f"The targets give the outside good {1 - inside:.1%} of the market. The data are scaled to that."
    return f"{next(iter(columns))} ~ {right.strip()}", frame.assign(**columns), changed, Notes([note])
