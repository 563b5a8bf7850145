"""Products with c M + b K that need no matrix.

On a straight cell with constant coefficients, and with orthonormal bases of the reference cell,

    M = |T| V' V,        K = |T| (r V' V + D' (B B') D),        B = J^-1 A^(1/2),

where V gives a polynomial's coefficients and D those of its gradient. A kernel of those tables is
several times faster than one that integrates, and takes no form compiler.
"""

from functools import cache
from typing import Any

import numpy as np
import ufl
from firedrake import Constant, Function, TestFunction, TrialFunction, assemble
from pyop2 import op2

from ..data.elliptic import EllipticOperator
from ..meshes import reference
from ..meshes.cells import cell_nodes, cell_values, is_affine, is_surface, summed_to_owners
from ..support import internals
from ..support.kernels import c_kernel

_KERNEL = """
void product(double *restrict y, const double *restrict x, const double *restrict cell,
             const double *restrict term)
{
  const double *root = cell + 2;
  const int rows = term[1] ? ROWS : NODES;
  double t[ROWS] = {0}, sum[NODES] = {0};
  for (int i = 0; i < NODES; i++)
    for (int k = 0; k < ROWS; k++) t[k] += x[i] * FORTH[i][k];
  for (int k = 0; k < NODES; k++) t[k] *= term[0] * cell[0] + term[1] * cell[1];
  for (int m = NODES; m < NODES + MODES; m++) {
    double flux[DIM] = {0};
    for (int j = 0; j < DIM; j++)
      for (int a = 0; a < DIM; a++) flux[a] += term[1] * root[j * DIM + a] * t[m + j * MODES];
    for (int j = 0; j < DIM; j++) {
      t[m + j * MODES] = 0;
      for (int a = 0; a < DIM; a++) t[m + j * MODES] += root[j * DIM + a] * flux[a];
    }
  }
  for (int k = 0; k < rows; k++)
    for (int i = 0; i < NODES; i++) sum[i] += t[k] * BACK[k][i];
  for (int i = 0; i < NODES; i++) y[i] += sum[i];
}
"""


class FormProducts:
    """Products that are assembled from the operator's forms.

    Attributes
    ----------
    diagonals
        Those of M and of K, at the owned nodes.
    """

    def __init__(self, operator: EllipticOperator, space: Any) -> None:
        degree, u, v = space.ufl_element().degree(), TrialFunction(space), TestFunction(space)
        self._c, self._b = Constant(0.0), Constant(0.0)
        self._input, self._output = Function(space), Function(space.dual())
        mass = operator.mass(self._input, v, degree, self._c)
        stiffness = operator.stiffness(self._input, v, degree, self._b)
        self._assemble = internals.repeated_assembly(mass + stiffness)
        self._assemble_mass = internals.repeated_assembly(mass)  # which is far quicker
        forms = operator.mass(u, v, degree), operator.stiffness(u, v, degree)
        self.diagonals = [assemble(form, diagonal=True).dat.data_ro.copy() for form in forms]

    def __call__(self, c: float, b: float, x: np.ndarray) -> np.ndarray:
        self._c.assign(c)
        self._b.assign(b)
        self._input.dat.data_wo[:] = x
        assembly = self._assemble if b else self._assemble_mass
        return assembly(tensor=self._output).dat.data_ro.copy()


@cache
def _tables(element: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return V and ``D[axis]``, for a cell of unit volume."""
    dim, degree = element.cell.topological_dimension, element.degree()
    points, weights = reference.quadrature(dim, 2 * degree)
    roots = np.sqrt(weights)[:, None]
    lower = reference.tabulate(reference.broken_element(dim, degree - 1), points)
    slopes = np.linalg.qr(roots * lower).Q.T @ (
        roots * reference.tabulate_gradients(element, points)
    )
    return np.linalg.qr(roots * reference.tabulate(element, points)).R, slopes


@cache
def _kernel(element: Any) -> Any:
    values, slopes = _tables(element)
    table = np.vstack([values, *slopes])
    sizes = dict(zip(("DIM", "MODES", "NODES"), slopes.shape), ROWS=len(table))
    return c_kernel("product", _KERNEL, sizes, {"FORTH": table.T, "BACK": table})


class TableProducts:
    """The same from tables, if the operator ``fits``."""

    @staticmethod
    def fits(operator: EllipticOperator) -> bool:
        """Return whether all cells are straight, with constant coefficients and no Robin term."""
        cellwise = operator.diffusion.cellwise and operator.reaction.cellwise
        plain = is_affine(operator.mesh) and not is_surface(operator.mesh)
        return cellwise and plain and not operator.robin

    def __init__(self, operator: EllipticOperator, space: Any) -> None:
        mesh, element, volumes = operator.mesh, space.ufl_element(), operator.geometry.volumes
        diffusion = cell_values(operator.diffusion.expression, mesh)
        roots = cell_values(ufl.JacobianInverse(mesh), mesh) * np.sqrt(volumes)[:, None, None]
        if diffusion.ndim == 1:
            roots *= np.sqrt(diffusion)[:, None, None]
        else:
            roots = roots @ np.linalg.cholesky(diffusion)
        reactions = volumes * cell_values(operator.reaction.expression, mesh)
        rows = np.column_stack([volumes, reactions, roots.reshape(len(roots), operator.dim**2)])

        self._input, self._output = Function(space).dat, Function(space).dat
        self._term = op2.Global(2, dtype=float, comm=space.comm)
        cells = op2.Dat(op2.DataSet(mesh.cell_set, rows.shape[1]), dtype=float)
        cells.data_wo[:] = rows
        self._loop = op2.ParLoop(
            _kernel(element),
            mesh.cell_set,
            self._output(op2.INC, space.cell_node_map()),
            self._input(op2.READ, space.cell_node_map()),
            cells(op2.READ),
            self._term(op2.READ),
        )

        values, slopes = _tables(element)
        masses, nodes = np.sum(values**2, axis=0), cell_nodes(space).ravel()
        energies = np.einsum("jmn,kmn->jkn", slopes, slopes).reshape(-1, len(masses))
        metrics = (roots @ roots.swapaxes(1, 2)).reshape(len(roots), len(energies))
        parts = np.outer(volumes, masses), np.outer(reactions, masses) + metrics @ energies
        self.diagonals = [
            summed_to_owners(space, np.bincount(nodes, part.ravel(), space.node_set.total_size))
            for part in parts
        ]

    def __call__(self, c: float, b: float, x: np.ndarray) -> np.ndarray:
        self._term.data[:] = c, b
        self._input.data_wo[:] = x
        self._output.zero()
        self._loop()
        return self._output.data_ro.copy()
