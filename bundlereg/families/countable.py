"""Families whose mean utility is a weight times a product's own log share, plus terms in its nests' totals."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

from bundlereg.arrays import Floats
from bundlereg.families.interface import Family, System
from bundlereg.numerics.nonlinear.counts import Inverted


@dataclass(frozen=True)
class CountForm:
    """`invert` maps the family's parameters to mean utility, and is logit's at `neutral`.

    Nests of kind c have their log total in it with the coefficient `to_nests[c] @ (parameters - neutral)`.
    `inverse_shares[row, c]` is the sum of one over the share, for the row's nests of that kind.
    """

    invert: Callable[[Floats], Inverted]
    neutral: Floats
    inverse_shares: Floats
    to_nests: Floats


class CountableFamily(Family[System], ABC):
    takes_counts = True

    @abstractmethod
    def count_form(self) -> CountForm:
        """It allows zero shares, whose rows get any finite utility."""
