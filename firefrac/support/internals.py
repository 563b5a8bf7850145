"""Every use of a name that Firedrake, PyOP2 or PETSc does not promise to keep.

Each function here has a test in ``tests/test_internals.py`` that notices when it changes.
"""

import weakref
from collections.abc import Callable
from typing import Any

import numpy as np
from firedrake import DirichletBC, Function, MeshGeometry
from firedrake.assemble import _make_global_kernel, get_assembler
from mpi4py import MPI
from mpi4py.util.dtlib import from_numpy_dtype
from petsc4py import PETSc

FACET_LABEL = "Face Sets"
CELL_LABEL = "Cell Sets"
EXTERIOR_LABEL = "exterior_facets"
#: Labels that ``Mesh`` makes anew, and that are stale on a refined DMPlex.
DERIVED_LABELS = ("pyop2_core", "pyop2_owned", "pyop2_ghost", "interior_facets", EXTERIOR_LABEL)

#: ``orientPoint(cell, o)`` puts a tetrahedron's vertices in the order in row ``o + 12``.
TETRAHEDRON_ARRANGEMENTS = np.array(
    [
        [int(vertex) for vertex in order]
        for order in (
            "2310 3120 1230 3201 2031 0321 0132 1302 3012 1023 0213 2103 "
            "0123 1203 2013 1032 0312 3102 2301 3021 0231 3210 2130 1320"
        ).split()
    ]
)


def boundary_value(bc: DirichletBC) -> Any:
    """Return the value of ``bc`` as the user gave it, before Firedrake interpolated it."""
    value = bc.function_arg  # differs from the original after `homogenize`
    return bc._original_arg if isinstance(value, Function) else value


def cell_closure(mesh: MeshGeometry) -> np.ndarray:
    """Return each local cell's DMPlex points: vertices, edges, faces, itself, in FIAT's order."""
    return mesh.cell_closure


def labelled_points(mesh: MeshGeometry, label: str, value: int) -> np.ndarray:
    """Return the local DMPlex points that carry a value. Facet labels include closures."""
    plex = mesh.topology_dm
    if not plex.hasLabel(label) or not plex.getStratumSize(label, value):
        return np.empty(0, dtype=PETSc.IntType)
    return plex.getStratumIS(label, value).indices


def label_values(mesh: MeshGeometry, label: str) -> list[int]:
    """Return the values that a DMPlex label takes on any rank."""
    plex = mesh.topology_dm
    values = plex.getLabelIdIS(label).indices.tolist() if plex.hasLabel(label) else []
    used = [value for value in values if plex.getStratumSize(label, value)]
    return sorted(set().union(*mesh.comm.allgather(used)))


def share(plex: PETSc.DMPlex, values: np.ndarray, operation: MPI.Op) -> np.ndarray:
    """Return a number for each DMPlex point, combined over the ranks that hold the point."""
    if plex.comm.size == 1:
        return values
    forest, roots = plex.getPointSF(), values.astype(float)
    leaves = roots.copy()
    forest.reduceBegin(MPI.DOUBLE, leaves, roots, operation)
    forest.reduceEnd(MPI.DOUBLE, leaves, roots, operation)
    leaves = roots.copy()
    forest.bcastBegin(MPI.DOUBLE, roots, leaves, MPI.REPLACE)
    forest.bcastEnd(MPI.DOUBLE, roots, leaves, MPI.REPLACE)
    return leaves


def share_flags(plex: PETSc.DMPlex, flags: np.ndarray) -> np.ndarray:
    """Return a flag for each DMPlex point, set wherever any rank has set it."""
    return share(plex, flags, MPI.MAX).astype(bool, copy=False)


def renumbered(plex: PETSc.DMPlex, numbers: np.ndarray) -> PETSc.DMPlex:
    """Return a deep copy in which point ``p`` is ``numbers[p]``, here and for the other ranks."""
    copy = plex.permute(PETSc.IS().createGeneral(numbers, comm=PETSc.COMM_SELF))
    if plex.comm.size > 1:  # PETSc leaves the star forest out
        forest, unit = plex.getPointSF(), from_numpy_dtype(numbers.dtype)
        owners = numbers.copy()
        forest.bcastBegin(unit, numbers, owners, MPI.REPLACE)
        forest.bcastEnd(unit, numbers, owners, MPI.REPLACE)
        _, leaves, roots = forest.getGraph()
        order = np.argsort(numbers[leaves])
        roots = np.column_stack([roots.reshape(-1, 2)[:, 0], owners[leaves]])[order]
        copy.getPointSF().setGraph(len(numbers), numbers[leaves][order], roots)
    return copy


_watched_meshes: set[int] = set()


def forget_kernels_with(mesh: MeshGeometry) -> None:
    """Drop a mesh's entries from Firedrake's cache of kernels when it goes. Nothing else does."""
    if mesh.ufl_id() not in _watched_meshes:
        _watched_meshes.add(mesh.ufl_id())
        weakref.finalize(mesh, _forget_kernels, mesh.ufl_id()).atexit = False


def _forget_kernels(mesh_id: int) -> None:
    _watched_meshes.discard(mesh_id)
    for key in list(_make_global_kernel.cache):
        if key[0] == mesh_id:
            _make_global_kernel.cache.pop(key, None)


def repeated_assembly(form: Any) -> Callable[..., Any]:
    """Return ``assemble(form, tensor=...)`` with the symbolic work done once."""
    return get_assembler(form).assemble
