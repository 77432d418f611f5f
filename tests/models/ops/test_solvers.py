"""Every solver, through its PyTensor op, against a dense Gaussian."""

import numpy as np
import oracles
import pytensor.tensor as pt
import pytest
from cases import LAYOUTS, SOLVERS, case, layout
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.stats import multivariate_normal
from statsmodels.tsa.statespace.mlemodel import MLEModel

from airkrige import InputError
from airkrige.models.graphs import compile_quickly, no_compiler
from airkrige.models.ops.kalman import filtering
from airkrige.models.ops.likelihood import Gram
from airkrige.models.partition import partition
from airkrige.models.structure import Structure

PAIRS = [(name, solver) for name, solvers in SOLVERS.items() for solver in solvers]
# Not symmetric, so that the op must symmetrise what it is handed.
WEIGHTS = np.array([[1.0, 0.7], [-0.2, 0.4]])


def through_op(name, solver, positions, observed):
    """Return a function of the parameters and two columns: log|Σ|, B′Σ⁻¹B, and the gradients of a sum of them."""
    covariance = case(name).covariance
    structure = Structure(covariance, positions, observed, solver)
    with no_compiler():
        values, B = [pt.dscalar() for _ in covariance.names], pt.dtensor3()
        logdet, gram = Gram(structure.solver)(B, *structure.inputs(dict(zip(covariance.names, values, strict=True))))
        gradients = pt.grad(0.6 * logdet + (WEIGHTS * gram).sum(), [B, *values])
    function = compile_quickly([B, *values], [logdet, gram, *gradients])
    return lambda p, B: function(B, *(np.asarray(p[name], float) for name in covariance.names))


def check(name, solver, positions, observed, p, group_of=None):
    kernel, names = case(name).kernel, case(name).covariance.names
    cells = oracles.table(range(len(observed)), positions).where(observed)
    # The columns hold numbers at the gaps too, which must be ignored.
    B = np.random.default_rng(0).normal(size=(*observed.shape, 2))
    logdet, gram, d_B, *gradient = through_op(name, solver, positions, observed)(p, B)

    linked = True if group_of is None else group_of[cells.station][:, None] == group_of[cells.station]

    def dense(point):
        sigma = linked * oracles.noisy_covariance(kernel, dict(zip(names, point, strict=True)), cells)
        return (
            0.6 * np.linalg.slogdet(sigma)[1] + (WEIGHTS * (B[observed].T @ np.linalg.solve(sigma, B[observed]))).sum()
        )

    sigma = linked * oracles.noisy_covariance(kernel, p, cells)
    solved = np.zeros(B.shape)
    solved[observed] = np.linalg.solve(sigma, B[observed])
    density = -(observed.sum() * np.log(2 * np.pi) + logdet + gram[0, 0]) / 2
    assert density == pytest.approx(multivariate_normal.logpdf(B[observed, 0], cov=sigma), rel=1e-8)
    np.testing.assert_allclose(gram, B[observed].T @ solved[observed], rtol=1e-8)
    np.testing.assert_allclose(d_B, solved @ (WEIGHTS + WEIGHTS.T), rtol=1e-8, atol=1e-9)
    expected = oracles.finite_differences(dense, [p[name] for name in names])
    np.testing.assert_allclose(gradient, expected, rtol=1e-5, atol=1e-7 * np.abs(expected).max())


@pytest.mark.parametrize("gaps", LAYOUTS)
@pytest.mark.parametrize(("name", "solver"), PAIRS)
def test_value_and_gradient(name, solver, gaps):
    check(name, solver, *layout(gaps), case(name).values)


@pytest.mark.parametrize("gaps", ["scattered gaps", "empty day", "many stations"])
@pytest.mark.parametrize("name", ["B", "C", "E"])
def test_the_kalman_filter_as_it_runs_on_large_networks(name, gaps, monkeypatch):
    """It then works through the days in stretches."""
    monkeypatch.setattr(filtering, "_STRETCH_BYTES", 1)
    check(name, "kalman", *layout(gaps), case(name).values)


@pytest.mark.parametrize("rho", [-0.8, 0.0, 0.99])
@pytest.mark.parametrize(("name", "solver"), [pair for pair in PAIRS if pair[0] in ("B", "C", "D")])
def test_any_autocorrelation(name, solver, rho):
    p = {key: rho if key.startswith("rho") else value for key, value in case(name).values.items()}
    check(name, solver, *layout("scattered gaps"), p)


@settings(max_examples=60)
@given(st.sampled_from(PAIRS), st.data())
def test_any_gaps_places_and_parameters(pair, data):
    observed = data.draw(
        arrays(bool, st.tuples(st.integers(1, 9), st.integers(1, 6)), fill=st.nothing()).filter(np.any)
    )
    # A coarse lattice, so that stations often share a spot.
    positions = 15.0 * data.draw(arrays(int, (observed.shape[1], 2), elements=st.integers(0, 4), fill=st.nothing()))
    p = {
        key: data.draw(st.floats(-0.95, 0.95)) if key.startswith("rho") else value * data.draw(st.floats(0.1, 1.4))
        for key, value in case(pair[0]).values.items()
    }
    check(*pair, positions, observed, p)


@pytest.mark.parametrize(("name", "stations"), [*((name, 7) for name in SOLVERS), ("A1", 110)])
def test_the_composite_solver_takes_its_groups_as_independent(name, stations, monkeypatch):
    monkeypatch.setattr("airkrige.models.structure.GROUP", 3)
    rng = np.random.default_rng(0)
    positions, observed = rng.uniform(0, 100, (stations, 2)), rng.random((4, stations)) > 0.2
    group_of = np.empty(stations, int)
    for number, group in enumerate(partition(positions, 3)):
        group_of[group] = number
    check(name, "composite", positions, observed, case(name).values, group_of)


@pytest.mark.parametrize("name", SOLVERS)
def test_the_solvers_that_are_tested_are_all_that_apply(name):
    with pytest.raises(InputError, match=f"Choose auto, exact, {', '.join(SOLVERS[name])}, composite\\.$"):
        Structure(case(name).covariance, *layout("no gaps"), "other")


@pytest.mark.parametrize(("name", "solver"), PAIRS)
def test_a_failed_factorisation_is_minus_infinity(name, solver):
    positions, observed = layout("scattered gaps")
    function, p, B = through_op(name, solver, positions, observed), case(name).values, np.ones((*observed.shape, 2))
    first = case(name).covariance.names[0]
    for change in [{"sigma2_eps": -5.0}, {first: -5.0}, {first: np.inf}, *({key: np.nan} for key in p)]:
        logdet, gram, *_ = function(p | change, B)
        assert -(logdet + gram[0, 0]) == -np.inf, change
    assert np.isfinite(function(p, B)[0])


def test_a2_is_c_rescaled():
    positions, observed = layout("scattered gaps")
    B, p = np.random.default_rng(1).normal(size=(*observed.shape, 2)), case("A2").values
    rho = np.exp(-p["theta1"])
    as_c = p | {"sigma2_omega": p["sigma2_omega"] * (1 - rho**2), "theta": p["theta2"], "rho": rho}
    a2 = through_op("A2", "kronecker", positions, observed)(p, B)
    c = through_op("C", "kalman", positions, observed)(as_c, B)
    for ours, theirs in zip(a2[:3], c[:3], strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("name", ["B", "C"])
def test_kalman_agrees_with_statsmodels(name):
    rng, p = np.random.default_rng(2), case(name).values
    positions, z = rng.uniform(0, 100, (15, 2)), rng.normal(size=(60, 15))
    z[rng.random(z.shape) < 0.2], z[7] = np.nan, np.nan
    spatial = p["sigma2_omega"] * np.exp(-p["theta"] * np.linalg.norm(positions[:, None] - positions, axis=2))
    states = 1 if name == "B" else 15
    outside = MLEModel(z, k_states=states, initialization="stationary")
    outside["transition"], outside["selection"] = p["rho"] * np.eye(states), np.eye(states)
    outside["design"] = np.ones((15, 1)) if name == "B" else np.eye(15)
    outside["state_cov"] = [[p["sigma2_eta"]]] if name == "B" else spatial
    outside["obs_cov"] = p["sigma2_eps"] * np.eye(15) + (name == "B") * spatial
    logdet, gram, *_ = through_op(name, "kalman", positions, ~np.isnan(z))(p, np.nan_to_num(np.stack([z, z], 2)))
    ours = -(np.isfinite(z).sum() * np.log(2 * np.pi) + logdet + gram[0, 0]) / 2
    assert ours == pytest.approx(outside.ssm.loglike(), rel=1e-8)
