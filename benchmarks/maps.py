"""Time and peak memory of `airkrige map` on Piemonte's grid of 4,032 cells, from the fits that `commands` leaves."""

from collections.abc import Iterator
from pathlib import Path

from measuring import Figure, run


def measure(folder: Path) -> Iterator[Figure]:
    one_day = ("--date", "2006-01-30")
    for model, flags, targeted in (("C", (), True), ("D", (), False), ("A3-2", one_day, True)):
        fit, out = folder / "piemonte" / model / "fit.nc", folder / f"map-{model}.nc"
        done = run("map", fit, "piemonte", "--limit", 50, *flags, "--seed", 1, "--out", out, "--overwrite")
        what = f"`map` of {model}, 4,032 cells, {'one day' if flags else '182 days and the period'}"
        verdict = ("≤ 60 s, ≤ 2 GB", done.seconds <= 60 and done.peak_mb <= 2000) if targeted else ()
        yield Figure(what, f"{done.seconds:.1f} s, {done.peak_mb:.0f} MB", *verdict)
