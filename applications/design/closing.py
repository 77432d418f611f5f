"""Which stations to close, and how well the others really predicted them."""

import numpy as np
import pandas as pd
import shapely

from airkrige.applications.design.areas import TOLERANCE, tolerance_floor
from airkrige.applications.design.context import Review
from airkrige.applications.design.results import Design, numbered
from airkrige.applications.design.search import Targets, Variances
from airkrige.base.names import listing


def close_stations(review: Review, variances: Variances, targets: Targets) -> Design:
    """Return a design with today's stations and the closings."""
    asked, used = review.asked, variances.stations[:, 0].astype(int)
    network = review.network.isel(station=used)
    if idle := sorted(set(review.network.station.values) - set(network.station.values)):
        review.notes.append(f"Stations with no usable reading are not counted: {listing(idle)}.")
    stations = review.located(variances.stations)
    stations.insert(0, "station", network.station.values)
    stations["coverage"] = network["value"].notnull().mean("time").values
    reasons = np.array([review.reasons.get(name, "") for name in stations["station"]], object)
    members = review.members(network.x.values, network.y.values)

    def alone(is_open: np.ndarray) -> np.ndarray:
        return (members & is_open)[(members & is_open).sum(1) == 1].any(0) & (not asked.empty_zones)

    # The curve runs on past the closings, to show what more of them would cost.
    order, path = variances.closings(targets, max(2 * asked.close, 10), lambda now: (reasons == "") & ~alone(now))
    closed = order[: asked.close]
    stations["closed"] = stations.index.isin(closed)
    reasons[alone(~stations["closed"].to_numpy()) & (reasons == "")] = "the last station of its zone"
    stations["protected"], sd = reasons, np.sqrt(path)
    curve = pd.DataFrame({"change": "close", "stations": len(used) - np.arange(len(sd)), "uncertainty": sd})
    borders = list(review.zones.values()) or ([] if review.outline is None else [review.outline])
    design = Design(_quantity(review), stations, curve, [], borders)
    if len(closed) < asked.close:
        cure = " Leave out `rule` to rank those that it protects too." if review.rule else ""
        review.caution(
            f"Only {len(closed)} of the {asked.close} stations can close, since the others are protected.{cure}"
        )
    if asked.close:
        table = stations.loc[closed, ["station", "x", "y", "lon", "lat", "zone", "coverage"]]
        design.close = numbered(table, "loss", sd[: len(closed) + 1], sd[0])
        _judge_closed(review, design.close, used[closed])
    return design


def _quantity(review: Review) -> str:
    what, units = review.network.attrs["value_name"] or "concentration", review.network.attrs["units"]
    figure = f"a day's {what}" if review.asked.figure == "daily" else f"the period's mean {what}"
    where = "at a typical place in the area" if review.options.population is None else "where people live"
    where = where if review.asked.sites is None else "at the sites"
    return f"the uncertainty of {figure} {where}" + (f", in {units}," if units else "")


def _judge_closed(review: Review, table: pd.DataFrame, numbers: np.ndarray) -> None:
    """Add how well the other stations really predicted each closed one."""
    readings = review.network["value"].values[:, numbers]
    errors, closed = -readings, np.zeros(review.network["value"].shape, bool)
    closed[:, numbers] = np.isfinite(readings)
    if len(numbers):
        left_out = review.fit.internal.predictor(cores=review.cores, quick=True).left_out(wanted=closed)
        errors = errors + left_out.distribution[:, numbers].mean
    table["mean"] = np.nanmean(readings, 0)
    by_station = pd.DataFrame(errors)
    table["left_out_bias"], table["left_out_rmse"] = by_station.mean(), (by_station**2).mean() ** 0.5
    margin = np.maximum(TOLERANCE * table["mean"], tolerance_floor(review.network, review.rule))
    if len(missed := table["station"][table["left_out_bias"].abs() > margin]):
        review.notes.append(
            f"The other stations miss the mean of {listing(missed, 20)} by over {TOLERANCE:.0%}. Such a "
            "station measures something that the model does not know, so consider `keep` for it."
        )
    if review.outline is not None and (far := (~shapely.intersects_xy(review.outline, table["x"], table["y"])).sum()):
        review.caution(f"{far} of the closings lie outside the outline. If they are not yours, give `keep_outside`.")
