"""How long a fit should take, which sampler is the cheaper, and the time that a user allows."""

import re
import time
from datetime import timedelta
from numbers import Real

from airkrige.base.errors import InputError
from airkrige.data.coordinates.steps import parse_duration
from airkrige.models.ops.solver import Cost
from airkrige.models.rough import COARSE, FINE, rough_seconds
from airkrige.models.structure import Structure

SAMPLERS = ("auto", "quick", "corrected", "nuts")
# The surrogate has a term for each pair of coordinates, which is too many beyond this.
MOST_PARAMETERS = 24
# NUTS tunes for this many draws, takes about this many gradients a draw, and stops at this multiple of them all.
TUNE, GRADIENTS_A_DRAW, NUTS_MULTIPLE = 200, 10, 5
CHAINS = 4
# The search for modes climbs from this many starts in a round, and on about this many stations of a large network.
ROUND, SCOUTED = 9, 56
# Modes within this many log units of the largest are sampled.
MATTERS = 9.0
# Climbs use the rough likelihood only up to this share of gaps.
MOST_GAPS = 0.3
# Small groups stand in for an exact likelihood that takes over these seconds, if they are this many times as quick.
_WORTH_GROUPS, _GROUP_SAVING = 0.03, 3
# The bytes that a process holds once it has imported PyMC.
_BASE_MEMORY = 4.5e8


def parse_budget(budget: float | str | timedelta | None) -> float | None:
    """Return a time such as 90, "45s", "10m" or "1h30m" in seconds."""
    if budget is None:
        return None
    given = parse_duration(re.sub(r"^[\d.]+$", r"\g<0>s", budget)) if isinstance(budget, str) else budget
    seconds = given.total_seconds() if isinstance(given, timedelta) else given
    if isinstance(seconds, bool) or not (isinstance(seconds, Real) and float(seconds) > 0):
        raise InputError(f"The budget is {budget!r}. Give a time above 0, such as 90s, 10m or 1h30m.")
    return float(seconds)


class Deadline:
    """The end of a budget that starts now."""

    def __init__(self, seconds: float | None = None) -> None:
        self._end = time.monotonic() + (float("inf") if seconds is None else seconds)

    @property
    def left(self) -> float:
        return self._end - time.monotonic()

    @property
    def passed(self) -> bool:
        return self.left <= 0


def sampler_seconds(structure: Structure, columns: int, sampler: str, draws: int = 400) -> float:
    """Estimate a default fit on one core, from the likelihoods that the sampler usually takes."""
    exact, size = structure.solver.cost().seconds, len(structure.covariance.names)
    if sampler == "nuts":
        return CHAINS * (TUNE + draws) * GRADIENTS_A_DRAW * (4 * exact + 2e-3)

    def sampling(each: float) -> float:
        return 0.4 * size + ((1600 if each < 0.01 else 1000) + 70 * size) * (each + 3e-4)

    if sampler == "quick":
        return sampling(exact)
    if mostly_gaps(structure) and small_groups_will_do(structure):
        rough = structure.in_small_groups.solver.cost().seconds
        return mode_seconds(structure, columns) + sampling(rough) + (60 + 3 * size**2) * exact
    rough = rough_seconds(structure, FINE, columns)
    correcting = 0.3 * size + 100 * size * rough + _larger(structure) * (36 + 0.6 * size**2) * exact
    # Where much is filled in, the rough likelihood is further from the exact one.
    gaps = 1 - structure.observed.mean()
    return (mode_seconds(structure, columns) + sampling(rough) + correcting) * (1 + 6 * max(gaps - 0.2, 0))


def mode_seconds(structure: Structure, columns: int) -> float:
    """Estimate the search for modes, or the preparation that searches and then finds the power and the suspects."""
    size, larger = len(structure.covariance.names), _larger(structure)
    if small_groups_will_do(structure):
        return 0.5 + larger * (200 + 70 * size) * structure.in_small_groups.solver.cost().seconds
    scouted = min(1, 2 * SCOUTED / len(structure.positions))
    step = 2e-3 * larger + 2.5 * scouted * rough_seconds(structure, COARSE, columns)
    return 0.5 + 35 * size * step + 120 * larger**2 * rough_seconds(structure, fine_bands(structure), columns)


def _larger(structure: Structure) -> int:
    """A network too large to search whole climbs again from its scouts' modes, and its correction takes more turns."""
    return 2 if len(structure.positions) > 2 * SCOUTED else 1


def fine_bands(structure: Structure) -> int:
    """Return the rough likelihood's bands for the last climbs and the sampler. A short period needs fewer."""
    return min(max(len(structure.observed) // 3, COARSE), FINE)


def rough_will_do(structure: Structure, bands: int, columns: int) -> bool:
    """Tell whether to climb on the rough likelihood: it is the cheaper, and not too much of it is filled in."""
    cheaper = rough_seconds(structure, bands, columns) < structure.solver.cost().seconds
    return cheaper and 1 - structure.observed.mean() <= MOST_GAPS


def small_groups_will_do(structure: Structure) -> bool:
    """Tell whether gaps are too many to fill, and small groups of stations save enough to stand in for the cosines."""
    if 1 - structure.observed.mean() <= MOST_GAPS or structure.solver.cost().seconds < _WORTH_GROUPS:
        return False
    return _GROUP_SAVING * structure.in_small_groups.solver.cost().seconds < structure.solver.cost().seconds


def mostly_gaps(structure: Structure) -> bool:
    """Tell whether the rough likelihood would describe what was filled in more than the readings."""
    return bool(structure.observed.mean() < 0.5)


def choose_sampler(structure: Structure, columns: int, sampler: str, size: int = 0) -> str:
    """Settle "auto" for `size` coordinates. Small problems stay exact, unless correcting is clearly the cheaper."""
    if sampler != "auto":
        return sampler
    if size > MOST_PARAMETERS:
        return "nuts"
    if mostly_gaps(structure):
        return "corrected" if small_groups_will_do(structure) else "quick"
    quick, corrected = (sampler_seconds(structure, columns, name) for name in ("quick", "corrected"))
    return "corrected" if 1.25 * corrected < quick else "quick"


def fit_cost(structure: Structure, columns: int, sampler: str = "auto", size: int = 0) -> Cost:
    """Estimate a default fit on one core."""
    seconds = sampler_seconds(structure, columns, choose_sampler(structure, columns, sampler, size))
    return Cost(seconds, _BASE_MEMORY + structure.solver.cost().memory)
