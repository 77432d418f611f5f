"""Reading each data set once, and cutting out of it what each job needs."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import astuple, dataclass, replace
from pathlib import Path
from typing import Any

import xarray as xr

from airkrige import runs
from airkrige.applications.assessment.assessing import daily_to_read, to_fit
from airkrige.applications.assessment.measured import StationAssessment, judge_readings
from airkrige.base.errors import InputError, collect_warnings, warn
from airkrige.base.names import listing
from airkrige.base.runtime.scheduler import explain
from airkrige.batch.grids import MapInput
from airkrige.batch.jobs import MAP_TASKS, Job, locate
from airkrige.batch.periods import DateRange
from airkrige.batch.worker import JobInput
from airkrige.data.account import Account
from airkrige.data.datasets.catalogue import YEAR
from airkrige.data.layout import covariate_names
from airkrige.data.measured import as_measured
from airkrige.data.network import data_hash, split_stations
from airkrige.data.options import ReadOptions
from airkrige.data.reading import names_pollutant, read_network
from airkrige.evaluation.comparison.plan import one_model_alone, plan_comparison
from airkrige.evaluation.validation.schemes import station_folds
from airkrige.inference.secondary import secondary_network
from airkrige.models.ops.solver import Cost
from airkrige.settings import FitSettings, ScoreSettings

# An assessment with none of these keys is of the stations alone.
_REGION = {"grid", "zones", "outline", "resolution", "population"}


@dataclass(frozen=True)
class Planned:
    """A job with its input and the hashes of its data, or else with the reason why it cannot run."""

    job: Job
    input: JobInput | None = None
    hashes: dict[str, str] | None = None
    cause: str = ""


class Planner:
    """Holds what has been read and cut, which the jobs of a data set share. `say` is told what was read."""

    def __init__(self, say: Callable[[str], None], command: str | None) -> None:
        self._say, self._command = say, command
        self._made: dict[tuple[Any, ...], Any] = {}

    def plan(self, jobs: Sequence[Job]) -> list[Planned]:
        """Expand each calendar into its periods. A fault in the data fails only the jobs that meet it."""
        planned = []
        for job in jobs:
            try:
                network = self._network(job)
            except Exception as error:
                planned.append(Planned(job, cause=explain(error)))
                continue
            for period in self._once(("periods", id(network), job.period), self._periods, job, network):
                one = replace(job, period=period)
                try:
                    planned.append(self._prepare(one, network))
                except Exception as error:
                    planned.append(Planned(one, cause=explain(error)))
        return planned

    def _once(self, key: tuple[Any, ...], make: Callable[..., Any], *arguments: Any) -> Any:
        """Make a value once. An error is remembered too, or a large faulty file would be read again for every job."""
        if key not in self._made:
            try:
                self._made[key] = make(*arguments)
            except Exception as error:
                self._made[key] = error
        if isinstance(self._made[key], Exception):
            raise self._made[key]
        return self._made[key]

    def _network(self, job: Job) -> xr.Dataset:
        return self._once(("network", job.files, job.group(ReadOptions)), self._read, job)

    def _read(self, job: Job) -> xr.Dataset:
        network = read_network([locate(job.base, file) for file in job.files], **job.group(ReadOptions).given())
        self._say("\n  ".join([f"Data set {job.data}", *Account.of(network).lines()]))
        return network

    def _periods(self, job: Job, network: xr.Dataset) -> list[DateRange]:
        periods = job.period.within(network)
        empty = [one for one in periods if one != job.period and not one.cut(network).value.count()]
        if empty:
            warn(f"{job.data} has no reading in {listing(one.name for one in empty)}, so no job is made there.")
        return [one for one in periods if one not in empty]

    def _cut(self, data: xr.Dataset, period: DateRange, what: str) -> tuple[xr.Dataset, str]:
        return self._once(("cut", id(data), period), _cut, data, period, what)

    def _verdicts(self, job: Job, whole: xr.Dataset, every_year: bool = False) -> StationAssessment:
        days = job.settings.get("start", job.period.start), job.settings.get("end", job.period.end)
        rule = job.group(ScoreSettings).rule
        return judge_readings(as_measured(whole), whole, rule, None, *days, every_year=every_year)

    def _judge(self, job: Job, whole: xr.Dataset) -> tuple[xr.Dataset, StationAssessment]:
        """Return the readings as an assessment must model them, and the stations' verdicts in the job's period."""
        found = self._verdicts(job, whole)
        if daily := daily_to_read(found, job.settings.get("daily")):
            whole = self._network(replace(job, settings={**job.settings, "daily": daily}))
        return whole, found

    def _prepare(self, job: Job, whole: xr.Dataset) -> Planned:
        reading, scoring, hashes = job.group(ReadOptions), job.group(ScoreSettings), {}
        period, found = job.period, None
        if job.task == "assess":
            if whole.attrs["source"] != YEAR and not job.settings.keys() & _REGION:
                found = self._verdicts(job, whole, every_year=True)
                alone = JobInput(job.task, job.models, xr.Dataset(), {}, verdicts=found)
                return Planned(job, alone, {"verdicts": _digest(found.objectives.to_csv(), found.stations.to_csv())})
            whole, found = self._judge(job, whole)
            period = DateRange(period.name, found.period.first.date(), found.period.last.date())
        network, hashes["network"] = self._cut(whole, period, job.data)
        if found:
            # The verdicts also rest on hours, bounds and earlier years, which the network's hash leaves out.
            network = to_fit(whole, found)
            hashes["verdicts"] = _digest(found.objectives.to_csv(), found.average_exposure)
        validation = None
        if source := runs.validation_source(job.files, scoring):
            sites = self._once(("sites", id(whole), source), runs.read_validation, source, whole, reading)
            validation, hashes["validation"] = self._cut(sites, period, f"The validation set of {job.data}")
        arguments = runs.compare_arguments(replace(job.group(FitSettings), seed=job.seed), scoring, validation)
        if named := arguments["secondary"]:
            # A name such as PM10 is a pollutant, unless a file beside the job file has it.
            beside = locate(job.base, named)
            source = named if names_pollutant(named) and not Path(beside).exists() else beside
            secondary = self._once(("secondary", id(whole), source), secondary_network, source, whole)
            what = f"The secondary of {job.data}"
            arguments["secondary"], hashes["secondary"] = self._cut(secondary, period, what)
        if job.fold and scoring.folds:
            groups = station_folds(network, scoring.folds, spatial=scoring.spatial_folds, seed=job.fold_seed)
            arguments |= {"holdout": groups[job.fold - 1], "folds": None, "spatial_folds": False}
        elif scoring.holdout is not None:
            arguments["holdout"] = _present(split_stations(whole, scoring.holdout)[1], network, job.period)
        mapping = MapInput.of(replace(job, period=period), network) if job.task in MAP_TASKS else None
        if mapping and found:
            mapping, arguments["secondary"] = mapping.with_unasked(arguments["secondary"])
            if covariate_names(mapping.network) != covariate_names(network):
                network, hashes["unasked"] = mapping.network, data_hash(mapping.network)
        if rule := mapping.options.rule if mapping else arguments["rule"]:
            hashes["rule"] = _digest(astuple(rule))
        given = JobInput(job.task, job.models, network, arguments, self._command, mapping)
        return Planned(job, given, hashes | (mapping.hashes() if mapping else {}))


def _digest(*contents: object) -> str:
    return hashlib.sha256("".join(map(str, contents)).encode()).hexdigest()


def _cut(data: xr.Dataset, period: DateRange, what: str) -> tuple[xr.Dataset, str]:
    """Return a period's readings and their hash.

    Stations with none are left out, so that one that opens later changes no earlier period's data.
    """
    part = period.cut(data)
    if "value" not in part or not part.value.count():
        when = f" from {period.start} to {period.end}" if period.start else ""
        raise InputError(f"{what} has no reading{when}. Check the periods and the files.")
    part = part.isel(station=part.value.notnull().any("time").values)
    return part, data_hash(part)


def _present(held: xr.Dataset, network: xr.Dataset, period: DateRange) -> list[str]:
    stations = held.indexes["station"].intersection(network.indexes["station"])
    if stations.empty:
        raise InputError(f"No held-out station has a reading in {period.name}. Hold out others as well.")
    return list(stations)


def estimate(job: JobInput) -> Cost:
    """Return a job's peak memory, and its fits' rough time on one core. One that would be refused raises its error."""
    if job.verdicts:
        return Cost(0.0, 0.0)
    with collect_warnings():  # The job will give them again.
        if job.map:
            job.map.sized().check_draws()
        asked = {**job.arguments, "models": job.models}
        asked = asked if job.task == "compare" else one_model_alone(job.models[0], asked)
        plan = plan_comparison(job.network, asked["models"], asked)
        return Cost(plan.cost.seconds, plan.cost.memory + (job.map.memory() if job.map else 0))
