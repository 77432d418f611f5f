"""An assessment in words, and as one page to print and sign."""

import base64
import math
import re

import numpy as np
import pandas as pd

from airkrige.applications.assessment import assessing as verdicts
from airkrige.applications.assessment.assessing import SURE, Assessment
from airkrige.applications.maps.labels import TOO_NARROW
from airkrige.applications.maps.results import periods_of
from airkrige.base.names import counted, listing
from airkrige.evaluation.report.page import templates
from airkrige.evaluation.report.tables import Cell, Row, Table, number
from airkrige.evaluation.scoring.coverage import clearly_fails
from airkrige.evaluation.scoring.directive import DIRECTIVE

# A note that names an option, a column or the sampler is for the technical notes. Quoted text is the user's own.
_TECHNICAL = re.compile(
    r"`|(?<!\S)--\w|area_covered|\bdraws?\b|random numbers|CONVERGED|Layers that|pixel|\.(tif|nc)\b"
)
_QUOTED = re.compile(r"'[^']*'")


def assessment_page(found: Assessment, quality: pd.DataFrame, picture: bytes) -> str:
    """Return the page. `quality` is the table of `quality_objective`, and `picture` the map as a PNG."""
    notes = [note for note in found.map.attrs["notes"].splitlines() if note != TOO_NARROW]
    technical = [note for note in notes if _TECHNICAL.search(_QUOTED.sub("", note))]
    return (
        templates()
        .get_template("assessment.html")
        .render(
            found=found,
            attrs=found.map.attrs,
            title=_subject(found),
            verdict=verdict_text(found),
            alerts=alerts(found, quality),
            picture="data:image/png;base64," + base64.b64encode(picture).decode(),
            zones=_zone_table(found),
            stations=_station_table(found),
            estimated=_estimated_table(found),
            quality=_quality_table(quality),
            check=_check_text(found),
            caveats=[*(note for note in notes if note not in technical), *_caveats(found)],
            technical=technical,
            sure=f"{SURE:.0%}",
            marks={},
        )
    )


def _subject(found: Assessment) -> str:
    (span,) = periods_of(found.map)
    when = f"in {span.year}" if found.map.attrs["whole_year"] else f"from {span.label.partition(': ')[0]}"
    return f"{found.rule.pollutant or found.map.attrs['value_name']} {when}"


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
    return rounded(estimate, lower, upper, row["area_km2" if name == "km2_breaking" else "population"])


def _in_words(row: pd.Series, name: str, unit: str) -> str:
    amount, interval = _amount(row, name)
    return f"{amount} {unit} ({interval})" if interval else f"{amount} {unit}"


def verdict_text(found: Assessment) -> list[str]:
    """Return the verdict in plain sentences. The first is the headline."""
    total, zones = found.zones.iloc[-1], found.zones.iloc[:-1]
    lines = [
        {
            verdicts.EXCEEDS_MEASURED: "{} was above the limit, as measured at {}.",
            verdicts.EXCEEDS_MODELLED: "{} was very likely above the limit. This rests on the model, and no station's "
            "readings alone show it.",
            verdicts.COMPLIES_MEASURED: "{} was within the limit, as measured at the stations and modelled between.",
            verdicts.COMPLIES_MODELLED: "{} was very likely within the limit. This rests on the model, since no "
            "station has enough readings.",
            verdicts.UNCERTAIN: "It is uncertain whether {} was within the limit everywhere. No station's readings "
            "show an exceedance.",
            verdicts.NO_VERDICT: "There is no verdict on {}, since that is not a calendar year.",
        }[total["verdict"]].format(
            _subject(found), f"{total['stations_breaking']:,} of {counted(int(total['stations']), 'station')}"
        )
    ]
    for verdict, text in (
        (verdicts.EXCEEDS_MEASURED, "An exceedance was measured in"),
        (
            verdicts.EXCEEDS_MODELLED,
            "The model alone shows one in" if total["stations_breaking"] else "It shows one in",
        ),
        (verdicts.UNCERTAIN, "The verdict is uncertain in"),
    ):
        if len(names := zones["zone"][zones["verdict"] == verdict]):
            named = f": {', '.join(names)}" if len(names) <= 12 and len(names) < len(zones) else ""
            lines.append(f"{text} {len(names):,} of {counted(len(zones), 'zone')}{named}.")
    if np.isfinite(total["km2_breaking"]):
        text = f"The model puts {_in_words(total, 'km2_breaking', 'km²')} above the limit"
        people = f", where {_in_words(total, 'people_above', 'people')} live" if "people_above" in total else ""
        lines.append(f"{text}{people}.")
        if "share_breaking_daily" in total and total["share_breaking"] >= 0.005:
            daily, yearly = (_share(total[f"share_breaking_{part}"]) for part in ("daily", "yearly"))
            lines.append(f"Of the assessed area, {daily} has too many days above it, and {yearly} too high a mean.")
        if not found.knows_terrain:
            lines.append("The model was given no heights, so it gives any mountains the air of the monitored towns.")
    if found.kerbside is not None:
        mean, lower, upper = (number(each, ".1f") for each in found.kerbside)
        units = f" {found.map.attrs['value_units']}".rstrip()
        lines.append(
            f"Going by {counted(found.kerbside.attrs['stations'], 'traffic station')}, the kerb adds {mean}{units} "
            f"({lower} to {upper}) to the background's mean."
        )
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
        TOO_NARROW: TOO_NARROW in attrs["notes"],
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
    stations, caveats = found.stations, []
    if found.kerbside is None:
        caveats.append(
            "The model does not tell traffic stations from background ones. The map is of a place like those that are "
            "monitored, and a busy street can be higher."
        )
    if "population" in found.zones:
        caveats.append("People are counted where they live. The intervals leave out any error in the population's map.")
    for marked, text in (
        (
            stations["coverage"] < found.rule.min_coverage,
            f"Readings cover under {found.rule.min_coverage:.0%} of the year",
        ),
        (stations["prob_break"].isna(), "The gaps could not be filled, for want of covariates on those days,"),
    ):
        if len(names := stations["station"][marked & (stations["zone"] != "")]):
            caveats.append(f"{text} at {counted(len(names), 'station')}: {listing(names, 12)}.")
    if outside := int((stations["zone"] == "").sum()):
        caveats.append(
            f"The model also draws on {counted(outside, 'station')} outside the region. They count in no verdict."
        )
        breaking = stations[stations["verdict"] == verdicts.EXCEEDS_MEASURED]
        if len(names := breaking["station"][breaking["zone"] == ""]):
            caveats[-1] += f" An exceedance was measured at {listing(names, 12)}: check the borders."
    return [*caveats, "Nothing is deducted for natural sources, or for winter sanding and salting."]


def _ranged(row: pd.Series, name: str, form: str) -> Cell:
    estimate, lower, upper = (number(row[name + end], form) for end in ("", "_lower", "_upper"))
    return Cell(estimate, "" if lower == upper else f"{lower} to {upper}")


def _verdict(row: pd.Series) -> Cell:
    word, _, basis = row["verdict"].partition(" ")
    return Cell(word, basis.strip("()"), "strong" if word == "exceeds" else "")


def _share(share: float) -> str:
    # Rounding must not carry a chance across the level at which it gives a verdict.
    share = min(share, SURE - 0.01) if share < SURE else share
    share = max(share, 1.01 - SURE) if share > 1 - SURE else share
    return "<1%" if 0 < share < 0.005 else ">99%" if 0.995 <= share < 1 else number(share, ".0%")


def _zone_table(found: Assessment) -> Table:
    units, has_people = found.map.attrs["value_units"], "people_above" in found.zones
    headings: list[Cell | str] = ["Zone", "Verdict", Cell("Stations above the limit", "measured")]
    headings += [Cell("Mean", units)]
    headings += [Cell("Area above the limit", "km²"), *(["People there"] if has_people else []), "Area not assessed"]
    rows = []
    for _, row in found.zones.iterrows():
        cells: list[Cell | str] = [_verdict(row), f"{row['stations_breaking']:,} of {row['stations']:,}"]
        cells += [_ranged(row, "period_mean", ".1f"), Cell(*_amount(row, "km2_breaking"))]
        cells += [Cell(*_amount(row, "people_above"))] if has_people else []
        unknown = 1 - row["area_covered"] * (1 - np.nan_to_num(row["area_extrapolated"]))
        rows.append(Row(row["zone"], [*cells, _share(round(unknown, 4))]))
    return Table(headings, rows)


def _station_table(found: Assessment) -> Table:
    units, has_days = found.map.attrs["value_units"], found.rule.daily_limit is not None
    headings: list[Cell | str] = ["Station", "Verdict", "Year covered", Cell("Mean", f"measured, {units}".rstrip(", "))]
    headings += [Cell("Mean", "gaps filled")]
    headings += [Cell(f"Days above {found.rule.daily_limit:g}", how) for how in ("measured", "gaps filled") if has_days]
    rows = []
    for _, row in found.stations.query("zone != ''").sort_values("zone", kind="stable").iterrows():
        # Rounded down, so that a station never seems to reach a minimum that it misses.
        cells: list[Cell | str] = [_verdict(row), f"{math.floor(100 * row['coverage'])}%"]
        cells += [number(row["measured_mean"], ".1f"), _ranged(row, "filled_mean", ".1f")]
        cells += (
            [number(row["measured_days_above"], ".0f"), _ranged(row, "filled_days_above", ".0f")] if has_days else []
        )
        rows.append(Row(row["station"], [*cells, _share(row["prob_break"])], row["zone"]))
    return Table([*headings, "Chance of exceeding"], rows)


def _estimated_table(found: Assessment) -> Table | None:
    if found.estimated is None or (inside := found.estimated.query("zone != ''")).empty:
        return None
    figures = {"estimated_mean": (Cell("Estimated mean", found.map.attrs["value_units"]), ".1f")}
    if found.rule.daily_limit is not None:
        figures["estimated_days_above"] = Cell(f"Estimated days above {found.rule.daily_limit:g}"), ".0f"
    rows = []
    for _, row in inside.sort_values("zone", kind="stable").iterrows():
        cells = [_ranged(row, name, form) for name, (_, form) in figures.items()]
        rows.append(Row(row["station"], [*cells, _share(row["prob_break"])], row["zone"]))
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
