"""Which lower bound to use, and when to pay for it."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..data.elliptic import EllipticOperator
from ..meshes.cells import cell_count
from ..meshes.refinement import can_refine, refine_mesh
from ..parametric.backend import Backend
from ..parametric.pencil import AssembledPencil, RoundingError
from ..rational import checks
from ..support.parallel import anywhere
from .lowest import lowest_eigenvalue
from .nonconforming import nonconforming_bound
from .shapes import shape_bound

#: A sharp bound is at least this share of the first eigenvalue.
SHARPNESS = 0.7
#: A mesh of more cells than this, by dimension, is not refined to sharpen the bound.
MAX_CELLS = {1: 100_000, 2: 60_000, 3: 15_000}
#: Up to this many dofs, a sharp bound costs too little for ``solve`` to do without it.
SMALL_SPACE = 10_000
#: The bound from the shape takes the least diffusion, so it may be this many times too low.
MAX_CONTRAST = 100


def _ritz_value(operator: EllipticOperator, accuracy: float) -> float:
    """Return an upper bound of the first eigenvalue."""
    with AssembledPencil(operator) as pencil:
        return lowest_eigenvalue(pencil, accuracy).upper


@PETSc.Log.EventDecorator("firefrac.setup")
def _sharp_bound(operator: EllipticOperator, proven: bool = False) -> float:
    """Refine a copy of the mesh until a lower and an upper bound are close."""
    (lower, exact), upper = shape_bound(operator, turn=True), np.inf
    while not exact:
        try:
            upper, mesh = min(upper, _ritz_value(operator, 1e-2)), operator.mesh
            if lower >= SHARPNESS * upper:
                break
            bound, constants = nonconforming_bound(operator, proven)
        except RoundingError:
            if not lower:
                raise
            break
        lower = max(lower, bound)
        refinable = cell_count(mesh) <= MAX_CELLS[operator.dim] and can_refine(mesh)
        if lower >= SHARPNESS * upper or not refinable:
            break
        marked = _too_coarse(operator, constants * upper)
        operator = operator.on(refine_mesh(mesh, marked, frame=operator.geometry.frame))
    if not lower:
        raise ValueError(
            "No lower bound of the spectrum was found, since the mesh does not resolve the "
            "reaction or the Robin coefficient: pass one as lambda0."
        )
    return float(lower)


def proven_bound(operator: EllipticOperator) -> float:
    """Return a bound that rests on no estimate, for coefficients that are constant on each cell."""
    return _sharp_bound(operator, proven=True)


def _too_coarse(operator: EllipticOperator, losses: np.ndarray) -> np.ndarray:
    """Flag the edges whose halving should bring the bounds closer, given what each cell costs."""
    cells = losses > 0.1
    robin = [coefficient.roughness for coefficient in operator.robin]
    for roughness in (operator.diffusion.roughness, operator.reaction.roughness, *robin):
        if roughness is not None:
            cells |= roughness.rough
    if not anywhere(operator.comm, cells):
        cells[:] = True
    return ~operator.geometry.short & cells[:, None]


class SpectralBound:
    """The user's ``lambda0``, or bounds that are found when they are first needed.

    Attributes
    ----------
    proven
        The best :func:`proven_bound` that has been found, on this mesh or a coarser one.
    """

    def __init__(self, operator: EllipticOperator, lambda0: Any) -> None:
        self.operator, self._least, self.proven = operator, operator.diffusion.least, 0.0
        self.given = self.known = None if lambda0 is None else checks.eigenvalue("lambda0", lambda0)
        if self.given is not None and self.given > shape_bound(operator)[0] * (1 + 1e-9):
            lower, exact = shape_bound(operator)
            self.refute(lower if exact else _ritz_value(operator, 1e-2))

    def on(self, operator: EllipticOperator) -> "SpectralBound":
        """Return the bound for the same operator on a refined mesh."""
        bound = copy.copy(self)
        bound.operator = operator
        # A Function of another mesh is seen better on each, and may prove softer than it seemed.
        if operator.diffusion.least < 0.8 * self._least:
            bound = SpectralBound(operator, self.given)
        return bound

    def refute(self, upper: float) -> None:
        """Raise if the user's bound lies above an upper bound of the first eigenvalue."""
        if self.given is not None and self.given > upper * (1 + 1e-6):
            raise ValueError(
                f"lambda0={self.given:.7g} is too high, since L has an eigenvalue of at most "
                f"{upper:.7g}: pass a lower bound, or leave lambda0 out."
            )

    def sharp(self) -> float:
        """Return the user's bound, or the sharpest that can be found."""
        if self.known is None:
            self.known = _sharp_bound(self.operator)
        return self.known

    def quick(self, pencil: AssembledPencil, backend: Callable[[], Backend]) -> float:
        """Return a bound that costs no more than a solve on a large mesh.

        On a small mesh, that is the sharp one.
        """
        if pencil.size <= SMALL_SPACE:
            return self.sharp()
        if (bound := self._cheap()) is not None:
            return bound
        # Where the mesh locks, or hides a soft part, its own spectrum starts far too high.
        roughness = self.operator.diffusion.roughness
        hidden = roughness is not None and anywhere(pencil.comm, roughness.softening < 0.5)
        if hidden or self.operator.geometry.typical_skew > 2:
            return self.sharp()
        return self.discrete(pencil, backend)

    def _cheap(self) -> float | None:
        """Return a good bound that takes no solve, if there is one."""
        if self.known is not None:
            return self.known
        operator, diffusion = self.operator, self.operator.diffusion
        bound, exact = shape_bound(operator)
        even = (
            diffusion.field.constant() is not None
            or diffusion.most <= MAX_CONTRAST * diffusion.least
        )
        return (
            bound
            if exact or (operator.enclosed and even and bound > operator.reaction.least)
            else None
        )

    def discrete(self, pencil: AssembledPencil, backend: Callable[[], Backend]) -> float:
        """Return a bound of a pencil's own spectrum, which lies above that of L.

        Where the shape gives no good one, it is half of the pencil's first eigenvalue.
        """
        if (bound := self._cheap()) is not None:
            return bound
        lowest = lowest_eigenvalue(pencil, 0.1, backend()).lower
        if not np.isfinite(lowest):
            return 1.0  # an empty space has any bound
        return max(shape_bound(self.operator)[0], lowest / 2)
