"""The shapes that a Netgen mesh was made from."""

import pickle
from functools import partial
from typing import Any

import numpy as np
from firedrake import MeshGeometry
from mpi4py import MPI

from ..meshes.cells import is_surface
from ..support import internals
from ..support.parallel import largest, raising_together, summed
from ..support.reporting import warn
from .contact import FAR, Contact
from .shapes import Piece, Projection

#: The kinds of geometry that have smooth shapes to project onto.
_KINDS = ("OCCGeometry", "SplineGeometry", "CSGeometry")
#: A point is on a shape if it is this close, beside the width of its facet.
ON_SHAPE, PLANAR = 1e-3, 1e-9
_LEFT_OUT = (
    "They are left out, so there the estimate is for the meshed shape. Give FractionalProblem all "
    "shapes as geometry, or geometry={} if the mesh is meant."
)


def _nearest(geometry: Any, dim: int, numbers: tuple[Any, ...], points: np.ndarray) -> np.ndarray:
    """Project onto an edge or a face. Netgen does that for new elements, as ngsPETSc has it do."""
    from netgen import meshing  # which is optional

    scratch = meshing.Mesh(dim=points.shape[1])
    scratch.SetGeometry(geometry)
    scratch.AddPoints(np.ascontiguousarray(points))
    if dim == 2:
        descriptor = meshing.FaceDescriptor(surfnr=numbers[0], bc=1)
    else:
        descriptor = meshing.EdgeDescriptor()
        descriptor.index, descriptor.surfnr, descriptor.edgenr = 1, *numbers
    elements = np.repeat(np.arange(len(points), dtype=np.int32), dim + 1).reshape(-1, dim + 1)
    scratch.AddElements(dim, scratch.Add(descriptor), elements, base=0, project_geometry=True)
    return np.array(scratch.Coordinates())


def _model(mesh: MeshGeometry) -> tuple[Any, dict[int, list[tuple[Any, ...]]]] | None:
    """Return the geometry and Netgen's numbers of its edges and faces. The first rank has them."""
    model: Any = None
    packed, failure = None, None
    with raising_together(mesh.comm):
        source = getattr(mesh, "netgen_mesh", None)
        if mesh.comm.rank == 0 and source and type(source.GetGeometry()).__name__ in _KINDS:
            edges = [(edge.surfnr, edge.edgenr) for edge in source.EdgeDescriptors()]
            faces = [(face.surfnr,) for face in source.FaceDescriptors()]
            model = source.GetGeometry(), {1: edges, 2: faces}
            try:
                packed = pickle.dumps(model) if mesh.comm.size > 1 else None
            except Exception as error:  # of Netgen's own class, as for B-splines
                failure = str(error)
    packed, failure = mesh.comm.bcast((packed, failure))
    if failure is not None:
        warn(mesh.comm, f"Netgen cannot send its shapes to other ranks ({failure}). {_LEFT_OUT}")
        return None
    return model if packed is None else pickle.loads(packed)


def _is_planar(comm: MPI.Comm, points: np.ndarray, dim: int) -> bool:
    """Return whether all ranks' points lie in one plane of a dimension."""
    count = comm.allreduce(len(points))
    offsets = points - summed(comm, points.sum(axis=0)) / max(count, 1)
    axes = np.linalg.eigh(summed(comm, offsets.T @ offsets))[1]
    return largest(comm, abs(offsets @ axes[:, :-dim])) <= PLANAR * largest(comm, abs(offsets))


def netgen_pieces(mesh: MeshGeometry) -> tuple[Piece, ...]:
    """Return the curved shapes of a Netgen mesh, and warn of those that its vertices are not on."""
    if (model := _model(mesh)) is None:
        return ()
    (geometry, numbers), dim, comm, pieces = model, mesh.topological_dimension, mesh.comm, []

    def add(dim: int, number: int, ids: tuple[int, ...], cells: bool) -> None:
        if 0 < number <= len(numbers.get(dim, ())):
            name = f"The Netgen shape {number} (which geometry={{}} turns off)"
            shape = Projection(name, partial(_nearest, geometry, dim, numbers[dim][number - 1]))
            pieces.append(Piece(shape, ids, cells))

    for number in internals.label_values(mesh, internals.FACET_LABEL):
        add(dim - 1, number, (number,), False)
    if is_surface(mesh):
        tags = internals.label_values(mesh, internals.CELL_LABEL)
        for number in tags or [1]:
            add(dim, number, (number,) if tags else (), True)
    if not pieces:
        return ()

    contact, fitting, curved, lost = Contact(mesh, pieces), [], [], []
    for index, piece in enumerate(pieces):
        points, widths, vertices = contact.samples(index)
        with raising_together(comm):
            feet = piece.shape.nearest(points)
        gaps = np.linalg.norm(feet - points, axis=1) / widths
        if largest(comm, gaps[vertices]) <= ON_SHAPE and largest(comm, gaps) <= FAR:
            fitting.append(piece)
            curved += [piece] * (largest(comm, gaps) > PLANAR)
        elif not all([_is_planar(comm, x, dim - 1 + piece.cells) for x in (points, feet)]):
            lost.append(f"{'surface' if piece.cells else 'facets'} {(*piece.ids, 1)[0]}")
    if lost:
        warn(
            comm,
            f"Netgen's shapes for {', '.join(lost)} miss the mesh, which has been moved, or else "
            f"Netgen cannot project onto them, as onto B-splines. {_LEFT_OUT}",
        )
    return tuple(fitting if curved and is_surface(mesh) else curved)
