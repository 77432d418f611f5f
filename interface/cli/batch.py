"""`airkrige batch`: run the jobs of a job file."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd


def batch(
    jobs: Path,
    /,
    *,
    out: Path,
    scheduler: str | None = None,
    cores: int | None = None,
    dry_run: bool = False,
    redo: bool = False,
    overwrite: bool = False,
) -> int:
    """Run many fits, comparisons and maps, and gather one table. A rerun skips the finished ones.

    Parameters
    ----------
    jobs
        TOML file of data sets, periods, models and settings.
    out
        Folder for results.csv and for each job's files.
    scheduler
        Address of a Dask scheduler to run the jobs on.
    cores
        Most cores of this machine to use. By default, all.
    dry_run
        Only list the jobs, with their estimated memory.
    redo
        Run finished jobs again too.
    overwrite
        Replace a results.csv that was edited, or that no batch wrote.
    """
    from airkrige.batch.run import run_batch

    try:
        table = run_batch(jobs, out, executor=scheduler, cores=cores, dry_run=dry_run, redo=redo, overwrite=overwrite)
    except KeyboardInterrupt:
        print("Stopped. Finished jobs are kept, and the same command does the rest.", file=sys.stderr)
        raise
    return _show_plan(table) if dry_run else _show_results(table, out)


def _show_plan(plan: "pd.DataFrame") -> int:
    from airkrige.base.machine import as_size
    from airkrige.base.names import counted

    width = max(map(len, plan["job"]))
    print(f"{'job':{width}}  action  {'memory':>8}  reason")
    for row in plan.to_dict("records"):
        memory = as_size(row["memory"]) if row["action"] == "run" else ""
        print(f"{row['job']:{width}}  {row['action']:6}  {memory:>8}  {row['reason']}")
    run, skip, fail = (plan[plan["action"] == action] for action in ("run", "skip", "fail"))
    print(f"\n{counted(len(plan), 'job')}: {len(run):,} to run, {len(skip):,} finished, {len(fail):,} that would fail.")
    if len(run):
        print(f"Each worker needs up to {as_size(run['memory'].max())}.")
    return 1 if len(fail) else 0


def _show_results(table: "pd.DataFrame", out: Path) -> int:
    from airkrige.base.names import counted, listing
    from airkrige.batch.table import TABLE

    jobs = table.drop_duplicates("job")
    troubled = jobs[jobs["status"] != "done"]
    for (status, cause), same in troubled.groupby(["status", "cause"], sort=False):
        print(f"{str(status).upper()} {listing(same['job'])}: {cause}", file=sys.stderr)
    counts = ", ".join(f"{count:,} {status}" for status, count in jobs["status"].value_counts().items())
    print(f"{counted(len(jobs), 'job')}: {counts}. Wrote {out / TABLE}")
    return int((troubled["status"] != "skipped").any())
