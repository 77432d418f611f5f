import io

import numpy as np
import pytest
import xarray as xr
from grids import quick_fit, small_grid
from matplotlib.figure import Figure
from synthetic import simulated_network

import airkrige as ak
from airkrige.inference.stack import with_period_coverage


@pytest.fixture(scope="module")
def fit():
    return quick_fit("C", simulated_network("C", days=12).assign_attrs(value_name=r"PM10 $\bad$"))


@pytest.fixture(scope="module")
def result(fit):
    grid = small_grid(14)
    grid["height"][0, 0] = 50
    return fit.map(grid, rule="eu-pm10", outline=[[400, 5000], [495, 5000], [495, 5100], [400, 5100]])


def words(figure):
    figure.savefig(io.BytesIO(), format="png", dpi=30)
    return " ".join([text.get_text() for text in figure.texts] + [ax.get_title("left") for ax in figure.axes])


def test_a_panel_shows_the_values_and_greys_the_flagged_cells(fit, result, tmp_path):
    ak.save_map(result, tmp_path / "map.nc")
    for source in (result, xr.load_dataset(tmp_path / "map.nc")):
        ax = ak.plots.concentration_map(source, "upper", date="2024-01-03", ax=Figure().add_subplot())
        coloured, grey = (mesh.get_array() for mesh in ax.collections[:2])
        assert np.argwhere(coloured.mask).tolist() == np.argwhere(~grey.mask).tolist() == [[0, 0]]
        np.testing.assert_allclose(coloured[1:], result.upper[2, 1:])
        np.testing.assert_allclose(ax.collections[0].get_coordinates()[0, 0], [397.5, 4990])
        stations, readings = ax.collections[2], fit.network.value[2].dropna("station")
        np.testing.assert_allclose(stations.get_array(), readings)
        np.testing.assert_allclose(stations.get_offsets(), np.column_stack([readings.x, readings.y]))
        assert stations.norm is ax.collections[0].norm
        assert ax.texts[0].get_text() == f"{np.ptp(ax.lines[0].get_xdata()):g} km"
        assert len(ax.patches) == 1 and "µg/m³" in ax.get_title("left")


def test_sheets_say_what_they_show(result):
    period = words(ak.plots.map_sheet(result.assign_attrs(converged=0)))
    assert all(part in period for part in ("14 days, short of a year", "breaking eu-pm10", "NOT CONVERGED", "monitor"))
    day = words(ak.plots.map_sheet(result, date="2024-01-14"))
    assert "2024-01-14 (forecast)" in day and "NOT CONVERGED" not in day and "calendar" not in day


def test_each_scale_marks_its_own_limit(result):
    marks = [[text.get_text().split()[0] for text in ax.child_axes[0].texts] for ax in ak.plots.map_sheet(result).axes]
    assert marks == [["40"], ["40"], ["40"], ["35"], ["50"], []]


@pytest.mark.parametrize(("held", "poor"), [(9, False), (3, True)])
def test_poor_period_coverage_is_written_in_the_map_and_on_its_picture(fit, held, poor):
    assert "TOO NARROW" not in with_period_coverage(fit, held / 10, 10).map(small_grid(), draws=40).notes
    fit = quick_fit("D", fit.network)
    result = with_period_coverage(fit, held / 10, 10).map(small_grid(), draws=40)
    text = words(ak.plots.map_sheet(result))
    assert result.period_coverage == held / 10 and text.count(f"{held} of 10 held-out") == 1
    assert ("TOO NARROW" in result.notes) == ("TOO NARROW" in text) == poor


def test_a_single_cell_without_a_limit_is_drawn(fit):
    assert "Percentile 90" in words(ak.plots.map_sheet(fit.map(small_grid(shape=(1, 1)))))


@pytest.mark.parametrize(("variable", "message"), [("mean", "Choose one `date`"), ("period_man", "'period_mean'")])
def test_an_unclear_request_is_refused(result, variable, message):
    with pytest.raises(ak.InputError, match=message):
        ak.plots.concentration_map(result, variable)


def test_a_sheet_shows_itself_in_jupyter(result):
    assert ak.plots.map_sheet(result)._repr_png_().startswith(b"\x89PNG")
