"""A station's kind: telling those that stand for a street or a factory from those that stand for the background."""

import json
import re
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from airkrige.base.names import name_key
from airkrige.data.layout import CLASSES

# These match a class's name once its case, accents and punctuation are gone.
_TRAFFIC = re.compile("traf+i[ck]|verkehr|verkeer|kerb|curb|roadside|nearroad|komunikac")
_BACKGROUND = re.compile("background|fond|fundo|hintergrund|achtergrond|^tło")
_INDUSTRY = re.compile("industr|przemys")


class Kind(NamedTuple):
    """A covariate that tells the stations' kinds apart, with its value at `background` and at `traffic` stations.

    `local` has the values of the stations that stand for a street or a factory.
    """

    name: str
    background: str | float
    traffic: str | float | None
    local: tuple[str | float, ...]


def kind_among(name: str, values: Iterable[object]) -> Kind | None:
    """Return the kind that a column gives, if it has both background stations and others.

    Of several background classes, such as urban and rural, the commonest is taken.
    """
    levels = [level for level, _ in Counter(values).most_common() if level != "" and level == level]
    if _TRAFFIC.search(name_key(name)) and set(levels) == {0, 1}:
        return Kind(name, 0.0, 1.0, (1.0,))
    keys = {level: name_key(level) for level in levels if isinstance(level, str)}
    traffic = [level for level, key in keys.items() if _TRAFFIC.search(key)]
    others = [level for level, key in keys.items() if level not in traffic and not _INDUSTRY.search(key)]
    # Beside traffic, classes such as "urban" and "rural" are of the background too.
    background = [level for level in others if _BACKGROUND.search(keys[level])] or others
    if not background or len(others) == len(keys) or not (traffic or _BACKGROUND.search(keys[background[0]])):
        return None
    local = tuple(each for each in keys if each not in others)
    return Kind(name, background[0], traffic[0] if traffic else None, local)


def station_kinds(network: xr.Dataset, names: Iterable[str]) -> list[Kind]:
    """Return those of the named covariates that give the kind of the stations with readings."""
    measured = network["value"].notnull().any("time").values
    found = (kind_among(name, np.ravel(network[name].values[..., measured]).tolist()) for name in names)
    return [kind for kind in found if kind]


# What a station's classes may be. Where a station is given several of one trait, the first counts.
TRAITS = {"kind": ("traffic", "industrial", "background"), "area": ("suburban", "urban", "rural")}
INDICATIVE = "indicative"


def station_classes(network: xr.Dataset) -> pd.DataFrame:
    """Return each station's `kind` and `area`, or "", and whether it is `indicative`."""
    ids, listed = network.indexes["station"], json.loads(network.attrs.get(CLASSES, "{}"))
    table = pd.DataFrame(index=ids)
    for trait, names in TRAITS.items():
        table[trait] = np.select([ids.isin(listed.get(name, ())) for name in names], names, "").astype(object)
    return table.assign(indicative=ids.isin(listed.get(INDICATIVE, ())))
