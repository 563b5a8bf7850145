"""The one engine behind ``solve``, the operator and the random fields."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from petsc4py import PETSc

from ..parametric.choice import Backends
from ..parametric.options import Options
from ..parametric.pencil import AssembledPencil
from ..parametric.solver import ROUNDING, ParametricSolver, TermSolutions
from ..parametric.team import Team
from ..rational import Scheme, relative_scheme
from ..rational.choice import IDENTITY, split_power
from ..spectrum.bounds import SpectralBound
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


class Engine(Owner):
    """L's matrices on one mesh, a bound of its spectrum, and its solvers, which it owns.

    Parameters
    ----------
    bound, kind
        The operator's spectral bound, and how sharp it has to be.
    options, team, reporter
        PETSc's options, the ensemble, and where progress goes.
    memory
        If many right-hand sides will come, the bytes on each rank that factorisations may take.
    """

    def __init__(
        self,
        bound: SpectralBound,
        kind: BoundKind,
        options: Options,
        team: Team | None = None,
        reporter: Reporter | None = None,
        memory: float | None = None,
    ) -> None:
        super().__init__()
        self.bound, self.operator = bound, bound.operator
        self.team = team or Team(self.operator.mesh)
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
        self.lambda0 = pencil.lower = self.team.agree(lambda0)
        self.upper = max(pencil.upper, 2 * self.lambda0)

    def _start(self) -> None:
        self.backends = self.own(Backends(self.pencil, self._options, self._memory))
        self.solver = ParametricSolver(self.pencil, self.backends.chosen, self.team, self._reporter)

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
            load = pencil.admit(load)
            norm = pencil.dual_norm(load) if norm is None else norm
            results.append(
                Applied(load, self.solver.solve_scheme(scheme, load, norm, self.lambda0, error))
            )
        return results

    def _factor(self, s: float, shift: float, rtol: float, scale: float) -> Factor:
        """Return 1 / (lam^s + shift) for 0 <= s <= 1, with solves accurate beside ``scale``."""
        scheme = IDENTITY
        if s:
            scheme = relative_scheme(s, shift, self.lambda0, self.upper, SCHEME_SHARE * rtol)
        return Factor(scheme, SOLVE_SHARE * rtol * scale)

    def _result(self, factors: list[Factor], load: np.ndarray, times_operator: bool) -> np.ndarray:
        self.solver.basis.truncate(0)
        return self.apply(factors, load, None, times_operator)[-1].terms.sum()

    def projection(self, load: np.ndarray) -> np.ndarray:
        """Return the L2 projection of the data that a load integrates."""
        return self._result([Factor(IDENTITY, 0)], load, False)

    def inverse_power(self, load: np.ndarray, s: float, shift: float, rtol: float) -> np.ndarray:
        """Return (L^s + shift)^-1 of some data. A shift needs s <= 1.

        It is so close that L^s, which magnifies rough errors, gives the data back to ``rtol``.
        """
        pencil, (whole, fraction) = self.pencil, split_power(s)
        mean = pencil.mean_of(load) if shift else 0.0
        size, least = pencil.dual_norm(pencil.admit(load)), self.upper**-s
        factors = [
            self._factor(1, 0, rtol, size * self.upper**-done) for done in range(1, whole + 1)
        ]
        factors.append(self._factor(fraction, shift, rtol, size * least / (1 + shift * least)))
        x = self._result(factors, load, False)
        return x + mean / shift if mean else x

    def power(self, x: np.ndarray, s: float, rtol: float) -> np.ndarray:
        """Return L^(s - k) L^k x, for k = ceil(s), so closely that L^-s undoes it to ``rtol``."""
        pencil, lower, (whole, fraction) = self.pencil, self.lambda0, split_power(s)
        size = pencil.norm(pencil.centre(x.copy()))
        factors = [
            self._factor(0, 0, rtol, size * lower**done * (lower / self.upper) ** (s - done))
            for done in range(1, whole + 1)
        ]
        factors.append(self._factor(1 - fraction, 0, rtol, size * lower**s))
        return self._result(factors, pencil.apply(0, 1, x), True)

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
