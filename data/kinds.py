"""A station's classes: whether it stands for a street, a factory or the background, its area, and its instrument."""

import json
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from airkrige.base.names import name_key
from airkrige.data.layout import CLASSES, covariate_names
from airkrige.data.parsing.vocabulary import words

# These match a class's name once its case, accents and punctuation are gone.
_TRAFFIC = re.compile("traf+i[ck]|verkehr|verkeer|kerb|curb|roadside|nearroad|komunikac")
_BACKGROUND = re.compile("background|fond|fundo|hintergrund|achtergrond|^tło")
_INDUSTRY = re.compile("industr|przemys")

# Where a station is given several classes of one trait, the first counts.
TRAITS = {"kind": ("traffic", "industrial", "background"), "area": ("suburban", "urban", "rural")}
INDICATIVE = "indicative"
# The class of a station whose ranges are those of two instruments, and not bounds such as <10.
COLLOCATED = "collocated"
# A station's name is listed as a class, with this before it, so that it goes wherever the classes do.
NAMED = "named "
# These match one word of a class's name.
_CLASS_WORDS = {
    "traffic": re.compile(rf"({_TRAFFIC.pattern})\w*|road|street"),
    "industrial": re.compile(rf"({_INDUSTRY.pattern})\w*"),
    "background": re.compile(r"background|fond[oe]?|fundo|hintergrund|\w*achtergrond|tło"),
    "suburban": re.compile(r"(sub|peri)urb\w*|vorstadt\w*|podmiejsk\w*"),
    "urban": re.compile(r"urba[in]\w*|stadtisch\w*|stedelijk|miejsk\w*"),
    "rural": re.compile(r"rura[lu]\w*|remot[eo]|landlich\w*|pozamiejsk\w*"),
}
_FILLER = re.compile(
    r"station\w*|site|area|zon[ae]|gebiet|stazione|estacion|type|is|near|city|nearcity|cent(er|re)|regional\w*|"
    r"and|d[eiu]|proximite|proche|nationale?|stadtnah"
)
_UNSTATED = re.compile(r"(unknown|other|none|n ?[ad]|null|not (available|specified))?")
_INDICATIVE = re.compile(
    r"indicativ|indikativ|low ?cost|\blcs\b|basso costo|bajo coste|micro ?(capteur|sensor)|"
    r"diffusi(on|ve) (tube|sampl)|passiv|\bpalmes\b|non ?(reference|regulatory)|purple ?air|airgradient|aqmesh|"
    r"\b(airly|clarity|sds ?011|sps ?30|pms ?\d{4})\b|sensor community|luftdaten|citizen"
)
_REFERENCE = re.compile(r"\b(not|non|no) ?(indicativ|low ?cost)|^(reference|regulatory|frm|fem|automatic|analy[sz]er)")
# Columns that describe a station's surroundings or its name, in the same words.
_OTHER_COLUMN = re.compile(r"land ?(use|cover)|emission|sources?$|address|comment|remark|\bnotes?\b|street|distance")
_YES, _NO = {"1", "1 0", "true", "yes", "y", "t"}, {"0", "0 0", "false", "no", "n", "f"}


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


def classes_in(heading: str, labels: Iterable[str]) -> dict[str, set[str]]:
    """Return the classes that each of a column's labels gives, or nothing if the column is about something else."""
    title, texts = words(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading)), {label: words(label) for label in labels}
    texts = {label: text for label, text in texts.items() if not _UNSTATED.fullmatch(text)}
    if set(texts.values()) <= _YES | _NO and not any(label.startswith("-") for label in texts):
        yes, no = _answers(title)
        return {label: yes if text in _YES else no for label, text in texts.items()} if yes or no else {}
    found = {label: _named(text) for label, text in texts.items()}
    # One "Industrial" among "Residential" and "Commercial" is a use of land, and "Traffic Lane" is an address.
    share = sum(map(bool, found.values())) / len(found)
    needed = 1 / 4 if any(classes & {"traffic", "background"} for classes in found.values()) else 1 / 2
    if _OTHER_COLUMN.search(title) or share <= needed:
        found = {label: set() for label in texts}
    if any("traffic" in classes for classes in found.values()):
        # Beside traffic, classes such as "urban" and "rural" are of the background too.
        found = {label: classes | {"background"} if classes else classes for label, classes in found.items()}
    graded = any(map(_REFERENCE.search, texts.values()))
    for label, text in texts.items():
        cheap = _INDICATIVE.search(text) or (graded and re.fullmatch(r"(sensor|tube)s?", text))
        if cheap and not _REFERENCE.search(text) and not re.search("address|street", title):
            found[label] = found[label] | {INDICATIVE}
    return {label: classes for label, classes in found.items() if classes}


def _named(text: str) -> set[str]:
    """Return the classes that a text names, if it says nothing else."""
    parts = [word for word in re.sub(r"\b(sub|peri) ", r"\1", text).split() if not _FILLER.fullmatch(word)]
    found = {next((name for name, known in _CLASS_WORDS.items() if known.fullmatch(word)), "") for word in parts}
    return set() if "" in found else found


def _answers(title: str) -> tuple[set[str], set[str]]:
    """Return the classes that yes and no stand for, under a heading such as "traffic" or "is monitor"."""
    if re.fullmatch(r"is (monitor|reference)|(is )?reference (grade|instrument|method)", title):
        return set(), {INDICATIVE}
    if _INDICATIVE.search(title) or title == "is sensor":
        return {INDICATIVE}, set()
    named = _named(title)
    return named, {"background"} if "traffic" in named else set()


def listed_classes(*networks: xr.Dataset) -> dict[str, set[str]]:
    """Return the stations of each class, as they were found when the networks were read."""
    stations = defaultdict(set)
    for network in networks:
        for name, ids in json.loads(network.attrs.get(CLASSES, "{}")).items():
            stations[name].update(ids)
    return stations


def station_names(network: xr.Dataset) -> dict[str, str]:
    """Return the names that the files gave the stations beside their IDs. Of several, the first in order counts."""
    named = sorted((each for each in listed_classes(network).items() if each[0].startswith(NAMED)), reverse=True)
    return {station: name.removeprefix(NAMED) for name, stations in named for station in stations}


def with_classes(network: xr.Dataset, stations: Mapping[str, set[str]]) -> xr.Dataset:
    """Return the network with the stations of each class listed in its attributes."""
    ids = set(network.indexes["station"])
    listed = {name: sorted(stations[name] & ids) for name in sorted(stations) if stations[name] & ids}
    return network.assign_attrs({CLASSES: json.dumps(listed, ensure_ascii=False)}) if listed else network


def station_classes(network: xr.Dataset) -> pd.DataFrame:
    """Return each station's `kind` and `area`, or "", and whether it is `indicative`."""
    ids, stations = network.indexes["station"], listed_classes(network)
    # A network that was made by hand, or saved in an older format, has them only as covariates.
    for name in covariate_names(network):
        if network[name].dims == ("station",) and "layer" not in network[name].attrs:
            labels = network[name].to_numpy().astype(str)
            for label, classes in classes_in(name, set(labels) - {"nan"}).items():
                for each in classes:
                    stations[each].update(ids[labels == label])
    table = pd.DataFrame(index=ids)
    for trait, names in TRAITS.items():
        table[trait] = np.select([ids.isin(stations[name]) for name in names], names, "").astype(object)
    return table.assign(indicative=ids.isin(stations[INDICATIVE]))
