"""A solver for many right-hand sides."""

from collections import OrderedDict, deque
from collections.abc import Sequence

from .backend import Backend, System
from .cg import MeasuredCG
from .factorisations import Term
from .jacobi import mass_dominates

#: A dearer hierarchy that saves an eighth of the iterations. In 3D its coarse levels are too dense.
THOROUGH = {"pc_gamg_agg_nsmooths": 2, "mg_levels_pc_sor_omega": 1.25}
#: The most terms whose uses are remembered.
REMEMBERED = 2000


class Reusing(Backend):
    """Factorises the terms that recur, and leaves the others to an iterative solver.

    A term is factorised once it has come up often enough that a factorisation would have paid for
    itself, so a few right-hand sides, or shifts that keep changing, never pay for one. If memory is
    full, it takes the place of the least recently used, provided that one has been idle meanwhile.
    Otherwise terms that come in turn would drive each other out.

    Attributes
    ----------
    patience
        How many times a term is solved iteratively first.
    """

    def __init__(self, iterative: MeasuredCG) -> None:
        super().__init__()
        self.iterative, self.pencil = iterative, iterative.pencil
        self.factorisations, solid = iterative.factorisations, self.pencil.operator.dim == 3
        self.patience = int(self.factorisations.fill / (4 if solid else 8))
        # Elsewhere, MUMPS's substitutions are no faster than multigrid.
        self._pays = solid or self.pencil.comm.size == 1
        self._uses: OrderedDict[Term, deque[int]] = OrderedDict()
        self._clock = 0

    def _is_due(self, term: Term) -> bool:
        """Note a use of a term, and return whether to solve it by a factorisation of its own."""
        self._clock += 1
        uses = self._uses.setdefault(term, deque(maxlen=self.patience + 1))
        uses.append(self._clock)
        self._uses.move_to_end(term)
        if len(self._uses) > REMEMBERED:
            self._uses.popitem(last=False)
        kept, capacity = self.factorisations.kept, self.factorisations.capacity
        if term in kept:
            return True
        if len(uses) <= self.patience or not capacity:
            return False
        return len(kept) < capacity or self._uses.get(next(iter(kept)), [0])[-1] < uses[0]

    def solve(self, systems: Sequence[System]) -> list[bool]:
        (system,) = systems
        term, pays = (system.c, system.b), self._pays or self.iterative.direct
        if not pays or mass_dominates(self.pencil, *term) or not self._is_due(term):
            return self.iterative.solve(systems)
        system.x[:] = self.factorisations.solve(*term, system.load)
        return [True]
