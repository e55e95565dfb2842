"""Basket utilities from basket shares, where consumers differ in their tastes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bundlereg.arrays import Floats
from bundlereg.demand.baskets.entries import Purchases
from bundlereg.demand.baskets.inversion import Inverse, Split
from bundlereg.errors import ConvergenceError

_MOST_STEPS = 200


@dataclass(frozen=True)
class Mixture:
    """Random coefficients on the basket attributes `x`, with these variances."""

    inverse: Inverse
    log_ratio: Floats
    x: Floats

    @cached_property
    def _reach(self) -> float:
        return 1 + float(np.abs(self.log_ratio).max())

    def second_order(
        self, nesting: Floats, variance: Floats, near: tuple[Floats, Split] | None = None
    ) -> tuple[Floats, Split, Floats]:
        """Equation 49 to second order: the ln r of the mean consumer, its inversion, and the terms h by basket."""
        found: list[tuple[Floats, Split, Floats]] = []
        log_odds = None if near is None else near[1].log_odds

        def update(log_ratio: Floats) -> Floats:
            nonlocal log_odds
            split = self.inverse.solve(log_ratio, nesting, log_odds)
            choices = Purchases.at(self.inverse.baskets, self.inverse.utilities(split, log_ratio, nesting), nesting)
            h = np.column_stack([choices.curvature(column) for column in self.x.T])
            log_odds = split.log_odds
            found[:] = [(log_ratio, split, h)]
            return self.log_ratio - h @ variance

        self._fixed_point(update, self.log_ratio if near is None else near[0])
        return found[0]

    def exact(self, nesting: Floats, tastes: Floats, weights: Floats) -> Floats:
        """The basket utilities at which consumers with these `tastes` (one per line) give the observed shares."""
        baskets = self.inverse.baskets
        state = dict[str, Floats]()

        def update(log_ratio: Floats) -> Floats:
            split = self.inverse.solve(log_ratio, nesting, state.get("log_odds"))
            state.update(log_odds=split.log_odds, delta=self.inverse.utilities(split, log_ratio, nesting))
            kinds = [Purchases.at(baskets, state["delta"] + self.x @ taste, nesting) for taste in tastes]
            outside = np.array([np.log(weight) - kind.log_total for weight, kind in zip(weights, kinds)])
            inside = outside[:, baskets.submarkets.codes] + [kind.log_ratios for kind in kinds]
            mixed = np.logaddexp.reduce(inside) - np.logaddexp.reduce(outside)[baskets.submarkets.codes]
            return log_ratio + self.log_ratio - mixed

        self._fixed_point(update, self.log_ratio)
        return state["delta"]

    def _fixed_point(self, update: Callable[[Floats], Floats], point: Floats) -> None:
        """Iterate until `update` stands still, with Anderson's acceleration in each submarket."""
        submarkets = self.inverse.baskets.submarkets
        past = list[tuple[Floats, Floats]]()
        for _ in range(_MOST_STEPS):
            with np.errstate(all="ignore"):
                gap = update(point) - point
            if not np.isfinite(gap).all():
                break
            if np.abs(gap).max() < 1e-12 * self._reach:
                return
            past = [*past[-5:], (point + gap, gap)]
            point = point + gap
            if len(past) > 1:
                images, gaps = (np.diff(np.array(part), axis=0).T for part in zip(*past))
                gram = np.stack([submarkets.sum(gaps * column[:, None]) for column in gaps.T], axis=1)
                ridge = (1e-10 * np.einsum("akk->ak", gram) + 1e-300)[:, :, None] * np.eye(gram.shape[1])
                mix = np.linalg.solve(gram + ridge, submarkets.sum(gaps * gap[:, None])[:, :, None])[:, :, 0]
                point = point - np.clip((images * mix[submarkets.codes]).sum(axis=1), -5, 5)
        raise ConvergenceError(
            "No basket utilities reproduce the shares with this random coefficient. Its variance may be too large for "
            "the second-order procedure: set it with `fixed=`, or leave `random=` out."
        )
