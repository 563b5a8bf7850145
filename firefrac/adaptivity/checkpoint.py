"""Saving the last finished mesh of ``adapt``, and going on from it. See docs/checkpoints.rst."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from firedrake import COMM_WORLD, Function, MeshGeometry
from mpi4py import MPI
from petsc4py import PETSc
from pyadjoint import stop_annotating

from ..meshes.cells import cell_count, cell_function, nodal_values
from ..meshes.distribution import own_arguments
from ..meshes.layers import Levels
from ..meshes.placing import origin_function, restore_origins
from ..parametric.ensemble import Members
from ..problem.problem import FractionalProblem, on_refined_mesh, require_problem
from ..rational import BP, BURA, Scheme
from ..rational.checks import brief
from ..solving.solution import Goal, History, Record, Solution
from ..support import internals, safe_file
from ..support.parallel import raising_together
from ..support.reporting import warn
from ..support.short_path import checkpoint_file
from ..support.vetting import foreign_part
from .control import Trend
from .fingerprint import (
    Fingerprint,
    differences,
    fingerprint,
    goal_numbers,
    have_same_ids,
    same_goal,
)
from .layered import Layered, base_for, remember
from .target import Target

FORMAT_VERSION = 6
GROUP = "/firefrac"
#: What follows the names of a layered mesh in those of its base.
BASE = "_base"
#: Upper estimates of a file's bytes: fixed, for each cell by dimension, and for each dof.
FIXED_BYTES, CELL_BYTES, DOF_BYTES = 1 << 19, {1: 600, 2: 900, 3: 1600}, 32


def _checked_path(name: str, path: Any) -> Path:
    if not isinstance(path, str | PathLike):
        raise TypeError(f'{name} must be a file name such as "run.h5", not {brief(path)}.')
    return Path(path).resolve()


def _encode(scheme: Scheme) -> dict[str, Any]:
    state = {k: v.tolist() if isinstance(v, np.ndarray) else v for k, v in vars(scheme).items()}
    return {"kind": type(scheme).__name__, "state": state}


def _decode(stored: dict[str, Any]) -> Scheme:
    """Return the scheme with the very coefficients that were used."""
    scheme: Scheme = object.__new__({"BP": BP, "BURA": BURA}.get(stored["kind"], Scheme))
    scheme.__setstate__(
        {k: np.array(v) if isinstance(v, list) else v for k, v in stored["state"].items()}
    )
    return scheme


@contextmanager
def _opened(path: Path, comm: MPI.Comm) -> Iterator[Any]:
    """Open a file to read, unless it is of a later format, or Firedrake would run code in it."""
    with checkpoint_file(path, "r", comm) as file:
        if (version := int(file.get_attr(GROUP, "format_version"))) > FORMAT_VERSION:
            raise ValueError(
                f"checkpoint {path} has the format {version}: upgrade firefrac to read it."
            )
        if (part := foreign_part(file.h5pyfile)) is not None:
            raise ValueError(
                f"checkpoint {path} has a part that firefrac does not write, and that could run "
                f"code if it were read ({part!r}). Do not open it with CheckpointFile either."
            )
        yield file


def _read_notes(path: Path, comm: MPI.Comm) -> dict[str, Any]:
    """Return all that is not a mesh or a function, if the file is sound."""
    with raising_together(comm):
        if comm.rank == 0 and not (path.is_file() and safe_file.is_whole(path)):
            if not path.exists():
                raise FileNotFoundError(f"There is no checkpoint {path}.")
            raise ValueError(
                f"checkpoint {path} is damaged, or was not written by firefrac. It is left as it "
                "is: move it away, or name another file."
            )
    with _opened(path, comm) as file:
        return _migrated(json.loads(file.h5pyfile[GROUP]["notes"][...].tobytes()))


def _migrated(notes: dict[str, Any]) -> dict[str, Any]:
    """Return the notes of any format as those of the present one."""
    # Format 1 cannot tell all problems apart, and its estimates were never confirmed.
    # Formats 1 and 2 have no layers, and no cells that were moved onto a shape. Without the
    # size of u, a relative tolerance counts as not yet met. Formats 1 to 3 have no goal.
    lacking = {"confirmed": False, "layers": None, "moved": (), "norm": "L2", "size": 0}
    notes = lacking | {"goal": None, "weight": ()} | notes
    # In formats 1 to 5 all meshes have one degree, which only the fingerprint tells.
    notes["history"] = [{"degree": notes["last"]["V"][0]} | record for record in notes["history"]]
    # Format 4 does not say what is proven, but a goal is, and a guaranteed run that converged.
    guaranteed = notes["confirmed"] and notes["settings"].startswith("Guaranteed")
    return {"proven": guaranteed or notes["goal"] is not None} | notes


def _mismatch(path: Path, names: list[str]) -> ValueError:
    return ValueError(
        f"checkpoint {path} is of another problem, which differs in {', '.join(names)}. It is "
        "left as it is: move it away, or name another file."
    )


def _require_match(path: Path, notes: dict[str, Any], mine: Fingerprint) -> None:
    if (names := differences(mine, notes["first"])) and differences(mine, notes["last"]):
        raise _mismatch(path, names)


def _load_mesh(file: Any, notes: dict[str, Any], name: str, arguments: Any) -> MeshGeometry:
    mesh = file.load_mesh(name, **arguments)
    if name in notes["moved"]:
        restore_origins(file.load_function(mesh, "origins"))
    return mesh


def _read(
    path: Path,
    notes: dict[str, Any],
    comm: MPI.Comm,
    problem: FractionalProblem | None,
    world: MPI.Comm,
    tol: float,
) -> tuple[Solution, np.ndarray]:
    with _opened(path, comm) as file:
        arguments = own_arguments(problem.V.mesh()) if problem else {}
        mesh = _load_mesh(file, notes, notes["mesh"], arguments)
        if layers := notes["layers"]:
            base = _load_mesh(file, notes, notes["mesh"] + BASE, arguments)
            internals.rename(base, *internals.names(mesh))
            levels = Levels(np.array(layers["distances"]), layers["grading"])
            remember(mesh, Layered(base, levels))
        u, indicators, marking = (
            file.load_function(mesh, name) for name in ("u", "indicators", "guides")
        )
    if problem is not None:
        if not have_same_ids(problem.V.mesh(), mesh):
            raise _mismatch(path, ["the ids of its mesh"])
        problem = on_refined_mesh(problem, mesh, notes["history"][-1]["degree"])
        u = Function(problem.V, name="u").interpolate(u)
    history = History([Record(**record) for record in notes["history"]], world)
    converged = notes["history"][-1]["eta"] <= tol
    scheme, goal = _decode(notes["scheme"]), Goal.around(notes["goal"], history[-1].eta)
    solution = Solution(
        u, indicators, problem, scheme, converged, history, notes["norm"], goal, notes["proven"]
    )
    return solution, nodal_values(marking)[:, 0]


def _save_mesh(file: Any, mesh: MeshGeometry, name: str, topology: str) -> list[str]:
    """Save a mesh under some names. Return the first in a list if it needed its cells' origins."""
    own, origins = internals.names(mesh), origin_function(mesh)
    internals.rename(mesh, name, topology)
    try:
        file.save_mesh(mesh)
        if origins is not None:
            file.save_function(origins, name="origins")
    finally:
        internals.rename(mesh, *own)
    return [] if origins is None else [name]


def load(
    path: str | PathLike[str],
    problem: FractionalProblem | None = None,
    *,
    comm: MPI.Comm | None = None,
) -> Solution:
    """Return the solution in a checkpoint, on any number of ranks, without solving again.

    Parameters
    ----------
    path
        A file that ``adapt(..., checkpoint=path)`` wrote.
    problem
        The problem that was passed to :func:`adapt`. If it is given, ``solution.problem`` is that
        problem on the saved mesh, and otherwise ``None``.
    comm
        The communicator to load on, if there is no ``problem``. The default is ``COMM_WORLD``.
    """
    file = _checked_path("path", path)
    if problem is not None:
        require_problem(problem)
        comm = problem.V.mesh().comm
    comm = COMM_WORLD if comm is None else comm
    notes = _read_notes(file, comm)
    if problem is not None:
        _require_match(file, notes, fingerprint(problem))
    with stop_annotating():
        return _read(file, notes, comm, problem, comm, notes["tol"])[0]


class Saved(NamedTuple):
    """Where a run stood.

    Attributes
    ----------
    marking
        The squared indicators to mark by.
    comparable
        Whether its errors are in this run's norm, or of this run's goal.
    valid
        Whether the estimate can stand: the settings are the same, and if it meets the tolerance it
        has been confirmed.
    tol
        The error that meets this run's target.
    """

    solution: Solution
    marking: np.ndarray
    trend: Trend
    comparable: bool
    valid: bool
    tol: float


class Checkpoint:
    """One run's file. ``settings`` names the estimator and the scheme."""

    def __init__(
        self,
        path: Any,
        problem: FractionalProblem,
        members: Members,
        target: Target,
        norm: str,
        settings: str,
    ) -> None:
        self.path, self.problem, self.members = _checked_path("checkpoint", path), problem, members
        self.comm, self.target, self.norm, self.settings = (
            problem.V.mesh().comm,
            target,
            norm,
            settings,
        )
        self._mine, self._weight = fingerprint(problem), goal_numbers(problem)
        self.first = self._mine.numbers

    def resume(self) -> Saved | None:
        """Return what the file holds, if it exists. Raise unless it is this problem's."""
        world, saved = self.members.world, None
        if world.bcast(self.path.exists()):
            with raising_together(self.members.across):
                notes = _read_notes(self.path, self.comm)
            _require_match(self.path, notes, self._mine)
            tol = self.target.allowed(notes["size"], notes["history"][-1]["eta_fe"])
            solution, marking = _read(self.path, notes, self.comm, self.problem, world, tol)
            if differences(self._mine, notes["first"]):
                self.first = notes["first"]
            comparable = notes["norm"] == self.norm and same_goal(self._weight, notes["weight"])
            known = comparable and (notes["size"] or not self.target.rtol)
            valid = (
                bool(known)
                and notes["settings"] == self.settings
                and (notes["confirmed"] or not solution.converged)
            )
            saved = Saved(solution, marking, Trend(**notes["trend"]), comparable, valid, tol)
        if not (saved and saved.valid and saved.solution.converged):
            with raising_together(world):
                if world.rank == 0:
                    try:
                        safe_file.try_writing(self.path, 0)
                    except OSError as error:
                        raise ValueError(
                            f"checkpoint cannot be written ({error}): name another file."
                        ) from error
        return saved

    @PETSc.Log.EventDecorator("firefrac.checkpoint")
    def save(self, solution: Solution, marking: np.ndarray, trend: Trend, size: float) -> None:
        """Replace the file. If that fails, warn: the run itself is worth more than its copy."""
        try:
            with raising_together(self.members.across):
                if self.members.across.rank == 0:
                    self._write(solution, marking, trend, size)
        except OSError as error:
            message = f"checkpoint {self.path} was not updated, and is left as it was: {error}"
            warn(self.members.world, message, RuntimeWarning)

    def _write(
        self, solution: Solution, marking: np.ndarray, trend: Trend, norm_of_u: float
    ) -> None:
        assert solution.problem is not None
        mesh, last = solution.problem.V.mesh(), solution.history[-1]
        layered, levels = base_for(solution.problem), None
        if layered is not None:
            levels = layered.levels._asdict() | {"distances": layered.levels.distances.tolist()}
        notes = {
            "layers": levels,
            "mesh": mesh.name,
            "first": self.first,
            "last": fingerprint(solution.problem).numbers,
            "confirmed": solution.converged,
            "settings": self.settings,
            "tol": self.target.allowed(norm_of_u, last.eta_fe or 0),
            "norm": self.norm,
            "size": norm_of_u,
            "goal": solution.goal and solution.goal.value,
            "weight": self._weight,
            "proven": solution.proven,
            "scheme": _encode(solution.scheme),
            "trend": asdict(trend),
            "history": [asdict(record) for record in solution.history],
        }
        size = (
            FIXED_BYTES * (2 if layered else 1)
            + 2 * len(json.dumps(notes))
            + CELL_BYTES[mesh.topological_dimension]
            * (last.cells + (cell_count(layered.base) if layered else 0))
            + DOF_BYTES * (last.dofs + 2 * int(mesh.coordinates.function_space().dim()))
        )
        with safe_file.replacing(self.path, size, self.comm) as draft:
            with checkpoint_file(draft, "w", self.comm) as file:
                name, topology = internals.names(mesh)
                moved = _save_mesh(file, mesh, name, topology)
                if layered is not None:
                    moved += _save_mesh(file, layered.base, name + BASE, topology + BASE)
                text = self.comm.bcast(json.dumps(notes | {"moved": moved}))
                file.save_function(solution.u, name="u")
                file.save_function(solution.indicators, name="indicators")
                file.save_function(cell_function(mesh, marking), name="guides")
                file.require_group(GROUP)
                file.set_attr(GROUP, "format_version", FORMAT_VERSION)
                # Parallel HDF5 cannot write strings of variable length, nor attributes over 64 kB.
                file.h5pyfile[GROUP]["notes"] = np.frombuffer(text.encode(), dtype=np.uint8)
