"""What keeps pyadjoint from missing a step."""

from functools import cache
from importlib import import_module
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
from firedrake import Cofunction, Constant, Function, MeshGeometry
from mpi4py import MPI
from pyadjoint import OverloadedType, annotate_tape, get_working_tape, set_working_tape
from pyadjoint.block_variable import BlockVariable

from .versions import required

T = TypeVar("T")

_origins: WeakKeyDictionary[Any, list[OverloadedType]] = WeakKeyDictionary()


def refuse_tape(name: str, way_out: str = "") -> None:
    """Raise if a tape is annotating: it would miss this call, and give a wrong gradient."""
    if annotate_tape():
        raise NotImplementedError(
            f"{name} is not taped by pyadjoint, so a gradient through it would be wrong. "
            "If its result depends on no control, call it inside `with stop_annotating():`."
            + f" {way_out}".rstrip()
        )


def followed_in(value: Any) -> list[OverloadedType]:
    """Return all that pyadjoint follows in a value, or in nested lists of values."""
    if isinstance(value, OverloadedType):
        return [value]
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.dtype == object):
        return [found for entry in value for found in followed_in(entry)]
    return []


def made_from(constant: T, value: Any) -> T:
    """Return a ``Constant``, and note what pyadjoint follows in the value that it was made of."""
    _origins[constant] = followed_in(value)
    return constant


def is_literal(item: Any) -> bool:
    """Return whether something is a ``Constant`` that firefrac has made of plain numbers."""
    return isinstance(item, Constant) and _origins.get(item) == []


def origins(constant: Any) -> list[Any]:
    """Return each ``AdjFloat`` that a ``Constant`` was made of, or else the ``Constant``."""
    return _origins.get(constant) or [constant]


@cache
def agree_on_copies() -> None:
    """Have all ranks take an object for new to a tape if any does, from now on.

    pyadjoint copies a new input of a block, and has a schedule save it, both of which are
    collective. It does not if an earlier tape knows the object. That tape may be garbage that only
    some ranks have collected: generating a kernel, as the first rank alone does, leaves cycles that
    hold all callers' variables. The others would wait for ever.
    """
    usual = required(BlockVariable, "will_add_as_dependency", "A tape under MPI")

    def will_add_as_dependency(self: Any) -> None:
        if isinstance(item := self.output, Function | Cofunction | MeshGeometry):
            known = np.array([self.checkpoint is not None, self.last_use])
            item.comm.Allreduce(MPI.IN_PLACE, known, MPI.MIN)
            self.checkpoint, self.last_use = self.checkpoint if known[0] else None, int(known[1])
        usual(self)

    BlockVariable.will_add_as_dependency = will_add_as_dependency


def from_firedrake_adjoint(module: str) -> Any:
    """Import a module of ``firedrake.adjoint``, and keep the tape that this would replace."""
    tape, imported = get_working_tape(), import_module(f"firedrake.adjoint.{module}")
    if tape is not None:
        set_working_tape(tape)
    return imported
