"""The Bank-Weiser space of each cell."""

from functools import cache

import FIAT
import numpy as np
from scipy.linalg import null_space

from ..data.elliptic import EllipticOperator
from ..meshes import reference
from ..support import internals

#: Singular values of constraints below this are rounding.
RANK_TOLERANCE = 1e-9


@cache
def interior_basis(dim: int, fine: int, coarse: int) -> np.ndarray:
    """Return ``basis[node, function]`` of the polynomials that vanish at the coarse nodes.

    It is orthonormal on a cell of unit volume. The coarse nodes need not be among the fine ones, so
    this is a null space, and not a choice of nodes.
    """
    nodes = reference.lattice(reference.vertices(dim), coarse)
    basis = null_space(reference.tabulate(reference.broken_element(dim, fine), nodes))
    mass = basis.T @ reference.mass_matrix(dim, fine) @ basis
    return np.linalg.solve(np.linalg.cholesky(mass), basis.T).T


@cache
def _restriction(dim: int, fine: int, coarse: int, pattern: int) -> np.ndarray:
    """Return orthonormal columns, then zero ones, that span what vanishes on some entities.

    ``pattern`` has a bit for each vertex, edge and face.
    """
    basis, topology = interior_basis(dim, fine, coarse), FIAT.ufc_simplex(dim).get_topology()
    entities = [corners for d in range(dim) for corners in topology[d].values()]
    points = [
        reference.lattice(reference.vertices(dim)[list(corners)], fine)
        for bit, corners in enumerate(entities)
        if pattern >> bit & 1
    ]
    if not points:
        return np.eye(basis.shape[1])
    constraints = reference.tabulate(reference.broken_element(dim, fine), np.vstack(points)) @ basis
    _, values, directions = np.linalg.svd(constraints)
    free = directions[np.sum(values > RANK_TOLERANCE) :].T
    return np.pad(free, ((0, 0), (0, len(free) - free.shape[1])))


class LocalSpaces:
    """The cells' spaces. They vanish wherever the closed cell meets the Dirichlet boundary.

    Cell ``i`` has the basis ``basis @ restrictions[kinds[i]]``, which is padded with zeros.
    """

    def __init__(self, operator: EllipticOperator, fine: int, coarse: int) -> None:
        self.operator, self.fine, self.coarse = operator, fine, coarse
        self.basis = interior_basis(operator.dim, fine, coarse)
        closure = internals.cell_closure(operator.mesh)[: operator.mesh.cell_set.size, :-1]
        # Unlike @, einsum makes no integer copy of all the flags.
        patterns = np.einsum(
            "cp,p", operator.dirichlet_points[closure], 1 << np.arange(closure.shape[1])
        )
        # Kind 0 is always the cell that does not touch the boundary.
        distinct = np.flatnonzero(np.bincount(np.append(patterns, 0)))
        self.kinds = np.searchsorted(distinct, patterns)
        self.restrictions = np.array(
            [_restriction(operator.dim, fine, coarse, int(p)) for p in distinct]
        )
