"""Sharing a new mesh among the ranks in the way that the user asked for an earlier one."""

from typing import Any

import numpy as np
from firedrake import DistributedMeshOverlapType, Mesh, MeshGeometry, parameters
from firedrake.petsc import DEFAULT_PARTITIONER
from mpi4py import MPI
from petsc4py import PETSc

from ..support import internals
from ..support.parallel import anywhere
from .cells import is_surface

_DEFAULTS = {
    "partition": True,
    "partitioner_type": DEFAULT_PARTITIONER,
    "overlap_type": (DistributedMeshOverlapType.FACET, 1),
}


def _has_ghosts(mesh: MeshGeometry) -> bool:
    return anywhere(mesh.comm, mesh.cell_set.total_size > mesh.cell_set.size)


def own_arguments(mesh: MeshGeometry) -> dict[str, Any]:
    """Return the ``distribution_parameters`` and ``reorder`` of a mesh that are not the defaults.

    They are fit for any other mesh: a partition that lists cells becomes ``False``.
    """
    recorded = _DEFAULTS | internals.distribution_parameters(mesh)
    overlap = recorded["overlap_type"]
    # Around a DMPlex that is distributed already, Firedrake records that it did nothing itself.
    if recorded["partition"] is False and not overlap[1]:
        if internals.was_loaded(mesh) or _has_ghosts(mesh):
            return {}
    # For the same reason, only a hierarchy's first level says how it is to be partitioned.
    first = _DEFAULTS | internals.distribution_parameters(internals.coarsest_level(mesh))
    wanted: dict[str, Any] = {"overlap_type": tuple(overlap)}
    if first["partition"] is not True or first["partitioner_type"] == "shell":
        wanted["partition"] = False
    elif mesh.comm.size > 1 and first["partitioner_type"] != "chaco":  # which is serial
        wanted["partitioner_type"] = first["partitioner_type"]

    arguments: dict[str, Any] = {}
    if own := {name: value for name, value in wanted.items() if value != _DEFAULTS[name]}:
        arguments["distribution_parameters"] = own
    if (reorder := internals.was_reordered(mesh)) not in (None, parameters["reorder_meshes"]):
        arguments["reorder"] = reorder
    return arguments


def _has_ghost_cells(plex: PETSc.DMPlex) -> bool:
    comm, cells = plex.comm.tompi4py(), plex.getHeightStratum(0)[1]
    return comm.size > 1 and anywhere(comm, plex.getPointSF().getGraph()[1] < cells)


def _migrated(forest: PETSc.SF | None, plex: PETSc.DMPlex, values: np.ndarray) -> np.ndarray:
    """Return the numbers that a DMPlex's points had before they moved along a star forest."""
    if not forest:
        return values
    moved = np.empty(plex.getChart()[1], dtype=np.int64)
    forest.bcastBegin(MPI.INT64_T, values, moved, MPI.REPLACE)
    forest.bcastEnd(MPI.INT64_T, values, moved, MPI.REPLACE)
    return moved


def _drop_ghost_cells(plex: PETSc.DMPlex) -> PETSc.SF:
    """Leave each rank with just the cells that it owns, and return how the points moved."""
    cells, leaves = plex.getHeightStratum(0)[1], plex.getPointSF().getGraph()[1]
    sizes = np.zeros(plex.comm.size, dtype=PETSc.IntType)
    sizes[plex.comm.rank] = owned = cells - np.count_nonzero(leaves < cells)
    partitioner = plex.getPartitioner()
    partitioner.setType(partitioner.Type.SHELL)
    partitioner.setShellPartition(len(sizes), sizes, np.arange(owned, dtype=PETSc.IntType))
    return plex.distribute(overlap=0)


def mesh_like(mesh: MeshGeometry, plex: PETSc.DMPlex) -> MeshGeometry:
    """Return the mesh of a DMPlex that was made from that of ``mesh``, ghost cells included.

    It has the same names and settings. It is balanced, unless ``mesh`` was not to be partitioned
    or had its partition given: then the cells stay on their ranks.
    """
    return tagged_mesh_like(mesh, plex, np.zeros(plex.getChart()[1], dtype=np.int64))[0]


def tagged_mesh_like(
    mesh: MeshGeometry, plex: PETSc.DMPlex, tags: np.ndarray
) -> tuple[MeshGeometry, np.ndarray]:
    """Return :func:`mesh_like`, and a 64-bit integer for each point that has followed it there."""
    arguments = own_arguments(mesh)
    stays = arguments.get("distribution_parameters", {}).get("partition") is False
    # Where cells stay, the overlap would grow with each new mesh. And a face's Submesh has only
    # some of its ghost cells, from which DMPlex gives the partitioner a graph with one-way edges.
    if (stays or is_surface(mesh)) and _has_ghost_cells(plex):
        forest = _drop_ghost_cells(plex)
        tags = _migrated(forest, plex, tags)
        forest.destroy()
    plex.setName(mesh.topology_dm.getName())
    new = Mesh(plex, name=mesh.name, comm=mesh.comm, tolerance=mesh.tolerance, **arguments)
    return new, _migrated(internals.migration(new), new.topology_dm, tags)
