"""The sizes that cells are to have, which their parts inherit through any number of refinements."""

from typing import NamedTuple

import numpy as np
from firedrake import MeshGeometry
from mpi4py import MPI

from .edges import ENDS, in_frame
from .lagrange import cell_nodes, entities
from .placing import Lineage, fetched


def edge_lengths(mesh: MeshGeometry, frame: np.ndarray | None) -> np.ndarray:
    """Return ``lengths[owned cell, edge]``, as DMPlex is made to compare them."""
    steps = np.diff(cell_nodes(mesh, 1)[:, ENDS[mesh.topological_dimension]], axis=2)[:, :, 0]
    flat = in_frame(steps.reshape(-1, steps.shape[2]), frame)
    return np.linalg.norm(flat, axis=1).reshape(steps.shape[:2])


def _numbers(spans: np.ndarray) -> np.ndarray:
    """Return the entity of a cell that each of ``spans[..., vertex]`` flags the vertices of."""
    bits = 2 ** np.arange(spans.shape[-1])
    numbers = np.zeros(2 * bits[-1], dtype=int)
    numbers[entities(len(bits) - 1) @ bits] = np.arange(len(numbers) - 1)
    return numbers[spans @ bits]


class Sizes(NamedTuple):
    """The longest edges that the parts of each owned cell may have.

    Attributes
    ----------
    touching
        ``lengths[cell, entity]``, for the parts that touch a vertex, an edge or a face. The last
        entity is the cell itself, which all parts touch.
    holding
        For the parts that hold a feature of the data.
    edges
        ``flags[cell, edge]`` of the directions that count.
    together
        Whether all those edges are halved once one is too long, so that the cell keeps its shape.
    """

    touching: np.ndarray
    holding: np.ndarray
    edges: np.ndarray
    together: np.ndarray

    def excess(self, lengths: np.ndarray, features: np.ndarray | bool) -> np.ndarray:
        """Return how many times too long each edge is, given flags of the cells with features."""
        wanted = np.minimum(self.touching.min(axis=1), np.where(features, self.holding, np.inf))
        ratios = self.edges * lengths / wanted[:, None]
        return np.where(self.together[:, None], self.edges * ratios.max(axis=1)[:, None], ratios)

    def inherited(self, comm: MPI.Comm, lineage: Lineage) -> "Sizes":
        """Return the sizes for a refinement's cells."""
        ranks, cells, weights = lineage
        touching, holding, edges, together = (fetched(comm, ranks, cells, part) for part in self)
        dim = weights.shape[1] - 1
        carriers = _numbers(entities(dim) @ (weights > 0))
        # An edge that is parallel to none of its parent's has some of each direction.
        slots = _numbers(np.diff(weights[:, ENDS[dim]], axis=2)[:, :, 0] != 0) - (dim + 1)
        edges = np.take_along_axis(edges, slots.clip(max=edges.shape[1] - 1), axis=1) | (
            slots >= edges.shape[1]
        )
        return Sizes(np.take_along_axis(touching, carriers, axis=1), holding, edges, together)
