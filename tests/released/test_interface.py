"""A program written against an earlier release keeps working."""

import inspect
import json
import pydoc
from pathlib import Path

import pytest

import bundlereg as br
from bundlereg.cli.flags import MODELS
from tests.cases import BY_NAME
from tests.released import record

RELEASES = {path.stem: json.loads(path.read_text()) for path in sorted(Path(__file__).parent.glob("*.json"))}
every_release = pytest.mark.parametrize("release", RELEASES.values(), ids=list(RELEASES))
#: Defaults that gave a biased estimate or too short an interval. Each still takes its old value.
CORRECTED = {("bundlereg.ZeroShareBounds", "upper"), ("bundlereg.ZeroShareBounds", "shrink")}


#: None stands for the result's own conduct or game. `assuming()` with no argument still gives the released defaults.
INHERITED = {("conduct", "0", "None"), ("game", "'bertrand'", "None")}


def keeps(name, old, now):
    return old in (None, now) or (name, old, now) in INHERITED


def assert_accepts(function, old, what):
    """Every call that the `old` parameters allowed is allowed, with the same defaults."""
    now = record.parameters(function)
    by_name, open_ended = {entry[0]: entry for entry in now}, any(kind == "VAR_KEYWORD" for _, kind, _ in now)
    for place, (name, kind, default) in enumerate(old):
        if kind == "VAR_KEYWORD":
            assert open_ended, what
        elif kind == "POSITIONAL_OR_KEYWORD":
            assert now[place][:2] == [name, kind] and keeps(name, default, now[place][2]), (what, name)
        else:
            assert name in by_name, (what, name)
            assert keeps(name, default, by_name[name][2]) or (what, name) in CORRECTED, (what, name)
    required = {name for name, kind, default in now if default is None and not kind.startswith("VAR")}
    assert required <= {name for name, _, default in old if default is None}, what


@every_release
def test_names_and_data_sets(release):
    assert set(release["names"]) <= {*br.__all__, "__version__"} <= set(dir(br))
    for name, columns in release["datasets"].items():
        assert set(columns) <= set(br.datasets.load(name).columns)


@every_release
def test_classes_functions_and_arguments(release):
    for path, old in release["reference"].items():
        thing = record.resolve(path)
        if old["call"] is not None:
            assert_accepts(thing, old["call"], path)
        assert all(issubclass(thing, getattr(br, base)) for base in old["bases"]), path
        for name, parameters in old["members"].items():
            member = getattr(thing, name)
            if parameters is not None:
                assert_accepts(member, parameters, f"{path}.{name}")


@pytest.mark.parametrize("name", sorted({name for release in RELEASES.values() for name in release["outputs"]}))
def test_attributes_and_columns(name):
    now = record.outputs(BY_NAME[name])
    for version, release in RELEASES.items():
        for part, names in release["outputs"].get(name, {}).items():
            assert set(names) <= set(now[part]), (version, part)


@every_release
def test_r_exports(release):
    assert set(release.get("r", [])) <= set(record.r_exports())


@every_release
def test_flags(release):
    now = record.command_line()
    for command, flags in release["commands"].items():
        for flag, choices in flags.items():
            assert set(choices) <= set(now[command][flag])


@pytest.mark.parametrize("kind", MODELS.values())
def test_help_describes_every_argument_and_no_internals(kind):
    text = pydoc.plain(pydoc.render_doc(kind))
    for function in (kind, kind.fit):
        assert all(p.kind is not p.VAR_KEYWORD for p in inspect.signature(function).parameters.values())
    assert {"market", "absorb"} <= set(inspect.signature(kind).parameters)
    assert all(f"    {name}: " in kind.__doc__ for name in inspect.signature(kind).parameters)
    public = {name for name in dir(kind) if not name.startswith("_")}
    assert public <= {"fit", "describe", "simulate", "calibrate", "from_formula", "exog_names"}
    assert "Estimator" not in text
