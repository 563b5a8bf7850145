"""Dörfler's marking, and refining what it marks."""

from typing import Any

import numpy as np
from firedrake import Function
from mpi4py import MPI
from petsc4py import PETSc

from ..data.fields import require_finite
from ..meshes.cells import cell_function, nodal_values
from ..meshes.refinement import check_refinable
from ..problem.problem import FractionalProblem, refined_problem, require_problem
from ..rational import checks
from ..support.parallel import TIE, anywhere, highest_threshold, total
from ..support.taping import refuse_tape

#: The share of the squared indicators that is marked by default.
THETA = 0.85


def checked_theta(theta: Any) -> float:
    """Return the argument ``theta`` as a float."""
    if not 0 < checks.real("theta", theta) <= 1:
        raise ValueError(f"theta must satisfy 0 < theta <= 1, not {theta}.")
    return float(theta)


@PETSc.Log.EventDecorator("firefrac.mark")
def dorfler(comm: MPI.Comm, squares: np.ndarray, theta: float, most: float = np.inf) -> np.ndarray:
    """Flag the largest squares that hold the share ``theta``, but not many more than ``most``."""
    if theta == 1:
        return np.ones(len(squares), dtype=bool)
    threshold = highest_threshold(comm, squares, squares, theta * total(comm, squares))
    if most < comm.allreduce(len(squares)):
        threshold = max(threshold, highest_threshold(comm, squares, np.ones(len(squares)), most))
    return (squares >= threshold * (1 - TIE)) & (squares > 0)


def _cell_array(name: str, function: Any) -> np.ndarray:
    if (
        not isinstance(function, Function)
        or function.ufl_shape
        or function.ufl_element().degree() != 0
    ):
        raise TypeError(f'{name} must be a Function in FunctionSpace(mesh, "DG", 0).')
    values = nodal_values(function)[:, 0]
    require_finite(name, function.comm, values)
    return values


def mark(indicators: Function, theta: float = THETA) -> Function:
    """Mark the fewest cells whose squared indicators make up the share ``theta`` of their sum.

    The choice is made over all ranks, and does not depend on the partition: cells that tie with
    the last one marked are marked too.

    Parameters
    ----------
    indicators
        A DG0 function, such as ``solution.indicators``.
    theta
        Dörfler's share. With 1, all cells are marked.

    Returns
    -------
    firedrake.Function
        A DG0 function that is 1 on the marked cells and 0 on the others.
    """
    theta, values = checked_theta(theta), _cell_array("indicators", indicators)
    mesh = indicators.function_space().mesh()
    if anywhere(mesh.comm, values < 0):
        raise ValueError("indicators must not be negative.")
    return cell_function(mesh, dorfler(mesh.comm, values**2, theta), "marked")


def refine(
    problem: FractionalProblem, marked: Function, *, bisect: bool = False
) -> FractionalProblem:
    """Return a problem on a refinement of its mesh.

    All edges of the marked cells are halved, and as many others as keep the mesh conforming. The
    new mesh has the same cell and boundary ids, and is balanced across the ranks. If the problem
    has a ``geometry``, the cells are moved onto it, and curved to the degree of its space.

    Parameters
    ----------
    problem
        The problem, which is left as it is.
    marked
        A DG0 function on its mesh that is positive on the cells to refine, as from :func:`mark`.
    bisect
        Whether to cut a marked triangle from its longest edge, as the meshes of Bulle et al. are,
        and not into four similar ones. That is slower. Tetrahedra are always bisected.
    """
    require_problem(problem)
    refuse_tape("firefrac.refine")
    check_refinable(problem.V.mesh())
    flags = _cell_array("marked", marked) > 0
    if marked.function_space().mesh() is not problem.V.mesh():
        raise ValueError("marked is on another mesh than problem: mark that problem's indicators.")
    return refined_problem(problem, flags, bisect)
