import inspect
import shlex
from dataclasses import dataclass

import pytest

from airkrige.base.keywords import as_flags, naming_flags, takes_options

FLAGS = {"select": ("--select", ""), "layers": ("--layer", ""), "hour_ending": ("--hour-ending", "--hour-beginning")}


@pytest.mark.parametrize(
    ("message", "printed"),
    [
        ("The station's `layers`, or the sites' `select`.", "The station's --layer, or the sites' --select."),
        ("`hour_ending=True` or `hour_ending=False`", "--hour-ending or --hour-beginning"),
        ("`layers={'a': 'dem.tif', 'b': 'x y.nc'}`", "--layer a=dem.tif --layer 'b=x y.nc'"),
        ("`layers=NAME=FILE` or `select=5`", "--layer NAME=FILE or --select 5"),
        ("`unknown=1` and `read_network`", "`unknown=1` and `read_network`"),
        ("""No '`select`' or "l'`select`" for `select`.""", """No '`select`' or "l'`select`" for --select."""),
    ],
)
def test_keywords_become_flags_only_while_a_command_runs(message, printed):
    with naming_flags(FLAGS):
        assert as_flags(message) == printed
    assert as_flags(message) == message


@pytest.mark.parametrize("text", ["a b", "Sant'Anna", 'say "`layers`"', 'it\'s "both"', "C:\\dir", "$(x)", "µ\n"])
def test_a_value_reaches_the_shell_unchanged(text):
    with naming_flags(FLAGS):
        assert shlex.split(as_flags(f"`select={text!r}`")) == ["--select", text]


def test_help_shows_the_fields_that_a_function_passes_on():
    @dataclass
    class Options:
        """Options.

        Parameters
        ----------
        size
            How large,
            in km.
        own
            Not this one.
        """

        size: float = 2.0
        own: int = 0
        hidden: int = 0

    @takes_options(Options, without=["hidden"])
    def function(own=1, **options):
        """Do it.

        Parameters
        ----------
        own
            Mine.

        Returns
        -------
        None
        """

    assert str(inspect.signature(function)) == "(own=1, *, size: float = 2.0)"
    assert "own\n    Mine.\nsize\n    How large,\n    in km.\n\nReturns" in function.__doc__
