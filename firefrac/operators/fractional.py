"""L^s on one mesh, for many right-hand sides."""

from typing import Any, Self

import numpy as np
from firedrake import Function
from petsc4py import PETSc

from ..problem.statement import Statement
from ..support.taping import refuse_tape
from .frozen import MEMORY, FrozenPower, non_negative_shift


class FractionalOperator:
    """:math:`L^s` on one mesh, set up once.

    It is the power of the discrete operator, so it has no estimate of the mesh's error. Later
    changes to the power, the coefficients or the mesh do not reach it. It is a context manager,
    which closes it at the end.

    Parameters
    ----------
    V, s, bcs, diffusion, reaction, robin, lambda0
        As for :class:`FractionalProblem`, but the Dirichlet values must be zero.
    rtol
        The relative accuracy, for every eigenvalue alike, from 1e-10 to 0.1.
    memory
        The bytes on each rank that factorisations may take. Terms are factorised once that
        pays. Before that, and if they do not fit, they use multigrid. Where that stalls, as on
        flat cells, they are factorised at once.

    Attributes
    ----------
    V, s, rtol
        The arguments.

    Warns
    -----
    AccuracyWarning
        If cells are so thin that rounding may exceed ``rtol``.
    """

    def __init__(
        self,
        V: Any,
        s: Any,
        bcs: Any = None,
        *,
        diffusion: Any = 1,
        reaction: Any = 0,
        robin: Any = None,
        lambda0: float | None = None,
        rtol: float = 1e-4,
        memory: float = MEMORY,
    ) -> None:
        statement = Statement.checked(V, 0, s, bcs, diffusion, reaction, robin, lambda0)
        self.power = FrozenPower(statement, rtol, memory)

    @property
    def V(self) -> Any:
        return self.power.operator.V

    @property
    def s(self) -> float:
        return self.power.s

    @property
    def rtol(self) -> float:
        return self.power.rtol

    @rtol.setter
    def rtol(self, rtol: float) -> None:
        self.power.rtol = rtol

    @PETSc.Log.EventDecorator("firefrac.operator")
    def solve(self, f: Any, shift: Any = 0) -> Function:
        """Return :math:`(L^s + \\sigma)^{-1} f`, as a new ``Function`` in ``V``.

        Parameters
        ----------
        f
            A number, ``Constant``, ``Function`` or UFL expression on the operator's mesh, or an
            assembled ``Cofunction``. With pure Neumann conditions and no shift, its mean must be 0.
        shift
            :math:`\\sigma \\ge 0`, which needs s <= 1: a number, or an expression of ``Constant``
            objects. A shift that was met before costs no set-up.
        """
        refuse_tape("FractionalOperator.solve")
        power = self.power
        shift = power.checked_shift(shift)
        with power.working():
            return power.function(power.solve(power.load("f", f, zero_mean=not shift), shift))

    @PETSc.Log.EventDecorator("firefrac.operator")
    def apply(self, u: Any) -> Function:
        """Return :math:`L^s u`, as a new ``Function`` in ``V``.

        Unless ``u`` is a ``Function`` in ``V`` that is zero on the Dirichlet boundary, its L2
        projection onto those is taken first.
        """
        refuse_tape("FractionalOperator.apply")
        power = self.power
        with power.working():
            return power.function(power.apply(power.vector("u", u)))

    def matrix(self, shift: Any = 0) -> PETSc.Mat:
        """Return the bilinear form :math:`(L^s u + \\sigma u, v)` as a matrix-free PETSc matrix.

        Like a matrix that Firedrake assembles, it is symmetric, takes a ``Function``'s vector to a
        ``Cofunction``'s, and is the identity at Dirichlet nodes.
        """
        context, pencil = (
            BilinearForm(self.power, non_negative_shift(shift)),
            self.power.engine.pencil,
        )
        matrix = PETSc.Mat().createPython(pencil.mass.getSizes(), context, comm=pencil.comm)
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        return matrix

    def close(self) -> None:
        """Free the matrices and factorisations now. All ranks call this together.

        An operator that is dropped unclosed is freed too, in parallel once the next one is made.
        """
        self.power.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<FractionalOperator: s={self.s:g}, rtol={self.rtol:g}, {self.power.summary}>"


class BilinearForm:
    """The context of :meth:`FractionalOperator.matrix`."""

    def __init__(self, power: FrozenPower, shift: float) -> None:
        self.power, self.shift = power, shift

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set ``y`` to the product with ``x``."""
        with self.power.working():
            pencil = self.power.engine.pencil
            free = np.where(pencil.fixed, 0, x.array_r)
            product = pencil.apply(1, 0, self.power.apply(free) + self.shift * free)
        y.array[:] = np.where(pencil.fixed, x.array_r, product)

    multTranspose = mult
