"""The scheduler, in this process, on real worker processes and on executors."""

import os
import threading
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from functools import partial
from pathlib import Path

import psutil
import pytest

from airkrige.base import machine
from airkrige.base.errors import ConvergenceWarning, DataWarning, InputError, OverBudget, warn
from airkrige.base.runtime.progress import progress_bar
from airkrige.base.runtime.scheduler import Result, Task, WorkerLost, attempt, run_tasks, schedule


def run(tasks, **where):
    with schedule(tasks, **where) as ended:
        return dict(ended)


@pytest.fixture(params=["here", "processes", "executor"])
def one_worker(request):
    with ThreadPoolExecutor(1) as pool:
        yield {"here": {}, "processes": {"processes": 1}, "executor": {"executor": pool, "backlog": False}}[
            request.param
        ]


def test_results_errors_and_skips(one_worker):
    arguments = {"good": lambda: "1", "bad": lambda: "x", "skipped": lambda: None, "unready": lambda: 1 / 0}
    ended = run([Task(key, int, argument) for key, argument in arguments.items()], **one_worker)
    assert ended.pop("good") == 1
    assert {key: type(error) for key, error in ended.items()} == {"bad": ValueError, "unready": ZeroDivisionError}


def test_every_way_to_end_gives_a_result_with_its_cause_and_warnings():
    def work(error):
        for category in (DataWarning, DataWarning, ConvergenceWarning):
            warn(category.__name__, category)
        if error:
            raise error
        return Result("done", value=7)

    errors = {"good": None, "refused": InputError("No."), "late": OverBudget("No time."), "bug": KeyError("k")}
    tasks = [Task(key, attempt, lambda error=error: partial(work, error)) for key, error in errors.items()]
    ended = {}
    with progress_bar("", show=False) as bar:
        run_tasks([*tasks, Task("unready", attempt, lambda: 1 / 0)], ended.__setitem__, bar)
    assert [(each.status, each.cause.partition(":")[0], each.value) for each in ended.values()] == [
        ("done", "", 7),
        ("failed", "No.", None),
        ("skipped", "No time.", None),
        ("failed", "KeyError", None),
        ("failed", "ZeroDivisionError", None),
    ]
    assert "(at test_scheduler.py:" in ended["bug"].cause
    assert all(ended[key].warnings == ["DataWarning"] for key in errors)


def test_a_task_is_drawn_only_once_the_one_before_has_ended(one_worker, tmp_path):
    def tasks():
        for number in range(4):
            assert len(list(tmp_path.iterdir())) == number
            yield Task(number, os.mkdir, lambda number=number: tmp_path / str(number))

    assert list(run(tasks(), **one_worker)) == [0, 1, 2, 3]


def test_results_come_as_they_end_and_leaving_cancels_the_queue():
    release, begun = threading.Event(), []

    def work(name):
        begun.append(name)
        return name == "quick" or release.wait(60)

    tasks = [Task(name, work, lambda name=name: name) for name in ("slow", "quick", "c", "d", "e", "f")]
    with ThreadPoolExecutor(2) as pool:
        with schedule(tasks, executor=pool) as ended:
            assert next(ended) == ("quick", True)
        release.set()
    assert set(begun) <= {"slow", "quick", "c"}


def test_an_interrupt_leaves_no_worker():
    tasks = [Task("quick", lambda _: os.getpid(), int), Task("endless", lambda _: threading.Event().wait(), int)]
    with pytest.raises(KeyboardInterrupt), schedule(tasks, processes=1) as ended:
        _, worker = next(ended)
        raise KeyboardInterrupt
    assert not psutil.pid_exists(worker)


def test_a_task_that_kills_its_worker_twice_fails_and_costs_no_other(tmp_path):
    # Defined here, it travels by value, so the workers start without importing this module.
    def work(argument):
        name, deaths = argument
        with (log := Path(tmp_path, name)).open("a") as file:
            file.write("x")
        if len(log.read_text()) <= deaths:
            os._exit(9)
        return os.getpid()

    deaths = {"a": 0, "unlucky": 1, "b": 0, "killer": 9, "c": 0, "d": 0}
    ended = run([Task(name, work, lambda name=name: (name, deaths[name])) for name in deaths], processes=2)
    assert isinstance(lost := ended.pop("killer"), WorkerLost) and "died twice" in str(lost)
    attempts = {path.name: len(path.read_text()) for path in tmp_path.iterdir()}
    assert attempts == {"a": 1, "unlucky": 2, "b": 1, "killer": 2, "c": 1, "d": 1}
    assert len(ended) == 5 and not any(map(psutil.pid_exists, ended.values()))


@pytest.mark.parametrize(("memory", "workers"), [(1.0, 2), (6.0, 1), (50.0, 1)])
def test_workers_are_reused_and_limited_by_memory(memory, workers, monkeypatch):
    monkeypatch.setattr(machine, "available_memory", lambda: 10.0)
    tasks = [Task(number, lambda _: os.getpid(), int, memory) for number in range(6)]
    assert len(set(run(tasks, processes=2).values())) == workers


def test_an_executor_that_cancels_or_refuses_fails_the_tasks_with_a_cause():
    class Failing(Executor):
        def submit(self, function, refuse):
            if refuse:
                raise RuntimeError("closed")
            (future := Future()).cancel()
            future.set_running_or_notify_cancel()
            return future

    ended = run([Task("cancelled", abs, lambda: False), Task("refused", abs, lambda: True)], executor=Failing())
    assert "scheduler went away" in str(ended["cancelled"]) and str(ended["refused"]) == "closed"
