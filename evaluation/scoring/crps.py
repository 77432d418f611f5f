"""The continuous ranked probability score of a predictive distribution."""

import math

import numpy as np

from airkrige.inference.prediction.distribution import Distribution, forward, inverse, scalar

# In standard deviations: how far a component's cdf still moves, and the widest panel across which it may do so.
_REACH = 6.0
_PANEL = 3.5
# Graded panels start with this share of the widest that is allowed, and each ends within this ratio of its start.
_FIRST, _RATIO = 1e-4, 5.0
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(9)


def crps(
    distribution: Distribution, observed: np.ndarray, power: float = 1.0, floor: np.ndarray | float = -np.inf
) -> np.ndarray:
    """Return ∫ (F(v) − 1[v ≥ y])² dv for each cell. Lower is better, and the unit is that of y.

    y is `observed`, which may lie below F's support. The relative error is about 1e-6 or less. A cell with no reading
    or no prediction is NaN. Given a `power`, v and y are taken on that transform's scale, and what F has below the
    concentration `floor` is moved up to it.
    """
    readings, floors = (np.array(each, float).ravel() for each in np.broadcast_arrays(observed, floor))
    return _integrate(*distribution.flat(), readings, float(power), floors).reshape(np.shape(observed))


@scalar
def _cdf(y: float, z: float, power: float, m: np.ndarray, s: np.ndarray, powers: np.ndarray, w: np.ndarray) -> float:
    """Return F(y), where y is z under this `power`."""
    cdf = 0.0
    for k in range(len(w)):
        if powers[k] != power:
            power, z = powers[k], forward(y, powers[k])
        cdf += 0.5 * w[k] * math.erfc((m[k] - z) / s[k] * math.sqrt(0.5))
    return cdf


@scalar
def _integrate(
    means: np.ndarray,
    sds: np.ndarray,
    powers: np.ndarray,
    w: np.ndarray,
    readings: np.ndarray,
    shown: float,
    floors: np.ndarray,
) -> np.ndarray:
    """March along the concentrations in Gauss-Legendre panels, each as wide as the components that it meets allow.

    A panel's nodes are spaced on the scale of the component that ends it.
    """
    scores, begins, ends = np.full(len(readings), np.nan), np.empty(len(w)), np.empty(len(w))
    for cell, y in enumerate(readings):
        m, s, power = means[cell], sds[cell], powers[cell]
        if not math.isfinite(y + m.sum() + s.sum()):
            continue
        for k in range(len(w)):
            begins[k], ends[k] = inverse(m[k] - _REACH * s[k], power[k]), inverse(m[k] + _REACH * s[k], power[k])
        left = max(begins.min(), floors[cell])
        last = min(max(ends.max(), left), 1e300)
        # Between the support and a reading outside it, the integrand is 1.
        at = forward(y, shown)
        total = max(forward(left, shown) - at, 0.0) + max(at - forward(last, shown), 0.0)
        # One power's scale distorts another's near zero, and above 0.5 its own weights have an infinite slope there.
        graded = power.min() < power.max() or 0.5 < power[0] < 1
        while left < last:
            right, spacing = last, power[0]
            for k in range(len(w)):
                if ends[k] > left and begins[k] < right:
                    allowed = max(inverse(forward(left, power[k]) + _PANEL * s[k], power[k]), begins[k])
                    if allowed <= right or right == last:
                        right, spacing = min(allowed, right), power[k]
            if graded and left >= 0:
                right = min(right, _RATIO * left) if left else _FIRST * right
            right = min(max(right, left + 1e-13 * abs(left) + 1e-300), last)
            if left < y < right:
                right = y
            if left < 0 or (left == 0 and spacing == 0):
                spacing = 1.0
            start, stop, height, mass = forward(left, spacing), forward(right, spacing), 0.0, 0.0
            for node in range(len(_NODES)):
                z = start + (stop - start) * (_NODES[node] + 1) / 2
                v = inverse(z, spacing)
                # The panel's mean below cancels any constant in the ratio of the two slopes.
                cdf, weight = _cdf(v, z, spacing, m, s, power, w), _NODE_WEIGHTS[node] * v ** (shown - spacing)
                if 0 < weight < np.inf:
                    height, mass = height + weight * (cdf if left < y else 1 - cdf) ** 2, mass + weight
            # As a mean times the panel's true length, the rule stays exact across a wide gap between components.
            if mass > 0:
                total += height / mass * (forward(right, shown) - forward(left, shown))
            left = right
        scores[cell] = total
    return scores
