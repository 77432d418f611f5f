from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from airkrige.base.errors import InputError
from airkrige.evaluation.scoring import fairmode
from airkrige.evaluation.scoring.scores import pointwise

PM10 = fairmode.DEFAULTS["PM10"]

NAMES = {
    "PM10": ["PM10", "AQ_pm10", "pm_10", "PM₁₀ (µg/m3)", "Daily Mean PM10 Concentration"],
    "PM2.5": ["AQ_pm25", "Daily Mean PM2.5 Concentration", "PM2_5", "pm2p5", "PM 2,5"],
    "NO2": ["NO2", "AQ_no2", "Nitrogen dioxide", "NO₂"],
    "O3": ["o3", "Daily Max 8-hour Ozone Concentration"],
    None: ["", "value", "PM1", "PM100", "NO3", "HNO3", "SO2", "NOx", "logPM10", "log_PM10", "PM10-2.5", "pm10_no2"],
}


@pytest.mark.parametrize(("name", "pollutant"), [(name, key) for key, names in NAMES.items() for name in names])
def test_pollutants_are_recognised(name, pollutant):
    assert fairmode.default_uncertainty(name) is fairmode.DEFAULTS.get(pollutant)


@pytest.mark.parametrize("units", ["", None, "µg/m³", "ug/m3 LC", "μg m-3", "ug.m^-3", "Micrograms/cubic meter (25 C)"])
def test_defaults_apply_to_micrograms(units):
    assert str(fairmode.default_uncertainty("NO2", units)) == "Ur = 0.24, RV = 200 µg/m³, α = 0.2 for NO2"


@pytest.mark.parametrize(("name", "units"), [("NO2", "ppb"), ("O3", "ppm"), ("PM10", "mg/m3"), ("no2_ppb", "")])
def test_defaults_do_not_apply_to_other_units(name, units):
    assert fairmode.default_uncertainty(name, units) is None


def test_the_indicator_follows_its_formula(predicted):
    prediction, held_out = predicted()
    held_out["value"][:, 0] = held_out["value"][:5, 1] = np.nan
    cells, observed = pointwise(prediction, held_out), held_out["value"].to_pandas()
    u = 0.28 * np.sqrt((1 - 0.25**2) * observed**2 + 0.25**2 * 50**2)
    expected = np.sqrt(((prediction["mean"].to_pandas() - observed) ** 2).mean()) / (2 * np.sqrt((u**2).mean()))
    np.testing.assert_allclose(fairmode.quality_indicator(cells, PM10), expected)
    stricter = replace(fairmode.DEFAULTS["PM10"], relative=0.14)
    np.testing.assert_allclose(fairmode.quality_indicator(cells, stricter), 2 * expected)


def test_a_station_needs_three_quarters_of_the_steps(predicted):
    prediction, held_out = predicted()
    held_out["value"][:5, 0] = held_out["value"][:6, 1] = np.nan
    assert fairmode.quality_indicator(pointwise(prediction, held_out), PM10).isna().tolist() == [False, True, False]


@pytest.mark.parametrize(
    ("name", "step", "daily", "suits"),
    [
        ("PM10", "D", "mean", (True, True)),
        ("PM10", "h", "mean", (False, True)),
        ("PM10", "D", "max", (False, False)),
        ("NO2", "D", "mean", (False, True)),
        ("NO2", "h", "mean", (True, True)),
        ("Daily Max 1-hour NO2 Concentration", "D", "mean", (False, False)),
        ("O3", "D", "mean", (False, False)),
        ("O3", "h", "mean", (False, False)),
        ("O3", "D", "max8h", (True, True)),
        ("Daily Max 8-hour Ozone Concentration", "D", "mean", (True, True)),
    ],
)
def test_parameters_apply_only_to_their_own_averaging_time(network_of, name, step, daily, suits):
    network = network_of(np.ones((4, 2))).assign_coords(time=pd.date_range("2020", periods=4, freq=step))
    network = network.assign_attrs(value_name=name, daily=daily)
    assert fairmode.default_uncertainty(name).suits(network) == suits
    assert fairmode.parse_uncertainty("0.2,50,0.3").suits(network) == (True, False)
    assert fairmode.parse_uncertainty("0.2,50,0.3,20,1.5").suits(network) == (True, True)


@pytest.mark.parametrize("days", [366, 731])
def test_the_yearly_indicator_follows_its_formula_and_takes_the_worst_year(network_of, days):
    cells = network_of(np.full((days, 2), 30.0)).rename(value="observed")
    cells["observed"][273:, 1] = np.nan
    cells["predicted"] = cells["observed"] + 1 + 4 * (cells.time.dt.year == 2020)
    cells["squared_error"] = (cells["predicted"] - cells["observed"]) ** 2
    found = fairmode.yearly_indicator(cells, fairmode.DEFAULTS["PM10"], pd.Timedelta("1D"))
    u = 0.28 * np.sqrt((1 - 0.25**2) * 30**2 / 20 + 0.25**2 * 50**2 / 1.5)
    np.testing.assert_allclose(found, [5 / (2 * u), np.nan])


@pytest.mark.parametrize("count", [2, 7, 10, 25])
def test_the_90th_percentile_interpolates_at_rank_nine_tenths(count):
    ordered = np.sort(np.random.default_rng(count).random(count))
    rank, part = divmod(0.9 * count, 1)
    below, above = ordered[int(rank) - 1 : int(rank) + 1]
    assert fairmode.ninetieth(pd.Series([*ordered[::-1], np.nan])) == pytest.approx(below + part * (above - below))


def test_the_share_counts_scored_stations_only():
    assert fairmode.share_meeting_objective(pd.Series([0.5, 1, 1.1, 2, np.nan])) == 0.5
    assert np.isnan(fairmode.share_meeting_objective(pd.Series([np.nan])))


def test_bad_input_is_refused(predicted):
    prediction, held_out = predicted()
    in_ppb = held_out.assign_attrs(units="ppb")
    table, note = fairmode.assess({"C": pointwise(prediction, in_ppb)}, in_ppb, None)
    assert table is None and "give Ur,RV,alpha" in note
    with pytest.raises(InputError, match="concentrations"):
        fairmode.quality_indicator(pointwise(prediction, held_out, scale="transformed"), PM10)
    with pytest.raises(InputError, match="as a fraction"):
        fairmode.Uncertainty(28, 50, 0.25)
