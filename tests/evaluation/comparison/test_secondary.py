"""A secondary pollutant and a chemistry model in a comparison."""

import numpy as np
import pytest
from pollutants import informed_fit, two_pollutants
from synthetic import simulated_network

import airkrige as ak
from airkrige.evaluation.validation.predicting import at_sites, left_out, predict_split
from airkrige.evaluation.validation.schemes import Split
from airkrige.evaluation.validation.secondary import split_secondary
from airkrige.inference.informed_fit import InformedFit, secondary_groups

QUICK = {"seed": 1, "min_ess": 50, "cores": 1, "progress": False}


def refitted(fit, pm25, pm10):
    """Return a fit with the same parameters and scaling, which has seen only these readings."""
    first = fit.secondary.internal
    first = ak.Fit(first.record, first.groups | {"fitted_network": fit.secondary.network, "network": pm10}, None)
    whole = fit.internal.groups["network"]
    groups = {"fitted_network": whole, "network": whole.sel(station=pm25.station)} | secondary_groups(first)
    return InformedFit(fit.internal.record, fit.internal.groups | groups, fit.internal.covariance)


@pytest.mark.parametrize("set_aside", [False, True])
def test_leaving_a_station_out_is_predicting_it_with_neither_of_its_monitors(set_aside):
    pm25, pm10 = two_pollutants(8, 10)
    pm25 = pm25.isel(station=slice(5))
    seen = pm25.copy(deep=True)
    seen.value[4, 2] = np.nan if set_aside else seen.value[4, 2]
    fit, site = informed_fit(seen, pm10), pm25.isel(station=[2])
    found = left_out(fit, pm25, 1, 1)
    others = refitted(fit, pm25.drop_isel(station=2), pm10.drop_isel(station=2))
    expected = at_sites(others, site, 1, 2)
    for name in ("transformed_mean", "transformed_sd"):
        np.testing.assert_allclose(found.prediction[name][:, [2]], expected.prediction[name], rtol=1e-6)
    ours, theirs = (np.log(draws) for draws in (found.period_means[:, 2], expected.period_means[:, 0]))
    assert ours.mean() == pytest.approx(theirs.mean(), abs=0.25 * theirs.std())
    assert ours.std() == pytest.approx(theirs.std(), rel=0.2)
    if not set_aside:
        split = Split(others.network, site)
        given = predict_split(others, split, None, False, 1, pm10.isel(station=[2])).test.paired
        for name in ("transformed_mean", "transformed_sd"):
            np.testing.assert_allclose(found.paired[name][:, [2]], given[name], rtol=1e-6)


def test_a_held_out_site_loses_its_secondary_under_any_name():
    pm25, pm10 = two_pollutants(5, 3)
    pm10 = pm10.assign_coords(station=["s0", "s1", "s2", "sensor 7", "s4"])
    fitted, held = split_secondary(pm10, Split(pm25.isel(station=[0, 1]), pm25.isel(station=[2, 3])))
    assert (list(fitted.station.values), list(held.station.values)) == (["s0", "s1", "s4"], ["s2", "s3"])


def test_a_comparison_has_each_model_with_and_without_the_secondary(tmp_path):
    pm25, pm10 = two_pollutants(24, 20)
    pm25, pm10 = pm25.isel(station=slice(9)), pm10.drop_isel(station=[1])
    result = ak.compare(pm25, models="A1", secondary=pm10, holdout="s0,s1", trend="wind", **QUICK)
    assert list(result.fits) == ["A1", "A1+PM10"]
    assert "s0" not in result.fits["A1+PM10"].secondary.network.station
    alone, informed = (result.criteria.loc[name] for name in result.fits)
    assert informed["paired_stations"] == 8
    assert informed["paired_crps"] < 0.5 * informed["all_crps"] < 0.5 * alone["all_crps"]
    assert "At a site with no monitor, the secondary PM10 " in result.advice
    assert "At the 8 stations that measure the secondary" in repr(result)
    result.save(tmp_path)
    assert ak.load_fit(tmp_path / "A1+PM10" / "fit.nc").secondary.name == "A1 of PM10"
    assert "Where the secondary pollutant is measured" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_covariate_is_scored_as_it_stands():
    network = simulated_network(stations=6, days=12, gaps=0)
    cmaq = 1.3 * network.value + 5 * network.wind
    result = ak.compare(network.assign(cmaq=cmaq), models="A1", trend="cmaq", baseline="cmaq", **QUICK)
    row, errors = result.criteria.loc["cmaq"], cmaq - network.value
    assert (row["kind"], row["rmse"]) == ("baseline", pytest.approx(float(np.sqrt((errors**2).mean()))))
    np.testing.assert_allclose(result.periods.loc["cmaq", "mean"], cmaq.mean("time"))
    assert f"cmaq has a typical error of {row['rmse']:.3g} µg/m³" in result.advice
    assert f"FAIRMODE's indicator is {row['mqi_90']:.2f} against" in result.advice
    assert np.isfinite(row["mqi_90"])


def test_what_cannot_be_scored_is_refused_before_any_fit():
    pm25, pm10 = two_pollutants(5, 12)
    for options, message in [
        ({"baseline": "wnd"}, "no numeric covariate.*Did you mean 'wind'"),
        ({"baseline": "wind", "models": {"wind": "A1"}}, "taken by a row"),
        ({"secondary": pm10, "forecast": 2}, "Forecasts are not scored with a `secondary`"),
        ({"secondary": informed_fit(pm25, pm10).secondary}, "has seen the held-out stations"),
    ]:
        with pytest.raises(ak.InputError, match=message):
            ak.compare(pm25, **options)
    with pytest.raises(ak.InputError, match="state the units of both"):
        ak.compare(pm25, baseline="wind")
