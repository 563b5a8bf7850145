"""What one mesh and one degree prove: of the distance from a function, or of a goal."""

from collections.abc import Callable
from functools import cache
from math import sqrt
from typing import NamedTuple

import numpy as np
from firedrake import Function

from ..data.fields import Field
from ..estimators.energy import SHIFT_RATIO, squared_energy
from ..meshes import reference
from ..parametric.choice import default_solver
from ..parametric.options import Options
from ..parametric.solver import ParametricSolver
from ..powers.norms import Norm
from ..rational.choice import split_power
from ..support.parallel import total
from . import theorem
from .lifting import lifting
from .projection import Projection, norm_of, project
from .quadrature import FINEST, sinc_error
from .spaces import Family, Spaces
from .theorem import Bound, Squares

#: No term is solved more roughly than this, beside its datum.
ROUGHEST = 1e-2
#: The accuracy of the solves for u_k - u_h as a weight. Their error only multiplies that of u_k.
WEIGHT_ACCURACY = 1e-3


class Distance(NamedTuple):
    """A function's distance from the true solution, as its distance from u_k and a remainder.

    Attributes
    ----------
    near, remainder
        Bounds of those two. In L2 the first is exact.
    lower, upper
        Bounds of the whole.
    size
        A number that exceeds the solution's norm by no more than the whole.
    rough
        The owned cells on which a higher degree would not follow the data or a coefficient.
    """

    near: Bound
    remainder: Bound
    lower: float
    upper: float
    size: float
    rough: np.ndarray


class Interval(NamedTuple):
    """A centre and a radius, and the part of that which no mesh would remove."""

    centre: float
    radius: Bound
    rational: float

    def plus(self, other: "Interval") -> "Interval":
        """Return the interval of a sum."""
        radius = self.radius.plus(other.radius)
        return Interval(self.centre + other.centre, radius, self.rational + other.rational)


def _powers(s: float) -> list[float]:
    whole, _ = split_power(s)
    return [1.0] * whole + [min(s - whole, 1)]


def _product(spaces: Spaces, one: np.ndarray, other: np.ndarray) -> float:
    """Return the L2 inner product of two broken polynomials of degree k."""
    medium = spaces.medium
    mass = reference.mass_matrix(medium.operator.dim, spaces.degree)
    return total(medium.comm, medium.volumes * np.einsum("cn,cn->c", one @ mass, other))


def _nodal(spaces: Spaces, function: Function) -> np.ndarray:
    return reference.broken_values(function, spaces.degree)


def projected(spaces: Spaces, field: Field, drift: float) -> tuple[Projection, float]:
    """Return a datum's projection of degree k, and about the datum's norm."""
    medium = spaces.medium
    data = project(field, spaces.degree, medium.volumes, medium.blur, drift)
    norms = theorem.cell_norms(medium, data.nodal, spaces.degree), data.oscillation, data.swing
    return data, norm_of(medium.comm, np.array(norms))


def _is_rough(spaces: Spaces, data: Projection) -> np.ndarray:
    """Flag the cells on which more of a datum lies beyond the degree k than in its last terms."""
    last = theorem.excess(spaces.medium, data, spaces.degree - 1)
    size, last = (theorem.cell_norms(spaces.medium, x, spaces.degree) for x in (data.nodal, last))
    return data.oscillation > np.maximum(last, sqrt(FINEST) * size)


def _remainder(
    spaces: Spaces, family: Family, squares: Squares, data: Projection | None, energy: bool
) -> Bound:
    """Bound the distance of a family's sum from L^-s f, in the L2 or the energy norm."""
    medium, terms = spaces.medium, family.terms
    power = terms.s / 2 if energy else terms.s
    bound = (theorem.energy_remainder if energy else theorem.l2_remainder)(medium, terms, squares)
    bound = bound._replace(value=bound.value + terms.error * family.norm * medium.lambda0**-power)
    if data is None:
        return bound
    return bound.plus(theorem.oscillation(medium, data, spaces.degree - 1, power))


def _centred(
    spaces: Spaces, family: Family, data: Projection | None, squares: Squares | None = None
) -> tuple[Projection, Bound]:
    """Return the sum of w (v + theta rho), and a bound of its distance from L^-s f in L2."""
    squares = squares or spaces.measure(family)[0][0]
    centre = Projection.exact(_nodal(spaces, family.u) + squares.centring, spaces.degree)
    return centre, _remainder(spaces, family, squares, data, False)


def _energy_norm(spaces: Spaces, nodal: np.ndarray, s: float) -> float:
    """Bound the energy norm of a continuous function of degree k, with no Dirichlet values."""
    pencil = spaces.primal
    vector = np.where(pencil.fixed, 0, spaces.continuous(nodal))
    with default_solver(pencil, Options(None, "firefrac_proof_")) as backend:
        squared = squared_energy(ParametricSolver(pencil, backend), vector, s, spaces.energy)
    return sqrt(squared / (1 - sinc_error(s, np.log(SHIFT_RATIO))))


def distance(
    spaces: Spaces, f: Field, u: Function, norm: Norm, slack: float
) -> tuple[Distance, Callable[[], Distance]]:
    """Bound the distance of a polynomial ``u`` from the solution, wasting about ``slack``.

    Also return what tightens the bounds in L2, for nearly the same cost again.
    """
    medium, lambda0, s = spaces.medium, spaces.medium.lambda0, norm.s
    allowed = slack * lambda0**norm.power
    first, size = projected(spaces, f, allowed)
    rough = medium.diffusion.rough | medium.reaction.rough | _is_rough(spaces, first)
    accuracy = min(max(allowed / (size or 1), FINEST), ROUGHEST)
    data, remainder = first, Bound(0.0, np.zeros(len(medium.volumes)))
    for power in _powers(s):
        terms, datum = spaces.terms(power, accuracy, accuracy), data
        (family,) = spaces.solve(terms, [datum], accuracy, not norm.sigma)
        (squares,), _ = spaces.measure(family)
        data, last = _centred(spaces, family, datum, squares)
        remainder = remainder.times(lambda0**-power).plus(last)
    given, reached = _nodal(spaces, u), data.nodal
    if not medium.operator.homogeneous:
        lifted, misfit = lifting(spaces)
        centre, own = _centred(spaces, lifted, None)
        remainder, reached = remainder.plus(own, misfit), reached + centre.nodal

    gap = reached - given
    if norm.sigma and medium.operator.singular:  # a mean has no energy
        gap -= _product(spaces, gap, np.ones_like(gap)) / medium.operator.geometry.volume
    near = theorem.root_of(medium, theorem.cell_norms(medium, gap, spaces.degree) ** 2)
    lower = max(near.value - remainder.value, 0)
    if not norm.sigma:
        size = sqrt(_product(spaces, given, given))
        found = Distance(near, remainder, lower, near.value + remainder.value, size, rough)

        @cache
        def tightened() -> Distance:
            weight = Projection.exact(gap, spaces.degree)
            (other,) = spaces.solve(terms, [weight], WEIGHT_ACCURACY)
            (centre, radius, _), _ = _paired(spaces, [family, other], [datum, weight])
            doubt = radius.value + (remainder.value - last.value) * near.value
            return _by_cosines(found, centre - _product(spaces, gap, data.nodal), doubt)

        return found, tightened
    energy = _energy_norm(spaces, gap - squares.centring, s)
    near = Bound(energy, near.parts * energy / (near.value or 1))
    work = (
        _product(spaces, first.nodal, given) - theorem.quadrature_errors(medium, first, given).value
    )
    remainder = _remainder(spaces, family, squares, first, True)
    upper = near.value + remainder.value
    found = Distance(near, remainder, lower * lambda0 ** (s / 2), upper, sqrt(max(work, 0)), rough)
    return found, lambda: found


def _by_cosines(found: Distance, product: float, doubt: float) -> Distance:
    """Bound ||e + g|| by the law of cosines, where (e, g) is ``product`` within some ``doubt``."""
    near, remainder = found.near.value, found.remainder.value
    lower = near + (product - doubt) / near if near else 0
    upper = sqrt(max(near**2 + 2 * (product + doubt) + remainder**2, 0))
    return found._replace(lower=max(lower, found.lower), upper=min(upper, found.upper))


def _paired(
    spaces: Spaces, families: list[Family], data: list[Projection | None]
) -> tuple[Interval, list[Squares]]:
    """Enclose (g, L^-s f), given the two data and their families. Also return the residuals."""
    medium, terms, lower = spaces.medium, families[0].terms, spaces.degree - 1
    squares, pairing = spaces.measure(*families)
    weights = theorem.energy_weights(medium, terms, *squares)
    centre = terms.w @ (pairing.galerkin + (weights[0] * pairing.rho + weights[1] * pairing.q) / 2)
    radius, waves = theorem.goal_radius(medium, terms, weights, *squares), []
    for datum, other, residuals in zip(data, families[::-1], squares[::-1]):
        if datum is not None:
            # What its projection of degree k - 1 misses meets the other's solution and its error.
            u = _nodal(spaces, other.u)
            centre += _product(spaces, theorem.excess(medium, datum, lower), u)
            waves.append(theorem.oscillation(medium, datum, lower, terms.s / 2))
            error = _remainder(spaces, other, residuals, None, True)
            radius = radius.plus(
                theorem.quadrature_errors(medium, datum, u), waves[-1].times(error)
            )
    if len(waves) == 2:
        radius = radius.plus(waves[0].times(waves[1]))
    rational = terms.error * families[0].norm * families[1].norm * medium.lambda0**-terms.s
    return Interval(centre, radius._replace(value=radius.value + rational), rational), squares


def interval(spaces: Spaces, f: Projection, g: Projection, s: float, share: float) -> Interval:
    """Enclose (g, u), wasting about a ``share`` of ||f|| ||g|| lambda0^-s.

    Whole powers are applied to f in turn. The errors of those steps are goals themselves, whose
    weights come from applying the later powers to g.
    """
    medium, powers, lambda0 = spaces.medium, _powers(s), spaces.medium.lambda0
    share = min(max(share, FINEST), ROUGHEST**2)
    accuracy, nothing = sqrt(share), Bound(0.0, np.zeros(len(medium.volumes)))

    def solve(power: float, data: list[Projection]) -> list[Family]:
        return spaces.solve(spaces.terms(power, accuracy, share), data, accuracy)

    forward, errors = [f], list[Bound]()
    for power in powers[:-1]:
        (family,) = solve(power, forward[-1:])
        centre, error = _centred(spaces, family, forward[-1])
        forward, errors = [*forward, centre], [*errors, error]

    result, weight, doubt = Interval(0.0, nothing, 0.0), g, nothing
    for step in reversed(range(len(powers))):
        data = [forward[step], weight]
        families = solve(powers[step], data)
        found, squares = _paired(spaces, families, [*data])
        result = result.plus(found)
        if step < len(errors):
            reached = _product(spaces, weight.nodal, forward[step + 1].nodal)
            result = result.plus(Interval(-reached, doubt.times(errors[step]), 0))
        weight, own = _centred(spaces, families[1], weight, squares[1])
        doubt = doubt.times(lambda0 ** -powers[step]).plus(own)

    if not medium.operator.homogeneous:
        lifted, misfit = lifting(spaces)
        found, _ = _paired(spaces, [lifted, *solve(1, [g])], [None, g])
        parts = theorem.cell_norms(medium, g.nodal, g.degree), g.oscillation, g.swing, g.drift
        size = sum(norm_of(medium.comm, part) for part in parts)
        result = result.plus(found).plus(Interval(0.0, misfit.times(size), 0.0))
    return result
