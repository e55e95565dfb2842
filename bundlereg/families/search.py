"""The parameters in which mean utility is not linear, with all that an estimator needs to search over them."""

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints, Mask
from bundlereg.numerics.nonlinear.gmm import Outcome
from bundlereg.parallel import Workers

#: A standard deviation is tiny below this fraction of its scale. Its derivative vanishes at zero, so it is then taken
#: in the square instead, and at this size.
TINY = 0.05
#: No search follows a parameter further than so many of its scales. Nevo's largest interaction is at about a hundred.
HORIZON = 1000
#: A random start multiplies a given one by a log-normal factor with this standard deviation. Nineteen in twenty such
#: factors lie between a fifth and five.
START_SPREAD = 0.8
#: A search that cannot leave zero starts again at this fraction of the parameter's scale, as a sigma does.
OFF_ZERO = 0.5


class Search:
    """A set of parameters to search over. This base class is the empty set, and a family subclasses it.

    Three series describe the parameters by name. `start` has the default starting values. `scale` has the change in
    each that moves utility by about one. `floor` has the lower bounds of a constrained fit. The coefficients of some
    regressors may be among the parameters, such as the median of a log-normal coefficient.
    """

    start: pd.Series
    scale: pd.Series
    floor: pd.Series

    def __init__(self, rows: int) -> None:
        self.rows = rows
        #: The standard deviations of which demand is an even function: they matter only through their squares.
        self.even: tuple[str, ...] = ()
        self.start = pd.Series([], dtype=float)
        self.scale = pd.Series([], dtype=float)
        self.floor = pd.Series([], dtype=float)

    @property
    def nonlinear(self) -> list[str]:
        """The parameters in which mean utility is not linear."""
        return list(self.start.index)

    def free(self, fixed: dict[str, float]) -> list[str]:
        """The parameters that are not `fixed`."""
        return [name for name in self.start.index if name not in fixed]

    def near_zero(self, values: pd.Series) -> list[str]:
        """The standard deviations among `values` that are `TINY`. Demand has next to no slope in them there."""
        deviations = [name for name in values.index if self.floor.get(name) == 0]
        return [name for name in deviations if abs(values[name]) < TINY * self.scale[name]]

    def holding(self, fixed: dict[str, float]) -> pd.Series:
        """All parameters: the `fixed` ones at those values, and the others at their starting values."""
        return pd.Series({name: fixed.get(str(name), value) for name, value in self.start.items()}, dtype=float)

    def outcome(self, values: pd.Series, free: list[str], markets: Ints, workers: Workers) -> tuple[Outcome, Floats]:
        """The function from the `free` parameters to the outcome in some markets, and a first guess of that outcome.

        The outcome is mean utility, less the part that is explained by any coefficients that are searched over.
        The other parameters are held at `values`.
        """

        def unchanged(theta: Floats, guess: Floats) -> tuple[Floats, Floats]:
            return guess, np.zeros((self.rows, 0))

        return unchanged, np.zeros(self.rows)

    def mirror(self, theta: pd.Series) -> pd.Series:
        """Equivalent parameters that are preferred, such as positive standard deviations."""
        return theta

    def scatter(self, start: pd.Series, generator: np.random.Generator) -> Floats:
        """Random starting values around the given ones. A value keeps its sign, and a zero moves either way."""
        factor = np.exp(generator.normal(0, START_SPREAD, len(start)))
        shift = generator.normal(0, 1, len(start)) * self.scale[start.index]
        return np.where(start == 0, shift, start * factor)

    def may_stick(self, start: pd.Series) -> Mask:
        """Which parameters start at zero, and may take either sign.

        At zero, a trait's `pi` moves mean utility only by the trait's mean times the term. If that mean is the same in
        every market, the term's own coefficient offsets it, so the objective has no slope in `pi`.
        """
        return np.asarray((start == 0) & np.isinf(self.floor[start.index]), bool)

    def either_side(self, start: pd.Series, is_stuck: Mask) -> list[pd.Series]:
        """Two starts with the stuck parameters above zero and below it, or none if no parameter is stuck."""
        step = OFF_ZERO * self.scale[start.index] * is_stuck
        return [start + step, start - step] if is_stuck.any() else []

    def floors(self, free: list[str], constrained: bool) -> Floats:
        """The lower bounds of the `free` parameters. Only a constrained fit has any."""
        return self.floor[free].to_numpy() if constrained else np.full(len(free), -np.inf)

    def horizon(self, name: str) -> float:
        """How many of its scales a parameter may be from zero before it counts as having run away."""
        return HORIZON

    def horizons(self, free: list[str], start: dict[str, float]) -> Floats:
        """The horizons in the parameters' own units. Each is at least twice the start, which the user may have set."""
        horizons = []
        for name in free:
            starting_value = start.get(name, self.start[name])
            horizons.append(max(self.horizon(name) * self.scale[name], 2 * abs(starting_value)))
        return np.array(horizons)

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
