"""Leaving stations out once, for a fit's calibration and for the scores that follow it."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from airkrige.inference.prediction.leave_out import LeftOut, leave_stations_out
from airkrige.inference.prediction.posterior import Posterior

# The draws that the scores will ask for, and what the last calibration found.
_AWAITED: ContextVar[tuple[int, list[tuple[Posterior, np.ndarray, LeftOut]]]] = ContextVar("awaited draws")


@contextmanager
def to_be_scored(draws: int) -> Iterator[None]:
    """Within the block, a calibration also makes so many draws, and keeps them for `for_scores`. No result changes."""
    token = _AWAITED.set((draws, []))
    try:
        yield
    finally:
        _AWAITED.reset(token)


def for_calibration(posterior: Posterior, centres: Posterior, cores: int | None, wanted: np.ndarray | None) -> LeftOut:
    """Leave stations out at the `centres` of a posterior, with draws if scores await them and will mix the same."""
    draws, kept = _AWAITED.get((0, []))
    if not draws or wanted is None or posterior.enough().values != centres.values:
        return leave_stations_out(centres, cores, 0, 0, wanted)
    kept[:] = [(centres, wanted, found := leave_stations_out(centres, cores, draws, 0, wanted))]
    # A distribution keeps the moments that are read from it, and scores go on to change their own.
    return found._replace(distribution=found.distribution[:])


def for_scores(posterior: Posterior, cores: int | None, draws: int, wanted: np.ndarray) -> LeftOut:
    """Leave stations out, unless the calibration did the very same. The draws have a fixed seed, so that it can."""
    awaited, kept = _AWAITED.get((0, []))
    for centres, cells, _ in kept:
        is_same = centres.problem.network is posterior.problem.network and centres.values == posterior.values
        if is_same and draws == awaited and np.array_equal(cells, wanted):
            return kept.pop()[2]
    return leave_stations_out(posterior, cores, draws, 0, wanted)
