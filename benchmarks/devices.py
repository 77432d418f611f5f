"""What each of three clever parts buys, against the plain way to do the same.

Every variant runs in a new process, on a copy of the source in which that one part is replaced:

    python benchmarks/devices.py [--tiny] [graphs] [tiles] [allocation]
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from measuring import markdown, timed

ROOT = Path(__file__).parents[1]
BY_BLAS = """@kernel
def block_product(out, base, A, B):
    to, given = out.reshape(-1), base.reshape(-1)
    for k in range(len(given)):
        to[k] = given[k]
    add_product(scratch(), out, 1.0, A, False, B)


from airkrige.models.ops.blas import add_product, scratch


def _replaced("""
# The file, the text in it, what replaces that, and the work that shows the difference.
PLAIN = {
    "graphs": ("models/graphs.py", "walked = _walked(inputs, outputs)", "pass", ["fit C", "fit A3-1"]),
    "tiles": ("models/ops/toeplitz/tiles.py", "@kernel\ndef block_product(", BY_BLAS, ["likelihood A3-1"]),
    "allocation": (
        "models/ops/solver.py",
        "np.empty(30_000_000, np.uint8)",
        "pass",
        ["likelihood C", "likelihood A2", "likelihood A3-1"],
    ),
}


def work(task: str, tiny: bool) -> tuple[float, float]:
    """Return the seconds of a whole fit or of one likelihood, and a number that both variants must agree on."""
    import airkrige as ak

    kind, name = task.split()
    network, _ = ak.load_dataset("lombardy" if tiny else "piemonte")
    network = network.isel(station=slice(8), time=slice(10)) if tiny else network
    if kind == "fit":
        # Compiling costs the same at any size, so a month shows it as well as a year.
        started = time.perf_counter()
        fit = ak.Model(name, network.isel(time=slice(30))).fit(seed=1, cores=1, progress=False)
        return time.perf_counter() - started, float(np.log(fit.summary().loc["sigma2_omega", "median"]))
    model = ak.Model(name, network)
    problem = model.internal.problem
    values = {key: 0.01 if key in ("c", "theta", "theta2") else 0.5 for key in model.covariance.names}

    def likelihood():
        return problem.structure.factor(values).gram(problem.X)[0]

    return timed(likelihood, 3 if tiny else 25), likelihood()


def runs(folder: Path, task: str, tiny: bool) -> list[list[float]]:
    """Run a task with empty caches of compiled code, as after installation, and then again with them filled."""
    caches = {"NUMBA_CACHE_DIR": str(folder / "numba"), "PYTENSOR_FLAGS": f"base_compiledir={folder / 'pytensor'}"}
    command = [sys.executable, __file__, "--work", task, *["--tiny"] * tiny]
    environment = os.environ | caches | {"PYTHONPATH": str(folder)}
    return [json.loads(subprocess.check_output(command, env=environment)) for _ in range(2)]


def compare(part: str, tiny: bool) -> list[list[str]]:
    file, clever, plain, tasks = PLAIN[part]
    rows = []
    with tempfile.TemporaryDirectory() as scratch:
        folders = [Path(scratch, "with"), Path(scratch, "without")]
        for folder in folders:
            shutil.copytree(ROOT / "interface", folder / "airkrige")
            for layer in ("base", "data", "law", "models", "inference", "evaluation", "applications"):
                shutil.copytree(ROOT / layer, folder / "airkrige" / layer)
        source = folders[1] / "airkrige" / file
        text = source.read_text(encoding="utf-8")
        assert clever in text, f"{file} no longer holds {clever!r}"
        source.write_text(text.replace(clever, plain), encoding="utf-8")
        for task in tasks[:1] if tiny else tasks:
            ours, theirs = (np.array(runs(folder, task, tiny)) for folder in folders)
            whole = task.startswith("fit")
            np.testing.assert_allclose(ours[:, 1], theirs[:, 1], rtol=1e-8, atol=0.1 * whole)
            for label, run in [("first run", 0), ("later run", 1)] if whole else [("each", 1)]:
                with_it, without = ours[run, 0], theirs[run, 0]
                rows.append([part, f"{task}, {label}", f"{with_it:.3g}", f"{without:.3g}", f"{without / with_it:.2f}"])
    return rows


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PLAIN))
    parser.add_argument("--tiny", action="store_true", help="only check that the benchmark runs")
    parser.add_argument("--work", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.work:
        import airkrige.models

        assert Path(airkrige.models.__file__).is_relative_to(os.environ["PYTHONPATH"]), "The copy was not imported."
        print(json.dumps(work(given.work, given.tiny)))
    else:
        found = [row for part in given.parts for row in compare(part, given.tiny)]
        print(markdown(["part", "work", "seconds with it", "without", "times slower without"], found))
