"""What solves single parametric problems, and what preconditions them."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ..support.ownership import Owner


class System(NamedTuple):
    """(c M + b K) x = load, to be solved in place from the guess in ``x``.

    It is solved once the L2 error is about ``tolerance``, or ``relative`` times the norm of ``x``.
    """

    c: float
    b: float
    load: np.ndarray
    x: np.ndarray
    tolerance: float
    relative: float


class Backend(Owner, ABC):
    """A solver of the systems of one pencil."""

    #: How many systems it takes at a time.
    batch_size = 1
    #: The relative accuracy that it gives unasked, so that nothing else should spoil it.
    accuracy = np.inf

    @abstractmethod
    def solve(self, systems: Sequence[System]) -> list[bool]:
        """Solve the systems, and return whether each guess had to be changed."""

    def guesses(
        self, c: np.ndarray, b: np.ndarray, load: np.ndarray, tolerances: np.ndarray
    ) -> dict[int, np.ndarray]:
        """Return close guesses for those of some terms that are cheaper to solve together."""
        return {}


class Preconditioner(Owner, ABC):
    """An approximate inverse of c M + b K, for one c and b at a time."""

    #: Whether all cells are alike to it, so that no few modes can be left behind among the others.
    uniform = False

    @abstractmethod
    def select(self, c: float, b: float) -> PETSc.Mat:
        """Become the preconditioner of c M + b K, and return that matrix."""

    @abstractmethod
    def apply(self, residual: PETSc.Vec, correction: PETSc.Vec) -> None:
        """Apply the selected preconditioner."""

    def understatement(self, c: float, b: float) -> float | None:
        """Return how many times an error may exceed its correction, if theory tells."""
        return None

    def view(self, viewer: PETSc.Viewer) -> None:
        """Describe the preconditioner, for ``ksp_view``."""
        viewer.printfASCII(f"  {type(self).__name__}\n")
