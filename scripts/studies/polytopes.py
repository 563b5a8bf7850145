"""Problems drawn at random on polygons and polyhedra, which have no exact solution.

A domain is a random set of a lattice's boxes, whose vertices are then moved. So it has re-entrant
corners of many angles, and may have holes. Materials and sides are those of the nearest seed.
"""

from dataclasses import dataclass
from itertools import permutations
from typing import Any

import numpy as np
import ufl
from firedrake import COMM_WORLD, Constant, DirichletBC, FunctionSpace, Mesh
from firedrake.mesh import plex_from_cell_list
from scipy.ndimage import label

import firefrac

#: The dofs limit of a run, by dimension.
MAX_DOFS = {2: 20_000, 3: 6000}
#: The highest degree, by dimension. In 3D, bounds for higher ones would take hours.
MOST_DEGREE = {2: 6, 3: 3}
MOST_CONTRAST = 100
#: No vertex moves further along an axis than this share of a box, so that no cell turns over.
MOST_SHIFT = 0.15


def _is_manifold(filled: np.ndarray) -> bool:
    """Return whether no boxes, nor gaps, touch at just a vertex or an edge."""
    shape = (2,) * filled.ndim
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(filled, 1), shape).reshape(-1, *shape)
    return all(label(w)[1] <= 1 and label(~w)[1] <= 1 for w in np.unique(windows, axis=0))


def _boxes(rng: np.random.Generator, dim: int, side: int) -> np.ndarray:
    """Take boxes out of a lattice, while it stays in one piece, until it is not convex."""
    filled, most = np.ones((side,) * dim, dtype=bool), rng.uniform(0.55, 0.95) * side**dim
    for _ in range(20 * side**dim):
        rest = filled.copy()
        rest[tuple(rng.integers(side, size=dim))] = False
        boxes = np.argwhere(rest)
        if len(boxes) < np.prod(np.ptp(boxes, axis=0) + 1) and label(rest)[1] == 1:
            filled = rest if _is_manifold(rest) else filled
        if filled.sum() <= most:
            break
    return np.argwhere(filled)


def _nearest(seeds: np.ndarray, points: np.ndarray) -> np.ndarray:
    return np.linalg.norm(points[:, None] - seeds, axis=2).argmin(axis=1)


@dataclass(frozen=True)
class Polytope:
    """One problem. Its mesh and its data follow from the seed and the index.

    Attributes
    ----------
    side
        The boxes along each axis of the lattice.
    stretch
        How many times longer they are along the first axis.
    materials
        The diffusion of the cells with the ids 1, 2, ...
    sides
        The condition on the facets with those ids.
    """

    seed: int
    index: int
    dim: int
    side: int
    stretch: float
    degree: int
    s: float
    materials: tuple[float, ...]
    sides: tuple[str, ...]
    reaction: float
    kind: str
    rtol: float
    max_degree: int | None = None

    norm, layers = "L2", None

    def __str__(self) -> str:
        return f"seed {self.seed} polytope {self.index}"

    @property
    def max_dofs(self) -> int:
        return MAX_DOFS[self.dim]

    def describe(self) -> str:
        """Return a line that says what the problem is."""
        return (
            f"{self.dim}D lattice of {self.side}, stretch {self.stretch:.3g}, P{self.degree}, "
            f"s {self.s:.3g}, diffusion ({', '.join(f'{a:.3g}' for a in self.materials)}), "
            f"sides ({', '.join(self.sides)}), reaction {self.reaction:.3g}, {self.kind} f, "
            f"rtol {self.rtol:.2g}" + f", max_degree {self.max_degree}" * bool(self.max_degree)
        )

    def _mesh(self, rng: np.random.Generator, comm: Any) -> tuple[Any, set[int], set[int]]:
        """Return the mesh, and the ids that its cells and its facets have."""
        dim, boxes = self.dim, _boxes(rng, self.dim, self.side)
        steps = np.array([np.eye(dim, dtype=int)[list(axes)] for axes in permutations(range(dim))])
        paths = np.concatenate([0 * steps[:, :1], steps.cumsum(axis=1)], axis=1)
        corners = (boxes[:, None, None] + paths).reshape(-1, dim)
        lattice, cells = np.unique(corners, axis=0, return_inverse=True)
        cells = cells.reshape(-1, dim + 1).astype(np.int32)
        points = lattice + rng.choice([0, MOST_SHIFT]) * rng.uniform(-1, 1, lattice.shape)
        points *= np.append(self.stretch, np.ones(dim - 1)) / self.side
        seeds = [rng.uniform(0, self.side, (len(x), dim)) for x in (self.materials, self.sides)]
        materials = 1 + _nearest(seeds[0], boxes + 0.5).repeat(len(paths))

        plex = plex_from_cell_list(dim, cells, points, comm)
        for cell in range(*plex.getHeightStratum(0)):
            plex.setLabelValue("Cell Sets", cell, materials[cell])
        first, last, sides = *plex.getDepthStratum(0), set()
        for facet in range(*plex.getHeightStratum(1)):
            if plex.getSupportSize(facet) == 1:
                ends = [p - first for p in plex.getTransitiveClosure(facet)[0] if first <= p < last]
                side = 1 + int(_nearest(seeds[1], lattice[ends].mean(axis=0)[None])[0])
                plex.setLabelValue("Face Sets", facet, side)
                sides.add(side)
        return Mesh(plex, comm=comm), set(materials.tolist()), comm.bcast(sides)

    def problem(self, comm: Any = COMM_WORLD) -> firefrac.FractionalProblem:
        """Return the problem on its first mesh."""
        rng = np.random.default_rng([self.seed, self.index, 2])
        mesh, materials, sides = self._mesh(rng, comm)
        V, x = FunctionSpace(mesh, "CG", self.degree), ufl.SpatialCoordinate(mesh)
        held, cooled = (
            sorted(side for side in sides if self.sides[side - 1] == kind)
            for kind in ("Dirichlet", "Robin")
        )
        waves = rng.uniform(-8, 8, self.dim) / np.append(self.stretch, np.ones(self.dim - 1))
        f = {
            "constant": Constant(1.0),
            "wavy": ufl.cos(ufl.dot(Constant(waves), x) + Constant(rng.uniform(0, 6))),
            "piecewise": firefrac.piecewise(mesh, {i: rng.normal() for i in sorted(materials)}),
        }[self.kind if held or cooled else "wavy"]  # since a constant would give a constant
        return firefrac.FractionalProblem(
            V,
            f,
            self.s,
            bcs=DirichletBC(V, 0, held) if held else None,
            robin={side: Constant(10 ** rng.uniform(-1, 2)) for side in cooled},
            diffusion=firefrac.piecewise(mesh, {i: self.materials[i - 1] for i in materials}),
            reaction=Constant(self.reaction or float(not held and not cooled)),
            geometry={},
        )


def polytope(seed: int, index: int) -> Polytope:
    """Return the problem that a seed and an index stand for."""
    rng = np.random.default_rng([seed, index, 1])
    dim = int(rng.choice([2, 3], p=[0.75, 0.25]))
    degree = int(rng.integers(1, MOST_DEGREE[dim] + 1))
    shares = np.clip(rng.uniform(-0.25, 1.25, rng.integers(1, 7)), 0, 1)
    sides = rng.choice(["Dirichlet", "Neumann", "Robin"], rng.integers(1, 6), p=[0.5, 0.3, 0.2])
    return Polytope(
        seed,
        index,
        dim,
        side=int(rng.integers(2, (7, 4)[dim - 2])),
        stretch=10 ** rng.uniform(0, 1.5) if rng.random() < 0.3 else 1.0,
        degree=degree,
        s=min(rng.uniform(0.1, 1.1), 1.0),
        materials=tuple((MOST_CONTRAST**shares).tolist()),
        sides=tuple(sides.tolist()),
        reaction=10 ** rng.uniform(-1, 3) if rng.random() < 0.3 else 0.0,
        kind=str(rng.choice(["constant", "wavy", "piecewise"])),
        rtol=10 ** -rng.uniform(0.7, (3, 1.3)[dim - 2]),
    )
