"""Cholesky factorisations of a pencil's terms, as many as fit in memory."""

from collections import OrderedDict, defaultdict
from functools import cached_property, partial
from math import log, log2
from typing import Any

import numpy as np
from firedrake import ConvergenceError
from mpi4py import MPI
from petsc4py import PETSc
from petsctools import get_external_packages

from ..meshes.cells import degree_of
from ..support.ownership import Owner
from ..support.parallel import anywhere, memory_per_rank
from .jacobi import Jacobi
from .lanczos import shifted_solutions
from .options import Options
from .pencil import Pencil

#: The share of a rank's memory that one pencil's factorisations may take by default.
MEMORY_SHARE = 0.2
#: The ratio of the factorised shifts, by dimension: it weighs a factorisation against CG's steps.
RUNGS = {1: 4.0, 2: 400.0, 3: 400.0}
#: CHOLMOD works in dense blocks from this many operations an entry. Below, they only slow solves.
DENSE_BLOCKS = 120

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


def cholesky(matrix: PETSc.Mat) -> PETSc.PC:
    """Return the Cholesky factorisation of a matrix, for :func:`set_up` to compute."""
    options = Options(None, "firefrac_factor_")
    # PETSc's threshold for pivots is absolute, and small cells have small entries.
    options.defaults = {"pc_type": "cholesky", "pc_factor_zeropivot": 0.0}
    if matrix.comm.size > 1:
        options.defaults["pc_factor_mat_solver_type"] = "mumps"
    elif "cholmod" in get_external_packages():
        options.defaults["pc_factor_mat_solver_type"] = "cholmod"
        options.defaults["mat_cholmod_supernodal_switch"] = DENSE_BLOCKS
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    pc = PETSc.PC().create(comm=matrix.comm)
    pc.setOptionsPrefix(options.prefix)
    pc.setOperators(matrix)
    with options.inserted():
        pc.setFromOptions()
    return pc


def set_up(pc: PETSc.PC, comm: MPI.Comm) -> None:
    """Factorise what a factorisation's matrix holds now. Raise on all ranks if any cannot."""
    try:
        pc.setUp()
        failed = bool(pc.getFailedReason())
    except PETSc.Error:
        failed = True
    if anywhere(comm, failed):
        raise ConvergenceError("A parametric problem's matrix could not be factorised.")


def negative_eigenvalues(matrix: PETSc.Mat, comm: MPI.Comm) -> int:
    """Return how many of a symmetric matrix's are not positive, from a factorisation's pivots."""
    options = Options(None, "firefrac_inertia_")
    # MUMPS counts all pivots only if it keeps the last block from ScaLAPACK.
    options.defaults = {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
    options.defaults |= {"mat_mumps_icntl_13": 1, "mat_mumps_icntl_14": 200}
    options.defaults["mat_mumps_icntl_24"] = 1  # which PETSc asks for, to count null pivots
    matrix.setOption(PETSc.Mat.Option.SPD, False)
    with Owner() as owner, options.inserted():
        pc = owner.own(PETSc.PC().create(comm=matrix.comm))
        pc.setOptionsPrefix(options.prefix)
        pc.setOperators(matrix)
        pc.setFromOptions()
        set_up(pc, comm)
        # Only the first rank is told.
        return comm.allreduce(sum(owner.own(pc.getFactorMatrix()).getInertia()[:2]), op=MPI.MAX)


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
        self.kept: OrderedDict[Term, PETSc.PC] = OrderedDict()
        self.fill = _fill(pencil.space)

    @property
    def cost(self) -> float:
        """About how many multigrid cycles one factorisation costs."""
        return self.fill**2 / 2000 if self.pencil.operator.dim == 3 else self.fill / 4

    @cached_property
    def capacity(self) -> int:
        """How many fit. All ranks ask for it together."""
        return capacity(self.pencil.space, self._memory)

    def inverse(self, c: float, b: float) -> PETSc.PC:
        """Return the inverse of c M + b K, which is valid until the next call."""
        if (c, b) not in self.kept:
            self.kept[c, b] = self._factorise(c, b)
        self.kept.move_to_end((c, b))
        return self.kept[c, b]

    def solve(self, c: float, b: float, load: np.ndarray) -> np.ndarray:
        """Return (c M + b K)^-1 load."""
        return self.pencil.assembled().solved(self.inverse(c, b), c, b, load)

    @PETSc.Log.EventDecorator("firefrac.factorise")
    def _factorise(self, c: float, b: float) -> PETSc.PC:
        source = self.pencil.assembled().combination(c, b)
        if len(self.kept) >= max(self.capacity, 1):
            pc = self.kept.popitem(last=False)[1]  # whose ordering and memory serve again
            matrices = pc.getOperators()
            source.copy(matrices[0], PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        else:
            matrices = (source.duplicate(copy=True),)
            pc = self.own(cholesky(*matrices))
        for matrix in matrices:
            matrix.destroy()  # the factorisation holds the only reference, so it goes with that
        try:
            set_up(pc, self.pencil.comm)
        except ConvergenceError:
            self.release(pc)
            raise
        return pc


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
