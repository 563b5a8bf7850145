"""L^s for the data that it was stated with, and for the other values that a replay gives them."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import numpy as np
import ufl
from firedrake import Constant, Function, MeshGeometry
from pyadjoint import no_annotations

from ..data.fields import rehomed, terminals
from ..meshes.transfer import is_split
from ..problem.statement import Statement
from ..support.parallel import anywhere
from ..support.taping import is_literal
from .frozen import FrozenPower
from .links import CopyBlock, NumberBlock, frozen_constants, real_function, real_value
from .parameters import Parameter, Snapshot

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
    """An engine of a family, and the Functions in its coefficients, which no user's form holds."""

    power: FrozenPower
    functions: Sequence[Function]

    def holds(self, values: Sequence[Function]) -> bool:
        """Return whether it is open, and its Functions have some values."""
        unlike = [
            not np.array_equal(own.dat.data_ro, value.dat.data_ro)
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

    The arguments are those of a ``FrozenPower``, and what else of the user's L depends on.

    Attributes
    ----------
    s
        The power, in R. Through it the tape also sees all that no derivative reaches.
    functions
        The copies of those of the user's Functions that derivatives reach.
    statement
        The statement, with copies in place of all the user's Functions and Constants.
    data
        What all of those were, and where the mesh was.
    """

    @no_annotations
    def __init__(
        self,
        statement: Statement,
        V: Any,
        rtol: float,
        memory: float | None,
        parameters: Mapping[str, Any] | None = None,
        fixed: Sequence[tuple[Any, str]] = (),
    ) -> None:
        self.V, self.mesh, self.rtol, self._settings = V, V.mesh(), rtol, (memory, parameters)
        self.scalars, self._key = statement.V, object()
        self.functions: list[Parameter] = []
        self._first: Member | None = None
        mesh, fixed, copies = self.mesh, [(self.mesh, "V"), *fixed], {}
        placement = [(mesh.coordinates, "The mesh")]
        data = list(placement)

        def frozen(name: str, value: Any) -> Any:
            expression, name = rehomed(name, value, mesh), "A coefficient"
            data.extend((item, name) for item in terminals(expression, Function | Constant))
            expression = frozen_constants(name, expression, fixed)
            for function in (f for f in terminals(expression, Function) if f not in copies):
                if is_followed(function, mesh):
                    made_of = Snapshot(mesh.comm, [(function, name)])
                    copies[function] = Parameter.of(function, partial(CopyBlock, function), made_of)
                    self.functions.append(copies[function])
                else:
                    copies[function] = function.copy(deepcopy=True)
                    fixed.append((function, name))
            return ufl.replace(expression, copies) if copies else expression

        self.statement = _rewritten(replace(statement, power=statement.s), frozen)
        power, sources = statement.power, []
        if isinstance(power, ufl.core.expr.Expr):
            data += [(item, "s") for item in terminals(power, Function | Constant)]
            sources = [(function, "s") for function in terminals(power, Function)]
            power = frozen_constants("s", power, fixed)
        self.s = Parameter.of(
            real_function(mesh, statement.s),
            partial(NumberBlock, "s", power, mesh, fixed),
            Snapshot(mesh.comm, sources),
            Snapshot(mesh.comm, placement),
        )
        self.data = Snapshot(mesh.comm, data)
        self._is_literal = not (self.functions or sources) and all(
            is_literal(item) for item, _ in fixed[1:]
        )

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """All that L^s is a function of: ``s``, and then the ``functions``."""
        return self.s, *self.functions

    def tie(self) -> None:
        """Tie the ``parameters`` to the user's data, if a tape is annotating.

        Plain numbers cannot be set anew, so for those that can wait until the first use.
        """
        for parameter in () if self._is_literal else self.parameters:
            parameter.tie()

    @no_annotations
    def _made(self, values: Sequence[Function]) -> Member:
        copies = {own: value.copy(deepcopy=True) for own, value in zip(self.functions, values)}
        statement = _rewritten(self.statement, lambda _, old: ufl.replace(old, copies))
        power = FrozenPower(statement, self.V, self.rtol, *self._settings)
        return Member(power, list(copies.values()))

    def start(self) -> FrozenPower:
        """Make the engine for the stated values, which the caller owns."""
        self._first = self._made(self.functions)
        return self._first.power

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
            member = self._made(values)
        member.power.rtol, spares[self._key] = self.rtol, member
        return member

    @cached_property
    def _spares(self) -> _Spares:
        return _Spares.of(self.mesh)

    def in_parameters(self, expression: Any, member: Member) -> Any:
        """Return an expression of a member's Functions in terms of those that a tape follows."""
        return ufl.replace(expression, dict(zip(member.functions, self.functions)))

    @contextmanager
    def working(self, parameters: Sequence[Function]) -> Iterator[tuple[float, Member]]:
        """Yield s and the engine at work, for some values of the ``parameters``."""
        if self._first is not None and parameters[0] is self.s:  # which is no replay
            self._first.power.require_open()
        s = replace(self.statement, power=real_value(parameters[0])).s
        member = self.member(parameters[1:])
        with member.power.working():
            yield s, member
