import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest
from hypothesis import settings
from mpi4py import MPI


def forget_mpi_singleton():
    """Unset what Open MPI sets behind Python's back, or the mpiexec of a parallel test fails."""
    listing = subprocess.run(["env", "-0"], capture_output=True, check=True).stdout
    for name in (entry.split(b"=")[0] for entry in listing.split(b"\0")):
        if name.startswith((b"OMPI_", b"ORTE_", b"PMIX_", b"PRTE_")) and name not in os.environb:
            os.unsetenv(name)


if MPI.COMM_WORLD.size == 1:
    forget_mpi_singleton()
os.environ["MPLBACKEND"] = "agg"
settings.register_profile("quick", derandomize=True, deadline=None, database=None, max_examples=15)
settings.load_profile("quick")


@pytest.fixture
def folder():
    """A temporary folder that is the same on all ranks."""
    comm = MPI.COMM_WORLD
    path = Path(comm.bcast(tempfile.mkdtemp() if comm.rank == 0 else None))
    yield path
    comm.barrier()
    if comm.rank == 0:
        shutil.rmtree(path)
