"""pyadjoint blocks that refuse what they cannot follow, and those that lead to copies of data."""

from collections.abc import Mapping, Sequence
from math import inf
from numbers import Real
from typing import Any

import numpy as np
import ufl
from firedrake import Cofunction, Constant, Function, FunctionSpace, MeshGeometry
from pyadjoint import AdjFloat, Block, get_working_tape, stop_annotating
from ufl.algorithms import expand_derivatives

from ..data.fields import as_number, terminals
from ..problem.statement import checksums
from ..support.parallel import anywhere
from ..support.taping import agree_on_copies, origins

#: Objects of the user's, each with the name of the argument that holds it. It is no dictionary,
#: since two taped numbers of one value are equal.
Named = list[tuple[Any, str]]

#: The name for what goes into an operator's own Dirichlet values.
HOMOGENEOUS = "bcs must have the value 0, since L^s is linear"
#: The name of what a random field's scale at the nodes depends on.
AT_NODES = "sigma"


def real_function(mesh: MeshGeometry, value: float) -> Function:
    """Return a number as a Function in the space R."""
    return Function(FunctionSpace(mesh, "R", 0), val=value)


def real_value(value: Any) -> float:
    """Return the number in a function or cofunction of R, or a number itself."""
    return float(value.dat.data_ro.item() if isinstance(value, Function | Cofunction) else value)


def real_cofunction(space: Any, value: float) -> Cofunction:
    """Return a derivative by a Function in R."""
    cofunction = Cofunction(space.dual())
    cofunction.dat.data_wo[:] = value
    return cofunction


def frozen_constants(name: str, expression: Any, fixed: Named) -> Any:
    """Return an expression with copies of its Constants, which are added to ``fixed``.

    Firedrake's blocks would replay with a Constant's latest value, and not with that of the time.
    """
    with stop_annotating():
        copies = {
            c: Constant(c.values().reshape(c.ufl_shape)) for c in terminals(expression, Constant)
        }
    fixed += [(origin, name) for constant in copies for origin in origins(constant)]
    return ufl.replace(expression, copies) if copies else expression


def second_derivative_error() -> NotImplementedError:
    """Return the error for a Hessian action that is not to be had."""
    return NotImplementedError(
        "firefrac has Hessian actions in the data only, not in s, the shift or the coefficients "
        "of L: use a quasi-Newton method such as L-BFGS, or Gauss-Newton with tangents."
    )


def _refusal(item: Any, name: str) -> Exception:
    """Return the error for varying something that no derivative reaches."""
    if name == HOMOGENEOUS:
        return ValueError(
            f"{HOMOGENEOUS}, but it depends on a control: give the operator "
            "DirichletBC(V, 0, ...), and other values to operator.lifting."
        )
    if name == AT_NODES:
        reason = (
            "sigma depends on a control, or with normalise=True a coefficient does, but firefrac "
            "has no such derivative: multiply the samples of a plain field by your own Function."
        )
    elif isinstance(item, MeshGeometry):
        reason = "The mesh depends on a control, but firefrac has no shape derivatives."
    elif isinstance(item, Function) and name == "bcs":
        reason = (
            "bcs holds a Function that jumps, or is of another mesh, and depends on a control: "
            "project it into V."
        )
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
    return NotImplementedError(reason)


def _fingerprint(item: Any) -> Any:
    if isinstance(item, Real | np.ndarray):
        return np.asarray(item, dtype=float).tobytes()
    return checksums([item.coordinates if isinstance(item, MeshGeometry) else item])


def _is_nothing(value: Any) -> bool:
    """Return whether something is one of the ways in which a tape says that a derivative is 0."""
    return (
        value is None
        or isinstance(value, ufl.ZeroBaseForm)
        or (isinstance(value, Real) and not value)
    )


def _direction(change: Any, of: Any) -> Any:
    """Return the change of an input as an object of its kind. A user may give a number for any."""
    if isinstance(of, Function) and not isinstance(change, Function):
        return Function(of.function_space()).assign(change)
    return change


class GuardedBlock(Block):
    """A block that also depends on things that it cannot follow, and raises if those are varied.

    Its subclasses have one output, and write ``replay``, ``pull_back`` and ``push_forward``, and
    ``curvature`` unless they are linear.
    """

    def __init__(self, mesh: MeshGeometry, inputs: Sequence[Any], fixed: Named) -> None:
        super().__init__()
        self.mesh, self._count, self._fixed = mesh, len(inputs), list(fixed)
        if mesh.comm.size > 1:
            agree_on_copies()
        for item in (*inputs, *(item for item, _ in fixed)):
            self.add_dependency(item)
        variables = self.get_dependencies()
        self._fingerprints = [
            _fingerprint(item if item is mesh else variable.saved_output)
            for (item, _), variable in zip(fixed, variables[self._count :])
        ]
        # Under a checkpoint schedule, pyadjoint drops what a step took from the one before it ahead
        # of its adjoint, and then hands out the objects as they are at the end of the run.
        self._kept: list[Any] | None = None
        if get_working_tape().latest_checkpoint < inf:
            self._kept = [variable.saved_output for variable in variables[: self._count]]

    def replay(self, inputs: Sequence[Any]) -> Any:
        """Return the output for some inputs."""
        raise NotImplementedError

    def pull_back(self, inputs: Sequence[Any], dual: Any, wanted: list[int]) -> dict[int, Any]:
        """Return the derivatives by some inputs, given that by the output."""
        raise NotImplementedError

    def push_forward(self, inputs: Sequence[Any], changes: Mapping[int, Any]) -> Any:
        """Return the change of the output, given those of some inputs."""
        raise NotImplementedError

    def curvature(
        self, inputs: Sequence[Any], dual: Any, changes: Mapping[int, Any], wanted: list[int]
    ) -> dict[int, Any]:
        """Return the change of :meth:`pull_back` at a fixed ``dual``, which may be ``None``."""
        return {}

    def record(self, output: Function) -> Function:
        """Put the block on the tape, as the source of a Function."""
        get_working_tape().add_block(self)
        self.add_output(output.create_block_variable())
        return output

    def _point(self, inputs: list[Any]) -> list[Any]:
        """Return the inputs at which derivatives are taken: those of the last replay."""
        return inputs[: self._count] if self._kept is None else self._kept

    def _refuse_fixed(self, varied: Sequence[int]) -> None:
        for index in varied:
            if index >= self._count:
                raise _refusal(*self._fixed[index - self._count])

    def _dual(self, duals: list[Any]) -> Cofunction | None:
        if _is_nothing(duals[0]):
            return None
        if not isinstance(duals[0], Cofunction):
            raise TypeError(
                "The derivative by a Function is a Cofunction, so adj_input must be one, not a "
                f"{type(duals[0]).__name__}: pass assemble(inner(w, TestFunction(V)) * dx)."
            )
        return duals[0]

    def _changes(self, inputs: list[Any]) -> dict[int, Any]:
        given = {i: variable.tlm_value for i, variable in enumerate(self.get_dependencies())}
        self._refuse_fixed([i for i, change in given.items() if change is not None])
        return {i: _direction(c, inputs[i]) for i, c in given.items() if not _is_nothing(c)}

    def prepare_recompute_component(self, inputs: list[Any], relevant_outputs: Any) -> None:
        pairs = enumerate(zip(inputs[self._count :], self._fingerprints), self._count)
        comm = self.mesh.comm
        self._refuse_fixed(
            [i for i, (now, then) in pairs if anywhere(comm, _fingerprint(now) != then)]
        )

    def recompute_component(self, inputs: list[Any], *unused: Any) -> Any:
        if self._kept is not None:
            self._kept = inputs[: self._count]
        return self.replay(inputs[: self._count])

    def prepare_evaluate_adj(self, inputs: list[Any], duals: list[Any], relevant: Any) -> Any:
        wanted = [index for index, _ in relevant]
        self._refuse_fixed(wanted)
        dual = self._dual(duals)
        return {} if dual is None else self.pull_back(self._point(inputs), dual, wanted)

    def evaluate_adj_component(
        self, inputs: Any, duals: Any, variable: Any, index: int, prepared: Any = None
    ) -> Any:
        return prepared.get(index)

    def evaluate_tlm_component(self, inputs: list[Any], *unused: Any) -> Any:
        return self.push_forward(self._point(inputs), self._changes(inputs))

    def prepare_evaluate_hessian(
        self, inputs: list[Any], seconds: list[Any], duals: list[Any], relevant: Any
    ) -> Any:
        wanted = [index for index, _ in relevant]
        self._refuse_fixed(wanted)
        bent = self.curvature(self._point(inputs), self._dual(duals), self._changes(inputs), wanted)
        found = self.prepare_evaluate_adj(inputs, seconds, relevant)
        for index in bent.keys() & found.keys():
            bent[index].dat.data[:] += found[index].dat.data_ro
        return found | bent

    def evaluate_hessian_component(
        self, inputs: Any, seconds: Any, duals: Any, variable: Any, index: int, *rest: Any
    ) -> Any:
        return rest[-1].get(index)


class CopyBlock(GuardedBlock):
    """Leads from a Function to a copy of it."""

    def __init__(self, original: Function) -> None:
        super().__init__(original.function_space().mesh(), [original], [])

    def replay(self, inputs: Sequence[Any]) -> Function:
        return inputs[0].copy(deepcopy=True)

    def pull_back(self, inputs: Sequence[Any], dual: Any, wanted: list[int]) -> dict[int, Any]:
        return {0: dual.copy(deepcopy=True)}

    def push_forward(self, inputs: Sequence[Any], changes: Mapping[int, Any]) -> Any:
        return self.replay([changes[0]]) if changes else None


class NumberBlock(GuardedBlock):
    """Leads from an ``AdjFloat``, or an expression of Functions in R on any mesh, to one in R.

    Parameters
    ----------
    name, number, mesh, fixed
        The argument, the mesh of the output, and what must not be varied.
    """

    def __init__(self, name: str, number: Any, mesh: MeshGeometry, fixed: Named) -> None:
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

    def pull_back(self, inputs: Sequence[Any], dual: Any, wanted: list[int]) -> dict[int, Any]:
        slopes = {index: self._slope(inputs, index) * real_value(dual) for index in wanted}
        if isinstance(self.number, AdjFloat):
            return slopes
        return {i: real_cofunction(inputs[i].function_space(), d) for i, d in slopes.items()}

    def push_forward(self, inputs: Sequence[Any], changes: Mapping[int, Any]) -> Function:
        slopes = (self._slope(inputs, i) * real_value(change) for i, change in changes.items())
        return real_function(self.mesh, sum(slopes, 0.0))

    def curvature(
        self, inputs: Sequence[Any], dual: Any, changes: Mapping[int, Any], wanted: list[int]
    ) -> dict[int, Any]:
        if any(self.number is not self.sources[index] for index in wanted):
            raise second_derivative_error()
        return {}


def taped_number(name: str, number: Any, mesh: MeshGeometry) -> Function:
    """Return a number, as it is now, as a Function in R that the tape leads to."""
    fixed: Named = []
    if isinstance(number, ufl.core.expr.Expr):
        number = frozen_constants(name, number, fixed)
    return NumberBlock(name, number, mesh, fixed).record(
        real_function(mesh, as_number(name, number))
    )
