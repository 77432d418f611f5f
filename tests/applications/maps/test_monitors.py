"""What a map says of its own stations, of their kinds, and of what it cannot know."""

from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
import shapely
from grids import quick_fit, small_grid
from synthetic import BETA, simulated_network

import airkrige as ak
from airkrige.applications.maps import monitors
from airkrige.applications.maps.figures import make_plan
from airkrige.applications.maps.options import FigureOptions
from airkrige.data.kinds import kind_among

pytestmark = pytest.mark.filterwarnings("ignore::airkrige.base.errors.DataWarning")
NETWORK = simulated_network("D", days=12, gaps=0).drop_vars("wind")
QUICK = {"draws": 100, "seed": 1, "cores": 1}


def with_kinds():
    kinds = np.array(["background", "traffic"] * 4, object)
    network = NETWORK.drop_vars("height").assign(kind=("station", kinds))
    return network.assign(value=network.value * np.where(kinds == "traffic", 2, 1))


@pytest.mark.parametrize("when", [{"daily": False}, {"date": "2024-01-05"}])
def test_a_station_whose_cell_is_on_a_mountain_is_named_with_the_cause(when):
    fit = quick_fit("D", NETWORK.assign(value=NETWORK.value * np.exp(-NETWORK.height)), beta=[3.5, -1.1])
    lowest = NETWORK.isel(station=int(NETWORK.height.argmin("station")))
    grid = small_grid(shape=(2, 2))[["height"]].assign_coords(
        x=lowest.x.item() + np.r_[0, 1], y=lowest.y.item() + np.r_[0, 1]
    )
    grid["height"][:] = lowest.height.item()
    assert "station" not in fit.map(grid, **when, **QUICK).notes
    grid["height"][:] = NETWORK.height.max().item()
    with pytest.warns(ak.DataWarning, match=f"disagrees with 1 station: '{lowest.station.item()}'.*cause: height is"):
        fit.map(grid, **when, **QUICK)


def test_a_station_in_breach_is_named_if_its_cell_is_not_unless_it_is_at_the_kerb():
    network = with_kinds()
    highest = network.value.mean("time").to_series().nlargest(1)
    options = {"resolution": 10, "rule": ak.Rule("own", yearly_limit=highest.item() - 0.1), **QUICK}
    notes = quick_fit("D", network.drop_vars("kind")).map(**options).notes
    assert f"'{highest.index[0]}'" in notes.partition("disagrees")[2].splitlines()[0]
    notes = quick_fit("D", network).map(**options).notes
    assert f"'{highest.index[0]}'" not in notes and "'traffic' at the station" not in notes


def test_a_station_that_meets_the_rule_is_named_if_its_cell_does_not():
    network = with_kinds()
    limit = network.value.mean("time").min().item() + 0.1
    options = {"rule": ak.Rule("own", yearly_limit=limit), "set": {"kind": "traffic"}, **QUICK}
    with patch.object(monitors, "_TOLERANCE", np.inf):
        notes = quick_fit("D", network, beta=[3.5, np.log(2)]).map(resolution=10, **options).notes
    assert f"'{network.value.mean('time').idxmin().item()}' met the rule" in notes


def test_a_map_is_of_the_background_unless_asked():
    fit = quick_fit("D", with_kinds(), beta=[3.5, np.log(2)])
    plain, kerb = (fit.map(resolution=30, interpolate=True, set=held, **QUICK) for held in (None, {"kind": "traffic"}))
    np.testing.assert_allclose(kerb.period_mean, 2 * plain.period_mean, rtol=1e-5)
    assert "of the background" in plain.notes and "of the background" not in kerb.notes and "'traffic'" in kerb.notes


def test_a_number_can_be_held_and_a_wrong_setting_is_refused():
    fit = quick_fit("D", NETWORK)
    grid = small_grid()[["height"]]
    held, given = fit.map(grid, set={"height": "0.2"}, **QUICK), fit.map(grid * 0 + 0.2, **QUICK)
    np.testing.assert_allclose(held.period_mean, given.period_mean, rtol=1e-6)
    for own, wrong, message in (
        (fit, {"hieght": 1}, "Did you mean 'height'"),
        (fit, {"height": "tall"}, "Give a number"),
        (quick_fit("D", with_kinds()), {"kind": "trafic"}, "Did you mean 'traffic'"),
    ):
        with pytest.raises(ak.InputError, match=message):
            own.map(resolution=30, set=wrong)


@pytest.mark.parametrize(
    ("name", "values", "expected"),
    [
        (
            "type",
            ["Urban Traffic", "Rural Background", "Urban Background", "Urban Background"],
            ("Urban Background", "Urban Traffic"),
        ),
        ("tipo", ["Traffico", "Fondo", "Industriale"], ("Fondo", "Traffico")),
        ("site", ["urban", "urban", "rural", "Kerbside", ""], ("urban", "Kerbside")),
        ("type", ["industrial", "background"], ("background", None)),
        ("is_traffic", [0.0, 1.0, np.nan], (0, 1)),
        ("area", ["urban", "rural"], None),
        ("land", ["forest", "industrial"], None),
        ("traffic", [0.0, 1.0, 900.0], None),
    ],
)
def test_kinds_are_recognised(name, values, expected):
    kind = kind_among(name, values)
    assert (kind and kind[1:3]) == expected


def test_reading_points_out_a_column_of_kinds(tmp_path):
    network = with_kinds()
    network[["kind"]].to_dataframe().rename(columns={"kind": "type"}).to_csv(listed := tmp_path / "stations.csv")
    readings = network.value.to_series().reset_index()
    for covariates, is_noted in (([], True), (["type"], False)):
        account = ak.Account.of(ak.read_network(readings, stations=str(listed), covariates=covariates))
        assert ("'type' tells background stations from others" in str(account)) == is_noted


def test_interpolating_a_height_warns_that_the_land_is_flattened():
    network = NETWORK.assign(height=("station", [100.0] * 7 + [900.0]))
    with pytest.warns(ak.DataWarning, match="highest station's 900.*terrain file"):
        quick_fit("D", network).map(resolution=40, interpolate=True, **QUICK)


def test_an_extrapolated_cell_counts_in_no_figure_of_a_zone_or_an_area():
    fit, grid = quick_fit("D", NETWORK, beta=[BETA[0], 0.1]), small_grid()[["height"]]
    wild, without = grid.copy(deep=True), grid.copy(deep=True)
    wild["height"][1, 1], without["height"][1, 1] = 100, np.nan
    options = {"zones": {"all": shapely.box(397.5, 4990, 497.5, 5110)}, "limit": 400, **QUICK}
    found, expected = (ak.zone_table(fit.map(each, **options)).iloc[0] for each in (wild, without))
    names = ["period_mean", "period_mean_upper", "share_breaking"]
    assert found[names].tolist() == pytest.approx(expected[names].tolist())
    assert found[["area_covered", "area_extrapolated"]].tolist() == pytest.approx([1, 1 / 12])
    area = fit.area_mean(wild, noise=True, **QUICK)
    assert [area.period_mean, area.weight_extrapolated] == pytest.approx([found["period_mean"], 1 / 12], rel=1e-5)


def test_no_estimate_lies_outside_its_interval():
    # Exceedances are so rare that a zone's share is 0 in over 97.5% of draws, and its expectation is not.
    zones = {"one": shapely.box(440, 5040, 445, 5045)}
    fit = quick_fit("D", NETWORK.drop_vars("height"))
    plain = fit.map(resolution=20, zones=zones, draws=4000, seed=1)
    limit = 1.1 * plain.zone_period_mean_upper[0].item()
    row = ak.zone_table(fit.map(resolution=20, zones=zones, limit=limit, draws=4000, seed=1)).iloc[0]
    assert 0 < row["share_breaking"] <= row["share_breaking_upper"] < 0.025


def test_a_date_stands_for_all_its_hours():
    network = simulated_network("A1", days=48).drop_vars(["wind", "height"])
    network = network.assign_coords(time=pd.date_range("2024-01-01", periods=48, freq="h")).assign_attrs(step="1h")
    fit = quick_fit("A1", network)
    sizes = [fit.map(resolution=60, date=date).sizes["time"] for date in ("2024-01-02", "2024-01-02T00:00")]
    assert sizes == [24, 1]


@pytest.mark.parametrize(("days", "from_top"), [(50, 1), (51, 2), (100, 2), (350, 7), (365, 8)])
def test_the_us_percentile_follows_the_table_of_appendix_n(days, from_top):
    assert make_plan(FigureOptions(rule="us-pm2.5"), "log").rank(days) == days - from_top
