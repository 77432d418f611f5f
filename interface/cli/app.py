"""The command line. Commands import their heavy libraries when they run, so that `--help` is quick."""

import io
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from cyclopts import App, CycloptsError, Parameter

from airkrige.base.errors import ConvergenceWarning, DataWarning, FitError, InputError
from airkrige.cli.batch import batch
from airkrige.cli.check import check
from airkrige.cli.compare import compare
from airkrige.cli.explore import explore
from airkrige.cli.fit import fit
from airkrige.cli.map import map_command
from airkrige.cli.predict import predict
from airkrige.data.formats.atomic import writing_to
from airkrige.inference.runtime.executors import collect_seldom

FAILED = 1
BAD_INPUT = 2
INTERRUPTED = 130

app = App(
    name="airkrige",
    help="Exact Bayesian space-time kriging of air quality.",
    version=lambda: import_module("airkrige").__version__,
    default_parameter=Parameter(negative_iterable=()),
    result_action="return_value",
)
app.command(check)
app.command(explore)
app.command(fit)
app.command(compare)
app.command(predict)
app.command(map_command, name="map")
app.command(batch)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    if argv is None:
        collect_seldom()
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A console or a log file that lacks µ or a station's alphabet must not stop a run.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with _plain_warnings():
            status = app(argv, exit_on_error=False, print_error=False) or 0
        with writing_to("the standard output"):
            print(end="", flush=True)
        return status
    except (OSError, FitError) as error:
        print(f"Error: {error}", file=sys.stderr)
        return FAILED
    except (InputError, CycloptsError) as error:
        print(f"Error: {error}", file=sys.stderr)
        return BAD_INPUT
    except MemoryError:
        print("Error: Memory ran out. Give it more, or use fewer cores, stations, days or cells.", file=sys.stderr)
        return FAILED
    except KeyboardInterrupt:
        return INTERRUPTED


@contextmanager
def _plain_warnings() -> Iterator[None]:
    """Print our own warnings as one line each, once, with no file name or source code."""
    ours, shown = (DataWarning, ConvergenceWarning), set()
    with warnings.catch_warnings():
        show_other = warnings.showwarning

        def show(message: Warning | str, category: type[Warning], *place: Any, **more: Any) -> None:
            if not issubclass(category, ours):
                show_other(message, category, *place, **more)
            elif str(message) not in shown:
                shown.add(str(message))
                print(f"Warning: {message}", file=sys.stderr)

        warnings.showwarning = show  # type: ignore[assignment]
        for category in ours:
            warnings.simplefilter("always", category)
        yield
