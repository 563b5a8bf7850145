"""The planner: its models against closed forms, and runs that are hard to steer."""

from types import SimpleNamespace

import numpy as np
import pytest
from firedrake import (
    COMM_SELF,
    COMM_WORLD,
    Constant,
    FunctionSpace,
    SpatialCoordinate,
    conditional,
    exp,
)
from helpers import floats, l2, state, zero_bc
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial import legendre
from studies import exact, steering
from studies.domains import box, irregular, jittered, l_shape
from studies.separable import Peak, Separable, dirac

import firefrac
from firefrac import AccuracyWarning, adapt
from firefrac.adaptivity import refinement
from firefrac.adaptivity.control import Trend, next_share
from firefrac.adaptivity.directions import share_across
from firefrac.adaptivity.halving import halved
from firefrac.adaptivity.layered import recall
from firefrac.adaptivity.marking import dorfler
from firefrac.adaptivity.planning import CLOSURE, Planner
from firefrac.adaptivity.spacing import missed
from firefrac.meshes.cells import cell_count
from firefrac.meshes.lagrange import cell_nodes, entities
from firefrac.meshes.layers import THINNEST
from firefrac.meshes.refinement import traced_refinement
from firefrac.meshes.sizes import Sizes, edge_lengths
from firefrac.support.parallel import largest, smallest


@given(floats(0.05, 0.45), st.integers(2, 7))
def test_a_slab_s_error_is_the_legendre_term_of_the_layer(s, order):
    points, weights = legendre.leggauss(200)

    def share(width):
        x = 1 + np.expm1(-width) * (1 - points) / 2
        coefficient = weights @ (x ** (2 * s) * legendre.legval(points, np.eye(order + 1)[-1]))
        return coefficient**2 / (weights @ x ** (4 * s))

    widths = np.array([0.7, 2, 5])
    ratios = missed(widths, s, order) / [share(width) for width in widths]
    assert ratios == pytest.approx(ratios[0], rel=1e-4)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("theta", [0.3, 0.85])
def test_with_no_sites_the_planner_marks_as_dorfler_does(theta):
    geometry = state(zero_bc(irregular(2, 9), 1, 0.5)).operator.geometry
    squares = np.random.default_rng(COMM_WORLD.rank).lognormal(0, 2, len(geometry.volumes))
    planner = Planner(geometry, squares, 2, np.ones_like(geometry.short), None)
    plan = planner.smallest(lambda plan: plan.marked >= theta)
    np.testing.assert_array_equal(plan.bisections > 0, dorfler(planner.comm, squares, theta))
    assert plan.left == pytest.approx(1 - plan.marked * 15 / 16)


def test_the_first_of_the_last_steps_is_the_short_one():
    assert next_share(0.5, 0.1, 0.1) == 0.5
    assert next_share(0.004, 0.1, 0.1) == pytest.approx(0.4)
    assert next_share(1e-9, 0.1, 0.1) == 0.1


@pytest.mark.parametrize("fall, gain", [(0.1**0.8, 0.8), (0.1**1.44, 1.2), (3, 0.5), (0.1, 0.925)])
def test_the_last_step_allows_for_the_bias_of_the_one_before(fall, gain):
    trend = Trend(slope=-1, dofs=100, estimate=1.0, share=0.99)
    trend.observe(300, fall, -1)
    assert trend.remaining(fall / 2) ** gain == pytest.approx((0.93 / 2) ** 2)


def test_steps_lengthen_once_the_forecasts_hold():
    dofs = [record.dofs for record in adapt(zero_bc(irregular(2, 20), 1, 1), 7e-6).history]
    assert dofs[1] < 4 * dofs[0] and dofs[-1] > 4.5 * dofs[-2]


def test_no_single_cell_sways_the_forecast_of_a_layer_along_all_sides(monkeypatch):
    plan, shares = refinement.Refinement._plan, []

    def scanned(self, planner, *arguments):
        chosen = plan(self, planner, *arguments)
        for price in chosen.price * 2.0 ** np.arange(4, -3, -0.5):
            within = planner.spacing.cut_at(planner.plan(price).levels).within
            shares.append(within.max() / within.sum() if len(within) > 100 else 0)
        return chosen

    monkeypatch.setattr(refinement.Refinement, "_plan", scanned)
    adapt(zero_bc(irregular(2, 4), 1, 0.3, 4), 2e-6, layers=True)
    assert 0 < max(shares) < 0.15


@pytest.mark.parallel([1, 2, 3])
@pytest.mark.parametrize("dim, entity", [(1, 0), (2, 0), (2, 1), (3, 0), (3, 1)])
def test_cells_are_graded_towards_a_vertex_or_an_edge_and_nowhere_else(dim, entity):
    """The site is the origin, or the edge from there along the first axis."""

    def on_site(mesh):
        return (cell_nodes(mesh, 1)[..., entity:] == 0).all(axis=2)

    problem, wanted = zero_bc(box(dim, 2), 1, 0.5), 1e-2 if entity else 1e-6
    flags, edges = on_site(problem.V.mesh()), edge_lengths(problem.V.mesh(), None) > 0
    touching = np.where(~flags @ entities(dim).T, np.inf, wanted)
    sizes = Sizes(touching, np.full(len(flags), np.inf), edges, np.zeros(len(flags), dtype=bool))
    mesh = halved(problem, sizes, False, 0.5, np.inf).V.mesh()
    longest = edge_lengths(mesh, None).max(axis=1)
    # The last pass leaves the edges that it makes as they are.
    assert wanted / 2 < largest(mesh.comm, longest[on_site(mesh).any(axis=1)]) <= 2 * wanted
    assert largest(mesh.comm, longest) >= 0.5
    assert cell_count(mesh) < 8 * 6 ** (dim - 1) * (1 / wanted if entity else np.log2(1 / wanted))


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("degree, tol", [(2, 1e-3), (3, 1e-4), (4, 1e-4), (6, 1e-4)])
def test_high_degrees_take_few_meshes_and_each_is_a_real_step(degree, tol, seed):
    solution = adapt(steering.uniform_load(jittered(seed), degree), tol)
    assert solution.converged and len(solution.history) <= 5
    assert steering.least_growth(solution) >= 1.1
    assert exact.true_error(solution.u, exact.unit_box(0.3, 2), 1e5) <= solution.eta


def test_a_mesh_that_falls_short_of_its_plan_is_planned_again(monkeypatch):
    sizes = Planner.sizes

    def timid(self, plan):
        return sizes(self, self.plan(plan.price * 30))

    def check(solution):
        assert steering.least_growth(solution) >= 1.1

    monkeypatch.setattr(Planner, "sizes", timid)
    assert adapt(zero_bc(box(2, 8), 1, 0.9), 5e-5, callback=check).converged


def test_a_mesh_that_far_outgrows_max_dofs_is_planned_again(monkeypatch):
    sizes = Planner.sizes

    def bold(self, plan):
        return sizes(self, self.plan(plan.price / 1000))

    monkeypatch.setattr(Planner, "sizes", bold)
    with pytest.warns(AccuracyWarning, match="max_dofs"):
        solution = adapt(zero_bc(box(2, 8), 1, 0.9), 1e-7, max_dofs=1000)
    assert solution.history[-1].dofs <= 2000


@pytest.mark.parallel([1, 2])
def test_the_junction_is_graded_in_a_few_steps():
    solution = adapt(steering.junction(), rtol=5e-3)
    assert solution.converged and len(solution.history) <= 10
    assert solution.history[-1].dofs <= 20_000
    if COMM_WORLD.size > 1:
        alone = adapt(steering.junction(COMM_SELF), rtol=5e-3)
        assert l2(solution.u) == pytest.approx(l2(alone.u), abs=solution.eta)


def test_the_junction_s_estimate_lies_above_its_proven_bound():
    solution = adapt(steering.junction(), rtol=5e-2)
    lower, upper = firefrac.bounds(solution.problem, solution.u, ratio=1.3)
    assert upper <= 1.3 * lower and upper <= solution.eta <= 2 * lower


def test_a_junction_that_double_precision_cannot_reach_ends_early():
    mesh = box(2, 4)
    diffusion = 1e4 ** ((1 + exact.checkerboard_data(mesh)) / 2)
    with pytest.warns(AccuracyWarning, match="floor of double precision"):
        solution = adapt(
            zero_bc(mesh, SpatialCoordinate(mesh)[0], 0.8, 2, diffusion=diffusion), 1e-7
        )
    assert not solution.converged and len(solution.history) <= 8
    lengths = edge_lengths(solution.problem.V.mesh(), None)
    assert THINNEST / 2 <= smallest(mesh.comm, lengths) <= 8 * THINNEST


@pytest.mark.parametrize("index", range(6))
def test_stars_with_mixed_sides_and_materials(index):
    problem, rtol = steering.star(index, 100)
    solution = adapt(problem, rtol=rtol, max_dofs=steering.STAR_DOFS)
    assert solution.converged and len(solution.history) <= 8


def test_a_re_entrant_corner_keeps_the_best_rate_at_a_high_degree():
    history = adapt(zero_bc(l_shape(1), 1, 1, 4), 1e-7).history
    assert len(history) <= 8 and history[-1].eta <= 1e-7
    slope = np.polyfit(*np.log([(r.dofs, r.eta) for r in history[-3:]]).T, 1)[0]
    assert slope < -0.85 * 5 / 2


@pytest.mark.parallel([1, 2])
def test_a_point_source_is_graded_towards_in_a_few_steps():
    source = (0.31, 0.57), 1.0
    solution = adapt(zero_bc(box(2, 4), 0, 0.75, 2, point_sources=[source]), 1e-4)
    truth = Separable((1, 1), [dirac((1, 1), *source)], 0.75)
    assert solution.converged and len(solution.history) <= 6
    assert exact.true_error(solution.u, truth) <= solution.eta
    assert smallest(COMM_WORLD, edge_lengths(solution.problem.V.mesh(), None)) < 1e-6


def test_a_point_source_is_followed_as_far_as_cells_can_go():
    """There its projection has a norm of 1e10, and the spectrum spans over twenty decades."""
    source = (0.31, 0.57), 1.0
    solution = adapt(zero_bc(box(2, 4), 0, 0.75, 5, point_sources=[source]), 5e-6)
    truth = Separable((1, 1), [dirac((1, 1), *source)], 0.75)
    assert solution.converged and exact.true_error(solution.u, truth) <= solution.eta


def test_a_narrow_peak_is_graded_towards_in_a_few_steps():
    V, width = FunctionSpace(box(2, 2), "CG", 3), 1e-4
    x, y = SpatialCoordinate(V.mesh())
    f = exp(-((x - 0.43) ** 2 + (y - 0.65) ** 2) / Constant(2 * width**2))
    truth = Separable((1, 1), [(1, [Peak(0.43, width), Peak(0.65, width)])], 0.2)
    solution = adapt(zero_bc(V.mesh(), f, 0.2, 3), truth.norm / 100)
    assert solution.converged and len(solution.history) <= 6
    assert exact.true_error(solution.u, truth) <= solution.eta


@pytest.mark.parametrize("dim, n", [(2, 12), (3, 5)])
def test_conformity_adds_about_the_cells_that_the_planner_expects(dim, n):
    """A fifth of the cells, scattered, have their longest edges halved."""
    mesh = irregular(dim, n)
    lengths = edge_lengths(mesh, None)
    marked = np.random.default_rng(0).random((len(lengths), 1)) < 0.2
    edges = marked & (lengths == lengths.max(axis=1, keepdims=True))
    refined, _ = traced_refinement(mesh, edges, None, np.zeros(len(edges), dtype=bool))
    assert 1 <= (cell_count(refined) - cell_count(mesh)) / marked.sum() / CLOSURE[dim] <= 2.5


def test_a_tiny_mesh_is_left_in_one_step():
    first, second, *_ = adapt(zero_bc(box(2, 2), 1, 0.9), 1e-5).history
    assert first.dofs == 9 and 0.3 < second.dofs / 1000 < 1.5


def test_no_layers_are_cut_where_their_rounding_would_spoil_the_goal(monkeypatch):
    problem = zero_bc(box(2, 4), 1, 0.1)
    for share, is_cut in ((0.125, True), (0.5, False)):
        error = share * 3e-2
        monkeypatch.setattr(refinement, "rounding", lambda *_, error=error: error)
        assert (recall(adapt(problem, 3e-2).problem.V.mesh()) is not None) == is_cut


def test_the_pollution_from_a_jump_s_quadrature_is_marked_at_the_jump():
    """Away from the jump u is a parabola, for which P3 needs no more cells."""
    mesh, a = box(1, 5), 0.4712
    f = conditional(SpatialCoordinate(mesh)[0] < a, 1, 0)
    solution = adapt(zero_bc(mesh, f, 1, 3), 1e-8, max_dofs=2000)

    def truth(points):
        x = points[:, 0]
        return a * (1 - a / 2) * x - x**2 / 2 + np.maximum(x - a, 0) ** 2 / 2

    assert solution.converged and len(solution.history) <= 4
    assert exact.true_error(solution.u, truth) <= 1e-8


@pytest.mark.parametrize("s, tol", [(0.3, 2e-3), (0.6, 1e-4)])
def test_layers_are_cut_only_where_they_save_many_dofs(s, tol):
    """An anisotropic cell costs more to solve on, so a small saving is a loss."""
    runs = {x: adapt(zero_bc(box(2, 4), 1, s), tol, layers=x) for x in (None, True, False)}
    saving = runs[False].problem.V.dim() / runs[True].problem.V.dim()
    is_cut = recall(runs[None].problem.V.mesh()) is not None
    assert saving > 1.5 if is_cut else saving < 2


def test_the_share_across_is_finite_where_rounding_loses_the_levels_normal():
    metrics = 1e20 * np.array([np.diag([1.0, -1.0]), np.eye(2)])
    depths, leading = np.array([[0.0, 1.0, 1.0], [1.0, 1.0, 1.0]]), np.ones((2, 3))
    shares = share_across(SimpleNamespace(dim=2, metrics=metrics), leading, 2, depths)
    assert ((shares >= 0) & (shares <= 1)).all()
