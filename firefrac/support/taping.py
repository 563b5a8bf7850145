"""What keeps pyadjoint from missing a step."""

from importlib import import_module
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

from pyadjoint import AdjFloat, annotate_tape, get_working_tape, set_working_tape

T = TypeVar("T")

_origins: WeakKeyDictionary[Any, AdjFloat] = WeakKeyDictionary()


def refuse_tape(name: str, way_out: str = "") -> None:
    """Raise if a tape is annotating: it would miss this call, and give a wrong gradient."""
    if annotate_tape():
        raise NotImplementedError(
            f"{name} is not taped by pyadjoint, so a gradient through it would be wrong. "
            "If its result depends on no control, call it inside `with stop_annotating():`."
            + f" {way_out}".rstrip()
        )


def made_from(constant: T, value: Any) -> T:
    """Return a ``Constant``, and note the value that it was made of if pyadjoint follows that."""
    if isinstance(value, AdjFloat):
        _origins[constant] = value
    return constant


def origin(constant: Any) -> Any:
    """Return the ``AdjFloat`` that a ``Constant`` was made of, or else the ``Constant``."""
    return _origins.get(constant, constant)


def from_firedrake_adjoint(module: str) -> Any:
    """Import a module of ``firedrake.adjoint``, and keep the tape that this would replace."""
    tape, imported = get_working_tape(), import_module(f"firedrake.adjoint.{module}")
    if tape is not None:
        set_working_tape(tape)
    return imported
