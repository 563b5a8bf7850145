"""A scalar UFL expression as a list of plain steps, without indices or tensors."""

from typing import Any, NamedTuple

import ufl
from firedrake import Constant, Function
from ufl import classes
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives

#: The operations that act on scalars, by UFL's class.
OPERATIONS = {
    getattr(classes, name): name.lower()
    for name in (
        "Sum Product Division Power Abs MinValue MaxValue Sqrt Exp Ln Sin Cos Tan Sinh Cosh Tanh "
        "Asin Acos Atan Atan2 Erf LT LE GT GE EQ NE AndCondition OrCondition NotCondition "
        "Conditional BesselJ BesselY"
    ).split()
}
_TRANSPARENT = (classes.Variable, classes.Conj, classes.Real)

Component = tuple[int, ...]


class Step(NamedTuple):
    """An operation on the results of earlier steps.

    A ``"number"`` has its value as ``leaf``. A ``"leaf"`` has a UFL object that is not taken apart,
    such as a ``Function`` or the coordinates, and its component.
    """

    operation: str
    operands: tuple[int, ...] = ()
    leaf: Any = None


class _Flattener:
    def __init__(self) -> None:
        self.steps: dict[Step, int] = {}
        self._seen: dict[Any, int] = {}

    def visit(self, node: Any, component: Component, indices: dict[int, int]) -> int:
        free = () if isinstance(node, classes.Condition) else node.ufl_free_indices
        key = node, component, tuple(indices[index] for index in free)
        if key not in self._seen or isinstance(node, classes.Condition):
            self._seen[key] = self._translate(node, component, indices)
        return self._seen[key]

    def _add(self, operation: str, *operands: int, leaf: Any = None) -> int:
        if operation == "product" and operands[0] == operands[1]:
            return self._add("power", operands[0], self._add("number", leaf=2.0))
        return self.steps.setdefault(Step(operation, operands, leaf), len(self.steps))

    def _translate(self, node: Any, component: Component, indices: dict[int, int]) -> int:
        operands = node.ufl_operands
        if isinstance(node, classes.Indexed):
            chosen = (
                int(i) if isinstance(i, classes.FixedIndex) else indices[i.count()]
                for i in operands[1]
            )
            return self.visit(operands[0], tuple(chosen), indices)
        if isinstance(node, classes.ComponentTensor):
            bound = {index.count(): value for index, value in zip(operands[1], component)}
            return self.visit(operands[0], (), indices | bound)
        if isinstance(node, classes.ListTensor):
            return self.visit(operands[component[0]], component[1:], indices)
        if isinstance(node, classes.IndexSum):
            result, *others = (
                self.visit(operands[0], component, indices | {node.index().count(): value})
                for value in range(node.dimension())
            )
            for other in others:
                result = self._add("sum", result, other)
            return result
        if isinstance(node, _TRANSPARENT):
            return self.visit(operands[0], component, indices)
        if type(node) in OPERATIONS:
            parts = (
                self.visit(operand, component if _has_shape(operand) else (), indices)
                for operand in operands
            )
            return self._add(OPERATIONS[type(node)], *parts)
        if (number := _number(node, component)) is not None:
            return self._add("number", leaf=number)
        return self._add("leaf", leaf=(node, component))


def _has_shape(node: Any) -> bool:
    return not isinstance(node, classes.Condition) and bool(node.ufl_shape)


def _number(node: Any, component: Component) -> float | None:
    """Return the value of a node that is the same everywhere."""
    if isinstance(node, classes.Zero | classes.Imag):
        return 0.0
    if isinstance(node, classes.RealValue):
        return float(node)
    if isinstance(node, classes.Identity):
        return float(component[0] == component[1])
    real = isinstance(node, Function) and node.ufl_element().family() == "Real"
    if real or isinstance(node, Constant):
        return float(node.dat.data_ro.reshape(node.ufl_shape)[component])
    return None


def flatten(expression: Any) -> list[Step]:
    """Return steps, the last of which gives a scalar expression. Constants are read now."""
    flattener = _Flattener()
    result = flattener.visit(
        apply_derivatives(apply_algebra_lowering(ufl.as_ufl(expression))), (), {}
    )
    return list(flattener.steps)[: result + 1]
