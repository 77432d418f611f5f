"""`airkrige assess`: a year's assessment against a limit value."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import Group, Parameter

from airkrige.applications.maps.options import MapFiles, MapOptions, Switch
from airkrige.base.errors import ConvergenceWarning, DataWarning, InputError, collect_warnings, warn
from airkrige.data.options import ReadOptions
from airkrige.map_flags import MapFlags

if TYPE_CHECKING:
    import xarray as xr

    from airkrige.inference.predictive import Predictive


_NO_FLAG = Parameter(parse=False)


@dataclass(frozen=True)
class _Reading(ReadOptions):
    # These choose the period that is assessed. Earlier readings are still read, for the objectives that need them.
    start: Annotated[str | None, _NO_FLAG] = None
    end: Annotated[str | None, _NO_FLAG] = None


@dataclass(frozen=True, kw_only=True)
class AssessFlags(MapFlags):
    """The flags of `map`, as an assessment takes them. Here --daily is an option of reading."""

    daily: Annotated[bool, _NO_FLAG] = False
    date: Annotated[tuple[str, ...], _NO_FLAG] = ()
    by_year: Annotated[bool, _NO_FLAG] = False
    reading: Annotated[_Reading, Parameter(name="*", group=Group("Reading", sort_key=3))] = _Reading()  # type: ignore[assignment]


_FLAT = Parameter(name="*")
_FLAGS, _FILES = AssessFlags(), MapFiles()


def assess(
    data: list[str],
    /,
    *,
    out: Path,
    year: int | None = None,
    grid: str | None = None,
    secondary: str | None = None,
    map_daily: Switch = False,
    flags: Annotated[AssessFlags, _FLAT] = _FLAGS,
    files: Annotated[MapFiles, _FLAT] = _FILES,
    overwrite: Switch = False,
    cores: int | None = None,
    scheduler: str | None = None,
) -> int:
    """Judge each station against a rule, with a page to sign. With zones, also map a year and judge each zone.

    Parameters
    ----------
    data
        Readings, as files or lombardy-2019, to which Model E is fitted if there are zones. Or a saved fit.nc.
    out
        Folder to write to.
    year
        Year to assess. By default, each year for stations alone, and the last whole year with zones.
    grid
        NetCDF file, GeoTIFF or table of the cells' covariates. Leave it out to have a grid built.
    secondary
        Second pollutant that informs the fit: its name in the same files, as in PM10, or a file of its own.
    map_daily
        Keep the figures of each step in the map's file too.
    overwrite
        Replace an earlier assessment in that folder.
    cores
        Most cores to use. By default, all.
    scheduler
        Address of a Dask scheduler to make the map.
    """
    from airkrige.applications.assessment.files import FILES, write_assessment
    from airkrige.applications.assessment.measured import judge_readings, names_region
    from airkrige.data.account import Account
    from airkrige.data.formats.staging import file_set
    from airkrige.data.measured import as_measured
    from airkrige.data.reading import read_network

    reading = flags.reading
    options = replace(replace(flags, reading=replace(reading, daily=None)).options(), daily=map_daily)
    if saved := _saved_fit(data):
        from airkrige.inference.readings import measured_of

        if secondary is not None or reading.daily is not None:
            raise InputError("A saved fit has its own `secondary` and `daily`. Leave that out, or give the readings.")
        network, measured = saved.network, measured_of(saved)
    else:
        # The options of reading were for the readings. Only the layers serve the map too.
        network, options = read_network(data, **reading.given()), replace(options, reading=ReadOptions())
        print(Account.of(network), end="\n\n", flush=True)
        measured = as_measured(network)
    is_mapped = names_region(network, grid, options)
    found = judge_readings(measured, network, options.rule, year, options.start, options.end, every_year=not is_mapped)
    sources, paths = [*data, *reading.files(), secondary, options.rule], [out / name for name in FILES]
    if not is_mapped:
        with file_set(out, paths, overwrite=overwrite, inputs=sources) as outputs:
            lines = write_assessment(found.marked(), outputs.stage, files)
        print("\n".join([*lines, f"Wrote: {out / 'assessment.html'}, with its tables beside it"]))
        return 0

    from airkrige.applications.assessment import assessing
    from airkrige.applications.assessment.files import check_files
    from airkrige.applications.assessment.stations import LEFT_OUT_DRAWS
    from airkrige.applications.maps.inputs import files_read
    from airkrige.cluster import open_executor
    from airkrige.inference.prediction.reuse import to_be_scored

    if not saved:
        if daily := assessing.daily_to_read(found, reading.daily):
            with collect_warnings(DataWarning):  # The first reading gave them.
                network = read_network(data, **reading.given(), daily=daily)
        network = assessing.to_fit(network, found)
    sources += files_read(network, options, grid, *data)
    options = assessing.assessment_options(network, grid, assessing.over(found.period, options))
    check_files(files, network.attrs["crs"])
    with (
        file_set(out, paths + ([] if saved else [out / "fit.nc"]), overwrite=overwrite, inputs=sources) as outputs,
        open_executor(scheduler=scheduler) as executor,
        to_be_scored(LEFT_OUT_DRAWS),
    ):
        fit = saved or _fit(network, secondary, grid, options, cores)
        mapped = assessing.add_model(found, fit, grid, options, cores, executor=executor, progress=True)
        lines = write_assessment(mapped, outputs.stage, files)
        if not saved:
            fit.save(outputs.stage / "fit.nc")
    print("\n".join([*lines, f"Wrote: {out / 'assessment.html'}, with its tables and maps beside it"]))
    if not fit.converged:
        warn(f"The fit has not converged: {'; '.join(fit.problems)}.", ConvergenceWarning)
    return 0 if fit.converged else 1


def _saved_fit(data: list[str]) -> "Predictive | None":
    if len(data) > 1 or not _is_fit(data[0]):
        return None
    from airkrige.inference.loading import load_fit

    return load_fit(data[0])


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


def _fit(
    network: "xr.Dataset", secondary: str | None, grid: str | None, options: MapOptions, cores: int | None
) -> "Predictive":
    """Fit Model E, once it is plain that the map can be made."""
    from airkrige.applications.assessment.assessing import reference_level
    from airkrige.applications.assessment.unasked import said, with_unasked
    from airkrige.applications.maps.inputs import open_inputs
    from airkrige.applications.maps.zone_draws import require_draws
    from airkrige.data.layout import covariate_names
    from airkrige.inference.model import Model
    from airkrige.inference.secondary import secondary_network

    other = None if secondary is None else secondary_network(secondary, network)
    network, other = with_unasked(network, other, grid, options)
    print(*said(network), sep="\n", flush=True)
    names = covariate_names(network)
    needed = [name for name in names if name not in (reference_level(network, names) or ())]
    with open_inputs(network, dict.fromkeys(needed, "The trend"), grid, options) as opened:
        require_draws(min(options.zone_cells, opened.active.sum()), len(opened.times), options.draws)
    return Model("E", network, secondary=other).fit(seed=options.seed, cores=cores)
