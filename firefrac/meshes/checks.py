"""Which meshes and spaces firefrac accepts."""

from math import prod
from typing import Any

import numpy as np
import ufl
from firedrake import FunctionSpace, MeshGeometry
from firedrake.functionspaceimpl import WithGeometry
from petsc4py import PETSc

from ..support.parallel import total
from . import lagrange
from .cells import cell_facets, cell_values, is_periodic, is_simplicial, is_surface, lattice_values
from .geometry import bounding_box
from .periods import SAME

#: A cell is degenerate if its volume is less than this share of its edges' product.
DEGENERATE = 1e-13

_EXAMPLE = 'FunctionSpace(mesh, "CG", degree)'


def check_space(V: Any) -> None:
    """Raise unless ``V`` is a scalar continuous Lagrange space on sound simplices."""
    if isinstance(V, WithGeometry):
        if V.value_shape or len(V) > 1:
            raise ValueError(
                f"V must be a scalar space, not a vector or mixed one: use {_EXAMPLE}."
            )
        if not is_simplicial(mesh := V.mesh()):
            raise NotImplementedError(
                f"V is on a mesh of {'extruded' if mesh.extruded else mesh.ufl_cell().cellname} "
                "cells, on which there is no error estimate: use a mesh of intervals, triangles "
                "or tetrahedra, or a FractionalOperator."
            )
    component_space(V)


def component_space(V: Any) -> Any:
    """Return the space of one component of ``V``, which is ``V`` itself if that is scalar.

    Raise unless that is a continuous Lagrange space on sound cells, of any kind.
    """
    if not isinstance(V, WithGeometry):
        raise TypeError(f"V must be a function space such as {_EXAMPLE}, not {type(V).__name__}.")
    if np.issubdtype(PETSc.ScalarType, np.complexfloating):
        raise NotImplementedError("V is complex: use a Firedrake built with real numbers.")
    if len(V) > 1:
        raise ValueError(f"V must not be a mixed space: use {_EXAMPLE} for one of its fields.")
    mesh, element = V.mesh(), V.ufl_element()
    if V.value_shape and element.sub_elements and element.mapping() == "identity":
        element = element.sub_elements[0]
    if not mesh.topological_dimension or mesh.variable_layers:
        raise NotImplementedError(
            "V is on a mesh of points, or of columns with unlike layers: use another mesh."
        )
    factors = getattr(element, "factor_elements", [element])
    if element.reference_value_shape or not all(
        factor.family() in ("Lagrange", "Q")
        and factor.variant() in (None, "spectral", "equispaced")
        for factor in factors
    ):
        raise ValueError(f"V must be continuous Lagrange, not {element}: use {_EXAMPLE}.")
    if V.boundary_set or V.index is not None or V.component is not None:
        raise ValueError(f"V must not be restricted, or a part of another space: use {_EXAMPLE}.")
    (_check_cells if is_simplicial(mesh) else _check_corners)(mesh)
    return FunctionSpace(mesh, element) if V.value_shape else V


def _check_corners(mesh: MeshGeometry) -> None:
    """Raise if a cell that is no simplex is degenerate or folded at one of its corners."""
    jacobian, determinant = ufl.Jacobian(mesh), ufl.JacobianDeterminant(mesh)
    edges = [jacobian[:, i] for i in range(mesh.topological_dimension)]
    if is_surface(mesh):  # where its sign needs the cells' orientations
        determinant = abs(determinant)
    shapes = lattice_values(determinant / prod(ufl.sqrt(ufl.dot(e, e)) for e in edges), mesh, 1)
    sound = (shapes > DEGENERATE).all(axis=1) | (shapes < -DEGENERATE).all(axis=1)
    if count := int(total(mesh.comm, np.logical_not(sound))):
        raise ValueError(
            f"The mesh of V has {count} degenerate cell(s), which are not convex, have no volume "
            "or have coordinates that are not finite: repair the mesh, or make it again."
        )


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
    if count := int(total(mesh.comm, ~(abs(shape[: mesh.cell_set.size]) > DEGENERATE))):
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
    return (crowded[sides[:owned]] & ~_creases(mesh)).any(axis=1)


def _creases(mesh: MeshGeometry) -> Any:
    """Flag the owned cells' facets at which a periodic mesh may fold back on itself.

    Firedrake gives a period of two cells the coordinates of one and its mirror image. The cells
    keep their shapes, and the folds lie in the faces of the box around them.
    """
    if not is_periodic(mesh):
        return np.False_
    corners, ends = lagrange.cell_nodes(mesh, 1), np.array(bounding_box(mesh))
    in_face = abs(corners[:, :, None] - ends) <= SAME * (ends[1] - ends[0])
    counts = in_face.sum(axis=1, keepdims=True) - in_face  # without the opposite corner
    creases = (counts == mesh.topological_dimension).any(axis=(2, 3))
    return creases if mesh.topological_dimension > 1 else creases[:, ::-1]
