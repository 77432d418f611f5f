"""`airkrige check`: say what was read and what was set aside."""

from pathlib import Path

from airkrige.base.errors import DataWarning, InputError, collect_warnings
from airkrige.cli.shared import READING, Reading


def check(
    data: list[str],
    /,
    *,
    out: Path | None = None,
    transform: str = "log",
    overwrite: bool = False,
    reading: Reading = READING,
) -> int:
    """Read monitoring data, and say what was read and what was set aside.

    Parameters
    ----------
    data
        One or more files, or lombardy or piemonte.
    out
        CSV file to write the clean table to.
    transform
        Transform that a fit would use: log, sqrt, none, boxcox, or a power such as 0.25.
    overwrite
        Replace the output file if it exists.
    """
    from airkrige.data.account import Account
    from airkrige.data.cleaned import marked_table
    from airkrige.data.formats.staging import file_set
    from airkrige.data.formats.writing import write_table
    from airkrige.data.network import screen
    from airkrige.data.reading import read_network
    from airkrige.data.transforms import check_transform

    if out is not None:
        _check_output(out, [*data, *reading.files()], overwrite)
    transform = check_transform(transform)
    # The account holds every one of the warnings.
    with collect_warnings(DataWarning):
        network = screen(read_network(data, **reading.given()), transform)
    lines = Account.of(network).lines()
    if out is not None:
        table = marked_table(network)
        with file_set(out.parent, [out], overwrite=overwrite) as files:
            write_table(table, files.staged(out))
        crs = network.attrs["crs"]
        hint = f"; read it with --crs '{crs}' to keep what it cannot hold" if crs else ""
        lines.append(f"Wrote: {out} ({len(table):,} rows){hint}")
    print("\n".join(lines))
    return 0


def _check_output(out: Path, sources: list[str], overwrite: bool) -> None:
    from airkrige.data.datasets.catalogue import DATASETS, dataset_source
    from airkrige.data.formats.atomic import check_outputs
    from airkrige.data.formats.sources import expand

    if out.is_dir() or out.suffix.lower() != ".csv":
        raise InputError(f"--out is the CSV file to write, such as clean.csv, and {out} is not one.")
    inputs = expand([dataset_source(name)[0] if name in DATASETS else name for name in sources])
    check_outputs([out], overwrite, [path for path in inputs if isinstance(path, Path)])
