import math

import gmsh
import numpy as np
import pytest
from firedrake import (
    COMM_SELF,
    COMM_WORLD,
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    Mesh,
    PeriodicUnitSquareMesh,
    SpatialCoordinate,
    UnitIcosahedralSphereMesh,
    as_matrix,
    conditional,
    cos,
    sin,
)
from helpers import DIRECT, Dense, distance, l2, sines, zero_bc
from studies.domains import box, from_gmsh, irregular

import firefrac
from firefrac import BankWeiser, FractionalProblem, solve


def operators(mesh):
    """Return Dirichlet ids and further arguments for all kinds of operator."""
    x, dim = SpatialCoordinate(mesh)[0], mesh.topological_dimension
    jump = Function(FunctionSpace(mesh, "DG", 0)).interpolate(conditional(x < 0.5, 1, 1e6))
    return {
        "jump": ([1], {"diffusion": jump}),
        "tensor": (
            [1, 2],
            {"diffusion": (1 + x) * as_matrix((np.eye(dim) + 0.5).tolist()), "reaction": x * x},
        ),
        "robin": ([], {"robin": {1: 2.0, 2: 1 + x}}),
        "reaction": ([], {"reaction": 3.0}),
        "neumann": ([], {}),
    }


def problem_of(mesh, name, s):
    V, (ids, options) = FunctionSpace(mesh, "CG", 1), operators(mesh)[name]
    return FractionalProblem(
        V, SpatialCoordinate(mesh)[0] - 0.5, s, [DirichletBC(V, 0, i) for i in ids], **options
    ), options


@pytest.mark.parametrize("name", ["jump", "tensor", "robin", "reaction", "neumann"])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_agrees_with_a_dense_eigendecomposition(dim, name):
    mesh = irregular(dim, (16, 8, 4)[dim - 1])
    for s, parameters in ((0.3, None), (0.95, DIRECT), (1, None), (2.4, None)):
        problem, options = problem_of(mesh, name, s)
        oracle = Dense(problem.V, problem.bcs, **options)
        solution = solve(problem, estimator=None, solver_parameters=parameters)
        exact = oracle(lambda lam, s=s: lam**-s, problem.f)
        assert distance(solution.u, exact) <= solution.eta_rational + 1e-5 * l2(exact)
        assert solution.eta_rational < 1e-2 * l2(exact)
    assert problem.lambda0 <= oracle.values[oracle.values > 0][0] * (1 + 1e-10)


@pytest.mark.parallel(2)
def test_ranks_agree():
    for name in operators(box(2, 2)):
        alone, together = (
            firefrac.adapt(
                problem_of(irregular(2, 6, comm=comm), name, 0.7)[0], 2e-4, estimator=BankWeiser()
            )
            for comm in (COMM_SELF, COMM_WORLD)
        )
        assert together.history[0].eta_fe == pytest.approx(alone.history[0].eta_fe, rel=0.01), name
        assert abs(l2(together.u) - l2(alone.u)) < 2e-4, name


@pytest.mark.parallel([1, 2])
def test_periodic_mesh():
    mesh = PeriodicUnitSquareMesh(24, 24)
    x, y = SpatialCoordinate(mesh)
    f = sin(2 * math.pi * x) * cos(2 * math.pi * y)
    problem = FractionalProblem(FunctionSpace(mesh, "CG", 1), f, 0.5)
    for estimator, most in ((firefrac.Enriched(), 1.5), (BankWeiser(), 2.5)):
        solution = solve(problem, estimator=estimator)
        assert 0.95 < solution.eta / l2(solution.u - f / math.sqrt(8) / math.pi) < most
    assert 0.7 < problem.lambda0 / (4 * math.pi**2) <= 1


@pytest.mark.parametrize("degree, accuracy", [(1, 2e-2), (2, 2e-4)])
def test_sphere(degree, accuracy):
    mesh = UnitIcosahedralSphereMesh(3, degree=degree)
    x, y, _ = SpatialCoordinate(mesh)
    problem = FractionalProblem(FunctionSpace(mesh, "CG", degree), x * y, 0.4)
    solution = solve(problem)
    error = l2(solution.u - x * y * 6**-0.4)
    assert error < accuracy * l2(solution.u)
    assert 0.3 < solution.eta / error < 3
    assert 1.4 < problem.lambda0 <= 2.02


def test_moved_coordinates_are_kept():
    moved, plain = box(2, 4), box(2, 4)
    moved.coordinates.dat.data[:] *= [2, 1]
    mapped = Mesh(
        Function(plain.coordinates.function_space(), val=plain.coordinates.dat.data_ro * [2, 1])
    )
    for mesh in (moved, mapped):
        x, y = SpatialCoordinate(mesh)
        solution = firefrac.adapt(zero_bc(mesh, sin(math.pi * x / 2) * sin(math.pi * y), 0.5), 1e-3)
        assert solution.u.function_space().mesh().coordinates.dat.data_ro.max(axis=0).tolist() == [
            2,
            1,
        ]
        assert l2(solution.u - solution.problem.f / math.pi / math.sqrt(1.25)) < 1e-3


def two_layers(scale, groups):
    def build():
        occ = gmsh.model.occ
        occ.fragment(
            [(2, occ.addRectangle(0, 0, 0, 1, 0.5))], [(2, occ.addRectangle(0, 0.5, 0, 1, 0.5))]
        )
        occ.synchronize()
        gmsh.option.setNumber("Mesh.ScalingFactor", scale)
        if groups != "none":
            gmsh.model.addPhysicalGroup(2, [1], 11)
            gmsh.model.addPhysicalGroup(2, [2], 12)
            edges = [abs(tag) for _, tag in gmsh.model.getBoundary([(2, 1), (2, 2)])]
            gmsh.model.addPhysicalGroup(1, edges if groups == "all" else edges[:1], 5)

    return build


@pytest.mark.parametrize("version", [2.2, 4.1])
@pytest.mark.parametrize("binary", [0, 1])
def test_gmsh_files_give_one_answer(version, binary, monkeypatch):
    # GAMG's iterates depend on the units, so rough solves would differ by their whole accuracy.
    monkeypatch.setattr("firefrac.estimators.enriched.SOLVE_ACCURACY", 1e-4)

    def answer(scale, groups, options):
        mesh = from_gmsh(two_layers(scale, groups), 0.2, options)
        solution = firefrac.adapt(zero_bc(mesh, 1, 0.5), 1e-3 * scale**2)
        return solution.history[-1].dofs, solution.eta / scale**2, l2(solution.u) / scale**2

    expected = answer(1, "none", {})
    for scale, groups in ((1, "all"), (1e-6, "some"), (1e6, "none")):
        found = answer(scale, groups, {"Mesh.MshFileVersion": version, "Mesh.Binary": binary})
        assert found == pytest.approx(expected, rel=1e-3)
        assert found[2] == pytest.approx(expected[2], rel=1e-5)


@pytest.mark.parallel([1, 2])
def test_piecewise_survives_refinement():
    mesh = from_gmsh(two_layers(1, "some"), 0.3)
    tensor = [[2, 1], [1, 3]]
    problem = zero_bc(mesh, 1, 0.5, diffusion=firefrac.piecewise(mesh, {11: 1e6, 12: tensor}))
    solution = firefrac.adapt(problem, 2e-4)
    fine = solution.u.function_space().mesh()
    expected = conditional(
        SpatialCoordinate(fine)[1] < 0.5, Constant(1e6 * np.eye(2)), Constant(tensor)
    )
    assert len(solution.history) > 2
    for diffusion in (
        solution.problem.diffusion,
        firefrac.piecewise(fine, {11: 1e6}, default=tensor),
    ):
        assert l2(diffusion - expected) < 1e-8
    with pytest.raises(ValueError, match=r"leaves some cells out.*\[11, 12\]"):
        firefrac.piecewise(mesh, {11: 1})
    with pytest.raises(ValueError, match=r"tags \[13\]"):
        firefrac.piecewise(mesh, {(11, 12): 1, 13: 2})


def test_whole_powers_need_no_scheme():
    mesh = box(2, 16)
    solution = solve(zero_bc(mesh, sines(mesh), 2))
    assert solution.eta_rational == 0
    assert 1 < solution.eta / l2(solution.u - sines(mesh) / (2 * math.pi**2) ** 2) < 1.5
    # Beyond a whole power, the scheme is for the rest. This one is coarse enough to be told apart.
    scheme, eigenvalue = firefrac.BP(0.3, 1.5), 2 * math.pi**2
    solution = solve(zero_bc(mesh, sines(mesh), 1.3), scheme=scheme, estimator=BankWeiser())
    error = l2(solution.u - sines(mesh) * float(scheme(eigenvalue)) / eigenvalue)
    assert error < 0.03 * l2(solution.u) and 0.2 < solution.eta_fe / error < 2
    assert 3 * error < l2(solution.u - sines(mesh) / eigenvalue**1.3) < solution.eta
