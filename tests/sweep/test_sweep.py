"""The sweep of option pairs. `make test` runs a slice, and `make sweep` all of it."""

import itertools

import pytest

import bundlereg as br
from tests.sweep import plan
from tests.sweep.economy import MODELS
from tests.sweep.invariants import failures_of
from tests.sweep.options import OPTIONS, arguments_of


def pytest_generate_tests(metafunc):
    if "case" in metafunc.fixturenames:
        cases = plan.seeded_cases(each=1, width=4, without=("n_jobs", "supply", "micro", "cost_floor", "cost_unit"))
        if metafunc.config.getoption("--whole-sweep"):
            cases += plan.seeded_cases() + plan.covering_cases()
        metafunc.parametrize("case", cases, ids=str)


def test_every_public_argument_is_in_the_list():
    kinds = {kind.__name__ for kind in vars(br).values() if isinstance(kind, type) and br.Model in kind.__mro__[1:]}
    assert kinds == set(MODELS)
    public = {
        (call, name) for call in ("model", "fit", "counterfactual") for of in MODELS for name in arguments_of(call, of)
    }
    assert public == {(option.call, option.argument) for option in OPTIONS.values()}


@pytest.mark.long
def test_every_pair_that_can_be_given_is_in_a_case():
    tried = set()
    for case in plan.covering_cases():
        tried |= set(itertools.combinations([option.key for option in case.options], 2))
    assert tried == set(plan.every_pair())


def test_a_case_is_refused_or_keeps_the_invariants(case):
    failures = failures_of(case)
    assert not failures, failures
