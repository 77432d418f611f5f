"""The part of a job that makes a map: its grid, outline and rule in a form that a worker needs no file for."""

import hashlib
from collections.abc import Mapping
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
import shapely
import xarray as xr

from airkrige.applications.assessment.assessing import assess, assessment_options
from airkrige.applications.assessment.files import check_files, write_assessment
from airkrige.applications.assessment.unasked import with_unasked
from airkrige.applications.maps import labels
from airkrige.applications.maps.deaths import read_rates
from airkrige.applications.maps.files import write_map
from airkrige.applications.maps.inputs import open_inputs, read_areas
from airkrige.applications.maps.mapping import map_memory
from airkrige.applications.maps.options import MapFiles, MapOptions
from airkrige.applications.maps.zone_draws import require_draws
from airkrige.base.errors import InputError
from airkrige.batch.jobs import Job, locate
from airkrige.batch.keys import MAP_DEFAULTS
from airkrige.data.datasets.catalogue import DATASETS, YEAR, piemonte_grid
from airkrige.data.formats.sources import expand
from airkrige.data.grids.cf import BOUNDS, time_axis, time_name
from airkrige.data.grids.files import open_lazily
from airkrige.data.grids.grid import Grid
from airkrige.data.grids.layers import layer_sources, layers_around
from airkrige.data.grids.opening import population_source
from airkrige.data.grids.raster import LABEL, open_raster
from airkrige.data.grids.surroundings import REACH
from airkrige.data.grids.times import parse_dates
from airkrige.data.network import time_step
from airkrige.data.options import ReadOptions
from airkrige.inference.fit import Fit
from airkrige.law.catalogue import get_rule

# No covariate can have this name.
_PEOPLE = "/population"


@dataclass(frozen=True)
class MapInput:
    """The arguments of `write_map`. `rasters` are the files of the layers and the population, until they are read.

    `content` is the `grid` as it is sent to a worker: a Dataset, or a table's bytes. If the job `assesses`, it
    writes an assessment, of which the map is a part. `drawn` is the cells and the steps that are drawn together.
    """

    grid: str | None
    options: MapOptions
    files: MapFiles
    network: xr.Dataset
    rasters: Mapping[str, tuple[str, str | None]] = field(default_factory=dict)
    content: xr.Dataset | bytes | None = None
    assesses: bool = False
    drawn: tuple[int, int] = (0, 0)

    @classmethod
    def of(cls, job: Job, network: xr.Dataset) -> "MapInput":
        """Read a job's outline, zones and rule. Unless it names dates, it maps the steps of its own period."""
        given = {key: value for key, value in job.settings.items() if key in MAP_DEFAULTS}
        given |= {key: locate(job.base, given[key]) for key in ("grid", "outline", "zones") if key in given}
        grid, reading = given.pop("grid", None), dict(given.pop("grid_options", {}))
        if grid not in (None, *DATASETS):
            grid, *others = map(str, expand(grid))
            if others:
                raise InputError(f"The grid {job.settings['grid']} is several files. Join them into one.")
        if rule := given.get("rule"):
            given["rule"] = get_rule(locate(job.base, rule) if rule.lower().endswith(".toml") else rule)
        if (rates := given.get("mortality")) and Path(path := locate(job.base, rates)).is_file():
            given["mortality"] = read_rates(path)
        if job.task == "assess":
            given["start"], given["end"] = str(job.period.start), str(job.period.end)
        elif job.period.start and not given.keys() & {"date", "start", "end"}:
            given["start"], given["end"] = (time.isoformat() for time in network.indexes["time"][[0, -1]])
        given = {key.removeprefix("map_"): value for key, value in given.items()}
        rasters = layer_sources(job.settings.get("layers")) | layer_sources(reading.pop("layers", None))
        population = given.get("population")
        if population not in (None, YEAR) and (people := population_source(population, rasters, grid is not None)):
            rasters[_PEOPLE] = people
        located = {name: (str(job.base / Path(file).expanduser()), part) for name, (file, part) in rasters.items()}
        files = MapFiles(**{each.name: given.pop(each.name) for each in fields(MapFiles) if each.name in given})
        options = MapOptions(**given, seed=job.seed, reading=ReadOptions(**reading))
        if job.task == "assess":
            check_files(files, network.attrs["crs"])
            return cls(grid, assessment_options(network, grid, options), files, network, located, assesses=True)
        return cls(grid, read_areas(network, grid, options), files, network, located)

    def with_unasked(self, secondary: xr.Dataset | None) -> tuple["MapInput", xr.Dataset | None]:
        """Give the network of an assessment, and its secondary, the covariates that `assess` takes unasked."""
        people, known = self.options.population, (*self.network, *layers_around(self.network))
        if _PEOPLE in self.rasters and people not in known:
            people = ":".join(filter(None, self.rasters[_PEOPLE]))
        network, secondary = with_unasked(self.network, secondary, self.grid, replace(self.options, population=people))
        return replace(self, network=network), secondary

    def packed(self) -> "MapInput":
        """Return this with its files read. They can be large, so they are held only while the job runs."""
        layers = self._read_rasters() if self.rasters else {}
        population = layers.pop(_PEOPLE, self.options.population)
        if (name := self.options.population) in layers and name not in (*self.network, *layers_around(self.network)):
            del layers[name]
        options = replace(self.options, layers=layers, population=population)
        return replace(self, options=options, rasters={}, content=self._read_grid())

    def sized(self) -> "MapInput":
        """Return this with the size of its joint draws, which a worker checks before it fits."""
        with self._opened() as grid:
            cells = min(self.options.zone_cells, int(grid.active.sum())) if grid.zones or self.assesses else 1
            return replace(self, drawn=(cells, len(grid.times)))

    def check_draws(self) -> None:
        """Refuse more draws than fit in this machine's memory."""
        require_draws(*self.drawn, self.options.draws, "map_draws")

    def _read_grid(self) -> xr.Dataset | bytes | None:
        if self.grid is None or self.grid in ("lombardy", YEAR):  # They have no grid, which the map will report.
            return None
        opened = piemonte_grid() if self.grid == "piemonte" else open_lazily(Path(self.grid))
        if opened is None:
            return Path(self.grid).read_bytes()
        with opened:
            return self._mapped_days(opened, self.options.reading.time).compute().drop_encoding()

    def _read_rasters(self) -> dict[str, xr.Dataset]:
        """Return the part of each raster that lies round the map, on the mapped days."""
        found = {}
        with self._opened() as grid, ExitStack() as files:
            points = shapely.get_coordinates([grid.axes.footprint(self.network), *grid.zones.values()])
            for name, source in self.rasters.items():
                reach = REACH if name.lstrip("/") in layers_around(self.network) else 0
                area = np.vstack([points - reach, points + reach])
                raster = open_raster(*source, name.lstrip("/"), self.network, files).cropped(*area.T)
                coords = labels.coordinates(raster.axes) | ({} if raster.times is None else dict(raster.times.coords))
                layer = xr.Dataset({"values": raster.variable}, coords, {LABEL: raster.label})
                found[name] = self._mapped_days(layer, None).compute().drop_encoding()
        return found

    def _opened(self) -> AbstractContextManager[Grid]:
        return open_inputs(self.network, {}, self.grid, replace(self.options, population=None))

    def _mapped_days(self, grid: xr.Dataset, name: str | None) -> xr.Dataset:
        clock = time_name(grid, name, str(self.grid))
        if clock is None or grid[clock].ndim != 1 or grid[clock].dtype.kind != "M":
            return grid
        axis = time_axis(grid, clock)
        days = axis.get(BOUNDS, axis.time).to_numpy().astype("datetime64[D]").reshape(axis.time.size, -1)
        # A time zone can move an hour of UTC into the next day or the last.
        margin = int(BOUNDS in axis or len(np.unique(days)) < len(days) or (grid[clock].dt.hour % 12).any())
        # A step of several days also takes in those after its own.
        first, last = days[:, :1] - margin - max(time_step(self.network).days - 1, 0), days[:, -1:] + margin
        kept = np.ones(len(days), bool)
        for key in ("date", "start", "end"):
            if (given := getattr(self.options, key)) is not None:
                asked = parse_dates(given).astype("datetime64[D]")
                kept &= (((asked >= first) | (key == "start")) & ((asked <= last) | (key == "end"))).any(1)
        # With no day in common, the map's own message gives the grid's whole span.
        return grid.isel({grid[clock].dims[0]: kept}) if kept.any() else grid

    def hashes(self) -> dict[str, str]:
        """Return digests of what was read. Only a NetCDF file's mapped days count, so adding days redoes no job."""
        packed = self.packed()
        read = {key: getattr(packed.options, key) for key in ("outline", "zones", "population")}
        read |= {"mortality": self.options.mortality} if isinstance(self.options.mortality, dict) else {}
        read |= {"grid": packed.content, "map_layers": packed.options.layers or None}
        return {key: _digest(content) for key, content in read.items() if content is not None}

    def memory(self) -> float:
        """Return the bytes that the map adds to those of its fit. Its daily figures go straight to the file."""
        with self._opened() as grid:
            return map_memory(grid, daily=False, periods=1)

    def write(self, fit: Fit, folder: Path) -> None:
        """Make the map of a packed input, and write `map.nc` and the files beside it."""
        grid: Any = self.grid if self.content is None else self.content
        with TemporaryDirectory(prefix="airkrige-") as scratch:
            if isinstance(grid, bytes):
                (table := Path(scratch, "grid")).write_bytes(grid)
                grid = table
            try:
                if self.assesses:
                    write_assessment(assess(fit, grid, self.options, cores=1), folder, self.files)
                else:
                    write_map(fit, grid, folder / "map.nc", self.options, self.files, cores=1)
            except InputError as error:
                raise InputError(str(error).replace(str(Path(scratch, "grid")), str(self.grid))) from None


def _hashable(values: np.ndarray) -> np.ndarray:
    return values if values.dtype.kind in "iufbmM" else values.astype(str).astype(object)


def _digest(content: Any) -> str:
    digest = hashlib.sha256()
    if isinstance(content, xr.Dataset):
        # Of the attributes only these bear on a map. Others, such as a history, change with every export.
        digest.update(repr(content.attrs.get("crs")).encode())
        for name in sorted(content.variables, key=str):
            variable = content.variables[name]
            attrs = {key: str(value) for key, value in variable.attrs.items() if key == "units" or not variable.ndim}
            digest.update(repr((name, variable.dims, variable.shape, sorted(attrs.items()))).encode())
            digest.update(pd.util.hash_array(_hashable(variable.to_numpy().ravel())).tobytes())
    elif isinstance(content, np.ndarray):
        digest.update(content.tobytes())
    elif isinstance(content, shapely.Geometry):
        digest.update(content.wkb)
    elif isinstance(content, dict):
        digest.update(repr({name: _digest(each) for name, each in content.items()}).encode())
    else:
        digest.update(content if isinstance(content, bytes) else repr(content).encode())
    return digest.hexdigest()
