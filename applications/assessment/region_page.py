"""A region's assessment in words, and as a page to print and sign."""

import base64
import math
import re

import numpy as np
import pandas as pd

from airkrige.applications.assessment import page
from airkrige.applications.assessment.assessing import Assessment
from airkrige.applications.assessment.verdicts import COMPLIES_MODELLED, EXCEEDS_MODELLED, NO_VERDICT, SURE, plain
from airkrige.applications.assessment.zones import SHORE
from airkrige.base.names import counted, listing
from airkrige.evaluation.report.frame import Cell, Row, Table, number
from airkrige.evaluation.scoring.coverage import clearly_fails
from airkrige.evaluation.scoring.directive import DIRECTIVE
from airkrige.law.judging import COMPLIES, EXCEEDS, UNCERTAIN

# The map's notes that a reader of the verdict needs, by how they start. The others are for the technical notes.
_CAVEATS = re.compile(
    "Figures are of the background|Deaths are|No figures for|The map lacks|Covariates interpolated|Left out|"
    "The readings do not"
)
_DISAGREES = re.compile(r"The map disagrees with [^:]*")


def region_page(found: Assessment, quality: pd.DataFrame, picture: bytes) -> bytes:
    """Return the page. `quality` is the table of `quality_objective`, and `picture` the map as a PNG."""
    notes = found.map.attrs["notes"].splitlines()
    inside = found.stations.query("zone != ''").sort_values("zone", kind="stable")
    caveats = [note for note in notes if _CAVEATS.match(note) and "--" not in note and "`" not in note]
    technical = [*(note for note in notes if note not in caveats), *_station_notes(found)]
    caveats += [f"{said[0]}, which the technical notes name." for said in map(_DISAGREES.match, notes) if said]
    caveats += [
        *_caveats(found),
        *(each for each in page.station_caveats(found, inside) if each not in " ".join(notes)),
    ]
    return page.render(
        "region.html",
        found,
        attrs=found.map.attrs,
        verdict=verdict_text(found),
        alerts=alerts(found, quality),
        picture="data:image/png;base64," + base64.b64encode(picture).decode(),
        zones=_zone_table(found),
        objectives=page.objective_table(found, inside),
        filled=_filled_table(found, inside),
        estimated=_estimated_table(found),
        quality=_quality_table(quality),
        check=_check_text(found),
        caveats=caveats,
        technical=technical,
        sure=f"{SURE:.0%}",
    )


def rounded(estimate: float, lower: float, upper: float, whole: float = math.inf) -> tuple[str, str]:
    """Return an amount and its interval as text, with no more digits than the interval supports, and at most three.

    It gets more only if the interval would otherwise pass the `whole` that the amount is part of.
    """
    if np.isnan(estimate):
        return number(estimate, ""), ""
    step = 10 ** math.floor(math.log10(max((upper - lower) / 2, estimate / 100, 1)))
    while step > 1 and round(upper / step) * step > whole + step / 10:
        step //= 10
    middle, low, high = (f"{round(each / step) * step:,}" for each in (estimate, lower, upper))
    return f"under {step:,}" if middle == "0" and upper >= 0.5 else middle, "" if low == high else f"{low} to {high}"


def _amount(row: pd.Series, name: str) -> tuple[str, str]:
    estimate, lower, upper = (row[name + end] for end in ("", "_lower", "_upper"))
    if name.startswith("deaths") and np.isfinite(estimate):
        # The risk makes their intervals wide and skewed, so one digit could put an estimate on its own lower end.
        middle, low, high = (f"{float(f'{each:.2g}'):,.0f}" for each in (estimate, lower, upper))
        return middle, "" if low == high else f"{low} to {high}"
    return rounded(estimate, lower, upper, row["area_km2" if name == "km2_breaking" else "population"])


def _in_words(row: pd.Series, name: str, unit: str) -> str:
    amount, interval = _amount(row, name)
    return f"{amount} {unit} ({interval})" if interval else f"{amount} {unit}"


def verdict_text(found: Assessment) -> list[str]:
    """Return the verdict in plain sentences. The first is the headline."""
    total, zones, limit = found.zones.iloc[-1], found.zones.iloc[:-1], f"the {found.rule.standing}"
    what, inside = page.subject(found), page.of_period(found, found.stations).query("zone != ''")["station"]
    where = f"{total['stations_breaking']:,} of {counted(int(total['stations']), 'station')}"
    between = "" if found.silence else " and modelled between"
    headline = {
        EXCEEDS: f"{what} was above {limit}, as measured at {where}.",
        EXCEEDS_MODELLED: f"{what} was very likely above {limit}. This rests on the model, and no station's readings "
        "alone show it.",
        COMPLIES: f"{what} was within {limit}, as measured at the stations{between}.",
        COMPLIES_MODELLED: f"{what} was very likely within {limit}. This rests on the model, since no station has "
        "enough readings.",
        UNCERTAIN: f"It is uncertain whether {what} was within {limit} everywhere. No station's readings show an "
        "exceedance.",
        NO_VERDICT: f"There is no verdict on {what}, since that is not a calendar year.",
    }[plain(found.zones).iloc[-1]]
    lines = [" ".join([headline, *page.qualifications(found, inside)])]
    for verdict, text in (
        (EXCEEDS, "An exceedance was measured in"),
        (EXCEEDS_MODELLED, "The model alone shows one in" if total["stations_breaking"] else "It shows one in"),
        (UNCERTAIN, "The verdict is uncertain in"),
    ):
        if len(names := zones["zone"][plain(zones) == verdict]):
            named = f": {', '.join(names)}" if len(names) <= 12 and len(names) < len(zones) else ""
            lines.append(f"{text} {len(names):,} of {counted(len(zones), 'zone')}{named}.")
    lines += page.objective_lines(found, inside)
    if found.silence:
        lines.append(f"The model gives no verdict, since {found.silence.reason}.")
    elif np.isfinite(total["km2_breaking"]):
        text = f"The model puts {_in_words(total, 'km2_breaking', 'km²')} above {limit}"
        people = f", where {_in_words(total, 'people_above', 'people')} live" if "people_above" in total else ""
        lines.append(f"{text}{people}.")
        if "share_breaking_daily" in total and total["share_breaking"] >= 0.005:
            daily, yearly = (_share(total[f"share_breaking_{part}"]) for part in ("daily", "yearly"))
            lines.append(f"Of the assessed area, {daily} has too many days above it, and {yearly} too high a mean.")
        lines += _health_lines(found)
        if not found.knows_terrain:
            lines.append("The model was given no heights, so it gives any mountains the air of the monitored towns.")
    if found.kerbside is not None:
        mean, lower, upper = (number(each, ".1f") for each in found.kerbside)
        units = f" {found.map.attrs['value_units']}".rstrip()
        lines.append(
            f"Going by {counted(found.kerbside.attrs['stations'], 'traffic station')}, the kerb adds {mean}{units} "
            f"({lower} to {upper}) to the background's mean."
        )
    return [*lines, *page.exposure_lines(found)]


def _health_lines(found: Assessment) -> list[str]:
    total, lines = found.zones.iloc[-1], []
    if np.isfinite(total.get("population_mean", np.nan)):
        mean = _ranged(total, "population_mean", ".1f")
        lines.append(f"People breathe {mean.text} {found.map.attrs['value_units']} ({mean.detail}) on average.")
    if "deaths" in total:
        lines.append(f"An estimated {_in_words(total, 'deaths', 'deaths a year')} are attributable to it.")
    if "deaths_avoided" in total:
        avoided = _in_words(total, "deaths_avoided", "of them")
        lines.append(f"Meeting the yearly {found.rule.standing.removeprefix('future ')} would avoid {avoided}.")
    return lines


def _held(found: Assessment) -> tuple[int, int]:
    """Return how many left-out stations had their mean inside its interval, and how many there are."""
    covered = found.left_out["covered"][found.left_out["observed"].notnull().any("time")]
    return int(covered.sum()), covered.size


def alerts(found: Assessment, quality: pd.DataFrame) -> list[str]:
    """Return the reasons not to sign the modelled figures."""
    attrs, (held, stations) = found.map.attrs, _held(found)
    reasons = {
        "The model's fit failed its numerical checks.": not attrs["converged"],
        "The period is not a calendar year, and the limits were not scaled to it.": not attrs["whole_year"],
        "The model misses the directive's quality objective.": not quality["met"][quality["form"] == DIRECTIVE].all(),
        f"The model's intervals are too narrow: they held at {held:,} of {stations:,} stations left out.": stations
        and clearly_fails(held / stations, stations),
    }
    return [reason for reason, applies in reasons.items() if applies]


def _check_text(found: Assessment) -> str:
    held, stations = _held(found)
    if not stations:
        return "No station lies in the region, so the model could not be checked there."
    bias = (found.left_out["predicted"] - found.left_out["observed"]).mean("time")
    return (
        f"Each station in the region was predicted from the others. The typical error of its mean was "
        f"{float((bias**2).mean()) ** 0.5:.2g} {found.map.attrs['value_units']}, and the 95% interval held that mean "
        f"at {held:,} of {counted(stations, 'station')}."
    )


def _caveats(found: Assessment) -> list[str]:
    caveats = []
    if found.kerbside is None:
        caveats.append(
            "The model does not tell traffic stations from background ones. The map is of a place like those that are "
            "monitored, and a busy street can be higher."
        )
    if "population" in found.zones:
        caveats.append("People are counted where they live. The intervals leave out any error in the population's map.")
    outside = found.stations[(found.stations["zone"] == "") & (plain(found.stations) == EXCEEDS)]
    if len(outside):
        caveats.append(f"Check the borders: outside them, an exceedance was measured at {_named(outside, 3)}.")
    return caveats


def _named(stations: pd.DataFrame, most: int = 12) -> str:
    return (
        f"{counted(len(stations), 'station')}: {listing(map(page.label, stations['station'], stations['name']), most)}"
    )


def _station_notes(found: Assessment) -> list[str]:
    stations, notes = found.stations, []
    inside = stations["zone"] != ""
    for marked, text in (
        (
            inside & stations["prob_break"].isna() & (stations["coverage"] < 1),
            "The gaps could not be filled, for want of covariates, at",
        ),
        (stations["ashore"], f"The nearest zone was given those that lie within {SHORE:g} km of it, which are"),
    ):
        notes += [f"{text} {_named(stations[marked])}."] if marked.any() else []
    if outside := int((~inside).sum()):
        notes.append(
            f"The model also draws on {counted(outside, 'station')} outside the region. They count in no verdict."
        )
    return notes


def _ranged(row: pd.Series, name: str, form: str) -> Cell:
    estimate, lower, upper = (number(row[name + end], form) for end in ("", "_lower", "_upper"))
    return Cell(estimate, "" if lower == upper else f"{lower} to {upper}")


def _share(share: float) -> str:
    # Rounding must not carry a chance across the level at which it gives a verdict.
    share = min(share, SURE - 0.01) if share < SURE else share
    share = max(share, 1.01 - SURE) if share > 1 - SURE else share
    return "<1%" if 0 < share < 0.005 else ">99%" if 0.995 <= share < 1 else number(share, ".0%")


def _zone_table(found: Assessment) -> Table:
    units, limit, zones = found.map.attrs["value_units"], f"the {found.rule.standing}", found.zones
    lead = "population_mean" if "population_mean" in zones else "period_mean"
    # These are of the mapped days alone, so they are shown only if the model gives verdicts.
    amounts = {
        "people_above": Cell(f"People above {limit}"),
        "deaths": Cell("Deaths a year", "estimated"),
        "deaths_avoided": Cell("Avoidable", f"at {limit}"),
        "km2_breaking": Cell(f"Area above {limit}", "km²"),
    }
    amounts = {name: heading for name, heading in amounts.items() if name in zones and not found.silence}
    exposure = [Cell("Average exposure", f"three years, {units}")] if "average_exposure" in zones else []
    rows = []
    for _, row in zones.iterrows():
        cells: list[Cell | str] = [_ranged(row, lead, ".1f"), *(Cell(*_amount(row, name)) for name in amounts)]
        cells += [number(row["average_exposure"], ".1f")] if exposure else []
        cells += [f"{row['stations_breaking']:,} of {row['stations']:,}", page.verdict_cell(row["verdict"])]
        unknown = round(1 - row["area_covered"] * (1 - np.nan_to_num(row["area_extrapolated"])), 2)
        rows.append(Row(row["zone"], cells, f"{unknown:.0%} not assessed" if unknown else ""))
    first = Cell("What people breathe" if lead == "population_mean" else "Mean", units)
    return Table(["Zone", first, *amounts.values(), *exposure, Cell("Stations above", "measured"), "Verdict"], rows)


def _filled_table(found: Assessment, stations: pd.DataFrame) -> Table:
    """Return the stations whose readings leave their verdict open, or whose gaps may hide an exceedance."""
    units, limit = found.map.attrs["value_units"], found.map.attrs.get("limit")
    headings: list[Cell | str] = [
        "Station",
        "Verdict",
        "Year covered",
        Cell("Mean", f"gaps filled, {units}".rstrip(", ")),
    ]
    headings += [Cell(f"Days above {limit:g}", "gaps filled")] if limit else []
    settled = (plain(stations) == EXCEEDS) | (plain(stations) == COMPLIES) & ~(stations["prob_break"] > 1 - SURE)
    rows = []
    for _, row in stations[~settled & ~stations["indicative"] & (not found.silence)].iterrows():
        cells: list[Cell | str] = [page.verdict_cell(row["verdict"]), page.percent_covered(row["coverage"])]
        cells += [_ranged(row, "filled_mean", ".1f"), *([_ranged(row, "filled_days_above", ".0f")] if limit else [])]
        rows.append(
            Row(page.label(row["station"], row.get("name", "")), [*cells, _share(row["prob_break"])], row["zone"])
        )
    return Table([*headings, "Chance of exceeding"], rows)


def _estimated_table(found: Assessment) -> Table | None:
    if found.estimated is None or (inside := found.estimated.query("zone != ''")).empty:
        return None
    figures = {"estimated_mean": (Cell("Estimated mean", found.map.attrs["value_units"]), ".1f")}
    if limit := found.map.attrs.get("limit"):
        figures["estimated_days_above"] = Cell(f"Estimated days above {limit:g}"), ".0f"
    rows = []
    for _, row in inside.sort_values("zone", kind="stable").iterrows():
        cells = [_ranged(row, name, form) for name, (_, form) in figures.items()]
        rows.append(
            Row(page.label(row["station"], row.get("name", "")), [*cells, _share(row["prob_break"])], row["zone"])
        )
    return Table(["Station", *(heading for heading, _ in figures.values()), "Chance of exceeding"], rows)


def _quality_table(quality: pd.DataFrame) -> Table:
    rows = [
        Row(
            f"{row['form']}, {row['term']} values",
            [f"{row['stations']:,}", f"{row['mqi']:.2f}", "met" if row["met"] else "NOT MET"],
        )
        for _, row in quality.iterrows()
    ]
    return Table(["Form", "Stations", Cell("Indicator", "must be at most 1"), "Objective"], rows)
