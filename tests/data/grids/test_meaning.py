"""Layers mean what their files say: their times, their places and their missing values. All the files are invented."""

import gzip
import zipfile

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from gis import moved, slope, write_raster
from grids import quick_fit
from pyproj import CRS, Transformer
from synthetic import simulated_network

import airkrige as ak
from airkrige.applications.maps.inputs import open_inputs
from airkrige.applications.maps.options import GridOptions, MapFiles, MapOptions
from airkrige.applications.maps.zones import people_in_cells
from airkrige.batch.grids import MapInput
from airkrige.data.grids.layers import add_layers

NETWORK = simulated_network(days=6).assign_attrs(utc_offsets='{"2024-01-01": 0}')
LON = moved(NETWORK.x * 1e3, NETWORK.y * 1e3, 32632, 4326)[0]
PLANE = {"lat": np.arange(47, 44, -0.5), "lon": np.arange(7, 10, 0.5)}
HOURS = pd.date_range("2023-12-30", periods=24 * 11, freq="h")
DAYS, HOUR, DAY = HOURS[::24], pd.Timedelta(hours=1), pd.Timedelta(days=1)

pytestmark = pytest.mark.filterwarnings("error")


def series(times, values, bounds=None, time_attrs=None, **attrs):
    """Return a layer that is the same everywhere, and changes in time."""
    cube = np.asarray(values, float)[:, None, None] * np.ones((6, 6))
    layer = xr.Dataset({"v": (("time", "lat", "lon"), cube, attrs)}, PLANE | {"time": ("time", times, time_attrs)})
    if bounds is not None:
        layer["spans"], layer.time.attrs["bounds"] = (("time", "nv"), np.column_stack(bounds)), "spans"
        layer.time.encoding["units"] = "minutes since 2023-01-01"
    return layer


@pytest.fixture
def read(tmp_path):
    """Return a function that samples a Dataset's `v` through a file, and checks that the Dataset gives the same."""

    def sample(layer, network=NETWORK):
        layer.to_netcdf(tmp_path / "layer.nc", engine="h5netcdf")
        found = add_layers(network, {"v": tmp_path / "layer.nc"}).v.values
        np.testing.assert_allclose(add_layers(network, {"v": layer}).v, found)
        return found

    return sample


def readings(times, **options):
    table = pd.DataFrame({"date": times.map(pd.Timestamp.isoformat), "PM10": 20 + np.arange(len(times)) % 7})
    stations = [table.assign(station=n, lon=8 + n / 9, lat=45 + n % 2 / 9, PM10=table.PM10 + n) for n in range(3)]
    return ak.read_network(pd.concat(stations), **options)


@pytest.mark.parametrize("start", ["2024-03-29", "2024-10-25"])
@pytest.mark.parametrize("step", ["1h", "1D"])
@pytest.mark.parametrize(("zone", "named"), [("Europe/Rome", True), ("Europe/Rome", False), ("Asia/Kolkata", False)])
def test_readings_and_layers_share_a_clock_when_it_changes(start, step, zone, named):
    local = pd.date_range(start, pd.Timestamp(start) + 5 * DAY, freq="h", tz=zone, inclusive="left")
    network = readings(local, step=step, timezone=zone if named else None)
    utc = pd.date_range(pd.Timestamp(start) - DAY, periods=24 * 7, freq="h")
    # The hour of UTC that starts within each reading's hour.
    index = pd.Series(utc.get_indexer(local.tz_convert(None).ceil("h")))
    expected = index if step == "1h" else index.groupby(local.date).mean()
    np.testing.assert_allclose(add_layers(network, {"v": series(utc, range(len(utc)))}).v[:, 0], expected)


def test_hours_that_name_no_clock_are_warned_of():
    with pytest.warns(ak.DataWarning, match="name no clock.*`timezone`"):
        add_layers(readings(HOURS[48:96], step="1h"), {"v": series(HOURS, HOURS.hour)})
    cured = readings(HOURS[48:96], step="1h", timezone="Etc/GMT-1")
    assert add_layers(cured, {"v": series(HOURS, HOURS.hour)}).v[0, 0] == pytest.approx(23)


def test_far_from_greenwich_the_readings_must_name_their_clock():
    frame = pd.DataFrame({"date": HOURS[[48, 72]], "lon": 116.0, "lat": 40.0, "PM10": 5})
    layer = xr.DataArray(HOURS.hour, {"time": HOURS}, "time").expand_dims(lat=[39, 41], lon=[115, 117])
    with pytest.raises(ak.InputError, match=r"8 hours from.*`timezone`"):
        add_layers(ak.read_network(frame), {"v": layer})
    assert add_layers(ak.read_network(frame, timezone="Asia/Shanghai"), {"v": layer}).v[0, 0] == pytest.approx(11.5)


def test_a_table_of_cells_and_a_map_are_on_the_readings_clock_already():
    network = readings(HOURS[48:72].tz_localize("Etc/GMT-8"), step="1h")
    layer = series(HOURS[48:72], range(24)).sel(lat=[45.5, 45], lon=[8, 8.5])
    network = add_layers(network, {"v": layer.assign_attrs(network_crs="EPSG:32632")})
    np.testing.assert_allclose(network.v[:, 0], range(24))
    with open_inputs(network, {"v": "The test"}, layer.to_dataframe().reset_index(), GridOptions()) as grid:
        np.testing.assert_allclose(grid.sites(np.arange(1)).v[:, 0], range(24))


MONTHS = pd.date_range("2023-12-01", periods=3, freq="MS")
SHIFTS = np.sort(np.r_[DAYS, DAYS + 6 * HOUR])
CAMS = {"units": "hours", "long_name": "ANALYSIS time from 20231230"}
FORECAST = {"standard_name": "forecast_reference_time"}


@pytest.mark.parametrize(
    "layer",
    [
        series(DAYS + DAY, DAYS.day, (DAYS, DAYS + DAY)),
        series(DAYS + DAY, DAYS.day, (DAYS + DAY, DAYS)),
        series(DAYS + 9 * HOUR, DAYS.day, (DAYS, DAYS + 18 * HOUR)),
        series(HOURS + HOUR, HOURS.day, (HOURS, HOURS + HOUR)),
        series(HOURS, HOURS.day, (HOURS - HOUR, HOURS), cell_methods="time: point"),
        series(SHIFTS, np.c_[DAYS.day + 3, DAYS.day - 1].ravel(), (SHIFTS, np.r_[SHIFTS[1:], DAYS[-1:] + DAY])),
        series(np.arange(len(HOURS), dtype="f4"), HOURS.day, time_attrs=CAMS),
        series(np.arange(len(HOURS)) / 24 - 1e-9, HOURS.day, time_attrs={"units": "days since 2023-12-30"}),
        series(np.arange(11), DAYS.day, time_attrs={"units": "days since 2023-12-30 00:00:00 +08:00"}),
        series(np.arange(len(HOURS)), HOURS.day, time_attrs={"units": "hours since 2023-12-29 18:00:00 -6:00"}),
        series(np.arange(11) + 363, DAYS.day, time_attrs={"units": "days since 2023-01-01", "calendar": "noleap"}),
        series(DAYS - DAY, DAYS.day, time_attrs=FORECAST).assign_coords(valid_time=("time", DAYS)),
        series(DAYS - DAY, DAYS.day).expand_dims("lead").assign_coords(valid_time=(("lead", "time"), [DAYS])),
        series(DAYS, DAYS.day).rename(time="time1").assign(other=series(HOURS, HOURS.hour).v),
        xr.concat([series(DAYS, np.where(part, DAYS.day, np.nan)) for part in (DAYS.day < 4, DAYS.day > 2)], "expver"),
    ],
)
def test_each_day_gets_its_own_value(read, layer):
    np.testing.assert_allclose(read(layer)[:, 0], np.arange(1, 7))


def test_a_long_span_serves_each_step_in_it(read):
    np.testing.assert_allclose(read(series(MONTHS[:2] + 14 * DAY, [12, 1], (MONTHS[:2], MONTHS[1:]))), 1)
    hourly = readings(HOURS[48:96].tz_localize("Etc/GMT-1"), step="1h")
    found = read(series(DAYS, DAYS.day, (DAYS, DAYS + DAY)), hourly)
    np.testing.assert_allclose(found[:, 0], (HOURS[48:96] - HOUR).day)


def test_days_stamped_in_utc_at_the_readings_midnight_are_those_days(read):
    network = NETWORK.assign_attrs(utc_offsets='{"2024-01-01": 28800}')
    np.testing.assert_allclose(read(series(DAYS - 8 * HOUR, DAYS.day), network)[:, 0], np.arange(1, 7))
    np.testing.assert_allclose(read(series(DAYS, DAYS.day), network)[:, 0], np.arange(1, 7))


@pytest.mark.parametrize("form", ["hourly", "since midnight", "since the start", "bounds", "no GRIB", "either sign"])
def test_accumulations_give_each_day_its_own_amount(read, form):
    rng = np.random.default_rng(1)
    rain = pd.Series(rng.exponential(size=len(HOURS)) * (rng.random(len(HOURS)) < 0.3) * (HOURS.day != 3), HOURS)
    rain -= 0.1 * (form == "either sign")
    totals = {"hourly": rain, "since the start": rain.cumsum()}.get(form, rain.groupby(HOURS.date).cumsum())
    marks = {
        "bounds": {"bounds": (HOURS.floor("D"), HOURS + HOUR), "cell_methods": "time: sum"},
        "no GRIB": {"long_name": "Total precipitation", "units": "m"},
    }.get(form, {"GRIB_stepType": "accum"})
    expected = rain.resample("D").mean()["2024-01-01":"2024-01-06"]
    np.testing.assert_allclose(read(series(HOURS + HOUR, totals, **marks))[:, 0], expected, atol=1e-12)


def test_accumulations_at_midnight_alone_are_warned_of(read):
    with pytest.warns(ak.DataWarning, match="total of the day before"):
        read(series(DAYS, DAYS.day, GRIB_stepType="accum"))


@pytest.mark.parametrize(
    ("attrs", "message"),
    [
        ({"units": "days since 2024-01-01", "calendar": "360_day"}, "360_day"),
        ({"units": "months since 2024-01"}, "months"),
    ],
)
def test_times_that_are_not_dates_stop_only_what_needs_them(read, attrs, message):
    layer = series(np.arange(9), np.arange(9), time_attrs=attrs)
    with pytest.raises(ak.InputError, match=message):
        read(layer)
    np.testing.assert_allclose(read(layer.rename(v="other").assign(v=layer.v[4].drop_vars("time"))), 4)
    if "calendar" in attrs:
        cured = xr.decode_cf(layer).convert_calendar("standard", align_on="year")
        np.testing.assert_allclose(add_layers(NETWORK, {"v": cured}).v[:, 0], np.arange(6))


def test_a_calendar_without_leap_years_lacks_the_leap_day(read):
    network = NETWORK.assign_coords(time=pd.date_range("2024-02-26", periods=6, unit="ns"))
    layer = series(np.arange(9), range(9), time_attrs={"units": "days since 2024-02-26", "calendar": "noleap"})
    layer["spans"], layer.time.attrs["bounds"] = (("time", "nv"), np.c_[0:9, 1:10]), "spans"
    with pytest.warns(ak.DataWarning, match=r"first 2024-02-29|Set aside"):
        np.testing.assert_allclose(read(layer, network)[:, 0], [0, 1, 2, np.nan, 3, 4])


def projected(crs, x, y, metres=1, attrs=None, **axis):
    """Return a layer of true longitudes on axes whose unit is `metres` long."""
    lon = Transformer.from_crs(crs, 4326, always_xy=True).transform(*np.meshgrid(x * metres, y * metres))[0]
    variables = {"v": (("y", "x"), lon, {"grid_mapping": "own"}), "own": ((), 0, attrs or CRS(crs).to_cf())}
    return xr.Dataset(variables, {"x": ("x", x, axis), "y": ("y", y, axis)})


def cone(units, metres, origin):
    attrs = {
        "grid_mapping_name": "lambert_conformal_conic",
        "standard_parallel": [44.0, 47.0],
        "latitude_of_projection_origin": 45.0,
        "longitude_of_central_meridian": 9.0,
    }
    true, stated = (attrs | {"false_easting": each, "false_northing": each} for each in (4e5, origin))
    axis = np.arange(0, 1e6, 2e4) / metres
    return projected(CRS.from_cf(true), axis, axis, metres, stated, units=units)


POLE = {"grid_mapping_name": "rotated_latitude_longitude", "grid_north_pole_latitude": 39.25}
POLE |= {"grid_north_pole_longitude": -162.0}
ZONE = projected(32633, np.arange(-2e5, 7e5, 2e4), np.arange(4.9e6, 5.3e6, 2e4), units="m")
TWO = xr.Dataset({"other": ((), 0, CRS(32632).to_cf())}).merge(ZONE)
ROTATED = projected(CRS.from_cf(POLE), np.arange(-9, -4, 0.2), np.arange(-7, -3, 0.2), units="degrees")
DEGREES = xr.Dataset({"v": (("lat", "lon"), np.tile(PLANE["lon"], (6, 1)))}, PLANE)


@pytest.mark.parametrize(
    "layer",
    [
        cone("km", 1000, 400),
        cone("km", 1000, 4e5),
        cone("m", 1, 4e5),
        cone("ft", 0.3048, 4e5 / 0.3048),
        TWO,
        TWO.assign(v=TWO.v.assign_attrs(grid_mapping="other: east north own: x y")),
        TWO.assign(w=TWO.v.assign_attrs(grid_mapping="other")),
        TWO.rename(v="w").merge(DEGREES),
        ROTATED,
        ROTATED.assign_coords(x=ROTATED.x.copy(data=ROTATED.x % 360)),
        DEGREES.assign(pole=((), 0, POLE)),
    ],
)
def test_each_station_is_found_where_it_is(read, layer):
    np.testing.assert_allclose(read(layer), LON, atol=1e-3)


def test_a_choice_of_systems_is_not_guessed(read):
    with pytest.raises(ak.InputError, match=r"systems 'other'.*'own'.*grid_mapping"):
        read(TWO.assign(v=TWO.v.drop_attrs()))


@pytest.mark.parametrize("middle", [0, 180])
@pytest.mark.parametrize("half", [20, 180])
@pytest.mark.parametrize("order", ["as written", "sorted", "falling"])
@pytest.mark.parametrize("lowest", [0, -180])
def test_longitudes_may_wrap(middle, half, order, lowest):
    east = np.arange(-half, half) + 0.5
    written = (middle + east - lowest) % 360 + lowest
    layer = xr.DataArray(np.tile(east, (6, 1)), {"lat": PLANE["lat"], "lon": written})
    layer = {"sorted": layer.sortby("lon"), "falling": layer[:, ::-1]}.get(order, layer)
    network = NETWORK.assign_attrs(crs=f"+proj=tmerc +lon_0={middle} +x_0=450000 +datum=WGS84")
    lon = moved(network.x * 1e3, network.y * 1e3, network.crs, 4326)[0]
    np.testing.assert_allclose(add_layers(network, {"v": layer}).v, (lon - middle + 180) % 360 - 180, atol=1e-9)


def holed(hole, dtype, level=100, **attrs):
    """Return an undecoded layer of one stored number, with a `hole` in every other column."""
    stored = np.tile(np.array([level, hole], dtype), (6, 3))
    layer = xr.Dataset({"v": (("lat", "lon"), stored, attrs)}, PLANE)
    layer.v.encoding = {} if "_FillValue" in attrs else {"_FillValue": None}
    return layer


PACKED = {"scale_factor": 0.5, "add_offset": 50.0}


@pytest.mark.parametrize(
    "layer",
    [
        holed(7, "i2", _FillValue=7),
        holed(7, "i2", _FillValue=5, missing_value=[6, 7]),
        holed(7.7, "f4", missing_value=7.7),
        holed(7, "f4", missing_value="7"),
        holed(7, "f4", valid_min=10),
        holed(700, "f4", valid_max=100),
        holed(700, "i2", valid_range=[0, 500]),
        holed(120, "i2", valid_range=np.array([0, 110], "i2"), **PACKED),
        holed(110, "i2", valid_range=np.array([0, 102], "f4"), **PACKED),
        holed(-3, "i1", _Unsigned="true", valid_range=np.array([0, -6], "i1")),
    ],
)
def test_what_is_declared_missing_is_not_blended_in(read, layer):
    np.testing.assert_allclose(read(layer), 100)


@pytest.mark.parametrize(
    "layer",
    [
        holed(9.969209968386869e36, "f4"),
        holed(-32767, "i2", **PACKED),
        holed(65535, "u2"),
        holed(-9999, "i2", 1000, scale_factor=0.1),
        holed(1e20, "f4"),
        holed(-np.finfo(float).max, "f8"),
    ],
)
def test_a_code_that_is_not_declared_is_missing_with_a_warning(read, layer):
    with pytest.warns(ak.DataWarning, match="code for no data"):
        np.testing.assert_allclose(read(layer), 100)


@pytest.mark.parametrize(
    "layer", [holed(-999, "i2", -900), holed(9999, "i2", valid_range=[0, 9999]), holed(9999, "i2", **PACKED)]
)
def test_a_true_value_that_looks_like_a_code_is_kept(read, layer):
    np.testing.assert_allclose(read(layer), np.interp(LON, PLANE["lon"], xr.decode_cf(layer.drop_encoding()).v[0]))


def test_holes_in_a_geotiff_and_in_hours_and_in_a_grid_are_not_averaged_in(tmp_path):
    path = write_raster(tmp_path / "dem.tif", lambda x, y: np.where(np.arange(160) % 2, -9999, 200 + 0 * slope(x, y)))
    with pytest.warns(ak.DataWarning, match="dem.tif holds -9999"):
        np.testing.assert_allclose(add_layers(NETWORK, {"v": path}).v, 200)
    with rasterio.open(path, "r+") as file:
        file.update_tags(1, valid_range="{0,5000}")
    np.testing.assert_allclose(add_layers(NETWORK, {"v": path}).v, 200)
    hours = series(HOURS + HOUR, np.where(HOURS.hour == 5, -9999, HOURS.day), (HOURS, HOURS + HOUR))
    with open_inputs(NETWORK, {"wind": "The test"}, hours.rename(v="wind"), GridOptions(start="2024-01-01")) as grid:
        np.testing.assert_allclose(grid.sites(np.arange(3)).wind[:, 0], np.arange(1, 10))
    assert "holds -9999" in grid.cautions[0]


@pytest.mark.parametrize(
    ("name", "pixel", "caution"),
    [("pop", 9, ""), ("pop", 2**31 - 1, "no data"), ("pop", 5e7, None)],
)
def test_a_population_that_is_no_count_is_left_out_or_refused(tmp_path, name, pixel, caution):
    def people(x, y):
        return np.where(np.hypot(x - 450, y - 5050) < 1, pixel, 9).astype("int32")

    options = GridOptions(resolution=20, population=str(write_raster(tmp_path / f"{name}.tif", people)))
    with open_inputs(NETWORK, {}, None, options) as grid:
        if caution is None:
            with pytest.raises(ak.InputError, match="more than any city"):
                people_in_cells(grid)
        else:
            assert people_in_cells(grid).sum() < 1e6
            assert len(grid.cautions) == bool(caution) and caution in "".join(grid.cautions)


@pytest.mark.parametrize(
    "layer",
    [
        DEGREES.rename(lon="a", lat="b"),
        DEGREES.assign_coords(lat=DEGREES.lat * 1000),
        DEGREES.expand_dims(level=2),
        ROTATED.drop_vars("own"),
        ZONE.drop_vars("own"),
        ZONE.assign(own=((), 0, {"grid_mapping_name": "unheard_of"})),
    ],
)
def test_a_layers_refusal_names_no_option_that_only_grids_have(layer):
    with pytest.raises(ak.InputError, match=r"^the layer[^`]*$"):
        add_layers(NETWORK, {"v": layer})


def test_the_advice_on_a_file_works(tmp_path):
    DEGREES.assign(w=DEGREES.v).to_netcdf(inner := tmp_path / "inner.nc")
    with zipfile.ZipFile(tmp_path / "zip.nc", "w") as archive:
        archive.write(inner, "inner.nc")
    (tmp_path / "gzip.nc").write_bytes(gzip.compress(inner.read_bytes()))
    for name, cure in (("zip.nc", "unzip it"), ("gzip.nc", "unpack it"), ("inner.nc", "Name one")):
        with pytest.raises(ak.InputError, match=cure) as caught:
            add_layers(NETWORK, {"east": tmp_path / name})
    np.testing.assert_allclose(add_layers(NETWORK, str(caught.value).split("as in ")[1][:-1]).east, LON)


def test_a_map_on_a_rotated_pole_is_saved_where_a_gis_finds_it(tmp_path):
    grid = ROTATED.isel(x=slice(8, 12), y=slice(8, 11))
    result = quick_fit("C", NETWORK[["value"]]).map(grid, period=False)
    ak.save_map(result, tmp_path / "map.nc")
    assert xr.load_dataset(tmp_path / "map.nc").x.standard_name == "grid_longitude"
    with rasterio.open(f"NETCDF:{tmp_path / 'map.nc'}:mean") as file:
        assert moved(*file.xy(0, 0), file.crs.to_wkt(), 4326)[0] == pytest.approx(float(grid.v[-1, 0]), abs=1e-3)
    with pytest.raises(ak.InputError, match="cannot hold a rotated pole"):
        ak.save_map(result, tmp_path / "map.tif")


@pytest.mark.parametrize(
    "layer",
    [
        series(DAYS + DAY, DAYS.day, (DAYS, DAYS + DAY)),
        series(HOURS + HOUR, HOURS.day * (HOURS.hour + 1), GRIB_stepType="accum"),
        series(HOURS, np.where(HOURS.hour, HOURS.day, 77), valid_max=40),
    ],
)
def test_the_part_of_a_layer_that_a_batch_sends_to_a_worker_means_the_same(tmp_path, layer):
    layer.to_netcdf(tmp_path / "layer.nc", engine="h5netcdf")
    options = MapOptions(resolution=30, start="2024-01-02", end="2024-01-04")
    packed = MapInput(None, options, MapFiles(), NETWORK, {"wind": (str(tmp_path / "layer.nc"), "v")}).packed()
    assert packed.options.layers["wind"].time.size < layer.time.size
    unmeasured = NETWORK.assign(wind=NETWORK.wind * np.nan)
    with open_inputs(unmeasured, {"wind": "The test"}, None, packed.options) as grid:
        np.testing.assert_allclose(grid.data.wind[:, 0, 0], [2, 3, 4])
