"""How much better does a model score when its parameters have seen the stations that are left out?

    python benchmarks/leaving_out.py [SEED ...]

The Lombardy sample's 24 fitted stations, and then all 36, are split into six random folds for each seed. Each fold is
predicted from the others twice: with the parameters and power of the fit to all stations, as leaving out does, and
with a fit of its own, as `folds` does. The two see the same readings, so they differ only by the reuse.
"""

import sys

import pandas as pd
import xarray as xr

import airkrige as ak
from airkrige.evaluation.comparison.ranking import Resampled
from airkrige.evaluation.scoring.scores import pointwise
from airkrige.evaluation.validation.schemes import station_folds
from airkrige.inference.predictive import prediction_labels

MODELS = ("A1", "E")
FOLDS = 6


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


def measure(network: xr.Dataset, seeds: list[int]) -> None:
    fits = [ak.Model(name, network).fit(seed=1, cores=1, progress=False) for name in MODELS]
    for seed in seeds:
        parts = [
            {name: cells for fit in fits for name, cells in fold_scores(fit, held, seed).items()}
            for held in station_folds(network, FOLDS, seed=seed)
        ]
        crps = Resampled.of(parts, "crps", seed)
        pairs = [(f"{name} reused", f"{name} refitted") for name in MODELS]
        pairs += [(f"E {how}", f"A1 {how}") for how in ("reused", "refitted")]
        gaps = pd.DataFrame({f"{one} above {other}": crps.behind(other).loc[one] for one, other in pairs}).T
        print(
            f"{network.sizes['station']} stations, seed {seed}\n{crps.scores.round(3).to_string()}\n{gaps.round(1)}\n",
            flush=True,
        )


if __name__ == "__main__":
    fitted, validation = ak.load_dataset("lombardy")
    for stations in (fitted, xr.concat([fitted, validation], "station", data_vars="minimal")):
        measure(stations, [int(seed) for seed in sys.argv[1:]] or [1, 2])
