"""Families whose share terms depend on the very parameters that multiply them. C2SLS estimates these."""

from abc import ABC, abstractmethod
from collections.abc import Callable

from bundlereg.arrays import Floats, Mask
from bundlereg.families.interface import Family, System
from bundlereg.numerics.nonlinear.c2sls import Terms


class ImplicitTerms(ABC):
    """The two sides of a regression in which

        mean utility = left - terms(c) @ c,    c = sign * (the family's parameters - neutral).

    The coefficients c are zero for logit. In PONL they are 1 - lambda, and then any variances.
    """

    #: The left side of the regression, by row.
    left: Floats
    #: By parameter: its value in logit, and whether c rises (1) or falls (-1) with it.
    neutral: Floats
    sign: Floats
    #: The largest c at which the terms exist. The model is valid from zero to there.
    ceiling: Floats
    #: A c that falls this far below zero has run away, and its search is stopped.
    runaway_limit: Floats
    #: The change in c that moves utility by about one.
    scale: Floats

    @abstractmethod
    def path(self) -> Callable[[Floats], Terms]:
        """The terms as a function of c, for one search. Each call may start from the work of the one before."""

    @abstractmethod
    def require_estimable(self, start: Floats, free: Mask, used: Mask) -> None:
        """Refuse a `start` at which there are no terms, and `free` parameters of which the `used` rows say nothing."""

    @abstractmethod
    def explain_beyond_ceiling(self, beyond: Mask) -> str:
        """The text of the error for estimates that pass the ceiling."""

    @abstractmethod
    def explain_runaway(self, ran_away: Mask) -> str:
        """The text of the warning for estimates that reach the runaway limit."""


class ImplicitFamily(Family[System]):
    @property
    @abstractmethod
    def implicit_terms(self) -> ImplicitTerms: ...
