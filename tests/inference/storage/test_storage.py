"""Saving and opening fits."""

import json
import os
from pathlib import Path

import arviz as az
import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from synthetic import fixed_fit, simulated_network

import airkrige as ak
from airkrige.data.network import check_network
from airkrige.models.compat import group

STORED = Path(__file__).with_name("stored")


@pytest.fixture
def path(fitted, tmp_path):
    fitted.save(tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


@pytest.fixture(scope="module")
def awkward():
    network = simulated_network(stations=6, days=10).rename(wind="wind m/s", height="Höhe ü. M.")
    network = network.assign_coords(station=np.array(["007", "7", "Città/1", " a b", "NA", "東京"], object))
    kinds = np.where(np.arange(60).reshape(10, 6) % 4, "dry", "pioggia/neve").astype(object)
    kinds[network.value.isnull().values] = ""
    types = np.array(["urbana", "città", "1"] * 2, object)
    return check_network(network.assign({"weather": (("time", "station"), kinds), "site type": ("station", types)}))


def assert_same(loaded, fit, sites):
    assert (
        loaded.internal.record == fit.internal.record
        and repr(loaded) == repr(fit)
        and set(loaded.internal.groups) == set(fit.internal.groups)
    )
    for name, data in fit.internal.groups.items():
        xr.testing.assert_identical(loaded.internal.groups[name], data)
    xr.testing.assert_identical(loaded.predict(sites, components=2), fit.predict(sites, components=2))


def test_a_sampled_fit_comes_back_whole(fitted, small, path):
    assert_same(ak.load_fit(path), fitted, small)


def test_odd_names_and_categories_come_back_whole(awkward, tmp_path):
    fit, before = fixed_fit("D", awkward), awkward.copy(deep=True)
    fit.save(tmp_path / "new folder" / "é.nc")
    xr.testing.assert_identical(awkward, before)
    assert_same(ak.load_fit(tmp_path / "new folder" / "é.nc"), fit, awkward)


def test_an_updated_fit_comes_back_whole(awkward, tmp_path):
    fit = fixed_fit("C", awkward.isel(time=slice(7), station=slice(5))).update(awkward)
    fit.save(tmp_path / "fit.nc")
    assert_same(ak.load_fit(tmp_path / "fit.nc"), fit, awkward)


def test_a_stack_comes_back_whole_and_saves_again(awkward, tmp_path):
    fits = [fixed_fit(name, awkward.isel(time=slice(7))) for name in ("B", "A3-2")]
    stack = loaded = ak.Stack(fits, {"B": 0.25, "A3-2": 0.75}).update(awkward)
    for _ in range(2):
        loaded.save(tmp_path / "stack.nc")
        loaded = ak.load_fit(tmp_path / "stack.nc")
    pd.testing.assert_series_equal(loaded.weights, stack.weights)
    for name, fit in stack.fits.items():
        assert_same(loaded.fits[name], fit, awkward)


def test_arviz_opens_a_fit(fitted, path):
    xr.testing.assert_equal(group(az.from_netcdf(path), "posterior"), group(fitted.idata, "posterior"))


def test_a_file_holds_only_numbers_and_text(path):
    kinds = set()
    with h5py.File(path) as file:
        file.visititems(lambda _, node: kinds.add(_kind(node.dtype)) if isinstance(node, h5py.Dataset) else None)
        assert json.loads(file.attrs["airkrige_record"])["name"] == "C"
    assert kinds == {"float64", "int64", "int8", "text"}


def _kind(dtype):
    return "text" if h5py.check_string_dtype(dtype) else dtype.name


def test_a_failed_save_leaves_the_old_file(small, path, monkeypatch):
    def full(descriptor):
        raise OSError("No space left on device")

    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        fixed_fit("A1", small).save(path)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


def edited(change):
    def edit(path):
        with h5py.File(path, "r+") as file:
            change(file)

    return edit


def with_record(**changes):
    def change(file):
        file.attrs["airkrige_record"] = json.dumps(json.loads(file.attrs["airkrige_record"]) | changes)

    return edited(change)


HARMS = {
    "missing": (Path.unlink, "no such file"),
    "empty": (lambda path: path.write_bytes(b""), "not a saved fit"),
    "text": (lambda path: path.write_text("station,value\n"), "not a saved fit"),
    "cut short": (lambda path: path.write_bytes(path.read_bytes()[:20000]), "damaged"),
    "foreign": (lambda path: xr.Dataset({"a": 1}).to_netcdf(path, engine="h5netcdf"), "NetCDF, but not a saved fit"),
    "newer": (edited(lambda file: file.attrs.create("airkrige_format", 5)), "format 5.*Upgrade"),
    "odd format": (edited(lambda file: file.attrs.create("airkrige_format", "one")), "not a saved fit"),
    "no group": (edited(lambda file: file.pop("network")), "damaged"),
    "no parameter": (edited(lambda file: file.pop("posterior/theta")), "damaged.*theta"),
    "bad record": (edited(lambda file: file.attrs.create("airkrige_record", "{")), "damaged"),
}


@pytest.mark.parametrize("harm", HARMS)
def test_a_bad_file_gets_a_clear_error(path, harm):
    spoil, message = HARMS[harm]
    spoil(path)
    with pytest.raises(ak.InputError, match=message):
        ak.load_fit(path)


def test_a_missing_fit_is_told_of_those_beside_it(fitted, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fitted.save("out/C/fit.nc")
    with pytest.raises(ak.InputError, match=r"no such file.*out.+C.+fit"):
        ak.load_fit("out/E/fit.nc")


def test_a_fact_that_a_later_release_adds_is_passed_over(fitted, path):
    with_record(added_later=1)(path)
    assert ak.load_fit(path).internal.record == fitted.internal.record


def test_a_stored_formula_cannot_run_code(small, path, monkeypatch):
    monkeypatch.chdir(path.parent)
    with_record(trend="I(open('ran', 'w'))")(path)
    with pytest.raises(ak.InputError, match="may use arithmetic"):
        ak.load_fit(path).predict(small)
    assert not Path("ran").exists()


@pytest.mark.parametrize("pymc", ["5", "6"])
def test_what_earlier_releases_stored_still_opens_and_predicts(pymc):
    """These files are never made again: a change that breaks this test breaks the fits that users have saved."""
    fit = ak.load_fit(STORED / f"format1-pymc{pymc}.nc")
    expected = pd.read_csv(
        STORED / f"format1-pymc{pymc}.csv", parse_dates=["time"], converters={"x": float, "y": float}
    )
    assert fit.internal.record.versions["pymc"].startswith(pymc) and fit.converged
    sites = expected.drop(columns=["transformed_mean", "transformed_sd"])
    # Mixing every draw makes the values independent of how draws are thinned.
    prediction = fit.predict(sites, components=10**6)
    for column in ("transformed_mean", "transformed_sd"):
        np.testing.assert_allclose(prediction[column].values.ravel(), expected[column], rtol=1e-7)
    np.testing.assert_allclose(az.summary(fit.idata, round_to="none")["mean"].astype(float), fit.summary()["mean"])


def test_a_stored_stack_of_format_2_still_opens_and_predicts():
    stack, site = ak.load_fit(STORED / "format2-stack.nc"), simulated_network(stations=6, days=6).isel(station=[5])
    assert (stack.fits["E"].power, stack.fits["E"].similar, stack.period_coverage) == (0.4, ["height"], 0.8)
    found = stack.predict(site.isel(time=[2]), components=10**6)
    assert [found[name].item() for name in ("mean", "lower", "upper")] == pytest.approx(
        [27.260769, 12.702265, 52.001566]
    )
