"""From draws to intervals and covariances, and from a covariance to draws."""

from typing import Any

import numpy as np

from bundlereg.arrays import Floats


def percentiles(draws: Any, alpha: float = 0.05) -> Floats:
    """Percentile intervals of level 1 - alpha: a row of lower ends and a row of upper ends. `draws` has one to a row.

    The quantile p of n draws is the draw of rank p (n + 1), interpolated. numpy's default rank, 1 + p (n - 1), would
    make the intervals too short when the draws are few.
    """
    return np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=0, method="weibull")


def covariance_of_draws(draws: Floats) -> Floats:
    """The sample covariance of `draws`, which is draws by parameters.

    NaN marks a parameter that a draw did not identify. Each parameter's mean and variance use the draws that did.
    A covariance adds up the draws that identified both parameters, and divides by sqrt((n_a - 1) (n_b - 1)), where n_a
    and n_b count each one's draws. That keeps the matrix positive semi-definite.
    """
    known = np.isfinite(draws)
    count = known.sum(axis=0)
    mean = np.where(known, draws, 0).sum(axis=0) / np.maximum(count, 1)
    deviations = np.where(known, draws - mean, 0)
    degrees_of_freedom = np.where(count > 1, count - 1, np.nan)
    scaled = deviations / np.sqrt(degrees_of_freedom)
    return scaled.T @ scaled


def normal_root(covariance: Floats) -> Floats:
    """A matrix R with R R' = covariance, so that R times standard normal draws has this covariance.

    It is the standard deviations times the symmetric root of the correlations. So a change of a parameter's units
    changes only that parameter's draws, and a singular covariance is allowed.
    """
    deviation = np.sqrt(np.diag(covariance))
    divisor = np.where(deviation > 0, deviation, 1)
    correlation = covariance / np.outer(divisor, divisor)
    eigenvalues, eigenvectors = np.linalg.eigh(correlation)
    correlation_root = (eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))) @ eigenvectors.T
    return deviation[:, None] * correlation_root
