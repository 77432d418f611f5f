"""From settings to a comparison: the work behind `fit`, `compare` and the jobs of `batch`."""

import shlex
from collections.abc import Sequence
from dataclasses import asdict, fields, replace
from typing import Any

import xarray as xr

from airkrige.data.datasets.catalogue import WITH_VALIDATION
from airkrige.data.options import ReadOptions, shareable
from airkrige.data.reading import read_network, read_sites
from airkrige.law.catalogue import get_rule
from airkrige.settings import WAYS_TO_SCORE, FitSettings, ScoreSettings

# These options say how a file is written and which of its rows count. They apply to a validation file too.
_SHARED_WITH_VALIDATION = (
    "select", "start", "end", "stations", "layers", "encoding", "separator", "decimal", "allow_far",
)  # fmt: skip
# The flags that do not follow from their keywords.
_RESPELT = {"--layers": "--layer", "--no-hour-ending": "--hour-beginning"}


def load(data: Sequence[str], reading: ReadOptions, scoring: ScoreSettings) -> tuple[xr.Dataset, xr.Dataset | None]:
    """Read the network, and the validation stations if there are any."""
    network, source = read_network(list(data), **reading.given()), validation_source(data, scoring)
    return network, None if source is None else read_validation(source, network, reading)


def files_read(data: Sequence[str], reading: ReadOptions, scoring: ScoreSettings) -> list[Any]:
    """Return the files that these settings may read, which no output may replace."""
    return [*data, scoring.validation, scoring.rule, *reading.files()]


def validation_source(data: Sequence[str], scoring: ScoreSettings) -> str | None:
    """Return where the validation stations are. A named data set brings its own, unless a way to score is given."""
    if all(getattr(scoring, way) is None for way in WAYS_TO_SCORE):
        return data[0] if len(data) == 1 and data[0] in WITH_VALIDATION else None
    return None if scoring.validation is None or scoring.validation.lower() == "none" else scoring.validation


def read_validation(source: str, network: xr.Dataset, reading: ReadOptions) -> xr.Dataset:
    """Read validation stations from a file that is written as the network's is."""
    options = {name: value for name, value in reading.given().items() if name in _SHARED_WITH_VALIDATION}
    return read_sites(source, network, **options)


def compare_arguments(fitting: FitSettings, scoring: ScoreSettings, validation: xr.Dataset | None) -> dict[str, Any]:
    """Return the keywords of `compare` that the settings stand for. They name no file, so that a worker needs none."""
    names = [name.strip() for text in fitting.similar or () for name in text.split(",")]
    similar = None if fitting.similar is None else [name for name in names if name not in ("", "none")]
    rule = None if scoring.rule is None else get_rule(scoring.rule)
    return asdict(fitting) | asdict(scoring) | {"validation": validation, "similar": similar, "rule": rule}


def command_line(words: Sequence[str], fitting: FitSettings, scoring: ScoreSettings, reading: ReadOptions) -> str:
    """Return the command that has these words and settings, for a report: with its seed, and no absolute path."""
    line, validation, rule = ["airkrige", *words], scoring.validation, scoring.rule
    scoring = replace(scoring, validation=validation and shareable(validation), rule=rule and shareable(rule))
    fitting = replace(fitting, secondary=fitting.secondary and shareable(fitting.secondary))
    for group in (fitting, scoring, reading.portable()):
        for field in fields(group):
            value, flag = getattr(group, field.name), "--" + field.name.replace("_", "-")
            if isinstance(value, bool):
                if value != field.default:
                    line.append(flag if value else f"--no-{flag[2:]}")
            elif value != field.default or field.name == "seed":
                for item in (value or [""]) if isinstance(value, tuple) else [value]:
                    line += [f"{flag}={item}"] if str(item).startswith("-") else [flag, str(item)]
    return shlex.join(_RESPELT.get(word, word) for word in line)
