"""A solver for many right-hand sides."""

from collections.abc import Sequence
from math import log2

from petsctools import get_external_packages

from .backend import Backend, System
from .configured import ConfiguredKSP
from .multigrid import MultigridCG, mass_dominates
from .options import Options
from .pencil import AssembledPencil


def factor_bytes(pencil: AssembledPencil) -> float:
    """Return about how much one term's matrix and Cholesky factor take, on all ranks together.

    The fill is that of nested dissection on a compact domain, which is the worst case.
    """
    size, degree = max(pencil.space.dim(), 2), pencil.space.ufl_element().degree()
    fill = (degree + 1, 5 * log2(size), 11 * size ** (1 / 3))[pencil.operator.dim - 1]
    return 12 * pencil.stiffness.getInfo()["nz_used"] + 10 * fill * size


class Reusing(Backend):
    """Keeps each term's factorisation while they fit in ``memory`` bytes a rank.

    Other terms use the shared multigrid hierarchy, or only Jacobi where the mass dominates.
    """

    def __init__(self, pencil: AssembledPencil, memory: float) -> None:
        self.pencil = pencil
        self.capacity = int(memory * pencil.comm.size // factor_bytes(pencil))
        self.iterative = MultigridCG(pencil, Options(None))
        direct = {"ksp_type": "preonly", "pc_type": "cholesky"}
        if pencil.comm.size == 1 and "suitesparse" in get_external_packages():
            direct["pc_factor_mat_solver_type"] = "cholmod"
        self.direct = ConfiguredKSP(pencil, Options(direct, "firefrac_factor_"), keep=True)

    def solve(self, systems: Sequence[System]) -> list[bool]:
        (system,), kept = systems, self.direct.kept
        room = ((system.c, system.b),) in kept or len(kept) < self.capacity
        factorise = room and not mass_dominates(self.pencil, system.c, system.b)
        return (self.direct if factorise else self.iterative).solve(systems)

    def destroy(self) -> None:
        self.direct.destroy()
        self.iterative.destroy()
