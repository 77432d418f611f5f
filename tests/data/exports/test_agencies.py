"""A test for each agency, on its own headers with invented readings."""

import gzip

import numpy as np
import pandas as pd
import pytest
import rdata

from airkrige.base.errors import DataWarning, InputError
from airkrige.data.account import Account
from airkrige.data.exports import known_exports
from airkrige.data.measured import as_measured
from airkrige.data.reading import read_network, read_sites

pytestmark = pytest.mark.filterwarnings("ignore::airkrige.base.errors.DataWarning")
nan = np.nan
# Two days of hours whose means are 10 and 20, and which give other means if they are moved by an hour.
HOURS = np.repeat([10, 20], 24) + np.tile([-5, *[0] * 22, 5], 2)
STARTS = pd.date_range("2023-02-01", periods=48, freq="h")
ENDS = STARTS + pd.Timedelta(hours=1)


def assert_read(network, export, pollutant, units, expected):
    assert Account.of(network).facts["Export"] == [export]
    assert (network.attrs["value_name"], network.attrs["units"]) == (pollutant, units)
    assert str(network["time"].values[0])[:10] == "2023-02-01"
    assert list(network["station"].values) == list(expected)
    np.testing.assert_allclose(network["value"].T, list(expected.values()))


def lines(*rows):
    return "\n".join(rows) + "\n"


def day_rows(template, separator=","):
    return [template.format(day=day, hours=separator.join(map(str, HOURS[24 * day - 24 : 24 * day]))) for day in (1, 2)]


@pytest.fixture
def places(save):
    return save("station,lon,lat\nA,10.1,45.1\nB,10.3,45.2\n")


def test_every_export_has_a_test_and_a_line_in_the_manual(pytestconfig):
    manual = (pytestconfig.rootpath / "docs" / "input.md").read_text(encoding="utf-8")
    for export in known_exports():
        assert f"test_{export.__name__.rpartition('.')[2]}" in globals()
        assert export.NAME in manual


def test_airnow(save, places):
    rows = [
        f"A,PM2.5 - Principal,{t:%Y-%m-%d %I:%M %p,%Y,%m,%d,%H},99.5,170,Unhealthy,{v},UG/M3,1 Hr,Valid"
        for t, v in zip(ENDS, HOURS, strict=True)
    ]
    rows[5] = rows[5].replace(",10,UG", ",985,UG").replace("Valid", "Invalid")
    rows[6] = rows[6].replace(",10,UG", ",-999,UG").replace("Valid", "Missing")
    header = "Site,Parameter,Date (LT),Year,Month,Day,Hour,NowCast Conc.,AQI,AQI Category,Raw Conc.,Conc. Unit,Duration"
    read = read_network(save(lines(header + ",QC Name", *rows)), stations=places)
    assert_read(read, "AirNow", "PM2.5", "µg/m³", {"A": [10, 20]})
    running_year = read_network(save(lines(header + ",QC Name", *rows[:-3])), stations=places)
    assert running_year["value"][0, 0] == 10


def aqs_daily(rows, parameter="PM2.5 - Local Conditions", unit="Micrograms/cubic meter (LC)"):
    names = "POC,Date Local,Sample Duration,Pollutant Standard,Event Type,Observation Count,Observation Percent"
    frame = pd.DataFrame(rows, columns=[*names.split(","), "Arithmetic Mean", "1st Max Value"])
    site = {"State Code": 6, "County Code": 37, "Site Num": 2, "Latitude": 34.1, "Longitude": -118.2}
    return frame.assign(**site, **{"Parameter Name": parameter, "Units of Measure": unit})


@pytest.mark.parametrize("api", [False, True])
def test_aqs(api, save):
    frame = aqs_daily(
        [
            (1, "2023-02-01", "1 HOUR", "", "Excluded", 20, 83, 12, 20),
            (1, "2023-02-01", "1 HOUR", "", "Included", 24, 100, 180.25, 400),
            (1, "2023-02-01", "24-HR BLK AVG", "PM25 24-hour 2012", "Included", 1, 100, 180.2, 180.2),
            (1, "2023-02-02", "1 HOUR", "", "None", 17, 71, 50, 60),
            (1, "2023-02-03", "1 HOUR", "", "None", 18, 75, 8, 9),
            (2, "2023-02-03", "24 HOUR", "PM25 24-hour 2012", "None", 1, 100, 10, 10),
            (2, "2023-02-03", "24 HOUR", "PM25 Annual 2012", "None", 1, 100, 10, 10),
        ]
    )
    if api:
        frame = frame.rename(columns={"Site Num": "site number", "Parameter Name": "parameter"})
        frame = frame.rename(columns=lambda name: name.lower().replace(" ", "_")).assign(validity_indicator="Y")
    path = save(frame)
    assert_read(read_network(path), "US EPA AQS", "PM2.5", "µg/m³", {"060370002": [180.25, nan, 9]})
    assert read_network(path, min_coverage=0.5)["value"][1, 0] == 50
    assert read_network(path, select="Event Type!=Included")["value"][0, 0] == 12


def test_aqs_keeps_a_short_day_that_is_valid_because_it_is_high():
    day = [(1, "2023-02-01", "1 HOUR", "", "None", 16, 67, 150, 200)]
    frame = aqs_daily([*day, (1, "2023-02-01", "24-HR BLK AVG", "PM25 24-hour 2012", "None", 1, 100, 100, 100)])
    assert read_network(frame)["value"].item() == 100
    assert read_network(frame, min_coverage=0.5)["value"].item() == 100
    with pytest.raises(InputError, match="fewer than 90%"):
        read_network(frame, min_coverage=0.9)


def test_aqs_ozone_gives_its_own_maxima(save):
    row = (1, "2023-02-01", "8-HR RUN AVG BEGIN HOUR", "Ozone 8-hour 2015", "None", 17, 100, 0.03, 0.05)
    path = save(aqs_daily([row], "Ozone", "Parts per million"))
    read = read_network(path, daily="max8h")
    assert (read["value"].item(), read.attrs["daily"], read.attrs["units"]) == (0.05, "max8h", "ppm")
    assert read_sites(path, read)["value"].item() == 0.05
    assert (read_network(path)["value"].item(), read_network(path).attrs["daily"]) == (0.05, "max8h")
    with pytest.raises(InputError, match="no day's mean"):
        read_network(path, daily="mean")
    with pytest.raises(InputError, match="Sample Duration is 1 HOUR"):
        read_network(path, daily="max")


def test_aqs_hours_make_local_days(save):
    site = {"State Code": "06", "County Code": "037", "Site Num": "0002", "POC": 1, "Latitude": 34, "Longitude": -118}
    gmt = STARTS + pd.Timedelta(hours=8)
    times = {"Date GMT": gmt.date, "Time GMT": gmt.strftime("%H:%M")}
    times |= {"Date Local": STARTS.date, "Time Local": STARTS.strftime("%H:%M")}
    read = read_network(save(pd.DataFrame(site | times | {"Parameter Name": "Ozone", "Sample Measurement": HOURS})))
    assert_read(read, "US EPA AQS", "Ozone", "", {"060370002": [10, 20]})


def test_arpa_lombardia(save):
    rows = [f"{s},0{d}/02/2023 00:00:00,{s + d},VA,1" for s in (5, 6, 7) for d in (1, 2)]
    data = save(lines("IdSensore,Data,Valore,Stato,idOperatore", *rows, "5,03/02/2023 00:00:00,-9999,NA,1"))
    sensors = save(
        "IdSensore,NomeTipoSensore,UnitaMisura,Idstazione,lat,lng\n"
        "5,PM10 (SM2005),µg/m³,7,45.1,9.1\n6,PM10,µg/m³,5,45.2,9.2\n7,Monossido di Carbonio,mg/m³,6,45.3,9.3\n"
    )
    with pytest.raises(InputError, match=r"mixes pollutants.*NomeTipoSensore"):
        read_network(data, stations=sensors)
    read = read_network(data, stations=sensors, value="PM10")
    assert_read(read, "ARPA Lombardia", "PM10", "µg/m³", {"5": [6, 7, nan], "6": [7, 8, nan]})
    np.testing.assert_array_equal(read["lon"], [9.1, 9.2])
    read = read_network(data, stations=sensors, select="NomeTipoSensore=Monossido di Carbonio")
    assert_read(read, "ARPA Lombardia", "CO", "mg/m³", {"7": [8, 9]})
    np.testing.assert_array_equal(read_sites(data, read)["value"], read["value"])


def test_cpcb(save, places):
    def block(title, names, *days):
        labels = ["Prescribed Standards,,0-60", "Exceeding Standards,,NA", "Remarks", f"From Date,To Date,{names}"]
        return [title, *labels, *(f"0{n}-02-2023 00:00,0{n + 1}-02-2023 00:00,{v}" for n, v in enumerate(days, 1))]

    titles = ["CENTRAL POLLUTION CONTROL BOARD", "State,Delhi", "Station,A", "AvgPeriod,24 Hours", "From,01-02-2023"]
    stacked = [*block("", "NO2,WS", "1,2", "3,4"), *block("", "PM2.5,SO2", "10,0", "None,0")]
    stacked += block(",,B", "PM2.5,WS", "30,5", "40,6")
    read = read_network(save(lines(*titles, *stacked)), stations=places, value="PM2.5", covariates="WS")
    assert_read(read, "CPCB", "PM2.5", "", {"A": [10, nan], "B": [30, 40]})
    np.testing.assert_array_equal(read["WS"], [[2, 5], [4, 6]])
    beside = block(",,A,,B", "PM2.5,NO2,PM2.5,NO2", "10,1,30,1", "20,1,40,1")
    read = read_network(save(lines(*titles, *beside)), stations=places, value="PM2.5")
    assert_read(read, "CPCB", "PM2.5", "", {"A": [10, 20], "B": [30, 40]})


def test_a_cpcb_station_may_be_listed_by_its_files_name(save, places):
    titles = ["Station,Long Name - CPCB", "AvgPeriod,1 Hours", "From Date,To Date,PM2.5"]
    # The report stops when it was made, in the middle of an hour.
    ends = [*ENDS[:-1], ENDS[-1] - pd.Timedelta("30min")]
    rows = [f"{a:%d-%m-%Y %H:%M},{b:%d-%m-%Y %H:%M},{v}" for a, b, v in zip(STARTS, ends, HOURS, strict=True)]
    read = read_network(save(lines(*titles, *rows), "A.csv"), stations=places)
    assert_read(read, "CPCB", "PM2.5", "", {"A": [10, 20]})
    assert "Interval changes at" not in Account.of(read).facts


def eea_parquet(starts, ends, kinds, values):
    columns = {"Start": starts, "End": ends, "AggType": kinds, "Value": values}
    return pd.DataFrame({"Samplingpoint": "A", "Pollutant": 5, "lon": 24.9, "lat": 60.2} | columns)


def test_eea_hours_are_in_utc_plus_one():
    hour = pd.Timedelta(hours=1)
    read = read_network(eea_parquet(STARTS - hour, STARTS, "hour", HOURS), timezone="Europe/Helsinki")
    assert_read(read, "EEA", "PM10", "", {"A": [10, 20]})
    assert read_network(eea_parquet(STARTS, ENDS, "hour", HOURS), step="1h").attrs["utc_offset"] == "3600"


def test_eea_rows_of_variable_length_count_by_their_span():
    hours = eea_parquet(STARTS + pd.Timedelta(seconds=1), ENDS, ["var"] * 30 + ["hour"] * 18, HOURS)
    starts = pd.to_datetime(["2023-02-02 23:00", "2023-02-04 00:00"])
    ends = pd.to_datetime(["2023-02-03 23:00", "2023-02-18 00:00"])
    with pytest.warns(DataWarning, match="1 reading: neither hourly nor daily"):
        again = eea_parquet(STARTS[40:41], ENDS[40:41], "var", [90])
        read = read_network(pd.concat([hours, again, eea_parquet(starts, ends, "var", [30, 99])]))
    assert_read(read, "EEA", "PM10", "", {"A": [10, 20, 30]})


def test_eea(save, places):
    header = "AirQualityStation,SamplingPoint,AirPollutant,AveragingTime,Concentration,UnitOfMeasurement,DatetimeBegin"
    rows = [
        f"A,P1,PM10,hour,{v},µg/m3,{start} +01:00,{end} +01:00,1,1"
        for start, end, v in zip(STARTS, ENDS, HOURS, strict=True)
    ]
    rows += [
        f"B,P2,PM10,day,{v},µg/m3,{day} 23:00:00 +01:00,,3,1" for day, v in (("2023-01-31", 80), ("2023-02-01", 1.5))
    ]
    path = save(lines(header + ",DatetimeEnd,Validity,Verification", *rows).encode("utf-16"))
    read = read_network(path, stations=places, detection_limit=2)
    assert_read(read, "EEA", "PM10", "µg/m³", {"A": [10, 20], "B": [80, 1]})


def test_geodair(save, places):
    header = "Date de début;Date de fin;code site;Polluant;discriminant;type de valeur;valeur;valeur brute"
    rows = [
        f"{start:%Y/%m/%d %X};{end:%Y/%m/%d %X};A;{name};A;moyenne horaire validée;{v};0.1;µg-m3;A;1"
        for name in ("NO2", "NOX as NO2")
        for start, end, v in zip(STARTS, ENDS, HOURS * (1 + (name != "NO2")), strict=True)
    ]
    rows[3] = rows[3].replace(";10;", ";500;").replace(";A;1", ";N;-1")
    path = save(lines(header + ";unité de mesure;code qualité;validité", *rows))
    assert_read(read_network(path, stations=places, value="NO2"), "Geod'air", "NO2", "µg/m³", {"A": [10, 20]})


@pytest.mark.parametrize("year", [2015, 2016, 2019])
def test_gios(year, tmp_path):
    headings = [["Kod stacji", "A", "Stara"], ["Wskaźnik", "PM10", "PM10"], ["Czas uśredniania", "1g", "1g"]]
    if not (old := year == 2015):
        headings = [["Nr", 1, 2], *headings, ["Jednostka", "ug/m3", "ug/m3"], ["Kod stanowiska", "A-PM10-1g", "x"]]
    if year == 2016:
        headings = [[label, *row[1:]] for label, row in zip([*[None] * 5, "Czas pomiaru"], headings, strict=True)]
    drifted = ENDS + pd.Timedelta(seconds=43)
    rows = [[time, v, f"{v},5"] for time, v in zip(drifted, HOURS, strict=True)]
    pd.DataFrame(headings + rows).to_excel(tmp_path / "pm10.xlsx", header=False, index=False)
    stations = {"Nr": [1, 2], "Kod stacji": ["A", "B"], "Stary Kod stacji \n(o ile inny)": ["", "Inna, Stara"]}
    with pd.ExcelWriter(tmp_path / "meta.xlsx") as book:
        pd.DataFrame({"Kod stacji": list("AAABB"), "Wskaźnik": "NO2"}).to_excel(book, sheet_name="STANOWISKA")
        positions = {"WGS84 φ N": [51.1, 51.2], "WGS84 λ E": [17.0, 17.1], "Województwo": ["x", "y"]}
        pd.DataFrame(stations | positions).to_excel(book, sheet_name="STACJE", index=False)
    read = read_network(tmp_path / "pm10.xlsx", stations=tmp_path / "meta.xlsx")
    assert_read(read, "GIOŚ", "PM10", "" if old else "µg/m³", {"A": [10, 20], "Stara": [10.5, 20.5]})
    assert read_network(tmp_path / "pm10.xlsx", stations=tmp_path / "meta.xlsx", header_line=1 if old else 2).equals(
        read
    )
    chosen = read_network(tmp_path / "pm10.xlsx", stations=tmp_path / "meta.xlsx", select="Województwo=y")
    assert list(chosen.station.values) == ["Stara"]


def test_madrid(save):
    stations = save("CODIGO;ESTACION;NO2;LONGITUD;LATITUD\n28079004;Plaza;X;-3.712;40.423\n28065004;Otra;X;-3.7;40.3\n")
    start = "PROVINCIA;MUNICIPIO;ESTACION;MAGNITUD;PUNTO_MUESTREO;ANO;MES;"
    header = start + "DIA;" + ";".join(f"H{hour:02d};V{hour:02d}" for hour in range(1, 25))
    rows = [row for code in (8, 6) for row in day_rows(f"28;079;4;{code};x;2023;02;0{{day}};{{hours}};V", ";V;")]
    rows[0] = rows[0].replace("10;V", "00000;N", 1).replace("10;V", "00010;T", 1)
    path = save(lines(header, *rows))
    with pytest.raises(InputError, match=r"'6 \(CO\)', '8 \(NO2\)'"):
        read_network(path, stations=stations)
    assert_read(read_network(path, stations=stations, value="NO2"), "Madrid", "NO2", "µg/m³", {"4": [10, 20]})
    header = start + ";".join(f"D{day:02d};V{day:02d}" for day in range(1, 32))
    rows = [f"28;{town};4;10;x;2023;02;" + f"{town};V;" * 28 + "0;N;0;N;0;N" for town in (65, 79)]
    read = read_network(save(lines(header, *rows)), stations=stations)
    assert_read(read, "Madrid", "PM10", "µg/m³", {"28065004": [65] * 28, "28079004": [79] * 28})


def test_naps(save):
    titles = ["File generated on // Fichier créé sur, 2024-06-19", "", "Pollutant // Polluant:, PM2.5"]
    titles += ["Units // Unités, µg/m3", "Note // Note,Data is hour ending local standard time", ""]
    header = (
        "Pollutant//Polluant,Method Code//Code Méthode,NAPS ID//Identifiant SNPA,City//Ville,Latitude//Latitude,"
        "Longitude//Longitude,Date//Date," + ",".join(f"H{hour:02d}//H{hour:02d}" for hour in range(1, 25))
    )
    rows = day_rows("PM2.5,236,10102,St. John's,47.56,-52.71,2023020{day},{hours}")
    rows.append("PM2.5,184,10102,St. John's,47.56,-52.71,20230201," + ",".join(["90"] * 4 + ["-999"] * 20))
    assert_read(read_network(save(lines(*titles, header, *rows))), "NAPS", "PM2.5", "µg/m³", {"010102": [10, 20]})


@pytest.mark.parametrize("suffix", [".csv", ".rds", ".RData"])
def test_openair(suffix, tmp_path):
    frame = pd.DataFrame({"date": STARTS, "code": "MY1", "site": "Road", "no2": HOURS * 1.0, "nox": 99.0, "o3": 5.0})
    frame = frame.assign(no2_qc=False, wd=np.tile([350.0, 30.0], 24), latitude=51.5, longitude=-0.15)
    path = tmp_path / f"aurn{suffix}"
    if suffix == ".csv":
        frame.to_csv(path)
    else:
        stored = frame.assign(date=(STARTS - pd.Timestamp(0)).total_seconds())
        stored = stored.astype({"code": object, "site": object})
        data = rdata.conversion.convert_python_to_r_data(
            stored if suffix == ".rds" else {"hourly": stored}, file_type="rds" if suffix == ".rds" else "rda"
        )
        columns = data.object if suffix == ".rds" else data.object.value[0]
        attributes = {"class": np.array(["POSIXct", "POSIXt"]), "tzone": "GMT"}
        date = columns.value[0]
        date.attributes = rdata.conversion.convert_python_to_r_data(attributes, file_type="rda").object
        date.info.attributes = date.info.object = True
        rdata.unparser.unparse_file(path, data, file_type="rds" if suffix == ".rds" else "rda")
    with pytest.raises(InputError, match="'no2', 'nox', 'o3'"):
        read_network(path)
    read = read_network(path, value="NO2", covariates="wd")
    assert_read(read, "openair", "no2", "", {"Road": [10, 20]})
    np.testing.assert_allclose(read["wd"], 10)


def test_openaq(save):
    local = ENDS.tz_localize("Etc/GMT+8")
    shared = {"location_id": 7, "parameter": "pm25", "value": HOURS, "latitude": 45.1, "longitude": -119.9}
    explorer = pd.DataFrame(shared | {"unit": "µg/m³", "datetimeUtc": local.tz_convert("UTC"), "datetimeLocal": local})
    archive = pd.DataFrame(shared | {"sensors_id": 3, "location": "x", "datetime": local, "units": "µg/m³"})
    for frame in (explorer, archive):
        # Without its first hours, only the agency says that hours end.
        path = save(gzip.compress(frame.drop(index=[1, 2]).iloc[::-1].to_csv(index=False).encode()))
        assert_read(read_network(path), "OpenAQ", "pm25", "µg/m³", {"7": [10, 20]})


@pytest.mark.parametrize("hour", [0, 1])
def test_openaq_days_end_at_their_stamps(hour):
    times = (ENDS[23::24] + pd.Timedelta(hours=hour)).tz_localize("Etc/GMT-1")
    shared = {"location_id": 7, "sensors_id": 3, "parameter": "pm10", "lat": 45.1, "lon": 9.1}
    frame = pd.DataFrame(shared | {"datetime": times, "value": [10, 20]})
    assert_read(read_network(frame), "OpenAQ", "pm10", "", {"7": [10, 20]})
    assert read_network(frame, hour_ending=False)["time"][0] == np.datetime64("2023-02-02")


def test_sensor_community_counts_are_not_masses():
    mass = pd.DataFrame({"sensor_id": 1, "sensor_type": "SDS011", "location": 5, "timestamp": STARTS, "P1": HOURS})
    frame = pd.concat([mass, mass.assign(sensor_id=2, sensor_type="PPD42NS")]).assign(lon=9.2, lat=48.5)
    with pytest.warns(DataWarning, match="48 readings: from a PPD42NS"):
        assert_read(read_network(frame, value="P1"), "Sensor.Community", "PM10", "µg/m³", {"1": [10, 20]})


def test_sensor_community(save):
    times = pd.date_range("2023-01-31 23:01:07", "2023-02-02 22:59", freq="150s")
    rows = [f"43449;SDS011;29041;48.4;11.3;{t:%Y-%m-%dT%X};{10 + 10 * (n >= 576)};;;2.6;;" for n, t in enumerate(times)]
    path = save(lines("sensor_id;sensor_type;location;lat;lon;timestamp;P1;durP1;ratioP1;P2;durP2;ratioP2", *rows))
    with pytest.raises(InputError, match="'P1', 'P2'"):
        read_network(path)
    for name in ("PM10", "P1"):
        read = read_network(path, value=name, timezone="Europe/Berlin")
        assert_read(read, "Sensor.Community", "PM10", "µg/m³", {"43449": [10, 20]})


@pytest.mark.parametrize("encoding", ["utf-8", "cp950"])
def test_taiwan(encoding, save):
    header = "測站   ,日期   ,測項   ," + ",".join(f"{hour:02d}  " for hour in range(24))
    rows = [
        row for name in ("O3", "AMB_TEMP") for row in day_rows(f"平鎮 ,2023/02/0{{day}} 00:00:00,{name} ,{{hours}}")
    ]
    rows[0] = rows[0].replace(",10,10,10,10,", ",99#,x ,-0.5*,7A,", 1)
    path = save(lines(header, ",".join(["-----"] * 27), *rows).encode(encoding))
    places = save("sitename,twd97lon,twd97lat,siteid\n平鎮,121.2,24.95,20\n")
    read = read_network(path, stations=places, value="O3", encoding=encoding)
    assert_read(read, "Taiwan MOENV", "O3", "ppb", {"平鎮": [10, 20]})


def test_uba(save, places):
    header = '"Bundesland / Messnetz";Stationscode;Schadstoff;"Art der Auswertung";Datum;Uhrzeit;Messwert;Einheit'
    rows = [f'Berlin;A;"Feinstaub (PM₁₀)";"Tagesmittel (1TMW)";0{n}.02.2023;-;{v};µg/m³' for n, v in ((1, 4), (2, "-"))]
    read = read_network(save(lines(header, *rows, "Quelle: Umweltbundesamt")), stations=places)
    assert_read(read, "UBA", "PM10", "µg/m³", {"A": [4, nan]})
    header = 'Stationscode;Datum;"Feinstaub (PM₁₀) stündlich gleitendes Tagesmittel in µg/m³";"Ozon (O₃) Ein-Stunden-Mittelwert in µg/m³"'  # noqa: E501
    rows = [f"A;'{t:%d.%m.%Y} {t.hour + 1:02d}:00';7;{v}" for t, v in zip(STARTS, HOURS, strict=True)]
    path = save(lines(header, *rows))
    assert_read(read_network(path, stations=places, value="O3"), "UBA", "O3", "µg/m³", {"A": [10, 20]})
    assert_read(read_network(path, stations=places, value="PM10"), "UBA", "PM10", "µg/m³", {"A": [7, 7]})


def test_ukair(save, places):
    titles = [
        "Data supplied by UK-AIR on 1/5/2023",
        "All Data GMT hour ending ",
        "Status: R =Ratified P=Provisional,P*=As",
    ]
    stamps = [f"{t:%d-%m-%Y},{t.hour + 1:02d}:00" for t in STARTS]
    names = ["Volatile PM<sub>10</sub> (Hourly measured)", "PM<sub>10</sub> particulate matter (Hourly measured)"]
    header = "Date,time," + ",".join(f'"{name}",status,unit' for name in [*names, "Carbon monoxide"])
    rows = [f"{stamp},1,R,ugm-3,{v},P*,ugm-3 (FIDAS),0.2,R,mgm-3" for stamp, v in zip(stamps, HOURS, strict=True)]
    site = save(lines(*titles, ",,Long Name,,,", header, " ", *rows), "A.csv")
    other = save(lines(*titles, ",,B,,", "Date,time,Ozone,status,unit", f"{stamps[0]},50,R,ugm-3"))
    read = read_network([site, other], stations=places, value="PM10")
    assert_read(read, "UK-AIR", "PM10", "µg/m³", {"Long Name": [10, 20]})
    above = ["Site Name,,A,,,,B,", "Latitude,,51.1,,,,51.2,", "Longitude,,-0.1,,,,-0.2,"]
    header = "Date,Time,Ozone,Status,Nitrogen dioxide,Status,Nitrogen dioxide,Status"
    rows = [f"{stamp},1,V ugm-3,{v},V ugm-3,{2 * v},N ugm-3" for stamp, v in zip(stamps, HOURS, strict=True)]
    rows[4] = f"{stamps[4]},1,V ugm-3,No data,,900,S ugm-3"
    read = read_network(save(lines(*titles, *above, header, *rows, "", "End")), value="NO2")
    assert_read(read, "UK-AIR", "NO2", "µg/m³", {"A": [10, 20], "B": [20, 40]})
    np.testing.assert_array_equal(read["lat"], [51.1, 51.2])


def test_airnow_observations_fall_on_local_days(save):
    rows = [
        f"A,Active,30.1,-87.1,-6,{t + pd.Timedelta(hours=6):%m/%d/%Y,%H:%M},52,{v},UG/M3"
        for t, v in zip(STARTS, HOURS, strict=True)
    ]
    header = "AQSID,Status,Latitude,Longitude,GMTOffset,ValidDate,ValidTime,PM25_AQI,PM25,PM25_Unit"
    assert_read(read_network(save(lines(header, *rows)), value="PM2.5"), "AirNow", "PM25", "µg/m³", {"A": [10, 20]})


def test_a_column_about_a_pollutant_is_not_the_pollutant():
    frame = pd.DataFrame({"site": "A", "lon": 9, "lat": 45, "date": STARTS, "OZONE_Measured": 1, "OZONE": HOURS})
    assert read_network(frame, value="O3")["value"].values.ravel().tolist() == [10, 20]


def test_ontario(save):
    def block(number, latitude):
        above = f"Station,Town ({number})\nLatitude,{latitude}\nLongitude,-79.7\nElevation, {number}0 metres"
        above += "\nPollutant,Fine Particulate Matter (PM2.5)\nUnit, micrograms per cubic metre"
        header = ",".join(["Station ID,Pollutant,Date", *(f"H{hour:02d}" for hour in range(1, 25))])
        return lines(above, header, *day_rows(f"{number},Fine Particulate Matter,2023-02-0{{day}},{{hours}},"), "")

    read = read_network(save(block(47, 44.3) + block(48, 44.6)), covariates="Elevation")
    assert_read(read, "Air Quality Ontario", "PM2.5", "µg/m³", {"47": [10, 20], "48": [10, 20]})
    assert (list(read["lat"]), list(read["Elevation"])) == ([44.3, 44.6], [470, 480])


def test_sinca(save, places):
    rows = [f"{t:%y%m%d;%H%M};{';' * (t.day - 1)}{v};{';' * (3 - t.day)}" for t, v in zip(STARTS, HOURS, strict=True)]
    rows[5] = "230201;0500;;;900;"
    header = "FECHA (YYMMDD);HORA (HHMM);Registros validados;Registros preliminares;Registros no validados;"
    assert_read(
        read_network(save(lines(header, *rows), "A.csv"), stations=places), "SINCA", "value", "", {"A": [10, 20]}
    )


def test_ukair_provisional_days(save, places):
    header = ",".join(["Date", *(f"{hour:02d}:00" for hour in range(1, 25))])
    first, second = day_rows("0{day}-02-2023,{hours}")
    file = save(lines("Rows begining ## are Provisional", header, first, "##" + second), "A.csv")
    assert_read(read_network(file, stations=places), "UK-AIR", "value", "", {"A": [10, 20]})


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("site,Date,ValidTime,NO2", "A,{t:%F},{t:%H:%M},{v}"),
        ("site,Date,Hour Ending,NO2", "A,{t:%F},{next},{v}"),
        ("site,Date,Hour,NO2", "A,{t:%F},{t:%H}:00-{next:02d}:00,{v}"),
        ("Observation station,Date,NO2", "A,{t},{v}"),
        ("Standort,Datum,Wert", "A,{t},{v}"),
        ("NAPS_ID,STATION_NAME,Date,NO2", ",A,{t},{v}"),
        ("AirQualityStation,AirQualityStationEoICode,Date,NO2", "STA-A,A,{t},{v}"),
        ("sitename,pollutant,date,no2,pm10", "A,PM{next}0,{t},{v},3"),
        ("Date,A NO2 1h average [ppb],A PM10 1h average [µg/m³],A TEMP 1h average [°C]", "{t},{v},3,4"),
    ],
)
def test_layouts_of_agencies_that_have_no_module(header, row, save, places):
    rows = [row.format(t=t, next=t.hour + 1, v=v) for t, v in zip(STARTS, HOURS, strict=True)]
    footer = ["MinDate,01/02/2023", "Avg,15", "Data[%],100", "STD,5"] if header.startswith("Date") else []
    read = read_network(
        save(lines(header, *rows, *footer)), stations=places, value="NO2" if "PM" in rows[0] + header else None
    )
    assert read["value"].sel(station="A").values.tolist() == [10, 20]
    assert not [reason for reason in Account.of(read).changed if "same station" in reason]


def test_pollutants_under_codes_are_refused(save, places):
    rows = [f"A,2023-02-0{day},{code},{day * code}" for day in (1, 2) for code in (7, 8)]
    with pytest.raises(InputError, match="`select='ID_PARAM=7'`"):
        read_network(save(lines("COD_STAZ,DATA,ID_PARAM,VALORE", *rows)), stations=places)
    file = save(lines("site,date,grootheid,value", *rows))
    with pytest.raises(InputError, match=r"differ in column 'grootheid'.*`select='grootheid=8'`"):
        read_network(file, stations=places)
    assert read_network(file, stations=places, select="grootheid=7")["value"].values.ravel().tolist() == [7, 14]


def test_times_in_utc_by_their_name_or_format_fall_on_local_days(save, places):
    utc = STARTS - pd.Timedelta(hours=1)
    for name, times, options in (
        ("Date (UTC)", utc, {}),
        ("time_stamp", map(pd.Timestamp.timestamp, utc), {"time_format": "%s"}),
    ):
        file = save(lines(f"site,{name},NO2", *(f"A,{t},{v}" for t, v in zip(times, HOURS, strict=True))))
        read = read_network(file, stations=places, timezone="Europe/Rome", **options)
        assert read["value"].values.ravel().tolist() == [10, 20]


def test_an_unknown_column_of_ids_gets_advice_that_works(save):
    file = save(lines("Asema,date,Typpidioksidi", "A1,2023-02-01,10", "A1,2023-02-02,20"))
    places = save("station,lon,lat\nA1,10.1,45.1\n")
    with pytest.raises(InputError, match=r"column 'Asema'.*name it with `station`"):
        read_network(file, stations=places)
    assert read_network(file, stations=places, station="Asema")["value"].values.ravel().tolist() == [10, 20]


def test_clean(save):
    header = "station,time,x,y,value,value_name,value_unit,value_statistic,value_left_out"
    network = read_network(save(f"{header}\nA,2024-01-01,500,5000,7,O3,ppb,daily max 8h,2024-01-02=0 2024-01-03=-1\n"))
    assert [network.attrs[key] for key in ("value_name", "units", "daily")] == ["O3", "ppb", "max8h"]
    assert list(network.data_vars) == ["value"]
    assert as_measured(network).steps["high"].to_numpy().ravel().tolist() == [7, 0, -1]
