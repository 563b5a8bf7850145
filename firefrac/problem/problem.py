"""The problem L^s u = f."""

from math import ceil
from typing import Any

from firedrake import Constant, DirichletBC, MeshGeometry
from petsc4py import PETSc

from ..data.elliptic import EllipticOperator
from ..data.fields import Field
from ..data.source import Source
from ..rational import checks
from ..spectrum.bounds import SpectralBound

#: Each whole power is a solve, and beyond this u leaves the range of doubles on most domains.
MAX_POWER = 100


def checked_power(s: Any) -> float:
    """Return the argument ``s`` as a float."""
    s = checks.positive("s", float(s) if isinstance(s, Constant) and not s.ufl_shape else s)
    if s > MAX_POWER:
        raise ValueError(f"s must be at most {MAX_POWER}, not {s}.")
    return s


def split_power(s: float) -> tuple[int, float]:
    """Write s as a whole number and a rest in (0, 1]."""
    if s <= 1:
        return 0, s
    s = round(s, 12)  # so that 1.3 leaves the same rest as a scheme made for 0.3
    return ceil(s) - 1, round(s - (ceil(s) - 1), 12)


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
        The power, greater than 0.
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

    Attributes
    ----------
    V, f, s, bcs, diffusion, reaction, robin
        The arguments, on the problem's own mesh. They are read-only.
    """

    @PETSc.Log.EventDecorator("firefrac.setup")
    def __init__(
        self,
        V: Any,
        f: Any,
        s: float,
        bcs: Any = None,
        *,
        diffusion: Any = 1,
        reaction: Any = 0,
        robin: Any = None,
        lambda0: float | None = None,
    ) -> None:
        self._s = checked_power(s)
        operator = EllipticOperator.checked(V, bcs, diffusion, reaction, robin)
        self._field = Field("f", f, V)
        self._source = Source.checked(operator, self._field)
        self._source.require_zero_mean("f")
        self._bound = SpectralBound(operator, lambda0)

    def _current(self) -> tuple[Source, SpectralBound]:
        """Return the data and the spectral bound, checked anew if the user has changed them."""
        operator, bound = self._source.operator, self._bound
        if operator.has_changed():
            operator = operator.on(operator.mesh)
            bound = SpectralBound(operator, bound.given)
        if operator is not self._source.operator or self._field.has_changed():
            field = self._field.on(operator.V)
            source = Source.checked(operator, field)
            source.require_zero_mean("f")
            self._field, self._source, self._bound = field, source, bound
        return self._source, self._bound

    @PETSc.Log.EventDecorator("firefrac.setup")
    def _on(self, mesh: MeshGeometry) -> "FractionalProblem":
        """Return the problem on a refinement of its mesh."""
        source, bound = self._current()
        operator = source.operator.on(mesh)
        problem = object.__new__(FractionalProblem)
        problem._s, problem._field = self._s, self._field.on(operator.V)
        problem._source, problem._bound = (
            Source.checked(operator, problem._field),
            bound.on(operator),
        )
        return problem

    @property
    def lambda0(self) -> float:
        """A lower bound of the spectrum of L: the user's, or else one within 30% of its start.

        It is computed when first asked for, so all ranks must ask together.
        """
        return self._current()[1].sharp()

    @property
    def V(self) -> Any:
        return self._source.operator.V

    @property
    def f(self) -> Any:
        return self._field.expression

    @property
    def s(self) -> float:
        return self._s

    @property
    def bcs(self) -> list[DirichletBC]:
        conditions = self._source.operator.dirichlet
        return [DirichletBC(self.V, c.field.expression, name) for c in conditions for name in c.ids]

    @property
    def diffusion(self) -> Any:
        return self._source.operator.diffusion.field.expression

    @property
    def reaction(self) -> Any:
        return self._source.operator.reaction.field.expression

    @property
    def robin(self) -> dict[Any, Any]:
        return {name: c.field.expression for c in self._source.operator.robin for name in c.ids}

    def __repr__(self) -> str:
        operator = self._source.operator
        return f"<FractionalProblem: s={self.s:g}, degree {operator.degree} in {operator.dim}D>"


def require_problem(problem: Any) -> None:
    """Raise unless the argument ``problem`` is one."""
    if not isinstance(problem, FractionalProblem):
        raise TypeError(f"problem must be a FractionalProblem, not {type(problem).__name__}.")
