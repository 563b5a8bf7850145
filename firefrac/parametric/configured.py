"""Solvers that the user has configured, set up anew for each term or batch of terms."""

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from ..support.reporting import warn
from .backend import Backend, System
from .options import Options, require_convergence
from .pencil import AssembledPencil, combine

#: The terms in one block-diagonal system. Each block has a matrix and a preconditioner.
FIELDSPLIT_BATCH = 4
#: A larger relative residual than this means that the solve was not to be relied on.
SUSPECT_RESIDUAL = 1e-2

Terms = tuple[tuple[float, float], ...]


class ConfiguredKSP(Backend):
    """A KSP made from the options alone. With fieldsplit, it solves several terms at once.

    Nothing is known of the preconditioner's quality, so the solves go on to a small residual.
    With ``keep``, each KSP stays in ``kept`` for the next time that its terms come up.
    """

    def __init__(self, pencil: AssembledPencil, options: Options, keep: bool = False) -> None:
        self.pencil, self.options, self._keep, self._warned = pencil, options, keep, False
        self.kept: dict[Terms, PETSc.KSP] = {}
        options.defaults["ksp_rtol"] = 1e-12
        self.accuracy = float(options["ksp_rtol"]) if options["ksp_type"] != "preonly" else 0.0
        self._nested = options["pc_type"] == "fieldsplit"
        if self._nested:
            self.batch_size = FIELDSPLIT_BATCH
            options.defaults |= {
                "pc_fieldsplit_type": "additive",
                "fieldsplit_ksp_type": "preonly",
                "fieldsplit_pc_type": "gamg",
            }
        for key, value in options.given.items():
            if key.endswith("pc_type") and value in ("lu", "cholesky"):
                factor = key.removesuffix("type") + "factor_"
                # PETSc's threshold is absolute, and small cells have small entries.
                options.defaults[factor + "zeropivot"] = 0.0
                if pencil.comm.size > 1 and "sub_" not in key:
                    options.defaults[factor + "mat_solver_type"] = "mumps"  # as in Firedrake

    def _set_up(self, terms: Terms) -> PETSc.KSP:
        pencil = self.pencil
        blocks = [
            combine(pencil.stiffness.duplicate(), c, pencil.mass, b, pencil.stiffness)
            for c, b in terms
        ]
        ksp, matrix = self.options.create_ksp(pencil.comm), blocks[0]
        if self._nested:
            # A mixed function space would compile a kernel for each number of terms.
            rows = [[block if other is block else None for other in blocks] for block in blocks]
            matrix = PETSc.Mat().createNest(rows, comm=pencil.comm)
            ksp.pc.setType("fieldsplit")
            ksp.pc.setFieldSplitIS(
                *((str(i), field) for i, field in enumerate(matrix.getNestISs()[0]))
            )
        ksp.setOperators(matrix)
        for reference in (matrix, *blocks):
            reference.destroy()  # the KSP holds the only one, so the matrices go with it
        ksp.setFromOptions()
        ksp.setInitialGuessNonzero(ksp.getType() != "preonly")
        return ksp

    def solve(self, systems: Sequence[System]) -> list[bool]:
        if self._nested and len(systems) == 1:
            # PETSc will not split a single field, so a lone term gets an idle block.
            idle = System(1, 0, 0 * systems[0].x, 0 * systems[0].x, 0, 0)
            return self.solve([systems[0], idle])[:1]
        terms = tuple((system.c, system.b) for system in systems)
        load, x = np.concatenate([s.load for s in systems]), np.concatenate([s.x for s in systems])
        try:
            with (
                self.options.inserted(),
                self.pencil.vectors(load, x, blocks=len(systems)) as views,
            ):
                if terms not in self.kept:
                    self.kept[terms] = self._set_up(terms)
                self.kept[terms].solve(*views)
            require_convergence(self.kept[terms])
            for system, part in zip(systems, np.split(x, len(systems))):
                system.x[:] = part
                if not self._keep:
                    self._check_residual(system)
            return [self.kept[terms].getIterationNumber() > 0] * len(systems)
        finally:
            if not self._keep:
                self.destroy()

    def _check_residual(self, system: System) -> None:
        residual = system.load - self.pencil.apply(system.c, system.b, system.x)
        left, whole = (np.sqrt(self.pencil.dot(v, v)) for v in (residual, system.load))
        if not left <= SUSPECT_RESIDUAL * whole and not self._warned:
            self._warned = True
            warn(
                self.pencil.comm,
                f"solver_parameters left a relative residual of {left / whole:.1g}, which the "
                "estimate does not cover: use a Krylov method with a smaller ksp_rtol.",
            )

    def destroy(self) -> None:
        while self.kept:
            self.kept.popitem()[1].destroy()
