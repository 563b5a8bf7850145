"""Bringing the cells of a base to the sizes that were planned for them, with no solve between."""

import numpy as np

from ..meshes import lagrange, reference
from ..meshes.cells import broken_function
from ..meshes.transfer import Evaluator
from ..problem.problem import FractionalProblem, refined_problem
from ..problem.state import last_state
from ..support.parallel import anywhere
from .indicators import Indicators
from .planning import MOST_AT_BENDS, Plan
from .refinement import Dorfler


def _longest(lengths: np.ndarray, counts: np.ndarray, dim: int) -> np.ndarray:
    """Return ``flags[cell, edge]`` of what some bisections halve, given ``lengths[edge, cell]``."""
    shares = np.where(counts < dim, 0.5 ** ((counts - 0.8) / dim), 0)
    return ((lengths >= shares * lengths.max(axis=0)) & (counts > 0)).T


def bisected(
    problem: FractionalProblem, plan: Plan, bends: np.ndarray, plain: Dorfler, marking: Indicators
) -> FractionalProblem:
    """Return a problem with its cells bisected as often as planned.

    ``bends`` is as of a ``Base``. If ``marking`` names edges, anisotropic cells have those halved,
    once.
    """
    operator = last_state(problem.statement).operator
    geometry, dim, comm = operator.geometry, operator.dim, operator.comm
    if not anywhere(comm, plan.bisections):
        return problem
    edges = _longest(geometry.lengths, plan.bisections, dim)
    counts = np.column_stack([plan.bisections, plan.at_bends])
    if marking.edges is not None:
        edges[geometry.anisotropic], counts[geometry.anisotropic] = (
            marking.edges[geometry.anisotropic],
            0,
        )
    if marking.edges is not None or plain.bisect:
        problem = plain.halved(problem, plan.bisections > 0, marking._replace(edges=edges))[0]
    else:
        problem = refined_problem(problem, edges, False, geometry.frame)

    counts *= counts > dim + 1  # a further turn costs a mesh, so a near miss is let be
    if not anywhere(comm, counts):
        return problem
    # Later meshes' cells look up the volume that they are to have, and whether they are at a bend.
    wanted = (geometry.volumes[:, None] * 0.5**counts)[:, None].repeat(dim + 1, axis=1)
    hats = reference.embedding(lagrange.element(dim, 1), 1)
    evaluate = Evaluator(broken_function(operator.mesh, np.dstack([wanted, bends @ hats.T]), 1))
    for _ in range(MOST_AT_BENDS - 1):
        geometry = last_state(problem.statement).operator.geometry
        corners = lagrange.cell_nodes(geometry.mesh, 1)
        points = corners + 1e-3 * (corners.mean(axis=1, keepdims=True) - corners)
        found = evaluate(points.reshape(-1, corners.shape[2]))[0].reshape(-1, dim + 1, 3)
        goals = np.where(found[..., 2] > 0.99, found[..., :2].min(axis=2), found[..., 0])
        goals = np.where(goals > 0, goals, geometry.volumes[:, None]).min(axis=1)
        more = np.rint(np.log2(geometry.volumes / goals))
        if not anywhere(comm, more > 1):
            break
        edges = _longest(geometry.lengths, more, dim)
        problem = refined_problem(problem, edges, False, geometry.frame)
    return problem
