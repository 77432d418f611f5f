"""What an assessment computes at the stations: their figures with the gaps filled, and checks of the model there."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from airkrige.data.kinds import station_kinds
from airkrige.data.layout import on_axis
from airkrige.data.network import time_step
from airkrige.inference.maps.covariates import Mappable, model_inputs
from airkrige.inference.maps.figures import Plan, enclose, interval, verdicts
from airkrige.inference.prediction.informed_leave_out import leave_secondary_out
from airkrige.inference.prediction.leave_out import leave_stations_out
from airkrige.models.ops.arrays import pieces

_VALUES_AT_ONCE = 2e7
_LEFT_OUT_DRAWS = 200


def as_measured(fit: Mappable) -> xr.DataArray:
    """Return a fit's readings as they were given. A zero or a suspect that the model did without was still measured."""
    state: Any = fit.internal
    state = state.fits[0].internal if hasattr(state, "fits") else state
    # Fits of formats 1 and 2 keep only the readings that they used.
    return fit.network["value"].copy(data=state.groups.get("readings", fit.network)["value"].values)


def filled_figures(fit: Mappable, network: xr.Dataset, plan: Plan, cores: int | None) -> pd.DataFrame:
    """Return the figures of `network`'s stations as measured, and with their gaps filled by draws joint in time.

    Filling a gap with its mean would miss the high days, and so count too few above a limit.
    """
    values, times = network["value"].values, network.indexes["time"]
    limit = np.nan if plan.threshold is None else plan.threshold
    engine, rng = fit.internal.predictor(network.time.values[-1], cores=cores), np.random.default_rng(plan.seed)
    means, days = np.empty((2, plan.draws, values.shape[1]))
    for part in pieces(values.shape[1], _VALUES_AT_ONCE / (plan.draws * len(times))):
        draws = engine.draw(network.isel(station=part), plan.draws, rng, "time", True)
        np.copyto(draws, values[:, part], where=np.isfinite(values[:, part]))
        means[:, part], days[:, part] = draws.mean(1, dtype=float), (draws > limit).sum(1)
    # A gap with no covariates cannot be drawn.
    unfilled = np.where(np.isnan(means[0]), np.nan, 0)
    each = {"period_mean": means, "days_above": days}
    filled: dict[str, np.ndarray] = {}
    for name, drawn in each.items():
        lower, upper = interval(drawn)
        ends = (np.floor(lower), np.ceil(upper)) if name == "days_above" else (lower, upper)
        filled |= {
            name + end: figure + unfilled
            for end, figure in zip(("", "_lower", "_upper"), (drawn.mean(0), *ends), strict=True)
        }
    enclose(filled)
    year = pd.Timedelta(days=365 + times[0].is_leap_year) / time_step(fit.network)
    table = pd.DataFrame(
        {
            "station": network.station.values,
            "coverage": np.isfinite(values).sum(0) / max(np.floor(year), len(times)),
            "measured_mean": pd.DataFrame(values).mean(),
            "measured_days_above": (values > limit).sum(0),
            **{f"filled_{name.removeprefix('period_')}": figure for name, figure in filled.items()},
            "prob_break": verdicts(each, plan)["prob_break"].mean(0) + unfilled,
        }
    )
    return table if plan.threshold is not None else table.assign(**dict.fromkeys(table.filter(like="days"), np.nan))


def estimated_figures(fit: Mappable, network: xr.Dataset, plan: Plan, cores: int | None) -> pd.DataFrame | None:
    """Return the estimated figures at the stations that measure the fit's secondary pollutant, and are not `network`'s.

    The result is None if there are none. Its attribute `secondary` names the pollutant.
    """
    if (link := next(filter(None, fit.internal.links), None)) is None:
        return None
    sites = on_axis(link.posterior.problem.network, time=network.time.values)
    sites = sites.isel(
        station=sites["value"].notnull().any("time").values & ~sites.station.isin(network.station).values
    )
    if not sites.sizes["station"]:
        return None
    # A covariate that the secondary's stations lack leaves their figures empty.
    lacking = {
        name: on_axis(network, station=sites.station.values)[name].variable for name in network if name not in sites
    }
    table = filled_figures(fit, sites.assign(lacking, value=sites["value"] * np.nan), plan, cores)
    table = table.filter(regex="^(station|filled_|prob_break)").rename(
        columns=lambda name: name.replace("filled_", "estimated_")
    )
    table = table.assign(
        secondary_coverage=sites["value"].notnull().mean("time").values, x=sites.x.values, y=sites.y.values
    )
    table.attrs["secondary"] = link.name
    return table


def kerbside_increment(fit: Mappable, network: xr.Dataset, plan: Plan, cores: int | None) -> pd.Series | None:
    """Return what traffic adds to the mean of the traffic stations, over the background at the same places."""
    kind = next((kind for kind in station_kinds(network, model_inputs(fit)[0]) if kind.traffic is not None), None)
    if kind is None:
        return None
    is_traffic = np.atleast_2d(network[kind.name].values == kind.traffic).any(0)
    kerbs, engine = network.isel(station=is_traffic), fit.internal.predictor(network.time.values[-1], cores=cores)
    own, added = kerbs[kind.name], []
    for part in pieces(kerbs.sizes["station"], _VALUES_AT_ONCE / (plan.draws * kerbs.sizes["time"])):
        # With the same random numbers, each pair of draws differs in the kind alone.
        kerb, background = (
            engine.draw(
                kerbs.assign({kind.name: xr.full_like(own, level)}).isel(station=part),
                plan.draws,
                np.random.default_rng(plan.seed),
                "time",
                True,
            )
            for level in (kind.traffic, kind.background)
        )
        added.append(np.nanmean(kerb - background, 1))
    draws = np.hstack(added).mean(1)
    return pd.Series([draws.mean(), *interval(draws)], ["mean", "lower", "upper"])


def left_out(fit: Mappable, network: xr.Dataset, plan: Plan, cores: int | None) -> xr.Dataset:
    """Predict each of `network`'s stations from the others. `covered` is whether its mean lay in its 95% interval."""
    steps = fit.network.indexes["time"].isin(network.indexes["time"])
    values, predicted, means = fit.network["value"].values[steps], 0.0, []
    for (weight, posterior), link in zip(fit.internal.posteriors, fit.internal.links, strict=True):
        found = leave_stations_out(posterior, cores, int(np.ceil(weight * _LEFT_OUT_DRAWS)), plan.seed)
        if link is not None:
            leave_secondary_out(found, link, posterior.problem.network, cores, plan.seed)
        predicted = predicted + weight * found.distribution.mean
        means.append(np.nansum(found.draws[:, steps], 1, dtype=float))
    everywhere = fit.network[["value"]].rename(value="observed").assign(predicted=(("time", "station"), predicted))
    (lower, upper), total = interval(np.vstack(means)), np.nansum(values, 0)
    everywhere["covered"] = "station", (lower <= total) & (total <= upper)
    everywhere.attrs = fit.network.attrs
    return on_axis(everywhere.sel(station=network.station.values), time=network.time.values)
