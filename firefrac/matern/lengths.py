"""Whether a mesh suits a correlation length: its cells must be shorter, and its domain longer."""

import numpy as np
import ufl
from firedrake import Constant, assemble

from ..data.boundary import Condition
from ..data.elliptic import EllipticOperator
from ..meshes.cells import (
    boundary_flags,
    cell_facets,
    cell_values,
    cells_per_column,
    is_periodic,
    is_surface,
    lids,
)
from ..support.parallel import anywhere, largest, smallest, total
from ..support.reporting import warn

#: A correlation length of fewer node spacings than this gets a warning.
LEAST_SPACINGS = 3


def _is_buffer(operator: EllipticOperator, lengths: np.ndarray, fine: np.ndarray) -> bool:
    """Return whether the cells that are not ``fine`` only keep the boundary away from the rest.

    Then the fine ones lie inside, fill a correlation length, and would do everywhere.
    """
    comm, mesh, geometry = operator.comm, operator.mesh, operator.geometry
    outer = boundary_flags(mesh, ["on_boundary"])[cell_facets(mesh)[: mesh.cell_set.size]]
    if anywhere(comm, fine & np.repeat(outer.any(axis=1), cells_per_column(mesh))):
        return False
    volumes = geometry.volumes * fine
    if total(comm, volumes / lengths**operator.dim) < 1:
        return False
    size = total(comm, volumes * geometry.stretches) / total(comm, volumes)
    return smallest(comm, lengths) * operator.degree >= LEAST_SPACINGS * size


def _narrowness(operator: EllipticOperator, nu: float, lengths: np.ndarray) -> float:
    """Return the correlation length over the domain's width, which for a cube is its side.

    That width is 2 d volume / area. Where no boundary shows it, the box around the domain does.
    """
    comm, mesh, sides = operator.comm, operator.mesh, operator.geometry.sides
    diffusion, n = operator.diffusion.expression, ufl.FacetNormal(mesh)
    across = ufl.sqrt(Constant(8 * nu) * ufl.dot(diffusion * n, n) / operator.reaction.expression)
    boundary = Condition(("on_boundary", *lids(mesh)), operator.reaction.field).measure(2)
    walled = assemble(across * boundary) / (2 * operator.dim * operator.geometry.volume)
    # The longest axis of the diffusion stretches the correlation the most.
    values = cell_values(diffusion, mesh)
    stretches = np.sqrt(np.linalg.eigvalsh(values)[:, -1] if values.ndim > 1 else values)
    width = max(sides)
    if is_periodic(mesh) and not is_surface(mesh):
        width = min(width, operator.dim * min(sides))
    return max(walled, largest(comm, lengths * stretches) / width)


def check_lengths(operator: EllipticOperator, nu: float) -> None:
    """Warn if the correlation length sqrt(8 nu / reaction) is too short or too long for a mesh."""
    comm = operator.comm
    lengths = np.sqrt(8 * nu / cell_values(operator.reaction.expression, operator.mesh))
    spacings = lengths * operator.degree / operator.geometry.stretches
    least = smallest(comm, spacings)
    if least < LEAST_SPACINGS and not _is_buffer(operator, lengths, spacings >= LEAST_SPACINGS):
        warn(
            comm,
            f"correlation_length spans only {least:.2g} node spacings somewhere, so the "
            "mesh cannot resolve it and the variance will be off: refine the mesh.",
        )
    if (narrowness := _narrowness(operator, nu, lengths)) > 1 + 1e-9:
        warn(
            comm,
            f"correlation_length reaches {narrowness:.3g} times the width of the domain, so the "
            "variance will be far from sigma**2: take a larger domain, and use the part that you "
            "need.",
        )
