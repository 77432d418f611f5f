"""`airkrige fit`: fit one model, and save it."""

from pathlib import Path

from airkrige.cli.shared import FITTING, READING, SCORING, Fitting, Reading, Scoring


def fit(
    data: list[str],
    /,
    *,
    out: Path,
    model: str = "E",
    overwrite: bool = False,
    cores: int | None = None,
    fitting: Fitting = FITTING,
    scoring: Scoring = SCORING,
    reading: Reading = READING,
) -> int:
    """Fit one model, save it, and score it on held-out readings.

    Parameters
    ----------
    data
        One or more files, or lombardy or piemonte.
    out
        Folder in which to make the model's folder.
    model
        A1, A2, A3-1, A3-2, B, B-static, C, D or E.
    overwrite
        Replace an earlier fit of this model in that folder.
    cores
        Most cores to use. By default, all.
    """
    from airkrige import runs
    from airkrige.data.account import Account
    from airkrige.data.formats.staging import file_set
    from airkrige.evaluation.compare import compare
    from airkrige.evaluation.comparison.outputs import model_files, model_folder
    from airkrige.evaluation.comparison.plan import one_model_alone
    from airkrige.evaluation.comparison.summary import one_model
    from airkrige.models.catalogue import canonical_name

    name = canonical_name(model)
    paths, inputs = model_files(out, [name]), [*runs.files_read(data, reading, scoring), fitting.secondary]
    with file_set(out, paths, overwrite=overwrite, inputs=inputs, keep_unfinished=True) as files:
        network, validation = runs.load(data, reading, scoring)
        print(Account.of(network), end="\n\n", flush=True)
        arguments = one_model_alone(name, runs.compare_arguments(fitting, scoring, validation))
        result = compare(network, cores=cores, on_finish=lambda run: run.save(files.stage), **arguments)
    print(f"{one_model(result)}\n\nWrote {model_folder(out, name)}")
    return 1 if result.problems else 0
