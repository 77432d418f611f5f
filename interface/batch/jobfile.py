"""Reading a job file, and finding all of its mistakes at once."""

import itertools
import os
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from airkrige.base.errors import InputError
from airkrige.base.names import counted, nearest
from airkrige.batch.jobs import MAP_TASKS, TASKS, Job, duplicates, locate, paths_among
from airkrige.batch.keys import DEFAULTS, MAP_DEFAULTS, SHARED, setting
from airkrige.batch.periods import WHOLE
from airkrige.data.datasets.catalogue import DATASETS
from airkrige.data.formats.sources import expand
from airkrige.data.grids.features import split_source
from airkrige.data.options import ReadOptions, split_layer
from airkrige.evaluation.comparison.plan import DEFAULT_MODELS
from airkrige.law.catalogue import get_rule
from airkrige.settings import WAYS_TO_SCORE

# Keys that mean something only beside a way to score.
_COMPANIONS = {"folds": "spatial_folds", "forecast": "lead"}
_ALIASES = {"model": "models", "year": "periods"}
_EXCLUSIVE = (("grid", "resolution"), ("date", "start"), ("date", "end"))


def read_jobs(source: str | os.PathLike[str] | Mapping[str, Any]) -> list[Job]:
    """Return the jobs of a TOML file, or of a mapping like one. Calendars such as "monthly" are not yet expanded."""
    if isinstance(source, Mapping):
        checker, content = _Checker(Path.cwd()), source
    else:
        checker, content = _Checker(Path(source).absolute().parent), _parse(Path(source))
    jobs = checker.jobs(content)
    refuse(source, checker.mistakes + duplicates(jobs))
    return jobs


def refuse(source: object, mistakes: Sequence[str]) -> None:
    """Raise one error that lists the mistakes, if there are any."""
    if distinct := list(dict.fromkeys(mistakes)):
        name = "The mapping of jobs" if isinstance(source, Mapping) else source
        raise InputError(
            "\n  ".join([f"{name} has {counted(len(distinct), 'mistake')}, so no job was run.", *distinct])
        )


def _parse(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(path.read_bytes().decode("utf-8-sig"))
    except OSError as error:
        raise InputError(f"Cannot read the job file {path}: {error.strerror}. Check the path.") from None
    except UnicodeDecodeError:
        raise InputError(f"{path} is not UTF-8 text. Save the job file with that encoding.") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. Put text in quotes, and a path with backslashes in single quotes."
        ) from None


class _Checker:
    """Notes each mistake and carries on without the value at fault."""

    def __init__(self, base: Path) -> None:
        self.base = base
        self.mistakes: list[str] = []
        self.unnamed: set[str] = set()
        self.has_maps = False

    @contextmanager
    def _at(self, place: str) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self.mistakes.append(f"{place}: {error}")

    def jobs(self, content: Mapping[str, Any]) -> list[Job]:
        self.has_maps = any(content.get(task) not in (None, []) for task in MAP_TASKS)
        loose = {key: value for key, value in content.items() if key not in TASKS}
        tables = loose.pop("data") if isinstance(loose.get("data"), Mapping) else {}
        top = self._table(loose, "top level", ("data", *TASKS, *MAP_DEFAULTS))
        sets = {name: self._data_set(name, table) for name, table in tables.items()}
        if not any(content.get(task) not in (None, []) for task in TASKS):
            self.mistakes.append(
                "top level: There are no jobs. Add a [[fit]], [[compare]], [[map]] or [[assess]] table."
            )
        jobs: list[Job] = []
        for task in TASKS:
            given = content.get(task, [])
            for number, table in enumerate(given if isinstance(given, list) else [given], 1):
                place = f"[[{task}]] {number}"
                own = self._table(table, place, ("data", "name", *(MAP_DEFAULTS if task in MAP_TASKS else ())))
                names = own.get("data") or top.get("data") or sets
                if not names and isinstance(table, Mapping) and "data" not in {*table, *loose}:
                    self.mistakes.append(f'{place}: There is no data. Add data = "FILE", or a [data.NAME] table.')
                for name in names:
                    data_set = sets[name] if name in sets else self._unlisted(name, sets, place)
                    expanded = self._expand(task, name, _overlay(top, data_set, own), own, place)
                    # Jobs with a faulty name, period or model would seem to be duplicates of others.
                    jobs += [] if self.unnamed & {place, f"[data.{name}]", "top level"} else expanded
        return jobs

    def _table(self, table: Any, place: str, more: Sequence[str]) -> dict[str, Any]:
        if not isinstance(table, Mapping):
            self.mistakes.append(f"{place}: This must be a table, not {table!r}. Put its keys under the heading.")
            return {}
        for alias, key in _ALIASES.items():
            if alias in table and key in table:
                self.mistakes.append(f"{place}: {alias} and {key} are one key. Give one of them.")
        found, table = {}, {_ALIASES.get(key, key): value for key, value in table.items()}
        for key, value in table.items():
            with self._at(f"{place}, {key}"):
                if key in ("start", "end") and not (self.has_maps and key in more):
                    raise InputError(
                        f"This bounds a map's days, and there is no map here. For the data, give data_{key}."
                    )
                if key not in (known := (*more, *SHARED)):
                    raise InputError(f"There is no such key here. {nearest(str(key), known, len(known))}")
                found[key] = setting(key, value)
        if any(key in table and key not in found for key in ("name", "periods", "models")):
            self.unnamed.add(place)
        paths = [(key, found[key]) for key in paths_among(found)] + [("files", f) for f in found.get("files", ())]
        paths += [("layers", split_layer(layer)[1]) for layer in found.get("layers", ())]
        for key, written in paths:
            with self._at(f"{place}, {key}"):
                (get_rule if key == "rule" else _find)(locate(self.base, written))
        with self._at(place):
            ReadOptions(**{key: found[key] for key in ("x", "y", "lon", "lat") if key in found})
        if len(ways := _ways(found)) > 1:
            self.mistakes.append(f"{place}: {' and '.join(ways)} are different ways to score. Give one of them.")
        return found

    def _data_set(self, name: str, table: Any) -> dict[str, Any]:
        place = f"[data.{name}]"
        if isinstance(table, Mapping) and "files" not in table and name not in DATASETS:
            self.mistakes.append(f'{place}: There are no files. Add files = "FILE".')
        return {"files": (name,)} | self._table(table, place, ("files", *MAP_DEFAULTS))

    def _unlisted(self, name: str, sets: Mapping[str, Any], place: str) -> dict[str, Any]:
        with self._at(f"{place}, data"):
            try:
                _find(locate(self.base, name))
            except InputError as error:
                if sets:
                    raise InputError(f"{name!r} is no [data] table and no file. {nearest(name, sets)}") from error
                raise
        return {"files": (name,)}

    def _expand(self, task: str, data: str, given: dict[str, Any], own: Mapping[str, Any], place: str) -> list[Job]:
        files, name, periods = given.pop("files"), given.pop("name", None), given.pop("periods", [WHOLE])
        models = given.pop("models", DEFAULT_MODELS if task == "compare" else ("E",))
        given = {key: value for key, value in given.items() if key in SHARED or (task in MAP_TASKS and key != "data")}
        if task == "assess":
            # A station that was held out of the fit would be missing from the verdicts.
            given = {"map_daily": False} | {key: value for key, value in given.items() if key not in WAYS_TO_SCORE}
            if ways := _ways(own):
                self.mistakes.append(f"{place}: An assessment uses every station and day. Remove {ways[0]}.")
        for first, second in _EXCLUSIVE:
            if first in given and second in given:
                self.mistakes.append(f"{place}: A map takes {first} or {second}, not both. Remove one.")
        for way, companion in _COMPANIONS.items():
            if way not in given:
                given.pop(companion, None)
                if own.get(companion, DEFAULTS[companion]) != DEFAULTS[companion]:
                    self.mistakes.append(f"{place}: {companion} goes with {way}. Add {way}, or remove {companion}.")
        groups = [tuple(dict.fromkeys(models))] if task == "compare" else [(model,) for model in models]
        # A comparison ranks its models over all folds together, and a map is of the fit to all stations.
        folds: Sequence[int | None] = range(1, given["folds"] + 1) if task == "fit" and "folds" in given else [None]
        shared = {"task": task, "data": data, "name": name, "files": files, "base": self.base, "place": place}
        return [
            Job(period=period, models=group, fold=fold, settings=given, **shared)
            for period, group, fold in itertools.product(periods, groups, folds)
        ]


def _find(source: str) -> None:
    if source not in DATASETS:
        expand(file[0] if (file := split_source(source)) else source)


def _ways(settings: Mapping[str, Any]) -> list[str]:
    return [way for way in WAYS_TO_SCORE if way in settings and (way != "validation" or way in paths_among(settings))]


def _overlay(*layers: Mapping[str, Any]) -> dict[str, Any]:
    """Lay each level's keys over those of the wider ones. A way to score replaces any wider way."""
    merged: dict[str, Any] = {}
    for layer in layers:
        if any(way in layer for way in WAYS_TO_SCORE):
            merged = {key: value for key, value in merged.items() if key not in WAYS_TO_SCORE}
        merged |= layer
    return merged
