"""Threads keep their warnings apart, and leave the process's settings as they found them."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import threadpool_info

from airkrige.base.errors import ConvergenceWarning, DataWarning, collect_warnings, ignore_warnings, warn
from airkrige.base.threads import remembers_last, spare_map, thread_map, thread_stream


def overlap(context, inside=lambda number: None, patience=60):
    """Enter a context on two threads and leave it in the same order, which defeats saving and restoring."""
    entered, left = [threading.Event(), threading.Event()], threading.Event()

    def visit(number):
        assert not number or entered[0].wait(60)
        with context() as given:
            entered[number].set()
            (left if number else entered[1]).wait(patience)
            inside(number)
        left.set()
        return given

    with ThreadPoolExecutor(2) as pool:
        return list(pool.map(visit, range(2)))


def test_each_thread_collects_its_own_warnings_and_later_ones_are_shown():
    collected = overlap(collect_warnings, lambda number: warn(f"of {number}"))
    assert [list(map(str, each)) for each in collected] == [["of 0"], ["of 1"]]
    with pytest.warns(DataWarning, match="afterwards"):
        warn("afterwards")


def test_a_warning_goes_to_the_innermost_collector_of_its_kind_even_from_helper_threads():
    with collect_warnings() as outer, collect_warnings(DataWarning) as inner, thread_map(2) as mapper:
        mapper(warn, ["data", "chains"], [DataWarning, ConvergenceWarning])
    assert (list(map(str, inner)), list(map(str, outer))) == (["data"], ["chains"])


@pytest.mark.filterwarnings("error")
def test_a_library_warning_is_ignored_only_meanwhile():
    before = list(warnings.filters)
    overlap(lambda: ignore_warnings("glyph"), lambda number: warnings.warn("Glyph 7", stacklevel=1))
    assert warnings.filters == before
    with ignore_warnings("glyph"), pytest.raises(UserWarning):
        warnings.warn("Another", stacklevel=1)


def test_blas_gets_its_threads_back():
    def counts():
        return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}

    before = counts()
    overlap(lambda: thread_map(1))
    assert counts() == before
    with thread_map(2) as mapper:
        assert mapper(lambda _: counts(), range(2)) == [{1}, {1}]
    assert counts() == before


def test_pytensor_keeps_its_configuration():
    from pytensor import config

    from airkrige.models.graphs import no_compiler

    before, seen = (config.cxx, config.mode), []
    overlap(no_compiler, lambda number: seen.append(config.cxx), patience=0.2)
    assert seen == ["", ""] and (config.cxx, config.mode) == before


def test_parts_of_a_lone_task_take_the_idle_threads():
    def threads_of_parts(_):
        return set(spare_map(lambda _: threading.get_ident(), range(3))) - {threading.get_ident()}

    with thread_map(2) as mapper:
        assert all(mapper(threads_of_parts, range(1)))
        assert not any(mapper(threads_of_parts, range(3)))
    assert not threads_of_parts(0)


def test_a_remembered_result_needs_the_very_same_arguments_and_thread():
    class Counter:
        calls = 0

        @remembers_last
        def count(self, _):
            self.calls += 1
            return self.calls

    counter, one, other = Counter(), [], []
    assert [counter.count(each) for each in (one, one, other, one)] == [1, 1, 2, 3]
    assert list(thread_stream(1, [lambda: counter.count(one)])) == [4]
