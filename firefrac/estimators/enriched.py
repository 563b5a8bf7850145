"""The default estimator, which also sees the error that travels between cells."""

from dataclasses import dataclass
from typing import ClassVar

from petsc4py import PETSc

from ..meshes import reference
from ..powers.discretisation import Discretisation
from ..problem.state import last_state
from .comparison import Comparison
from .dirichlet import dirichlet_fit
from .energy import squared_energy
from .estimator import ErrorField, Estimator
from .gap import GapEffect
from .oscillation import data_fit


@dataclass(frozen=True)
class Enriched(Estimator):
    """The difference from a rough solution one degree up, with allowances for what that misses.

    It sees the error that travels between cells, and data that the mesh does not resolve. Before
    :func:`adapt` converges on a small mesh, a much richer space has to confirm it.
    """

    guarded: ClassVar[bool] = True

    @PETSc.Log.EventDecorator("firefrac.enriched")
    def error_fields(self, discrete: Discretisation, degree: int | None = None) -> list[ErrorField]:
        degree = degree or discrete.operator.degree + 1
        data, boundary = data_fit(discrete, degree), dirichlet_fit(discrete, degree)
        with Comparison(discrete, discrete.operator, degree) as comparison:
            gap = last_state(discrete.problem.statement).gap
            effect = GapEffect(comparison, gap) if gap else None
            error = comparison.difference(data.projection, boundary.values, effect)
            beyond = effect.result() if effect else None
            energy = None
            if sigma := discrete.norm.sigma:
                energy = squared_energy(comparison.solver, error.dat.data_ro, sigma)
        return [ErrorField(reference.broken_values(error, degree), degree, beyond, energy)]
