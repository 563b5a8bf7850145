import faulthandler
import gc
import os
import shutil
import signal
import subprocess
import tempfile
from pathlib import Path

import pytest
from hypothesis import settings
from mpi4py import MPI

#: Seconds after which a parallel test counts as hung.
PATIENCE = int(os.environ.get("FIREFRAC_TEST_PATIENCE", 240))
#: The rank that alone collects garbage, and does so all the time, if there is to be one.
COLLECTING_RANK = os.environ.get("FIREFRAC_TEST_COLLECTING_RANK")
STDERR = pytest.StashKey[int]()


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


def pytest_configure(config):
    config.stash[STDERR] = os.dup(2)  # before tests have it captured


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """End a parallel test that hangs. Rank k prints its stack k seconds after the first."""
    comm = MPI.COMM_WORLD
    if comm.size == 1:
        return (yield)
    faulthandler.dump_traceback_later(PATIENCE + comm.rank, file=item.config.stash[STDERR])
    signal.alarm(PATIENCE + comm.size + 2)
    try:
        return (yield)
    finally:
        signal.alarm(0)
        faulthandler.cancel_dump_traceback_later()


def pytest_collection_finish():
    if COLLECTING_RANK is None or MPI.COMM_WORLD.size == 1:
        return
    if MPI.COMM_WORLD.rank != int(COLLECTING_RANK):
        gc.disable()
        return
    gc.collect()
    gc.freeze()  # so that full collections are quick, and Python makes them often
    gc.collect()
    gc.set_threshold(200, 2, 2)


@pytest.fixture
def folder():
    """A temporary folder that is the same on all ranks."""
    comm = MPI.COMM_WORLD
    path = Path(comm.bcast(tempfile.mkdtemp() if comm.rank == 0 else None))
    yield path
    comm.barrier()
    if comm.rank == 0:
        shutil.rmtree(path)
