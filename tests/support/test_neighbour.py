"""firefrac does no harm to the program around it."""

import logging
import os
import subprocess
import time
import uuid

import pytest
from firedrake import COMM_WORLD, Constant, assemble, dx, norm
from helpers import checkerboard, command, environment, l2, run
from mpi4py import MPI
from studies.domains import box

import firefrac
from firefrac.support import parallel, reporting


def problem():
    return checkerboard(box(2, 4), 0.5)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("kind", [ValueError, KeyboardInterrupt, SystemExit, StopIteration])
def test_one_rank_s_error_in_a_callback_reaches_all(kind):
    def callback(solution):
        norm(solution.u)
        if COMM_WORLD.rank == COMM_WORLD.size - 1:
            raise kind("enough")

    with pytest.raises(kind, match="enough"):
        firefrac.adapt(problem(), 1e-2, callback=callback, verbose=False)
    assert COMM_WORLD.allreduce(1) == COMM_WORLD.size


def test_a_callback_that_strands_a_rank_aborts_the_job():
    script = """
import firedrake, firefrac, helpers, studies.domains as domains
firefrac.support.parallel.PATIENCE = 1

def callback(solution):
    if firedrake.COMM_WORLD.rank == 1:
        raise KeyError("my " + "mistake")
    firedrake.norm(solution.u)

firefrac.adapt(helpers.checkerboard(domains.box(2, 4), 0.5), 1e-2, callback=callback)
"""
    limited = environment() | {"MPIEXEC_TIMEOUT": os.environ.get("MPIEXEC_TIMEOUT", "600")}
    done = subprocess.run(
        command("-c", script, ranks=2), env=limited, capture_output=True, text=True
    )
    assert done.returncode == 1
    assert done.stderr.count("KeyError: 'my mistake'") == 1 and "in callback" in done.stderr
    assert "firefrac aborts the job: rank 1" in done.stderr


@pytest.mark.parallel(2)
def test_user_code_may_be_slow_and_leaves_no_communicator(monkeypatch):
    monkeypatch.setattr(parallel, "PATIENCE", 0)
    with parallel.running_user_code(COMM_WORLD):
        time.sleep(0.3 * COMM_WORLD.rank)
    monkeypatch.undo()

    class Unpicklable(Exception):
        pass

    # MPI copies this attribute to each duplicate, and deletes it when that is freed.
    comm, events = COMM_WORLD.Dup(), []
    key = MPI.Comm.Create_keyval(lambda *_: events.append(1) or 0, lambda *_: events.append(-1))
    comm.Set_attr(key, 0)
    with pytest.raises(RuntimeError if comm.rank else Unpicklable, match="mine"):
        with parallel.running_user_code(comm):
            if comm.rank == 0:
                raise Unpicklable("mine")
    assert events and sum(events) == 0
    comm.Free()


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "length, name", [(240, "run.h5"), (900, "é" * 120 + ".h5")], ids=["folder", "name"]
)
def test_long_paths(length, name, folder, monkeypatch):
    while (room := length - len(str(folder)) - 1) > 0:
        folder = folder / ("d" * min(room, 230))
    folder.mkdir(parents=True, exist_ok=True)
    monkeypatch.chdir(folder)
    first = firefrac.adapt(problem(), 2e-2, checkpoint=name)
    second = firefrac.adapt(problem(), 1e-2, checkpoint=name)
    assert second.history[:-1][: len(first.history)] == first.history
    assert l2(firefrac.load(name).u) == pytest.approx(l2(second.u))
    assert os.listdir() == [name]
    second.write("u.pvd")
    assert (folder / "u.pvd").stat().st_size


def test_import_leaves_logging_alone_and_needs_no_private_name():
    script = """
import logging, sys, firedrake

def state():
    return [(log.level, log.handlers[:]) for log in map(logging.getLogger, ("", "firefrac"))]

before, module = state(), sys.modules["firedrake.assemble"]
hidden = {name: vars(module).pop(name) for name in ("_make_global_kernel", "get_assembler")}
sys.modules["matplotlib.pyplot"] = None
import firefrac, helpers, studies.domains as domains
vars(module).update(hidden)
firefrac.adapt(helpers.checkerboard(domains.box(2, 4), 0.5), 1)
assert state() == before
"""
    assert run("-c", script).count("mesh  0") == 1


@pytest.fixture
def loggers(monkeypatch):
    """A root logger and firefrac's below it, as they are before anyone configures them."""
    root = logging.RootLogger(logging.WARNING)
    root.manager = logging.Manager(root)
    own = root.manager.getLogger("firefrac")
    monkeypatch.setattr(reporting, "logger", own)
    return root, own


@pytest.mark.parametrize(
    "configure, printed, logged",
    [
        (lambda root, own, handler: None, True, False),
        (lambda root, own, handler: own.setLevel("WARNING"), False, False),
        (lambda root, own, handler: root.setLevel("ERROR"), False, False),
        (lambda root, own, handler: own.addFilter(lambda record: False), False, False),
        (lambda root, own, handler: setattr(own.manager, "disable", "INFO"), False, False),
        (lambda root, own, handler: own.addHandler(handler), False, True),
        (lambda root, own, handler: (own.addHandler(handler), own.setLevel("ERROR")), False, False),
        (lambda root, own, handler: root.addHandler(handler), False, False),
        (lambda root, own, handler: (root.addHandler(handler), root.setLevel("INFO")), False, True),
        (lambda root, own, handler: (root.addHandler(handler), own.setLevel("INFO")), False, True),
    ],
)
def test_the_user_s_logging_rules(configure, printed, logged, loggers, caplog, capsys):
    configure(*loggers, caplog.handler)
    reporting.Reporter(COMM_WORLD).line("100% done")
    assert capsys.readouterr().out == "100% done\n" * printed
    assert caplog.messages == ["100% done"] * logged


@pytest.mark.parallel([1, 2])
def test_compilation_is_announced_once_and_only_if_it_happens(loggers, monkeypatch, capsys, caplog):
    def said(form, delay=0, verbose=True):
        monkeypatch.setattr(reporting, "COMPILER_DELAY", delay)
        with reporting.announcing_compilation(COMM_WORLD, verbose):
            assemble(form)
        return capsys.readouterr().out.count("Compiling kernels")

    def new_form():
        """A number in a form is in its code, so no cache has seen this one."""
        return COMM_WORLD.bcast(1 + uuid.uuid4().int % 10**12 / 10**12) * Constant(1) * dx(mesh)

    mesh, pyop2 = box(2, 2), logging.getLogger("pyop2")
    monkeypatch.setattr(reporting.CompilerWatch, "announced", False)
    monkeypatch.setattr(pyop2, "handlers", [caplog.handler])
    before, cached = (pyop2.level, pyop2.filters[:]), new_form()
    assert said(cached, verbose=False) == said(cached) == said(new_form(), delay=1e6) == 0
    assert said(new_form()) == (COMM_WORLD.rank == 0)
    assert said(new_form()) == 0

    monkeypatch.setattr(reporting.CompilerWatch, "announced", False)
    loggers[1].addHandler(caplog.handler)
    assert said(new_form()) == 0 and not caplog.messages
    assert (pyop2.level, pyop2.filters) == before
