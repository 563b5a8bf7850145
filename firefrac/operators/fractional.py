"""L^s on one mesh, for many right-hand sides."""

from math import sqrt
from typing import Any

import numpy as np
import ufl
from firedrake import Cofunction, Constant, Function, PCBase, TestFunction
from petsc4py import PETSc

from ..data.boundary import boundary_values
from ..data.elliptic import EllipticOperator
from ..data.fields import Field, require_finite
from ..data.source import NEGLIGIBLE_MEAN, Source, mean_error
from ..parametric.pencil import AssembledPencil
from ..parametric.reusing import Reusing
from ..parametric.solver import ParametricSolver
from ..problem.problem import checked_power, split_power
from ..rational import checks, relative_scheme
from ..rational.choice import IDENTITY
from ..spectrum.bounds import SpectralBound
from ..support import internals
from ..support.parallel import anywhere, total

#: Bytes on each rank that factorisations may take by default.
MEMORY = 1e9
#: The shares of ``rtol`` for a scheme, and for its solves. A round trip has two of each.
SCHEME_SHARE, SOLVE_SHARE = 0.3, 0.1


def _non_negative(shift: Any) -> float:
    shift = checks.real("shift", float(shift) if isinstance(shift, Constant) else shift)
    if shift < 0:
        raise ValueError(f"shift must not be negative, as {shift} is: L^s + shift may be singular.")
    return shift


class FractionalOperator:
    """:math:`L^s` on one mesh, set up once.

    It is the power of the discrete operator, so it has no estimate of the mesh's error. Later
    changes to the coefficients or the mesh do not reach it.

    Parameters
    ----------
    V, s, bcs, diffusion, reaction, robin, lambda0
        As for :class:`FractionalProblem`, but the Dirichlet values must be zero.
    rtol
        The relative accuracy, for every eigenvalue alike, from 1e-10 to 0.1.
    memory
        The bytes on each rank that factorisations may take. Terms are factorised once that
        pays. Before that, and if they do not fit, they use multigrid.

    Attributes
    ----------
    V, s, rtol
        The arguments.
    """

    @PETSc.Log.EventDecorator("firefrac.setup")
    def __init__(
        self,
        V: Any,
        s: float,
        bcs: Any = None,
        *,
        diffusion: Any = 1,
        reaction: Any = 0,
        robin: Any = None,
        lambda0: float | None = None,
        rtol: float = 1e-4,
        memory: float = MEMORY,
    ) -> None:
        self.V, self.s, self.rtol = V, checked_power(s), checks.real("rtol", rtol)
        if not 1e-10 <= self.rtol <= 0.1:
            raise ValueError(f"rtol must lie between 1e-10 and 0.1, not {rtol}.")
        if checks.real("memory", memory) < 0:
            raise ValueError(
                f"memory must be a number of bytes, or 0 for no factorisations, not {memory}."
            )
        self._operator = operator = EllipticOperator.checked(V, bcs, diffusion, reaction, robin)
        if not operator.homogeneous and anywhere(
            operator.comm, boundary_values(operator.dirichlet, V).dat.data_ro
        ):
            raise ValueError(
                "bcs must have the value 0, since L^s is linear: lift other values first."
            )
        bound = SpectralBound(operator, lambda0)
        self._pencil = pencil = AssembledPencil(operator)
        backend = Reusing(pencil, memory)
        self._solver = ParametricSolver(pencil, backend)
        self._lower = bound.discrete(pencil, backend.iterative)
        self._upper = max(pencil.upper, 2 * self._lower)
        self._whole, self._fraction = split_power(self.s)
        self._work, self._dual = Function(V), Function(V.dual())
        self._assemble = internals.repeated_assembly(
            operator.mass(self._work, TestFunction(V), operator.degree)
        )

    def _power(self, s: float, load: np.ndarray, scale: float, shift: float = 0.0) -> np.ndarray:
        """Return (L^s + shift)^-1 of the data that ``load`` integrates, for 0 <= s <= 1.

        The solves' error is small beside ``scale``.
        """
        scheme = (
            relative_scheme(s, shift, self._lower, self._upper, SCHEME_SHARE * self.rtol)
            if s
            else IDENTITY
        )
        norm, error = self._size(self._pencil.admit(load)), SOLVE_SHARE * self.rtol * scale
        self._solver.basis.truncate(0)
        return self._solver.solve_scheme(scheme, load, norm, self._lower, error).sum()

    def _checked_shift(self, shift: Any) -> float:
        shift = _non_negative(shift)
        if shift and self.s > 1:
            raise NotImplementedError(
                f"shift needs s <= 1, but s={self.s:g}: use a Krylov method on matrix(shift)."
            )
        return shift

    def _load(self, name: str, data: Any, zero_mean: bool) -> np.ndarray:
        """Return the integrals of an argument against the basis of V."""
        operator, pencil, V = self._operator, self._pencil, self.V
        homes = ufl.domain.extract_domains(data) if isinstance(data, ufl.core.expr.Expr) else ()
        if any(home is not operator.mesh for home in homes) or (
            isinstance(data, Cofunction) and data.function_space() != V.dual()
        ):
            raise ValueError(
                f"{name} is on another mesh or space than the operator: interpolate it into V."
            )
        if isinstance(data, Cofunction):
            load = data.dat.data_ro.copy()
        elif isinstance(data, Function) and data.function_space() == V:
            self._work.dat.data_wo[:] = data.dat.data_ro
            load = self._assemble(tensor=self._dual).dat.data_ro.copy()
        else:
            source = Source.checked(operator, Field(name, data, V))
            if zero_mean:
                source.require_zero_mean(name)
            if zero_mean or not source.mean:
                return source.load(V)
            return source.load(V) + pencil.apply(source.mean, 0, np.ones(len(pencil.fixed)))
        require_finite(name, operator.comm, load)
        if zero_mean and (mean := pencil.mean_of(load)):
            if abs(mean) * sqrt(
                total(pencil.comm, operator.volumes)
            ) > NEGLIGIBLE_MEAN * self._size(load):
                raise mean_error(name, mean)
        return load

    def _size(self, load: np.ndarray) -> float:
        """Return about the L2 norm of the data that a load integrates."""
        return sqrt(total(self._pencil.comm, load**2 / self._pencil.mass_diagonal))

    def _solve(self, load: np.ndarray, shift: float) -> np.ndarray:
        """Solve so closely that L^s, which magnifies rough errors, gives the data back."""
        pencil = self._pencil
        mean = pencil.mean_of(load) if shift else 0.0
        size = self._size(pencil.admit(load))
        for done in range(1, self._whole + 1):
            load = pencil.apply(1, 0, self._power(1, load, size * self._upper**-done))
        x = self._power(
            self._fraction,
            load,
            size * self._upper**-self.s / (1 + shift * self._upper**-self.s),
            shift,
        )
        return x + mean / shift if mean else x

    def _apply(self, x: np.ndarray) -> np.ndarray:
        """Return L^(s - k) L^k x, for k = ceil(s), so closely that L^-s gives x back."""
        pencil = self._pencil
        size = pencil.norm(pencil.centre(x.copy()))
        for done in range(1, self._whole + 1):
            x = self._power(
                0,
                pencil.apply(0, 1, x),
                size * self._lower**done * (self._lower / self._upper) ** (self.s - done),
            )
        return self._power(1 - self._fraction, pencil.apply(0, 1, x), size * self._lower**self.s)

    @PETSc.Log.EventDecorator("firefrac.operator")
    def solve(self, f: Any, shift: float = 0) -> Function:
        """Return :math:`(L^s + \\sigma)^{-1} f`, as a new ``Function`` in ``V``.

        Parameters
        ----------
        f
            A number, ``Constant``, ``Function`` or UFL expression on the operator's mesh, or an
            assembled ``Cofunction``. With pure Neumann conditions and no shift, its mean must be 0.
        shift
            :math:`\\sigma \\ge 0`, which needs s <= 1. A shift that was met before costs no set-up.
        """
        shift = self._checked_shift(shift)
        return self._pencil.function(self._solve(self._load("f", f, zero_mean=not shift), shift))

    @PETSc.Log.EventDecorator("firefrac.operator")
    def apply(self, u: Any) -> Function:
        """Return :math:`L^s u`, as a new ``Function`` in ``V``.

        Unless ``u`` is a ``Function`` in ``V`` that is zero on the Dirichlet boundary, its L2
        projection onto those is taken first.
        """
        pencil = self._pencil
        if (
            isinstance(u, Function)
            and u.function_space() == self.V
            and not anywhere(pencil.comm, u.dat.data_ro[pencil.fixed])
        ):
            require_finite("u", pencil.comm, u.dat.data_ro)
            x = u.dat.data_ro.copy()
        else:
            x = self._power(0, self._load("u", u, zero_mean=False), 0)
        return pencil.function(self._apply(x))

    def matrix(self, shift: float = 0) -> PETSc.Mat:
        """Return the bilinear form :math:`(L^s u + \\sigma u, v)` as a matrix-free PETSc matrix.

        Like a matrix that Firedrake assembles, it is symmetric, takes a ``Function``'s vector to a
        ``Cofunction``'s, and is the identity at Dirichlet nodes.
        """
        shift = _non_negative(shift)
        matrix = PETSc.Mat().createPython(
            self._pencil.mass.getSizes(), _Form(self, shift), comm=self._pencil.comm
        )
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        return matrix


class _Form:
    """The context of :meth:`FractionalOperator.matrix`."""

    def __init__(self, operator: FractionalOperator, shift: float) -> None:
        self.operator, self.shift = operator, shift

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        pencil = self.operator._pencil
        free = np.where(pencil.fixed, 0, x.array_r)
        y.array[:] = np.where(
            pencil.fixed,
            x.array_r,
            pencil.apply(1, 0, self.operator._apply(free) + self.shift * free),
        )

    multTranspose = mult


class FractionalPC(PCBase):
    """The inverse of :meth:`FractionalOperator.matrix`, as a Python preconditioner.

    In a Firedrake solver, set ``"pc_type": "python"`` and ``"pc_python_type":
    "firefrac.FractionalPC"`` for a block on the operator's space, and pass
    ``appctx={"fractional_operator": operator}``, with ``"fractional_shift"`` if there is one. With
    petsc4py, use ``pc.setPythonContext(FractionalPC(operator, shift))``.
    """

    def __init__(self, operator: FractionalOperator | None = None, shift: float = 0) -> None:
        super().__init__()
        self._given = None if operator is None else (operator, shift)

    def initialize(self, pc: PETSc.PC) -> None:
        """Find the operator, and check that it fits the block."""
        context = {} if self._given else self.get_appctx(pc)
        operator, shift = self._given or (
            context.get("fractional_operator"),
            context.get("fractional_shift", 0),
        )
        if not isinstance(operator, FractionalOperator):
            raise TypeError(
                'FractionalPC needs appctx={"fractional_operator": a FractionalOperator}.'
            )
        if anywhere(
            operator._pencil.comm,
            pc.getOperators()[1].getSizes() != operator._pencil.mass.getSizes(),
        ):
            raise ValueError("FractionalPC is set on a block whose space is not the operator's V.")
        self._operator, self._shift = operator, operator._checked_shift(shift)

    def update(self, pc: PETSc.PC) -> None:
        """Follow the shift, which may be a ``Constant``."""
        self.initialize(pc)

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Set ``y`` to the solution for the residual ``x``."""
        solution = self._operator._solve(x.array_r.copy(), self._shift)
        y.array[:] = np.where(self._operator._pencil.fixed, x.array_r, solution)

    applyTranspose = apply
