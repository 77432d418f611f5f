"""`airkrige compare`: fit several models, and say which to use."""

import sys
from pathlib import Path

from airkrige.cli.shared import FITTING, READING, SCORING, Fitting, Reading, Scoring


def compare(
    data: list[str],
    /,
    *,
    out: Path,
    models: str = "A1,A2,A3-1,A3-2,B,C,D,E",
    overwrite: bool = False,
    cores: int | None = None,
    scheduler: str | None = None,
    fitting: Fitting = FITTING,
    scoring: Scoring = SCORING,
    reading: Reading = READING,
) -> int:
    """Fit several models, score them on held-out readings, and say which to use.

    Parameters
    ----------
    data
        One or more files, or lombardy or piemonte.
    out
        Folder to write the tables, the fits and the report to.
    models
        Models to compare. B-static is another.
    overwrite
        Replace the results of an earlier run in that folder.
    cores
        Most cores to use. By default, all.
    scheduler
        Address of a Dask scheduler to fit on.
    """
    from airkrige import runs
    from airkrige.cluster import open_executor
    from airkrige.data.account import Account
    from airkrige.data.formats.staging import file_set
    from airkrige.data.options import shareable
    from airkrige.evaluation import compare as comparing
    from airkrige.evaluation.comparison.outputs import REPORT, comparison_files, warn_of_other_fits
    from airkrige.evaluation.comparison.plan import model_arguments
    from airkrige.evaluation.comparison.running import ModelRun
    from airkrige.evaluation.comparison.secondary import informed_name
    from airkrige.inference.secondary import secondary_network

    names, written = list(model_arguments(models, {})), list[str]()
    paths, inputs = comparison_files(out, names), [*runs.files_read(data, reading, scoring), fitting.secondary]
    with file_set(out, paths, overwrite=overwrite, inputs=inputs, keep_unfinished=True) as files:
        network, validation = runs.load(data, reading, scoring)
        print(Account.of(network), end="\n\n", flush=True)
        arguments = runs.compare_arguments(fitting, scoring, validation)
        fitted = list(names)
        if fitting.secondary is not None:
            arguments["secondary"] = secondary_network(fitting.secondary, network)
            fitted += [informed_name(name, arguments["secondary"], network) for name in names]
            files.add(comparison_files(out, fitted))

        def keep(model: ModelRun) -> None:
            model.save(files.stage)
            written.append(model.name)

        try:
            with open_executor(scheduler) as executor:
                comparison = comparing.compare(
                    network, models=names, executor=executor, cores=cores, on_finish=keep, **arguments
                )
            print(comparison, flush=True)
            words = ["compare", *map(shareable, data), "--models", ",".join(names), "--out", shareable(out)]
            comparing.write_verdict(comparison, files.stage, runs.command_line(words, fitting, scoring, reading))
        except BaseException:
            if written:
                print(f"Stopped. The finished models are in {files.stage}: {', '.join(written)}", file=sys.stderr)
            raise
    warn_of_other_fits(out, fitted)
    print(f"\nWrote the tables and fits to {out}. Open {out / REPORT}")
    return 1 if comparison.failures or comparison.problems else 0
