"""Families that integrate over simulated consumers, each of whom chooses a product or a bundle."""

from abc import abstractmethod
from typing import Self

from bundlereg.arrays import Floats, Ints
from bundlereg.data.columns import Columns
from bundlereg.families.interface import Family, System
from bundlereg.families.lineup import Lineup


class SimulatedFamily(Family[System]):
    """What micro moments, a supply side and optimal instruments ask of such a family alone."""

    @abstractmethod
    def agents(self) -> tuple[Columns, Ints] | None:
        """The consumers' own columns, and the row of each market's consumers among them. None if they have none."""

    @abstractmethod
    def bundle_members(self) -> Ints:
        """The rows in each bundle that is bought, padded with -1."""

    @abstractmethod
    def over_lineup(self, share: Floats, lineup: Lineup) -> Self:
        """The same family over the shares of a lineup that has the same rows, at other prices."""

    @abstractmethod
    def margin_slopes(
        self, system: System, firm: Ints, free: list[str], delta_slopes: Floats
    ) -> tuple[Floats, Floats] | None:
        """Bertrand margins and their slopes in the `free` parameters at given shares; None asks for differences."""
