"""Fitting with the composite likelihood: when it is chosen, and what a fit then says and saves."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest
import xarray as xr
from scipy.linalg import block_diag
from synthetic import BETA, TRUTH, fixed_fit, simulated_network

import airkrige as ak
from airkrige.base.errors import InputError
from airkrige.models.catalogue import resolve
from airkrige.models.compat import import_pymc
from airkrige.models.ops.cosine import Columns
from airkrige.models.rough import FINE, Rough
from airkrige.models.sandwich import sd_ratios
from airkrige.models.structure import Structure


@pytest.fixture
def small_parts(monkeypatch):
    monkeypatch.setattr("airkrige.models.structure.GROUP", 10)
    monkeypatch.setattr("airkrige.models.problem.WIDTH", 20)


@pytest.mark.parametrize(
    ("stations", "days", "asked", "composite"),
    [
        (160, 1000, "auto", False),
        (340, 10, "auto", False),
        (340, 365, "auto", True),
        (800, 31, "auto", True),
        (800, 31, "exact", False),
        (800, 31, "kalman", False),
    ],
)
def test_only_a_large_network_is_cut_unasked(stations, days, asked, composite):
    places = np.random.default_rng(0).uniform(0, 900, (stations, 2))
    structure = Structure(resolve("E"), places, np.ones((days, stations), bool), asked)
    assert structure.solver.name == ("composite" if composite else "kalman")


def test_an_exact_solver_turns_neighbourhoods_off():
    network = simulated_network("A1", stations=400, days=30)
    counts = [len(ak.Model("C", network, solver=name).internal.problem.neighbourhoods) for name in ("auto", "kalman")]
    assert counts == [13, 1]


def test_only_a_sum_of_fields_has_the_narrow_neighbourhoods():
    network = simulated_network(stations=6, days=4)
    widths = [ak.Model(name, network, solver="composite").internal.problem.neighbours for name in ("E", "A3-1")]
    assert widths == [80, 180]


def test_too_many_stations_are_refused(monkeypatch):
    monkeypatch.setattr("airkrige.inference.preparation.MOST_STATIONS", 7)
    with pytest.raises(InputError, match="8 stations with readings, and a fit takes at most 7"):
        ak.Model("E", simulated_network(stations=8))


def test_the_rough_likelihood_is_the_sum_of_its_groups(small_parts):
    structure = ak.Model("D", simulated_network("D", 25, 20), solver="composite").internal.problem.structure
    B, values = np.random.default_rng(0).normal(size=(20, 25, 2)), TRUTH["D"]

    def gram(structure, B):
        rough = Rough(structure, FINE)
        return rough.gram(values, Columns.whole(rough.cosines.rotate(rough.fill(values, B))))

    parts = [gram(part, B[:, group]) for group, part in structure.groups]
    assert len(parts) == 3
    for found, each in zip(gram(structure, B), zip(*parts, strict=True), strict=True):
        np.testing.assert_allclose(found, sum(each), rtol=1e-4)


def test_pymc_has_the_composite_density(small_parts):
    network = simulated_network("C", 25, 6)
    model = ak.Model("C", network, solver="composite")
    scaled, expected = model.internal.problem, 0.0
    for group, part in scaled.structure.groups:
        residual = np.nan_to_num(scaled.z - scaled.X @ BETA)[:, group, None]
        logdet, gram = part.factor(TRUTH["C"]).gram(residual)
        expected -= (part.solver.readings * np.log(2 * np.pi) + logdet + gram[0, 0]) / 2
    given = {model.pymc[name]: np.asarray(value) for name, value in (TRUTH["C"] | {"beta": BETA}).items()}
    density = import_pymc().logp(model.pymc["z"], scaled.z[scaled.observed])
    assert density.eval(given, mode="FAST_COMPILE") == pytest.approx(expected)


def test_a_saved_fit_keeps_its_neighbourhoods(small_parts, monkeypatch, tmp_path):
    monkeypatch.setattr(Structure, "distance", property(_only_of_a_part))
    whole = simulated_network("A1", stations=40, days=12)
    network, sites = whole.isel(station=slice(34), time=slice(10)), whole.isel(station=slice(34, None))
    fit = ak.Model("A1", network, solver="composite").fit(seed=1, min_ess=100, cores=1, progress=False)
    fit.save(tmp_path / "fit.nc")
    monkeypatch.setattr("airkrige.models.problem.WIDTH", 5)
    fit = ak.load_fit(tmp_path / "fit.nc")
    assert fit.internal.predictor().parts[0].neighbourhoods.width == 20
    record = fit.internal.record
    assert fit.converged
    assert (record.solver, record.neighbours) == ("composite", 20)
    assert "takes 4 groups of stations as independent" in repr(fit)
    problem, beta = fit.internal.posterior.problem, fit.idata.posterior["beta"].values
    values = fit.summary()["median"].to_dict()
    gram = problem.structure.factor(values).gram(np.nan_to_num(problem.X))[1]
    true_sd = sd_ratios(problem, values)[3] * np.linalg.inv(gram)[0, 0] ** 0.5
    assert fit.summary()["sd"]["beta[Intercept]"] == beta[..., 0].std(ddof=1) == pytest.approx(true_sd, rel=0.12)
    again = ak.Model("A1", network, solver="composite").from_idata(fit.idata, min_ess=100)
    np.testing.assert_array_equal(again.idata.posterior["beta"], beta)
    assert fit.fill_gaps()["value"].notnull().all()
    assert fit.suspects().empty
    updated = fit.update(whole.isel(station=slice(34)))
    assert len(updated.internal.posterior.problem.neighbourhoods) == 5
    before, after = (each.predict(sites, components=2)["transformed_sd"][-1] for each in (fit, updated))
    assert (after < 0.8 * before).all()


@pytest.mark.parametrize("stacked", [False, True])
def test_an_executor_predicts_each_neighbourhood_as_this_process_does(stacked):
    whole = simulated_network("C", stations=40, days=8)
    network, sites = whole.isel(station=slice(30)), whole.isel(station=slice(26, None))
    state = fixed_fit("C", network).internal
    fit = ak.Fit(replace(state.record, neighbours=10), state.groups, state.covariance)
    if stacked:
        other = ak.Fit(replace(state.record, name="root", transform="sqrt"), state.groups, state.covariance)
        fit = ak.Stack([fit, other], {fit.name: 0.6, "root": 0.4})
    with ThreadPoolExecutor(2) as pool, patch.object(pool, "submit", wraps=pool.submit) as submit:
        xr.testing.assert_allclose(fit.predict(sites, executor=pool), fit.predict(sites))
    assert submit.call_count > 3


def _only_of_a_part(structure):
    xy = structure.positions[:, :2]
    assert len(xy) != 34 or len(structure.groups) == 1, "It asked for a matrix of all stations by all stations."
    return np.linalg.norm(xy[:, None] - xy, axis=2)


def test_suspects_are_found_by_neighbourhood():
    network = simulated_network("D", stations=100, days=30, gaps=0.05)
    planted = {(f"s{station}", network.time.values[day]) for day, station in ((3, 5), (12, 50), (25, 95))}
    for station, time in planted:
        network["value"].loc[time, station] = 100 * float(network.value.sel(time=time).max())
    state = fixed_fit("D", network).internal
    fit = ak.Fit(replace(state.record, neighbours=25), state.groups, state.covariance)
    found = fit.suspects()
    assert set(zip(found["station"], found["time"].to_numpy(), strict=True)) == planted


@pytest.mark.parametrize("model", ["D", "A3-1"])
def test_the_sandwich_in_bands_is_the_dense_one(model, small_parts):
    problem = ak.Model(model, simulated_network(model, 25, 8, gaps=0), solver="composite").internal.problem
    structure, values, X = problem.structure, TRUTH[model], problem.X.reshape(200, -1)
    label, lag = np.zeros(25), abs(np.arange(8)[:, None] - np.arange(8))
    for number, (group, _) in enumerate(structure.groups):
        label[group] = number
    linked = np.tile(label[:, None] == label, (8, 8))

    def dense(values):
        return structure.by_lag(values)[lag].transpose(0, 2, 1, 3).reshape(200, 200)

    whole, names = dense(values), problem.covariance.names
    precision = np.linalg.inv(whole * linked)
    slopes = [precision @ (linked * (dense(values | {n: values[n] * 1.000001}) - whole) * 1e6) for n in names]
    H, J = (
        block_diag(
            np.einsum("aij,bji->ab", slopes @ M, slopes @ M) / 2 + np.eye(len(names)) / 1.5**2, X.T @ M @ precision @ X
        )
        for M in (np.eye(200), precision @ whole)
    )
    variance = np.linalg.inv(H)
    expected = np.sqrt((variance @ J @ variance).diagonal() / variance.diagonal())
    assert expected.max() > 1.1
    np.testing.assert_allclose(sd_ratios(problem, values), expected, rtol=0.02)
