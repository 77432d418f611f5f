"""What a map needs of a fit or a stack, and what it can tell from one."""

from typing import Protocol

import xarray as xr

from airkrige.data.layout import covariate_names
from airkrige.inference.prediction.predictor import WeightedPosteriors

TREND, SIMILAR = "The trend", "The model counts a difference in a `similar` covariate as distance, so it"


class Mappable(Protocol):
    name: str
    transform: str
    network: xr.Dataset
    problems: list[str]
    period_coverage: float | None
    period_stations: int

    @property
    def converged(self) -> bool: ...

    @property
    def internal(self) -> WeightedPosteriors: ...


def model_inputs(fit: Mappable) -> tuple[dict[str, str], list[str]]:
    """Return the covariates that predictions need, each with what needs it, and which of x and y the trend uses."""
    posteriors = [posterior for _, posterior in fit.internal.posteriors]
    trend = {name for each in posteriors for name in each.problem.trend.variables}
    similar = {name for each in posteriors for name in each.problem.covariance.similar}
    # A mean function of the user's may read any covariate.
    if any(each.mean is not None for each in posteriors):
        trend |= set(covariate_names(fit.network))
    names = [name for name in covariate_names(fit.network) if name in trend | similar]
    return {name: TREND if name in trend else SIMILAR for name in names}, sorted(trend & {"x", "y"})
