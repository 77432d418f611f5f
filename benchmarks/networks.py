"""An agency's job on real networks: whole commands on a calendar year, with all covariates.

The networks are Parquet files in `$AIRKRIGE_DATA/networks`, with the columns station, date, x, y and value, and then
the covariates. Positions are UTM 32N in km, or lon and lat outside Italy. docs/accuracy.md gives their sources.
"""

import os
import re
from collections.abc import Iterator
from pathlib import Path

import pandas as pd
import pyarrow.parquet as pq
from measuring import Figure, run, within

import airkrige as ak

FOLDER = Path(os.environ.get("AIRKRIGE_DATA", "")) / "networks"
LOMBARDY, ITALY = "lombardy-pm10-2019", "italy-pm10-2023"
NAMES = ("piemonte", LOMBARDY, "lombardy-no2-2019", "lombardy-pm25-2019", ITALY)
OZONE, CHINA = "us-ozone-2005", "china-pm25-2019"


def _covariates(name: str) -> list[str]:
    return pq.read_schema(FOLDER / f"{name}.parquet").names[5:]


def _crs(name: str) -> str | None:
    return None if name in (OZONE, CHINA) else "EPSG:32632"


def load(name: str):
    """Return one of the networks."""
    return ak.read_network(FOLDER / f"{name}.parquet", value="value", crs=_crs(name), covariates=_covariates(name))


def split(network, name: str, fold: int):
    """Return a network without one of its five folds of stations, and that fold."""
    folds = pd.read_csv(FOLDER / "folds.csv", dtype={"station": str})
    return ak.split_stations(network, list(folds["station"][(folds["network"] == name) & (folds["fold"] == fold)]))


def command(verb: str, name: str, folder: Path, *flags: str):
    """Run a command on a network, and keep what it printed beside its results."""
    reading = ["--value", "value", "--covariates", ",".join(_covariates(name))]
    reading += ["--crs", _crs(name)] if _crs(name) else []
    done = run(verb, FOLDER / f"{name}.parquet", *reading, *flags, "--out", folder / name, "--overwrite")
    (folder / name / f"{verb}-{flags[-1]}.log").write_text(done.output, encoding="utf-8")
    return done


def _estimate(output: str) -> str:
    said = re.search(r"will take about ([^.]*(?:\.\d[^.]*)?)\.", " ".join(output.split()))
    return f", announced as {said[1]}" if said else ""


def measure(folder: Path, u: float) -> Iterator[Figure]:
    """Leave the results in `folder`, where the maps read Italy's fit of D."""
    for what, verb, name, flags, units, megabytes in [
        ("`compare` of A1, A2, B, C and D on Lombardy", "compare", LOMBARDY, ("--models", "A1,A2,B,C,D"), 200, None),
        ("`fit` of E on Lombardy", "fit", LOMBARDY, ("--model", "E"), None, None),
        ("`fit` of A3-1 on Lombardy", "fit", LOMBARDY, ("--model", "A3-1"), 900, None),
        ("`fit` of C on Italy", "fit", ITALY, ("--model", "C"), 200, 2000),
        ("`fit` of D on Italy", "fit", ITALY, ("--model", "D"), 900, 4000),
    ]:
        done = command(verb, name, folder, *flags)
        figure = within(what, done, u, units, megabytes)
        fits = [ak.load_fit(folder / name / model / "fit.nc") for model in flags[1].split(",")]
        error = max(fit.likelihood_error for fit in fits)
        yield figure._replace(measured=f"{figure.measured}{_estimate(done.output)}; likelihood error {error:.2g}")


def agreement(folder: Path) -> Iterator[Figure]:
    """Set the corrected fits of Lombardy that `measure` left against the quick sampler's."""
    for model in ("A2", "C"):
        ours = pd.read_csv(folder / LOMBARDY / model / "summary.csv", index_col=0)
        exact = ak.Model(model, load(LOMBARDY)).fit(seed=2, sampler="quick", progress=False).summary()
        shift = ((ours["mean"] - exact["mean"]) / exact["sd"]).abs().max()
        spread = (ours["sd"] / exact["sd"] - 1).abs().max()
        what = f"{model} on Lombardy, corrected against quick: worst mean, and worst sd"
        yield Figure(what, f"{shift:.2f} sd, {spread:.0%}", "≤ 0.25 sd, ≤ 20%", shift <= 0.25 and spread <= 0.2)
