"""Numbers that tell one problem from another, whatever the number of ranks.

Checkpoints hold them, so their definition is part of the checkpoint format.
"""

from typing import Any

import numpy as np
import ufl
from firedrake import Constant, Function
from ufl.corealg.traversal import traverse_unique_terminals

from ..data.boundary import boundary_values
from ..data.fields import Field
from ..meshes import reference
from ..meshes.cells import cell_count, nodal_values
from ..problem.problem import FractionalProblem
from ..support.parallel import largest, smallest, total

Fingerprint = dict[str, list[float]]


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


def fingerprint(problem: FractionalProblem) -> Fingerprint:
    """Return a few numbers for each of the problem's arguments."""
    operator = problem._current()[0].operator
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
    held = np.zeros((len(centres), dim + 1), dtype=bool)
    for condition in operator.dirichlet:
        held |= condition.facets()
    robin = sorted(
        digest(c.facets())
        + digest(operator.cell_integrals(c.field.expression, c.measure(5))[:, None])
        for c in operator.robin
    )
    literals = sorted(number for c in operator.dirichlet for number in _literals(c.field) if number)
    return {
        "s": [problem.s],
        "V": [
            operator.degree,
            int(operator.V.dim()),
            cell_count(mesh),
            *digest(nodal_values(mesh.coordinates)),
        ],
        "f": describe(problem._field),
        "bcs": digest(held)
        + digest(nodal_values(boundary_values(operator.dirichlet, operator.V)))
        + literals,
        "diffusion": describe(operator.diffusion.field),
        "reaction": describe(operator.reaction.field),
        "robin": [number for numbers in robin for number in numbers],
    }


def differences(one: Fingerprint, other: Any) -> list[str]:
    """Return the names of the arguments in which two fingerprints differ."""
    return [
        name
        for name, numbers in one.items()
        if len(numbers) != len(other[name])
        or not np.allclose(numbers, other[name], rtol=1e-9, atol=0)
    ]
