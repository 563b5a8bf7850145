"""Data as users give it: numbers, arrays, ``Constant``s, ``Function``s and UFL expressions."""

import copy
from collections.abc import Callable, Sequence, Set
from typing import Any

import numpy as np
import ufl
from firedrake import Constant, Function, MeshGeometry
from firedrake.mesh import VertexOnlyMeshTopology
from mpi4py import MPI
from ufl.algorithms import extract_arguments
from ufl.corealg.traversal import traverse_unique_terminals, unique_pre_traversal

from ..meshes import transfer
from ..meshes.cells import is_affine
from ..rational import checks
from ..support.parallel import anywhere
from ..support.taping import followed_in, made_from
from .intervals import RULES
from .program import Component, Step, flatten

Shape = tuple[int, ...]


def evaluated(steps: list[Step], leaf: Callable[[Any, Component], Any]) -> Any:
    """Return the value of a flattened expression, given those of its leaves' components."""
    results: list[Any] = []
    with np.errstate(all="ignore"):
        for step in steps:
            if step.operands:
                results.append(RULES[step.operation][0](*(results[i] for i in step.operands)))
            else:
                results.append(
                    leaf(*step.leaf) if step.operation == "leaf" else np.float64(step.leaf)
                )
    return results[-1]


def as_number(name: str, value: Any) -> float:
    """Return the present value of a number, or of an expression that is the same everywhere."""
    if isinstance(value, ufl.core.expr.Expr) and not (value.ufl_shape or value.ufl_free_indices):

        def varying(*_: Any) -> None:
            raise TypeError(f"{name} must be a number or a Constant, but varies in space.")

        value = float(evaluated(flatten(value), varying))
    return checks.real(name, value)


def as_expression(name: str, value: Any) -> Any:
    """Return an argument as a UFL expression."""
    kinds = "a number, Constant, Function or UFL expression"
    if not isinstance(value, ufl.core.expr.Expr):
        try:
            array = np.asarray(value)
            # A Constant, unlike a literal, does not compile a kernel for each value.
            if array.dtype.kind in "fiu":
                value = made_from(Constant(array.astype(float)), value)
            elif followed_in(value):  # UFL would take a taped number for a literal
                value = ufl.as_tensor([as_expression(name, entry) for entry in value])
            else:
                value = ufl.as_tensor(value)
        except (ValueError, TypeError, ufl.algorithms.check_arities.ArityMismatch):
            raise TypeError(f"{name} must be real: {kinds}, not {type(value).__name__}.") from None
    if (
        not isinstance(value, ufl.core.expr.Expr)
        or value.ufl_free_indices
        or extract_arguments(value)
    ):
        raise TypeError(
            f"{name} must be {kinds}, without test functions or free indices. "
            "If it is operator(u) or an interpolation, assemble it first."
        )
    if isinstance(value, ufl.classes.Zero):
        return Constant(np.zeros(value.ufl_shape))
    if isinstance(value, ufl.classes.RealValue):
        return Constant(float(value))
    for node in unique_pre_traversal(value):
        if isinstance(node, ufl.classes.BesselFunction) and float(node.ufl_operands[0]) % 1:
            raise NotImplementedError(
                f"{name} holds a Bessel function of order {node.ufl_operands[0]}, which Firedrake "
                "would round to a whole one: put its values into a Function, or for half an order "
                "write it with sin, cos and exp."
            )
    if any(isinstance(t, ufl.classes.ComplexValue) for t in traverse_unique_terminals(value)):
        raise TypeError(f"{name} must be real: solve for real and imaginary parts in turn.")
    return value


def terminals(expression: Any, kind: Any) -> list[Any]:
    """Return the terminals of a class, or of some, that an expression holds."""
    return [t for t in traverse_unique_terminals(expression) if isinstance(t, kind)]


def _unmixed(expression: Any) -> Any:
    """Return an expression with each mixed function written as its parts."""
    parts = {
        function: ufl.as_vector(
            [part[i] for part in function.subfunctions for i in np.ndindex(part.ufl_shape)]
        )
        for function in terminals(expression, Function)
        if len(function.subfunctions) > 1
    }
    return ufl.replace(expression, parts) if parts else expression


def _check_home(name: str, home: MeshGeometry, mesh: MeshGeometry) -> None:
    if isinstance(home.topology, VertexOnlyMeshTopology):
        raise NotImplementedError(
            f"{name} is on a VertexOnlyMesh, but must have values everywhere: fit a Function on a "
            "mesh of cells to those values, or pass point_sources."
        )
    if home.geometric_dimension != mesh.geometric_dimension or home.extruded:
        raise ValueError(
            f"{name} is on a mesh that is extruded, or of another dimension than that of "
            "V: interpolate it onto the mesh of V."
        )
    shared = MPI.Comm.Compare(home.comm, mesh.comm) in (MPI.IDENT, MPI.CONGRUENT)
    if not shared and home.comm.size > 1:
        raise ValueError(f"{name} is on another communicator: use that of the mesh of V.")


def rehomed(name: str, value: Any, mesh: MeshGeometry) -> Any:
    """Return an argument in terms of a mesh's coordinates and normals, with its own Functions."""
    expression, geometry = _unmixed(as_expression(name, value)), {}
    for quantity in terminals(expression, ufl.classes.GeometricQuantity):
        if (home := ufl.domain.extract_unique_domain(quantity)) is not mesh:
            _check_home(name, home, mesh)
            geometry[quantity] = type(quantity)(mesh)
    return ufl.replace(expression, geometry) if geometry else expression


class Field:
    """An argument such as ``f``, written on the mesh of a space.

    Functions of other meshes are projected from the user's originals every time, so that nothing
    is lost on the way from a coarse mesh to a fine one.

    Parameters
    ----------
    name, value, V, shapes
        The argument, the space, and the shapes that it may have.
    coefficient
        Whether projections must keep within the range of their originals.
    nested
        The Functions whose meshes that of ``V`` refines.

    Attributes
    ----------
    given
        The field, with the user's Functions.
    expression
        The field, in terms of the mesh alone.
    misfit
        About how far that is from the original, or ``None`` if it is the same.
    drift
        Likewise, about how far its mean on each cell is.
    extremes
        With a misfit, the field with its Functions at their least, and their most, on each cell.
    """

    def __init__(
        self,
        name: str,
        value: Any,
        V: Any,
        shapes: Sequence[Shape] = ((),),
        coefficient: bool = False,
        nested: Set[Function] = frozenset(),
    ) -> None:
        self.name, self.mesh = name, V.mesh()
        self._shapes, self._coefficient, self._nested = shapes, coefficient, nested
        self.given = given = rehomed(name, value, self.mesh)
        if given.ufl_shape not in shapes:
            allowed = " or ".join(f"of shape {shape}" if shape else "a scalar" for shape in shapes)
            raise ValueError(
                f"{name} must be {allowed}, but has the shape {given.ufl_shape}: "
                "put samples into a Function, and solve for vector data a component at a time."
            )
        exact, inexact = {}, {}
        for function in terminals(given, Function):
            home, element = function.function_space().mesh(), function.ufl_element()
            if element.family() in ("Quadrature", "Boundary Quadrature", "HDiv Trace"):
                raise NotImplementedError(
                    f"{name} holds a Function of the family {element.family()}, which has values "
                    "at some points only: project it into a DG space."
                )
            if home is self.mesh and not transfer.is_split(function):
                continue
            if element.family() == "Real":
                exact[function] = Constant(function.dat.data_ro.reshape(function.ufl_shape))
                continue
            _check_home(name, home, self.mesh)
            holds = function in nested and not transfer.is_split(function)
            degree = element.embedded_superdegree if holds else V.ufl_element().degree() + 1
            # A cell that has been bent holds no polynomial of the coordinates but a constant.
            bent = holds and degree > 0 and not is_affine(self.mesh)
            degree = max(degree, V.ufl_element().degree() + 1) if bent else degree
            moved = transfer.project(name, function, self.mesh, degree, holds, coefficient)
            if holds and not (bent and transfer.has_misfit(moved)):
                exact[function] = moved.projection
            else:
                inexact[function] = moved

        def written(choose: Callable[[transfer.Moved], Any]) -> Any:
            mapping = exact | {function: choose(moved) for function, moved in inexact.items()}
            return ufl.replace(given, mapping) if mapping else given

        self.expression, self.misfit = written(lambda moved: moved.projection), None
        self.drift = None
        self.extremes: tuple[Any, ...] = ()
        if inexact:
            self.misfit = written(lambda moved: moved.projection + moved.misfit) - self.expression
            self.drift = written(lambda moved: moved.projection + moved.drift) - self.expression
            self.extremes = written(lambda moved: moved.least), written(lambda moved: moved.most)

    def on(self, V: Any) -> "Field":
        """Return the field on a refinement of its mesh."""
        nested = {*self._nested, *functions_on(self.mesh, self.given)}
        return Field(self.name, self.given, V, self._shapes, self._coefficient, nested)

    def mapped(self, linear: Callable[[Any], Any]) -> "Field":
        """Return a linear map of the field, on its own mesh."""
        field = copy.copy(self)
        field.expression, field.extremes = linear(self.expression), (*map(linear, self.extremes),)
        if self.misfit is not None:
            field.misfit, field.drift = linear(self.misfit), linear(self.drift)
        return field

    def constant(self) -> np.ndarray | None:
        """Return the field's value if it is a plain ``Constant``."""
        if isinstance(self.expression, Constant):
            return self.expression.values().reshape(self.expression.ufl_shape)
        return None

    def is_zero(self) -> bool:
        """Return whether the field is a ``Constant`` zero."""
        value = self.constant()
        return value is not None and not value.any()


def functions_on(mesh: MeshGeometry, expression: Any) -> list[Function]:
    """Return the Functions of a mesh that an expression holds."""
    return [f for f in terminals(expression, Function) if f.function_space().mesh() is mesh]


def polynomial_degree(expression: Any) -> int:
    """Return the highest degree of the ``Function``s in an expression."""
    degrees = [f.ufl_element().embedded_superdegree for f in terminals(expression, Function)]
    return max(degrees, default=0)


def require_finite(name: str, comm: MPI.Comm, values: np.ndarray | float) -> None:
    """Raise on all ranks if any has a value that is NaN or infinite."""
    if anywhere(comm, ~np.isfinite(values)):
        raise ValueError(
            f"{name} must be finite, but is NaN or infinite somewhere: mend its values."
        )
