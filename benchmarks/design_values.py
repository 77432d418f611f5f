"""The rule us-no2 against the EPA's published design values for 2019 to 2021."""

import pandas as pd
from networks import FOLDER

import airkrige as ak


def main() -> None:
    readings = pd.read_parquet(FOLDER / "us-no2-2019-2021.parquet").drop(columns="value")
    network = ak.read_network(readings, value="max_hour", daily="max", units="ppb", allow_far=True)
    ours = ak.assess_stations(network, "us-no2", year=2021).objectives.query("objective == 'hourly'")
    theirs = pd.read_csv(FOLDER / "us-no2-design-values-2021.csv", index_col="station")
    both = ours.assign(station=ours["station"].astype(int)).join(theirs, "station", how="inner")
    valid = both[both["valid_1hr"] == "Y"]
    apart = (valid["value"] - valid["dv_1hr"]).abs()
    print(f"{len(valid)} valid sites: {(apart == 0).mean():.1%} equal, {(apart <= 1).mean():.1%} within 1 ppb")
    print(pd.crosstab(both["valid_1hr"], both["verdict"]))


if __name__ == "__main__":
    main()
