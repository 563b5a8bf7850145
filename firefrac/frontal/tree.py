"""The fronts of a dissection, and passes up and down their tree.

A front is a dense matrix of the nodes that a group eliminates, and of its *border*: the later nodes
that those are coupled to. The first rank of a group of ranks has its front.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5

from ..support.parallel import raising_together
from .pattern import BEYOND, Pattern


class Child(NamedTuple):
    """Where the border of a front lies in the next one, and the other rank that has it, if any."""

    places: np.ndarray
    rank: int | None = None


class Front(NamedTuple):
    """A front of ``width`` nodes, of which the first are its ``pivots``.

    Attributes
    ----------
    nodes
        The places of its first nodes, whose loads and values it is the one to hold.
    entries, rows, columns
        Those of the pattern that it assembles, and where.
    """

    width: int
    pivots: int
    children: list[Child]
    nodes: slice = slice(0, 0)
    entries: slice = slice(0, 0)
    rows: np.ndarray = np.zeros(0, dtype=int)
    columns: np.ndarray = np.zeros(0, dtype=int)


@contextmanager
def _messages(comm: MPI.Comm) -> Iterator[pkl5.Intracomm]:
    """Yield a communicator that has no messages of the user's, and no limit to their size."""
    own = pkl5.Intracomm(comm.Dup())
    try:
        yield own
    finally:
        own.Free()


class _Guarded:
    """A step that returns ``None`` once it has failed, or if another has, so that a pass ends."""

    def __init__(self, step: Callable[..., Any]) -> None:
        self._step = step
        self._failure: Exception | None = None

    def __call__(self, index: int, given: Any, whole: bool) -> Any:
        try:
            return self._step(index, given) if whole and not self._failure else None
        except Exception as error:
            self._failure = error
            return None

    def finish(self, comm: MPI.Comm) -> None:
        with raising_together(comm):
            if self._failure:
                raise self._failure


class Tree:
    """This rank's ``fronts`` of a pattern, each after its children."""

    def __init__(self, pattern: Pattern) -> None:
        self.pattern, self.comm, rank = pattern, pattern.comm, pattern.comm.rank
        self.fronts = list(self._own_fronts())
        self._parent = rank & (rank - 1) if rank else None
        shared = pattern.heights == BEYOND
        border = pattern.numbers[shared], pattern.rounds[shared]
        with _messages(self.comm) as comm:
            for turn in range(1, (comm.size - 1).bit_length() + 1):
                if rank % 2**turn:
                    comm.send(border, rank - 2 ** (turn - 1))
                    break
                if (other := rank + 2 ** (turn - 1)) < comm.size:
                    border = self._join(border, comm.recv(source=other), other, turn)

    def _own_fronts(self) -> Iterator[Front]:
        pattern, borders = self.pattern, list[np.ndarray]()
        depth, count = pattern.depth, len(pattern.numbers)
        groups = [
            (last, height)
            for last in range(2**depth)
            for height in range(((last + 1) & -(last + 1)).bit_length())
        ]
        inner = np.count_nonzero(pattern.heights != BEYOND)
        keys = (pattern.lasts * BEYOND + pattern.heights)[:inner]
        # The last front holds the nodes that other ranks share, too.
        starts = np.append(np.searchsorted(keys, np.array(groups) @ [BEYOND, 1]), count)
        spans = pairwise(starts.tolist()), pairwise(np.searchsorted(pattern.rows, starts).tolist())
        for (_, height), (start, end), held in zip(groups, *spans):
            entries, below = slice(*held), [borders.pop() for _ in range(2 * bool(height))][::-1]
            columns = pattern.columns[entries]
            nodes = np.unique(np.concatenate([np.arange(start, end), columns, *below]))
            pivots = min(end, inner) - start
            borders.append(nodes[pivots:])
            children = [Child(nodes.searchsorted(border)) for border in below]
            where = pattern.rows[entries] - start, nodes.searchsorted(columns)
            yield Front(len(nodes), pivots, children, slice(start, end), entries, *where)

    def _join(self, own: Any, given: Any, rank: int, turn: int) -> tuple[np.ndarray, np.ndarray]:
        """Add the front of two borders, each its nodes' numbers and rounds. Return its own."""
        numbers, index = np.unique(np.append(own[0], given[0]), return_inverse=True)
        rounds = np.full(len(numbers), BEYOND)
        np.minimum.at(rounds, index, np.append(own[1], given[1]))
        # The nodes keep the order in which they come, so that most stay beside their neighbours.
        order = np.lexsort((np.unique(index, return_index=True)[1], rounds > turn))
        near, far = np.split(np.argsort(order)[index], [len(own[0])])
        pivots = int(np.count_nonzero(rounds <= turn))
        self.fronts.append(Front(len(order), pivots, [Child(near), Child(far, rank)]))
        return numbers[order[pivots:]], rounds[order[pivots:]]

    def upward(self, step: Callable[[int, list[np.ndarray]], np.ndarray]) -> None:
        """Call ``step(index, results of its children)`` for each front. All ranks raise if any."""
        guarded, stack = _Guarded(step), list[Any]()
        with _messages(self.comm) as comm:
            for index, front in enumerate(self.fronts):
                given = [
                    stack.pop() if rank is None else comm.recv(source=rank)
                    for _, rank in reversed(front.children)
                ][::-1]
                stack.append(guarded(index, given, all(x is not None for x in given)))
            if self._parent is not None:
                comm.send(stack.pop(), self._parent)
        guarded.finish(self.comm)

    def downward(self, step: Callable[[int, Any], list[np.ndarray]], top: np.ndarray) -> None:
        """Call ``step(index, what its parent gave it)``, which returns what to give its children.

        The last front of all is given ``top``.
        """
        guarded = _Guarded(step)
        with _messages(self.comm) as comm:
            stack = [top if self._parent is None else comm.recv(source=self._parent)]
            for index, front in reversed(list(enumerate(self.fronts))):
                given = stack.pop()
                parts = guarded(index, given, given is not None) or [None, None]
                for (_, rank), part in zip(front.children, parts):
                    if rank is None:
                        stack.append(part)
                    else:
                        comm.send(part, rank)
        guarded.finish(self.comm)
