"""An assessment's figures, its verdicts and its files."""

import re
import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pyogrio
import pytest
import shapely
import xarray as xr
from batches import MONTHLY, reasons, run, write_batch
from grids import quick_fit
from oracles import noisy_covariance, table
from synthetic import TRUTH, simulated_network

import airkrige as ak
from airkrige.applications.assessment.picture import assessment_map
from airkrige.applications.assessment.region_page import _share, rounded, verdict_text
from airkrige.applications.assessment.stations import filled_figures
from airkrige.applications.maps.figures import make_plan
from airkrige.applications.maps.options import FigureOptions
from airkrige.cli import main
from airkrige.evaluation.scoring.directive import quality_objective

pytestmark = pytest.mark.filterwarnings("ignore::airkrige.base.errors.DataWarning")

HOSTILE = "=<b>$east$"
ZONES = {"west": shapely.box(400, 5000, 450, 5100), HOSTILE: shapely.box(450, 5000, 500, 5100)}
QUICK = {"resolution": 25, "zones": ZONES, "draws": 100, "seed": 1, "cores": 1}


@pytest.fixture(scope="module")
def year():
    """Six stations over 2024. The first is a kerb that reads double, and the second has only 100 days."""
    network = simulated_network("D", stations=6, days=366, gaps=0.02).drop_vars(["wind", "height"])
    network["value"][:, 0] *= 2
    network["value"][100:, 1] = np.nan
    network["kind"] = "station", np.array(["traffic"] + ["background"] * 5, object)
    return quick_fit("D", network, beta=[3.5, np.log(2)])


@pytest.fixture(scope="module")
def found(year):
    limit = year.network.value.mean("time").max().item() - 1
    return year.assess(rule=ak.Rule("own", 400, 30, limit, "PM10", min_coverage=0.85), **QUICK)


def as_observed(network):
    return xr.Dataset(dict.fromkeys(("value", "low", "high"), network["value"]))


def test_filled_figures_match_the_dense_calculation():
    network = simulated_network("D", stations=4, days=14, gaps=0.4).drop_vars(["wind", "height"])
    plan = make_plan(FigureOptions(rule=ak.Rule("own", 40, 5), draws=8000, seed=1), "log")
    found = filled_figures(quick_fit("D", network, beta=[3.5]), network, as_observed(network), plan, 1)
    z, S = (
        np.log(network.value.values).ravel(),
        noisy_covariance("D", TRUTH["D"], table(range(14), np.c_[network.x, network.y])),
    )
    gap = np.isnan(z)
    weights = np.linalg.solve(S[~gap][:, ~gap], S[~gap][:, gap]).T
    draws = np.tile(z, (40_000, 1))
    moments = 3.5 + weights @ (z[~gap] - 3.5), S[gap][:, gap] - weights @ S[~gap][:, gap]
    draws[:, gap] = np.random.default_rng(0).multivariate_normal(*moments, len(draws))
    days = np.exp(draws).reshape(-1, 14, 4)
    np.testing.assert_allclose(found["filled_mean"], days.mean((0, 1)), rtol=0.01)
    np.testing.assert_allclose(found["filled_mean_upper"], np.quantile(days.mean(1), 0.975, axis=0), rtol=0.02)
    np.testing.assert_allclose(found["filled_days_above"], (days > 40).sum(1).mean(0), atol=0.06)
    np.testing.assert_allclose(found["prob_break"], ((days > 40).sum(1) > 5).mean(0), atol=0.025)


def test_the_picture_takes_no_memory_for_each_pair_of_a_cell_and_a_vertex(found):
    many = replace(found, map=found.map.assign(unused=("many", np.zeros(2_000_000))))
    tracemalloc.start()
    try:
        assessment_map(many)
        assert tracemalloc.get_traced_memory()[1] < 1e8
    finally:
        tracemalloc.stop()


def test_a_station_alone_in_its_class_is_not_in_the_check_and_the_verdict_says_what_it_rests_on(found):
    assert found.left_out["observed"].count("time").values.astype(bool).tolist() == [False] + [True] * 5
    said = " ".join(verdict_text(found))
    assert "Going by 1 traffic station" in said and "given no heights" in said
    assert "heights" not in " ".join(verdict_text(replace(found, knows_terrain=True)))


def test_rounding_passes_neither_the_whole_area_nor_the_level_of_a_verdict():
    assert rounded(25_600, 24_100, 26_780, whole=26_790) == ("25,600", "24,100 to 26,800")
    assert [_share(each) for each in (0.949, 0.95, 0.051, 0.05)] == ["94%", "95%", "6%", "5%"]


def test_a_measured_exceedance_prevails_over_a_clean_map(found):
    kerb, zones = found.stations.iloc[0], found.zones.set_index("zone")
    assert kerb["verdict"] == "exceeds (measured)" and zones.loc[kerb["zone"], "share_breaking"] < 0.05
    assert zones.loc[[kerb["zone"], "Total"], "verdict"].tolist() == ["exceeds (measured)"] * 2
    assert zones.loc["Total", ["stations", "stations_breaking"]].tolist() == [6, 1]
    assert found.exceedances[["zone", "basis", "km2"]].values.tolist() == [[kerb["zone"], "measured", 625]]
    for name in ("km2_breaking", "km2_outlined", "area_km2"):
        assert zones.loc["Total", name] == pytest.approx(zones[name][:-1].sum(), rel=1e-3)


def test_the_kerb_adds_half_of_what_a_station_that_reads_double_measures(found):
    assert found.kerbside["mean"] == pytest.approx(found.stations["filled_mean"][0] / 2, rel=0.05)
    assert found.kerbside["lower"] < found.kerbside["mean"] < found.kerbside["upper"]


def test_verdicts_say_what_they_rest_on(year):
    def verdicts(**limits):
        found = year.assess(rule=ak.Rule("own", **limits), **QUICK | {"resolution": 50})
        return found.stations["verdict"][1:3].tolist(), found.zones["verdict"].iloc[-1]

    assert verdicts(yearly_limit=500) == (["complies (modelled)", "complies (measured)"], "complies (measured)")
    assert verdicts(yearly_limit=5) == (["exceeds (modelled)", "exceeds (measured)"], "exceeds (measured)")
    # Too many days need no coverage to prove them.
    assert verdicts(daily_limit=5, allowed_days=50)[0] == ["exceeds (measured)"] * 2


def test_a_zone_without_stations_rests_on_the_model(year):
    empty = {"zones": {"far": shapely.box(600, 5000, 625, 5025)}}
    found = [year.assess(rule=ak.Rule("own", yearly_limit=limit), **QUICK | empty) for limit in (5, 40, 500)]
    assert [each.zones["verdict"][0] for each in found] == ["exceeds (modelled)", "uncertain", "complies (modelled)"]


def test_part_of_a_year_gets_no_verdict_of_compliance(year, tmp_path):
    found = year.assess(rule=ak.Rule("own", yearly_limit=500), end="2024-01-20", **QUICK)
    assert set(found.stations["verdict"]) == set(found.zones["verdict"]) == {"none (not a calendar year)"}
    ak.save_assessment(found, tmp_path)
    assert "There is no verdict" in (tmp_path / "assessment.html").read_text(encoding="utf-8")


def test_a_reading_that_the_model_did_without_still_counts(year):
    raw = year.network[["value"]].copy(deep=True)
    raw["value"][200, 1] = 900
    fit = quick_fit("D", year.network)
    fit.internal.groups["readings"] = raw
    found = fit.assess(rule=ak.Rule("own", 800), start="2024-07-01", end="2024-07-31", **QUICK)
    assert found.stations.loc[1, ["measured_days_above", "verdict"]].tolist() == [1, "exceeds (measured)"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rule": None}, "against a rule"),
        ({"zones": None}, "Give its `zones`"),
        ({"date": "2024-01-02"}, "Leave out `date`"),
        ({"end": "2025-03-01"}, "of one year"),
        ({"zones": {"Total": ZONES["west"]}}, "Rename it"),
    ],
)
def test_what_cannot_be_assessed_is_refused(year, options, message):
    with pytest.raises(ak.InputError, match=message):
        year.assess(**QUICK | {"rule": "eu-pm10"} | options)


def test_the_files_hold_the_figures_and_the_page_is_plain(found, tmp_path):
    ak.save_assessment(found, tmp_path)
    zones = pd.read_csv(tmp_path / "zones.csv")
    assert zones["zone"].tolist() == ["west", f"'{HOSTILE}", "Total"]
    np.testing.assert_allclose(zones["km2_breaking"], found.zones["km2_breaking"])
    areas = shapely.from_wkb(pyogrio.raw.read(tmp_path / "exceedances.gpkg")[2])
    assert shapely.area(areas).sum() / 1e6 == pytest.approx(zones["km2_outlined"].iloc[-1])
    page = (tmp_path / "assessment.html").read_text(encoding="utf-8")
    plain = re.sub(r"<[^>]*>", " ", page.partition("<main>")[2].partition("Technical notes")[0])
    assert "was above the limit, as measured at 1 of 6 stations" in plain and "the kerb adds" in plain
    assert "<b>" not in page and not re.search(r"`|--\w|posterior|draws|R-hat|_", plain)
    with pytest.raises(ak.InputError, match="exists"):
        ak.save_assessment(found, tmp_path)


def test_the_command_assesses_a_saved_fit(year, tmp_path, capsys):
    year.save(fit := tmp_path / "fit.nc")
    pd.DataFrame({"x": [400, 500, 500, 400], "y": [5000, 5000, 5100, 5100]}).to_csv(border := tmp_path / "border.csv")
    flags = f"--rule eu-pm2.5 --outline {border} --resolution 50 --draws 40 --no-picture --out {tmp_path / 'out'}"
    assert main(["assess", str(fit), *flags.split()]) == 2 and not (tmp_path / "out").exists()
    assert main(["assess", str(fit), *flags.replace("2.5", "10").split(), "--set", "kind=traffic"]) == 0
    assert "PM10 in 2024 was above the limit" in capsys.readouterr().out
    assert pd.read_csv(tmp_path / "out/zones.csv")["zone"].tolist() == ["Total"]
    assert "held at 'traffic'" in xr.load_dataset(tmp_path / "out/map.nc").notes


@pytest.mark.parametrize(
    ("amount", "expected"),
    [
        ((9_123_456, 8_400_000, 9_700_000), ("9,100,000", "8,400,000 to 9,700,000")),
        ((1_234_567, 1_234_567, 1_234_567), ("1,230,000", "")),
        ((420, 0, 52_000), ("under 10,000", "0 to 50,000")),
        ((0, 0, 0), ("0", "")),
    ],
)
def test_amounts_are_rounded_as_their_intervals_warrant(amount, expected):
    assert rounded(*amount) == expected


@pytest.mark.parametrize("count", [4, 20])
def test_the_directives_indicator_follows_its_definition(count):
    network = simulated_network("A1", stations=count, days=366, gaps=0.1)
    observed = network.value.values
    predicted = observed * np.random.default_rng(0).uniform(0.7, 1.5, observed.shape)
    pairs = network[["value"]].rename(value="observed").assign(predicted=(("time", "station"), predicted))
    found = quality_objective(pairs, "PM10", True).set_index(["form", "term"])["mqi"]["Directive 2024/2881"]
    daily, yearly = [], []
    for own, model in zip(observed.T, predicted.T, strict=True):
        own, model = own[~np.isnan(own)], model[~np.isnan(own)]
        squared = np.where(own < 45, 4 + (11.25 - 4) * own / 45, 0.25 * own) ** 2
        daily.append(np.sqrt(np.mean((model - own) ** 2) / (1 + 2.2**2) / squared.mean()))
        yearly.append(abs(model.mean() - own.mean()) / np.hypot(1, 1.3) / max(4, 0.2 * own.mean()))
    rank = {4: 3, 20: 17}[count]
    assert found.tolist() == pytest.approx([sorted(daily)[rank], sorted(yearly)[rank]])


@pytest.mark.slow
def test_the_command_fits_readings_and_refuses_a_missing_covariate_first(tmp_path, capsys):
    network = simulated_network("D", stations=8, days=12)
    network[["value", "height"]].rename(value="PM10").to_dataframe().to_csv(data := tmp_path / "pm10.csv")
    flags = "--crs EPSG:32632 --covariates height --rule eu-pm10 --zones lombardy --resolution 60 --draws 40 --cores 1"
    command = ["assess", str(data), *flags.split(), "--no-picture", "--out", str(out := tmp_path / "out")]
    assert main(command) == 2 and "needs 'height'" in capsys.readouterr().err and not out.exists()
    status, fit = main([*command, "--set", "height=0"]), ak.load_fit(out / "fit.nc")
    assert (fit.name, status) == ("E", int(not fit.converged))
    np.testing.assert_allclose(pd.read_csv(out / "stations.csv")["measured_mean"], network.value.mean("time"))


def test_lombardys_year_brings_its_terrain_provinces_and_people():
    network = ak.read_network("lombardy-2019").isel(time=slice(3), station=slice(None, None, 5))
    fit = quick_fit("D", network, transform="sqrt")
    found = fit.assess(rule="eu-pm10", resolution=40, draws=40, seed=1)
    assert len(found.zones) == 13 and found.zones["population"].iloc[-1] == pytest.approx(9.95e6, rel=0.01)
    assert "altitude is from terrain.nc" in found.map.notes and not found.map.interpolated_covariates
    with pytest.raises(ak.InputError, match="no validation stations"):
        ak.load_dataset("lombardy-2019")


def test_a_batch_job_assesses_every_station_and_is_not_redone(tmp_path):
    keys = 'rule = "local.toml"\noutline = "border.csv"\nresolution = 50\nmap_draws = 40\npicture = false'
    keys += "\ninterpolate = true"
    jobs = write_batch(tmp_path, MONTHLY.replace("[[fit]]", "[[assess]]").replace('periods = "monthly"', keys), days=10)
    pd.DataFrame({"x": [400, 500, 500, 400], "y": [5000, 5000, 5100, 5100]}).to_csv(tmp_path / "border.csv")
    (tmp_path / "local.toml").write_text("daily_limit = 5\nallowed_days = 2")
    table = run(tmp_path)[0]
    assert table[["status", "cause"]].values.tolist() == [["done", ""]]
    zones = pd.read_csv(tmp_path / "out/jobs" / table.index[0] / "zones.csv")
    assert zones[["stations", "verdict"]].values.tolist() == [[7, "exceeds (measured)"]]
    assert run(tmp_path)[1] == []
    (tmp_path / "local.toml").write_text("daily_limit = 5\nallowed_days = 2\nmin_coverage = 0.9")
    assert reasons(tmp_path) == ["data changed"]
    jobs.write_text(jobs.read_text() + "\nfolds = 2")
    with pytest.raises(ak.InputError, match="uses every station"):
        run(tmp_path)
