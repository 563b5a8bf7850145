"""Exact solutions, and true errors. Nothing here uses a rational scheme or an estimator."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import ufl
from scipy.ndimage import map_coordinates, spline_filter
from scipy.special import erf, erfc, gamma

from firefrac.meshes import reference
from firefrac.meshes.cells import cell_values, cell_volume, nodal_values

from .sampling import integrate
from .series import Series

#: A function of ``points[n, dim]``.
Truth = Callable[[np.ndarray], np.ndarray]


def rod(x: np.ndarray, t: np.ndarray) -> np.ndarray:
    """Return ``theta[x, t]`` of a unit rod that starts at 1, with its ends held at 0."""
    x = x[:, None]
    width = 2 * np.sqrt(t)
    images = erf(x / width)
    for k in range(1, 5):
        images = images + (-1) ** k * (erfc((k - x) / width) - erfc((k + x) / width))
    modes = sum(
        4 / (n * np.pi) * np.sin(n * np.pi * x) * np.exp(-((n * np.pi) ** 2) * t)
        for n in range(1, 14, 2)
    )
    return np.where(t < 0.05, images, modes)


@cache
def unit_box(s: float, dim: int) -> Truth:
    """Return the solution for f = 1 on the unit box, with zero Dirichlet values.

    It is the integral of t^(s - 1) theta(x_1, t) ... theta(x_d, t) / Gamma(s) over t > 0. That is
    tabulated against log(x / (1 - x)), in which the boundary layers are smooth.
    """
    step, log_step = (0.04, 0.1, 0.25)[dim - 1], 0.3
    stretched = np.arange(0, 32 if dim < 3 else 20, step)
    t = np.exp(np.arange(-2 * stretched[-1] - 8, 3, log_step))
    theta = rod(1 / (1 + np.exp(stretched)), t)
    weights = log_step * t**s / gamma(s)
    table = np.einsum(
        ",".join(["t"] + [f"{i}t" for i in "ijk"[:dim]]), weights, *[theta] * dim, optimize=True
    )
    table += weights[0] / np.expm1(s * log_step)  # at earlier times, theta is 1
    table = spline_filter(table, 5, mode="mirror")

    def truth(points: np.ndarray) -> np.ndarray:
        x = np.clip(np.minimum(points, 1 - points), 1e-300, None)
        places = np.minimum(np.log((1 - x) / x) / step, len(stretched) - 1)
        return map_coordinates(table, places.T, order=5, mode="mirror", prefilter=False)

    return truth


def checkerboard_data(mesh: Any, tiles: int = 2) -> Any:
    """Return data that is 1 and -1 on alternate tiles of the unit box, and 1 on the last."""
    cuts = [x - k / tiles for x in ufl.SpatialCoordinate(mesh) for k in range(1, tiles)]
    return ufl.sign(math.prod(cuts))


def checkerboard(s: float, dim: int, tiles: int = 2) -> Truth:
    """Return the solution for :func:`checkerboard_data`: that of :func:`unit_box` on each tile."""
    box = unit_box(s, dim)

    def truth(points: np.ndarray) -> np.ndarray:
        signs = (-1) ** (tiles - 1 - np.floor(tiles * points)).sum(axis=1)
        return signs * tiles ** (-2 * s) * box(tiles * points % 1)

    return truth


def sine_series(coefficients: np.ndarray, s: float) -> Truth:
    """Return the solution on the unit box for the sine coefficients ``[m - 1, n - 1]``."""
    waves = np.pi * np.arange(1, len(coefficients) + 1)
    squares = waves**2 if coefficients.ndim == 1 else waves[:, None] ** 2 + waves**2
    damped = coefficients * squares**-s

    def truth(points: np.ndarray) -> np.ndarray:
        first = np.sin(points[:, :1] * waves) @ damped
        return first if damped.ndim == 1 else np.sum(first * np.sin(points[:, 1:] * waves), axis=1)

    return truth


def true_error(u: Any, truth: Truth, budget: float = 3e5) -> float:
    """Return the L2 distance of a function from the truth, by about ``budget`` points or more.

    Boundary layers lie within cells, so the cells with most error are integrated again, in pieces.
    That cannot find a narrow peak. A truth that has ``nests``, as ``Separable`` does, says where
    to look, and then the result is right to about 1% however thin its features are. For a
    ``Series``, the distance is in the energy norm.
    """
    if isinstance(truth, Series):
        return truth.error(u)
    if hasattr(truth, "nests"):
        return _sampled_error(u, truth, budget / 3)  # well-placed points go further
    mesh, element = u.function_space().mesh(), u.ufl_element()
    dim, degree = mesh.topological_dimension, 2 * element.degree() + 3
    corners, nodal = nodal_values(mesh.coordinates), nodal_values(u)
    volumes = cell_values(cell_volume(mesh), mesh)

    def squares(cells: np.ndarray, parts: int) -> np.ndarray:
        points, weights = reference.quadrature(dim, degree, parts)
        placement = reference.tabulate(mesh.ufl_coordinate_element().sub_elements[0], points)
        basis, result = reference.tabulate(element, points), []
        for chunk in np.array_split(
            cells, max(mesh.comm.allgather(len(cells))) * len(points) // 50_000 + 1
        ):
            exact = truth((placement @ corners[chunk]).reshape(-1, mesh.geometric_dimension))
            result.append(
                (exact.reshape(len(chunk), len(points)) - nodal[chunk] @ basis.T) ** 2 @ weights
            )
        return volumes[cells] * np.concatenate(result)

    found = squares(np.arange(len(corners)), 1)
    parts = (32, 4, 2)[dim - 1]
    worst = np.argsort(-found)[: int(budget / len(reference.quadrature(dim, degree, parts)[1]))]
    found[worst] = squares(worst, parts)
    return float(np.sqrt(mesh.comm.allreduce(found.sum())))


def _sampled_error(u: Any, truth: Any, budget: float) -> float:
    mesh, nodal = u.function_space().mesh(), nodal_values(u)
    linear = mesh.ufl_coordinate_element().sub_elements[0]
    placement = reference.tabulate(linear, reference.vertices(mesh.topological_dimension))
    corners = nodal_values(mesh.coordinates)
    corners = placement.round() @ corners.reshape(*corners.shape[:2], mesh.geometric_dimension)

    def squares(cells: np.ndarray, local: np.ndarray, points: np.ndarray) -> np.ndarray:
        errors = truth(points)
        for start in range(0, len(cells), 20_000):
            chunk = slice(start, start + 20_000)
            basis = reference.tabulate(u.ufl_element(), local[chunk])
            errors[chunk] -= np.einsum("ni,ni->n", basis, nodal[cells[chunk]])
        return errors**2

    return float(np.sqrt(mesh.comm.allreduce(integrate(squares, corners, truth.nests, budget))))
