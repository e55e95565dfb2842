"""Writes the public interface of the checked-out version, to be held by every later one.

At a release, run `python -m tests.released.record > tests/released/VERSION.json`.
"""

import importlib
import inspect
import json
import re
import warnings
from pathlib import Path

import pandas as pd

import bundlereg as br
from bundlereg.cli import flags

ROOT = Path(br.__file__).parent.parent
API = ROOT / "docs" / "api.md"


def resolve(path):
    module, _, name = path.rpartition(".")
    return getattr(importlib.import_module(module), name)


def parameters(function):
    """Each parameter's name, kind and default."""
    return [
        [name, parameter.kind.name, None if parameter.default is parameter.empty else repr(parameter.default)]
        for name, parameter in inspect.signature(function).parameters.items()
        if name not in ("self", "cls")
    ]


def _is_of_pandas(kind, name):
    return issubclass(kind, pd.DataFrame) and name not in vars(kind)


def members(thing):
    """The public members of a class or module, with the parameters of those that can be called."""
    if inspect.ismodule(thing):
        names = [name for name, value in vars(thing).items() if inspect.getmodule(value) is thing]
    elif issubclass(thing, br.Model):
        names = ["fit", "simulate", "calibrate", "from_formula", "exog_names"]
    else:
        names = [name for name in dir(thing) if not hasattr(Exception, name) and not _is_of_pandas(thing, name)]
    values = {name: getattr(thing, name) for name in names if not name.startswith("_")}
    return {name: parameters(v) if inspect.isfunction(v) or inspect.ismethod(v) else None for name, v in values.items()}


def reference():
    """Everything that the API reference lists."""
    found = {}
    for path in [*re.findall(r"^::: (\S+)", API.read_text(), re.MULTILINE), "bundlereg.IPDL"]:
        thing = resolve(path)
        called = inspect.isfunction(thing) or (inspect.isclass(thing) and issubclass(thing, br.Model | br.Micro))
        found[path] = {
            "call": parameters(thing) if called else None,
            "members": {} if inspect.isfunction(thing) else members(thing),
            "bases": [base.__name__ for base in getattr(thing, "__mro__", ()) if base.__name__ in br.__all__],
        }
    return found


def outputs(case):
    """The attributes of a model's results, and the columns of their frames."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        res = case.fit()
        after = res.counterfactual(merge=["A", "B"], markets=[0], reps=2)
        frames = {name: getattr(after, name) for name in ("products", "markets", "firms", "bundles", "groups")}
        frames |= {"effects": after.effects, "total": after.total(1), "first_stage": res.first_stage}
        own = ("tidy", "glance", "synergies", "predict_bundles", "pack_costs", "mapping", "identified_set")
        frames |= {name: getattr(res, name)() for name in own if hasattr(res, name)}
        objects = {"result": res, "counterfactual": after, "bootstrap": res.bootstrap(lambda fit: fit.params, 2)}
        objects |= {"comparison": br.compare([res]), "summary": res.summary()}
    found = {name: [a for a in vars(thing) if a[0] != "_" and a in dir(thing)] for name, thing in objects.items()}
    return found | {name: list(frame.columns) for name, frame in frames.items()} | {"params": list(res.params.index)}


def command_line():
    """Each command's flags, with their choices."""
    commands = next(action for action in flags.parser()._actions if action.dest == "command").choices
    return {
        name: {flag: list(action.choices or []) for action in parser._actions for flag in action.option_strings}
        for name, parser in commands.items()
    }


def r_exports():
    """The R package's functions and methods, as its NAMESPACE lists them."""
    lines = (ROOT / "r" / "NAMESPACE").read_text().replace(" ", "").replace('"', "").splitlines()
    return [line for line in lines if line.startswith(("export(", "S3method("))]


def record():
    from tests.cases import CASES

    return {
        "names": [*br.__all__, "__version__"],
        "datasets": {name: list(br.datasets.load(name).columns) for name in br.datasets.names()},
        "reference": reference(),
        "outputs": {case.name: outputs(case) for case in CASES},
        "commands": command_line(),
        "r": r_exports(),
    }


def as_text(interface):
    """JSON with one line for each entry."""
    sections = [
        f'"{title}": {json.dumps(part)}'
        if isinstance(part, list)
        else f'"{title}": {{\n' + ",\n".join(f'"{key}": {json.dumps(value)}' for key, value in part.items()) + "\n}"
        for title, part in interface.items()
    ]
    return "{\n" + ",\n".join(sections) + "\n}"


if __name__ == "__main__":
    print(as_text(record()))
