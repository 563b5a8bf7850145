"""The problem L^s u = f."""

from typing import Any

import numpy as np
from firedrake import DirichletBC, Function, MeshGeometry
from mpi4py import MPI
from pyadjoint import stop_annotating

from ..geometry.fitting import refined_onto
from ..geometry.polygons import polygon_warning
from ..support.reporting import warn
from .state import aimed_statement, current_state, last_state, refined_statement
from .statement import Statement


class FractionalProblem:
    r"""The problem :math:`L^s u = f`, with :math:`L = -\nabla\cdot A\nabla + r`.

    The power is the spectral one: it is taken of the eigenvalues of :math:`L` with its boundary
    conditions. As in a Firedrake form, later assignments to a ``Constant`` or ``Function`` in the
    data take effect at the next solve.

    Parameters
    ----------
    V
        A scalar continuous Lagrange space of any degree, on intervals, triangles or tetrahedra.
    f
        A number, ``Constant``, ``Function`` or UFL expression. Functions may live on another mesh
        that covers that of ``V``.
    s
        The power, greater than 0: a number or a ``Constant``.
    bcs
        A ``DirichletBC`` or a list of them. The rest of the boundary is natural. Non-zero values
        are lifted: ``u = g + L^-s f``, where ``L g = 0`` and ``g`` has these values.
    diffusion
        :math:`A`: a positive scalar or a symmetric positive definite tensor, of the same kinds as
        ``f``.
    reaction
        :math:`r`: a non-negative scalar, likewise.
    robin
        ``{boundary id or "on_boundary": beta}``, for :math:`A\nabla u\cdot n + \beta u = 0`.
    lambda0
        A lower bound of the spectrum of :math:`L`, if one is known.
    geometry
        ``{where: shape}``: the curves or surfaces that the mesh stands for. ``where`` is a facet
        id, a tuple of them, ``"on_boundary"``, or ``"surface"`` for the cells of a surface mesh.
        ``shape`` is a UFL expression in the coordinates that is zero on it, or a function from an
        (n, d) array of points to the nearest points on it. The default is a Netgen mesh's own
        shapes. ``{}`` says that the mesh itself is the domain.
    point_sources
        ``[(point, strength), ...]``: Dirac sources to add to ``f``. All ranks give the whole list.
        A strength is a number or a ``Constant``.

    Attributes
    ----------
    V, f, s, bcs, diffusion, reaction, robin, point_sources
        The arguments, on the problem's own mesh. They are read-only.
    """

    def __init__(
        self,
        V: Any,
        f: Any,
        s: Any,
        bcs: Any = None,
        *,
        diffusion: Any = 1,
        reaction: Any = 0,
        robin: Any = None,
        lambda0: float | None = None,
        geometry: Any = None,
        point_sources: Any = None,
    ) -> None:
        statement = Statement.checked(
            V, f, s, bcs, diffusion, reaction, robin, lambda0, point_sources
        )
        self.statement = statement.with_geometry(geometry)
        current_state(self.statement)  # which checks the values

    @property
    def lambda0(self) -> float:
        """A lower bound of the spectrum of L: the user's, or else one within 30% of its start.

        It is computed when first asked for, so all ranks must ask together.
        """
        with stop_annotating():
            return current_state(self.statement).bound.sharp()

    @property
    def V(self) -> Any:
        return self.statement.V

    @property
    def f(self) -> Any:
        return last_state(self.statement).field.expression

    @property
    def s(self) -> float:
        return self.statement.s

    @property
    def bcs(self) -> list[DirichletBC]:
        conditions = last_state(self.statement).operator.dirichlet
        return [DirichletBC(self.V, c.field.expression, name) for c in conditions for name in c.ids]

    @property
    def diffusion(self) -> Any:
        return last_state(self.statement).operator.diffusion.field.expression

    @property
    def reaction(self) -> Any:
        return last_state(self.statement).operator.reaction.field.expression

    @property
    def robin(self) -> dict[Any, Any]:
        robin = last_state(self.statement).operator.robin
        return {name: c.expression for c in robin for name in c.condition.ids}

    @property
    def point_sources(self) -> list[tuple[tuple[float, ...], Any]]:
        return list(self.statement.point_sources)

    def __repr__(self) -> str:
        return f"<FractionalProblem: s={self.s:g}, {last_state(self.statement).operator.summary}>"


def on_refined_mesh(
    problem: FractionalProblem, mesh: MeshGeometry, degree: int | None = None
) -> FractionalProblem:
    """Return a problem on its mesh or a refinement, with its own ``degree`` or another."""
    if mesh is problem.V.mesh() and degree in (None, problem.V.ufl_element().degree()):
        return problem
    refined = object.__new__(FractionalProblem)
    refined.statement = refined_statement(problem.statement, mesh, degree)
    return refined


def with_goal(problem: FractionalProblem, goal: Any) -> FractionalProblem:
    """Return a problem that carries the argument ``goal`` to its refinements, and no other."""
    if goal is None and problem.statement.goal is None:
        return problem
    aimed = object.__new__(FractionalProblem)
    aimed.statement = aimed_statement(problem.statement, goal)
    return aimed


def refined_problem(
    problem: FractionalProblem, marked: np.ndarray, bisect: bool = False
) -> FractionalProblem:
    """Return a problem on what ``refine_mesh`` makes of its mesh, moved onto its shapes."""
    mesh, degree = problem.V.mesh(), problem.V.ufl_element().degree()
    pieces = problem.statement.geometry or ()
    with stop_annotating():
        return on_refined_mesh(problem, refined_onto(mesh, pieces, degree, marked, bisect))


def fitted_problem(problem: FractionalProblem, degree: int = 1) -> FractionalProblem:
    """Return a problem whose cells, if it has shapes, are curved to its own degree or a higher.

    Its refinements keep that degree.
    """
    mesh, pieces = problem.V.mesh(), problem.statement.geometry
    degree = max(degree, problem.V.ufl_element().degree())
    if not pieces or mesh.ufl_coordinate_element().degree() >= degree:
        return problem
    with stop_annotating():
        unmarked = np.zeros(mesh.cell_set.size, dtype=bool)
        return on_refined_mesh(problem, refined_onto(mesh, pieces, degree, unmarked))


def warn_of_polygon(problem: FractionalProblem, u: Function, tol: float, world: MPI.Comm) -> None:
    """Warn if a first mesh seems to sample a curve that ``geometry`` lacks, and that matters."""
    if (pieces := problem.statement.geometry) != ():
        operator = last_state(problem.statement).operator
        message = polygon_warning(operator, problem.f, pieces or (), problem.s, u, tol)
        if message := world.bcast(message):
            warn(world, message)


def require_problem(problem: object) -> None:
    """Raise unless the argument ``problem`` is one."""
    if not isinstance(problem, FractionalProblem):
        raise TypeError(f"problem must be a FractionalProblem, not {type(problem).__name__}.")
