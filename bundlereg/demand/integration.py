"""Nodes and weights for an expectation over independent standard normals:

E f(nu) is about the sum over i of weight_i f(node_i).
"""

import warnings

import numpy as np

from bundlereg.arrays import Floats
from bundlereg.notes import library_warnings
from bundlereg.require import require_memory

#: The default size of a Sobol or Halton rule. Sobol's points are best balanced at a power of two.
DEFAULT_POINTS = 256
#: The default Gauss-Hermite nodes in each dimension. Seven integrate polynomials up to degree 13 exactly.
DEFAULT_PER_DIMENSION = 7
#: A product rule in more dimensions is refused in any case, and counting its nodes could overflow.
_MOST_DIMENSIONS_COUNTED = 60
#: A node takes about this many floats for each dimension while the rule is built.
_FLOATS_PER_DIMENSION = 4
#: It takes at least this many once it is used, even in a market of very few products.
_LEAST_FLOATS_PER_NODE = 16
#: Uniform draws stay this far from zero and one, whose normal quantiles are infinite.
_EDGE = 1e-12


def nodes(rule: str, dimensions: int, draws: int | None, seed: int) -> tuple[Floats, Floats]:
    """Nodes, by node and dimension, and their weights. For `"hermite"`, `draws` counts the nodes in each dimension."""
    if not dimensions:
        return np.zeros((1, 0)), np.ones(1)
    if rule == "hermite":
        return _gauss_hermite(dimensions, draws or DEFAULT_PER_DIMENSION)
    return _quasi_random(rule, dimensions, draws or DEFAULT_POINTS, seed)


def _gauss_hermite(dimensions: int, per_dimension: int) -> tuple[Floats, Floats]:
    """The product rule: every combination of the one-dimensional nodes, with the product of their weights."""
    from scipy.special import roots_hermitenorm

    _require_room(float(per_dimension) ** min(dimensions, _MOST_DIMENSIONS_COUNTED), dimensions)
    points, weights = roots_hermitenorm(per_dimension)
    weights = weights / weights.sum()
    # The digits of a node's number, in the base `per_dimension`, pick its point in each dimension.
    number = np.arange(per_dimension**dimensions)[:, None]
    digits = number // per_dimension ** np.arange(dimensions) % per_dimension
    return points[digits], weights[digits].prod(axis=1)


def _quasi_random(rule: str, dimensions: int, count: int, seed: int) -> tuple[Floats, Floats]:
    """The normal quantiles of scrambled Sobol or Halton points, with equal weights."""
    from scipy.special import ndtri
    from scipy.stats import qmc

    _require_room(count, dimensions)
    sequence = qmc.Sobol if rule == "sobol" else qmc.Halton
    sampler = sequence(dimensions, rng=np.random.default_rng(seed))
    with library_warnings():
        warnings.filterwarnings("ignore", "The balance properties")  # a power of two is best, but any count is valid
        uniform = sampler.random(count)
    points = ndtri(np.clip(uniform, _EDGE, 1 - _EDGE))
    # With a mean that is not exactly zero, a small sigma would only mimic the mean coefficient.
    standardised = (points - points.mean(axis=0)) / points.std(axis=0)
    return standardised, np.full(count, 1 / count)


def _require_room(count: float, dimensions: int) -> None:
    require_memory(
        count * max(_LEAST_FLOATS_PER_NODE, _FLOATS_PER_DIMENSION * dimensions),
        f"A rule of {count:,.0f} nodes in {dimensions} dimensions",
        "Use fewer `draws`, or `integration='sobol'`, whose size does not grow with the dimensions.",
    )
