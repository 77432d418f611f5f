"""A network's review: from a fit and the options to the tables of closings, openings and areas."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely
import xarray as xr

from airkrige.applications.design import areas
from airkrige.applications.design.options import DesignOptions
from airkrige.applications.design.protection import protections
from airkrige.applications.design.search import BANDS, DRAWS, Targets, Variances, variance_scale
from airkrige.applications.maps.covariates import screen_cells
from airkrige.applications.maps.figures import make_plan
from airkrige.applications.maps.inputs import open_inputs, read_areas
from airkrige.applications.maps.labels import TOO_NARROW, lacks_site_effects
from airkrige.applications.maps.mapping import make_map
from airkrige.applications.maps.options import MapOptions
from airkrige.applications.maps.zones import check_population, sample_cells
from airkrige.base.errors import InputError, warn
from airkrige.base.machine import require_memory
from airkrige.base.names import counted, listing
from airkrige.base.runtime.display import Displayed, Facts
from airkrige.base.runtime.progress import progress_bar
from airkrige.base.threads import thread_count, thread_map
from airkrige.data.coordinates.geometry import positions
from airkrige.data.coordinates.projection import DEGREES, convert
from airkrige.data.grids import times
from airkrige.data.grids.grid import Grid
from airkrige.data.grids.interpolation import OFTEN, interpolate
from airkrige.data.grids.layers import layer_sources
from airkrige.data.grids.outline import read_outline
from airkrige.data.kinds import station_kinds
from airkrige.data.layout import covariate_names, in_cells
from airkrige.data.network import time_step
from airkrige.data.reading import read_sites
from airkrige.inference.prediction.distribution import CELL_DIMS
from airkrige.inference.prediction.extrapolation import flag_sites
from airkrige.inference.predictive import Predictive, model_inputs
from airkrige.models.ops.arrays import pieces

# New sites are searched for among this many candidates, by their worth to this many targets.
SEARCHED = 2000
# The variances are checked against the whole model's draws, at a sample of the targets.
_CHECKED, _CHECK_DRAWS = 64, 120
_MOST_IN_OWN_CELL = 0.25
# From some targets' rows, and the variance that each candidate would remove there, to the worth of that.
Worth = Callable[[np.ndarray, np.ndarray], np.ndarray]
CAVEAT = (
    "A model knows nothing of siting law, of local sources, or of what else a station measures. "
    "This ranks places by statistics alone: it supports a review, and does not replace one."
)


@dataclass(repr=False)
class Design(Displayed):
    """What `design` found. The manual describes the tables, each of which is None unless it was asked for.

    `curve` has the uncertainty against the number of stations, and `stations` today's network.
    """

    quantity: str
    stations: pd.DataFrame
    curve: pd.DataFrame
    notes: list[str]
    borders: list[shapely.Geometry] = field(default_factory=list)
    close: pd.DataFrame | None = None
    add: pd.DataFrame | None = None
    doubt: pd.DataFrame | None = None
    areas: pd.DataFrame | None = None
    unrepresented: pd.DataFrame | None = None

    def summary(self) -> str:
        """Return the outcome in a few sentences."""
        text = f"With {counted(len(self.stations), 'station')}, {self.quantity} is {self.curve.uncertainty[0]:.3g}."
        for verb, table in (("Closing", self.close), ("Opening", self.add)):
            if table is not None and len(table):
                end = table.iloc[-1]
                text += f" {verb} {len(table)} takes it to {end.uncertainty:.3g}, {end.change_percent:+.1f}% on today."
            elif table is not None and verb == "Closing":
                text += " No station can close, since all are protected."
        return text

    def _facts(self) -> Facts:
        return Facts("Review of a network", {"outcome": self.summary(), "notes": "\n".join(self.notes)}, None, "")


def make_design(
    fit: Predictive, grid: Any, asked: DesignOptions, options: MapOptions, cores: int | None, progress: bool
) -> Design:
    """Review a fit's network; see `fit.design`."""
    _check(fit, asked, options)
    network, plan = fit.network, make_plan(options, fit.transform)
    options = replace(read_areas(network, grid, options), seed=plan.seed)
    laid = any(each is not None for each in (grid, options.resolution, options.zones, options.population))
    with ExitStack() as stack:
        mapper = stack.enter_context(thread_map(thread_count(cores, np.inf)))
        review = _Review(fit, asked, options, cores)
        variances = Variances(fit.internal.posteriors, asked.figure == "daily", options.noise, mapper)
        targets = review.read_places(variances, asked.sites, "site")
        candidates = review.read_places(variances, asked.candidates, "candidate")
        if laid or asked.sites is None or (asked.add and asked.candidates is None):
            review.grid = stack.enter_context(open_inputs(network, model_inputs(fit)[0], grid, options))
        needs_map = review.grid is not None and bool(options.zones or (plan.rule and asked.add))
        cells = review.read_cells(variances, needs_map) if review.grid else None
        targets, candidates = targets or cells, candidates or cells
        assert targets
        with progress_bar(f"Model {fit.name}", progress) as bar:
            bar.stage("ranking the stations")
            design = review.close(variances, targets)
            if asked.add and candidates:
                bar.stage("searching for new sites")
                review.add(design, variances, targets, candidates)
            bar.stage("checking against the whole model")
            review.check(variances, targets)
        if needs_map and cells:
            # The zones' own figures are not needed, and are slow to draw.
            for_map = replace(options, zones=None, daily=False, period=True)
            mapped = make_map(fit, grid, for_map, cores=cores, progress=progress)
            review.notes += mapped.attrs["notes"].splitlines()
            if options.zones:
                review.represent(design, mapped)
            if plan.rule and asked.add and candidates:
                of_period = Variances(fit.internal.posteriors, False, options.noise, mapper)
                design.doubt = review.doubt(of_period, cells, candidates, mapped)
        elif plan.rule and asked.add:
            review.notes.append("The doubt about compliance is read from a map. Give a grid or `resolution` for it.")
    design.notes = list(dict.fromkeys([CAVEAT, *review.notes]))
    return design


def _check(fit: Predictive, asked: DesignOptions, options: MapOptions) -> None:
    if not (asked.close or asked.add or options.zones is not None):
        raise InputError("There is nothing to review. Give `close`, `add` or `zones`.")
    if asked.candidates is not None and not asked.add:
        raise InputError("`candidates` are places for new stations. Say how many with `add`.")
    if asked.close >= (d := int(fit.network["value"].notnull().any("time").sum())):
        raise InputError(f"`close` is {asked.close}, and the fit has {counted(d, 'station')}. Leave at least one open.")
    if any(link is not None for link in fit.internal.links):
        raise InputError("This fit draws on a second pollutant's network, which a review ignores. Fit it without one.")
    matrices = DRAWS * (BANDS if asked.figure == "daily" else 1)
    size = matrices * (48.0 * d**2 + 4.0 * SEARCHED**2 * bool(asked.add))
    require_memory(size, f"Reviewing {d:,} stations", "Fit one region at a time, or give `figure='period'`.")


class _Review:
    """The steps of a review, which share its settings, its `grid` if it has one, and its `notes`."""

    def __init__(self, fit: Predictive, asked: DesignOptions, options: MapOptions, cores: int | None) -> None:
        self.fit, self.network, self.asked, self.options, self.cores = fit, fit.network, asked, options, cores
        self.rule, self.rng = make_plan(options, fit.transform).rule, np.random.default_rng(options.seed)
        self.zones: dict[str, shapely.Geometry] = options.zones or {}
        self.outline = None if options.outline is None else read_outline(options.outline, fit.network, [], True)
        self.grid: Grid | None = None
        self.numbers = {key: number for number, key in enumerate(_identities(fit.network))}
        self.notes = [] if fit.converged else [f"NOT CONVERGED: {'; '.join(fit.problems)}."]
        for assumed in self.rule.check(self.network) if self.rule else ():
            self.caution(assumed)
        if asked.figure == "period" and lacks_site_effects(fit):
            self.notes.append(TOO_NARROW)
        self.reasons = protections(self.network, asked, self.rule, self.outline)

    def caution(self, text: str) -> None:
        warn(text)
        self.notes.append(text)

    def _read_sites(self, source: Any) -> xr.Dataset:
        """Read sites without the covariates that change in time, on which no variance here depends."""
        network, layers = self.network, self.options.layers or ()
        names = [name for name in covariate_names(network) if name not in layer_sources(layers)]
        changing = [name for name in names if pd.DataFrame(in_cells(network, name)).nunique().max() > 1]
        sites = read_sites(source, network.drop_vars(changing), **self.options.reading.given() | {"layers": layers})
        sites = sites.drop_vars("value", errors="ignore").reindex(time=network.time, method="nearest")
        # The trend still wants a value of each, so all sites get those of the network's middle.
        middle, shape = positions(network).mean(0)[:, None], (network.sizes["time"], sites.sizes["station"])
        given = {name: (CELL_DIMS, np.broadcast_to(interpolate(network, name, *middle), shape)) for name in changing}
        return sites.assign(given)

    def read_places(self, variances: Variances, source: Any, what: str) -> Targets | None:
        """Return the sites or the candidates, if there are any. Two places are one if they share name and position."""
        if source is None:
            return None
        sites = self._read_sites(source)
        numbers = [self.numbers.setdefault(key, len(self.numbers)) for key in _identities(sites)]
        places = variances.places(sites, np.array(numbers))
        far = flag_sites(self.network, sites, list(model_inputs(self.fit)[0])).mean(0) > OFTEN
        unfit = np.isnan(places).any(1) | (far & (what == "candidate"))
        cause = "lacking a covariate or extrapolated" if what == "candidate" else "lacking a covariate"
        if not len(kept := np.flatnonzero(~unfit)):
            raise InputError(f"Every {what} is {cause}. Check the covariates and their units.")
        if unfit.any():
            self.caution(
                f"Left out {counted(int(unfit.sum()), what)}, as {cause}: {listing(sites.station.values[unfit])}."
            )
        return Targets(places[kept], np.ones(len(kept)), lambda rows: sites.isel(station=kept[rows]))

    def read_cells(self, variances: Variances, needs_map: bool) -> Targets:
        """Return the cells that are not extrapolated, weighted by their people or else by their area."""
        grid = self.grid
        assert grid
        if needs_map and times.longer_than(grid.times, time_step(self.network), 366):
            raise InputError("Areas and compliance are judged on one year. Choose it with `start` and `end`.")
        needed, coordinates = model_inputs(self.fit)
        far = screen_cells(grid, [*needed, *coordinates])
        check_population(grid)
        cells, amounts = areas.cell_amounts(grid, grid.outline)
        weights, usable = amounts.get("people", amounts["km2"]), (grid.active & ~far).flat[cells]
        if not weights[usable].sum() > 0:
            raise InputError("Every cell is extrapolated or has no people. Check the covariates and `population`.")
        for text in grid.cautions:
            self.caution(text.replace(grid.source, Path(grid.source).name))
        self.notes += [text.replace(grid.source, Path(grid.source).name) for text in grid.notes]
        if not usable.all():
            share = f"{1 - weights[usable].sum() / weights.sum():.1%} of the {'people' if grid.population else 'area'}"
            self.notes.append(f"Cells that are extrapolated or lack a covariate count for nothing here: {share}.")
        self.cells = cells = cells[usable]
        parts = (cells[part] for part in pieces(len(cells), 2**21 / len(grid.times)))
        # A station in a cell shares its surroundings with the cell, but not the effect of its own site.
        places = np.vstack([variances.places(grid.sites(part), np.full(len(part), np.nan)) for part in parts])
        return Targets(places, weights[usable], lambda rows: grid.sites(cells[rows]))

    def members(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Mark the points in each zone, as (zone, point)."""
        return np.array([shapely.intersects_xy(zone, x, y) for zone in self.zones.values()], bool).reshape(-1, len(x))

    def located(self, places: np.ndarray) -> pd.DataFrame:
        """Return the columns x, y, lon, lat and zone."""
        x, y, crs = places[:, 1], places[:, 2], self.network.attrs["crs"]
        lon, lat = convert(x, y, crs, DEGREES) if crs else (np.nan, np.nan)
        zone = ["; ".join(np.array(list(self.zones), object)[own]) for own in self.members(x, y).T]
        return pd.DataFrame({"x": x, "y": y, "lon": lon, "lat": lat, "zone": zone})

    def close(self, variances: Variances, targets: Targets) -> Design:
        """Return a design with today's stations and the closings."""
        asked, used = self.asked, variances.stations[:, 0].astype(int)
        network = self.network.isel(station=used)
        if idle := sorted(set(self.network.station.values) - set(network.station.values)):
            self.notes.append(f"Stations with no usable reading are not counted: {listing(idle)}.")
        stations = self.located(variances.stations)
        stations.insert(0, "station", network.station.values)
        stations["coverage"] = network["value"].notnull().mean("time").values
        reasons = np.array([self.reasons.get(name, "") for name in stations["station"]], object)
        members = self.members(network.x.values, network.y.values)

        def alone(is_open: np.ndarray) -> np.ndarray:
            return (members & is_open)[(members & is_open).sum(1) == 1].any(0) & (not asked.empty_zones)

        # The curve runs on past the closings, to show what more of them would cost.
        order, path = variances.closings(targets, max(2 * asked.close, 10), lambda now: (reasons == "") & ~alone(now))
        closed = order[: asked.close]
        stations["closed"] = stations.index.isin(closed)
        reasons[alone(~stations["closed"].to_numpy()) & (reasons == "")] = "the last station of its zone"
        stations["protected"], sd = reasons, np.sqrt(path)
        curve = pd.DataFrame({"change": "close", "stations": len(used) - np.arange(len(sd)), "uncertainty": sd})
        borders = list(self.zones.values()) or ([] if self.outline is None else [self.outline])
        design = Design(self._quantity(), stations, curve, [], borders)
        if len(closed) < asked.close:
            cure = " Leave out `rule` to rank those that it protects too." if self.rule else ""
            self.caution(
                f"Only {len(closed)} of the {asked.close} stations can close, since the others are protected.{cure}"
            )
        if asked.close:
            table = stations.loc[closed, ["station", "x", "y", "lon", "lat", "zone", "coverage"]]
            design.close = _steps(table, "loss", sd[: len(closed) + 1], sd[0])
            self._judge_closed(design.close, used[closed])
        return design

    def _quantity(self) -> str:
        what, units = self.network.attrs["value_name"] or "concentration", self.network.attrs["units"]
        figure = f"a day's {what}" if self.asked.figure == "daily" else f"the period's mean {what}"
        where = "at a typical place in the area" if self.options.population is None else "where people live"
        where = where if self.asked.sites is None else "at the sites"
        return f"the uncertainty of {figure} {where}" + (f", in {units}," if units else "")

    def _judge_closed(self, table: pd.DataFrame, numbers: np.ndarray) -> None:
        """Add how well the other stations really predicted each closed one."""
        readings = self.network["value"].values[:, numbers]
        errors, closed = -readings, np.zeros(self.network["value"].shape, bool)
        closed[:, numbers] = np.isfinite(readings)
        if len(numbers):
            left_out = self.fit.internal.predictor(cores=self.cores, quick=True).left_out(wanted=closed)
            errors = errors + left_out.distribution[:, numbers].mean
        table["mean"] = np.nanmean(readings, 0)
        by_station = pd.DataFrame(errors)
        table["left_out_bias"], table["left_out_rmse"] = by_station.mean(), (by_station**2).mean() ** 0.5
        margin = np.maximum(areas.TOLERANCE * table["mean"], areas.tolerance_floor(self.network, self.rule))
        if len(missed := table["station"][table["left_out_bias"].abs() > margin]):
            self.notes.append(
                f"The other stations miss the mean of {listing(missed, 20)} by over {areas.TOLERANCE:.0%}. Such a "
                "station measures something that the model does not know, so consider `keep` for it."
            )
        if self.outline is not None and (far := (~shapely.intersects_xy(self.outline, table["x"], table["y"])).sum()):
            self.caution(f"{far} of the closings lie outside the outline. If they are not yours, give `keep_outside`.")

    def _sample(self, weights: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        return sample_cells(weights / weights.sum(), count, self.rng)

    def _choose(
        self, variances: Variances, stations: np.ndarray, candidates: Targets, targets: Targets, worth: Worth
    ) -> tuple[pd.DataFrame, np.ndarray]:
        """Choose sites for a sample of the targets. Return their table, and all the targets' variances as they open."""
        rows, shares = self._sample(targets.weights, SEARCHED)
        free = ~np.isin(candidates.places[:, 0], stations[:, 0])
        if self.asked.candidates is None and self.outline is not None:
            free &= shapely.intersects_xy(self.outline, *candidates.places[:, 1:3].T)
        if candidates.places is targets.places:
            # A cell that stands for many in the sample would win by what a station there tells of that cell alone.
            free[rows[shares > 2 * targets.weights[rows] / targets.weights.sum()]] = False
        if len(pool := np.flatnonzero(free)) < self.asked.add:
            raise InputError(f"`add` is {self.asked.add}, with {counted(len(pool), 'free candidate')}. Give more.")
        if len(pool) > SEARCHED:
            # Half of the sample goes by weight, so that it is dense in cities and still reaches everywhere.
            pool = pool[self._sample(candidates.weights[pool] + candidates.weights.mean(), SEARCHED)[0]]
        if len(rows) < len(targets.places) or len(pool) < free.sum():
            self.notes.append(
                f"New sites are searched for in samples of {SEARCHED:,} places, with `seed={self.options.seed}`."
            )
        sample, pooled = targets.places[rows], candidates.places[pool]
        chosen = pool[
            variances.openings(sample, stations, pooled, self.asked.add, lambda less: worth(rows, less) @ shares)
        ]
        table = self.located(candidates.places[chosen])
        if self.asked.candidates is not None:
            table["candidate"] = candidates.sites(chosen).station.values
        return table, variances.at(targets.places, np.vstack([stations, candidates.places[chosen]]), len(chosen))

    def add(self, design: Design, variances: Variances, targets: Targets, candidates: Targets) -> None:
        """Add the openings to a design."""
        stations = variances.stations[~design.stations["closed"]]
        table, path = self._choose(variances, stations, candidates, targets, lambda rows, removed: removed)
        sd = np.sqrt(np.average(path, 1, targets.weights))
        design.add = _steps(table, "gain", sd, design.curve["uncertainty"][0])
        curve = pd.DataFrame({"change": "add", "stations": len(stations) + np.arange(len(sd)), "uncertainty": sd})
        design.curve = pd.concat([design.curve, curve], ignore_index=True)
        gains = (path[0] - path[-1]) * targets.weights
        own = gains[np.isin(targets.places[:, 1:3] @ [1, 1j], table["x"] + 1j * table["y"])].sum() / gains.sum()
        if candidates is targets and own > _MOST_IN_OWN_CELL:
            self.caution(
                f"{own:.0%} of the gain lies in the new sites' own cells, each of which counts as one point. "
                "That favours the heaviest cells. Use smaller ones."
            )

    def doubt(self, variances: Variances, cells: Targets, candidates: Targets, mapped: xr.Dataset) -> pd.DataFrame:
        """Return where stations added to today's network would most cut the people, or the km², wrongly judged."""
        chance = np.nan_to_num(mapped["prob_break"].values.flat[self.cells]).astype(float)
        wrong, unit = np.minimum(chance, 1 - chance), "km2" if self.options.population is None else "people"
        if not (total := wrong @ cells.weights):
            return pd.DataFrame(
                columns=["order", "x", "y", "lon", "lat", "zone", f"{unit}_settled", f"{unit}_in_doubt"]
            )
        before = variances.at(cells.places, variances.stations)[0]

        def worth(rows: np.ndarray, removed: np.ndarray) -> np.ndarray:
            return areas.doubt_settled(chance[rows], removed / before[rows]) / np.maximum(wrong[rows], 1e-12)

        doubtful = cells._replace(weights=wrong * cells.weights)
        table, path = self._choose(variances, variances.stations, candidates, doubtful, worth)
        settled = areas.doubt_settled(chance, 1 - path / before) @ cells.weights
        table.insert(0, "order", np.arange(1, len(table) + 1))
        return table.assign(**{f"{unit}_settled": np.diff(settled), f"{unit}_in_doubt": total - settled[1:]})

    def represent(self, design: Design, mapped: xr.Dataset) -> None:
        """Add the areas of representativeness, and with a rule the exceedances outside them."""
        assert self.grid
        means = pd.Series(mapped["station_period_mean"].values, self.network.station.values, float)
        stations = design.stations.assign(mean=means[design.stations["station"]].to_numpy())
        members = self.members(stations["x"].to_numpy(), stations["y"].to_numpy())
        for kind in station_kinds(self.network, self.grid.held.keys() - set(self.options.set or ())):
            classes = pd.Series(in_cells(self.network, kind.name)[-1], self.network.station.values)[stations["station"]]
            if (local := classes.isin(kind.local).to_numpy() & members.any(0)).any():
                members &= ~local
                self.notes.append(
                    f"The map is of the background, so no area is given for {listing(stations['station'][local], 20)}."
                )
        if (sparse := stations["mean"].isna() & members.any(0)).any():
            sites = self.network.sel(station=stations["station"][sparse].to_numpy()).reindex(time=self.grid.times)
            engine = self.fit.internal.predictor(self.grid.times[-1], cores=self.cores)
            filled = sites["value"].fillna(sites["value"].copy(data=engine.distribution(sites).mean))
            stations.loc[sparse, "mean"] = filled.mean("time").values
            self.notes.append(f"The model fills the many gaps in the mean of {listing(sites.station.values)}.")
        if not (floor := areas.tolerance_floor(self.network, self.rule)):
            self.caution(
                f"The fit names no pollutant and unit that has a floor for the {areas.TOLERANCE:.0%} tolerance."
            )
        design.areas, unrepresented = areas.represent(self.grid, mapped, stations, members, floor)
        design.unrepresented = unrepresented if self.rule else None

    def check(self, variances: Variances, targets: Targets) -> None:
        """Note how today's uncertainty compares with the spread of the whole model's draws."""
        (rows, shares), steps, daily = (
            self._sample(targets.weights, _CHECKED),
            self.network.time,
            self.asked.figure == "daily",
        )
        sites, whole = targets.sites(rows).reindex(time=steps, method="nearest"), 0.0
        predictor = self.fit.internal.predictor(cores=self.cores, quick=True)
        for weight, member in zip(predictor.weights, predictor.members, strict=True):
            draws = member.sample(sites, _CHECK_DRAWS, self.rng, "time", self.options.noise)
            spread = np.nanmean(draws.var(0, ddof=1), 0) if daily else np.nanmean(draws, 1).var(0, ddof=1)
            whole += weight * variance_scale(member.posterior.problem, daily) * spread @ shares
        ours = variances.at(targets.places[rows], variances.stations)[0] @ shares
        self.notes.append(
            f"An uncertainty is a standard deviation, at the stations' typical concentration. It is approximate: at "
            f"{counted(len(rows), 'target')}, today's differs by {np.sqrt(ours / whole) - 1:+.0%} from the spread of "
            f"{_CHECK_DRAWS} draws of the whole model."
        )


def _identities(sites: xr.Dataset) -> list[tuple[Any, ...]]:
    return list(zip(sites.station.values, *positions(sites).round(1).T, strict=True))


def _steps(table: pd.DataFrame, name: str, sd: np.ndarray, today: float) -> pd.DataFrame:
    """Number a table's rows, and add the change that each makes to the uncertainty `sd` and what it then is."""
    table = table.reset_index(drop=True)
    table.insert(0, "order", np.arange(1, len(table) + 1))
    return table.assign(**{name: np.abs(np.diff(sd))}, uncertainty=sd[1:], change_percent=100 * (sd[1:] / today - 1))
