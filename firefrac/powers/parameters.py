"""An operator's copies of its data, and how they are tied to that data on a tape.

An operator stays as it was made, so forms and blocks hold copies of its data. One block on each
tape says where a copy came from. If a tape annotates when the operator is made, the block is added
then. Otherwise it is added at the first use, provided that the data is still what it was.
"""

import weakref
from collections.abc import Callable
from typing import Any

from firedrake import Function
from mpi4py import MPI
from pyadjoint import annotate_tape, get_working_tape
from pyadjoint.block_variable import BlockVariable

from ..problem.statement import checksums
from ..support import internals
from .links import GuardedBlock, Named


class Snapshot:
    """The values of some of the user's Functions and Constants, and their versions on tapes."""

    def __init__(self, comm: MPI.Comm, items: Named) -> None:
        self._comm, self._items = comm, items
        self._checksums = [checksums([item]) for item, _ in items]
        # A version that was kept alive would keep its value of the time, for all later tapes.
        self._versions = [weakref.ref(_version(item)) for item, _ in items]

    def changed(self) -> str | None:
        """Return the name of one that has other values now. All ranks call this together."""
        names = [n for (i, n), then in zip(self._items, self._checksums) if checksums([i]) != then]
        return min(self._comm.allreduce(names), default=None)

    def rewritten(self) -> str | None:
        """Return the name of one that a step on the tape has set since, if only to its values."""
        for (item, name), then in zip(self._items, self._versions):
            if (now := _version(item)) is not then():
                if any(now in block.get_outputs() for block in get_working_tape().get_blocks()):
                    return name
        return None


def _version(item: Any) -> BlockVariable:
    return (internals.whole_of(item) if isinstance(item, Function) else item).block_variable


def refuse_change(name: str | None) -> None:
    """Raise if something has changed that a tape would take for what an operator was made of."""
    if name is not None:
        raise ValueError(
            f"{name} has changed since the operator or field was made, which stays as it was. A "
            "tape would take the one for the other: make a new operator, or give it a copy."
        )


class _Lasting(BlockVariable):
    """A block variable whose value no checkpoint schedule can drop.

    Without one, Firedrake's blocks would take the operator as it was made, whatever the replay.
    """

    @property
    def checkpoint(self) -> Any:
        return super().checkpoint

    @checkpoint.setter
    def checkpoint(self, value: Any) -> None:
        if value is not None:
            BlockVariable.checkpoint.fset(self, value)


class Parameter(Function):
    """A copy of some data, which a tape derives from the data as it was at the time."""

    _source: Callable[[], GuardedBlock] | None = None
    #: The blocks of the tape that it is tied on. Clearing a tape gives it another list of them.
    _tied: weakref.ref[Any] | None = None

    @classmethod
    def of(
        cls,
        value: Function,
        source: Callable[[], GuardedBlock],
        data: Snapshot,
        placement: Snapshot | None = None,
    ) -> "Parameter":
        """Return a copy of a value, which the block ``source()`` makes of some data.

        A ``placement`` must hold at every taped use, since a replay moves the mesh itself.
        """
        self = cls(value.function_space(), val=value.dat.data_ro_with_halos.copy())
        self._source, self._made_of, self._placement = source, data, placement
        return self

    def tie(self) -> None:
        """Put its source on the tape that is annotating, unless it is there."""
        if self._source is None or not annotate_tape():
            return
        if self._placement is not None:
            refuse_change(self._placement.changed())
        blocks = get_working_tape().get_blocks()
        if self._tied is None or self._tied() is not blocks:
            refuse_change(self._made_of.changed() or self._made_of.rewritten())
            self._source().record(self)
            self._tied = weakref.ref(blocks)

    @property
    def block_variable(self) -> Any:
        """What a block that uses it depends on. A form may outlive the tape that it was made on."""
        self.tie()
        return super().block_variable

    @block_variable.setter
    def block_variable(self, variable: Any) -> None:
        Function.block_variable.fset(self, variable)

    def create_block_variable(self) -> BlockVariable:
        """Return a new version of it."""
        self.block_variable = variable = _Lasting(self)
        return variable

    def copy(self, deepcopy: bool = False) -> Function:
        """Return a deep copy. Firedrake's adjoint solvers write to the shallow ones they make."""
        return Function(self.function_space(), val=self.dat.data_ro_with_halos.copy())
