"""Kinds of file, large files, and the names by which files are remembered."""

import gzip
import json
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest
import rdata
import xarray as xr

from airkrige.base.errors import DataWarning, InputError
from airkrige.data.account import Account
from airkrige.data.formats import size
from airkrige.data.network import check_network
from airkrige.data.reading import read_network, read_sites


@pytest.mark.parametrize("name", ["hours.xls", "hours.ods"])
def test_other_kinds_of_workbook(name):
    read = read_network(Path(__file__).with_name("workbooks") / name)
    assert (read["station"].item(), str(read["time"].values[0])[:10]) == ("007", "2024-01-13")
    assert read["value"].item() == pytest.approx(12.734)


@pytest.mark.parametrize("block", [230, 317, 1000])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_blocks_give_what_the_whole_file_does(block, pack, frame, network, save, monkeypatch):
    frame = frame.assign(remark=["two\nlines, here", "", 'a "word"'] * 12, PM10=frame["PM10"].astype(str))
    monkeypatch.setattr(size, "BLOCK_BYTES", block)
    read = read_network(save(pack(frame.to_csv(index=False).encode())), covariates="altitude,temp")
    xr.testing.assert_equal(read, network)
    frame.loc[34, "PM10"] = "oops"
    with pytest.raises(InputError, match="line 48: 'oops'"):
        read_network(save(pack(frame.to_csv(index=False).encode())))


def test_too_many_lines_are_refused_before_any_is_parsed(save, monkeypatch):
    monkeypatch.setattr(size, "BLOCK_BYTES", 1000)
    monkeypatch.setattr(size, "MOST_ROWS", 5000)
    path = save(gzip.compress(b"station,date,x,y,value\n" + b"too,many,fields,in,each,line\n" * 6000))
    with pytest.raises(InputError, match=r"more than 5,000 rows.*Export one year"):
        read_network(path)


def test_the_limit_holds_for_every_shape(frame, save, tmp_path, monkeypatch):
    monkeypatch.setattr(size, "MOST_ROWS", 30)
    frame.to_parquet(tmp_path / "all.parquet")
    wide = frame.pivot(index="date", columns="station", values="PM10").reset_index()
    for source in (frame, tmp_path / "all.parquet", save(wide), [save(frame[:20]), save(frame[20:])]):
        with pytest.raises(InputError, match="more than 30 "):
            read_network(source)


def test_a_stray_cell_in_the_far_corner_is_named(tmp_path):
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = "x"
    book.save(tmp_path / "book.xlsx")
    with pytest.raises(InputError, match="reaches cell XFD1048576"):
        read_network(tmp_path / "book.xlsx")


def test_each_member_of_an_archive_is_read(frame, network, tmp_path):
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        archive.writestr("a.csv", frame[:20].to_csv(index=False))
        archive.writestr("b.csv.gz", gzip.compress(frame[20:].to_csv(index=False).encode()))
    xr.testing.assert_equal(read_network(tmp_path / "all.zip")["value"], network["value"])


def test_a_network_holds_names_and_no_absolute_paths(frame, save, tmp_path):
    for year, rows in (("early", frame[:20]), ("late", frame[20:])):
        (tmp_path / "data" / year).mkdir(parents=True)
        save("Title\n" + rows[["station", "date", "PM10"]].to_csv(index=False), f"data/{year}/pm10.csv")
    places = save(frame[["station", "lon", "lat"]].drop_duplicates().replace("007", "7"), "places.csv")
    read = read_network(tmp_path / "data", stations=places)
    assert tmp_path.name not in json.dumps(read.attrs)
    assert Account.of(read).facts["Read"] == ["early/pm10.csv (20 rows)", "late/pm10.csv (16 rows)"]
    assert json.loads(read.attrs["read_options"])["stations"] == "places.csv"


def test_sites_still_find_the_station_file(frame, save):
    places = save(frame[["station", "lon", "lat"]].drop_duplicates(), "places.csv")
    readings, new = frame[["station", "date", "PM10"]], frame["station"] == "NA"
    read = check_network(read_network(readings[~new], stations=places).isel(time=slice(5)))
    np.testing.assert_array_equal(read_sites(readings[new], read)["lon"], [10.2118])
    read.encoding = {}
    np.testing.assert_array_equal(read_sites(save(readings[new]), read)["lon"], [10.2118])
    with pytest.raises(InputError, match="`stations`"):
        read_sites(readings[new], read)
    np.testing.assert_array_equal(read_sites(readings[new], read, stations=places)["lon"], [10.2118])


def test_sheet_chooses_a_frame_of_an_r_file(frame, save, tmp_path):
    frame = frame.astype({"station": object, "date": object})
    path = tmp_path / "air.RData"
    rdata.write_rda(path, {"dust": frame[:8], "ozone": frame.rename(columns={"PM10": "O3"})})
    np.testing.assert_array_equal(read_network(path, sheet="dust")["value"], read_network(frame[:8])["value"])
    with pytest.warns(DataWarning, match="'ozone', not 'dust'. See `sheet`"):
        assert read_network(path).attrs["value_name"] == "O3"
    with pytest.raises(InputError, match="Did you mean 'dust'"):
        read_network(path, sheet="dusts")
    with pytest.raises(InputError, match="`sheet` names 'dust', but"):
        read_network(save(frame), sheet="dust")
    with pytest.raises(InputError, match="`stations_sheet` names 'dust', but"):
        read_network(frame, stations_sheet="dust")
