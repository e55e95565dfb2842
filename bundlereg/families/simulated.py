"""Families that integrate over simulated consumers, each of whom chooses a product or a bundle."""

from abc import abstractmethod
from typing import Self

from bundlereg.arrays import Floats, Ints
from bundlereg.data.columns import Columns
from bundlereg.families.interface import Family, System
from bundlereg.families.lineup import Lineup


class SimulatedFamily(Family[System]):
    """The further methods that micro moments, a cost equation and optimal instruments need from such a family."""

    @abstractmethod
    def agents(self) -> tuple[Columns, Ints] | None:
        """The table of consumers' traits and, by market and consumer type, the row in it. None without traits."""

    @abstractmethod
    def bundle_members(self) -> Ints:
        """By bundle that is bought, the rows of its products, padded with -1."""

    @abstractmethod
    def over_lineup(self, share: Floats, lineup: Lineup) -> Self:
        """The same family with other shares: those of a lineup that has the same products at other prices."""

    @abstractmethod
    def margin_slopes(
        self, system: System, firm: Ints, free: list[str], delta_slopes: Floats
    ) -> tuple[Floats, Floats] | None:
        """By good, the Bertrand margin; and by good and `free` parameter, its derivative with the shares held.

        None means that the family has no formula for this system. The caller then takes finite differences.
        """
