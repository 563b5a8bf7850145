"""The diagonal matrix D by which a field is multiplied, if sigma varies or it is normalised."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from firedrake import Constant, Function, assemble, interpolate
from pyadjoint import annotate_tape
from pyop2 import op2

from ..data.fields import terminals
from ..powers.links import AT_NODES, GuardedBlock, Named
from ..support.taping import origins


def untaped(expressions: Iterable[Any]) -> Named:
    """Return all in some expressions that a control could change. No derivative reaches D."""
    items = [item for x in expressions for item in terminals(x, Function | Constant)]
    return [
        (origin, AT_NODES)
        for item in items
        for origin in (origins(item) if isinstance(item, Constant) else [item])
    ]


def nodal_scale(V: Any, sigma: Any, variance: Function | None) -> Function:
    """Return an expression at the nodes, over the root of a variance where that is not zero."""
    # Where it jumps, a node takes the larger value, on any number of ranks.
    scale = assemble(interpolate(sigma, V, access=op2.MAX), tensor=Function(V))
    if variance is not None:
        squares = variance.dat.data_ro
        scale.dat.data[:] /= np.sqrt(np.where(squares > 0, squares, 1))
    return scale


def _times(factors: np.ndarray, x: Any) -> Any:
    result = Function(x.function_space())  # or Cofunction
    result.dat.data_wo[:] = factors * x.dat.data_ro
    return result


class _ScaleBlock(GuardedBlock):
    """Multiplies by a diagonal matrix. Taped interpolation would lose a load's gradient."""

    def __init__(self, factors: np.ndarray, x: Any) -> None:
        super().__init__(x.function_space().mesh(), [x], [])
        self._factors = factors

    def _dual(self, duals: list[Any]) -> Any:
        return duals[0] if isinstance(duals[0], Function) else super()._dual(duals)

    def replay(self, inputs: Sequence[Any]) -> Any:
        return _times(self._factors, inputs[0])

    def pull_back(self, inputs: Sequence[Any], dual: Any, wanted: list[int]) -> dict[int, Any]:
        return {0: self.replay([dual])}

    def push_forward(self, inputs: Sequence[Any], changes: Mapping[int, Any]) -> Any:
        return self.replay([changes[0]]) if changes else None


def scaled(scale: Function | None, x: Any, inverse: bool = False) -> Any:
    """Return D x or its ``inverse`` D^-1 x, of a Function or a Cofunction."""
    if scale is None:
        return x
    factors = scale.dat.data_ro ** (-1 if inverse else 1)
    result = _times(factors, x)
    return _ScaleBlock(factors, x).record(result) if annotate_tape() else result
