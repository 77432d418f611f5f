"""Invented files under the names that the manual gives to a user's own. They are as small as its commands allow."""

import numpy as np
import pandas as pd
import xarray as xr
from gis import moved, slope, write_features, write_raster, write_weather
from pollutants import two_pollutants
from synthetic import fixed_fit, simulated_network


def altitude(x, y):
    return 400 + 300 * slope(x, y)


def as_table(network, name):
    """Return a network as a user's table, with longitude and latitude."""
    table = network.to_dataframe().reset_index().rename(columns={"time": "date", "value": name})
    table["lon"], table["lat"] = moved(table["x"] * 1e3, table["y"] * 1e3, 32632, 4326)
    return table[["station", "date", "lon", "lat", name, "wind"]]


def write_user_files(folder):
    pm25, pm10 = two_pollutants(stations=10, days=14)
    both = as_table(pm10, "PM10").assign(**{"PM2.5": as_table(pm25, "PM2.5")["PM2.5"]})
    earlier, later = both[both["date"] < "2024-01-13"], both[both["date"] >= "2024-01-13"]
    earlier.drop(columns="PM2.5").to_csv(folder / "pm10.csv", index=False)
    earlier.drop(columns=["PM10", "wind"]).to_csv(folder / "pm25.csv", index=False)
    earlier.drop(columns="wind").to_csv(folder / "export.csv", index=False)
    later.drop(columns="wind").to_csv(folder / "january.csv", index=False)
    later[["station", "date", "lon", "lat"]].head(2).to_csv(folder / "sites.csv", index=False)

    stations = both[["station", "lon", "lat"]].drop_duplicates("station")
    stations["type"] = np.resize(["background", "background", "traffic"], len(stations))
    stations.to_csv(folder / "stations.csv", index=False)
    stations.assign(altitude=pm10["height"].values, traffic=range(10)).to_excel(folder / "stations.xlsx", index=False)

    (folder / "exports").mkdir()
    long = both.melt(["station", "date"], ["PM10", "PM2.5"], "Pollutant").replace("PM2.5", "NO2")
    long.to_csv(folder / "exports" / "2024.csv", index=False)
    hours = pd.MultiIndex.from_product([stations["station"], pd.date_range("2024-01-01", periods=72, freq="h")])
    ozone = pd.Series(np.random.default_rng(0).gamma(9, 8, len(hours)), hours, name="O3")
    ozone.rename_axis(["station", "time"]).to_csv(
        folder / "hourly.zip", compression={"method": "zip", "archive_name": "o3.csv"}
    )

    write_raster(folder / "dem.tif", altitude)
    write_raster(folder / "people.tif", lambda x, y: 100 + 50 * slope(x, y))
    write_features(folder / "zones.gpkg", [(444, 5046, 450, 5054), (450, 5046, 456, 5054)], NAME=["West", "East"])
    write_features(
        folder / "regions.shp.zip", [(444, 5046, 456, 5054), (400, 5000, 410, 5010)], DEN_REG=["Lombardia", "Other"]
    )
    (folder / "regions.shp.zip").rename(folder / "regions.zip")
    axes = {
        "time": pm25["time"].values[:12],
        "latitude": np.arange(46.25, 45, -0.25),
        "longitude": np.arange(7.5, 9.3, 0.25),
    }
    modelled = np.random.default_rng(1).gamma(20, 1, [len(axis) for axis in axes.values()])
    xr.Dataset({"pm2p5": (tuple(axes), modelled)}, axes).to_netcdf(folder / "cams.nc", engine="h5netcdf")
    write_weather(folder / "era5.nc")
    write_features(folder / "regions.shp", [(444, 5046, 456, 5054)], DEN_REG=["Lombardia"])
    cells = xr.Dataset(coords={"y": [5040.0, 5050.0], "x": [440.0, 450.0, 460.0]}, attrs={"crs": "EPSG:32632"})
    cells.assign(elevation=altitude(cells["x"], cells["y"])).to_netcdf(folder / "grid.nc", engine="h5netcdf")


def write_user_fit(path, covariates):
    """Save a fit with these covariates, and stations to spare for a review."""
    network = simulated_network("D", stations=26, days=8)
    network["altitude"] = altitude(network["x"], network["y"])
    fixed_fit("D", network[["value", *covariates]]).save(path)
