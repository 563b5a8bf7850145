"""Cholesky factorisations by PETSc: CHOLMOD's on one rank, and MUMPS's on several."""

import numpy as np
from firedrake import ConvergenceError
from mpi4py import MPI
from petsc4py import PETSc
from petsctools import get_external_packages

from ..support.ownership import Owner
from ..support.parallel import anywhere
from .options import Options

#: CHOLMOD works in dense blocks from this many operations an entry. Below, they only slow solves.
DENSE_BLOCKS = 100
#: The percentages by which MUMPS's workspace exceeds its forecast, each tried if the last fell
#: short. What it needs depends on pivots, and on which rank is first to ask for work.
WORKSPACE_MARGINS = (50, 400, 3000)
#: What PETSc makes of too small a workspace, and of too small a buffer for messages.
_SHORT_OF_SPACE = PETSc.PC.FailedReason.FACTOR_OUTMEMORY, PETSc.PC.FailedReason.FACTOR_OTHER


def _options(comm: PETSc.Comm, ordered: bool) -> Options:
    options = Options(None, "firefrac_factor_")
    # PETSc's threshold for pivots is absolute, and small cells have small entries.
    options.defaults = {"pc_type": "cholesky", "pc_factor_zeropivot": 0.0}
    if comm.size > 1:
        options.defaults["pc_factor_mat_solver_type"] = "mumps"
    elif "cholmod" in get_external_packages():
        options.defaults["pc_factor_mat_solver_type"] = "cholmod"
        options.defaults["mat_cholmod_supernodal_switch"] = DENSE_BLOCKS
    if ordered:
        options.defaults |= {"pc_factor_mat_ordering_type": "natural", "mat_cholmod_nmethods": 1}
    return options


def _failure(pc: PETSc.PC) -> int:
    try:
        pc.setUp()
    except PETSc.Error:
        return PETSc.PC.FailedReason.SETUP_ERROR
    return pc.getFailedReason()


def _factorise(pc: PETSc.PC, matrix: PETSc.Mat, options: Options, comm: MPI.Comm) -> None:
    """Factorise what a matrix holds now. Raise on all ranks if any cannot."""
    pc.setOptionsPrefix(options.prefix)
    for margin in WORKSPACE_MARGINS:
        options.defaults["mat_mumps_icntl_14"] = margin
        with options.inserted():  # which CHOLMOD and MUMPS read only as they factorise
            pc.setOperators(matrix)
            pc.setFromOptions()
            failure = _failure(pc)
        if not anywhere(comm, bool(failure)):
            return
        if not anywhere(comm, failure in _SHORT_OF_SPACE):
            break
        pc.reset()
    raise ConvergenceError("A parametric problem's matrix could not be factorised.")


def negative_eigenvalues(matrix: PETSc.Mat, comm: MPI.Comm) -> int:
    """Return how many of a symmetric matrix's are not positive, from a factorisation's pivots."""
    options = Options(None, "firefrac_inertia_")
    # MUMPS counts all pivots only if it keeps the last block from ScaLAPACK.
    options.defaults = {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
    options.defaults["mat_mumps_icntl_13"] = 1
    options.defaults["mat_mumps_icntl_24"] = 1  # which PETSc asks for, to count null pivots
    matrix.setOption(PETSc.Mat.Option.SPD, False)
    with Owner() as owner:
        pc = owner.own(PETSc.PC().create(comm=matrix.comm))
        _factorise(pc, matrix, options, comm)
        # Only the first rank is told.
        return comm.allreduce(sum(owner.own(pc.getFactorMatrix()).getInertia()[:2]), op=MPI.MAX)


def dissection(matrix: PETSc.Mat) -> PETSc.IS | None:
    """Return a matrix's rows in the order of nested dissection, unless MUMPS is to find that."""
    if matrix.comm.size > 1 or "metis" not in get_external_packages():
        return None
    rows, columns = matrix.getOrdering("metisnd")
    columns.destroy()
    return rows


class Inverse(Owner):
    """The inverse of one matrix at a time. All have one pattern, and may have a given ``order``."""

    def __init__(self, comm: MPI.Comm, order: PETSc.IS | None = None) -> None:
        super().__init__()
        self._comm, self._order = comm, order
        self._rows = None if order is None else order.indices
        self._pc: PETSc.PC | None = None

    def factorise(self, matrix: PETSc.Mat) -> None:
        """Become the inverse of what a matrix holds now, whatever it is given to hold later.

        If it is the same matrix as before, and has no order, the analysis and memory serve again.
        """
        with Owner() as owner:
            order = self._order
            ordered = matrix if order is None else owner.own(matrix.permute(order, order))
            ordered.setOption(PETSc.Mat.Option.SPD, True)
            if self._pc is None:
                self._pc = self.own(PETSc.PC().create(comm=matrix.comm))
            self._pc.setReusePreconditioner(False)
            _factorise(self._pc, ordered, _options(matrix.comm, order is not None), self._comm)
            self._pc.setReusePreconditioner(True)
            self._pc.setOperators(matrix)  # which lets the ordered copy go

    def apply(self, load: PETSc.Vec, solution: PETSc.Vec) -> None:
        """Solve for a load."""
        assert self._pc is not None
        if self._rows is None:
            self._pc.apply(load, solution)
            return
        with Owner() as owner:
            ordered = owner.own(load.duplicate())
            np.take(load.array_r, self._rows, out=ordered.array)
            self._pc.apply(ordered, solution)
            solution.array[self._rows] = solution.array_r.copy()
