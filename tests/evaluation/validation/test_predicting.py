from dataclasses import replace

import numpy as np
import pytest
from synthetic import fixed_fit, simulated_network

import airkrige as ak
from airkrige.base.errors import DataWarning, InputError
from airkrige.evaluation.validation.predicting import ahead, at_sites, left_out
from airkrige.evaluation.validation.schemes import make_scheme
from airkrige.inference.prediction import leave_out

NETWORK = simulated_network("D", stations=7, days=12)


def test_a_reading_that_the_fit_set_aside_is_predicted_from_the_other_stations():
    raw = NETWORK.copy(deep=True)
    raw["value"][4, 2] = raw["value"][:, 5] = 0
    kept = raw.assign(value=raw.value.where(raw.value > 0))
    found = left_out(fixed_fit("D", kept, beta=[3.5], trend="1"), raw, 1, 0)
    assert (found.prediction["mean"].notnull() == raw.value.notnull()).all()
    for station in (1, 2, 5):
        others, own = kept.drop_isel(station=station), raw.isel(station=[station])
        refitted = at_sites(fixed_fit("D", others, beta=[3.5], trend="1"), own, 1, 1)
        expected = refitted.prediction["upper"].where(own.value.notnull())[:, 0]
        np.testing.assert_allclose(found.prediction["upper"][:, station], expected, rtol=1e-6)
        ours, theirs = found.period_means[:, station], refitted.period_means[:, 0]
        assert abs(ours.mean() - theirs.mean()) < 0.25 * theirs.std()
        assert ours.std() == pytest.approx(theirs.std(), rel=0.25)


@pytest.mark.parametrize(
    ("kinds", "cause"),
    [
        (list("aabzbab"), "has kind = 'z'"),
        (list("bbcacbc"), "has kind = 'a'"),
        ([0.0, 0, 0, 1, 0, 0, 0], "varies in kind"),
    ],
)
def test_a_station_alone_in_its_class_is_skipped_and_named(kinds, cause):
    network = NETWORK.assign(kind=("station", np.array(kinds, object if isinstance(kinds[0], str) else float)))
    with pytest.warns(DataWarning, match=f"at 's3' are not scored when left out: no other station {cause}"):
        found = left_out(fixed_fit("A1", network), network, 1, 0)
    skipped = [station == "s3" for station in network.station.values]
    assert found.prediction["mean"].isnull().all("time").values.tolist() == skipped
    assert np.isnan(found.period_means).any(axis=0).tolist() == skipped


def in_neighbourhoods(network):
    state = fixed_fit("D", network).internal
    return ak.Fit(replace(state.record, neighbours=10), state.groups, state.covariance)


def test_a_scored_forecast_is_the_one_that_predict_gives_from_neighbourhoods():
    whole = simulated_network("D", stations=30, days=6)
    fit, last = in_neighbourhoods(whole.isel(time=slice(5))), whole.isel(time=[5])
    scored, given = ahead(fit, last, 1, 1).prediction, fit.predict(last)
    for name in ("mean", "lower", "upper"):
        np.testing.assert_allclose(scored[name], given[name], rtol=1e-6)


def test_scored_period_means_centre_on_what_predict_gives_from_neighbourhoods(monkeypatch):
    monkeypatch.setattr("airkrige.evaluation.validation.predicting.DRAWS", 40_000)
    whole = simulated_network("D", stations=36, days=4, gaps=0)
    found = at_sites(in_neighbourhoods(whole.isel(station=slice(30))), whole.isel(station=slice(30, None)), 1, 0)
    errors = found.period_means.mean(0) - found.prediction["mean"].mean("time")
    assert (np.abs(errors) < 0.02 * found.period_means.std(0)).all()


def test_a_stack_leaves_stations_out_as_its_members_do():
    fits = [fixed_fit(name, NETWORK) for name in ("A1", "D")]
    stack = ak.Stack(fits, {fits[0].name: 0.25, fits[1].name: 0.75})
    found = stack.internal.predictor(quick=True).left_out(4000, seed=0)
    first, second = (fit.internal.predictor(quick=True).left_out().distribution.mean for fit in fits)
    np.testing.assert_allclose(found.distribution.mean, 0.25 * first + 0.75 * second)
    np.testing.assert_allclose(found.draws.mean(0), found.distribution.mean, rtol=0.05)


def test_a_class_for_every_station_is_refused():
    network = NETWORK.drop_vars("height").assign(kind=("station", np.array(list("abcdefg"), object)))
    with pytest.warns(DataWarning), pytest.raises(InputError, match="Every station has a category of its own"):
        left_out(fixed_fit("A1", network), network, 1, 0)


def test_the_method_says_when_stations_go_in_groups(monkeypatch):
    assert "each station in turn" in make_scheme(NETWORK).description
    monkeypatch.setattr(leave_out, "_TWIN_GROUPS", 2)
    paired = NETWORK.assign_coords(
        {axis: NETWORK[axis].copy(data=NETWORK[axis].values[np.arange(7) // 2]) for axis in "xy"}
    )
    assert "the 7 stations in 3 groups" in make_scheme(paired).description
