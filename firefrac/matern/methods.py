"""The ways to condition a field, and which is the quickest."""

from typing import Any

import numpy as np

from ..rational.checks import brief
from .covariance import Covariance
from .factored import Factored
from .kriging import VARIANCE_RTOL, Kriging
from .products import PROBES, SAMPLES, Dense, Lanczos

METHODS: dict[str, type[Kriging]] = {"factors": Factored, "dense": Dense, "lanczos": Lanczos}
#: A product with B takes as long as so many of a factorisation's operations, for each solve: some
#: to start with, and some for each dof and dimension.
SOLVE_START, SOLVE_RATE = 2.5e7, 7e3
#: The steps of a typical run of Lanczos's.
STEPS = 20
#: An exact log-likelihood is worth so many times the wait for a random one.
PATIENCE = 10


def checked_method(method: Any) -> str | None:
    """Return the argument ``method``."""
    if method is not None and not (isinstance(method, str) and method in METHODS):
        names = ", ".join(f'"{name}"' for name in METHODS)
        raise ValueError(f"method must be {names} or None, not {brief(method)}.")
    return method


def factors_cost(covariance: Covariance, rtol: float) -> float:
    """Return how many products take as long as the factors, or infinity if those do not fit."""
    V, system = covariance.V, covariance.forecast(rtol)
    solve = SOLVE_START + SOLVE_RATE * V.mesh().topological_dimension * V.dim()
    return system.cost() / (len(system.realisation.weights) * solve)


def quickest(covariance: Covariance, count: int, rtol: float, exact: bool = False) -> str:
    """Return the method for a ``count`` of points. One that is not ``exact`` counts as slower."""
    costs = {
        "factors": factors_cost(covariance, rtol),
        "dense": count if count <= Dense.most_points(covariance.V.comm) else np.inf,
        "lanczos": np.inf if exact else PATIENCE * (SAMPLES + PROBES * STEPS),
    }
    return min(costs, key=costs.__getitem__)


def products_are_quicker(kriging: Kriging, count: int) -> bool:
    """Return whether a method's products give a ``count`` of variances sooner than factors."""
    each = {Factored: np.inf, Dense: 2, Lanczos: 2 * STEPS}[type(kriging)]
    # The inverse costs as much again as the factors.
    return count * each <= 2 * factors_cost(kriging.covariance, VARIANCE_RTOL)
