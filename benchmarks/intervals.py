"""Two checks of the intervals of a saved fit of D or E, at its own parameters.

Usage: python benchmarks/intervals.py parameters|gaps FIT

`parameters` sets the stretch that a composite fit gives its draws against the right one. Readings are simulated from
the whole covariance, with the network's gaps, and each group's exact score is taken. With H the sum of the groups'
variances and J the variance of their sum, the posterior's variance is H⁻¹, and the estimates' is H⁻¹JH⁻¹ (Godambe).

`gaps` blanks real readings at a third of the stations at a time, and shows how often an assessment's 95% intervals for
a station's year hold the truth.
"""

import sys

import numpy as np
import pandas as pd
import xarray as xr
from measuring import markdown

import airkrige as ak
from airkrige.applications.assessment.stations import filled_figures
from airkrige.applications.maps.figures import make_plan
from airkrige.applications.maps.options import FigureOptions
from airkrige.inference.fit import calibrated
from airkrige.models.priors import data_scale
from airkrige.models.problem import Problem
from airkrige.models.sandwich import sd_ratios
from airkrige.models.simulate import PriorFields

BATCHES, BATCH, STEP = 6, 100, 1e-6
THIRDS = 3
BLANKS = {
    "the first 60 days": lambda shape, rng: np.arange(shape[0])[:, None] < 60,
    "the last 60 days": lambda shape, rng: np.arange(shape[0])[:, None] >= shape[0] - 60,
    "a fifth of the days, at random": lambda shape, rng: rng.random(shape) < 0.2,
}


def simulated_scores(problem: Problem, values: dict[str, float], rng: np.random.Generator) -> np.ndarray:
    """Return (group, simulation, parameter) scores, up to a constant: in the parameters' logs, then in beta."""
    structure, X, found = problem.structure, np.nan_to_num(problem.X), []
    z = PriorFields(problem.covariance, values, structure.positions).draw(len(X), BATCH, rng)
    z = z + np.sqrt(values["sigma2_eps"]) * rng.standard_normal(z.shape)
    for group, part in structure.groups:
        gram, own = part.factor(values).gram(np.dstack([z, X]).take(group, 1))[1], z.take(group, 1)
        moved = [part.factor(values | {name: values[name] * (1 - STEP)}).gram(own)[1].diagonal() for name in values]
        found.append(np.vstack([(moved - gram.diagonal()[:BATCH]) / (2 * STEP), gram[BATCH:, :BATCH]]).T)
    return np.array(found)


def parameters(fit: ak.Fit) -> str:
    old, rng = fit.internal.posterior.problem, np.random.default_rng(1)
    problem = Problem(old.covariance, old.network, old.trend, old.transform.name, "composite")
    values, scale = fit.summary()["median"][old.covariance.names].to_dict(), data_scale(old.z, old.structure)
    scores = np.concatenate([simulated_scores(problem, values, rng) for _ in range(BATCHES)], 1)
    widths = [each.default(scale).prior.arguments.get("sigma", np.inf) for each in old.covariance.parameters]
    prior = np.diag(np.r_[np.power(widths, -2.0), np.zeros(old.X.shape[2])])
    posterior = np.linalg.inv(prior + sum(np.cov(each.T) for each in scores))
    right = np.sqrt((posterior @ (prior + np.cov(scores.sum(0).T)) @ posterior).diagonal() / posterior.diagonal())
    ours, labels = sd_ratios(problem, values), [*values, *(f"beta[{name}]" for name in old.trend.names)]
    rows = np.column_stack([labels, *(each.round(2) for each in (right, ours, right / ours))])
    return markdown([f"parameter, with {len(scores)} groups", "right stretch", "the fit's", "true sd / fit's"], rows)


def filled(fit: ak.Fit, blanked: np.ndarray, seed: int) -> pd.DataFrame:
    """Return the filled and the true figures of the stations that lose the `blanked` readings."""
    network, state = fit.network, fit.internal
    plan = make_plan(FigureOptions(rule="eu-pm10-2030", seed=seed), fit.transform)
    groups = state.groups | {"fitted_network": network, "network": network.assign(value=network.value.where(~blanked))}
    # The readings' own gaps have no truth, so they count as 0 on both sides.
    truth = network.value.fillna(0)
    chosen = (blanked & network.value.notnull().values).any(0)
    sites = network.assign(value=truth.where(~blanked | network.value.isnull())).isel(station=chosen)
    without = calibrated(ak.Fit(state.record, groups, state.covariance))
    observed = xr.Dataset(dict.fromkeys(("value", "low", "high"), sites.value))
    table = filled_figures(without, sites, observed, plan, None)
    return table.assign(mean=truth.mean("time")[chosen], days_above=(truth > plan.threshold).sum("time")[chosen])


def gaps(fit: ak.Fit) -> str:
    rng, shape, rows = np.random.default_rng(1), fit.network.value.shape, []
    for name, blank in BLANKS.items():
        third = rng.permutation(shape[1]) % THIRDS
        table = pd.concat(filled(fit, blank(shape, rng) & (third == number), number) for number in range(THIRDS))
        rows.append([name, len(table)])
        for figure in ("mean", "days_above"):
            held = table[figure].between(table[f"filled_{figure}_lower"], table[f"filled_{figure}_upper"])
            error = table[f"filled_{figure}"] - table[figure]
            rows[-1] += [f"{held.mean():.0%}", f"{error.mean():+.2f}", f"{np.sqrt((error**2).mean()):.2f}"]
    return markdown(["blanked", "stations", "mean held", "bias", "RMSE", "days above held", "bias", "RMSE"], rows)


if __name__ == "__main__":
    print({"parameters": parameters, "gaps": gaps}[sys.argv[1]](ak.load_fit(sys.argv[2])))
