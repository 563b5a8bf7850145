"""Solvers that the user has configured, and the check of what they return."""

import gc
from abc import abstractmethod
from collections.abc import Callable, Sequence

import numpy as np
from firedrake import (
    Constant,
    DirichletBC,
    Function,
    LinearVariationalProblem,
    LinearVariationalSolver,
    TestFunction,
    TrialFunction,
)
from petsc4py import PETSc

from ..support import internals
from ..support.ownership import Owner
from ..support.reporting import warn
from .backend import Backend, System
from .cholesky import WORKSPACE_MARGINS
from .options import Options, require_convergence
from .pencil import AssembledPencil, combine

#: The terms in one block-diagonal system. Each block has a matrix and a preconditioner.
FIELDSPLIT_BATCH = 4
#: A larger relative residual than this means that the user's solver did little of the work.
SUSPECT_RESIDUAL = 1e-2


class Configured(Backend):
    """A solver made from the user's options, which say when it stops.

    Its residual bounds its error. Where that bound is too high, the solver that ``default`` returns
    measures the error, and removes what is too much.
    """

    def __init__(
        self, pencil: AssembledPencil, options: Options, default: Callable[[], Backend]
    ) -> None:
        super().__init__()
        self.pencil, self.options, self._default, self._warned = pencil, options, default, False
        options.defaults["ksp_rtol"] = 1e-12
        self.accuracy = float(options["ksp_rtol"]) if options["ksp_type"] != "preonly" else 0.0
        for key, value in options.given.items():
            if key.endswith("pc_type") and value in ("lu", "cholesky"):
                factor = key.removesuffix("type") + "factor_"
                # PETSc's threshold is absolute, and small cells have small entries.
                options.defaults[factor + "zeropivot"] = 0.0
                if pencil.comm.size > 1 and "sub_" not in key:
                    options.defaults[factor + "mat_solver_type"] = "mumps"  # as in Firedrake
                # The user's solver gets no second try, so it starts with the margin of one.
                margin = key.removesuffix("pc_type") + "mat_mumps_icntl_14"
                options.defaults[margin] = WORKSPACE_MARGINS[1]

    @abstractmethod
    def _attempt(self, systems: Sequence[System]) -> bool:
        """Run the user's solver, and return whether it changed the guesses."""

    def solve(self, systems: Sequence[System]) -> list[bool]:
        changed = self._attempt(systems)
        return [self._finish(system) or changed for system in systems]

    def _finish(self, system: System) -> bool:
        pencil = self.pencil
        residual = pencil.constrain(system.load - pencil.apply(system.c, system.b, system.x))
        left, whole = pencil.dual_norm(residual), pencil.dual_norm(system.load)
        allowed = max(system.tolerance, system.relative * pencil.norm(system.x))
        if left / np.sqrt(pencil.mass_floor) <= allowed * (system.c + system.b * pencil.lower):
            return False
        if not np.isfinite(left):
            system.x[:] = 0
        pencil.remove_nullspace(system.x)
        changed = self._default().solve([system])[0]
        if changed and not left <= SUSPECT_RESIDUAL * whole and not self._warned:
            self._warned = True
            warn(
                pencil.comm,
                f"solver_parameters left a relative residual of {left / whole:.1g}, so the default "
                "solver had to finish: use a Krylov method with a smaller ksp_rtol.",
            )
        return changed


class ConfiguredKSP(Configured):
    """A KSP for each term, which sees only matrices. With fieldsplit, it takes several at once."""

    def __init__(
        self, pencil: AssembledPencil, options: Options, default: Callable[[], Backend]
    ) -> None:
        super().__init__(pencil, options, default)
        self._nested = options["pc_type"] == "fieldsplit"
        if self._nested:
            self.batch_size = FIELDSPLIT_BATCH
            options.defaults |= {
                "pc_fieldsplit_type": "additive",
                "fieldsplit_ksp_type": "preonly",
                "fieldsplit_pc_type": "gamg",
            }

    def _set_up(self, systems: Sequence[System], owner: Owner) -> PETSc.KSP:
        pencil = self.pencil
        blocks = [
            combine(
                owner.own(pencil.stiffness.duplicate()), s.c, pencil.mass, s.b, pencil.stiffness
            )
            for s in systems
        ]
        ksp, matrix = owner.own(self.options.create_ksp(pencil.comm)), blocks[0]
        if self._nested:
            # A mixed function space would compile a kernel for each number of terms.
            rows = [[block if other is block else None for other in blocks] for block in blocks]
            matrix = owner.own(PETSc.Mat().createNest(rows, comm=pencil.comm))
            ksp.pc.setType("fieldsplit")
            ksp.pc.setFieldSplitIS(
                *((str(i), field) for i, field in enumerate(matrix.getNestISs()[0]))
            )
        ksp.setOperators(matrix)
        ksp.setFromOptions()
        ksp.setInitialGuessNonzero(ksp.getType() != "preonly")
        return ksp

    def _attempt(self, systems: Sequence[System]) -> bool:
        if self._nested and len(systems) == 1:
            # PETSc will not split a single field, so a lone term gets an idle block.
            systems = [systems[0], System(1, 0, 0 * systems[0].x, 0 * systems[0].x, 0, 0)]
        load, x = np.concatenate([s.load for s in systems]), np.concatenate([s.x for s in systems])
        with (
            Owner() as owner,
            self.options.inserted(),
            self.pencil.vectors(load, x, blocks=len(systems)) as views,
        ):
            ksp = self._set_up(systems, owner)
            ksp.solve(*views)
            require_convergence(ksp)
            for system, part in zip(systems, np.split(x, len(systems))):
                system.x[:] = part
            return ksp.getIterationNumber() > 0


class ConfiguredVariational(Configured):
    """Firedrake's own solver, for preconditioners that need the mesh and the forms."""

    def __init__(
        self, pencil: AssembledPencil, options: Options, default: Callable[[], Backend]
    ) -> None:
        super().__init__(pencil, options, default)
        operator, V = pencil.operator, pencil.space
        if options.needs_hierarchy and internals.coarsest_level(operator.mesh) is operator.mesh:
            raise ValueError(
                "solver_parameters asks for pc_type mg, but the mesh of V has no coarser ones: "
                'take it from a MeshHierarchy, or use "gamg".'
            )
        self._c, self._b = Constant(1.0), Constant(1.0)
        self._load, self._x = Function(V.dual()), Function(V)
        u, v, degree = TrialFunction(V), TestFunction(V), operator.degree
        form = operator.mass(u, v, degree, self._c) + operator.stiffness(u, v, degree, self._b)
        bcs = [DirichletBC(V, 0, name) for c in operator.dirichlet for name in c.ids]
        # Firedrake would add these, and report them as unused options of the user's.
        options.defaults |= {
            "mat_type": "aij",
            "pc_factor_mat_mumps_icntl_14": WORKSPACE_MARGINS[1],
        }
        with options.inserted():
            self._solver = LinearVariationalSolver(
                LinearVariationalProblem(form, self._load, self._x, bcs),
                solver_parameters={"pc_type": options["pc_type"]},
                options_prefix=options.prefix,
            )
        self.own(self._solver.snes)

    def close(self) -> None:
        # Compiling leaves a callback's handle of the SNES in garbage, on some ranks. There it would
        # outlive this, and its hooks on the mesh would make a later multigrid solve hang.
        if self._solver.snes.getRefCount() > 1:
            gc.collect()
        super().close()

    def _attempt(self, systems: Sequence[System]) -> bool:
        (system,) = systems
        self._c.assign(system.c)
        self._b.assign(system.b)
        self._load.dat.data_wo[:], self._x.dat.data_wo[:] = system.load, system.x
        with self.options.inserted():
            self._solver.solve()
        system.x[:] = self._x.dat.data_ro
        return True
