"""All terms' Bank-Weiser problems in one pass over the cells: see ``kernel.c``."""

from functools import cache
from importlib.resources import files
from math import ceil, factorial
from typing import Any

import numpy as np
from firedrake import Function
from pyop2 import op2
from ufl.checks import is_cellwise_constant
from ufl.classes import GeometricFacetQuantity

from ..data.elliptic import EllipticOperator
from ..data.fields import terminals
from ..data.source import Source
from ..meshes import reference
from ..meshes.cells import cell_values, nodal_values
from ..meshes.connectivity import Neighbourhood
from ..meshes.geometry import barycentric_gradients
from ..parametric.ensemble import Members
from ..parametric.solver import TermSolutions
from ..support.kernels import LANES, c_kernel
from .local_space import LocalSpaces, interior_basis

#: Rows of the table for each unit of log(mu). Interpolation is then right to about 1e-8.
TABLE_DENSITY = 32
#: The terms that enter the table at once, which limits the memory for that.
CHUNK = 256


def is_supported(operator: EllipticOperator) -> bool:
    """Return whether cells are straight, and all coefficients constant on each."""
    robin = all(
        is_cellwise_constant(beta) and not terminals(beta, GeometricFacetQuantity)
        for beta in operator.factors.robin
    )
    return operator.is_uniform_in_cells and robin


@cache
def _reference_tensors(element: Any, fine: int, coarse: int) -> dict[str, np.ndarray]:
    """Return integrals over a cell of unit volume, and over facets of unit area."""
    dim, degree = element.cell.topological_dimension, fine + max(fine, element.degree())
    basis, broken = interior_basis(dim, fine, coarse), reference.broken_element(dim, fine)
    points, weights = reference.quadrature(dim, degree)
    tests = (reference.tabulate(broken, points) @ basis).T * weights
    gradients = reference.tabulate_gradients(broken, points) @ basis

    def stiffness(trials: np.ndarray) -> np.ndarray:
        return np.einsum("q,kqi,lqj->klij", weights, gradients, trials).reshape(
            dim**2, len(tests), -1
        )

    facets = [reference.facet_points(dim, facet, degree) for facet in range(dim + 1)]
    traces = np.array([reference.tabulate(broken, x) @ basis for x in facets])
    facet_tests = traces.swapaxes(1, 2) * reference.quadrature(dim - 1, degree)[1]
    facet_gradients = np.array([reference.tabulate_gradients(element, x) for x in facets])
    return {
        "BASIS": basis.T,
        "BARYCENTRIC": barycentric_gradients(dim)[reference.apexes(dim)],
        "STIFFNESS": stiffness(gradients),
        "NODAL_STIFFNESS": stiffness(reference.tabulate_gradients(element, points)),
        "NODAL_MASS": tests @ reference.tabulate(element, points),
        "FACET_MASS": facet_tests @ traces,
        "NODAL_FACET_MASS": facet_tests
        @ np.array([reference.tabulate(element, x) for x in facets]),
        "FLUX": np.einsum("fiq,gkqn->fgkin", facet_tests, facet_gradients),
    }


@cache
def _kernel(element: Any, fine: int, coarse: int) -> Any:
    tensors = _reference_tensors(element, fine, coarse)
    sizes = {
        "LANES": LANES,
        "DIM": element.cell.topological_dimension,
        "MODES": tensors["BASIS"].shape[0],
        "FINE_NODES": tensors["BASIS"].shape[1],
        "NODES": tensors["NODAL_MASS"].shape[1],
    }
    source = files(__package__).joinpath("kernel.c").read_text()
    return c_kernel("bank_weiser", source, sizes, tensors)


def _robin_densities(operator: EllipticOperator, volumes: np.ndarray) -> np.ndarray:
    """Return, for each cell and facet, the Robin coefficient times area over volume."""
    mesh, dim = operator.mesh, operator.dim
    densities = np.zeros((len(volumes), dim + 1))
    for condition in (coefficient.condition for coefficient in operator.robin):
        cells, facets = np.nonzero(condition.facets())
        corners = nodal_values(mesh.coordinates)[cells]
        others = np.array([np.delete(np.arange(dim + 1), facet) for facet in range(dim + 1)])
        corners = np.take_along_axis(corners, others[facets][:, :, None], axis=1)
        edges = corners[:, 1:] - corners[:, :1]
        areas = np.sqrt(np.linalg.det(edges @ edges.swapaxes(1, 2))) / factorial(dim - 1)
        densities[cells, facets] = (
            cell_values(condition.field.expression, mesh)[cells] * areas / volumes[cells]
        )
    return densities


class FusedProblems:
    """Solves the same problems as ``SlateProblems``, if :func:`is_supported`."""

    def __init__(self, spaces: LocalSpaces) -> None:
        self.spaces, operator = spaces, spaces.operator
        mesh, owned = operator.mesh, operator.mesh.cell_set.size
        self.key = operator.V.ufl_element(), spaces.fine, spaces.coarse
        self.around = around = Neighbourhood(mesh)
        self.metrics = around.extended(operator.geometry.all_metrics)
        self.volumes = around.extended(operator.geometry.all_volumes)
        links = np.concatenate(
            [np.arange(owned)[:, None], spaces.kinds[:, None], around.across], 1, dtype=np.int32
        )
        reactions = cell_values(operator.reaction.expression, mesh)
        lower = np.column_stack([reactions, _robin_densities(operator, self.volumes[:owned])])
        self.batches = op2.Set(ceil(owned / LANES), comm=mesh.comm)
        self.links, self.lower = self._dat(links, np.int32), self._dat(lower, float)

        # Bounds of the local eigenvalues. Nothing is lost by taking them generously.
        traces = np.einsum("ckk->c", self.metrics)
        least = traces.min(initial=1e300) * (1e-16 if operator.dim > 1 else 1)
        tensors = _reference_tensors(*self.key)
        most = traces.max(initial=0) * abs(tensors["STIFFNESS"]).sum()
        most += lower.max(initial=0) * (1 + abs(tensors["FACET_MASS"]).sum())
        self.range = (np.log(least) - 1, np.log(most) + 1) if owned else (0, 1)

    def _dat(self, rows: np.ndarray, dtype: Any) -> Any:
        """Return the owned cells' rows by batches. The last is filled up with the first cell."""
        if spare := -len(rows) % LANES:
            rows = np.concatenate([rows, *[rows[:1]] * spare])
        batches = np.ascontiguousarray(rows, dtype).reshape(-1, LANES * rows.shape[1])
        return op2.Dat(op2.DataSet(self.batches, batches.shape[1]), batches, dtype)

    def _table(self, terms: TermSolutions, count: int) -> np.ndarray:
        """Return, for each mu, what multiplies each vector's mass, its stiffness, and the load."""
        scheme = terms.scheme
        coordinates = np.pad(terms.coordinates[:, :-1].T, ((0, 0), (0, count - len(terms.vectors))))
        mu = np.exp(np.arange(self.range[0], self.range[1], 1 / TABLE_DENSITY))[:, None]
        table = np.zeros((len(mu), 2 * count + 1))
        for start in range(0, len(scheme), CHUNK):
            part = slice(start, start + CHUNK)
            c, b, y = scheme.reactions[part], scheme.diffusions[part], coordinates[part]
            factors = np.column_stack([c[:, None] * y, b[:, None] * y, np.ones(len(c))])
            table += scheme.weights[part] / (c + b * mu) @ factors
        return table

    def errors(self, source: Source, terms: TermSolutions, members: Members) -> np.ndarray:
        """Return ``values[cell, node]`` of the weighted sum of the terms' local solutions."""
        V, count = self.spaces.operator.V, LANES * ceil(len(terms.vectors) / LANES)
        function, vectors = Function(V), np.zeros((V.node_set.total_size, count))
        for column, vector in enumerate(terms.vectors):
            function.dat.data_wo[:] = vector
            vectors[:, column] = function.dat.data_ro_with_halos
        table, moments = self._table(terms, count), source.moments(self.spaces.fine)
        layout = [count, len(table), self.range[0], TABLE_DENSITY]
        nodes = V.cell_node_list.astype(np.int32, copy=False)
        nodes, vectors = self.around.extended_nodes(nodes, vectors)
        whole = [nodes, self.metrics, self.volumes, self.spaces.restrictions, vectors, table]
        whole = [np.ascontiguousarray(array) for array in whole]
        error = op2.Dat(op2.DataSet(self.batches, LANES * moments.shape[1]), dtype=float)
        op2.par_loop(
            _kernel(*self.key),
            self.batches,
            error(op2.WRITE),
            self._dat(moments, float)(op2.READ),
            self.links(op2.READ),
            self.lower(op2.READ),
            op2.Global(4, layout, dtype=float, comm=V.comm)(op2.READ),
            *(
                op2.PassthroughArg(op2.OpaqueType("uintptr_t"), array.ctypes.data)
                for array in whole
            ),
        )
        return error.data_ro.reshape(-1, moments.shape[1])[: len(moments)]
