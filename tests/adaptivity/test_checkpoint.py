import os
import pickle
import random
import resource
import shutil
import signal
import subprocess
import time
from functools import partial

import h5py
import numpy as np
import pytest
from firedrake import (
    COMM_SELF,
    COMM_WORLD,
    BrokenElement,
    CheckpointFile,
    DirichletBC,
    Ensemble,
    FiniteElement,
    Function,
    FunctionSpace,
    Mesh,
    SpatialCoordinate,
    VectorElement,
    exp,
)
from helpers import FORMATS, checkerboard, command, environment, l2, zero_bc
from studies import exact
from studies.domains import box

import firefrac
from firefrac import BankWeiser, adapt, load
from firefrac.adaptivity import checkpoint, run
from firefrac.adaptivity.layered import recall
from firefrac.support import safe_file


def problem(comm=COMM_WORLD, dim=2):
    return checkerboard(box(dim, 4, comm=comm), 0.5)


class Interrupt(Exception):
    pass


def interrupt_at(meshes):
    def callback(solution):
        if len(solution.history) == meshes:
            raise Interrupt

    return callback


@pytest.mark.parametrize("dim, tol", [(1, 1e-6), (2, 1e-3), (3, 8e-3)])
def test_resumes_as_if_never_stopped(folder, dim, tol, monkeypatch):
    adapt = partial(firefrac.adapt, layers=False)  # a layered mesh is solved again
    path, seen = folder / "deep" / "run.h5", []
    with pytest.raises(Interrupt):
        adapt(problem(dim=dim), tol, checkpoint=path, callback=interrupt_at(2))
    assert not load(path).converged
    resumed = adapt(problem(dim=dim), tol, checkpoint=path, callback=seen.append)
    straight = adapt(problem(dim=dim), tol)
    assert len(seen) == len(straight.history) - 2
    assert [r.dofs for r in resumed.history] == pytest.approx(
        [r.dofs for r in straight.history], rel=0.01
    )
    last = resumed.history[-1]
    assert path.stat().st_size < checkpoint.FIXED_BYTES + checkpoint.CELL_BYTES[dim] * last.cells

    monkeypatch.setattr(run, "Discretisation", None)  # nothing below may solve
    for again in (
        adapt(problem(dim=dim), tol, checkpoint=path),
        load(path),
        load(path, problem(dim=dim)),
    ):
        assert (
            again.converged and again.history == resumed.history and again.scheme == resumed.scheme
        )
        assert l2(again.u) == pytest.approx(l2(resumed.u), rel=1e-12)
        assert np.linalg.norm(again.indicators.dat.data_ro) == pytest.approx(resumed.eta_fe)
    assert again.u.function_space() == again.problem.V


@pytest.mark.parallel(3)
def test_resumes_on_other_ranks_with_a_tighter_tolerance(folder):
    path, pair = folder / "run.h5", COMM_WORLD.Split(COMM_WORLD.rank // 2)
    if COMM_WORLD.rank < 2:
        adapt(problem(pair), 4e-3, checkpoint=path)
    COMM_WORLD.barrier()
    before = load(path, comm=COMM_SELF).history
    solution = adapt(problem(), 1e-3, checkpoint=path)
    assert solution.history[: len(before)] == before
    assert exact.true_error(solution.u, exact.checkerboard(0.5, 2)) < 1e-3
    ensemble = Ensemble(COMM_WORLD, 1)
    solution = adapt(problem(ensemble.comm), 5e-4, checkpoint=path, ensemble=ensemble)
    assert load(path).history == solution.history


def test_goes_on_from_the_last_problem_or_with_another_estimator(folder):
    path = folder / "run.h5"
    first = adapt(problem(), 4e-3, estimator=BankWeiser(), checkpoint=path)
    second = adapt(first.problem, 4e-3, checkpoint=path)
    assert second.history[:-1] == first.history[:-1]
    assert second.eta == pytest.approx(firefrac.solve(first.problem).eta, rel=0.05)
    assert adapt(problem(), 2e-3, checkpoint=path).eta <= 2e-3


@pytest.mark.parallel([1, 2])
def test_refuses_other_and_damaged_files(folder):
    path, mesh = folder / "run.h5", box(2, 4)
    V, (x, y) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    adapt(zero_bc(mesh, x, 0.5), 1, checkpoint=path)
    whole = path.read_bytes()
    others = {
        "s": zero_bc(mesh, x, 0.51),
        "f": zero_bc(mesh, y, 0.5),
        "V": zero_bc(mesh, x, 0.5, 2),
        "diffusion": zero_bc(mesh, x, 0.5, diffusion=2),
        "reaction": zero_bc(mesh, x, 0.5, reaction=exp(-1e6 * (x - 0.3) ** 2)),
        "robin": zero_bc(mesh, x, 0.5, robin={1: 1}),
        "bcs": firefrac.FractionalProblem(V, x, 0.5, DirichletBC(V, 0, (1, 2, 3))),
    }
    for name, other in others.items():
        with pytest.raises(ValueError, match=f"another problem, which differs in {name}"):
            adapt(other, 1, checkpoint=path)
    assert path.read_bytes() == whole
    adapt(zero_bc(mesh, x, 0.5, robin={1: 1 + y}), 1, checkpoint=folder / "robin.h5")
    with pytest.raises(ValueError, match="differs in robin"):
        adapt(zero_bc(mesh, x, 0.5, robin={1: 1 + x}), 1, checkpoint=folder / "robin.h5")

    middle = len(whole) // 2
    for damaged in (
        b"",
        b"notes",
        whole[:middle],
        whole[:middle] + bytes([whole[middle] ^ 1]) + whole[middle + 1 :],
    ):
        COMM_WORLD.barrier()
        if COMM_WORLD.rank == 0:
            path.write_bytes(damaged)
        with pytest.raises(ValueError, match="damaged"):
            adapt(zero_bc(mesh, x, 0.5), 1, checkpoint=path)
        assert path.read_bytes() == damaged
    with pytest.raises(ValueError, match="cannot be written"):
        adapt(zero_bc(mesh, x, 0.5), 1, checkpoint=path / "inside a file.h5")
    with pytest.raises(FileNotFoundError):
        load(folder / "missing.h5")


class Touch:
    """Makes a file when it is unpickled."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


def tampered(file, kind, witness):
    """Put code into a checkpoint."""
    found = {}
    file.visititems(lambda name, item: found.update({key: item for key in item.attrs}))
    element, code = "firedrake_ufl_element_repr", f"open({str(witness)!r}, 'w')"
    attributes, pickled = found[element].attrs, pickle.dumps(Touch(witness))
    if kind == "element":
        attributes[element] = f"({code}, {attributes[element]})[1]"
    elif kind == "argument":
        name = "firedrake_coordinate_element_repr"
        found[name].attrs[name] = found[name].attrs[name].replace("dim=2", f"dim={code} and 2")
    elif kind == "pickled element":
        del attributes[element]
        attributes[element.removesuffix("_repr")] = np.void(pickled)
    elif kind == "link":
        file["elsewhere"] = h5py.ExternalLink(str(witness), "/")
    elif kind == "mixed":
        name = "firedrake_mixed_function_name_mixed_function_space_name_map"
        file.require_group("firedrake_mixed_meshes/firedrake_default").attrs[name] = np.void(
            pickled
        )
    else:
        table = np.void(pickled) if kind == "table" else np.frombuffer(pickled, np.uint8)
        file["topologies"].attrs["firedrake_mesh_name_topology_name_map"] = table


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "kind", ["element", "argument", "pickled element", "table", "bytes", "mixed", "link"]
)
def test_no_code_in_a_file_is_run(folder, kind):
    path, witness = folder / "run.h5", folder / "witness"
    with safe_file.replacing(path, 0, COMM_WORLD) as draft:
        if COMM_WORLD.rank == 0:
            shutil.copy(FORMATS / "format-3.h5", draft)
            with h5py.File(draft, "a") as file:
                tampered(file, kind, witness)
    for use in (lambda: load(path), lambda: adapt(problem(), 1e-2, checkpoint=path)):
        with pytest.raises(ValueError, match="could run code"):
            use()
    assert not witness.exists()


@pytest.mark.parametrize("variant", ["spectral", "equispaced"])
def test_all_elements_that_are_written_are_read(folder, variant):
    square = box(2, 3)
    broken = FunctionSpace(square, VectorElement(BrokenElement(FiniteElement("CG", "triangle", 2))))
    for k, mesh in enumerate([square, Mesh(Function(broken).interpolate(square.coordinates))]):
        V = FunctionSpace(mesh, "CG", 3, variant=variant)
        stated = firefrac.FractionalProblem(V, 1, 0.5, DirichletBC(V, 0, 1))
        solution = adapt(stated, 1, checkpoint=folder / f"{k}.h5")
        assert l2(load(folder / f"{k}.h5").u) == pytest.approx(l2(solution.u))


def test_refuses_a_later_format(folder, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(checkpoint, "FORMAT_VERSION", checkpoint.FORMAT_VERSION + 1)
        adapt(problem(), 1, checkpoint=folder / "run.h5")
    with pytest.raises(ValueError, match="upgrade firefrac"):
        load(folder / "run.h5")


@pytest.mark.parametrize("version", range(1, checkpoint.FORMAT_VERSION + 1))
def test_each_format_still_opens(folder, version):
    """Each file is adapt(problem(), 1e-2, checkpoint=...) in its format. Never make one again.

    From format 3 on, they have layers=True. From format 6 on, tol=1e-3 and max_degree=2.
    """
    path = shutil.copy(FORMATS / f"format-{version}.h5", folder)
    saved = load(path)
    assert saved.converged and isinstance(saved.scheme, firefrac.BURA)
    assert (recall(saved.u.function_space().mesh()) is not None) == (version >= 3)
    assert 1 < saved.eta / exact.true_error(saved.u, exact.checkerboard(0.5, 2)) < 1.5
    assert np.linalg.norm(saved.indicators.dat.data_ro) == pytest.approx(saved.eta_fe)
    with CheckpointFile(path, "r") as file:
        assert l2(file.load_function(file.load_mesh(), "u")) == pytest.approx(l2(saved.u))
    degree = 1 + (version >= 6)
    assert saved.history[-1].degree == saved.u.ufl_element().degree() == degree
    resumed = adapt(problem(), 3e-3, checkpoint=path, max_degree=degree)
    kept = len(saved.history) - (version >= 3)  # a layered mesh is solved again
    assert resumed.converged and resumed.history[:kept] == saved.history[:kept]


def test_format_4_tells_of_its_proofs_by_its_settings():
    def proven(estimator, confirmed, goal=None):
        notes = {"settings": f"{estimator!r} BURA", "confirmed": confirmed, "goal": goal}
        return checkpoint._migrated(notes | {"history": []})["proven"]

    assert proven(firefrac.Guaranteed(), True) and proven(firefrac.Enriched(), False, 0.0)
    assert not proven(firefrac.Guaranteed(), False) and not proven(firefrac.Enriched(), True)


def test_a_full_disk_loses_nothing(folder):
    adapt = partial(firefrac.adapt, layers=False)  # a layered mesh is solved again
    path = folder / "run.h5"
    first = adapt(problem(), 1e-2, checkpoint=path)
    expected, whole = (
        adapt(problem(), 2e-3),
        path.read_bytes(),
    )  # compiles what the limit would stop
    load(path, problem())
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)

    def fill_disk(solution):
        resource.setrlimit(resource.RLIMIT_FSIZE, (len(whole), limits[1]))

    try:
        with pytest.warns(RuntimeWarning, match="was not updated"):
            solution = adapt(problem(), 2e-3, checkpoint=path, callback=fill_disk, verbose=False)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert solution.converged and solution.eta == pytest.approx(expected.eta, rel=0.3)
    assert load(path).history == solution.history[: len(first.history) + 1]
    assert os.listdir(folder) == ["run.h5"]


def test_kills_leave_the_last_checkpoint_whole(folder):
    path, delays, meshes = folder / "run.h5", random.Random(0), []
    adapt(problem(), 1, checkpoint=path)
    script = (
        "import sys, firefrac, helpers, studies.domains as domains\n"
        "problem = helpers.checkerboard(domains.box(2, 4), 0.5)\n"
        "firefrac.adapt(problem, 1e-9, theta=0.3, checkpoint=sys.argv[1])"
    )
    draft = safe_file.draft_of(path)
    for delay in (0, 0.02, delays.uniform(0.2, 0.6), delays.uniform(0.6, 1.5)):
        draft.unlink(missing_ok=True)
        with subprocess.Popen(command("-c", script, path), env=environment()) as process:
            while process.poll() is None and not being_written(draft):
                time.sleep(0.001)
            time.sleep(delay)
            process.kill()
        assert process.returncode == -signal.SIGKILL
        meshes.append(len(load(path).history))
    assert meshes == sorted(meshes) and meshes[-1] > 1
    draft.write_bytes(b"left by a kill")
    assert adapt(problem(), 0.7 * load(path).eta, checkpoint=path).converged
    assert os.listdir(folder) == ["run.h5"]


def being_written(draft):
    try:
        with draft.open("rb") as file:
            return file.read(4) == b"\x89HDF"
    except FileNotFoundError:
        return False
