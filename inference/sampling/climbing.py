"""Climbing from a point to the mode above it, and the posterior's spread there."""

from collections.abc import Callable, Generator, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from airkrige.inference.sampling.space import Space
from airkrige.inference.sampling.target import BEND_STEP, Spot, Target

# A flat direction is given this standard deviation, which spans most of any bounded prior.
_WIDEST = 2.0
# A step moves no coordinate of the covariance further than this, or than its prior's sd.
_LONGEST_STEP = 1.5
# A climb ends when it expects to gain less log density than this.
_LEAST_GAIN = 0.02
# After a step that gains more log density than this, the curvature behind says nothing of that ahead.
_FAR = 10.0


class Mode(NamedTuple):
    """A peak of the posterior: its place, its log density, and the covariance of the normal that curves as it does."""

    point: np.ndarray
    height: float
    covariance: np.ndarray

    @property
    def log_mass(self) -> float:
        """Laplace's approximation, up to a constant that all modes share."""
        return self.height + np.linalg.slogdet(self.covariance)[1] / 2

    def distance(self, point: np.ndarray) -> float:
        """Return how many standard deviations away a point is."""
        return float(np.sqrt((point - self.point) @ np.linalg.solve(self.covariance, point - self.point)))


def starting_point(space: Space, typical: Mapping[str, float]) -> np.ndarray:
    """Return a point where the prior is high and the parameters are near their `typical` values.

    The prior alone is no guide: the middle of the paper's U(0, 1) decay is so short a range that the likelihood
    is flat there.
    """
    point, grid = np.zeros(space.size), np.linspace(-25, 25, 201)
    for i in range(space.size):
        points = np.tile(point, (len(grid), 1))
        points[:, i] = grid
        merit, values = space.describe(points)
        for name, value in typical.items():
            merit = merit - 3 * (np.arcsinh(20 * values[name] / value) - np.arcsinh(20)) ** 2
        if np.isfinite(merit).any():
            point[i] = grid[np.nanargmax(merit)]
    return point


def _damped(curvature: np.ndarray, slope: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Return Newton's step, damped until each coordinate is within its `reach` (Levenberg and Marquardt).

    Unlike a shortened step, it still goes all the way in the directions that the readings fix well.
    """
    step, damping = np.linalg.solve(curvature, slope), 1.0
    while (np.abs(step) > reach).any():
        step, damping = np.linalg.solve(curvature + np.diag(damping / reach**2), slope), 1.5 * damping
    return step


def climb(target: Target, starts: np.ndarray, stop: Callable[[np.ndarray], bool]) -> Iterator[tuple[np.ndarray, float]]:
    """Yield the top of the slope that each start is on and its log density, or the first point at which to `stop`.

    The climbs go in step, since a survey of many points costs little more than of one, and are yielded as they end.
    """
    trials = {climber: next(climber) for climber in (_climber(target, start, stop) for start in starts)}
    while trials:
        for climber, spot in zip(list(trials), target.survey(np.array(list(trials.values()))), strict=True):
            try:
                trials[climber] = climber.send(spot)
            except StopIteration as top:
                del trials[climber]
                yield top.value


def _climber(
    target: Target, point: np.ndarray, stop: Callable[[np.ndarray], bool]
) -> Generator[np.ndarray, Spot, tuple[np.ndarray, float]]:
    """Climb by Fisher scoring with BFGS updates. Yield each point to try, and receive what is there.

    The density at the end is −inf if it or its gradient is not finite at the start.
    """
    beyond, spot = target.space.beyond_covariance, (yield point)
    height, slope, own = spot.height, spot.slope(), np.zeros(target.size)
    if not np.isfinite([height, *slope]).all():
        return point, -np.inf
    if beyond.any():
        around = target.log_density(point + BEND_STEP * np.eye(target.size)[beyond])
        own[beyond] = 2 * (height + BEND_STEP * slope[beyond] - around) / BEND_STEP**2
    history: list[tuple[np.ndarray, np.ndarray]] = []
    longest, trust = np.where(beyond, np.inf, np.maximum(target.space.widths, _LONGEST_STEP)), 1.0
    flat = np.maximum(target.space.widths, _WIDEST) ** -2
    for _ in range(40 + 4 * target.size):
        curvature = spot.information + np.diag(np.fmax(np.nan_to_num(spot.bends + own, posinf=0), flat))
        for moved, bent in history[-8 - 2 * int(beyond.sum()) :]:
            was = curvature @ moved
            curvature = curvature + np.outer(bent, bent) / (moved @ bent) - np.outer(was, was) / (moved @ was)
        if not np.linalg.solve(curvature, slope) @ slope / 2 > _LEAST_GAIN:
            break
        step = _damped(curvature, slope, trust * longest)
        for _ in range(10):
            spot = yield point + step
            if spot.height > height + 0.1 * step @ slope:
                break
            step *= 0.35
        else:
            break
        trust = np.clip(3 * np.abs(step / longest).max(), 0.2, 1)
        point, rise, height, before = point + step, spot.height - height, spot.height, slope
        if stop(point) or not np.isfinite(slope := spot.slope()).all():
            break
        if rise > _FAR:
            history.clear()
        elif step @ (before - slope) > 1e-6:
            history.append((step, before - slope))
    return point, height


def mode_at(target: Target, point: np.ndarray, height: float) -> Mode:
    """Measure the curvature at the top of a climb."""
    steps = BEND_STEP * np.eye(target.size)
    if target.has_gradient:
        slopes = np.array([spot.slope() for spot in target.survey(np.vstack([point + steps, point]))])
        hessian = (slopes[:-1] - slopes[-1]) / BEND_STEP
    else:
        i, j = np.triu_indices(target.size)
        single, hessian = target.log_density(point + steps), np.empty(steps.shape)
        with np.errstate(invalid="ignore"):
            both = target.log_density(point + steps[i] + steps[j]) - single[i] - single[j] + height
        hessian[i, j] = hessian[j, i] = both / BEND_STEP**2
    bends, axes = np.linalg.eigh(np.nan_to_num(hessian + hessian.T, posinf=0, neginf=0) / 2)
    return Mode(point, height, axes / np.maximum(np.abs(bends), _WIDEST**-2) @ axes.T)
