"""Polynomials and quadrature rules on the reference simplex."""

import itertools
from functools import cache, cached_property
from math import factorial, prod
from typing import Any

import FIAT
import numpy as np
import ufl
from finat.element_factory import create_element
from finat.point_set import PointSet
from finat.quadrature import QuadratureRule
from finat.ufl import FiniteElement
from firedrake import Function, FunctionSpace, MeshGeometry, TensorFunctionSpace

from .cells import nodal_values

#: Points, and weights that sum to one.
Rule = tuple[np.ndarray, np.ndarray]


def vertices(dim: int) -> np.ndarray:
    """Return the vertices of the reference simplex."""
    return np.vstack([np.zeros(dim), np.eye(dim)])


def regular_simplex(dim: int) -> np.ndarray:
    """Return the Jacobian of the map from the reference simplex to one with unit edges."""
    return np.linalg.cholesky((np.eye(dim) + 1) / 2).T


@cache
def broken_element(dim: int, degree: int) -> FiniteElement:
    """Return the element of Firedrake's DG space of a degree."""
    return FiniteElement("DG", ufl.Cell(("interval", "triangle", "tetrahedron")[dim - 1]), degree)


def tabulate(element: FiniteElement, points: np.ndarray) -> np.ndarray:
    """Return ``values[point, node]`` of an element's basis."""
    basis, dim = create_element(element), points.shape[1]
    if element.cell.cellname != "hexahedron":
        return basis.fiat_equivalent.tabulate(0, points)[(0,) * dim].T
    # FIAT has no product of three factors.
    factors = zip(basis.product.factors, points.T[:, :, None])
    tables = (factor.fiat_equivalent.tabulate(0, x)[(0,)] for factor, x in factors)
    return np.einsum("ip,jp,kp->pijk", *tables).reshape(len(points), -1)


def tabulate_gradients(element: FiniteElement, points: np.ndarray) -> np.ndarray:
    """Return ``gradients[direction, point, node]`` of an element's basis."""
    table = create_element(element).fiat_equivalent.tabulate(1, points)
    return np.array([table[tuple(axis)].T for axis in np.eye(points.shape[1], dtype=int)])


def lattice(corners: np.ndarray, degree: int) -> np.ndarray:
    """Return the equispaced nodes of a simplex: for degree 0, its centroid.

    FIAT's ``make_lattice`` takes ten times as long on a tetrahedron, and gives NaN for a point. Its
    order is not this one either, which the fingerprints in checkpoints depend on.
    """
    if degree == 0:
        return corners.mean(axis=0, keepdims=True)
    choices = itertools.combinations_with_replacement(corners, degree)
    return np.array([np.mean(choice, axis=0) for choice in choices])


@cache
def bernstein(dim: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Return barycentric points, and the matrix from values there to Bernstein coefficients.

    A polynomial lies between the least and the greatest of those.
    """
    points = lattice(np.eye(dim + 1), degree)
    powers = np.rint(degree * points).astype(int)
    counts = [factorial(degree) / prod(map(factorial, row)) for row in powers]
    return points, np.linalg.inv(counts * np.prod(points[:, None] ** powers, axis=2))


def _plain_rule(dim: int, degree: int) -> Rule:
    """Return FIAT's rule, or for the data of P1 in 3D, Keast's of 1986.

    FIAT's rules for tetrahedra are not symmetric. Where data jumps within a cell, their result
    depends on the order of its vertices, and so on the number of ranks.
    """
    if (dim, degree) != (3, 6):
        rule = FIAT.create_quadrature(FIAT.ufc_simplex(dim), degree)
        return rule.get_points(), rule.get_weights()
    orbits = {
        (0.214602871259151684,) * 3: 0.0399227502581678704,
        (0.0406739585346113397,) * 3: 0.0100772110553206572,
        (0.322337890142275646,) * 3: 0.0553571815436543906,
        (0.0636610018750175299, 0.0636610018750175299, 0.269672331458315867): 27 / 560,
    }
    pairs = [
        (point[:3], weight)
        for start, weight in orbits.items()
        for point in sorted(set(itertools.permutations((*start, 1 - sum(start)))))
    ]
    return np.array([point for point, _ in pairs]), np.array([weight for _, weight in pairs])


@cache
def quadrature(dim: int, degree: int, parts: int = 1) -> Rule:
    """Return a rule of a degree, repeated on the ``parts**dim`` pieces of the simplex."""
    if dim == 0:
        return np.zeros((1, 0)), np.ones(1)
    points, weights = _plain_rule(dim, degree)
    # Kuhn's pieces tile 1 >= y_1 >= ... >= y_d >= 0, where y_i = x_i + ... + x_d.
    base = np.cumsum(points[:, ::-1], axis=1)[:, ::-1]
    pieces = [
        (np.array(cube) + base[:, order]) / parts
        for cube in itertools.product(range(parts), repeat=dim)
        for order in itertools.permutations(range(dim))
    ]
    inside = np.vstack([y for y in pieces if np.all(np.diff(y.mean(axis=0)) < 0)])
    weights = np.tile(weights, parts**dim)
    return -np.diff(inside, axis=1, append=0), weights / weights.sum()


def facet_points(dim: int, facet: int, degree: int) -> np.ndarray:
    """Return the points of ``quadrature(dim - 1, degree)`` on a facet.

    Firedrake numbers each cell's vertices in their global order, so the two cells of a facet get
    the same points in the same order.
    """
    corners = facet_corners(dim)[facet]
    return corners[0] + quadrature(dim - 1, degree)[0] @ (corners[1:] - corners[0])


@cache
def children(dim: int) -> np.ndarray:
    """Return ``barycentric[child, corner]`` of the pieces of a simplex whose edges are halved."""
    paths = [
        (np.array(cube) + np.cumsum(vertices(dim)[[0, *order]], axis=0)) / 2
        for cube in itertools.product(range(2), repeat=dim)
        for order in itertools.permutations(range(1, dim + 1))
    ]
    inside = np.array([y for y in paths if np.all(np.diff(y.mean(axis=0)) < 0)])
    return -np.diff(inside, axis=2, prepend=1, append=0)


def barycentric(points: np.ndarray) -> np.ndarray:
    """Return the barycentric coordinates of ``points[..., dim]``."""
    return np.concatenate([1 - points.sum(axis=-1, keepdims=True), points], axis=-1)


def monomials(points: np.ndarray, degree: int) -> np.ndarray:
    """Return ``values[monomial, ...]`` at ``points[..., dim]``, in the order of their degrees."""
    dim = points.shape[-1]
    centred = np.ascontiguousarray(np.moveaxis(points - 1 / (dim + 1), -1, 0))
    values: dict[tuple[int, ...], np.ndarray] = {(): np.ones(points.shape[:-1])}
    for order in range(1, degree + 1):
        for axes in itertools.combinations_with_replacement(range(dim), order):
            values[axes] = values[axes[:-1]] * centred[axes[-1]]
    return np.array(list(values.values()))


@cache
def to_monomials(element: FiniteElement) -> np.ndarray:
    """Return the matrix that takes an element's nodal values to coefficients of the monomials."""
    degree = element.degree()
    points = lattice(vertices(element.cell.topological_dimension), degree)
    return np.linalg.solve(monomials(points, degree).T, tabulate(element, points))


@cache
def lowering(dim: int, degree: int, lower: int) -> np.ndarray:
    """Return the matrix of the L2 projection of a broken polynomial on a lower degree."""
    mass, embed = mass_matrix(dim, degree), embedding(broken_element(dim, lower), degree)
    return np.linalg.solve(embed.T @ mass @ embed, embed.T @ mass)


@cache
def surplus(dim: int, degree: int, lower: int) -> np.ndarray:
    """Return the matrix that leaves of a broken polynomial what a lower degree cannot fit."""
    embed = embedding(broken_element(dim, lower), degree)
    return np.eye(len(embed)) - embed @ lowering(dim, degree, lower)


def squared_norms(nodal: np.ndarray, dim: int, degree: int, volumes: np.ndarray) -> np.ndarray:
    """Return the squared L2 norms of the broken polynomials ``nodal[cell, node]``."""
    whitened = nodal @ np.linalg.cholesky(mass_matrix(dim, degree))
    return volumes * np.einsum("cn,cn->c", whitened, whitened)


def broken_values(function: Function, degree: int) -> np.ndarray:
    """Return ``nodal[cell, node]`` of a function, in the broken space of a degree."""
    return nodal_values(function) @ embedding(function.ufl_element(), degree).T


def apexes(dim: int) -> np.ndarray:
    """Return the vertex opposite to each facet, which is also the facet opposite to each vertex."""
    return np.arange(dim + 1)[:: 1 if dim > 1 else -1]  # an interval's facets are its vertices


def facet_corners(dim: int) -> np.ndarray:
    """Return ``corners[facet, corner]`` of the reference cell's facets."""
    return vertices(dim)[np.array(list(FIAT.ufc_simplex(dim).get_topology()[dim - 1].values()))]


@cache
def probing_rule(dim: int, degree: int) -> Rule:
    """Return a rule with further points just inside the vertices.

    It is no longer exact, but it notices any plane that cuts a corner off the cell.
    """
    points, weights = quadrature(dim, degree)
    corners = vertices(dim) + 1e-4 * (1 / (dim + 1) - vertices(dim))
    weights = np.append(weights, np.full(dim + 1, 0.005))
    return np.vstack([points, corners]), weights / weights.sum()


class _SignedRule(QuadratureRule):
    """A rule that UFL can take into a form's signature, and that is spelt out only once."""

    @cached_property
    def _text(self) -> str:
        return super().__repr__()

    def __repr__(self) -> str:
        return self._text

    @cached_property
    def ufl_signature(self) -> str:
        return str(hash(self))


@cache
def _signed_rule(dim: int, points: bytes, weights: bytes) -> QuadratureRule:
    cell, places = FIAT.ufc_simplex(dim), PointSet(np.frombuffer(points).reshape(-1, dim))
    return _SignedRule(places, np.frombuffer(weights) * cell.volume(), ref_el=cell)


def _as_scheme(rule: Rule) -> QuadratureRule:
    """Return a rule as the form compiler takes it."""
    return _signed_rule(rule[0].shape[1], rule[0].tobytes(), rule[1].tobytes())


def with_rule(measure: ufl.Measure, rule: Rule) -> ufl.Measure:
    """Return a measure of cells or facets with a rule."""
    # The degree is not used, but without one the form compiler warns of its own high estimate.
    return measure(scheme=_as_scheme(rule), degree=0)


def measure(mesh: MeshGeometry, rule: Rule, **options: Any) -> ufl.Measure:
    """Return ``dx`` with a rule."""
    return with_rule(ufl.dx(domain=mesh, **options), rule)


@cache
def mass_matrix(dim: int, degree: int) -> np.ndarray:
    """Return the mass matrix of :func:`broken_element` on a cell of unit volume."""
    points, weights = quadrature(dim, 2 * degree)
    values = tabulate(broken_element(dim, degree), points)
    return values.T @ (weights[:, None] * values)


@cache
def slope_products(element: FiniteElement) -> np.ndarray:
    """Return ``integrals[k, l, i, j]`` of d_k phi_i d_l phi_j, on a cell of unit volume."""
    points, weights = quadrature(element.cell.topological_dimension, 2 * element.degree())
    slopes = tabulate_gradients(element, points)
    return np.einsum("q,kqi,lqj->klij", weights, slopes, slopes)


@cache
def embedding(element: FiniteElement, degree: int) -> np.ndarray:
    """Return the matrix that takes an element's nodal values to those of DG of a degree."""
    dim = element.cell.topological_dimension
    points = lattice(vertices(dim), degree)
    return np.linalg.solve(tabulate(broken_element(dim, degree), points), tabulate(element, points))


def _factors(element: Any) -> list[Any]:
    """Return the FIAT elements on simplices of which a FInAT element is the product."""
    element = getattr(element, "product", element)
    if not hasattr(element, "factors"):
        return [element.fiat_equivalent]
    return [simplex for factor in element.factors for simplex in _factors(factor)]


@cache
def element_mass(element: Any) -> np.ndarray:
    """Return the mass matrix of a scalar element, on any kind of cell of unit volume."""
    mass = np.ones((1, 1))
    for factor in _factors(create_element(element)):
        dim = factor.get_reference_element().get_spatial_dimension()
        points, weights = quadrature(dim, 2 * factor.degree())
        values = factor.tabulate(0, points)[(0,) * dim]
        mass = np.kron(mass, values * weights @ values.T)
    return mass


@cache
def mass_floor(element: Any) -> float:
    """Return a lower bound of the mass matrix over its diagonal (after Wathen)."""
    mass = element_mass(element)
    scale = np.diag(mass) ** -0.5
    return np.linalg.eigvalsh(scale[:, None] * mass * scale)[0]


def at_nodes(element: Any, other: Any) -> np.ndarray:
    """Return ``values[node of other, node]`` of an element's basis, on any kind of cell."""
    values = np.ones((1, 1))
    for factor, nodal in zip(*(_factors(create_element(e)) for e in (element, other))):
        points = np.array([next(iter(node.get_point_dict())) for node in nodal.dual_basis()])
        values = np.kron(values, factor.tabulate(0, points)[(0,) * points.shape[1]].T)
    return values


def sample(expression: Any, mesh: MeshGeometry, rule: Rule) -> np.ndarray:
    """Return ``values[cell, point, ...]`` of an expression at a rule's points."""
    element = FiniteElement("Quadrature", mesh.ufl_cell(), 0, quad_scheme=_as_scheme(rule))
    shape = expression.ufl_shape
    space = (
        TensorFunctionSpace(mesh, element, shape=shape) if shape else FunctionSpace(mesh, element)
    )
    return nodal_values(Function(space).interpolate(expression))
