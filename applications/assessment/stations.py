"""What an assessment computes at the stations: their figures with the gaps filled, and checks of the model there."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from airkrige.applications.maps.figures import Plan, enclose, interval, period_figures, statistics, verdicts
from airkrige.data.kinds import station_kinds
from airkrige.data.layout import RECORD, on_axis
from airkrige.inference.predictive import Predictive, model_inputs
from airkrige.inference.readings import given_network
from airkrige.models.ops.arrays import pieces

_VALUES_AT_ONCE = 2e7
LEFT_OUT_DRAWS = 200


class LeftOutStations(NamedTuple):
    """A fit's `observed` readings over a period, each `predicted` from the other stations, with joint `draws`."""

    observed: xr.DataArray
    predicted: np.ndarray
    draws: np.ndarray

    @classmethod
    def of(cls, fit: Predictive, times: np.ndarray, plan: Plan, cores: int | None) -> "LeftOutStations":
        steps, given = fit.network.indexes["time"].isin(times), given_network(fit)["value"]
        found = fit.internal.predictor(cores=cores, quick=True, lasting=True).left_out(
            LEFT_OUT_DRAWS, plan.seed, given.notnull().values
        )
        predicted = found.distribution[steps].mean
        return cls(given[steps].where(~np.isnan(predicted)), predicted, found.draws[:, steps])

    def at(self, network: xr.Dataset) -> xr.Dataset:
        """Return `network`'s stations, as `observed` and `predicted`. `covered` is whether a mean's interval held."""
        (lower, upper), total = interval(np.nansum(self.draws, 1, dtype=float)), np.nansum(self.observed, 0)
        found = self.observed.to_dataset(name="observed").assign_attrs(
            {key: text for key, text in network.attrs.items() if key != RECORD}
        )
        found["predicted"] = ("time", "station"), self.predicted
        found["covered"] = "station", (lower <= total) & (total <= upper)
        return on_axis(found.sel(station=network.station.values), time=network.time.values)


def filled_figures(
    fit: Predictive, network: xr.Dataset, observed: xr.Dataset, plan: Plan, cores: int | None
) -> pd.DataFrame:
    """Return the figures of `network`'s stations, with the gaps in what was `observed` filled by draws joint in time.

    Filling a gap with its mean would miss the high days, and so count too few above a limit. With every bound such as
    <10 at its low end, the chance of breaking the rule is `prob_break_least`; at its high end, `prob_break_most`.
    """
    steps, count = observed["value"].shape
    engine = fit.internal.predictor(network.time.values[-1], cores=cores, lasting=True)
    rng = np.random.default_rng(plan.seed)
    ends, tables = ("value", "low", "high"), []
    for part in pieces(count, _VALUES_AT_ONCE / (plan.draws * steps)):
        draws, each = engine.draw(network.isel(station=part), plan.draws, rng, "time", True), {}
        known = {end: observed[end].values[:, part] for end in ends}
        for end in ends if (known["low"] < known["high"]).any() else ends[:1]:
            np.copyto(draws, known[end], where=~np.isnan(known[end]))
            each[end] = statistics(draws, plan)
        # A gap with no covariates cannot be drawn, which leaves every figure empty.
        found, unfilled = period_figures(each["value"], plan), 0 * each["value"]["period_mean"][0]
        found |= {name: values.mean(0) + unfilled for name, values in each["value"].items()}
        enclose(found)
        table = {
            f"filled_{name.removeprefix('period_')}{end}": found.get(name + end, np.nan)
            for name in ("period_mean", "days_above")
            for end in ("", "_lower", "_upper")
        }
        for end, name in zip(ends, ("prob_break", "prob_break_least", "prob_break_most"), strict=True):
            table[name] = verdicts(each.get(end, each["value"]), plan)["prob_break"].mean(0) + unfilled
        tables.append(pd.DataFrame(table, network.indexes["station"][part]))
    return pd.concat(tables)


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
    nothing = xr.Dataset(dict.fromkeys(("value", "low", "high"), sites["value"] * np.nan))
    table = filled_figures(fit, sites.assign(lacking), nothing, plan, cores).loc[:, :"prob_break"].reset_index()
    table = table.rename(columns=lambda name: name.replace("filled_", "estimated_"))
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
    is_traffic = ((network[kind.name] == kind.traffic) & network["value"].notnull()).any("time").values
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
