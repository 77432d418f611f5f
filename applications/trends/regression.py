"""One series' regression on the calendar and the weather: its PyMC model, and exact draws from its posterior.

The log reading is a line, events, the season, the weekday and the weather, plus a level for each month and an AR(1)
error for each day. The levels share a part within each year, and the rest of them carries over from month to month.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise, product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.linalg import cholesky, solve_triangular
from scipy.signal import lfilter
from scipy.special import expit, softmax

from airkrige.models.compat import import_pymc

Event = tuple[pd.Timestamp, pd.Timestamp]

DRAWS = 4000
# Every prior's sd is a multiple of the daily error's. These are of the line and events, a spline's piece, and a
# weather effect's change with the season.
_FLAT, _PIECE, _SEASONAL = 1000.0, 0.5, 0.1
_KNOTS, _HARMONICS = (0.005, 0.1, 0.3, 0.5, 0.7, 0.9, 0.995), 12
# The levels' priors are discrete, so that the posterior is a finite sum. A shape is the year's share of their variance,
# and the rest's correlation from one month to the next. Each part's sd has a prior that is flat near 0 and flat in its
# log beyond, so that a large scatter of years gives a slope the interval of Student's t.
_SDS = np.geomspace(0.02, 50, 60)
_SHAPES = np.array(list(product(expit(np.linspace(-4, 7, 7)), (0.3, 0.6, 0.8))))
_PARTS = np.sqrt([_SHAPES[:, :1], 1 - _SHAPES[:, :1]]) * _SDS
_PRIOR = softmax(np.log(_PARTS / (0.2 + _PARTS)).sum(0))
# The inverse gamma prior of the daily variance.
_ALPHA, _BETA = 1.0, 1e-3
# Lower readings are raised to this share of the mean, since a log would make much of them.
_FLOOR = 0.05


def _conditions(weather: pd.DataFrame, days: pd.DatetimeIndex) -> np.ndarray:
    """Return the columns of the season, the weekday and the weather, each times its prior's sd."""
    phase = 2 * np.pi * days.day_of_year.to_numpy() / 365.25
    waves = [(order, wave(order * phase)) for order in range(1, _HARMONICS + 1) for wave in (np.sin, np.cos)]
    columns = [wave * (3 if order < 3 else 1 / order) for order, wave in waves] + list(np.eye(7)[days.day_of_week].T)
    # The slope steps from year to year and this takes its course within them, so only whole years can show a trend.
    columns.append(phase - np.pi)
    views = weather, weather.shift().fillna(weather), weather.rolling(5, min_periods=1).mean()
    for values in np.hstack([view.loc[days] for view in views]).T:
        pieces = [np.interp(values, ends, (-0.5, 0.5)) for ends in pairwise(np.unique(np.quantile(values, _KNOTS)))]
        columns += [_PIECE * piece for piece in pieces] + [_SEASONAL * sum(pieces) * wave for _, wave in waves[:2]]
    return np.column_stack(columns)


class Regression:
    """The model of daily `readings`, whose `weather` has the same days. Its `design` has a row for each of `days`.

    The coefficients are the intercept, the slope a year, the `events`, and then those of the conditions.
    """

    def __init__(self, readings: pd.Series, weather: pd.DataFrame, events: Sequence[Event] = ()) -> None:
        self.days = days = readings.index[weather.notna().all(axis=1)]
        self.values = readings[days].to_numpy()
        self.seen = seen = ~np.isnan(self.values)
        self.log = np.log(self.values[seen].clip(_FLOOR * self.values[seen].mean()))
        elapsed = (days - days[0]).days.to_numpy()
        line = [np.ones(len(days)), days.year - np.mean(days.year[seen])]
        self._line = _FLAT * np.column_stack(line + [(days >= first) & (days <= last) for first, last in events])
        self.design = np.hstack([self._line, _conditions(weather, days)])
        self._elapsed, self._gaps = elapsed, np.diff(elapsed[seen], prepend=-np.inf)
        self.months, self._month = np.unique(12 * days.year[seen] + days.month[seen] - 1, return_inverse=True)
        apart, alike = np.abs(self.months[:, None] - self.months), self.months[:, None] // 12 == self.months // 12
        self._roots = np.linalg.cholesky([share * alike + (1 - share) * memory**apart for share, memory in _SHAPES])
        self._table = np.column_stack([self.design[seen], np.eye(len(self.months))[self._month], self.log])

    def _whiten(self, table: np.ndarray, rho: Any) -> np.ndarray:
        carried = rho ** self._gaps[:, None]
        return (table - carried * np.roll(table, 1, 0)) / np.sqrt(1 - carried**2)

    @cached_property
    def rho(self) -> float:
        """The correlation of one day's error with the next's. It is estimated from a first fit, and then held fixed."""
        white, choices = self._whiten(self._table, 0.5), np.arange(0.01, 0.96, 0.01)
        gram, precisions = white.T @ white, np.r_[np.ones(self.design.shape[1]), np.full(len(self.months), 10)]
        errors = self.log - self._table[:, :-1] @ np.linalg.solve(gram[:-1, :-1] + np.diag(precisions), gram[:-1, -1])
        squares = _BETA + np.sum(self._whiten(errors[:, None], choices) ** 2, 0)
        return choices[np.argmin(np.log(squares) + np.log1p(-(choices ** (2 * self._gaps[:, None]))).mean(0))]

    @cached_property
    def posterior(self) -> xr.Dataset:
        """Independent draws of the variables of `declare`, the same in every run."""
        white, k, rng = self._whiten(self._table, self.rho), self.design.shape[1], np.random.default_rng(0)
        gram = white.T @ white
        root = cholesky(gram[:k, :k] + np.eye(k))
        cross = solve_triangular(root, gram[:k, k:], trans="T")
        rest = gram[k:, k:] - cross.T @ cross
        # With the coefficients integrated out, one basis for each shape makes the levels independent at every sd.
        information, vectors = np.linalg.eigh(self._roots.mT @ rest[:-1, :-1] @ self._roots)
        bases, precision = self._roots @ vectors, information[:, None] + _SDS[:, None] ** -2
        mean = (rest[-1, :-1] @ bases)[:, None] / precision
        alpha, beta = _ALPHA + len(white) / 2, _BETA + (rest[-1, -1] - np.sum(mean**2 * precision, 2)) / 2
        chances = softmax(np.log(_PRIOR) - np.log(precision * _SDS[:, None] ** 2).sum(2) / 2 - alpha * np.log(beta))
        shape, size = np.divmod(rng.choice(chances.size, DRAWS, p=chances.ravel()), len(_SDS))
        sigma = np.sqrt(beta[shape, size] / rng.gamma(alpha, size=DRAWS))
        levels = rng.normal(mean[shape, size], sigma[:, None] / np.sqrt(precision[shape, size]))
        for index, basis in enumerate(bases):
            levels[shape == index] = levels[shape == index] @ basis.T
        coefficients = solve_triangular(root, rng.normal(cross[:, -1:] - cross[:, :-1] @ levels.T, sigma)).T
        draws: dict[str, Any] = {
            "sigma2": ("draw", sigma**2),
            "level_shape": ("draw", shape),
            "level_size": ("draw", size),
        }
        draws |= {"beta": (("draw", "coefficient"), coefficients), "level": (("draw", "month"), levels)}
        draws |= {"slope": ("draw", _FLAT * coefficients[:, 1])}
        draws |= {"events": (("draw", "event"), _FLAT * coefficients[:, 2 : self._line.shape[1]])}
        return xr.Dataset(draws, {"draw": np.arange(DRAWS)}).expand_dims(chain=[0])

    def declare(self) -> Any:
        """Return the `pm.Model`."""
        pm, carried = import_pymc(), self.rho**self._gaps
        with pm.Model(coords={"coefficient": range(self.design.shape[1]), "month": range(len(self.months))}) as model:
            sigma = pm.InverseGamma("sigma2", _ALPHA, _BETA) ** 0.5
            shape = pm.Categorical("level_shape", _PRIOR.sum(1))
            size = pm.Categorical("level_size", pm.Data("chances", _PRIOR / _PRIOR.sum(1, keepdims=True))[shape])
            root = sigma * pm.Data("sds", _SDS)[size] * pm.Data("roots", self._roots)[shape]
            level = pm.MvNormal("level", np.zeros(len(self.months)), chol=root, dims="month")
            beta = pm.Normal("beta", 0, sigma, dims="coefficient")
            pm.Deterministic("slope", _FLAT * beta[1])
            pm.Deterministic("events", _FLAT * beta[2 : self._line.shape[1]])
            mean = pm.math.dot(self.design[self.seen], beta) + level[self._month]
            before = (self.log - mean)[np.arange(len(self.log)) - 1]
            pm.Normal("log", mean + carried * before, sigma * np.sqrt(1 - carried**2), observed=self.log)
        return model

    def adjusted(self, years: Sequence[int]) -> np.ndarray:
        """Return each year's mean under the usual conditions, and the sd of its log.

        It is the year's readings over what their conditions imply, times what all days' conditions imply. A day's
        error may be weather that the model missed, so the sd counts those, with the coefficients and empty months.
        """
        first, draws = self._line.shape[1], {name: each.values[0] for name, each in self.posterior.items()}
        conditions, beta = self.design[:, first:], draws["beta"][:, first:]
        implied, dates = np.exp(conditions @ beta.mean(0)), self.days.day_of_year.to_numpy().clip(max=365)
        # Each date counts once, however many years have it.
        usual = implied / np.bincount(dates)[dates] / len(set(dates))
        within = (self.days.year.to_numpy() == np.c_[years]) & self.seen
        means = within @ np.nan_to_num(self.values) / (within @ implied) * usual.sum()
        weights = np.zeros((len(years), self._elapsed[-1] + 1))
        weights[:, self._elapsed] = shares = within * implied / (within @ implied)[:, None]
        variance = np.var(beta @ ((shares - usual / usual.sum()) @ conditions).T, 0)
        variance += draws["sigma2"].mean() * np.sum(weights * (2 * lfilter([1], [1, -self.rho], weights) - weights), 1)
        levels = [draws["level"][:, self.months // 12 == year] for year in years]
        variance += [each.var(1, ddof=1).mean() * (1 / each.shape[1] - 1 / 12) for each in levels]
        return np.array([means, np.sqrt(variance)])
