"""One draw of all that was estimated."""

from collections.abc import Callable
from dataclasses import dataclass

import pandas as pd

from bundlereg.arrays import Floats, Ints
from bundlereg.data.groups import Groups


@dataclass(frozen=True)
class Drawn:
    """Parameters, missing where the draw does not identify them, and what gives its absorbed effects when needed.

    Those are the estimator's own `effects`; or least squares on the `resample`, which is some clusters and how often
    each was drawn, at the `solved` parameters; or the estimate's, moved by the parameters and by `noise(xi)`.
    `shares` are drawn too, where the fit estimated them from counts.
    """

    params: pd.Series
    effects: list[Floats] | None = None
    resample: tuple[Groups, Ints] | None = None
    noise: Callable[[Floats], Floats] | None = None
    solved: pd.Series | None = None
    shares: Floats | None = None
