"""Plain predictions that a space-time model has to beat to be worth its cost.

Those at other stations take `groups`, a label for each station. With it the sites are the network's own stations,
and each is predicted from the stations outside its group.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from airkrige.base.errors import InputError, warn
from airkrige.base.names import nearest
from airkrige.data.coordinates.geometry import distances
from airkrige.data.layout import covariate_names, in_cells
from airkrige.data.network import append_readings
from airkrige.data.transforms import get_transform
from airkrige.data.units import conversion
from airkrige.evaluation.scoring.readings import transformed_readings
from airkrige.evaluation.validation.predicting import Predicted, join
from airkrige.evaluation.validation.schemes import Scheme
from airkrige.inference.prediction.distribution import Distribution
from airkrige.inference.prediction.leave_out import station_groups
from airkrige.models.partition import REGIONAL_STATIONS
from airkrige.models.trend.design import Trend

BASELINES = {
    "trend": "the covariates alone, by least squares",
    "idw": "inverse-distance weighting of each day's readings",
    "persistence": "each station's latest reading",
}
# A millimetre, in km. A station this near outweighs all others, and a gap there falls back on them.
_SAME_SPOT = 1e-6
# A covariate whose mean is off by this factor is hardly in the readings' unit.
_OTHER_UNIT = 4


def describe_baseline(name: str) -> str:
    """Return what the baseline of that name is. Any but the `BASELINES` is a covariate."""
    return BASELINES.get(name, f"the covariate {name} as it stands")


def check_baseline(network: xr.Dataset, name: str, taken: Sequence[str]) -> None:
    """Refuse a covariate that cannot be a row of the table, or that seems to be in another unit and states none."""
    numeric = [each for each in covariate_names(network) if network[each].dtype != object]
    if name not in numeric:
        raise InputError(
            f"`baseline` names {name!r}, which is no numeric covariate of the network. Read it with `covariates` or "
            f"`layers`. {nearest(name, numeric) if numeric else ''}".strip()
        )
    if name in (*taken, *BASELINES):
        raise InputError(f"The name {name!r} is taken by a row of the table. Rename the covariate of `baseline`.")
    ours, theirs = (float(each.where(network.value.notnull()).mean()) for each in (network.value, network[name]))
    is_stated = _unit_change(network, name) or (network.attrs["units"] and network[name].attrs.get("units"))
    if not (is_stated or ours / _OTHER_UNIT < theirs < ours * _OTHER_UNIT):
        raise InputError(
            f"The baseline {name} averages {theirs:.3g} where the readings average {ours:.3g}. Convert it, or state "
            "the units of both, as in the heading cams (mg/m³)."
        )


def _unit_change(network: xr.Dataset, name: str) -> tuple[float, float] | None:
    return conversion(str(network[name].attrs.get("units", "")), network.attrs["units"], f"the baseline {name}")


def covariate_baseline(network: xr.Dataset, sites: xr.Dataset, name: str) -> Predicted:
    """Take a covariate, such as a chemistry model's concentration, for the prediction.

    It comes with no interval, so it is given normal errors of its root mean square error at the fitted stations.
    """
    scale, _ = _unit_change(network, name) or (1, 0)
    mean, sd = scale * in_cells(sites, name), float(((network.value - scale * network[name]) ** 2).mean()) ** 0.5
    return Predicted(_gaussian(mean, np.full(mean.shape, sd), network, sites, "none"))


def held_out_baselines(scheme: Scheme, formula: str | None, transform: str) -> dict[str, Predicted]:
    """Predict the scheme's held-out readings by the plain methods."""
    network = scheme.network
    if scheme.kind == "leave-one-out":
        return left_out_baselines(network, formula, transform)
    trend, found = Trend(network, formula), {name: list[xr.Dataset]() for name in BASELINES}
    design = trend.design(network)
    for split in scheme.splits:
        if (test := split.test) is None:
            continue
        rows = network.indexes["station"].get_indexer(split.train.station.values)
        found["trend"].append(trend_baseline(split.train, test, transform, design[:, rows], trend.design(test)))
        if split.lead is None:
            found["idw"].append(idw_baseline(split.train, test, transform))
        else:
            whole = append_readings(split.train, test)
            found["persistence"].append(persistence_baseline(whole, test.sizes["time"], split.lead, transform))
    return {name: join(list(map(Predicted, parts)), scheme.held_out) for name, parts in found.items() if parts}


def left_out_baselines(network: xr.Dataset, formula: str | None, transform: str) -> dict[str, Predicted]:
    """Predict the stations from one another, in the groups in which the models leave them out."""
    groups, design = station_groups(network), Trend(network, formula).design(network)
    return {
        "trend": Predicted(trend_baseline(network, network, transform, design, design, groups)),
        "idw": Predicted(idw_baseline(network, network, transform, groups)),
    }


def trend_baseline(
    network: xr.Dataset,
    sites: xr.Dataset,
    transform: str,
    design: np.ndarray,
    site_design: np.ndarray,
    groups: np.ndarray | None = None,
) -> xr.Dataset:
    """Predict from the trend alone, fitted by least squares on the model scale with independent errors.

    `design` and `site_design` are the (time, station, k) design matrices of `network` and `sites`. Rows with a NaN are
    not fitted, and are predicted as NaN. The variance at a row x is s² (1 + x′(X′X)⁻¹x).
    """
    z = transformed_readings(network, transform).values
    rows = np.isfinite(z) & np.isfinite(design).all(axis=-1)
    if lost := int(np.isfinite(z).sum() - rows.sum()):
        warn(f"{lost} readings lack a covariate, and are left out of the trend.")
    # Columns of one length let the rank be judged whatever the covariates' units.
    lengths = np.linalg.norm(design[rows], axis=0)
    lengths[lengths == 0] = 1
    columns = np.where(rows[..., None], np.dstack([design / lengths, z]), 0).transpose(1, 0, 2)
    products, counts = columns.transpose(0, 2, 1) @ columns, rows.sum(axis=0)
    mean, sd = np.empty((2, *site_design.shape[:2]))
    for used, predicted in _used_and_predicted(groups):
        gram, count = products[used].sum(axis=0), counts[used].sum()
        sizes, directions = np.linalg.eigh(gram[:-1, :-1])
        kept = sizes > 1e-12 * sizes.max(initial=0)
        if count <= kept.sum():
            raise InputError(f"{count} readings are too few to fit the trend. Use fewer covariates or more data.")
        whiten = directions[:, kept] / np.sqrt(sizes[kept])
        projection, whitened = gram[-1, :-1] @ whiten, (site_design[:, predicted] / lengths) @ whiten
        variance = max(gram[-1, -1] - projection @ projection, 0) / (count - kept.sum())
        mean[:, predicted] = whitened @ projection
        sd[:, predicted] = np.sqrt(variance * (1 + np.sum(whitened**2, axis=-1)))
    return _gaussian(mean, sd, network, sites, transform)


def idw_baseline(
    network: xr.Dataset, sites: xr.Dataset, transform: str, groups: np.ndarray | None = None
) -> xr.Dataset:
    """Predict each time's mean of the stations' transformed readings, weighted by inverse squared distance.

    The sd is the root mean square error of predicting each station from the others in that way. A site on a station's
    spot takes its reading, with the same sd, since a second instrument would differ. At a time with no reading, the
    stations' means over the period are weighted instead, with the sd of that cruder method and a warning.
    """
    readings = transformed_readings(network, transform)
    to_sites, to_others = (np.maximum(distances(to, readings), _SAME_SPOT) ** -2.0 for to in (sites, readings))
    np.fill_diagonal(to_others, 0)
    at_times, levels = readings.reindex(time=sites["time"].values).values, readings.to_pandas().mean().to_numpy()[None]
    mean, sd = np.empty((2, sites.sizes["time"], sites.sizes["station"]))
    crude = np.zeros(mean.shape, bool)
    if groups is not None and len(set(groups)) > REGIONAL_STATIONS:
        # One group among so many hardly moves the sd, so one pass serves them all.
        to_sites, groups = to_others * (groups[:, None] != groups), None
    for used, predicted in _used_and_predicted(groups):
        z, among, weights = readings.values[:, used], to_others[used][:, used], to_sites[predicted][:, used]
        errors = z - _weighted(z, among)
        if np.isnan(errors).all():
            raise InputError("Inverse-distance weighting needs two stations with readings at one time. Add stations.")
        daily, level = _weighted(at_times[:, used], weights), levels[:, used]
        crude[:, predicted] = empty = np.isnan(daily)
        spreads = (np.sqrt(np.nanmean(each**2)) for each in (z - _weighted(level, among), errors))
        mean[:, predicted], sd[:, predicted] = (
            np.where(empty, _weighted(level, weights), daily),
            np.where(empty, *spreads),
        )
    # A time at which the sites have no reading either is never scored.
    if (crude & (sites["value"].notnull().values if "value" in sites else True)).any():
        warn("At some times no fitted station has a reading, so the baseline idw weights the stations' means.")
    return _gaussian(mean, sd, network, sites, transform)


def persistence_baseline(network: xr.Dataset, steps: int, lead: int, transform: str) -> xr.Dataset:
    """Forecast the network's last `steps` by each station's latest reading that is at least `lead` steps old.

    The sd is the root mean square error of doing so in the period before. A station with no earlier reading gets the
    mean of that period.
    """
    z = pd.DataFrame(transformed_readings(network, transform).values)
    latest = z.ffill().shift(lead).fillna(np.nanmean(z.iloc[:-steps]))
    sd = np.sqrt(np.nanmean((z - latest).iloc[lead:-steps] ** 2))
    mean = latest.iloc[-steps:].to_numpy()
    return _gaussian(mean, np.full(mean.shape, sd), network, network.isel(time=slice(-steps, None)), transform)


def _used_and_predicted(groups: np.ndarray | None) -> Iterator[tuple[np.ndarray | slice, np.ndarray | slice]]:
    """Yield the stations to use and the sites to predict from them."""
    if groups is None:
        yield slice(None), slice(None)
    else:
        yield from ((groups != label, groups == label) for label in np.unique(groups))


def _weighted(z: np.ndarray, weights: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return (np.nan_to_num(z) @ weights.T) / (np.isfinite(z) @ weights.T)


def _gaussian(mean: np.ndarray, sd: np.ndarray, network: xr.Dataset, sites: xr.Dataset, transform: str) -> xr.Dataset:
    coords = {name: sites[name].variable for name in ("time", "station", "x", "y")}
    attrs = {key: network.attrs[key] for key in ("value_name", "units", "crs") if key in network.attrs}
    return Distribution(mean[None], sd[None], [1.0], get_transform(transform)).dataset(coords, attrs)
