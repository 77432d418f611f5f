"""The files that a fit and a comparison leave in their folder."""

import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path

import pandas as pd
import xarray as xr

from airkrige.base.errors import warn
from airkrige.base.names import listing, safe_name
from airkrige.data.formats.writing import write_table
from airkrige.data.parsing.vocabulary import pollutant_named
from airkrige.evaluation.validation.stacking import STACK
from airkrige.inference.fit import Fit
from airkrige.inference.stack import Stack
from airkrige.models.catalogue import MODELS

PREDICTED = ["mean", "median", "lower", "upper", "transformed_mean", "transformed_sd"]
REPORT = "report.html"
TABLES = ("criteria", "scores", "left_out_scores", "periods", "differences", "suspects", "failures", "skipped")
_MODEL_FILES = ("fit.nc", "summary.csv", "predictions.csv", "suspects.csv")


def model_folder(folder: str | os.PathLike[str], name: str) -> Path:
    """Return the folder of one model's files. A user's own name for a model cannot lead outside `folder`."""
    model, _, secondary = name.partition("+")
    if model in MODELS and secondary in ("secondary", pollutant_named(secondary) or None):
        return Path(folder) / name
    lookalike = re.sub(r"\W", "-", name).upper() in {known.upper() for known in MODELS}
    return Path(folder) / (name if name in MODELS else safe_name(f"{name} (own)" if lookalike else name))


def model_files(folder: str | os.PathLike[str], names: Iterable[str]) -> list[Path]:
    """Return the files that these models may write."""
    return [model_folder(folder, name) / file for name in names for file in _MODEL_FILES]


def comparison_files(folder: str | os.PathLike[str], names: Iterable[str]) -> list[Path]:
    """Return the files that a comparison of these models may write."""
    tables = [Path(folder) / f"{name}.csv" for name in TABLES]
    return [*tables, Path(folder) / REPORT, *model_files(folder, [*names, STACK])]


def warn_of_other_fits(folder: str | os.PathLike[str], names: Iterable[str]) -> None:
    """Name the fits in a comparison's folder that are of none of its models, and would pass for part of it."""
    if others := set(Path(folder).glob(f"*/{_MODEL_FILES[0]}")) - set(comparison_files(folder, names)):
        left = listing(sorted(path.parent.name for path in others))
        warn(f"{folder} also holds fits from another run, which are no part of this comparison: {left}.")


def prediction_table(prediction: xr.Dataset, sites: xr.Dataset) -> pd.DataFrame:
    """Return a row for each station and time that has a prediction or a reading."""
    observed = sites["value"] if "value" in sites else xr.full_like(prediction["mean"], float("nan"))
    table = prediction[PREDICTED].assign(observed=observed).to_dataframe(["station", "time"])
    return table[["observed", *PREDICTED, "x", "y"]].dropna(how="all", subset=["observed", "mean"])


def write_model(
    folder: str | os.PathLike[str],
    fit: Fit | Stack,
    prediction: xr.Dataset | None,
    held_out: xr.Dataset,
    suspects: pd.DataFrame | None = None,
) -> None:
    """Write one model's fit, summary, predictions and suspect readings. A stack's summary is its weights."""
    saved, *paths = model_files(folder, [fit.name])
    fit.save(saved)
    summary = fit.summary() if isinstance(fit, Fit) else fit.weights.to_frame()
    predictions = None if prediction is None else prediction_table(prediction, held_out)
    write_tables(dict(zip(paths, (summary, predictions, suspects), strict=True)))


def write_tables(tables: Mapping[Path, pd.DataFrame | None]) -> None:
    """Write each table, or remove an earlier run's file where there is none."""
    for path, table in tables.items():
        if table is None:
            path.unlink(missing_ok=True)
        else:
            write_table(table, path)
