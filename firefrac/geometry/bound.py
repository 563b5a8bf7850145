"""A lower bound of the spectrum that holds on the true domain, and on each mesh of it."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from ..data.elliptic import EllipticOperator
from ..meshes.cells import cell_count
from ..parametric.backend import Backend
from ..parametric.pencil import AssembledPencil
from ..rational import checks
from ..spectrum.bounds import MAX_CELLS, SHARPNESS, SpectralBound
from ..spectrum.lowest import lowest_eigenvalue
from ..support.parallel import largest
from .fitting import refined_onto
from .gap import Gap

#: A mesh is close to its shapes if its first eigenvalue is within this share of theirs.
CLOSE = 0.06
#: A user's bound may have no room to spare, so for that a mesh must be this close.
SPARE = 1e-4
#: The most refinements of a copy that is to come close.
MAX_REFINEMENTS = 12


def _shifts(operator: EllipticOperator, gap: Gap, value: float) -> np.ndarray:
    """Return the share by which an eigenvalue would move, if all gaps were like each cell's.

    It is the more of what a slab of that eigenvalue and a ball of that curvature would show.
    """
    geometry, cells = operator.geometry, gap.contact.cells
    roots = (geometry.volumes / geometry.measures)[cells] ** (1 / operator.dim)
    wave = np.sqrt(max(value - operator.reaction.least, 0))
    return np.maximum(4 / np.pi * wave * gap.distances / roots, 16 * gap.bends**2)


def _true_bound(operator: EllipticOperator, gap: Gap) -> float:
    """Refine a copy of the mesh until it is close, and allow for what is left."""
    refinements = 0
    while True:
        bound, before = SpectralBound(operator, None).sharp(), refinements
        while True:
            mesh, shifts = gap.mesh, _shifts(operator, gap, bound / SHARPNESS)
            worst = max(largest(operator.comm, shifts), 0)
            large = cell_count(mesh) > MAX_CELLS[operator.dim]
            if worst <= CLOSE or large or refinements == MAX_REFINEMENTS:
                break
            marked = np.zeros(mesh.cell_set.size, dtype=bool)
            marked[gap.contact.cells] = shifts > CLOSE
            mesh, refinements = refined_onto(mesh, gap.pieces, 1, marked), refinements + 1
            operator, gap = operator.on(mesh), Gap(mesh, gap.pieces)
        if refinements == before:
            return bound / (1 + worst)


class ShapedBound(SpectralBound):
    """The bound for a mesh that stands for some shapes. A user's ``lambda0`` speaks of those."""

    def __init__(self, operator: EllipticOperator, gap: Gap, lambda0: Any) -> None:
        super().__init__(operator, None)
        self.gap, self._diffusion = gap, operator.diffusion.least
        self.given = None if lambda0 is None else checks.eigenvalue("lambda0", lambda0)
        self._true = self.given
        if self.given is not None:
            self._found(check=True)

    def with_gap(self, operator: EllipticOperator, gap: Gap) -> "ShapedBound":
        """Return the bound for the same operator on a refined mesh."""
        if operator.diffusion.least < 0.8 * self._diffusion:  # as in `on`
            return ShapedBound(operator, gap, self.given)
        bound = copy.copy(self)
        bound.operator, bound.gap, bound.known = operator, gap, None
        return bound

    def _shift(self, value: float) -> float:
        return max(largest(self.operator.comm, _shifts(self.operator, self.gap, value)), 0)

    def refute(self, upper: float) -> None:
        if self.given is not None and self.given > upper:
            super().refute(upper * (1 + self._shift(upper)) ** 2)

    def sharp(self) -> float:
        return self._found(check=False)

    def _found(self, check: bool) -> float:
        if self.known is None:
            if self._true is None:
                self._true = _true_bound(self.operator, self.gap)
            self.known = self._true
            # A mesh that reaches beyond the true domain has eigenvalues below the true ones.
            room = CLOSE if self.given is None else SPARE
            if check or self._shift(self._true / SHARPNESS) > room:
                with AssembledPencil(self.operator) as pencil:
                    lowest = lowest_eigenvalue(pencil, 2e-3)
                self.refute(lowest.upper)
                self.known = min(self.known, lowest.lower)
        return self.known

    def quick(self, pencil: AssembledPencil, backend: Callable[[], Backend]) -> float:
        return super().quick(pencil, backend) if self._true is None else self.sharp()
