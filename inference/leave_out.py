"""Predicting each station, or each reading, from all the others at the fit's own parameters."""

import numpy as np

from airkrige.inference.conditional import Conditional
from airkrige.inference.mixture import Mixture
from airkrige.inference.parallel import side_by_side, thread_count
from airkrige.inference.posterior import Posterior
from airkrige.inference.predictor import Predictor, prediction_structure
from airkrige.inference.separable import Separable
from airkrige.inference.stationary import General
from airkrige.models.evidence import evidence
from airkrige.models.ops.kalman import KalmanFactor
from airkrige.models.ops.stationary import StationaryFactor


def leave_stations_out(posterior: Posterior, cores: int | None = None) -> Mixture:
    """Return the distribution of each reading given the other stations; it is NaN at gaps.

    Coefficients with normal priors are estimated again without the station. The covariance's parameters are not.
    """
    problem = posterior.problem
    predictor = Predictor(posterior, problem.network.time.values[-1], cores)
    stations = np.flatnonzero(problem.observed.any(0)).tolist()
    sites = predictor.locate(problem.network)

    def by_smoothing(whole: Conditional, own: np.ndarray | float) -> np.ndarray:
        moments = np.full((2, *problem.z.shape), np.nan)
        for station in stations:
            rest = prediction_structure(problem, problem.observed & (np.arange(problem.z.shape[1]) != station))
            one = slice(station, station + 1)
            moments[..., one] = Separable(rest, whole.values, whole.B, whole.prior).moments(sites.part(one))
        moments[0] += own
        moments[1] += whole.noise
        return moments

    def by_precision(whole: General, own: np.ndarray | float) -> np.ndarray:
        moments = np.full((2, *problem.z.shape), np.nan)
        for station in stations:
            days = problem.observed[:, station]
            covariance = np.linalg.inv(whole.factor.station_precision(station)[np.ix_(days, days)])
            # These are each column's errors of prediction from the other stations.
            errors = covariance @ whole.solved[days, station]
            trend = evidence(0.0, whole.gram - whole.solved[days, station].T @ errors, 0)
            moments[0, days, station] = problem.z[days, station] - errors[:, 0] + errors[:, 1:] @ trend.mean
            moments[1, days, station] = covariance.diagonal() + ((errors[:, 1:] @ trend.root) ** 2).sum(1)
        return moments

    task = by_smoothing if problem.structure.fields else by_precision
    moments = np.where(problem.observed, predictor.each(task, posterior.own_means(problem.network)), np.nan)
    return Mixture(moments[:, 0], np.sqrt(moments[:, 1]), np.full(len(posterior), 1 / len(posterior)))


def conditional_log_densities(posterior: Posterior, cores: int | None = None) -> np.ndarray:
    """Return log p(reading | all other readings, parameters), as (sample, reading).

    With a = Σ⁻¹r and q the diagonal of Σ⁻¹, a reading's conditional error is a/q and its variance 1/q.
    """
    problem = posterior.problem
    structure, observed = prediction_structure(problem), problem.observed

    def at_draw(values: dict[str, float], level: np.ndarray) -> np.ndarray:
        factor, residual = structure.factor(values), np.where(observed, problem.z - level, 0.0)[..., None]
        if isinstance(factor, KalmanFactor):
            solved, diagonal = factor.solve_with_diagonal(residual)
        else:
            assert isinstance(factor, StationaryFactor)
            solved = factor.solve(residual)
            diagonal = np.column_stack([factor.station_precision(j).diagonal() for j in range(observed.shape[1])])
        a, q = solved[observed, 0], diagonal[observed]
        return (np.log(q / (2 * np.pi)) - a**2 / q) / 2

    with side_by_side(thread_count(cores, 3 * structure.solver.cost().seconds)) as mapper:
        return np.array(mapper(at_draw, posterior.values, posterior.levels()))
