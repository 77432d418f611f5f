"""Measure what predicting from neighbourhoods changes, for docs/large-networks.md. It sets `WIDTH`, and times nothing.

Usage: python benchmarks/neighbourhoods.py [--networks italy-pm10-2023,china-pm25-2019] [--models E,A3-1]

Each model is fitted to a network's middle 30 steps, without one fold of stations. That fold is predicted at one
posterior draw, from neighbourhoods of half the width, of the width, and of three times it as the reference.
"""

import argparse

import networks
import numpy as np
from measuring import markdown

import airkrige as ak
from airkrige.inference.prediction.predictor import Predictor
from airkrige.models.neighbourhoods import WIDTH

STEPS = 30


def changes(name: str, model: str) -> list[str]:
    """Return the root mean square change of a mean as a share of its sd, and the mean growth of the sd, by width."""
    whole = networks.load(name)
    first = (whole.sizes["time"] - STEPS) // 2
    train, sites = networks.split(whole.isel(time=slice(first, first + STEPS)), name, 0)
    fit = ak.Model(model, train, solver="composite").fit(seed=1, min_ess=100, cores=1, progress=False)
    posterior = fit.internal.posterior.central(1)
    reference, *narrower = (
        Predictor.of([(1.0, posterior.with_neighbours(width))], [None], cores=1).distribution(sites)
        for width in (3 * WIDTH, WIDTH // 2, WIDTH)
    )
    row = [name, model]
    for found in narrower:
        row.append(f"{np.sqrt(np.nanmean(((found.means - reference.means) / reference.sds) ** 2)):.3f}")
        row.append(f"{np.nanmean(found.sds / reference.sds) - 1:.2%}")
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--networks", default=f"{networks.ITALY},{networks.CHINA}")
    parser.add_argument("--models", default="E,A3-1")
    arguments = parser.parse_args()
    header = ["network", "model", *(f"{what}, {width}" for width in (WIDTH // 2, WIDTH) for what in ("mean", "sd"))]
    print(markdown(header, []), flush=True)
    for model in arguments.models.split(","):
        for name in arguments.networks.split(","):
            print(markdown(header, [changes(name, model)]).splitlines()[-1], flush=True)


if __name__ == "__main__":
    main()
