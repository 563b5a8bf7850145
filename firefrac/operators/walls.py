"""The warning for an unknown that has other Dirichlet values than the operator's zeros.

The operator projects its argument onto the functions that vanish on its Dirichlet boundary. For
data that is what is meant. An equation whose unknown is cut off in this way is another equation.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import ufl
from firedrake import Function
from ufl.algorithms import extract_coefficients
from ufl.algorithms.map_integrands import map_integrand_dags

from ..data.boundary import owned_nodes
from ..support import internals
from ..support.parallel import largest
from .external import PowerNode
from .nodal import in_space

ADVICE = (
    "The argument of operator(...) holds the unknown, and is not zero on the operator's Dirichlet "
    "boundary. The operator cuts those values off, which makes another equation: take w = "
    "operator.lifting(bcs), and write operator(u - w)."
)


def _without_cancellation(expression: Any) -> Any:
    """Return an expression with |a| + |b| for each sum a + b."""

    def visit(node: Any, *operands: Any) -> Any:
        if isinstance(node, ufl.classes.Sum):
            # UFL makes a cycle of abs(abs(x)).
            first, second = (x if isinstance(x, ufl.classes.Abs) else abs(x) for x in operands)
            return first + second
        return node._ufl_expr_reconstruct_(*operands) if operands else node

    return map_integrand_dags(visit, expression)


def _is_cut_off(node: PowerNode) -> bool:
    """Return whether a node's argument exceeds ``rtol`` times its terms at a Dirichlet node."""
    family, argument = node.context.family, node.argument()
    V, nodes_by_side = family.V, [owned_nodes(family.V, ids) for ids, _ in family.statement.bcs]

    def sizes(expression: Any) -> np.ndarray:
        function = in_space(expression, V, family.scalars.ufl_element())
        function = Function(V).interpolate(expression) if function is None else function
        return abs(function.dat.data_ro)

    values = sizes(argument)
    least = largest(V.comm, values[np.concatenate(nodes_by_side)]) / family.rtol
    return least > largest(V.comm, values) and least > largest(
        V.comm, sizes(_without_cancellation(argument))
    )


def _rejoined(nodes: list[PowerNode]) -> list[PowerNode]:
    """Return some nodes, with the two halves of each that ``lhs`` and ``rhs`` have split as one."""
    halves: dict[Any, list[PowerNode]] = {}
    for node in nodes:
        halves.setdefault(node.operator_data, []).append(node)
    joined = [node for node in nodes if node.operator_data.split is None]
    for kind, (first, *others) in halves.items():
        if kind.split is not None and others:
            joined.append(first.of(first.ufl_operands[0] + others[0].ufl_operands[0]))
    return joined


def warn_of_cut_unknowns(nodes: Iterable[PowerNode], space: Any) -> None:
    """Warn if the nodes of a residual on a space cut off the unknown of the solver at work."""
    nodes = [
        node
        for node in nodes
        if node.context.family.statement.bcs
        and ADVICE not in node.context.warnings
        and not node.operator_data.linearised
    ]
    if not nodes or (problem := internals.running_problem(space)) is None:
        return
    unknown, conditions = problem
    nodes = [
        node for node in _rejoined(nodes) if unknown in extract_coefficients(node.ufl_operands[0])
    ]
    if nodes:
        guess = unknown.copy(deepcopy=True)  # which need not have its boundary values yet
        for condition in conditions:
            condition.apply(guess)
    for node in nodes:
        if _is_cut_off(node.of(ufl.replace(node.ufl_operands[0], {unknown: guess}))):
            node.context.warn_once(ADVICE)
