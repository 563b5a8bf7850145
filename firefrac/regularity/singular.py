"""Along which facets u has layers, as the data foretells.

Where f does not vanish on a Dirichlet boundary, u rises from there like distance^(2 s). So it does
on both sides of a jump in f or in a coefficient. And a soft material follows a far stiffer one in a
thin layer, even if f is zero there.
"""

from typing import Any, NamedTuple

import numpy as np
from firedrake import Constant
from mpi4py import MPI

from ..data.elliptic import EllipticOperator
from ..data.formula import Formula, Simplices
from ..data.quadrature import INSET
from ..meshes import reference
from ..meshes.cells import at_vertices, cell_facets, cell_values
from ..meshes.geometry import CellGeometry
from ..meshes.layers import closure_flags
from ..problem.state import MeshState
from ..support import internals
from ..support.parallel import TIE, highest_threshold, largest, total
from .robin import essential_points

#: A step below this share of the data, or of its change within the cell, is no step.
LEAST_STEP = 1e-3
#: A projection of f has false steps at its facets, of up to this many times its mean misfit.
MISFIT_STEP = 10.0
#: From this ratio of two diffusions on, the softer material has a thin layer.
CONTRAST = 100.0
#: A cell misses about this share of the square of a layer's height.
MISSED = 0.03
#: The weakest layers are left alone as far as their errors are this share of the goal, together.
NEGLIGIBLE = 0.1


class Singular(NamedTuple):
    """The facets that have layers.

    Attributes
    ----------
    needs
        As for a ``Base``.
    places
        ``flags[owned cell, entity]`` of the vertices, edges and faces that lie in one of them.
    sides
        How many sides they have, on all ranks together.
    """

    needs: np.ndarray
    places: np.ndarray
    sides: float

    @property
    def touching(self) -> np.ndarray:
        """The vertices' part of ``places``."""
        return self.places[:, : self.places.shape[1].bit_length()]


def _beside_facets(expression: Any, mesh: Any, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return ``values[cell, facet, point]``, and by how much those at the centroids differ."""
    dim, count = mesh.topological_dimension, mesh.cell_set.size
    if isinstance(expression, Constant):
        shape = (count, *points.shape[:2])
        return np.broadcast_to(float(expression), shape), np.broadcast_to(0.0, shape)
    places = np.vstack([points.reshape(-1, dim), np.full(dim, 1 / (dim + 1))])
    values = Formula(expression, mesh).values(Simplices(np.arange(count)), places[None])
    values = np.nan_to_num(values, posinf=0, neginf=0)
    beside = values[:, :-1].reshape(count, *points.shape[:2])
    return beside, abs(beside - values[:, -1:, None]).max(axis=(1, 2), keepdims=True)


def _normal_diffusion(geometry: CellGeometry, points: np.ndarray) -> np.ndarray:
    """Return n . A n at ``points[facet, point]`` of each cell. Only a jump in A makes it jump."""
    cells, places = np.arange(len(geometry.volumes)), points.reshape(-1, geometry.dim)
    values = geometry.at(geometry.diffusion, cells, places)
    if geometry.diffusion.ufl_shape:
        normals = geometry.gradients(cells, places)[:, :, reference.apexes(geometry.dim)]
        values = np.sum(normals @ values * normals, axis=3) / np.sum(normals**2, axis=3)
    else:
        values = values[:, :, None]
    rows = np.arange(len(places)).reshape(points.shape[:2])
    values = np.broadcast_to(values, (len(cells), len(places), len(points)))
    return values[:, rows, rows // points.shape[1]]


class _Sides:
    """The data on each owned cell's side of its facets. Robin sides are judged at ``sizes``."""

    def __init__(
        self, state: MeshState, s: float, lambda0: float, sizes: np.ndarray | float
    ) -> None:
        self.operator = operator = state.operator
        mesh, dim, self.s = operator.mesh, operator.dim, s
        self.facets = cell_facets(mesh)[: mesh.cell_set.size]
        points = np.array([reference.facet_points(dim, facet, 2) for facet in range(dim + 1)])
        points += INSET * (1 / (dim + 1) - points)

        self.f, changes = _beside_facets(state.source.expression, mesh, points)
        self.noise = LEAST_STEP * changes
        if state.source.misfit is not None:  # a projection jumps wherever it misses something
            self.noise = (
                self.noise
                + MISFIT_STEP * abs(cell_values(state.source.misfit, mesh))[:, None, None]
            )
        volume, points_given = operator.geometry.volume, state.source.points
        self.typical = state.source.norm / volume**0.5
        if points_given is not None:
            self.typical += abs(points_given.strengths).sum() / volume
        self.typical *= lambda0**-s  # which is now of u
        self.reaction = _beside_facets(operator.reaction.expression, mesh, points)[0]
        self.values = np.zeros(self.f.shape)
        for condition in operator.dirichlet:
            here = condition.facets()
            self.values[here] = _beside_facets(condition.field.expression, mesh, points)[0][here]

        plain = operator.geometry.plain
        self.depths, self.thickness = plain.facet_heights, plain.thickness
        self.diffusion = _normal_diffusion(operator.geometry, points)
        self.essential = essential_points(operator, sizes)[self.facets]

    def _across(self, values: np.ndarray) -> np.ndarray:
        """Return the most of ``values[cell, facet]`` on the two sides of each facet."""
        most = np.full(len(self.operator.dirichlet_points), -np.inf)
        np.maximum.at(most, self.facets.ravel(), values.ravel())
        return internals.share(self.operator.mesh.topology_dm, most, MPI.MAX)[self.facets]

    def heights(self, widths: np.ndarray | float) -> np.ndarray:
        """Return ``heights[cell, facet]`` that the layers reach within some widths."""
        frequencies = self.reaction + self.diffusion * (np.pi / np.expand_dims(widths, -1)) ** 2
        gains = frequencies**-self.s
        levels, noise = self.f * gains, self._across((self.noise * gains).max(axis=2))
        outer = (abs(levels) + abs(self.values) * self.reaction / frequencies).max(axis=2)
        steps = [self._across(side) + self._across(-side) for side in np.moveaxis(levels, 2, 0)]
        diffusion = self.diffusion.max(axis=2)
        followed = self.typical * (self._across(diffusion) > CONTRAST * diffusion)
        inner = np.maximum(np.max(steps, axis=0) / 2, self._across(followed))
        heights = np.where(self.essential, outer, inner)
        smooth = heights <= noise + LEAST_STEP * self._across(abs(levels).max(axis=2))
        return self._across(np.where(smooth, 0, heights))


def layer_vertices(state: MeshState, s: float, lambda0: float) -> np.ndarray:
    """Return ``flags[owned cell, vertex]`` of those on any facet with a layer, however low."""
    operator = state.operator
    sides = _Sides(state, s, lambda0, operator.geometry.sizes)
    facets = np.zeros_like(operator.dirichlet_points)
    facets[sides.facets] = sides.heights(sides.thickness) > 0
    return closure_flags(operator.mesh, facets)[:, : operator.dim + 1]


def find_singular(state: MeshState, s: float, order: float, goal: float) -> Singular:
    """Return the facets whose layers matter beside an error of ``goal``.

    ``s`` and ``order`` are the ``power`` and the ``order`` of the error's norm.
    """
    operator, lambda0 = state.operator, state.bound.sharp()
    # The widest layer's scale, not the cells': a side must keep its levels on a finer base.
    widest = lambda0**-0.5
    sides = _Sides(state, s, lambda0, widest)
    comm, mesh = operator.comm, operator.mesh
    heights, missed = sides.heights(sides.thickness), sides.heights(sides.depths)
    if state.goal is not None and (weight := state.goal.source).norm:
        # The solution for a goal's weight counts as much as that for f.
        dual, scale = (
            _Sides(state._replace(source=weight), s, lambda0, widest),
            (state.source.resolved_norm or 1) / weight.resolved_norm,
        )
        heights = np.maximum(heights, scale * dual.heights(sides.thickness))
        missed = np.maximum(missed, scale * dual.heights(sides.depths))
    errors = MISSED * missed**2 * operator.geometry.volumes[:, None]
    needs = np.zeros(len(operator.dirichlet_points))
    wanted = total(comm, errors * (heights > 0)) - (NEGLIGIBLE * goal) ** 2
    if wanted > 0:
        least = highest_threshold(comm, heights.ravel(), errors.ravel(), wanted)
        # This is how the best number of layers follows their height.
        shares = (heights / largest(comm, heights)) ** (1 / (order + 0.5))
        needs[sides.facets] = np.where(heights >= (1 - TIE) * least, shares, 0)
    needs = internals.share(mesh.topology_dm, needs, MPI.MAX)

    return Singular(needs, closure_flags(mesh, needs > 0), total(comm, needs[sides.facets] > 0))


def layer_powers(
    operator: EllipticOperator, flags: np.ndarray, s: float, lambda0: float, jumps: Any = False
) -> np.ndarray:
    """Return the power that each cell's layer acts with, or infinity where it has none.

    That is s mu / (mu + nu), where mu is the eigenvalue of the shortest wave across the layer that
    the cell holds, and nu is all else in L there. So it is 0 for a layer far thinner than its cell.
    The layers lie at ``flags[cell, vertex]``, and within the cells that ``jumps`` flags.
    """
    jumps = np.broadcast_to(jumps, len(flags))
    geometry, cells = operator.geometry, np.flatnonzero(flags.any(axis=1) | jumps)
    # A layer is thinner for whatever else L has to do there: a reaction, or variation along it.
    others = np.maximum(operator.reaction.floors()[cells], lambda0)
    depths = geometry.sizes[cells]
    if geometry.any_anisotropic:
        # Whether an anisotropic cell lies along its layer, the facets in the layer around it tell.
        bases = flags.sum(axis=1, keepdims=True) - flags == operator.dim
        heights = np.where(bases, geometry.heights.T, 0).max(axis=1, keepdims=True)
        heights = at_vertices(operator.mesh, heights * flags, np.maximum).max(axis=1)[cells]
        along = geometry.anisotropic[cells] & (heights > 0) & ~jumps[cells]
        depths = np.where(along, np.minimum(heights, depths), depths)
        across = np.maximum(geometry.heights[:, cells].min(axis=0) ** -2.0 - 4 * depths**-2.0, 0)
        others = others + geometry.anisotropic[cells] * np.pi**2 * across
    own = (np.pi * (operator.degree + 1) / (2 * depths)) ** 2
    powers = np.full(len(flags), np.inf)
    powers[cells] = s * own / (own + others)
    return powers
