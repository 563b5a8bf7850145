"""The dual problems: Raviart-Thomas's mixed method, hybridised in Slate.

For a broken potential m of degree k - 1 and its traces n on the facets, the flux y in RT_k solves

    (A^-1 y, z) = -(grad m, z) + <m - n, z.normal>    for all z in RT_k, on each cell.

Eliminating it leaves a pencil c M + b K for (m, n), in which M is the mass of m alone. Its
solutions have c m + b (div y + r m) = f, and fluxes whose normal components are continuous.
"""

from functools import cache
from typing import Any

import numpy as np
import ufl
from FIAT.reference_element import make_lattice
from finat.element_factory import create_element
from firedrake import (
    Function,
    FunctionSpace,
    Tensor,
    TestFunction,
    TestFunctions,
    TrialFunction,
    TrialFunctions,
    VectorFunctionSpace,
    assemble,
)
from petsc4py import PETSc
from pyop2.configuration import configuration
from ufl import div, dot, grad, inner

from ..data.coefficients import EXTRA_DEGREE, EXTRA_FACET_DEGREE
from ..data.elliptic import EllipticOperator
from ..meshes import reference
from ..meshes.cells import broken_space, cell_nodes, cell_values, summed_to_owners
from ..parametric.pencil import Pencil, combine
from ..parametric.spanning import Direct
from ..support import internals


def flux_space(mesh: Any, degree: int) -> Any:
    """Return RT of a degree, which in 1D is Lagrange's space."""
    return FunctionSpace(mesh, "RT" if mesh.topological_dimension > 1 else "CG", degree)


def flux_tables(element: Any, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return ``values[direction, node, point]`` and ``divergences[node, point]`` of RT's basis."""
    dim = points.shape[1]
    table = create_element(element).fiat_equivalent.tabulate(1, points)
    table = {order: values.reshape(-1, dim, len(points)) for order, values in table.items()}
    divergences = sum(table[tuple(axis)][:, k] for k, axis in enumerate(np.eye(dim, dtype=int)))
    return table[(0,) * dim].swapaxes(0, 1), np.asarray(divergences)


@cache
def _to_usual_basis(element: Any) -> np.ndarray:
    """Return the matrix from a flux's two parts on the reference cell to its nodal values in RT."""
    dim, degree = element.cell.topological_dimension, element.degree()
    points, _ = reference.quadrature(dim, 2 * degree)
    usual = flux_tables(element, points)[0].swapaxes(0, 1).reshape(-1, dim * len(points))
    broken = reference.tabulate(reference.broken_element(dim, degree - 1), points).T
    plain = np.einsum("nq,ij->nijq", broken, np.eye(dim)).reshape(-1, dim * len(points))
    radial = (broken[:, None] * (points.T - 1 / (dim + 1))).reshape(-1, dim * len(points))
    return np.vstack([plain, radial]) @ np.linalg.pinv(usual)


def facet_nodes(space: Any, flags: np.ndarray) -> np.ndarray:
    """Flag the owned nodes of a space that lie within the facets ``flags[owned cell, facet]``."""
    dim, counts = flags.shape[1] - 1, np.zeros(space.node_set.total_size)
    for facet, nodes in space.finat_element.entity_dofs()[dim - 1].items():
        np.add.at(counts, cell_nodes(space)[flags[:, facet]][:, nodes], 1)
    return summed_to_owners(space, counts)


def _local_problem(operator: EllipticOperator, degree: int, hybrid: Any) -> tuple[Any, ...]:
    """Return Slate's tensors of the cells' problems: the flux's mass, and its right-hand side.

    RT_k is written as P_(k-1)^d + x P_(k-1). In the usual basis, its mass matrix would have the
    square of the cell's aspect ratio as its condition number.
    """
    mesh, dim, diffusion = operator.mesh, operator.dim, operator.factors.diffusion
    parts = VectorFunctionSpace(mesh, "DG", degree - 1, dim=dim) * broken_space(mesh, degree - 1)
    jacobian, normal = ufl.Jacobian(mesh), ufl.FacetNormal(mesh)
    radius = jacobian * (ufl.classes.CellCoordinate(mesh) - ufl.as_vector([1 / (dim + 1)] * dim))
    (plain, p), (other, q), (m, n) = (
        TrialFunctions(parts),
        TestFunctions(parts),
        TrialFunctions(hybrid),
    )
    y, z = plain + radius * p, other + radius * q
    inverse = ufl.inv(diffusion) if diffusion.ufl_shape else 1 / diffusion
    extra = 0 if operator.diffusion.cellwise else EXTRA_DEGREE
    mass = dot(inverse * y, z) * ufl.dx(degree=2 * degree + extra)
    if degree > 1:
        # The two parts share x P_(k-2). This picks one way to write each flux, and changes none.
        points = np.array(make_lattice(reference.vertices(dim), degree - 2, variant="gl"))
        rule = points, np.full(len(points), 1 / len(points))
        mass += inner(inverse * jacobian, jacobian) * p * q * reference.measure(mesh, rule)
    step = (m - n) * dot(z, normal)
    coupling = -dot(grad(m), z) * ufl.dx(degree=2 * degree - 2)
    coupling += step("+") * ufl.dS(degree=2 * degree - 2) + step * ufl.ds(degree=2 * degree - 2)
    return Tensor(mass), Tensor(coupling)


class FluxPencil(Pencil):
    """The mixed method of a degree. A vector is m, followed by its flux y in the space RT.

    The flux is in H(div) whatever the solves' errors, and K is taken of it. So those errors, and
    rounding, show in the residuals, where the next solve corrects them.

    Parameters
    ----------
    operator, degree
        L, and the degree of RT.
    held, sealed
        ``flags[owned cell, facet]`` of the Dirichlet facets, and of those that no flux may cross.
    """

    @PETSc.Log.EventDecorator("firefrac.setup")
    def __init__(
        self, operator: EllipticOperator, degree: int, held: np.ndarray, sealed: np.ndarray
    ) -> None:
        mesh = operator.mesh
        super().__init__(operator, broken_space(mesh, degree - 1), free=True)
        self.fluxes, self.count = flux_space(mesh, degree), len(self.fixed)
        family = ("HDiv Trace", degree - 1) if operator.dim > 1 else ("CG", 1)
        self.traces = FunctionSpace(mesh, *family)
        self._held = np.append(self.fixed, facet_nodes(self.traces, held) > 0)
        self.fixed = np.zeros(self.count + self.fluxes.node_set.size, dtype=bool)
        internals.ready_for_slate(mesh)
        self._assemble(degree, self.space * self.traces)
        cells = np.maximum(facet_nodes(self.fluxes, np.ones_like(held)), 1)
        self._averaging = (facet_nodes(self.fluxes, sealed) == 0) / cells
        self._direct = self.own(Direct(self.combination, self.comm))

    def _matrix(self, form: Any) -> PETSc.Mat:
        # At -O3, GCC 12 misaligns AVX-512's stores in some of these kernels, which then crash.
        flags = configuration["cflags"]
        configuration["cflags"] = f"{flags} -O2"
        try:
            return self.own(assemble(form, mat_type="aij").petscmat)
        finally:
            configuration["cflags"] = flags

    def _assemble(self, degree: int, hybrid: Any) -> None:
        operator, (m, n), (p, q) = self.operator, TrialFunctions(hybrid), TestFunctions(hybrid)
        _, reaction, robin = operator.factors
        dx = ufl.dx(degree=2 * degree - 2 + (0 if operator.reaction.cellwise else EXTRA_DEGREE))
        mass, coupling = _local_problem(operator, degree, hybrid)
        flux = mass.inv * coupling  # since Slate solves for one right-hand side only
        stiffness = coupling.T * flux
        if reaction is not None:
            stiffness += Tensor(reaction * m * p * dx)
        self._stiffness = self._matrix(stiffness)
        same = PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN
        for beta, coefficient in zip(robin, operator.robin):
            ds = coefficient.condition.measure(2 * degree + EXTRA_FACET_DEGREE)
            self._stiffness.axpy(1, self._matrix(beta * n * q * ds), same)
        self._mass = self.own(self._stiffness.duplicate())
        self._mass.axpy(1, self._matrix(m * p * dx), same)
        self._free = (
            self.own(self._stiffness.duplicate(copy=True)) if not operator.homogeneous else None
        )
        start = self._mass.getOwnershipRange()[0]
        diagonals = []
        for matrix in (self._mass, self._stiffness):
            matrix.zeroRowsColumns((start + np.flatnonzero(self._held)).astype(PETSc.IntType))
            diagonals.append(self.own(matrix.getDiagonal()).array[: self.count].copy())
        self._combination = self.own(self._stiffness.duplicate())

        self._recovery = self._matrix(flux)
        jacobians = cell_values(ufl.Jacobian(operator.mesh), operator.mesh)
        self._inverses, self._determinants = np.linalg.inv(jacobians), np.linalg.det(jacobians)
        m, p = TrialFunction(self.space), TestFunction(self.space)
        y = TrialFunction(self.fluxes)
        divergence = div(y) if y.ufl_shape else y.dx(0)
        self._divergence = self._matrix(divergence * p * ufl.dx(degree=2 * degree - 2))
        self._cell_mass = self._matrix(m * p * dx)
        self._reaction = None if reaction is None else self._matrix(reaction * m * p * dx)
        self.ratio = self.comm.allreduce(np.max(diagonals[1] / diagonals[0], initial=0), max)
        self.mass_diagonal = np.append(diagonals[0], np.ones(len(self.fixed) - self.count))
        if operator.singular:
            self._ones = 1.0 * (np.arange(len(self.fixed)) < self.count)
            self._integrals = self.apply(1, 0, self._ones)
            self._volume = self.dot(self._integrals, self._ones)

    def _times(self, matrix: PETSc.Mat, x: np.ndarray) -> np.ndarray:
        source, target = matrix.createVecs()
        source.array[:] = x
        matrix.mult(source, target)
        result = target.array.copy()
        source.destroy()
        target.destroy()
        return result

    def apply(self, c: float, b: float, x: np.ndarray) -> np.ndarray:
        m, y, result = x[: self.count], x[self.count :], np.zeros_like(x)
        parts = (c, self._cell_mass, m), (b, self._divergence, y), (b, self._reaction, m)
        for factor, matrix, part in parts:
            if factor and matrix is not None:
                result[: self.count] += factor * self._times(matrix, part)
        return result

    def combination(self, c: float, b: float) -> PETSc.Mat:
        """Return the hybridised c M + b K, which acts on m and its traces."""
        return combine(self._combination, c, self._mass, b, self._stiffness)

    def assembled(self) -> Any:
        raise NotImplementedError("The mixed method has no matrices for m alone.")

    def centre(self, x: np.ndarray) -> np.ndarray:
        if self.operator.singular:
            x[: self.count] -= self.dot(self._integrals, x) / self._volume
        return x

    def _with_flux(self, hybrid: np.ndarray) -> np.ndarray:
        """Return a vector for m and its traces. A facet gets the mean of its two cells' fluxes."""
        dim, nodes = self.operator.dim, cell_nodes(self.space)
        plain, radial = np.split(self._times(self._recovery, hybrid), [dim * self.count])
        plain = plain.reshape(-1, dim)[nodes] @ self._inverses.swapaxes(1, 2)
        parts = np.hstack([plain.reshape(len(nodes), dim * nodes.shape[1]), radial[nodes]])
        local = self._determinants[:, None] * parts @ _to_usual_basis(self.fluxes.ufl_element())
        sums = np.bincount(
            cell_nodes(self.fluxes).ravel(), local.ravel(), self.fluxes.node_set.total_size
        )
        flux = self._averaging * summed_to_owners(self.fluxes, sums)
        return np.concatenate([hybrid[: self.count], flux])

    def inverse(self, shift: float, load: np.ndarray) -> np.ndarray:
        """Return (shift M + K)^-1 load."""
        padded = np.zeros(len(self._held))
        padded[: self.count] = load[: self.count]
        return self._with_flux(self._direct(shift, padded))

    def lifting(self, traces: np.ndarray) -> np.ndarray:
        """Return the solution of K x = 0 that has some traces on the Dirichlet facets."""
        given = np.append(np.zeros(self.count), traces) * self._held
        x = self._with_flux(given - self._direct(0, ~self._held * self._times(self._free, given)))
        return x - self.inverse(0, self.apply(0, 1, x))

    def functions(self, x: np.ndarray) -> tuple[Function, Function]:
        """Return a vector's potential and its flux."""
        flux = Function(self.fluxes)
        flux.dat.data_wo[:] = x[self.count :]
        return self.function(x[: self.count]), flux
