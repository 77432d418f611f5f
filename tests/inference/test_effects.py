"""Effects in the user's units, against the true effects of readings that were made without noise."""

import numpy as np
import pytest
from synthetic import fixed_fit, simulated_network

import airkrige as ak
from airkrige.data.transforms import get_transform
from airkrige.evaluation.report import tables
from airkrige.models.trend.design import Trend


@pytest.fixture(scope="module")
def network():
    made = simulated_network(stations=9, days=80)
    lockdown = (made.time > made.time[-3]).broadcast_like(made.value).astype(float)
    kind = "station", np.array(["rural", "traffic", "urban"] * 3, object)
    return made.assign(lockdown=lockdown, kind=kind, emissions=np.exp(made.wind))


def fitted_to(network, z, trend, transform="log"):
    """Return a fit to the transformed readings z, with the coefficients that give them exactly."""
    z = z.broadcast_like(network.value).transpose("time", "station")
    network = network.assign(value=network.value.copy(data=get_transform(transform).inverse(z.values)))
    X = Trend(network, trend).design(network)
    beta = np.linalg.lstsq(X.reshape(-1, X.shape[2]), z.values.ravel())[0]
    return fixed_fit("C", network, beta=beta, trend=trend, transform=transform)


def test_an_indicator_is_stated_from_0_to_1_however_it_was_scaled(network):
    fit = fitted_to(network, np.log(40) + np.log(0.79) * network.lockdown, "lockdown")
    assert abs(fit.summary().loc["beta[lockdown]", "mean"]) < 0.04
    row = fit.effects().loc["lockdown"]
    assert list(row[["from", "to", "percent", "difference"]]) == pytest.approx([0, 1, -21, -8.4])
    assert "lockdown from 0 to 1: -21.0% (-21.0 to -21.0), or -8.4 µg/m³" in repr(fit)
    assert [cell.text for cell in tables.effects(fit).rows[0].cells] == ["−21.0", "−8.40"]


def test_functions_and_categories_are_undone(network):
    z = 3 + 0.5 * np.log(network.emissions) + 0.2 * (network.kind == "traffic")
    table = fitted_to(network, z, "log(emissions) + kind").effects()
    low, high, percent = table.loc["emissions", ["from", "to", "percent"]]
    assert [low, high] == pytest.approx(np.quantile(network.emissions, [0.25, 0.75]), abs=0.06)
    assert percent == pytest.approx(100 * (np.sqrt(high / low) - 1))
    kinds = table.loc["kind"]
    assert list(kinds["from"] + " to " + kinds["to"]) == ["rural to traffic", "rural to urban"]
    assert list(kinds["percent"]) == pytest.approx([100 * np.expm1(0.2), 0], abs=1e-9)


@pytest.mark.parametrize("transform", ["none", "sqrt", "power 0.3"])
def test_an_interaction_is_averaged_over_the_readings_on_any_scale(network, transform):
    def z(wind):
        return 8 - 0.4 * wind + 0.2 * wind * network.height

    row = fitted_to(network, z(network.wind), "wind + wind:height", transform).effects().loc["wind"]
    before, after = (get_transform(transform).inverse(z(row[end]).values).mean() for end in ("from", "to"))
    assert row["difference"] == pytest.approx(after - before, rel=0.03)
    assert row["percent"] == pytest.approx(100 * (after / before - 1), rel=0.03)


def test_the_interval_is_that_of_the_coefficient(network):
    state = fitted_to(network, 3 + network.lockdown, "lockdown").internal
    draws = state.groups["posterior"].copy(deep=True)
    draws["beta"][..., 1] = np.linspace(-0.1, 0.3, 32).reshape(4, 8)
    row = ak.Fit(state.record, state.groups | {"posterior": draws}, state.covariance).effects().loc["lockdown"]
    percent = 100 * np.expm1(draws["beta"][..., 1] / network.lockdown.std(ddof=1))
    expected = np.quantile(percent, [0.025, 0.975])
    assert list(row[["percent_lower", "percent_upper"]]) == pytest.approx(expected)


@pytest.mark.parametrize("trend", ["1", "0"])
def test_a_trend_with_no_covariate_has_no_effects(network, trend):
    fit = fixed_fit("C", network, trend=trend)
    assert fit.effects().empty
    assert "effects" not in repr(fit)
