"""Tolerances that a drawn problem's dofs limit is known to allow. No estimate is used."""

import warnings

import numpy as np
from firedrake import Function, FunctionSpace

import firefrac
from firefrac import FractionalProblem
from firefrac.meshes.cells import nodal_values

from .draws import MARGIN, Draw
from .exact import true_error
from .separable import Separable
from .series import Series

#: A tolerance is this many times a true error, which leaves room for an estimate's caution.
SLACK = 2


def tolerance(draw: Draw, problem: FractionalProblem, truth: Separable | Series) -> float:
    """Return the tolerance of a draw.

    The tightest is ``SLACK`` times the least true error on a few meshes, made without an estimate,
    that have at most ``MARGIN`` of the dofs limit. It is kept above the rounding of the problem and
    the error of the reference. The loosest is ``SLACK`` times the true error on the first mesh, but
    no more than half the solution's norm where the tightest allows: u = 0 should not pass.
    """

    def error(on: FractionalProblem) -> float:
        with warnings.catch_warnings(action="ignore", category=firefrac.AccuracyWarning):
            solution = firefrac.solve(on, estimator=None, norm=draw.norm, verbose=False)
        return min(true_error(solution.u, truth, 6e4), truth.norm)

    first = least = error(problem)
    loosest = min(SLACK * first, truth.norm / 2)
    if draw.tightness or loosest < SLACK * first:
        most = MARGIN * draw.max_dofs
        starts = [problem]
        if draw.kind == "peaked" and (graded := _towards_peak(draw, problem, most)) is not problem:
            starts.append(graded)
        finer = [_uniform(start, most) for start in starts]
        least = min([first] + [error(on) for on in finer if on is not problem])
    floor = truth.norm * max(1e-6, 10 * np.finfo(float).eps * draw.condition)
    floor = max(floor, 4 * getattr(truth, "tail", 0))
    tightest = max(SLACK * least, floor)
    loosest = max(loosest, tightest)
    return float(max(loosest * (tightest / loosest) ** draw.tightness / draw.squeeze, floor))


def _refined(problem: FractionalProblem, flags: np.ndarray | bool) -> FractionalProblem:
    marked = Function(FunctionSpace(problem.V.mesh(), "DG", 0))
    cells = marked.function_space().cell_node_list[: len(marked.dat.data_ro), 0]
    marked.dat.data_wo[cells] = flags
    return firefrac.refine(problem, marked)


def _uniform(problem: FractionalProblem, most: float) -> FractionalProblem:
    """Refine all cells for as long as the dofs stay within ``most``."""
    # No mesh grows by less than this, so a refinement that is sure to be too large is not made.
    growth = 1.5 ** problem.V.mesh().topological_dimension
    while growth * problem.V.dim() <= most and (finer := _refined(problem, True)).V.dim() <= most:
        problem = finer
    return problem


def _towards_peak(draw: Draw, problem: FractionalProblem, most: float) -> FractionalProblem:
    """Refine about the peak until the cells are as narrow, or the dofs would pass ``most``."""
    peaks = draw.data[-1][1]
    centre, width = np.array([peak.centre for peak in peaks]), peaks[0].width
    while True:
        mesh = problem.V.mesh()
        corners = nodal_values(mesh.coordinates).reshape(-1, draw.dim + 1, draw.dim) / draw.sides
        low, high = corners.min(axis=1), corners.max(axis=1)
        near = ((low <= centre + 2 * width) & (high >= centre - 2 * width)).all(axis=1)
        flags = near & ((high - low).max(axis=1) > width)
        if not mesh.comm.allreduce(int(flags.sum())):
            return problem
        if (finer := _refined(problem, flags)).V.dim() > most:
            return problem
        problem = finer
