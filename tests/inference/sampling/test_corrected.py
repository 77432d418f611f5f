"""The corrected sampler, against the quick one, whose every likelihood is exact."""

import numpy as np
import pymc as pm
import pytest
from cases import own_term
from synthetic import simulated_network

import airkrige as ak
from airkrige.inference.sampling import corrected, limits
from airkrige.inference.sampling import run as sampling
from airkrige.inference.sampling.diagnostics import scalars
from airkrige.inference.sampling.limits import choose_sampler
from airkrige.models.catalogue import resolve
from airkrige.models.compat import group
from airkrige.models.structure import Structure

# With the default draws, about one pair of exact fits of E in 130 fails `assert_same_posterior` by chance.
LONG = {"seed": 1, "draws": 1000, "progress": False}


@pytest.fixture(scope="module")
def network():
    return simulated_network("C", stations=10, days=40, gaps=0.25)


def wave(sites):
    return pm.Normal("size", 0, 1) * np.sin(sites.time.dt.day.values / 2)[:, None]


def real_network():
    return ak.load_dataset("lombardy")[0].isel(station=slice(2, 16), time=slice(45))


MODELS = {
    "named": lambda network: ak.Model("C", network),
    "D": lambda network: ak.Model("D", real_network()),
    "E": lambda network: ak.Model("E", real_network(), transform=0.5),
    "own covariance": lambda network: ak.Model(own_term(), network.isel(time=slice(15))),
    "own mean, coefficients sampled": lambda network: ak.Model(
        "C", network, trend="wind", mean=wave, priors={"beta[wind]": pm.Laplace.dist(0, 1)}
    ),
}


@pytest.mark.filterwarnings("ignore::airkrige.DataWarning")
@pytest.mark.parametrize("kind", MODELS)
def test_it_agrees_with_the_exact_sampler(network, kind):
    ours, exact = (MODELS[kind](network).fit(sampler=sampler, **LONG) for sampler in ("corrected", "quick"))
    assert (ours.sampler, ours.converged, exact.likelihood_error) == ("corrected", True, 0)
    assert 0 < ours.likelihood_error <= 0.2 and "errors at fresh exact values" in repr(ours)
    assert_same_posterior(ours, exact)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::airkrige.DataWarning")
def test_small_groups_stand_in_where_most_stations_seldom_sample(monkeypatch):
    whole = ak.load_dataset("lombardy")[0].isel(time=slice(60))
    network = whole.assign(value=whole.value.where(np.arange(60)[:, None] % np.resize([1, 3, 3, 6], 24) == 0))
    exact = ak.Model("C", network).fit(**LONG)
    monkeypatch.setattr("airkrige.models.structure._SMALL_GROUP", 6)
    monkeypatch.setattr(limits, "_WORTH_GROUPS", 0)
    monkeypatch.setattr(limits, "_GROUP_SAVING", 0)
    monkeypatch.setattr(corrected.RoughTarget, "__init__", lambda *given: pytest.fail("A gap was filled."))
    ours = ak.Model("C", network).fit(**LONG)
    assert (exact.sampler, ours.sampler, ours.converged) == ("quick", "corrected", True)
    assert_same_posterior(ours, exact)


@pytest.mark.parametrize(
    ("stations", "share", "expected"), [(1200, 0.4, True), (100, 0.6, True), (1200, 0.9, False), (30, 0.4, False)]
)
def test_small_groups_are_for_expensive_networks_with_many_gaps(stations, share, expected):
    rng = np.random.default_rng(0)
    structure = Structure(resolve("E"), rng.random((stations, 2)), rng.random((365, stations)) < share)
    assert limits.small_groups_will_do(structure) == expected


def assert_same_posterior(ours, exact):
    found, expected = ours.summary(), exact.summary()
    assert ((found["median"] - expected["median"]).abs() / expected["sd"]).max() < 0.25
    # Skewed parameters have noisy tails, so their spread is compared by ranks among the exact draws.
    for name, draws in scalars(group(ours.idata, "posterior")):
        assert 0.02 < np.mean((draws < expected["lower"][name]) | (draws > expected["upper"][name])) < 0.1, name


def test_the_stated_error_is_the_real_one(network, monkeypatch, tmp_path):
    """One check has few values, so its figure is noisy: the mean of four must be within a third of the truth."""
    targets, learn = [], corrected.Corrected.learn
    monkeypatch.setattr(corrected.Corrected, "learn", lambda self, *given: targets.append(self) or learn(self, *given))
    priors = dict.fromkeys(["sigma2_omega", "theta", "sigma2_eps"], pm.LogNormal.dist(-3, 2))
    model, ratios = ak.Model("A1", network, priors=priors), []
    for seed in range(4):
        fit = model.fit(seed=seed, sampler="corrected", min_ess=100, progress=False)
        values = fit.internal.posterior.thinned(300).values
        ours = targets[-1].evaluate(np.log([list(each.values()) for each in values]))[1]
        errors = [found.log_likelihood - model.log_likelihood(each) for found, each in zip(ours, values, strict=True)]
        ratios.append(fit.likelihood_error / np.std(errors))
    assert 2 / 3 < np.mean(ratios) < 4 / 3
    fit.save(tmp_path / "fit.nc")
    assert ak.load_fit(tmp_path / "fit.nc").likelihood_error == fit.likelihood_error


@pytest.mark.slow
def test_a_network_that_samples_one_day_in_six_gets_the_exact_posterior():
    """Even lags cannot tell the sign of rho, so half of the mass is in a mode that the filled gaps rule out."""
    whole = simulated_network("A1", stations=8, days=121, gaps=0)
    lasting = np.exp(np.random.default_rng(0).normal(size=8))
    network = whole.assign(value=(whole.value * lasting).where(np.arange(121)[:, None] % 6 == 0))
    fit = ak.Model("C", network, trend="1").fit(seed=1, sampler="corrected", progress=False)
    rho = group(fit.idata, "posterior")["rho"].values
    assert fit.converged and np.abs(rho).min() > 0.9 and np.mean(rho < 0) == pytest.approx(0.5, abs=0.08)
    assert (
        choose_sampler(Structure(resolve("A3-1"), np.eye(18, 2), np.tile(np.eye(3, dtype=bool), (99, 6))), 8, "auto")
        == "quick"
    )


@pytest.fixture
def useless_correction(monkeypatch):
    monkeypatch.setattr(corrected.Correction, "__call__", lambda self, points, rough, cautious: list(rough))
    monkeypatch.setattr(corrected, "_CHECKS", 2)


def test_it_adds_bands_and_then_hands_over_to_the_exact_sampler(network, useless_correction, capsys):
    fit = ak.Model("C", network).fit(seed=1, sampler="corrected", min_ess=100)
    assert (fit.sampler, fit.converged, fit.likelihood_error) == ("quick", True, 0)
    assert "Changing to the exact likelihood" in " ".join(capsys.readouterr().err.split())


def test_it_says_not_converged_when_the_exact_sampler_is_too_expensive(network, useless_correction, monkeypatch):
    monkeypatch.setattr(sampling, "_LONGEST_FALLBACK", 0)
    monkeypatch.setattr(corrected, "fine_bands", lambda structure: 8)
    with pytest.warns(ak.ConvergenceWarning, match="errors have sd .* above 0.2.*'quick' may do better"):
        fit = ak.Model("C", network).fit(seed=1, sampler="corrected", min_ess=100, progress=False)
    assert fit.likelihood_error > 0.2 and "NOT CONVERGED" in repr(fit)
    assert group(fit.idata, "sample_stats").attrs["bands"] > 8


@pytest.mark.parametrize(
    ("name", "days", "stations", "expected"),
    [("C", 182, 24, "quick"), ("A3-1", 10, 5, "quick"), ("A3-1", 182, 24, "corrected"), ("D", 365, 100, "corrected")],
)
def test_auto_keeps_small_problems_exact(name, days, stations, expected):
    rng = np.random.default_rng(0)
    structure = Structure(resolve(name), rng.random((stations, 2)), rng.random((days, stations)) > 0.07)
    assert choose_sampler(structure, 8, "auto") == expected
