"""A mixture of multivariate Student-t distributions, fitted to weighted points."""

import numpy as np
from scipy.special import gammaln

_FREEDOM = 6.0


class StudentMixture:
    """Components with `weights` (K,), `centres` (K, p) and `scales` (K, p, p)."""

    def __init__(self, weights: np.ndarray, centres: np.ndarray, scales: np.ndarray) -> None:
        self.weights, self.centres, self.scales = weights / weights.sum(), centres, scales
        self.roots = np.linalg.cholesky(scales)
        self._whiten = np.linalg.inv(self.roots)
        self.size = p = centres.shape[1]
        constant = gammaln((_FREEDOM + p) / 2) - gammaln(_FREEDOM / 2) - p / 2 * np.log(_FREEDOM * np.pi)
        self.heights = np.log(self.weights) + constant - np.log(np.diagonal(self.roots, 0, 1, 2)).sum(1)

    def draw(self, n: int, rng: np.random.Generator) -> np.ndarray:
        """Return n independent points."""
        which = rng.choice(len(self.weights), n, p=self.weights)
        points = rng.standard_normal((n, self.size)) * np.sqrt(_FREEDOM / rng.chisquare(_FREEDOM, (n, 1)))
        for k, (centre, root) in enumerate(zip(self.centres, self.roots, strict=True)):
            points[which == k] = centre + points[which == k] @ root.T
        return points

    def _components(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each component's weighted log-density and squared Mahalanobis distance, as (K, n)."""
        distances = np.empty((len(self.weights), len(points)))
        for k, whiten in enumerate(self._whiten):
            white = (points - self.centres[k]) @ whiten.T
            distances[k] = np.einsum("np,np->n", white, white)
        return self.heights[:, None] - (_FREEDOM + self.size) / 2 * np.log(1 + distances / _FREEDOM), distances

    def log_density(self, points: np.ndarray) -> np.ndarray:
        terms = self._components(points)[0]
        top = terms.max(0)
        return top + np.log(np.exp(terms - top).sum(0))

    def likeliest(self, points: np.ndarray) -> np.ndarray:
        """Return the component that each point most probably came from."""
        return self._components(points)[0].argmax(0)

    def split(self) -> "StudentMixture":
        """Return this with each of its heavier components split in two, a step apart along its longest axis."""
        heavy = self.weights >= 0.999 * self.weights.mean()
        variances, axes = np.linalg.eigh(self.scales)
        step = 0.6 * np.sqrt(variances[:, -1:]) * axes[..., -1] * heavy[:, None]
        scales, weights = self.scales - step[:, :, None] * step[:, None, :], self.weights / (1 + heavy)
        centres = np.concatenate([self.centres - step, (self.centres + step)[heavy]])
        return StudentMixture(np.r_[weights, weights[heavy]], centres, np.concatenate([scales, scales[heavy]]))

    def stretched(self) -> "StudentMixture":
        """Return each component once for each coordinate, three times as wide in it, and once wider all round.

        A long tail or a ridge takes one parameter far out, while those that are correlated with it follow.
        """
        along = np.einsum("kij,kil,ki->kijl", self.scales, self.scales, 1 / self.scales.diagonal(0, 1, 2))
        scales = (self.scales[:, None] + 8 * along).reshape(-1, self.size, self.size)
        each = StudentMixture(self.weights.repeat(self.size), self.centres.repeat(self.size, 0), scales)
        return each.blended(StudentMixture(self.weights, self.centres, 2.5 * self.scales), 0.3)

    def blended(self, other: "StudentMixture", share: float) -> "StudentMixture":
        """Return the mixture that draws a `share` of its points from `other`."""
        weights = np.r_[(1 - share) * self.weights, share * other.weights]
        return StudentMixture(weights, np.vstack([self.centres, other.centres]), np.vstack([self.scales, other.scales]))

    def refit(self, points: np.ndarray, weights: np.ndarray) -> "StudentMixture":
        """Take one EM step. Each component's old self counts as a few points, so none can collapse."""
        terms, distances = self._components(points)
        share = np.exp(terms - terms.max(0))
        share *= weights * (weights.sum() / (weights**2).sum()) / share.sum(0)
        pull, inertia = share * (_FREEDOM + self.size) / (_FREEDOM + distances), 2.0 * self.size
        centres = (pull @ points + inertia * self.centres) / (pull.sum(1) + inertia)[:, None]
        scatter = np.array([(points - c).T * w @ (points - c) for c, w in zip(centres, pull, strict=True)])
        counts = share.sum(1) + inertia
        return StudentMixture(counts, centres, (scatter + inertia * self.scales) / counts[:, None, None])
