"""Small programs drawn at random from all that can be taped, and used as an optimiser uses them."""

import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import checkpoint_schedules as schedules
import firedrake as fd
import irksome
import numpy as np
import pyadjoint as ad
from firedrake import Constant, DirichletBC, Function, FunctionSpace, dx
from firedrake.adjoint import (
    checkpointable_mesh,
    enable_disk_checkpointing,
    pause_disk_checkpointing,
)

import firefrac

#: The operators' ``rtol``, and the step of the differences. Together they are good to about 1e-5.
RTOL, STEP = 1e-9, 1e-3
#: How far a value, and a derivative, may be from that of untaped runs.
VALUE_TOLERANCE, SLOPE_TOLERANCE = 1e-6, 2e-4

MOVES = "solve apply problem equation linear solver irksome matern prior remake".split()
#: Each kind of control, the spaces that it may be in, and the range of its values.
CONTROLS = {
    "s": (("R", "AdjFloat"), (0.2, 0.9)),
    "shift": (("R", "AdjFloat"), (0, 4)),
    "diffusion": (("R", "V", "DG0", "tensor"), (0.1, 4)),
    "other diffusion": (("R",), (0.1, 4)),
    "reaction": (("R", "V", "DG0"), (0, 10)),
    "robin": (("R", "V"), (0, 5)),
    "f": (("R", "V", "DG0"), (0, 5)),
    "walls": (("R", "V"), (0, 2)),
    "start": (("V",), (0, 2)),
    "length": (("R", "V"), (0.6, 1)),
}
SCHEDULES: dict[str, Callable[[int], Any]] = {
    "none": lambda n: None,
    "memory": lambda n: schedules.SingleMemoryStorageSchedule(),
    "disk": lambda n: schedules.SingleDiskStorageSchedule(),
    "revolve": lambda n: schedules.Revolve(n, 2),
    "mixed": lambda n: schedules.MixedCheckpointSchedule(n, 2, storage=schedules.StorageType.RAM),
    "multistage": lambda n: schedules.MultistageCheckpointSchedule(n, 1, 1),
}
ON_DISK = ("disk", "multistage")
KRYLOV = {
    "mat_type": "matfree",
    "snes_rtol": 1e-9,
    "snes_atol": 1e-13,
    "ksp_type": "fgmres",
    "ksp_rtol": 1e-6,
    "pc_type": "python",
    "pc_python_type": "firefrac.FractionalPC",
}
LINEAR = KRYLOV | {"snes_type": "ksponly", "ksp_rtol": 1e-10}


@dataclass(frozen=True)
class Program:
    """A loop whose steps each change a state u by some moves, and add to a functional.

    Attributes
    ----------
    kinds
        The space of each of the ``CONTROLS``.
    controls, zeros
        Those of them that are varied, and those that are zero when the tape is made.
    early
        Whether the operator, its forms and their solvers are made before the tape.
    alike
        Whether the two diffusions are equal when the tape is made.
    """

    seed: int
    index: int
    cells: str
    kinds: tuple[tuple[str, str], ...]
    controls: tuple[str, ...]
    zeros: tuple[str, ...]
    moves: tuple[str, ...]
    steps: int
    schedule: str
    early: bool
    alike: bool

    def __str__(self) -> str:
        return f"seed {self.seed} program {self.index}"

    @property
    def is_refused(self) -> bool:
        """Whether the work Function of an early operator is set anew before the tape has met it."""
        others = ("problem", "matern", "prior")
        moves = [move for move in self.moves if move not in others]
        return self.early and moves[:1] == ["remake"] and bool({"solver", "irksome"} & set(moves))

    def describe(self) -> str:
        """Return a line that says what the program is."""
        kinds = dict(self.kinds)
        controls = (f"{c} in {kinds[c]}" + " at zero" * (c in self.zeros) for c in self.controls)
        return (
            f"{self.steps} x ({', '.join(self.moves)}) on {self.cells}, schedule {self.schedule}, "
            f"{'made before the tape, ' * self.early}by {', '.join(controls)}"
        )


def draw(seed: int, index: int) -> Program:
    """Return the program that a seed and an index stand for."""
    rng = np.random.default_rng([seed, index])
    moves = rng.choice(MOVES, rng.integers(1, 4)).tolist()
    if set(moves) == {"remake"}:
        moves.append("solve")
    schedule = "none" if rng.random() < 0.3 else str(rng.choice(list(SCHEDULES)[1:]))
    used = {"f", "start"}
    if set(moves) - {"matern", "prior", "remake"}:
        used |= {"s", "diffusion", "reaction", "robin"}
    for name, users in (
        ("shift", {"solve"}),
        ("walls", {"problem", "equation", "linear", "solver"}),
        ("length", {"matern", "prior"}),
        ("other diffusion", {"remake"}),
    ):
        used |= {name} if users & set(moves) else set()
    controls = tuple(rng.permutation(sorted(used))[: rng.integers(1, 5)].tolist())
    kinds = {name: str(rng.choice(spaces)) for name, (spaces, _) in CONTROLS.items()}
    may_be_zero = [name for name, (_, (least, _)) in CONTROLS.items() if least == 0 and name != "f"]
    last = "triangles" if "problem" in moves else "quadrilaterals"  # which have no estimate
    return Program(
        seed,
        index,
        cells=str(rng.choice(["intervals", "triangles", "triangles", last])),
        kinds=tuple(kinds.items()),
        controls=controls,
        zeros=tuple(name for name in may_be_zero if rng.random() < 0.3),
        moves=tuple(moves),
        steps=int(rng.integers(1 if schedule == "none" else 3, 4)),
        schedule=schedule,
        early=bool(rng.random() < 0.25),
        alike=bool(rng.random() < 0.5),
    )


class Run:
    """One run of a program, for some values of its data. Each move is a method."""

    def __init__(self, program: Program, V: Any, data: dict[str, Any]) -> None:
        self.program, self.V, self.data, self.total = program, V, data, 0
        self.u, self.old, self.v = Function(V), Function(V), fd.TestFunction(V)
        # A work Function goes into each operator, and is set anew for the next.
        self.k = Function(data["other diffusion"].function_space(), val=1)
        self.walls, self.z = Function(V), Function(V)
        # Firedrake replays Dirichlet values neither under a schedule nor in a solver object. There
        # the unknown is z = u - walls, which is zero on the boundary.
        self.is_lifted = program.schedule != "none" or "solver" in program.moves

    def _options(self) -> dict[str, Any]:
        data, dim = self.data, self.V.mesh().geometric_dimension
        a = data["diffusion"]
        a = a + fd.Identity(dim) if a.ufl_shape else a
        return {"diffusion": self.k * a, "reaction": data["reaction"], "robin": {2: data["robin"]}}

    @cached_property
    def operator(self) -> firefrac.FractionalOperator:
        held = DirichletBC(self.V, 0, 1)
        return firefrac.FractionalOperator(
            self.V, self.data["s"], held, rtol=RTOL, **self._options()
        )

    def _residual(self, z: Any) -> Any:
        """Return that of a step to u, where z is u less the ``walls`` if it is lifted."""
        u = z + self.walls if self.is_lifted else z
        lifted = z if self.is_lifted else z - self.walls
        return (u - self.old - self.data["f"] + self.operator(lifted)) * self.v * dx

    def _krylov(self) -> dict[str, Any]:
        context = {"fractional_operator": self.operator, "fractional_shift": 1}
        return {"solver_parameters": KRYLOV, "appctx": context}

    @cached_property
    def _solver(self) -> tuple[Any, firefrac.FractionalOperator]:
        F = self._residual(self.z) + self.z**3 / 50 * self.v * dx
        problem = fd.NonlinearVariationalProblem(F, self.z, DirichletBC(self.V, 0, 1))
        return fd.NonlinearVariationalSolver(problem, **self._krylov()), self.operator

    @cached_property
    def _stepper(self) -> Any:
        F = (
            irksome.Dt(self.u) * self.v * dx
            + (self.operator(self.u) - self.data["f"]) * self.v * dx
        )
        t, dt = (Function(self.k.function_space(), val=value) for value in (0, 1))
        tableau, held = irksome.BackwardEuler(), DirichletBC(self.V, 0, 1)
        options = {"bcs": held, "stage_type": "value", **self._krylov()}
        return irksome.TimeStepper(F, tableau, t, dt, self.u, **options)

    @cached_property
    def _field(self) -> firefrac.MaternField:
        return firefrac.MaternField(self.V, 0.6, self.data["length"], seed=0, rtol=RTOL)

    @contextmanager
    def _step(self, operator: firefrac.FractionalOperator) -> Iterator[DirichletBC]:
        """Yield the condition for z, and then go on from what it was solved for."""
        self.old.assign(self.u)
        self.walls.interpolate(operator.lifting(DirichletBC(self.V, self.data["walls"], 1)))
        yield DirichletBC(self.V, 0 if self.is_lifted else self.walls, 1)
        self.u.assign(self.z + self.walls if self.is_lifted else self.z)

    def solve(self) -> None:
        self.u.assign(self.operator.solve(self.u + self.data["f"] ** 2, self.data["shift"]))

    def apply(self) -> None:
        self.u.assign(self.operator.apply(self.u + self.data["f"]) / 20)

    def problem(self) -> None:
        bc, data = DirichletBC(self.V, self.data["walls"], 1), self.data
        problem = firefrac.FractionalProblem(
            self.V, self.u + data["f"], data["s"], bc, **self._options()
        )
        with ExitStack() as stack:
            if not ad.annotate_tape():  # only a taped solve is accurate to 1e-9
                stack.enter_context(taping())
            solution = firefrac.solve(problem, estimator=None)
        self.u.assign(solution.u)

    def equation(self) -> None:
        with self._step(self.operator) as bc:
            fd.solve(self._residual(self.z) == 0, self.z, bc, **self._krylov())

    def linear(self) -> None:
        a, L = fd.system(self._residual(fd.TrialFunction(self.V)))
        with self._step(self.operator) as bc:
            fd.solve(a == L, self.z, bc, **self._krylov() | {"solver_parameters": LINEAR})

    def solver(self) -> None:
        solver, operator = self._solver
        with self._step(operator):
            solver.solve()

    def irksome(self) -> None:
        self._stepper.advance()

    def _noise(self) -> Any:
        if self.program.schedule in ON_DISK:  # where Firedrake can put no Cofunction
            return self.u
        return fd.assemble((self.u + self.data["f"]) * self.v * dx)

    def matern(self) -> None:
        self.u.assign(self._field.sample(noise=self._noise()) + self._field.sample() / 4)

    def prior(self) -> None:
        if (noise := self._noise()) is not self.u:
            self.u.assign(self._field.apply_action(noise))
            self.u.assign(self._field.sample(noise=self._field.apply_inverse(self.u)))
        self.total = self.total + self._field.norm(self.u) / 10

    def remake(self) -> None:
        self.k.assign(self.data["other diffusion"])
        vars(self).pop("operator", None)

    def prepare(self) -> None:
        """Make all that the moves use again and again."""
        users = {"solver": "_solver", "irksome": "_stepper", "matern": "_field", "prior": "_field"}
        for move in self.program.moves:
            if move in users:
                getattr(self, users[move])
        if "remake" not in self.program.moves:
            assert self.operator

    def functional(self) -> Any:
        """Run the loop."""
        steps = range(self.program.steps)
        self.u.interpolate(self.data["start"])
        for _ in ad.get_working_tape().timestepper(iter(steps)) if ad.annotate_tape() else steps:
            for move in self.program.moves:
                getattr(self, move)()
            self.total = self.total + fd.assemble((self.u + 1) ** 2 * dx)
        return self.total


@contextmanager
def annotating() -> Iterator[None]:
    """Annotate on the working tape."""
    ad.continue_annotation()
    try:
        yield
    finally:
        ad.pause_annotation()


@contextmanager
def taping() -> Iterator[ad.Tape]:
    """Annotate on a new tape."""
    with ad.set_working_tape(ad.Tape()) as tape, annotating():
        yield tape


@contextmanager
def scheduled(schedule: str, steps: int, mesh: Any) -> Iterator[tuple[ad.Tape, Any]]:
    """Yield a new working tape with one of the ``SCHEDULES``, and the mesh to use with it."""
    with ExitStack() as stack:
        tape = stack.enter_context(ad.set_working_tape(ad.Tape()))
        if schedule in ON_DISK:
            folder = stack.enter_context(tempfile.TemporaryDirectory())
            stack.callback(mesh.comm.barrier)
            stack.callback(pause_disk_checkpointing)
            enable_disk_checkpointing(mesh.comm.bcast(folder), cleanup=False)
            mesh = checkpointable_mesh(mesh)
        if schedule != "none":
            tape.enable_checkpointing(SCHEDULES[schedule](steps))
        yield tape, mesh


class Trial:
    """A program on its mesh. A point is a pair of numbers from 0 to 1 for each of its data."""

    def __init__(self, program: Program, mesh: Any) -> None:
        self.program, self.V = program, FunctionSpace(mesh, "CG", 1)
        self.spaces = {
            "V": self.V,
            "R": FunctionSpace(mesh, "R", 0),
            "DG0": FunctionSpace(mesh, "DG", 0),
            "tensor": fd.TensorFunctionSpace(mesh, "DG", 0),
        }

    def value(self, name: str, ends: np.ndarray, origin: float = 1) -> Any:
        """Return one of the data, which goes from one end to the other across the mesh."""
        (least, most), kind = CONTROLS[name][1], dict(self.program.kinds)[name]
        left, right = origin * least + (most - least) * ends
        if kind in ("R", "AdjFloat"):
            return Function(self.spaces["R"], val=left) if kind == "R" else ad.AdjFloat(left)
        x = fd.SpatialCoordinate(self.V.mesh())
        value = Constant(left) + Constant(right - left) * x[0]
        value = value * fd.outer(x, x) if kind == "tensor" else value
        return Function(self.spaces[kind]).interpolate(value)

    def data(self, point: dict[str, np.ndarray]) -> dict[str, Any]:
        return {name: self.value(name, ends) for name, ends in point.items()}

    def untaped(self, point: dict[str, np.ndarray]) -> float:
        """Return the functional from a fresh run."""
        run = Run(self.program, self.V, self.data(point))
        if self.program.early:
            run.prepare()
        return float(run.functional())

    def taped(self, point: dict[str, np.ndarray]) -> ad.ReducedFunctional:
        run = Run(self.program, self.V, data := self.data(point))
        if self.program.early:
            run.prepare()
        with annotating():
            controls = [ad.Control(data[name]) for name in self.program.controls]
            return ad.ReducedFunctional(run.functional(), controls)

    def slopes(self, gradients: Sequence[Any], way: dict[str, np.ndarray]) -> list[float]:
        """Return what each control adds to the derivative along a way."""
        changes = [self.value(name, way[name], origin=0) for name in self.program.controls]
        return [
            float(g) * float(d) if isinstance(d, float) else float(fd.assemble(fd.action(g, d)))
            for g, d in zip(gradients, changes)
        ]


def _mesh(cells: str) -> Any:
    if cells == "intervals":
        return fd.UnitIntervalMesh(6)
    return fd.UnitSquareMesh(3, 3, quadrilateral=cells == "quadrilaterals")


def _points(program: Program) -> tuple[dict[str, np.ndarray], ...]:
    """Return where the tape is made, a point far from there, and a direction into the ranges."""
    rng = np.random.default_rng([program.seed, program.index, 1])
    first = {name: rng.uniform(0, 0.3, 2) * (name not in program.zeros) for name in CONTROLS}
    if program.alike:  # k is 1 at first
        first["other diffusion"][:] = 0.9 / 3.9
    far = first | {name: rng.uniform(0.7, 1, 2) for name in program.controls}
    return first, far, {name: rng.uniform(0.03, 0.3, 2) for name in program.controls}


def faults(program: Program) -> list[str]:
    """Return each number of a program's tape that untaped runs do not bear out."""
    found = []
    with scheduled(program.schedule, program.steps, _mesh(program.cells)) as (_, mesh):
        trial, (first, far, way) = Trial(program, mesh), _points(program)
        truths = {
            label: [
                trial.untaped(point | {name: point[name] + k * STEP * way[name] for name in way})
                for k in range(3)
            ]
            for label, point in (("at first", first), ("far away", far))
        }
        functional = trial.taped(first)

        def check_value(what: str, value: float, truth: float) -> None:
            if not abs(value - truth) <= VALUE_TOLERANCE * abs(truth):
                found.append(f"{what} is {value:.8g}, not {truth:.8g}")

        def check_slope(label: str) -> None:
            parts, values = trial.slopes(functional.derivative(), way), truths[label]
            truth = np.dot([-1.5, 2, -0.5], values) / STEP
            noise = 10 * RTOL * abs(values[0]) / STEP
            if not abs(sum(parts) - truth) <= SLOPE_TOLERANCE * np.abs(parts).sum() + noise:
                found.append(f"the derivative {label} is {sum(parts):.6g}, not {truth:.6g}")

        def replay(point: dict[str, np.ndarray]) -> float:
            return float(functional([trial.value(name, point[name]) for name in program.controls]))

        check_value("the value", float(functional.functional), truths["at first"][0])
        check_slope("at first")
        check_value("the replay far away", replay(far), truths["far away"][0])
        check_slope("far away")
        check_value("the second replay", replay(far), truths["far away"][0])
        check_value("the replay back", replay(first), truths["at first"][0])
    return found
