"""When the coverage of 95% intervals counts as too low."""

from scipy.special import bdtr

from airkrige.inference.prediction.distribution import LEVEL

# The lowest coverage that is accepted of a 95% interval.
LOW_COVERAGE = 0.9


def clearly_fails(coverage: float, stations: int) -> bool:
    """Return whether a coverage is low, and significantly below 95% by a one-sided binomial test at 2.5%."""
    return bool(coverage < LOW_COVERAGE and bdtr(round(coverage * stations), int(stations), LEVEL) < 0.025)
