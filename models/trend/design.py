"""The trend's design matrix, standardised on the fitting rows and then reused for any sites."""

import numpy as np
import pandas as pd
import xarray as xr
from formulaic.errors import FormulaicError

from airkrige.base.errors import InputError, warn
from airkrige.data.grids.interpolation import MARGIN
from airkrige.data.layout import AROUND, UNASKED, on_scale
from airkrige.data.network import covariate_names
from airkrige.models.trend.formula import FUNCTIONS, parse, restore_names

INTERCEPT = "Intercept"
# Any formula may use these, unless a covariate has the same name.
_BUILT_IN = ("x", "y", "day", "weekday")
_COLLINEAR = 1e-7


class Trend:
    """A linear trend on a network: every covariate, or else a `formula` of them.

    Each column but the intercept and the indicators of categories is centred and scaled by its mean and sample
    standard deviation over the network's rows, those with no reading included. A column that is constant or
    repeats earlier ones at the readings is left out, and `notes` says so.

    A layer's surroundings enter at their own power, and are cut off where they would count as extrapolated.
    """

    def __init__(self, network: xr.Dataset, formula: str | None = None) -> None:
        covariates = covariate_names(network)
        if formula is None:
            for name in covariates:
                if "`" in name or name == INTERCEPT:
                    raise InputError(f"A covariate cannot be named {name!r}. Rename its column.")
            formula = " + ".join(["1", *(name if name.isidentifier() else f"`{name}`" for name in covariates)])
        self.formula, self.origin = formula, network.time.values[0]
        parsed = parse(formula, list(dict.fromkeys([*covariates, *_BUILT_IN])))
        self.variables, self.aliases = parsed.variables, parsed.aliases
        self.covariates = [name for name in self.variables if name in covariates]
        frame, seen = self.frame(network).dropna(), network.value.notnull().values.ravel()
        self._scales = {}
        for name in (name for name in self.covariates if AROUND in network[name].attrs):
            values = on_scale(frame[name][seen[frame.index]].to_numpy(), power := float(network[name].attrs["power"]))
            self._scales[name] = power, values.min() - MARGIN * np.ptp(values), values.max() + MARGIN * np.ptp(values)
        # A category with no reading has no coefficient, and must not be taken for the baseline.
        self.levels = {
            name: sorted(set(frame[name][seen[frame.index]]))
            for name in frame
            if frame[name].dtype.kind != "f" or name in parsed.categories
        }
        # Nobody asked for such a covariate, so a class that no reading has must not cost a prediction.
        self._usual = {name: network[name].attrs.get(UNASKED) for name in self.levels if name in covariates}
        for name, levels in self.levels.items():
            frame = frame[frame[name].isin(levels)]
        try:
            with np.errstate(all="ignore"):
                matrix = parsed.formula.get_model_matrix(self._typed(frame), na_action="ignore", context=FUNCTIONS)
            computed = matrix.to_numpy(float)
        except (FormulaicError, ValueError, TypeError) as error:
            raise InputError(
                f"The trend {formula!r} cannot be computed: {restore_names(str(error), self.aliases)}"
            ) from None
        self.spec, names = matrix.model_spec, [restore_names(str(name), self.aliases) for name in matrix.columns]
        raw = np.full((network.value.size, len(names)), np.nan)
        raw[frame.index] = computed
        raw[~np.isfinite(raw)] = np.nan
        fitted = raw[seen]
        for name, count in zip(names, np.isnan(fitted).sum(0), strict=True):
            if count:
                raise InputError(f"The trend's {name} is missing or infinite at {count} readings. Change the formula.")
        raw = raw[~np.isnan(raw).any(1)]
        spread = raw.std(0, ddof=1) if len(raw) > 1 else np.zeros(len(names))
        indicator = np.array(["[" in str(name) for name in matrix.columns], bool) & np.isin(raw, (0, 1)).all(0)
        plain = indicator | (spread <= 1e-12 * np.abs(raw).max(0))
        centre = np.where(plain | (INTERCEPT not in names), 0.0, raw.mean(0))
        spread = np.where(plain, 1.0, spread)
        self.kept = _independent((fitted - centre) / spread)
        self.names, self.centre, self.spread = [names[i] for i in self.kept], centre[self.kept], spread[self.kept]
        self.notes = [
            f"{name} was left out of the trend: at the readings it is "
            + ("constant." if np.ptp(fitted[:, i]) == 0 else "a linear combination of the columns before it.")
            for i, name in enumerate(names)
            if i not in self.kept
        ]

    def frame(self, sites: xr.Dataset) -> pd.DataFrame:
        """Return the variables with a row for each (time, station), and NaN where one is missing."""
        derived = {
            "day": lambda: (sites.time - self.origin) / np.timedelta64(1, "D"),
            "weekday": lambda: sites.time.copy(data=pd.DatetimeIndex(sites.time.values).day_name().to_numpy(object)),
        }
        sizes = {"time": sites.sizes["time"], "station": sites.sizes["station"]}
        frame = pd.DataFrame(index=pd.RangeIndex(sizes["time"] * sizes["station"]))
        for name in self.variables:
            if name in self.covariates and name not in sites.variables:
                raise InputError(f"The sites lack the covariate {name!r}, which the trend uses. Add it as a column.")
            variable = derived[name]() if name in derived and name not in self.covariates else sites[name]
            values = variable.variable.set_dims(sizes).values.ravel()
            frame[name] = values.astype(float) if values.dtype.kind in "fiub" else np.where(values == "", None, values)
        return frame

    def _typed(self, frame: pd.DataFrame) -> pd.DataFrame:
        texts = [name for name in self.levels if frame[name].dtype.kind != "f"]
        frame = frame.astype({name: pd.CategoricalDtype(self.levels[name]) for name in texts})
        for name, (power, low, high) in self._scales.items():
            frame[name] = on_scale(frame[name].to_numpy(), power).clip(low, high)
        return frame.assign(**{alias: frame[name] for alias, name in self.aliases.items() if name in frame})

    def design(self, sites: xr.Dataset) -> np.ndarray:
        """Return X as (time, station, k). A cell with a missing covariate or an unseen category is NaN."""
        steps, given = sites.sizes["time"], [sites.variables.get(name) for name in self.variables]
        # One step serves for all if nothing changes, except that a warning counts the cells of an unseen category.
        if steps > 1 and not self.levels and all(each is not None and "time" not in each.dims for each in given):
            return self.design(sites.isel(time=[0])).repeat(steps, axis=0)
        return self.rows(self.frame(sites)).reshape(steps, sites.sizes["station"], len(self.kept))

    def rows(self, frame: pd.DataFrame) -> np.ndarray:
        """Return a row of X for each row of a `frame` that is numbered from 0."""
        raw = np.full((len(frame), len(self.kept)), np.nan)
        frame = frame.dropna()
        for name, levels in self.levels.items():
            unseen = ~frame[name].isin(levels)
            if usual := self._usual.get(name):
                frame = frame.assign(**{name: frame[name].mask(unseen, usual if usual in levels else levels[0])})
            elif unseen.any():
                found = ", ".join(map(repr, sorted(set(frame[name][unseen]))[:5]))
                message = f"{unseen.sum()} cells are not predicted: no fitted reading has {name} = {found}."
                warn(message)
                frame = frame[~unseen]
        if len(frame):
            try:
                with np.errstate(all="ignore"):
                    matrix = self.spec.get_model_matrix(self._typed(frame), context=FUNCTIONS)
            except (FormulaicError, ValueError, TypeError) as error:
                raise InputError(
                    f"The trend {self.formula!r} cannot be computed at these sites: {error} Check their covariates. "
                    "A spline goes beyond the fitted range only if fitted with extrapolation='clip' or 'extend'."
                ) from None
            raw[frame.index] = matrix.to_numpy(float)[:, self.kept]
        raw[~np.isfinite(raw).all(1)] = np.nan
        raw -= self.centre
        raw /= self.spread
        return raw


def _independent(X: np.ndarray) -> list[int]:
    """Return the columns that are not spanned by earlier ones."""
    kept: list[int] = []
    basis = np.empty((len(X), 0))
    for i, column in enumerate(X.T):
        rest = column - basis @ (basis.T @ column)
        rest -= basis @ (basis.T @ rest)
        if np.linalg.norm(rest) > _COLLINEAR * np.linalg.norm(column):
            kept.append(i)
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
    return kept
