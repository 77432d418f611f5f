"""A real Dask scheduler and two worker processes on loopback give what this machine gives alone."""

import os
import socket
import subprocess
import sys
from contextlib import ExitStack

import numpy as np
import pandas as pd
import psutil
import pytest
import xarray as xr
from batches import MONTHLY, PATIENCE, TIMINGS, contents, stop, wait_for, write_batch
from synthetic import fixed_fit, simulated_network

import airkrige as ak
from airkrige import cluster as executors
from airkrige.batch.worker import run_job
from airkrige.cli import main
from airkrige.evaluation.comparison.running import ModelRun

distributed = pytest.importorskip("distributed")

pytestmark = pytest.mark.filterwarnings("ignore::airkrige.base.errors.DataWarning")

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
EVERY_TASK = f"""{MONTHLY}
[[compare]]
models = "A1"
periods = "2024-02"

[[map]]
model = "A1"
periods = "2024-02"
resolution = 30
interpolate = true
limit = 50
map_draws = 40
"""


class Cluster:
    """Its processes work in a folder of their own, where no relative path of a batch leads anywhere."""

    def __init__(self, folder, stack):
        self.folder, self.stack, self.processes = folder, stack, {}
        self._start("dask_scheduler", "--port", "0")
        self.client = distributed.Client(scheduler_file=folder / "address.json", timeout=PATIENCE, set_as_default=False)
        stack.callback(self.client.close)
        self.address = self.client.scheduler.address

    def _start(self, module, *flags):
        command = [sys.executable, "-m", f"distributed.cli.{module}", "--scheduler-file", "address.json"]
        process = psutil.Popen([*command, *LOOPBACK, *flags], cwd=self.folder, stderr=subprocess.DEVNULL)
        self.stack.callback(stop, process)
        self.processes[process.pid] = process

    def with_two_workers(self):
        for _ in range(2 - len(self.client.nthreads())):
            self._start("dask_worker", "--nthreads", "1", "--no-nanny", "--local-directory", ".")
        self.client.wait_for_workers(2, timeout=PATIENCE)
        return self

    def tasks_done(self):
        return sum(self.client.run(lambda dask_worker: dask_worker.state.executed_count).values())


@pytest.fixture(scope="module")
def started(tmp_path_factory):
    with ExitStack() as stack:
        yield Cluster(tmp_path_factory.mktemp("cluster"), stack)


@pytest.fixture
def cluster(started):
    return started.with_two_workers()


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    """The job file, the folder and the table of a run on one local worker."""
    jobs = write_batch(tmp_path_factory.mktemp("local"), EVERY_TASK)
    table = ak.run_batch(jobs, jobs.parent / "out", cores=1)
    assert set(table["status"]) == {"done"}, list(table["cause"])
    return jobs, jobs.parent / "out", table


def assert_same_tables(folder, other):
    assert set(contents(folder)) == set(contents(other))
    for path in folder.rglob("*.csv"):
        tables = (pd.read_csv(root / path.relative_to(folder)) for root in (folder, other))
        pd.testing.assert_frame_equal(*(table.drop(columns=TIMINGS, errors="ignore") for table in tables), rtol=1e-7)


@pytest.mark.slow
def test_a_batch_on_the_cluster_gives_the_local_results(cluster, local, tmp_path, monkeypatch):
    jobs, out, _ = local
    before = cluster.tasks_done()
    monkeypatch.chdir(jobs.parent)
    assert main(["batch", jobs.name, "--out", str(tmp_path), "--scheduler", cluster.address]) == 0
    assert cluster.tasks_done() == before + 4
    assert_same_tables(out, tmp_path)
    name = "jobs/town/2024-02/map-a1/map"
    xr.testing.assert_allclose(xr.load_dataset(out / f"{name}.nc"), xr.load_dataset(tmp_path / f"{name}.nc"))
    assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
    sockets = [each for process in cluster.processes.values() for each in process.net_connections()]
    assert {each.laddr.ip for each in sockets if each.status == psutil.CONN_LISTEN} == {"127.0.0.1"}


@pytest.mark.slow
def test_compare_on_the_cluster_gives_the_local_results(cluster, tmp_path):
    data, before = write_batch(tmp_path, days=14).with_name("readings.csv"), cluster.tasks_done()
    settings = {"models": "A1", "holdout": "s0,s1", "min_ess": 20, "seed": 1}
    here, there = (ak.compare(ak.read_network(data), executor=given, **settings) for given in (None, cluster.client))
    pd.testing.assert_frame_equal(here.scores, there.scores, rtol=1e-7)
    flags = [f"--{key.replace('_', '-')}={value}" for key, value in settings.items()]
    assert main(["compare", str(data), "--out", str(tmp_path / "out"), "--scheduler", cluster.address, *flags]) == 0
    assert list(pd.read_csv(tmp_path / "out/criteria.csv")["crps"]) == pytest.approx(list(here.criteria["crps"]))
    assert cluster.tasks_done() == before + 2


@pytest.mark.slow
def test_a_map_on_the_cluster_gives_the_local_results(cluster, tmp_path):
    fit, before = fixed_fit("C", simulated_network("C", days=10)), cluster.tasks_done()
    options = {"resolution": 25, "interpolate": True, "limit": 50, "draws": 40, "seed": 1}
    here = fit.map(**options)
    xr.testing.assert_allclose(here, fit.map(executor=cluster.client, **options))
    fit.save(tmp_path / "fit.nc")
    flags = f"--resolution 25 --interpolate --limit 50 --draws 40 --seed 1 --no-picture --scheduler {cluster.address}"
    assert main(["map", str(tmp_path / "fit.nc"), "--out", str(tmp_path / "map.nc"), *flags.split()]) == 0
    for name in ("mean", "days_above"):
        assert xr.load_dataset(tmp_path / "map.nc")[name].values == pytest.approx(here[name].values, nan_ok=True)
    # Each of the two maps is one tile.
    assert cluster.tasks_done() == before + 2


@pytest.mark.slow
def test_a_prediction_on_the_cluster_gives_the_local_results(cluster, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fit, before = fixed_fit("C", simulated_network("C", days=10)), cluster.tasks_done()
    fit.save("fit.nc")
    fit.network.to_netcdf("sites.nc", engine="h5netcdf")
    assert main(["predict", "fit.nc", "sites.nc", "--out", "here.csv"]) == 0
    assert main(["predict", "fit.nc", "sites.nc", "--out", "there.csv", "--scheduler", cluster.address]) == 0
    pd.testing.assert_frame_equal(pd.read_csv("here.csv"), pd.read_csv("there.csv"), rtol=1e-7)
    assert cluster.tasks_done() == before + 1


@pytest.mark.slow
def test_a_worker_killed_in_mid_job_loses_nothing(cluster, local, tmp_path, monkeypatch):
    mark = tmp_path / "killed"

    def die_once(job):
        save = ModelRun.save

        def save_and_die(*arguments):
            save(*arguments)
            try:
                mark.touch(exist_ok=False)
            except FileExistsError:
                return
            os._exit(9)

        ModelRun.save = save_and_die
        try:
            return run_job(job)
        finally:
            ModelRun.save = save

    monkeypatch.setattr("airkrige.batch.run.run_job", die_once)
    table = ak.run_batch(write_batch(tmp_path), tmp_path / "out", executor=cluster.client)
    assert mark.exists() and wait_for(lambda: len(cluster.client.nthreads()) == 1)
    columns = ["job", "status", "seed", "rmse", "crps", "min_ess"]
    pd.testing.assert_frame_equal(table[columns], local[2][columns].head(2), rtol=1e-7)


def test_no_scheduler_answers(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(executors, "PATIENCE", 0.2)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))  # Nothing listens on it, and nothing else can while it is held.
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        assert main(["batch", str(write_batch(tmp_path)), "--out", str(tmp_path / "out"), "--scheduler", address]) == 2
    assert f"No Dask scheduler answers at {address}" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_without_dask_the_install_line_is_given(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(ak.InputError, match="pip install"), executors.open_executor("unused"):
        pytest.fail("There is no Dask to connect with.")


@pytest.mark.slow
def test_files_are_written_and_read_while_a_client_is_the_default(cluster, tmp_path):
    fit = fixed_fit("C", simulated_network("C", days=10))
    result = fit.map(resolution=50, interpolate=True, period=False)
    fit.network.to_netcdf(tmp_path / "network.nc", engine="h5netcdf")
    with distributed.Client(cluster.address):
        fit.save(tmp_path / "fit.nc")
        ak.save_map(result, tmp_path / "map.nc")
        assert ak.load_fit(tmp_path / "fit.nc").summary().equals(fit.summary())
        np.testing.assert_array_equal(ak.read_network(tmp_path / "network.nc").value, fit.network.value)
    np.testing.assert_array_equal(xr.load_dataset(tmp_path / "map.nc")["mean"], result["mean"])
