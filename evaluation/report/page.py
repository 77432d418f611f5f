"""The report. Each section's template calls `tables` and `figures` for what it shows."""

import os
from collections.abc import Iterable
from typing import Any

import xarray as xr

from airkrige.base.keywords import as_flags
from airkrige.base.names import counted
from airkrige.data.account import Account
from airkrige.data.coordinates.steps import format_time
from airkrige.data.formats.atomic import write_bytes
from airkrige.evaluation.comparison.ranking import FAR, NEAR
from airkrige.evaluation.comparison.verdict import Verdict
from airkrige.evaluation.report import gallery, tables
from airkrige.evaluation.report.frame import templates
from airkrige.evaluation.scoring.coverage import LOW_COVERAGE
from airkrige.evaluation.scoring.fairmode import STATION_SHARE
from airkrige.evaluation.validation.baselines import describe_baseline
from airkrige.evaluation.validation.schemes import stations_with_readings
from airkrige.evaluation.validation.stacking import STACK
from airkrige.inference.sampling.diagnostics import MAX_R_HAT

_STACK = "a weighted mix of the models that converged"


def write_report(comparison: Verdict, path: str | os.PathLike[str], command: str | None = None) -> None:
    """Write the page, atomically. Without a `command` that repeats the comparison, it lists the settings."""
    environment = templates()
    environment.globals |= {"tables": tables, "figures": gallery}
    page = environment.get_template("report.html").render(_contents(comparison), command=command)
    # A file's name can hold bytes that are not text.
    write_bytes(path, page.encode(errors="replace"))


def _contents(comparison: Verdict) -> dict[str, Any]:
    criteria, network = comparison.criteria, comparison.network
    shown = comparison.internal.featured
    fits = {shown: comparison.fits[shown]} | comparison.fits
    meanings = {name: tables.meaning(fit) for name, fit in comparison.fits.items()}
    for name in criteria.index[criteria["kind"] != "model"]:
        meanings[name] = _STACK if name == STACK else describe_baseline(name)
    accounts = {"Fitted stations": _account(fits[shown].network)}
    if comparison.internal.scheme.kind == "validation":
        accounts["Validation stations"] = _account(comparison.held_out)
    return {
        "comparison": comparison,
        "quantity": network.attrs["value_name"] or "Concentration",
        "extent": _extent(network),
        "forecast": comparison.internal.scheme.kind == "forecast",
        "shown": shown,
        "scored": counted(int(criteria.loc[shown, "all_n"]), "reading"),
        "marks": dict.fromkeys(comparison.problems, "NOT CONVERGED") | dict.fromkeys(comparison.failures, "FAILED"),
        "meanings": meanings,
        "near": f"{NEAR:g}%",
        "far": f"{FAR:g}%",
        "low_coverage": f"{LOW_COVERAGE:.0%}",
        "limit": f"{comparison.limit:g} {network.attrs['units']}".strip(),
        "max_r_hat": MAX_R_HAT,
        "fairmode_share": f"{STATION_SHARE:.0%}",
        "fits": fits,
        "accounts": accounts,
        "settings": _settings(comparison),
        "versions": ", ".join(f"{name} {version}" for name, version in fits[shown].internal.record.versions.items()),
    }


def _extent(network: xr.Dataset) -> str:
    first, last = (format_time(time) for time in network["time"].values[[0, -1]])
    readings, stations = counted(int(network["value"].count()), "reading"), stations_with_readings(network)
    return f"Fitted to {readings} from {counted(stations, 'station')}, {first} to {last}"


def _account(network: xr.Dataset) -> list[tuple[str, str]]:
    return [as_flags(line).partition(": ")[::2] for line in Account.of(network).lines()]


def _settings(comparison: Verdict) -> list[tuple[str, str]]:
    """Return the arguments of `compare` that the result still knows."""
    records = {name: fit.internal.record for name, fit in comparison.fits.items()}

    def by_model(values: Iterable[str]) -> str:
        given = dict(zip(records, values, strict=True))
        if len(distinct := set(given.values())) == 1:
            return distinct.pop()
        return "; ".join(f"{name}: {value}" for name, value in given.items())

    return [
        ("models", ", ".join({**comparison.fits, **comparison.failures, **comparison.skipped})),
        ("scoring", comparison.method),
        ("trend", by_model(record.trend for record in records.values())),
        ("transform", by_model(record.transform for record in records.values())),
        ("similar", by_model(", ".join(record.similar) or "none" for record in records.values())),
        ("priors", by_model(record.prior_set for record in records.values())),
        ("scale", comparison.scale),
        ("limit", f"{comparison.limit:g}"),
        ("seed", str(comparison.seed)),
    ]
