"""The command line's advice is followed as it is printed, and no flag is lost in silence."""

import json
import re
import shlex
from functools import cache

import numpy as np
import pandas as pd
import pytest

import bundlereg as br
from bundlereg.cli import main
from tests.designs import textbook

FORMULA = "share ~ price | w"


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Gives the status, the JSON document if there is one, and the standard error."""
    monkeypatch.chdir(tmp_path)

    def call(data, formula, flags="", file="data.csv", **tables):
        for name, table in ({"data": data} | tables).items():
            if table is not None:
                table.to_csv(f"{name}.csv", index=False)
        try:
            status = main(["fit", file, formula, "--format", "json", *shlex.split(flags)])
        except SystemExit as stop:
            status = stop.code
        out, err = capsys.readouterr()
        return status, json.loads(out) if out else None, err

    return call


def warned(document):
    return {warning["code"]: warning["note"] for warning in document["warnings"]}


def advised(message):
    return re.findall(r"`(--[^`]*)`", message)


@cache
def logit(shared=0.0):
    data = textbook.products().head(600).assign(product=lambda of: of.firm, n=60)
    by_market = data.groupby("market")
    data = data.assign(
        w=data.w + shared * by_market.w.transform("first"), xi=data.xi + shared * by_market.z.transform("first")
    )
    return br.Logit.simulate("share ~ price", data.eval("price = 3 + w"), xi="xi", params={"Intercept": 1, "price": -1})


def counted():
    return logit().assign(share=lambda of: np.random.default_rng(0).binomial(60, of.share) / 60)


def beyond_nesting():
    truth = {"Intercept": 1, "price": -1, "mu[seg]": -0.5}
    return br.GNE.simulate("share ~ price", logit(), xi=0.1 * logit().xi, nests="seg", params=truth)


def few_trips():
    data, arguments, _ = br.datasets.simulated("PONL")
    share = np.random.default_rng(0).binomial(30, data.share) / 30
    return data.assign(share=share, consumers=30), {"bundles": arguments["bundles"]}


AGENTS = pd.DataFrame({"inc": np.linspace(-2, 2, 5), "kid": [0, 1, 1, 0, 1], "weight": 0.2})
TASTES = "--model BLP --agents agents.csv --fixed 'pi[price:inc]=0.05' --demographics price=inc"
SMALL = "--model PONL --bundles bundles.csv --size consumers --fixed lambda=0.7"
#: By the warning's code: its tables, the formula, and the flags.
TROUBLES = {
    "zeros-dropped": (lambda: (counted(), {}), FORMULA, "--size n --zeros drop"),
    "zeros-smoothed": (lambda: (counted(), {}), FORMULA, "--size n --zeros laplace"),
    "stand-in-shares": (
        lambda: (counted().assign(gone=lambda of: of.share == 0), {}),
        FORMULA,
        "--size n --zeros laplace --remove gone",
    ),
    "dependent-rows": (lambda: (logit(3.0), {}), FORMULA, ""),
    "few-rows": (lambda: (logit(), {}), FORMULA, "--absorb market:seg"),
    "noisy-weight": (lambda: (logit().eval("town = market % 12"), {}), f"{FORMULA} + z", "--cluster town --steps 2"),
    "invalid-parameters": (lambda: (beyond_nesting(), {}), FORMULA, "--model GNE --nests seg"),
    "agent-weights-rescaled": (lambda: (logit(), {"agents": AGENTS.assign(weight=0.21)}), FORMULA, TASTES),
    "small-counts": (few_trips, "share ~ price + C(brand) | hausman_iv", SMALL),
}


@pytest.mark.long
@pytest.mark.expects("negative-prices")
@pytest.mark.parametrize("code", TROUBLES)
def test_each_flag_that_a_warning_advises_removes_it(code, run):
    tables, formula, flags = TROUBLES[code]
    data, others = tables()
    note = warned(run(data, formula, flags, **others)[1])[code]
    # The others say where that advice applies, and what it needs.
    conditions = ("--size", "--model Logit", "--model NestedLogit", "--model GNE")
    advice = [words for words in advised(note) if words not in conditions]
    assert advice and "needs Python" not in note
    for words in advice:
        before = flags
        if "ZeroShareBounds" in words:
            before = re.sub(r"--zeros \w+", "", flags)
        status, document, err = run(data, formula, f"{before} {words}", **others)
        assert status == 0, err
        assert code not in warned(document)


def test_advice_to_leave_a_flag_out(run):
    data, tables = few_trips()
    formula, flags = TROUBLES["small-counts"][1:]
    note = warned(run(data, formula, f"{flags} --supply 'cost ~ C(brand)'", **tables)[1])["small-counts"]
    assert "`--zeros counts` and no `--supply` or `--cost-floor`" in note
    lone = run(logit().eval("event = 1.0 * (market == 0)"), FORMULA.replace(" |", " + event |"), "--cluster market")
    assert "`--cov-type nonrobust` and no `--cluster`" in warned(lone[1])["rests-on-few-clusters"]


@pytest.mark.parametrize(
    ("data", "flags", "first"),
    [
        (counted, "--size n", "--zeros counts"),
        (logit, "--cov-type cluster", "--cluster market"),
        (logit, "--reweight-at-start", "--steps 2"),
        (lambda: logit().assign(w=lambda of: of.w.mask(of.index == 0)), "--missing raise", "--missing drop"),
    ],
)
def test_the_flags_that_an_error_advises_run(data, flags, first, run):
    status, _, err = run(data(), FORMULA, flags)
    assert status == 1 and advised(err)[0] == first
    kept = flags.replace("--reweight-at-start", "")
    for words in advised(err):
        assert run(data(), FORMULA, f"{kept} {words}")[0] == 0


def test_advice_that_no_flag_follows_says_so(run):
    data = logit().assign(noise=np.random.default_rng(1).normal(size=600))
    note = warned(run(data, "share ~ price | noise")[1])["weak-instruments"]
    assert not advised(note) and note.endswith("it needs Python.")
    status, _, err = run(data, FORMULA, "--draws weak")
    assert status == 2 and "need Python" in err


def test_the_readers_advice_names_its_flags(run, tmp_path):
    logit().assign(firm="Café").to_csv(tmp_path / "latin.csv", index=False, encoding="cp1252")
    assert advised(run(None, FORMULA, file="latin.csv")[2]) == ["--encoding"]
    assert run(None, FORMULA, "--encoding cp1252", file="latin.csv")[::2] == (0, "")
    assert advised(run(None, FORMULA, "--encoding utf-8", file="latin.csv")[2]) == ["--encoding"]

    AGENTS.assign(home="Café").to_csv(tmp_path / "agents.csv", index=False, encoding="cp1252")
    err = run(logit(), FORMULA, TASTES)[2]
    assert "agents.csv" in err and "first file only" in err and not advised(err)


@pytest.mark.parametrize("typed", ["price=inc price=kid", "price=inc --demographics price=kid"])
def test_a_terms_traits_add_up(typed, run):
    flags = "--model BLP --agents agents.csv --fixed 'pi[price:inc]=0.05' 'pi[price:kid]=0.1' --demographics"
    found, expected = (run(logit(), FORMULA, f"{flags} {of}", agents=AGENTS) for of in (typed, "price=inc+kid"))
    assert found[0] == 0 and found[1]["params"] == expected[1]["params"]


@pytest.mark.parametrize("flag", ["--fixed", "--start"])
def test_two_values_for_one_parameter_are_refused(flag, run):
    status, _, err = run(logit(), FORMULA, f"{flag} price=-1 price=-2")
    assert status == 1 and "both -1 and -2" in err


def test_a_flag_that_replaces_an_earlier_one_says_so(run):
    status, document, err = run(logit(), FORMULA, "--tax 0.1 --tax 0.2")
    assert status == 0 and "`--tax 0.2` replaces the earlier 0.1" in err
    assert document == run(logit(), FORMULA, "--tax 0.2")[1]
