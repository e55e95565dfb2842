"""The examples of the README, the manual and the docstrings run."""

import doctest
import importlib
import pkgutil
import re
from pathlib import Path

import pytest

import bundlereg
from tests.expected import expecting

ROOT = Path(__file__).parent.parent
PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))] if "```python" in page.read_text()]
#: The warnings that each page's examples raise.
EXPECTED = {
    "data.md": ["dependent-rows", "missing-values", "weak-instruments"],
    "formulas.md": ["dependent-rows", "inelastic-demand", "weak-instruments"],
    "gne.md": ["dependent-rows"],
    "index.md": [
        "dependent-rows",
        "few-clusters-for-instruments",
        "nearly-empty-set",
        "negative-costs",
        "weak-instruments",
    ],
    "results.md": ["dependent-rows", "weak-instruments"],
    "standard-errors.md": ["dependent-rows", "weak-instruments"],
    "warnings.md": ["dependent-rows"],
    "zeros.md": ["imputed-prices", "moving-variance"],
}


@pytest.mark.long
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_examples_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    names = {}
    with expecting(*EXPECTED.get(page.name, [])):
        for block in re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE):
            exec(compile(block, page.name, "exec"), names)
    assert names.keys() - {"__builtins__"}


@pytest.mark.expects("dependent-rows", "inelastic-demand")
@pytest.mark.long
def test_docstring_examples():
    names = [module.name for module in pkgutil.walk_packages(bundlereg.__path__, "bundlereg.")]
    outcomes = [doctest.testmod(importlib.import_module(name)) for name in names if not name.endswith("__main__")]
    assert sum(outcome.attempted for outcome in outcomes) > 0
    assert sum(outcome.failed for outcome in outcomes) == 0


def test_the_readme_shows_its_examples_output(capsys):
    code, shown = re.search(
        r"```python\n(.*?)```\n\n```text\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL
    ).groups()
    exec(code, {})
    assert capsys.readouterr().out == shown
