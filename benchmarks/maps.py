"""What a map's approximations change: its neighbourhoods, its stratified draws and its samples of a zone."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import xarray as xr
from commands import Files
from measuring import Figure, markdown
from networks import FOLDER, ITALY, LOMBARDY, REGIONS, TERRAIN, load

import airkrige as ak
from airkrige.applications.maps import figures
from airkrige.applications.maps.inputs import open_inputs
from airkrige.applications.maps.options import DRAWS, ZONE_CELLS, FigureOptions, MapOptions
from airkrige.data.datasets.catalogue import dataset_zones
from airkrige.data.grids.outline import read_outline
from airkrige.data.grids.times import Period
from airkrige.inference.prediction.distribution import Distribution
from airkrige.inference.prediction.kriging import Kriging
from airkrige.inference.prediction.predictor import Predictor

CASES = [
    ("lombardy-pm10-2019", "E"),
    ("lombardy-no2-2019", "E"),
    ("lombardy-pm25-2019", "D"),
    ("lombardy-pm10-2019", "A1"),
]
FIGURES = ("prob_mean_above", "period_mean_upper", "days_above_upper", "percentile", "percentile_upper")
STATIONS, SITES = 30, 20

STEPS, WIDTHS, REFERENCE = 30, (40, 80, 180), 400


def _differences(errors: np.ndarray, allowed: float, form: str) -> tuple[str, str, bool]:
    measured = f"{np.median(errors):{form}} at the median, {errors.max():{form}} at worst"
    return (
        f"{measured}; {np.mean(errors > allowed):.1%} over {allowed:{form}}",
        f"≤ {allowed:{form}}",
        errors.max() <= allowed,
    )


def agreement(out: Path, cells: int = 200) -> Iterator[Figure]:
    """Set the map of Italy's year against the exact predictions from every station, and look for seams in it."""
    files = Files(out)
    fit, rng = ak.load_fit(files["fit-italy"] / "E" / "fit.nc"), np.random.default_rng(0)
    options = MapOptions(resolution=1, zones=REGIONS, zone_name="DEN_REG", layers={"altitude": TERRAIN[ITALY]})
    result = xr.open_dataset(files["map-italy"] / "map.nc", engine="h5netcdf")
    mean, chance = (result[name].where(result["extrapolated"] == 0).values for name in ("period_mean", "prob_break"))
    # Half of the cells are drawn from where the verdict is in doubt.
    pools = np.flatnonzero(np.isfinite(mean)), np.flatnonzero(np.abs(chance - 0.5) < 0.4)
    chosen = np.unique([rng.choice(pool, cells // 2) for pool in pools])
    with open_inputs(fit.network, {"altitude": "The trend"}, None, options) as grid:
        sites, places = grid.sites(chosen), np.column_stack([grid.x.ravel(), grid.y.ravel()])
    engine = Predictor.of([(1.0, fit.internal.posterior.on(neighbours=0))], [None], sites.time.values[-1])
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


def standard_errors(runs: list[dict[str, np.ndarray]]) -> np.ndarray:
    return np.array([np.sqrt(np.var([run[name] for run in runs], 0, ddof=1).mean()) for name in FIGURES])


def _draws_of(name: str, model: str, counts: tuple[int, ...]) -> Iterator[list]:
    network = ak.read_network(FOLDER / f"{name}.parquet", value="value", crs="EPSG:32632", covariates=[])
    order = np.random.default_rng(0).permutation(network.sizes["station"])
    fitted, sites = (network.isel(station=np.sort(part)) for part in (order[:STATIONS], order[-SITES:]))
    fit = ak.Model(model, fitted).fit(seed=1, progress=False, cores=1)
    predictor = fit.internal.predictor(network.time.values[-1], components=4, cores=1)
    limit = float(np.median(predictor.distribution(sites).mean.mean(0)))
    plan = figures.make_plan(FigureOptions(limit=limit), fit.transform)
    plan = replace(plan, periods=[Period(slice(None), 0, True, "")])
    draws = (predictor.draw(sites, DRAWS, np.random.default_rng(seed)) for seed in range(16))
    independent = standard_errors([figures.period_figures(figures.statistics(each, plan), plan) for each in draws])
    for count in counts:
        # The sites share these draws' random numbers, so their error takes more seeds to _draws_of.
        runs = [figures.drawn_figures(predictor, 1, sites, replace(plan, draws=count, seed=seed)) for seed in range(48)]
        yield [name, model, count, *(f"{ratio:.2f}" for ratio in standard_errors(runs) / independent)]


def draws(counts: tuple[int, ...] = (DRAWS // 2, DRAWS)) -> str:
    """Divide the Monte Carlo error of so many stratified draws by that of 512 independent ones.

    Each model is fitted to 30 of a network's stations, and drawn over the whole year at 20 others. The limit is the
    median of their means, so that verdicts are in doubt.
    """
    rows = [row for case in CASES for row in _draws_of(*case, counts)]
    return markdown(["network", "model", "draws", *FIGURES], rows)


def zone_samples(seeds: int = 20) -> str:
    """Measure how much the interval of Lombardy's mean widens because it is drawn at a sample of its cells."""
    network = load(LOMBARDY).sel(time=slice("2019-02"))
    fit = ak.Model("E", network, trend="~ 1").fit(seed=1, cores=1, progress=False)
    zones = {"Lombardy": read_outline(dataset_zones("lombardy"), fit.network, [], True)}
    widths = np.empty((seeds, 2))
    for seed in range(seeds):
        for column, most in enumerate((ZONE_CELLS, 10_000)):
            found = fit.map(resolution=5, zones=zones, zone_cells=most, daily=False, seed=seed, cores=1)
            widths[seed, column] = (found["zone_period_mean_upper"] - found["zone_period_mean_lower"])[0].item()
    changes = widths[:, 0] / widths[:, 1] - 1
    error = changes.std(ddof=1) / np.sqrt(seeds)
    return f"{ZONE_CELLS} of {found['zone_cells'][0].item():,} cells: {changes.mean():+.1%}, standard error {error:.1%}"


def _changes(name: str, model: str) -> list[str]:
    """Return for each width the root mean square change of a mean, as a share of its sd, and the sd's mean growth."""
    whole = load(name)
    first = (whole.sizes["time"] - STEPS) // 2
    train, sites = ak.split_stations(whole.isel(time=slice(first, first + STEPS)), list(whole.station.values[::5]))
    fit = ak.Model(model, train, solver="composite").fit(seed=1, min_ess=100, cores=1, progress=False)

    def predict(width: int) -> Distribution:
        kriging = Kriging(fit.internal.posterior.centre.on(neighbours=width), cores=1)
        kriging.whole = False
        return kriging.distribution(sites)

    reference, row = predict(REFERENCE), [name, model]
    for found in map(predict, WIDTHS):
        change = np.sqrt(np.nanmean(((found.means - reference.means) / reference.sds) ** 2))
        row.append(f"{change:.3f}, {np.nanmean(found.sds / reference.sds) - 1:+.2%}")
    return row


def neighbourhoods() -> str:
    """Measure what predicting from a neighbourhood alone changes, as when a station is left out.

    Each model is fitted to Italy's middle 30 days, without every fifth station. Those are predicted at one draw.
    """
    header = ["network", "model", *(f"{width} stations" for width in WIDTHS)]
    return markdown(header, [_changes(ITALY, model) for model in ("E", "A3-1")])
