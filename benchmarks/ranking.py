"""Whether a comparison ranks models rightly: its stars, its stack, and its leaving out."""

import numpy as np
import pandas as pd
import xarray as xr
from measuring import markdown
from networks import NAMES, load
from scipy.optimize import minimize
from scipy.special import expit, logit
from synthetic import TRUTH, fixed_fit, simulated_network
from threadpoolctl import threadpool_limits

import airkrige as ak
from airkrige.evaluation.comparison.ranking import Resampled, standings
from airkrige.evaluation.scoring.crps import crps
from airkrige.evaluation.scoring.scores import pointwise
from airkrige.evaluation.validation.baselines import idw_baseline
from airkrige.evaluation.validation.schemes import station_folds
from airkrige.inference.prediction.distribution import Distribution
from airkrige.inference.prediction.leave_out import leave_stations_out, station_groups
from airkrige.inference.predictive import prediction_labels

STATIONS = (10, 30, 100)


def best_fitting(model: str) -> dict[str, float]:
    """Every parameter of these models lies between 0 and 1 here."""
    posed, names = ak.Model(model, simulated_network("C", 40, 120, gaps=0, seed=10**6)), list(TRUTH[model])
    start = logit(list(TRUTH[model].values()))
    found = minimize(lambda x: -posed.log_likelihood(dict(zip(names, expit(x), strict=True))), start, tol=1e-2)
    return dict(zip(names, expit(found.x), strict=True))


def rivals() -> dict[str, tuple[str, dict[str, float]]]:
    true = TRUTH["C"]

    def narrower(by: float) -> dict[str, float]:
        return true | {name: true[name] / by**2 for name in ("sigma2_omega", "sigma2_eps")}

    return {
        "the true model": ("C", true),
        "A1": ("A1", best_fitting("A1")),
        "B": ("B", best_fitting("B")),
        "intervals half as wide": ("C", narrower(2)),
        "a tenth of the range": ("C", true | {"theta": 10 * true["theta"]}),
    }


def starred(stations: int, seed: int, models: dict[str, tuple[str, dict[str, float]]]) -> pd.DataFrame:
    network = simulated_network("C", stations, 30, seed=seed)
    found = {"idw": Distribution.of(idw_baseline(network, network, "log", station_groups(network)))}
    for name, (model, values) in models.items():
        posterior = fixed_fit(model, network, values).internal.posterior.thinned(1)
        found[name] = leave_stations_out(posterior, cores=1).distribution
    cells = {name: xr.Dataset({"crps": (("t", "s"), crps(each, network.value.values))}) for name, each in found.items()}
    scores = Resampled.of([cells], "crps", seed)
    return standings(scores, list(models), "idw").assign(gap=scores.behind("the true model")["percent"])


def stars(networks: int = 100) -> str:
    """Return how often each model has three stars, and in brackets its mean CRPS above the true model's.

    Networks of 30 days over 100 km are drawn from Model C, and each station is left out in turn. Nothing is sampled:
    the true model has its true parameters, and each named rival those that fit one large network best.
    """
    columns = []
    with threadpool_limits(1):
        models = rivals()
        for stations in STATIONS:
            table = pd.concat(starred(stations, seed, models) for seed in range(networks))
            means = table.assign(three=table["stars"] == 3).groupby(level=0).mean().loc[list(models)]
            columns.append([f"{row.three:.0%} ({row.gap:+.1f}%)" for row in means.itertuples()])
    return markdown(["model", *(f"{count} stations" for count in STATIONS)], np.c_[list(models), *columns])


def stacking(networks: str = ",".join(["lombardy", *NAMES])) -> str:
    """Set the stack's held-out CRPS against the best model's.

    The data set lombardy gets the default models and its validation stations. The others get A1, C, D and E, with
    their stations left out in turn.
    """
    rows = []
    for name in networks.split(","):
        network, held = ak.load_dataset(name) if name == "lombardy" else (load(name), None)
        models = {"models": "A1,C,D,E"} if held is None else {}
        rows.append(_stack_row(name, ak.compare(network, validation=held, **models, seed=1, progress=False).criteria))
    return markdown(["network", "stations", "best", "stack behind it", "weights"], rows)


def _stack_row(name: str, criteria: pd.DataFrame) -> list[object]:
    if "stack" not in criteria.index:
        return [name, criteria["all_stations"].max(), "", "no stack: fewer than two models converged", ""]
    models, stack = criteria.query("kind == 'model' and converged"), criteria.loc["stack"]
    gap = "{behind_best:+.2f}% ({behind_best_lower:+.2f} to {behind_best_upper:+.2f})".format(**stack)
    weights = ", ".join(f"{model} {weight:.0%}" for model, weight in models["stack_weight"].items() if weight)
    return [name, stack["all_stations"], models["all_crps"].idxmin(), gap, weights]


def fold_scores(whole: ak.Fit, held: list[str], seed: int) -> dict[str, xr.Dataset]:
    """Score one fold with the parameters of the `whole` fit, and with its own."""
    train, test = ak.split_stations(whole.network, held)
    own = ak.Model(whole.name, train).fit(seed=seed, cores=1, progress=False)
    scores = {}
    for how, fit in (("reused", whole), ("refitted", own)):
        predictor = fit.internal.predictor(cores=1, quick=True).given(train)
        prediction = predictor.distribution(test).dataset(*prediction_labels(fit, test))
        scores[f"{whole.name} {how}"] = pointwise(prediction, test)
    return scores


def _reuse(network: xr.Dataset, seeds: tuple[int, ...]) -> None:
    fits = [ak.Model(name, network).fit(seed=1, cores=1, progress=False) for name in ("A1", "E")]
    for seed in seeds:
        parts = [
            {name: cells for fit in fits for name, cells in fold_scores(fit, held, seed).items()}
            for held in station_folds(network, 6, seed=seed)
        ]
        crps = Resampled.of(parts, "crps", seed)
        pairs = [(f"{name} reused", f"{name} refitted") for name in ("A1", "E")]
        pairs += [(f"E {how}", f"A1 {how}") for how in ("reused", "refitted")]
        gaps = pd.DataFrame({f"{one} above {other}": crps.behind(other).loc[one] for one, other in pairs}).T
        print(
            f"{network.sizes['station']} stations, seed {seed}\n{crps.scores.round(3).to_string()}\n{gaps.round(1)}\n",
            flush=True,
        )


def leaving_out(seeds: tuple[int, ...] = (1, 2)) -> None:
    """Measure how much better a model scores when its parameters have seen the stations that are left out.

    The Lombardy sample's 24 fitted stations, and then all 36, are split into six random folds for each seed. Each fold
    is predicted from the others twice: with the parameters and power of the fit to all stations, as leaving out does,
    and with a fit of its own, as `folds` does. The two see the same readings, so they differ only by the reuse.
    """
    fitted, validation = ak.load_dataset("lombardy")
    for stations in (fitted, xr.concat([fitted, validation], "station", data_vars="minimal")):
        _reuse(stations, seeds)
