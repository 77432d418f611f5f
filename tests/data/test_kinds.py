"""Stations' kinds, areas and indicative instruments are found in any column, and in no other."""

import numpy as np
import pandas as pd
import pytest

from airkrige.base.errors import InputError
from airkrige.data.layout import CLASSES
from airkrige.data.measured import as_measured
from airkrige.data.network import append_readings, split_stations
from airkrige.data.reading import read_network

pytestmark = pytest.mark.filterwarnings("ignore::airkrige.base.errors.DataWarning")
COLUMNS = [
    ("type", ["Urban Traffic", "Fondo suburbano", "Industrial", "-"], "urban traffic,suburban background,industrial,"),
    ("class", ["kerbside", "urban", "rural-nearcity", ""], "traffic,urban background,rural background,"),
    ("tipo", ["Traffico", "Speciale", "Speciale", "Mobile"], "traffic,,,"),
    ("Setting", ["URBAN AND CENTER CITY", "SUBURBAN", "RURAL", "RURAL"], "urban,suburban,rural,rural"),
    ("traffic", [1, 0, 0, 1], "traffic,background,background,traffic"),
    ("instrument", ["reference", "low-cost sensor", "Diffusion tube", "non-indicative"], ",indicative,indicative,"),
    ("grade", ["reference", "sensor", "reference", "reference"], ",indicative,,"),
    ("isMonitor", [True, False, True, True], ",indicative,,"),
    ("indicative", ["no", "no", "no", "yes"], ",,,indicative"),
    ("Land Use", ["INDUSTRIAL", "INDUSTRIAL", "INDUSTRIAL", "RESIDENTIAL"], ",,,"),
    ("around", ["industrial", "residential", "commercial", "forest"], ",,,"),
    ("town", ["Fondo Toce", "Urbania", "Kerbside Lane", "Fondi"], ",,,"),
    ("site name", ["Traffic", "Rural", "Passive House", "Clarity"], ",,,"),
    ("traffic", [120, 0, 1, 3000], ",,,"),
    ("kerb distance", [1, 0, 1, 1], ",,,"),
    ("traffic level", ["low", "high", "low", "low"], ",,,"),
    ("near", ["tube", "bus", "rail", "bus"], ",,,"),
]  # fmt: skip


def classes(network):
    table = as_measured(network).stations.sort_index()
    said = table["area"] + " " + table["kind"] + np.where(table["indicative"], " indicative", "")
    return ",".join(" ".join(text.split()) for text in said)


@pytest.mark.parametrize(("column", "labels", "expected"), COLUMNS)
def test_a_column_gives_the_same_classes_wherever_it_is(frame, save, column, labels, expected):
    marked = frame.assign(**{column: labels * 9})
    listed = save(marked[:4][["station", "lon", "lat", column]])
    assert classes(read_network(marked)) == expected
    assert classes(read_network(frame.drop(columns=["lon", "lat"]), stations=listed)) == expected
    if any(expected.split(",")):
        by_hand = read_network(marked, covariates=[column])
        del by_hand.attrs[CLASSES]
        assert classes(by_hand) == expected


def test_what_changes_in_time_is_no_kind(frame):
    assert classes(read_network(frame.assign(traffic=np.arange(36) // 4 % 2))) == ",,,"


def test_the_option_names_indicative_rows(frame, save):
    marked = frame.assign(tier=list("abba") * 9)
    network = read_network(marked, indicative="tier=B")
    assert classes(append_readings(*split_stations(network, "NA,Città Studi"))) == ",indicative,indicative,"
    assert classes(network) == classes(read_network(network, start="2024-01-10")) == ",indicative,indicative,"
    assert classes(read_network(frame, stations=save(marked[:4]), indicative="tier!=b")) == "indicative,,,indicative"
    assert classes(read_network(frame, indicative="station=007")) == "indicative,,,"
    assert classes(read_network(marked, indicative="tier=b", select="tier=a")) == ","
    for rule, message in (("teir=b", "no column 'teir'"), ("tier=c", "matches no row"), ("tier", "COLUMN=VALUE")):
        with pytest.raises(InputError, match=message):
            read_network(marked, indicative=rule)


def test_a_sensor_beside_a_reference_monitor_is_not_judged(frame):
    sensor = frame[frame["station"] == "007"].assign(PM10=99.0, device="low-cost")
    network = read_network(pd.concat([frame.assign(device="reference"), sensor]))
    assert classes(network) == ",,,"
    np.testing.assert_array_equal(as_measured(network).steps["low"], read_network(frame)["value"])
