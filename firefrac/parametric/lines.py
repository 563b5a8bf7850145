"""A smoother for anisotropic cells, which solves exactly along the lines of nodes across them.

Across an anisotropic cell the nodes are coupled so strongly that a smoother of single nodes cannot
move one without the others. Where cells are needles, the lines join into sheets.
"""

from functools import cache
from typing import Any

import numpy as np
from firedrake import Function, FunctionSpace, TestFunction, TrialFunction, assemble
from petsc4py import PETSc
from pyop2 import op2
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components

from ..meshes import reference
from ..meshes.cells import cell_nodes, cell_values
from ..meshes.edges import ENDS, SHORT
from ..support.ownership import Owner
from ..support.parallel import anywhere, total
from .cholesky import Inverse
from .pencil import Pencil, combine
from .prolongation import embedding_matrix

#: Lines pay if more than this share of the cells have edges of a certain ratio.
ANISOTROPIC_SHARE = 0.01
#: That ratio, for degree 1 and above it.
LINEAR_RATIO, RATIO = 50.0, 6.0


def anisotropy_is_widespread(operator: Any, ratio: float = RATIO) -> bool:
    """Return whether more than a few cells have edges of a ratio."""
    geometry, comm = operator.geometry, operator.comm
    if not (operator.mesh.ufl_cell().is_simplex and geometry.any_anisotropic):
        return False
    anisotropic = geometry.lengths.max(axis=0) > ratio * geometry.lengths.min(axis=0)
    return total(comm, anisotropic) > ANISOTROPIC_SHARE * total(comm, len(anisotropic))


def needs_lines(operator: Any, degree: int) -> bool:
    """Return whether too many cells are anisotropic for a smoother of nodes, at some degree."""
    return anisotropy_is_widespread(operator, LINEAR_RATIO if degree == 1 else RATIO)


@cache
def _steps(element: Any) -> list[np.ndarray]:
    """Return, for each edge, the pairs of a cell's nodes that are one step along it apart."""
    dim, degree = element.cell.topological_dimension, element.degree()
    points = reference.lattice(reference.vertices(dim), degree)
    nodes = np.linalg.solve(reference.tabulate(element, points), points)
    places = np.rint(degree * reference.barycentric(nodes))
    moves = np.diff(np.eye(dim + 1)[ENDS[dim]], axis=1)
    return [np.argwhere((places[:, None] - places == move).all(axis=2)) for move in moves]


def _everywhere(space: Any, values: np.ndarray, least: bool = False) -> np.ndarray:
    """Return the owners' values at owned and ghost nodes, or else the ``least`` of all ranks'."""
    dat = Function(space).dat
    if least:
        dat.data_wo_with_halos[:] = values
        dat.local_to_global_begin(op2.MIN)
        dat.local_to_global_end(op2.MIN)
        dat.halo_valid = False
    else:
        dat.data_wo[:] = values
    return dat.data_ro_with_halos.astype(values.dtype if least else float)


def _find_lines(space: Any, lengths: np.ndarray, fixed: np.ndarray) -> np.ndarray:
    """Return, for each owned and ghost node, the lowest global number on its line."""
    nodes, short = space.cell_node_list[: lengths.shape[1]], lengths < SHORT * lengths.max(axis=0)
    pairs = np.concatenate(
        [
            nodes[cells][:, steps].reshape(-1, 2)
            for cells, steps in zip(short, _steps(space.ufl_element()))
        ]
    )
    pairs = pairs[~fixed[pairs].any(axis=1)]
    graph = coo_array((np.ones(len(pairs), dtype=bool), tuple(pairs.T)), (len(fixed),) * 2)
    pieces, labels = connected_components(graph, directed=False)[1], space.dof_dset.lgmap.indices
    while True:
        least = np.full(len(fixed), space.dim())
        np.minimum.at(least, pieces, labels)
        labels = _everywhere(space, least[pieces], least=True)
        if not anywhere(space.comm, labels != least[pieces]):
            return labels


class Lines(Owner):
    """The inverse of c M + b K without the entries that join two lines.

    Coefficients are taken at the cells' centroids, so the pencil's own matrices are not needed.
    Each line is solved whole on one rank, wherever the partition cuts it.
    """

    @PETSc.Log.EventDecorator("firefrac.lines")
    def __init__(self, pencil: Pencil) -> None:
        super().__init__()
        self.pencil, space, degree = pencil, pencil.space, pencil.space.ufl_element().degree()
        self._change = None
        if degree > 2 and space.ufl_element().variant() != "equispaced":
            # Only evenly spaced nodes lie straight above each other.
            space = FunctionSpace(space.mesh(), "CG", degree, variant="equispaced")
            self._change = self.own(embedding_matrix(space, pencil.space))
        fixed = _everywhere(space, pencil.fixed) > 0
        labels = _find_lines(space, pencil.operator.geometry.lengths, fixed)
        nodes, blocks = self._gathered(space, labels, self._blocks(space, labels, fixed))

        blocks.sort_indices()
        rows = blocks.indptr.astype(PETSc.IntType), blocks.indices.astype(PETSc.IntType)
        self._mass, self._stiffness, self._matrix = (
            self.own(
                PETSc.Mat().createAIJWithArrays(
                    blocks.shape, (*rows, values.copy()), comm=PETSc.COMM_SELF
                )
            )
            for values in (blocks.data.real, blocks.data.imag, blocks.data.real)
        )
        self._inverse = self.own(Inverse(pencil.comm))
        self._load, self._solution = map(self.own, self._matrix.createVecs())
        self._whole = self.own(space.dof_dset.layout_vec.duplicate())
        chosen = self.own(PETSc.IS().createGeneral(nodes.astype(PETSc.IntType), PETSc.COMM_SELF))
        self._scatter = self.own(PETSc.Scatter().create(self._whole, chosen, self._load, None))

    def _blocks(self, space: Any, labels: np.ndarray, fixed: np.ndarray) -> csr_array:
        """Return this rank's part of M + i K within the lines, by owned and ghost nodes."""
        operator, size = self.pencil.operator, len(labels)
        element, volumes = space.ufl_element(), operator.geometry.volumes
        mass, slopes = reference.element_mass(element), reference.slope_products(element)
        nodes, slopes = cell_nodes(space).T.copy(), slopes.reshape(-1, *mass.shape)
        lines = np.where(fixed, -1, labels).astype(PETSc.IntType)[nodes]
        # The columns are what multiplies the reference mass in M and in K, and each slope product.
        factors = volumes[:, None] * np.column_stack(
            [
                np.ones(len(volumes)),
                cell_values(operator.reaction.expression, operator.mesh),
                operator.geometry.metrics.reshape(len(volumes), len(slopes)),
            ]
        )
        tables = np.concatenate([[mass, 1j * mass], 1j * slopes])
        diagonal = np.zeros(size, dtype=complex)
        diagonal[: self.pencil.count] = 1j * self._robin_diagonal()
        parts = []
        for i, j in zip(*np.triu_indices(len(mass))):
            table = tables[:, i, j, None].copy().view(float)
            if i == j:
                np.add.at(diagonal, nodes[i], (factors @ table).view(complex)[:, 0])
            else:
                cells = np.flatnonzero((lines[i] == lines[j]) & (lines[i] >= 0))
                values = (factors.take(cells, axis=0) @ table).view(complex)[:, 0]
                parts.append((values, nodes[i].take(cells), nodes[j].take(cells)))
        free = np.flatnonzero(~fixed).astype(nodes.dtype)
        parts.append((diagonal[free] / 2, free, free))
        values, rows, columns = map(np.concatenate, zip(*parts))
        half = coo_array((values, (rows, columns)), (size, size)).tocsr()
        return half + half.T

    def _robin_diagonal(self) -> np.ndarray:
        operator, space = self.pencil.operator, self.pencil.space
        if not operator.robin:
            return np.zeros(len(self.pencil.fixed))
        parts = operator.densities(
            TrialFunction(space), TestFunction(space), space.ufl_element().degree()
        )
        form = sum(part * measure for part, measure in parts[-len(operator.robin) :])
        return assemble(form, diagonal=True).dat.data_ro

    def _gathered(
        self, space: Any, labels: np.ndarray, blocks: csr_array
    ) -> tuple[np.ndarray, csr_array]:
        """Return the global nodes of the lines that start on this rank, and their whole blocks."""
        comm, numbers = self.pencil.comm, space.dof_dset.lgmap.indices
        if comm.size == 1:
            nodes = np.flatnonzero(~self.pencil.fixed)
            return nodes, blocks[nodes][:, nodes]
        entries = blocks.tocoo()
        ends = np.cumsum(comm.allgather(space.node_set.size))
        ranks = np.searchsorted(ends, labels, side="right")[entries.row]
        parts = entries.data, numbers[entries.row], numbers[entries.col]
        letters = [[part[ranks == rank] for part in parts] for rank in range(comm.size)]
        values, rows, columns = map(np.concatenate, zip(*comm.alltoall(letters)))
        nodes = np.unique(rows)
        places = nodes.searchsorted(rows), nodes.searchsorted(columns)
        return nodes, coo_array((values, places), (len(nodes),) * 2).tocsr()

    @PETSc.Log.EventDecorator("firefrac.lines")
    def select(self, c: float, b: float) -> None:
        """Become the inverse for a term."""
        self._inverse.factorise(combine(self._matrix, c, self._mass, b, self._stiffness))

    def apply(self, residual: PETSc.Vec, correction: PETSc.Vec) -> None:
        """Apply the selected inverse."""
        source, target = residual, correction
        if self._change is not None:
            source = target = self._whole
            self._change.multTranspose(residual, source)
        self._scatter.scatter(source, self._load)
        if self._load.size:
            self._inverse.apply(self._load, self._solution)
        target.zeroEntries()
        self._scatter.scatter(self._solution, target, mode=PETSc.ScatterMode.REVERSE)
        if self._change is not None:
            self._change.mult(target, correction)
