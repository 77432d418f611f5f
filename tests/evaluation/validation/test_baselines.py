import numpy as np
import pytest
from statsmodels.regression.linear_model import OLS

from airkrige.base.errors import DataWarning, InputError
from airkrige.evaluation.scoring.scores import score
from airkrige.evaluation.validation.baselines import check_baseline, covariate_baseline, idw_baseline, trend_baseline


@pytest.fixture
def split(simulated):
    whole = simulated(8, 25)
    return whole.isel(station=slice(6)), whole.isel(station=slice(6, None))


@pytest.fixture
def designs():
    design = np.random.default_rng(0).normal(size=(25, 8, 3)) * [0, 1e3, 1e-3] + [1, 0, 0]
    return design[:, :6], design[:, 6:]


def test_the_trend_matches_ordinary_least_squares(split, designs):
    (network, sites), (design, site_design) = split, designs
    network["value"][0, 0], design[0, 0, 1], site_design[3, 1, 2] = 30, np.nan, np.nan
    with pytest.warns(DataWarning, match="1 readings lack a covariate"):
        prediction = trend_baseline(network, sites, "log", design, site_design)
    fitted = OLS(np.log(network["value"].values).ravel(), design.reshape(-1, 3), missing="drop").fit()
    expected = fitted.get_prediction(site_design.reshape(-1, 3))
    np.testing.assert_allclose(prediction["transformed_mean"].values.ravel(), expected.predicted_mean)
    np.testing.assert_allclose(prediction["transformed_sd"].values.ravel(), expected.se_obs)
    assert prediction["mean"].isnull().sum() == 1


def test_redundant_columns_change_nothing(split, designs):
    padded = [np.concatenate([design, 2 * design[..., :1], 0 * design[..., :1]], axis=-1) for design in designs]
    np.testing.assert_allclose(*(trend_baseline(*split, "sqrt", *pair)["upper"] for pair in (designs, padded)))


def test_a_trend_that_cannot_be_fitted_is_refused(split, designs):
    network, sites = split
    with pytest.raises(InputError, match="too few"):
        trend_baseline(network.isel(time=[1], station=[0, 1]), sites, "log", designs[0][1:2, :2], designs[1])


def by_hand(network, x, y):
    weights = 1 / ((network["x"] - x) ** 2 + (network["y"] - y) ** 2)
    return np.log(network["value"]).weighted(weights).mean("station").values


def test_inverse_distance_weighting_matches_a_loop(split):
    network, sites = split
    prediction = idw_baseline(network, sites.isel(time=slice(2, None)), "log")
    expected = [by_hand(network, x, y)[2:] for x, y in zip(sites["x"].values, sites["y"].values, strict=True)]
    np.testing.assert_allclose(prediction["transformed_mean"].T, expected)
    errors = []
    for name in network["station"].values:
        own = network.sel(station=name)
        errors.append(np.log(own["value"]) - by_hand(network.drop_sel(station=name), *position(network, name)))
    np.testing.assert_allclose(prediction["transformed_sd"], np.sqrt(np.nanmean(np.square(errors))))
    assert (score(idw_baseline(network, sites, "log"), sites)["correlation"] > 0.5).all()


def position(network, name):
    return float(network["x"].sel(station=name)), float(network["y"].sel(station=name))


def test_a_site_at_a_station_takes_its_reading_or_else_the_others(split):
    network, _ = split
    own = np.log(network["value"].values[:, 0])
    assert np.isnan(own).any()
    expected = np.where(np.isnan(own), by_hand(network.drop_sel(station="s0"), *position(network, "s0")), own)
    np.testing.assert_allclose(idw_baseline(network, network, "log")["transformed_mean"][:, 0], expected)


def test_a_time_with_no_reading_gets_the_means_and_a_wider_interval(split):
    network, sites = split
    network["value"][4] = np.nan
    with pytest.warns(DataWarning, match="no fitted station has a reading"):
        prediction = idw_baseline(network.isel(time=slice(-1)), sites, "log")
    assert prediction["mean"].notnull().all()
    assert (prediction["transformed_sd"][[4, -1]] > prediction["transformed_sd"][0]).all()


@pytest.mark.parametrize("groups", [np.arange(8), np.arange(8) % 3], ids=["alone", "in groups"])
def test_leaving_out_matches_a_refit_without_each_group(simulated, designs, groups):
    network, design = simulated(8, 25), np.concatenate(designs, axis=1)
    trend = trend_baseline(network, network, "log", design, design, groups)
    idw = idw_baseline(network, network, "log", groups)
    for label in set(groups):
        held = groups == label
        train, test = network.isel(station=~held), network.isel(station=held)
        refitted = trend_baseline(train, test, "log", design[:, ~held], design[:, held])
        np.testing.assert_allclose(trend["upper"][:, held], refitted["upper"])
        np.testing.assert_allclose(idw["upper"][:, held], idw_baseline(train, test, "log")["upper"])


def test_weighting_refuses_one_station(split):
    network, sites = split
    with pytest.raises(InputError, match="two stations"):
        idw_baseline(network.isel(station=[0]), sites, "log")


def test_a_baseline_in_another_unit_is_converted(split):
    network = split[0].assign_attrs(units="µg/m³")
    network["cams"] = (network["value"] * 1.1e-9).assign_attrs(units="kg m-3")
    check_baseline(network, "cams", [])
    found = covariate_baseline(network, network, "cams")
    np.testing.assert_allclose(found.prediction["mean"], network["value"] * 1.1)
