"""The stations' verdicts in words, and as a page to print and sign."""

import math
from collections.abc import Iterable
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd

from airkrige.applications.assessment.measured import StationAssessment
from airkrige.applications.assessment.verdicts import plain
from airkrige.base.names import counted, listing
from airkrige.evaluation.report.frame import Cell, Row, Table, number, templates
from airkrige.law.judging import COMPLIES, EXCEEDS, NOT_JUDGED, UNCERTAIN, WITHIN_BOUNDS

_STANDINGS = {
    "future limit": "That limit did not yet apply, so being above it was no breach.",
    "future target": "That target did not yet apply.",
    "target": "A target is to be met where possible, and does not bind as a limit does.",
    "guideline": "A guideline is advice on health, and not law.",
}


def subject(found: StationAssessment) -> str:
    """Return what was assessed, as in "PM10 in 2023"."""
    return f"{found.rule.pollutant or found.measured.value_name} {found.period}"


def of_period(found: StationAssessment, table: pd.DataFrame) -> pd.DataFrame:
    """Return a table's rows for the headline's period, without the indicative instruments."""
    fixed = found.measured.stations.index[~found.measured.stations["indicative"].to_numpy(bool)]
    return table[table["year"].between(found.period.first.year, found.period.last.year) & table["station"].isin(fixed)]


def station_text(found: StationAssessment) -> list[str]:
    """Return the stations' verdict in plain sentences. The first is the headline."""
    stations, what, limit = of_period(found, found.stations), subject(found), f"the {found.rule.standing}"
    counts, every = plain(stations).value_counts(), counted(len(stations), "station")
    if EXCEEDS in counts:
        headline = f"{what} was above {limit}, as measured at {counts[EXCEEDS]:,} of {every}."
    elif not found.period.is_year:
        headline = f"There is no verdict on {what}, since that is not a calendar year."
    elif COMPLIES not in counts:
        headline = f"It is uncertain whether {what} was within {limit}. No station's readings settle it."
    elif counts[COMPLIES] == len(stations):
        headline = f"{what} was within {limit}, as measured at {every}."
    else:
        headline = f"{what} was within {limit} at {counts[COMPLIES]:,} of {every}. The others' readings leave it open."
    lines = [
        " ".join([headline, *qualifications(found, stations["station"])]),
        *objective_lines(found, stations["station"]),
    ]
    others = found.stations[(found.stations["year"] != found.period.last.year) & ~found.stations["indicative"]]
    for year, rows in others.groupby("year"):
        lines.append(f"In {year}, of {counted(len(rows), 'station')}: {_tally(rows)}.")
    return [*lines, *exposure_lines(found)]


def _tally(rows: pd.DataFrame) -> str:
    counts = plain(rows).value_counts()
    names = {EXCEEDS: "above", COMPLIES: "within", UNCERTAIN: "uncertain", NOT_JUDGED: "not judged"}
    return ", ".join(f"{counts[verdict]:,} {name}" for verdict, name in names.items() if verdict in counts)


def _rows_of(found: StationAssessment, stations: Iterable[str]) -> pd.DataFrame:
    rows = of_period(found, found.objectives)
    return rows[rows["station"].isin(stations) & rows["limit"].notna()]


def qualifications(found: StationAssessment, stations: pd.Series) -> list[str]:
    """Return what a headline on these stations must add: if the rule binds, and what is unjudged or provisional."""
    rows, lines = _rows_of(found, stations), [text for text in [_STANDINGS.get(found.rule.standing)] if text]
    for (name, why), own in rows[rows["remark"].str.startswith("it needs")].groupby(["objective", "remark"]):
        where = "" if len(own) >= len(stations) else f" at {counted(len(own), 'station')}"
        lines.append(f"The {name.replace('_', ' ')} objective is not judged{where}: {why}.")
    if unverified := rows["station"][rows["provisional"].astype(bool)].nunique():
        lines.append(f"This is provisional, since readings at {counted(unverified, 'station')} are not yet verified.")
    return lines


def objective_lines(found: StationAssessment, stations: pd.Series) -> list[str]:
    """Say how many of the stations meet each objective, and what a mean of several years rests on."""
    rows, lines, held = _rows_of(found, stations), [], found.measured
    first = min(part.indexes["time"][0] for part in (held.hours, held.steps) if part is not None).year
    for each in found.rule.objectives if found.period.is_year else ():
        if (plain(own := rows[rows["objective"] == each.name]) != NOT_JUDGED).any():
            years = min(found.period.last.year - first + 1, each.years)
            short = f" The readings hold {years} of its {each.years} years." if years < each.years else ""
            lines.append(f"Stations on the {each.name.replace('_', ' ')} objective: {_tally(own)}.{short}")
    if is_open := rows["station"][rows["remark"] == WITHIN_BOUNDS].nunique():
        lines.append(f"At {counted(is_open, 'station')}, {WITHIN_BOUNDS}.")
    return lines


def exposure_lines(found: StationAssessment) -> list[str]:
    """State the average exposure indicator, if there is one."""
    if found.average_exposure is None or np.isnan(found.average_exposure):
        return []
    return [f"The average exposure indicator of three years is {found.average_exposure:.1f} µg/m³."]


def station_caveats(found: StationAssessment, stations: pd.DataFrame) -> list[str]:
    """Return what a reader must know of these rows of the table of stations."""
    caveats = list(found.notes)
    if len(names := stations["station"][stations["indicative"]].unique()):
        caveats.append(f"Indicative instruments decide no verdict: {listing(names, 12)}.")
    joined = stations[stations["earlier_ids"] != ""].drop_duplicates("station")
    if len(names := joined["station"] + " after " + joined["earlier_ids"]):
        caveats.append(f"A station that took over from another at one site continues its record: {listing(names, 12)}.")
    if found.rule.name.startswith("eu-"):
        caveats.append("Nothing is deducted for natural sources, or for winter sanding and salting.")
    return caveats


def label(station: str, name: str) -> str:
    """Return a station's name with its ID, or the ID alone."""
    return f"{name} ({station})" if name else station


def verdict_cell(verdict: str, detail: str = "") -> Cell:
    """Return a verdict as its word, with what it rests on set small."""
    word, _, basis = verdict.partition(" (")
    return Cell(word, detail or basis.removesuffix(")"), "strong" if word == "exceeds" else "")


def percent_covered(coverage: float) -> str:
    """Round down, so that a station never seems to reach a minimum that it misses."""
    return f"{math.floor(round(100 * coverage, 6))}%"


def objective_table(found: StationAssessment, stations: pd.DataFrame) -> Table:
    """Return a row for each of these stations and years, with a column for each objective."""
    rows, names = [], list(found.objectives["objective"].unique())
    figures = dict(
        iter(found.objectives.drop_duplicates(["station", "year", "objective"]).groupby(["station", "year"]))
    )
    headings: list[Cell | str] = ["Station", "Verdict"]
    for name, own in found.objectives.groupby("objective", sort=False):
        unit, limit = own[["unit", "limit"]].value_counts(dropna=False).index[0]
        title = name.upper() if np.isnan(limit) else name.replace("_", " ").capitalize()
        headings.append(Cell(title, unit if np.isnan(limit) else f"{unit}; at most {limit:g}".lstrip("; ")))
    for station in stations.itertuples():
        own = figures.get((station.station, station.year), found.objectives[:0])
        cells = {row.objective: _figure(row, headings[2 + names.index(row.objective)]) for row in own.itertuples()}
        detail = getattr(station, "zone", "") or (str(station.year) if stations["year"].nunique() > 1 else "")
        rows.append(
            Row(
                label(station.station, station.name),
                [verdict_cell(station.verdict), *(cells.get(each, "") for each in names)],
                detail,
            )
        )
    return Table(headings, rows)


def _figure(row: Any, heading: Any) -> Cell:
    if np.isnan(row.value):
        return Cell(number(row.value, ""), row.verdict)
    text = number(
        round(row.value, 2 if abs(row.value) < 10 else 1) if abs(row.value) >= 1 else float(f"{row.value:.3g}"), "g"
    )
    if f"{row.value_upper:.3g}" != f"{row.value_lower:.3g}":
        text = f"{row.value_lower:.3g} " + ("or more" if np.isinf(row.value_upper) else f"to {row.value_upper:.3g}")
    said = [] if heading.detail.startswith(row.unit) else [f"{row.unit}, as a percentile"]
    said += [f"{percent_covered(row.coverage)} covered"] + ([UNCERTAIN] if row.verdict == UNCERTAIN else [])
    return Cell(text, ", ".join(said), "strong" if row.verdict.startswith("exceeds") else "")


def render(template: str, found: StationAssessment, **contents: Any) -> bytes:
    """Return a page about an assessment."""
    page = templates("airkrige.applications.assessment").get_template(template)
    text = page.render(found=found, title=subject(found), marks={}, version=version("airkrige"), **contents)
    # A file's name can hold bytes that are not text.
    return text.encode(errors="replace")


def station_page(found: StationAssessment) -> bytes:
    """Return the page of an assessment that has no map."""
    stations = found.stations.sort_values("year", ascending=False, kind="stable")
    contents = {"objectives": objective_table(found, stations), "caveats": station_caveats(found, stations)}
    return render("stations.html", found, verdict=station_text(found), **contents)
