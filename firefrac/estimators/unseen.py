"""What no solution on the mesh, of whatever degree, takes notice of."""

from collections.abc import Callable
from math import pi
from typing import Any

import numpy as np
import ufl
from firedrake import Constant, FunctionSpace
from ufl.checks import is_cellwise_constant

from ..data.boundary import boundary_values
from ..data.elliptic import EllipticOperator
from ..data.fields import Field
from ..data.source import Source
from ..meshes import reference
from ..powers.discretisation import Discretisation
from ..support.parallel import total
from .data import CloseLook, close_look

#: Into how many parts the edges of a boundary facet are cut, by the mesh's dimension.
FACET_PARTS = {2: 64, 3: 8}
#: A coefficient is unresolved where a polynomial misses this much of its logarithm.
UNRESOLVED = 0.05


def unseen_squares(discrete: Discretisation) -> np.ndarray:
    """Return the squared error on each cell from the oscillation of f and the Dirichlet values."""
    operator = discrete.operator
    squares = close_look(discrete.source).local_effect(discrete.problem.s, discrete.lambda0)
    if operator.homogeneous or operator.dim == 1:
        return squares
    space = FunctionSpace(operator.mesh, "CG", operator.degree + 1)
    seen = boundary_values(operator.dirichlet, space)
    rule = reference.quadrature(
        operator.dim - 1, 2 * operator.degree + 4, FACET_PARTS[operator.dim]
    )
    for condition in operator.dirichlet:
        missed = (condition.field.expression - seen) ** 2
        if condition.field.misfit is not None:
            missed += condition.field.misfit**2
        integrals = operator.cell_integrals(missed, reference.with_rule(condition.measure(0), rule))
        # A fault in the boundary values reaches about as far inwards as it is wide.
        squares = squares + integrals * operator.volumes ** (1 / operator.dim)
    return squares


def unresolved_cells(operator: EllipticOperator) -> dict[str, int]:
    """Return, for each coefficient, in how many cells it jumps or varies too fast."""
    # A reaction counts only beside the least eigenvalue, which is about this without it.
    floor = Constant(
        pi**2
        * operator.diffusion.least
        / total(operator.comm, operator.volumes) ** (2 / operator.dim)
    )
    return {
        "diffusion": _count(operator, operator.diffusion.field, ufl.det),
        "reaction": _count(operator, operator.reaction.field, lambda value: value + floor),
    }


def _count(operator: EllipticOperator, field: Field, size: Callable[[Any], Any]) -> int:
    if field.misfit is None and is_cellwise_constant(field.expression):
        return 0
    seen, misfit = ufl.ln(size(field.expression)), None
    if field.misfit is not None:
        misfit = ufl.ln(abs(size(field.expression + field.misfit))) - seen
    missed = CloseLook(Source(operator, seen, misfit)).oscillation
    return int(total(operator.comm, ~(missed <= UNRESOLVED**2 * operator.volumes)))
