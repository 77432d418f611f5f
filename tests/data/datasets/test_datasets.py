import functools
import hashlib
import http.server
import os
import threading
from pathlib import Path

import numpy as np
import pytest

import airkrige as ak
from airkrige.base.errors import InputError
from airkrige.data.datasets import piemonte
from airkrige.data.datasets.catalogue import dataset_outline, piemonte_grid
from airkrige.data.reading import load_dataset

needs_piemonte = pytest.mark.skipif(
    not (Path(os.environ.get("AIRKRIGE_DATA", "")) / "piemonte").is_dir(), reason="AIRKRIGE_DATA has no piemonte/"
)
CONTENT = b"made for this test\n"
CHECKSUMS = {"Folder/file.csv": hashlib.sha256(CONTENT).hexdigest()}


@pytest.mark.filterwarnings("error")
def test_lombardy():
    network, validation = load_dataset("lombardy")
    assert (network["value"].shape, validation["value"].shape) == ((90, 24), (90, 12))
    assert not set(network["station"].values) & set(validation["station"].values)
    assert list(network.data_vars) == list(validation.data_vars)
    assert network.attrs["crs"] == validation.attrs["crs"] == "EPSG:32632"
    assert dataset_outline("lombardy") is None


def test_an_unknown_name():
    with pytest.raises(InputError, match="Did you mean 'piemonte'"):
        load_dataset("piedmont")


@needs_piemonte
def test_piemonte():
    network, validation = load_dataset("piemonte")
    assert list(network["station"].values) == [str(number) for number in range(1, 25)]
    assert list(network.data_vars) == ["value", "A", "UTMX", "UTMY", "WS", "HMIX", "TEMP", "PREC", "EMI"]
    assert (int(network["value"].isnull().sum()), int(validation["value"].isnull().sum())) == (314, 123)
    assert (str(network["time"].values[0])[:10], network.sizes["time"]) == ("2005-10-01", 182)
    np.testing.assert_array_equal(network["x"], network["UTMX"])
    assert dataset_outline("piemonte").shape[1] == 2


@needs_piemonte
def test_the_grid_agrees_with_the_stations():
    network, _ = load_dataset("piemonte")
    nearest = piemonte_grid().sel(x=network["x"].variable, y=network["y"].variable, method="nearest")
    for name in ("A", "UTMX", "UTMY", "TEMP", "HMIX", "WS"):
        assert np.corrcoef(nearest[name].values.ravel(), network[name].values.ravel())[0, 1] > 0.9


@pytest.fixture
def served(tmp_path, monkeypatch):
    """A loopback server of one file, and the call that fetches it."""
    monkeypatch.delenv("AIRKRIGE_DATA", raising=False)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    file = tmp_path / "site" / "Folder" / "file.csv"
    file.parent.mkdir(parents=True)
    file.write_bytes(CONTENT)
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path / "site")
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setattr(piemonte, "BASE_URL", f"http://127.0.0.1:{server.server_port}/")
        monkeypatch.setattr(piemonte, "CHECKSUMS", CHECKSUMS)
        monkeypatch.setattr("pooch.os_cache", lambda name: tmp_path / "cache")
        yield file, functools.partial(piemonte.piemonte_file, "Folder/file.csv")
        server.shutdown()


def test_a_file_is_downloaded_once(served):
    file, fetch = served
    assert fetch().read_bytes() == CONTENT
    file.unlink()
    assert fetch().read_bytes() == CONTENT


def test_a_failed_download_says_how_to_supply_the_file(served):
    file, fetch = served
    file.write_bytes(b"something else")
    with pytest.raises(InputError, match=r"fails its checksum.*AIRKRIGE_DATA"):
        fetch()
    file.unlink()
    with pytest.raises(InputError, match=r"Could not download.*AIRKRIGE_DATA"):
        fetch()


def test_a_local_folder_replaces_the_download(served, tmp_path, monkeypatch):
    file, fetch = served
    monkeypatch.setenv("AIRKRIGE_DATA", str(tmp_path))
    with pytest.raises(InputError, match="is missing"):
        fetch()
    local = file.parents[1].rename(tmp_path / "piemonte") / "Folder" / "file.csv"
    assert fetch() == local
    local.write_bytes(b"edited")
    with pytest.raises(InputError, match="fails its checksum"):
        fetch()


def test_a_warning_points_at_the_users_own_line():
    network, _ = ak.load_dataset("lombardy")
    with pytest.warns(ak.DataWarning, match="censored") as caught:
        ak.Model("A1", network)
    assert {warning.filename for warning in caught} == {__file__}
