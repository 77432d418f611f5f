"""How often an assessment's 95% intervals for a station's year hold the truth, when real readings are blanked.

Usage: python benchmarks/gap_filling.py [FIT.nc]

Without a saved fit, Model E is fitted to `lombardy-2019`. The parameters are those of the fit to all the readings.
"""

import sys

import numpy as np
import pandas as pd
import xarray as xr
from measuring import markdown

import airkrige as ak
from airkrige.applications.assessment.stations import filled_figures
from airkrige.applications.maps.figures import make_plan
from airkrige.applications.maps.options import FigureOptions
from airkrige.inference.fit import calibrated

GROUPS = 3
BLANKS = {
    "the first 60 days": lambda shape, rng: np.arange(shape[0])[:, None] < 60,
    "the last 60 days": lambda shape, rng: np.arange(shape[0])[:, None] >= shape[0] - 60,
    "a fifth of the days, at random": lambda shape, rng: rng.random(shape) < 0.2,
}


def check(fit: ak.Fit, blanked: np.ndarray, seed: int) -> pd.DataFrame:
    """Return the filled and the true figures of the stations that lose the `blanked` readings."""
    network, state = fit.network, fit.internal
    plan = make_plan(FigureOptions(rule="eu-pm10-2030", seed=seed), fit.transform)
    groups = state.groups | {"fitted_network": network, "network": network.assign(value=network.value.where(~blanked))}
    # The readings' own gaps have no truth, so they count as 0 on both sides.
    truth = network.value.fillna(0)
    chosen = (blanked & network.value.notnull().values).any(0)
    sites = network.assign(value=truth.where(~blanked | network.value.isnull())).isel(station=chosen)
    without = calibrated(ak.Fit(state.record, groups, state.covariance))
    observed = xr.Dataset(dict.fromkeys(("value", "low", "high"), sites.value))
    table = filled_figures(without, sites, observed, plan, None)
    return table.assign(mean=truth.mean("time")[chosen], days_above=(truth > plan.threshold).sum("time")[chosen])


def main() -> None:
    fit = ak.load_fit(sys.argv[1]) if sys.argv[1:] else ak.Model("E", ak.read_network("lombardy-2019")).fit(seed=1)
    rng, shape, rows = np.random.default_rng(1), fit.network.value.shape, []
    for name, blank in BLANKS.items():
        group = rng.permutation(shape[1]) % GROUPS
        table = pd.concat(check(fit, blank(shape, rng) & (group == number), number) for number in range(GROUPS))
        rows.append([name, len(table)])
        for figure in ("mean", "days_above"):
            held = table[figure].between(table[f"filled_{figure}_lower"], table[f"filled_{figure}_upper"])
            error = table[f"filled_{figure}"] - table[figure]
            rows[-1] += [f"{held.mean():.0%}", f"{error.mean():+.2f}", f"{np.sqrt((error**2).mean()):.2f}"]
    header = ["blanked", "stations", "mean held", "bias", "RMSE", "days above held", "bias", "RMSE"]
    print(markdown(header, rows))


if __name__ == "__main__":
    main()
