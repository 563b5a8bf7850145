"""What even the richer space misses of the solution at a point source.

A Dirac source holds all waves alike, and a space of degree q those up to a wave number of about
q / h. By Weyl's law the rest has the squared norm

    integral over |k| > q / h of (k^2 + r)^(-2 s) dk / (2 pi)^d,

in the metric of the diffusion. It is finite only for s > d / 4, and near that it is nearly all of
the error.
"""

from math import gamma, pi

import numpy as np
from scipy.special import betainc

from ..data.elliptic import EllipticOperator
from ..data.formula import NOISE
from ..data.points import Points
from ..meshes.cells import at_vertices
from ..meshes.edges import ENDS
from ..support import internals
from ..support.nearest import PointTree
from ..support.parallel import total

#: A space of degree q on cells of size h is taken to hold the wave numbers up to this times q / h.
CUT_OFF = 2.5


def _beyond(waves: np.ndarray, reactions: np.ndarray, s: float, dim: int) -> np.ndarray:
    """Return Weyl's integral above some wave numbers."""
    a, b, reactions = 2 * s - dim / 2, dim / 2, np.maximum(reactions, NOISE * waves**2)
    whole = gamma(a) / gamma(2 * s) / (4 * pi) ** b
    return whole * reactions**-a * betainc(a, b, reactions / (reactions + waves**2))


def _reflections(operator: EllipticOperator) -> np.ndarray:
    """Return how many times a natural boundary at each cell concentrates a source's waves."""
    geometry, dim, mesh = operator.geometry, operator.dim, operator.mesh
    count = mesh.cell_set.size
    shares = np.full((count, dim + 1), 0.5)
    if dim > 1:
        angles = geometry.angles(np.arange(count), ENDS[dim])
        # The facets opposite to the other vertices meet at a vertex.
        meeting = (ENDS[dim][:, :, None] != np.arange(dim + 1)).all(axis=1)
        shares = (angles @ meeting - (dim - 2) * pi) / (2 * (dim - 1) * pi)
    dirichlet = operator.dirichlet_points[internals.cell_closure(mesh)[:count, : dim + 1]]
    return 1 / np.where(dirichlet, 1, at_vertices(mesh, shares, np.add)).clip(NOISE, 1).min(axis=1)


def _in_company(
    points: Points, waves: np.ndarray, roots: np.ndarray, reactions: np.ndarray, s: float, dim: int
) -> np.ndarray:
    """Return the integral for each source, counting those within a wavelength as if at one place.

    ``roots`` takes lengths in the metric to ordinary ones.
    """
    tree = PointTree(points.places)
    sums = _beyond(waves, reactions, s, dim)
    rows = np.arange(len(waves))
    for _ in range(np.finfo(float).nmant):  # after which doubles cannot tell places apart
        reaches = 2 * roots[rows] / waves[rows]
        others = tree.count_within(points.places[points.rows[rows]], reaches) - 1
        rows, others = rows[others > 0], others[others > 0]
        if not len(rows):
            break
        near, far = (_beyond(k * waves[rows], reactions[rows], s, dim) for k in (1, 2))
        sums[rows] += others * (near - far)
        waves = 2 * waves
    return sums


def dirac_tails(
    operator: EllipticOperator, points: Points | None, degree: int, s: float, lambda0: float
) -> np.ndarray:
    """Return eta_Dirac^2 on each cell: its sources' squared strengths times that integral."""
    geometry, dim = operator.geometry, operator.dim
    if points is None:
        return np.zeros(len(geometry.volumes))
    # On an interface a source sees both materials, and the softer holds more waves.
    densities = np.repeat((geometry.measures / geometry.volumes)[:, None], dim + 1, axis=1)
    densities = at_vertices(operator.mesh, densities, np.maximum).max(axis=1)
    cells, reflections = points.cells, _reflections(operator)[points.cells]
    reactions, waves = operator.reaction.floors()[cells], CUT_OFF * degree / geometry.sizes[cells]
    roots = (geometry.volumes / geometry.measures)[cells] ** (1 / dim)
    if (frame := geometry.frame) is not None:
        points = points._replace(places=points.places @ frame)
        roots = roots * np.linalg.det(frame) ** (1 / len(frame))

    def integral(count: int, shifts: np.ndarray) -> np.ndarray:
        return _in_company(points, waves, roots, shifts, s, count)

    tails = reflections * integral(dim, reactions)
    # To waves that are longer than it is thick, a domain is a sheet or a rod, and holds more.
    length = (geometry.axis_lengths * geometry.sides[:dim]).max(axis=1)[cells]
    sections = {dim - 1: geometry.thickness, 1: total(operator.comm, geometry.measures) / length}
    for count in range(1, dim):
        fewer = integral(count, np.maximum(reactions, lambda0)) / sections[count]
        tails = np.maximum(tails, np.minimum(reflections, 2**count) * fewer)
    squares = points.strengths[points.rows] ** 2 * densities[cells] * tails
    return np.bincount(cells, squares, len(densities)).astype(float)
