"""The words with which tables and plots mark a parameter that has no ordinary test."""

from bundlereg.estimators.estimate import Estimate

FIXED = "fixed"
RAN_AWAY = "ran away"
SET_IDENTIFIED = "set-identified"


def undetermined(estimate: Estimate) -> dict[str, str]:
    """By name, the marks of the parameters whose value is merely where a search stopped."""
    return dict.fromkeys(estimate.ran_away, RAN_AWAY) | dict.fromkeys(estimate.set_identified, SET_IDENTIFIED)


def of(estimate: Estimate) -> dict[str, str]:
    """By name, the marks of all parameters that have one: the undetermined and the fixed."""
    return dict.fromkeys(estimate.fixed, FIXED) | undetermined(estimate)
