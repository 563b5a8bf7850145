"""The one engine behind ``solve``, the operator and the random fields."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
from petsc4py import PETSc

from ..parametric.choice import Backends
from ..parametric.ensemble import Members
from ..parametric.options import Options
from ..parametric.pencil import AssembledPencil
from ..parametric.skeleton import ROUNDING
from ..parametric.solver import ParametricSolver, TermSolutions
from ..rational import Scheme, relative_scheme
from ..rational.choice import IDENTITY
from ..spectrum.bounds import SpectralBound
from ..spectrum.lowest import Lowest, lowest_eigenvalue
from ..support.ownership import Owner
from ..support.reporting import Reporter

#: The shares of a relative accuracy for a scheme, and for its solves. A round trip has two of each.
SCHEME_SHARE, SOLVE_SHARE = 0.3, 0.1

#: Which lower bound of the spectrum to pay for: the methods of that name of a ``SpectralBound``.
BoundKind = Literal["sharp", "quick", "discrete"]


class Factor(NamedTuple):
    """A rational function of L, and the L2 error that its solves may make."""

    scheme: Scheme
    error: float


class Applied(NamedTuple):
    """A factor's load, and its terms' solutions."""

    load: np.ndarray
    terms: TermSolutions


class Held(NamedTuple):
    """The function and the load whose solutions the first ``size`` vectors of the basis span."""

    function: Any
    load: np.ndarray
    size: int


class Engine(Owner):
    """L's matrices on one mesh, a bound of its spectrum, and its solvers, which it owns.

    Parameters
    ----------
    bound, kind
        The operator's spectral bound, and how sharp it has to be.
    options, members, reporter
        PETSc's options, the ensemble, and where progress goes.
    memory
        If many right-hand sides will come, the bytes on each rank that factorisations may take.
    """

    def __init__(
        self,
        bound: SpectralBound,
        kind: BoundKind,
        options: Options,
        members: Members | None = None,
        reporter: Reporter | None = None,
        memory: float | None = None,
    ) -> None:
        super().__init__()
        self.bound, self.operator = bound, bound.operator
        self.members = members or Members(self.operator.mesh)
        self._options, self._reporter, self._memory = options, reporter, memory
        # Engines that were never closed have left their objects for this collective call.
        PETSc.garbage_cleanup(self.operator.comm)
        try:
            self.pencil = pencil = self.own(AssembledPencil(self.operator))
            self._start()
            if kind == "sharp":
                lambda0 = bound.sharp()
            else:
                find = bound.quick if kind == "quick" else bound.discrete
                lambda0 = find(pencil, self.backends.default)
        except BaseException:
            self.close()
            raise
        self.lambda0 = pencil.lower = self.members.agree(lambda0)
        self.upper = max(pencil.upper, 2 * self.lambda0)

    def _start(self) -> None:
        self.backends = self.own(Backends(self.pencil, self._options, self._memory))
        self.solver = ParametricSolver(
            self.pencil, self.backends.chosen, self.members, self._reporter
        )
        self.held: Held | None = None

    def restart(self) -> None:
        """Make the solvers anew, since an error may have left them half way."""
        self.release(self.backends)
        self._start()

    def apply(
        self,
        factors: Sequence[Factor],
        load: np.ndarray,
        norm: float | None = None,
        times_operator: bool = False,
    ) -> list[Applied]:
        """Apply rational functions in turn, to the data of a ``norm`` that ``load`` integrates.

        With ``times_operator``, L is applied between them.
        """
        pencil = self.pencil
        results: list[Applied] = []
        for scheme, error in factors:
            if results:
                c, b = (0, 1) if times_operator else (1, 0)
                load, norm = pencil.apply(c, b, results[-1].terms.sum()), None
            load = pencil.constrain(load)
            norm = pencil.dual_norm(load) if norm is None else norm
            results.append(
                Applied(load, self.solver.solve_scheme(scheme, load, norm, self.lambda0, error))
            )
        return results

    def factor(self, s: float, shift: float, rtol: float, scale: float) -> Factor:
        """Return 1 / (lam^s + shift) for 0 <= s <= 1, with solves accurate beside ``scale``."""
        scheme = IDENTITY
        if s:
            scheme = relative_scheme(s, shift, self.lambda0, self.upper, SCHEME_SHARE * rtol)
        return Factor(scheme, SOLVE_SHARE * rtol * scale)

    def forget(self) -> None:
        """Drop the solutions found so far, from which the next solves would start."""
        self.solver.basis.truncate(0)
        self.held = None

    def projection(self, load: np.ndarray) -> np.ndarray:
        """Return the L2 projection of the data that a load integrates, less a mean that L loses."""
        self.forget()
        return self.apply([Factor(IDENTITY, 0)], load)[-1].terms.sum()

    @cached_property
    def lowest(self) -> Lowest:
        """Close bounds of the lowest positive eigenvalue. All ranks ask for them together."""
        return lowest_eigenvalue(self.pencil, 0.02, self.backends.default())

    def rounding(self, x: np.ndarray) -> float:
        """Return about how far rounding may have moved a solution that was just found.

        Raise if it swamps the lowest mode that the solves have met, or if that mode lies below the
        user's ``lambda0``.
        """
        pencil, basis = self.pencil, self.solver.basis
        values, modes = basis.ritz_pairs()
        error = ROUNDING * pencil.norm(x)
        if len(values):
            error += pencil.rounding(values[0], modes[:, 0] @ basis.vectors, x)
            self.bound.refute(values[0] * (1 + 2 * error / (pencil.norm(x) or 1)))
        return error
