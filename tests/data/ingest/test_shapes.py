"""Wide tables, station files, several files, Datasets, and the agencies' own layouts."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from airkrige.base.errors import InputError
from airkrige.data.account import Account
from airkrige.data.formats.writing import clean_table, write_table
from airkrige.data.measured import as_measured
from airkrige.data.reading import read_network


@pytest.fixture
def wide(frame):
    return frame.pivot(index="date", columns="station", values="PM10").reset_index()


@pytest.fixture
def places(frame):
    return frame[["station", "lon", "lat", "altitude"]].drop_duplicates()


def test_a_wide_table_with_a_station_file(wide, places, network, save):
    read = read_network(save(wide.assign(remark="checked")), stations=save(places), covariates="altitude", value="PM10")
    xr.testing.assert_equal(read, network.drop_vars("temp"))
    assert read.attrs["value_name"] == "PM10"
    assert "Unused columns: 'remark'" in str(Account.of(read))


def test_a_wide_header_may_repeat_the_pollutant(wide, places, network, save):
    named = wide.set_index("date").add_prefix("PM10_").rename_axis(index=None)
    read = read_network(save(named.to_csv()), stations=save(places))
    xr.testing.assert_equal(read["value"], network["value"])
    assert read.attrs["value_name"] == "PM10"


def test_readings_that_equal_numeric_ids_are_not_a_header(save):
    stations = save("id,x,y\n1,0,0\n2,5,5\n")
    read = read_network(save(",1,2\n2024-01-01,5,6\n2024-01-02,1,2\n"), stations=stations)
    np.testing.assert_array_equal(read["value"], [[5, 6], [1, 2]])


def test_ids_with_dashes_are_not_dates(save):
    stations = save("id,x,y\n06-037-0002,0,0\n06-037-1103,5,5\n")
    read = read_network(save("date,06-037-0002,06-037-1103\n2024-01-01,5,6\n"), stations=stations)
    assert list(read["station"].values) == ["06-037-0002", "06-037-1103"]


def test_a_wide_frame_indexed_by_time(wide, places, network, save):
    indexed = wide.drop(columns="date").set_axis(pd.to_datetime(wide["date"].tolist()))
    xr.testing.assert_equal(read_network(indexed, stations=save(places))["value"], network["value"])


def test_positions_under_a_wide_header(wide, places, network, save):
    rows = places.set_index("station")[["lon", "lat"]].T.rename_axis("date").reset_index()
    xr.testing.assert_equal(read_network(save(pd.concat([rows, wide])))["value"], network["value"])


def test_a_column_a_date(frame, network, save):
    by_date = frame.pivot(index=["station", "lon", "lat"], columns="date", values="PM10").reset_index()
    xr.testing.assert_equal(read_network(save(by_date))["value"], network["value"])


def test_a_wide_table_names_what_it_lacks(wide, places, save):
    with pytest.raises(InputError, match=r"no positions.*`stations`"):
        read_network(save(wide))
    with pytest.raises(InputError, match=r"no position for station 'NA'.*`select=\['station!=NA']`"):
        read_network(save(wide), stations=save(places[:3]))
    assert read_network(save(wide), stations=save(places[:3]), select="station!=NA").sizes["station"] == 3
    with pytest.raises(InputError, match="line 2: 'about 4' in column '1V'"):
        read_network(save(wide.assign(**{"1V": "about 4"})), stations=save(places))


def test_a_station_file_that_lost_its_leading_zeros(frame, places, network, save):
    read = read_network(frame[["station", "date", "PM10"]], stations=save(places.replace("007", "7")))
    xr.testing.assert_equal(read["value"], network["value"])
    assert "matched 1 ID apart from case, leading zeros" in str(Account.of(read))


def test_a_station_file_that_disagrees_with_itself(wide, places, save):
    with pytest.raises(InputError, match="gives station '007' more than one lat"):
        read_network(wide, stations=save(pd.concat([places, places[:1].assign(lat=46.0)])))


def test_readings_and_stations_in_one_workbook(wide, places, network, tmp_path):
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as book:
        places.to_excel(book, sheet_name="Stations", index=False)
        wide.to_excel(book, sheet_name="Data", index=False)
    xr.testing.assert_equal(read_network(path, stations=path, stations_sheet="Stations")["value"], network["value"])


def test_sheets_of_the_same_kind_need_a_choice(frame, tmp_path):
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as book:
        frame[:20].to_excel(book, sheet_name="Early", index=False)
        frame[20:].to_excel(book, sheet_name="Late", index=False)
    with pytest.raises(InputError, match=r"'Early', 'Late'\. Choose with `sheet`"):
        read_network(path)
    assert read_network(path, sheet="Late").sizes["time"] == 4


def test_files_settle_the_order_of_dates_together(frame, network, save, tmp_path):
    frame["date"] = pd.to_datetime(frame["date"]).dt.strftime("%d/%m/%Y")
    paths = [save(frame[:8]), save(frame[8:].to_csv(index=False, sep=";", decimal=","))]
    for source in (paths, tmp_path, tmp_path / "*.csv"):
        xr.testing.assert_equal(read_network(source)["value"], network["value"])


def test_a_file_a_station(frame, places, network, save):
    paths = [save(rows[["date", "PM10"]], f"{name}.csv") for name, rows in frame.groupby("station")]
    xr.testing.assert_equal(read_network(paths, stations=save(places))["value"], network["value"])


def test_files_of_different_pollutants_are_refused(frame, save):
    with pytest.raises(InputError, match=r"pollutants are mixed: PM10 in .*NO2 in"):
        read_network([save(frame), save(frame.rename(columns={"PM10": "NO2"}))])


def test_a_missing_file_offers_its_neighbour(frame, save):
    with pytest.raises(InputError, match=r"Did you mean 'readings\.csv'"):
        read_network(save(frame, "readings.csv").with_name("reading.csv"))


def test_our_own_forms_round_trip(network, tmp_path):
    network.to_netcdf(tmp_path / "network.nc", engine="h5netcdf")
    xr.testing.assert_equal(read_network(tmp_path / "network.nc"), network)
    xr.testing.assert_identical(read_network(network), network)
    xr.testing.assert_equal(read_network(network, covariates="temp"), network.drop_vars("altitude"))
    write_table(clean_table(network), tmp_path / "clean.csv")
    xr.testing.assert_equal(read_network(tmp_path / "clean.csv"), network.drop_vars(["lon", "lat"]))


def test_a_foreign_netcdf_file(network, tmp_path):
    foreign = xr.Dataset(
        {
            "pm10": (("obs_site", "time"), network["value"].values.T, {"units": "ug m-3"}),
            "station_name": ("obs_site", network["station"].values),
            "longitude": ("obs_site", network["lon"].values),
            "latitude": ("obs_site", network["lat"].values),
        },
        {"time": network["time"].values},
    )
    foreign.to_netcdf(tmp_path / "foreign.nc", engine="h5netcdf")
    read = read_network(tmp_path / "foreign.nc")
    xr.testing.assert_equal(read["value"], network["value"])
    assert read.attrs["units"] == "µg/m³"


def test_us_epa_daily(save):
    header = (
        '"Date","Source","Site ID","POC","Daily Mean PM2.5 Concentration","UNITS","DAILY_AQI_VALUE","Site Name",'
        '"AQS_PARAMETER_CODE","SITE_LATITUDE","SITE_LONGITUDE"\n'
    )
    rows = [
        f'"01/{day:02d}/2020","AQS","{site}","{poc}","{value}","ug/m3 LC","33","Park, N","{code}","{lat}","-118.2"\n'
        for site, poc, code, lat, every, value in [
            ("060370002", 1, 88101, 34.1, 3, 8),
            ("060370002", 2, 88502, 34.1, 6, 10),
            ("060371103", 1, 88101, 34.3, 6, 5),
        ]
        for day in range(1, 11, every)
    ]
    read = read_network(save(header + "".join(rows)))
    assert [read.attrs[key] for key in ("value_name", "units", "step", "crs")] == ["PM2.5", "µg/m³", "1D", "EPSG:32611"]
    np.testing.assert_array_equal(read["value"].sel(station="060370002")[:4], [9, np.nan, np.nan, 8])
    assert as_measured(read).steps["high"].sel(station="060370002").max() == 8, "code 88502 decides no verdict"
    assert read.sizes["time"] == 10


def test_us_epa_files_that_split_the_id(save):
    header = "State Code,County Code,Site Num,POC,Latitude,Longitude,Datum,Date Local,Arithmetic Mean\n"
    read = read_network(save(header + "01,003,0010,1,30.5,-87.9,NAD83,2020-01-01,7.5\n"))
    assert (read["station"].item(), read["value"].item()) == ("010030010", 7.5)


@pytest.fixture
def eea(save, tmp_path):
    def rows(point, start, length, values, validity):
        return pd.DataFrame(
            {
                "Samplingpoint": point,
                "Pollutant": 5,
                "Start": start,
                "End": start + pd.Timedelta(1, length[0].replace("d", "D")),
                "Value": [Decimal(value).quantize(Decimal("1e-18")) for value in values],
                "Unit": "ug.m-3",
                "AggType": length,
                "Validity": validity,
                "Verification": 1,
            }
        )

    days, hours = pd.date_range("2022-12-31 23:00", periods=3), pd.date_range("2023-01-01", periods=48, freq="h")
    rows("FI/SPO-1", days, "day", ["12.3", "80", "0.5"], [1, -1, 2]).to_parquet(tmp_path / "a.parquet")
    rows("FI/SPO-2", hours, "hour", [20] * 41 + [-999] * 7, [1] * 41 + [-99] * 7).to_parquet(tmp_path / "b.parquet")
    stations = "Air Quality Station EoI Code,Sampling Point Id,Longitude,Latitude\n"
    stations += "FI01,SPO-1,24.9,60.2\nFI02,SPO-2,24.7,60.3\nFI03,SPO-3,25.1,61.0\n"
    return {"source": tmp_path / "*.parquet", "stations": save(stations)}


@pytest.mark.filterwarnings("ignore::airkrige.base.errors.DataWarning")
def test_eea_parquet(eea):
    read = read_network(**eea)
    np.testing.assert_array_equal(read["value"], [[12.3, 20], [np.nan, np.nan], [0.5, np.nan]])
    assert (str(read["time"].values[0])[:10], read.attrs["value_name"]) == ("2023-01-01", "PM10")
    assert sorted(Account.of(read).set_aside.values()) == [1, 7, 17]
    assert read_network(**eea, detection_limit=3)["value"][2, 0] == 1.5


@pytest.mark.parametrize(
    "heading",
    ["{}-PM10-24g", "PM10_24h_{}", "{} PM10 daily mean", "{} (PM10)", "PM10 {} daily average", "{} PM10 (24h mean)"],
)
def test_a_heading_gives_the_station_alone(heading, save):
    names = ["Max Planck", "St-Anne (north)"]
    places = save(pd.DataFrame({"station": names, "E": [9.1, 9.2], "N": [45.1, 45.2]}))
    wide = pd.DataFrame({"date": ["2024-01-13", "2024-01-14"]} | {heading.format(name): [1, 2] for name in names})
    read = read_network(wide, stations=places, lon="E", lat="N")
    assert (list(read["station"]), list(read["lon"]), read.attrs["value_name"]) == (names, [9.1, 9.2], "PM10")


def test_statistics_in_headings_are_not_averaged(save):
    places = save("station,lon,lat\nA,9.1,45.1\n")
    wide = pd.DataFrame({"date": ["2024-01-13"], "A O3 daily mean": 40, "A O3 daily max": 90})
    with pytest.raises(InputError, match="`select='pollutant=O3 daily max'`"):
        read_network(wide, stations=places)
    read = read_network(wide, stations=places, select="pollutant=O3 daily max")
    assert (read["value"].item(), read.attrs["daily"]) == (90, "max")
