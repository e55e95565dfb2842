"""The groups of rows that have an effect of their own, whether it is absorbed or written as dummies."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from bundlereg.arrays import Ints, Mask
from bundlereg.data.columns import Columns, factorize
from bundlereg.data.groups import Groups
from bundlereg.formula.design import Regressors
from bundlereg.formula.language.terms import variables

#: The columns whose combinations are an effect's levels.
Effect = tuple[str, ...]
#: Beside its main effects, the interaction of two factors has at least one dummy for so many of its levels.
LEVELS_PER_DUMMY = 4


def written_as_dummies(regressors: Regressors) -> list[Effect]:
    """The terms that are categorical. A polynomial or a spline has several columns too, but far more levels."""
    columns = regressors.table.columns
    widths = Counter(term for term, name in zip(regressors.terms, regressors.names) if name.endswith("]"))
    effects = []
    for term, width in widths.items():
        effect = tuple(name for name in variables([term]) if name in columns)
        if not effect:
            continue
        codes = [factorize(columns[name])[0] + 1 for name in effect]  # a gap has the code -1
        if Groups.of(*codes).count <= LEVELS_PER_DUMMY * width:
            effects.append(effect)
    return effects


def levels_where(columns: Columns, effects: Sequence[Effect], known: Mask) -> tuple[Ints, list[Groups]]:
    """Those of the `known` rows that have a level of each effect, and each effect's groups on them."""
    codes = [[factorize(columns[name])[0] for name in effect] for effect in effects]
    has_level = [column >= 0 for effect in codes for column in effect]
    rows = np.flatnonzero(np.logical_and.reduce([known, *has_level]))
    if not len(rows):
        return rows, []
    return rows, [Groups.of(*(column[rows] for column in effect)) for effect in codes]


def is_constant_within(effect: Groups, groups: Groups) -> bool:
    """Whether all rows of a group have the same level of the effect."""
    if effect.count > groups.count:
        return False
    if effect.count == groups.count and np.array_equal(effect.codes, groups.codes):  # the usual case, and quicker
        return True
    return groups.is_constant(effect.codes)
