"""Assembling forms that hold L^s.

A node of known data is evaluated, and takes its place as a Function. With the test function v in
it, as in an adjoint, the integral of y L^s v is found from the other end: the load of y is
assembled, and L^s applied to that. Firedrake has no way to ask an external operator for this, so
:func:`teach_firedrake` takes such forms over.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import ufl
from firedrake import Cofunction, Function, TestFunction
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_base_form_operators, has_type
from ufl.algorithms.check_arities import ArityMismatch, check_integrand_arity
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes
from ufl.classes import CoordinateDerivative, Zero

from ..support import internals, patches
from .external import PowerNode, dense_error, substituted
from .walls import warn_of_cut_unknowns

Assemble = Callable[[ufl.Form, Any], Any]


def _nodes(form: Any, nested: bool = False) -> list[PowerNode]:
    """Return the nodes that lie in no other, or all, in an order that is the same on all ranks."""
    found: dict[Any, None] = {}
    seen: set[Any] = set()
    integrals = form.integrals() if isinstance(form, ufl.Form) else ()
    pending = [integral.integrand() for integral in integrals]
    while pending:
        if (node := pending.pop()) in seen:
            continue
        seen.add(node)
        if isinstance(node, PowerNode):
            found[node] = None
        if nested or not isinstance(node, PowerNode):
            pending += node.ufl_operands
    return list(found)


class Plan:
    """The plain forms that a form with nodes comes apart into. Their kernels are made once."""

    def __init__(self, form: ufl.Form, diagonal: bool) -> None:
        if has_type(form, CoordinateDerivative):
            raise NotImplementedError(
                "A form that holds operator(u) has no shape derivative: keep the mesh fixed."
            )
        self.arguments, form = form.arguments(), expand_derivatives(form)
        nodes = _nodes(form)
        open_nodes = [node for node in nodes if node.held_arguments()]
        self.values = {n: Function(n.context.family.V) for n in nodes if n not in open_nodes}
        known = {node: node.written(value) for node, value in self.values.items()}
        self.loads: dict[PowerNode, ufl.Form] = {}
        if len(self.arguments) == 2:
            if open_nodes and not diagonal:
                raise dense_error()
            self.scales = {node: Function(node.context.family.scalars) for node in open_nodes}
            known |= {node: _local(node, self.scales) for node in open_nodes}
        else:
            self.scales = {}
            known |= {node: Zero(node.ufl_shape) for node in open_nodes}
            for node in open_nodes:
                test = node.written(TestFunction(node.context.family.V))
                others = {argument: Zero(argument.ufl_shape) for argument in self.arguments}
                self.loads[node] = substituted(form, others | known | {node: test})
        self.rest = substituted(form, known)
        self.closed_nodes = [n for n in _nodes(form, nested=True) if not n.held_arguments()]

    def run(self, known: Mapping[Any, Any], tensor: Any, assemble: Assemble) -> Any:
        """Return the form's value for its data as it is now, given the values of some nodes."""
        if len(self.arguments) == 1:
            warn_of_cut_unknowns(self.closed_nodes, self.arguments[0].function_space())
        for node, value in self.values.items():
            value.dat.data_wo[:] = (known[node] if node in known else node.value()).dat.data_ro
        for node, scale in self.scales.items():
            with node.working() as (s, (power, _)):
                pencil = power.engine.pencil
                scale.dat.data_wo[:] = (pencil.stiffness_diagonal / pencil.mass_diagonal) ** s
        if not self.rest.empty():
            result = assemble(self.rest, tensor)
        elif not self.arguments:
            return 0.0 if tensor is None else tensor.assign(0)
        elif tensor is None:
            result = Cofunction(self.arguments[0].function_space().dual())
        else:
            result = tensor.zero()
        for node, load in self.loads.items():
            if not load.empty():
                for total, part in zip(result.dat, node.transposed(assemble(load, None)).dat):
                    np.add(total.data_ro, part.data_ro, out=total.data)
        return result


def _local(node: PowerNode, scales: Mapping[PowerNode, Any]) -> Any:
    """Return a stand-in for a node with about its diagonal, for Jacobi's preconditioner.

    That is Firedrake's default for a matrix-free solve, and the only one for a tape's tangents.
    """
    u = node.ufl_operands[0]
    if node.operator_data.varied is not None:
        raise dense_error()
    inner = extract_base_form_operators(ufl.classes.ExprList(u))
    u = substituted(u, {n: _local(n, {n: scales[node]}) for n in inner if isinstance(n, PowerNode)})
    return node.written(scales[node] * u)


def _assemble(
    form: ufl.Form, known: Mapping[Any, Any], tensor: Any, diagonal: bool, assemble: Assemble
) -> Any:
    plans = internals.form_cache(form)
    if (key := (__name__, diagonal)) not in plans:
        plans[key] = Plan(form, diagonal)
    return plans[key].run(known, tensor, assemble)


def _check_matrix(form: ufl.Form, is_free: bool) -> None:
    """Raise unless a form can be a matrix. No form compiler sees that of a matrix-free one."""
    for node in (node for node in _nodes(form) if node.held_arguments()):
        if not is_free:
            raise dense_error()
        if node.operator_data.linearised:
            continue
        stand_in = expand_derivatives(remove_complex_nodes(_local(node, {node: 1})))
        try:
            check_integrand_arity(stand_in, node.held_arguments())
        except ArityMismatch:
            raise ValueError(
                "In a bilinear form, the argument of operator(...) must be linear in the trial or "
                "test function. For operator(trial - w), take a, L = system(F)."
            ) from None


def teach_firedrake() -> None:
    """Have UFL differentiate the nodes in place, and Firedrake assemble their forms by a ``Plan``.

    Nothing changes for any other form, or before the first node is made.
    """
    patches.teach(PowerNode, _assemble, _check_matrix)
