"""Moving a mesh's cells onto its shapes, and never turning one over.

A move that would crush a cell is first shared with the vertices further in. What is still too much
is left undone. That gap is in the estimate, so those cells are refined, and the move tried again.
"""

from collections.abc import Sequence

import numpy as np
from firedrake import MeshGeometry
from mpi4py import MPI
from petsc4py import PETSc

from ..meshes import lagrange, reference
from ..meshes.building import mesh_of
from ..meshes.cells import at_vertices, is_periodic, is_surface, nodal_values
from ..meshes.edges import ENDS
from ..meshes.placing import origins, reshaped, tell_plex
from ..meshes.refinement import refine_mesh
from ..meshes.slicing import Pieces, split_at_centres
from ..support import internals
from ..support.parallel import anywhere, total
from .contact import Contact, blending
from .elastic import MeshMotion
from .shapes import Piece

#: One move leaves at least this share of a cell's volume, at each of its points.
LEAST_SHARE = 0.3
#: A cell with less than this share of its origin's volume does not shrink any more.
CRUSHED = 1e-3
#: A corner is degenerate if its unit edges span less than this volume.
DEGENERATE_CORNER = 0.2
#: The most moves of the inner vertices, and halvings of one move.
MAX_MOVES, MAX_HALVINGS = 40, 6
#: The inner vertices are given up after this many moves that brought the shapes little nearer.
PATIENCE = 5


class _Fitting:
    """The nodes of a mesh's owned cells, on their way to the shapes."""

    def __init__(self, mesh: MeshGeometry, pieces: Sequence[Piece], degree: int) -> None:
        self.mesh, self.degree, self.dim = mesh, degree, mesh.topological_dimension
        self.contact, self.nodal = Contact(mesh, pieces), lagrange.cell_nodes(mesh, degree)
        self.origins, self.modes = origins(mesh), blending(self.dim, degree)
        self.owners = lagrange.node_entities(self.dim, degree)[0]
        self.closure = internals.cell_closure(mesh)[: len(self.nodal)]

    def steps(self) -> np.ndarray:
        """Return what is left to do, in hierarchical modes."""
        steps, cells = np.zeros_like(self.nodal), self.contact.cells
        steps[cells] = self.contact.steps(self.nodal[cells], self.degree)
        return steps

    def crushed(self, steps: np.ndarray) -> np.ndarray:
        """Flag the cells that a move may leave too little of. The test is a proof for the others.

        The volume is a polynomial, and lies between its Bernstein coefficients. That of a surface
        is taken as it is seen from above the cell.
        """
        dim, flags = self.dim, np.zeros(len(steps), dtype=bool)
        points, transform = reference.bernstein(dim, max(dim * (self.degree - 1), 1))
        element, moved = lagrange.element(dim, self.degree), np.flatnonzero(steps.any(axis=(1, 2)))
        for cells in np.array_split(moved, len(moved) * len(points) // 200_000 + 1):
            old = self.nodal[cells] - self.nodal[cells, :1]
            before, after = (
                lagrange.jacobians(nodal, element, points[:, 1:])
                for nodal in (old, old + self.modes @ steps[cells])
            )
            if is_surface(self.mesh):
                plane = np.linalg.qr(before.mean(axis=1, keepdims=True))[0].swapaxes(2, 3)
                before, after = plane @ before, plane @ after
            before, after = np.linalg.det(before), np.linalg.det(after)
            before, after = abs(before), after * np.sign(before[:, :1])
            edges = (self.origins[cells, 1:] - self.origins[cells, :1]).swapaxes(1, 2)
            floors = CRUSHED * abs(np.linalg.det(np.linalg.qr(edges)[1]))
            shares = (floors / before.min(axis=1, initial=np.inf)).clip(LEAST_SHARE, 0.999)
            flags[cells] = ~((after - shares[:, None] * before) @ transform.T > 0).all(axis=1)
        return flags

    def move(self, steps: np.ndarray) -> None:
        """Take as much of a move as crushes no cell."""
        plex, points = self.mesh.topology_dm, self.closure[:, self.owners]
        shares = np.ones(plex.getChart()[1])
        while True:
            taken = shares[points][..., None] * steps
            if not anywhere(self.mesh.comm, crushed := self.crushed(taken)):
                self.nodal = self.nodal + self.modes @ taken
                return
            shares[points[crushed]] /= 2
            shares[shares < 2.0**-MAX_HALVINGS] = 0
            shares = internals.share(plex, shares, MPI.MIN)

    def _motion(self, near: np.ndarray) -> MeshMotion | None:
        """Return the cells ``near`` as a solid, unless none of their nodes is free to move."""
        mesh, cells = self.mesh, np.flatnonzero(near)
        pinned = np.zeros(mesh.topology_dm.getChart()[1], dtype=bool)
        pinned[self.closure[self.contact.pinned | ~near[:, None]]] = True
        pinned = internals.share_flags(mesh.topology_dm, pinned)[
            self.closure[cells][:, self.owners]
        ]
        if not anywhere(mesh.comm, ~pinned):
            return None
        return MeshMotion(mesh, self.degree, cells, self.origins[cells], pinned)

    def _yield_to(self, motion: MeshMotion, steps: np.ndarray, relax: bool) -> None:
        """Take part of a move with a solid, or just let that ``relax``."""
        cells, steps = motion.cells, steps * (not relax)
        nodal = self.nodal[cells]
        moves = motion.response(nodal, self.modes @ steps[cells])
        steps[cells], energy = np.linalg.inv(self.modes) @ moves, motion.energy(nodal)
        for halvings in range(MAX_HALVINGS):
            share = 0.5**halvings
            if not anywhere(self.mesh.comm, self.crushed(share * steps)):
                if not relax or motion.energy(nodal + share * moves) < energy:
                    break
        self.move(share * steps)

    def run(self) -> None:
        """Move the nodes as far as they can go."""
        comm, steps = self.mesh.comm, self.steps()
        near, left = np.zeros(len(steps), dtype=bool), list[float]()
        while not is_surface(self.mesh) and len(left) < MAX_MOVES:
            crushed = self.crushed(steps)
            left.append(total(comm, abs(steps[near | crushed])))
            stalled = len(left) > PATIENCE and left[-1] > 0.9 * left[-1 - PATIENCE]
            if stalled or not (anywhere(comm, crushed) or left[-1] > 0.01 * left[0]):
                break
            if anywhere(comm, crushed):
                near |= crushed
                for _ in range(2):
                    around = np.repeat(near[:, None] + 0.0, self.dim + 1, axis=1)
                    near = at_vertices(self.mesh, around, np.maximum).sum(axis=1) > 0
            if (motion := self._motion(near)) is None:
                break
            self._yield_to(motion, steps, relax=False)
            self._yield_to(motion, steps, relax=True)
            steps = self.steps()
        self.move(steps)


def _flattened(contact: Contact) -> np.ndarray:
    """Return ``flags[cell, vertex]`` of the corners that the shapes will leave no volume.

    All edges of such a corner are bound to one smooth shape, or to two that are tangent.
    """
    dim, ends = contact.dim, ENDS[contact.dim]
    pinned = contact.pinned[contact.cells, dim + 1 : dim + 1 + len(ends)]
    meeting = (ends[None] == np.arange(dim + 1)[:, None, None]).any(axis=2)
    bound = contact.on_any[:, : dim + 1] & ~(~pinned @ meeting.T)
    if not anywhere(contact.mesh.comm, bound):
        return bound
    cells, vertices = np.nonzero(bound)
    edges = np.array([np.flatnonzero(flags) for flags in meeting])[vertices]
    element, corners = lagrange.coordinate_element(contact.mesh), reference.vertices(dim)
    nodal = nodal_values(contact.mesh.coordinates)[contact.cells[cells]]
    places = []
    for share in (1e-3, 2e-3):  # of the way along each edge
        points = corners[:, None] + share * (corners[ends].sum(axis=1) - 2 * corners[:, None])
        table = reference.tabulate(element, points.reshape(-1, dim)).reshape(*meeting.shape, -1)
        near = (table[vertices[:, None], edges] @ nodal).reshape(-1, nodal.shape[2])
        places.append(contact.placed(cells.repeat(dim), dim + 1 + edges.ravel(), near))
    tangents = (places[1] - places[0]).reshape(-1, dim, nodal.shape[2]).swapaxes(1, 2)
    volumes = abs(np.linalg.det(np.linalg.qr(tangents)[1]))
    bound[cells, vertices] = volumes <= DEGENERATE_CORNER * np.linalg.norm(tangents, axis=1).prod(
        axis=1
    )
    return bound


def _freed(mesh: MeshGeometry, pieces: Sequence[Piece]) -> MeshGeometry:
    """Return a mesh with those corners split. Plain refinement would hand them down for ever.

    Each is joined to the centre of the lowest part opposite to it that lies inside the domain.
    DMPlex cannot do that: it splits longer edges first, and so makes new corners of the kind.
    """
    pieces, dim = [piece for piece in pieces if not piece.cells], mesh.topological_dimension
    if not pieces or dim == 1:
        return mesh
    contact, spans, plex = Contact(mesh, pieces), lagrange.entities(dim), mesh.topology_dm
    cells, vertices = np.nonzero(_flattened(contact))
    if not anywhere(mesh.comm, len(cells) > 0):
        return mesh
    sizes = spans.sum(axis=1)
    fit = (
        (~spans[:, vertices].T | (sizes > dim))
        & ~contact.pinned[contact.cells[cells]]
        & (sizes > 1)
    )
    lowest = fit & (sizes == sizes[fit.argmax(axis=1), None])
    chosen = np.zeros(plex.getChart()[1], dtype=bool)
    chosen[contact.closure[cells][lowest]] = True
    closure = internals.cell_closure(mesh)[: mesh.cell_set.size]
    parents, parts = np.nonzero(internals.share_flags(plex, chosen)[closure])

    corners, centres = lagrange.cell_nodes(mesh, 1), closure[parents, parts]
    positions = np.zeros((len(chosen), mesh.geometric_dimension))
    positions[closure[:, : dim + 1]] = corners
    positions[centres] = np.einsum("cv,cvg->cg", (spans / sizes[:, None])[parts], corners[parents])
    names = np.zeros((len(chosen), 3), dtype=np.int64)
    names[:, 0] = internals.global_points(mesh)
    weights = np.broadcast_to(np.eye(dim + 1), (len(closure), dim + 1, dim + 1))
    whole = Pieces(closure[:, : dim + 1], np.arange(len(closure)), weights, names, positions)
    order = np.lexsort((names[centres, 0], -sizes[parts], parents))
    split = split_at_centres(whole, parents[order], spans[parts[order]], centres[order])
    return mesh_of(mesh, split)[0]


def fitting_degree(mesh: MeshGeometry, degree: int) -> int:
    """Return the degree of the cells for a space of a degree."""
    return max(degree, mesh.ufl_coordinate_element().degree())


@PETSc.Log.EventDecorator("firefrac.fit")
def fitted_mesh(mesh: MeshGeometry, pieces: Sequence[Piece], degree: int) -> MeshGeometry:
    """Return a new mesh with its cells moved onto some shapes, and curved to a degree."""
    fitting = _Fitting(mesh, pieces, fitting_degree(mesh, degree))
    fitting.run()
    return reshaped(mesh, fitting.nodal, fitting.degree, is_periodic(mesh), fitting.origins)


def moved_onto(refined: MeshGeometry, pieces: Sequence[Piece], degree: int) -> MeshGeometry:
    """Return a mesh that was just refined, with its cells on some shapes and of a degree.

    It keeps its topology, unless a corner had to be split.
    """
    if not pieces:
        return refined
    moved = fitted_mesh(_freed(refined, pieces), pieces, degree)
    tell_plex(moved)
    return moved


def refined_onto(
    mesh: MeshGeometry,
    pieces: Sequence[Piece],
    degree: int,
    marked: np.ndarray,
    bisect: bool = False,
    frame: np.ndarray | None = None,
) -> MeshGeometry:
    """Return what :func:`refine_mesh` does, with its cells on some shapes and of a degree."""
    return moved_onto(refine_mesh(mesh, marked, bisect, frame), pieces, degree)
