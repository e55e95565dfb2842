"""From draws to intervals and covariances, and from a covariance to draws."""

from typing import Any

import numpy as np

from bundlereg.arrays import Floats


def percentiles(draws: Any, alpha: float = 0.05) -> Floats:
    """The ends of intervals, by column. Ranks count from n + 1, so that few draws do not make them too short."""
    return np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=0, method="weibull")


def normal_root(covariance: Floats) -> Floats:
    """A matrix that turns standard normal draws into draws with this covariance, whatever the parameters' units."""
    scale = np.sqrt(np.diag(covariance))
    safe = np.where(scale > 0, scale, 1)
    values, vectors = np.linalg.eigh(covariance / np.outer(safe, safe))
    return scale[:, None] * ((vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T)


def spread(draws: Floats) -> Floats:
    """The covariance of draws. NaN marks a parameter that a draw did not identify; each uses the draws that did."""
    known = np.isfinite(draws)
    count = known.sum(axis=0)
    deviations = np.where(known, draws - np.where(known, draws, 0).sum(axis=0) / np.maximum(count, 1), 0)
    deviations /= np.sqrt(np.where(count > 1, count - 1, np.nan))
    return deviations.T @ deviations
