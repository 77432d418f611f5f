"""The one scheduler of comparisons, maps and batches: in this process, on local processes, or on a given executor."""

import time
import traceback
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Executor, Future, wait
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path
from typing import Any, Generic, TypeVar

from airkrige.base import machine
from airkrige.base.errors import DataWarning, FitError, InputError, OverBudget, collect_warnings
from airkrige.base.runtime.executors import as_executor, local_pool, worker_threads
from airkrige.base.runtime.progress import Bar

# Tasks in flight on an executor that does not say how many workers it has.
_UNKNOWN_CAPACITY = 32
# Seconds between looks at a cluster, which can gain workers while every task is still running.
_LOOK_AGAIN = 2.0

DONE, UNCONVERGED, FAILED, SKIPPED = "done", "unconverged", "failed", "skipped"

Value = TypeVar("Value")
Ended = Generator[tuple[Any, Any], None, None]


class WorkerLost(FitError):
    """A task was cancelled, or its worker died. The message is for the user."""


@dataclass(eq=False)
class Task:
    """A call of `function` on what `argument` returns, which needs about `memory` bytes.

    `argument` is called in this process, only when the task's turn has come, and again if the task is tried again.
    If it returns None the task is skipped, and yields nothing.
    """

    key: Any
    function: Callable[[Any], Any]
    argument: Callable[[], Any]
    memory: float = 0.0
    deaths: int = field(default=0, init=False)


@dataclass(frozen=True)
class Result(Generic[Value]):
    """How a task of a comparison or of a batch ended. One that failed has a `cause`, and may still have a `value`."""

    status: str
    cause: str = ""
    value: Value | None = None
    warnings: Sequence[str] = ()
    seconds: float | None = None


def attempt(call: Callable[[], Result[Value]]) -> Result[Value]:
    """Make a call on a worker, and time it. Errors and warnings come back as text, which any process can unpickle."""
    started = time.perf_counter()
    with collect_warnings() as caught:
        try:
            result = call()
        except Exception as error:
            result = failure(error)
    # The fit itself says whether it converged.
    warnings = list(dict.fromkeys(str(each) for each in caught if isinstance(each, DataWarning)))
    return replace(result, warnings=warnings, seconds=time.perf_counter() - started)


def failure(error: BaseException, value: Value | None = None) -> Result[Value]:
    """Return the result of a task that met this error, with whatever `value` it had made by then."""
    return Result(SKIPPED if isinstance(error, OverBudget) else FAILED, explain(error), value)


def explain(error: BaseException) -> str:
    """Return an error as one message. One that was not written for users also gives its type and where it arose."""
    if isinstance(error, InputError | FitError):
        return str(error)
    frames = traceback.extract_tb(error.__traceback__)
    where = f" (at {Path(frames[-1].filename).name}:{frames[-1].lineno})" if frames else ""
    return f"{type(error).__name__}: {error}{where}"


def run_tasks(tasks: Sequence[Task], finish: Callable[[Any, Result[Any]], None], bar: Bar, **where: Any) -> None:
    """Run tasks that return a `Result`, and give each key and result to `finish`. `where` is as for `schedule`."""
    bar.stage("running", len(tasks), time_left=True)
    with schedule(tasks, **where) as ended:
        for key, result in ended:
            finish(key, result if isinstance(result, Result) else failure(result))
            bar.advance()


def schedule(
    tasks: Iterable[Task], *, executor: Any = None, processes: int = 0, backlog: bool = True
) -> closing[Ended]:
    """Return a context that gives each task's key with its result, or with its exception, as they end.

    Tasks start in the order given, and are drawn from `tasks` only as workers come free. Leaving the block, as on
    Ctrl-C, kills the local processes and cancels what an executor has not begun.

    Parameters
    ----------
    executor
        A Dask client or a `concurrent.futures.Executor`, which stays its owner's.
    processes
        With no executor, the most worker processes to start: fewer run while their tasks would not fit in memory
        together, and a task whose worker dies is tried once more, alone. With 0, tasks run in this process.
    backlog
        Queue a second task for each of an executor's workers. That leaves none idle, and lets an adaptive cluster
        grow. But a task's `argument` is then called some time before the task starts.
    """
    if executor is not None:
        return closing(_on_workers(iter(tasks), executor, 2 if backlog else 1))
    return closing(_on_workers(iter(tasks), _Processes(processes), 1) if processes else _here(tasks))


def _here(tasks: Iterable[Task]) -> Ended:
    for task in tasks:
        try:
            if (argument := task.argument()) is None:
                continue
            outcome = task.function(argument)
        except Exception as error:
            outcome = error
        yield task.key, outcome


class _Processes(ExitStack):
    """An executor of loky's workers. Each has a pool to itself, since one that dies ends every task of its pool."""

    def __init__(self, count: int) -> None:
        super().__init__()
        self._max_workers = count
        self._latest: dict[Executor, Future[Any]] = {}

    def submit(self, function: Callable[[Any], Any], argument: Any) -> Future[Any]:
        for pool in [pool for pool, future in self._latest.items() if future.done()]:
            with suppress(BrokenExecutor):
                self._latest[pool] = pool.submit(function, argument)
                return self._latest[pool]
        pool = self.enter_context(local_pool(1))
        self._latest[pool] = pool.submit(function, argument)
        return self._latest[pool]


def _on_workers(tasks: Iterator[Task], given: Any, depth: int) -> Ended:
    """Keep `depth` tasks in flight for each worker."""
    executor: Any = as_executor(given)
    # Other workers' memory is unknown, and Dask itself retries the tasks of one that dies.
    local, memory = isinstance(given, _Processes), machine.available_memory()
    waiting: deque[Task] = deque()
    running: dict[Future[Any], Task] = {}

    def crowded(together: list[Task]) -> bool:
        # A worker usually dies for lack of memory, so a second attempt has the machine to itself.
        return sum(task.memory for task in together) > memory or any(task.deaths for task in together)

    def fill() -> None:
        threads = worker_threads(given)
        while len(running) < (_UNKNOWN_CAPACITY if threads is None else depth * max(1, sum(threads))):
            waiting.extend(islice(tasks, 0 if waiting else 1))
            if not waiting or (local and running and crowded([waiting[0], *running.values()])):
                return
            task = waiting.popleft()
            try:
                if (argument := task.argument()) is not None:
                    running[executor.submit(task.function, argument)] = task
            except Exception as error:
                failed: Future[Any] = Future()
                failed.set_exception(error)
                running[failed] = task

    try:
        fill()
        while running:
            done = wait(running, _LOOK_AGAIN, FIRST_COMPLETED).done
            for future in [future for future in running if future in done]:
                task = running.pop(future)
                error = CancelledError() if future.cancelled() else future.exception()
                if local and isinstance(error, BrokenExecutor):
                    task.deaths += 1
                    if task.deaths == 1:
                        waiting.appendleft(task)
                        continue
                fill()  # The worker need not wait while its result is written.
                yield task.key, future.result() if error is None else _in_plain_words(error, task)
            fill()
    finally:
        if local:
            given.close()
        else:
            for future in running:
                future.cancel()


def _in_plain_words(error: BaseException, task: Task) -> BaseException:
    if isinstance(error, CancelledError):
        return WorkerLost("It was cancelled, or the scheduler went away. Check the cluster, and run it again.")
    if isinstance(error, BrokenExecutor) or type(error).__name__ == "KilledWorker":
        return WorkerLost(
            f"Its worker process died{' twice' * (task.deaths > 1)}, as happens when memory runs out. "
            "Give it more memory, a shorter period or a cheaper model."
        )
    return error
