"""What each release offered is still offered, and what it stored still opens.

A release's `promises.json` holds what `signatures`, `flags` and `outputs` below gave when run on it, with the keywords
that it took through `**options` and the keys of its job files. Its `batch.tar.xz` is a batch that it ran on invented
readings. Neither is ever made again: a change that fails here breaks users' programs or results.
"""

import inspect
import json
import re
import shutil
import tarfile
from concurrent.futures import ThreadPoolExecutor
from operator import attrgetter
from pathlib import Path
from typing import Never

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import airkrige as ak
from airkrige.batch.jobfile import read_jobs
from airkrige.cli import main
from airkrige.cli.app import app
from airkrige.data.options import ReadOptions

pytestmark = pytest.mark.filterwarnings("ignore::airkrige.DataWarning")

RELEASED = Path(__file__).with_name("released")
FIRST, SECOND = "4821c42", "2c1209c"
FOLDERS = {FIRST: RELEASED, SECOND: RELEASED / SECOND}
every_release = pytest.mark.parametrize("release", FOLDERS, scope="module")
first_release = pytest.mark.parametrize("release", [FIRST], scope="module")
second_release = pytest.mark.parametrize("release", [SECOND], scope="module")
COMMANDS = ("check", "explore", "fit", "compare", "predict", "map", "batch")
COMPARISON = "out/jobs/town/all/compare"
# Today's defaults that are spelt otherwise, and give a released call what it got before or more.
RESPELT = {("components", "32"): "None", ("transform", "'log'"): "None"}


def promised(release, part):
    return json.loads((FOLDERS[release] / "promises.json").read_text(encoding="utf-8"))[part]


def parameters(function):
    """Return each parameter's place among the positional ones, if it has one, and its default."""
    found = {}
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        if each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL) and each.name != "self":
            default = "required" if each.default is each.empty else repr(each.default)
            found[each.name] = [None if each.kind is each.KEYWORD_ONLY else place, default]
        elif each.kind is each.VAR_KEYWORD and each.annotation is not Never:
            # Only the options of reading are passed on in this way.
            found = parameters(ReadOptions) | found
    return found


def signatures():
    """Return the parameters of every public function, class and method, and None for any other public name."""
    found = {}
    for name in [*ak.__all__, *(f"plots.{name}" for name in ak.plots.__all__)]:
        named = attrgetter(name)(ak)
        ordinary = inspect.isclass(named) and not issubclass(named, BaseException)
        # Users are handed a Fit and a Comparison, and never build one.
        built = (ordinary or inspect.isfunction(named)) and name not in ("Fit", "Comparison")
        found[name] = parameters(named) if built else None
        for member, value in inspect.getmembers(named) if ordinary else ():
            if not member.startswith("_"):
                found[f"{name}.{member}"] = parameters(value) if inspect.isroutine(value) and callable(value) else None
    return found


def flags(command):
    """Return each spelling of a command's flags with its default, and its positional arguments by place."""
    found = {}
    for argument in app[command].assemble_argument_collection():
        if argument.parse and not argument.children:
            field = argument.field_info
            names = [f"argument {argument.index}"] if field.kind is field.POSITIONAL_ONLY else argument.names
            # Out of its parent's context, a command lists --empty-* flags that the real one has not.
            names = [name for name in names if not name.startswith("--empty-")]
            # Of two flags with one name, the parser takes the first.
            found = dict.fromkeys(names, "required" if argument.required else repr(field.default)) | found
    return found


def contents(thing):
    """Return the columns, variables or attributes of a result or a file."""
    if isinstance(thing, Path):
        read = {".csv": pd.read_csv, ".nc": xr.load_dataset, ".json": lambda path: json.loads(path.read_text())}
        return contents(read[thing.suffix](thing)) if thing.suffix in read and thing.name != "fit.nc" else []
    if isinstance(thing, pd.DataFrame):
        return [*filter(None, thing.index.names), *thing.columns]
    if isinstance(thing, xr.Dataset):
        return [*thing.variables, *(f"attribute {name}" for name in thing.attrs)]
    return [name for name in (thing if isinstance(thing, dict) else dir(thing)) if not name.startswith("_")]


def zone_outputs():
    """Run what the second release added: model E, zones, population, suspects and updates."""
    zoned = "--resolution 30 --interpolate --rule rule.toml --draws 40 --zones zones.geojson --zone-name name"
    for line in (
        "fit readings.csv --model E --min-ess 20 --suspects drop --out made/e",
        f"map made/e/E/fit.nc {zoned} --population people.nc --html --geotiff --geopackage --out made/zoned.nc",
        "map made/e/E/fit.nc --resolution 30 --interpolate --date 2024-01-02 --limit 30 --out made/day.nc",
    ):
        assert main(line.split()) == 0, line
    fit = ak.load_fit("made/e/E/fit.nc")
    found = {"zone_table": ak.zone_table(xr.load_dataset("made/zoned.nc")), "Fit.suspects": fit.suspects()}
    return found | {"Fit of E": fit, "Fit.summary of E": fit.summary()}


def outputs(release):
    """Run every command and the main functions on the stored batch's inputs, which are in the working folder."""
    quick = "--min-ess 20 --holdout s0,s1"
    for line in (
        "check readings.csv --out made/clean.csv",
        "explore readings.csv --out made/explore",
        f"fit readings.csv --model A1 {quick} --out made/fit",
        f"compare readings.csv --models A1,B {quick} --fairmode PM10 --cores 1 --out made/compare",
        "predict made/fit/A1/fit.nc made/clean.csv --out made/predicted.csv",
        "map made/fit/A1/fit.nc --resolution 30 --interpolate --rule rule.toml --draws 40 --out made/map.nc",
    ):
        assert main(line.split()) == 0, line
    jobs = {"data": "readings.csv", "min_ess": 20, "holdout": "s0,s1", "models": "A1", "fit": {}, "compare": {}}
    found = {"run_batch dry": ak.run_batch(jobs, "batch", dry_run=True)}
    with ThreadPoolExecutor(1) as here:
        found["run_batch"] = ak.run_batch(jobs, "batch", executor=here)
    found |= zone_outputs() if release == SECOND else {}
    found |= {"results.csv": Path("batch/results.csv"), "job.json": next(Path("batch").rglob("job.json"))}
    found |= {path.as_posix(): path for path in sorted(Path("made").rglob("*.*"))}
    network, fit = ak.read_network("readings.csv"), ak.load_fit("made/fit/A1/fit.nc")
    comparison = ak.compare(network, models="A1,B", holdout="s0,s1", min_ess=20, seed=1, cores=1, progress=False)
    grid = {"resolution": 30, "interpolate": True, "limit": 30, "draws": 40}
    found |= {"read_network": network, "Model": ak.Model("A1", network), "Fit": fit, "Stack": comparison.stack}
    found |= {"Account": ak.Account.of(network), "Comparison": comparison, "Fit.predict": fit.predict(network)}
    found |= {f"Comparison.{name}": getattr(comparison, name) for name in ("criteria", "scores", "differences")}
    found |= {f"Fit.{name}": getattr(fit, name)() for name in ("summary", "ranges", "fill_gaps")}
    found |= {"Fit.map": fit.map(**grid), "Fit.area_mean": fit.area_mean(**grid)}
    found["score"] = ak.score(found["Fit.predict"], network)
    return {name: contents(each) for name, each in found.items()}


@pytest.fixture(scope="module")
def unpacked(release, tmp_path_factory):
    with tarfile.open(FOLDERS[release] / "batch.tar.xz") as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)
        archive.extractall(folder := tmp_path_factory.mktemp("released"))
    return folder


@pytest.fixture
def batch(unpacked, tmp_path, monkeypatch):
    """A copy of the stored batch, as the working folder."""
    monkeypatch.chdir(shutil.copytree(unpacked, tmp_path / "batch"))


def same_default(name, then, now):
    if name == "models":  # A comparison may gain models.
        return set(re.findall(r"[\w-]+", then)) <= set(re.findall(r"[\w-]+", now))
    return then in (now, "required") or RESPELT.get((name, then)) == now


@every_release
def test_names_members_and_parameters(release):
    today, broken = signatures(), []
    for name, released in promised(release, "signatures").items():
        if name not in today:
            broken.append(f"{name} is gone")
        elif released is not None:
            for key, (place, default) in released.items():
                now = today[name].get(key)
                if now is None or place not in (None, now[0]) or not same_default(key, default, now[1]):
                    broken.append(f"{name}({key}) was {[place, default]}, and is {now}")
            needed = {key for key, (_, default) in today[name].items() if default == "required"}
            broken += [f"{name} now needs {key}" for key in needed - set(released)]
    assert not broken, "\n".join(broken)


@every_release
@pytest.mark.parametrize("command", COMMANDS)
def test_flags(command, release):
    released, today = promised(release, "flags")[command], flags(command)
    assert not set(released) - set(today)
    assert not {flag: today[flag] for flag in released if not same_default(flag[2:], released[flag], today[flag])}
    assert not [flag for flag in today if today[flag] == "required" and flag not in released]


@every_release
@pytest.mark.parametrize("task", ["fit", "compare", "map"])
def test_job_file_keys(task, release, batch):
    keys = promised(release, "job keys")
    own = keys["shared"] + keys["map"] * (task == "map") + [{"name": "mine"}]
    contents = [{"data": "readings.csv", task: table} for table in own]
    for table in keys["shared"] + keys["map"]:
        contents.append({"data": "readings.csv", task: {}, **table})
        contents.append({"data": {"town": {"files": "readings.csv", **table}}, task: {}})
    assert all(map(read_jobs, contents))


@pytest.mark.slow
@every_release
def test_output_files_columns_and_attributes(release, batch):
    today = outputs(release)
    lost = {
        name: set(then) - set(today[name]) if name in today else "all"
        for name, then in promised(release, "outputs").items()
    }
    assert not {name: missing for name, missing in lost.items() if missing}


@every_release
def test_a_stored_batch_resumes_and_redoes_nothing(batch):
    def files():
        return {path: path.read_bytes() for path in Path("out/jobs").rglob("*.*")}

    before, table = files(), pd.read_csv("out/results.csv")
    assert set(ak.run_batch("jobs.toml", "out", dry_run=True)["reason"]) == {"finished"}
    assert main(["batch", "jobs.toml", "--out", "out"]) == 0
    assert files() == before
    pd.testing.assert_frame_equal(pd.read_csv("out/results.csv")[table.columns], table)


@every_release
def test_a_stored_batch_is_redone_for_what_its_user_changes(release, batch):
    def reasons(text):
        Path("jobs.toml").write_text(text)
        return list(ak.run_batch("jobs.toml", "out", dry_run=True)["reason"])

    text = Path("jobs.toml").read_text()
    assert reasons(text.replace("[[fit]]", "[[fit]]\ntransform = 'sqrt'")) == ["transform changed", *["finished"] * 2]
    other = re.sub(r"\[\[compare]]\n(models.*)?", "[[compare]]\nmodels = 'A1,D'", text)
    assert reasons(other)[1].startswith("models")
    Path("rule.toml").write_text("yearly_limit = 1")
    assert reasons(text)[2] == "data changed"
    assert release == SECOND or reasons(text)[:2] == ["finished", "finished"]


def held_out(folder):
    return ak.split_stations(ak.read_network(folder / "readings.csv"), ["s0", "s1"])[1]


@pytest.mark.parametrize(
    ("release", "model"),
    [(FIRST, model) for model in ("A1", "A2", "A3-1", "A3-2", "B", "C", "D")]
    + [(SECOND, "A1"), (SECOND, "D"), (SECOND, "E")],
    scope="module",
)
def test_a_stored_fit_opens_whole_and_predicts_as_it_did(model, unpacked):
    fit = ak.load_fit(unpacked / COMPARISON / model / "fit.nc")
    summary = pd.read_csv(unpacked / COMPARISON / model / "summary.csv", index_col=0)
    pd.testing.assert_frame_equal(fit.summary()[summary.columns], summary, check_dtype=False)
    assert fit.converged and fit.transform == "log" and fit.idata["posterior"].sizes["chain"] == 4
    then = pd.read_csv(unpacked / COMPARISON / model / "predictions.csv", parse_dates=["time"])
    now = fit.predict(held_out(unpacked))[["median", "lower", "upper"]].to_dataframe()
    now = now.loc[list(then[now.index.names].itertuples(index=False, name=None))]
    # A few posterior draws stand for them all, and a later version may pick others.
    for column in ("median", "lower", "upper"):
        moved = np.log(now[column].to_numpy() / then[column]) / np.log(then["upper"] / then["lower"])
        assert np.abs(moved).max() < 0.05


@first_release
def test_a_stored_stack_opens_whole_and_predicts_as_it_did(unpacked):
    stack = ak.load_fit(unpacked / COMPARISON / "stack/fit.nc")
    weights = pd.read_csv(unpacked / COMPARISON / "criteria.csv", index_col=0)["stack_weight"]
    assert dict(stack.weights) == pytest.approx(dict(weights[weights > 1e-3]))
    assert stack.converged and stack.transform == "log" and list(stack.fits) == ["A1", "A3-1", "B"]
    # What the release gave when it mixed every draw.
    now = stack.predict(held_out(unpacked).isel(time=[-1]), components=10**6)
    then = {"mean": [38.838465, 29.751630], "lower": [16.454554, 10.132172], "upper": [77.261665, 65.547050]}
    for name, values in then.items():
        np.testing.assert_allclose(now[name].values.ravel(), values, rtol=1e-5)


@second_release
def test_a_stored_stack_of_the_second_release_opens_whole(unpacked):
    stack = ak.load_fit(unpacked / COMPARISON / "stack/fit.nc")
    weights = pd.read_csv(unpacked / COMPARISON / "criteria.csv", index_col=0)["stack_weight"]
    assert dict(stack.weights) == pytest.approx(dict(weights[weights > 1e-3]))
    then = xr.load_dataset(unpacked / "stack_prediction.nc")
    now = stack.predict(held_out(unpacked).isel(time=[-1]), components=10**6)
    for name in ("mean", "lower", "upper"):
        np.testing.assert_allclose(now[name], then[name], rtol=1e-5)


@second_release
def test_a_stored_fit_stays_without_the_suspect_that_it_dropped(unpacked):
    fit = ak.load_fit(unpacked / "dropped.nc")
    assert np.isnan(fit.network["value"][5, 3]) and fit.network["value"].max() < 900
    assert "suspect" in str(ak.Account.of(fit.network))
    assert fit.transform == "power 0.3" and fit.similar == ["altitude"]
    now = fit.predict(ak.load_dataset("lombardy")[1].isel(time=[5], station=[0, 1]), components=10**6)
    for name, then in xr.load_dataset(unpacked / "dropped_prediction.nc").items():
        np.testing.assert_allclose(now[name], then, rtol=1e-5)


@second_release
def test_a_stored_map_gives_its_zones_pictures_and_files(batch):
    (path,) = Path("out/jobs").rglob("map.nc")
    stored = xr.load_dataset(path)
    then = pd.read_csv(path.with_name("map-zones.csv"))
    now = ak.zone_table(stored).reset_index()
    numbers = list(then.select_dtypes("number"))
    np.testing.assert_allclose(now[numbers].astype(float), then[numbers], rtol=1e-3, atol=1e-3)
    assert list(now["zone"]) == list(then["zone"])
    ak.save_map(stored, "again.nc")
    xr.testing.assert_allclose(xr.load_dataset("again.nc"), stored)
    ak.save_map_page(stored, "page.html")
    assert "East" in Path("page.html").read_text(encoding="utf-8")
