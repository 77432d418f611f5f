"""The command line. Commands import their heavy libraries when they run, so that `--help` is quick."""

import io
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from importlib import import_module
from typing import Any, TextIO

from cyclopts import App, CycloptsError, Parameter, ValidationError

from airkrige.base.checking import checked
from airkrige.base.errors import ConvergenceWarning, DataWarning, FitError, InputError
from airkrige.base.importing import own_process
from airkrige.base.keywords import as_flags, naming_flags
from airkrige.cli.assess import assess
from airkrige.cli.batch import batch
from airkrige.cli.check import check
from airkrige.cli.compare import compare
from airkrige.cli.design import design
from airkrige.cli.explore import explore
from airkrige.cli.fit import fit
from airkrige.cli.map import map_command
from airkrige.cli.predict import predict
from airkrige.cli.trend import trend
from airkrige.data.formats.atomic import writing_to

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
app.command(assess)
app.command(design)
app.command(trend)
app.command(batch)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    if argv is None:
        own_process()
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A console or a log file that lacks µ or a station's alphabet must not stop a run.
        sys.stdout.reconfigure(errors="backslashreplace")
    # A stream is None if it was closed before the command started.
    with (
        naming_flags(_flags_of(argv)),
        redirect_stdout(sys.stdout and _FlagWriter(sys.stdout)),  # type: ignore[type-var]
        redirect_stderr(sys.stderr and _FlagWriter(sys.stderr)),  # type: ignore[type-var]
    ):
        return _run(argv)


def _run(argv: Sequence[str] | None) -> int:
    try:
        with _plain_warnings():
            status = _command(argv)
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


def _command(argv: Sequence[str] | None) -> int:
    try:
        return app(argv, exit_on_error=False, print_error=False) or 0
    except ValidationError as error:
        # Once pydantic is imported, cyclopts checks a flag's range itself, and would show pydantic's raw message.
        if flag := error.argument:
            checked(flag.field_info.name, flag.value, flag.field_info.annotation)
        raise


def _flags_of(argv: Sequence[str] | None) -> dict[str, tuple[str, str]]:
    """Return the flag for each keyword of the command in `argv`, with its negative if it has one."""
    words = app.parse_commands(argv)[0]
    if not words or words[0].startswith("-"):
        return {}
    return {
        argument.field_info.name: (argument.name, argument.negatives[-1] if argument.negatives else "")
        for argument in app[words[0]].assemble_argument_collection()
        if argument.parse and argument.name.startswith("--") and not argument.children
    }


class _FlagWriter:
    """A stream that rewrites keywords as flags, so that no error, warning or note of a command can miss that."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def write(self, text: str) -> int:
        self._stream.write(as_flags(text))
        return len(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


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
