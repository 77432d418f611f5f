"""`airkrige map`: daily and period maps from a saved fit."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from airkrige.applications.maps.options import MapFiles, Switch
from airkrige.base.errors import ConvergenceWarning, DataWarning, collect_warnings, warn
from airkrige.base.keywords import as_flags
from airkrige.cli.shared import fitted_layers
from airkrige.map_flags import MapFlags

_FLAT = Parameter(name="*")
_FLAGS, _FILES = MapFlags(), MapFiles()


def map_command(
    fit: Path,
    grid: str | None = None,
    /,
    *,
    out: Path,
    flags: Annotated[MapFlags, _FLAT] = _FLAGS,
    newer: str | None = None,
    files: Annotated[MapFiles, _FLAT] = _FILES,
    overwrite: Switch = False,
    cores: int | None = None,
    scheduler: str | None = None,
) -> int:
    """Map a saved fit: daily figures, and period figures against a limit value, for cells and for zones.

    Parameters
    ----------
    fit
        A fit.nc that fit or compare wrote.
    grid
        NetCDF file, GeoTIFF or table of the cells' covariates, or piemonte. Leave it out to have a grid built.
    out
        NetCDF file to write. The other files go beside it, such as OUT-zones.csv with the zones' figures.
    newer
        File of newer readings to take in first, with no refit.
    overwrite
        Replace the output files if they exist.
    cores
        Most cores to use. By default, all.
    scheduler
        Address of a Dask scheduler to do the work.
    """
    from airkrige.applications.maps.files import write_map
    from airkrige.applications.maps.labels import coverage_text
    from airkrige.cluster import open_executor
    from airkrige.inference.loading import load_fit

    options = flags.options()
    loaded = load_fit(fit)
    if newer is not None:
        loaded = loaded.update(newer, layers=fitted_layers(loaded.network, flags.reading))
    with open_executor(scheduler=scheduler) as executor, collect_warnings(DataWarning) as caught:
        result, written = write_map(
            loaded,
            grid,
            out,
            options,
            files,
            overwrite=overwrite,
            keep=(fit, newer),
            cores=cores,
            executor=executor,
            progress=True,
        )
    lines = [f"Map: {result.sizes['y']:,} x {result.sizes['x']:,} cells, of {result.attrs['quantity']}"]
    lines += [f"Period: {label}" for label in result.attrs.get("period", "").splitlines()]
    lines += [f"Rule: {result.attrs['rule']}"] if options.rule else []
    lines += [f"Zones: {result.sizes['zone'] - 1:,}, and their total"] if options.zones else []
    if "period" in result.attrs:
        unknown = "not checked for this fit. compare checks them at held-out stations."
        lines.append(f"Period intervals: {coverage_text(result.attrs) or unknown}")
    notes = [note for note in result.attrs["notes"].splitlines() if note != coverage_text(result.attrs)]
    return conclude(lines, notes, caught, written, loaded.problems)


def conclude(
    lines: list[str], notes: list[str], caught: Sequence[Warning], written: list[Path], problems: list[str]
) -> int:
    """Give the warnings that were held back, print the outcome with its other notes, and return the exit status."""
    for warning in caught:
        warn(str(warning))
    warned = {as_flags(str(warning)) for warning in caught}
    remaining = [f"Note: {note}" for note in map(as_flags, notes) if note not in warned]
    print(*lines, *remaining, *(f"Wrote: {path}" for path in written), sep="\n")
    if problems:
        warn(f"The fit has not converged: {'; '.join(problems)}.", ConvergenceWarning)
    return 1 if problems else 0
