"""What a job file expands to, and how its mistakes are reported."""

import tomllib
from dataclasses import fields
from datetime import date

import pytest
from batches import MONTHLY, readings, write_batch

import airkrige as ak
from airkrige.batch.jobfile import read_jobs
from airkrige.batch.keys import MAP_DEFAULTS, keys_of
from airkrige.batch.periods import parse_period
from airkrige.batch.planning import Planner
from airkrige.cli import main
from airkrige.cli.app import app
from airkrige.data.options import ReadOptions
from airkrige.settings import FitSettings, ScoreSettings


def plan(path):
    return {each.job.id: each for each in Planner(lambda text: None, None).plan(read_jobs(path))}


def test_data_periods_models_and_folds_multiply(tmp_path):
    text = """
    periods = ["2024-01", "2024-02"]
    models = ["A1", "b-static"]
    folds = 3
    data.north.files = "readings.csv"
    data.south.files = ["readings.csv"]
    [[fit]]
    [[compare]]
    data = "north"
    """
    ids = [job.id for job in read_jobs(write_batch(tmp_path, text))]
    assert len(set(ids)) == len(ids) == 2 * 2 * 2 * 3 + 2
    assert {"south/2024-02/fit-b-static-fold3", "north/2024-01/compare"} <= set(ids)


def test_every_setting_of_the_commands_is_a_key():
    groups = (FitSettings, ScoreSettings, ReadOptions)
    defaults = {f.name: f.default for group in groups for f in fields(group) if f.default is not None}
    (job,) = read_jobs({"fit": [{"data": "lombardy", **defaults}]})
    assert [job.group(group) for group in groups] == [group() for group in groups]
    with pytest.raises(ak.InputError) as caught:
        read_jobs({"fit": [{"data": "lombardy", **{key: [[]] for group in groups for key in keys_of(group)}}]})
    assert "no such key" not in str(caught.value)
    assert all(f"[[fit]] 1, {key}: " in str(caught.value) for group in groups for key in keys_of(group))


def test_toml_lists_numbers_and_tables_stand_for_the_flags():
    table = {"holdout": [501, "a"], "missing": 999, "crs": 32632, "select": {"kind": ["a", "b"]}, "min_ess": 50}
    (job,) = read_jobs({"data": "lombardy", "fit": table})
    assert job.group(ScoreSettings).holdout == "501,a"
    assert job.group(ReadOptions) == ReadOptions(missing=("999",), crs="32632", select=("kind=a,b",))


def test_daily_is_the_statistic_and_map_daily_the_maps_switch():
    jobs = {"data": "lombardy", "daily": "max8h", "fit": {}, "map": {"map_daily": False}, "assess": {}}
    fit, mapped, assessed = read_jobs(jobs)
    assert {job.group(ReadOptions).daily for job in (fit, mapped, assessed)} == {"max8h"}
    assert "map_daily" not in fit.settings and mapped.settings["map_daily"] is False
    with pytest.raises(ak.InputError, match="`daily` must be 'mean', 'max' or 'max8h', not False"):
        read_jobs({"data": "lombardy", "map": {"daily": False}})


def test_start_and_end_are_a_maps_days_and_the_data_has_its_own_keys():
    (job,) = plan({"data": "lombardy", "data_start": date(2019, 2, 10), "fit": {"data_end": "2019-02"}}).values()
    assert job.input.network.sizes["time"] == job.input.arguments["validation"].sizes["time"] == 19
    top = {"data": "lombardy", "start": "2019-02-10", "data_end": 2019}
    fit, mapped = read_jobs(top | {"fit": {}, "map": {}})
    assert [job.group(ReadOptions).start for job in (fit, mapped)] == [None, None]
    assert (mapped.settings["start"], mapped.group(ReadOptions).end) == ("2019-02-10", "2019")
    for jobs in (top | {"fit": {}}, {"data": "lombardy", "fit": {"start": "2019-02-10"}, "map": {}}):
        with pytest.raises(ak.InputError, match="give data_start"):
            read_jobs(jobs)


def test_a_layer_is_found_beside_the_job_file(tmp_path):
    jobs = write_batch(tmp_path, MONTHLY + 'layers = {rain = "era5.nc:tp"}')
    with pytest.raises(ak.InputError, match=r"\[\[fit\]\] 1, layers: .*era5\.nc"):
        read_jobs(jobs)
    (tmp_path / "era5.nc").touch()
    assert read_jobs(jobs)[0].group(ReadOptions).layers == (f"rain={tmp_path / 'era5.nc'}:tp",)


def test_the_narrowest_level_wins_and_replaces_the_way_to_score():
    top = {"min_ess": 10, "draws": 20, "seed": 3, "forecast": 4, "lead": 2}
    (job,) = read_jobs(top | {"data": {"lombardy": {"draws": 30, "seed": 4}}, "fit": [{"seed": 5, "holdout": "a"}]})
    assert job.settings == {"min_ess": 10, "draws": 30, "seed": 5, "holdout": "a"}


def test_all_mistakes_are_reported_together_before_any_work(tmp_path, capsys):
    text = """
    min_es = 20
    [data.town]
    files = "reading.csv"
    layout = "tall"
    lon = "a"
    [data.empty]
    [[fit]]
    models = ["A1", "Z", "Y"]
    draws = "many"
    transform = "ln"
    seed = true
    periods = "2024-13"
    [[fit]]
    data = ["twon", "lombardy", "lombardy"]
    holdout = "s1"
    forecast = 2
    spatial_folds = true
    [[compare]]
    folds = 1
    validation = "gone.csv"
    """
    assert main(["batch", str(write_batch(tmp_path, text)), "--out", str(tmp_path / "out")]) == 2
    message = capsys.readouterr().err
    for part in (
        "jobs.toml has 16 mistakes",
        "top level, min_es: There is no such key here. Did you mean 'min_ess'?",
        "Did you mean 'readings.csv'?",
        "[data.town], layout: ",
        "`lon` and `lat` go together",
        "[data.empty]: There are no files",
        "no model 'Z'",
        "no model 'Y'",
        "[[fit]] 1, draws: `draws` must be a whole number, not 'many'",
        "no transform 'ln'",
        "seed: `seed` must be a whole number, not True",
        "'2024-13' is not a period",
        "Did you mean 'town'?",
        "lombardy/all/fit-e is asked for twice",
        "holdout and forecast are different ways",
        "spatial_folds goes with folds",
        "[[compare]] 1, folds: `folds` must be 2 or more",
        "gone.csv",
    ):
        assert part in message
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("content", "part"),
    [
        (b"", "There are no jobs"),
        (b"[[fits]]", "Did you mean 'fit'"),
        (b"[[fit]]", "There is no data"),
        (b"fit = 3", "must be a table"),
        (b"[[fit]]\ndata = []", "The list is empty"),
        (b"[[fit]]\ndata = lombardy", "line 2"),
        (b"data = 'lombardy'\n[[fit]]\nmin_ess = nan", "must be a finite number"),
        (b"data = 'lombardy'\n[[fit]]\nmodel = 'C'\nmodels = 'B'", "one key"),
        (b"data = 'lombardy'\n[[fit]]\n[[fit]]\ntrend = '1'", "tell them apart"),
        ("[[fit]]".encode("utf-16"), "not UTF-8"),
        (None, "Cannot read the job file"),
    ],
)
def test_a_file_that_is_no_job_file_is_refused(tmp_path, content, part):
    if content is not None:
        (tmp_path / "jobs.toml").write_bytes(content)
    with pytest.raises(ak.InputError, match=part):
        read_jobs(tmp_path / "jobs.toml")


def test_a_duplicate_that_only_the_data_reveals_is_refused(tmp_path):
    jobs = write_batch(tmp_path, MONTHLY.replace('"monthly"', '["monthly", "2024-02"]'))
    with pytest.raises(ak.InputError, match="town/2024-02/fit-a1 is asked for twice"):
        ak.run_batch(jobs, tmp_path / "out")


@pytest.mark.parametrize(
    ("given", "name", "start", "end"),
    [
        (2024, "2024", "2024-01-01", "2024-12-31"),
        ("2024-02", "2024-02", "2024-02-01", "2024-02-29"),
        ("2024-Q4", "2024-q4", "2024-10-01", "2024-12-31"),
        ("2024-DJF", "2024-djf", "2023-12-01", "2024-02-29"),
        ("2024-son", "2024-son", "2024-09-01", "2024-11-30"),
        ("2024-01-05/2024-01-09", "2024-01-05_2024-01-09", "2024-01-05", "2024-01-09"),
        ({"name": "Cold", "start": date(2023, 10, 1), "end": "2024-03-31"}, "Cold", "2023-10-01", "2024-03-31"),
    ],
)
def test_periods(given, name, start, end):
    period = parse_period(given)
    assert (period.name, str(period.start), str(period.end)) == (name, start, end)


@pytest.mark.parametrize("given", ["weekly", "2024-02-30/2024-03-01", "2024-03-01/2024-02-01", {"name": "a"}, "1/2/3"])
def test_what_is_no_period_is_refused(given):
    with pytest.raises(ak.InputError):
        parse_period(given)


def test_a_period_holds_every_hour_of_its_last_day():
    network = ak.read_network(readings(40))
    hours = network.assign_coords(time=network.time.values[0] + (network.time - network.time[0]).values / 24)
    assert parse_period("2024-01-01/2024-01-01").cut(hours).sizes["time"] == 24


def test_a_month_with_no_readings_gets_no_job_and_a_warning(tmp_path):
    jobs, table = write_batch(tmp_path), readings(40)
    table.loc[table["time"] >= "2024-02-01", "time"] += table["time"].max() - table["time"].min()
    table.to_csv(tmp_path / "readings.csv", index=False)
    with pytest.warns(ak.DataWarning, match="no reading in '2024-02'"):
        assert list(plan(jobs)) == ["town/2024-01/fit-a1", "town/2024-03/fit-a1"]


def test_a_seed_follows_from_identity_and_the_seed_setting_alone():
    def seeds(**table):
        return {job.id: job.seed for job in read_jobs({"data": "lombardy", "fit": table})}

    first = seeds(models=["A1", "C"], periods=[2019, 2020])
    assert len(set(first.values())) == 4
    assert seeds(models=["C", "B", "A1"], periods=[2020, 2019], min_ess=50).items() >= first.items()
    assert not set(seeds(models=["A1", "C"], periods=[2019, 2020], seed=2).values()) & set(first.values())


def test_every_model_meets_the_same_folds_and_they_cover_the_stations(tmp_path):
    planned = plan(write_batch(tmp_path, 'data = "readings.csv"\n[[fit]]\nmodels = "A1,C"\nfolds = 3'))
    held = [each.input.arguments["holdout"] for each in planned.values()]
    assert held[:3] == held[3:]
    assert sorted(station for fold in held[:3] for station in fold) == [f"s{i}" for i in range(7)]


def test_a_named_data_set_brings_its_validation_stations_unless_told_otherwise():
    tables = [{}, {"name": "b", "validation": "none"}, {"name": "c", "forecast": 2}]
    first, *others = (each.input for each in plan({"data": "lombardy", "periods": "2019-02", "fit": tables}).values())
    assert dict(first.arguments["validation"].sizes) == {"time": 28, "station": 12}
    assert [job.arguments["validation"] for job in others] == [None, None]


def test_paths_are_relative_to_the_job_file_and_read_once(tmp_path, monkeypatch):
    jobs, said = write_batch(tmp_path, MONTHLY + '[[compare]]\nfolds = 2\nperiods = "yearly"'), []
    monkeypatch.chdir(tmp_path.parent)
    planned = Planner(said.append, None).plan(read_jobs(jobs.relative_to(tmp_path.parent)))
    assert [each.cause for each in planned] == [""] * 3
    assert [text.splitlines()[0] for text in said] == ["Data set town"]


def test_a_dry_run_lists_memory_and_writes_nothing(tmp_path, capsys, monkeypatch):
    jobs = write_batch(tmp_path, MONTHLY + '[[fit]]\nname = "odd"\ntrend = "rain"')
    assert main(["batch", str(jobs), "--out", str(tmp_path / "out"), "--dry-run"]) == 1
    lines = capsys.readouterr().out.splitlines()
    assert lines[1].split()[:2] == ["town/2024-01/fit-a1", "run"] and " MB " in lines[1]
    assert "fail" in lines[3] and "rain" in lines[3]
    monkeypatch.chdir(tmp_path)
    listed = ak.run_batch(tomllib.loads(MONTHLY), "out", dry_run=True)
    assert listed["memory"].gt(1e8).all()
    assert not (tmp_path / "out").exists()


def test_a_map_job_takes_every_flag_of_the_command_with_its_default():
    settled = {"fit", "out", "newer", "seed", "overwrite", "cores", "scheduler", "draws"}
    flags = {
        flag.field_info.name: flag.field_info.default
        for flag in app["map"].assemble_argument_collection()
        if flag.parse and not flag.children and flag.keys[:1] != ("reading",)
    }
    keys = {
        key.removeprefix("map_"): default
        for key, default in MAP_DEFAULTS.items()
        if key not in ("map_draws", "grid_options")
    }
    assert keys == {name: default for name, default in flags.items() if name not in settled}
