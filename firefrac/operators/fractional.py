"""L^s on one mesh, for many right-hand sides."""

from collections.abc import Sequence
from typing import Any, overload

import numpy as np
from firedrake import Function
from petsc4py import PETSc
from pyadjoint import annotate_tape

from ..powers.frozen import MEMORY, FrozenPower, checked_rtol
from ..powers.functions import InversePower, Power, non_negative_shift
from ..powers.krylov import ScalarFunction
from ..powers.lifting import lifting
from ..powers.links import taped_number
from ..powers.loads import taped_load
from ..powers.taped import FunctionBlock
from ..rational.checks import brief
from ..support.ownership import Owner
from ..support.taping import refuse_tape
from .external import Context, power_of
from .forms import teach_firedrake
from .stated import lifted_conditions, stated_family


class FractionalOperator(Owner):
    """:math:`L^s` on one mesh, set up once.

    It is the power of the discrete operator, so it has no estimate of the mesh's error. Later
    changes to the power, the coefficients or the mesh do not reach it. It is a context manager,
    which closes it at the end.

    Parameters
    ----------
    V
        A continuous Lagrange space, on simplices, quadrilaterals, hexahedra or an extruded mesh.
        On a vector or tensor space, L acts on each component.
    s, bcs, diffusion, reaction, robin, lambda0
        As for :class:`FractionalProblem`, but the Dirichlet values must be zero: see
        :meth:`lifting`.
    rtol
        The relative accuracy, for every eigenvalue alike, from 1e-10 to 0.1.
    memory
        The bytes on each rank that factorisations may take. Terms are factorised once that
        pays. Before that, and if they do not fit, they use multigrid. Where that stalls, as on
        anisotropic cells, they are factorised at once.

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
        super().__init__()
        self.family = stated_family(V, s, bcs, diffusion, reaction, robin, lambda0, rtol, memory)
        self.power = self.own(self.family.start())
        self.power.check_rounding()
        self._context = Context(self.family)
        self.family.tie()

    @property
    def V(self) -> Any:
        return self.power.V

    @property
    def s(self) -> float:
        return self.power.s

    @property
    def rtol(self) -> float:
        return self.power.rtol

    @rtol.setter
    def rtol(self, rtol: float) -> None:
        self.family.rtol = self.power.rtol = checked_rtol(rtol)
        self.power.check_rounding()

    def __call__(self, u: Any) -> Any:
        """Return :math:`L^s u` as a UFL expression, for use in forms.

        It stands for what :meth:`apply` gives whenever it is evaluated, and can be differentiated.
        ``u`` is an expression of the shape of ``V``, and may hold a trial or a test function.
        Solvers need ``"mat_type": "matfree"``: see :doc:`forms`.

        Warns
        -----
        AccuracyWarning
            Once for each operator, when a form is assembled: if ``u`` holds a solver's unknown and
            is not zero on the Dirichlet boundary, or if the operator's data has changed.
        """
        self.power.require_open()
        teach_firedrake()
        return power_of(self._context, self.power.checked("u", u, in_form=True))

    @PETSc.Log.EventDecorator("firefrac.operator")
    def lifting(self, bcs: Any) -> Function:
        """Return the w that has some Dirichlet values and solves :math:`Lw = 0`, as a ``Function``.

        For a u with those values, ``operator(u - w)`` is :math:`L^s u` in the sense of
        :class:`FractionalProblem`. It is linear in the values, and does not follow their later
        changes: for values ``sin(t) * g``, lift g and write ``operator(u - sin(t) * w)``.

        Parameters
        ----------
        bcs
            A ``DirichletBC`` on ``V``, or a list of them, with any values. Together they hold just
            the boundaries that the operator holds.
        """
        with self.power.steps():
            return lifting(self.family, lifted_conditions(self.family, bcs))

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
            objects and of Functions in R. A shift that was met before costs no set-up.
        """
        power = self.power
        g = InversePower(self.s, non_negative_shift(shift))
        if annotate_tape():
            load = taped_load(power, "f", f, zero_mean=not g.shift)
            number = taped_number("shift", shift, self.family.mesh)
            return FunctionBlock(self.family, load, InversePower, [number]).run()
        with power.working():
            return power.function(power.evaluate(g, power.load("f", f, zero_mean=not g.shift)))

    @PETSc.Log.EventDecorator("firefrac.operator")
    def apply(self, u: Any) -> Function:
        """Return :math:`L^s u`, as a new ``Function`` in ``V``.

        Unless ``u`` is a ``Function`` in ``V`` that is zero on the Dirichlet boundary, its L2
        projection onto those is taken first. The result does not follow later changes of ``u``, so
        in an equation for ``u``, write ``operator(u)``.
        """
        power = self.power
        if annotate_tape():
            return FunctionBlock(self.family, taped_load(power, "u", u, False), Power).run()
        with power.working():
            return power.function(power.apply(power.vector("u", u)))

    @overload
    def function(self, g: ScalarFunction, f: Any) -> Function: ...

    @overload
    def function(self, g: Sequence[ScalarFunction], f: Any) -> list[Function]: ...

    @PETSc.Log.EventDecorator("firefrac.operator")
    def function(self, g: Any, f: Any) -> Function | list[Function]:
        """Return :math:`g(L) f`, as a new ``Function`` in ``V``. The power s plays no part.

        The error is at most ``rtol`` times the norm of f times the largest :math:`|g|` on the
        spectrum.

        Parameters
        ----------
        g
            A function that takes a NumPy array of eigenvalues and returns its values there. A list
            of them shares the solves, and gives a list.
        f
            As for :meth:`solve`. With pure Neumann conditions, its mean must be 0 unless g(0) is
            finite.

        Raises
        ------
        AccuracyError
            If g is too rough, or swings too fast, for ``rtol``.
        """
        refuse_tape("FractionalOperator.function", "Time steps with solve or in forms are taped.")
        functions = list(g) if isinstance(g, list | tuple) else [g]
        if not all(map(callable, functions)):
            raise TypeError(
                "g must be a function such as lambda lam: np.exp(-lam), or a list of them, "
                f"not {brief(g)}."
            )
        power = self.power
        with power.working():
            results = list(map(power.function, power.smooth_functions(functions, "f", f)))
        return results if isinstance(g, list | tuple) else results[0]

    def matrix(self, shift: Any = 0) -> PETSc.Mat:
        """Return the bilinear form :math:`(L^s u + \\sigma u, v)` as a matrix-free PETSc matrix.

        Like a matrix that Firedrake assembles, it is symmetric, takes a ``Function``'s vector to a
        ``Cofunction``'s, and is the identity at Dirichlet nodes.
        """
        context, sizes = BilinearForm(self, non_negative_shift(shift)), self.power.sizes
        matrix = PETSc.Mat().createPython(sizes, context, comm=self.V.comm)
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        return matrix

    def close(self) -> None:
        """Free the matrices and factorisations now. All ranks call this together.

        An operator that is dropped unclosed is freed too, in parallel once the next one is made.
        """
        super().close()

    def __repr__(self) -> str:
        return f"<FractionalOperator: s={self.s:g}, rtol={self.rtol:g}, {self.power.summary}>"


class BilinearForm:
    """The context of :meth:`FractionalOperator.matrix`."""

    def __init__(self, operator: FractionalOperator, shift: float) -> None:
        self.operator, self.shift = operator, shift

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set ``y`` to the product with ``x``."""
        power: FrozenPower = self.operator.power

        def product(values: np.ndarray) -> np.ndarray:
            return power.mass(power.apply(values) + self.shift * values)

        with power.working():
            y.array[:] = power.on_free_nodes(product, x.array_r)

    multTranspose = mult
