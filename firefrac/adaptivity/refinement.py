"""How the loop gets from one mesh to the next."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..data.elliptic import EllipticOperator
from ..problem.problem import FractionalProblem, refined_problem
from ..problem.state import last_state
from ..solving.solution import Solution
from ..support.parallel import total
from . import limits
from .control import Trend
from .indicators import Indicators
from .marking import dorfler

#: The share of the anisotropic cells from which making some thinner is no cheaper than halving all.
WIDESPREAD = 0.15


class Step(NamedTuple):
    """A mesh that has been solved on.

    Attributes
    ----------
    marking
        What to mark by. It is ``None`` only if the run ends here.
    errors
        The finite element estimates of all meshes so far, as norms to steer by.
    reason_to_stop
        Why this mesh must be the last although it falls short, if it must.
    """

    problem: FractionalProblem
    solution: Solution
    marking: Indicators | None
    errors: list[float]
    reason_to_stop: str | None = None


class Aim(NamedTuple):
    """The finite element error to end with, the limit of dofs, and what the run has shown."""

    goal: float
    max_dofs: int
    trend: Trend


class Refinement(ABC):
    """A way to make the next mesh."""

    #: Whether it needs marking indicators that have directions.
    directed = False

    def first_problem(self, problem: FractionalProblem, goal: float) -> FractionalProblem:
        """Return the problem to solve first, in place of the one given."""
        return problem

    def reason_to_stop(self, step: Step, tol: float) -> str | None:
        """Return why no mesh that it can make would reach ``tol``, if none would."""
        return None

    @abstractmethod
    def next_problem(self, step: Step, aim: Aim) -> FractionalProblem:
        """Return the problem on the next mesh, and tell the trend what share was marked."""


@dataclass(frozen=True)
class Dorfler(Refinement):
    """Marks about the share ``theta``, and has DMPlex halve the marked cells' edges."""

    theta: float
    bisect: bool

    def next_problem(self, step: Step, aim: Aim) -> FractionalProblem:
        assert step.marking is not None
        operator, squares = last_state(step.problem.statement).operator, step.marking.squares
        most = limits.most_marked(step.solution.history[-1], operator.dim, aim.max_dofs)
        marked = dorfler(operator.comm, squares, aim.trend.choose_theta(self.theta, aim.goal), most)
        refined, marked = self.halved(step.problem, marked, step.marking)
        aim.trend.share = total(operator.comm, squares[marked]) / total(operator.comm, squares)
        return refined

    def halved(
        self, problem: FractionalProblem, marked: np.ndarray, marking: Indicators
    ) -> tuple[FractionalProblem, np.ndarray]:
        """Return a problem with some cells halved, and which those were in the end."""
        operator = last_state(problem.statement).operator
        wanted, frame, edges = marked, None, marking.edges
        if edges is not None and self.theta < 1 and not self.bisect:
            wanted, frame = marked[:, None] & edges, operator.geometry.frame
            if self._is_widespread(operator, marking.squares, edges):
                marked = marked | operator.geometry.anisotropic
                wanted = np.broadcast_to(marked[:, None], edges.shape)
        return refined_problem(problem, wanted, self.bisect, frame), marked

    def _is_widespread(
        self, operator: EllipticOperator, squares: np.ndarray, edges: np.ndarray
    ) -> bool:
        """Return whether so many anisotropic cells must be thinner that all had better be halved.

        DMPlex cannot make a cell thinner without making it shorter, and its neighbours skew. That
        costs more than it saves unless few cells are concerned.
        """
        geometry, comm = operator.geometry, operator.comm
        thinner = edges[np.arange(len(edges)), geometry.lengths.argmin(axis=0)]
        thinner &= geometry.anisotropic & dorfler(comm, squares, self.theta)
        return total(comm, thinner) > WIDESPREAD * total(comm, geometry.anisotropic)
