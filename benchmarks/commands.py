"""What a user waits for: each command as a whole process, and its Python call, on a small and a large input.

In a row, {name} is a file of inputs.py, a network, or the folder that the row of that name writes. What is missing is
made first, untimed.
"""

import shlex
import shutil
from pathlib import Path
from typing import NamedTuple

from inputs import written
from measuring import markdown, run, unit
from networks import FOLDER, ITALY, LOMBARDY, POPULATION, REGIONS, TERRAIN


class Row(NamedTuple):
    """A `command`, which writes to {out}, and the Python `call` that does its main work."""

    size: str
    job: str
    command: str
    call: str


def _flags(keywords: dict) -> str:
    """Spell a call's keywords as flags."""
    words = []
    for key, value in keywords.items():
        if isinstance(value, dict):
            key, value = key.removesuffix("s"), "=".join(*value.items())
        flag = key.replace("_", "-")
        words += [f"--no-{flag}"] if value is False else [f"--{flag}", f"'{value}'"]
    return " ".join(words)


def _read(size: str, job: str, command: str, file: str, call: str, **reading) -> Row:
    """Return a row that starts from readings, which the `call` has as `network`."""
    first = f"network = ak.read_network(r'{{{file}}}', **{_literal(reading)})"
    return Row(size, job, f"{command} '{{{file}}}' {_flags(reading)}", f"{first}; {call}")


def _fit(size: str, job: str, file: str, **reading) -> Row:
    call = "ak.Model('E', network).fit(seed=1)"
    return _read(size, f"`fit` of E to {job}", "fit --seed 1 --out '{out}'", file, call, **reading)


def _from_fit(size: str, job: str, verb: str, fit: str, **keywords) -> Row:
    """Return a row that starts from the fit of another."""
    path, out = f"{{{fit}}}/E/fit.nc", "{out}/map.nc" if verb == "map" else "{out}"
    call = f"ak.load_fit(r'{path}')" + (f".update(r'{keywords['newer']}')" if "newer" in keywords else "")
    call += f".{verb}(**{_literal({key: value for key, value in keywords.items() if key != 'newer'})})"
    return Row(size, job, f"{verb} '{path}' --out '{out}' {_flags(keywords)}", call)


def _literal(keywords: dict) -> str:
    """Return keywords as source, in which only the files' names are in braces."""
    pairs = (
        f"{key}={_literal(value) if isinstance(value, dict) else f'r{value!r}' if isinstance(value, str) else value}"
        for key, value in keywords.items()
    )
    return f"dict({', '.join(pairs)})"


def _predict(job: str, sites: str) -> Row:
    command = f"predict '{{fit-year}}/E/fit.nc' '{{{sites}}}' --out '{{out}}/predicted.csv'"
    call = f"fit = ak.load_fit(r'{{fit-year}}/E/fit.nc'); fit.predict(ak.read_sites(r'{{{sites}}}', fit.network))"
    return Row(YEAR, job, command, call)


def _trend(size: str, file: str) -> Row:
    call = f"ak.trends(ak.read_network(r'{{{file}}}', covariates='{WEATHER}'), '{WEATHER}')"
    return Row(
        size, "`trend` with five weather variables", f"trend '{{{file}}}' --weather {WEATHER} --out '{{out}}'", call
    )


def _batch(months: str) -> Row:
    jobs = f"{{{months}-months}}"
    command, call = f"batch '{jobs}' --out '{{out}}'", f"ak.run_batch(r'{jobs}', r'{{out}}')"
    return Row("100 × 31", f"`batch` of {months} monthly fits of C", command, call)


HEBEI, YEAR, SIX_YEARS, ITALY_YEAR = "68 × 92", "100 × 364", "100 × 2,191", "340 × 365"
WEATHER = "temperature,wind,blh,rain,humidity"
EXPLORE = "explore --out '{out}'"
IN_LOMBARDY = {"zones": "lombardy", "layers": {"altitude": "{terrain-lombardy}"}}
IN_ITALY = {"resolution": 1, "layers": {"altitude": "{terrain-italy}"}}
TODAY = {"newer": "{today}", "date": "2021-12-31", "resolution": 1, **IN_LOMBARDY}
ITALIAN = {"value": "value", "crs": "EPSG:32632"}
# fmt: off
ROWS = {
    "check-small": _read(HEBEI, "`check` of Hebei's PM2.5", "check", "hebei", ""),
    "check-days": _read("500 × 2,000", "`check` of a million daily rows", "check", "million", "",
                        covariates="altitude,wind,temperature,rain"),
    "check-hours": _read("1,142 × 365", "`check` of ten million hourly rows", "check", "hours", ""),
    "explore-small": _read(HEBEI, "`explore`", EXPLORE, "hebei", "ak.explore(network, r'{out}')"),
    "explore-large": _read(SIX_YEARS, "`explore`", EXPLORE, "six-years", "ak.explore(network, r'{out}')"),
    "fit-small": _fit(HEBEI, "Hebei's PM2.5", "hebei"),
    "fit-hours": _fit("30 × 744", "a month of Beijing's hours", "beijing", step="1h",
                      covariates="temperature,humidity,wind_speed"),
    "fit-year": _fit(YEAR, "a year of Lombardy's NO2", "year", covariates="altitude"),
    "fit-six-years": _fit(SIX_YEARS, "six years of it", "six-years", covariates="altitude", units="ug/m3"),
    "fit-italy": _fit(ITALY_YEAR, "Italy's PM10", ITALY, **ITALIAN, layers=IN_ITALY["layers"]),
    "fit-china": _fit("1,437 × 365", "China's PM2.5", "china-pm25-2019", covariates="control"),
    "fit-thinned": _fit("1,437 × 365", "China, on one day in 1, 3 or 6", "thinned", covariates="control"),
    "compare-readme": Row("24 × 90", "`compare lombardy`, eight models", "compare lombardy --seed 1 --out '{out}'",
                          "network, held = ak.load_dataset('lombardy'); ak.compare(network, validation=held, seed=1)"),
    "compare-large": _read("163 × 365", "`compare` of A1, C and E on Italy's PM2.5",
                           "compare --models A1,C,E --seed 1 --out '{out}'", "italy-pm25-2023",
                           "ak.compare(network, models='A1,C,E', seed=1)", **ITALIAN, covariates="wind,blh,rain"),
    "predict-one": _predict("`predict` at one site", "site"),
    "predict-many": _predict("`predict` at 10,000 sites", "sites"),
    "update-year": _from_fit(YEAR, "`map --newer`: one more day, at 1 km with 12 zones", "map", "fit-year", **TODAY),
    "update-six-years": _from_fit(SIX_YEARS, "the same", "map", "fit-six-years", **TODAY),
    "map-small": _from_fit(HEBEI, "`map` of every day and the period at 10 km", "map", "fit-small", resolution=10),
    "map-italy": _from_fit(ITALY_YEAR, "`map` of Italy's year on 307,000 cells of 1 km, with 20 regions",
                           "map", "fit-italy", **IN_ITALY, zones="{regions}", zone_name="DEN_REG",
                           rule="eu-pm10", daily=False),
    "assess-stations": _read("463 × 1,096", "`assess` of the US's NO2 stations, with no map",
                             "assess --rule us-no2 --out '{out}'", "us", "ak.assess_stations(network, 'us-no2')",
                             units="ppb"),
    "assess-readme": _read("106 × 365", "`assess lombardy-2019`: a fit of E, and 24,655 cells of 1 km",
                           "assess --rule eu-pm10-2030 --seed 1 --out '{out}'", "lombardy-2019",
                           "ak.Model('E', network).fit(seed=1).assess(rule='eu-pm10-2030')"),
    "assess-six-years": _from_fit(SIX_YEARS, "`assess` of one year from that fit, at 2 km", "assess", "fit-six-years",
                                  **IN_LOMBARDY, resolution=2, population="{population}", rule="eu-no2", year=2020),
    "design-small": _from_fit(HEBEI, "`design` at 10 km, closing 10 and adding 3", "design", "fit-small",
                              resolution=10, close=10, add=3),
    "design-italy": _from_fit(ITALY_YEAR, "`design` at 1 km, closing 20 and adding 5", "design", "fit-italy",
                              **IN_ITALY, outline="{regions}", close=20, add=5),
    "trend-small": _trend("9 × 2,191", "nine"),
    "trend-large": _trend(SIX_YEARS, "six-years"),
    "batch-small": _batch("two"),
    "batch-large": _batch("twelve"),
}
# fmt: on
GIVEN = {
    "lombardy-2019": "lombardy-2019",
    "terrain-lombardy": TERRAIN[LOMBARDY],
    "terrain-italy": TERRAIN[ITALY],
    "population": POPULATION,
    "regions": REGIONS,
}
# A notebook has made its imports already, so the clock starts after them.
TIMED = """
import time, airkrige as ak
for name in ak.__all__: getattr(ak, name)
started = time.perf_counter()
{}
print(time.perf_counter() - started)
"""


class Files(dict):
    """The path for each name in braces. What is not in the `folder` yet is made there."""

    def __init__(self, folder: Path, **known: Path) -> None:
        super().__init__(GIVEN | known)
        self.folder = folder

    def __missing__(self, name: str) -> Path:
        if name in ROWS:
            if not (self.folder / name / "printed.txt").exists():
                _run_command(name, self.folder)
            return self.folder / name
        return path if (path := FOLDER / f"{name}.parquet").exists() else written(name, self.folder)


def _run_command(name: str, folder: Path):
    shutil.rmtree(out := folder / name, ignore_errors=True)
    done = run(*(word.format_map(Files(folder, out=out)) for word in shlex.split(ROWS[name].command)))
    out.mkdir(exist_ok=True)
    (out / "printed.txt").write_text(done.output, encoding="utf-8")
    return done


def _call_seconds(name: str, folder: Path) -> float:
    shutil.rmtree(out := folder / f"{name}-call", ignore_errors=True)
    source = TIMED.format(ROWS[name].call.format_map(Files(folder, out=out)))
    return float(run(source, program=["-c"]).output.split()[-1])


def commands(out: Path, rows: list[str], calls: bool = False) -> None:
    """Print the table of docs/speed.md, with the seconds of the Python `calls` if asked."""
    u, header = unit(), ["row", "stations × steps", "job", "seconds", "U", "CPU seconds", "GB", "call, seconds"]
    print(f"U = {u:.3f} s\n\n{markdown(header, [])}", flush=True)
    for name in rows:
        done, call = _run_command(name, out), f"{_call_seconds(name, out):.1f}" if calls else ""
        figures = (
            f"{done.seconds:.1f}",
            f"{done.seconds / u:.0f}",
            f"{done.cpu_seconds:.0f}",
            f"{done.peak_mb / 1e3:.1f}",
        )
        print(markdown(header, [[f"`{name}`", *ROWS[name][:2], *figures, call]]).splitlines()[-1], flush=True)
