"""The dual problems: the mixed method, hybridised.

For a broken potential m of degree k - 1 and its traces n on the facets, the flux y solves

    (A^-1 y, z) = -(grad m, z) + <m - n, z.normal>    for all z in RT_k or BDM_k, on each cell.

Eliminating it leaves a pencil c M + b K for (m, n), in which M is the mass of m alone. Its
solutions have c m + b (div y + r m) = f, and fluxes whose normal components are continuous.
Slate evaluates the cells' matrices once. They are kept, and LAPACK eliminates y and m from them,
since a Slate expression would do that again for each of a hundred solves.
"""

from contextlib import suppress
from functools import cache
from math import comb
from typing import Any

import numpy as np
import ufl
from FIAT.reference_element import make_lattice
from finat.element_factory import create_element
from firedrake import (
    ConvergenceError,
    Function,
    FunctionSpace,
    TestFunction,
    TestFunctions,
    TrialFunction,
    TrialFunctions,
    VectorFunctionSpace,
    assemble,
)
from mpi4py import MPI
from petsc4py import PETSc
from ufl import dot, grad, inner

from ..data.coefficients import EXTRA_DEGREE, EXTRA_FACET_DEGREE
from ..data.elliptic import EllipticOperator
from ..meshes import reference
from ..meshes.cells import broken_space, cell_nodes, cell_values, scattered, summed_to_owners
from ..meshes.geometry import CellGeometry
from ..parametric.cholesky import Inverse
from ..parametric.pencil import Pencil
from ..support import internals
from ..support.ownership import Owner
from ..support.parallel import anywhere, largest, total

#: RT's local problems have the square of a cell's aspect ratio as their condition number. It is
#: used up to this ratio.
MOST_ASPECT = 1e5
#: RT's error grows with that ratio, and BDM's does not. From this one on, BDM is worth its cost.
BDM_ASPECT = 20.0


def needs_complete(geometry: CellGeometry, weights: np.ndarray) -> bool:
    """Return whether most of the owned cells' weights, on all ranks, lie where RT is inaccurate."""
    comm = geometry.mesh.comm
    return total(comm, weights[geometry.aspects > BDM_ASPECT]) > total(comm, weights) / 2


def flux_space(geometry: CellGeometry, degree: int, complete: bool) -> Any:
    """Return RT of a degree, or BDM if that is to be ``complete`` or the cells call for it.

    In 1D both are Lagrange's space.
    """
    family = (
        "BDM" if anywhere(geometry.mesh.comm, geometry.aspects > MOST_ASPECT) or complete else "RT"
    )
    return FunctionSpace(geometry.mesh, family if geometry.dim > 1 else "CG", degree)


def _plain_degree(element: Any) -> int:
    """Return the degree up to which a space of fluxes holds all polynomials."""
    return element.degree() - (element.family() == "Raviart-Thomas")


def flux_tables(element: Any, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return ``values[direction, node, point]`` and ``divergences[node, point]`` of a basis."""
    dim = points.shape[1]
    table = create_element(element).fiat_equivalent.tabulate(1, points)
    table = {order: values.reshape(-1, dim, len(points)) for order, values in table.items()}
    divergences = sum(table[tuple(axis)][:, k] for k, axis in enumerate(np.eye(dim, dtype=int)))
    return table[(0,) * dim].swapaxes(0, 1), np.asarray(divergences)


@cache
def _to_usual_basis(element: Any) -> np.ndarray:
    """Return the matrix from a flux's two parts on the reference cell to its nodal values."""
    dim, degree = element.cell.topological_dimension, element.degree()
    points, _ = reference.quadrature(dim, 2 * degree)
    usual = flux_tables(element, points)[0].swapaxes(0, 1).reshape(-1, dim * len(points))
    broken = reference.tabulate(reference.broken_element(dim, _plain_degree(element)), points).T
    plain = np.einsum("nq,ij->nijq", broken, np.eye(dim)).reshape(-1, dim * len(points))
    radial = (broken[:, None] * (points.T - 1 / (dim + 1))).reshape(-1, dim * len(points))
    parts = np.vstack([plain, radial]) if _plain_degree(element) < degree else plain
    return parts @ np.linalg.pinv(usual)


def _on_facets(space: Any, flags: np.ndarray) -> np.ndarray:
    """Flag the owned nodes of a space that lie within the facets ``flags[owned cell, facet]``."""
    dim, counts = flags.shape[1] - 1, np.zeros(space.node_set.total_size)
    for facet, nodes in space.finat_element.entity_dofs()[dim - 1].items():
        np.add.at(counts, cell_nodes(space)[flags[:, facet]][:, nodes], 1)
    return summed_to_owners(space, counts)


def _local_problem(operator: EllipticOperator, fluxes: Any, hybrid: Any) -> tuple[Any, Any]:
    """Return the forms of the cells' problems: the flux's mass, and its right-hand side.

    RT_k is written as P_(k-1)^d + x P_(k-1). In the usual basis, its mass matrix would have the
    square of the cell's aspect ratio as its condition number.
    """
    mesh, dim, diffusion = operator.mesh, operator.dim, operator.factors.diffusion
    degree, plain = fluxes.ufl_element().degree(), _plain_degree(fluxes.ufl_element())
    parts = VectorFunctionSpace(mesh, "DG", plain, dim=dim)
    inverse = ufl.inv(diffusion) if diffusion.ufl_shape else 1 / diffusion
    y, z, gauge = TrialFunction(parts), TestFunction(parts), 0
    if plain < degree:
        parts, jacobian = parts * broken_space(mesh, plain), ufl.Jacobian(mesh)
        centred = ufl.classes.CellCoordinate(mesh) - ufl.as_vector([1 / (dim + 1)] * dim)
        (y, p), (z, q) = TrialFunctions(parts), TestFunctions(parts)
        y, z = y + jacobian * centred * p, z + jacobian * centred * q
        if plain:
            # The parts share x P_(k-2). This picks one way to write each flux, and changes none.
            points = np.array(make_lattice(reference.vertices(dim), plain - 1, variant="gl"))
            rule = points, np.full(len(points), 1 / len(points))
            gauge = inner(inverse * jacobian, jacobian) * p * q * reference.measure(mesh, rule)
    extra = 0 if operator.diffusion.cellwise else EXTRA_DEGREE
    mass = dot(inverse * y, z) * ufl.dx(degree=2 * degree + extra) + gauge
    m, n = TrialFunctions(hybrid)
    step = (m - n) * dot(z, ufl.FacetNormal(mesh))
    coupling = -dot(grad(m), z) * ufl.dx(degree=2 * degree - 2)
    coupling += step("+") * ufl.dS(degree=2 * plain) + step * ufl.ds(degree=2 * plain)
    return mass, coupling


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("cij,cj->ci", matrices, vectors)


def _solutions(comm: MPI.Comm, matrices: np.ndarray, loads: np.ndarray) -> np.ndarray:
    """Solve each cell's system. Raise on all ranks if any is singular."""
    solutions = np.array(np.nan)
    with suppress(np.linalg.LinAlgError):
        solutions = np.linalg.solve(matrices, loads)
    if anywhere(comm, ~np.isfinite(solutions)):
        raise ConvergenceError("A cell's dual problem is singular in double precision.")
    return solutions


def _gathered(space: Any, values: np.ndarray) -> np.ndarray:
    """Return ``values[owned cell, node]``, given those at a space's owned nodes."""
    if space.comm.size > 1:
        function = Function(space)
        function.dat.data_wo[:] = values
        values = function.dat.data_ro_with_halos
    return values.take(cell_nodes(space))


class FluxPencil(Pencil):
    """The mixed method of a degree. A vector is m, followed by its flux y.

    The flux is in H(div) whatever the solves' errors, and K is taken of it. So those errors, and
    rounding, show in the residuals, where the next solve corrects them.

    Parameters
    ----------
    operator, fluxes
        L, and the space of y.
    dirichlet, natural
        ``flags[owned cell, facet]`` of the Dirichlet facets, and of those that no flux may cross.
    """

    @PETSc.Log.EventDecorator("firefrac.setup")
    def __init__(
        self, operator: EllipticOperator, fluxes: Any, dirichlet: np.ndarray, natural: np.ndarray
    ) -> None:
        mesh, dim, element = operator.mesh, operator.dim, fluxes.ufl_element()
        degree, volumes = element.degree(), operator.geometry.volumes
        super().__init__(operator, broken_space(mesh, degree - 1), free=True)
        self.fluxes, self._nodes = fluxes, cell_nodes(self.space)
        family = ("HDiv Trace", _plain_degree(element)) if dim > 1 else ("CG", 1)
        self.traces = FunctionSpace(mesh, *family)
        self.complete = _plain_degree(element) == degree
        self.fixed = np.zeros(self.count + fluxes.node_set.size, dtype=bool)
        self._dirichlet = _on_facets(self.traces, dirichlet) > 0
        cells = np.maximum(_on_facets(fluxes, np.ones_like(dirichlet)), 1)
        self._averaging = (_on_facets(fluxes, natural) == 0) / cells

        jacobians = cell_values(ufl.Jacobian(mesh), mesh)
        self._determinants = np.linalg.det(jacobians)[:, None]
        self._inverses = np.linalg.inv(jacobians).swapaxes(1, 2)
        self._volumes, self._mass = volumes[:, None], reference.mass_matrix(dim, degree - 1)
        points, weights = reference.quadrature(dim, 2 * degree)
        tests = weights[:, None] * reference.tabulate(self.space.ufl_element(), points)
        self._divergence = flux_tables(element, points)[1] @ tests
        self._eliminate_fluxes()
        self._make_matrix()

        masses = self._volumes * np.diag(self._mass)
        self.ratio = largest(self.comm, np.einsum("cii->ci", self._inner) / masses)
        self.mass_diagonal = np.ones(len(self.fixed))
        self.mass_diagonal[self._nodes] = masses
        if operator.singular:
            self._ones = 1.0 * (np.arange(len(self.fixed)) < self.count)
            self._integrals = self.apply(1, 0, self._ones)
            self._volume = self.dot(self._integrals, self._ones)

    def _eliminate_fluxes(self) -> None:
        """Keep each cell's map from (m, n) to y, and the blocks of its K for m, both and n."""
        operator, size, degree = self.operator, len(self._mass), self.fluxes.ufl_element().degree()
        forms = _local_problem(operator, self.fluxes, self.space * self.traces)
        mass, coupling = map(internals.local_tensors, forms)
        self._recovery = _solutions(self.comm, mass, coupling)
        whole = coupling.swapaxes(1, 2) @ self._recovery
        self._inner, self._coupling = whole[:, :size, :size], whole[:, :size, size:]
        self._outer, self._reaction = whole[:, size:, size:], None
        if (reaction := operator.factors.reaction) is not None:
            dx = ufl.dx(degree=2 * degree - 2 + (0 if operator.reaction.cellwise else EXTRA_DEGREE))
            m, p = TrialFunction(self.space), TestFunction(self.space)
            self._reaction = internals.local_tensors(reaction * m * p * dx)
            self._inner += self._reaction
        self._term: tuple[float, float] | None = None

    def _make_matrix(self) -> None:
        """Make room for the traces' matrix, and assemble its Robin terms."""
        operator, n, q = self.operator, TrialFunction(self.traces), TestFunction(self.traces)
        numbers = self.traces.dof_dset.lgmap.indices
        self._fixed_rows = numbers[np.flatnonzero(self._dirichlet), None]
        # PETSc leaves out the rows and columns that have negative numbers.
        dirichlet = _gathered(self.traces, self._dirichlet) > 0
        self._rows = np.where(dirichlet, -1, numbers[cell_nodes(self.traces)]).astype(PETSc.IntType)
        sizes, width = (len(self._dirichlet), self.traces.dim()), 2 * dirichlet.shape[1]
        self._matrix = self.own(PETSc.Mat().createAIJ((sizes, sizes), nnz=width, comm=self.comm))
        self._robin = []
        for beta, coefficient in zip(operator.factors.robin, operator.robin):
            degree = 2 * self.fluxes.ufl_element().degree() + EXTRA_FACET_DEGREE
            matrix = assemble(beta * n * q * coefficient.condition.measure(degree), mat_type="aij")
            self._robin.append(self.own(matrix.petscmat))

    def apply(self, c: float, b: float, x: np.ndarray) -> np.ndarray:
        m, result = x.take(self._nodes), np.zeros(len(x))
        local = c * self._volumes * (m @ self._mass)
        if b:
            y = _gathered(self.fluxes, x[self.count :])
            local += b * self._volumes / self._determinants * (y @ self._divergence)
            if self._reaction is not None:
                local += b * _times(self._reaction, m)
        result[self._nodes] = local
        return result

    def whitened(self, load: np.ndarray) -> np.ndarray:
        """Return the coordinates in an orthonormal basis of the function that a load integrates."""
        root = np.linalg.inv(np.linalg.cholesky(self._mass))
        return (load[self._nodes] @ root.T / np.sqrt(self._volumes)).ravel()

    def _condensed(self, c: float, b: float) -> tuple[np.ndarray, np.ndarray]:
        """Return each cell's maps to m: from its load, and from -n."""
        if (c, b) != self._term:
            matrices = c * self._volumes[..., None] * self._mass + b * self._inner
            inverse = _solutions(self.comm, matrices, np.eye(len(self._mass)))
            self._term, self._maps = (c, b), (inverse, b * inverse @ self._coupling)
        return self._maps

    def combination(self, c: float, b: float) -> PETSc.Mat:
        """Return the Schur complement of c M + b K on the traces."""
        matrix, fixed, add = self._matrix, self._fixed_rows, PETSc.InsertMode.ADD
        local = b * (self._outer - self._coupling.swapaxes(1, 2) @ self._condensed(c, b)[1])
        if matrix.assembled:
            matrix.zeroEntries()
        if len(local):
            matrix.setValuesRCV(self._rows, self._rows, local.reshape(len(local), -1), add)
        if len(fixed):
            matrix.setValuesRCV(fixed, fixed, np.ones(fixed.shape), add)
        matrix.assemble()
        for robin in self._robin:
            matrix.axpy(b, robin)
        return matrix

    def assembled(self) -> Any:
        return self

    def remove_nullspace(self, x: np.ndarray) -> np.ndarray:
        if self.operator.singular:
            x[: self.count] -= self.dot(self._integrals, x) / self._volume
        return x

    def solved(
        self, inverse: Inverse, c: float, b: float, load: np.ndarray, given: Any = None
    ) -> np.ndarray:
        """Return (c M + b K)^-1 load, or the solution with ``given`` Dirichlet traces."""
        (of_load, of_traces), local = self._condensed(c, b), load[self._nodes]
        rest, traces = -np.einsum("cij,ci->cj", of_traces, local), np.zeros(len(self._dirichlet))
        if given is not None:
            traces = given * self._dirichlet
            n = _gathered(self.traces, traces)
            rest += b * np.einsum("cij,ci->cj", self._coupling, _times(of_traces, n))
            rest -= b * _times(self._outer, n)
        with Owner() as owner:
            source, target = map(owner.own, self._matrix.createVecs())
            source.array[:] = scattered(self.traces, rest) * ~self._dirichlet
            inverse.apply(source, target)
            n = _gathered(self.traces, traces + target.array * ~self._dirichlet)
        return self._with_flux(_times(of_load, local) - _times(of_traces, n), n)

    def _with_flux(self, m: np.ndarray, n: np.ndarray) -> np.ndarray:
        """Return the vector of the cells' m and n. A facet gets the mean of its cells' fluxes."""
        dim, element = self.operator.dim, self.fluxes.ufl_element()
        parts = _times(self._recovery, np.hstack([m, n]))
        size = comb(_plain_degree(element) + dim, dim)
        plain = parts[:, : size * dim].reshape(len(m), size, dim) @ self._inverses
        parts[:, : size * dim] = plain.reshape(len(m), size * dim)
        x, local = np.empty(len(self.fixed)), self._determinants * parts @ _to_usual_basis(element)
        x[self._nodes], x[self.count :] = m, self._averaging * scattered(self.fluxes, local)
        return x

    def functions(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return ``values[owned cell, node]`` of a vector's potential and of its flux."""
        return x[self._nodes], _gathered(self.fluxes, x[self.count :])
