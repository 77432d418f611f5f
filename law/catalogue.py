"""The rules that have names, and rules from files. docs/rules.md gives the sources."""

import inspect
import os
import re
import tomllib
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

from airkrige.base.errors import InputError
from airkrige.base.names import listing, name_key, nearest
from airkrige.law.objectives import Objective
from airkrige.law.rules import Rule

_EU: dict[str, Any] = {"decimals": 0, "coverage": 0.85}
_EU_OZONE: dict[str, Any] = _EU | {"years": 3, "coverage_of": "halves"}
_US: dict[str, Any] = {"decimals": 0, "years": 3, "coverage_of": "quarters", "conventions": "us"}
_US_98TH: dict[str, Any] = _US | {"allowed": 7, "percentile": 98, "next_rank": True}
_US_TENTHS: dict[str, Any] = _US | {"decimals": 1}
_US_OZONE: dict[str, Any] = _US | {"allowed": 3, "truncate": True, "coverage": 0.9, "coverage_of": "summer"}
_US_SEASON = "Coverage must be enough for any ozone season. To name your own, give a rule such as us-o3-mar-oct."
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]


def _hourly(limit: float, allowed: int) -> Objective:
    return Objective("hourly", "hour", "count", limit, allowed, **_EU)


def _daily(limit: float, allowed: int, percentile: float, averaging: Any = "mean", **more: Any) -> Objective:
    return Objective("daily", averaging, "count", limit, allowed, percentile=percentile, **more)


def _yearly(limit: float, **more: Any) -> Objective:
    return Objective("yearly", "mean", "mean", limit, **more)


def _rule(name: str, pollutant: str, *objectives: Objective, units: str = "µg/m³", **more: Any) -> Rule:
    more.setdefault("standing", {"eu": "limit", "who": "guideline", "us": "standard"}[name.partition("-")[0]])
    return Rule(name, pollutant=pollutant, units=units, objectives=objectives, **more)


@cache
def named_rules() -> dict[str, Rule]:
    """Return the rules that `rule` takes by name."""
    rules = (
        _rule("eu-pm10", "PM10", _daily(50, 35, 90.4, sampling=True, **_EU), _yearly(40, **_EU)),
        _rule("eu-pm10-2030", "PM10", _daily(45, 18, 95.07, **_EU), _yearly(20, **_EU), applies_from=2030),
        _rule("eu-pm2.5", "PM2.5", _yearly(25, **_EU)),
        _rule("eu-pm2.5-2030", "PM2.5", _daily(25, 18, 95.07, **_EU), _yearly(10, **_EU), applies_from=2030),
        _rule("eu-no2", "NO2", _hourly(200, 18), _yearly(40, **_EU)),
        _rule(
            "eu-no2-2030", "NO2", _hourly(200, 3), _daily(50, 18, 95.07, **_EU), _yearly(20, **_EU), applies_from=2030
        ),
        _rule("eu-so2", "SO2", _hourly(350, 24), _daily(125, 3, 99.18, **_EU)),
        _rule(
            "eu-so2-2030", "SO2", _hourly(350, 3), _daily(50, 18, 95.07, **_EU), _yearly(20, **_EU), applies_from=2030
        ),
        _rule("eu-o3", "O3", _daily(120, 25, 93.15, "max8h", **_EU_OZONE), standing="target"),
        _rule("eu-o3-2030", "O3", _daily(120, 18, 95.07, "max8h", **_EU_OZONE), standing="target", applies_from=2030),
        _rule("who-pm10", "PM10", _daily(45, 3, 99), _yearly(15)),
        _rule("who-pm2.5", "PM2.5", _daily(15, 3, 99), _yearly(5)),
        _rule("who-no2", "NO2", _daily(25, 3, 99), _yearly(10)),
        _rule(
            "who-o3",
            "O3",
            _daily(100, 3, 99, "max8h", coverage_of="halves"),
            Objective("peak_season", "max8h", "peak_season", 60, coverage_of="halves"),
        ),
        _rule("who-so2", "SO2", _daily(40, 3, 99)),
        _rule("who-co", "CO", _daily(4, 3, 99), units="mg/m³"),
        _rule(
            "us-pm2.5",
            "PM2.5",
            Objective("daily", "mean", "percentile", 35, sampling=True, **_US_98TH),
            Objective("yearly", "mean", "quarters", 9, sampling=True, **_US_TENTHS),
        ),
        _rule(
            "us-no2",
            "NO2",
            Objective("hourly", "max", "percentile", 100, **_US_98TH),
            _yearly(53, decimals=0),
            units="ppb",
        ),
        _rule("us-o3", "O3", Objective("daily", "max8h", "highest", 70, **_US_OZONE), units="ppb", remark=_US_SEASON),
    )
    return {rule.name: rule for rule in rules}


def get_rule(given: Rule | str | os.PathLike[str]) -> Rule:
    """Return a rule that is given as itself, by name, or as a TOML file of its keywords."""
    if isinstance(given, Rule):
        return given
    season = re.fullmatch(rf"us-o3-({'|'.join(_MONTHS[:5])})-({'|'.join(_MONTHS[8:])})", str(given).lower())
    if season:
        rule, months = named_rules()["us-o3"], (_MONTHS.index(season[1]) + 1, _MONTHS.index(season[2]) + 1)
        return replace(rule, name=season[0], remark="", objectives=(replace(rule.objectives[0], season=months),))
    if not str(given).lower().endswith(".toml"):
        for name, rule in named_rules().items():
            if name_key(name) == name_key(str(given)):
                return rule
        raise InputError(
            f"There is no rule {given!r}. Choose among {listing(named_rules(), 30)}, or give a .toml file of your own."
        )
    path = Path(given).expanduser()
    try:
        content = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"Cannot read the rule {path}: {error.strerror}. Check the path.") from None
    except ValueError as error:
        raise InputError(f"{path} is not TOML in UTF-8: {error}. Write lines such as daily_limit = 50.") from None
    known = list(inspect.signature(Rule).parameters)
    for key in content:
        if key not in known:
            raise InputError(f"{path}: a rule has no {key!r}. {nearest(key, known)}")
    try:
        return Rule(content.pop("name", path.stem), **content)
    except InputError as error:
        # Backticks would turn a file's key into a command's flag.
        raise InputError(f"{path}: {str(error).replace('`', '')}") from None
