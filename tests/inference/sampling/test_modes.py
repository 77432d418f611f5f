"""Posteriors with several modes: finding them, weighing them, saying so, and noticing one that was neglected."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import stats
from synthetic import TRUTH, simulated_network
from unsampled import in_turn

import airkrige as ak
from airkrige.inference.power import RoughMode, best_power
from airkrige.inference.sampling import modes, proposal, quick
from airkrige.inference.sampling.climbing import starting_point
from airkrige.inference.sampling.limits import Deadline
from airkrige.inference.sampling.space import Space
from airkrige.inference.sampling.target import RoughTarget, Target
from airkrige.models.compat import group

pytestmark = pytest.mark.filterwarnings("ignore::airkrige.DataWarning")
LEAN = 0.8


@pytest.fixture(scope="module")
def network():
    return simulated_network("A1", stations=8, days=40)


def mirrored(network):
    """The likelihood cannot tell the sign of `root`, so its prior alone sets the share of each sign."""

    def covariance(distance, lag, root):
        return 0.1 * root**2 * pt.exp(-0.02 * distance - 5 * lag)

    return ak.Model(ak.Stationary(covariance, {"root": pm.Normal.dist(LEAN, 1.5)}), network, trend="wind")


@pytest.mark.parametrize("sampler", ["quick", "corrected"])
def test_a_users_covariance_gets_each_mode_in_its_share(network, sampler):
    fit = mirrored(network).fit(seed=1, sampler=sampler, min_ess=1000, progress=False)
    root = group(fit.idata, "posterior")["root"].values
    odds = stats.norm(LEAN, 1.5).pdf(-np.abs(root)) / stats.norm(LEAN, 1.5).pdf(np.abs(root))
    assert fit.converged and fit.sampler == sampler and np.abs(root).min() > 0.3
    assert np.mean(root < 0) == pytest.approx(np.mean(odds / (1 + odds)), abs=0.04)
    np.testing.assert_array_equal(group(fit.idata, "sample_stats")["mode"], root < 0)
    (note,) = (note for note in fit.notes if "modes" in note)
    assert "2 modes" in note and f"{np.mean(root < 0):.0%} with root near -" in note and note in repr(fit)


def test_the_checks_see_a_mode_that_the_proposal_neglects(network, monkeypatch):
    whole = modes.Search.mixture

    def one_sided(search, power=1.0):
        """Only the proposal asks for a power under 1."""
        mixture = whole(search, power)
        kept = (mixture.centres[:, 0] > 0) | (power == 1)
        return type(mixture)(mixture.weights[kept], mixture.centres[kept], mixture.scales[kept])

    monkeypatch.setattr(modes.Search, "mixture", one_sided)
    monkeypatch.setattr(proposal.Proposal, "adapt", lambda self, most: None)
    monkeypatch.setattr(quick, "_RESTARTS", 0)
    with pytest.warns(ak.ConvergenceWarning, match="R-hat of root"):
        mirrored(network).fit(seed=1, sampler="quick", progress=False)


def test_a_search_that_is_still_finding_modes_has_not_converged(network, monkeypatch):
    monkeypatch.setattr(modes, "_MOST_STARTS", 2)
    monkeypatch.setattr(modes, "_offsets", lambda *given: np.array([[-2.5, 0]]))
    with pytest.warns(ak.ConvergenceWarning, match="still finding new ones after 2 starts"):
        mirrored(network).fit(seed=1, sampler="quick", min_ess=50, progress=False)


def test_a_large_network_is_searched_on_samples_of_its_stations(monkeypatch):
    monkeypatch.setattr(modes, "SCOUTED", 8)
    fit = mirrored(simulated_network("A1", stations=18, days=20)).fit(seed=1, min_ess=100, progress=False)
    assert fit.converged and 0.05 < np.mean(group(fit.idata, "posterior")["root"] < 0) < 0.5


def test_a_large_network_is_also_climbed_from_a_very_short_local_range(monkeypatch):
    """On China's stations, thinned, that start finds a mode 440 higher in log density than any that the scouts do."""
    starts, settled = [], modes._settled

    def spy(target, point, *given):
        if target.stations is None:
            starts.append(target.space.values_at(point)["theta_local"])
        return settled(target, point, *given)

    monkeypatch.setattr(modes, "SCOUTED", 8)
    monkeypatch.setattr(modes, "_scatter", lambda target, first, *given: modes.Search([first], 1, False))
    monkeypatch.setattr(modes, "_settled", spy)
    ak.Model("D", simulated_network("D", stations=18, days=20)).fit(seed=1, min_ess=50, progress=False)
    assert len(starts) > 2 and starts[-1] > 20 * max(starts[:2])


def test_each_memory_is_also_climbed_from_its_other_length_with_gaps_filled_there(monkeypatch):
    """On a subset of Lombardy with long gaps, only that start finds a mode that holds a tenth of the posterior."""
    filled_at, fill = [], RoughTarget.__init__

    def spy(self, exact, bands, point, *given):
        filled_at.append(exact.space.values_at(point)["rho"])
        fill(self, exact, bands, point, *given)

    monkeypatch.setattr(RoughTarget, "__init__", spy)
    model = ak.Model(
        ak.Field("f", time="ar1", rename={"rho": "rho"}), simulated_network("A1", stations=30, days=120, gaps=0.1)
    )
    space, rng = Space(model._declaration), np.random.default_rng(0)
    start = starting_point(space, model.internal.typical)
    (mode,) = modes.find_modes(Target(space, in_turn), start, rng, Deadline(), roughly=True).modes
    assert abs(space.values_at(mode.point)["rho"]) < 0.2 and max(filled_at) > 0.95


def test_one_mode_needs_no_note(network):
    fit = ak.Model("A1", network).fit(seed=1, min_ess=50, progress=False)
    assert not [note for note in fit.notes if "modes" in note] and not group(fit.idata, "sample_stats")["mode"].any()


def test_the_power_follows_the_mode_that_holds_the_mass():
    network = ak.load_dataset("lombardy")[0]
    problem = ak.Model("A1", network, transform=0.4).internal.problem
    smooth, noisy = TRUTH["A1"] | {"sigma2_eps": 1e-3}, TRUTH["A1"] | {"sigma2_eps": 100.0}
    alone = [best_power(problem, [RoughMode(values)]) for values in (smooth, noisy)]
    assert abs(alone[0] - alone[1]) > 0.05
    for mass, expected in zip((500, -500), alone, strict=True):
        assert best_power(problem, [RoughMode(smooth, mass), RoughMode(noisy)]) == expected


@pytest.mark.slow
@pytest.mark.parametrize(("subset", "long", "share"), [(4, "rho_local", 0.98), (1, "rho_regional", 0.92)])
def test_d_finds_the_long_memory_of_real_stations(subset, long, share):
    """The shares are those of benchmarks/slow_posterior.py. One climb from typical values ends in another mode."""
    stations = np.sort(np.random.default_rng(subset).permutation(36)[:30])
    network = xr.concat(ak.load_dataset("lombardy"), "station").isel(station=stations)
    # The reference is of every positive reading.
    network = network.assign(value=network.value.where(network.value > 0))
    fit = ak.Model("D", network, suspects="keep").fit(seed=1, progress=False)
    assert fit.converged and np.mean(group(fit.idata, "posterior")[long] > 0.85) == pytest.approx(share, abs=0.04)


def own_mean(sites):
    return pm.Normal("size", 0, 1) ** 3 * np.sin(sites.time.dt.day.values / 2)[:, None]


@pytest.mark.parametrize(
    ("model", "options"),
    [
        ("E", {"transform": 0.5}),
        ("E", {"transform": 0.5, "solver": "composite"}),
        ("A3-1", {}),
        ("B", {"trend": "1", "mean": own_mean, "priors": {"beta": pm.Laplace.dist(0, 3)}}),
    ],
)
def test_the_rough_gradient_is_that_of_differences(model, options, monkeypatch):
    monkeypatch.setattr("airkrige.models.structure.GROUP", 6)
    network = ak.load_dataset("lombardy")[0].isel(station=slice(14), time=slice(30))
    twins = {axis: network[axis].copy(data=network[axis].values[[0, *range(13)]]) for axis in ("x", "y")}
    model = ak.Model(model, network.assign_coords(twins), **options)
    space = Space(model._declaration)
    point = starting_point(space, model.internal.typical) + np.random.default_rng(0).normal(0, 0.3, space.size)
    rough, steps = RoughTarget(Target(space, in_turn), 8, point, seed=0), 1e-3 * np.eye(space.size)
    expected = (rough.log_density(point + steps) - rough.log_density(point - steps)) / 2e-3
    np.testing.assert_allclose(rough.survey(point[None])[0].slope(), expected, rtol=2e-3, atol=0.03)


def test_a_search_goes_on_from_the_modes_of_an_earlier_one(network, monkeypatch):
    """The new starts all lie on one side, so only the earlier search can supply the other mode."""
    space, rng = Space(mirrored(network)._declaration), np.random.default_rng(0)
    target, start = Target(space, in_turn), np.array([1.0, -3.0])
    monkeypatch.setattr(modes, "_offsets", lambda *given: np.array([[0.3, 0]]))

    def signs(**options):
        found = modes.find_modes(target, start, rng, Deadline(), **options)
        return sorted(np.sign(mode.point[0]) for mode in found.modes)

    known = [start, start * [-1, 1]]
    assert (signs(), signs(known=known), signs(known=known, brief=True)) == ([1], [-1, 1], [-1, 1])


def test_the_estimate_knows_that_many_parameters_take_nuts(network):
    def levels(sites):
        return pm.Normal("level", shape=(sites.sizes["time"], 1))

    many, few = ak.Model("A1", network, mean=levels), ak.Model("A1", network, mean=own_mean)
    assert many.estimate() == many.estimate("nuts") and few.estimate() == few.estimate("quick")
