"""`airkrige explore`: the figures that need no fit, and the models that they suggest."""

from pathlib import Path

from airkrige.base.errors import InputError
from airkrige.cli.shared import READING, Reading


def explore(
    data: list[str],
    /,
    *,
    out: Path,
    validation: str | None = None,
    transform: str = "log",
    limit: float | None = None,
    overwrite: bool = False,
    reading: Reading = READING,
) -> int:
    """Draw the figures that need no fit, and say which models the data suggest.

    Parameters
    ----------
    data
        One or more files, or lombardy or piemonte.
    out
        Folder to write the figures and the findings to.
    validation
        File of validation stations, to mark on the map.
    transform
        Transform that a fit would use: log, sqrt, none or a power such as 0.2.
    limit
        Limit value to mark on the boxplots, in the units of the data.
    overwrite
        Replace the results of an earlier run in that folder.
    """
    from airkrige.data.datasets.catalogue import DATASETS, dataset_outline
    from airkrige.evaluation.report import explore as exploring
    from airkrige.runs import load
    from airkrige.settings import ScoreSettings

    if (out / exploring.FINDINGS_FILE).exists() and not overwrite:
        raise InputError(f"{out} holds an earlier exploration. Give `overwrite=True` to replace it.")
    network, held_out = load(data, reading, ScoreSettings(validation=validation))
    outline = dataset_outline(data[0]) if len(data) == 1 and data[0] in DATASETS and not reading.crs else None
    print(exploring.explore(network, out, validation=held_out, transform=transform, outline=outline, limit=limit))
    print(f"Wrote the figures and {exploring.FINDINGS_FILE} to {out}")
    return 0
