import io
from dataclasses import dataclass
from itertools import pairwise

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure

from airkrige import plots
from airkrige.base.errors import InputError
from airkrige.evaluation.scoring.scores import score

pytestmark = pytest.mark.filterwarnings("error")


@dataclass
class TrueFit:
    """The model that `simulated` draws from by default."""

    network: xr.Dataset
    name: str = "C"

    def correlation(self, distance_km, lag):
        shared = 0.25 / (0.25 + 0.15**2) * np.exp(-distance_km / 80) * 0.6**lag
        return np.where((distance_km == 0) & (lag == 0), 1, shared)

    def residuals(self):
        return np.log(self.network["value"]) - 3.5


@pytest.fixture
def ax():
    return Figure(figsize=(7, 4), layout="constrained").add_subplot()


def arguments(name, network, prediction, held_out, model="C"):
    if name == "score_boxplots":
        return (score(prediction, held_out).reset_index().assign(model=model),)
    if name in ("correlation_surface", "correlation_check"):
        return (TrueFit(network, model),)
    gaps = dict.fromkeys(["behind_best", "behind_best_lower", "behind_best_upper"], 0.0)
    criteria = pd.DataFrame(gaps | {"kind": "model", "stars": 3, "p_best": 1.0, "converged": True}, [model])
    periods = {"observed": 30.0, "mean": 28.0, "lower": 25.0, "upper": 29.0, "covered": 0.0, "fitted": False}
    index = pd.MultiIndex.from_tuples([(model, "b")], names=["model", "station"])
    special = {
        "behind_best": (criteria,),
        "period_means": (pd.DataFrame(periods, index), model),
        "prediction_series": (prediction, held_out, held_out["station"].values[0]),
        "pit_histogram": (prediction, held_out),
    }
    return special.get(name, (network,))


def medians(ax):
    return np.array(next(part for part in ax.collections if part.get_gid() == "medians").get_segments())


@pytest.mark.parametrize("name", sorted({*plots.__all__} - {"concentration_map", "map_sheet"}))
def test_every_plot_draws_sparse_data_and_odd_names_literally(name, ax, simulated, predicted):
    odd = r"_a $\x$ <b>"
    network, prediction, held_out = (
        data.assign_coords(station=[odd, "b", "c"]).assign_attrs(value_name=odd)
        for data in (simulated(3, 400, gaps=0.7), *predicted())
    )
    settings = dict(mpl.rcParams.copy())
    assert getattr(plots, name)(*arguments(name, network, prediction, held_out, odd), ax=ax) is ax
    assert dict(mpl.rcParams.copy()) == settings
    picture = io.StringIO()
    with mpl.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(picture, format="svg")
    with_names = "station", "gap", "score", "prediction", "behind", "period"
    shows_names = name.startswith(with_names) or name.endswith(("surface", "n_check"))
    assert (r"_a $\x$ &lt;b&gt;" in picture.getvalue()) == shows_names


def test_the_clouds_curve_follows_the_true_correlation(ax, simulated):
    network = simulated(30, 1000)
    apart, curve = plots.correlation_cloud(network, ax=ax).lines[0].get_data()
    np.testing.assert_allclose(curve, TrueFit(network).correlation(apart, 0), atol=0.1)


def test_without_axes_a_pyplot_figure_is_made(simulated):
    with plt.ioff():
        ax = plots.gap_chart(simulated())
    assert plt.fignum_exists(ax.figure.number)
    plt.close(ax.figure)


@pytest.mark.parametrize("plot", [plots.station_boxplots, plots.gap_chart])
def test_the_names_of_300_stations_do_not_overlap(plot, ax, simulated):
    plot(simulated(300, 20, gaps=0.7), ax=ax).figure.draw_without_rendering()
    boxes = [label.get_window_extent() for label in ax.get_yticklabels()]
    assert len(boxes) > 10
    assert not any(upper.overlaps(lower) for upper, lower in pairwise(boxes))
    assert "300 in all" in ax.get_ylabel()


def test_boxplots_and_gaps_sit_beside_their_own_names(ax, network_of):
    network = network_of([[1, 10, np.nan], [2, 20, np.nan], [6, np.nan, np.nan]])
    plots.station_boxplots(network, limit=50, ax=ax)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["s1", "s0", "s2"]
    np.testing.assert_allclose(medians(ax).mean(axis=1), [[15, 0], [2, 1]])
    assert ax.get_xlim()[1] > 50
    chart = plots.gap_chart(network.isel(station=[2, 0, 1]), Figure().add_subplot())
    assert [label.get_text() for label in chart.get_yticklabels()] == ["s0", "s1", "s2"]
    assert (chart.images[0].get_array()[..., 2] == 0).sum(axis=1).tolist() == [0, 1, 3]


def test_the_map_shows_both_groups_and_the_border(ax, simulated):
    network = simulated()
    plots.station_map(network.isel(station=slice(9)), network.isel(station=slice(9, None)), [[0, 0], [200, 90]], ax)
    points = np.vstack([dots.get_offsets() for dots in ax.collections])
    np.testing.assert_array_equal(points, np.c_[network["x"], network["y"]])
    assert ax.get_xlim()[1] > 200


def test_the_true_model_passes_through_the_observed_correlations(ax, simulated):
    fit = TrueFit(simulated(10, 3000))
    curve, points, _ = plots.correlation_check(fit, [1], ax).lines
    np.testing.assert_allclose(points.get_ydata(), np.interp(points.get_xdata(), *curve.get_data()), atol=0.04)


@pytest.mark.parametrize(
    ("correlation", "lowest"),
    [
        (lambda h, lag: np.exp(-h / 80) * (-0.7) ** lag, -1),
        (lambda h, lag: (lag == 0) * 0.8, 0),
        (lambda h, lag: 0.5, 0),
    ],
    ids=["alternating", "white", "constant"],
)
def test_the_surface_takes_any_correlation(ax, simulated, correlation, lowest):
    fit = TrueFit(simulated())
    fit.correlation = correlation
    plots.correlation_surface(fit, ax=ax).figure.draw_without_rendering()
    assert ax.collections[0].levels[[0, -1]].tolist() == [lowest, 1]


def test_the_series_marks_the_readings_outside_the_interval(ax, predicted):
    prediction, held_out = predicted()
    held_out["value"][:, 1] = prediction["median"][:, 1]
    held_out["value"][3, 1] = 9999
    assert plots.prediction_series(prediction, held_out, "s1", ax).lines[-1].get_ydata().tolist() == [9999]


def test_pit_bars_lean_when_predictions_are_too_low(ax, predicted):
    prediction, held_out = predicted()
    bars = plots.pit_histogram(prediction, held_out.assign(value=prediction["upper"]), 5, ax).patches
    assert [bar.get_height() for bar in bars] == [0, 0, 0, 0, 1]


def test_score_boxplots_keep_the_order_of_the_models(ax):
    table = pd.DataFrame({"model": list("CCCAAA"), "station": list("xyzxyz"), "crps": [1, 2, 6, 7, np.nan, 9]})
    plots.score_boxplots(table.set_index(["model", "station"]), "crps", ax)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["C", "A"]
    np.testing.assert_allclose(medians(ax).mean(axis=1), [[2, 0], [8, 1]])


def test_bad_input_is_refused_before_a_figure_is_opened(simulated, predicted):
    network, (prediction, held_out), before = simulated(times=5), predicted(), plt.get_fignums()
    for draw, message in (
        (lambda: plots.prediction_series(prediction, held_out, "S1"), "Did you mean 's1'"),
        (lambda: plots.score_boxplots(score(prediction, held_out)), "column 'model'"),
        (lambda: plots.score_boxplots(score(prediction, held_out).assign(model="C"), "RMSE"), "Did you mean 'rmse'"),
        (lambda: plots.station_map(network, outline=[1, 2, 3]), "outline"),
        (lambda: plots.correlation_cloud(network), "in common"),
        (lambda: plots.autocorrelation_boxplots(network), "longer period"),
        (lambda: plots.correlation_check(TrueFit(network), [-1]), "lags"),
        (lambda: plots.correlation_surface(TrueFit(network), max_lag=0), "max_lag"),
    ):
        with pytest.raises(InputError, match=message):
            draw()
    assert plt.get_fignums() == before
