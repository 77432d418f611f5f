"""The sets of stations that predictions condition on.

Near stations screen far ones, so a large network is cut into compact cores. A site belongs to the core of its nearest
station, and is predicted exactly from that core and the stations around it.
"""

from functools import cached_property

import numpy as np
from scipy.spatial import Delaunay, KDTree

from airkrige.models.partition import nearness, partition
from airkrige.models.structure import Structure

# The stations in a neighbourhood. `benchmarks/run.py --only neighbourhoods` measures what more would change.
# Only a sum of fields takes its mean from every station, so other covariances need more.
WIDTH, NONSEPARABLE_WIDTH = 80, 180
_CORE_SHARE = 0.4
# A station is unusual if a `similar` covariate is so many sds from its median.
_UNUSUAL = 2
# The nearest unusual station ranks with the fourth nearest of all, the next with the eighth, and so on.
_UNUSUAL_RANK = 4


class Neighbourhoods:
    """Neighbourhoods of `width` stations. If that is 0 or covers the network, there is one, and it is exact.

    `cores` and `members` hold sorted indices of the `whole` structure's stations. Each station is in one core.
    """

    def __init__(self, whole: Structure, width: int) -> None:
        self.whole, self.width, count = whole, width, len(whole.positions)
        self.cores = self.members = [np.arange(count)]
        self.core_of = np.zeros(count, int)
        if 0 < width < count:
            self.cores = partition(whole.positions, max(int(_CORE_SHARE * width), 1))
            self.members = [self.around(core, width) for core in self.cores]
            for number, core in enumerate(self.cores):
                self.core_of[core] = number

    def __len__(self) -> int:
        return len(self.cores)

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.whole.positions[:, :2])

    @cached_property
    def _triangles(self) -> np.ndarray:
        xy = self.whole.positions[:, :2]
        # Joggling lets stations share a spot or lie on a line.
        return Delaunay(xy - xy.mean(0), qhull_options="QJ").simplices if len(xy) > 3 else np.empty((0, 3), int)

    def around(self, core: np.ndarray, width: int) -> np.ndarray:
        """Return a core with the stations that tell most about its sites, `width` in all."""
        rank = nearness(self._tree, self.whole.positions[core], width)
        # A site in an empty stretch needs the stations on its far side, however many others are nearer to the core.
        facing = self._triangles[np.isin(self._triangles, core).any(1)]
        rank[facing] = np.minimum(rank[facing], 2)
        # Where altitude counts as distance, a site on a mountain needs the mountain stations, which are few and far.
        for covariate in self.whole.positions[:, 2:].T:
            for departure in (covariate - np.median(covariate), np.median(covariate) - covariate):
                if (unusual := departure > _UNUSUAL * covariate.std()).any():
                    among = nearness(KDTree(self.whole.positions[unusual, :2]), self.whole.positions[core], width)
                    rank[unusual] = np.minimum(rank[unusual], _UNUSUAL_RANK * among)
        # A station that seldom samples must be nearer to earn its place.
        rank /= np.sqrt(np.maximum(self.whole.observed.mean(0), 0.01))
        rank[core] = 0
        return np.sort(np.argsort(rank, kind="stable")[:width])

    def of(self, places: np.ndarray) -> np.ndarray:
        """Return the neighbourhood of each place, whose first two columns are x and y."""
        if len(self) == 1:
            return np.zeros(len(places), int)
        return self.core_of[self._tree.query(places[:, :2])[1]]

    def structure(self, number: int) -> Structure:
        """Return the structure that kriges from one neighbourhood's members."""
        return self.whole.for_prediction if len(self) == 1 else self.whole.part(self.members[number], predicting=True)

    @cached_property
    def largest(self) -> Structure:
        """The structure of the neighbourhood with most readings, from which costs are estimated."""
        readings = self.whole.observed.sum(0)
        return self.structure(int(np.argmax([readings[members].sum() for members in self.members])))
