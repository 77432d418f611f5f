"""From settings to a comparison: the work behind `fit`, `compare` and the jobs of `batch`."""

import shlex
from collections.abc import Mapping, Sequence
from dataclasses import asdict, fields, replace
from typing import Any

import xarray as xr

from airkrige.base.errors import collect_warnings
from airkrige.data.datasets.catalogue import DATASETS
from airkrige.data.options import ReadOptions, shareable
from airkrige.data.reading import read_network, read_sites
from airkrige.evaluation.scoring.periods import choose_limit
from airkrige.evaluation.validation.candidates import estimate_costs, model_arguments
from airkrige.evaluation.validation.schemes import make_scheme
from airkrige.inference.maps.rules import get_rule
from airkrige.models.ops.solver import Cost
from airkrige.settings import FitSettings, ScoreSettings

# These say how a file is written and which of its rows count, which a validation file is taken to share.
_SHARED_WITH_VALIDATION = ("select", "stations", "layers", "encoding", "separator", "decimal", "allow_far")
_OF_THE_MODEL = ("trend", "transform", "similar", "suspects", "priors")
_OF_THE_SCHEME = ("validation", "holdout", "folds", "spatial_folds", "forecast", "lead", "seed")


def load(data: Sequence[str], reading: ReadOptions, scoring: ScoreSettings) -> tuple[xr.Dataset, xr.Dataset | None]:
    """Read the network, and the validation stations if the settings or a named data set bring some."""
    network, source = read_network(list(data), **reading.given()), scoring.validation
    chosen = (scoring.validation, scoring.holdout, scoring.folds, scoring.forecast)
    if len(data) == 1 and data[0] in DATASETS and all(choice is None for choice in chosen):
        source = data[0]
    if source is None or source.lower() == "none":
        return network, None
    return network, read_validation(source, network, reading)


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


def model_settings(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Return those of `compare_arguments` that are keywords of `Model`."""
    return {key: arguments[key] for key in _OF_THE_MODEL}


def estimate(network: xr.Dataset, models: Sequence[str], arguments: Mapping[str, Any]) -> Cost:
    """Return the rough time and peak memory of a comparison on one core. One that would be refused raises its error."""
    with collect_warnings():  # The comparison itself gives them.
        scheme = make_scheme(network, **{key: arguments[key] for key in _OF_THE_SCHEME})
        choose_limit(scheme.network, arguments["limit"], arguments["rule"])
    costs = estimate_costs(scheme, model_arguments(models, model_settings(arguments)), arguments["sampler"])[0].values()
    return Cost(len(scheme.splits) * sum(cost.seconds for cost in costs), max(cost.memory for cost in costs))


def command_line(words: Sequence[str], fitting: FitSettings, scoring: ScoreSettings, reading: ReadOptions) -> str:
    """Return the command that has these words and settings, for a report: with its seed, and no absolute path."""
    line, validation, rule = ["airkrige", *words], scoring.validation, scoring.rule
    scoring = replace(scoring, validation=validation and shareable(validation), rule=rule and shareable(rule))
    for group in (fitting, scoring, reading.portable()):
        for field in fields(group):
            value, flag = getattr(group, field.name), "--" + field.name.replace("_", "-")
            if isinstance(value, bool):
                line += [flag if value else f"--no-{flag[2:]}"] * (value != field.default)
            elif value != field.default or field.name == "seed":
                for item in (value or [""]) if isinstance(value, tuple) else [value]:
                    line += [f"{flag}={item}"] if str(item).startswith("-") else [flag, str(item)]
    return shlex.join(line)
