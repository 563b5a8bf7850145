"""A power of L as it was when it was made, and the user's data as its vectors."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from math import sqrt
from typing import Any

import numpy as np
import ufl
from firedrake import Cofunction, Function, TestFunction
from petsc4py import PETSc
from pyadjoint import no_annotations

from ..data.boundary import boundary_values
from ..data.elliptic import EPSILON
from ..data.fields import Field, as_number, require_finite
from ..data.source import NEGLIGIBLE_MEAN, Source, mean_error
from ..parametric.options import Options
from ..powers.engine import Engine
from ..problem.state import stated_operator
from ..problem.statement import Statement, checksums
from ..rational import checks
from ..spectrum.bounds import SpectralBound
from ..spectrum.lowest import lowest_eigenvalue
from ..support import internals, interrupts
from ..support.parallel import anywhere
from ..support.reporting import warn

#: Bytes on each rank that factorisations may take by default.
MEMORY = 1e9


def _checked_rtol(rtol: Any) -> float:
    """Return the argument ``rtol`` as a float."""
    if not 1e-10 <= checks.real("rtol", rtol) <= 0.1:
        raise ValueError(f"rtol must lie between 1e-10 and 0.1, not {rtol}.")
    return float(rtol)


def non_negative_shift(shift: Any) -> float:
    """Return the present value of the argument ``shift``."""
    shift = as_number("shift", shift)
    if shift < 0:
        raise ValueError(f"shift must not be negative, as {shift} is: L^s + shift may be singular.")
    return shift


class FrozenPower:
    """What ``FractionalOperator`` and ``MaternField`` are faces of.

    Its methods that take or return vectors are called within :meth:`working`.
    """

    @PETSc.Log.EventDecorator("firefrac.setup")
    @no_annotations
    def __init__(self, statement: Statement, rtol: float, memory: float) -> None:
        self.s, self._rtol, V = statement.s, _checked_rtol(rtol), statement.V
        if checks.real("memory", memory) < 0:
            raise ValueError(
                f"memory must be a number of bytes, or 0 for no factorisations, not {memory}."
            )
        self.operator = operator = stated_operator(statement)
        if not operator.homogeneous and anywhere(
            operator.comm, boundary_values(operator.dirichlet, V).dat.data_ro
        ):
            raise ValueError(
                "bcs must have the value 0, since L^s is linear: lift other values first."
            )
        coordinates = operator.mesh.coordinates
        self._positions, self._placement = coordinates.dat.data_ro.copy(), checksums([coordinates])
        self._volume, self._spoilt = operator.geometry.volume, False
        self._work, self._dual = Function(V), Function(V.dual())
        self._assemble = internals.repeated_assembly(
            operator.mass(self._work, TestFunction(V), operator.degree)
        )
        with interrupts.deferred(operator.comm):
            bound = SpectralBound(operator, statement.lambda0)
            self._engine: Engine | None = Engine(bound, "discrete", Options(None), memory=memory)
            try:
                self.rtol = rtol
            except BaseException:
                self.close()
                raise

    @property
    def rtol(self) -> float:
        """The relative accuracy. All ranks set it together."""
        return self._rtol

    @rtol.setter
    def rtol(self, rtol: float) -> None:
        self._rtol = _checked_rtol(rtol)
        self._check_rounding()

    def _check_rounding(self) -> None:
        engine = self.engine
        if EPSILON * engine.pencil.ratio > min(self.rtol, 1e-3) * engine.lambda0:
            share = (
                self.s * lowest_eigenvalue(engine.pencil, 0.1, engine.backends.default()).rounding
            )
            if share > self.rtol:
                warn(
                    self.operator.comm,
                    f"On cells this thin, or with a diffusion this stiff, rounding may move the "
                    f"lowest mode by {share:.1g}, which is more than rtol={self.rtol:g}: raise "
                    "rtol, or use fewer cells across the thin direction.",
                )

    @property
    def engine(self) -> Engine:
        """The engine, unless it has been closed."""
        if self._engine is None:
            raise ValueError("This operator or field has been closed: make a new one.")
        return self._engine

    @property
    def summary(self) -> str:
        """A line about L, and whether it is closed."""
        return self.operator.summary + ", closed" * (self._engine is None)

    def close(self) -> None:
        """Free the engine."""
        if self._engine is not None:
            self._engine.close()
            self._engine = None

    @contextmanager
    def working(self) -> Iterator[None]:
        """Put the mesh where it was, and see to it that no error or interrupt leaves any harm."""
        comm, engine, coordinates = self.operator.comm, self.engine, self.operator.mesh.coordinates
        with interrupts.deferred(comm):
            if anywhere(comm, self._spoilt):
                engine.restart()
                self._spoilt = False
            moved = anywhere(comm, checksums([coordinates]) != self._placement)
            present = coordinates.dat.data_ro.copy() if moved else None
            try:
                if moved:
                    coordinates.dat.data_wo[:] = self._positions
                yield
            finally:
                if moved:
                    coordinates.dat.data_wo[:] = present

    def checked_shift(self, shift: Any) -> float:
        """Return the argument ``shift`` of a solve."""
        shift = non_negative_shift(shift)
        if shift and self.s > 1:
            raise NotImplementedError(
                f"shift needs s <= 1, but s={self.s:g}: use a Krylov method on matrix(shift)."
            )
        return shift

    def load(self, name: str, data: Any, zero_mean: bool) -> np.ndarray:
        """Return the integrals of an argument against the basis of V."""
        operator, pencil, V = self.operator, self.engine.pencil, self.operator.V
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
            if abs(mean) * sqrt(self._volume) > NEGLIGIBLE_MEAN * pencil.dual_norm(load):
                raise mean_error(name, mean)
        return load

    def vector(self, name: str, data: Any) -> np.ndarray:
        """Return the L2 projection of an argument onto V with its Dirichlet condition."""
        pencil = self.engine.pencil
        if (
            isinstance(data, Function)
            and data.function_space() == self.operator.V
            and not anywhere(pencil.comm, data.dat.data_ro[pencil.fixed])
        ):
            require_finite(name, pencil.comm, data.dat.data_ro)
            return data.dat.data_ro.copy()
        return self._guarded(Engine.projection, self.load(name, data, zero_mean=False))

    def function(self, x: np.ndarray) -> Function:
        """Return a vector as a ``Function``."""
        return self.engine.pencil.function(x)

    def _guarded(self, method: Callable[..., np.ndarray], *arguments: Any) -> np.ndarray:
        self._spoilt = True  # unless it returns
        result = method(self.engine, *arguments)
        self._spoilt = False
        return result

    def solve(self, load: np.ndarray, shift: float) -> np.ndarray:
        """Return (L^s + shift)^-1 of the data that a load integrates."""
        return self._guarded(Engine.inverse_power, load, self.s, shift, self.rtol)

    def apply(self, x: np.ndarray) -> np.ndarray:
        """Return L^s x."""
        return self._guarded(Engine.power, x, self.s, self.rtol)
