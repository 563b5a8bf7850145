"""L as it was when it was made, and the user's data as its vectors."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cached_property
from math import sqrt
from typing import Any

import numpy as np
import ufl
from firedrake import Cofunction, Function, TestFunction, assemble
from petsc4py import PETSc
from pyadjoint import annotate_tape, no_annotations, stop_annotating

from ..data.elliptic import EPSILON
from ..data.fields import Field, as_expression, require_finite
from ..data.source import NEGLIGIBLE_MEAN, Source, mean_error
from ..meshes.cells import is_simplicial
from ..parametric.options import Options
from ..problem.state import stated_operator
from ..problem.statement import Statement, checksums
from ..rational import checks
from ..spectrum.bounds import SpectralBound
from ..support import internals, interrupts
from ..support.ownership import Owner
from ..support.parallel import anywhere
from ..support.reporting import warn
from . import derivatives
from .derivatives import Gradient, StiffnessDerivatives
from .engine import Engine
from .functions import InversePower, Power, SpectralFunction
from .krylov import ScalarFunction, SmoothFunctions

#: Bytes on each rank that factorisations may take by default.
MEMORY = 1e9


def checked_rtol(rtol: Any) -> float:
    """Return the argument ``rtol`` as a float."""
    if not 1e-10 <= checks.real("rtol", rtol) <= 0.1:
        raise ValueError(f"rtol must lie between 1e-10 and 0.1, not {rtol}.")
    return float(rtol)


def _columns(x: np.ndarray) -> list[np.ndarray]:
    """Return a copy of each component of the values at the nodes."""
    return [x[(slice(None), *index)].copy() for index in np.ndindex(x.shape[1:])]


class FrozenPower(Owner):
    """An engine for a statement as it is now, which acts on each component of ``V`` alike.

    Vectors and loads have the shape of a Function's data. The methods that take or return them are
    called within :meth:`working`.

    Parameters
    ----------
    statement
        L and its power, on the space of one component, with Dirichlet values of zero.
    V
        The user's space.
    rtol, memory, parameters
        The relative accuracy, and for the engine the memory and the ``solver_parameters``.
    """

    @PETSc.Log.EventDecorator("firefrac.setup")
    @no_annotations
    def __init__(
        self,
        statement: Statement,
        V: Any,
        rtol: float,
        memory: float | None,
        parameters: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__()
        self.s, self.rtol, self.V, self.closed = statement.s, checked_rtol(rtol), V, False
        self.operator = operator = stated_operator(statement)
        coordinates = operator.mesh.coordinates
        self._positions, self._placement = coordinates.dat.data_ro.copy(), checksums([coordinates])
        self._volume, self._spoilt = operator.geometry.volume, False
        self._work, self._dual = Function(operator.V), Function(operator.V.dual())
        self._assemble = internals.repeated_assembly(
            operator.mass(self._work, TestFunction(operator.V), operator.degree)
        )
        with interrupts.deferred(operator.comm):
            bound = SpectralBound(operator, statement.lambda0)
            self._engine = self.own(Engine(bound, "discrete", Options(parameters), memory=memory))

    def check_rounding(self) -> None:
        """Warn if rounding may exceed ``rtol``."""
        engine = self.engine
        if EPSILON * engine.pencil.ratio > min(self.rtol, 1e-3) * engine.lambda0:
            with self.working():
                share = self.s * engine.lowest.rounding
            if share > self.rtol:
                warn(
                    self.operator.comm,
                    f"On cells this thin, or with a diffusion this stiff, rounding may move the "
                    f"lowest mode by {share:.1g}, which is more than rtol={self.rtol:g}: raise "
                    "rtol, or use fewer cells across the thin direction.",
                )

    def require_open(self) -> None:
        """Raise if it has been closed."""
        if self.closed:
            raise ValueError("This operator or field has been closed: make a new one.")

    @property
    def engine(self) -> Engine:
        """The engine, unless it has been closed."""
        self.require_open()
        return self._engine

    @property
    def sizes(self) -> tuple[tuple[int, int], ...]:
        """The local and global numbers of rows and of columns, as PETSc gives a matrix's."""
        components, mass = self.V.value_size, self.engine.pencil.mass
        return tuple((components * own, components * whole) for own, whole in mass.getSizes())

    @property
    def summary(self) -> str:
        """A line about L, and whether it is closed."""
        components = f", {self.V.value_size} components" * bool(self.V.value_shape)
        return self.operator.summary + components + ", closed" * self.closed

    def close(self) -> None:
        """Free the engine."""
        super().close()
        self.closed = True
        vars(self).pop("_engine", None)

    def has_moved(self) -> bool:
        """Return whether the mesh has moved since it was made."""
        coordinates = self.operator.mesh.coordinates
        return anywhere(self.operator.comm, checksums([coordinates]) != self._placement)

    @contextmanager
    def working(self) -> Iterator[None]:
        """Put the mesh where it was, and see to it that no error or interrupt leaves any harm."""
        comm, engine, coordinates = self.operator.comm, self.engine, self.operator.mesh.coordinates
        with interrupts.deferred(comm), stop_annotating():
            if anywhere(comm, self._spoilt):
                engine.restart()
                self._spoilt = False
            moved = self.has_moved()
            present = coordinates.dat.data_ro.copy() if moved else None
            try:
                if moved:
                    coordinates.dat.data_wo[:] = self._positions
                yield
            finally:
                if moved:
                    coordinates.dat.data_wo[:] = present

    def steps(self) -> AbstractContextManager[None]:
        """Return :meth:`working`, unless a tape is annotating, which must see the steps."""
        self.require_open()
        return nullcontext() if annotate_tape() else self.working()

    def _each(self, method: Callable[..., Any], *arrays: np.ndarray) -> list[Any]:
        """Return what a method makes of the engine and each component of some arrays."""
        self._spoilt = True  # unless it returns
        results = [method(self.engine, *parts) for parts in zip(*map(_columns, arrays))]
        self._spoilt = False
        return results

    def _joined(self, columns: Sequence[np.ndarray]) -> np.ndarray:
        if not self.V.value_shape:
            return columns[0]
        return np.stack(columns, axis=-1).reshape(*columns[0].shape, *self.V.value_shape)

    def values(self, function: Function | Cofunction) -> np.ndarray:
        """Return the values of a function or cofunction of ``V``."""
        return function.dat.data_ro.reshape(-1, *self.V.value_shape)

    def function(self, x: np.ndarray, dual: bool = False) -> Any:
        """Return a vector as a ``Function``, or a load as a ``Cofunction``."""
        function = Function(self.V.dual() if dual else self.V)
        function.dat.data_wo[:] = x.reshape(function.dat.data_ro.shape)
        return function

    def on_free_nodes(self, act: Callable[[np.ndarray], np.ndarray], x: np.ndarray) -> np.ndarray:
        """Apply a map to a PETSc vector's array, with the identity at Dirichlet nodes."""
        fixed, values = self.engine.pencil.fixed, x.reshape(-1, *self.V.value_shape)
        free = values.copy()
        free[fixed] = 0
        result = act(free)
        result[fixed] = values[fixed]
        return result.ravel()

    def checked(self, name: str, data: Any, in_form: bool = False) -> Any:
        """Return an argument as a ``Cofunction`` of ``V``, or an expression of its shape.

        One that is ``in_form`` is an expression, and may hold test and trial functions.
        """
        V, shape = self.V, self.V.value_shape
        homes = ufl.domain.extract_domains(data) if isinstance(data, ufl.core.expr.Expr) else ()
        if any(home is not self.operator.mesh for home in homes) or (
            isinstance(data, Cofunction) and data.function_space() != V.dual()
        ):
            raise ValueError(
                f"{name} is on another mesh or space than the operator: interpolate it into V."
            )
        if isinstance(data, Cofunction) and not in_form:
            return data
        if not (in_form and homes and not data.ufl_free_indices):
            data = as_expression(name, data)
        if data.ufl_shape != shape:
            raise ValueError(
                f"{name} must be {f'of shape {shape}' if shape else 'a scalar'}, as V is, but has "
                f"the shape {data.ufl_shape}: put samples into a Function."
            )
        return data

    def is_in_space(self, data: Any) -> bool:
        """Return whether something is a ``Function`` in ``V``."""
        return isinstance(data, Function) and data.function_space() == self.V

    def mass(self, x: np.ndarray) -> np.ndarray:
        """Return the integrals of a vector against the whole basis of V."""
        loads = []
        for column in _columns(x):
            self._work.dat.data_wo[:] = column
            loads.append(self._assemble(tensor=self._dual).dat.data_ro.copy())
        return self._joined(loads)

    def load(self, name: str, data: Any, zero_mean: bool) -> np.ndarray:
        """Return the integrals of an argument against the basis of V."""
        data, pencil = self.checked(name, data), self.engine.pencil
        if isinstance(data, Cofunction):
            load = self.values(data).copy()
        elif self.is_in_space(data):
            load = self.mass(self.values(data))
        elif is_simplicial(self.operator.mesh):
            parts = [data[i] for i in np.ndindex(data.ufl_shape)] if data.ufl_shape else [data]
            return self._joined([self._source_load(name, part, zero_mean) for part in parts])
        else:
            form = ufl.inner(data, TestFunction(self.V)) * self.operator.data_measure
            load = self.values(assemble(form))
        require_finite(name, pencil.comm, load)
        for column in _columns(load) if zero_mean and self.operator.singular else ():
            mean = pencil.mean_of(column)
            if abs(mean) * sqrt(self._volume) > NEGLIGIBLE_MEAN * pencil.dual_norm(column):
                raise mean_error(name, mean)
        return load

    def _source_load(self, name: str, data: Any, zero_mean: bool) -> np.ndarray:
        operator, pencil = self.operator, self.engine.pencil
        source = Source.checked(operator, Field(name, data, operator.V))
        if zero_mean:
            source.require_zero_mean(name)
        if zero_mean or not source.mean:
            return source.load(operator.V)
        return source.load(operator.V) + pencil.apply(source.mean, 0, np.ones(len(pencil.fixed)))

    def vector(self, name: str, data: Any, zero_mean: bool = False) -> np.ndarray:
        """Return the L2 projection of an argument onto V with its Dirichlet condition."""
        pencil = self.engine.pencil
        if self.is_in_space(data) and not anywhere(pencil.comm, self.values(data)[pencil.fixed]):
            require_finite(name, pencil.comm, data.dat.data_ro)
            if zero_mean:
                self.load(name, data, zero_mean)
            return self.values(data).copy()
        return self.projection(self.load(name, data, zero_mean))

    def projection(self, load: np.ndarray) -> np.ndarray:
        """Return that of the data that a load integrates."""
        return self._joined(self._each(lambda e, x: e.pencil.mean_of(x) + e.projection(x), load))

    def evaluate(
        self, g: SpectralFunction, load: np.ndarray, rtol: float | None = None
    ) -> np.ndarray:
        """Return g(L) of the data that a load integrates."""
        return self._joined(self._each(lambda e, x: g.apply(e, x, rtol or self.rtol), load))

    def solve(self, load: np.ndarray, shift: float) -> np.ndarray:
        """Return (L^s + shift)^-1 of the data that a load integrates."""
        return self.evaluate(InversePower(self.s, shift), load)

    def apply(self, x: np.ndarray, g: Power | None = None, linear: bool = False) -> np.ndarray:
        """Return L^s x, or another power. For ``linear``, see :meth:`Power.of_vector`."""
        power = g or Power(self.s)
        return self._joined(self._each(lambda e, y: power.of_vector(e, y, self.rtol, linear), x))

    def smooth_functions(
        self, functions: Sequence[ScalarFunction], name: str, data: Any
    ) -> np.ndarray:
        """Return g(L) of an argument, for each of some functions."""
        data, pencil = self.checked(name, data), self.engine.pencil
        smooth = SmoothFunctions(self.engine, functions, self.rtol)
        finite = np.isfinite(smooth.at_zero)
        at_zero = np.where(finite, smooth.at_zero, 0)[:, None]

        def apply(engine: Engine, x: np.ndarray) -> np.ndarray:
            return smooth.apply(x) + at_zero * pencil.mean_of(pencil.apply(1, 0, x))

        return self._joined(self._each(apply, self.vector(name, data, not finite.all())))

    @cached_property
    def _stiffness(self) -> StiffnessDerivatives:
        return StiffnessDerivatives(self.operator)

    def gradient(
        self,
        g: SpectralFunction,
        rtol: float,
        load: np.ndarray,
        dual: np.ndarray,
        numbers: Sequence[int],
        functions: Sequence[Function],
    ) -> Gradient:
        """Return :func:`derivatives.gradient`, over all components."""

        def one(engine: Engine, x: np.ndarray, y: np.ndarray) -> Gradient:
            return derivatives.gradient(engine, g, rtol, x, y, numbers, functions, self._stiffness)

        loads, slopes, sums = zip(*self._each(one, load, dual))
        return Gradient(
            self._joined(loads), np.sum(slopes, axis=0), [np.sum(s, axis=0) for s in zip(*sums)]
        )

    def tangent(
        self,
        g: SpectralFunction,
        rtol: float,
        load: np.ndarray,
        numbers: Mapping[int, float],
        directions: Mapping[Function, Function],
    ) -> np.ndarray:
        """Return :func:`derivatives.tangent`, of all components."""

        def one(engine: Engine, x: np.ndarray) -> np.ndarray:
            return derivatives.tangent(engine, g, rtol, x, numbers, directions, self._stiffness)

        return self._joined(self._each(one, load))
