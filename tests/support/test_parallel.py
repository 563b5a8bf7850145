import gc

import pytest
from firedrake import COMM_WORLD
from helpers import zero_bc
from petsc4py import PETSc
from studies.domains import box


@pytest.mark.parallel(2)
def test_job_ends_although_only_one_rank_has_garbage_left():
    """Where that goes wrong, mpiexec hangs after this function has returned."""
    assert zero_bc(box(2, 4), 1, 0.5).lambda0 > 0
    stray = PETSc.Vec().create(comm=COMM_WORLD)
    if COMM_WORLD.rank:
        stray.destroy()
    del stray
    gc.collect()
