"""Estimates follow the machine's pace, and the choice of sampler does not."""

import itertools

import pytest
from synthetic import simulated_network

import airkrige as ak
from airkrige.base.runtime import progress
from airkrige.evaluation.comparison.plan import plan_comparison


def test_estimates_scale_with_the_pace(monkeypatch):
    network = simulated_network("C")
    usual = plan_comparison(network, "A1,C", {}).cost
    monkeypatch.setenv("AIRKRIGE_PACE", "3")
    assert plan_comparison(network, "A1,C", {}).cost == pytest.approx((3 * usual.seconds, usual.memory))


def test_the_quickest_trial_sets_the_pace(monkeypatch):
    ticks = itertools.accumulate(itertools.cycle(progress._SECONDS * times for times in (0, 9, 0, 2)))
    monkeypatch.setattr(progress.time, "perf_counter", lambda: next(ticks))
    assert progress._measured_pace.__wrapped__() == pytest.approx(2)


@pytest.mark.parametrize("given", ["fast", "0", "nan", "inf"])
def test_a_pace_that_makes_no_sense_is_refused(given, monkeypatch):
    monkeypatch.setenv("AIRKRIGE_PACE", given)
    with pytest.raises(ak.InputError, match="AIRKRIGE_PACE"):
        progress.pace()
