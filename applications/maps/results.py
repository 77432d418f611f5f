"""What a finished map holds: its axes, borders, periods and zones, and the figures of one date or period."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from airkrige.base.errors import InputError
from airkrige.base.names import listing
from airkrige.data.coordinates.steps import DAY, format_time, parse_step
from airkrige.data.grids.axes import Axes
from airkrige.data.grids.times import parse_dates


class Span(NamedTuple):
    """One period of a finished map: the year in which it starts, its first and last steps, and its label."""

    year: int
    first: np.datetime64
    last: np.datetime64
    label: str


def periods_of(result: xr.Dataset) -> list[Span]:
    """Return a map's periods. If some years were selected from it, return theirs, in the same order."""
    labels = result.attrs.get("period", "").splitlines()
    # The first two releases kept the dates only at the start of each label.
    dates = result.attrs.get("period_dates", "").splitlines() or [
        label.partition(": ")[0].replace(" to ", "/") for label in labels
    ]
    spans = {}
    for text, label in zip(dates, labels, strict=True):
        first, last = pd.DatetimeIndex([pd.Timestamp(end) for end in text.split("/")]).as_unit("ns")
        spans[first.year] = Span(first.year, first.to_datetime64(), last.to_datetime64(), label)
    if spans and "year" in result.coords:
        return [spans[year] for year in np.atleast_1d(result.year)]
    return list(spans.values())


def step_label(result: xr.Dataset, time: np.datetime64) -> str:
    """Return one of a map's steps as text, marked if it is a forecast."""
    is_forecast = time > np.datetime64(result.attrs["last_reading"])
    # Among hours, a bare date would pass for the whole day.
    is_hourly = parse_step(result.attrs.get("step", "1D")) < DAY
    text = pd.Timestamp(time).isoformat() if is_hourly else format_time(time)
    return f"{text} (forecast)" if is_forecast else text


def axes_of(result: xr.Dataset) -> Axes:
    """Return the axes of a map, as it was made or as it was read from its file."""
    if not isinstance(result, xr.Dataset) or not {"x", "y"} <= set(result.dims) or "units" not in result.x.attrs:
        raise InputError("This is not a map. Give the Dataset that fit.map returns, with its dimensions y and x.")
    unit = result.x.attrs["units"]
    crs = result["crs"].attrs["crs_wkt"] if "crs" in result.variables else ""
    return Axes(result.x.values, result.y.values, unit if unit in ("m", "km") else None, crs)


def corners(result: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """Return the x and y of the cells' corners in the network's km, each as (y + 1, x + 1)."""
    return axes_of(result).corners().positions(xr.Dataset(attrs={"crs": result.attrs["network_crs"]}), "The map")


def outline_of(result: xr.Dataset) -> np.ndarray | None:
    """Return the outline that a map was made with."""
    return np.column_stack([result["outline_x"], result["outline_y"]]) if "outline_x" in result else None


def zone_borders(result: xr.Dataset) -> list[np.ndarray]:
    """Return the rings of each of a map's zones."""
    if "border_zone" not in result:
        return []
    rows = np.column_stack([result["border_x"], result["border_y"]])
    return [rows[result["border_zone"].values == zone] for zone in range(result.sizes["zone"])]


def zone_table(result: xr.Dataset) -> pd.DataFrame:
    """Return the figures of a map's zones as a table.

    Parameters
    ----------
    result
        A map that was made with `zones`, or its file as xarray opens it.

    Returns
    -------
    pandas.DataFrame
        A row for each zone and for their `Total`, by year if there are several: `zone`, `period_mean` and its
        95% interval, and with a limit or a population the share of the area and the people above it. A dated map has
        a row for each step instead, with `mean`, `lower`, `upper` and `prob_exceed`. `attrs` are the map's.

    Examples
    --------
    >>> import airkrige as ak
    >>> fit = ak.Model("A1", ak.read_network("lombardy", covariates=[])).fit(seed=1, progress=False)
    >>> table = ak.zone_table(fit.map(resolution=30, zones="lombardy", daily=False, draws=40))
    >>> len(table), list(table.columns[:4])
    (13, ['zone', 'period_mean', 'period_mean_lower', 'period_mean_upper'])
    """
    if not isinstance(result, xr.Dataset) or "zone_name" not in result:
        raise InputError("This is not a map with zones. Give the Dataset that fit.map(zones=...) returns.")
    names = [name for name in map(str, result.data_vars) if name.startswith("zone_") and name != "zone_name"]
    names = [name for name in names if "draw" not in result[name].dims]
    years = ["year"] if "year" in result.dims else ["time"] if "zone_mean" in result else []
    table = result[["zone_name", *names]].to_dataframe(["zone", *years]).reset_index()
    table = table[["zone_name", *years, *names]].rename(columns=lambda name: name.removeprefix("zone_"))
    table = table.rename(columns={"name": "zone"})
    table.attrs = dict(result.attrs)
    return table


def snapshot(result: xr.Dataset, daily: bool, date: Any, year: int | None) -> tuple[xr.Dataset, str]:
    """Return the figures and flags of one date if `daily`, or else of one period, with a label for it."""
    axes_of(result)
    if not daily:
        view = result.drop_dims("time", errors="ignore")
        if "year" in result.dims:
            years = result.year.values.tolist()
            if year not in years and (year is not None or len(years) > 1):
                raise InputError(f"The map has the years {listing(years)}. Choose one with `year`.")
            view = view.sel(year=year or years[0])
        return view, next((span.label for span in periods_of(view)), "")
    if "time" not in result.dims:
        raise InputError("The map has no daily figures, or its time axis was dropped. Give the whole map, and `date`.")
    times = result.time.values
    chosen = times if date is None else parse_dates(date)
    if len(chosen) != 1 or chosen[0] not in times:
        raise InputError(f"The map runs from {format_time(times[0])} to {format_time(times[-1])}. Choose one `date`.")
    view = result.sel(time=chosen[0])
    return view.assign(extrapolated=view["extrapolated_daily"]), step_label(result, chosen[0])
