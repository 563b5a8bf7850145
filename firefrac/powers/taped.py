"""Functions of L on pyadjoint's tape: one block takes some data to g(L) of it."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from firedrake import Cofunction, Function

from .family import Family, Member
from .functions import SpectralFunction
from .links import GuardedBlock, real_cofunction, real_value, second_derivative_error
from .loads import Load


class FunctionBlock(GuardedBlock):
    """g(L) of the data that a load integrates.

    Its inputs are the load's Functions, the family's parameters, and the further numbers of g.

    Parameters
    ----------
    family, load
        L, and the load.
    make, numbers
        g is ``make(s, *numbers)``.
    rtol
        The accuracy of the derivatives, if it is not the family's.
    """

    def __init__(
        self,
        family: Family,
        load: Load,
        make: Callable[..., SpectralFunction],
        numbers: Sequence[Function] = (),
        rtol: float | None = None,
    ) -> None:
        self.family, self.load, self.make, self.rtol = family, load, make, rtol or family.rtol
        self.given = [*load.functions, *family.parameters, *numbers]
        self._s = len(load.functions)
        self._functions = range(self._s + 1, self._s + len(family.parameters))
        self._numbers = [self._s, *range(self._functions.stop, len(self.given))]
        super().__init__(family.mesh, self.given, [*load.fixed, (family.mesh, "V")])

    def __str__(self) -> str:
        return "firefrac"

    def run(self) -> Function:
        """Return the output for the inputs as they are now, and put the block on the tape."""
        given, self.given = self.given, []
        return self.record(self.replay(given))

    @contextmanager
    def _working(self, inputs: Sequence[Any]) -> Iterator[tuple[SpectralFunction, Member]]:
        with self.family.working(inputs[self._s : self._functions.stop]) as (s, member):
            yield self.make(s, *(real_value(inputs[index]) for index in self._numbers[1:])), member

    def replay(self, inputs: Sequence[Any]) -> Function:
        with self._working(inputs) as (g, (power, _)):
            return power.function(power.evaluate(g, power.values(self.load.at(inputs))))

    def pull_back(self, inputs: Sequence[Any], dual: Any, wanted: list[int]) -> dict[int, Any]:
        numbers = {i: k for k, i in enumerate(self._numbers) if i in wanted}
        with self._working(inputs) as (g, (power, own)):
            functions = {i: f for i, f in zip(self._functions, own) if i in wanted}
            z, slopes, sums = power.gradient(
                g,
                self.rtol,
                power.values(self.load.at(inputs)),
                power.values(dual),
                list(numbers.values()),
                list(functions.values()),
            )
            found = self.load.gradient(
                inputs, power.function(z), [i for i in wanted if i < self._s]
            )
            for i, slope in zip(numbers, slopes):
                found[i] = real_cofunction(inputs[i].function_space(), slope)
            for i, values in zip(functions, sums):
                found[i] = Cofunction(inputs[i].function_space().dual())
                found[i].dat.data_wo[:] = values
        return found

    def push_forward(self, inputs: Sequence[Any], changes: Mapping[int, Any]) -> Function:
        numbers = {k: real_value(changes[i]) for k, i in enumerate(self._numbers) if i in changes}
        with self._working(inputs) as (g, (power, own)):
            directions = {f: changes[i] for i, f in zip(self._functions, own) if i in changes}
            load = power.values(self.load.at(inputs))
            x = power.tangent(g, self.rtol, load, numbers, directions)
            change = self.load.tangent(inputs, {i: c for i, c in changes.items() if i < self._s})
            if change is not None:
                x = x + power.evaluate(g, power.values(change), self.rtol)
            return power.function(x)

    def curvature(
        self, inputs: Sequence[Any], dual: Any, changes: Mapping[int, Any], wanted: list[int]
    ) -> dict[int, Any]:
        if max(wanted) >= self._s:
            raise second_derivative_error()
        if dual is None or not changes:
            return {}
        with self._working(inputs) as (g, (power, _)):
            z = power.function(power.evaluate(g, power.values(dual), self.rtol))
            return self.load.gradient(inputs, z, wanted, changes)
