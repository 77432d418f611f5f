"""Cutting a large network into compact parts, and finding the stations near one."""

import numpy as np
from scipy.spatial import KDTree

# A network is regional, and stays exact, if it has at most this many stations or this many days × stations³.
REGIONAL_STATIONS, REGIONAL_WORK = 160, 1.5e9
MOST_STATIONS = 5000


def is_large(days: int, stations: int) -> bool:
    """Return whether a network is large enough to be worked on in parts."""
    return stations > REGIONAL_STATIONS and days * stations**3 > REGIONAL_WORK


def partition(places: np.ndarray, most: int) -> list[np.ndarray]:
    """Return the sorted indices of compact parts of nearly one size, at most `most`, by cutting the longer axis."""

    def cut(some: np.ndarray, count: int) -> list[np.ndarray]:
        if count <= 1:
            return [np.sort(some)]
        xy = places[some, :2] - places[some, :2].mean(0)
        axis = np.linalg.eigh(xy.T @ xy)[1][:, -1]
        # An eigenvector's sign is arbitrary, and the parts must be the same on every machine.
        order = some[np.argsort(xy @ axis * np.sign(axis[np.abs(axis).argmax()]), kind="stable")]
        first = len(some) * (count // 2) // count
        return cut(order[:first], count // 2) + cut(order[first:], count - count // 2)

    return cut(np.arange(len(places)), -(-len(places) // most))


def nearness(tree: KDTree, places: np.ndarray, count: int) -> np.ndarray:
    """Return, for each of the tree's points, its best rank among the `count` nearest to any of `places`, or inf.

    Ranks start at 1. Unlike distances, they serve a lone rural place as well as the many in a city.
    """
    ranks = np.arange(1, min(count, tree.n) + 1)
    found, best = tree.query(places[:, :2], ranks)[1], np.full(tree.n, np.inf)
    np.minimum.at(best, found.ravel(), np.tile(ranks, len(places)))
    return best
