"""The Monte Carlo error of a large map's stratified draws, against that of 512 independent ones.

It needs the `networks/` of networks.py in `AIRKRIGE_DATA`. Each model is fitted to 30 of a network's stations, and
drawn over the whole year at 20 others. The limit is the median of their means, so that verdicts are in doubt.
"""

import sys
from dataclasses import replace

import numpy as np
from networks import FOLDER

import airkrige as ak
from airkrige.applications.maps import figures
from airkrige.applications.maps.options import DRAWS, FigureOptions
from airkrige.data.grids.times import Period

CASES = [
    ("lombardy-pm10-2019", "E"),
    ("lombardy-no2-2019", "E"),
    ("lombardy-pm25-2019", "D"),
    ("lombardy-pm10-2019", "A1"),
]
FIGURES = ("prob_mean_above", "period_mean_upper", "days_above_upper", "percentile", "percentile_upper")
STATIONS, SITES = 30, 20


def standard_errors(runs: list[dict[str, np.ndarray]]) -> np.ndarray:
    return np.array([np.sqrt(np.var([run[name] for run in runs], 0, ddof=1).mean()) for name in FIGURES])


def measure(name: str, model: str, counts: list[int]) -> None:
    network = ak.read_network(FOLDER / f"{name}.parquet", value="value", crs="EPSG:32632", covariates=[])
    order = np.random.default_rng(0).permutation(network.sizes["station"])
    fitted, sites = (network.isel(station=np.sort(part)) for part in (order[:STATIONS], order[-SITES:]))
    fit = ak.Model(model, fitted).fit(seed=1, progress=False, cores=1)
    predictor = fit.internal.predictor(network.time.values[-1], components=4, cores=1)
    limit = float(np.median(predictor.distribution(sites).mean.mean(0)))
    plan = figures.make_plan(FigureOptions(limit=limit), fit.transform)
    plan = replace(plan, periods=[Period(slice(None), 0, True, "")])
    draws = (predictor.draw(sites, DRAWS, np.random.default_rng(seed)) for seed in range(16))
    independent = standard_errors([figures.period_figures(figures.statistics(each, plan), plan) for each in draws])
    for count in counts:
        # The sites share these draws' random numbers, so their error takes more seeds to measure.
        runs = [figures.drawn_figures(predictor, 1, sites, replace(plan, draws=count, seed=seed)) for seed in range(48)]
        ratios = " | ".join(f"{ratio:.2f}" for ratio in standard_errors(runs) / independent)
        print(f"| {name} | {model} | {count} | {ratios} |", flush=True)


if __name__ == "__main__":
    print(f"| network | model | draws | {' | '.join(FIGURES)} |")
    for case in CASES:
        measure(*case, [int(count) for count in sys.argv[1:]] or [DRAWS // 2, DRAWS])
