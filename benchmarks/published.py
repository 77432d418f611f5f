"""Model E under two published protocols, beside the scores that their authors report.

Usage: python benchmarks/published.py

Each file, in the folder of `networks.py`, has its protocol's folds of stations in the column `fold`. A score is the
mean of the folds' RMSEs, and E is fitted again for each fold.
"""

import warnings

import numpy as np
import pandas as pd
from measuring import markdown
from networks import FOLDER

import airkrige as ak

# Each network's covariates, its trend, and the published RMSE.
PROTOCOLS = {
    "hebei-pm25-winter-2015": (
        ["cmaq50", "temperature", "wind_x", "wind_y"],
        "sqrt(cmaq50) + temperature + wind_x + wind_y",
        42.88,
    ),
    "beijing-pm25-hourly-2015": (["temperature", "humidity", "wind_speed"], None, 24.03),
}


def fold_errors(name: str, covariates: list[str], trend: str | None) -> pd.Series:
    """Return the RMSE of each fold."""
    table, errors = pd.read_parquet(FOLDER / f"{name}.parquet"), {}
    columns, step = ["station", "date", "lon", "lat", "value", *covariates], "1h" if "hourly" in name else "1D"
    whole = ak.read_network(table[columns], covariates=covariates, step=step)
    for fold, stations in table.groupby("fold")["station"]:
        network, held = ak.split_stations(whole, stations.unique())
        fit = ak.Model("E", network, trend=trend).fit(seed=1, cores=1, progress=False)
        errors[fold] = float(np.sqrt(((fit.predict(held, cores=1)["mean"] - held.value) ** 2).mean()))
    return pd.Series(errors)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    rows = []
    for name, (covariates, trend, published) in PROTOCOLS.items():
        errors = fold_errors(name, covariates, trend)
        rows.append([name, f"{published:.2f}", f"{errors.mean():.2f}", f"{errors.idxmax()}: {errors.max():.1f}"])
    print(markdown(["network", "published RMSE", "E", "worst fold"], rows))
