"""`save` and `load`, with odd columns, damaged files and paths that cannot be used."""

import datetime
import fractions
import json
import os
import uuid
import zipfile
from pathlib import Path

import pandas as pd
import pytest
from dateutil import tz
from numpy.testing import assert_allclose

import bundlereg as br
from bundlereg.files import archive
from tests.faults.test_labels_and_files import FORMULA, cereal, fit

pytestmark = pytest.mark.filterwarnings("error::bundlereg.DataWarning")

RELEASED = Path(__file__).parents[1] / "released"
ZONES = {
    "paris": tz.gettz("Europe/Paris"),
    "cest": datetime.timezone(datetime.timedelta(hours=2), "CEST"),
    "misnamed": datetime.timezone(datetime.timedelta(hours=10), "EST"),
    "offset": tz.tzoffset("IST", 19800),
    "utc": tz.tzutc(),
}


def days(markets, zone):
    return (pd.Timestamp("2020-03-01") + pd.to_timedelta(30 * markets, "D")).dt.tz_localize(zone)


def stored_data(path):
    return br.load(path).record()["data"]


@pytest.mark.expects("dependent-rows", "inelastic-demand")
def test_a_column_keeps_its_time_zone(tmp_path):
    data = cereal().assign(**{name: days(cereal().market, zone) for name, zone in ZONES.items()})
    br.Logit("share ~ price + I(cest.dt.month) | hausman_iv", data).fit().save(tmp_path / "fit")
    pd.testing.assert_frame_equal(stored_data(tmp_path / "fit")[list(ZONES)].astype(str), data[list(ZONES)].astype(str))


def test_the_releases_file_opens_whatever_its_zones():
    data = stored_data(RELEASED / "format-1-faults/unused-zones.bundlereg")
    assert (data.cest == days(data.market, ZONES["cest"])).all()
    for name in ("paris", "offset", "utc"):
        assert data[name].astype(str).equals(days(data.market, ZONES[name]).astype(str))


def test_it_warns_where_the_formula_needs_a_zone_that_the_release_lost():
    with pytest.warns(br.DataWarning, match="'cest' is now in UTC"):
        assert "unknown-time-zone" in br.load(RELEASED / "format-1-faults/used-zone.bundlereg").notes.codes


@pytest.mark.expects("dependent-rows", "inelastic-demand")
def test_unused_objects_do_not_block_save(tmp_path):
    codes = cereal().market
    data = cereal().assign(
        key=codes.map(lambda code: uuid.UUID(int=code)),
        raw=codes.map(lambda code: bytes([255, code])),
        part=codes.map(lambda code: fractions.Fraction(code, 7)),
        root=codes * 1j,
    )
    br.Logit(FORMULA, data, market="key").fit(cluster="raw").save(tmp_path / "fit")
    stored = stored_data(tmp_path / "fit")
    assert stored.key.equals(data.key) and stored.raw.equals(data.raw) and stored.part.iloc[-1] == "29/7"
    with pytest.raises(br.DataError, match="In the column 'part', a Fraction cannot be stored"):
        br.Logit(FORMULA, data, absorb="part").fit().save(tmp_path / "fit")


def edits(tree):
    """The tree with each key, at any depth, missing or null, and with an extra key in each map."""
    yield tree | {"extra": 1}
    for key, value in tree.items():
        yield {other: part for other, part in tree.items() if other != key}
        yield tree | {key: None}
        if isinstance(value, dict):
            yield from (tree | {key: edited} for edited in edits(value))


@pytest.mark.long
@pytest.mark.expects("design-changed")
@pytest.mark.filterwarnings("ignore::bundlereg.BundleRegWarning")
def test_a_missing_null_or_extra_key_raises_nothing_raw():
    refused = 0
    for tree in edits(fit().record()):
        try:
            br.load(archive.to_bytes(tree, compress=False)).summary()
        except br.BundleRegError:
            refused += 1
    assert refused > 50


def test_an_edited_file_is_refused(tmp_path):
    fit().save(tmp_path / "fit")
    with zipfile.ZipFile(tmp_path / "fit") as old, zipfile.ZipFile(tmp_path / "edited", "w") as new:
        contents = json.loads(old.read("contents.json"))
        dict(contents["tree"]["map"])["arguments"]["map"].clear()  # the absorbed effect
        for name in old.namelist():
            new.writestr(name, json.dumps(contents) if name == "contents.json" else old.read(name))
    with pytest.raises(br.DataError, match="changed after `save`"):
        br.load(tmp_path / "edited")


def test_save_never_writes_what_load_would_refuse(tmp_path, monkeypatch):
    monkeypatch.setattr(archive, "UNPACKED_LIMIT", 1000)
    monkeypatch.setattr(archive, "TIGHTEST_PACKING", 1)
    fit().save(tmp_path / "fit")
    assert_allclose(br.load(tmp_path / "fit").params, fit().params)


def test_a_read_only_file_is_not_replaced(tmp_path):
    path = tmp_path / "fit"
    path.write_text("mine")
    path.chmod(0o444)
    with pytest.raises(br.DataError, match="read-only"):
        fit().save(path)
    assert path.read_text() == "mine"


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_is_neither_replaced_nor_waited_for(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for call in (fit().save, br.load):
        with pytest.raises(br.DataError, match="is a pipe"):
            call(tmp_path / "pipe")
    assert (tmp_path / "pipe").is_fifo()


def test_a_folder_that_cannot_be_searched(tmp_path, monkeypatch):
    """The refusal is simulated, since an administrator may search any folder."""

    def closed(function):
        def refusing(path, *given, **named):
            if "closed" in Path(str(path)).parts[:-1]:
                raise PermissionError(13, "Permission denied")
            return function(path, *given, **named)

        return refusing

    for module, name in ((os, "stat"), (os, "unlink"), (zipfile.io, "open")):
        monkeypatch.setattr(module, name, closed(getattr(module, name)))
    for call in (fit().save, br.load, br.read):
        with pytest.raises(br.DataError, match="[Pp]ermission"):
            call(tmp_path / "closed/inner/a.csv")
