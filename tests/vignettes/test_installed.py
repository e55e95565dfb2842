"""A vignette needs only the installed package and its users' extras, and nothing of the repository."""

import ast
import re
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
#: What pandas does only with a package that we do not declare: tabulate, Jinja2 or openpyxl.
NEED_MORE = {"to_markdown", "to_latex", "style", "to_excel"}


def normalised(requirement):
    return re.match(r"[\w.-]+", requirement)[0].lower().replace("_", "-")


@pytest.fixture(scope="module")
def importable():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    extras = [line for extra, lines in project["optional-dependencies"].items() if extra != "dev" for line in lines]
    declared = {normalised(line) for line in project["dependencies"] + extras}
    installed = packages_distributions()
    modules = {module for module, sources in installed.items() if declared & set(map(normalised, sources))}
    return modules | sys.stdlib_module_names | {"bundlereg"}


def faults(source, importable):
    """The imports, paths and calls in a script that would fail outside the repository."""
    in_repository = {path.name for path in ROOT.iterdir()}
    found = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            found += [alias.name for alias in node.names if alias.name.partition(".")[0] not in importable]
        elif isinstance(node, ast.ImportFrom):
            if node.level or node.module.partition(".")[0] not in importable:
                found.append(ast.unparse(node))
        elif isinstance(node, ast.Name) and node.id == "__file__":
            found.append(node.id)
        elif isinstance(node, ast.Attribute):
            if node.attr in NEED_MORE or ast.unparse(node) == "sys.path":
                found.append(node.attr)
        elif isinstance(node, ast.Constant) and isinstance(node.value, str):
            first, slash, _ = node.value.removeprefix("./").partition("/")
            if (slash and first in in_repository | {".."}) or ("." in first and first in in_repository):
                found.append(node.value)
    return found


@pytest.mark.parametrize("script", sorted((ROOT / "vignettes").glob("*.py")), ids=lambda script: script.name)
def test_a_vignette_needs_nothing_of_the_repository(script, importable):
    assert not faults(script.read_text(encoding="utf-8"), importable)


@pytest.mark.parametrize(
    "line",
    [
        "from studies.zero_shares import sample",
        "import tests.cases",
        "from . import five_models",
        "import pyblp",
        "import pytest",
        "pd.read_csv('bundlereg/datasets/files/tuna.csv.gz')",
        "open('../README.md')",
        "Path(__file__).parent",
        "sys.path.append(folder)",
        "table.to_markdown()",
    ],
)
def test_each_kind_of_fault_is_found(line, importable):
    assert faults(line, importable)
