"""Products from tables, against assembled forms."""

import numpy as np
import pytest
from firedrake import (
    DirichletBC,
    FunctionSpace,
    PeriodicUnitSquareMesh,
    SpatialCoordinate,
    TestFunction,
    UnitIcosahedralSphereMesh,
    assemble,
    dx,
    norm,
)
from helpers import state
from studies.domains import irregular

from firefrac import FractionalProblem
from firefrac.meshes.cells import cell_function, nodal_values
from firefrac.parametric.products import FormProducts, TableProducts


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "dim, degree, tensor", [(1, 7, False), (2, 1, True), (2, 4, False), (3, 3, True)]
)
def test_tables_agree_with_forms(dim, degree, tensor):
    rng = np.random.default_rng(dim + degree)
    mesh = PeriodicUnitSquareMesh(4, 3) if degree == 1 else irregular(dim, 3)
    mesh.coordinates.dat.data[:] *= 10 ** rng.uniform(-3, 3, dim)
    count, V = mesh.cell_set.size, FunctionSpace(mesh, "CG", degree)
    diffusion = 10 ** rng.uniform(-3, 3, count)
    if tensor:
        roots = rng.standard_normal((count, dim, dim))
        diffusion = diffusion[:, None, None] * (roots @ roots.swapaxes(1, 2))
    data = {"diffusion": diffusion, "reaction": 10 ** rng.uniform(-3, 3, count)}
    data = {name: cell_function(mesh, values) for name, values in data.items()}
    operator = state(FractionalProblem(V, 1, 0.5, **data)).operator
    assert TableProducts.fits(operator)
    tables, forms = TableProducts(operator, V), FormProducts(operator, V)
    np.testing.assert_allclose(tables.diagonals, forms.diagonals, 1e-9)
    x = rng.standard_normal(V.node_set.size)
    for c, b in ((1, 0), (0, 1), (0.3, 7)):
        scales = c * forms.diagonals[0] + b * forms.diagonals[1]
        np.testing.assert_allclose(tables(c, b, x) / scales, forms(c, b, x) / scales, atol=1e-9)


def test_tables_are_not_taken_for_what_they_leave_out():
    V = FunctionSpace(irregular(2, 2), "CG", 1)
    varying, sphere = 1 + SpatialCoordinate(V.mesh())[0], UnitIcosahedralSphereMesh(0)
    problems = [
        FractionalProblem(V, 1, 0.5, **{"reaction": 1} | data)
        for data in ({"diffusion": varying}, {"reaction": varying}, {"robin": {1: 1}})
    ]
    problems.append(FractionalProblem(FunctionSpace(sphere, "CG", 1), 1, 0.5, reaction=1))
    assert not any(TableProducts.fits(state(problem).operator) for problem in problems)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("dim, degree, held", [(1, 4, True), (2, 3, False), (3, 1, True)])
def test_data_that_is_constant_on_cells_is_integrated_as_the_forms_do(dim, degree, held):
    mesh = irregular(dim, 3)
    V, broken = FunctionSpace(mesh, "CG", degree), FunctionSpace(mesh, "DG", degree + 1)
    f = 3 * cell_function(mesh, np.random.default_rng(dim).standard_normal(mesh.cell_set.size))
    f = f if held else f - assemble(f * dx) * (1 + 1e-5)
    source = state(FractionalProblem(V, f, 0.5, [DirichletBC(V, 0, 1)] * held)).source
    assert source.norm == pytest.approx(norm(source.expression), rel=1e-12)
    load, moments = (assemble(source.expression * TestFunction(W) * dx) for W in (V, broken))
    np.testing.assert_allclose(source.load(V), load.dat.data_ro, atol=1e-13)
    np.testing.assert_allclose(source.moments(degree + 1), nodal_values(moments), atol=1e-13)
