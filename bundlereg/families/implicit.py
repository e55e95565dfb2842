"""Families whose share terms depend on the parameters that multiply them."""

from abc import ABC, abstractmethod
from collections.abc import Callable

from bundlereg.arrays import Floats, Mask
from bundlereg.families.interface import Family, System
from bundlereg.numerics.nonlinear.c2sls import Terms


class ImplicitTerms(ABC):
    """Mean utility is `left` less terms(c) @ c, where c = `sign` * (own parameters - `neutral`).

    Each c is valid from zero to its `ceiling`, and `scale` is the change in it that moves utility by about one.
    One that falls to its `horizon`, far below zero, has run away.
    """

    left: Floats
    neutral: Floats
    sign: Floats
    ceiling: Floats
    horizon: Floats
    scale: Floats

    @abstractmethod
    def path(self) -> Callable[[Floats], Terms]:
        """The terms as a function of c, for a sequence of nearby values."""

    @abstractmethod
    def require_estimable(self, start: Floats, free: Mask, used: Mask) -> None:
        """Refuse a `start` that has no terms, and `free` parameters of which the `used` rows say nothing."""

    @abstractmethod
    def explain_escape(self, escaped: Mask) -> str:
        """The error for estimates that pass the ceiling."""

    @abstractmethod
    def explain_runaway(self, ran_away: Mask) -> str:
        """The warning for estimates that reach the horizon."""


class ImplicitFamily(Family[System]):
    @property
    @abstractmethod
    def implicit_terms(self) -> ImplicitTerms: ...
