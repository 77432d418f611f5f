"""The bias of held-out means when a real network's lowest 40% of readings are given only as below a limit.

Usage: python benchmarks/censoring.py NETWORK MODEL [whole] [halved] [censored]

The model is fitted again in each of five folds: to the readings as they are, with half the limit in place of the low
ones, or with those as bounds. The held-out readings are never censored.
"""

import sys
import warnings

import numpy as np
import xarray as xr
from measuring import markdown
from networks import load, split

import airkrige as ak
from airkrige.data.layout import time_step
from airkrige.data.measured import bounds, with_record

SHARE = 0.4


def treated(network: xr.Dataset, limit: float, how: str) -> xr.Dataset:
    values = network.value.values
    below = (values < limit) & (how != "whole")
    halved = network.assign(value=network.value.where(~below, limit / 2))
    if how != "censored":
        return halved
    low, high, unverified = np.where(below, 0, values), np.where(below, limit, values), np.zeros_like(below)
    steps = bounds(network.time.values, network.station.values, low, high, unverified, time_step(network))
    return with_record(halved, (None, steps))


def row(name: str, model: str, how: str) -> list[str]:
    whole, parts = load(name), []
    # Readings are rounded, so the limit lies just above a value to take in its ties.
    limit = float(whole.value.where(whole.value > whole.value.quantile(SHARE)).min())
    for fold in range(5):
        network, held = split(whole, name, fold)
        fit = ak.Model(model, treated(network, limit, how)).fit(seed=fold, min_ess=100, cores=1, progress=False)
        parts.append(fit.predict(held, cores=1)[["mean", "lower", "upper"]].assign(value=held.value))
    found = xr.concat(parts, "station").to_dataframe().dropna(subset="value")
    error, inside = found["mean"] - found["value"], found["value"].between(found["lower"], found["upper"])
    low = found["value"] < limit
    bias = [f"{error[some].sum() / found['value'][some].sum():+.1%}" for some in (slice(None), low)]
    return [how, f"{low.mean():.0%}", *bias, f"{np.sqrt((error**2).mean()):.2f}", f"{inside.mean():.1%}"]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    rows = [row(*sys.argv[1:3], how) for how in sys.argv[3:] or ("whole", "halved", "censored")]
    print(markdown(["readings", "below the limit", "bias", "bias of those below", "RMSE", "95% covers"], rows))
