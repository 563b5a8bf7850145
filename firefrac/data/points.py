"""Dirac sources: the argument ``point_sources``, and where its points lie in a mesh."""

from typing import Any, NamedTuple

import numpy as np
from firedrake import MeshGeometry

from ..meshes import lagrange, reference
from ..meshes.cells import broken_function, is_affine, is_surface, summed_to_owners
from ..meshes.geometry import bounding_box
from ..meshes.transfer import REACH, Evaluator
from ..rational.checks import brief
from ..support import internals
from ..support.parallel import raising_together, require_same
from .elliptic import EllipticOperator
from .fields import as_number

#: A point is on a facet, or outside it, if it is so near or far, over the size of the coordinates.
ON_FACET, OUTSIDE = 1e-13, 1e-9
#: A point with this barycentric coordinate is off the facet, even in a cell thinner than ON_FACET.
OFF_FACET = 0.1

#: A point's coordinates, and its strength as the user gave it.
PointSource = tuple[tuple[float, ...], Any]


def checked_point_sources(mesh: MeshGeometry, sources: Any) -> tuple[PointSource, ...]:
    """Return the argument ``point_sources`` as pairs."""
    if sources is None:
        return ()
    count, pairs = mesh.geometric_dimension, []
    with raising_together(mesh.comm):
        try:
            for point, strength in sources:
                pairs.append(
                    (tuple(np.array(point, dtype=float).reshape(count).tolist()), strength)
                )
        except (TypeError, ValueError):
            raise TypeError(
                f"point_sources must be a list of (point, strength), with {count} coordinate(s) in "
                f"each point, not {brief(sources)}."
            ) from None
        table = _table(pairs, count)
        if not np.isfinite(table).all():
            raise ValueError("point_sources must have finite coordinates and strengths.")
    require_same(mesh.comm, "point_sources", table)
    return tuple(pairs)


def _table(sources: Any, count: int) -> np.ndarray:
    """Return a row for each source: its coordinates, and its strength as it is now."""
    rows = [(*point, as_number("a strength in point_sources", q)) for point, q in sources]
    return np.array(rows, dtype=float).reshape(-1, count + 1)


def _located(mesh: MeshGeometry, points: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return each point's rank, cell, barycentric coordinates, and distance from that cell."""
    dim, count = mesh.topological_dimension, mesh.cell_set.size
    nodal = np.empty((count, dim + 1, dim + 2))
    nodal[..., 0], nodal[..., 1] = mesh.comm.rank, np.arange(count)[:, None]
    nodal[..., 2:] = lagrange.node_points(reference.broken_element(dim, 1))
    # One rank asks, so that a point which several cells hold gets one answer.
    asked = points if mesh.comm.rank == 0 else points[:0]
    found, distances = mesh.comm.bcast(Evaluator(broken_function(mesh, nodal, 1)).nearest(asked))
    return *np.rint(found[:, :2]).astype(int).T, reference.barycentric(found[:, 2:]), distances


class Points(NamedTuple):
    """Point sources on a mesh. Those on a Dirichlet facet do nothing, and are left out.

    Attributes
    ----------
    places, strengths
        Those of all ranks, with equal places joined.
    rows, cells, weights
        Which lie in this rank's cells, in which, and their barycentric coordinates there.
    """

    places: np.ndarray
    strengths: np.ndarray
    rows: np.ndarray
    cells: np.ndarray
    weights: np.ndarray

    @classmethod
    def on(
        cls, operator: EllipticOperator, sources: tuple[PointSource, ...], exact: bool
    ) -> "Points | None":
        """Find some sources.

        Unless the mesh is ``exact``, they may lie a little outside it, and none counts as on a
        facet: the estimate then has their cells refined until they lie inside.
        """
        mesh, dim, comm = operator.mesh, operator.dim, operator.comm
        table = _table(sources, mesh.geometric_dimension)
        places, groups = np.unique(table[:, :-1], axis=0, return_inverse=True)
        strengths = np.bincount(groups.ravel(), table[:, -1], len(places))
        if not len(places):
            return None
        ranks, cells, weights, distances = _located(mesh, places)
        lost, idle = ~(distances <= REACH), strengths == 0
        if exact and is_affine(mesh):
            mine = np.flatnonzero((ranks == comm.rank) & ~lost)
            geometry = operator.geometry.plain
            slopes = geometry.gradients(cells[mine], np.zeros((1, dim)))[:, 0]
            scale = abs(np.array(bounding_box(mesh))).max()
            depths = weights[mine] / np.linalg.norm(slopes, axis=2) / scale
            lost[mine] = (depths < -OUTSIDE).any(axis=1) & (not is_surface(mesh))
            spans = (depths > ON_FACET) | (weights[mine] > OFF_FACET)
            parts = (spans[:, None] == lagrange.entities(dim)).all(axis=2).argmax(axis=1)
            idle[mine] |= operator.dirichlet_points[
                internals.cell_closure(mesh)[cells[mine], parts]
            ]
        if (lost := np.any(comm.allgather(lost), axis=0)).any():
            raise ValueError(
                f"point_sources has {lost.sum()} point(s) outside the domain, such as "
                f"{tuple(places[lost][0].tolist())}: move them in, or leave them out."
            )
        weights = weights.clip(0) / weights.clip(0).sum(axis=1, keepdims=True)
        if not (kept := ~np.any(mesh.comm.allgather(idle), axis=0)).any():
            return None
        rows = np.flatnonzero(ranks[kept] == mesh.comm.rank)
        return cls(places[kept], strengths[kept], rows, cells[kept][rows], weights[kept][rows])

    def load(self, space: Any) -> np.ndarray:
        """Return their integrals against the owned basis functions of a space."""
        nodes, sums = space.cell_node_list[self.cells], np.zeros(space.node_set.total_size)
        if len(nodes):
            values = reference.tabulate(space.ufl_element(), self.weights[:, 1:])
            np.add.at(sums, nodes, self.strengths[self.rows, None] * values)
        return summed_to_owners(space, sums)
