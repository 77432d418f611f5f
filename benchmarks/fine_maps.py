"""A year at 1 km from Model E with altitude: time and memory as whole commands, and the accuracy of the map.

It needs the `networks/` of networks.py in `AIRKRIGE_DATA`, and beside it `gis/terrain-lombardy.tif`,
`gis/terrain-italy.tif` and `gis/population-lombardy.tif`. `AIRKRIGE_REGIONS` names ISTAT's shapefile of Italy's 20
regions. A fit that is in the folder already is used again.
"""

import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import xarray as xr
from measuring import Figure, run, within
from networks import FOLDER, ITALY, LOMBARDY

import airkrige as ak
from airkrige.applications.maps import figures
from airkrige.applications.maps.inputs import open_inputs
from airkrige.applications.maps.options import MapOptions
from airkrige.data.grids.times import Period
from airkrige.inference.prediction.predictor import Predictor

GIS = FOLDER.parent / "gis"
TERRAIN = {LOMBARDY: GIS / "terrain-lombardy.tif", ITALY: GIS / "terrain-italy.tif"}
REGIONS = os.environ.get("AIRKRIGE_REGIONS", str(GIS / "istat.shp"))


def fitted(name: str, folder: Path) -> Path:
    if not (path := folder / name / "altitude" / "fit.nc").exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        layers = {"altitude": TERRAIN[name]}
        network = ak.read_network(FOLDER / f"{name}.parquet", value="value", crs="EPSG:32632", layers=layers)
        ak.Model("E", network, trend="~ altitude").fit(seed=1, progress=False).save(path)
    return path


def mapped(name: str, folder: Path, *flags):
    common = ["--layer", f"altitude={TERRAIN[name]}", "--rule", "eu-pm10", "--overwrite"]
    return run("map", fitted(name, folder), *common, *flags, "--out", folder / name / "map.nc")


def lombardy(folder: Path, u: float) -> Iterator[Figure]:
    zones = "--zones", "lombardy", "--population", GIS / "population-lombardy.tif"
    done = mapped(LOMBARDY, folder, "--resolution", 1, "--no-daily", *zones)
    yield within("Lombardy's year at 1 km, period figures, 12 provinces with population", done, u, 80)


def italy(folder: Path, u: float) -> Iterator[Figure]:
    zones = "--zones", REGIONS, "--zone-name", "DEN_REG"
    period = mapped(ITALY, folder, "--resolution", 1, "--no-daily", *zones)
    yield within("Italy's year at 1 km, period figures, 20 regions", period, u, 900, 4000)
    tenth, daily = (mapped(ITALY, folder, "--resolution", side, *zones) for side in (10**0.5, 1))
    yield within("the same with every day's figures", daily, u, 1500, 4000)
    time, memory = daily.seconds / tenth.seconds, daily.peak_mb / tenth.peak_mb
    measured = f"{time:.1f} times the time, {memory:.2f} times the memory"
    yield Figure("the same against a tenth of the cells", measured, "≤ 11, ≤ 1.5", time <= 11 and memory <= 1.5)


def _differences(errors: np.ndarray, allowed: float, form: str) -> tuple[str, str, bool]:
    measured = f"{np.median(errors):{form}} at the median, {errors.max():{form}} at worst"
    return (
        f"{measured}; {np.mean(errors > allowed):.1%} over {allowed:{form}}",
        f"≤ {allowed:{form}}",
        errors.max() <= allowed,
    )


def agreement(folder: Path, cells: int = 200) -> Iterator[Figure]:
    """Set the map that `italy` left against the exact predictions from every station, and look for seams in it."""
    fit, rng = ak.load_fit(fitted(ITALY, folder)), np.random.default_rng(0)
    options = MapOptions(resolution=1, zones=REGIONS, zone_name="DEN_REG", layers={"altitude": TERRAIN[ITALY]})
    result = xr.open_dataset(folder / ITALY / "map.nc", engine="h5netcdf")
    mean, chance = (result[name].where(result["extrapolated"] == 0).values for name in ("period_mean", "prob_break"))
    # Half of the cells are drawn from where the verdict is in doubt.
    pools = np.flatnonzero(np.isfinite(mean)), np.flatnonzero(np.abs(chance - 0.5) < 0.4)
    chosen = np.unique([rng.choice(pool, cells // 2) for pool in pools])
    with open_inputs(fit.network, {"altitude": "The trend"}, None, options) as grid:
        sites, places = grid.sites(chosen), np.column_stack([grid.x.ravel(), grid.y.ravel()])
    engine = Predictor.of([(1.0, fit.internal.posterior.with_neighbours(0))], [None], sites.time.values[-1])
    plan = figures.make_plan(replace(options, rule="eu-pm10"), fit.transform)
    errors = np.abs(mean.flat[chosen] / engine.distribution(sites).mean.mean(0) - 1)
    yield Figure("period means, against those from every station", *_differences(errors, 0.01, ".2%"))
    plan = replace(plan, periods=[Period(slice(None), 0, True, "")], draws=1024, seed=0)
    # Independent draws share no code with the map's, but their own error is as large as the difference sought.
    references = {
        "independent": figures.period_figures(figures.statistics(engine.draw(sites, plan.draws, rng), plan), plan),
        "stratified": {name: each[0] for name, each in figures.drawn_figures(engine, None, sites, plan).items()},
    }
    for kind, reference in references.items():
        errors = np.abs(chance.flat[chosen] - reference["prob_break"])
        yield Figure(f"`prob_break`, against {plan.draws:,} {kind} draws", *_differences(errors, 0.05, ".3f"))
    width = result["period_mean_upper"] - result["period_mean_lower"]
    errors = np.abs(width.values.flat[chosen] / (reference["period_mean_upper"] - reference["period_mean_lower"]) - 1)
    yield Figure("the width of `period_mean`'s interval, against the latter", _differences(errors, 0.05, ".1%")[0])
    borders = np.diff(fit.internal.posterior.problem.neighbourhoods.of(places).reshape(mean.shape)) != 0
    # Terrain makes steps of its own, so the median shows a seam best.
    across, usual = (np.nanmedian(np.abs(np.diff(mean))[where]) for where in (borders, ~borders))
    yield Figure("the median step across a neighbourhood's border, against any", f"{across:.2f} against {usual:.2f}")
