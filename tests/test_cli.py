import io
import json
import subprocess
import sys

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bundlereg as br
from bundlereg.cli import advice, flags, main
from bundlereg.models.signature import argument_names
from tests.cases import BY_NAME

LOGIT = BY_NAME["logit"]


@pytest.fixture
def run(capsys, tmp_path):
    def call(*arguments, data=None, formula=LOGIT.formula, file="data.csv"):
        (LOGIT.data() if data is None else data).to_csv(tmp_path / "data.csv", index=False)
        try:
            status = main(["fit", str(tmp_path / file), formula, *arguments])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return call


@pytest.mark.long
def test_the_demo_shows_five_models_beside_the_truth_and_a_merger_on_one_screen():
    run = subprocess.run([sys.executable, "-m", "bundlereg", "demo"], capture_output=True, text=True, check=True)
    lines = run.stdout.splitlines()
    prices = {words[0]: words[2:] for words in map(str.split, lines) if words[1:2] == ["price"]}
    assert list(prices) == ["GNE", "FIL", "BundleLogit", "PONL", "ZeroShareBounds"]
    for truth, estimate, error, *_ in (map(float, row) for row in prices.values()):
        assert truth == -1.5 and abs(estimate - truth) < 3 * error < 0.5
    assert all(
        name in run.stdout for name in ("mu[tier]", "gamma[2]", "synergy[Intercept]", "lambda", "merger of A + B")
    )
    assert len(lines) <= 40 and max(map(len, lines)) <= 80
    # A warning would be a second note under one of the tables.
    assert not run.stderr and "Warning" not in run.stdout and "[2] " not in run.stdout.replace("gamma[2]", "")


def test_the_demo_on_cars_gives_its_advice_once(capsys):
    assert main(["demo", "--cars"]) == 0
    out = " ".join(capsys.readouterr().out.split())
    assert "mu[region]" in out and "negative costs 0%" in out and "merger of Chrysler + Ford" in out
    assert out.count("The instruments are weak") == 1 and "see its note [2] above" in out
    assert "--draws" not in out


def test_every_models_argument_has_a_flag():
    assert {name for kind in flags.MODELS.values() for name in argument_names(kind)} == {*flags.MODEL, "seed", "micro"}


@pytest.mark.long
@pytest.mark.parametrize("case", BY_NAME.values(), ids=list(BY_NAME))
def test_every_model_gives_what_python_gives(case, run, tmp_path):
    data, typed = case.data(), ["--model", case.kind.__name__, "--merge", "A", "B", "--tax", "0.1", "--format", "json"]
    for name, value in (case.arguments | case.options).items():
        value = [f"{key}={terms}" for key, terms in value.items()] if isinstance(value, dict) else value
        value = ",".join(map(str, value)) if name == "degree" and isinstance(value, list) else value
        typed += [flags.spelling(name), *map(str, value if isinstance(value, list) else [value])]
    for name, table in case.tables(data).items():
        (table.assign(bundle=table.bundle.map(" + ".join)) if name == "bundles" else table).to_csv(
            tmp_path / "more.csv", index=False
        )
        typed += [flags.spelling(name), str(tmp_path / "more.csv")]
    status, out, err = run(*typed, data=data, formula=case.formula)
    assert (status, err) == (0, "")
    found, res = {name: pd.DataFrame(rows) for name, rows in json.loads(out).items() if name != "fit"}, case.fit()
    assert_allclose(found["params"][["estimate", "std.error"]], res.tidy()[["estimate", "std.error"]], rtol=1e-6)
    assert_allclose(found["products"].price_new, res.counterfactual(merge=["A", "B"], tax=0.1).products.price_new)


@pytest.mark.expects("few-clusters", "few-clusters-for-instruments")
def test_formats_and_fit_flags(run):
    res = LOGIT.model().fit(cluster="firm", fixed={"x": 0.8})
    options = ["--cluster", "firm", "--fixed", "x=0.8"]
    assert run(*options)[1] == f"{res.summary()}\n"
    assert run(*options, "--format", "latex")[1] == f"{res.summary().as_latex()}\n"
    table = pd.read_csv(io.StringIO(run(*options, "--format", "csv")[1]))
    assert_allclose(table["std.error"], res.bse, rtol=1e-12)


def test_numbered_firms_two_mergers_and_a_tax_column(run):
    data = LOGIT.data().assign(
        firm=lambda d: d.firm.map(ord), levy=lambda d: d.sugar / 100, product=lambda d: "=" + d["product"]
    )
    typed = ["--merge", "65", "66", "--merge", "67", "68", "--tax", "levy", "--format", "csv", "--table", "products"]
    table = pd.read_csv(io.StringIO(run(*typed, data=data)[1]))
    expected = LOGIT.fit(data).counterfactual(merge=[[65, 66], [67, 68]], tax="levy")
    assert_allclose(table.price_new, expected.products.price_new)
    assert table["product"].str.startswith("'=").all()


def test_notes_reach_the_reader_in_every_format(run):
    data = LOGIT.data().assign(x=lambda d: d.x.mask(d.index == 0))
    with pytest.warns(br.DataWarning):
        note = LOGIT.fit(data).notes[0]
    assert note in run("--format", "csv", data=data)[2]
    document = json.loads(run("--format", "json", "--merge", "A", "B", data=data)[1])
    assert note in document["notes"]
    assert {"code": "missing-values", "category": "DataWarning", "note": note} in document["warnings"]


@pytest.mark.parametrize(
    ("typed", "others", "message"),
    [
        ([], {"file": "absent.csv"}, "absent.csv"),
        ([], {"formula": "share ~ prize"}, "Did you mean 'price'"),
        ([], {"formula": "share ~ ("}, "never closed"),
        (["--nests", "a"], {}, "NestedLogit, GNE"),
        (["--model", "gne"], {}, "GNE needs `--nests`"),
        (["--model", "probit"], {}, "invalid choice"),
        (["--model", "blp", "--random", "price", "x", "--draws", "0"], {}, "`draws`"),
        (["--merge", "A", "Z"], {}, "no firm 'Z'"),
        (["--merge", "A", "B", "--firm", "owner"], {}, "'owner'"),
        (["--tax", "1,5"], {}, "1,5"),
        (["--fixed", "x"], {}, "NAME=VALUE"),
        (["--fixed", "x=one"], {}, "`fixed`"),
        (["--table", "products", "--format", "csv"], {}, "need a counterfactual"),
    ],
)
def test_an_error_is_one_line_and_a_failing_status(run, typed, others, message):
    status, out, err = run(*typed, **others)
    assert status in (1, 2) and not out
    assert err.startswith("bundlereg: error: ") and message in err and err.count("\n") == 1


def test_a_warning_from_the_file_is_shown(run):
    data = LOGIT.data().assign(rebate="$6.1")
    status, _, err = run(data=data)
    assert status == 0 and err.startswith("bundlereg: warning: ") and "rebate" in err


@pytest.mark.parametrize("form", ["csv", "json", "latex", "text"])
def test_a_console_that_lacks_a_letter_does_not_stop_the_output(run, monkeypatch, form):
    console = io.TextIOWrapper(io.BytesIO(), "cp1252")
    monkeypatch.setattr(sys, "stdout", console)
    data = LOGIT.data().replace({"firm": {"A": "Żywiec"}})
    table = ["--table", "products"] if form == "csv" else []
    assert run("--merge", "Żywiec", "B", "--format", form, *table, data=data)[0] == 0
    out = console.buffer.getvalue().decode("cp1252" if form == "text" else "utf-8")
    assert ("?ywiec" if form == "text" else "Żywiec") in (str(json.loads(out)) if form == "json" else out)


@pytest.mark.parametrize(
    ("python", "typed"),
    [
        ("Use `cluster='product'`.", "Use `--cluster product`."),
        ("`fit(cluster='market')` or `fixed=`", "`--cluster market` or `--fixed`"),
        ("`constrained=True`, `constrained=False`", "`--constrained`, `--no-constrained`"),
        ("`merge=['a', 'b']`, `fixed={'price': -1.0}`", "`--merge a b`, `--fixed price=-1.0`"),
        ("`price` is in `log(price)`; see `cost_floor`", "`price` is in `log(price)`; see `--cost-floor`"),
        ("`fit(cov_type=None, steps=1)`", "`--cov-type none --steps 1`"),
        ("`counterfactual(pricing='linear')`", "`--pricing linear`"),
        ("`fixed={'mu[a b]': 0.5}`", "`--fixed 'mu[a b]=0.5'`"),
        ("`draws='weak'` or `draws=500`", "`draws='weak'` or `--draws 500`"),
    ],
)
def test_advice_names_flags(python, typed):
    assert advice.reworded(python) == typed


@pytest.mark.parametrize(
    "code",
    [
        "counterfactual(reps=200)",
        "counterfactual(price=)",
        "counterfactual(merge=['a', 'b'], draws='weak')",
        "res.assuming(conduct=0.5)",
        "bootstrap(reps=200)",
        "cluster=None",
        "bundles=[('a', 'b')]",
    ],
)
def test_advice_never_names_a_flag_that_does_something_else(code):
    assert advice.reworded(f"Use `{code}`.") == f"Use `{code}`."
