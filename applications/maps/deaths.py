"""The deaths that are attributable to a yearly mean, by a risk that is log-linear above a counterfactual."""

import os
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
import xarray as xr
from annotated_types import Gt
from scipy.special import ndtri

from airkrige.applications.maps.figures import Plan
from airkrige.applications.maps.options import TOTAL, MapOptions
from airkrige.base.checking import checked
from airkrige.base.errors import InputError
from airkrige.base.names import listing
from airkrige.data.account import Account
from airkrige.data.formats.sources import expand
from airkrige.data.options import ReadOptions
from airkrige.data.parsing.numbers import parse_numbers
from airkrige.data.parsing.tables import load_tables
from airkrige.data.parsing.vocabulary import pollutant_of, unit_in

# For 10 µg/m³, the relative risk and its 95% interval; and the counterfactual. docs/exposure.md gives the source.
_RISKS: dict[str, tuple[Any, Any]] = {"PM2.5": ((1.08, 1.06, 1.09), 5.0), "NO2": ((1.02, 1.01, 1.04), 10.0)}
# A higher rate was surely given for each thousand residents, or in percent.
_HIGHEST_RATE = 0.1
_Z95 = ndtri(0.975)


def read_rates(given: Any) -> float | dict[str, float]:
    """Return the yearly deaths per resident: one rate, or each zone's from a mapping or a file."""
    with suppress(ValueError):
        given = float(given) if isinstance(given, str) else given
    if isinstance(given, str | os.PathLike):
        table = load_tables(expand(given)[0], ReadOptions(header_line=1), Account())[0]
        if len(table.columns) != 2 or (names := table.text(table.columns[0])).categories.size < len(names):
            raise InputError(f"{table.name} must have two columns, the zone and its rate, and one row for each zone.")
        given = dict(zip(names, parse_numbers(table, table.columns[1], ReadOptions(), Account()).plain(), strict=True))
    if hasattr(given, "items"):
        return {str(zone): _rate(rate) for zone, rate in given.items()}
    return _rate(given)


def _rate(given: Any) -> float:
    if (rate := checked("mortality", given, Annotated[float, Gt(0)])) > _HIGHEST_RATE:
        raise InputError(f"`mortality` is the yearly deaths for each resident, such as 0.01, and {rate:g} is too many.")
    return float(rate)


@dataclass(frozen=True)
class Mortality:
    """The zones' `rates`, and the `risk` above the `counterfactual`. `ceiling` is the highest mean that is allowed."""

    rates: dict[str, float]
    risk: tuple[float, ...]
    counterfactual: float
    ceiling: float | None

    @classmethod
    def of(cls, options: MapOptions, plan: Plan, network: xr.Dataset, zones: Collection[str]) -> "Mortality | None":
        """Check the options of deaths in these zones, and return None if no deaths were asked for."""
        if options.mortality is None:
            if options.risk is not None or options.counterfactual is not None:
                raise InputError("`risk` and `counterfactual` are for counting deaths. Give `mortality` too.")
            return None
        if not zones or options.population is None:
            raise InputError("`mortality` counts deaths among each zone's people. Give `zones` and `population`.")
        rates, names = read_rates(options.mortality), [name for name in zones if name != TOTAL] or [TOTAL]
        if isinstance(rates, Mapping) and (lacking := [name for name in names if name not in rates]):
            raise InputError(f"`mortality` has no rate for {listing(lacking)}. It has {listing(rates)}.")
        rule, attrs = plan.rule, network.attrs
        pollutant = pollutant_of(attrs["value_name"]) or pollutant_of(rule.pollutant if rule else "")
        suits = unit_in(attrs["units"] or (rule.units if rule else "")) == "µg/m³" and attrs.get("daily") in (
            None,
            "mean",
        )
        risk, counterfactual = _RISKS.get(pollutant if suits else "", (None, None))
        risk = risk if options.risk is None else _risk(options.risk)
        counterfactual = counterfactual if options.counterfactual is None else options.counterfactual
        if risk is None or counterfactual is None:
            raise InputError(
                "A risk is known only for the means of PM2.5 and NO2, in `units='µg/m³'`. For these readings give "
                "`risk` and `counterfactual`."
            )
        own = {name: rates[name] if isinstance(rates, Mapping) else rates for name in names}
        return cls(own, risk, counterfactual, rule.yearly_limit if rule else plan.limit)

    def fractions(self, means: np.ndarray) -> np.ndarray:
        """Return the shares of deaths that are attributable to these means: as they are, and if they were allowed."""
        both = np.stack([means, np.minimum(means, self.ceiling or np.inf)])
        return 1 - self.risk[0] ** (-(both - self.counterfactual).clip(min=0) / 10)

    def expected_fractions(self, mean: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """Average `fractions` over normal means with these 95% intervals, which matters where the curve bends."""
        scores = _even_scores(32)
        return self.fractions(mean[..., None] + ((upper - lower) / (2 * _Z95))[..., None] * scores).mean(-1)

    def powers(self, draws: int, rng: np.random.Generator) -> np.ndarray:
        """Return draws of the log of the risk, over that of its estimate. Each side has its own end of the interval."""
        middle, low, high = np.log(self.risk)
        scores = rng.permutation(_even_scores(draws)) / _Z95
        return 1 + scores * np.where(scores < 0, middle - low, high - middle) / middle

    def note(self, units: str) -> str:
        """Say what the deaths rest on."""
        risk, low, high = self.risk
        return (
            "Deaths are an estimate for a population, from associations in studies elsewhere, and name no person. They "
            f"take a relative risk of {risk:g} ({low:g} to {high:g}) for each 10 {units}".rstrip()
            + f" above {self.counterfactual:g}, and a year at the period's mean."
        )


def _risk(given: Any) -> tuple[float, ...]:
    with suppress(ValueError, TypeError):
        risk, low, high = map(float, given.split(",") if isinstance(given, str) else given)
        if 0 < low <= risk <= high < np.inf and risk > 1:
            return risk, low, high
    raise InputError("`risk` is a relative risk above 1 and the ends of its 95% interval, as in 1.08,1.06,1.09.")


def _even_scores(count: int) -> np.ndarray:
    return ndtri((np.arange(count) + 0.5) / count)
