"""L^s for the data that it was stated with, and for the other values that a replay gives them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import numpy as np
import ufl
from firedrake import Function, MeshGeometry
from pyadjoint import no_annotations, stop_annotating

from ..data.fields import rehomed, terminals
from ..meshes.transfer import is_split
from ..problem.statement import Statement, checksums
from ..support import internals
from ..support.parallel import anywhere
from .frozen import FrozenPower
from .links import (
    CopyBlock,
    NumberBlock,
    changed_error,
    frozen_constants,
    real_function,
    real_value,
)

#: How many engines the replays on one mesh keep, so that a long tape does not hold one a step.
SPARES = 4


def is_followed(function: Function, mesh: MeshGeometry) -> bool:
    """Return whether a Function goes into the forms on a mesh as it is."""
    return function.function_space().mesh() is mesh and not is_split(function)


def _rewritten(statement: Statement, write: Callable[[str, Any], Any]) -> Statement:
    """Return a statement with ``write(name, expression)`` for each coefficient of L."""
    return replace(
        statement,
        diffusion=write("diffusion", statement.diffusion),
        reaction=write("reaction", statement.reaction),
        robin=tuple((ids, write("robin", beta)) for ids, beta in statement.robin),
    )


class Member(NamedTuple):
    """An engine of a family, and the Functions in its coefficients."""

    power: FrozenPower
    functions: Sequence[Function]

    def holds(self, values: Sequence[Function]) -> bool:
        """Return whether it is open, and its Functions have some values."""
        unlike = [
            own is not value and not np.array_equal(own.dat.data_ro, value.dat.data_ro)
            for own, value in zip(self.functions, values)
        ]
        return not (self.power.closed or anywhere(self.power.V.comm, any(unlike)))


class _Spares(dict[object, Member]):
    """The members that replays have made on one mesh, by family, the least recently used first."""

    by_mesh: WeakValueDictionary[int, "_Spares"] = WeakValueDictionary()

    @classmethod
    def of(cls, mesh: MeshGeometry) -> "_Spares":
        spares = cls.by_mesh.get(mesh.ufl_id())
        # Ranks collect garbage at different times, and must not come to hold different engines.
        if anywhere(mesh.comm, spares is None) or spares is None:
            spares = cls.by_mesh[mesh.ufl_id()] = cls()
        return spares


class Family:
    """A statement's L^s, as a function of s and of the Functions in its coefficients.

    The arguments are those of a ``FrozenPower``.

    Attributes
    ----------
    statement
        The statement, with copies in place of the user's Functions and Constants.
    functions
        Those of the copies that derivatives reach.
    fixed
        What else of the user's L depends on.
    """

    @no_annotations
    def __init__(
        self,
        statement: Statement,
        V: Any,
        rtol: float,
        memory: float | None,
        parameters: Mapping[str, Any] | None = None,
    ) -> None:
        self.V, self.mesh, self.rtol, self._settings = V, V.mesh(), rtol, (memory, parameters)
        self.scalars = statement.V
        self.fixed: dict[Any, str] = {self.mesh: "V"}
        self.functions: list[Function] = []
        self._copies: dict[Function, Function] = {}
        self._power, self._key = statement.power, object()
        if isinstance(self._power, ufl.core.expr.Expr):
            self._power = frozen_constants("s", self._power, self.fixed)
        self.statement = _rewritten(replace(statement, power=statement.s), self._frozen)
        self._placement = checksums([self.mesh.coordinates])
        self._first: Member | None = None

    def _frozen(self, name: str, value: Any) -> Any:
        """Return an argument in terms of the family's copies."""
        expression, name = rehomed(name, value, self.mesh), "A coefficient"
        expression = frozen_constants(name, expression, self.fixed)
        for function in terminals(expression, Function):
            if function in self._copies:
                continue
            if is_followed(function, self.mesh):
                link = partial(CopyBlock, name, function, checksums([function]))
                self.functions.append(internals.floating_copy(function, link))
                self._copies[function] = self.functions[-1]
            else:
                self._copies[function], self.fixed[function] = function.copy(deepcopy=True), name
        return ufl.replace(expression, self._copies) if self._copies else expression

    def start(self) -> FrozenPower:
        """Make the engine for the stated values, which the caller owns."""
        power = FrozenPower(self.statement, self.V, self.rtol, *self._settings)
        self._first = Member(power, self.functions)
        return power

    @cached_property
    def s(self) -> Function:
        """The power, as a Function in R through which the tape also sees all that is ``fixed``."""
        s = self.statement.s
        link = partial(_power_block, self._power, self.mesh, self._placement, self.fixed, s)
        return internals.floating_copy(real_function(self.mesh, s), link)

    @property
    def parameters(self) -> tuple[Function, ...]:
        """All that L^s is a function of: ``s``, and then the ``functions``."""
        return self.s, *self.functions

    def member(self, values: Sequence[Function]) -> Member:
        """Return the engine for some values of the ``functions``. All ranks call this together."""
        if self._first is not None and self._first.holds(values):
            return self._first
        spares = self._spares
        member = spares.pop(self._key, None)
        if member is not None and not member.holds(values):
            member.power.close()
        if member is None or member.power.closed:
            while len(spares) >= SPARES:
                spares.pop(next(iter(spares))).power.close()
            with stop_annotating():
                copies = {
                    own: own if value is own else value.copy(deepcopy=True)
                    for own, value in zip(self.functions, values)
                }
            statement = _rewritten(self.statement, lambda _, old: ufl.replace(old, copies))
            power = FrozenPower(statement, self.V, self.rtol, *self._settings)
            member = Member(power, list(copies.values()))
        member.power.rtol, spares[self._key] = self.rtol, member
        return member

    @cached_property
    def _spares(self) -> _Spares:
        return _Spares.of(self.mesh)

    @contextmanager
    def working(self, parameters: Sequence[Function]) -> Iterator[tuple[float, Member]]:
        """Yield s and the engine at work, for some values of the ``parameters``."""
        s, member = replace(self.statement, power=real_value(parameters[0])).s, None
        if self._first is not None and parameters[0] is self.s:  # which is no replay
            member = self._first if self._first.power.closed else None
        member = member or self.member(parameters[1:])
        with member.power.working():
            yield s, member


def _power_block(
    power: Any, mesh: MeshGeometry, placement: Any, fixed: Mapping[Any, str], s: float
) -> NumberBlock:
    if anywhere(mesh.comm, checksums([mesh.coordinates]) != placement):
        raise changed_error("The mesh")
    return NumberBlock("s", power, mesh, fixed, s)
