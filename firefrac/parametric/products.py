"""Products with c M + b K that need no matrix.

On a straight cell with constant coefficients,

    M = |T| M_ref,        K = |T| (r M_ref + D' (B B') D),        B = J^-1 A^(1/2),

where D gives a polynomial's gradient, in an orthonormal basis of the reference cell. A kernel of
those tables is several times faster than one that integrates, and takes no form compiler.
"""

from functools import cache
from typing import Any

import numpy as np
from firedrake import Constant, Function, TestFunction, TrialFunction, assemble
from pyop2 import op2

from ..data.elliptic import EllipticOperator
from ..meshes import reference
from ..meshes.cells import cell_nodes, cell_values, is_surface, scattered
from ..support import internals
from ..support.kernels import LANES, c_kernel

#: The sums that the kernel keeps going at once, so that none waits for its last term.
BLOCK = 6

_KERNEL = """
typedef double Lanes __attribute__((vector_size(8 * LANES), aligned(8), may_alias));

#define PADDED(table) (int)(sizeof table[0] / sizeof(double))
#define TIMES(table, count, in, out)                                    \\
  Lanes out[PADDED(table)];                                             \\
  for (int i = 0; i < PADDED(table); i += BLOCK) {                      \\
    Lanes sums[BLOCK] = {0};                                            \\
    for (int k = 0; k < count; k++)                                     \\
      for (int j = 0; j < BLOCK; j++) sums[j] += table[k][i + j] * in[k]; \\
    for (int j = 0; j < BLOCK; j++) out[i + j] = sums[j];               \\
  }

void product(double *restrict y, const double *restrict x, const double *restrict cells,
             const double *restrict term)
{
  const Lanes *u = (const Lanes *)x, *cell = (const Lanes *)cells, *root = cell + 2;
  Lanes *result = (Lanes *)y;
  TIMES(MASS, NODES, u, massed)
  for (int i = 0; i < NODES; i++) result[i] += (term[0] * cell[0] + term[1] * cell[1]) * massed[i];
  if (!term[1]) return;
  TIMES(FORTH, NODES, u, slopes)
  for (int m = 0; m < MODES; m++) {
    Lanes flux[DIM] = {0};
    for (int j = 0; j < DIM; j++)
      for (int a = 0; a < DIM; a++) flux[a] += root[j * DIM + a] * slopes[m + j * MODES];
    for (int j = 0; j < DIM; j++) {
      slopes[m + j * MODES] = (Lanes){0};
      for (int a = 0; a < DIM; a++) slopes[m + j * MODES] += root[j * DIM + a] * flux[a];
    }
  }
  TIMES(BACK, DIM * MODES, slopes, tested)
  for (int i = 0; i < NODES; i++) result[i] += term[1] * tested[i];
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
def _kernel(element: Any) -> Any:
    dim, degree = element.cell.topological_dimension, element.degree()
    points, weights = reference.quadrature(dim, 2 * degree)
    roots = np.sqrt(weights)[:, None]
    lower = reference.tabulate(reference.broken_element(dim, degree - 1), points)
    modes = np.linalg.qr(roots * lower).Q.T
    slopes = modes @ (roots * reference.tabulate_gradients(element, points))
    sizes = dict(zip(("DIM", "MODES", "NODES"), slopes.shape), LANES=LANES, BLOCK=BLOCK)
    back = np.vstack(slopes)
    tables = {"MASS": reference.element_mass(element), "FORTH": back.T, "BACK": back}
    tables = {key: np.pad(x, ((0, 0), (0, -x.shape[1] % BLOCK))) for key, x in tables.items()}
    return c_kernel("product", _KERNEL, sizes, tables)


def _in_lanes(rows: np.ndarray) -> np.ndarray:
    """Return the cells' rows by batches, lane by lane. Zeros fill the last batch up."""
    rows = np.pad(rows, ((0, -len(rows) % LANES), (0, 0)))
    batches = rows.reshape(-1, LANES, rows.shape[1]).swapaxes(1, 2)
    return batches.reshape(-1, LANES * rows.shape[1])


class TableProducts:
    """The same from tables, if the operator ``fits``."""

    @staticmethod
    def fits(operator: EllipticOperator) -> bool:
        """Return whether the tables hold all of an operator."""
        return operator.is_uniform_in_cells and not (operator.robin or is_surface(operator.mesh))

    def __init__(self, operator: EllipticOperator, space: Any) -> None:
        mesh, element, volumes = operator.mesh, space.ufl_element(), operator.geometry.volumes
        diffusion = cell_values(operator.diffusion.expression, mesh)
        roots = operator.geometry.inverses * np.sqrt(volumes)[:, None, None]
        if diffusion.ndim == 1:
            roots *= np.sqrt(diffusion)[:, None, None]
        else:
            roots = roots @ np.linalg.cholesky(diffusion)
        reactions = volumes * cell_values(operator.reaction.expression, mesh)
        rows = np.column_stack([volumes, reactions, roots.reshape(len(roots), operator.dim**2)])
        rows, nodes = _in_lanes(rows), _in_lanes(cell_nodes(space))

        self._input, self._output = Function(space).dat, Function(space).dat
        self._term = op2.Global(2, dtype=float, comm=space.comm)
        batches = op2.Set((0, len(rows), len(rows)), comm=space.comm)  # all wait for the halo
        places = op2.Map(batches, space.node_set, nodes.shape[1], nodes)
        self._loop = op2.ParLoop(
            _kernel(element),
            batches,
            self._output(op2.INC, places),
            self._input(op2.READ, places),
            op2.Dat(op2.DataSet(batches, rows.shape[1]), rows, float)(op2.READ),
            self._term(op2.READ),
        )

        masses = np.diag(reference.element_mass(element))
        energies = np.einsum("jkii->jki", reference.slope_products(element))
        metrics = volumes[:, None, None] * operator.geometry.metrics
        stiffnesses = np.outer(reactions, masses) + np.tensordot(metrics, energies)
        self.diagonals = [scattered(space, x) for x in (np.outer(volumes, masses), stiffnesses)]

    def __call__(self, c: float, b: float, x: np.ndarray) -> np.ndarray:
        self._term.data[:] = c, b
        self._input.data_wo[:] = x
        self._output.zero()
        self._loop()
        return self._output.data_ro.copy()
