"""Measure every figure of docs/speed.md in one run. Nothing else should be running.

Usage: python benchmarks/run.py [--out FOLDER] [--only commands,likelihoods]

It needs the `test` extra, GPBoost, and `AIRKRIGE_DATA` naming a folder with `piemonte/` and the `networks/` of
networks.py. The maps at 1 km need the files that fine_maps.py lists.
"""

import argparse
import platform
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import batch
import commands
import continents
import design
import estimates
import fine_maps
import growth
import likelihoods
import maps
import modes
import networks
import peer
import reading
from measuring import Figure, markdown, unit

from airkrige.base.threads import available_cores
from airkrige.inference.storage import package_versions


def figures(only: list[str] | None, folder: Path, u: float) -> Iterator[Figure]:
    groups = {
        "likelihoods": likelihoods.measure,
        "commands": lambda: commands.measure(folder, u),
        "estimates": lambda: estimates.measure(folder),
        "maps": lambda: maps.measure(folder),
        "networks": lambda: networks.measure(folder, u),
        "year": lambda: maps.measure_year(folder / networks.ITALY / "D" / "fit.nc", folder, u),
        "lombardy-1km": lambda: fine_maps.lombardy(folder, u),
        "italy-1km": lambda: fine_maps.italy(folder, u),
        "italy-agreement": lambda: fine_maps.agreement(folder),
        "design": lambda: design.measure(folder, u),
        "agreement": lambda: networks.agreement(folder),
        "continents": lambda: continents.measure(folder, u),
        "sparse": lambda: continents.measure_sparse(folder, u),
        "limits": lambda: continents.measure_limits(folder, u),
        "modes": lambda: modes.measure(folder / "modes"),
        "gpboost": peer.measure,
        "reading": reading.measure,
        "growth": growth.measure,
        "batch": batch.measure,
    }
    for name in only or groups:
        yield from groups[name]()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--out", type=Path, help="keep the results here; a group reads what earlier ones left")
    parser.add_argument("--only", type=lambda text: text.split(","))
    arguments = parser.parse_args()
    u, missed = unit(), 0
    versions = ", ".join(f"{name} {version}" for name, version in package_versions().items())
    print(f"U = {u:.3f} s; {available_cores()} cores; Python {platform.python_version()}, {versions}\n")
    header = ["what", "measured", "target", "met"]
    print(markdown(header, []), flush=True)
    with tempfile.TemporaryDirectory() as scratch:
        for *row, met in figures(arguments.only, arguments.out or Path(scratch), u):
            missed += met is not None and not met
            verdict = "" if met is None else "yes" if met else "**no**"
            print(markdown(header, [[*row, verdict]]).splitlines()[-1], flush=True)
    if not arguments.only or "growth" in arguments.only:
        print("\n" + growth.likelihood_table())
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())
