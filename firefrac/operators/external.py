"""L^s u as a node of UFL expressions, which is one of Firedrake's external operators.

The node is linear in u, so its derivative by u is the same node of the direction. It stays where it
is in the integrand, and each derivative of a form is thus a plain form again. That is what
Firedrake's matrix-free matrices, its fieldsplits and its pyadjoint blocks need. ``forms.py``
assembles such forms.
"""

from collections import deque
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import ufl
from firedrake import AbstractExternalOperator, Cofunction, Function, TestFunction, assemble
from ufl.algorithms import extract_arguments
from ufl.algorithms.analysis import extract_base_form_operators
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.classes import Zero

from ..data.fields import require_finite
from ..powers.family import Family, Member
from ..powers.frozen import FrozenPower
from ..powers.functions import Power
from ..powers.links import real_cofunction, real_value, second_derivative_error
from ..support.parallel import anywhere
from ..support.reporting import warn
from .nodal import in_space

#: How many values of one operator are kept. Firedrake asks for each again with the Jacobian.
REMEMBERED = 4


@dataclass(eq=False)
class Context:
    """What all nodes of one operator share.

    Attributes
    ----------
    preconditioner
        The family and the shift that a preconditioner of their forms was last given.
    warnings
        Those that they have given.
    """

    family: Family
    preconditioner: tuple[Family, float] | None = None
    warnings: set[str] = field(default_factory=set)
    recent: deque[tuple[Any, np.ndarray, np.ndarray]] = field(
        default_factory=lambda: deque(maxlen=REMEMBERED)
    )

    def warn_once(self, message: str, kind: str | None = None) -> None:
        """Give a warning, unless it or another of its kind has been given."""
        if (kind or message) not in self.warnings:
            self.warnings.add(kind or message)
            warn(self.family.mesh.comm, message)

    def check_data(self) -> None:
        """Warn if the user's data is no longer what the operator was made of."""
        if "changed" not in self.warnings and (name := self.family.data.changed()):
            self.warn_once(
                f"{name} has changed since the operator was made, but operator(...) stays as it "
                "was: make a new operator and form for new values. If the old ones are meant, "
                "give the operator a copy.",
                "changed",
            )

    def power(self, power: FrozenPower, s: float, x: np.ndarray) -> np.ndarray:
        """Return L^s x for a residual, in which Newton's method must find no noise."""
        key = power, s, power.rtol
        for known, argument, value in self.recent:
            if known == key and not anywhere(power.V.comm, argument != x):
                return value
        self.recent.appendleft((key, x, power.apply(x, Power(s), linear=True)))
        return self.recent[0][2]


@dataclass(frozen=True)
class Kind:
    """Which of an operator's nodes one is.

    Attributes
    ----------
    linearised
        Whether it is part of a derivative, and so needs no more than ``rtol``.
    split
        If ``lhs`` or ``rhs`` has taken terms out of its argument, the hash of the whole one.
    varied
        If it is the derivative by a parameter, that one's place. The last operand is the direction.
    gradients
        How many times its gradient in space is taken.
    """

    context: Context
    linearised: bool = False
    split: int | None = None
    varied: int | None = None
    gradients: int = 0


class PowerNode(AbstractExternalOperator):
    """L^s u. Its operands are u, the coordinates, the family's parameters, and perhaps a direction.

    UFL takes an expression for constant, in a cell or everywhere, if all its terminals are. L^s of
    a constant is not, which the coordinates tell it.
    """

    operator_data: Kind

    @property
    def context(self) -> Context:
        """What it shares with the other nodes of its operator."""
        return self.operator_data.context

    @property
    def parameters(self) -> tuple[Any, ...]:
        """The operands that stand for s and the Functions in L."""
        return self.ufl_operands[2 : None if self.operator_data.varied is None else -1]

    @property
    def ufl_shape(self) -> tuple[int, ...]:
        family = self.context.family
        if len(self.argument_slots()) > 1:
            return super().ufl_shape
        dim = family.mesh.geometric_dimension
        return family.V.value_shape + (dim,) * self.operator_data.gradients

    def __hash__(self) -> int:
        return hash(
            (self.operator_data, self.ufl_operands, self.argument_slots(), self.derivatives)
        )

    def __eq__(self, other: object) -> bool:
        return super().__eq__(other)

    def _ufl_expr_reconstruct_(self, *operands: Any, **options: Any) -> Any:
        kind, slots = options.get("operator_data", self.operator_data), self.argument_slots()
        linear = operands[:1] + operands[-1:] * (kind.varied is not None)
        if len(options.get("argument_slots", slots)) == 1 and any(
            isinstance(operand, Zero) for operand in linear
        ):
            return Zero(self.ufl_shape)
        return super()._ufl_expr_reconstruct_(*operands, **options)

    def variant(self, *operands: Any, **changes: Any) -> Any:
        """Return the node of another kind, with some operands."""
        if isinstance(operands[0], Zero):
            return Zero(self.ufl_shape)
        kind = replace(self.operator_data, **changes)
        return PowerNode(*operands, function_space=self.context.family.V, operator_data=kind)

    def of(self, u: Any, **changes: Any) -> Any:
        """Return the same operator of another argument."""
        return self.variant(u, *self.ufl_operands[1:], **changes)

    def part(self, extract: Callable[[Any], tuple[Any, set[Any]]]) -> tuple[Any, set[Any]]:
        """Return its terms of some arity, and their arguments, given a way to find those of u."""
        if self.operator_data.varied is not None:
            raise NotImplementedError("Take lhs and rhs of a form before its derivative.")
        u, arguments = extract(whole := self.ufl_operands[0])
        return self if u is whole else self.of(u, split=hash(whole)), arguments

    def gateaux(self, changes: list[Any]) -> Any:
        """Return its derivative, given those of its operands."""
        u, *rest = self.ufl_operands
        result = self.of(changes[0], linearised=True)
        for place, change in enumerate(changes[2:]):
            if not isinstance(change, Zero):
                if self.operator_data.varied is not None:
                    raise second_derivative_error()
                result = result + self.variant(u, *rest, change, linearised=True, varied=place)
        return result

    def gateaux_alone(self, differentiate: Callable[[Any], Any]) -> Any:
        """Return the derivative towards a Function, if it stands alone as in :meth:`assemble`."""
        dual, *directions = self.argument_slots()
        changes = [differentiate(operand) for operand in self.ufl_operands]
        if not directions:
            return self.gateaux(changes)
        if not self.derivatives[0] or not all(isinstance(change, Zero) for change in changes[1:]):
            raise second_derivative_error()
        if isinstance(direction := differentiate(directions[0]), Zero):
            return ufl.ZeroBaseForm(self.arguments())
        return self._ufl_expr_reconstruct_(*self.ufl_operands, argument_slots=(dual, direction))

    def grad(self) -> Any:
        """Return its gradient in space, as a node. UFL's own would hide it from derivatives."""
        return self.variant(*self.ufl_operands, gradients=self.operator_data.gradients + 1)

    def written(self, function: Any) -> Any:
        """Return what it comes to if its value, before any gradient, is a function in V."""
        for _ in range(self.operator_data.gradients):
            function = ufl.grad(function)
        return function

    def held_arguments(self) -> list[Any]:
        """Return the test and trial functions in its operands."""
        return extract_arguments(ufl.classes.ExprList(*self.ufl_operands))

    def argument(self) -> Any:
        """Return u, with the values of any operators in it."""
        u = self.ufl_operands[0]
        inner = extract_base_form_operators(ufl.classes.ExprList(u))
        return substituted(u, {node: _value(node) for node in inner}) if inner else u

    def working(self) -> AbstractContextManager[tuple[float, Member]]:
        """Return :meth:`Family.working` for its parameters."""
        if self.parameters[0] is self.context.family.s:  # which is no replay
            self.context.check_data()
        return self.context.family.working(self.parameters)

    def _vector(self, power: FrozenPower) -> np.ndarray:
        """Return the projection of u onto V."""
        u, V = self.argument(), power.V
        data = in_space(u, V, power.operator.V.ufl_element())
        if data is None:
            data = assemble(ufl.inner(u, TestFunction(V)) * power.operator.data_measure)
        return power.vector("u", data)

    def value(self) -> Function:
        """Return its value, before any gradient. It must hold no argument."""
        kind = self.operator_data
        with self.working() as (s, (power, functions)):
            x = self._vector(power)
            if kind.varied is not None:
                change = self._tangent(power, s, power.mass(x), functions, self.ufl_operands[-1])
                return power.function(change)
            if kind.linearised:
                return power.function(power.apply(x, Power(s)))
            return power.function(self.context.power(power, s, x))

    def _tangent(
        self, power: FrozenPower, s: float, load: np.ndarray, functions: Any, direction: Any
    ) -> np.ndarray:
        place = self.operator_data.varied
        assert place is not None
        if not isinstance(direction, Function):
            direction = Function(self.parameters[place].function_space()).interpolate(direction)
        if place:
            return power.tangent(Power(s), power.rtol, load, {}, {functions[place - 1]: direction})
        return power.tangent(Power(s), power.rtol, load, {0: real_value(direction)}, {})

    def transposed(self, dual: Cofunction) -> Cofunction:
        """Return its product with a cofunction of V, for each value of the argument it holds."""
        place, u = self.operator_data.varied, self.ufl_operands[0]
        with self.working() as (s, (power, functions)):
            g, load = Power(s), power.values(dual)
            require_finite("The adjoint's data", power.V.comm, load)
            if place is None:
                z = power.evaluate(g, load)
            elif extract_arguments(ufl.classes.ExprList(u)):
                z = self._tangent(power, s, load, functions, self.ufl_operands[-1])
            else:
                varied = ([], [functions[place - 1]]) if place else ([0], [])
                found = power.gradient(
                    g, power.rtol, power.mass(self._vector(power)), load, *varied
                )
                space = self.parameters[place].function_space()
                if not place:
                    return real_cofunction(space, found.numbers[0])
                result = Cofunction(space.dual())
                result.dat.data_wo[:] = found.functions[0]
                return result
            return assemble(ufl.inner(power.function(z), u) * power.operator.data_measure)

    def assemble(self, assembly_opts: Any = None) -> Any:
        """Return its value. One that holds an argument is left to the form that it is in.

        UFL differentiates a node that stands alone in a way of its own, with the direction in a
        further slot.
        """
        dual, *directions = self.argument_slots()
        node = self.variant(*self.ufl_operands)
        if directions:
            places = [k for k, order in enumerate(self.derivatives) for _ in range(order)]
            if len(places) > 1:
                raise second_derivative_error()
            zeros = [Zero(operand.ufl_shape) for operand in self.ufl_operands]
            node = node.gateaux(zeros[: places[0]] + directions + zeros[places[0] + 1 :])
            if len(self.arguments()) > 1:
                raise dense_error(
                    " Under a tape, write assemble(operator(u)) for an interpolation."
                )
            if isinstance(node, Zero):
                return Function(self.arguments()[0].function_space().dual())
        if node.held_arguments():
            return node.transposed(dual) if isinstance(dual, Cofunction) else self
        return node.value()


def _value(node: Any) -> Any:
    return node.written(node.value()) if isinstance(node, PowerNode) else assemble(node)


def dense_error(advice: str = "") -> NotImplementedError:
    """Return the error for a matrix with L^s in it."""
    return NotImplementedError(
        "The matrix of a form that holds operator(u) is dense, and is never assembled: set "
        '"mat_type": "matfree", with "pc_type": "python" and "pc_python_type": '
        '"firefrac.FractionalPC". For another preconditioner, give a Jp without the operator.'
        + advice
    )


def substituted(expression: Any, mapping: dict[Any, Any]) -> Any:
    """Return a form or an expression with some of its nodes replaced, the outermost first."""

    def visit(node: Any, *operands: Any) -> Any:
        if node in mapping:
            return mapping[node]
        if all(new is old for new, old in zip(operands, node.ufl_operands)):
            return node
        return node._ufl_expr_reconstruct_(*operands)

    return map_integrand_dags(visit, expression)


def nodes_in(form: Any) -> list[PowerNode]:
    """Return the nodes in something, if it is a form."""
    found = form.base_form_operators() if isinstance(form, ufl.Form) else ()
    return [node for node in found if isinstance(node, PowerNode)]


def power_of(context: Context, u: Any) -> Any:
    """Return the node for L^s u."""
    family = context.family
    operands = u, ufl.SpatialCoordinate(family.mesh), *family.parameters
    return PowerNode(*operands, function_space=family.V, operator_data=Kind(context))
