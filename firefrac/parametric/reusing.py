"""A solver for many right-hand sides."""

from collections import Counter
from collections.abc import Sequence
from math import log2

from petsctools import get_external_packages

from .backend import Backend, System
from .configured import ConfiguredKSP
from .multigrid import MultigridCG, mass_dominates
from .options import Options
from .pencil import AssembledPencil

#: A dearer hierarchy that saves an eighth of the iterations. In 3D its coarse levels are too dense.
THOROUGH = {"pc_gamg_agg_nsmooths": 2, "mg_levels_pc_sor_omega": 1.25}


def _fill(pencil: AssembledPencil) -> float:
    """Return about how many entries a Cholesky factor has in each row.

    This is for nested dissection on a compact domain, which is the worst case.
    """
    size, degree = max(pencil.space.dim(), 2), pencil.space.ufl_element().degree()
    return (degree + 1, 5 * log2(size), 11 * size ** (1 / 3))[pencil.operator.dim - 1]


def factor_bytes(pencil: AssembledPencil) -> float:
    """Return about how much one term's matrix and factor take, on all ranks together."""
    return 12 * pencil.stiffness.getInfo()["nz_used"] + 10 * _fill(pencil) * pencil.space.dim()


class Reusing(Backend):
    """Keeps the factorisations of terms that recur, while they fit in ``memory`` bytes a rank.

    Other terms use the shared multigrid hierarchy, or only Jacobi where the mass dominates. A term
    is factorised once it has come up often enough that a factorisation would have paid for itself,
    so a few right-hand sides, or shifts that keep changing, never pay for one.

    Attributes
    ----------
    patience
        How many times a term is solved by multigrid first.
    """

    def __init__(self, pencil: AssembledPencil, memory: float) -> None:
        solid = pencil.operator.dim == 3
        self.pencil, self.patience = pencil, int(_fill(pencil) / (4 if solid else 8))
        self.capacity = int(memory * pencil.comm.size // factor_bytes(pencil))
        if pencil.comm.size > 1 and not solid:
            self.capacity = 0  # there, MUMPS's substitutions are no faster than multigrid
        self.iterative = MultigridCG(pencil, Options(None if solid else THOROUGH))
        direct = {"ksp_type": "preonly", "pc_type": "cholesky"}
        if pencil.comm.size == 1 and "cholmod" in get_external_packages():
            direct["pc_factor_mat_solver_type"] = "cholmod"
        self.direct = ConfiguredKSP(pencil, Options(direct, "firefrac_factor_"), keep=True)
        self._uses: Counter[tuple[float, float]] = Counter()

    def solve(self, systems: Sequence[System]) -> list[bool]:
        (system,), kept = systems, self.direct.kept
        term = system.c, system.b
        factorise = (term,) in kept
        if not factorise and len(kept) < self.capacity and not mass_dominates(self.pencil, *term):
            self._uses[term] += 1
            factorise = self._uses[term] > self.patience
        return (self.direct if factorise else self.iterative).solve(systems)

    def destroy(self) -> None:
        self.direct.destroy()
        self.iterative.destroy()
