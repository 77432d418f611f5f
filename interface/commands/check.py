"""`airkrige check`: say what was read and what was set aside."""

import warnings
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from airkrige.data.errors import DataWarning, InputError
from airkrige.data.options import ReadOptions

_DEFAULTS = ReadOptions()


def check(
    data: list[str],
    /,
    *,
    out: Path | None = None,
    transform: str = "log",
    overwrite: bool = False,
    reading: Annotated[ReadOptions, Parameter(name="*")] = _DEFAULTS,
) -> int:
    """Read monitoring data, and say what was read and what was set aside.

    Parameters
    ----------
    data
        One or more files, or lombardy or piemonte.
    out
        CSV file to write the clean table to.
    transform
        Transform that a fit would use: log, sqrt or none.
    overwrite
        Replace the output file if it exists.
    """
    from airkrige.data.account import Account
    from airkrige.data.network import screen
    from airkrige.data.read import read_network
    from airkrige.data.tables import clean_table, write_table

    with warnings.catch_warnings():
        # The account holds every one of them.
        warnings.simplefilter("ignore", DataWarning)
        network = screen(read_network(data, **reading.given()), transform)
    print(Account.of(network))
    if out is not None:
        if out.exists() and not overwrite:
            raise InputError(f"{out} exists. Give --overwrite to replace it.")
        write_table(clean_table(network), out)
    return 0
