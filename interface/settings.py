"""The settings that `fit`, `compare` and `batch` share, under the same names as in Python.

Nothing heavy is imported here, so that `airkrige --help` is quick.
"""

from dataclasses import dataclass
from typing import Annotated, Literal

from annotated_types import Ge

# A comparison takes at most one of these.
WAYS_TO_SCORE = ("validation", "holdout", "folds", "forecast")


@dataclass(frozen=True, kw_only=True)
class FitSettings:
    """How to fit.

    Parameters
    ----------
    trend
        Formula of the trend, as in "A + log(EMI) + WS:kind". By default, every covariate.
    transform
        Scale on which the models are Gaussian: log, sqrt, none, a power such as 0.2, or boxcox to learn the power.
        By default E learns it, and the other models take the log.
    similar
        Fixed covariates that count as distance, as in altitude, or none. By default E takes one that is a height.
    suspects
        Fit with the readings that are implausible given the others, or without them. By default D and E drop them.
    secondary
        Second pollutant that informs this one: its name in the same files, as in PM10, or a file of its own.
    priors
        Ours, which scale with the data, or the paper's, which suit only log PM10.
    solver
        composite fits groups of stations as independent, and predicts from neighbourhoods. auto takes it only on a
        large network. The others are exact, and exact is the quickest of them.
    sampler
        quick weighs every draw by the exact likelihood, and corrected by a cheaper one that it checks. auto takes the
        cheaper of the two.
    draws
        Least number of draws in each of the four chains.
    min_ess
        Effective sample size that every parameter must reach.
    seed
        Seed of the random numbers. The same seed gives the same result.
    budget
        Time to spend on fitting, as in 90s, 10m or 2h. Models that would take longer are skipped.
    """

    trend: str | None = None
    transform: str | None = None
    similar: tuple[str, ...] | None = None
    suspects: Literal["keep", "drop"] | None = None
    secondary: str | None = None
    priors: Literal["default", "paper"] = "default"
    solver: Literal["auto", "exact", "composite", "blocks", "kronecker", "kalman", "toeplitz", "dense"] = "auto"
    sampler: Literal["auto", "quick", "corrected", "nuts"] = "auto"
    draws: Annotated[int, Ge(10)] | None = None
    min_ess: Annotated[float, Ge(1)] = 400
    seed: Annotated[int, Ge(0)] = 1
    budget: str | None = None


@dataclass(frozen=True, kw_only=True)
class ScoreSettings:
    """How to score. By default, at a named data set's validation stations, or else leaving out each station.

    Parameters
    ----------
    validation
        File of stations to score at, or none to do without those of a named data set.
    holdout
        Stations to leave out of the fit and score at, as in S1,S7.
    folds
        Cross-validate over this many groups of stations, with a fit for each.
    spatial_folds
        Make the groups compact blocks, not random ones.
    forecast
        Score forecasts of this many last steps.
    lead
        Steps ahead that each forecast is made.
    scale
        Scale of the daily scores.
    limit
        Concentration above which days are counted. By default the rule's, or else the readings' 90th percentile.
    rule
        Limit value to take that from, such as eu-pm10, or a TOML file of your own.
    fairmode
        Pollutant, or Ur,RV,alpha, for FAIRMODE's quality indicator.
    baseline
        Covariate to score as it stands, such as a chemistry model's concentration.
    """

    validation: str | None = None
    holdout: str | None = None
    folds: Annotated[int, Ge(2)] | None = None
    spatial_folds: bool = False
    forecast: Annotated[int, Ge(1)] | None = None
    lead: Annotated[int, Ge(1)] = 1
    scale: Literal["concentration", "transformed"] = "concentration"
    limit: float | None = None
    rule: str | None = None
    fairmode: str | None = None
    baseline: str | None = None
