"""The evidence, or marginal likelihood: the Gaussian likelihood with the trend's coefficients integrated out.

With independent priors β ~ N(m, s²), write β = m + s·b, so that b ~ N(0, I). The columns handed to a solver are
then [z − Xm, Xs]. A coefficient that is held fixed has s = 0.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Evidence(NamedTuple):
    """The log-likelihood with b integrated out, and b's posterior: b = mean + root @ N(0, I)."""

    log_likelihood: float
    mean: np.ndarray
    root: np.ndarray


def columns(z: np.ndarray, X: np.ndarray, m: np.ndarray, s: np.ndarray) -> np.ndarray:
    """Return [z − Xm, Xs] as (T, d, 1 + k), with zeros at the gaps of z."""
    stacked = np.concatenate([(z - X @ m)[..., None], X * s], axis=2)
    return np.where(np.isnan(z)[..., None], 0.0, stacked)


def evidence(logdet: Any, gram: Any, readings: int, k: int | None = None) -> Evidence:
    """Finish the likelihood from a solver's log|Σ| and B′Σ⁻¹B, as arrays or as PyTensor tensors.

    A tensor does not know its size, so it comes with `k`, the number of coefficients.
    """
    k = len(gram) - 1 if k is None else k
    deviance = readings * np.log(2 * np.pi) + logdet + gram[0, 0]
    if not k:
        return Evidence(-deviance / 2, np.empty(0), np.empty((0, 0)))
    if isinstance(gram, np.ndarray):
        lower = np.linalg.cholesky(gram[1:, 1:] + np.eye(k))
        root, log_diagonal = np.linalg.inv(lower).T, np.log(lower.diagonal())
    else:
        import pytensor.tensor as pt

        lower = pt.linalg.cholesky(gram[1:, 1:] + np.eye(k))
        root = pt.linalg.solve_triangular(lower, np.eye(k), lower=True, check_finite=False).T
        log_diagonal = pt.log(pt.diagonal(lower))
    explained = gram[0, 1:] @ root
    return Evidence((explained @ explained - deviance) / 2 - log_diagonal.sum(), root @ explained, root)


def impossible(k: int) -> Evidence:
    """Return the evidence of parameters that are not valid."""
    return Evidence(-np.inf, np.zeros(k), np.zeros((k, k)))


def guarded(gram: Callable[[], tuple[float, np.ndarray]], readings: int, k: int) -> Evidence:
    """Finish the likelihood from what `gram` computes. It is −inf if the covariance cannot be factorised."""
    try:
        with np.errstate(all="ignore"):
            found = evidence(*gram(), readings)
    except np.linalg.LinAlgError:
        return impossible(k)
    return found if np.isfinite(found.log_likelihood) else impossible(k)
