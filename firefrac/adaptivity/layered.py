"""Which meshes were cut into layers, and from what. A run that meets one goes on from its base."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

from firedrake import MeshGeometry

from ..meshes.layers import Levels
from ..problem.problem import FractionalProblem
from ..problem.statement import Stamp, checksums
from ..support.parallel import anywhere


class Layered(NamedTuple):
    """The mesh that another was cut from, and the levels of the cuts."""

    base: MeshGeometry
    levels: Levels


_known: WeakKeyDictionary[MeshGeometry, tuple[Layered, Stamp]] = WeakKeyDictionary()


def _placement(mesh: MeshGeometry, layered: Layered) -> Stamp:
    return checksums([mesh.coordinates, layered.base.coordinates])


def remember(mesh: MeshGeometry, layered: Layered) -> None:
    """Note how a mesh was cut, for as long as it lives."""
    _known[mesh] = layered, _placement(mesh, layered)


def recall(mesh: MeshGeometry) -> Layered | None:
    """Return how a mesh was cut, if it was, and neither it nor its base has moved since."""
    if mesh not in _known:
        return None
    layered, placement = _known[mesh]
    return None if anywhere(mesh.comm, placement != _placement(mesh, layered)) else layered


def base_for(problem: FractionalProblem) -> Layered | None:
    """Return how a problem's mesh was cut, unless its data has a Function that needs those cuts."""
    mesh = problem.V.mesh()
    if (layered := recall(mesh)) is None:
        return None
    functions = problem.statement.on(layered.base).ancestral
    return None if any(f.function_space().mesh() is mesh for f in functions) else layered
