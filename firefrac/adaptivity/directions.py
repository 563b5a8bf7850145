"""In which directions an error field varies."""

import itertools
from math import comb, prod
from typing import Any

import numpy as np

from ..data.elliptic import EPSILON
from ..estimators.chords import SIGNIFICANT, line_rule
from ..estimators.error_field import ErrorField
from ..meshes import reference
from ..meshes.edges import ENDS
from ..meshes.geometry import CellGeometry, edge_vectors


def edge_surplus(error: ErrorField, dim: int, cells: np.ndarray, lower: int) -> np.ndarray:
    """Return ``sizes[cell, edge]`` of what a lower degree misses of a field's traces."""
    along, _, fit = line_rule(error.degree)
    ends = reference.vertices(dim)[ENDS[dim]]
    points = ends[:, None, 0] + along[:, None] * (ends[:, None, 1] - ends[:, None, 0])
    basis = reference.tabulate(reference.broken_element(dim, error.degree), points.reshape(-1, dim))
    traces = (error.nodal[cells] @ basis.T).reshape(len(cells), len(ends), len(along))
    return np.linalg.norm(traces @ fit[:, lower + 1 :], axis=2)


def leading_terms(error: ErrorField, dim: int, degree: int) -> np.ndarray:
    """Return ``coefficients[cell, monomial]`` of a degree, in the field's fit of that degree."""
    element = reference.broken_element(dim, error.degree)
    fit = np.eye(error.nodal.shape[1]) - reference.surplus(dim, error.degree, degree)
    rows = slice(comb(dim + degree - 1, dim), comb(dim + degree, dim))
    return error.nodal @ (reference.to_monomials(element)[rows] @ fit).T


def level_edges(depths: np.ndarray) -> np.ndarray:
    """Flag each cell's edges that best follow the levels of ``depths[cell, vertex]``."""
    rises = abs(np.diff(depths[:, ENDS[depths.shape[1] - 1]])[..., 0])
    return rises <= rises.min(axis=1, keepdims=True) + SIGNIFICANT * rises.max(
        axis=1, keepdims=True
    )


def share_across(
    geometry: CellGeometry, leading: np.ndarray, degree: int, depths: np.ndarray
) -> np.ndarray:
    """Return the share of some terms that varies across the levels of ``depths[cell, vertex]``.

    Each edge is split into a step across the levels and one along them. What varies in both ways
    counts as along, since closer levels take it down far more slowly than the model has it.
    """
    dim, edges = geometry.dim, edge_vectors(geometry.dim)
    slopes = depths[:, 1:] - depths[:, :1]
    normals = np.einsum("cij,cj->ci", geometry.metrics, slopes)
    parts = normals * slopes  # which may cancel to nothing on a very thin cell
    rises = np.maximum(abs(parts.sum(axis=1)), EPSILON * abs(parts).sum(axis=1))
    normals /= np.where(rises > 0, rises, np.inf)[:, None]
    powers = list(itertools.combinations_with_replacement(range(dim), degree))

    def terms(steps: np.ndarray) -> Any:
        return sum(c * prod(steps[i] for i in axes) for c, axes in zip(leading.T, powers))

    across, along = np.zeros((2, len(depths)))
    for edge in edges:
        pure = terms(normals.T * (slopes @ edge))
        across, along = across + pure**2, along + (terms(edge) - pure) ** 2
    return across / (across + along + 1e-300)
