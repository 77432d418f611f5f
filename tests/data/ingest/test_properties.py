"""Whatever the data and however it is spelled, it is read exactly or refused with a message."""

import contextlib
import csv
import datetime
import io

import numpy as np
import pytest
import xarray as xr
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from airkrige.base.errors import InputError
from airkrige.data.formats.writing import clean_table, protect, unprotect, write_table
from airkrige.data.network import check_network
from airkrige.data.reading import read_network

pytestmark = pytest.mark.filterwarnings("ignore::airkrige.base.errors.DataWarning")
quick = settings(
    max_examples=60, derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)

ids = st.sampled_from(["007", "7", "NA", "1V", "=1+1", "x", "Date", "nan", "#3", "a;b", "1,5"]) | st.text(
    "abzé東09 .,;'-_/", min_size=1, max_size=6
).map(str.strip).filter(lambda text: text and text[0] != "'")
readings = st.dictionaries(
    st.tuples(ids, st.integers(0, 4)), st.integers(-500, 50_000).map(lambda n: n / 100), min_size=1, max_size=12
)


@quick
@given(
    readings,
    st.dates(datetime.date(1990, 1, 1), datetime.date(2040, 1, 1)),
    st.sampled_from(["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d %b %Y"]),
    st.sampled_from(",;\t|"),
    st.sampled_from(".,"),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.sampled_from(["", "Daily means\r\n\r\n"]),
    st.permutations(range(5)),
    st.booleans(),
)
def test_any_spelling_is_read_exactly(save, values, start, form, separator, mark, encoding, title, order, trailing):
    stations = sorted({station for station, _ in values})
    text = io.StringIO()
    writer = csv.writer(text, delimiter=separator)
    writer.writerow(np.array(["Station", "Date", "X", "Y", "PM10"])[order])
    for (station, day), value in values.items():
        date = (start + datetime.timedelta(day)).strftime(form)
        row = [station, date, 500 + stations.index(station), 5000, str(value).replace(".", mark)]
        writer.writerow([row[index] for index in order] + [""] * trailing)
    dayfirst = {"%d/%m/%Y": True, "%m/%d/%Y": False}.get(form)
    network = read_network(save((title + text.getvalue()).encode(encoding)), dayfirst=dayfirst)
    table = clean_table(network)
    keys = zip(table["station"], [(time.date() - start).days for time in table["time"]], strict=True)
    assert dict(zip(keys, table["value"], strict=True)) == values


@quick
@given(st.lists(st.floats(1e-6, 900), min_size=1, max_size=6))
def test_the_clean_table_loses_no_digit(one_station, tmp_path, values):
    network = one_station(values=values)
    write_table(clean_table(network), tmp_path / "clean.csv")
    np.testing.assert_array_equal(read_network(tmp_path / "clean.csv")["value"][:, 0], values)


@settings(quick, max_examples=150)
@given(
    st.lists(
        st.tuples(st.integers(0, 400), st.integers(0, 30), st.text(',;"\n\t 0-9.e<#é\x00', max_size=4)), max_size=4
    )
)
def test_a_damaged_file_gives_a_network_or_a_message(frame, save, edits):
    text = frame[:8].to_csv(index=False)
    for start, length, inserted in edits:
        text = text[:start] + inserted + text[start + length :]
    with contextlib.suppress(InputError):
        network = read_network(save(text), covariates="temp")
        xr.testing.assert_equal(check_network(network), network)


@quick
@given(st.text("'=+-@\t\r 1a", max_size=5))
def test_protected_text_comes_back(text):
    assert unprotect(protect(text)) == text
    assert not protect(text).lstrip().startswith(("=", "@"))
