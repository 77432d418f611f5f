"""Summaries of a posterior, and the checks that a fit must pass to be called converged."""

from collections.abc import Collection, Iterator, Mapping

import numpy as np
import pandas as pd
import xarray as xr

from airkrige.models.compat import chain_diagnostics

MAX_R_HAT = 1.01


def scalars(posterior: xr.Dataset) -> Iterator[tuple[str, np.ndarray]]:
    """Yield each scalar's name, such as `beta[WS]`, and its (chain, draw) array."""
    for name, variable in posterior.data_vars.items():
        values = variable.transpose("chain", "draw", ...).values
        labels = [variable[dim].values for dim in variable.dims if dim not in ("chain", "draw")]
        for index in np.ndindex(values.shape[2:]):
            label = ", ".join(str(axis[i]) for axis, i in zip(labels, index, strict=True))
            yield f"{name}[{label}]" if index else str(name), values[:, :, *index]


def summarise(draws: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """Return a row for each scalar: its mean, sd, 95% interval and convergence figures."""
    rows = [
        (values.mean(), values.std(ddof=1), *np.quantile(values, [0.025, 0.975, 0.5]), *chain_diagnostics(values))
        for values in draws.values()
    ]
    columns = ["mean", "sd", "lower", "upper", "median", "ess_bulk", "ess_tail", "r_hat"]
    return pd.DataFrame(rows, pd.Index(list(draws), name="parameter"), columns)


def shortcomings(summary: pd.DataFrame, min_ess: float) -> list[str]:
    """Return the checks that the summary fails, in words. A figure that could not be computed fails."""
    found = []
    r_hat = summary["r_hat"].fillna(np.inf)
    if r_hat.max() > MAX_R_HAT:
        found.append(f"R-hat of {r_hat.idxmax()} is {r_hat.max():.3f}, above {MAX_R_HAT}")
    for kind in ("bulk", "tail"):
        ess = summary[f"ess_{kind}"].fillna(0)
        if ess.min() < min_ess:
            found.append(f"{kind} ESS of {ess.idxmin()} is {ess.min():.0f}, below {min_ess:g}")
    return found


def check_posterior(
    posterior: xr.Dataset, parameters: Collection[str], min_ess: float
) -> tuple[pd.DataFrame, list[str]]:
    """Return the summary of a posterior, and the checks that it fails."""
    summary = summarise(dict(scalars(posterior)))
    if posterior.sizes["chain"] < 2:
        return summary, ["one chain, or an approximation such as pm.fit's, cannot be checked for convergence"]
    # A user's deterministic may be constant, which is no failure to mix.
    constant = (summary["lower"] == summary["upper"]) & ~summary.index.isin(parameters)
    return summary, shortcomings(summary[~constant], min_ess)


def modes_in_words(parameters: xr.Dataset, modes: np.ndarray) -> list[str]:
    """Return a sentence on the modes that hold 1% of the draws or more, if there are several.

    `modes` (chain, draw) numbers each draw's mode. The sentence names the two parameters that best tell them apart.
    """
    draws = pd.DataFrame({name: values.ravel() for name, values in scalars(parameters)})
    shares = pd.Series(modes.ravel()).value_counts(normalize=True).loc[lambda share: share >= 0.01]
    if len(shares) < 2:
        return []
    telling = draws.rank().groupby(modes.ravel()).mean().loc[shares.index].std().nlargest(2).index
    medians = draws[telling].groupby(modes.ravel()).median()
    parts = [
        f"{share:.0%} with " + " and ".join(f"{name} near {value:.2g}" for name, value in medians.loc[mode].items())
        for mode, share in shares.items()
    ]
    return [f"The posterior has {len(parts)} modes, and predictions mix them by their shares: {'; '.join(parts)}."]
