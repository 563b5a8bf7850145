"""The error from coefficients that the mesh does not resolve.

A jump that cuts through a cell puts a kink in u, which no polynomial follows, and the quadrature
may miss a thin layer altogether. So the problem is solved again, roughly, with such cells as soft
as they may truly act, and as stiff. The larger change in u is the estimate.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import ufl
from firedrake import Function

from ..data.coefficients import Roughness
from ..data.elliptic import EllipticOperator, Factors
from ..meshes import reference
from ..meshes.cells import cell_function, cell_integrals
from ..support.parallel import anywhere, total
from .error_field import ErrorField

#: A softened reaction or Robin coefficient keeps this share, since it may be all that fixes u.
LEAST_SHARE = 1e-2


class Bracket(NamedTuple):
    """The squared change on each cell, the same put on the cells that cause it, and the culprit."""

    squares: np.ndarray
    sources: np.ndarray
    name: str


def _changed(
    operator: EllipticOperator, choose: Callable[[Roughness], np.ndarray]
) -> EllipticOperator | None:
    """Return the operator with its rough cells' coefficients scaled, or ``None`` if none is."""
    mesh, (diffusion, reaction, robin) = operator.mesh, operator.factors
    roughness, changed = operator.diffusion.roughness, False
    if roughness is not None and anywhere(mesh.comm, choose(roughness) != 1):
        diffusion, changed = cell_function(mesh, choose(roughness)) * diffusion, True

    def scaled(expression: Any, roughness: Roughness | None) -> Any:
        nonlocal changed
        if (
            expression is None
            or roughness is None
            or not anywhere(mesh.comm, choose(roughness) != 1)
        ):
            return expression
        changed, scales = True, choose(roughness)
        shifts = cell_function(mesh, (scales - 1) * roughness.offsets)
        return ufl.max_value(
            cell_function(mesh, scales) * expression + shifts,
            LEAST_SHARE * expression * cell_function(mesh, scales),
        )

    reaction = scaled(reaction, operator.reaction.roughness)
    robin = [scaled(beta, c.roughness) for beta, c in zip(robin, operator.robin)]
    return operator.with_factors(Factors(diffusion, reaction, robin)) if changed else None


def _bracket(
    operator: EllipticOperator,
    other: EllipticOperator,
    solution: Function,
    change: Function,
    measure: Callable[[ErrorField], np.ndarray],
) -> Bracket:
    degree = operator.degree
    squares = measure(ErrorField(reference.broken_values(change, degree), degree))
    # Each cell takes the blame by the energy that its change adds to, or takes from, the solutions.
    names = ["diffusion", *["reaction"] * (operator.factors.reaction is not None)]
    names += ["robin"] * len(operator.robin)
    blames = np.zeros((len(names), len(squares)))
    for u in (solution, Function(operator.V).assign(solution + change)):
        pairs = zip(operator.densities(u, u, degree), other.densities(u, u, degree))
        for blame, ((before, where), (after, _)) in zip(blames, pairs):
            blame += abs(cell_integrals(after, where) - cell_integrals(before, where))
    totals = [total(operator.comm, blame) for blame in blames]
    sources = (
        blames.sum(axis=0) * total(operator.comm, squares) / sum(totals) if sum(totals) else squares
    )
    return Bracket(squares, sources, names[int(np.argmax(totals))])


def coefficient_bracket(
    operator: EllipticOperator,
    u: Function,
    change: Callable[[EllipticOperator], Function],
    measure: Callable[[ErrorField], np.ndarray],
) -> Bracket:
    """Return eta_coef = max(||u_soft - u||, ||u_stiff - u||), or 0 if all is resolved.

    ``change`` returns u_other - u for another operator, and ``measure`` a field's squared norm on
    each cell.
    """
    others = (
        _changed(operator, lambda roughness: roughness.softening),
        _changed(operator, lambda roughness: roughness.stiffening),
    )
    nothing = np.zeros(operator.mesh.cell_set.size)
    brackets = [_bracket(operator, x, u, change(x), measure) for x in others if x is not None]
    return max(
        brackets,
        key=lambda bracket: total(operator.comm, bracket.squares),
        default=Bracket(nothing, nothing, "a coefficient"),
    )
