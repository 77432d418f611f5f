"""Measure the manual's figures. For times, nothing else should be running.

Usage: python benchmarks/run.py [--out FOLDER] [--only NAME,NAME] [--calls] [the measurement's own flags]

A name is a measurement's or a row's of docs/speed.md, and may have wildcards, as in 'fit-*'. With no --only, all are
run, which takes hours. They need the `test` extra, GPBoost, scikit-learn, LightGBM and the files of networks.py.
"""

import argparse
import inspect
import platform
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from fnmatch import filter as matching
from importlib import import_module
from pathlib import Path

from commands import ROWS, Files, commands
from cyclopts import App
from measuring import Figure, markdown

import airkrige as ak
from airkrige.base.threads import available_cores
from airkrige.inference.storage import package_versions

HERE = Path(__file__).parent
# Each module's measurements. One is a function, whose keywords are its flags.
MODULES = {
    "peer": ["gpboost"],
    "solvers": ["likelihoods", "growth", "devices"],
    "sampling": ["paper", "calibration", "few-draws"],
    "maps": ["agreement", "draws", "zone-samples", "neighbourhoods"],
    "ranking": ["stars", "stacking", "leaving-out"],
    "covariates": ["secondary", "chemistry", "exposure"],
    "decisions": ["design", "design-draws", "design-values", "trends"],
}
FUNCTIONS = {name: module for module, names in MODULES.items() for name in names}
# These also run by themselves. Each has the arguments that it needs, with names in braces as in commands.py.
SCRIPTS = {
    "modes": ["modes.py", "--cache", "{out}/modes"],
    "reliability": ["reliability.py", "{out}/reliability"],
    "parameters": ["intervals.py", "parameters", "{fit-italy}/E/fit.nc"],
    "gaps": ["intervals.py", "gaps", "{assess-readme}/fit.nc"],
}
NAMES = [*ROWS, *FUNCTIONS, *SCRIPTS]


def measure(name: str, out: Path, flags: list[str]) -> bool:
    """Print one measurement, and return whether it met its targets."""
    if name in SCRIPTS:
        script, *given = (word.format_map(Files(out, out=out)) for word in SCRIPTS[name])
        return subprocess.call([sys.executable, HERE / script, *given, *flags]) == 0
    function = getattr(import_module(FUNCTIONS[name]), name.replace("-", "_"))
    folder = ["--out", str(out)] if "out" in inspect.signature(function).parameters else []
    found = App(default_command=function, result_action="return_value")([*folder, *flags])
    if not isinstance(found, Iterator):
        print(found or "")
        return True
    figures = list(found)
    print(markdown(Figure._fields, figures))
    return all(each.met is None or each.met for each in figures)


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False
    )
    parser.add_argument("--out", type=Path, help="keep the inputs and fits here, for later runs to reuse")
    parser.add_argument("--only", default="*", help=", ".join(NAMES))
    parser.add_argument("--calls", action="store_true", help="time each row's Python call too")
    given, flags = parser.parse_known_args()
    found = {pattern: matching(NAMES, pattern) for pattern in given.only.split(",")}
    if unknown := [pattern for pattern, names in found.items() if not names]:
        parser.error(f"nothing is called {unknown[0]}. --help lists the names")
    names = [name for each in found.values() for name in each]
    sys.path.append(str(HERE.parent / "tests" / "support"))
    warnings.simplefilter("ignore", ak.DataWarning)
    versions = ", ".join(f"{name} {version}" for name, version in package_versions().items())
    print(f"{available_cores()} cores; Python {platform.python_version()}, {versions}", flush=True)
    met = True
    with tempfile.TemporaryDirectory() as scratch:
        (out := Path(given.out or scratch).absolute()).mkdir(parents=True, exist_ok=True)
        if rows := [name for name in names if name in ROWS]:
            commands(out, rows, given.calls)
        for name in (name for name in names if name not in ROWS):
            print(f"\n## {name}\n", flush=True)
            met &= measure(name, out, flags)
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
