"""`airkrige map`: daily and period maps from a saved fit."""

from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from airkrige.applications.maps.options import Switch
from airkrige.base.errors import ConvergenceWarning, DataWarning, collect_warnings, warn
from airkrige.base.keywords import as_flags
from airkrige.map_flags import MapFiles, MapFlags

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
    from airkrige.applications.maps.labels import coverage_text
    from airkrige.cluster import open_executor
    from airkrige.inference.loading import load_fit
    from airkrige.map_files import write_map

    options = flags.options()
    loaded = load_fit(fit) if newer is None else load_fit(fit).update(newer)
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
    lines += [f"Zones: {result.sizes['zone']:,}"] if options.zones else []
    if "period" in result.attrs:
        unknown = "not checked for this fit. compare checks them at held-out stations."
        lines.append(f"Period intervals: {coverage_text(result.attrs) or unknown}")
    warned = [coverage_text(result.attrs)] + [as_flags(str(warning)) for warning in caught]
    lines += [f"Note: {note}" for note in result.attrs["notes"].splitlines() if note not in warned]
    lines += [f"Wrote: {path}" for path in written]
    for warning in caught:
        warn(str(warning))
    print("\n".join(lines))
    if not loaded.converged:
        warn(f"The fit has not converged: {'; '.join(loaded.problems)}.", ConvergenceWarning)
    return 0 if loaded.converged else 1
