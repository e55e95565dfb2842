"""Synergies and tastes as parameters to search over."""

from functools import partial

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


class BundleSearch(Search):
    """The medians of log-normal coefficients start from their values in the `logit`."""

    def __init__(
        self, inversion: Inversion, tastes: TasteModel, synergies: tuple[str, ...], logit: dict[str, float]
    ) -> None:
        super().__init__(len(inversion.share))
        self._inversion = inversion
        self._tastes = tastes
        self._synergy_names = synergies
        features = inversion.features
        names = [*synergies, *tastes.names, *tastes.medians]
        nested = inversion.nests is not None
        reach = (
            np.full(1, 4.0) if nested else np.sqrt(np.einsum("bk,bk->k", features, features) / max(len(features), 1))
        )
        scale = np.append(1 / reach, tastes.scale)
        spread = np.isin(np.arange(len(scale)), tastes.spreads + len(synergies))
        medians = np.array([logit.get(name) or 1.0 for name in tastes.medians])
        self.even = tuple(tastes.names[k] for k, linked in tastes.same_node.items() if len(linked) == 1)
        self.start = pd.Series(np.append(0.5 * scale * spread, medians), names)
        self.scale = pd.Series(np.append(scale, np.abs(medians)), names)
        self.floor = pd.Series(np.append(np.where(spread, 0, -np.inf), np.full(len(medians), -np.inf)), names)
        if nested:
            self.start.iloc[0] = 0.2
            self.floor.iloc[0] = 0

    def outcome(self, values: pd.Series, free: list[str], markets: Ints, workers: Workers) -> tuple[Outcome, Floats]:
        x = np.zeros((self.rows, len(values) if self._tastes.medians else 0))
        for name in self._tastes.medians:
            x[:, values.index.get_loc(name)] = self._inversion.x[:, self._tastes.columns.terms[name][0]]
        wanted = values.index.get_indexer(pd.Index(free))
        held = values.to_numpy()
        guess = self._inversion.first_guess() - x @ held[: x.shape[1]]
        invert = partial(self._invert, held, wanted, x, self._inversion.stacks(markets), workers)
        return invert, guess

    def _invert(
        self,
        held: Floats,
        wanted: Ints,
        x: Floats,
        stacks: list[Stack],
        workers: Workers,
        theta: Floats,
        guess: Floats,
    ) -> tuple[Floats, Floats]:
        params = held.copy()
        params[wanted] = theta
        if not x.size:
            return self._inversion.solve(params, guess, stacks, wanted, workers)
        delta, slopes = self._inversion.solve(params, guess + x @ params, stacks, wanted, workers)
        return delta - x @ params, slopes - x[:, wanted]

    def mirror(self, theta: pd.Series) -> pd.Series:
        names = self._tastes.names
        theta = theta.copy()
        for spread, linked in self._tastes.same_node.items():
            together = [names[k] for k in linked]
            if set(together) <= set(theta.index) and theta[names[spread]] < 0:
                theta[together] *= -1
        return theta

    def horizon(self, name: str) -> float:
        return CERTAINTY if name.startswith(("synergy[", "sigma[")) else super().horizon(name)

    def may_stall(self, name: str, scaled: float) -> bool:
        return abs(scaled) > 1 if name.startswith("synergy[") else name.startswith("sigma[") and abs(scaled) < 0.1

    def explain_stall(self, name: str, value: float, offset: bool) -> str:
        limit = "infinity" if value > 0 else "minus infinity"
        if abs(value) < self.scale[name]:
            return f"{name} is about zero, where it has no standard error. It is shown as fixed there."
        if name not in self._synergy_names:
            return super().explain_stall(name, value, offset)
        if offset:
            reason = (
                f"runs to {limit}, and other coefficients or effects with it: the fit is best when nobody buys some "
                "products alone, or some bundles. These are not estimates; simplify `synergy`, or set it with `fixed=`."
            )
        else:
            reason = f"runs to {limit}: the fit is best when nobody buys those bundles. Remove them with `exclude=`."
        return f"{name} {reason} Its value is where the search stopped, and it has no error or interval."
