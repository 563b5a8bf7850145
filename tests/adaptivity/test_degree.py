"""``max_degree``, against exact solutions."""

import contextlib
import logging

import numpy as np
import pytest
from firedrake import (
    DirichletBC,
    Function,
    FunctionSpace,
    SpatialCoordinate,
    UnitDiskMesh,
    assemble,
    conditional,
    dx,
    sin,
)
from helpers import checkerboard, floats, l2, sines, state, zero_bc
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq
from studies import exact
from studies.domains import box, irregular
from studies.round import Shells, radial
from studies.separable import Jump, Separable, Wave
from studies.series import Series
from studies.shaped import sphere_of

import firefrac
from firefrac import AccuracyWarning, BankWeiser, Guaranteed, adapt, load
from firefrac.adaptivity.degree import Standing, cells_along, foretold_times
from firefrac.powers.norms import Norm


def degrees(solution):
    return [record.degree for record in solution.history]


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("dim, s, tol, most", [(1, 0.4, 1e-8, 400), (2, 0.5, 1e-6, 20_000)])
def test_a_tight_tolerance_is_met_at_one_high_degree(dim, s, tol, most):
    problem = zero_bc(irregular(dim, 4), 1, s)
    solution = adapt(problem, tol, max_degree=5)
    (degree,) = set(degrees(solution))
    assert solution.converged and degree >= 4 and solution.history[-1].dofs < most
    assert exact.true_error(solution.u, exact.unit_box(s, dim)) < tol
    assert solution.u.function_space() == solution.problem.V
    assert solution.u.ufl_element().degree() == degree and problem.V.ufl_element().degree() == 1


def test_the_degree_keeps_to_its_limit_and_to_what_is_needed():
    problem = zero_bc(box(2, 4), 1, 0.5)
    assert set(degrees(adapt(problem, 1e-4, max_degree=2))) == {2}
    assert set(degrees(adapt(problem, 1e-3))) == {1}
    assert set(degrees(adapt(problem, 5e-2, max_degree=8))) == {1}
    with pytest.warns(AccuracyWarning, match="max_dofs=100"):
        assert degrees(adapt(problem, 1e-8, max_degree=8, max_dofs=100))[0] == 2


def test_a_fine_mesh_is_tried_at_its_own_degree_first():
    mesh = box(2, 40)
    problem, u = zero_bc(mesh, sines(mesh), 0.5), sines(mesh) / (2 * np.pi**2) ** 0.5
    assert degrees(adapt(problem, 2e-4, max_degree=8)) == [1]
    solution = adapt(problem, 1e-6, max_degree=8)
    assert degrees(solution) in ([1, 2], [1, 3]) and solution.problem.V.mesh() is mesh
    assert solution.converged and l2(solution.u - u) < 1e-6


def half_wave(place, s):
    mesh = box(2, 4)
    x, y = SpatialCoordinate(mesh)
    return zero_bc(mesh, conditional(x < place, sin(np.pi * y), 0), s)


@pytest.mark.parametrize(
    "place, layers, low", [(0.43, None, True), (0.5, False, True), (0.5, None, False)]
)
def test_a_jump_that_no_layers_follow_keeps_the_degree_low(place, layers, low):
    with pytest.warns(AccuracyWarning, match="max_dofs"):
        solution = adapt(half_wave(place, 0.2), 1e-7, max_degree=5, layers=layers, max_dofs=700)
    assert degrees(solution)[-1] in ((1, 2) if low else (5,))


def test_a_jump_through_the_cells_meets_its_tolerance():
    solution = adapt(half_wave(0.43, 0.4), 2e-4, max_degree=8)
    truth = Separable([1, 1], [(1, [Jump(0.43, 1, 0), Wave(1, -0.5)])], 0.4)
    assert solution.converged and exact.true_error(solution.u, truth) < 2e-4


@pytest.mark.parallel([1, 2])
def test_functions_in_the_data_keep_their_values():
    """The degree-1 interpolant of x^2 is neither x^2 nor its interpolant of a higher degree."""
    V = FunctionSpace(box(1, 2), "CG", 1)
    kinked = Function(V).interpolate(SpatialCoordinate(V.mesh())[0] ** 2)
    bc = DirichletBC(V, kinked, "on_boundary")
    solution = adapt(firefrac.FractionalProblem(V, kinked, 1, bc), 1e-8, max_degree=4)
    assert solution.converged and degrees(solution)[-1] >= 3
    assert assemble(solution.problem.f * dx) == pytest.approx(3 / 8)
    # The integral of u is 1 / 2, plus that of f x (1 - x) / 2.
    assert assemble(solution.u * dx) == pytest.approx(1 / 2 + 11 / 384, abs=1e-8)
    assert kinked.function_space() == V and sorted(kinked.dat.data_ro_with_halos)[-1] <= 1


@pytest.mark.parallel([1, 2])
def test_the_cells_of_a_curved_domain_follow_the_degree():
    mesh = UnitDiskMesh(1)
    problem = zero_bc(mesh, 1, 0.5, geometry={"on_boundary": sphere_of(mesh)})
    solution = adapt(problem, 5e-5, max_degree=3)
    assert solution.converged and exact.true_error(solution.u, radial(Shells(), 0.5)) < 5e-5
    assert solution.problem.V.mesh().ufl_coordinate_element().degree() == degrees(solution)[-1] == 3


def test_the_energy_norm():
    solution = adapt(zero_bc(box(2, 4), 1, 0.7), 2e-3, norm="energy", max_degree=3)
    assert solution.converged and degrees(solution)[-1] > 1
    assert Series([1, 1], [(1, [Wave(), Wave()])], 0.7).error(solution.u) < 2e-3


def test_proofs_and_goals():
    problem = zero_bc(box(2, 4), 1, 0.5)
    proven = adapt(problem, 3e-4, estimator=Guaranteed(), max_degree=2)
    assert proven.proven and proven.converged and degrees(proven)[-1] == 2
    assert exact.true_error(proven.u, exact.unit_box(0.5, 2)) <= proven.eta

    aimed = adapt(problem, rtol=1e-4, goal=sines(problem.V.mesh()), max_degree=2)
    assert aimed.converged and degrees(aimed)[-1] == 2
    assert aimed.goal.lower <= 4 / np.pi**2 / (2 * np.pi**2) ** 0.5 <= aimed.goal.upper


@pytest.mark.parallel([1, 2])
def test_a_checkpoint_keeps_its_degree_as_far_as_the_run_allows(folder):
    problem, path = checkerboard(box(2, 4), 0.5), folder / "run.h5"
    first = adapt(problem, 2e-2, checkpoint=path)
    raised = adapt(problem, 1e-5, max_degree=3, checkpoint=path)
    assert degrees(raised)[0] == degrees(first)[0] == 1 and degrees(raised)[-1] == 3
    for saved in (load(path), load(path, problem), load(path, raised.problem)):
        assert saved.history == raised.history and saved.u.ufl_element().degree() == 3
        assert exact.true_error(saved.u, exact.checkerboard(0.5, 2)) < 1e-5
    assert adapt(problem, 1e-5, max_degree=3, checkpoint=path).history == raised.history
    lowered = adapt(problem, 1e-3, checkpoint=path)
    assert lowered.converged and lowered.u.ufl_element().degree() == degrees(lowered)[-1] == 1


@pytest.mark.parametrize("tol, max_degree, said", [(1e-6, None, 1), (1e-6, 1, 0), (3e-3, None, 0)])
def test_a_run_says_once_that_a_higher_degree_would_be_far_faster(caplog, tol, max_degree, said):
    def stop(solution):
        if len(solution.history) == 4:
            raise StopIteration

    with caplog.at_level(logging.INFO, "firefrac"), contextlib.suppress(StopIteration):
        adapt(zero_bc(box(2, 4), 1, 0.3), tol, max_degree=max_degree, callback=stop)
    assert caplog.text.count("max_degree=8") == said


def test_bad_arguments():
    problem = zero_bc(box(2, 2), 1, 0.5, degree=2)
    for value, kind in ((1, ValueError), (0, ValueError), (2.5, TypeError), (True, TypeError)):
        with pytest.raises(kind, match="max_degree"):
            adapt(problem, 1e-2, max_degree=value)
    with pytest.raises(ValueError, match="fixed degrees"):
        adapt(problem, 1e-2, max_degree=4, estimator=BankWeiser(3, 2))


@given(seed=st.integers(0, 1000), order=floats(0.5, 3), digits=floats(0, 4))
def test_cells_along_a_jump_are_the_least_that_reach_the_goal(seed, order, digits):
    """At the optimum, one more cell would remove as much error wherever it went."""
    operator, a, goal = state(zero_bc(box(2, 1), 1, 0.5)).operator, 2 * order, 10**-digits
    squares = 10 ** np.random.default_rng(seed).uniform(-6, 0, 2)

    def counts(log_price):
        return (a * squares / np.exp(log_price)) ** (1 / (1 + a))

    log_price = brentq(lambda x: np.log(squares @ counts(x) ** -a / goal**2), -200, 200)
    found = cells_along(operator, squares, np.full(2, order), goal)
    assert found == pytest.approx(counts(log_price).sum())


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_best_degree_grows_with_the_digits(dim):
    operator, tried = state(zero_bc(box(dim, 2), 1, 0.5)).operator, np.arange(1, 20)
    best = [
        tried[foretold_times(operator, Norm("L2", 0.5), Standing(1, 0.3, goal), tried).argmin()]
        for goal in np.logspace(-1, -10, 10)
    ]
    assert best == sorted(best) and best[0] == 1 and 5 <= best[-1] <= 12
