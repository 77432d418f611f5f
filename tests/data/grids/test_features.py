import zipfile

import numpy as np
import pytest
import shapely
from gis import write_features
from hypothesis import given, settings
from hypothesis import strategies as st
from synthetic import simulated_network

import airkrige as ak
from airkrige.data.datasets.catalogue import dataset_zones
from airkrige.data.grids.axes import Axes
from airkrige.data.grids.features import parse_where
from airkrige.data.grids.outline import read_outline, read_zones
from airkrige.data.grids.shapes import shares

NETWORK = simulated_network(days=3)
BOXES = [(400, 5000, 450, 5100), (420, 5020, 440, 5040), (450, 5000, 500, 5050)]
COLUMNS = {"REGION": ["Lombardia", "Lombardia", "Valle d'Aosta"], "NAME": ["Forlì", "City", "Forlì"]}


def outline(source, where=None):
    return read_outline(source, NETWORK, parse_where(where))


@pytest.mark.parametrize("name", ["a.shp", "a.zip", "a.gpkg", "a.geojson"])
@pytest.mark.parametrize("crs", [3035, 4326])
def test_every_format_and_system_gives_the_union_of_the_chosen_features(tmp_path, name, crs):
    write_features(tmp_path / name.replace("zip", "shp"), BOXES, crs, **COLUMNS)
    if name == "a.zip":
        with zipfile.ZipFile(tmp_path / name, "w") as archive:
            for part in set(tmp_path.iterdir()) - {tmp_path / name}:
                archive.write(part, f"folder/{part.name}")
    assert outline(tmp_path / name).area == pytest.approx(7500, rel=1e-4)
    assert outline(tmp_path / name, "region=lombardia").symmetric_difference(shapely.box(*BOXES[0])).area < 1
    assert outline(tmp_path / name, ["REGION!=Lombardia", "NAME=Forlì,City"]).area == pytest.approx(2500, rel=1e-4)
    zones = read_zones(tmp_path / name, "NAME", NETWORK, [], True)
    assert {name: round(zone.area) for name, zone in zones.items()} == {"Forlì": 7500, "City": 400}


def test_unclear_files_are_refused_with_a_cure(tmp_path):
    shapefile, package = write_features(tmp_path / "a.shp", BOXES, **COLUMNS), tmp_path / "a.gpkg"
    for layer, box in zip(("regions", "cities"), BOXES, strict=False):
        write_features(package, [box], layer=layer)
    assert round(outline(f"{package}:cities").area) == 400
    for call, message in (
        (lambda: outline(package), "Name one, as in a.gpkg:regions"),
        (lambda: outline(shapefile, "REGION=Lombardy"), "Did you mean 'Lombardia'"),
        (lambda: outline(shapefile, "COUNTRY=IT"), "no column 'COUNTRY'"),
        (lambda: outline(tmp_path / "a.dbf"), "Give the .shp"),
        (lambda: read_zones(shapefile, None, NETWORK, [], True), "`zone_name`: 'REGION'"),
        (lambda: (tmp_path / "a.prj").unlink() or outline(shapefile), "a.shp has no coordinate system"),
    ):
        with pytest.raises(ak.InputError, match=message):
            call()


@pytest.mark.parametrize("zipped", [False, True])
@pytest.mark.parametrize("name", ["a.shp", "a.gpkg", "a.fgb", "a.geojson"])
def test_a_file_cannot_lead_gdal_to_another(tmp_path, name, zipped):
    def given():
        if not zipped:
            return path
        with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
            for part in path.parent.iterdir():
                archive.write(part, part.name)
        return tmp_path / "a.zip"

    (path := tmp_path / "own" / name).parent.mkdir()
    write_features(path, BOXES, **COLUMNS)
    assert outline(given()).area == pytest.approx(7500, rel=1e-4)
    source = f"<SrcDataSource>{write_features(tmp_path / 'other.shp', BOXES, **COLUMNS)}</SrcDataSource>"
    path.write_text(f'<OGRVRTDataSource><OGRVRTLayer name="other">{source}</OGRVRTLayer></OGRVRTDataSource>')
    with pytest.raises(ak.InputError, match=f"{name} is not"):
        outline(given())


def test_neighbours_leave_no_slivers_between_them_and_a_true_hole_stays():
    provinces = shapely.from_geojson(dataset_zones("lombardy").read_text())
    exact, found = shapely.union_all(shapely.get_parts(provinces)), outline(dataset_zones("lombardy"))
    assert len(shapely.get_rings(shapely.get_parts(found))) == len(shapely.get_rings(shapely.get_parts(exact))) > 1


@settings(max_examples=20)
@given(st.integers(0, 10**6))
def test_shares_of_cells_are_those_of_cutting_each_cell(seed):
    rng = np.random.default_rng(seed)
    area = shapely.union_all(shapely.buffer(shapely.points(rng.uniform(0, 20, (3, 2))), rng.uniform(0.1, 9, 3)))
    # A hole whose sides lie on the edges, in a grid of uneven columns that the area overhangs.
    area, x, y = area - shapely.box(4, 5, 9, 8), np.arange(0, 4.5, 0.25) ** 2, np.arange(17.0)[::-1]
    cells = shapely.box(x[:-1], y[:-1, None], x[1:], y[1:, None])
    expected = shapely.area(shapely.intersection(area, cells)) / shapely.area(cells)
    found = shares(area, Axes(x, y, "km", ""))
    np.testing.assert_allclose(found, expected, atol=1e-9)
    assert not found[expected == 0].any() and not shares(shapely.Polygon(), Axes(x, y, "km", "")).any()
