"""The effects of a bound estimate, whether they were absorbed or written as dummies.

Both become the same problem, so they give the same answer. A set of dummies and the intercept span the same functions
as one effect with a level for each dummy, and a further *base* level for the rows that have none.
"""

from dataclasses import dataclass

import numpy as np

from bundlereg.arrays import Floats, Ints
from bundlereg.data.groups import Groups
from bundlereg.numerics.bounds.hypercubes import FEW_VALUES


@dataclass(frozen=True)
class BoundEffect:
    """A grouping of the regression's rows. If it was written as `dummies`, those are its first levels."""

    groups: Groups
    dummies: tuple[str, ...] = ()

    @property
    def has_base(self) -> bool:
        return 0 < len(self.dummies) < self.groups.count


@dataclass(frozen=True)
class BoundEffects:
    """`absorbed` and `written` effects, and the name of the `intercept` if they stand in for a free one.

    Those `of_markets` are taken out of the bounds. The others are `crossed` with the cubes, and are parameters.
    """

    absorbed: tuple[BoundEffect, ...] = ()
    written: tuple[BoundEffect, ...] = ()
    intercept: str | None = None
    crossed: tuple[BoundEffect, ...] = ()
    of_markets: tuple[BoundEffect, ...] = ()

    @classmethod
    def of(
        cls, exogenous: dict[str, Floats], absorbed: list[Groups], markets: Groups, in_cells: list[Ints]
    ) -> "BoundEffects":
        """`exogenous` holds the free regressors. A grouping that the user put `in_cells` is always crossed."""
        intercept = next((name for name, values in exogenous.items() if (values == 1).all()), None)
        written = _sets_of_dummies({name: values for name, values in exogenous.items() if name != intercept})
        spans_a_constant = intercept or absorbed or not all(effect.has_base for effect in written)
        if not spans_a_constant:
            return cls()
        given = tuple(BoundEffect(groups) for groups in absorbed)
        crossed: list[BoundEffect] = []
        of_markets: list[BoundEffect] = []
        for effect in (*given, *written):
            is_many_markets = effect.groups.count > FEW_VALUES and markets.is_constant(effect.groups.codes)
            is_asked_for = any(Groups.of(codes).is_constant(effect.groups.codes) for codes in in_cells)
            if is_many_markets and not is_asked_for:
                of_markets.append(effect)
            else:
                crossed.append(effect)
        if not crossed:
            crossed.append(BoundEffect(Groups(np.zeros(len(markets.codes), np.intp), 1)))
        return cls(given, written, intercept, tuple(crossed), tuple(of_markets))

    @property
    def names(self) -> set[str]:
        """The regressors for which the effects stand in."""
        dummies = {name for effect in self.written for name in effect.dummies}
        return dummies if self.intercept is None else dummies | {self.intercept}


def _sets_of_dummies(columns: dict[str, Floats]) -> tuple[BoundEffect, ...]:
    """Each run of two or more columns of zeros and ones, of which no row has more than one."""
    runs: list[tuple[list[str], Ints]] = []  # the names, and each row's dummy or -1
    for name, values in columns.items():
        is_one = values == 1
        if not (is_one | (values == 0)).all() or not is_one.any():
            continue
        if not runs or (runs[-1][1][is_one] >= 0).any():
            runs.append(([], np.full(len(values), -1)))
        names, level = runs[-1]
        level[is_one] = len(names)
        names.append(name)
    effects = []
    for names, level in runs:
        if len(names) > 1:
            codes = np.where(level < 0, len(names), level)
            effects.append(BoundEffect(Groups(codes, int(codes.max()) + 1), tuple(names)))
    return tuple(effects)
