"""Which of a network's stations may not be closed, and why."""

import numpy as np
import shapely
import xarray as xr

from airkrige.applications.design.options import DesignOptions
from airkrige.base.errors import InputError
from airkrige.base.names import nearest
from airkrige.data.grids import times
from airkrige.data.measured import Measured
from airkrige.data.network import time_step
from airkrige.law.judging import EXCEEDS, judge, rule_for
from airkrige.law.observed import observed_steps
from airkrige.law.rules import Rule
from airkrige.law.statistics import breaches, period_statistics

# A station comes near a rule if readings this many times as high would break it.
NEAR = 1.1


def protections(
    network: xr.Dataset, measured: Measured, asked: DesignOptions, rule: Rule | None, outline: object
) -> dict[str, str]:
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
        mapped, steps, step = rule.for_network(network), network.time.values, time_step(network)
        observed = observed_steps(measured, network, mapped.daily, steps)["value"].reindex(station=names)
        years = times.periods(steps, step, times.longer_than(steps, step, 366))
        # The law's own verdicts also cover what the network's steps cannot show, such as hours.
        judged = judge(measured, rule_for(measured, rule))
        for row in judged[(judged["verdict"] == EXCEEDS) & judged["station"].isin(names)].itertuples():
            reasons[row.station] = (
                f"breaks {rule.name} in {row.year}: {row.objective} {row.value:.4g} {row.unit}".strip()
            )
        for name, series in zip(names, observed.values.T, strict=True):
            found = [_against(mapped, series[year.steps], year.year if years[1:] else None) for year in years]
            if text := "; ".join(filter(None, found)):
                reasons[name] = text if "breaks" in text or "breaks" not in reasons.get(name, "") else reasons[name]
    return reasons


def _against(rule: Rule, series: np.ndarray, year: int | None) -> str:
    """Say how a period's readings break a rule or come near it, or return "" if they do neither."""
    if not len(seen := series[~np.isnan(series), None]):
        return ""
    own, raised = (
        period_statistics(each, rule.daily.threshold if rule.daily else np.inf, 0) for each in (seen, NEAR * seen)
    )
    # The days are scaled to a whole year, so that gaps or a short period cannot hide a station that is at risk.
    raised["days_above"] = raised["days_above"] * 365 / len(seen)
    breaks, is_near = (any(breaches(each, rule).values()) for each in (own, raised))
    if not (breaks or is_near):
        return ""
    text = f"{'breaks' if breaks else 'comes near'} {rule.name}{f' in {year}' if year else ''}: "
    text += f"mean {own['period_mean'][0]:.1f}"
    return text + (f", {own['days_above'][0]} of {len(seen)} days above {rule.daily_limit:g}" if rule.daily else "")
