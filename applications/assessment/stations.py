"""What an assessment computes at the stations: their figures with the gaps filled, and checks of the model there."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from airkrige.applications.maps.figures import Plan, enclose, interval, verdicts
from airkrige.data.kinds import station_kinds
from airkrige.data.layout import on_axis
from airkrige.data.network import time_step
from airkrige.inference.predictive import Predictive, model_inputs
from airkrige.models.ops.arrays import pieces

_VALUES_AT_ONCE = 2e7
_LEFT_OUT_DRAWS = 200
# A gap is tried at up to so many stations, and needs this many. An error counts for at most so many sds.
_MOST_TRIED, _FEWEST_TRIED, _WILD = 200, 5, 4.0


class LeftOutStations(NamedTuple):
    """A fit's `observed` readings over a period, each `predicted` from the other stations, with joint `draws`."""

    observed: xr.DataArray
    predicted: np.ndarray
    draws: np.ndarray

    @classmethod
    def of(cls, fit: Predictive, times: np.ndarray, plan: Plan, cores: int | None) -> "LeftOutStations":
        steps = fit.network.indexes["time"].isin(times)
        found = fit.internal.predictor(cores=cores, quick=True).left_out(_LEFT_OUT_DRAWS, plan.seed)
        predicted = found.distribution[steps].mean
        return cls(fit.network["value"][steps].where(~np.isnan(predicted)), predicted, found.draws[:, steps])

    def at(self, network: xr.Dataset) -> xr.Dataset:
        """Return `network`'s stations, as `observed` and `predicted`. `covered` is whether a mean's interval held."""
        (lower, upper), total = interval(np.nansum(self.draws, 1, dtype=float)), np.nansum(self.observed, 0)
        found = self.observed.to_dataset(name="observed").assign_attrs(network.attrs)
        found["predicted"] = ("time", "station"), self.predicted
        found["covered"] = "station", (lower <= total) & (total <= upper)
        return on_axis(found.sel(station=network.station.values), time=network.time.values)

    def widening(self, network: xr.Dataset) -> np.ndarray:
        """Return how many times the model understates the error of filling each station's gaps; at least 1.

        The model has one variance for all seasons. So each station's gaps are tried at the stations that have readings
        then: their mean error on those steps, less that on the others, is set against its spread in the draws.
        """
        tried = slice(None, None, -(-self.observed.shape[1] // _MOST_TRIED))
        gaps = network["value"].isnull().sel(time=self.observed.time).values.astype(np.float32)
        values = np.concatenate([self.observed.values[None, :, tried], self.draws[..., tried]], dtype=np.float32)
        seen = np.isfinite(values).all(0)
        values[:, ~seen] = 0
        inside, sums = seen.T @ gaps, values.mT @ gaps
        outside = seen.sum(0)[:, None] - inside
        with np.errstate(invalid="ignore", divide="ignore"):
            contrast = sums / inside - (values.sum(1)[..., None] - sums) / outside
            scores = np.minimum(np.abs(contrast[0] - contrast[1:].mean(0)) / contrast[1:].std(0, ddof=1), _WILD)
            usable = (inside > gaps.sum(0) / 2) & np.isfinite(scores) & (outside > 0)
            ratio = np.sqrt((scores**2).sum(0, where=usable) / usable.sum(0))
        return np.where(usable.sum(0) >= _FEWEST_TRIED, np.fmax(ratio, 1), 1.0)


def as_measured(fit: Predictive) -> xr.DataArray:
    """Return a fit's readings as they were given. A zero or a suspect that the model did without was still measured."""
    state: Any = fit.internal
    state = state.fits[0].internal if hasattr(state, "fits") else state
    # Fits of formats 1 and 2 keep only the readings that they used.
    return fit.network["value"].copy(data=state.groups.get("readings", fit.network)["value"].values)


def filled_figures(
    fit: Predictive, network: xr.Dataset, plan: Plan, cores: int | None, widening: np.ndarray | float = 1.0
) -> pd.DataFrame:
    """Return the figures of `network`'s stations as measured, and with their gaps filled by draws joint in time.

    Filling a gap with its mean would miss the high days, and so count too few above a limit. The spread of each
    station's mean is multiplied by its `widening`.
    """
    values, times = network["value"].values, network.indexes["time"]
    limit = np.nan if plan.threshold is None else plan.threshold
    engine, rng = fit.internal.predictor(network.time.values[-1], cores=cores), np.random.default_rng(plan.seed)
    means, days = np.empty((2, plan.draws, values.shape[1]))
    for part in pieces(values.shape[1], _VALUES_AT_ONCE / (plan.draws * len(times))):
        draws = engine.draw(network.isel(station=part), plan.draws, rng, "time", True)
        np.copyto(draws, values[:, part], where=np.isfinite(values[:, part]))
        means[:, part], days[:, part] = draws.mean(1, dtype=float), (draws > limit).sum(1)
    means += (widening - 1) * (means - means.mean(0))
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


def estimated_figures(fit: Predictive, network: xr.Dataset, plan: Plan, cores: int | None) -> pd.DataFrame | None:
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


def kerbside_increment(fit: Predictive, network: xr.Dataset, plan: Plan, cores: int | None) -> pd.Series | None:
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
    increment = pd.Series([draws.mean(), *interval(draws)], ["mean", "lower", "upper"])
    increment.attrs["stations"] = kerbs.sizes["station"]
    return increment
