"""The default estimator: a hierarchical one, with terms for what its richer space misses."""

from dataclasses import dataclass
from functools import cache, cached_property, partial
from math import sqrt
from typing import Any, ClassVar, NamedTuple

import numpy as np
from firedrake import Function
from petsc4py import PETSc

from ..data.elliptic import EllipticOperator
from ..meshes import reference
from ..powers.discretisation import Discretisation
from ..problem.state import last_state
from ..regularity.corners import cell_exponents
from ..regularity.singular import layer_powers, layer_vertices
from ..support import internals
from ..support.parallel import anywhere, largest, total
from . import saturation
from .assessment import Assessment, Estimate, Estimator, Evidence
from .brackets import coefficient_bracket
from .comparison import SOLVE_ACCURACY, Comparison
from .diracs import dirac_tails
from .dirichlet import dirichlet_fit
from .energy import squared_energy
from .error_field import ErrorField
from .gap import GapEffect, GapError, gap_terms
from .oscillation import LOCKING_SKEW, DataFit
from .pollution import CornerEffect, Pollution
from .terms import Terms
from .thin_layers import thin_layers

#: How many degrees richer the space is that confirms an estimate on a small mesh, by dimension.
MUCH_RICHER = {1: 4, 2: 3, 3: 2}
#: A mesh is small if that space has at most this many dofs.
SMALL_SIZE = {1: 50_000, 2: 25_000, 3: 25_000}
#: A smooth f is poorly resolved if its oscillation is this share of the estimate.
WAVY = 0.15
#: A mesh lacks the shape of u while its error is this share of u.
UNSETTLED = 0.2
#: One degree more may add few free dofs if cells with only Dirichlet vertices fill this share.
PINNED = 0.1


@dataclass(frozen=True)
class Enriched(Estimator):
    """The difference from a rough solution one degree up, with allowances for what that misses.

    It sees the pollution error, which travels between cells, and data that the mesh does not
    resolve. Before :func:`adapt` converges on a small mesh, a much richer space has to confirm it.
    :ref:`estimate` has its formula.
    """

    directional: ClassVar[bool] = True

    def assess(self, discrete: Discretisation) -> Assessment:
        return Hierarchical(discrete)


def extrapolated(first: Estimate, richer: Estimate) -> Estimate:
    """Return eta_q, or if that exceeds eta_(p+1), eta with eta^2 = 2 eta_q^2 - eta_(p+1)^2."""
    if richer.value <= first.value:
        return richer
    growth = 2 - (first.value / richer.value) ** 2
    return richer._replace(squares=growth * richer.squares, value=sqrt(growth) * richer.value)


class _Difference(NamedTuple):
    """The difference e = u_q - u_h, what the gap and the corners add, and its squared energy."""

    error: ErrorField
    gap: GapError | None
    pollution: Pollution | None
    energy: float | None


class Hierarchical(Assessment):
    """Finds the :class:`Terms` for a richer space of the degree q."""

    def __init__(self, discrete: Discretisation) -> None:
        super().__init__(discrete)
        self._fits = cache(partial(DataFit, discrete.source))
        self._dirichlet_fit = cache(partial(dirichlet_fit, discrete.operator))

    def _data_fit(self, q: int) -> DataFit:
        discrete = self.discrete
        negligible = SOLVE_ACCURACY * discrete.expected * discrete.operator.geometry.any_anisotropic
        return self._fits(q, discrete.norm.power, discrete.lambda0, negligible)

    @cached_property
    def _exponents(self) -> np.ndarray:
        return cell_exponents(self.discrete.operator)

    @cached_property
    def _layers(self) -> np.ndarray:
        discrete = self.discrete
        state = last_state(discrete.problem.statement)
        return layer_vertices(state, discrete.norm.power, discrete.lambda0)

    def _local_squares(self, field: ErrorField) -> np.ndarray:
        discrete = self.discrete
        return field.local_squares(discrete.operator, discrete.norm.sigma, discrete.lambda0)

    def _comparison(self, operator: EllipticOperator, q: int, gain: float = 0) -> Comparison:
        """Return a comparison, of whose difference a part may be added ``gain`` times more."""
        discrete, accuracy = self.discrete, SOLVE_ACCURACY / (1 + gain)
        # The source of a corner's pollution is so small in L2 that a lazy solve could miss it.
        return Comparison(discrete.engine, operator, q, accuracy, lazy=not gain)

    def _compared(self, comparison: Comparison, *others: Any) -> Function:
        discrete = self.discrete
        expected = max(discrete.expected, discrete.resolution) / discrete.reach
        return comparison.difference(discrete.stages, discrete.lifting, expected, *others)

    @PETSc.Log.EventDecorator("firefrac.enriched")
    def _difference(self, q: int) -> _Difference:
        discrete, operator, energy = self.discrete, self.discrete.operator, None
        geometry, gap = operator.geometry, last_state(discrete.problem.statement).gap
        sizes = (geometry.volumes / geometry.volume) ** (1 / operator.dim)
        gains = saturation.corner_gains(operator.degree, q, self._exponents, sizes)
        with self._comparison(operator, q, max(largest(self.comm, gains), 0)) as comparison:
            f = discrete.source.expression
            beyond = GapEffect(comparison, gap, f, discrete.s, discrete.size) if gap else None
            corners = CornerEffect(comparison, gains) if anywhere(self.comm, gains) else None
            observers = [effect for effect in (beyond, corners) if effect]
            load = self._data_fit(q).load(comparison.pencil.space)
            error = self._compared(comparison, load, self._dirichlet_fit(q).values, observers)
            field = ErrorField(reference.broken_values(error, q), q)
            pollution = corners.result(error.dat.data_ro) if corners else None
            effect = beyond.result() if beyond else None
            if sigma := discrete.norm.sigma:
                energy = squared_energy(comparison.solver, error.dat.data_ro, sigma)
        return _Difference(field, effect, pollution, energy)

    def _saturated(self, error: ErrorField, energy: float | None) -> tuple[ErrorField, np.ndarray]:
        """Return e with its saturation factors, and eta_H^2 on each cell."""
        discrete, operator, fit = (
            self.discrete,
            self.discrete.operator,
            self._data_fit(error.degree),
        )
        powers = layer_powers(
            operator, self._layers, discrete.norm.power, discrete.lambda0, fit.sharp
        )
        field = saturation.saturated(error, operator.degree, powers)
        squares = self._local_squares(field)
        if energy is not None:  # the cells' stand-ins only share out the norm of the whole
            squares *= energy / (total(self.comm, self._local_squares(error)) or 1)
        return field, squares

    def _corner_squares(self, error: ErrorField, pollution: Pollution | None) -> np.ndarray:
        """Return eta_corner^2 = ||e + g||^2 - ||e||^2 on the cells, but at least ||g||^2."""
        if pollution is None:
            return np.zeros(len(error.nodal))
        fields = error.nodal, pollution.nodal, error.nodal + pollution.nodal
        plain, own, both = (self._local_squares(error._replace(nodal=x)) for x in fields)
        return own * max(total(self.comm, both - plain) / (total(self.comm, own) or np.inf), 1)

    def _change(self, other: EllipticOperator) -> Function:
        """Return by how much u_h changes if another operator takes the place of L."""
        with self._comparison(other, other.degree) as comparison:
            return self._compared(comparison)

    def _evidence(self, q: int) -> tuple[Evidence, str]:
        """Return the terms, what they were made of, and the name of the roughest coefficient."""
        discrete, operator, comm = self.discrete, self.discrete.operator, self.comm
        norm, lambda0, geometry = discrete.norm, discrete.lambda0, operator.geometry
        margin = saturation.margin(operator.degree, q) ** 2
        evenly = geometry.volumes / geometry.volume

        fit = self._data_fit(q)
        error, gap, pollution, energy = self._difference(q)
        field, squares = self._saturated(error, energy)
        seen, narrow, unsure, gap_sources = gap_terms(geometry, field, squares, gap, margin)
        layers = thin_layers(operator, discrete.u, error, norm, lambda0)
        tails = dirac_tails(operator, discrete.source.points, q, norm.power, lambda0)
        bracket = coefficient_bracket(operator, discrete.u, self._change, self._local_squares)
        unknown = 0.0
        if not discrete.pencil.size:  # so nothing is known but the most that u can be
            unknown = max((discrete.source.norm * lambda0**-norm.power) ** 2 - total(comm, seen), 0)
        # What the richer space misses of f may be parallel to what it shows. Only that of a jump
        # is orthogonal, and only once the mesh has the shape of u.
        oscillation = margin * fit.effect
        settled = total(comm, seen + oscillation) < (UNSETTLED * discrete.size) ** 2
        jumps = fit.sharp & ~fit.narrow & discrete.members.agree(settled)
        terms = Terms(
            eta_H=seen,
            eta_corner=margin * self._corner_squares(error, pollution),
            osc_jump=oscillation * jumps,
            eta_lock=margin * fit.locking,
            eta_layer=margin * layers,
            osc_D=margin * self._dirichlet_fit(q).effect,
            eta_Dirac=margin * tails,
            eta_narrow=narrow,
            eta_empty=evenly * unknown,
            osc_f=oscillation * ~jumps,
            eta_coef=margin * bracket.squares,
            eta_gap=unsure,
            eta_round=evenly * discrete.rounding**2,
        )
        first = self._data_fit(operator.degree + 1)
        far = margin * pollution.sources if pollution and not norm.sigma else 0 * squares
        sources = gap_sources, margin * bracket.sources, far, self._exponents < 1
        return Evidence(error, squares, first, terms, *sources), bracket.name

    @PETSc.Log.EventDecorator("firefrac.estimate")
    def estimate(self, q: int | None = None) -> Estimate:
        """Return the estimate from the degree q, which is p + 1 by default."""
        discrete, comm = self.discrete, self.comm
        q = q or discrete.operator.degree + 1
        evidence, coefficient = self._evidence(q)
        terms = evidence.terms
        estimate = self._summed(terms.combined(comm))
        eta, allowance = estimate.value, None
        if eta > discrete.resolution:
            allowance = terms.allowance(comm, eta, coefficient)
        waves = (terms.osc_f + terms.eta_lock)[~self._data_fit(q).sharp]
        coarse = sqrt(total(comm, waves)) > WAVY * eta
        coarse, allowance = discrete.members.agree((coarse, allowance))
        return estimate._replace(evidence=evidence, coarse=coarse, allowance=allowance)

    def confirmed(self, estimate: Estimate, surprising: bool = False) -> Estimate:
        """Return the estimate of a richer space, if that is cheap or there is cause to ask for it.

        One degree more can miss the whole error: by symmetry, for want of free dofs, or since
        it locks too.
        """
        operator = self.discrete.operator
        p, dim = operator.degree, operator.dim
        q = p + MUCH_RICHER[dim]
        if operator.V.dim() * (q / p) ** dim <= SMALL_SIZE[dim]:
            return extrapolated(estimate, self.estimate(q))
        geometry, mesh = operator.geometry, operator.mesh
        vertices = internals.cell_closure(mesh)[: mesh.cell_set.size, : dim + 1]
        pinned = total(self.comm, geometry.volumes[operator.dirichlet_points[vertices].all(axis=1)])
        suspect = surprising or estimate.coarse or pinned > PINNED * geometry.volume
        if self.discrete.members.agree(suspect or geometry.typical_skew > LOCKING_SKEW):
            return extrapolated(estimate, self.estimate(p + 2))
        return estimate
