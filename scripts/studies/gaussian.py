"""Gaussian processes with Matérn's own kernel, by dense algebra."""

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import gamma, kv


def kernel(
    one: np.ndarray, other: np.ndarray, nu: float, length: float, sigma: float
) -> np.ndarray:
    """Return the covariances between two sets of points."""
    r = np.sqrt(8 * nu) / length * cdist(one, other)
    safe = np.where(r > 0, r, 1)
    return sigma**2 * np.where(r > 0, 2 ** (1 - nu) / gamma(nu) * safe**nu * kv(nu, safe), 1)


def drawn_values(
    rng: np.random.Generator, points: np.ndarray, truth: dict[str, float]
) -> np.ndarray:
    """Return noisy values at some points, given the four parameters."""
    *of_field, noise = truth.values()
    covariance = kernel(points, points, *of_field) + noise**2 * np.eye(len(points))
    return np.linalg.cholesky(covariance) @ rng.normal(size=len(points))
