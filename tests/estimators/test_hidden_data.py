"""Errors and data that the first mesh cannot see, against exact solutions."""

import math
import re
import warnings

import numpy as np
import pytest
from firedrake import (
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    RelabeledMesh,
    SpatialCoordinate,
    UnitIntervalMesh,
    UnitSquareMesh,
    UnitTetrahedronMesh,
    assemble,
    conditional,
    cos,
    dx,
    exp,
    sin,
    sinh,
)
from helpers import known_miss, l2, zero_bc
from scipy.integrate import cumulative_trapezoid
from scipy.optimize import brentq
from studies import exact
from studies.domains import box
from studies.exact import true_error
from studies.separable import Peak, Separable, Wave

from firefrac import AccuracyWarning, BankWeiser, Enriched, FractionalProblem, adapt, solve
from firefrac.estimators import enriched
from firefrac.estimators.brackets import Bracket
from firefrac.meshes.transfer import Evaluator

pi, CATALAN = math.pi, 0.915965594177219
pytestmark = pytest.mark.filterwarnings("error::firefrac.AccuracyWarning")


def kept_promise(problem, tol, truth):
    """Return a run that has kept its promise, and its true error."""
    solution = adapt(problem, tol, max_dofs=300_000)
    error = true_error(solution.u, truth)
    assert solution.converged and error < solution.eta <= tol
    return solution, error


def is_sharp(solution, error, tol):
    """Return whether an estimate is sharp. Since eta <= tol, a factor of 5 would say nothing."""
    return solution.eta < 2.5 * max(error, tol / 5)


def assert_holds(problem, tol, truth):
    solution, error = kept_promise(problem, tol, truth)
    assert is_sharp(solution, error, tol)
    return solution


def tagged(mesh, condition, tag):
    """Return a triangle mesh in which the facets whose midpoints meet a condition have an id."""
    flags = Function(FunctionSpace(mesh, "HDiv Trace", 0)).interpolate(conditional(condition, 1, 0))
    return RelabeledMesh(mesh, [flags], [tag])


def test_one_cell_whose_symmetry_hides_the_error():
    solution = assert_holds(zero_bc(UnitIntervalMesh(1), 1, 0.5, 2), 1e-6, exact.unit_box(0.5, 1))
    assert Evaluator(solution.u)(np.array([[0.5]]))[0][0, 0] == pytest.approx(
        4 * CATALAN / pi**2, abs=1e-5
    )


@pytest.mark.parametrize(
    "cells, degree, waves", [(8, 2, 1), (8, 1, 2), (8000, 2, 1), (16000, 1, 2), (8000, 3, 2)]
)
def test_waves_in_step_with_the_mesh(cells, degree, waves):
    mesh, k = UnitIntervalMesh(cells), waves * cells * pi
    problem = zero_bc(mesh, sin(Constant(k) * SpatialCoordinate(mesh)[0]), 0.5, degree)
    assert_holds(problem, 7.5e-3 / k, lambda x: np.sin(k * x[:, 0]) / k)


def test_a_space_without_a_free_dof():
    mesh = UnitTetrahedronMesh()
    x, y, _ = SpatialCoordinate(mesh)
    for f, tol in ((1, 5e-3), (x - y, 1e-3)):
        solution = adapt(zero_bc(mesh, f, 0.5), tol)
        assert solution.converged and l2(solution.u) > 4 * tol


def gaussian(mesh, centre, width):
    squares = sum((x - Constant(c)) ** 2 for x, c in zip(SpatialCoordinate(mesh), centre))
    return exp(-squares / Constant(2 * width**2))


@pytest.mark.parallel([1, 2])
def test_a_narrow_source():
    mesh, height = box(2, 2), 1 / (2 * pi * 5e-4**2)
    truth = Separable((1, 1), [(height, [Peak(0.3, 5e-4), Peak(0.7, 5e-4)])], 0.9)
    problem = zero_bc(mesh, Constant(height) * gaussian(mesh, (0.3, 0.7), 5e-4), 0.9)
    assert l2(assert_holds(problem, 1e-3, truth).u) == pytest.approx(0.125, abs=2e-3)


@pytest.mark.parametrize("centre", [(0.377,), (0.5, 0.25), (0.61, 0.13)], ids=str)
def test_the_narrowest_source_beside_other_data(centre):
    dim, mesh = len(centre), box(len(centre), 4)
    height = 0.3 / (math.sqrt(2 * pi) * 1e-4) ** dim
    waves = math.prod(sin(3 * pi * x) for x in SpatialCoordinate(mesh))
    parts = [(height, [Peak(c, 1e-4) for c in centre]), (5, [Wave(3, -0.5)] * dim)]
    problem = zero_bc(mesh, Constant(height) * gaussian(mesh, centre, 1e-4) + 5 * waves, 0.9)
    assert_holds(problem, 2e-3, Separable((1,) * dim, parts, 0.9))


def test_a_narrow_ridge_and_a_small_disc():
    mesh, width = box(2, 2), 1e-4
    x, y = SpatialCoordinate(mesh)
    ridge = gaussian(mesh, (0.3,), width) / (math.sqrt(2 * pi) * width)
    disc = conditional((x - 0.3) ** 2 + (y - 0.6) ** 2 < width**2, 1 / (pi * width**2), 0)
    # Both are as good as lines and points, for whatever width.
    truths = [[Peak(0.3, width), Wave()], [Peak(0.3, width), Peak(0.6, width)]]
    for f, factors, power in zip((ridge, disc), truths, (1, 2)):
        truth = Separable((1, 1), [((math.sqrt(2 * pi) * width) ** -power, factors)], 1)
        with pytest.warns(AccuracyWarning, match="max_dofs"):
            solution = adapt(zero_bc(mesh, f, 1), 1e-4, max_dofs=100)
        assert solution.eta > true_error(solution.u, truth)


@pytest.mark.parallel([1, 2])
def test_a_source_that_is_switched_by_another_condition():
    """It lies on one rank only."""
    mesh, width = box(1, 4), 1e-3
    inside = conditional(abs(SpatialCoordinate(mesh)[0] - 0.1) < width, 1, 0)
    problem = zero_bc(mesh, conditional(inside > 0, 0.5 / width, 0), 1)
    assert_holds(problem, 1e-3, lambda x: np.minimum(0.9 * x[:, 0], 0.1 * (1 - x[:, 0])))


@pytest.mark.parallel([1, 2])
def test_a_spike_on_a_graded_mesh_of_its_own():
    other, width = box(1, 60), 1e-4
    t = 2 * other.coordinates.dat.data_ro - 1
    other.coordinates.dat.data[:] = 0.3 + np.where(t < 0, 0.3, 0.7) * t**7
    f = Function(FunctionSpace(other, "CG", 1)).interpolate(gaussian(other, (0.3,), width))
    problem = zero_bc(box(1, 4), f / assemble(f * dx), 1)
    centre = assemble(SpatialCoordinate(other)[0] * f * dx) / assemble(f * dx)
    assert_holds(problem, 1e-3, lambda x: np.minimum(x[:, 0], centre) - centre * x[:, 0])


def test_a_ridge_that_anisotropy_draws_out_of_a_peak():
    mesh, centre = UnitSquareMesh(5, 3, diagonal="crossed"), (0.06, 0.81)
    truth = Separable((1, 1), [(700, [Peak(c, 7e-3) for c in centre])], 1, diffusion=(1, 1e-6))
    problem = zero_bc(mesh, 700 * gaussian(mesh, centre, 7e-3), 1, diffusion=np.diag([1, 1e-6]))
    for share in (0.7, 0.1):
        assert_holds(problem, share * truth.norm, truth)


def test_a_narrow_source_does_not_pass_for_a_zero_mean():
    mesh = box(2, 2)
    V, source = FunctionSpace(mesh, "CG", 1), gaussian(mesh, (0.3, 0.7), 5e-4) / (2 * pi * 5e-4**2)
    with pytest.raises(ValueError, match="has the mean 1"):
        FractionalProblem(V, source, 0.9)
    assert FractionalProblem(V, source - 1, 0.9).s == 0.9


def rod(diffusion, breaks=()):
    """Return the solution of -(a u')' = 1 with both ends held, by quadrature."""
    x = np.union1d(
        np.linspace(0, 1, 400_001), [b + side for b in breaks for side in (-1e-13, 1e-13)]
    )
    first, second = (cumulative_trapezoid(g / diffusion(x), x, initial=0) for g in (1, x))
    u = first * second[-1] / first[-1] - second
    return lambda points: np.interp(points[:, 0], x, u)


@pytest.mark.parametrize("degree, tol", [(2, 1e-4), (1, 1e-3), (3, 1e-6)])
def test_a_diffusion_that_oscillates(degree, tol):
    mesh = UnitIntervalMesh(8)
    diffusion = 1 + cos(40 * pi * SpatialCoordinate(mesh)[0]) / 2
    assert_holds(
        zero_bc(mesh, 1, 1, degree, diffusion=diffusion),
        tol,
        rod(lambda x: 1 + np.cos(40 * pi * x) / 2),
    )


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize("place", [0.505, 0.52, 0.745])
def test_a_jump_on_another_mesh_that_passes_outside_all_samples(dim, place):
    other = box(dim, 2)
    x = other.coordinates.dat.data.reshape(-1, dim)[:, 0]
    x[x == 0.5] = place
    step = conditional(SpatialCoordinate(other)[0] < Constant(place), 1, 0.01)
    V = FunctionSpace(box(dim, 4), "CG", 2)
    diffusion = Function(FunctionSpace(other, "DG", 0)).interpolate(step)
    problem = FractionalProblem(V, 1, 1, DirichletBC(V, 0, (1, 2)), diffusion=diffusion)
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        solution = solve(problem)
    assert solution.eta > true_error(
        solution.u, rod(lambda x: np.where(x < place, 1, 0.01), [place])
    )


@pytest.mark.parametrize("degree", [1, 2])
def test_a_lognormal_diffusion_on_a_finer_mesh(degree, request):
    fine, logs = UnitIntervalMesh(200), 1.5 * np.random.default_rng(3).standard_normal(200)
    field = Function(FunctionSpace(fine, "DG", 0))
    centres = Function(field).interpolate(SpatialCoordinate(fine)[0]).dat.data_ro
    field.dat.data[:] = logs[(200 * centres).astype(int)]
    truth = rod(
        lambda x: np.exp(logs[np.minimum(200 * x, 199).astype(int)]), np.arange(1, 200) / 200
    )
    problem = zero_bc(UnitIntervalMesh(7), 1, 1, degree, diffusion=exp(field))
    solution, error = kept_promise(problem, 2e-3, truth)
    assert solution.eta < 10 * error
    if degree == 1:
        known_miss(request, "The allowances for jumps within cells add up, but errors cancel.")
    assert is_sharp(solution, error, 2e-3)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "start, end, value, tol",
    [(0.3, 2, 100, 1e-5), (0.3, 0.3002, 1e-4, 1e-3), (0.41, 0.47, 1e6, 1e-4)],
)
def test_a_diffusion_that_jumps_within_cells(start, end, value, tol):
    mesh = UnitIntervalMesh(8)
    inside = abs(SpatialCoordinate(mesh)[0] - Constant((start + end) / 2)) < Constant(
        (end - start) / 2
    )
    truth = rod(lambda x: np.where((x > start) & (x < end), value, 1), [start, min(end, 0.9)])
    assert_holds(zero_bc(mesh, 1, 1, diffusion=conditional(inside, Constant(value), 1)), tol, truth)


@pytest.mark.parametrize("value", [1e-3, 30])
def test_a_diffusion_that_jumps_within_triangles(value):
    mesh = box(2, 4)
    V, x = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)[0]
    problem = FractionalProblem(
        V, 1, 1, DirichletBC(V, 0, (1, 2)), diffusion=conditional(x < 0.3, 1, Constant(value))
    )
    truth = rod(lambda x: np.where(x < 0.3, 1, value), [0.3])
    assert_holds(problem, 0.02 * truth(np.linspace(0, 1, 50)[:, None]).max(), truth)


def test_a_barrier_that_no_quadrature_point_meets_lowers_lambda0():
    mesh, resistance = UnitIntervalMesh(4), 1e-4 / 1e-6
    V, x = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)[0]
    problem = FractionalProblem(
        V, 1, 0.5, DirichletBC(V, 0, 1), diffusion=conditional(abs(x - 0.3) < 5e-5, 1e-6, 1)
    )
    k = brentq(lambda k: math.tan(0.3 * k) + resistance * k - 1 / math.tan(0.7 * k), 0.01, 1)
    assert 0.7 < problem.lambda0 / k**2 <= 1


@pytest.mark.parametrize("width, strength", [(1e-4, 1e5), (0.02, 1e8)])
def test_a_sink_within_cells(width, strength):
    mesh, k = UnitIntervalMesh(3), math.sqrt(strength)
    reaction = conditional(
        abs(SpatialCoordinate(mesh)[0] - 0.5) < Constant(width / 2), Constant(strength), 0
    )
    edge, tanh = 0.5 - width / 2, math.tanh(k * width / 2)
    # u = a x - x^2 / 2 up to the sink, and 1 / k^2 + b cosh(k (x - 1/2)) / cosh(k width / 2) in it.
    a, b = np.linalg.solve([[edge, -1], [1, k * tanh]], [edge**2 / 2 + 1 / strength, edge])

    def truth(points):
        x = np.minimum(points[:, 0], 1 - points[:, 0])
        inside = np.cosh(k * np.minimum(0.5 - x, width / 2)) / math.cosh(k * width / 2)
        return np.where(x < edge, a * x - x**2 / 2, 1 / strength + b * inside)

    assert_holds(zero_bc(mesh, 1, 1, 2, reaction=reaction), 1e-5, truth)


def test_a_sink_within_a_cell_as_the_only_anchor():
    V, edge = FunctionSpace(UnitIntervalMesh(3), "CG", 2), 0.48
    reaction = conditional(abs(SpatialCoordinate(V.mesh())[0] - 0.5) < 0.5 - edge, 1e8, 0)

    def truth(points):
        x = np.minimum(points[:, 0], 1 - points[:, 0])
        return np.maximum(edge**2 - x**2, 0) / 2 + edge / 1e4 * np.exp(1e4 * (edge - x).clip(max=0))

    kept_promise(FractionalProblem(V, 1, 1, reaction=reaction), 1e-3, truth)


def test_a_softened_sink_still_anchors_the_solution():
    """u is (0.49^2 - x^2) / 2 up to the sink, and so below 1/8. With no sink it has no bound."""
    V, fine = FunctionSpace(box(1, 5), "CG", 1), box(1, 1000)
    sink = conditional(abs(SpatialCoordinate(fine)[0] - 0.5) < 0.01, 1e5, 0)
    reaction = Function(FunctionSpace(fine, "DG", 0)).interpolate(sink)
    with pytest.warns(AccuracyWarning, match="reaction"):
        solution = solve(FractionalProblem(V, 1, 1, reaction=reaction))
    assert 1 / 8 < solution.eta < 1e3


def test_a_dip_that_no_sample_meets_and_no_bound_limits_still_counts():
    """Interval arithmetic lets this diffusion fall to 0. The dip adds a resistance to the rod."""
    V, width, least = FunctionSpace(box(1, 5), "CG", 1), 1e-9, 1e-2
    (x,), place = SpatialCoordinate(V.mesh()), 0.47123
    dip = exp(-(((x - place) / Constant(width)) ** 2))
    ends = [DirichletBC(V, 0, 1), DirichletBC(V, 1, 2)]
    with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
        solution = solve(FractionalProblem(V, 0, 1, ends, diffusion=1 - dip + least * dip))
    t = np.linspace(-8, 8, 2001)
    added = width * np.trapezoid(1 / (1 - (1 - least) * np.exp(-(t**2))) - 1, t)
    assert added * math.sqrt((place**3 + (1 - place) ** 3) / 3) < solution.eta < 1e-5


def test_solve_says_that_it_cannot_follow_a_wave():
    mesh = box(1, 4)
    with pytest.warns(AccuracyWarning, match="f varies faster"):
        solve(zero_bc(mesh, sin(400 * pi * SpatialCoordinate(mesh)[0]), 0.1))


@pytest.mark.parametrize("name, value", [("diffusion", 1e-4), ("reaction", 1e4)])
def test_what_stays_unresolved_is_named(name, value):
    fine = box(2, 100)
    layer = conditional(abs(SpatialCoordinate(fine)[0] - 0.4) < 0.01, Constant(value), 1)
    for coefficient in (layer, Function(FunctionSpace(fine, "DG", 0)).interpolate(layer)):
        problem = zero_bc(box(2, 16), 1, 0.5, lambda0=1e-3, **{name: coefficient})
        with pytest.warns(AccuracyWarning, match=f"{name} jumps"):
            assert solve(problem).converged
        with pytest.warns(AccuracyWarning, match=f"max_dofs.*{name} jumps"):
            assert not adapt(problem, 1e-4, max_dofs=300).converged
    solve(zero_bc(fine, 1, 0.5, **{name: layer}))  # which follows the jumps, and so gets no warning


@pytest.mark.parametrize("share", [0.1, 0.3, 0.8, 0.95])
def test_an_allowance_is_named_with_its_share(share, monkeypatch):
    """A made-up allowance for the coefficient is a known share of the estimate."""
    problem = zero_bc(box(2, 8), 1, 0.9)
    monkeypatch.setattr(enriched.Hierarchical, "confirmed", lambda self, estimate, *_: estimate)
    plain = solve(problem)
    squares = plain.indicators.dat.data_ro**2 * (share / (1 - share) / 1.1) ** 2
    bracket = Bracket(squares, squares, "diffusion")
    monkeypatch.setattr(enriched, "coefficient_bracket", lambda *_: bracket)
    with pytest.warns(AccuracyWarning, match="max_dofs") as caught:
        adapt(problem, 1e-9, max_dofs=50)
    said = re.search(r"(Most|About (\d+)%) of eta is an allowance", str(caught[0].message))
    if share < 0.2:
        assert not said
    else:
        assert said[1] == "Most" if share > 0.5 else abs(int(said[2]) - 100 * share) <= 2


def test_an_allowance_that_is_most_of_eta_is_named_though_it_is_no_doubt(monkeypatch):
    problem = zero_bc(box(2, 8), 1, 0.9)
    squares = solve(problem).indicators.dat.data_ro ** 2 * (4 / 3 / 1.1) ** 2  # a share of 80%
    monkeypatch.setattr(enriched, "thin_layers", lambda *_: squares)
    with pytest.warns(AccuracyWarning, match="Most of eta is an allowance, since .* layers"):
        adapt(problem, 1e-9, max_dofs=50)


def test_stiff_materials_that_touch_in_a_point_do_not_pass_for_joined():
    mesh = box(2, 4)
    V, tiles = FunctionSpace(mesh, "CG", 1), exact.checkerboard_data(mesh)
    bcs = [DirichletBC(V, 0, 1), DirichletBC(V, 1, 2)]
    with pytest.warns(AccuracyWarning, match="diffusion"):
        solution = solve(FractionalProblem(V, 0, 1, bcs, diffusion=exp(9 * (1 + tiles))))
    # The true contact conducts next to nothing, so each stiff tile stays at its side's value.
    stiff_error = l2(
        (1 + tiles) / 2 * (solution.u - conditional(SpatialCoordinate(mesh)[0] > 0.5, 1, 0))
    )
    assert 0.05 < stiff_error < solution.eta


def test_robin_patches():
    """The patch is as good as a Dirichlet one, which the reference solves for on a graded mesh."""
    mesh = box(2, 4)
    x, y = SpatialCoordinate(mesh)
    patched = tagged(mesh, abs(x - 0.5) + 1e3 * y < 0.25, 7)
    V = FunctionSpace(patched, "CG", 3)
    fine = adapt(FractionalProblem(V, 1, 1, DirichletBC(V, 0, 7)), 2e-5)
    assert assemble(fine.u * dx) == pytest.approx(0.44365, abs=5e-5)
    evaluate = Evaluator(fine.u)
    # On three cells a side, the patch ends within facets.
    for mesh, where in ((patched, 7), (box(2, 4), 3), (box(2, 3), 3)):
        beta = conditional(abs(SpatialCoordinate(mesh)[0] - 0.5) < 0.25, 1e6, 0)
        problem = FractionalProblem(FunctionSpace(mesh, "CG", 1), 1, 1, robin={where: beta})
        for tol in (2e-2, 2e-3):
            assert_holds(problem, tol, lambda points: evaluate(points)[0][:, 0])


@pytest.mark.parallel([1, 2])
def test_values_on_an_inner_line(caplog):
    square = box(2, 4)
    mesh = tagged(square, abs(SpatialCoordinate(square)[0] - 0.5) < 1e-9, 7)
    V, (x, y) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    bcs = [DirichletBC(V, 0, "on_boundary"), DirichletBC(V, sin(8 * pi * y), 7)]
    solution = adapt(FractionalProblem(V, 0, 0.5, bcs), 1e-3)
    x, y = SpatialCoordinate(solution.u.function_space().mesh())
    error = l2(
        solution.u - sin(8 * pi * y) * sinh(8 * pi * (0.5 - abs(x - 0.5))) / math.sinh(4 * pi)
    )
    assert solution.converged and error < solution.eta < 1.5 * error
    assert "empty" not in caplog.text


def test_boundary_values_whose_mean_the_nodes_miss():
    mesh = box(2, 32)
    V, (x, _), k = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh), 128 * pi
    bc = DirichletBC(V, 1 - cos(k * x), 3)
    solution = solve(FractionalProblem(V, 0, 0.5, bc))
    assert (
        1
        < solution.eta
        / true_error(solution.u, lambda p: 1 - np.cos(k * p[:, 0]) * np.exp(-k * p[:, 1]))
        < 2
    )


@pytest.mark.parametrize("estimator", [Enriched(), BankWeiser()], ids=["Enriched", "BankWeiser"])
def test_a_tolerance_below_rounding_ends_at_once(estimator):
    with pytest.warns(AccuracyWarning, match="lost in the rounding"):
        solution = adapt(zero_bc(box(2, 4), 1, 0.5), 1e-17, estimator=estimator)
    assert len(solution.history) == 1 and not solution.converged


def test_a_faint_robin_condition_as_the_only_anchor():
    V = FunctionSpace(box(2, 8), "CG", 1)
    solution = solve(FractionalProblem(V, 1, 0.5, robin={"on_boundary": 1e-10}))
    assert l2(solution.u - (4e-10) ** -0.5) < solution.eta < 1e-3 * l2(solution.u)
    with pytest.raises(ValueError, match="robin .* rounding swamps"):
        FractionalProblem(V, 1, 0.5, robin={"on_boundary": 1e-15})
