"""Measuring what predicting from neighbourhoods costs, and widening them until that is little."""

import numpy as np

from airkrige.base.threads import thread_count, thread_map
from airkrige.inference.prediction.posterior import Posterior
from airkrige.models.kriging.conditional import Sites
from airkrige.models.neighbourhoods import WIDTHS
from airkrige.models.structure import Structure

ALLOWED_CHANGE = 0.05
# The change is measured in so many neighbourhoods, over so many steps.
_NEIGHBOURHOODS, _STEPS = 8, 60


def choose_width(posterior: Posterior, cores: int | None = None) -> tuple[int, float]:
    """Return the first of `WIDTHS` whose `neighbourhood_error` is allowed, or else the last, with that error."""
    one = posterior.thinned(1)
    for width in WIDTHS:
        if (error := neighbourhood_error(one.with_neighbours(width), cores)) <= ALLOWED_CHANGE:
            break
    return width, error


def width_in_words(width: int, error: float) -> str:
    """Say what the neighbourhoods cost, and what to do if it is too much."""
    found = (
        f"Predictions use neighbourhoods of {width} stations. Twice as many change a neighbourhood's mean by "
        f"{error:.3f} of its sd, as a root mean square."
    )
    if error <= ALLOWED_CHANGE:
        return found
    return f"{found} That is over {ALLOWED_CHANGE}; `solver='exact'` uses every station."


def neighbourhood_error(posterior: Posterior, cores: int | None = None) -> float:
    """Return the root mean square change in a mean, as a share of a reading's sd, when the neighbourhoods are doubled.

    It is measured at the first draw, halfway between stations and their near neighbours, in the fullest stretch of
    steps.
    """
    problem, hoods = posterior.problem, posterior.problem.neighbourhoods
    if len(hoods) == 1:
        return 0.0
    steps = min(_STEPS, len(problem.z))
    days = np.arange(steps) + np.convolve(problem.observed.sum(1), np.ones(steps), "valid").argmax()
    observed, where = problem.observed[days], problem.structure.positions
    residual = np.where(observed, (problem.z - next(posterior.levels()))[days], 0.0)

    values, lags = posterior.values[0], np.arange(steps)

    def structure_of(stations: np.ndarray) -> Structure:
        return Structure(problem.covariance, where[stations], observed[:, stations], predicting=True)

    def predict(stations: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        given = structure_of(stations).conditional(values, residual[:, stations, None], np.empty((2, 0)))
        same = np.zeros((len(at), len(stations)), bool)
        mean, variance = given.moments(Sites(at, same, lags, np.empty((steps, len(at), 0))))
        return mean, variance + given.noise

    def mean_alone(stations: np.ndarray, at: np.ndarray) -> np.ndarray:
        """Return k′Σ⁻¹z, which costs far less than a variance would."""
        solved = structure_of(stations).factor(values).solve(residual[:, stations, None])[..., 0]
        distance = problem.covariance.distance(values, at, where[stations])
        cross = problem.covariance(values, distance, 1.0 * lags[:, None, None], np.zeros(distance.shape, bool))
        return (cross @ solved.T)[np.abs(lags[:, None] - lags), :, lags].sum(1)

    def squared_changes(number: int) -> np.ndarray:
        core, wider = hoods.cores[number], hoods.around(hoods.cores[number], 2 * hoods.width)
        order = np.linalg.norm(where[core, None, :2] - where[wider, :2], axis=2).argsort(1)
        partners = wider[order[np.arange(len(core)), 1 + np.arange(len(core)) % min(8, len(wider) - 1)]]
        at = (where[core] + where[partners]) / 2
        at = at[hoods.of(at) == number]
        if not len(at):
            return np.empty(0)
        mean, variance = predict(hoods.members[number], at)
        return ((mean - mean_alone(wider, at)) ** 2 / variance).ravel()

    sample = np.unique(np.linspace(0, len(hoods) - 1, _NEIGHBOURHOODS).round().astype(int))
    with thread_map(thread_count(cores, np.inf)) as mapper:
        return float(np.sqrt(np.concatenate(mapper(squared_changes, sample)).mean()))
