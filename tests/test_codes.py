"""The page of warnings lists exactly the codes of the source, each with its one category."""

import ast
import re
from collections import Counter
from pathlib import Path

ROOT = Path(__file__).parent.parent
PACKAGE = ROOT / "bundlereg"
CODE = r"[a-z][a-z0-9]*(?:-[a-z0-9]+)*"
PAGE = (ROOT / "docs/warnings.md").read_text()
#: The page has a section for each category, and in it a row for each code.
ROWS = [
    (code, section.partition("\n")[0])
    for section in PAGE.split("\n## ")
    for code in re.findall(rf"^- `({CODE})`(?: \(\w+\))?: \S", section, re.MULTILINE)
]


def name_of(node):
    return getattr(node, "attr", None) or getattr(node, "id", None)


def code_of(call):
    first = call.args[0] if call.args else None
    return first.value if isinstance(first, ast.Constant) and re.fullmatch(CODE, str(first.value)) else None


def category_of(call):
    place = 2 if name_of(call.func) == "warn" else 1
    given = call.args[place : place + 1] + [keyword.value for keyword in call.keywords if keyword.arg == "category"]
    return ast.unparse(given[0]) if given else "DataWarning"


def raised_in(source):
    """The line, code and category of each warning and check. The code is None where it is no literal."""
    nodes = list(ast.walk(ast.parse(source)))
    calls = {node.func: node for node in nodes if isinstance(node, ast.Call)}
    decorators = {decorator for node in nodes for decorator in getattr(node, "decorator_list", [])}
    for node in nodes:
        call = calls.get(node)
        is_warning = isinstance(node, ast.Attribute) and node.attr == "warn"
        is_check = call and name_of(node) == "check" and (call in decorators or code_of(call))
        if call and (is_warning or is_check):
            yield node.lineno, code_of(call), category_of(call)
        elif is_warning:
            yield node.lineno, None, None


RAISED = [
    (f"{file.relative_to(ROOT)}:{line}", code, category)
    for file in sorted(PACKAGE.rglob("*.py"))
    if file.parent != PACKAGE / "notes"  # it passes on the codes of the others
    for line, code, category in raised_in(file.read_text())
]
CATEGORIES = {(code, category) for _, code, category in RAISED if code}


def test_every_form_of_a_warning_is_found():
    source = """
notes.warn("a-b", text)
notes.warn("c", text, category=ConvergenceWarning)
notes.warn("A sentence.", DataWarning)
tell = notes.warn
@DESIGN.check("d", IdentificationWarning)
@check(code, DataWarning)
def examine(facts): size.check(facts)
"""
    assert sorted(raised_in(source)) == [
        (2, "a-b", "DataWarning"),
        (3, "c", "ConvergenceWarning"),
        (4, None, "DataWarning"),
        (5, None, None),
        (6, "d", "IdentificationWarning"),
        (7, None, "DataWarning"),
    ]


def test_every_warning_has_a_literal_code():
    assert [place for place, code, _ in RAISED if code is None] == []


def test_a_code_has_one_category():
    counts = Counter(code for code, _ in CATEGORIES)
    assert [code for code, count in counts.items() if count > 1] == []


def test_the_page_has_every_code_with_its_category():
    assert sorted(CATEGORIES - set(ROWS)) == []


def test_the_page_has_no_other_row():
    assert sorted((Counter(ROWS) - Counter(CATEGORIES)).elements()) == []
