"""Arrays with a row for each cell. Owned cells come first, then ghosts.

On an extruded mesh, the rows of values go up each column in turn. Rows of DMPlex points are those
of the columns.
"""

from collections.abc import Iterable, Mapping
from math import factorial, prod
from numbers import Integral
from typing import Any

import numpy as np
import ufl
from firedrake import (
    Constant,
    Function,
    FunctionSpace,
    MeshGeometry,
    TensorFunctionSpace,
    TestFunction,
    assemble,
    interpolate,
)
from mpi4py import MPI
from pyadjoint import OverloadedType
from pyop2 import op2

from ..support import internals
from ..support.parallel import anywhere
from ..support.taping import refuse_tape

#: A boundary id, ``"on_boundary"``, or one of ``LIDS``.
BoundaryId = int | str
#: The ends of an extruded mesh. As in Firedrake, ``"on_boundary"`` leaves them out.
LIDS = ("bottom", "top")
#: What each of NumPy's reductions starts from, and MPI's of the same kind.
_REDUCTIONS: dict[np.ufunc, tuple[float, MPI.Op]] = {
    np.add: (0.0, MPI.SUM),
    np.maximum: (-np.inf, MPI.MAX),
    np.minimum: (np.inf, MPI.MIN),
}


def is_periodic(mesh: MeshGeometry) -> bool:
    """Return whether the coordinates jump, as they do on periodic meshes."""
    return mesh.ufl_coordinate_element().sobolev_space != ufl.H1


def is_surface(mesh: MeshGeometry) -> bool:
    """Return whether the mesh lies in a space of higher dimension."""
    return mesh.geometric_dimension > mesh.topological_dimension


def is_simplicial(mesh: MeshGeometry) -> bool:
    """Return whether the cells are intervals, triangles or tetrahedra."""
    return not mesh.extruded and mesh.ufl_cell().is_simplex


def is_affine(mesh: MeshGeometry) -> bool:
    """Return whether all cells are straight simplices."""
    return is_simplicial(mesh) and mesh.ufl_coordinate_element().degree() == 1


def lids(mesh: MeshGeometry) -> tuple[str, ...]:
    """Return those of ``LIDS`` that a mesh has."""
    return LIDS if mesh.extruded and not mesh.extruded_periodic else ()


def cells_per_column(mesh: MeshGeometry) -> int:
    """Return the number of an extruded mesh's layers, and 1 for any other mesh."""
    return int(mesh.layers) - 1 if mesh.extruded else 1


def degree_of(space: Any) -> int:
    """Return the degree of a space: on an extruded mesh, the higher of its two."""
    return int(np.max(space.ufl_element().degree()))


def cell_count(mesh: MeshGeometry) -> int:
    """Return the number of cells on all ranks together."""
    return mesh.comm.allreduce(int(mesh.cell_set.size))


def broken_space(
    mesh: MeshGeometry, degree: int = 0, shape: tuple[int, ...] = (), variant: str | None = None
) -> Any:
    """Return the discontinuous space of a degree and a value shape."""
    family = "DG" if is_simplicial(mesh) else "DQ"
    if shape:
        return TensorFunctionSpace(mesh, family, degree, shape=shape, variant=variant)
    return FunctionSpace(mesh, family, degree, variant=variant)


def cell_nodes(space: Any, ghosts: bool = False) -> np.ndarray:
    """Return ``nodes[cell, node]`` of a space."""
    mesh = space.mesh()
    nodes = space.cell_node_list if ghosts else space.cell_node_list[: mesh.cell_set.size]
    if not mesh.extruded:
        return nodes
    rises = np.arange(cells_per_column(mesh))[:, None] * space.offset
    return (nodes[:, None] + rises).reshape(-1, nodes.shape[1])


def broken_function(mesh: MeshGeometry, nodal: np.ndarray, degree: int) -> Function:
    """Return the function with the values ``nodal[cell, node, ...]`` on the owned cells."""
    function = Function(broken_space(mesh, degree, nodal.shape[2:]))
    nodes = cell_nodes(function.function_space(), ghosts=True)[: len(nodal)]
    values = function.dat.data_wo
    values[nodes] = nodal.reshape(nodes.shape + values.shape[1:])
    return function


def cell_function(mesh: MeshGeometry, values: np.ndarray, name: str | None = None) -> Function:
    """Return the DG0 function with the given values on the owned cells."""
    function = broken_function(mesh, values[:, None], 0)
    if name:
        function.rename(name)
    return function


def nodal_values(function: Any, ghosts: bool = False) -> np.ndarray:
    """Return ``values[cell, node, ...]`` of a function or cofunction."""
    space = function.function_space()
    nodes, values = cell_nodes(space, ghosts), function.dat.data_ro_with_halos
    return values.reshape(values.shape[:1] + space.value_shape).take(nodes, axis=0)


def summed_to_owners(space: Any, values: np.ndarray) -> np.ndarray:
    """Return, for a space's owned nodes, the sums of all ranks' values at owned and ghost nodes."""
    if space.comm.size == 1:
        return np.array(values, dtype=float)
    dat = Function(space).dat
    dat.data_wo_with_halos[:] = values
    dat.local_to_global_begin(op2.INC)
    dat.local_to_global_end(op2.INC)
    return dat.data_ro.copy()


def scattered(space: Any, values: np.ndarray) -> np.ndarray:
    """Return the sums of ``values[owned cell, node]`` at a space's owned nodes."""
    sums = np.bincount(cell_nodes(space).ravel(), values.ravel(), space.node_set.total_size)
    return summed_to_owners(space, sums)


def at_vertices(mesh: MeshGeometry, values: np.ndarray, operation: np.ufunc) -> np.ndarray:
    """Replace ``values[owned cell, vertex]`` by their sum, most or least around each vertex."""
    start, across = _REDUCTIONS[operation]
    plex, (count, corners) = mesh.topology_dm, values.shape
    vertices, combined = (
        internals.cell_closure(mesh)[:count, :corners],
        np.full(plex.getChart()[1], start),
    )
    operation.at(combined, vertices.ravel(), values.ravel())
    return internals.share(plex, combined, across)[vertices]


def cell_values(expression: Any, mesh: MeshGeometry, ghosts: bool = False) -> np.ndarray:
    """Return the values of an expression at the cells' centroids."""
    if isinstance(expression, Constant):  # which needs no kernel
        columns = mesh.cell_set.total_size if ghosts else mesh.cell_set.size
        count, shape = columns * cells_per_column(mesh), expression.ufl_shape
        return np.broadcast_to(expression.values().reshape(shape), (count, *shape))
    function = assemble(interpolate(expression, broken_space(mesh, 0, expression.ufl_shape)))
    return nodal_values(function, ghosts)[:, 0]


def lattice_values(expression: Any, mesh: MeshGeometry, degree: int) -> np.ndarray:
    """Return ``values[cell, point, ...]`` at equispaced points, which include the vertices."""
    space = broken_space(mesh, degree, expression.ufl_shape, "equispaced")
    return nodal_values(assemble(interpolate(expression, space)))


def cell_integrals(integrand: Any, measure: Any) -> np.ndarray:
    """Return each owned cell's part of an integral, over a measure or a sum of measures."""
    test = TestFunction(broken_space((1 * measure).ufl_domain()))
    return nodal_values(assemble(integrand * test * measure))[:, 0]


def facet_integrals(integrand: Any, measure: Any) -> np.ndarray:
    """Return ``parts[owned cell, facet]`` of an integral over the boundary of simplices."""
    test = TestFunction(FunctionSpace((1 * measure).ufl_domain(), "HDiv Trace", 0))
    return nodal_values(assemble(integrand * test * measure))


def cell_volume(mesh: MeshGeometry) -> Any:
    """Return UFL's ``CellVolume``, in a form that curved cells have too, at each point."""
    factors = mesh.ufl_cell().sub_cells if mesh.extruded else [mesh.ufl_cell()]
    pieces = prod(factorial(cell.topological_dimension) for cell in factors if cell.is_simplex)
    return abs(ufl.JacobianDeterminant(mesh)) / pieces


def cell_facets(mesh: MeshGeometry) -> np.ndarray:
    """Return the DMPlex points of the owned and ghost cells' facets."""
    cell = mesh.ufl_cell().sub_cells[0] if mesh.extruded else mesh.ufl_cell()
    return internals.cell_closure(mesh)[:, -1 - cell.num_facets : -1]


def boundary_flags(mesh: MeshGeometry, ids: Iterable[BoundaryId]) -> np.ndarray:
    """Return, for each DMPlex point, whether it lies on the closure of the given boundaries."""
    flags = np.zeros(mesh.topology_dm.getChart()[1], dtype=bool)
    for name in ids:
        if name == "on_boundary":
            flags[internals.labelled_points(mesh, internals.EXTERIOR_LABEL, 1)] = True
        elif not isinstance(name, str):
            flags[internals.labelled_points(mesh, internals.FACET_LABEL, name)] = True
    return internals.share_flags(mesh.topology_dm, flags)


def local_neighbours(mesh: MeshGeometry) -> tuple[np.ndarray, np.ndarray]:
    """Return :func:`neighbours` as far as this rank holds them, and flags of those it lacks."""
    facets, owned = cell_facets(mesh), mesh.cell_set.size
    points, sides = facets.ravel(), np.arange(facets.size, dtype=np.int32)
    one, other = np.full((2, mesh.topology_dm.getChart()[1]), -1, dtype=np.int32)
    one[points] = sides
    second = one[points] != sides
    other[points[second]] = sides[second]
    across = np.where(second, one[points], other[points]).reshape(facets.shape)[:owned]
    exterior = boundary_flags(mesh, ["on_boundary"])[facets[:owned]]
    return across, (across < 0) & ~exterior


def neighbours(mesh: MeshGeometry) -> np.ndarray:
    """Return ``across[cell, facet]``: the same facet as the other cell sees it, or -1.

    The entries are ``other cell * facets per cell + its facet``, and the rows are the owned cells.
    It raises unless each neighbour is an owned or a ghost cell, as integrals over ``dS`` need.
    """
    across, lacking = local_neighbours(mesh)
    if anywhere(mesh.comm, lacking):
        raise ValueError(
            "The mesh of V has no overlap between ranks: make it with Firedrake's default "
            "distribution_parameters. If it is the Submesh of a face, give its parent "
            '{"overlap_type": (DistributedMeshOverlapType.VERTEX, 1)}.'
        )
    return across


def piecewise(mesh: MeshGeometry, values: Mapping[Any, Any], default: Any = None) -> Function:
    """Return a coefficient that is constant on each of a mesh's tagged regions.

    Parameters
    ----------
    mesh
        A mesh with cell tags, such as gmsh's physical groups.
    values
        A number or a matrix for each tag, or tuple of tags. Beside matrices, a number stands for
        that multiple of the identity.
    default
        The value on all other cells. Without it, there must be none.

    Returns
    -------
    firedrake.Function
        A DG0 function, to pass as ``f``, ``diffusion`` or ``reaction``.
    """
    if not isinstance(mesh, MeshGeometry) or not isinstance(values, Mapping) or not values:
        raise TypeError("piecewise takes a mesh and values such as {1: 1.0, 2: 1e6}.")
    if any(isinstance(value, OverloadedType) for value in (*values.values(), default)):
        refuse_tape("firefrac.piecewise")
    table = {
        tag: np.asarray(value, dtype=float)
        for tags, value in values.items()
        for tag in (tags if isinstance(tags, tuple) else (tags,))
    }
    known = internals.label_values(mesh, internals.CELL_LABEL)
    if unknown := [tag for tag in table if not isinstance(tag, Integral) or tag not in known]:
        raise ValueError(f"values has the cell tags {unknown}, but the mesh has only {known}.")
    entries = [*table.values(), np.asarray(0 if default is None else default, dtype=float)]
    identity = np.eye(mesh.geometric_dimension)
    if any(entry.shape not in ((), identity.shape) for entry in entries):
        raise ValueError(f"values and default must be numbers, or of shape {identity.shape}.")
    if any(entry.shape for entry in entries):
        entries = [entry if entry.shape else entry * identity for entry in entries]

    choice = np.full(mesh.topology_dm.getChart()[1], -1)
    for index, tag in enumerate(table):
        choice[internals.labelled_points(mesh, internals.CELL_LABEL, tag)] = index
    choice = choice[internals.cell_closure(mesh)[: mesh.cell_set.size, -1]]
    if default is None and anywhere(mesh.comm, choice < 0):
        raise ValueError(
            f"values leaves some cells out (the mesh has the tags {known}): "
            "give a value for each tag, or a default."
        )
    return cell_function(mesh, np.array(entries)[np.repeat(choice, cells_per_column(mesh))])
