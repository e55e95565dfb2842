"""The simulation of Appendix F of Iaria and Wang (2022): C2SLS beside the 2SLS that observes the nests' shares.

Run `python -m studies.appendix_f [--minutes M]` for both panels of Figure 4, and the intervals' coverage.
"""

import math

import numpy as np

from studies.budget import arguments, line, samples
from tests.designs.appendix_f import PRODUCTS, TRUTH, trial


def median_rmse(errors: np.ndarray) -> str:
    """Over the parameters, with its simulation error from resampled samples."""
    picks = np.random.default_rng(0).integers(len(errors), size=(200, len(errors)))
    spread = np.median(np.sqrt(np.mean(errors[picks] ** 2, axis=1)), axis=1).std()
    return f"{np.median(np.sqrt(np.mean(errors**2, axis=0))):.3f} ± {spread:.3f}"


if __name__ == "__main__":
    rows = [(200, 2), (200, 3), (500, 3), (1000, 3), *((200, units) for units in range(4, 8))]
    line("markets", "alternatives", "samples", "C2SLS", "its standard error", "infeasible", "covers", "synergies")
    for (markets, units), found in samples(lambda *of: dict(trial(*of)), rows, 100, arguments([]).minutes):
        by = {name: np.array(list(column), float) for name, column in found.items()}
        line(
            markets,
            math.comb(PRODUCTS + units, units),
            len(found),
            median_rmse(by["c2sls"] - TRUTH.to_numpy()),
            f"{np.median(by['bse'].mean(axis=0)):.3f}",
            median_rmse(by["infeasible"] - TRUTH.to_numpy()),
            f"{by['covers'].mean():.0%}",
            f"{np.sqrt(by['synergies'].mean()):.3f}" if units == 3 else "",
        )
