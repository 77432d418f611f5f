"""`airkrige predict`: predict from a saved fit."""

from pathlib import Path

from airkrige.cli.shared import READING, Reading, fitted_layers


def predict(
    fit: Path,
    sites: list[str],
    /,
    *,
    out: Path,
    noise: bool = True,
    limit: float | None = None,
    level: float = 0.95,
    newer: str | None = None,
    secondary: str | None = None,
    overwrite: bool = False,
    cores: int | None = None,
    scheduler: str | None = None,
    reading: Reading = READING,
) -> int:
    """Predict from a saved fit at any sites, on days of its period or after it.

    Parameters
    ----------
    fit
        A fit.nc that fit or compare wrote.
    sites
        Files of positions and covariates, or lombardy or piemonte for their validation stations.
    out
        CSV file to write.
    noise
        Predict a measurement; with --no-noise, the true concentration.
    limit
        Concentration. Adds the column prob_exceed, the probability of lying above it.
    level
        Probability that the interval from lower to upper holds.
    newer
        File of newer or revised readings to take in first, with no refit.
    secondary
        Newer readings of the fit's secondary pollutant: its name in that file, as in PM10, or a file of its own.
    overwrite
        Replace the output file if it exists.
    cores
        Most cores to use. By default, all.
    scheduler
        Address of a Dask scheduler to compute the neighbourhoods of a large network.
    """

    from airkrige.base.errors import ConvergenceWarning, warn
    from airkrige.base.names import counted
    from airkrige.cluster import open_executor
    from airkrige.data.formats.staging import file_set
    from airkrige.data.formats.writing import write_table
    from airkrige.data.reading import read_sites
    from airkrige.evaluation.comparison.outputs import prediction_table
    from airkrige.inference.loading import load_fit
    from airkrige.inference.prediction.horizon import Horizon

    inputs = [fit, *sites, newer, secondary, *reading.files()]
    with file_set(out.parent, [out], overwrite=overwrite, inputs=inputs) as files:
        loaded = load_fit(fit)
        if newer is not None or secondary is not None:
            loaded = loaded.update(newer, secondary=secondary, layers=fitted_layers(loaded.network, reading))
        places = read_sites(sites, loaded.network, **reading.given())
        with open_executor(scheduler) as executor:
            prediction = loaded.predict(
                places, noise=noise, limit=limit, level=level, executor=executor, cores=cores, progress=True
            )
        table = prediction_table(prediction, places)
        more = [name for name in ("extrapolated", "steps_ahead", "prob_exceed") if name in prediction]
        table[more] = prediction[more].to_dataframe(["station", "time"])[more].astype({"extrapolated": int})
        write_table(table, files.staged(out))
    if missing := int(prediction["mean"].isnull().sum()):
        warn(f"{missing:,} of {prediction['mean'].size:,} station-days have no prediction: they lack a covariate.")
    print(f"Wrote {counted(len(table), 'row')} for {counted(places.sizes['station'], 'site')} to {out}")
    for note in Horizon.of(loaded.internal, loaded.network, places.time.values).notes:
        print(note)
    if not loaded.converged:
        warn(f"The fit has not converged: {'; '.join(loaded.problems)}.", ConvergenceWarning)
    return 0 if loaded.converged else 1
