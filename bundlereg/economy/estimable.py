"""Which changes in the regressors and effects have a utility that the data determine.

A fit drops a column that is a combination of the others, and gives linked effects an arbitrary common level. That is
harmless for a row which keeps the same relation. For any other row, utility would depend on which column went.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bundlereg.arrays import Floats, Mask
from bundlereg.numerics.linear import factor
from bundlereg.numerics.linear.absorb import Absorber
from bundlereg.sample import Sample

#: A row breaks a relation if it misses by this part of the terms' size. Effects are solved to about 1e-10.
_TOLERANCE = 1e-6
#: It may also miss by this part of the largest term, which is ample for rounding.
_ROUNDING = 1e-12


@dataclass(frozen=True)
class Relation:
    """Weights on the regressors and on each effect's levels, whose sum is zero in every row of the regression."""

    slopes: Floats
    effects: list[Floats]
    tolerance: float

    def is_broken(self, x: Floats, effects: Floats) -> Mask:
        """Which rows break the relation, given their regressors `x` and their sums of its weights on levels.

        The relation is linear, so changes in both will do too.
        """
        miss = np.abs(x @ self.slopes + effects)
        size_of_terms = np.abs(x) @ np.abs(self.slopes)
        return miss > self.tolerance + _TOLERANCE * size_of_terms


@dataclass(frozen=True)
class Relations:
    """`among_levels` stands for every relation of dummies and effects. Each other `dropped` column has its own."""

    among_levels: Relation | None
    dropped: dict[str, Relation]

    @classmethod
    def of(cls, sample: Sample, estimated: Mask) -> "Relations":
        """`estimated` marks the regressors that have a coefficient."""
        design = sample.design
        absorber = Absorber(sample.absorber.effects)
        is_dummy = design.regressors.is_dummy
        has_loose_levels = (is_dummy & ~estimated).any() or len(absorber.effects) > 1
        if estimated.all() and not has_loose_levels:
            return cls(None, {})
        projection = _Projection.of(design.x[design.used], estimated, is_dummy, absorber)
        no_effects = [np.zeros(effect.count) for effect in absorber.effects]
        unit_vectors = np.eye(len(estimated))
        dropped = {
            design.names[k]: projection.relation(unit_vectors[k], no_effects)
            for k in np.flatnonzero(~estimated & ~is_dummy)
        }
        if not has_loose_levels:
            return cls(None, dropped)
        # A row that breaks any one of several relations also breaks a random mixture of them.
        generator = np.random.default_rng(0)
        slopes = (is_dummy & ~estimated) * generator.normal(size=len(estimated)) / projection.largest
        effects = [generator.normal(size=effect.count) for effect in absorber.effects]
        return cls(projection.relation(slopes, effects), dropped)


@dataclass(frozen=True)
class _Projection:
    """Least squares on the `kept` columns of `x` and on the effects. `net` is those columns less the effects."""

    x: Floats
    kept: list[int]
    net: Floats
    absorber: Absorber

    @classmethod
    def of(cls, x: Floats, estimated: Mask, is_dummy: Mask, absorber: Absorber) -> "_Projection":
        if estimated.all():
            return cls(x=x, kept=[], net=x[:, :0], absorber=absorber)
        net = absorber.remove(np.array(x, order="F"))
        # A number whose coefficient was held may be collinear too. It comes last, so that it joins no relation.
        order = [k for k in np.argsort(~is_dummy, kind="stable") if estimated[k]]
        kept = factor.independent(factor.triangular(net), order, np.linalg.norm(x, axis=0))
        return cls(x=x, kept=kept, net=net[:, kept], absorber=absorber)

    @property
    def largest(self) -> Floats:
        """Each column's largest size, or one if it is zero throughout."""
        sizes = np.abs(self.x).max(axis=0)
        return np.where(sizes > 0, sizes, 1)

    def relation(self, slopes: Floats, effects: Sequence[Floats]) -> Relation:
        """These weights, less those on the kept columns and the effects that give every row the same sum."""
        total = self.x @ slopes + sum(values[levels.codes] for values, levels in zip(effects, self.absorber.effects))
        lengths = np.linalg.norm(self.net, axis=0)
        within = self.absorber.remove(total[:, None].copy())[:, 0]
        fitted = np.zeros(len(slopes))
        fitted[self.kept] = np.linalg.lstsq(self.net / lengths, within)[0] / lengths
        fitted_effects = self.absorber.coefficients(total - self.x @ fitted)
        tolerance = _TOLERANCE * total.std() + _ROUNDING * np.abs(total).max()
        return Relation(
            slopes - fitted, [given - explained for given, explained in zip(effects, fitted_effects)], tolerance
        )
