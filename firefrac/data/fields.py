"""Data as users give it: numbers, arrays, ``Constant``s, ``Function``s and UFL expressions."""

import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from firedrake import Constant, Function, MeshGeometry
from mpi4py import MPI
from ufl.algorithms import extract_arguments
from ufl.corealg.traversal import traverse_unique_terminals

from ..meshes import transfer
from ..support.parallel import anywhere

Shape = tuple[int, ...]


def _as_expression(name: str, value: Any) -> Any:
    kinds = "a number, Constant, Function or UFL expression"
    if not isinstance(value, ufl.core.expr.Expr):
        try:
            array = np.asarray(value)
            # A Constant, unlike a literal, does not compile a kernel for each value.
            value = (
                Constant(array.astype(float)) if array.dtype.kind in "fiu" else ufl.as_tensor(value)
            )
        except (ValueError, TypeError, ufl.algorithms.check_arities.ArityMismatch):
            raise TypeError(f"{name} must be real: {kinds}, not {type(value).__name__}.") from None
    if (
        not isinstance(value, ufl.core.expr.Expr)
        or value.ufl_free_indices
        or extract_arguments(value)
    ):
        raise TypeError(f"{name} must be {kinds}, without test functions or free indices.")
    if isinstance(value, ufl.classes.Zero):
        return Constant(np.zeros(value.ufl_shape))
    if isinstance(value, ufl.classes.RealValue):
        return Constant(float(value))
    if any(isinstance(t, ufl.classes.ComplexValue) for t in traverse_unique_terminals(value)):
        raise TypeError(f"{name} must be real: solve for real and imaginary parts in turn.")
    return value


def _terminals(expression: Any, kind: Any) -> list[Any]:
    return [t for t in traverse_unique_terminals(expression) if isinstance(t, kind)]


def _unmixed(expression: Any) -> Any:
    """Return an expression with each mixed function written as its parts."""
    parts = {
        function: ufl.as_vector(
            [part[i] for part in function.subfunctions for i in np.ndindex(part.ufl_shape)]
        )
        for function in _terminals(expression, Function)
        if len(function.subfunctions) > 1
    }
    return ufl.replace(expression, parts) if parts else expression


class Field:
    """An argument such as ``f``, written on the mesh of a space.

    Functions of other meshes are projected from the user's originals every time, so that nothing
    is lost on the way from a coarse mesh to a fine one.

    Attributes
    ----------
    expression
        The field, in terms of the mesh alone.
    misfit
        About how far that is from the original, or ``None`` if it is the same.
    """

    def __init__(
        self,
        name: str,
        value: Any,
        V: Any,
        shapes: Sequence[Shape] = ((),),
        coefficient: bool = False,
        nested: frozenset[Function] = frozenset(),
    ) -> None:
        self.name, self.mesh = name, V.mesh()
        self._shapes, self._coefficient = shapes, coefficient
        given = _unmixed(_as_expression(name, value))
        if given.ufl_shape not in shapes:
            allowed = " or ".join(f"of shape {shape}" if shape else "a scalar" for shape in shapes)
            raise ValueError(
                f"{name} must be {allowed}, but has the shape {given.ufl_shape}: "
                "for vector data, solve for each component in turn."
            )
        geometry = {}
        for quantity in _terminals(given, ufl.classes.GeometricQuantity):
            if (home := ufl.domain.extract_unique_domain(quantity)) is not self.mesh:
                self._check_home(home)
                geometry[quantity] = type(quantity)(self.mesh)
        self.given = ufl.replace(given, geometry) if geometry else given

        functions = _terminals(self.given, Function)
        self._nested = nested | {f for f in functions if f.function_space().mesh() is self.mesh}
        moved, shifted = {}, {}
        for function in functions:
            if function.function_space().mesh() is not self.mesh:
                moved[function], shifted[function] = self._move(function, V.ufl_element().degree())
        self.expression = ufl.replace(self.given, moved) if moved else self.given
        self.misfit = (
            ufl.replace(self.given, shifted) - self.expression if shifted != moved else None
        )
        self._stamp = self._current_stamp()

    def _check_home(self, home: MeshGeometry) -> None:
        shared = MPI.Comm.Compare(home.comm, self.mesh.comm) in (MPI.IDENT, MPI.CONGRUENT)
        if home.geometric_dimension != self.mesh.geometric_dimension or home.extruded:
            raise ValueError(
                f"{self.name} is on a mesh that is extruded, or of another dimension than that of "
                "V: interpolate it onto the mesh of V."
            )
        if not shared and home.comm.size > 1:
            raise ValueError(f"{self.name} is on another communicator: use that of the mesh of V.")

    def _move(self, function: Function, degree: int) -> tuple[Any, Any]:
        """Return a function on this mesh, without and with what was lost on the way."""
        element = function.ufl_element()
        if element.family() == "Real":
            constant = Constant(function.dat.data_ro.reshape(function.ufl_shape))
            return constant, constant
        self._check_home(function.function_space().mesh())
        nested = function in self._nested
        moved, misfit = transfer.project(
            self.name,
            function,
            self.mesh,
            element.embedded_superdegree if nested else degree + 1,
            nested,
            self._coefficient,
        )
        return moved, moved if nested else moved + misfit

    def on(self, V: Any) -> "Field":
        """Return the field on a refinement of its mesh, or anew on the same mesh."""
        return Field(self.name, self.given, V, self._shapes, self._coefficient, self._nested)

    def _current_stamp(self) -> list[Any]:
        terminals = [self.mesh.coordinates, *_terminals(self.given, (Constant, Function))]
        return [zlib.crc32(np.ascontiguousarray(t.dat.data_ro).data) for t in terminals]

    def has_changed(self) -> bool:
        """Return whether the user has since assigned to the field, or moved the mesh."""
        return anywhere(self.mesh.comm, self._stamp != self._current_stamp())

    def constant(self) -> np.ndarray | None:
        """Return the field's value if it is a plain ``Constant``."""
        if isinstance(self.expression, Constant):
            return self.expression.values().reshape(self.expression.ufl_shape)
        return None

    def is_zero(self) -> bool:
        """Return whether the field is a ``Constant`` zero."""
        value = self.constant()
        return value is not None and not value.any()


def polynomial_degree(expression: Any) -> int:
    """Return the highest degree of the ``Function``s in an expression."""
    degrees = [f.ufl_element().embedded_superdegree for f in _terminals(expression, Function)]
    return max(degrees, default=0)


def require_finite(name: str, comm: MPI.Comm, values: np.ndarray | float) -> None:
    """Raise on all ranks if any has a value that is NaN or infinite."""
    if anywhere(comm, ~np.isfinite(values)):
        raise ValueError(
            f"{name} must be finite, but is NaN or infinite somewhere: mend its values."
        )
