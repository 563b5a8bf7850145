"""Numbers that tell one problem from another, whatever the number of ranks.

Checkpoints hold them, so their definition is part of the checkpoint format.
"""

import zlib
from math import copysign, log, sin, sqrt
from typing import Any, NamedTuple

import numpy as np
import ufl
from firedrake import Constant, Function, MeshGeometry, assemble
from ufl.corealg.traversal import traverse_unique_terminals

from ..data.boundary import boundary_values
from ..data.fields import Field, as_number
from ..data.program import flatten
from ..geometry.gap import Gap
from ..meshes import reference
from ..meshes.cells import cell_count, cell_facets, cell_integrals, nodal_values
from ..meshes.geometry import bounding_box
from ..meshes.placing import origins
from ..problem.problem import FractionalProblem
from ..problem.state import current_state
from ..support import internals
from ..support.parallel import largest, smallest, total

#: What follows an argument's name in the key of its :func:`_spelling`. Format 1 has no such keys.
SPELLING = " spelling"
#: How closely numbers agree, and those that come from sampling another mesh.
CLOSE, SAMPLED = 1e-9, 0.1


class Fingerprint(NamedTuple):
    """A few numbers for each argument, and the arguments that hold Functions of other meshes."""

    numbers: dict[str, list[float]]
    sampled: set[str]


def _weight(x: Any) -> Any:
    """Return a positive quadratic of coordinates, which no symmetry of the unit box preserves."""
    return 1 + (0.3 + sum(x[i] * sqrt((2, 7, 17)[i]) for i in range(len(x)))) ** 2


def _angle(value: float) -> float:
    """Return a number that moves by about as much as a value does beside itself."""
    return log(abs(value)) + copysign(0.7, value) if value else 0.0


def _function_angle(function: Function) -> float:
    """Return a number from integrals over a function's own mesh, which no partition changes."""
    mesh = function.function_space().mesh()
    low, high = bounding_box(mesh)
    scaled = (ufl.SpatialCoordinate(mesh) - Constant(low)) / Constant((high - low).max())
    weight = _weight(scaled)
    dx = ufl.dx(domain=mesh, degree=2 * function.ufl_element().embedded_superdegree + 2)
    parts = [function[index] if index else function for index in np.ndindex(function.ufl_shape)]
    value, volume = sum(sqrt(k + 2) * part for k, part in enumerate(parts)), assemble(weight * dx)
    size = sqrt(assemble(value**2 * weight * dx) / volume)
    return _angle(size) + assemble(value * weight * dx) / volume / (size or 1)


def _spelling(field: Field) -> list[float]:
    """Return a number for each step of a field's formula, which depends on all that goes into it.

    They tell apart what the first mesh is too coarse to see, wherever a number stands.
    """

    def salt(*names: Any) -> float:
        return zlib.crc32(repr(names).encode()) / 2**32

    def opaque(node: Any) -> float:
        if isinstance(node, Function):
            return _function_angle(node)
        if isinstance(node, Constant | ufl.classes.RealValue):
            return sum(
                map(_angle, np.ravel(node.values() if isinstance(node, Constant) else float(node)))
            )
        return salt(type(node).__name__) + sum(map(opaque, node.ufl_operands))

    numbers: list[float] = []
    for index in np.ndindex(field.given.ufl_shape):
        angles: list[float] = []
        for operation, operands, leaf in flatten(field.given[index] if index else field.given):
            if operation == "number":
                angles.append(_angle(leaf))
            elif operation == "leaf":
                angles.append(opaque(leaf[0]) + salt(leaf[1]))
            else:
                # UFL orders the operands of these by when they were made.
                ordered = operation not in ("sum", "product")
                parts = ((1 + 0.2 * k * ordered) * angles[i] for k, i in enumerate(operands))
                angles.append(
                    salt(operation) + sum(x + 0.3 * sin(x + salt(operation)) for x in parts) / 1.3
                )
        numbers += sorted(angles)
    return numbers


def _literals(field: Field) -> list[float]:
    """Return the numbers in a field. They tell apart what the first mesh is too coarse to see."""
    numbers: list[float] = []
    for terminal in traverse_unique_terminals(field.given):
        if isinstance(terminal, Constant):
            numbers += terminal.values().tolist()
        elif isinstance(terminal, ufl.classes.RealValue):
            numbers.append(float(terminal))
        elif isinstance(terminal, Function):
            values = terminal.dat.data_ro
            numbers.append(largest(terminal.comm, abs(values)))
    return sorted(numbers)


def _true_places(gap: Gap | None, count: int) -> np.ndarray:
    """Return ``places[owned cell, node]`` on the shapes, and zeros for cells that touch none."""
    if gap is None:
        return np.zeros((count, 1, 0))
    places = np.zeros((count, *gap.nodal.shape[1:]))
    places[gap.contact.cells] = gap.nodal + gap.moves
    return places


def _point_numbers(problem: FractionalProblem) -> list[float]:
    """Return the coordinates and the strengths of the point sources, whatever their order."""
    rows = sorted((*x, as_number("point_sources", q)) for x, q in problem.point_sources)
    return [number for row in rows for number in row]


def fingerprint(problem: FractionalProblem) -> Fingerprint:
    """Return a few numbers for each of the problem's arguments."""
    state = current_state(problem.statement)
    operator = state.operator
    mesh, comm = operator.mesh, operator.comm
    centres = nodal_values(mesh.coordinates).mean(axis=1)
    low = np.array([smallest(comm, x) for x in centres.T])
    high = np.array([largest(comm, x) for x in centres.T])
    # A weight for each cell that no symmetry of the domain preserves.
    weights = 2 + np.sin(
        1 + (centres - low) / ((high - low).max() or 1) @ np.sqrt([5.0, 11, 19])[: len(low)]
    )

    def digest(values: np.ndarray) -> list[float]:
        """Return the size and the lean of each component of ``values[cell, point, ...]``."""
        numbers = []
        for part in values.reshape(*values.shape[:2], int(np.prod(values.shape[2:]))).T.astype(
            float
        ):
            size = np.sqrt(total(comm, weights * (part**2).mean(axis=0)) / total(comm, weights))
            numbers += [
                size,
                2 + total(comm, weights * part.mean(axis=0)) / total(comm, weights) / (size or 1),
            ]
        return numbers

    def describe(field: Field) -> list[float]:
        if (value := field.constant()) is not None:
            return value.ravel().tolist()
        return _literals(field) + digest(reference.sample(field.expression, mesh, rule))

    dim = operator.dim
    # The points are symmetric, so that the order of a cell's vertices does not matter, and
    # irrational, so that no jump of the data runs through one.
    points = reference.lattice(reference.vertices(dim), 2)
    points = points + (1 / (dim + 1) - points) / np.sqrt(23)
    rule = points, np.full(len(points), 1 / len(points))
    is_dirichlet = np.zeros((len(centres), dim + 1), dtype=bool)
    for condition in operator.dirichlet:
        is_dirichlet |= condition.facets()
    robin = sorted(
        digest(c.facets()) + digest(cell_integrals(c.field.expression, c.measure(5))[:, None])
        for c in (coefficient.condition for coefficient in operator.robin)
    )
    literals = sorted(number for c in operator.dirichlet for number in _literals(c.field) if number)
    numbers = {
        "s": [problem.s],
        "V": [
            operator.degree,
            int(operator.V.dim()),
            cell_count(mesh),
            *digest(nodal_values(mesh.coordinates)),
        ],
        "f": describe(state.field),
        "bcs": digest(is_dirichlet)
        + digest(nodal_values(boundary_values(operator.dirichlet, operator.V)))
        + literals,
        "diffusion": describe(operator.diffusion.field),
        "reaction": describe(operator.reaction.field),
        "robin": [number for numbers in robin for number in numbers],
        "geometry": digest(_true_places(state.gap, len(centres))),
        "point_sources": _point_numbers(problem),
    }
    fields = {
        "f": [state.field],
        "bcs": [c.field for c in operator.dirichlet if not c.field.is_zero()],
        "diffusion": [operator.diffusion.field],
        "reaction": [operator.reaction.field],
        "robin": [coefficient.condition.field for coefficient in operator.robin],
    }
    # A condition's formula counts with where it holds: of Dirichlet conditions, the last does.
    places, taken = (
        {c.condition.field: sum(digest(c.condition.facets())) for c in operator.robin},
        is_dirichlet & False,
    )
    for condition in reversed(operator.dirichlet):
        places[condition.field] = sum(digest(condition.facets() & ~taken))
        taken |= condition.facets()
    for name, some in fields.items():
        numbers[name + SPELLING] = sorted(
            number + places.get(field, 0) for field in some for number in _spelling(field)
        )
    sampled = {name for name, some in fields.items() if any(f.misfit is not None for f in some)}
    return Fingerprint(numbers, sampled)


def differences(mine: Fingerprint, stored: dict[str, list[float]]) -> list[str]:
    """Return the names of the arguments in which a problem differs from a stored one."""

    def differs(key: str) -> bool:
        one, other = mine.numbers[key], stored[key]
        rtol, atol = SAMPLED if key in mine.sampled else CLOSE, 10 * CLOSE * key.endswith(SPELLING)
        return len(one) != len(other) or not np.allclose(one, other, rtol, atol)

    stored = {"geometry": [], "point_sources": []} | stored  # which older files lack
    return list(dict.fromkeys(key.removesuffix(SPELLING) for key in stored if differs(key)))


def goal_numbers(problem: FractionalProblem) -> list[float]:
    """Return numbers that tell a problem's goal, if any, from others on whatever mesh."""
    goal = current_state(problem.statement).goal
    return [] if goal is None else _spelling(goal.field)


def same_goal(one: list[float], other: list[float]) -> bool:
    """Return whether two goals have the same numbers, but for rounding."""
    return len(one) == len(other) and np.allclose(one, other, 1e-13, 1e-13)


def _id_weights(mesh: MeshGeometry, box: tuple[np.ndarray, np.ndarray]) -> dict[Any, float]:
    """Return a weighted measure of each cell id and facet id, which refinement does not change."""
    corners, dim = origins(mesh), mesh.topological_dimension
    corners = (corners - box[0]) / np.where(box[1] > box[0], box[1] - box[0], 1)
    sides = np.rint(reference.barycentric(reference.facet_corners(dim))).argmax(axis=2)
    kinds = {
        internals.CELL_LABEL: (internals.cell_closure(mesh)[: len(corners), -1], corners),
        internals.FACET_LABEL: (cell_facets(mesh)[: len(corners)], corners[:, sides]),
    }
    weights = {}
    for label, (points, simplices) in kinds.items():
        places, shares = reference.quadrature(simplices.shape[-2] - 1, 2)
        for value in internals.label_values(mesh, label):
            chosen = simplices[np.isin(points, internals.labelled_points(mesh, label, value))]
            edges = chosen[:, 1:] - chosen[:, :1]
            sizes = (
                abs(np.linalg.qr(edges.swapaxes(1, 2))[1].diagonal(0, 1, 2).prod(axis=1))
                if edges.size
                else 1
            )
            inside = np.moveaxis(reference.barycentric(places) @ chosen, 2, 0)
            weights[label, value] = total(mesh.comm, sizes * (_weight(inside) @ shares))
    return weights


def have_same_ids(mesh: MeshGeometry, refined: MeshGeometry) -> bool:
    """Return whether a mesh and a refinement of it give the same ids to the same places."""
    box = bounding_box(mesh)
    one, other = _id_weights(mesh, box), _id_weights(refined, box)
    return one.keys() == other.keys() and all(np.isclose(one[k], other[k], 1e-7, 0) for k in one)
