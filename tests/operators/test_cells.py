"""Operators and fields on cells that are no simplices."""

import numpy as np
import pytest
from eigen import Eigen, random, whole
from firedrake import (
    COMM_SELF,
    DirichletBC,
    ExtrudedMesh,
    FunctionSpace,
    SpatialCoordinate,
    UnitCubeMesh,
    UnitIntervalMesh,
    UnitSquareMesh,
    assemble,
    ds,
    ds_t,
    ds_v,
    dx,
)
from studies.domains import irregular

from firefrac import FractionalOperator, FractionalProblem, MaternField


def quadrilaterals():
    V = FunctionSpace(irregular(2, 5, quadrilateral=True), "CG", 2)
    x = SpatialCoordinate(V.mesh())[0]
    return V, [DirichletBC(V, 0, 1)], 1 + x, {2: 3.0}, [(3, ds(2))]


def hexahedra():
    return FunctionSpace(UnitCubeMesh(3, 3, 2, hexahedral=True), "CG", 1), [], 1, None, []


def prisms():
    V = FunctionSpace(ExtrudedMesh(irregular(2, 3), 3), "CG", 1, vfamily="CG", vdegree=2)
    return V, [DirichletBC(V, 0, "bottom")], 2, {("top", 1): 3.0}, [(3, ds_t + ds_v(1))]


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("case", [quadrilaterals, hexahedra, prisms])
def test_operators(case):
    V, bcs, diffusion, robin, walls = case()
    oracle, f = Eigen(V, bcs, diffusion, 0, walls), random(V, 0)
    operator = FractionalOperator(V, 0.4, bcs, diffusion=diffusion, robin=robin, rtol=1e-7)
    assert operator.power.engine.lambda0 <= oracle.values[oracle.values > 0][0]
    assert operator.power.engine.upper >= oracle.values[-1]
    assert oracle.error(operator.solve(1, 2), oracle(lambda lam: 1 / (lam**0.4 + 2), 1)) < 1e-6
    assert oracle.error(assemble(operator(f)), oracle(lambda lam: lam**0.4, f)) < 1e-6
    if not bcs:
        with pytest.raises(ValueError, match="zero mean"):
            operator.solve(1)
    with pytest.raises(NotImplementedError, match="triangles"):
        FractionalProblem(V, 1, 0.4, bcs)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("extruded", [False, True])
def test_matern_fields(extruded):
    def field(**comm):
        if extruded:
            mesh = ExtrudedMesh(UnitIntervalMesh(40, **comm), 40)
        else:
            mesh = UnitSquareMesh(40, 40, quadrilateral=True, **comm)
        return MaternField(FunctionSpace(mesh, "CG", 1), 1, 0.25, sigma=2, seed=1, robin="damp")

    shared, alone = field(), field(comm=COMM_SELF)
    squares = [assemble(shared.sample() ** 2 * dx) for _ in range(40)]
    assert np.mean(squares) == pytest.approx(4, rel=0.12)
    assert assemble(alone.sample() ** 2 * dx) == pytest.approx(squares[0], rel=1e-3)
    norms = [shared.norm(shared.sample()) for _ in range(5)]
    assert np.mean(norms) == pytest.approx(len(whole(shared.sample())), rel=0.05)


def test_a_cell_that_is_not_convex_is_refused():
    mesh = UnitSquareMesh(2, 2, quadrilateral=True)
    x = mesh.coordinates.dat.data
    x[np.all(x == 0.5, axis=1)] = 0.9
    with pytest.raises(ValueError, match="degenerate"):
        FractionalOperator(FunctionSpace(mesh, "CG", 1), 0.5)
