"""Which of a network's stations may not be closed, and why."""

import numpy as np
import shapely
import xarray as xr

from airkrige.applications.design.options import DesignOptions
from airkrige.base.errors import InputError
from airkrige.base.names import nearest
from airkrige.data.grids import times
from airkrige.data.network import time_step
from airkrige.law.rules import Rule

# A station comes near a rule if readings this many times as high would break it.
NEAR = 1.1


def protections(network: xr.Dataset, asked: DesignOptions, rule: Rule | None, outline: object) -> dict[str, str]:
    """Return the reason for each station that must stay open whichever others close."""
    names, reasons = network.station.values.tolist(), dict[str, str]()
    if asked.keep_outside:
        if not isinstance(outline, shapely.Geometry):
            raise InputError("`keep_outside` needs the region's border. Give `outline`.")
        outside = ~shapely.intersects_xy(outline, network.x.values, network.y.values)
        reasons |= dict.fromkeys(network.station.values[outside], "outside the outline")
    for given in map(str, np.atleast_1d(np.array(asked.keep, object))):
        for name in [given] if given in names else map(str.strip, given.split(",")):
            if name not in names:
                raise InputError(f"`keep` names {name!r}, which is not a station of the fit. {nearest(name, names)}")
            reasons[name] = "kept as asked"
    if rule:
        steps, step = network.time.values, time_step(network)
        years = times.periods(steps, step, times.longer_than(steps, step, 366))
        for name, series in zip(names, network["value"].values.T, strict=True):
            found = [
                text for year in years if (text := _against(rule, series[year.steps], year.year if years[1:] else None))
            ]
            if found:
                reasons[name] = "; ".join(found)
    return reasons


def _against(rule: Rule, series: np.ndarray, year: int | None) -> str:
    """Say how a period's readings break a rule or come near it, or return "" if they do neither."""
    if not len(seen := series[~np.isnan(series)]):
        return ""
    yearly, daily = rule.yearly_threshold or np.inf, rule.daily_threshold or np.inf
    days = int((seen > daily).sum())
    breaks = seen.mean() > yearly or days > rule.allowed_days
    # The days are scaled to a whole year, so that gaps or a short period cannot hide a station that is at risk.
    if not (breaks or NEAR * seen.mean() > yearly or 365 * (NEAR * seen > daily).mean() > rule.allowed_days):
        return ""
    text = f"{'breaks' if breaks else 'comes near'} {rule.name}{f' in {year}' if year else ''}: mean {seen.mean():.1f}"
    return text + (f", {days} of {len(seen)} days above {rule.daily_limit:g}" if rule.daily_limit else "")
