"""A job: what it is called, and what it is to do."""

import hashlib
import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from airkrige.base.names import safe_name
from airkrige.batch.keys import DEFAULTS, keys_of
from airkrige.batch.periods import DateRange
from airkrige.data.datasets.catalogue import DATASETS

Group = TypeVar("Group")

# These take the keys of a map.
MAP_TASKS = ("map", "assess")
TASKS = ("fit", "compare", *MAP_TASKS)


@dataclass(frozen=True, kw_only=True)
class Job:
    """`settings` holds what the job file gave, with paths as written there: relative to `base`.

    `place` is the table of the file that asked for the job, and `name` is that table's own name, if it has one.
    """

    task: str
    data: str
    period: DateRange
    models: tuple[str, ...]
    fold: int | None
    name: str | None
    files: tuple[str, ...]
    settings: Mapping[str, Any]
    base: Path
    place: str

    @property
    def id(self) -> str:
        """The job's identity, which is also the path of its folder. No setting is part of it."""
        # The catalogue's names differ by more than case, and in lower case they need no digest.
        leaf = self.task if self.task == "compare" else f"{self.task}-{self.models[0].lower()}"
        leaf += f"-fold{self.fold}" if self.fold else ""
        leaf += "" if self.name is None else f"_{safe_name(self.name)}"
        return f"{safe_name(self.data)}/{safe_name(self.period.name)}/{leaf}"

    @property
    def seed(self) -> int:
        return self._seed_of(self.id)

    @property
    def fold_seed(self) -> int:
        """The seed that deals stations into folds, which every model of a data set and period must share."""
        return self._seed_of(self.data, self.period.name)

    def _seed_of(self, *identity: str) -> int:
        digest = hashlib.sha256(json.dumps([self.settings.get("seed", DEFAULTS["seed"]), *identity]).encode())
        return int(digest.hexdigest(), 16) % 2**31

    def group(self, kind: type[Group]) -> Group:
        """Return one of the commands' groups of settings, with paths that can be opened from anywhere."""
        given = {field.name: self.settings[key] for key, field in keys_of(kind).items() if key in self.settings}
        if hasattr(kind, "located"):
            return kind(**given).located(partial(locate, self.base))  # type: ignore[attr-defined]
        return kind(**given | {key: locate(self.base, given[key]) for key in paths_among(given)})


def paths_among(settings: Mapping[str, Any]) -> list[str]:
    """Return the keys whose values are files."""
    keys = [key for key in ("stations", "validation", "grid", "outline", "zones") if key in settings]
    if settings.get("rule", "").lower().endswith(".toml"):
        keys.append("rule")
    return [key for key in keys if (key, settings[key].lower()) != ("validation", "none")]


def locate(base: Path, written: str) -> str:
    """Return a path of the job file as it can be opened. A named data set stays a name."""
    return written if written in DATASETS else str(base / Path(written).expanduser())


def duplicates(jobs: Iterable[Job]) -> list[str]:
    """Return a mistake for each pair of tables that ask for the same job."""
    first: dict[str, Job] = {}
    mistakes: dict[tuple[str, str], str] = {}
    for job in jobs:
        earlier = first.setdefault(job.id, job)
        if earlier is job:
            continue
        if earlier.place == job.place:
            cause = "twice. Remove the repeat from its data, periods or models."
        else:
            cause = f'by {earlier.place} too. Remove one, or tell them apart with a key such as name = "other".'
        mistakes.setdefault((earlier.place, job.place), f"{job.place}: The job {job.id} is asked for {cause}")
    return list(mistakes.values())
