"""Measure what predicting from neighbourhoods changes, for docs/large-networks.md. It times nothing.

Usage: python benchmarks/neighbourhoods.py

Each model is fitted to a network's middle 30 steps, without every fifth station. Those stations are then predicted at
one posterior draw. The mean is the neighbourhood's own, as it is when a station is left out.
"""

import networks
import numpy as np
from measuring import markdown

import airkrige as ak
from airkrige.inference.prediction.distribution import Distribution
from airkrige.inference.prediction.kriging import Kriging

CASES = [(networks.ITALY, "E"), (networks.ITALY, "A3-1")]
STEPS, WIDTHS, REFERENCE = 30, (40, 80, 180), 400


def changes(name: str, model: str) -> list[str]:
    """Return for each width the root mean square change of a mean, as a share of its sd, and the sd's mean growth."""
    whole = networks.load(name)
    first = (whole.sizes["time"] - STEPS) // 2
    train, sites = ak.split_stations(whole.isel(time=slice(first, first + STEPS)), list(whole.station.values[::5]))
    fit = ak.Model(model, train, solver="composite").fit(seed=1, min_ess=100, cores=1, progress=False)

    def predict(width: int) -> Distribution:
        kriging = Kriging(fit.internal.posterior.central(1).with_neighbours(width), cores=1)
        kriging.whole = False
        return kriging.distribution(sites)

    reference, row = predict(REFERENCE), [name, model]
    for found in map(predict, WIDTHS):
        change = np.sqrt(np.nanmean(((found.means - reference.means) / reference.sds) ** 2))
        row.append(f"{change:.3f}, {np.nanmean(found.sds / reference.sds) - 1:+.2%}")
    return row


if __name__ == "__main__":
    header = ["network", "model", *(f"{width} stations" for width in WIDTHS)]
    print(markdown(header, []), flush=True)
    for case in CASES:
        print(markdown(header, [changes(*case)]).splitlines()[-1], flush=True)
