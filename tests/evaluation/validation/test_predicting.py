import numpy as np
import pytest
from synthetic import fixed_fit, simulated_network

from airkrige.base.errors import DataWarning, InputError
from airkrige.evaluation.validation.predicting import at_sites, left_out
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


def test_a_class_for_every_station_is_refused():
    network = NETWORK.drop_vars("height").assign(kind=("station", np.array(list("abcdefg"), object)))
    with pytest.warns(DataWarning), pytest.raises(InputError, match="Every station has a category of its own"):
        left_out(fixed_fit("A1", network), network, 1, 0)


def test_the_method_says_when_stations_go_in_groups(monkeypatch):
    assert "each station in turn" in make_scheme(NETWORK).description
    monkeypatch.setattr(leave_out, "_MOST_FOR_SINGLES", 0)
    assert "the 7 stations in 6 groups" in make_scheme(NETWORK).description
