"""Invented years of daily readings, whose level, weather and slope are known."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter


def invented_years(levels, stations=3, seed=0, noise=0.1, windier=0.0):
    """Return a table from 2016 on. `levels` are the years' logs, and the wind rises by `windier` a year."""
    rng, days = np.random.default_rng(seed), pd.date_range("2016", f"{2015 + len(levels)}-12-31")
    year, tables = days.year.to_numpy() - 2016, []
    wind = 3 + lfilter([0.7], [1, -0.5], rng.normal(size=len(days))) + windier * (year - year.mean())
    shared = np.array(levels)[year] - 0.25 * (wind - 3) + 0.4 * np.cos(days.day_of_year / 58.1)
    for index in range(stations):
        error = lfilter([noise], [1, -0.4], rng.normal(size=len(days)))
        place = {"station": f"S{index}", "date": days, "lon": 8.3 + 0.04 * index, "lat": 45.6 + 0.01 * index}
        value = 20 * (1 + index) * np.exp(shared - 0.1 * (days.day_of_week > 4) + error)
        tables.append(pd.DataFrame(place | {"PM10": value, "wind": wind}))
    return pd.concat(tables, ignore_index=True)
