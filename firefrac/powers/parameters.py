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


class Moment:
    """A place on the working tape. Clearing a tape makes it another one."""

    def __init__(self) -> None:
        tape = get_working_tape()
        self._blocks = None if tape is None else weakref.ref(tape.get_blocks())
        self._length = 0 if tape is None else len(tape.get_blocks())

    def is_on_this_tape(self) -> bool:
        """Return whether the working tape is still the same."""
        return self._blocks is not None and self._blocks() is get_working_tape().get_blocks()

    def written_since(self) -> set[int]:
        """Return the ``id`` of each object that the working tape has seen written to since."""
        blocks = get_working_tape().get_blocks()[self._length * self.is_on_this_tape() :]
        return {id(variable.output) for block in blocks for variable in block.get_outputs()}


class Snapshot:
    """Checksums of some of the user's Functions and Constants."""

    def __init__(self, comm: MPI.Comm, items: Named) -> None:
        self._comm, self._items, self._moment = comm, items, Moment()
        self._checksums = [checksums([item]) for item, _ in items]

    def changed(self) -> str | None:
        """Return the name of one that has other values now. All ranks call this together."""
        names = [n for (i, n), then in zip(self._items, self._checksums) if checksums([i]) != then]
        return min(self._comm.allreduce(names), default=None)

    def rewritten(self) -> str | None:
        """Return the name of one that a step on the tape has set since, if only to its values."""
        written = self._moment.written_since()
        return next((n for i, n in self._items if id(internals.whole_of(i)) in written), None)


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
    _tied: Moment | None = None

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
        if self._tied is None or not self._tied.is_on_this_tape():
            refuse_change(self._made_of.changed() or self._made_of.rewritten())
            self._source().record(self)
            self._tied = Moment()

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
