"""Non-zero Dirichlet values: the w with L w = 0 that has them, as a family of one term."""

from math import sqrt

import numpy as np
from firedrake import Function, TestFunction, assemble

from ..data.boundary import boundary_values
from ..data.formula import Simplices
from ..meshes import reference
from ..support.parallel import largest, total
from .pieces import Enclosure, require_own
from .quadrature import balakrishnan
from .spaces import Family, Spaces
from .theorem import Bound

#: The degree at which interpolation follows smooth values on a facet, beyond that of the space.
FINER = 6


def _misfit(spaces: Spaces, values: Function) -> Bound:
    """Bound the L2 norm of the lifting of what some ``values`` miss, by the maximum principle."""
    medium, operator = spaces.medium, spaces.medium.operator
    gaps, taken = np.zeros(len(medium.volumes)), np.zeros_like(medium.dirichlet)
    for condition in reversed(operator.dirichlet):  # since the last one counts
        require_own(condition.field)
        where = Simplices(*np.nonzero(condition.facets() & ~taken))
        taken[where] = True
        missed = Enclosure(condition.field.mapped(lambda g: g - values), where, medium.blur)
        degree, facets = missed.formula.degree, missed.whole()
        degree = max(int(degree), 1) if np.isfinite(degree) else spaces.degree + FINER
        # A polynomial lies between its Bernstein coefficients.
        points, transform = reference.bernstein(missed.dim, degree)
        sizes = abs(missed.values(facets, points) @ transform.T).max(axis=1, initial=0)
        if not np.isfinite(missed.formula.degree):
            # Those of Taylor's polynomial differ from the interpolant's by what it misses there.
            disc, growth = missed.disc(facets), abs(transform).sum(axis=1).max()
            sizes = np.fmin(sizes + (1 + growth) * disc.remainder(degree), disc.real.size)
        np.maximum.at(gaps, where.cells, sizes)
    if not np.isfinite(most := largest(medium.comm, gaps)):
        raise NotImplementedError("bcs has no bounds near some point, so nothing can be proven.")
    blame = (gaps / (most or 1)) ** 4  # which singles out the cells near the maximum
    value = most * sqrt(operator.geometry.volume)
    return Bound(value, value * blame / (total(medium.comm, blame) or 1))


def lifting(spaces: Spaces) -> tuple[Family, Bound]:
    """Return the lifting of the values' interpolant, and a bound of the lifting of the rest."""
    medium, primal, dual, lambda0 = spaces.medium, spaces.primal, spaces.dual, spaces.medium.lambda0
    values = boundary_values(medium.operator.dirichlet, spaces.V)
    form = primal.operator.stiffness(values, TestFunction(spaces.V), spaces.degree, -1)
    load = primal.constrain(assemble(form).dat.data_ro.copy())
    w = values.dat.data_ro + spaces.direct(primal).solve(0, 1, load)
    direct, traces = spaces.direct(dual), Function(dual.traces).interpolate(values).dat.data_ro
    flux = dual.solved(direct.inverse(0, 1), 0, 1, np.zeros(len(dual.fixed)), traces)
    flux -= direct.solve(0, 1, dual.apply(0, 1, flux))
    size = largest(medium.comm, abs(w)) * sqrt(medium.operator.geometry.volume)
    nodes = len(reference.mass_matrix(medium.operator.dim, spaces.degree - 1))
    family = Family(
        balakrishnan(1, lambda0, 0, lambda0),  # whose one weight is 1 / lambda0
        np.zeros((len(medium.volumes), nodes)),
        lambda0 * size,
        lambda _: lambda0 * w,
        lambda _: lambda0 * flux,
        primal.function(w),
    )
    return family, _misfit(spaces, values)
