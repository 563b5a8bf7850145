"""Functions of L on pyadjoint's tape.

One block takes a load to g(L) of its data. Loads are assembled by Firedrake, whose own blocks then
give every derivative by the data.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from firedrake import Cofunction, Function, TestFunction, assemble
from pyadjoint import stop_annotating

from ..data.fields import Field, rehomed, require_finite, terminals
from ..data.source import Source
from ..meshes.cells import is_simplicial
from .family import Family, is_followed
from .frozen import FrozenPower
from .functions import SpectralFunction
from .links import Fixed, GuardedBlock, frozen_constants, real_cofunction, real_value


class FunctionBlock(GuardedBlock):
    """g(L) of the data that a load integrates.

    Its inputs are the load, the family's parameters, and the further numbers of g.

    Parameters
    ----------
    family, load, fixed
        L, the load, and what that was made of untaped.
    make, numbers
        g is ``make(s, *numbers)``.
    rtol
        The accuracy of the derivatives, if it is not the family's.
    """

    def __init__(
        self,
        family: Family,
        load: Cofunction,
        fixed: Fixed,
        make: Callable[..., SpectralFunction],
        numbers: Sequence[Function] = (),
        rtol: float | None = None,
    ) -> None:
        self.family, self.make, self.rtol = family, make, rtol or family.rtol
        self.given = [load, *family.parameters, *numbers]
        self._functions = range(2, 2 + len(family.functions))
        self._numbers = [1, *range(self._functions.stop, len(self.given))]
        super().__init__(family.mesh, self.given, fixed)

    def __str__(self) -> str:
        return "firefrac"

    def run(self) -> Function:
        """Return the output for the inputs as they are now, and put the block on the tape."""
        given, self.given = self.given, []
        return self.record(self.replay(given))

    def _working(self, inputs: Sequence[Any]) -> Any:
        return self.family.working(inputs[1 : self._functions.stop])

    def _g(self, s: float, inputs: Sequence[Any]) -> SpectralFunction:
        return self.make(s, *(real_value(inputs[index]) for index in self._numbers[1:]))

    def replay(self, inputs: Sequence[Any]) -> Function:
        with self._working(inputs) as (s, (power, _)):
            require_finite("The data", power.V.comm, inputs[0].dat.data_ro)
            return power.function(power.evaluate(self._g(s, inputs), power.values(inputs[0])))

    def pull_back(self, inputs: Sequence[Any], dual: Any, wanted: list[int]) -> Mapping[int, Any]:
        numbers = {i: k for k, i in enumerate(self._numbers) if i in wanted}
        with self._working(inputs) as (s, (power, own)):
            functions = {i: f for i, f in zip(self._functions, own) if i in wanted}
            z, slopes, sums = power.gradient(
                self._g(s, inputs),
                self.rtol,
                power.values(inputs[0]),
                power.values(dual),
                list(numbers.values()),
                list(functions.values()),
            )
            found = {0: power.function(z)}
            for i, slope in zip(numbers, slopes):
                found[i] = real_cofunction(inputs[i].function_space(), slope)
            for i, values in zip(functions, sums):
                found[i] = Cofunction(inputs[i].function_space().dual())
                found[i].dat.data_wo[:] = values
        return found

    def push_forward(self, inputs: Sequence[Any], changes: Mapping[int, Any]) -> Function:
        numbers = {k: real_value(changes[i]) for k, i in enumerate(self._numbers) if i in changes}
        with self._working(inputs) as (s, (power, own)):
            g, load = self._g(s, inputs), power.values(inputs[0])
            directions = {f: changes[i] for i, f in zip(self._functions, own) if i in changes}
            x = power.tangent(g, self.rtol, load, numbers, directions)
            if 0 in changes:
                x = x + power.evaluate(g, power.values(changes[0]), self.rtol)
            return power.function(x)

    def is_linear_in(self, varied: set[int]) -> bool:
        return varied <= {0}


def taped_expression(name: str, data: Any, V: Any, fixed: dict[Any, str]) -> Any:
    """Return scalar data for a taped form, and add to ``fixed`` what that does not show of it."""
    mesh = V.mesh()
    with stop_annotating():
        data = frozen_constants(name, rehomed(name, data, mesh), fixed)
        fixed |= {f: name for f in terminals(data, Function) if not is_followed(f, mesh)}
        return Field(name, data, V).expression


def taped_load(
    power: FrozenPower, name: str, data: Any, zero_mean: bool
) -> tuple[Cofunction, Fixed]:
    """Return :meth:`FrozenPower.load` as a step of the tape, and what it holds fixed."""
    operator, test = power.operator, TestFunction(power.V)
    fixed: dict[Any, str] = {}
    data = power.checked(name, data)
    if zero_mean and operator.singular:
        with power.working():
            power.load(name, data, zero_mean)
    if isinstance(data, Cofunction):
        return data, fixed
    forms = []
    for index in np.ndindex(data.ufl_shape):
        part, v = (data[index], test[index]) if index else (data, test)
        if power.is_in_space(data):
            forms.append(operator.mass(part, v, operator.degree))
            continue
        part = taped_expression(name, part, operator.V, fixed)
        measure = operator.data_measure
        if is_simplicial(operator.mesh):
            with stop_annotating():
                measure = Source(operator, part).dx
        forms.append(part * v * measure)
    load = assemble(sum(forms))
    require_finite(name, operator.comm, load.dat.data_ro)
    return load, fixed
