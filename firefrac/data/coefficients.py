"""The diffusion and the reaction: their checks, their range, and their values on cells."""

from typing import Any

import numpy as np
from firedrake import Function
from ufl.checks import is_cellwise_constant

from ..meshes import reference
from ..meshes.cells import broken_space, cell_function, cell_values
from ..support.parallel import anywhere, largest, smallest
from .fields import Field, require_finite

#: Relative differences below this are rounding.
ROUNDING = 1e-11


class Coefficient:
    """A scalar or symmetric tensor coefficient, which must be positive or just not negative.

    Attributes
    ----------
    expression
        The coefficient. One that proves constant on each cell becomes a DG0 function: unlike a
        ``conditional``, that has the right value on each side of a facet.
    cellwise
        Whether it is constant on each cell.
    least, most
        The range of its eigenvalues. Unless it is ``cellwise``, they come from samples.
    """

    expression: Any

    def __init__(self, field: Field, strictly_positive: bool) -> None:
        self.field, self.expression = field, field.expression
        name, mesh, comm = field.name, field.mesh, field.mesh.comm
        known = is_cellwise_constant(self.expression)
        if (constant := field.constant()) is not None:
            samples = constant[None, None]
        elif known:
            samples = cell_values(self.expression, mesh)[:, None]
        else:
            rule = reference.probing_rule(mesh.topological_dimension, 2)
            samples = reference.sample(self.expression, mesh, rule)
        require_finite(name, comm, samples)

        size = np.abs(samples).max(axis=tuple(range(2, samples.ndim)), keepdims=True)
        self.cellwise = not anywhere(comm, abs(samples - samples[:, :1]) > ROUNDING * size)
        if self.cellwise and not known:
            samples, size = samples[:, :1], size[:, :1]
            self.expression = cell_function(mesh, samples[:, 0])
        if samples.ndim > 2:
            if anywhere(comm, abs(samples - samples.swapaxes(-1, -2)) > ROUNDING * size):
                raise ValueError(f"{name} must be symmetric: pass sym({name}) if that is meant.")
            samples = np.linalg.eigvalsh(samples)
        self.least, self.most = smallest(comm, samples), largest(comm, samples)
        if self.least < 0 or (strictly_positive and self.least == 0):
            wanted = "positive" if strictly_positive else "non-negative"
            raise ValueError(
                f"{name} must be {wanted}{' definite' if samples.ndim > 2 else ''} everywhere, "
                f"but falls to {self.least:.3g}: mend its values."
            )

    def in_each_cell(self, degree: int) -> Any:
        """Return a stand-in that is smooth in each cell, up to and on its facets."""
        if self.cellwise:
            return self.expression
        space = broken_space(self.field.mesh, degree, self.expression.ufl_shape)
        return Function(space).interpolate(self.expression)
