"""What keeps the source readable beside the papers."""

import ast
import pkgutil
import re
from collections import Counter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SOURCES = {path.relative_to(ROOT): ast.parse(path.read_text()) for path in (ROOT / "bundlereg").rglob("*.py")}
SECTIONS = dict(part.split("\n", 1) for part in (ROOT / "docs/equations.md").read_text().split("\n## ")[1:])
LAYERS = "|".join(path.name for path in (ROOT / "bundlereg").iterdir() if path.is_dir())


def nodes(kind):
    return [(path, node) for path, tree in SOURCES.items() for node in ast.walk(tree) if isinstance(node, kind)]


@pytest.mark.parametrize("title", SECTIONS)
def test_the_functions_that_hold_the_equations_exist(title):
    paths = re.findall(rf"`((?:{LAYERS})\.\w+\.[\w.]+)`", SECTIONS[title])
    assert paths
    for path in paths:
        pkgutil.resolve_name(f"bundlereg.{path}")


def test_no_statement_assigns_several_things():
    packed = [
        f"{path}:{node.lineno}"
        for path, node in nodes(ast.Assign)
        if isinstance(node.targets[0], ast.Tuple) and isinstance(node.value, ast.Tuple)
    ]
    assert not packed


def test_no_two_classes_share_a_name():
    names = Counter(node.name for _, node in nodes(ast.ClassDef))
    assert not [name for name, count in names.items() if count > 1]
