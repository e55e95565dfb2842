"""Stored fits: those of every earlier format open, and a new one comes back whole."""

import datetime
import json
import os
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bundlereg as br
from bundlereg.files import archive
from bundlereg.fitting.fit import Fit
from tests.cases import BY_NAME
from tests.released import store

STORED = sorted(Path(__file__).parent.glob("format-[0-9]/*.bundlereg"))


@pytest.mark.parametrize("path", STORED, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_files_of_every_format_open(path):
    expected = json.loads((path.parent / "figures.json").read_text())[path.stem]
    assert_allclose(store.figures(br.load(path)), expected, rtol=1e-7)


def test_the_current_format_has_a_file_of_each_model():
    kinds = {type(br.load(path).model).__name__ for path in STORED if path.parent.name == f"format-{archive.FORMAT}"}
    assert len(kinds) == 8


@pytest.mark.expects(
    "constraints-bind",
    "few-clusters-for-instruments",
    "few-clusters-to-resample",
    "weak-instruments",
    "idle-micro-moment",
)
@pytest.mark.long
def test_another_process_gives_the_same_summary_and_counterfactual(tmp_path):
    expected = ""
    for name, res in sorted(store.fits().items()):
        res.save(tmp_path / name)
        reps = 0 if name in ("calibrated", "blp", "bundles", "bundles-households") else 4
        expected += f"{res.summary()}{res.counterfactual(merge=['A', 'B'], markets=0, reps=reps).summary()}"
    code = (
        "import bundlereg as br, os\n"
        "for name in sorted(os.listdir()):\n"
        "    res, reps = br.load(name), 0 if name in ('calibrated', 'blp', 'bundles', 'bundles-households') else 4\n"
        "    print(res.summary(), res.counterfactual(merge=['A', 'B'], markets=0, reps=reps).summary(), sep='', end='')"
    )
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True, check=True)
    assert done.stdout == expected


@pytest.mark.expects("constraints-bind", "few-clusters-to-resample")
@pytest.mark.long
def test_loading_estimates_nothing_and_the_bootstrap_keeps_its_instruments(tmp_path, monkeypatch):
    res = store.small("fil", degree="cv", lasso=True).fit()
    res.save(tmp_path / "fit")
    with monkeypatch.context() as patch:
        patch.setattr(Fit, "run", None)
        for name in ("flexible_degree.cross_validate", "flexible_lasso.with_lasso_instruments"):
            patch.setattr(f"bundlereg.models.{name}", None)
        again = br.load(tmp_path / "fit")
    assert again.model.lasso and again.model.cross_validation.equals(res.model.cross_validation)
    assert_allclose(*(fit.bootstrap(lambda of: of.params, reps=5).draws for fit in (res, again)))


def test_later_changes_to_the_callers_objects_do_not_reach_the_file(tmp_path):
    case = BY_NAME["bundles-households"]
    agents = case.tables(data := case.data())["agents"]
    res = br.BundleLogit(case.formula, data, agents=agents, random="x", seed=None, draws=8, **case.arguments)
    res = res.fit(None, fixed=case.truth | {"sigma[x]": 0.5})
    agents["children"] = 5
    res.save(tmp_path / "fit")
    assert_allclose(br.load(tmp_path / "fit").own_elasticities(), res.own_elasticities())


def test_every_kind_of_column_comes_back():
    days = pd.to_datetime(["2020-01-01", None, "2021-06-01"])
    frame = pd.DataFrame(
        {
            "whole": [1, 2, 2**60],
            "real": [0.1, np.nan, -np.inf],
            "flag": [True, False, True],
            "text": ["é", None, "NA"],
            "mixed": [1, "1", (2, "b")],
            "factor": pd.Categorical(["b", None, "a"], ["b", "a", "c"], ordered=True),
            "cut": pd.cut([1, 2, 3], 2),
            "time": days,
            "zoned": days.tz_localize("Europe/Paris"),
            "period": days.to_period("Q"),
            "date": [datetime.date(2020, 1, k) for k in (1, 2, 3)],
            "wait": days - days[0],
            7: np.float32([1, 2, 3]),
        }
    ).set_axis(pd.MultiIndex.from_arrays([["a", "a", "b"], [1, 1, 2]], names=["k", None]))
    pd.testing.assert_frame_equal(archive.read(archive.to_bytes(frame))[1], frame)
    nullable = pd.Series([1, None], dtype="Int64")
    assert_allclose(archive.read(archive.to_bytes(nullable))[1], [1, np.nan])


def test_a_cut_off_damaged_or_newer_file_is_refused(tmp_path):
    whole, path = STORED[0].read_bytes(), tmp_path / "fit"
    for content in (b"", whole[:100], whole[:-30], whole[:200] + bytes(50) + whole[250:], b"share,price"):
        path.write_bytes(content)
        with pytest.raises(br.DataError, match="cut off or damaged"):
            br.load(path)
    with zipfile.ZipFile(path, "w") as file:
        file.writestr("contents.json", json.dumps({"bundlereg": archive.FORMAT + 1}))
    with pytest.raises(br.DataError, match="newer bundlereg"):
        br.load(path)
    with pytest.raises(br.DataError, match="Check the path"):
        br.load(tmp_path / "none")


@pytest.mark.expects("rising-demand", "weak-instruments")
def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def halved(x):
        return x / 2

    def full(_):
        raise OSError(28, "No space left on device")

    (path := tmp_path / "fit").write_text("old")
    data = BY_NAME["logit"].data()
    with pytest.raises(br.DataError, match="`halved` from your own code"):
        br.Logit("share ~ price + halved(x) | w", data).fit().save(path)
    with pytest.raises(br.DataError, match="column 'odd'"):
        br.Logit("share ~ price | w", data.assign(odd=object()), firm="odd").fit().save(path)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(br.DataError, match="No space left"):
        br.Logit("share ~ price + np.log(w) | x", data).fit().save(path)
    assert path.read_text() == "old" and os.listdir(tmp_path) == ["fit"]
