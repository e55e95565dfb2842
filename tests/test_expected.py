"""A warning that nothing expects fails its test, and watching for one changes no result."""

import re
import subprocess
import sys
import warnings
from pathlib import Path

import pandas as pd
import pytest

import bundlereg as br
from bundlereg.notes import Notes
from tests.cases import BY_NAME
from tests.expected import UnexpectedWarningError, cached, expecting

ROOT = Path(__file__).parent.parent


def warn(*codes):
    for code in codes:
        Notes().warn(code, f"The text of {code}.")


def test_the_block_runs_to_its_end_and_only_other_codes_are_reported():
    steps = []
    with pytest.raises(UnexpectedWarningError) as failure, expecting("a"):
        warn("a", "b", "c")
        steps.append("end")
    assert steps == ["end"]
    assert re.findall(r"test_expected.py:\d+: \[(\w)\] The text", str(failure.value)) == ["b", "c"]


def test_a_warning_without_a_code_is_unexpected():
    with pytest.raises(UnexpectedWarningError, match="bare"), expecting("a"):
        warnings.warn("bare", br.DataWarning, stacklevel=1)


def test_what_pytest_warns_does_not_match_is_still_judged():
    with expecting("b"), pytest.warns(br.DataWarning, match="of a"):
        warn("a", "b")
    with pytest.raises(UnexpectedWarningError, match=r"\[b\]"), expecting(), pytest.warns(br.DataWarning, match="of a"):
        warn("a", "b")


def test_other_warnings_and_errors_pass_through():
    with pytest.warns(FutureWarning), expecting():
        warnings.warn("soon", FutureWarning, stacklevel=1)
    with pytest.raises(KeyError), expecting():
        warn("a")
        raise KeyError


@pytest.mark.expects("a")
def test_cached_work_does_not_borrow_the_codes_of_the_test_that_asks_first():
    work = cached()(warn)
    for _ in range(2):
        with pytest.raises(UnexpectedWarningError):
            work("a")


def test_cached_work_is_done_once_and_keeps_its_warnings_to_itself():
    work = cached("a")(warn)
    with expecting():
        work("a")
        work("a")
    assert work.cache_info().misses == 1


def test_the_packages_own_filters_still_decide():
    """A draw is dropped if its statistic warns of no convergence."""
    res = BY_NAME["logit"].fit()

    def statistic(drawn):
        if drawn.params["price"] > res.params["price"] + res.bse["price"]:
            Notes().warn("b", "No solution.", br.ConvergenceWarning)
        return drawn.params

    with warnings.catch_warnings(action="ignore"):
        unwatched = res.bootstrap(statistic, reps=20)
    with expecting("failed-draws"):
        watched = res.bootstrap(statistic, reps=20)
    assert watched.failed == unwatched.failed > 0
    pd.testing.assert_frame_equal(watched.draws, unwatched.draws)


SUITE = """
import pytest
from tests.expected import expecting
from tests.test_expected import warn

pytestmark = pytest.mark.expects("module")

@pytest.fixture(scope="module")
@expecting("a")
def declared(): warn("a")

@pytest.fixture(scope="module")
def undeclared(): warn("a")

@pytest.mark.expects("a")
def test_marked(): warn("a", "module")

def test_unmarked(): warn("a")

@pytest.mark.filterwarnings("ignore")
def test_filtered(): warn("a")

@pytest.mark.parametrize("n", [pytest.param(1, marks=pytest.mark.expects("a")), 2])
def test_parameter(n): warn("a")

def test_declared(declared): pass

@pytest.mark.expects("a")
def test_undeclared(undeclared): pass
"""


@pytest.mark.long
def test_markers_and_fixtures_in_a_run_of_pytest(tmp_path):
    (tmp_path / "test_suite.py").write_text(SUITE)
    options = ["-v", "-c", "pyproject.toml", "-p", "tests.conftest", "-p", "no:cacheprovider"]
    run = subprocess.run([sys.executable, "-m", "pytest", *options, tmp_path], cwd=ROOT, capture_output=True, text=True)
    assert dict(re.findall(r"::test_(\S+) .*?(PASSED|FAILED|ERROR)", run.stdout)) == {
        "marked": "PASSED",
        "unmarked": "FAILED",
        "filtered": "FAILED",
        "parameter[1]": "PASSED",
        "parameter[2]": "FAILED",
        "declared": "PASSED",
        "undeclared": "ERROR",
    }
