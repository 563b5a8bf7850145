"""All terms' solves."""

from collections.abc import Callable
from itertools import compress
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ..rational import Scheme
from ..support import interrupts
from ..support.parallel import raising_together, total
from ..support.reporting import Reporter
from .backend import Backend, System
from .basis import Basis
from .ensemble import Members
from .jacobi import mass_dominates
from .pencil import Pencil
from .skeleton import ROUNDING, all_terms, find_skeleton


class TermSolutions(NamedTuple):
    """The solutions of a scheme's terms: that of term ``l`` is ``coordinates[:, l] @ vectors``.

    A last column is the L2 projection of the data, which the scheme's constant multiplies. Each is
    as accurate as its weight calls for, and no more.
    """

    scheme: Scheme
    vectors: np.ndarray
    coordinates: np.ndarray

    def term(self, index: int) -> np.ndarray:
        """Return one term's solution."""
        return self.coordinates[:, index] @ self.vectors

    def sum(self) -> np.ndarray:
        """Return the scheme's weighted sum."""
        return self.coordinates @ all_terms(self.scheme)[0] @ self.vectors


class ParametricSolver:
    """Solves a pencil's systems, each from its Galerkin solution among the solutions before it."""

    def __init__(
        self,
        pencil: Pencil,
        backend: Backend,
        members: Members | None = None,
        reporter: Reporter | None = None,
    ) -> None:
        self.pencil, self.backend, self.basis = pencil, backend, Basis(pencil)
        self.members = members or Members(pencil.operator.mesh)
        self.reporter = reporter or Reporter(pencil.comm, verbose=False)

    def solve_terms(
        self,
        c: np.ndarray,
        b: np.ndarray,
        load: np.ndarray | Callable[[int], np.ndarray],
        tolerances: np.ndarray,
        relative: np.ndarray | float = ROUNDING,
        new: bool = False,
    ) -> np.ndarray:
        """Solve (c M + b K) x = load for each term, to L2 errors of ``tolerances`` or ``relative``.

        Return the solutions' coordinates in ``self.basis``, as columns. ``load`` may be a function
        of the term's index. If it is ``new``, the solutions so far say little of its own.
        """
        members, basis, known = self.members, self.basis, len(self.basis)
        # A term's cost follows the digits that it needs, and Jacobi is far cheaper than a V-cycle.
        slack = np.log10(np.maximum(tolerances, 1e-300))
        costs = (2 + slack.max(initial=-300) - slack) * np.where(
            mass_dominates(self.pencil, c, b), 0.3, 1
        )
        mine = np.flatnonzero(members.share(costs) == members.across.rank).tolist()
        size = self.backend.batch_size
        found: dict[int, np.ndarray] = {}
        interrupts.poll(members.world)
        with raising_together(members.across):
            starts = {}
            if new and not callable(load) and self.pencil.size:
                guesses = self.backend.guesses(c[mine], b[mine], load, tolerances[mine])
                starts = {mine[place]: guesses.pop(place) for place in list(guesses)}
            for batch in self.reporter.progress(
                [mine[i : i + size] for i in range(0, len(mine), size)], "solves"
            ):
                if members.across.size == 1:  # members have unlike numbers of batches
                    interrupts.poll(members.world)
                loads = [load(index) if callable(load) else load for index in batch]
                found |= zip(
                    batch,
                    self._solve_batch(
                        c[batch],
                        b[batch],
                        loads,
                        tolerances[batch],
                        np.broadcast_to(relative, c.shape)[batch],
                        [starts.pop(index, None) for index in batch],
                    ),
                )
        if members.across.size > 1:
            found = self._pool(found, known)
        coordinates = np.zeros((len(basis), len(c)))
        for index, column in found.items():
            coordinates[: len(column), index] = column
        return coordinates

    def _solve_batch(
        self,
        c: np.ndarray,
        b: np.ndarray,
        loads: list[np.ndarray],
        tolerances: np.ndarray,
        relatives: np.ndarray,
        starts: list[np.ndarray | None],
    ) -> list[np.ndarray]:
        basis = self.basis
        columns = [basis.galerkin(*term) for term in zip(c, b, loads)]
        if not self.pencil.size:
            return columns
        guesses = [column @ basis.vectors for column in columns]
        systems = [
            System(c[i], b[i], loads[i], guess.copy(), tolerances[i], relatives[i])
            for i, guess in enumerate(guesses)
        ]
        moved = [
            start is not None and self.pencil.norm(start - guess) > tolerance
            for start, guess, tolerance in zip(starts, guesses, tolerances)
        ]
        for system, start in compress(zip(systems, starts), moved):
            system.x[:] = start
        for i, changed in enumerate(self.backend.solve(systems)):
            if changed or moved[i]:
                columns[i] = np.concatenate(
                    [columns[i], np.zeros(len(basis) - len(columns[i])), [1]]
                )
                basis.append(self.pencil.remove_nullspace(systems[i].x - guesses[i]))
        return columns

    def _pool(self, found: dict[int, np.ndarray], known: int) -> dict[int, np.ndarray]:
        """Give every member all members' new vectors, in one order, and all their solutions."""
        basis, across = self.basis, self.members.across
        own = basis.vectors[known:].copy()
        pooled: dict[int, np.ndarray] = {}
        basis.truncate(known)
        for member, (count, columns) in enumerate(across.allgather((len(own), found))):
            gap = np.zeros(len(basis) - known)
            pooled |= {i: np.concatenate([y[:known], gap, y[known:]]) for i, y in columns.items()}
            for row in range(count):
                vector = own[row] if member == across.rank else np.empty(own.shape[1])
                across.Bcast(vector, root=member)
                basis.append(vector)
        return pooled

    @PETSc.Log.EventDecorator("firefrac.solves")
    def solve_scheme(
        self, scheme: Scheme, load: np.ndarray, norm: float, lambda0: float, error: float
    ) -> TermSolutions:
        """Solve a scheme's terms, so that their weighted sum has an L2 error of about ``error``.

        ``norm`` is the L2 norm of the data that ``load`` integrates.
        """
        pencil = self.pencil
        # Rounding reaches the lowest modes by the data's L1 norm, which a point source keeps small.
        volume = total(pencil.comm, pencil.mass_diagonal[: pencil.count])
        spread = total(pencil.comm, abs(load[: pencil.count])) / np.sqrt(volume)
        gain = abs(scheme(lambda0))
        floor = ROUNDING * gain * min(norm, spread)
        error = self.members.agree(max(error, floor))
        loss = self.members.agree(
            max(min(error, min(self.backend.accuracy, 1) * gain * norm), floor)
        )
        skeleton = self.members.agree(
            find_skeleton(
                scheme,
                lambda0,
                pencil.upper,
                loss / norm if norm else np.inf,
                pencil.operator.singular,
            )
        )
        # The terms' errors are nearly orthogonal, so they add in squares.
        tolerances = error / (np.sqrt(len(skeleton.influences)) * skeleton.influences)
        coordinates = self.solve_terms(
            skeleton.reactions, skeleton.diffusions, load, tolerances, new=True
        )
        return TermSolutions(scheme, self.basis.vectors, coordinates @ skeleton.expansion)
