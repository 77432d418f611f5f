"""Opening a saved fit or stack."""

import json
import os
from collections.abc import Callable, Mapping
from typing import Any

import xarray as xr

from airkrige.base.errors import InputError
from airkrige.data.network import check_network
from airkrige.inference.fit import Fit
from airkrige.inference.informed_fit import InformedFit
from airkrige.inference.stack import Stack
from airkrige.inference.storage import PERIOD_ATTRIBUTE, RECORD_ATTRIBUTE, SECONDARY, STACK_ATTRIBUTE, Record, read_tree
from airkrige.models.catalogue import resolve, restore
from airkrige.models.covariance.terms import Covariance, Term

_GROUPS = ("posterior", "sample_stats", "observed_data", "summary", "network")
# Only an updated fit has the first. Formats 1 and 2 lack the second. The third is new in format 4.
_OPTIONAL_GROUPS = ("fitted_network", "readings", "calibration")


def load_fit(
    path: str | os.PathLike[str],
    *,
    covariance: Term | Covariance | None = None,
    mean: Callable[[xr.Dataset], Any] | None = None,
) -> Fit | Stack:
    """Open what `save` wrote, in this release or an earlier one.

    Parameters
    ----------
    path
        The NetCDF file, such as "results/C/fit.nc".
    covariance, mean
        A file holds no code. If the model has a `Stationary` term or a mean function of your own, give the same one
        here to predict from it. Its posterior opens without them.

    Returns
    -------
    Fit or Stack
        Whichever was saved.

    Examples
    --------
    >>> import airkrige as ak
    >>> network = ak.load_dataset("lombardy")[0].isel(time=slice(10))
    >>> ak.Model("A1", network, trend="1").fit(seed=1, progress=False).save("fit.nc")
    >>> ak.load_fit("fit.nc").name
    'A1'
    """
    groups, attrs = read_tree(path)
    own = None if covariance is None else resolve(covariance)
    try:
        if STACK_ATTRIBUTE not in attrs:
            return _fit(Record.from_stored(json.loads(attrs[RECORD_ATTRIBUTE])), groups, "", own, mean)
        members = json.loads(attrs[STACK_ATTRIBUTE])
        fits = [_fit(Record.from_stored(m["record"]), groups, f"member_{i}/", own, mean) for i, m in enumerate(members)]
        stack = Stack(fits, {member["record"]["name"]: member["weight"] for member in members})
        stack.period_coverage, stack.period_stations = json.loads(attrs.get(PERIOD_ATTRIBUTE, "[null, 0]"))
        return stack
    except (KeyError, TypeError, json.JSONDecodeError) as error:
        raise InputError(f"{path} is damaged: part of the fit is missing ({error}). Fit the model again.") from None


def _fit(record: Record, groups: Mapping[str, xr.Dataset], prefix: str, own: Covariance | None, mean: Any) -> Fit:
    make, parts = (InformedFit, ["", SECONDARY]) if record.secondary else (Fit, [""])
    names = [part + name for part in parts for name in _GROUPS]
    names += [part + name for part in parts for name in _OPTIONAL_GROUPS if prefix + part + name in groups]
    mine = {name: groups[prefix + name] for name in names}
    mine |= {name: check_network(data) for name, data in mine.items() if name.endswith("network")}
    covariance = restore(record.terms) or own
    if covariance is own and own is not None and [term.definition() for term in own.terms] != record.terms:
        raise InputError(f"Model {record.name} was fitted with {record.covariance}, not {own!r}. Give that covariance.")
    covariance = covariance and Covariance(*covariance.terms, similar=record.similar)
    for name in ["beta", *(covariance.names if covariance else [])]:
        if name not in mine["posterior"]:
            raise KeyError(name)
    return make(record, mine, covariance, mean if record.own_mean else None)
