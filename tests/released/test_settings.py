"""A fit's settings, checks and codes reach every result that is made from it, and every stored one."""

import inspect
import json
import zipfile
from dataclasses import fields
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bundlereg as br
from bundlereg.files import archive
from bundlereg.fitting.settings import Settings

FORMULA = "share ~ price + C(brand) | hausman_iv"
FORMAT_1 = Path(__file__).parent / "format-1"


@pytest.fixture(scope="module")
def data():
    return br.datasets.simulated("Logit").data.query("period < 20")


def test_the_record_has_every_argument_of_fit():
    for kind in (br.Logit, br.FIL, br.ZeroShareBounds):
        assert set(inspect.signature(kind.fit).parameters) - {"self"} == {of.name for of in fields(Settings)} - {
            "account",
            "first_cluster",
        }


def test_optimal_instruments_start_from_the_first_fits_settings(data):
    first = br.Logit(FORMULA, data).fit(cluster="period", small_sample=False, fixed={"Intercept": 2.0})
    model = first.assuming(game="cournot").with_optimal_instruments()
    second = model.fit()
    assert second.cov_type == first.cov_type and second.params["Intercept"] == 2
    assert_allclose(second.bse, first.bse, rtol=1e-6)  # one instrument for one price is its own best
    assert_allclose(second.costs(), first.assuming(game="cournot").costs(), rtol=1e-6)
    assert model.fit("nonrobust").cov_type == "nonrobust" and model.fit(cluster=None).cov_type == "robust"
    assert "of period" in model.fit("bootstrap", reps=3).cov_type
    assert br.Logit(FORMULA, data).fit(None).with_optimal_instruments().fit().cov_type == "robust"


def test_a_stored_fit_keeps_its_settings_checks_codes_and_remedies(data, tmp_path):
    model = br.NestedLogit("share ~ price | hausman_iv", data, nests="segment")
    with pytest.warns(br.BundleRegWarning):
        res = model.fit(steps=2, center=True, constrained=True, seed=3, reps=7).assuming(conduct=0.2)
    res.save(tmp_path / "fit")
    again = br.load(tmp_path / "fit")
    assert again.internals.settings == res.internals.settings
    pd.testing.assert_frame_equal(again.checks(), res.checks())
    assert [vars(note) for note in again.notes] == [vars(note) for note in res.notes]
    assert any(note.remedy for note in again.notes)


def test_a_stored_runaway_stays_marked(tmp_path):
    data = br.datasets.simulated("GNE").data.query("period < 10")
    with pytest.warns(br.BundleRegWarning):
        res = br.BundleLogit("share ~ price | hausman_iv", data, bundles="distinct", absorb="brand").fit()
    res.save(tmp_path / "fit")
    assert br.load(tmp_path / "fit").tidy().note.iloc[-1] == "ran away"
    assert br.load(FORMAT_1.parent / "format-1-faults/runaway.bundlereg").tidy().note.iloc[-1] == "ran away"


def test_a_file_of_format_1_shows_its_checks_as_not_made():
    for path in FORMAT_1.glob("*.bundlereg"):
        table = br.load(path).checks()
        assert len(table) > 3 and set(table.status) == {"not made"}


def stata_file(data, path, codes):
    packs = data.assign(pack=np.array(codes)[np.arange(len(data)) % 3])
    packs.to_stata(path, write_index=False, value_labels={"pack": dict(zip(codes, ["6", "12", "24"]))})
    return path


@pytest.mark.expects("dependent-rows", "weak-instruments", "inelastic-demand")
@pytest.mark.parametrize("terms", ["I(price / as.numeric(pack))", "price + I(pack == 2)"])
def test_statas_value_codes_are_stored(data, tmp_path, terms):
    res = br.Logit(f"share ~ {terms} | hausman_iv", stata_file(data, tmp_path / "a.dta", [2, 5, 7])).fit(
        cluster="period"
    )
    res.save(tmp_path / "fit")
    assert_allclose(br.load(tmp_path / "fit").own_elasticities(), res.own_elasticities(), rtol=1e-12)


def test_format_1_gets_its_lost_codes_back_or_says_that_it_cannot():
    folder = FORMAT_1.parent / "format-1-faults"
    for name, mean in json.loads((folder / "elasticities.json").read_text()).items():
        assert br.load(folder / f"{name}.bundlereg").own_elasticities().mean() == pytest.approx(mean)
    for name in ("odd-codes-ratio", "odd-codes-dummy"):
        with pytest.warns(br.InvalidModelWarning, match="value labels of pack without their codes"):
            assert "design-changed" in br.load(folder / f"{name}.bundlereg").notes.codes


def test_load_notices_a_design_that_is_no_longer_the_fitted_one(data, tmp_path):
    record = br.Logit(FORMULA, data).fit().record()
    record["data"] = record["data"].assign(price=record["data"].price.to_numpy()[::-1])
    archive.write(archive.to_bytes(record), tmp_path / "fit")
    assert json.loads(zipfile.ZipFile(tmp_path / "fit").read("contents.json"))["bundlereg"] == 2
    with pytest.warns(br.InvalidModelWarning, match="no longer give the columns that were fitted: price"):
        assert "design-changed" in br.load(tmp_path / "fit").notes.codes
