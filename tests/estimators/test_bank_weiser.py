import math

import numpy as np
import pytest
from firedrake import (
    DirichletBC,
    Function,
    FunctionSpace,
    SpatialCoordinate,
    TestFunction,
    UnitIcosahedralSphereMesh,
    as_matrix,
    assemble,
    dx,
    project,
)
from helpers import DIRECT, l2, sines, state, zero_bc
from studies.cases import PHYSICS
from studies.domains import box, irregular
from studies.exact import true_error

from firefrac import BP, BURA, BankWeiser, FractionalProblem, Scheme, solve
from firefrac.estimators.local_space import LocalSpaces, interior_basis


def assert_backends_agree(problem, *degrees):
    fused, slate = (
        solve(
            problem,
            scheme=BP(problem.s, 0.6),
            estimator=BankWeiser(*degrees, backend=backend),
            solver_parameters=DIRECT,
        )
        for backend in ("kernel", "slate")
    )
    assert slate.eta_fe > 0
    np.testing.assert_allclose(
        fused.indicators.dat.data_ro,
        slate.indicators.dat.data_ro,
        rtol=1e-5,
        atol=1e-7 * slate.eta_fe,
    )


@pytest.mark.parametrize(
    "dim, degree, degrees",
    [
        (1, 1, ()),
        (1, 2, (4, 0)),
        (2, 1, ()),
        (2, 1, (1, 0)),
        (2, 1, (3, 1)),
        (2, 2, ()),
        (2, 3, ()),
        (3, 1, ()),
        (3, 1, (2, 0)),
        (3, 2, ()),
    ],
)
def test_kernel_agrees_with_slate(dim, degree, degrees):
    mesh = irregular(dim, (9, 5, 3)[dim - 1])
    assert_backends_agree(zero_bc(mesh, sines(mesh), 0.3, degree), *degrees)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_kernel_agrees_with_slate_on_any_operator(dim):
    mesh, random = irregular(dim, (9, 5, 3)[dim - 1]), np.random.default_rng(dim)
    V, cells = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "DG", 0)
    size, reaction, beta = (
        Function(cells, val=10 ** random.uniform(-3, 3, cells.dim())) for _ in range(3)
    )
    tensor = as_matrix((np.eye(dim) + 0.7).tolist())
    bc = DirichletBC(V, 0, 1)
    assert_backends_agree(
        FractionalProblem(
            V, 1, 0.6, bc, diffusion=size * tensor, reaction=reaction, robin={2: beta}, lambda0=1e-4
        )
    )


def test_kernel_agrees_with_slate_on_a_surface():
    mesh = UnitIcosahedralSphereMesh(1)
    assert_backends_agree(
        FractionalProblem(FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)[2], 0.5)
    )


def test_kernel_is_the_default_where_it_can_be():
    mesh = box(2, 3)
    varying = zero_bc(mesh, 1, 0.5, diffusion=1 + SpatialCoordinate(mesh)[0])
    for problem, name in [
        (zero_bc(mesh, 1, 0.5), "Fused"),
        (zero_bc(mesh, 1, 0.5, 2), "Fused"),
        (varying, "Slate"),
    ]:
        assert type(BankWeiser().local_problems(state(problem).operator)).__name__.startswith(name)
    with pytest.raises(NotImplementedError, match="backend"):
        solve(varying, estimator=BankWeiser(backend="kernel"))


@pytest.mark.parametrize("dim, fine, coarse", [(1, 3, 2), (2, 3, 2), (2, 2, 0), (3, 4, 3)])
def test_local_space_has_the_kernel_s_dimension(dim, fine, coarse):
    assert interior_basis(dim, fine, coarse).shape[1] == math.comb(fine + dim, dim) - math.comb(
        coarse + dim, dim
    )


def test_local_spaces_vanish_on_boundary_edges():
    # All six cells of a cube have the diagonal as their only inner edge, but just two outer faces.
    spaces = LocalSpaces(state(zero_bc(box(3, 1), 1, 0.5)).operator, 2, 1)
    assert spaces.restrictions.any(axis=1).sum(axis=1)[spaces.kinds].tolist() == [1] * 6


def test_projection_term():
    mesh = irregular(2, 8)
    f = 1 + sines(mesh)
    problem = zero_bc(mesh, f, 0.5)
    solution = solve(problem, scheme=Scheme(0.5, [], [], [], 0.1), estimator=BankWeiser())
    gap = project(f, FunctionSpace(mesh, "CG", 2)) - project(f, problem.V, bcs=problem.bcs)
    squares = assemble((0.1 * gap) ** 2 * TestFunction(FunctionSpace(mesh, "DG", 0)) * dx)
    np.testing.assert_allclose(
        solution.indicators.dat.data_ro, np.sqrt(squares.dat.data_ro), atol=2e-3 * solution.eta_fe
    )
    assert solution.eta_fe == pytest.approx(0.1 * l2(gap), rel=0.01)


def test_bura_and_bp_give_one_estimate():
    mesh = irregular(2, 8)
    etas = [
        solve(zero_bc(mesh, 1, 0.1), scheme=scheme, estimator=BankWeiser()).eta_fe
        for scheme in (BP, BURA)
    ]
    assert etas[0] == pytest.approx(etas[1], rel=0.01)


@pytest.mark.parametrize("name", ["layers", "graded", "robin", "neumann", "lifted"])
def test_stays_near_the_error_for_other_operators(name):
    physics = PHYSICS[name](2)
    solution = solve(physics.problem(box(2, 16), 1, 0.5), estimator=BankWeiser())
    assert 0.6 < solution.eta / true_error(solution.u, physics.truth(0.5)) < 2.5


@pytest.mark.parametrize("arguments", [(2, 2), (1, -1), (0,), (2.5, 1), (True, 0)])
def test_bad_degrees(arguments):
    with pytest.raises((ValueError, TypeError), match="fine"):
        BankWeiser(*arguments)
