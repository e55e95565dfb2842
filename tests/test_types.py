"""What type checkers and `except` clauses see of the package."""

import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import bundlereg as br
from bundlereg import bridge, choices
from bundlereg.data.zeros import BY_NAME as TREATMENTS
from bundlereg.models.catalogue import MODELS
from bundlereg.supply.rules import GAMES
from tests.cases import BY_NAME

LOGIT = BY_NAME["logit"]

#: A user's program. mypy must refuse the lines that end in the code of an error, and no others.
PROGRAM = """
from typing import assert_type

import pandas as pd

import bundlereg as br
from bundlereg.results.special.baskets import BasketResults
from bundlereg.results.special.bounds import BoundResults
from bundlereg.results.special.bundles import BundleResults
from bundlereg.results.special.flexible import MappingResults

f, data = "share ~ price", pd.DataFrame()
ponl = br.PONL(f, data, bundles=data, zeros="counts").fit(cov_type=None, steps=2, progress=False)
assert_type(ponl.pack_costs(), pd.DataFrame)
assert_type(ponl.assuming(game="cournot"), BasketResults)
assert_type(ponl.with_optimal_instruments().fit(), BasketResults)
assert_type(br.PONL.calibrate(f, data), BasketResults)
assert_type(br.PONL.simulate(f, data, params={}).bundles, pd.DataFrame)
assert_type(br.GNE.simulate(f, data, params={}), pd.DataFrame)
assert_type(br.NestedLogit(f, data, nests="a").fit(), br.Results)
assert_type(br.BLP(f, data).fit(), br.Results)
assert_type(br.BundleLogit(f, data, bundles=[("a", "b")]).fit(), BundleResults)
assert_type(br.BundleLogit.from_formula(f, data).fit(), BundleResults)
assert_type(br.FIL(f, data, proximity="x", degree="cv").fit(), MappingResults)
assert_type(br.ZeroShareBounds(f, data, size="n", bundles="units").fit(), BoundResults)
assert_type(br.load("fit.bundlereg"), br.Results)
ponl.bootstrap(lambda drawn: drawn.pack_costs(), kind="parametric")
models: list[br.Model] = [br.Logit(f, data), br.PONL(f, data, bundles=data)]

br.Logit(f, data).fit().pack_costs()  # attr-defined
br.BLP(f, data).fit().synergies()  # attr-defined
br.Logit(f, data, zeros="cuonts")  # arg-type
br.Logit(f, data, missing="omit")  # arg-type
br.Logit(f, data, absorbs="a")  # call-arg
br.GNE(f, data)  # call-arg
br.BLP(f, data, integration="sobel")  # arg-type
br.BundleLogit(f, data, bundles="accross")  # arg-type
br.PONL(f, data, bundles=data, allocation="unit")  # arg-type
br.FIL(f, data, proximity="x", degree="CV")  # arg-type
br.Logit(f, data).fit("HC3")  # arg-type
br.Logit(f, data).fit(steps=3)  # arg-type
br.Logit(f, data).fit(clusters="a")  # call-arg
br.Logit.calibrate(f, data, game="nash")  # arg-type
br.baskets(data, data, rounding="down")  # arg-type
ponl.counterfactual(pricing="flat")  # arg-type
ponl.counterfactual(draws="normal")  # arg-type
ponl.counterfactual(progress="yes")  # arg-type
ponl.conf_int(kind="exact")  # arg-type
"""


@pytest.mark.long
def test_mypy_accepts_a_sound_program_and_finds_each_slip(tmp_path):
    program = tmp_path / "program.py"
    program.write_text(PROGRAM)
    command = [sys.executable, "-m", "mypy", "--follow-imports=silent", str(program)]
    report = subprocess.run(command, cwd=Path(br.__file__).parent.parent, capture_output=True, text=True)
    found = re.findall(r"program\.py:(\d+): error: .*\[([\w-]+)\]$", report.stdout, re.MULTILINE)
    lines = enumerate(PROGRAM.splitlines(), start=1)
    expected = [(str(number), line.partition("  # ")[2]) for number, line in lines if "  # " in line]
    assert found == expected, report.stdout + report.stderr


def test_every_choice_has_its_code():
    assert list(TREATMENTS) == choices.values_of(choices.Zeros)
    assert list(GAMES) == choices.values_of(choices.GameName)


@pytest.mark.parametrize(
    ("formula", "arguments", "kind"),
    [
        (LOGIT.formula, {"zeros": "cuonts"}, br.DataError),
        (LOGIT.formula, {"zeros": ["drop"]}, br.DataError),
        ("share ~ prize", {}, br.FormulaError),
    ],
)
def test_a_bad_value_is_a_value_error(formula, arguments, kind):
    with pytest.raises(kind) as caught:
        br.Logit(formula, LOGIT.data(), **arguments)
    assert isinstance(caught.value, ValueError)
    assert not isinstance(caught.value, TypeError)


@pytest.mark.parametrize(
    ("call", "meant"),
    [
        (lambda: br.Logit(LOGIT.formula, LOGIT.data(), absorbs="a"), "absorb"),
        (lambda: LOGIT.model().fit(clusters="market"), "cluster"),
        (lambda: BY_NAME["fil"].model().fit(step=2), "steps"),
        (lambda: BY_NAME["bounds"].model().fit(rep=2), "reps"),
        (lambda: br.Logit.simulate(LOGIT.formula, LOGIT.data(), params={}, costs=1), "cost"),
        (lambda: br.PONL.simulate(LOGIT.formula, LOGIT.data(), params={}, bundle=None), "bundles"),
        (lambda: br.FIL.simulate(LOGIT.formula, LOGIT.data(), params={}, samples=False), "sample"),
        (lambda: br.Logit.calibrate("share ~ price", LOGIT.data(), margin="m"), "margins"),
        (lambda: br.baskets(None, None, units=2), "unit"),
    ],
)
def test_an_unknown_keyword_is_a_type_error_with_the_nearest_name(call, meant):
    with pytest.raises(TypeError, match=f"Did you mean '{meant}'") as caught:
        call()
    assert isinstance(caught.value, br.DataError)


def test_r_knows_an_unknown_keyword_by_its_released_classes():
    given = {"type": "list", "parts": [], "names": []}
    named = {"type": "list", "parts": [{"type": "null"}], "names": ["units"]}
    assert bridge.call(None, "baskets", given, named)["error"][0] == ["DataError", "TypeError"]


def test_a_subclass_keeps_its_call_and_is_stored_as_its_model():
    class Mine(br.Logit):
        def __init__(self, data, effects):
            super().__init__(LOGIT.formula, data, absorb=effects)

    effects = ["firm"]
    model = Mine(LOGIT.data(), effects)
    effects.append("market")
    assert model.call.kind == "Logit"
    assert model.call.arguments == {"absorb": ["firm"]}


@pytest.mark.parametrize("kind", MODELS.values())
def test_signatures_show_the_choices_and_defaults(kind):
    zeros = inspect.signature(kind).parameters["zeros"]
    assert zeros.annotation == choices.Zeros
    assert zeros.default == "raise"
    assert inspect.signature(kind.fit).parameters["reps"].default == 200
