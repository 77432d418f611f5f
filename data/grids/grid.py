"""A grid of cells whose covariates are read in bands of rows, so that none is held whole in memory."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
import shapely
import xarray as xr

from airkrige.base.errors import InputError
from airkrige.base.machine import require_memory
from airkrige.data.coordinates.geometry import extent
from airkrige.data.formats.cells import as_text
from airkrige.data.grids import interpolation
from airkrige.data.grids.axes import Axes
from airkrige.data.grids.files import reading
from airkrige.data.grids.layers import RasterCovariate
from airkrige.data.grids.raster import Raster
from airkrige.data.grids.shapes import shares
from airkrige.data.layout import on_scale

# Rows are read in bands of this many values, since a compressed file may have to be unpacked whole for each read.
_BAND = 2**24
# A cell's people have its own covariates if theirs differ by less than this share of the stations' sd.
_ALIKE = 0.02


@dataclass
class Grid:
    """`x` and `y` (y, x) are the cells' centres in the network's km, and `active` marks those to predict.

    `data` has the grid's own covariates, on (time, y, x) or some of those. The `interpolated` ones come from the
    stations, and the `positional` ones from the cell's position. The `held` ones have one value everywhere. `notes`
    describe the grid, and `cautions` say what was left out or assumed.
    """

    source: str
    network: xr.Dataset
    axes: Axes
    x: np.ndarray
    y: np.ndarray
    active: np.ndarray
    times: np.ndarray
    data: xr.Dataset
    outline: shapely.Geometry | None = None
    zones: dict[str, shapely.Geometry] = field(default_factory=dict)
    population: Raster | None = None
    layers: list[RasterCovariate] = field(default_factory=list)
    interpolated: list[str] = field(default_factory=list)
    positional: dict[str, tuple[str, float]] = field(default_factory=dict)
    held: dict[str, str | float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    cautions: list[str] = field(default_factory=list)
    _band: tuple[int, int, dict[str, np.ndarray]] = (0, 0, {})

    def sites(self, cells: np.ndarray) -> xr.Dataset:
        """Return cells, given by increasing flat indices, as sites in a network's layout."""
        x, y = self.x.flat[cells], self.y.flat[cells]
        found = self._own(cells)
        for name in self.interpolated:
            stations = self.network[[name]]
            stations = stations.sel(time=self.times) if "time" in stations.dims else stations
            found[name] = interpolation.interpolate(stations, name, x, y)
        for name, (axis, factor) in self.positional.items():
            found[name] = interpolation.position_of(x, y, axis, self.network.attrs["crs"]) * factor
        for name, value in self.held.items():
            found[name] = np.full(len(cells), value, object if isinstance(value, str) else float)
        # These names cannot be a station's, so no cell is mistaken for a station.
        names = np.array([f"\0{cell}" for cell in cells], object)
        return xr.Dataset(
            {name: (("time", "station")[-values.ndim :], values) for name, values in found.items()},
            {"time": self.times, "station": names, "x": ("station", x), "y": ("station", y)},
        )

    def resampled(self, layer: RasterCovariate, people: Raster | None = None) -> tuple[xr.Variable, str]:
        """Return a layer on the cells, as `Raster.on_cells` does. Surroundings are averaged on the trend's scale."""
        raster, power = layer.on(self.times)[0], float(self.network[layer.name].attrs.get("power", 1))
        size = 48.0 * raster.variable.sizes.get("time", 1) * self.active.size
        require_memory(size, f"Bringing {raster.label} onto the map's cells", "Use larger cells or fewer dates.")
        if power != 1:
            raster = replace(raster, variable=raster.variable.copy(data=on_scale(raster.variable.values, power)))
        values, how = raster.on_cells(self.axes, self.x, self.y, layer.classes, people)
        found = xr.Variable(("time", "y", "x"), on_scale(values, 1 / power))
        return found[0] if layer.bins is None else found, how

    def at_homes(self) -> tuple["Grid", np.ndarray]:
        """Return the grid with its layers averaged over each cell's people, and the cells in which that matters."""
        data, moved = self.data.copy(), np.zeros(self.axes.shape, bool)
        for layer in (layer for layer in self.layers if layer.raster.is_finer(self.axes)):
            usual, lived = data[layer.name].variable, self.resampled(layer, self.population)[0]
            least = 0 if layer.classes else _ALIKE * float(self.network[layer.name].std())
            moved |= (abs(lived - usual) > least).values.reshape(-1, *moved.shape).any(0)
            data[layer.name] = lived.fillna(usual)
        return replace(self, data=data, active=self.active.copy(), _band=(0, 0, {})), moved & self.active

    @property
    def band_rows(self) -> int:
        """The rows that are read together. It is a power of two, so that tiles can keep within a band."""
        each_cell = sum(len(self.times) if "time" in each.dims else 1 for each in self.data.data_vars.values())
        return 2 ** int(np.log2(max(1, _BAND // (self.axes.shape[1] * max(1, each_cell)))))

    @cached_property
    def cell_km(self) -> float:
        return self.axes.cell_km(self.network)

    def shares(self, area: shapely.Geometry) -> np.ndarray:
        """Return the share of each cell, as (y, x), that lies in an area given in the network's km."""
        return shares(self.axes.geometry_from_network(area, self.network), self.axes.corners())

    def inside(self) -> np.ndarray:
        """Return which cells have their centre inside the outline."""
        return shapely.contains_xy(self.outline, self.x, self.y)

    def extent(self) -> str:
        """Say where the active cells are."""
        return extent(self.x[self.active], self.y[self.active])

    def misses(self, what: str, area: shapely.Geometry) -> InputError:
        """Return the error for an area that has none of the active cells."""
        where = extent(*shapely.get_coordinates(area).T)
        return InputError(f"{what} lies on the map: it spans {self.extent()}, against {where}. Check the files.")

    def keep_steps(self, kept: np.ndarray) -> None:
        """Leave out the steps that are not marked."""
        self.times, self._band = self.times[kept], (0, 0, {})
        self.data = self.data.isel(time=np.flatnonzero(kept), missing_dims="ignore")

    def _own(self, cells: np.ndarray) -> dict[str, np.ndarray]:
        width = self.axes.shape[1]
        parts: dict[str, list[np.ndarray]] = {str(name): [] for name in self.data.data_vars}
        while parts and len(cells):
            if not self._band[0] <= cells[0] < self._band[1]:
                row = int(cells[0]) // width // self.band_rows * self.band_rows
                rows = slice(row, row + self.band_rows)
                self._band = (0, 0, {})
                self._band = rows.start * width, rows.stop * width, {name: self._read(name, rows) for name in parts}
            first, stop, band = self._band
            for name, values in band.items():
                parts[name].append(values[..., cells[cells < stop] - first])
            cells = cells[cells >= stop]
        return {name: self._typed(name, np.concatenate(pieces, axis=-1)) for name, pieces in parts.items()}

    def _read(self, name: str, rows: slice) -> np.ndarray:
        with reading(f"{self.source}: {name!r}"):
            variable = self.data[name].variable.isel(y=rows, missing_dims="ignore").load()
        height, width = self.active[rows].shape
        sizes = ({"time": len(self.times)} if "time" in variable.dims else {}) | {"y": height, "x": width}
        return variable.set_dims(sizes).transpose(*sizes).to_numpy().reshape(*list(sizes.values())[:-2], -1)

    def _typed(self, name: str, values: np.ndarray) -> np.ndarray:
        """Return numbers as floats, and classes as text. A class that no station has is missing."""
        if (theirs := self.network[name].to_numpy()).dtype != object:
            return np.where(np.isfinite(values), values, np.nan).astype(float)
        texts = as_text(pd.Series(values.ravel()))
        return np.where(texts.isin(set(theirs.ravel())), texts, "").reshape(values.shape)
