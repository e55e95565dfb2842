"""Synergies and tastes as parameters to search over: their starts, scales and floors, and the mean utility."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bundlereg.arrays import Floats, Ints
from bundlereg.demand.bundles.inversion import Inversion, Stack
from bundlereg.families.bundles.tastes import TasteModel
from bundlereg.families.search import Search
from bundlereg.numerics.nonlinear.gmm import Outcome
from bundlereg.parallel import Workers

#: A synergy or a spread of tastes of so many units of utility leaves the logit error no part in any choice.
CERTAINTY = 50
#: A standard deviation starts at this fraction of its scale. At zero the objective would have no slope in it.
_START_OF_SIGMA = 0.5
#: Rho lies between zero and one. It starts at mild nesting, and a change of a quarter is a large one.
_START_OF_RHO = 0.2
_SCALE_OF_RHO = 0.25
#: In units of their scales: a synergy beyond the first may be on its way to infinity, and a standard deviation below
#: the second on its way to zero. They only say which parameters are worth testing for that.
_LARGE_SYNERGY = 1
_SMALL_SIGMA = 0.1


class BundleSearch(Search):
    """The parameters are the menu's (synergies, or rho), the tastes', and the medians of log-normal coefficients.

    The medians start from their values in the `logit`.
    """

    def __init__(
        self, inversion: Inversion, tastes: TasteModel, menu_names: tuple[str, ...], logit: dict[str, float]
    ) -> None:
        super().__init__(len(inversion.share))
        self._inversion = inversion
        self._tastes = tastes
        self._menu_names = menu_names
        self.even = tuple(tastes.names[sigma] for sigma, linked in tastes.same_node.items() if len(linked) == 1)

        names = pd.Index([*menu_names, *tastes.names, *tastes.medians])
        menu = slice(len(menu_names))
        sigmas = len(menu_names) + tastes.sigmas
        medians = slice(len(menu_names) + len(tastes.names), None)
        start = np.zeros(len(names))
        floor = np.full(len(names), -np.inf)

        if inversion.nests is None:
            features = inversion.features
            mean_square = np.einsum("bk,bk->k", features, features) / max(len(features), 1)
            menu_scale = 1 / np.sqrt(mean_square)
        else:
            menu_scale = np.array([_SCALE_OF_RHO])
            start[menu] = _START_OF_RHO
            floor[menu] = 0

        # A median of zero would have no scale, and would give every consumer a coefficient of zero.
        start[medians] = [logit.get(name) or 1.0 for name in tastes.medians]
        scale = np.concatenate([menu_scale, tastes.scale, np.abs(start[medians])])
        start[sigmas] = _START_OF_SIGMA * scale[sigmas]
        floor[sigmas] = 0

        self.start = pd.Series(start, names)
        self.scale = pd.Series(scale, names)
        self.floor = pd.Series(floor, names)

    def outcome(self, values: pd.Series, free: list[str], markets: Ints, workers: Workers) -> tuple[Outcome, Floats]:
        guess = self._inversion.first_guess()
        median_columns = None
        if self._tastes.medians:
            median_columns = np.zeros((self.rows, len(values)))
            for name in self._tastes.medians:
                column = self._tastes.columns.terms[name][0]
                median_columns[:, values.index.get_loc(name)] = self._inversion.x[:, column]
            guess = guess - median_columns @ values.to_numpy()

        outcome = InvertedUtility(
            inversion=self._inversion,
            stacks=self._inversion.stacks(markets),
            values=values.to_numpy(),
            free=values.index.get_indexer(pd.Index(free)),
            median_columns=median_columns,
            workers=workers,
        )
        return outcome, guess

    def mirror(self, theta: pd.Series) -> pd.Series:
        """A node is symmetric round zero, so all the parameters that multiply it can change sign together."""
        names = self._tastes.names
        mirrored = theta.copy()
        for sigma, linked in self._tastes.same_node.items():
            together = [names[parameter] for parameter in linked]
            are_all_free = set(together) <= set(theta.index)
            if are_all_free and mirrored[names[sigma]] < 0:
                mirrored[together] *= -1
        return mirrored

    def horizon(self, name: str) -> float:
        return CERTAINTY if name.startswith(("synergy[", "sigma[")) else super().horizon(name)

    def may_stall(self, name: str, scaled: float) -> bool:
        if name.startswith("synergy["):
            return abs(scaled) > _LARGE_SYNERGY
        return name.startswith("sigma[") and abs(scaled) < _SMALL_SIGMA

    def explain_stall(self, name: str, value: float, offset: bool) -> str:
        if abs(value) < self.scale[name]:
            return f"{name} is about zero, where it has no standard error. It is shown as fixed there."
        if name not in self._menu_names:
            return super().explain_stall(name, value, offset)
        limit = "infinity" if value > 0 else "minus infinity"
        if offset:
            reason = (
                f"runs to {limit}, and other coefficients or effects with it: the fit is best when nobody buys some "
                "products alone, or some bundles. These are not estimates; simplify `synergy`, or set it with `fixed=`."
            )
        else:
            reason = f"runs to {limit}: the fit is best when nobody buys those bundles. Remove them with `exclude=`."
        return f"{name} {reason} Its value is where the search stopped, and it has no error or interval."


@dataclass(frozen=True)
class InvertedUtility:
    """Mean utility and its derivatives, as a function of the parameters at the places `free`. The rest keep `values`.

    The median of a log-normal coefficient is searched over, and not estimated by the regression. So its part of mean
    utility, `median_columns @ params`, is left out of both the guess and the result.
    """

    inversion: Inversion
    stacks: list[Stack]
    values: Floats
    free: Ints
    median_columns: Floats | None
    workers: Workers

    def __call__(self, theta: Floats, guess: Floats) -> tuple[Floats, Floats]:
        params = self.values.copy()
        params[self.free] = theta
        if self.median_columns is None:
            return self.inversion.solve(params, guess, self.stacks, self.free, self.workers)
        from_medians = self.median_columns @ params
        delta, delta_slopes = self.inversion.solve(params, guess + from_medians, self.stacks, self.free, self.workers)
        return delta - from_medians, delta_slopes - self.median_columns[:, self.free]
