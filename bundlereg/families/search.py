"""The parameters in which mean utility is not linear, as an estimator that searches needs them."""

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints
from bundlereg.numerics.nonlinear.gmm import Outcome
from bundlereg.parallel import Workers

#: Below this fraction of its scale, a standard deviation's derivative is taken in its square, at this size.
TINY = 0.05
#: No search follows a parameter further than so many of its scales. Nevo's largest interaction is at about a hundred.
HORIZON = 1000


class Search:
    """By name: a default `start`, the `scale` that moves utility by about one, and a constrained fit's `floor`.

    Some regressors' coefficients may be among them. This class itself has no parameters.
    """

    start: pd.Series
    scale: pd.Series
    floor: pd.Series

    def __init__(self, rows: int) -> None:
        self.rows = rows
        #: The standard deviations that matter only through their squares.
        self.even: tuple[str, ...] = ()
        self.start = self.scale = self.floor = pd.Series([], dtype=float)

    def holding(self, fixed: dict[str, float]) -> pd.Series:
        """The starting values, but for those that are fixed."""
        return pd.Series({name: fixed.get(str(name), value) for name, value in self.start.items()}, dtype=float)

    def outcome(self, values: pd.Series, free: list[str], markets: Ints, workers: Workers) -> tuple[Outcome, Floats]:
        """The map from the `free` parameters to mean utility in some markets, and a first guess of that utility.

        The others are held at `values`. The part of mean utility that non-linear coefficients explain is left out.
        """
        return lambda theta, guess: (guess, np.zeros((self.rows, 0))), np.zeros(self.rows)

    def mirror(self, theta: pd.Series) -> pd.Series:
        """Equivalent parameters that are preferred, such as positive standard deviations."""
        return theta

    def may_stall(self, name: str, scaled: float) -> bool:
        """Whether a parameter, here divided by its scale, is near a limit at which it stops having any effect."""
        return False

    def explain_stall(self, name: str, value: float, offset: bool) -> str:
        """The warning for a parameter at such a limit. `offset` says that others moved with it."""
        limit = "infinity" if value > 0 else "minus infinity"
        return (
            f"{name} runs to {limit}, so the data do not bound it, and the others are not estimates either. Use "
            "stronger instruments, leave its term out, or set it with `fixed=`. Its value is where the search stopped, "
            "and it has no error or interval."
        )

    def floors(self, free: list[str], constrained: bool) -> Floats:
        return self.floor[free].to_numpy() if constrained else np.full(len(free), -np.inf)

    @property
    def nonlinear(self) -> list[str]:
        """The parameters in which mean utility is not linear."""
        return list(self.start.index)

    def horizon(self, name: str) -> float:
        """The scales beyond which a parameter has run away."""
        return HORIZON

    def horizons(self, free: list[str], start: dict[str, float]) -> Floats:
        """In the parameters' own units. A start that the user chose is always well within."""
        given = {name: abs(start.get(name, self.start[name])) for name in free}
        return np.array([max(self.horizon(name) * self.scale[name], 2 * given[name]) for name in free])

    def scatter(self, start: pd.Series, generator: np.random.Generator) -> Floats:
        """A random start round some of the parameters' given ones."""
        factor = np.exp(generator.normal(0, 0.8, len(start)))
        shift = generator.normal(0, 1, len(start))
        return np.where(start == 0, shift * self.scale[start.index], start * factor)
