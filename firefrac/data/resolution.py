"""What polynomials and their quadrature make of a coefficient that is rough within a cell.

The model is a rod. Its compliance, the stretch under a unit load, is the mean of 1 / a. Strains
that must be polynomials give less, since they cannot gather in the soft part, and a quadrature rule
that misjudges the parts gives more or less. The ratio of the two tells by what factor the cell acts
too stiff or too soft.
"""

from typing import Any, NamedTuple

import numpy as np
from firedrake import MeshGeometry

from ..meshes import reference
from .formula import NOISE, Formula, Simplices
from .quadrature import AdaptiveQuadrature


class Resolution(NamedTuple):
    """How well each of some simplices resolves a scalar coefficient.

    Attributes
    ----------
    softening, stiffening
        Factors of the coefficient plus its offset, at most and at least 1. The true solution is
        expected between the discrete ones that they give.
    least, most
        The range that was found, or an empty one where the coefficient is smooth.
    least_sampled
        The least value that it surely takes.
    sharp
        Whether it jumps there, or has a feature much narrower than the simplex.
    """

    softening: np.ndarray
    stiffening: np.ndarray
    least: np.ndarray
    most: np.ndarray
    least_sampled: np.ndarray
    sharp: np.ndarray


def _compliance(values: np.ndarray, rule: reference.Rule, degree: int) -> np.ndarray:
    """Return the compliance for strains of a degree, given ``values[simplex, point]`` at a rule."""
    points, weights = rule
    basis = np.linalg.qr(np.sqrt(weights)[:, None] * reference.monomials(points, degree).T)[0]
    scale = values.max(axis=1)
    # A contrast beyond double precision must not make the matrices singular.
    relative = np.maximum(values / scale[:, None], NOISE)
    matrices = np.einsum("sp,pi,pj->sij", relative, basis, basis, optimize=True)
    return np.linalg.inv(matrices)[:, 0, 0] / scale


def resolve(
    expression: Any,
    mesh: MeshGeometry,
    where: Simplices,
    offsets: np.ndarray,
    degree: int,
    extra: int,
) -> Resolution:
    """Find how well a coefficient is resolved. All ranks call this together.

    Parameters
    ----------
    expression, mesh, where
        The coefficient, and the cells or facets where it acts.
    offsets
        What acts beside it on each of those.
    degree
        That of the polynomials which it multiplies in the solution's form.
    extra
        By how much the forms' quadrature exceeds twice the degree.
    """
    formula, count = Formula(expression, mesh), len(where.cells)
    adaptive = AdaptiveQuadrature(formula, where, 2 * degree + 2 + extra, offsets)
    starts = 1.0, 1.0, np.inf, -np.inf, np.inf, False
    found = Resolution(*(np.full(count, start) for start in starts))
    rules = [reference.quadrature(adaptive.dim, 2 * k + extra) for k in (degree, degree + 1)]
    for samples in adaptive.samples():
        rows, part = samples.rows, where.take(samples.rows)
        found.sharp[rows] = samples.sharp
        found.least[rows] = samples.reduce(np.minimum, samples.values.min(axis=1))
        found.most[rows] = samples.reduce(np.maximum, samples.values.max(axis=1))
        found.least_sampled[rows] = samples.reduce(np.minimum, samples.values[:, :-1].min(axis=1))
        true = samples.values + offsets[rows][samples.owners, None]
        seen = [
            formula.values(part, reference.barycentric(points) @ formula.corners(part))
            + offsets[rows, None]
            for points, _ in rules
        ]
        if not all(np.all((values > 0) & np.isfinite(values)) for values in (true, *seen)):
            found.least_sampled[rows] = np.minimum(
                found.least_sampled[rows], seen[1].min(axis=1) - offsets[rows]
            )
            continue  # whoever asked refuses such a coefficient
        ratio = _compliance(seen[0], rules[0], degree) / samples.mean(1 / true)
        found.softening[rows] = np.minimum(ratio, 1)
        # Along a stiff sliver, the arithmetic mean counts instead. What the richer space's rule
        # makes of that counts too, so that the cell is blamed for what that space then shows.
        lower, higher = (values @ rule[1] / samples.mean(true) for values, rule in zip(seen, rules))
        found.stiffening[rows] = np.max([ratio, 1 / lower, higher, 1 / higher], axis=0)
    return found
