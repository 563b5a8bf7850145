"""Where UFL, Firedrake and Irksome are taught a linear external operator.

None of them has a public way to learn one. Each function here looks up all that it needs before it
changes anything, and what it installs touches no private name for a form without that operator. So
another version can cost the operator its place in forms, but leaves other forms alone.

The operator's class has ``of(expression)``, which is the same operator of another argument, and the
methods that are named below. Its first operand is the argument.
"""

import inspect
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

import ufl
from firedrake import Function
from ufl.checks import is_scalar_constant_expression
from ufl.classes import Zero

from .versions import required, unsupported

FEATURE = "operator(u)"


def _rules(module: str, name: str) -> Any:
    """Return the method by which one of UFL's traversers picks its rule for a node's class."""
    method = vars(required(module, name, FEATURE)).get("process")
    required(method, "register", FEATURE)
    return method


def _derivatives(kind: Any) -> Callable[[], None]:
    """Return what has UFL ask the nodes for their derivatives.

    In an expression, those are ``node.gateaux(derivatives of its operands)`` and ``node.grad()``.
    For one that stands alone, UFL has a rule of its own unless the direction is a Function. Then it
    is ``node.gateaux_alone(a function that differentiates)``.
    """
    module = "ufl.algorithms.apply_derivatives"
    lone, gateaux, gradient, partial = (
        _rules(module, name + "Ruleset")
        for name in ("BaseFormOperatorDerivative", "GateauxDerivative", "Grad", "Variable")
    )
    usual = required(lone, "dispatcher.dispatch", FEATURE)(ufl.ExternalOperator)

    def within(rules: Any, node: Any) -> Any:
        if any(node is variable for variable in required(rules, "_w", FEATURE)):
            return required(rules, "_process_coefficient", FEATURE)(node)
        return node.gateaux([rules(operand) for operand in node.ufl_operands])

    def alone(rules: Any, node: Any) -> Any:
        directions = required(rules, "_v", FEATURE)
        if node == required(rules, "outer_base_form_op", FEATURE) and all(
            isinstance(direction, Function) for direction in directions
        ):
            return node.gateaux_alone(rules)
        return usual(rules, node)

    def by_variable(rules: Any, node: Any) -> Any:
        change, variable = rules(node.ufl_operands[0]), required(rules, "_variable", FEATURE)
        if isinstance(change, Zero):
            return Zero(node.ufl_shape + variable.ufl_shape)
        if not is_scalar_constant_expression(variable):
            raise NotImplementedError(
                "operator(u) at a point depends on u everywhere, so diff is only by a scalar that "
                "is constant in space, such as the time. By a field, use derivative(form, u)."
            )
        return node.of(change)

    def install() -> None:
        gateaux.register(kind)(within)
        gradient.register(kind)(lambda rules, node: node.grad())
        lone.register(kind)(alone)
        partial.register(kind)(by_variable)

    return install


def _sides(kind: Any) -> Callable[[], None]:
    """Return what has ``lhs``, ``rhs`` and ``system`` take ``node.part(that of its argument)``."""
    extracter = required("ufl.algorithms.formtransformations", "PartExtracter", FEATURE)
    usual = required(extracter, "expr", FEATURE)

    def expr(self: Any, node: Any) -> Any:
        if not (isinstance(node, kind) and node.held_arguments()):
            return usual(self, node)
        return node.part(self.visit)

    return lambda: setattr(extracter, "expr", expr)


def _assembly(
    kind: type, rule: Callable[..., Any], check: Callable[..., None]
) -> Callable[[], None]:
    """Return what has Firedrake hand to a rule the forms that hold the nodes.

    It is ``rule(form, the operators' values, tensor, diagonal, assemble)``, where ``assemble(form,
    tensor)`` takes a form without them. ``check(form, whether it is matrix-free)`` comes before
    a matrix is allocated, which in a solver is outside PETSc's callbacks. Matrix-free matrices then
    go their usual way.
    """
    assembler = required("firedrake.assemble", "BaseFormAssembler", FEATURE)
    usual_visit, usual_allocate, operands = (
        required(assembler, name, FEATURE)
        for name in ("base_form_assembly_visitor", "allocate", "base_form_operands")
    )
    if "allocate" not in vars(assembler):  # but the abstract one that it inherits
        raise unsupported(FEATURE, "BaseFormAssembler.allocate")
    if list(inspect.signature(usual_visit).parameters) != ["self", "expr", "tensor", "bcs", "args"]:
        raise unsupported(FEATURE, "BaseFormAssembler.base_form_assembly_visitor")

    def holds_nodes(self: Any, form: Any) -> bool:
        found = form.base_form_operators() if isinstance(form, ufl.Form) else ()
        if not any(isinstance(node, kind) for node in found):
            return False
        for name in ("_form", "_mat_type", "_diagonal"):
            required(self, name, FEATURE)
        return True

    def is_free(self: Any, form: Any) -> bool:
        return len(form.arguments()) == 2 and self._mat_type == "matfree" and not self._diagonal

    def visit(self: Any, expr: Any, tensor: Any, bcs: Any, *args: Any) -> Any:
        if not holds_nodes(self, expr):
            return usual_visit(self, expr, tensor, bcs, *args)
        if is_free(self, expr):
            check(expr, True)
            return usual_visit(self, expr, tensor, bcs, *args)
        known = dict(zip(operands(expr), args))
        if others := {node: value for node, value in known.items() if not isinstance(node, kind)}:
            expr = ufl.replace(expr, others)
        return rule(
            expr, known, tensor, self._diagonal, lambda a, into: usual_visit(self, a, into, bcs)
        )

    def allocate(self: Any, *args: Any, **options: Any) -> Any:
        if holds_nodes(self, form := getattr(self, "_form", None)):
            check(form, is_free(self, form))
        return usual_allocate(self, *args, **options)

    def install() -> None:
        assembler.base_form_assembly_visitor, assembler.allocate = visit, allocate

    return install


@cache
def _teach_firedrake(kind: Any, rule: Callable[..., Any], check: Callable[..., None]) -> None:
    for install in [_derivatives(kind), _sides(kind), _assembly(kind, rule, check)]:
        install()


@cache
def _teach_irksome(kind: Any) -> None:
    """Have Irksome see that the nodes are linear, and do not change in time.

    Without one of these rules, Irksome itself refuses the forms that would need it.
    """

    def as_the_argument(rules: Any, node: Any) -> Any:
        return rules(node.ufl_operands[0])

    for module, name, rule in (
        ("deriv", "TimeDerivativeRuleset", lambda rules, n: n.of(as_the_argument(rules, n))),
        ("manipulation", "TimeDerivativeChecker", as_the_argument),
        ("estimate_degrees", "TimeDegreeEstimator", as_the_argument),
    ):
        with suppress(NotImplementedError):
            _rules(f"irksome.ufl.{module}", name).register(kind)(rule)


def teach(kind: Any, rule: Callable[..., Any], check: Callable[..., None]) -> None:
    """Teach a class of nodes to all the libraries, once. See :func:`_assembly` for the rest."""
    _teach_firedrake(kind, rule, check)
    if "irksome" in sys.modules:  # which must be imported before UFL is used
        _teach_irksome(kind)
