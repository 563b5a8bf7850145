"""The exponent of the singularity where materials meet, from the fan of cells around it.

About a vertex in 2D, or an edge in 3D, u is like r^alpha phi(theta), where

    -(a phi')' = alpha^2 a phi,

with phi = 0 on Dirichlet facets. Each cell is a sector, in which the diffusion a is constant. The
equation is solved with one quadratic element on each. So alpha comes out too high, by about the
share (alpha omega)^4 / 1440 on sectors of the angle omega. For alpha <= 1/2 that is at most 0.4%.
"""

from typing import NamedTuple

import numpy as np
from mpi4py import MPI

#: Thinner sectors count as this wide, which keeps the rounding of alpha^2 below 1e-5.
LEAST_ANGLE = 1e-5
#: Rounding must not take alpha to 0, since the depth of a grading is its inverse.
LEAST_ALPHA = 1e-4

# A sector of the angle 1 has these matrices, for its first side, its middle and its second side.
_STIFFNESS = np.array([[7, -8, 1], [-8, 16, -8], [1, -8, 7]]) / 3
_MASS = np.array([[4, 2, -1], [2, 16, 2], [-1, 2, 4]]) / 30


class Sectors(NamedTuple):
    """Some cells' parts of some fans.

    Attributes
    ----------
    fans, sides
        Numbers that all ranks share: of each one's fan, and ``sides[sector, 2]`` of its facets.
    fixed
        Whether those facets have a Dirichlet condition.
    angles, diffusions
        Their angles, and their values of a.
    """

    fans: np.ndarray
    sides: np.ndarray
    fixed: np.ndarray
    angles: np.ndarray
    diffusions: np.ndarray


def _least_eigenvalues(sectors: Sectors, fans: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Return alpha^2, up to 1, for fans of one size, given ``nodes[sector, 3]`` within them."""
    size, diagonal = nodes.max() + 1, np.arange(nodes.max() + 1)
    angles = np.maximum(sectors.angles, LEAST_ANGLE)[:, None, None]
    free = np.insert(~sectors.fixed, 1, True, axis=1)
    weights = sectors.diffusions[:, None, None] * free[:, :, None] * free[:, None]
    stiffness, mass = np.zeros((2, fans.max() + 1, size, size))
    places = fans[:, None, None], nodes[:, :, None], nodes[:, None]
    np.add.at(stiffness, places, weights / angles * _STIFFNESS)
    np.add.at(mass, places, weights * angles * _MASS)
    fixed = mass[:, diagonal, diagonal] == 0
    for matrix in (stiffness, mass):
        matrix[:, diagonal, diagonal] += fixed
    scales = mass[:, diagonal, diagonal] ** -0.5
    root = np.linalg.inv(np.linalg.cholesky(scales[:, :, None] * mass * scales[:, None]))
    root *= scales[:, None]
    values = np.linalg.eigvalsh(root @ stiffness @ root.swapaxes(1, 2))
    # With no Dirichlet facet the first mode is the constant, which is no singularity.
    return np.where(fixed.any(axis=1), values[:, 0], values[:, 1]).clip(LEAST_ALPHA**2, 1)


def _of_whole_fans(sectors: Sectors) -> np.ndarray:
    """Return each sector's alpha, given all sectors of their fans."""
    count = len(sectors.fans)
    names = np.insert(sectors.sides, 1, -1 - np.arange(count), axis=1)
    fans = np.unique(sectors.fans, return_inverse=True)[1]
    # A node's key is its fan, and then its name.
    span = names.max(initial=0) + count + 1
    keys, nodes = np.unique(fans[:, None] * span + names + count, return_inverse=True)
    sizes = np.bincount(keys // span)
    nodes = nodes.reshape(count, 3) - (np.cumsum(sizes) - sizes)[fans, None]
    alphas = np.empty(count)
    for size in np.unique(sizes):
        rows = sizes[fans] == size
        among = np.unique(fans[rows], return_inverse=True)[1]
        some = Sectors(*(part[rows] for part in sectors))
        alphas[rows] = np.sqrt(_least_eigenvalues(some, among, nodes[rows]))[among]
    return alphas


def fan_exponents(comm: MPI.Comm, sectors: Sectors) -> np.ndarray:
    """Return the least positive alpha of each sector's fan, or 1 if that is less.

    A fan's sectors may lie on several ranks. Each fan is solved on one.
    """
    sent = [sectors.fans % comm.size == rank for rank in range(comm.size)]
    letters = comm.alltoall([[part[rows] for part in sectors] for rows in sent])
    found = _of_whole_fans(Sectors(*map(np.concatenate, zip(*letters))))
    ends = np.cumsum([len(letter[0]) for letter in letters])[:-1]
    alphas = np.empty(len(sectors.fans))
    for rows, answer in zip(sent, comm.alltoall(np.split(found, ends))):
        alphas[rows] = answer
    return alphas
