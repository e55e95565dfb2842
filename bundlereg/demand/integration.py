"""Nodes and weights for an expectation over independent standard normals."""

import warnings

import numpy as np

from bundlereg.arrays import Floats
from bundlereg.notes import library_warnings
from bundlereg.require import require_memory

DEFAULT_POINTS = 256
DEFAULT_PER_DIMENSION = 7


def nodes(rule: str, dimensions: int, draws: int | None, seed: int) -> tuple[Floats, Floats]:
    """Nodes, one per line, and their weights. For `"hermite"`, `draws` counts the nodes in each dimension."""
    if not dimensions:
        return np.zeros((1, 0)), np.ones(1)
    draws = draws or (DEFAULT_PER_DIMENSION if rule == "hermite" else DEFAULT_POINTS)
    count = float(draws) ** min(dimensions, 60) if rule == "hermite" else draws
    remedy = "Use fewer `draws`, or `integration='sobol'`, whose size does not grow with the dimensions."
    # No market has so few products that a larger rule would fit.
    require_memory(count * max(16, 4 * dimensions), f"A rule of {count:,.0f} nodes in {dimensions} dimensions", remedy)
    if rule == "hermite":
        from scipy.special import roots_hermitenorm

        points, weights = roots_hermitenorm(draws)
        grid = np.arange(int(count))[:, None] // draws ** np.arange(dimensions) % draws
        return points[grid], (weights / weights.sum())[grid].prod(axis=1)
    from scipy.special import ndtri
    from scipy.stats import qmc

    sampler = (qmc.Sobol if rule == "sobol" else qmc.Halton)(dimensions, rng=np.random.default_rng(seed))
    with library_warnings():
        warnings.filterwarnings("ignore", "The balance properties")  # a power of two is best, but any count is valid
        uniform = sampler.random(draws)
    points = ndtri(np.clip(uniform, 1e-12, 1 - 1e-12))
    # With a mean that is not exactly zero, a small sigma would only mimic the mean coefficient.
    return (points - points.mean(axis=0)) / points.std(axis=0), np.full(draws, 1 / draws)
