"""A sample's true shares, given its counts. All results after count moments or the bounds rest on them.

`numerics/sampling/given_counts.py` has the law of each row's expected sales. Its regression takes the regressors, price
included, the instruments and the effects, with the count of the outside good as exposure. It takes no share within a
nest, which would carry the row's own sampling error. So it needs no parameter of the model, and serves every family.
"""

from dataclasses import dataclass

import numpy as np

from bundlereg.arrays import Floats
from bundlereg.data.columns import factorize
from bundlereg.data.groups import Groups
from bundlereg.data.zeros import are_exact
from bundlereg.families.interface import Family
from bundlereg.numerics.sampling.given_counts import MeansGivenCounts, as_shares
from bundlereg.sample import Sample

#: A share below one keeps at least this part of its distance from one. Only with bundles could it otherwise pass one.
LEAST_ROOM_KEPT = 0.1
#: Where shares are exact, those that replace the zeros take at most this part of the outside good.
MOST_OF_THE_OUTSIDE_GOOD = 0.5


@dataclass(frozen=True)
class SharesGivenCounts:
    """The law of the shares. The rows of each group of `rivals` compete with one outside good."""

    means: MeansGivenCounts
    recorded: Floats
    rivals: Groups
    #: By group of rivals.
    outside_share: Floats
    outside_count: Floats

    @classmethod
    def of(cls, sample: Sample, family: Family) -> "SharesGivenCounts":
        table = sample.table
        recorded = sample.observed.recorded
        rivals, outside_share = family.over(recorded).rivals()
        outside_count = outside_share * table.consumers[rivals.first]
        means = MeansGivenCounts.fit(
            count=recorded * table.consumers,
            exposure=outside_count[rivals.codes],
            z=np.column_stack([sample.design.x, sample.design.z]),
            effects=_effects(sample),
            markets=table.submarkets.groups,
        )
        return cls(means, recorded, rivals, outside_share, outside_count)

    @property
    def expected(self) -> Floats:
        return self._in_the_market(as_shares(self.means.expected, self.outside_count, self.rivals))

    def draw(self, generator: np.random.Generator) -> Floats:
        lump = self.means.lump
        lumps = self.means.draw(generator) / lump
        return self._in_the_market(as_shares(lumps, self.outside_count / lump, self.rivals, generator))

    def _in_the_market(self, among_rivals: Floats) -> Floats:
        """From parts of what the rivals and their outside good have together, to shares of the market."""
        together = self.rivals.sum(self.recorded) + self.outside_share
        share = among_rivals * together[self.rivals.codes]
        largest = np.where(self.recorded < 1, 1 - LEAST_ROOM_KEPT * (1 - self.recorded), np.inf)
        return np.minimum(share, largest)


def expected_shares(sample: Sample, family: Family) -> tuple[Floats, Floats | None]:
    """The mean of each share given the counts, and the shape of its gamma law if the shares are in doubt.

    Shares that are no counts are taken as exact, and only their zeros are replaced.
    """
    recorded = sample.observed.recorded
    is_exact = are_exact(sample.table, recorded)
    if is_exact and recorded.all():
        return recorded, None
    law = SharesGivenCounts.of(sample, family)
    if not is_exact:
        return law.expected, law.means.shape
    added = np.where(recorded > 0, 0, law.expected)
    allowed = MOST_OF_THE_OUTSIDE_GOOD * law.outside_share
    kept_part = allowed / np.maximum(law.rivals.sum(added), allowed)
    return recorded + added * kept_part[law.rivals.codes], None


def _effects(sample: Sample) -> list[Groups]:
    """Every row of the table by its level of each effect, absorbed or written as dummies. A gap is a level too."""
    columns = sample.table.columns
    # The regression is solved only roughly, so its last digits would depend on the order of the effects.
    effects = sorted({tuple(sorted(effect)) for effect in sample.observed.effects})
    return [Groups.of(*(factorize(columns[name])[0] + 1 for name in effect)) for effect in effects]
