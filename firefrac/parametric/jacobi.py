"""The diagonal as a preconditioner, which is enough for terms that are mostly mass."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from .backend import Preconditioner
from .pencil import Pencil


def mass_dominates(pencil: Pencil, c: Any, b: Any) -> Any:
    """Return whether Jacobi is enough for c M + b K."""
    return b * pencil.ratio < 10 * c


class Jacobi(Preconditioner):
    """The inverse of the diagonal. Subclasses leave it the terms for which it suffices."""

    def __init__(self, pencil: Pencil) -> None:
        super().__init__()
        self.pencil = pencil

    def suffices(self, c: Any, b: Any) -> Any:
        """Return whether the diagonal alone serves a term."""
        return mass_dominates(self.pencil, c, b)

    def select(self, c: float, b: float) -> PETSc.Mat:
        pencil, self.alone = self.pencil, self.suffices(c, b)
        self._scales = ~pencil.fixed / (c * pencil.mass_diagonal + b * pencil.stiffness_diagonal)
        return pencil.combination(c, b)

    def understatement(self, c: float, b: float) -> float | None:
        """Return about how many times it understates the roughest error, or the smoothest."""
        pencil = self.pencil
        if not self.suffices(c, b):
            return None
        return max(1 / pencil.mass_floor, (1 + b * pencil.ratio / c) / 2)

    def apply(self, residual: PETSc.Vec, correction: PETSc.Vec) -> None:
        np.multiply(self._scales, residual.array_r, out=correction.array)
