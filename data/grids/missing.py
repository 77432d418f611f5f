"""The values of a grid that stand for no value: those that its file declares, and the usual codes that it does not."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

# The attribute that holds a variable's `Storage`.
STORAGE = "airkrige_storage"
# The codes that GIS and weather programs use, NetCDF's default fill values among them. So is any number over _HUGE.
_NINES = (-99, -99.9, -999, -999.9, -999.99, -9999, -9999.9, -99999, -999999, -9.99e8, 9999, 99999, 9.999e20)
_INTEGER_ENDS = (-(2**15), 1 - 2**15, 2**15 - 1, 2**16 - 1, -(2**31), 2**31 - 1, 2**32 - 1, -(2**63))
_USUAL_CODES = np.array([*_NINES, *_INTEGER_ENDS, 1e15, 1e20, -1e20], np.float32)
_HUGE = 1e30
_NUMBER = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?")


@dataclass(frozen=True)
class Storage:
    """How a variable is stored: a value is `offset` + `scale` × a stored number, which is `whole` or not.

    In stored numbers, `codes` are declared to be missing, as is all outside `low` to `high`. `default` is NetCDF's
    fill value for integers of this size, if the file sets none.
    """

    scale: float = 1
    offset: float = 0
    whole: bool = False
    codes: tuple[float, ...] = ()
    low: float = -np.inf
    high: float = np.inf
    default: float = np.nan

    @classmethod
    def of(cls, variable: xr.Variable) -> "Storage":
        """Read the attributes of CF's sections 2.5.1 and 8.1, from a variable that xarray has unpacked."""
        stated, dtype = variable.attrs | variable.encoding, np.dtype(variable.encoding.get("dtype", variable.dtype))
        scale, offset = (
            float(np.ravel(stated.get(key, usual))[0]) for key, usual in (("scale_factor", 1), ("add_offset", 0))
        )
        whole, span = dtype.kind in "iu", 2.0 ** (8 * dtype.itemsize)

        def limits(key: str) -> list[float]:
            given = _numbers(stated.get(key, ()))
            if whole and given.dtype.kind == "f":  # Of the type of the unpacked values, so in their units.
                return list((given - offset) / (scale or 1))
            return list(given % span if str(stated.get("_Unsigned")).lower() == "true" else given)

        ends = sorted(limits("valid_range"))
        low, high = (ends or limits("valid_min") or [-np.inf])[0], (ends or limits("valid_max") or [np.inf])[-1]
        codes = [float(code) for key in ("_FillValue", "missing_value") for code in _numbers(stated.get(key, ()))]
        default = {"i": 1 - span / 2, "u": span - 1}.get(dtype.kind, np.nan)
        unset = stated.get("_FillValue") is None and dtype.itemsize > 1
        return cls(scale or 1, offset, whole, tuple(codes), low, high, default if unset else np.nan)

    def mask(self, values: np.ndarray, highest: float = np.inf) -> tuple[np.ndarray, np.ndarray]:
        """Return values with NaN for those that are missing, and the codes among those that were not declared.

        No true value is as far from zero as `highest`.
        """
        with np.errstate(over="ignore"):
            stored = (values - self.offset) / self.scale
            stored = np.rint(stored) if self.whole else stored
            # Attributes are often in double precision where the values are in single.
            single, low, high, codes = (
                np.asarray(each, np.float32) for each in (stored, self.low, self.high, self.codes)
            )
        declared = np.isin(stored, self.codes) if self.whole else np.isin(single, codes)
        declared |= (single < low) | (single > high)
        # Packing with an offset spreads true values over all the integers, the usual codes included.
        suspect = stored == self.default if self.offset else np.isin(single, _USUAL_CODES) | (np.abs(stored) > _HUGE)
        suspect &= ~declared & np.isfinite(stored)
        if np.isfinite([self.low, self.high]).all():
            suspect &= stored == self.default
        if suspect.any() and not self.offset:
            others = stored[~declared & ~suspect & np.isfinite(stored)]
            for code in np.unique(stored[suspect]):
                # A true value has others near it, as a depth of 999 m has in a map of the sea bed.
                if abs(code * self.scale) < highest and (np.abs(others - code) < abs(code) / 2).any():
                    suspect &= stored != code
        return np.where(declared | suspect, np.nan, values), np.unique(stored[suspect])


def _numbers(given: Any) -> np.ndarray:
    """Return the numbers of an attribute, which a GeoTIFF holds as text."""
    if isinstance(given, str):
        return np.array([int(text) if text.lstrip("+-").isdigit() else float(text) for text in _NUMBER.findall(given)])
    numbers = np.ravel(given)
    return numbers.astype(np.result_type(numbers, np.int64)) if numbers.dtype.kind in "iuf" else np.array([])
