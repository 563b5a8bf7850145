"""Proven bounds hold the true errors and the true goals."""

from dataclasses import replace
from functools import reduce
from itertools import islice
from math import inf, pi, sqrt

import numpy as np
import proof_study
import pytest
import studies.domains
from firedrake import (
    Constant,
    Function,
    FunctionSpace,
    SpatialCoordinate,
    assemble,
    conditional,
    cos,
    dx,
    exp,
    grad,
    inner,
)
from helpers import floats, zero_bc
from hypothesis import given
from modes import CASES, box, integral
from scipy.integrate import quad
from studies.domains import irregular
from studies.draws import kept
from studies.exact import true_error
from studies.separable import Jump, Peak, Separable, Wave
from studies.series import Series

import firefrac
from firefrac.proofs.quadrature import balakrishnan

each_case = pytest.mark.parametrize("case", CASES)


@given(floats(0.01, 1), floats(-13, -3), floats(-6, 6), floats(0, 1))
def test_sum_has_the_relative_error_that_it_claims(s, digits, scale, place):
    terms = balakrishnan(s, 10**scale, 10**digits, 10 ** (scale + 30))
    value = 10 ** (scale + 12 * place)
    assert abs(terms.w @ (1 / (terms.c + terms.b * value)) * value**s - 1) <= terms.error + 1e-14
    assert terms.error <= 2 * 10**digits and np.all(terms.w > 0)


@each_case
def test_bounds_enclose_the_error_as_tightly_as_asked(case):
    problem, truth = CASES[case]()
    u = Function(problem.V).interpolate(truth)
    u.dat.data[:] *= 1.01
    lower, upper = firefrac.bounds(problem, u, ratio=1.5)
    assert lower <= sqrt(integral((u - truth) ** 2)) <= upper <= 1.5 * lower


@each_case
def test_interval_encloses_the_goal(case):
    problem, truth = CASES[case]()
    x = SpatialCoordinate(problem.V.mesh())[0]
    weight = truth + x**2
    solution = firefrac.solve(problem, goal=weight, verbose=False)
    value, lower, upper = solution.goal
    assert lower < integral(weight * truth) < upper
    assert (value - lower, upper - value) == pytest.approx([solution.eta] * 2)
    everywhere = Function(solution.indicators.function_space()).assign(1)
    finer = firefrac.solve(firefrac.refine(problem, everywhere), goal=weight, verbose=False)
    assert finer.goal.lower < integral(weight * truth) < finer.goal.upper
    assert finer.eta < 0.6 * solution.eta  # a jump within a cell gives the first order only


@pytest.mark.parametrize("s", [0.2, 0.7])
def test_energy_is_bounded_closely_from_above(s):
    problem = zero_bc(irregular(2, 5), 1, s)
    u = firefrac.solve(problem, estimator=None, verbose=False).u
    error = Series([1, 1], [(1, [Wave(), Wave()])], s).error(u)
    lower, upper = firefrac.bounds(problem, u, "energy")
    assert lower <= error <= upper < 2 * error


def test_energy_of_a_whole_power_is_that_of_the_gradient():
    problem, truth = box(2, 1)
    u = Function(problem.V).interpolate(truth)
    error = sqrt(integral(inner(grad(u - truth), grad(u - truth))))
    assert error <= firefrac.bounds(problem, u, "energy", 1.1).upper < 1.1 * error


def test_energy_of_a_function_that_breaks_the_conditions_has_no_bound():
    problem, _ = box(2, 0.7)
    with pytest.warns(firefrac.AccuracyWarning, match="not zero where bcs holds"):
        assert firefrac.bounds(problem, Function(problem.V).assign(1), "energy") == (0, inf)


def test_data_between_the_quadrature_points_counts():
    mesh, width = irregular(2, 5), 1e-4
    x, y = SpatialCoordinate(mesh)
    peak = exp(-((x - 0.31) ** 2 + (y - 0.57) ** 2) / (2 * width**2)) / (2 * pi * width**2)
    data = [(1 / (2 * pi * width**2), [Peak(0.31, width), Peak(0.57, width)])]
    problem, truth = zero_bc(mesh, peak, 0.9), Separable([1, 1], data, 0.9)
    lower, upper = firefrac.bounds(problem, Function(problem.V))
    assert lower <= truth.norm <= upper <= 3 * lower
    goal = firefrac.solve(problem, goal=conditional(x < 0.4321, 1, 0), verbose=False).goal
    assert goal.lower < truth.integral([(1, [Jump(0.4321, 1, 0), Wave()])]) < goal.upper


def test_a_goal_whose_weight_the_first_mesh_misses():
    """Plain quadrature gives this weight a norm that is next to 0."""
    mesh, width = studies.domains.box(2, 2), 3e-3
    x, y = SpatialCoordinate(mesh)
    probe = exp(-((x - 0.5) ** 2 + (y - 0.25) ** 2) / Constant(2 * width**2))
    truth = Separable([1, 1], [(1, [Wave(), Wave()])], 0.9)
    run = firefrac.adapt(zero_bc(mesh, 1, 0.9, 2), rtol=0.1, goal=probe, verbose=False)
    exact = truth.integral([(1, [Peak(0.5, width), Peak(0.25, width)])])
    assert run.converged and run.goal.lower < exact < run.goal.upper
    first, plain = (firefrac.solve(zero_bc(mesh, 1, 0.9, 2), goal=g).u for g in (probe, None))
    assert true_error(first, truth) < 1.2 * true_error(plain, truth)


def test_a_peak_that_nested_powers_make_counts():
    mesh = studies.domains.box(1, 1)
    (x,) = SpatialCoordinate(mesh)
    peak = reduce(lambda base, _: base**4, range(5), cos(pi * (x - 0.44)))
    # The solution for the datum 2 is x (1 - x).
    exact = quad(lambda x: x * (1 - x) * np.cos(pi * (x - 0.44)) ** 1024, 0, 1, points=[0.44])[0]
    goal = firefrac.solve(zero_bc(mesh, 2, 1, 3), goal=peak, verbose=False).goal
    assert goal.lower <= exact <= goal.upper < 1.01 * goal.lower
    with_peak = zero_bc(mesh, 1, 1, 3, reaction=1e4 * peak)
    fine = firefrac.solve(
        zero_bc(studies.domains.box(1, 200), 1, 1, 3, reaction=1e4 * peak), verbose=False
    )
    goal = firefrac.solve(with_peak, goal=1, verbose=False).goal
    assert goal.lower < integral(fine.u) < goal.upper


@pytest.mark.parametrize(
    "profile",
    [
        lambda t: 1 + 0.9 * t**6,
        lambda t: 1 - 0.2 * reduce(lambda p, a: p * (2 * abs(t) - 1) ** 2 + a, (32, -48, 18, -1)),
        lambda t: 1 + 0.2 * t**2,
    ],
)
def test_inverse_of_a_polynomial_diffusion_counts(profile):
    """The flux is exact here, so nothing hides an error of quadrature at the upper end."""
    mesh = studies.domains.box(1, 2)
    (x,) = SpatialCoordinate(mesh)
    diffusion = Function(FunctionSpace(mesh, "DG", 6)).interpolate(profile(2 * x - 1))
    exact = 2 * quad(lambda x: (x - 0.5) ** 2 / profile(2 * x - 1), 0, 0.5, epsabs=1e-14)[0]
    goal = firefrac.solve(zero_bc(mesh, 1, 1, diffusion=diffusion), goal=1, verbose=False).goal
    assert goal.lower <= exact <= goal.upper * (1 + 1e-10)


def test_exact_solution_gets_a_tiny_bound_and_a_warning():
    problem = zero_bc(irregular(1, 8), 2, 1, 3)
    (x,) = SpatialCoordinate(problem.V.mesh())
    with pytest.warns(firefrac.AccuracyWarning, match="no bound within ratio=3"):
        lower, upper = firefrac.bounds(problem, Function(problem.V).interpolate(x * (1 - x)))
    assert lower < 1e-15 and upper < 1e-11


@pytest.mark.parametrize("dim, degree, most", [(1, 10, 1e-12), (2, 5, 1e-6)])
def test_high_degrees_neither_crash_nor_lose_digits(dim, degree, most):
    problem, truth = box(dim, 1, degree)
    u = Function(problem.V).interpolate(truth)
    lower, upper = firefrac.bounds(problem, u, ratio=inf)
    assert lower <= sqrt(assemble((u - truth) ** 2 * dx(degree=24))) <= upper < most


def test_no_data_gives_the_norm_of_the_function():
    problem = zero_bc(irregular(2, 5), 0, 0.5)
    assert firefrac.bounds(problem, Function(problem.V)) == (0, 0)
    assert firefrac.bounds(problem, Function(problem.V).assign(2)) == pytest.approx((2, 2))


@pytest.mark.parametrize("s, layers", [(0.15, True), (0.6, False)])
def test_guaranteed_run_ends_with_a_sharp_bound(s, layers):
    options = {"estimator": firefrac.Guaranteed(), "layers": layers, "verbose": False}
    solution = firefrac.adapt(zero_bc(irregular(2, 5), 1, s), rtol=1e-2, **options)
    truth = Separable([1, 1], [(1, [Wave(), Wave()])], s)
    error = true_error(solution.u, truth)
    assert solution.converged and error <= solution.eta <= min(2.5 * error, 1e-2 * truth.norm)


def test_run_that_stops_short_still_ends_with_a_bound():
    problem, options = zero_bc(irregular(2, 5), 1, 0.6), {"estimator": firefrac.Guaranteed()}
    with pytest.warns(firefrac.AccuracyWarning, match="max_dofs"):
        solution = firefrac.adapt(problem, 1e-6, max_dofs=100, verbose=False, **options)
    assert not solution.converged
    assert solution.eta >= firefrac.bounds(solution.problem, solution.u, ratio=1.2).upper / 1.2


def test_goal_is_refined_for_until_its_interval_is_narrow():
    exact = Separable([1, 1], [(1, [Wave(), Wave()])], 0.3).integral([(1, [Wave(), Wave()])])
    solution = firefrac.adapt(zero_bc(irregular(2, 5), 1, 0.3, 2), rtol=1e-4, goal=1, verbose=False)
    assert solution.converged and solution.goal.lower < exact < solution.goal.upper
    assert solution.eta == solution.history[-1].eta <= 1e-4 * exact
    assert integral(solution.u) == pytest.approx(exact, abs=3 * solution.eta)


@pytest.mark.parametrize("drawn", [*islice((d for d in kept(0) if d.dim == 1), 4)], ids=str)
def test_quick_part_of_the_study(drawn):
    result = proof_study.measure(replace(drawn, points=(), tightness=min(drawn.tightness, 0.5)))
    assert not proof_study.misses(result), drawn.describe()
    assert all(name in result for name in proof_study.CHECKS)
