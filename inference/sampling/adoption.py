"""Checking that ArviZ data from any sampler holds draws of a given model, and extracting what a fit keeps."""

import json
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from airkrige.base.errors import InputError
from airkrige.base.names import listing
from airkrige.inference.sampling.diagnostics import check_posterior
from airkrige.models.compat import groups_of
from airkrige.models.declaration import IDENTITY, OBSERVED, Declaration

_LEAST_DRAWS = 4


class Adopted(NamedTuple):
    """`problems` lists the convergence checks that the draws fail."""

    posterior: xr.Dataset
    sample_stats: xr.Dataset
    summary: pd.DataFrame
    problems: list[str]


def adopt(idata: Any, declaration: Declaration, name: str, min_ess: float) -> Adopted:
    """Refuse draws that are not of the declared model, and check their convergence."""
    groups = groups_of(idata)
    if "posterior" not in groups:
        raise InputError(
            f"A {type(idata).__name__} with no posterior group holds no draws to predict from. Give what pm.sample, "
            "pm.fit(...).sample() or arviz.from_netcdf returns."
        )
    given = groups["posterior"]
    stats = groups.get(
        "sample_stats", xr.Dataset(coords={dim: given[dim] for dim in ("chain", "draw") if dim in given})
    )
    if fault := _mismatch(groups, stats, declaration):
        raise InputError(f"These are not draws of Model {name} on this network: {fault}. Sample this model's pymc.")
    if "chain" not in given.dims or given.sizes.get("draw", 0) < _LEAST_DRAWS:
        raise InputError(f"The posterior needs the dimensions chain and draw, with {_LEAST_DRAWS} or more draws.")
    names = dict.fromkeys([*declaration.problem.covariance.names, *(rv.name for rv in declaration.reported())])
    posterior = given[[each for each in names if each in given]].transpose("chain", "draw", ...).compute()
    for each in (*declaration.problem.covariance.names, "beta"):
        if not np.isfinite(posterior[each]).all():
            raise InputError(f"Some draws of {each} are missing, as after an interrupted run. Drop those draws.")
    summary, problems = check_posterior(posterior, declaration.problem.covariance.names, min_ess)
    if "diverging" in stats and (divergent := int(stats["diverging"].sum())):
        problems.append(f"{divergent} of NUTS's transitions diverged")
    problems += json.loads(stats.attrs.get("problems", "[]"))
    # Samplers leave attributes that NetCDF cannot hold, and statistics with further dimensions.
    kept = [
        each for each in stats.data_vars if stats[each].dims == ("chain", "draw") and stats[each].dtype.kind in "biuf"
    ]
    attrs = {key: value for key, value in stats.attrs.items() if np.asarray(value).dtype.kind in "iufU"}
    stats = stats.drop_vars(set(stats.data_vars) - set(kept)).drop_attrs().compute().assign_attrs(attrs)
    stats.attrs[IDENTITY] = json.dumps(declaration.problem.identity())
    stats.attrs.setdefault("sampler", str(given.attrs.get("inference_library", "external")))
    stats.attrs.setdefault("sampling_time", float(given.attrs.get("sampling_time", 0.0)))
    return Adopted(posterior.drop_attrs(), stats, summary, problems)


def _mismatch(groups: dict[str, xr.Dataset], stats: xr.Dataset, declaration: Declaration) -> str | None:
    """Say how the draws' labels, variables or observed data differ from the model's. Return None if they match."""
    problem, model, posterior = declaration.problem, declaration.model, groups["posterior"]
    stated = json.loads(stats.attrs.get(IDENTITY, "[]"))
    for group in groups.values():
        stated = list(group[f"{IDENTITY}_fact"].values) if f"{IDENTITY}_fact" in group.coords else stated
    for theirs, ours in zip(stated, problem.identity(), strict=False):
        if theirs != ours:
            what, _, found = str(theirs).partition(": ")
            return f"their {what} is {found}, and this one's is {ours.partition(': ')[2]}"
    needed = [*problem.covariance.names, "beta", *(rv.name for rv in declaration.reported() if rv in model.free_RVs)]
    if missing := [each for each in dict.fromkeys(needed) if each not in posterior]:
        return f"they lack {listing(missing)}"
    if foreign := [str(each) for each in posterior if each not in model.named_vars and not str(each).endswith("__")]:
        return f"they have {listing(foreign)}, which this model lacks"
    labels = list(map(str, posterior.indexes.get("coefficient", [])))
    if labels != (names := problem.trend.names):
        return f"their coefficients are {listing(labels) or 'unnamed'}, and this trend's are {listing(names)}"
    if OBSERVED in groups.get("observed_data", ()):
        seen, z = groups["observed_data"][OBSERVED].values, problem.z[problem.observed]
        if seen.shape != z.shape or not np.allclose(seen, z):
            return f"they were sampled from {seen.size:,} readings that differ from this network's {z.size:,}"
    return None
