import inspect
from dataclasses import fields

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from airkrige.base.errors import InputError
from airkrige.data import reading
from airkrige.data.options import ReadOptions, split_layer
from airkrige.data.reading import read_network, read_sites


@pytest.mark.parametrize("reader", [reading.read_network, reading.read_sites])
def test_help_shows_every_option(reader):
    for field in fields(ReadOptions):
        assert inspect.signature(reader).parameters[field.name].default == field.default
        assert f"\n{field.name}\n    " in reader.__doc__


@pytest.mark.parametrize(
    ("text", "parts"),
    [
        ("altitude=dem.tif", ("altitude", "dem.tif", None)),
        ("wind = era5.nc:si10", ("wind", "era5.nc", "si10")),
        (r"a=C:\maps\dem.tif", ("a", r"C:\maps\dem.tif", None)),
        ("a=C:dem.tif:2", ("a", "C:dem.tif", "2")),
        ("a=year=2023/x:y/dem.tif", ("a", "year=2023/x:y/dem.tif", None)),
    ],
)
def test_the_parts_of_a_layer(text, parts):
    assert split_layer(text) == parts


@pytest.mark.parametrize(("layers", "message"), [("dem.tif", "NAME=FILE"), (["a=1.tif", "a=2.tif"], "'a' twice")])
def test_a_wrong_layer_is_named(layers, message):
    with pytest.raises(InputError, match=message):
        ReadOptions(layers=layers)


def test_layers_are_sampled_for_a_network_and_again_for_its_sites(tmp_path, monkeypatch):
    lon, lat = np.linspace(8, 11, 31), np.linspace(44, 47, 31)
    for name, base in (("dem.nc", 0), ("other.nc", 5)):
        height = base + 100 * (lon - 8) + 0 * lat[:, None]
        xr.Dataset({"z": (("lat", "lon"), height)}, {"lon": lon, "lat": lat}).to_netcdf(tmp_path / name)
    rows = [(f"s{n}", f"2024-01-0{day}", 9 + n / 2, 45 + n * n / 9, 10 + day + n) for n in range(3) for day in (1, 2)]
    readings = pd.DataFrame(rows, columns=["station", "date", "lon", "lat", "value"])
    network = read_network(readings, layers={"height": tmp_path / "dem.nc"}, covariates="height")
    np.testing.assert_allclose(network["height"], [100, 150, 200], atol=0.01)
    assert str(tmp_path) not in str(network.attrs)
    site = pd.DataFrame({"lon": [9.2], "lat": [45.1]})

    def height_at(site, like=network, **options):
        return read_sites(site, like, **options)["height"].item()

    assert height_at(site) == pytest.approx(120, abs=0.01)
    assert height_at(site.assign(height=7)) == 7
    assert height_at(site.assign(height=7), layers=f"height={tmp_path / 'other.nc'}") == pytest.approx(125, abs=0.01)
    with pytest.raises(InputError, match="no covariate of the network"):
        height_at(site, layers=f"heigth={tmp_path / 'dem.nc'}")
    # A saved fit knows only the file's name.
    with pytest.raises(InputError, match="`layers`"):
        height_at(site, network.drop_encoding())
    monkeypatch.chdir(tmp_path)
    assert height_at(site, network.drop_encoding()) == pytest.approx(120, abs=0.01)


def test_stored_options_that_are_no_longer_taken_are_no_error():
    stored = xr.Dataset(attrs={"read_options": '{"value": "PM10", "retired": 1, "max_value": Infinity}'})
    assert ReadOptions.of(stored) == ReadOptions(value="PM10")


def test_options_take_numbers_for_names_and_infinity_for_no_bound():
    given = ReadOptions(sheet=2019, crs=32632, header_line=np.int64(2), max_value=np.inf, dayfirst=np.True_)
    assert given.to_json() == '{"dayfirst": true, "crs": "32632", "header_line": 2, "sheet": "2019"}'
    with pytest.raises(InputError, match="`min_coverage` must be 1 or less, not 75"):
        ReadOptions(min_coverage=75)
