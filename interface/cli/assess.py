"""`airkrige assess`: a year's assessment against a limit value."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

from airkrige.applications.maps.options import MapFiles, MapOptions, Switch
from airkrige.base.errors import ConvergenceWarning, InputError, warn
from airkrige.data.options import ReadOptions
from airkrige.map_flags import MapFlags

if TYPE_CHECKING:
    import xarray as xr

    from airkrige.inference.predictive import Predictive


@dataclass(frozen=True, kw_only=True)
class AssessFlags(MapFlags):
    """The flags of `map`, as an assessment takes them.

    Parameters
    ----------
    daily
        Keep the figures of each step in the map's file too.
    """

    daily: bool = False
    date: Annotated[tuple[str, ...], Parameter(parse=False)] = ()
    by_year: Annotated[bool, Parameter(parse=False)] = False


_FLAT = Parameter(name="*")
_FLAGS, _FILES = AssessFlags(), MapFiles()


def assess(
    data: list[str],
    /,
    *,
    out: Path,
    grid: str | None = None,
    secondary: str | None = None,
    flags: Annotated[AssessFlags, _FLAT] = _FLAGS,
    files: Annotated[MapFiles, _FLAT] = _FILES,
    overwrite: Switch = False,
    cores: int | None = None,
    scheduler: str | None = None,
) -> int:
    """Assess a year against a limit value: a verdict for each station and zone, a map, and a page to sign.

    Parameters
    ----------
    data
        A fit.nc that fit or compare wrote. Or readings, to which Model E is fitted: files, or lombardy-2019.
    out
        Folder to write to.
    grid
        NetCDF file, GeoTIFF or table of the cells' covariates. Leave it out to have a grid built.
    secondary
        Second pollutant that informs the fit: its name in the same files, as in PM10, or a file of its own.
    overwrite
        Replace an earlier assessment in that folder.
    cores
        Most cores to use. By default, all.
    scheduler
        Address of a Dask scheduler to make the map.
    """
    from airkrige.applications.assessment import assessing as assessment
    from airkrige.applications.assessment.files import FILES, check_files, write_assessment
    from airkrige.applications.assessment.page import alerts, verdict_text
    from airkrige.applications.maps.inputs import files_read
    from airkrige.cluster import open_executor
    from airkrige.data.formats.staging import file_set
    from airkrige.inference.loading import load_fit

    options = flags.options()
    saved = load_fit(data[0]) if len(data) == 1 and _is_fit(data[0]) else None
    if saved and secondary is not None:
        raise InputError("A saved fit has its own secondary, if any. Leave out `secondary`, or give the readings.")
    network = saved.network if saved else _read(data, flags.reading, options)
    sources = [*files_read(network, options, grid, *data), *flags.reading.files(), secondary]
    if not saved:
        # The options of reading were for the readings. Only the layers serve the map too.
        options = replace(options, reading=ReadOptions())
    options = assessment.assessment_options(network, grid, options)
    check_files(files, network.attrs["crs"])
    paths = [out / name for name in (*FILES, *(() if saved else ["fit.nc"]))]
    with (
        file_set(out, paths, overwrite=overwrite, inputs=sources) as outputs,
        open_executor(scheduler=scheduler) as executor,
    ):
        fit = saved or _fit(network, secondary, grid, options, cores)
        found = assessment.assess(fit, grid, options, cores, executor=executor, progress=True)
        quality = write_assessment(found, outputs.stage, files)
        if not saved:
            fit.save(outputs.stage / "fit.nc")
    lines = [*verdict_text(found), *(f"Caution: {text}" for text in alerts(found, quality))]
    print("\n".join([*lines, f"Wrote: {out / 'assessment.html'}, with its tables and maps beside it"]))
    if not fit.converged:
        warn(f"The fit has not converged: {'; '.join(fit.problems)}.", ConvergenceWarning)
    return 0 if fit.converged else 1


def _is_fit(path: str) -> bool:
    """Return whether a file is a saved fit. Readings in NetCDF have no groups."""
    import h5py

    if not (Path(path).is_file() and h5py.is_hdf5(path)):
        return False
    try:
        with h5py.File(path) as file:
            return "posterior" in file or "member_0" in file
    except OSError:  # load_fit says that it is damaged.
        return True


def _read(data: list[str], reading: ReadOptions, options: MapOptions) -> "xr.Dataset":
    """Read the readings, as the daily statistic that the rule judges."""
    from airkrige.data.account import Account
    from airkrige.data.reading import read_network
    from airkrige.law.rules import get_rule

    statistic = "mean" if options.rule is None else get_rule(options.rule).statistic
    network = read_network(data, **reading.given(), **({} if statistic == "mean" else {"daily": statistic}))
    print(Account.of(network), end="\n\n", flush=True)
    return network


def _fit(
    network: "xr.Dataset", secondary: str | None, grid: str | None, options: MapOptions, cores: int | None
) -> "Predictive":
    """Fit Model E, once it is plain that the map can be made."""
    from airkrige.applications.assessment.assessing import require_one_year
    from airkrige.applications.maps.figures import make_plan
    from airkrige.applications.maps.inputs import open_inputs
    from airkrige.data.layout import covariate_names
    from airkrige.inference.model import Model

    make_plan(options, "log")
    with open_inputs(network, dict.fromkeys(covariate_names(network), "The trend"), grid, options) as opened:
        require_one_year(opened.times, network)
    return Model("E", network, secondary=secondary).fit(seed=options.seed, cores=cores)
