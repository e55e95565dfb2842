"""Whatever the manual's reference lists for Python has a way from R, and messages speak R's language there."""

import ast
import inspect
import pkgutil
import re
from collections import Counter
from pathlib import Path

import bundlereg as br
from bundlereg.bridge.advice import in_r

ROOT = Path(__file__).parents[2]
NAMESPACE = (ROOT / "r/NAMESPACE").read_text()
EXPORTED = set(re.findall(r"^export\((\w+)\)", NAMESPACE, re.M))
GENERICS = set(re.findall(r"^S3method\(([\w.]+),", NAMESPACE, re.M))
#: The function in R, where its name is neither Python's nor the one that `in_r` prints.
RENAMED = {
    "IPDL": "gne",
    "Model": "gne",  # each model's function builds and fits
    "fit": "gne",
    "from_formula": "gne",
    "simulate": "simulate_shares",
    "describe": "describe_data",
    "save": "save_fit",
    "record": "save_fit",
    "load": "load_fit",
    "datasets": "bundlereg_data",
    "cov_params": "vcov",
    "get_robustcov_results": "with_errors",
    "plot_params": "plot",
    "as_text": "print",
    "as_frame": "as.data.frame",
    "Results": "fit_result",
    "Counterfactual": "counterfactual",
    # These have no function of their own, and `fit_result(x, name)` calls them.
    **dict.fromkeys(["critical_value", "as_html", "as_csv"], "fit_result"),
}
#: R has its own readers of files, whose data frames every model takes.
LEFT_TO_R = {"read"}


def public_names() -> set[str]:
    """The package's names, and the methods of the classes in the reference. `fit_result` gives any attribute."""
    names = {name for name in br.__all__ if not name.endswith(("Error", "Warning"))}
    for path in re.findall(r"^::: (\S+)", (ROOT / "docs/api.md").read_text(), re.M):
        documented = pkgutil.resolve_name(path)
        if inspect.isclass(documented):
            own = [kind for kind in documented.__mro__ if kind.__module__.startswith("bundlereg")]
            names |= {name for kind in own for name in vars(kind) if callable(getattr(kind, name))}
    return {name for name in names if not name.startswith("_")}


def test_every_public_name_has_a_way_from_r():
    in_r_by_name = {name: RENAMED.get(name, in_r(f"`{name}`").strip("`")) for name in public_names() - LEFT_TO_R}
    assert len(in_r_by_name) > 60
    assert {name for name, function in in_r_by_name.items() if function not in EXPORTED | GENERICS} == set()


def advice_in(path: Path) -> set[str]:
    """The code between backticks in a module's messages. A docstring is no message."""
    tree = ast.parse(path.read_text())
    docstrings = {node.value for node in ast.walk(tree) if isinstance(node, ast.Expr)}
    texts = [node.value for node in ast.walk(tree) if isinstance(node, ast.Constant) and node not in docstrings]
    return {code for text in texts if isinstance(text, str) for code in re.findall(r"(?<![^ ])`([^` ][^`]*)`", text)}


def test_no_advice_stays_in_pythons_syntax():
    paths = [path for path in (ROOT / "bundlereg").rglob("*.py") if "cli" not in path.parts]
    advice = {in_r(f"`{code}`") for path in paths for code in advice_in(path)}
    only_python = re.compile(r"\b(pd|res|br)\.|\b(lambda |True\b|False\b|None\b)|\{['(]|=\[")
    assert len(advice) > 200
    assert set(filter(only_python.search, advice)) == set()


def test_r_defines_each_name_once_on_lines_that_fit():
    """A second definition in another file would silently take the place of the first."""
    lines = [line for path in (ROOT / "r/R").glob("*.R") for line in path.read_text().splitlines()]
    defined = Counter(found[1] for line in lines if (found := re.match(r"([\w.]+) <- ", line)))
    assert [name for name, count in defined.items() if count > 1] == []
    assert [line for line in lines if len(line) > 120] == []
