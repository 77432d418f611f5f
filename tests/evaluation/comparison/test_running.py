from types import SimpleNamespace

import pytest

from airkrige.base.runtime.scheduler import Result
from airkrige.evaluation.comparison import running
from airkrige.evaluation.comparison.plan import ComparisonPlan
from airkrige.evaluation.validation.schemes import Scheme, Split
from airkrige.models.ops.solver import Cost

SECONDS = {"expensive": 500, "middling": 40, "cheap": 10, "fair": 20}


@pytest.fixture
def run(monkeypatch, simulated):
    """Run two folds of each model on a clock of our own, on which a fit takes `slowness` times its estimate."""
    network = simulated(4, 10)
    scheme = Scheme("folds", [Split(network)] * 2, network, "")
    costs = {name: Cost(seconds, 1e6) for name, seconds in SECONDS.items()}

    def go(budget, slowness=1, refusals=None):
        plan = ComparisonPlan(scheme, None, {name: {"name": name} for name in SECONDS}, costs, refusals or {})
        clock, done = [0.0], []

        def fit_split(model, *_):
            clock[0] += slowness * SECONDS[model["name"]]
            return Result("done")

        monkeypatch.setattr(running, "fit_split", fit_split)
        monkeypatch.setattr(running, "time", SimpleNamespace(monotonic=lambda: clock[0]))
        skipped = running.run_models(plan, {}, lambda name, _: done.append(name), cores=1, progress=True, budget=budget)
        return done, skipped

    return go


def test_a_budget_runs_the_cheapest_first_and_skips_by_the_time_that_is_left(run):
    assert run(150) == (["cheap", "fair", "middling"], {"expensive": 1000})
    assert run(150, slowness=2) == (["cheap", "fair"], {"expensive": 1000, "middling": 80})
    assert run(5) == ([], {name: 2 * seconds for name, seconds in SECONDS.items()})


def test_with_no_budget_every_model_runs_and_the_long_fits_are_named_first(run, capsys):
    assert run(None) == (["cheap", "fair", "middling", "expensive"], {})
    assert capsys.readouterr().err.splitlines() == [
        "Model expensive needs about 8 minutes on one core for each fit.",
        "Model middling needs about 40 s on one core for each fit.",
    ]


def test_refused_and_skipped_models_are_named_before_any_fit(run, capsys):
    assert run(150, refusals={"huge": "It needs 9 GB."})[0][0] == "huge"
    said = " ".join(capsys.readouterr().err.split())
    assert "Model huge is refused. It needs 9 GB. Model expensive is skipped. It would take about 17 minutes" in said
    assert said.index("is skipped") < said.index("Model middling needs")
