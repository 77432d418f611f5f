"""Declaring covariances, the guards at 0, and drawing from them."""

import pickle

import numpy as np
import oracles
import pymc as pm
import pytensor.tensor as pt
import pytest
from cases import SOLVERS, case, layout, stretched

import airkrige as ak
from airkrige.models.catalogue import resolve, restore
from airkrige.models.covariance.terms import Covariance
from airkrige.models.graphs import compile_quickly
from airkrige.models.ops.arrays import root
from airkrige.models.simulate import simulate
from airkrige.models.structure import Structure


def test_power_has_a_finite_gradient_at_zero():
    base, exponent = pt.dvector(), pt.dscalar()
    value = ak.power(base, exponent)
    function = compile_quickly([base, exponent], [value, *pt.grad(value.sum(), [base, exponent])])
    found, d_base, d_exponent = function(np.array([0.0, 4.0]), np.array(0.5))
    np.testing.assert_allclose(found, [0, 2])
    np.testing.assert_allclose(d_base, [0, 0.25])
    assert d_exponent == pytest.approx(2 * np.log(4))
    np.testing.assert_allclose(ak.power(np.array([0.0, 4.0]), 0.5), [0, 2])


@pytest.mark.parametrize("name", SOLVERS)
def test_a_covariance_follows_its_formula_between_steps_too(name):
    covariance, kernel, p, _ = case(name)
    h, lag = np.array([0.0, 3.0, 80.0])[:, None], np.array([0, 0.25, 1, 2.5])
    expected = oracles.KERNELS.get(kernel, kernel)(p, h, lag, h == 0)
    np.testing.assert_allclose(covariance(p, h, lag, h == 0), expected, rtol=1e-12)


@pytest.mark.parametrize("name", [name for name in SOLVERS if name != "own"])
def test_a_covariance_is_made_again_from_its_definition_or_a_pickle(name):
    covariance, _, p, _ = case(name)
    arguments = p, np.array([0.0, 20.0]), np.array([[0.0], [2.0]]), np.array([True, False])
    for again in (restore([term.definition() for term in covariance.terms]), pickle.loads(pickle.dumps(covariance))):
        assert repr(again) == repr(covariance)
        assert [(x.name, x.above) for x in again.parameters] == [(x.name, x.above) for x in covariance.parameters]
        np.testing.assert_array_equal(again(*arguments), covariance(*arguments))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: resolve("F"), "Choose among A1"),
        (lambda: ak.Field("f", space="gaussian"), "Choose one of exponential"),
        (lambda: ak.Field("f", time="ar2"), "Choose one of white"),
        (lambda: ak.Field("f", innovation=True), "needs `time='ar1'`"),
        (lambda: ak.Field("f", time="exponential", innovation=True), "needs `time='ar1'`"),
        (lambda: ak.Field("f", space="constant", local=True), "has no range"),
        (lambda: ak.Field("f", rename={"range": "r"}), "sigma2, theta and rho"),
        (lambda: ak.Field("f") + ak.Field("f"), "two parameters named 'sigma2_f'"),
        (lambda: resolve(ak.Field("a/b")), "cannot be named 'sigma2_a/b'"),
        (lambda: resolve(ak.Stationary(stretched, {"beta": pm.HalfNormal.dist()})), "cannot be named 'beta'"),
        (lambda: ak.Gneiting(3), "form 1 or 2"),
    ],
)
def test_a_bad_declaration_is_refused(make, message):
    with pytest.raises(ak.InputError, match=message):
        make()


@pytest.mark.parametrize("name", SOLVERS)
def test_simulation_has_the_covariance_exactly(name):
    """A draw is linear in the normal variables behind it, so feeding in unit vectors gives a root of Σ."""

    class Unit:
        def __init__(self, index):
            self.index, self.used = index, 0

        def standard_normal(self, shape):
            start, self.used = self.used, self.used + int(np.prod(shape))
            return (np.arange(start, self.used) == self.index).reshape(shape) * 1.0

    covariance, kernel, p, _ = case(name)
    positions, observed = layout("shared spot")
    structure, counter = Structure(covariance, positions, observed), Unit(-1)
    simulate(structure, p, counter)
    R = np.column_stack([simulate(structure, p, Unit(i)).ravel() for i in range(counter.used)])
    expected = oracles.noisy_covariance(kernel, p, oracles.table(range(len(observed)), positions))
    np.testing.assert_allclose(R @ R.T, expected, atol=1e-10)


def test_the_root_of_singular_covariances():
    thin = np.random.default_rng(0).normal(size=(3, 6, 2))
    R = root(thin @ thin.mT)
    np.testing.assert_allclose(R @ R.mT, thin @ thin.mT, atol=1e-7)


def test_a_sum_keeps_its_distance_covariates_in_either_order():
    high, more = Covariance(ak.Field("a"), similar=["altitude"]), ak.Field("b")
    assert (high + more).similar == (more + high).similar == ("altitude",)
    both = Covariance(more, similar=["slope", "altitude"]) + high
    assert both.kappas == ["kappa_slope", "kappa_altitude"]
