"""From an estimator's error fields to a number: norms, safety factors, data terms, confirmation."""

from collections.abc import Callable, Sequence
from functools import cached_property
from math import sqrt
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from ..data.fields import require_finite
from ..powers.discretisation import Discretisation
from ..rational.choice import SchemeChoice
from ..support import internals
from ..support.parallel import total
from . import saturation
from .brackets import coefficient_bracket
from .causes import Causes, find_causes
from .corners import Corners, find_corners
from .diracs import dirac_tails
from .dirichlet import dirichlet_fit
from .energy import local_squares
from .estimator import ErrorField, Estimator, GapError
from .oscillation import LOCKING_SKEW, data_fit
from .thin_layers import thin_layers

#: How many degrees richer the space is that confirms an estimate on a small mesh, by dimension.
MUCH_RICHER = {1: 4, 2: 3, 3: 2}
#: A mesh is small if that space has at most this many dofs.
SMALL_SIZE = {1: 50_000, 2: 25_000, 3: 25_000}
#: An allowance for something unresolved is a doubt if it is this share of the estimate.
DOUBTFUL = 0.9
#: Those for the gap and for a coefficient are doubts from these shares on, since the error field
#: shows part of the same errors.
DOUBTFUL_GAP, DOUBTFUL_COEFFICIENT = 0.45, 0.2
#: A smooth f is poorly resolved if its oscillation is this share of the estimate.
WAVY = 0.15
#: A mesh lacks the shape of u while its error is this share of u.
UNSETTLED = 0.2
#: Solves are repeated if they were made for an error this many times the estimate.
OVERSHOOT = 2.5


class Allowance(NamedTuple):
    """A part of an estimate that is a rough figure and no computed error.

    Attributes
    ----------
    cause, share
        Why it is there, and its size over that of the estimate.
    is_doubt
        Whether the estimate as a whole is rough because of it.
    """

    cause: str
    share: float
    is_doubt: bool

    @property
    def is_most(self) -> bool:
        """Whether it is most of the estimate."""
        return self.share > 1 / 2

    def __str__(self) -> str:
        amount = "Most" if self.is_most else f"About {self.share:.0%}"
        return f"{amount} of eta is an allowance, since {self.cause}"


class Estimate(NamedTuple):
    """An estimate of the finite element error.

    Attributes
    ----------
    squares, value
        The owned cells' squared indicators, and the root of all ranks' sum.
    causes
        Returns what to mark by. All ranks call it together, while the solution is at hand.
    coarse
        Whether the richer space itself resolves f poorly.
    allowance
        The one that is a doubt, or else most of the estimate, if there is such a one.
    proven
        Whether it is a bound, once the rational error is added.
    size, rational
        The size of the solution and the rational error, if they are not the discretisation's.
    goal
        The middle of a goal's interval, of which this is the radius.
    """

    squares: np.ndarray
    value: float
    causes: Callable[[], Causes]
    coarse: bool = False
    allowance: Allowance | None = None
    proven: bool = False
    size: float | None = None
    rational: float | None = None
    goal: float | None = None

    def size_in(self, discrete: Discretisation) -> float:
        """Return the size that a relative tolerance is a share of."""
        return discrete.size if self.size is None else self.size

    def rational_in(self, discrete: Discretisation) -> float:
        """Return the bound of the rational error."""
        own = discrete.eta_rational if self.rational is None else self.rational
        return float(discrete.team.agree(own))


def add_by_triangle_inequality(comm: MPI.Comm, parts: Sequence[np.ndarray]) -> np.ndarray:
    """Return squared indicators whose estimate is the sum of the parts' estimates."""
    sizes = [np.sqrt(total(comm, part)) for part in parts]
    return sum(
        (part * (sum(sizes) / size) for part, size in zip(parts, sizes) if size), 0 * parts[0]
    )


def _extrapolated(first: Estimate, richer: Estimate) -> Estimate:
    """Return the richer estimate. What it found beyond the first is taken to be there once more."""
    if richer.value <= first.value:
        return richer
    growth = 2 - (first.value / richer.value) ** 2
    return richer._replace(squares=growth * richer.squares, value=sqrt(growth) * richer.value)


class Assessment:
    """Estimates the error of a discretisation's solution, whichever it holds at the time."""

    #: What an error of 1 in the discretisation's norm comes to, in the units of the estimate.
    unit = 1.0

    def __init__(self, discrete: Discretisation, estimator: Estimator) -> None:
        self.discrete, self.estimator, self.comm = discrete, estimator, discrete.operator.comm

    def least_error(self) -> float:
        """Return a low guess of the estimate."""
        return self.discrete.least_error()

    def solved(self, choice: SchemeChoice, expected: float, balance: float) -> Estimate:
        """Solve for an ``expected`` error, and again if that was too high. Return the estimate."""
        discrete, rational = self.discrete, balance * expected
        for _ in range(4):
            discrete.solve(choice, expected, rational)
            estimate = self.estimate()
            size = max(estimate.value, discrete.resolution)
            if expected <= OVERSHOOT * size or not size:
                break
            expected, rational = size / 2, min(rational, balance * size)
        return estimate

    @cached_property
    def _corners(self) -> Corners:
        return find_corners(self.discrete.operator)

    def _finished(self, squares: np.ndarray, causes: Callable[[], Causes]) -> Estimate:
        team = self.discrete.team
        squares = team.agree(squares)
        require_finite("f and each coefficient", self.comm, squares)

        def agreed() -> Causes:
            with PETSc.Log.Event("firefrac.estimate"):
                return team.agree(causes())

        return Estimate(squares, sqrt(total(self.comm, squares)), agreed)

    @PETSc.Log.EventDecorator("firefrac.estimate")
    def estimate(self, degree: int | None = None) -> Estimate:
        """Return the estimate, from a space of ``degree`` if one degree more is not to do."""
        discrete = self.discrete
        if self.estimator.guarded:
            return self._guarded(degree or discrete.operator.degree + 1)
        parts = [
            e.squares(discrete.operator.geometry) for e in self.estimator.error_fields(discrete)
        ]
        squares = add_by_triangle_inequality(self.comm, parts)
        return self._finished(squares, lambda: Causes(squares))

    def _with_gap(self, field: ErrorField, gap: GapError, margin: float) -> tuple[np.ndarray, ...]:
        """Return squares for a mesh that has shapes.

        They are those of the error field with the gap's effect, of what is too narrow for it, of
        the doubt about that effect, and of all that the gap does, on the cells that cause it.
        """
        geometry = self.discrete.operator.geometry
        effect = field._replace(nodal=gap.nodal).squares(geometry)
        whole = field._replace(nodal=field.nodal + gap.nodal).squares(geometry)
        blamed = gap.shares * (1 + gap.doubt) ** 2 * total(self.comm, effect)
        return whole, margin * gap.local, gap.doubt**2 * effect, blamed + margin * gap.local

    def _squares(self, error: ErrorField, saturated: ErrorField) -> np.ndarray:
        """Return the cells' squares of an error field with its safety factors."""
        discrete, squares = self.discrete, local_squares(self.discrete, saturated)
        if error.energy is None:
            return squares
        # The cells' stand-ins only share out the norm of the whole.
        whole = error.energy / (total(self.comm, local_squares(discrete, error)) or 1)
        degrees, exponent = (discrete.operator.degree, error.degree), self._corners.exponent
        return squares * whole * saturation.energy_factor(*degrees, exponent, discrete.s) ** 2

    def _guarded(self, degree: int) -> Estimate:
        discrete, comm = self.discrete, self.comm
        operator, s, lambda0 = discrete.operator, discrete.norm.power, discrete.lambda0
        geometry, fit = operator.geometry, data_fit(discrete, degree)
        (error,) = self.estimator.error_fields(discrete, degree)
        field = saturation.saturated(discrete, error, fit, self._corners.exponent)
        seen = meshed = self._squares(error, field)

        margin = saturation.margin(operator.degree, degree) ** 2
        oscillation, locking = margin * fit.effect, margin * fit.locking
        layers = margin * thin_layers(discrete, error)
        boundary = margin * dirichlet_fit(discrete, degree).effect
        tails = margin * dirac_tails(discrete, degree)
        narrow = unsure = blamed = np.zeros_like(seen)
        if error.gap is not None:
            seen, narrow, unsure, blamed = self._with_gap(field, error.gap, margin)
        evenly = geometry.volumes / geometry.volume
        empty = np.zeros_like(seen)
        if not discrete.pencil.size:  # so nothing is known but the most that u can be
            empty = evenly * max((discrete.source.norm * lambda0**-s) ** 2 - total(comm, seen), 0)
        allowances = {
            "f varies faster than the cells can follow": oscillation,
            "the flat cells have no perpendicular edges, and may lock": locking,
            "the solution has layers far thinner than the cells": layers,
            "bcs varies faster than the facets can follow": boundary,
            "the space has no free dof": empty,
            "the mesh is far from its geometry": unsure,
        }
        doubtful = {"the mesh is far from its geometry": DOUBTFUL_GAP}
        # What the richer space misses of f may be parallel to what it shows. Only that of a jump
        # is orthogonal, and only once the mesh has the shape of u.
        unsettled = (UNSETTLED * discrete.size) ** 2
        settled = discrete.team.agree(total(comm, seen + oscillation) < unsettled)
        jumps, waves = oscillation * (fit.sharp & ~fit.narrow) * settled, oscillation * ~fit.sharp
        parts = [
            seen + jumps + locking + layers + boundary + empty + narrow + tails,
            evenly * discrete.rounding**2,
            oscillation - jumps,
            unsure,
        ]
        allowances["rounding is all that is left"] = parts[1]
        others = boundary + empty + tails
        if bracket := coefficient_bracket(discrete, self._corners.contacts):
            parts.append(margin * bracket.squares)
            others = others + margin * bracket.causes
            allowances[f"{bracket.name} jumps or varies too fast within cells"] = parts[-1]
            doubtful[list(allowances)[-1]] = DOUBTFUL_COEFFICIENT

        def causes() -> Causes:
            first = data_fit(discrete, operator.degree + 1)
            lengthwise = locking + layers + blamed
            return find_causes(discrete, error, meshed, first, oscillation, lengthwise, others)

        estimate = self._finished(add_by_triangle_inequality(comm, parts), causes)
        value, notable = estimate.value, []
        if value > discrete.resolution:
            shares = {why: sqrt(total(comm, part)) / value for why, part in allowances.items()}
            found = (
                Allowance(why, x, x > doubtful.get(why, DOUBTFUL)) for why, x in shares.items()
            )
            notable = [allowance for allowance in found if allowance.is_doubt or allowance.is_most]
        worst = max(notable, key=lambda a: a.share / doubtful.get(a.cause, DOUBTFUL), default=None)
        coarse = (
            max(sqrt(total(comm, oscillation)) / DOUBTFUL, sqrt(total(comm, waves)) / WAVY) > value
        )
        return estimate._replace(
            coarse=discrete.team.agree(coarse), allowance=discrete.team.agree(worst)
        )

    def confirmed(self, estimate: Estimate, surprising: bool = False) -> Estimate:
        """Return the estimate of a richer space, if that is cheap or there is cause to ask for it.

        One degree more can miss the whole error: by symmetry, for want of free dofs, or where the
        mesh locks. An estimate is ``surprising`` if it fell faster than refinement explains.
        """
        discrete, operator = self.discrete, self.discrete.operator
        if not self.estimator.guarded:
            return estimate
        degree, dim = operator.degree, operator.dim
        richer = degree + MUCH_RICHER[dim]
        if operator.V.dim() * (richer / degree) ** dim <= SMALL_SIZE[dim]:
            return _extrapolated(estimate, self.estimate(richer))
        geometry, mesh = operator.geometry, operator.mesh
        vertices = internals.cell_closure(mesh)[: mesh.cell_set.size, : dim + 1]
        pinned = total(self.comm, geometry.volumes[operator.dirichlet_points[vertices].all(axis=1)])
        suspect = (
            surprising
            or estimate.coarse
            or geometry.typical_skew > LOCKING_SKEW
            or pinned > 0.1 * geometry.volume
        )
        return (
            _extrapolated(estimate, self.estimate(degree + 2))
            if discrete.team.agree(suspect)
            else estimate
        )
