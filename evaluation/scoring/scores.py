"""Scores of a prediction against readings that it has not seen."""

from functools import partial
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr

from airkrige.base.checking import checked
from airkrige.base.errors import warn
from airkrige.base.names import listing
from airkrige.data.transforms import Transform, get_transform
from airkrige.evaluation.scoring.crps import crps
from airkrige.evaluation.scoring.readings import match
from airkrige.inference.prediction.distribution import CELL_DIMS, LEVEL, Distribution

ScoreScale = Literal["concentration", "transformed"]
SCORES = ("rmse", "correlation", "nmbf", "wnnr", "nnr", "coverage", "crps", "log_score", "interval_score")


def score(prediction: xr.Dataset, held_out: xr.Dataset, *, scale: ScoreScale = "concentration") -> pd.DataFrame:
    """Score a prediction at each held-out station. With z the readings and ẑ the predictive means on that scale:

    - `n`: the number of readings scored. A station with none has NaN for every score.
    - `rmse`: √mean (ẑ − z)². Lower is better.
    - `correlation`: Pearson's, of ẑ with z. Higher is better.
    - `nmbf`: Σẑ/Σz − 1 if Σẑ ≥ Σz, else 1 − Σz/Σẑ. Nearer 0 is better, and above 0 is too high.
    - `wnnr`: Σ s²(1 − k)² / Σ sk, with k = exp(−|ln(ẑ/z)|) and s = z / mean z, which stresses peaks. Lower is better.
    - `nnr`: Σ (1 − k)² / Σ k. Lower is better.
    - `coverage`: the share of readings inside the 95% interval. Nearer 0.95 is better.
    - `crps`, `log_score`, `interval_score`: means of the scores that `pointwise` defines. Lower is better.

    `nmbf`, `wnnr` and `nnr` are ratios, so they are NaN, with a warning, at a station with a negative z or ẑ.

    Parameters
    ----------
    prediction, held_out
        What `predict` gave, and the sites with their readings.
    scale
        Score on the "concentration" or on the model's "transformed" scale.

    Returns
    -------
    pandas.DataFrame
        A row for each station.

    Examples
    --------
    >>> import airkrige as ak
    >>> network, held_out = (part.isel(time=slice(10)) for part in ak.load_dataset("lombardy"))
    >>> fit = ak.Model("A1", network, trend="altitude").fit(seed=1, progress=False)
    >>> scores = ak.score(fit.predict(held_out), held_out)
    >>> len(scores), bool(scores["coverage"].mean() > 0.8)
    (12, True)
    """
    return by_station(pointwise(prediction, held_out, scale=scale))


def pointwise(
    prediction: xr.Dataset, held_out: xr.Dataset, *, scale: ScoreScale = "concentration", transform: str | None = None
) -> xr.Dataset:
    """Score each held-out reading z against its predictive cdf F, density f and 95% interval [l, u].

    - `observed`, `predicted`: z, and the mean of F. `squared_error` is the square of their difference.
    - `covered`: 1 if l ≤ z ≤ u, else 0.
    - `crps`: ∫ (F(v) − 1[v ≥ z])² dv. Lower is better.
    - `log_score`: −log f(z), with the transform's Jacobian on the concentration scale. Lower is better.
    - `interval_score`: u − l, plus 40 times the distance by which z misses the interval. Lower is better.
    - `pit`: F(z), which is uniform if the prediction is calibrated.

    Scores are NaN where there is no reading or no prediction. A reading that the transform cannot take, such as zero
    under log, has every score but `log_score` on the concentration scale, and none on the transformed scale.
    A `DataWarning` counts the readings that go without.

    The transformed scale is that of `transform`. By default it is the prediction's own, or the log if it mixes
    powers. On a scale other than its own, a concentration below a thousandth of the predicted mean counts as that.
    """
    checked("scale", scale, ScoreScale)
    prediction, readings = match(prediction, held_out)
    distribution, observed = Distribution.of(prediction), readings.values
    shown = get_transform(transform) if transform else distribution.transform or get_transform("log")
    present, tail = np.isfinite(observed), (1 - LEVEL) / 2
    _warn(readings, present & np.isnan(distribution.transformed_mean), "have no prediction, and are not scored")
    present &= np.isfinite(distribution.transformed_mean)
    predicted, lower, upper = (prediction[name].values for name in ("mean", "lower", "upper"))
    places = pit(distribution, observed)
    with np.errstate(divide="ignore", invalid="ignore"):
        log_score, z = -distribution.logpdf(observed), shown.forward(observed)
        if scale == "concentration":
            ranked = crps(distribution, observed)
            fate = f"have no density under {prediction.attrs['transform']}, so no log score"
            _warn(readings, present & ~np.isfinite(log_score), fate)
        else:
            if shown == distribution.transform:
                own = distribution.transformed
                predicted, lower, upper = own.mean, own.quantile(tail), own.quantile(1 - tail)
                log_score, ranked = -own.logpdf(z), crps(own, z)
            else:
                floor = 1e-3 * np.abs(predicted)
                lower, upper = (shown.forward(np.maximum(end, floor)) for end in (lower, upper))
                predicted = distribution.average(partial(_mean_on, shown), floor)
                log_score += np.log(shown.slope(observed))
                ranked = crps(distribution, observed, shown.power, floor)
            observed = np.where(np.isfinite(z), z, np.nan)
            _warn(readings, present & np.isnan(observed), f"have no {shown.name}, and are not scored on that scale")
            present &= np.isfinite(observed)
    miss = np.maximum(lower - observed, 0) + np.maximum(observed - upper, 0)
    scores = {
        "squared_error": (predicted - observed) ** 2,
        "covered": miss == 0,
        "crps": ranked,
        "log_score": np.where(np.isfinite(log_score), log_score, np.nan),
        "interval_score": upper - lower + miss / tail,
        "pit": places,
    }
    variables = {"observed": observed, "predicted": predicted}
    variables |= {name: np.where(present, values, np.nan) for name, values in scores.items()}
    described = {key: held_out.attrs.get(key) or prediction.attrs.get(key, "") for key in ("value_name", "units")}
    return xr.Dataset(
        {name: (CELL_DIMS, values) for name, values in variables.items()},
        coords=readings.coords,
        attrs={**described, "transform": shown.name, "scale": scale},
    )


def pit(distribution: Distribution, observed: np.ndarray) -> np.ndarray:
    """Return the cdf at each reading. Where the transform piles probability on zero, it is the middle of the jump."""
    return (distribution.cdf(observed) + distribution.cdf(np.where(observed == 0, -1e-300, observed))) / 2


def _mean_on(shown: Transform, own: Transform, m: np.ndarray, s: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """Return the mean on the `shown` scale of a component that is normal on its `own`."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(24)
    values = (shown.forward(np.maximum(own.inverse(m + s * node), floor)) for node in nodes)
    return np.asarray(sum(weight * value for weight, value in zip(weights / weights.sum(), values, strict=True)))


def by_station(cells: xr.Dataset, least: float = -np.inf) -> pd.DataFrame:
    """Reduce the result of `pointwise` to the table that `score` defines. Ratios take no reading below `least`."""
    arrays = _arrays(cells)
    rows = [_reduce({name: a[:, i] for name, a in arrays.items()}, least) for i in range(cells.sizes["station"])]
    table = pd.DataFrame(rows, index=pd.Index(cells["station"].values, name="station"), columns=["n", *SCORES])
    undefined = table.index[(table["n"] > 0) & table["nmbf"].isna()]
    if len(undefined):
        message = f"NMBF, WNNR and NNR are NaN at {listing(undefined)}: values there are negative or zero."
        warn(message)
    return table


def pooled(*parts: xr.Dataset, least: float = -np.inf) -> pd.Series:
    """Reduce results of `pointwise` as `by_station` does, over all their readings as one series."""
    each = [_arrays(cells) for cells in parts]
    arrays = {name: np.concatenate([part[name].ravel() for part in each]) for name in each[0]}
    return pd.Series(_reduce(arrays, least), index=["n", *SCORES], dtype=float)


def _arrays(cells: xr.Dataset) -> dict[str, np.ndarray]:
    return {str(name): array.transpose(*CELL_DIMS).values for name, array in cells.data_vars.items()}


def _reduce(cells: dict[str, np.ndarray], least: float) -> dict[str, float]:
    scored = np.isfinite(cells["squared_error"])
    if not scored.any():
        return {"n": 0} | dict.fromkeys(SCORES, np.nan)
    z, predicted = cells["observed"][scored], cells["predicted"][scored]
    log_scores = cells["log_score"][np.isfinite(cells["log_score"])]
    return {
        "n": len(z),
        "rmse": np.sqrt(cells["squared_error"][scored].mean()),
        "correlation": np.corrcoef(z, predicted)[0, 1] if np.ptp(z) and np.ptp(predicted) else np.nan,
        **_ratios(np.maximum(z, least), predicted),
        "coverage": cells["covered"][scored].mean(),
        "crps": cells["crps"][scored].mean(),
        "log_score": log_scores.mean() if len(log_scores) else np.nan,
        "interval_score": cells["interval_score"][scored].mean(),
    }


def _ratios(z: np.ndarray, predicted: np.ndarray) -> dict[str, float]:
    if min(z.min(), predicted.min()) < 0 or not (z @ predicted):
        return dict.fromkeys(("nmbf", "wnnr", "nnr"), np.nan)
    # The smaller over the larger is exp(−|ln ratio|), and is still defined at a reading of zero.
    k = np.divide(np.minimum(z, predicted), np.maximum(z, predicted), out=np.ones_like(z), where=z != predicted)
    s = z / z.mean()
    return {
        "nmbf": (predicted.sum() - z.sum()) / min(predicted.sum(), z.sum()),
        "wnnr": np.sum(s**2 * (1 - k) ** 2) / np.sum(s * k),
        "nnr": np.sum((1 - k) ** 2) / np.sum(k),
    }


def _warn(readings: xr.DataArray, affected: np.ndarray, fate: str) -> None:
    if affected.any():
        stations = listing(readings["station"].values[affected.any(axis=0)])
        message = f"{affected.sum()} of {int(readings.count())} held-out readings (at {stations}) {fate}."
        warn(message)
