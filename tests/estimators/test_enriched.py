import math

import efficiency
import numpy as np
import pytest
from firedrake import (
    COMM_SELF,
    COMM_WORLD,
    DirichletBC,
    Function,
    FunctionSpace,
    SpatialCoordinate,
    exp,
    sin,
)
from helpers import DIRECT, Dense, checkerboard, l2, sines, zero_bc
from studies import exact
from studies.cases import CASES, PHYSICS, Case
from studies.domains import box, irregular

from firefrac import BankWeiser, Enriched, FractionalProblem, adapt, solve
from firefrac.estimators import saturation
from firefrac.estimators.enriched import Hierarchical


@pytest.mark.parametrize(
    "case",
    [
        Case("interval", "one", 0.05, 1, "uniform"),
        Case("interval", "one", 0.05, 3, "uniform"),
        Case("square", "sines", 0.05, 1, "uniform"),
        Case("square", "checkerboard", 0.5, 2, "adaptive"),
        Case("square", "thirds", 0.9, 1, "adaptive"),
        Case("slit", "one", 0.95, 1, "uniform"),
        Case("cube", "checkerboard", 0.5, 1, "adaptive"),
        Case("square", "layers", 0.8, 1, "adaptive"),
        Case("square", "graded", 0.4, 1, "adaptive"),
        Case("square", "robin", 0.9, 1, "adaptive"),
        Case("square", "neumann", 0.2, 1, "adaptive"),
        Case("square", "lifted", 0.9, 1, "adaptive"),
        Case("square", "one", 1.3, 1, "adaptive"),
        Case("gmsh square", "measured", 0.8, 1, "adaptive"),
        Case("square", "junction", 0.8, 1, "adaptive"),
    ],
    ids=str,
)
def test_efficiency(case):
    assert case in CASES
    result = efficiency.measure(case, size=600)
    assert result["converged"]
    ratios = efficiency.ratios(result)
    assert min(ratios) >= 1 and result["meshes"][-1][2] <= result["tol"]
    assert efficiency.meets_target(case, result), (ratios, result)


@pytest.mark.parametrize("s", [0.2, 0.9, 1.6])
def test_without_safety_it_is_the_distance_to_the_next_degree(s, monkeypatch):
    monkeypatch.setattr(saturation, "saturated", lambda error, *rest: error)
    monkeypatch.setattr(Hierarchical, "confirmed", lambda self, estimate: estimate)
    mesh = irregular(2, 8)
    problems = [zero_bc(mesh, 1, s, degree) for degree in (1, 2)]
    lower, higher = (Dense(p.V, p.bcs)(lambda lam: lam**-s, p.f) for p in problems)
    for parameters in (None, DIRECT):
        estimate = solve(problems[0], solver_parameters=parameters).eta_fe
        assert estimate == pytest.approx(l2(higher - lower), rel=0.02)


def test_a_small_mesh_is_confirmed_though_nothing_is_suspect():
    """On each of two cells, f is even and u's error is of degree 4, which degree 3 cannot show."""
    mesh = box(1, 2)
    f = (abs(SpatialCoordinate(mesh)[0] - 0.5) - 0.25) ** 2
    exactly = solve(zero_bc(mesh, f, 1, 4), estimator=None).u
    solution = solve(zero_bc(mesh, f, 1, 2))
    assert 1 < solution.eta / l2(solution.u - exactly) < 2


@pytest.mark.parametrize("estimator", [Enriched(), BankWeiser()], ids=["Enriched", "BankWeiser"])
def test_the_lifting_s_error_counts(estimator):
    physics = PHYSICS["lifted"](2)
    problem = physics.problem(box(2, 8), 1, 0.5)
    solution = adapt(FractionalProblem(problem.V, 0, 0.5, problem.bcs), 2e-4, estimator=estimator)
    error = exact.true_error(solution.u, lambda x: np.exp(x[:, 0]) * np.sin(x[:, 1]))
    assert len(solution.history) > 1
    assert 1 < solution.eta / error < (1.5 if estimator == Enriched() else 3)


def test_dirichlet_values_between_the_nodes_are_not_missed():
    mesh = box(2, 4)
    V, (x, y), k = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh), 8 * math.pi
    bc = DirichletBC(V, sin(k * x) * exp(-k * y), "on_boundary")
    solution = adapt(FractionalProblem(V, 0, 0.5, bc), 2e-3)
    assert exact.true_error(solution.u, lambda p: np.sin(k * p[:, 0]) * np.exp(-k * p[:, 1])) < 2e-3


def test_a_narrow_bump_is_not_missed():
    physics, mesh = PHYSICS["bump"](2), box(2, 2)
    problem, truth = physics.problem(mesh, 1, 0.5), physics.truth(0.5)
    size = exact.true_error(Function(FunctionSpace(box(2, 32), "CG", 1)), truth)
    assert (
        adapt(problem, size / 10, estimator=BankWeiser()).history[-1].dofs == 9
    )  # it sees nothing
    assert exact.true_error(adapt(problem, size / 10).u, truth) < size / 10


def test_a_narrow_bump_on_another_mesh_is_not_missed():
    physics, other = PHYSICS["bump"](2), box(2, 120)
    data, truth = (
        Function(FunctionSpace(other, "CG", 2)).interpolate(physics.f(other)),
        physics.truth(0.5),
    )
    size = exact.true_error(Function(FunctionSpace(box(2, 32), "CG", 1)), truth)
    assert exact.true_error(adapt(zero_bc(box(2, 2), data, 0.5), size / 10).u, truth) < size / 10


@pytest.mark.parallel(3)
def test_ranks_agree():
    for make in (
        lambda mesh: checkerboard(mesh, 0.3),
        lambda mesh: zero_bc(mesh, sines(mesh), 0.8),
    ):
        alone, together = (
            solve(make(irregular(2, 12, comm=comm))).eta for comm in (COMM_SELF, COMM_WORLD)
        )
        assert together == pytest.approx(alone, rel=0.01)


@pytest.mark.parametrize("s", [0.3, 0.8])
def test_the_studies_exact_solution_is_the_sine_series(s):
    odd, points = np.arange(1, 401), np.array([[0.5, 0.5], [0.2, 0.7]])
    line = np.where(odd % 2, 4 / (math.pi * odd), 0) * np.exp(-((odd / 250) ** 8))
    series = exact.sine_series(np.outer(line, line), s)
    np.testing.assert_allclose(exact.unit_box(s, 2)(points), series(points), rtol=1e-6)
