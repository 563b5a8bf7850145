"""Cholesky factorisations of a pencil's terms, as many as fit in memory."""

from collections import OrderedDict, defaultdict
from functools import cached_property, partial
from math import log, log2
from typing import Any

import numpy as np
from firedrake import ConvergenceError
from petsc4py import PETSc

from ..meshes.cells import cell_count, degree_of
from ..support.ownership import Owner
from ..support.parallel import memory_per_rank
from .cholesky import Inverse, dissection
from .jacobi import Jacobi
from .lanczos import shifted_solutions
from .pencil import Pencil

#: The share of a rank's memory that one pencil's factorisations may take by default.
MEMORY_SHARE = 0.2
#: The ratio of the factorised shifts, by dimension: it weighs a factorisation against CG's steps.
RUNGS = {1: 4.0, 2: 400.0, 3: 400.0}
#: From this many cells, by dimension, it pays to find one good order for all factorisations.
DISSECTED_CELLS = {1: np.inf, 2: 15_000, 3: 1_000}

#: c and b.
Term = tuple[float, float]


def _fill(space: Any) -> float:
    """Return the entries in a factor's row, for nested dissection on the worst, compact domain."""
    size, degree = max(space.dim(), 2), degree_of(space)
    return (degree + 1, 5 * log2(size), 11 * size ** (1 / 3))[
        space.mesh().topological_dimension - 1
    ]


def factor_bytes(space: Any) -> float:
    """Return about how much one term's matrix and factor take, on all ranks together."""
    cells = (1.5, 2.5, 3.75)[space.mesh().topological_dimension - 1]
    return (12 * cells * space.finat_element.space_dimension() + 10 * _fill(space)) * space.dim()


def capacity(space: Any, memory: float | None = None) -> int:
    """Return how many factorisations fit in ``memory`` bytes a rank, or in the default share."""
    memory = MEMORY_SHARE * memory_per_rank(space.comm) if memory is None else memory
    return int(memory * space.comm.size // factor_bytes(space))


class Factorisations(Owner):
    """A store of factorisations, in which the least recently used make room.

    Attributes
    ----------
    kept
        The factorisations, the least recently used first.
    fill
        About how many entries a factor has in each row.
    """

    def __init__(self, pencil: Pencil, memory: float | None) -> None:
        super().__init__()
        self.pencil, self._memory = pencil, memory
        self.kept: OrderedDict[Term, Inverse] = OrderedDict()
        self.fill = _fill(pencil.space)

    @property
    def cost(self) -> float:
        """About how many multigrid cycles one factorisation costs."""
        return self.fill**2 / 2000 if self.pencil.operator.dim == 3 else self.fill / 4

    @cached_property
    def capacity(self) -> int:
        """How many fit. All ranks ask for it together."""
        return capacity(self.pencil.space, self._memory)

    @cached_property
    def _order(self) -> PETSc.IS | None:
        operator = self.pencil.operator
        if self.capacity < 2 or cell_count(operator.mesh) < DISSECTED_CELLS[operator.dim]:
            return None
        order = dissection(self.pencil.assembled().combination(1, 1))
        return None if order is None else self.own(order)

    def inverse(self, c: float, b: float) -> Inverse:
        """Return the inverse of c M + b K, which is valid until the next call."""
        if (c, b) not in self.kept:
            self.kept[c, b] = self._factorise(c, b)
        self.kept.move_to_end((c, b))
        return self.kept[c, b]

    def solve(self, c: float, b: float, load: np.ndarray) -> np.ndarray:
        """Return (c M + b K)^-1 load."""
        return self.pencil.assembled().solved(self.inverse(c, b), c, b, load)

    @PETSc.Log.EventDecorator("firefrac.factorise")
    def _factorise(self, c: float, b: float) -> Inverse:
        if len(self.kept) >= max(self.capacity, 1):
            factor = self.kept.popitem(last=False)[1]
        else:
            factor = self.own(Inverse(self.pencil.comm, self._order))
        try:
            factor.factorise(self.pencil.assembled().combination(c, b))
        except ConvergenceError:
            self.release(factor)
            raise
        return factor


class ShiftedFactorisations(Jacobi):
    """Preconditions each term by the factorisation of one with a nearby shift c / b.

    The two commute, so the shape of the cells plays no part, and a few factorisations serve all.
    """

    def __init__(self, factorisations: Factorisations) -> None:
        super().__init__(factorisations.pencil.assembled())
        self.factorisations = factorisations

    def _rung(self, shift: float) -> float:
        """Return the factorised shift that is nearest to one, on the scale log(shift + lambda0)."""
        bottom, operator = self.factorisations.pencil.bottom, self.pencil.operator
        ratio = RUNGS[operator.dim]
        height = ratio ** round(log(1 + shift / bottom, ratio))
        return bottom * (height - (0.9 if operator.singular else 1))

    def select(self, c: float, b: float) -> PETSc.Mat:
        if not self.suffices(c, b):
            self._inverse, self._scale = self.factorisations.inverse(self._rung(c / b), 1.0), 1 / b
        return super().select(c, b)

    def understatement(self, c: float, b: float) -> float | None:
        """Return the most of (lambda + rung) / (lambda + c / b) on the spectrum."""
        if self.suffices(c, b):
            return super().understatement(c, b)
        pencil = self.factorisations.pencil
        if pencil.operator.singular and not pencil.lower:
            return None  # the lowest rung may lie above the spectrum, whose bottom is a guess
        return 1.1 * max((pencil.bottom + self._rung(c / b)) / (pencil.bottom + c / b), 1)

    def solutions(
        self, c: np.ndarray, b: np.ndarray, load: np.ndarray, tolerances: np.ndarray
    ) -> dict[int, np.ndarray]:
        """Return about the solutions of the terms that need a factorisation, by their index."""
        served = defaultdict(list)
        found: dict[int, np.ndarray] = {}
        for term in np.flatnonzero(~self.suffices(c, b)).tolist():
            served[self._rung(c[term] / b[term])].append(term)
        for rung, terms in served.items():
            factors = np.array([self.understatement(c[i], b[i]) or 1 for i in terms])
            rows = shifted_solutions(
                self.pencil,
                partial(self.factorisations.solve, rung, 1.0),
                load,
                c[terms] / b[terms] - rung,
                tolerances[terms] * b[terms] / factors,
            )
            found |= zip(terms, rows / b[terms, None])
        return found

    def apply(self, residual: PETSc.Vec, correction: PETSc.Vec) -> None:
        if self.alone:
            super().apply(residual, correction)
        else:
            self._inverse.apply(residual, correction)
            correction.scale(self._scale)
