"""Runs whose ``eta`` is proven: for a norm of the error, or for a goal."""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf, sqrt

import numpy as np

from ..estimators import Assessment, Enriched, Estimate, Estimator
from ..estimators.assessment import OVERSHOOT
from ..estimators.enriched import Hierarchical
from ..estimators.terms import Allowance
from ..powers.discretisation import Discretisation
from ..powers.norms import Norm
from ..problem.state import MeshState, last_state
from ..rational.choice import SchemeChoice
from ..support.parallel import total
from .certificate import Distance, interval, projected
from .fluxes import needs_complete
from .medium import Medium, check_provable
from .sharpening import prove
from .spaces import Spaces

#: The bound that is expected, over the default estimate, by dimension. Meshes are refined that much
#: further. In 3D a bound is of one degree less.
HEADROOM = {1: 1.1, 2: 1.1, 3: 1.7}
#: A bound is sharpened until its remainder is at most this many times the distance that it adds to,
#: and to meet a tolerance down to the second share. Beyond that, a finer mesh is cheaper.
MOST_REMAINDER, LEAST_REMAINDER = 1.35, 0.1
#: The share of a goal's radius that may go to rough solves, the scheme and rough data.
GOAL_SLACK = 0.02


@dataclass(frozen=True)
class Guaranteed(Enriched):
    """An estimator whose final ``eta`` is a proven upper bound of the error: see :doc:`proof`.

    Meshes are steered as by :class:`Enriched`, and their ``eta`` only forecasts the bound. It is
    proven on the mesh where :func:`adapt` ends, and always by :func:`solve`.
    """

    def check(self, state: MeshState, norm: Norm) -> None:
        check_provable(state)


class Assessor:
    """Makes the assessment of each mesh of one run, and keeps what they learn.

    Parameters
    ----------
    estimator
        The run's estimator. A problem that has a goal needs none.
    allowed
        Returns the error that would end the run, given the solution's size.

    Attributes
    ----------
    headroom
        What to multiply the default estimate by, to forecast a bound. It is set on the first mesh.
    """

    def __init__(
        self,
        estimator: Estimator,
        state: MeshState,
        allowed: Callable[[float], float] | None = None,
    ) -> None:
        self.estimator, self.allowed = estimator, allowed or (lambda _: inf)
        self.headroom, self._scale = 0.0, 0.0
        if state.goal is not None:
            self._scale = (
                2 * (state.source.resolved_norm or 1) / (state.goal.source.resolved_norm or 1)
            )
        if self.proves:  # which refuses what it cannot cover, and is cheap on a first mesh
            Medium(state).lambda0  # noqa: B018

    @property
    def proves(self) -> bool:
        """Whether the run's last ``eta`` must be a bound."""
        return bool(self._scale) or isinstance(self.estimator, Guaranteed)

    def __call__(self, discrete: Discretisation) -> Assessment:
        if self._scale:
            return _GoalAssessment(discrete)
        return _Guarantee(discrete, self) if self.proves else self.estimator.assess(discrete)

    def as_norm(self, eta: float) -> float:
        """Return the norm to steer by. A goal's radius is the product of two energy norms."""
        return sqrt(self._scale * max(eta, 0)) if self._scale else eta

    def as_eta(self, norm: float) -> float:
        """Undo :meth:`as_norm`."""
        return norm**2 / self._scale if self._scale else norm


def _shared_out(discrete: Discretisation, parts: np.ndarray, value: float) -> np.ndarray:
    """Return squared indicators that sum to a value's square, in the ratios of some parts."""
    geometry, whole = discrete.operator.geometry, total(discrete.operator.comm, parts)
    return value**2 * (parts / whole if whole else geometry.volumes / geometry.volume)


class _Guarantee(Hierarchical):
    """Its estimate forecasts a bound, and its confirmation proves one."""

    def __init__(self, discrete: Discretisation, assessor: Assessor) -> None:
        super().__init__(discrete)
        self._assessor = assessor
        assessor.headroom = max(assessor.headroom, HEADROOM[discrete.operator.dim])

    def estimate(self, q: int | None = None) -> Estimate:
        estimate, headroom = super().estimate(q), self._assessor.headroom
        return estimate._replace(
            squares=headroom**2 * estimate.squares, value=headroom * estimate.value
        )

    def _wanted(self, found: Distance) -> float:
        near, allowed = found.near.value, self._assessor.allowed(found.size)
        if found.upper <= min(allowed, self.discrete.resolution):
            return inf
        room = allowed - near
        most = min(MOST_REMAINDER * near, room if room >= LEAST_REMAINDER * near else inf)
        return inf if found.upper <= near + most else most

    def confirmed(self, estimate: Estimate, surprising: bool = False) -> Estimate:
        discrete, assessor, members = self.discrete, self._assessor, self.discrete.members
        forecast = estimate.value / assessor.headroom
        expected = max(forecast + discrete.eta_rational, discrete.resolution) / 2
        proof = members.agree(
            prove(discrete.problem, discrete.u, discrete.norm, self._wanted, expected)
        )
        near, value = proof.last.near.value, max(proof.upper - discrete.eta_rational, 0)
        allowance = None
        if proof.obstacle and proof.upper > discrete.resolution:
            cause = f"the bound is loose, and {proof.obstacle}"
            allowance = Allowance(cause, proof.last.remainder.value / proof.upper, False)
            assessor.headroom = max(assessor.headroom, proof.upper / max(near, forecast, 1e-300))

        # The proof may have seen an error that the estimate missed, or be loose itself.
        unseen = _shared_out(discrete, proof.first.near.parts, max(near - forecast, 0))
        stuck = proof.last.remainder.value * bool(proof.obstacle)
        loose = _shared_out(discrete, proof.first.remainder.parts, stuck)
        parts = estimate.squares if near < 2 * forecast else proof.first.near.parts
        return Estimate(
            _shared_out(discrete, parts, value),
            value,
            estimate.evidence,
            blame=unseen + loose,
            allowance=allowance,
            proven=True,
            size=proof.last.size,
        )


class _GoalAssessment(Hierarchical):
    """Encloses a goal in the space of the solution itself."""

    def __init__(self, discrete: Discretisation) -> None:
        super().__init__(discrete)
        self._state = state = last_state(discrete.problem.statement)
        assert state.goal is not None
        self._goal, self.unit = state.goal, state.goal.source.resolved_norm or 1.0

    def least_error(self) -> float:
        discrete, operator = self.discrete, self.discrete.operator
        most = self.unit * discrete.source.resolved_norm * discrete.lambda0**-discrete.s
        return most / 1000 * operator.V.dim() ** (-2 * operator.degree / operator.dim)

    def solved(self, choice: SchemeChoice, expected: float, balance: float) -> Estimate:
        discrete, medium = self.discrete, Medium(self._state)
        gain = medium.lambda0**-discrete.s
        # In 2D complete fluxes cost little, and keep the radius's rate in layers.
        complete = medium.operator.dim == 2 or needs_complete(
            medium.operator.geometry, medium.volumes
        )
        with Spaces(medium, discrete.operator.degree, complete) as spaces:
            for _ in range(3):
                slack = GOAL_SLACK * expected / gain
                f, size = projected(spaces, self._state.field, slack / self.unit)
                g, weight = projected(spaces, self._goal.field, slack / (size or 1))
                found = interval(spaces, f, g, discrete.s, slack / (size * weight or inf))
                if expected <= 4 * OVERSHOOT * found.radius.value:
                    break
                expected = found.radius.value / 10
        centre, radius, rational = discrete.members.agree(found)
        # With solves and a scheme this accurate, the integral of u itself is about as close.
        error = max(radius.value / self.unit, 1e-300)
        discrete.solve(choice, error, balance * error)
        value = max(radius.value - rational, 0)
        return Estimate(
            _shared_out(discrete, radius.parts, value),
            value,
            blame=_shared_out(discrete, radius.parts, 1),
            proven=True,
            size=abs(centre),
            rational=rational,
            goal=centre,
        )

    def confirmed(self, estimate: Estimate, surprising: bool = False) -> Estimate:
        return estimate
