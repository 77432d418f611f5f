"""How much a zone's interval widens because it is drawn at a sample of its cells.

Usage: python benchmarks/zone_samples.py FIT

FIT is a fit of Lombardy's stations whose covariates a map can find. The whole region is one zone of 5 km cells.
"""

import sys

import numpy as np

import airkrige as ak
from airkrige.applications.maps.options import ZONE_CELLS
from airkrige.data.datasets.catalogue import dataset_zones
from airkrige.data.grids.outline import read_outline

SEEDS = 20

if __name__ == "__main__":
    fit = ak.load_fit(sys.argv[1])
    zones = {"Lombardy": read_outline(dataset_zones("lombardy"), fit.network, [], True)}
    widths = np.empty((SEEDS, 2))
    for seed in range(SEEDS):
        for column, most in enumerate((ZONE_CELLS, 10_000)):
            found = fit.map(resolution=5, zones=zones, zone_cells=most, daily=False, seed=seed, cores=1)
            widths[seed, column] = (found["zone_period_mean_upper"] - found["zone_period_mean_lower"])[0].item()
    changes = widths[:, 0] / widths[:, 1] - 1
    error = changes.std(ddof=1) / np.sqrt(SEEDS)
    print(f"{ZONE_CELLS} of {found['zone_cells'][0].item():,} cells: {changes.mean():+.1%}, standard error {error:.1%}")
