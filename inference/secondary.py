"""Setting a secondary pollutant's readings beside the primary's, and turning its fit into the primary's covariate."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import xarray as xr
from scipy.optimize import linear_sum_assignment

from airkrige.base.errors import DataWarning, InputError, collect_warnings, warn
from airkrige.base.names import counted, listing
from airkrige.data.account import Account
from airkrige.data.coordinates.geometry import distances
from airkrige.data.coordinates.steps import format_step, format_time
from airkrige.data.layout import covariate_names, on_axis, variable_name
from airkrige.data.network import SAME_PLACE, time_step
from airkrige.data.reading import read_secondary
from airkrige.inference.prediction.distribution import CELL_DIMS
from airkrige.inference.prediction.kriging import SAME_SITE
from airkrige.inference.prediction.member import readings_at
from airkrige.inference.prediction.posterior import Posterior
from airkrige.inference.prediction.predictor import Predictor

# At most this share of the primary's readings may fall on steps with no reading of the secondary at all.
_MOST_UNCOVERED = 0.1
# If the secondary is measured at less than this share of them, the user is warned.
_LEAST_MEASURED = 0.5


def called(name: str) -> str:
    """Return how a sentence refers to the secondary, which may have no name of its own."""
    return "secondary" if name == "secondary" else f"secondary {name}"


@contextmanager
def warnings_about(name: str) -> Iterator[None]:
    """Say that the warnings about data in this block concern the secondary."""
    with collect_warnings(DataWarning) as caught:
        yield
    for warning in caught:
        warn(f"The {called(name)}: {warning}")


def covariate_name(secondary: xr.Dataset, network: xr.Dataset) -> str:
    """Return what the secondary is called in the primary's trend."""
    name = secondary.attrs["value_name"]
    name = "secondary" if name in ("", "value", network.attrs["value_name"]) else variable_name(name).replace("`", "'")
    if name in network:
        raise InputError(f"{name} is both the `secondary` and a covariate. Take it out of `covariates`.")
    return name


def secondary_network(source: Any, network: xr.Dataset) -> xr.Dataset:
    """Read a secondary, on the network's steps, with its stations' names, and with none but its covariates."""
    with warnings_about(source if isinstance(source, str) else "secondary"):
        secondary = read_secondary(source, network)
    with warnings_about(covariate_name(secondary, network)):
        _check_steps(network, secondary)
        if extra := [name for name in covariate_names(secondary) if name not in network]:
            warn(f"{listing(extra)} is left out of its trend, since the network has no such covariate.")
        account, cut = Account.of(secondary), on_axis(secondary.drop_vars(extra), time=network.time.values)
        if not cut.value.count():
            raise InputError("The `secondary` has no reading in the network's period. Give one of the same period.")
        account.drop(int(secondary.value.count() - cut.value.count()), "outside the network's period", warn=False)
        return paired(account.attach(cut), network)


def paired(secondary: xr.Dataset, network: xr.Dataset) -> xr.Dataset:
    """Give each station of the secondary the name and position of the network's station at its site, if there is one.

    Agencies often number each instrument, so the names alone would not do.
    """
    ours, names, km = network.station.values, secondary.station.values, distances(secondary, network)
    closeness = np.where((names[:, None] == ours) & (km <= SAME_PLACE), 10.0, np.where(km <= SAME_SITE, 1 - km, 0.0))
    rows, columns = linear_sum_assignment(closeness, maximize=True)
    rows, columns = (each[closeness[rows, columns] > 0] for each in (rows, columns))
    taken = set(ours)
    moved = {"station": np.array([f"{name} (secondary)" if name in taken else name for name in names], object)}
    moved |= {axis: secondary[axis].values.copy() for axis in "xy"}
    for name, values in moved.items():
        values[rows] = network[name].values[columns]
    return secondary.assign_coords({name: ("station", values) for name, values in moved.items()})


def _check_steps(network: xr.Dataset, secondary: xr.Dataset) -> None:
    if (ours := time_step(network)) != (theirs := time_step(secondary)):
        raise InputError(
            f"The `secondary` has steps of {format_step(theirs)}, and the network of {format_step(ours)}. "
            "Read both with the same `step`."
        )


def check_overlap(network: xr.Dataset, secondary: xr.Dataset, name: str, known: xr.Dataset | None = None) -> None:
    """Refuse a secondary that repeats the network's readings, or is absent at their times. The `known` ones passed."""
    _check_steps(network, secondary)
    values, theirs = network.value.values, readings_at(secondary, network)
    new = ~np.isnan(values) & (True if known is None else np.isnan(readings_at(known, network)))
    if (both := new & ~np.isnan(theirs)).sum() > 2 and (values == theirs)[both].all():
        raise InputError(f"The {called(name)} has the network's own readings. Give `secondary` another pollutant.")
    absent = ~np.isin(network.time.values, secondary.time.values[secondary.value.notnull().any("station").values])
    if (uncovered := new & absent[:, None]).sum() > _MOST_UNCOVERED * new.sum():
        first = format_time(network.time.values[uncovered.any(1)][0])
        raise InputError(
            f"{uncovered.sum():,} of {counted(int(new.sum()), 'reading')} fall on steps when no station measures the "
            f"{called(name)}, first on {first}. Give `secondary` readings of those steps, or leave the steps out."
        )


def with_covariate(network: xr.Dataset, name: str, secondary: Posterior) -> xr.Dataset:
    """Add the transformed secondary to a network: its reading where there is one, and its predictive mean elsewhere."""
    mean = Predictor.of([(1.0, secondary)], [None], network.time.values[-1]).members[0].as_covariate(network)[0]
    return network.assign({name: (CELL_DIMS, mean)})


def in_a_note(network: xr.Dataset, secondary: xr.Dataset, name: str, transform: str) -> str:
    """Say what the secondary brings, and warn if it is seldom measured beside the primary."""
    share = (~np.isnan(readings_at(secondary, network)))[network.value.notnull().values].mean()
    measured = f"is measured beside {share:.0%} of the readings"
    if share < _LEAST_MEASURED:
        warn(f"The {called(name)} {measured}. Its estimates stand in for the rest, which makes intervals too wide.")
    stations = counted(int(secondary.value.notnull().any("time").sum()), "station")
    return f"The {called(name)} was fitted first, at {stations} and on the {transform} scale. It {measured}."
