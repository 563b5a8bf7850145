"""Which meshes and spaces firefrac accepts."""

from math import prod
from typing import Any

import numpy as np
import ufl
from firedrake import MeshGeometry
from firedrake.functionspaceimpl import WithGeometry
from petsc4py import PETSc

from ..support.parallel import total
from .cells import cell_facets, cell_values, is_periodic, is_surface

#: A cell is degenerate if its volume is less than this share of its edges' product.
FLATNESS = 1e-13


def check_space(V: Any) -> None:
    """Raise unless ``V`` is a scalar continuous Lagrange space on sound simplices."""
    example = 'FunctionSpace(mesh, "CG", degree)'
    if not isinstance(V, WithGeometry):
        raise TypeError(f"V must be a function space such as {example}, not {type(V).__name__}.")
    if np.issubdtype(PETSc.ScalarType, np.complexfloating):
        raise NotImplementedError("V is complex: use a Firedrake built with real numbers.")
    if V.value_shape or len(V) > 1:
        raise ValueError(f"V must be a scalar space, not a vector or mixed one: use {example}.")
    mesh, element = V.mesh(), V.ufl_element()
    cell = mesh.ufl_cell().cellname
    if mesh.extruded or cell not in ("interval", "triangle", "tetrahedron"):
        raise NotImplementedError(
            f"V is on a mesh of {'extruded' if mesh.extruded else cell} cells: "
            "use a mesh of intervals, triangles or tetrahedra."
        )
    if element.family() != "Lagrange" or element.variant() not in (None, "spectral", "equispaced"):
        raise ValueError(f"V must be continuous Lagrange, not {element}: use {example}.")
    if V.boundary_set or V.index is not None or V.component is not None:
        raise ValueError(f"V must not be restricted, or a part of another space: use {example}.")
    _check_cells(mesh)


def _check_cells(mesh: MeshGeometry) -> None:
    jacobian, determinant = ufl.Jacobian(mesh), ufl.JacobianDeterminant(mesh)
    edges = [jacobian[:, i] for i in range(mesh.topological_dimension)]
    # The rounding of the volume follows the extents along the axes, so a slab may be very thin.
    lengths = prod(ufl.sqrt(ufl.dot(edge, edge)) for edge in edges)
    if is_surface(mesh):
        determinant = abs(determinant)
    else:
        extents = prod(sum(abs(edge[i]) for edge in edges) for i in range(len(edges)))
        lengths = ufl.min_value(lengths, extents)
    shape = cell_values(determinant / lengths, mesh, ghosts=True)
    if count := int(total(mesh.comm, ~(abs(shape[: mesh.cell_set.size]) > FLATNESS))):
        raise ValueError(
            f"The mesh of V has {count} degenerate cell(s), with no volume or with coordinates "
            "that are not finite: repair the mesh, or make it again. A gmsh file that has "
            "physical groups needs one for its surfaces or volumes too."
        )
    if count := int(total(mesh.comm, _overlapping(mesh, np.sign(shape)))):
        raise ValueError(
            f"The mesh of V has {count} or more cells that are repeated, or folded over their "
            "neighbours. gmsh's format 2.2 repeats a cell for each physical group that it is in: "
            "save the mesh in format 4.1, or give each surface or volume one group. If you moved "
            "the vertices, move them less."
        )


def _overlapping(mesh: MeshGeometry, signs: np.ndarray) -> np.ndarray:
    """Flag the owned cells that lie on the same side of a facet as another cell."""
    facets, owned = cell_facets(mesh), mesh.cell_set.size
    if is_surface(mesh):  # which has no sides, and may branch
        if is_periodic(mesh):
            return np.zeros(owned, dtype=bool)
        _, kinds, counts = np.unique(
            np.sort(facets), return_inverse=True, return_counts=True, axis=0
        )
        return counts[kinds.ravel()[:owned]] > 1
    # All cells order their vertices alike, so a facet's number and the sign tell the side.
    sides = 2 * facets + ((signs > 0)[:, None] ^ (np.arange(facets.shape[1]) % 2 == 0))
    crowded = np.bincount(sides.ravel()) > 1
    return crowded[sides[:owned]].any(axis=1) if crowded.any() else np.zeros(owned, dtype=bool)
