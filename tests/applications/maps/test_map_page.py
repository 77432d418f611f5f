"""The map's page, in Chromium."""

import shutil

import numpy as np
import pytest
import shapely
import xarray as xr
from grids import quick_fit, small_grid
from matplotlib.colors import to_rgb
from playwright.sync_api import sync_playwright
from synthetic import simulated_network

import airkrige as ak
from airkrige.applications.maps import page as map_page
from airkrige.applications.maps.pictures import extent, scale

NAME = '</script><img src=x onerror="document.title=1"> & Co'


@pytest.fixture(scope="module")
def opened(tmp_path_factory):
    """The map, its page as made from its file, and all that the page requested or complained of."""
    if not (program := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not on PATH")
    folder, zones = tmp_path_factory.mktemp("page"), {NAME: shapely.box(400, 5000, 450, 5100)}
    fit = quick_fit("C", simulated_network("C", days=12).assign_attrs(value_name=NAME))
    result = fit.map(small_grid(), limit=40, zones=zones, draws=40)
    ak.save_map(result, folder / "map.nc")
    ak.save_map_page(xr.load_dataset(folder / "map.nc"), folder / "map.html")
    with sync_playwright() as playwright:
        flags = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
        page, events = playwright.chromium.launch(executable_path=program, args=flags).new_page(), []
        page.on("request", lambda request: events.append(request.url.rpartition("/")[2]))
        for kind in ("pageerror", "console"):
            page.on(kind, lambda event: events.append(str(event)))
        page.goto((folder / "map.html").as_uri())
        page.wait_for_selector("body[data-ready]")
        yield result, page, events


def point_at(page, result, x, y):
    """Return the values that are shown, and the colour of the map, at a place."""
    (east, north), box = extent(result), page.locator("canvas").bounding_box()
    across, down = (x - east[0]) / np.ptp(east), (north[1] - y) / np.ptp(north)
    page.mouse.move(box["x"] + across * box["width"], box["y"] + down * box["height"])
    read = "(c, [x, y]) => [...c.getContext('2d').getImageData(x * c.width, y * c.height, 1, 1).data]"
    rows = dict(row.split("\t") for row in page.locator("#values tr").all_inner_texts())
    return rows, np.array(page.locator("canvas").evaluate(read, [across, down])[:3]) / 255


def test_the_pointer_and_the_slider_give_the_maps_own_values(opened):
    result, page, _ = opened
    rows, _ = point_at(page, result, 435, 5090)
    assert float(rows[f"Period mean of {NAME} (µg/m³)"]) == pytest.approx(result.period_mean[2, 1].item(), rel=0.006)
    assert rows["Zone"] == NAME
    colours, norm = scale(result, "mean")
    for day in (3, 11):
        page.locator("#day").fill(str(day))
        rows, colour = point_at(page, result, 485, 5010)
        cell = result.isel(time=day, y=0, x=3)
        assert page.inner_text("#when") == f"2024-01-{day + 1:02}" and "Zone" not in rows
        assert float(rows[f"Mean of {NAME} (µg/m³)"]) == pytest.approx(cell["mean"].item(), rel=0.006)
        assert float(rows[f"Probability of {NAME} above 40 µg/m³"][:-1]) == pytest.approx(
            100 * cell.prob_exceed.item(), abs=1
        )
        np.testing.assert_allclose(colour, to_rgb(colours(norm(float(cell["mean"])))), atol=0.03)
    station = result.isel(time=11, station=int(result.station_mean.isel(time=11).argmax("station")))
    rows, _ = point_at(page, result, float(station.station_x), float(station.station_y))
    assert float(rows[f"Observed at {station.station_name.item()}"]) == pytest.approx(
        station.station_mean.item(), rel=0.006
    )


def test_it_loads_nothing_and_names_stay_text(opened):
    _, page, events = opened
    assert [event for event in events if "willReadFrequently" not in event] == ["map.html"]
    assert page.title() == f"Map of {NAME}" and page.locator("img").count() == 0
    assert page.locator("#zones td").first.inner_text() == NAME


def reopened(opened, result, path):
    ak.save_map_page(result, path)
    page = opened[1].context.browser.new_page()
    page.goto(path.as_uri())
    page.wait_for_selector("body[data-ready]")
    return page


@pytest.mark.parametrize("factor", [1e4, 1e-9])
def test_values_beyond_half_precision_keep_three_digits(opened, tmp_path, factor):
    result = opened[0].copy(deep=True)
    result["period_mean"].values *= factor
    rows, _ = point_at(reopened(opened, result, tmp_path / "map.html"), result, 435, 5090)
    shown = float(rows[f"Period mean of {NAME} (µg/m³)"])
    assert shown == pytest.approx(result.period_mean[2, 1].item(), rel=0.006, abs=0)


def test_a_large_map_shows_its_period_alone_or_coarser_cells_and_says_so(opened, tmp_path, monkeypatch):
    result, whole, _ = opened
    assert whole.locator("#omitted").count() == 0
    monkeypatch.setattr(map_page, "_MOST_VALUES", 300)
    page = reopened(opened, result, tmp_path / "period.html")
    assert "period alone" in page.inner_text("#omitted") and page.locator("#day").is_hidden()
    assert "coarser" not in page.inner_text("#omitted")
    days = result[["mean", "lower", "upper", "extrapolated", "extrapolated_daily"]]
    days = days.merge(result[["station_name", "station_x", "station_y"]])
    del days.attrs["period"], days.attrs["period_dates"]
    page = reopened(opened, days, tmp_path / "days.html")
    assert "one in about 2 " in page.inner_text("#omitted") and page.locator("#day").is_visible()
    page.locator("#day").fill("3")
    rows, _ = point_at(page, days.isel(x=[1, 3]), 435, 5090)
    assert float(rows[f"Mean of {NAME} (µg/m³)"]) == pytest.approx(days["mean"][3, 2, 1].item(), rel=0.006)
