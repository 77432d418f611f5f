"""The same table, saved in the ways that people and programs save it."""

import bz2
import gzip
import io
import unicodedata
import zipfile

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from airkrige.base.errors import DataWarning, InputError
from airkrige.data.account import Account
from airkrige.data.reading import read_network

COVARIATES = ["altitude", "temp"]


def csv(frame, **options):
    return frame.to_csv(index=False, lineterminator="\n", **options)


def on_rows(frame, change):
    header, *rows = csv(frame).splitlines()
    return "\n".join([header, *map(change, rows)])


def binary(write):
    buffer = io.BytesIO()
    write(buffer)
    return buffer.getvalue()


def zipped(text):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("data.csv", text)
        archive.writestr("readme.txt", "About these data")
    return buffer.getvalue()


SPELLINGS = {
    "bom": lambda f: csv(f).encode("utf-8-sig"),
    "utf-16": lambda f: csv(f, sep="\t").encode("utf-16"),
    "end-of-file mark": lambda f: csv(f) + "\x1a",
    "utf-16 unmarked": lambda f: csv(f).encode("utf-16-be"),
    "decomposed accents": lambda f: unicodedata.normalize("NFD", csv(f)),
    "no-break space": lambda f: csv(f).replace(" ", "\u00a0", 1),
    "crlf": lambda f: csv(f).replace("\n", "\r\n"),
    "crlf with blank and short lines": lambda f: csv(f).replace("\nNA", "\n\n,\nNA").replace("\n", "\r\n"),
    "cr": lambda f: csv(f).replace("\n", "\r"),
    "semicolons": lambda f: csv(f, sep=";", decimal=","),
    "quoted decimal commas": lambda f: csv(f, decimal=","),
    "sep line": lambda f: "sep=|\n" + csv(f, sep="|"),
    "spaces": lambda f: csv(f, sep=" ").replace(" 2024", "    2024"),
    "padding": lambda f: csv(f, quoting=1).replace(",", ", "),
    "titles": lambda f: 'Air quality, 2024\nStation,all\nNote,"a, b"\n\n' + csv(f),
    "padded titles": lambda f: "Air quality,,,,,,\n,,,,,,\n" + csv(f) + ",,,,,,\n",
    "footer": lambda f: csv(f) + "\nTotal,,,,1400.2,,\nSource: the agency\n",
    "comments": lambda f: "# made today\n" + csv(f).replace("\nNA", "\n# checked\nNA"),
    "units row": lambda f: csv(f).replace("\n", "\n,,deg,deg,ug/m3,m,C\n", 1),
    "header case": lambda f: csv(f.rename(columns=lambda name: f" {name.upper()} ")),
    "wrapped header": lambda f: csv(f.rename(columns={"PM10": "PM10\n(µg/m³)"})),
    "header again": lambda f: csv(f[:8]) + csv(f[8:]),
    "separator ends data rows": lambda f: on_rows(f, lambda row: row + ","),
    "separator ends some rows": lambda f: on_rows(f, lambda row: row + "," * row.startswith("NA")),
    "separator ends the header": lambda f: csv(f).replace("\n", ",\n", 1),
    "pandas index": lambda f: f.to_csv(),
    "R row names": lambda f: f.set_axis(f.index + 1).to_csv(index_label=False) + "\n",
    "ids as formulas": lambda f: csv(f).replace("\n007,", '\n="007",'),
    "shuffled": lambda f: csv(f.sample(frac=1, random_state=1).iloc[:, ::-1]),
    "gzip": lambda f: gzip.compress(csv(f).encode()),
    "bzip2": lambda f: bz2.compress(csv(f).encode(), 5),
    "zip": lambda f: zipped(csv(f)),
    "parquet": lambda f: binary(f.assign(date=pd.to_datetime(f["date"]).dt.date).to_parquet),
    "excel": lambda f: binary(lambda b: f.assign(date=pd.to_datetime(f["date"])).to_excel(b, startrow=2, startcol=1)),
}


@pytest.mark.filterwarnings("error::airkrige.base.errors.DataWarning")
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_each_spelling_gives_the_same_network(spelling, frame, network, save):
    xr.testing.assert_equal(read_network(save(SPELLINGS[spelling](frame)), covariates=COVARIATES), network)


def test_the_network_has_the_promised_layout(frame, network):
    assert list(network["station"].values) == ["1V", "007", "Città Studi", "NA"]
    assert (network["station"].dtype, network["time"].dtype) == (object, "datetime64[ns]")
    assert {name: v.dims for name, v in network.items()} == {
        "value": ("time", "station"),
        "altitude": ("station",),
        "temp": ("time", "station"),
    }
    np.testing.assert_array_equal(network["value"].sel(station="NA"), frame["PM10"][3::4])
    assert all(isinstance(text, str) for text in network.attrs.values())
    assert (network.attrs["value_name"], network.attrs["step"]) == ("PM10", "1D")


@pytest.mark.parametrize("name", ["Città", "Größe", "Besançon", "ESTAÇÃO", "Sacré-Cœur", "Nº 3 (µg/m³) 5ºC"])
def test_western_text_from_a_spreadsheet_is_read(name, frame, save):
    assert name in read_network(save(csv(frame.replace("Città Studi", name)).encode("cp1252")))["station"]


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("万寿西宫", "gb18030"), ("Москва", "cp1251"), ("新宿", "cp932"), ("Wrocław", "cp1250"), ("Şişli", "cp1254")],
)
def test_another_code_page_is_asked_for(name, encoding, frame, save):
    with pytest.raises(InputError, match=f"`encoding`.*{encoding}"):
        read_network(save(csv(frame.replace("Città Studi", name)).encode(encoding)))


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("Łódź", "windows-1250"),
        ("Москва", "cp1251"),
        ("さいたま", "Shift-JIS"),
        ("กรุงเทพ", "cp874"),
        ("Forlì", "latin-1"),
    ],
)
def test_a_given_encoding_is_used_for_what_is_not_unicode(name, encoding, frame, save):
    text = csv(frame.replace("Città Studi", name))
    for own in (encoding, "utf-8", "utf-16"):
        assert name in read_network(save(text.encode(own)), encoding=encoding)["station"]
    with pytest.raises(InputError, match="is not text in UTF-8"):
        read_network(save(text.encode(encoding)), encoding="utf-8")


def test_a_file_that_mixes_two_encodings_is_refused(frame, save):
    with pytest.raises(InputError, match="Save it as UTF-8"):
        read_network(save(csv(frame).encode().replace("à".encode(), b"\xe0", 1)))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: "", "is empty"),
        (lambda text: text.split("\n", 1)[1], "has no header"),
        (lambda text: text.splitlines()[0], "no rows of data"),
        (lambda text: text.replace("45.6983", "45,6983", 1), "line 3 has more fields"),
        (lambda text: text.replace("\n1V", '\n"1V', 1), "line 3: a quote"),
        (lambda text: text.replace("temp", "PM10"), "two different columns named 'PM10'"),
        (lambda text: text.replace("temp", "NO2"), "'PM10', 'NO2'. Choose with `value`"),
        (lambda text: "<!DOCTYPE html><p>Not found, sorry</p>", "web page"),
        (lambda text: gzip.compress(text.encode())[:-20], "damaged or cut short"),
        (lambda text: b"PAR1" + text.encode(), "damaged or cut short"),
        (lambda text: b"\x89HDF" + text.encode(), "damaged or cut short"),
        (lambda text: b"\xd0\xcf\x11\xe0" + bytes(40), "a workbook, but is damaged"),
        (lambda text: bytes(range(128)) * 4, "not a table"),
    ],
)
def test_a_broken_file_is_refused_with_its_cause(damage, message, frame, save):
    with pytest.raises(InputError, match=message):
        read_network(save(damage(csv(frame))))


def test_line_numbers_count_titles_blanks_and_wrapped_cells(frame, save):
    frame = frame.assign(remark=["two\nlines"] + [""] * 35, PM10=frame["PM10"].astype(str))
    frame.loc[2, "PM10"] = "oops"
    with pytest.raises(InputError, match="line 8: 'oops' in column 'PM10'"):
        read_network(save("Title\n\n" + csv(frame).replace("\n1V", "\n\n1V", 1)))


def test_short_rows_are_reported(frame, save):
    with pytest.warns(DataWarning, match="1 line with fewer fields than the header, first line 37"):
        read_network(save(csv(frame).rsplit(",", 3)[0] + "\n"))


def test_the_account_lists_choices_and_unused_columns(frame):
    text = str(Account.of(read_network(frame)))
    assert "value = 'PM10'" in text
    assert "Unused columns: 'altitude', 'temp'" in text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariate": "temp"}, "Did you mean 'covariates'"),
        ({"covariates": "tmep"}, "Did you mean 'temp'"),
        ({"value": "PM1O"}, "Did you mean 'PM10'"),
        ({"lon": "lon"}, "go together"),
        ({"dayfirst": "no"}, "true or false"),
        ({"min_coverage": 75}, "1 or less"),
        ({"step": "1M"}, "not a fixed length"),
        ({"crs": "UTM"}, "not a known coordinate system"),
        ({"select": "station"}, "COLUMN=VALUE"),
        ({"covariates": "PM10"}, "cannot be a covariate"),
    ],
)
def test_a_wrong_option_is_named(options, message, frame):
    with pytest.raises(InputError, match=message):
        read_network(frame, **options)


def test_a_last_line_that_was_cut_short_gives_no_reading(frame, save):
    whole = csv(frame[:-1])
    with pytest.warns(DataWarning, match="stops within line 37"):
        network = read_network(save(whole + "NA,2024-01-16,10.2118,45.5416,4"))
    xr.testing.assert_equal(network, read_network(save(whole)))
