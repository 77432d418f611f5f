"""The corrected sampler, against the quick one, whose every likelihood is exact."""

import numpy as np
import pymc as pm
import pytest
from cases import own_term
from synthetic import simulated_network

import airkrige as ak
from airkrige.inference.sampling import corrected
from airkrige.inference.sampling import run as sampling
from airkrige.inference.sampling.correction import Correction
from airkrige.inference.sampling.limits import choose_sampler
from airkrige.models.catalogue import resolve
from airkrige.models.compat import group
from airkrige.models.structure import Structure


@pytest.fixture(scope="module")
def network():
    return simulated_network("C", stations=10, days=40, gaps=0.25)


def wave(sites):
    return pm.Normal("size", 0, 1) * np.sin(sites.time.dt.day.values / 2)[:, None]


MODELS = {
    "named": lambda network: ak.Model("C", network),
    "own covariance": lambda network: ak.Model(own_term(), network.isel(time=slice(15))),
    "own mean, coefficients sampled": lambda network: ak.Model(
        "C", network, trend="wind", mean=wave, priors={"beta[wind]": pm.Laplace.dist(0, 1)}
    ),
}


@pytest.mark.parametrize("kind", MODELS)
def test_it_agrees_with_the_exact_sampler(network, kind):
    ours, exact = (MODELS[kind](network).fit(seed=1, sampler=s, progress=False) for s in ("corrected", "quick"))
    assert (ours.sampler, ours.converged, exact.likelihood_error) == ("corrected", True, 0)
    assert 0 < ours.likelihood_error <= 0.2 and "errors at fresh exact values" in repr(ours)
    found, expected = ours.summary(), exact.summary()
    assert ((found["median"] - expected["median"]).abs() / expected["sd"]).max() < 0.25
    assert ((found["upper"] - found["lower"]) / (expected["upper"] - expected["lower"]) - 1).abs().max() < 0.2


def test_the_stated_error_is_the_real_one(network, monkeypatch, tmp_path):
    targets, learn = [], corrected.Corrected.learn
    monkeypatch.setattr(corrected.Corrected, "learn", lambda self, *given: targets.append(self) or learn(self, *given))
    model = ak.Model(
        "A1", network, priors=dict.fromkeys(["sigma2_omega", "theta", "sigma2_eps"], pm.LogNormal.dist(-3, 2))
    )
    fit = model.fit(seed=1, sampler="corrected", progress=False)
    values = fit.internal.posterior.thinned(100).values
    ours = targets[-1].evidence(np.log([list(each.values()) for each in values]), lambda *given: list(map(*given)))
    errors = [found.log_likelihood - model.log_likelihood(each) for found, each in zip(ours, values, strict=True)]
    assert 0.2 < np.std(errors) / fit.likelihood_error < 2
    fit.save(tmp_path / "fit.nc")
    assert ak.load_fit(tmp_path / "fit.nc").likelihood_error == fit.likelihood_error


@pytest.fixture
def useless_correction(monkeypatch):
    monkeypatch.setattr(Correction, "__call__", lambda self, inputs, rough: list(rough))
    monkeypatch.setattr(corrected, "_ATTEMPTS", 2)


def test_it_adds_bands_and_then_hands_over_to_the_exact_sampler(network, useless_correction, capsys):
    fit = ak.Model("C", network).fit(seed=1, sampler="corrected", min_ess=100)
    assert (fit.sampler, fit.converged, fit.likelihood_error) == ("quick", True, 0)
    assert "Changing to the exact likelihood" in " ".join(capsys.readouterr().err.split())


def test_it_says_not_converged_when_the_exact_sampler_is_too_dear(network, useless_correction, monkeypatch):
    monkeypatch.setattr(sampling, "_LONGEST_FALLBACK", 0)
    monkeypatch.setattr(corrected, "FINE", 8)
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
