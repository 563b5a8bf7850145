"""pyadjoint blocks that lead from the user's objects to firefrac's own copies of them.

An operator stays as it was made, so forms and blocks hold copies of its data. Each copy *floats*:
whenever something taped uses it, a block from here says where it came from.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import ufl
from firedrake import Cofunction, Constant, Function, FunctionSpace, MeshGeometry
from pyadjoint import AdjFloat, Block, get_working_tape, stop_annotating
from ufl.algorithms import expand_derivatives

from ..data.fields import as_number, terminals
from ..problem.statement import checksums
from ..support.parallel import anywhere
from ..support.taping import origin

#: Objects that no derivative reaches, each with the name of the argument that holds it.
Fixed = Mapping[Any, str]


def real_function(mesh: MeshGeometry, value: float) -> Function:
    """Return a number as a Function in the space R."""
    return Function(FunctionSpace(mesh, "R", 0), val=value)


def real_value(value: Any) -> float:
    """Return the number in a function or cofunction of R, or in one of pyadjoint's zeros."""
    if isinstance(value, Function | Cofunction):
        return float(value.dat.data_ro.item())
    return float(value) if isinstance(value, float) else 0.0


def real_cofunction(space: Any, value: float) -> Cofunction:
    """Return a derivative by a Function in R."""
    cofunction = Cofunction(space.dual())
    cofunction.dat.data_wo[:] = value
    return cofunction


def frozen_constants(name: str, expression: Any, fixed: dict[Any, str]) -> Any:
    """Return an expression with copies of its Constants, which are added to ``fixed``.

    Firedrake's blocks would replay with a Constant's latest value, and not with that of the time.
    """
    with stop_annotating():
        copies = {
            c: Constant(c.values().reshape(c.ufl_shape)) for c in terminals(expression, Constant)
        }
    fixed |= {origin(constant): name for constant in copies}
    return ufl.replace(expression, copies) if copies else expression


def changed_error(name: str) -> ValueError:
    """Return the error for a taped use of an operator whose data has since been changed."""
    return ValueError(
        f"{name} has changed since the operator or field was made, which stays as it was. A tape "
        "would take the one for the other: make a new operator, or give it a copy."
    )


def _fingerprint(item: Any) -> Any:
    if isinstance(item, float):
        return float(item)
    return checksums([item.coordinates if isinstance(item, MeshGeometry) else item])


class GuardedBlock(Block):
    """A block that also depends on things that it cannot follow, and raises if those are varied.

    Its subclasses have one output, and write ``replay``, ``pull_back`` and ``push_forward``.
    """

    def __init__(self, mesh: MeshGeometry, inputs: Sequence[Any], fixed: Fixed) -> None:
        super().__init__()
        self.mesh, self._count, self._names = mesh, len(inputs), list(fixed.values())
        for item in (*inputs, *fixed):
            self.add_dependency(item)
        self._fingerprints = [
            _fingerprint(item if item is mesh else variable.saved_output)
            for item, variable in zip(fixed, self.get_dependencies()[self._count :])
        ]

    def replay(self, inputs: Sequence[Any]) -> Any:
        """Return the output for some inputs."""
        raise NotImplementedError

    def pull_back(self, inputs: Sequence[Any], dual: Any, wanted: list[int]) -> Mapping[int, Any]:
        """Return the derivatives by some inputs, given that by the output."""
        raise NotImplementedError

    def push_forward(self, inputs: Sequence[Any], changes: Mapping[int, Any]) -> Any:
        """Return the change of the output, given those of some inputs."""
        raise NotImplementedError

    def is_linear_in(self, varied: set[int]) -> bool:
        """Return whether the second derivatives by some inputs vanish."""
        return False

    def record(self, output: Function) -> Function:
        """Put the block on the tape, as the source of a new Function."""
        get_working_tape().add_block(self)
        self.add_output(output.create_block_variable())
        return output

    def _refuse_fixed(self, varied: Sequence[int]) -> None:
        for index in (index for index in varied if index >= self._count):
            item, name = self.get_dependencies()[index].output, self._names[index - self._count]
            if isinstance(item, MeshGeometry):
                reason = "The mesh depends on a control, but firefrac has no shape derivatives."
            elif isinstance(item, Function):
                reason = (
                    f"{name} holds a Function of another mesh, or of a macro element, that depends "
                    "on a control: interpolate it into a plain space on the mesh of V."
                )
            else:
                reason = (
                    f"{name} holds a Constant or a number that depends on a control: "
                    'use a Function in FunctionSpace(mesh, "R", 0).'
                )
            raise NotImplementedError(reason)

    def prepare_recompute_component(self, inputs: list[Any], relevant_outputs: Any) -> None:
        pairs = enumerate(zip(inputs[self._count :], self._fingerprints), self._count)
        comm = self.mesh.comm
        self._refuse_fixed(
            [i for i, (now, then) in pairs if anywhere(comm, _fingerprint(now) != then)]
        )

    def recompute_component(self, inputs: list[Any], *unused: Any) -> Any:
        return self.replay(inputs[: self._count])

    def prepare_evaluate_adj(self, inputs: list[Any], duals: list[Any], relevant: Any) -> Any:
        wanted = [index for index, _ in relevant]
        self._refuse_fixed(wanted)
        if not isinstance(duals[0], Cofunction):  # but one of pyadjoint's zeros
            return {}
        return self.pull_back(inputs[: self._count], duals[0], wanted)

    def evaluate_adj_component(
        self, inputs: Any, duals: Any, variable: Any, index: int, prepared: Any = None
    ) -> Any:
        return prepared.get(index)

    def evaluate_tlm_component(self, inputs: list[Any], changes: list[Any], *unused: Any) -> Any:
        self._refuse_fixed([index for index, change in enumerate(changes) if change is not None])
        given = {
            index: change
            for index, change in enumerate(changes)
            if isinstance(change, Function | Cofunction)
            or (change is not None and isinstance(inputs[index], float))
        }
        return self.push_forward(inputs[: self._count], given)

    def prepare_evaluate_hessian(
        self, inputs: list[Any], seconds: list[Any], duals: list[Any], relevant: Any
    ) -> Any:
        if not self.is_linear_in({index for index, _ in relevant if index < self._count}):
            raise second_derivative_error()
        return self.prepare_evaluate_adj(inputs, seconds, relevant)

    def evaluate_hessian_component(
        self, inputs: Any, seconds: Any, duals: Any, variable: Any, index: int, *rest: Any
    ) -> Any:
        return rest[-1].get(index)


def second_derivative_error() -> NotImplementedError:
    """Return the error for a Hessian action that is not to be had."""
    return NotImplementedError(
        "firefrac has Hessian actions in the data only, not in s, the shift or the coefficients "
        "of L: use a quasi-Newton method such as L-BFGS, or Gauss-Newton with tangents."
    )


class CopyBlock(GuardedBlock):
    """Leads from a Function in a coefficient to an operator's copy of it."""

    def __init__(self, name: str, original: Function, checksum: Any) -> None:
        mesh = original.function_space().mesh()
        if anywhere(mesh.comm, checksums([original]) != checksum):
            raise changed_error(name)
        super().__init__(mesh, [original], {})

    def replay(self, inputs: Sequence[Any]) -> Function:
        return inputs[0].copy(deepcopy=True)

    def pull_back(self, inputs: Sequence[Any], dual: Any, wanted: list[int]) -> Mapping[int, Any]:
        return {0: dual.copy(deepcopy=True)}

    def push_forward(self, inputs: Sequence[Any], changes: Mapping[int, Any]) -> Any:
        return self.replay([changes[0]]) if changes else None

    def is_linear_in(self, varied: set[int]) -> bool:
        return True


class NumberBlock(GuardedBlock):
    """Leads from an ``AdjFloat``, or an expression of Functions in R on any mesh, to one in R.

    Parameters
    ----------
    name, number, mesh, fixed
        The argument, the mesh of the output, and what must not be varied.
    expected
        The value that it must still have, if any.
    """

    def __init__(
        self, name: str, number: Any, mesh: MeshGeometry, fixed: Fixed, expected: Any = None
    ) -> None:
        if expected is not None and as_number(name, number) != expected:
            raise changed_error(name)
        self.name, self.number = name, number
        self.sources = [number] * isinstance(number, AdjFloat)
        if isinstance(number, ufl.core.expr.Expr):
            self.sources = terminals(number, Function)
        super().__init__(mesh, self.sources, fixed)

    def _at(self, number: Any, inputs: Sequence[Any]) -> float:
        if isinstance(number, ufl.core.expr.Expr):
            return as_number(self.name, ufl.replace(number, dict(zip(self.sources, inputs))))
        return float(inputs[0] if inputs else number)

    def _slope(self, inputs: Sequence[Any], index: int) -> float:
        if self.number is self.sources[index]:
            return 1.0
        slope = ufl.derivative(self.number, self.sources[index], real_function(self.mesh, 1.0))
        return self._at(expand_derivatives(slope), inputs)

    def replay(self, inputs: Sequence[Any]) -> Function:
        return real_function(self.mesh, self._at(self.number, inputs))

    def pull_back(self, inputs: Sequence[Any], dual: Any, wanted: list[int]) -> Mapping[int, Any]:
        slopes = {index: self._slope(inputs, index) * real_value(dual) for index in wanted}
        if isinstance(self.number, AdjFloat):
            return slopes
        return {i: real_cofunction(inputs[i].function_space(), d) for i, d in slopes.items()}

    def push_forward(self, inputs: Sequence[Any], changes: Mapping[int, Any]) -> Function:
        slopes = (self._slope(inputs, i) * real_value(change) for i, change in changes.items())
        return real_function(self.mesh, sum(slopes, 0.0))

    def is_linear_in(self, varied: set[int]) -> bool:
        return all(self.number is self.sources[index] for index in varied)


def taped_number(name: str, number: Any, mesh: MeshGeometry) -> Function:
    """Return a number, as it is now, as a Function in R that the tape leads to."""
    fixed: dict[Any, str] = {}
    if isinstance(number, ufl.core.expr.Expr):
        number = frozen_constants(name, number, fixed)
    return NumberBlock(name, number, mesh, fixed).record(
        real_function(mesh, as_number(name, number))
    )
