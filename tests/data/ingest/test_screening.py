"""Faults are found at the readings' own step, and only what is one quantity is averaged."""

import zipfile

import numpy as np
import pandas as pd
import pytest

from airkrige.base.errors import InputError
from airkrige.data.measured import as_measured
from airkrige.data.reading import read_network
from airkrige.law.catalogue import get_rule
from airkrige.law.judging import judge

pytestmark = pytest.mark.filterwarnings("ignore::airkrige.base.errors.DataWarning")
PLACES = "station,lon,lat\nA,10.1,45.1\nB,10.3,45.2\nC,10.2,45.4\n"


def readings(count, freq="h"):
    """Three stations, with the rows of A first."""
    times = pd.date_range("2024-01-01", periods=count, freq=freq)
    values = np.random.default_rng(0).uniform(10, 30, 3 * count).round(1)
    columns = {"station": list("ABC"), "lon": [10.1, 10.3, 10.2], "lat": [45.1, 45.2, 45.4]}
    return pd.DataFrame({key: np.repeat(each, count) for key, each in columns.items()}).assign(
        date=np.tile(times, 3), PM10=values
    )


@pytest.mark.parametrize(
    ("faults", "options"),
    [([985], {}), ([985, 985, 985], {}), ([-200, -200], {}), ([90], {"max_value": 80}), ([1], {"min_value": 2})],
)
def test_an_invalid_hour_is_a_gap_for_the_model_and_the_law(faults, options):
    frame = readings(48)
    rows = 5 + np.arange(len(faults))
    right = read_network(frame.drop(rows))
    frame.loc[rows, "PM10"] = faults
    network = read_network(frame, **options)
    np.testing.assert_allclose(network["value"], right["value"])
    np.testing.assert_array_equal(as_measured(network).hours["low"], as_measured(right).hours["low"])


def test_a_lone_spike_is_judged_and_not_modelled():
    frame = readings(48)
    right = read_network(frame.drop(5))
    frame.loc[5, "PM10"] = 700
    network = read_network(frame)
    np.testing.assert_allclose(network["value"], right["value"])
    assert as_measured(network).hours["low"][5, 0] == read_network(frame, daily="max")["value"][0, 0] == 700
    # Read again, the day cannot be averaged without that hour.
    assert np.isnan(read_network(network, max_value=500)["value"][0, 0])


@pytest.mark.parametrize(
    ("rows", "values"),
    [([4, 5, 6], [600, 985, 700]), ([5, 53], [700, 400]), ([4, 5, 6, 7], [-3, -45, -60, -80])],
    ids=["an episode", "a shared hour", "noise"],
)
def test_what_may_be_real_is_kept(rows, values):
    frame = readings(48)
    frame.loc[rows, "PM10"] = values
    assert read_network(frame)["value"][0, 0] == pytest.approx(frame["PM10"][:24].mean())


@pytest.mark.parametrize(
    ("column", "ours", "other"),
    [("variable", "PM10", "RH"), ("channel", "dust", "humidity"), ("statistic", "mean", "max"), ("kind", 1, 2)],
)
def test_two_quantities_are_refused_even_at_one_station(column, ours, other):
    frame = readings(12, "D").rename(columns={"PM10": "value"})
    both = pd.concat([frame.assign(**{column: ours}), frame[-4:].assign(**{column: other}, value=80)])
    with pytest.raises(InputError, match=f"`select='{column}="):
        read_network(both)
    np.testing.assert_allclose(read_network(both, select=f"{column}={ours}")["value"].T.values.ravel(), frame["value"])


def test_two_values_are_averaged_only_if_known_to_be_of_one_quantity():
    frame = readings(8, "D")
    named, right = [frame, frame.assign(PM10=frame["PM10"] + 2)], read_network(frame)["value"] + 1
    plain = [each.rename(columns={"PM10": "value"}) for each in named]
    with pytest.raises(InputError, match="nothing says that both are of one quantity"):
        read_network(plain)
    methods, makes = (pd.concat(plain).assign(**{c: np.repeat(["BAM", "TEOM"], 24)}) for c in ("method", "make"))
    for source, options in ((named, {}), (methods, {}), (makes, {"select": "make=BAM,TEOM"})):
        np.testing.assert_allclose(read_network(source, **options)["value"], right)


@pytest.mark.parametrize(
    "header",
    [
        "Zeit;A;B;A;B\n;NOx;NOx;NO2;NO2\n;ppb;ppb;ppb;ppb",
        "Zeit;B;A;;B\n;NOx (ppb);NOx (ppb);Stickstoffdioxid (ppb);NO2 (ppb)",
        "Zeit;A NOx ppb Day;B NOx ppb Day;A NO2 ppb Day;B NO2 ppb Day",
    ],
)
def test_a_heading_gives_the_station_the_pollutant_and_the_unit(save, header):
    file = save(header + "".join(f"\n{day}.01.2024;61;82;{day};{10 + day}" for day in range(13, 20)))
    network = read_network(file, value="NO2", stations=save(PLACES))
    assert network["value"][0].to_pandas().to_dict() == {"A": 13, "B": 23}
    assert network.attrs["units"] == "ppb"


def test_a_pollutant_that_only_the_option_names_does_not_join_two_columns(save):
    file = save("Zeit;A;B;A;B" + "".join(f"\n{day}.01.2024;61;82;{day};{10 + day}" for day in range(13, 20)))
    with pytest.raises(InputError, match="nothing says that both are of one quantity"):
        read_network(file, value="NO2", stations=save(PLACES))


@pytest.mark.parametrize("blank_rows", [False, True])
def test_monthly_means_are_not_days(blank_rows):
    frame = readings(100, "D")
    between = (frame["station"] == "C") & (frame["date"].dt.day > 1)
    mixed = frame.assign(PM10=frame["PM10"].mask(between)) if blank_rows else frame[~between]
    assert read_network(mixed)["value"].count("time").to_pandas().to_dict() == {"A": 100, "B": 100}
    assert read_network(mixed, step="1D")["value"].sel(station="C").count() == 4
    sampled = frame[(frame["station"] != "C") | (frame.index % 12 == 0)]
    assert read_network(sampled)["value"].count() == len(sampled)


def test_files_of_stations_keep_their_whole_names_and_may_lack_the_pollutant(save, tmp_path):
    files = {"St. Anne.csv": "PM10", "St. Mark.csv": "PM10", "B.2024.csv": "PM10", "C.csv": "SO2"}
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        for level, (name, pollutant) in enumerate(files.items(), 10):
            archive.writestr(name, f"date,O3,{pollutant}\n2024-01-01,50,{level}\n2024-01-02,60,20\n")
    places = save(PLACES + "St. Anne,10.5,45.1\nSt. Mark,10.6,45.3\n")
    network = read_network(tmp_path / "all.zip", value="PM10", stations=places)
    assert network["value"][0].to_pandas().to_dict() == {"B": 12, "St. Anne": 10, "St. Mark": 11}


def test_notes_with_spaces_do_not_hide_the_commas(save):
    hours = ",".join(f"H{hour:02}//H{hour:02}" for hour in range(1, 25))
    notes = "Pollutant // Polluant:, PM2.5\nNote // Note,Each value is hour ending // Chaque valeur termine son heure\n"
    header = f"Pollutant//Polluant,NAPS ID//Identifiant SNPA,Latitude//Latitude,Longitude//Longitude,Date//Date,{hours}"
    rows = "".join(f"\nPM2.5,059901,46.1,-73.2,2023-03-0{day}" + f",{day}" * 24 for day in range(1, 9))
    assert read_network(save(notes + header + rows))["value"].values.ravel().tolist() == list(range(1, 9))


def test_utf8_may_look_odd(save):
    network = read_network(save("STATION,DATE,X,Y,PM10 ΜG/M³\nA,2024-01-01,500,5000,7\n"))
    assert (network["value"].item(), network.attrs["units"]) == (7, "µg/m³")


@pytest.mark.parametrize("min_coverage", [0.3, 0.75, 0.95])
def test_the_maxima_of_short_aqs_days_are_ranked_as_their_hours_would_be(min_coverage):
    random, days = np.random.default_rng(1), pd.date_range("2021-01-01", "2023-12-31")
    counts = random.choice([10, 20, 24], len(days), p=[0.1, 0.2, 0.7])
    highest = random.integers(20, 90, len(days)) + 40 * (counts == 10)
    site = {"State Code": 6, "County Code": 37, "Site Num": 2, "POC": 1, "Latitude": 34.1, "Longitude": -118.2}
    site |= {"Parameter Name": "Nitrogen dioxide (NO2)", "Units of Measure": "Parts per billion"}
    columns = {"Date Local": days, "Observation Count": counts, "Arithmetic Mean": 9, "1st Max Value": highest}
    daily = pd.DataFrame(site | columns | {"Sample Duration": "1 HOUR"})
    times = days.repeat(counts) + pd.to_timedelta(np.concatenate([np.arange(n) for n in counts]), "h")
    hours = pd.DataFrame({"station": "A", "x": 500, "y": 5000, "date": times, "NO2 (ppb)": highest.repeat(counts)})
    networks = read_network(daily, daily="max", min_coverage=min_coverage), read_network(hours)
    assert networks[0]["value"].count() == (counts >= 24 * min_coverage).sum()
    found, right = (
        judge(as_measured(each), get_rule("us-no2")).query("year == 2023 and limit == 100") for each in networks
    )
    assert found["verdict"].item() == right["verdict"].item() == "exceeds (measured)"
    np.testing.assert_allclose(found[["value", "coverage"]], right[["value", "coverage"]])
