"""Expressions that lie in a space already, such as the sums of stages in a time step."""

from typing import Any

import numpy as np
import ufl
from firedrake import Function

from ..data.program import flatten


def _components(function: Function, element: Any) -> list[np.ndarray | None]:
    """Return the nodal values of each component of a Function, if it is of a scalar element."""
    found: list[np.ndarray | None] = []
    for space, dat in zip(function.function_space(), function.dat):
        own = space.ufl_element()
        same = (own.sub_elements[0] if own.sub_elements else own) == element
        same &= not space.boundary_set and not getattr(own, "symmetry", dict)()
        size = space.value_size
        found += list(dat.data_ro.reshape(-1, size).T) if same else [None] * size
    return found


def _combined(expression: Any, element: Any) -> Any:
    """Return a scalar expression's nodal values or its one number, or else ``None``."""
    results: list[Any] = []
    for step in flatten(expression):
        operands = [results[i] for i in step.operands]
        arrays = [np.ndim(operand) > 0 for operand in operands]
        if step.operation == "number":
            results.append(np.float64(step.leaf))
        elif step.operation == "leaf" and isinstance(function := step.leaf[0], Function):
            index = np.ravel_multi_index(step.leaf[1], function.ufl_shape) if step.leaf[1] else 0
            results.append(_components(function, element)[index])
        elif step.operation == "sum":
            results.append(operands[0] + operands[1])
        elif step.operation == "product" and not all(arrays):
            results.append(operands[0] * operands[1])
        elif step.operation == "division" and not arrays[1]:
            results.append(operands[0] / operands[1])
        else:
            return None
        if results[-1] is None:
            return None
    return results[-1]


def in_space(expression: Any, V: Any, element: Any) -> Function | None:
    """Return a linear combination of Functions as one in ``V``, whose components are of an element.

    For any other expression, return ``None``.
    """
    if isinstance(expression, Function) and expression.function_space() == V:
        return expression
    function = Function(V)
    columns = function.dat.data_wo.reshape(-1, V.value_size)
    for column, index in zip(columns.T, np.ndindex(V.value_shape)):
        with np.errstate(all="ignore"):
            values = _combined(ufl.as_ufl(expression[index] if index else expression), element)
        if values is None:
            return None
        column[:] = values
    return function
