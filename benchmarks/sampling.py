"""Whether `fit` finds the right posterior: on simulated networks, and against independent values on Piemonte."""

import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from measuring import Figure, markdown, run
from networks import FOLDER, load, split
from scipy.stats import kstest
from subsets import subset

import airkrige as ak
from airkrige.base.runtime.executors import local_pool
from airkrige.base.threads import available_cores
from airkrige.inference.prediction.leave_out import leave_stations_out
from airkrige.inference.prediction.observation import mean_of_known
from airkrige.inference.prediction.posterior import ALLOWED_ERROR, COMPONENTS, Posterior
from airkrige.inference.sampling.diagnostics import scalars
from airkrige.models.catalogue import MODELS, PAPER_MODELS
from airkrige.models.covariance.parameters import DataScale, Prior
from airkrige.models.simulate import simulate

STATIONS, DAYS, GAPS = 6, 16, 0.1
# The default priors follow the data. Calibration needs them fixed, so they are those of data of this scale.
SCALE = DataScale(mean=0.0, variance=1.0, extent=100.0, length=DAYS)
RANKED = 100

# The RMSE of log PM10 at the validation stations of the predictions that the paper's authors published.
AUTHORS_RMSE = 0.3477
# A model, and the number of a subset or the name of a network, whose first fold is held out.
EXPENSIVE = ("E 1", "E 9", "E 21", "D 37", "A3-1 22", "A3-2 29", "C lombardy-pm10-2019")
EXPENSIVE += ("E lombardy-pm25-2019", "E lombardy-pm10-2019", "E lombardy-no2-2019", "E us-ozone-2005")


def _draw(prior: Prior, rng: np.random.Generator) -> float:
    return getattr(rng, prior.distribution.lower())(*prior.arguments.values())


def replicate(name: str, number: int, sampler: str) -> dict:
    """Return the truth's rank in (0, 1) for each quantity, on one simulated network."""
    from airkrige.inference.sampling import run as sampling

    # A corrected fit that fails its check is kept and counted, and does not change to the exact likelihood.
    sampling._LONGEST_FALLBACK = 0
    rng = np.random.default_rng([list(MODELS).index(name), number])
    parameters = MODELS[name].covariance.parameters
    priors = {parameter.name: parameter.default(SCALE).prior for parameter in parameters}
    truth: dict[str, float] = {}
    for parameter in parameters:
        truth[parameter.name] = _draw(priors[parameter.name], rng) + truth.get(parameter.above, 0.0)
    priors["beta"], beta, cells = Prior("Normal", {"mu": 0, "sigma": 1}), rng.normal(size=2), ("time", "station")
    network = xr.Dataset(
        {
            "value": (cells, np.where(rng.random((DAYS, STATIONS)) < GAPS, np.nan, 0.0)),
            "wind": (cells, rng.normal(size=(DAYS, STATIONS))),
        },
        {"time": pd.date_range("2024-01-01", periods=DAYS), "station": list("abcdefghijklmnop"[:STATIONS])},
    ).assign_coords({axis: ("station", rng.uniform(0, 100, STATIONS)) for axis in "xy"})
    problem = ak.Model(name, network, transform="none", priors=priors).internal.problem
    network["value"] += problem.X @ beta + simulate(problem.structure, truth, rng)
    model = ak.Model(name, network, transform="none", priors=priors)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ak.ConvergenceWarning)  # They are counted below.
        fit = model.fit(seed=number, sampler=sampler, cores=1, progress=False)
    posterior = fit.internal.posterior.thinned(RANKED)
    draws = {key: values.ravel() for key, values in scalars(fit.internal.groups["posterior"])}
    draws["log-likelihood"] = np.array(list(map(model.log_likelihood, posterior.values, posterior.beta)))
    truth |= {"beta[Intercept]": beta[0], "beta[wind]": beta[1], "log-likelihood": model.log_likelihood(truth, beta)}
    ranks = {key: ((values < truth[key]).sum() + rng.random()) / (len(values) + 1) for key, values in draws.items()}
    return ranks | {"converged": fit.converged}


def summary(name: str, results: pd.DataFrame) -> list:
    ranks = results.drop(columns=["converged"])
    p = ranks.apply(lambda column: kstest(column, "uniform").pvalue)
    inside = [f"{(np.abs(ranks.to_numpy() - 0.5) < level / 2).mean():.1%}" for level in (0.5, 0.95)]
    least = f"{p.min():.3f} (`{p.idxmin()}`)"
    counts = [len(results), results["converged"].sum()]
    return [name, *counts, *inside, least, f"{min(1, p.min() * len(p)):.2f}"]


def calibration(networks: int = 100, models: str = ",".join(MODELS), sampler: str = "auto") -> str:
    """Run simulation-based calibration (Talts and others, 2018).

    Parameters are drawn from the prior, readings from the model, and the model is fitted. If the fit is right, the
    truth's rank among the posterior draws is uniform. The log-likelihood is ranked too, since it reacts to errors that
    no single parameter shows (Modrák and others, 2023).
    """
    with local_pool(available_cores()) as pool:
        rows = [
            summary(name, pd.DataFrame(pool.map(partial(replicate, name, sampler=sampler), range(networks))))
            for name in models.split(",")
        ]
    return markdown(["model", "networks", "converged", "in 50%", "in 95%", "least p", "times the quantities"], rows)


def log_scores(folder: Path, model: str) -> tuple[float, float]:
    """Return the RMSE of the log, and the coverage of the 95% intervals."""
    table = pd.read_csv(folder / model / "predictions.csv").dropna(subset="observed")
    error = np.log(table["observed"] / table["median"])
    return np.sqrt((error**2).mean()), table["observed"].between(table["lower"], table["upper"]).mean()


def paper(out: Path) -> Iterator[Figure]:
    """Check the fits under the paper's priors against independent values, if `AIRKRIGE_DATA` has them."""
    priors = "--priors", "paper", "--models", ",".join(PAPER_MODELS)
    run("compare", "piemonte", *priors, "--out", out / "paper", "--overwrite")
    run("fit", "piemonte", "--model", "D", "--out", out / "piemonte", "--overwrite")
    print(estimates_table(out / "paper"))
    rmse, _ = log_scores(out / "paper", "C")
    yield Figure("C's RMSE of log PM10, the paper's priors", f"{rmse:.4f}", f"< {AUTHORS_RMSE}", rmse < AUTHORS_RMSE)
    rmse, coverage = log_scores(out / "piemonte", "D")
    met = rmse <= 0.335 and 0.93 <= coverage <= 0.97
    yield Figure("D's RMSE of log PM10, and coverage", f"{rmse:.4f}, {coverage:.1%}", "≤ 0.335, 93 to 97%", met)
    path = FOLDER.parent / "reference" / "posteriors.csv"
    if not path.exists():
        return
    ours = pd.concat({m: pd.read_csv(out / "paper" / m / "summary.csv", index_col=0) for m in PAPER_MODELS})
    theirs = pd.read_csv(path, index_col=[0, 1]).loc[ours.index]
    shift, spread = ((ours["mean"] - theirs["mean"]) / theirs["sd"]).abs(), (ours["sd"] / theirs["sd"] - 1).abs()
    for what, errors, form, limit in (("mean, in its sd", shift, ".2f", 0.25), ("sd", spread, ".0%", 0.2)):
        measured = f"{errors.max():{form}} ({' '.join(errors.idxmax())})"
        yield Figure(f"largest error of a posterior {what}", measured, f"≤ {limit:{form}}", errors.max() <= limit)
    yield Figure("largest R-hat", f"{ours['r_hat'].max():.4f}", "≤ 1.01", ours["r_hat"].max() <= 1.01)


def estimates_table(folder: Path) -> str:
    rows = []
    for model in PAPER_MODELS:
        for name, row in pd.read_csv(folder / model / "summary.csv", index_col=0).iterrows():
            rows.append([model, f"`{name}`", "{mean:.3g} ({lower:.3g}, {upper:.3g})".format(**row)])
    return markdown(["model", "parameter", "mean (95% interval)"], rows)


def _left_out_moments(posterior: Posterior) -> Iterator[np.ndarray]:
    """Yield the mean and sd of each reading given the other stations, and then those of each station's period mean."""
    found = leave_stations_out(posterior, seed=0)
    days, weights = found.distribution, found.distribution.weights
    yield np.array([days.transformed_mean, days.transformed_sd])
    levels = mean_of_known(days.means)
    yield np.array([weights @ levels, np.sqrt(weights @ (found.level_variances + (levels - weights @ levels) ** 2))])


def few_draws(out: Path, cases: Sequence[str] = EXPENSIVE) -> Iterator[Figure]:
    """Hold the few points that stand for an expensive posterior to many of its draws, at stations left out."""
    for case in cases:
        (model, name), path = case.split(), out / f"{case}.nc"
        if not path.exists():
            network = subset(int(name))[1] if name.isdigit() else split(load(name), name, 0)[0]
            ak.Model(model, network).fit(seed=1, progress=False).save(path)
        posterior = ak.load_fit(path).internal.posterior
        moments = map(_left_out_moments, (few := posterior.enough(), posterior.stratified(COMPONENTS)))
        daily, period = (
            np.sqrt(np.nanmean(((ours - theirs) / theirs[1]).reshape(2, -1) ** 2, 1)).max()
            for ours, theirs in zip(*moments, strict=True)
        )
        measured = f"{len(few)} of {COMPONENTS}: {daily:.3f} sd for a day, {period:.3f} for the period"
        yield Figure(case, measured, f"≤ {ALLOWED_ERROR} for a day", daily <= ALLOWED_ERROR)
