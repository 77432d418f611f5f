"""Where to open stations: to lower the uncertainty, or to settle doubt about compliance."""

from collections.abc import Callable

import numpy as np
import pandas as pd
import shapely
import xarray as xr
from scipy.special import ndtri, owens_t

from airkrige.applications.design.context import Review
from airkrige.applications.design.results import Design, numbered
from airkrige.applications.design.search import Targets, Variances
from airkrige.applications.maps.zone_draws import sample_cells
from airkrige.base.errors import InputError
from airkrige.base.names import counted

# New sites are searched for among this many candidates, by their worth to this many targets.
SEARCHED = 2000
_MOST_IN_OWN_CELL = 0.25
# From some targets' rows, and the variance that each candidate would remove there, to the worth of that.
Worth = Callable[[np.ndarray, np.ndarray], np.ndarray]


def _sample(rng: np.random.Generator, weights: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    return sample_cells(weights / weights.sum(), count, rng)


def _choose(
    review: Review, variances: Variances, stations: np.ndarray, candidates: Targets, targets: Targets, worth: Worth
) -> tuple[pd.DataFrame, np.ndarray]:
    """Choose sites for a sample of the targets. Return their table, and all the targets' variances as they open."""
    rows, shares = _sample(review.rng, targets.weights, SEARCHED)
    free = ~np.isin(candidates.places[:, 0], stations[:, 0])
    if review.asked.candidates is None and review.outline is not None:
        free &= shapely.intersects_xy(review.outline, *candidates.places[:, 1:3].T)
    if candidates.places is targets.places:
        # A cell that stands for many in the sample would win by what a station there tells of that cell alone.
        free[rows[shares > 2 * targets.weights[rows] / targets.weights.sum()]] = False
    if len(pool := np.flatnonzero(free)) < review.asked.add:
        raise InputError(f"`add` is {review.asked.add}, with {counted(len(pool), 'free candidate')}. Give more.")
    if len(pool) > SEARCHED:
        # Half of the sample goes by weight, so that it is dense in cities and still reaches everywhere.
        pool = pool[_sample(review.rng, candidates.weights[pool] + candidates.weights.mean(), SEARCHED)[0]]
    if len(rows) < len(targets.places) or len(pool) < free.sum():
        review.notes.append(
            f"New sites are searched for in samples of {SEARCHED:,} places, with `seed={review.options.seed}`."
        )
    sample, pooled = targets.places[rows], candidates.places[pool]
    chosen = pool[
        variances.openings(sample, stations, pooled, review.asked.add, lambda less: worth(rows, less) @ shares)
    ]
    table = review.located(candidates.places[chosen])
    if review.asked.candidates is not None:
        table["candidate"] = candidates.sites(chosen).station.values
    return table, variances.at(targets.places, np.vstack([stations, candidates.places[chosen]]), len(chosen))


def add_openings(review: Review, design: Design, variances: Variances, targets: Targets, candidates: Targets) -> None:
    """Add the openings to a design."""
    stations = variances.stations[~design.stations["closed"]]
    table, path = _choose(review, variances, stations, candidates, targets, lambda rows, removed: removed)
    sd = np.sqrt(np.average(path, 1, targets.weights))
    design.add = numbered(table, "gain", sd, design.curve["uncertainty"][0])
    curve = pd.DataFrame({"change": "add", "stations": len(stations) + np.arange(len(sd)), "uncertainty": sd})
    design.curve = pd.concat([design.curve, curve], ignore_index=True)
    gains = (path[0] - path[-1]) * targets.weights
    own = gains[np.isin(targets.places[:, 1:3] @ [1, 1j], table["x"] + 1j * table["y"])].sum() / gains.sum()
    if candidates is targets and own > _MOST_IN_OWN_CELL:
        review.caution(
            f"{own:.0%} of the gain lies in the new sites' own cells, each of which counts as one point. "
            "That favours the heaviest cells. Use smaller ones."
        )


def settle_doubt(
    review: Review, variances: Variances, cells: Targets, candidates: Targets, mapped: xr.Dataset
) -> pd.DataFrame:
    """Return where stations added to today's network would most cut the people, or the km², wrongly judged."""
    chance = np.nan_to_num(mapped["prob_break"].values.flat[review.cells]).astype(float)
    wrong, unit = np.minimum(chance, 1 - chance), "km2" if review.options.population is None else "people"
    if not (total := wrong @ cells.weights):
        return pd.DataFrame(columns=["order", "x", "y", "lon", "lat", "zone", f"{unit}_settled", f"{unit}_in_doubt"])
    before = variances.at(cells.places, variances.stations)[0]

    def worth(rows: np.ndarray, removed: np.ndarray) -> np.ndarray:
        return doubt_settled(chance[rows], removed / before[rows]) / np.maximum(wrong[rows], 1e-12)

    doubtful = cells._replace(weights=wrong * cells.weights)
    table, path = _choose(review, variances, variances.stations, candidates, doubtful, worth)
    settled = doubt_settled(chance, 1 - path / before) @ cells.weights
    table.insert(0, "order", np.arange(1, len(table) + 1))
    return table.assign(**{f"{unit}_settled": np.diff(settled), f"{unit}_in_doubt": total - settled[1:]})


def doubt_settled(chance: np.ndarray, explained: np.ndarray) -> np.ndarray:
    """Return the expected fall in the probability of a wrong verdict, which today is min(chance, 1 − chance).

    A cell breaks the rule if its normal period mean passes a level that `chance` implies. New stations would remove
    the share `explained` of that mean's variance. The probability that the verdict is then wrong is 2 T(z, a), in
    Owen's function of z = Φ⁻¹(chance) and a = √(1 / explained − 1).
    """
    slope = np.sqrt(1 / np.clip(explained, 1e-12, 1) - 1)
    return np.minimum(chance, 1 - chance) - 2 * owens_t(ndtri(chance), slope)
