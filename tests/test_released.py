"""What each release stored still opens whole, and gives what it gave.

Each release made its files in `released/` from invented readings. They are never made again: a change that fails here
breaks what users have saved.
"""

import json
import re
import shutil
import tarfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from batches import pretend, run

import airkrige as ak
from airkrige.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::airkrige.DataWarning")

RELEASED = Path(__file__).with_name("released")
FIRST, SECOND, THIRD = "4821c42", "2c1209c", "b31ba3a"
FOLDERS = {FIRST: RELEASED, SECOND: RELEASED / SECOND}
every_release = pytest.mark.parametrize("release", FOLDERS, scope="module")
first_release = pytest.mark.parametrize("release", [FIRST], scope="module")
second_release = pytest.mark.parametrize("release", [SECOND], scope="module")
COMPARISON = "out/jobs/town/all/compare"


@pytest.fixture(scope="module")
def unpacked(release, tmp_path_factory):
    with tarfile.open(FOLDERS[release] / "batch.tar.xz") as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)
        archive.extractall(folder := tmp_path_factory.mktemp("released"))
    return folder


@pytest.fixture
def batch(unpacked, tmp_path, monkeypatch):
    """A copy of the stored batch, as the working folder."""
    monkeypatch.chdir(shutil.copytree(unpacked, tmp_path / "batch"))


@pytest.fixture
def without_rule(batch):
    """The stored batch as it would be had it no rule, and had it named the models that were then the default."""
    for path in Path("out").rglob("job.json"):
        record = json.loads(path.read_text())
        record["data_hash"].pop("rule", None)
        path.write_text(json.dumps(record))
    text = Path("jobs.toml").read_text().replace('rule = "rule.toml"', "")
    Path("jobs.toml").write_text(text.replace("[[compare]]\n\n", "[[compare]]\nmodels = 'A1,A2,A3-1,A3-2,B,C,D'\n"))


def reasons(text):
    Path("jobs.toml").write_text(text)
    return list(ak.run_batch("jobs.toml", "out", dry_run=True)["reason"])


@every_release
def test_a_stored_batch_resumes_and_redoes_no_job_that_has_no_rule(without_rule):
    def files():
        return {path: path.read_bytes() for path in Path("out/jobs").rglob("*.*")}

    before, table = files(), pd.read_csv("out/results.csv")
    assert set(ak.run_batch("jobs.toml", "out", dry_run=True)["reason"]) == {"finished"}
    assert main(["batch", "jobs.toml", "--out", "out"]) == 0
    assert files() == before
    pd.testing.assert_frame_equal(pd.read_csv("out/results.csv")[table.columns], table)


@every_release
def test_a_stored_job_with_a_rule_is_redone_once(batch):
    assert len(run(Path(), pretend)[1]) == 3
    assert run(Path(), pretend)[1] == [] and not list(Path("out").rglob("*.kept-*"))


@every_release
def test_a_stored_batch_is_redone_for_what_its_user_changes(without_rule):
    text = Path("jobs.toml").read_text()
    assert reasons(text.replace("[[fit]]", "[[fit]]\ntransform = 'sqrt'")) == ["transform changed", *["finished"] * 2]
    assert reasons(re.sub("models.*", "models = 'A1,D'", text))[1].startswith("models")
    assert reasons(text.replace("[[map]]", "[[map]]\nrule = 'rule.toml'")) == [*["finished"] * 2, "data changed"]


def held_out(folder):
    return ak.split_stations(ak.read_network(folder / "readings.csv"), ["s0", "s1"])[1]


@pytest.mark.parametrize(
    ("release", "model"),
    [(FIRST, model) for model in ("A1", "A2", "A3-1", "A3-2", "B", "C", "D")]
    + [(SECOND, "A1"), (SECOND, "D"), (SECOND, "E")],
    scope="module",
)
def test_a_stored_fit_opens_whole_and_predicts_as_it_did(model, unpacked):
    fit = ak.load_fit(unpacked / COMPARISON / model / "fit.nc")
    summary = pd.read_csv(unpacked / COMPARISON / model / "summary.csv", index_col=0)
    pd.testing.assert_frame_equal(fit.summary()[summary.columns], summary, check_dtype=False)
    assert fit.converged and fit.transform == "log" and fit.idata["posterior"].sizes["chain"] == 4
    then = pd.read_csv(unpacked / COMPARISON / model / "predictions.csv", parse_dates=["time"])
    now = fit.predict(held_out(unpacked))[["median", "lower", "upper"]].to_dataframe()
    now = now.loc[list(then[now.index.names].itertuples(index=False, name=None))]
    # A few posterior draws stand for them all, and a later version may pick others.
    for column in ("median", "lower", "upper"):
        moved = np.log(now[column].to_numpy() / then[column]) / np.log(then["upper"] / then["lower"])
        assert np.abs(moved).max() < 0.05


@first_release
def test_a_stored_stack_opens_whole_and_predicts_as_it_did(unpacked):
    stack = ak.load_fit(unpacked / COMPARISON / "stack/fit.nc")
    weights = pd.read_csv(unpacked / COMPARISON / "criteria.csv", index_col=0)["stack_weight"]
    assert dict(stack.weights) == pytest.approx(dict(weights[weights > 1e-3]))
    assert stack.converged and stack.transform == "log" and list(stack.fits) == ["A1", "A3-1", "B"]
    # What the release gave when it mixed every draw.
    now = stack.predict(held_out(unpacked).isel(time=[-1]), components=10**6)
    then = {"mean": [38.838465, 29.751630], "lower": [16.454554, 10.132172], "upper": [77.261665, 65.547050]}
    for name, values in then.items():
        np.testing.assert_allclose(now[name].values.ravel(), values, rtol=1e-5)


@second_release
def test_a_stored_stack_of_the_second_release_opens_whole(unpacked):
    stack = ak.load_fit(unpacked / COMPARISON / "stack/fit.nc")
    weights = pd.read_csv(unpacked / COMPARISON / "criteria.csv", index_col=0)["stack_weight"]
    assert dict(stack.weights) == pytest.approx(dict(weights[weights > 1e-3]))
    then = xr.load_dataset(unpacked / "stack_prediction.nc")
    now = stack.predict(held_out(unpacked).isel(time=[-1]), components=10**6)
    for name in ("mean", "lower", "upper"):
        np.testing.assert_allclose(now[name], then[name], rtol=1e-5)


@second_release
def test_a_stored_fit_stays_without_the_suspect_that_it_dropped(unpacked):
    fit = ak.load_fit(unpacked / "dropped.nc")
    assert np.isnan(fit.network["value"][5, 3]) and fit.network["value"].max() < 900
    assert "suspect" in str(ak.Account.of(fit.network))
    assert fit.transform == "power 0.3" and fit.similar == ["altitude"]
    now = fit.predict(ak.load_dataset("lombardy")[1].isel(time=[5], station=[0, 1]), components=10**6)
    for name, then in xr.load_dataset(unpacked / "dropped_prediction.nc").items():
        np.testing.assert_allclose(now[name], then, rtol=1e-5)


@second_release
def test_a_stored_map_gives_its_zones_pictures_and_files(batch):
    (path,) = Path("out/jobs").rglob("map.nc")
    stored = xr.load_dataset(path)
    then = pd.read_csv(path.with_name("map-zones.csv"))
    now = ak.zone_table(stored).reset_index()
    numbers = list(then.select_dtypes("number"))
    np.testing.assert_allclose(now[numbers].astype(float), then[numbers], rtol=1e-3, atol=1e-3)
    assert list(now["zone"]) == list(then["zone"])
    ak.save_map(stored, "again.nc")
    xr.testing.assert_allclose(xr.load_dataset("again.nc"), stored)
    ak.save_map_page(stored, "page.html")
    assert "East" in Path("page.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(("kind", "stations"), [("plain", 9), ("composite", 200), ("secondary", 5)])
def test_a_stored_fit_of_format_3_opens_whole_and_predicts_as_it_did(kind, stations, tmp_path):
    stem = RELEASED / THIRD / f"format3-{kind}"
    summary, then = pd.read_csv(f"{stem}-summary.csv", index_col=0), pd.read_csv(f"{stem}.csv", parse_dates=["time"])
    results = ["mean", "median", "lower", "upper", "transformed_mean", "transformed_sd"]
    sites, fit = then.drop(columns=results), ak.load_fit(f"{stem}.nc")
    assert fit.converged and fit.network.sizes["station"] == stations
    assert bool(fit.secondary) == (kind == "secondary")
    assert ("neighbourhoods of 80 stations" in repr(fit)) == (kind == "composite")
    pd.testing.assert_frame_equal(fit.summary(), summary.drop(columns="too_narrow", errors="ignore"), check_dtype=False)
    assert any("too narrow" in note for note in fit.notes) == (kind == "composite")
    # Mixing every draw makes the values independent of how draws are thinned, but takes seconds a neighbourhood.
    runs = [(then.head(1), 10**6, 1e-5), (then, 16, 0.02)] if kind == "composite" else [(then, 10**6, 1e-5)]
    for rows, components, tolerance in runs:
        now = fit.predict(sites.loc[rows.index], components=components, cores=1)[results].to_dataframe()
        now = now.loc[list(rows[now.index.names].itertuples(index=False, name=None))]
        np.testing.assert_allclose(now[results], rows[results], rtol=tolerance)
    fit.save(tmp_path / "again.nc")
    again = ak.load_fit(tmp_path / "again.nc")
    xr.testing.assert_identical(again.predict(sites, components=2, cores=1), fit.predict(sites, components=2, cores=1))
