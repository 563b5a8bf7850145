"""Which meshes and spaces firefrac accepts."""

from math import prod
from typing import Any

import numpy as np
import ufl
from firedrake import MeshGeometry
from firedrake.functionspaceimpl import WithGeometry
from petsc4py import PETSc

from ..support.parallel import total
from .cells import cell_values, is_affine, is_periodic, is_surface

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
    jacobian = ufl.Jacobian(mesh)
    edges = [jacobian[:, i] for i in range(mesh.topological_dimension)]
    lengths = prod(ufl.sqrt(ufl.dot(edge, edge)) for edge in edges)
    shape = cell_values(abs(ufl.JacobianDeterminant(mesh)) / lengths, mesh)
    if count := int(total(mesh.comm, ~(shape > FLATNESS))):
        raise ValueError(
            f"The mesh of V has {count} degenerate cell(s), with no volume or with coordinates "
            "that are not finite: repair the mesh, or make it again."
        )


def check_refinable(mesh: MeshGeometry) -> None:
    """Raise if refining ``mesh`` would lose its geometry."""
    if is_periodic(mesh):
        kind = "periodic"
    elif is_surface(mesh):
        kind = "a surface or curve, which new vertices would leave"
    elif not is_affine(mesh):
        kind = "curved (of higher order), and new cells would be straight"
    else:
        return
    raise NotImplementedError(
        f"The mesh of problem cannot be refined, since it is {kind}: "
        "call solve on a mesh that is fine enough."
    )
