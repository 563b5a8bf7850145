"""The parts of a bound hold one by one, and the choices between attempts do what they claim."""

from math import inf, pi, prod, sqrt
from types import SimpleNamespace

import numpy as np
import pytest
from firedrake import (
    COMM_SELF,
    DirichletBC,
    Function,
    FunctionSpace,
    SpatialCoordinate,
    conditional,
    max_value,
    sin,
)
from helpers import floats, state, zero_bc
from hypothesis import given, strategies
from modes import CASES, integral
from modes import box as mode
from scipy.special import zeta
from studies import exact
from studies.domains import box, irregular, l_shape
from studies.separable import Separable, Wave

import firefrac
from firefrac.meshes.grading import graded
from firefrac.meshes.lagrange import cell_nodes
from firefrac.parametric import spanning
from firefrac.parametric.cholesky import Inverse
from firefrac.powers.norms import Norm
from firefrac.proofs import guaranteed, sharpening, steps, theorem
from firefrac.proofs.certificate import distance
from firefrac.proofs.medium import Medium
from firefrac.proofs.quadrature import balakrishnan
from firefrac.proofs.spaces import Spaces
from firefrac.regularity.corners import vertex_exponents

ONES = [(1, [Wave(), Wave()])]


def attempt(problem, u, degree, slack=1e-7):
    with Spaces(Medium(state(problem)), degree) as spaces:
        found, tightened = distance(spaces, state(problem).field, u, Norm("L2", problem.s), slack)
        return found, tightened()


def solved(problem):
    return firefrac.solve(problem, estimator=None, verbose=False).u


@pytest.fixture
def attempts(monkeypatch):
    """The degree of each attempt that is made."""
    degrees = []

    def noting(spaces, *arguments):
        degrees.append(spaces.degree)
        return distance(spaces, *arguments)

    monkeypatch.setattr(sharpening, "distance", noting)
    return degrees


@given(floats(0.05, 1), floats(0, 14), strategies.integers(0, 1000))
def test_remainder_exceeds_the_error_of_any_one_frequency(s, place, seed):
    terms, lam = balakrishnan(s, 1, 1e-4, 1e8), 10**place
    rho, q = np.random.default_rng(seed).lognormal(0, 3, (2, len(terms.w), 1))
    squares = theorem.Squares(rho**2, q**2, 0 * q, None, np.zeros(1))
    inverses = 1 / (terms.c + terms.b * lam)
    worst = abs(inverses - theorem.thetas(terms)) * rho.T + terms.b * sqrt(lam) * inverses * q.T
    bound = theorem.l2_remainder(SimpleNamespace(comm=COMM_SELF), terms, squares)
    assert worst[0] @ terms.w <= bound.value * (1 + 1e-12)


@pytest.mark.parametrize("case", CASES)
def test_law_of_cosines_still_encloses_the_error(case):
    problem, truth = CASES[case]()
    u = Function(problem.V).interpolate(truth)
    error = sqrt(integral((u - truth) ** 2))
    plain, tight = attempt(problem, u, problem.V.ufl_element().degree() + 2)
    assert plain.lower <= tight.lower <= error <= tight.upper <= plain.upper


def test_law_of_cosines_makes_up_for_the_order_that_the_remainder_loses():
    problem, truth = mode(2, 0.8)
    u = Function(problem.V).interpolate(truth)
    plain, tight = attempt(problem, u, 2)
    assert tight.upper - tight.lower < 0.6 * (plain.upper - plain.lower)
    assert plain.lower < tight.lower / 2


def test_wide_rungs_save_factorisations_in_3d_and_lose_no_sharpness(monkeypatch):
    problem, made, factorise = zero_bc(box(3, 4), 1, 0.4), [], Inverse.factorise
    u = solved(problem)
    attempt(problem, u, 1)  # which finds lambda0
    monkeypatch.setattr(Inverse, "factorise", lambda *given: made.append(factorise(*given)))
    wide, count = attempt(problem, u, 2, 1e-5)[1], len(made)
    monkeypatch.setitem(spanning.RUNG_RATIO, 3, 10)
    narrow = attempt(problem, u, 2, 1e-5)[1]
    assert count == 3  # the second solve starts with the factorisation that ended the first
    assert len(made) - count > 2 * count
    assert wide.upper == pytest.approx(narrow.upper, rel=0.01)


def test_a_degree_or_a_halving_gains_what_the_steps_expect():
    def remainder(cells, degree):
        problem = zero_bc(box(2, cells), 1, 1)
        return attempt(problem, Function(problem.V), degree)[0].remainder.value

    assert remainder(4, 2) > steps.GAIN * remainder(4, 3) > 0.9 * steps.GAIN**2 * remainder(8, 3)


def _inclusion(mesh, contrast):
    x, y = SpatialCoordinate(mesh)
    return conditional(max_value(abs(x - 0.5), abs(y - 0.5)) < 0.25, contrast, 1)


@pytest.mark.parallel([1, 2])
def test_exponents_at_the_vertices():
    def exponents(mesh, where="on_boundary", **options):
        V = FunctionSpace(mesh, "CG", 1)
        problem = firefrac.FractionalProblem(V, 1, 0.5, DirichletBC(V, 0, where), **options)
        found = vertex_exponents(state(problem).operator)
        points = map(tuple, cell_nodes(mesh, 1)[found < inf].round(9).tolist())
        return dict(mesh.comm.allreduce(list(zip(points, found[found < inf]))))

    mesh = box(2, 8)
    assert exponents(irregular(2, 4)) == exponents(mesh, (1, 3)) == exponents(box(3, 2)) == {}
    assert exponents(l_shape(2)) == pytest.approx({(0, 0): 2 / 3})
    corners = [(x, y) for x in (0.25, 0.75) for y in (0.25, 0.75)]
    # A right angle of the contrast k has cos(alpha pi / 2) = (k - 1) / (2 k + 2).
    alpha = 2 / np.pi * np.arccos(9 / 22)
    found = exponents(mesh, diffusion=_inclusion(mesh, 10))
    assert found == pytest.approx(dict.fromkeys(corners, alpha), rel=2e-3)
    # Kellogg's solution has the exponent 0.1 at a contrast of 161.4476.
    kellogg = exponents(mesh, diffusion=81.2238 + 80.2238 * exact.checkerboard_data(mesh))
    assert kellogg == pytest.approx({(0.5, 0.5): 0.1}, rel=1e-4)
    # This diffusion shears the box, so that a held and a natural side meet at 120 degrees.
    sheared = exponents(box(3, 2), 1, diffusion=[[2, 1, 0], [1, 2, 0], [0, 0, 5]])
    edge = [point for point, alpha in sheared.items() if alpha == pytest.approx(0.75)]
    assert len(edge) == 3 and len({point[:2] for point in edge}) == 1


@pytest.mark.parametrize("case", ["square", "corner", "inclusion"])
def test_one_attempt_on_one_mesh_ends_a_guaranteed_run(case, attempts):
    mesh = l_shape(4) if case == "corner" else box(2, 8)
    problem = zero_bc(mesh, 1, 0.6, diffusion=_inclusion(mesh, 1000) if case == "inclusion" else 1)
    run = firefrac.adapt(problem, rtol=1e-2, estimator=firefrac.Guaranteed(), verbose=False)
    assert run.converged and attempts == [3]
    forecast = firefrac.solve(run.problem, verbose=False).eta * guaranteed.HEADROOM[2]
    lower, _ = firefrac.bounds(run.problem, run.u, ratio=1.1)
    assert lower < run.eta < min(1.7 * lower, 1.25 * forecast)


@pytest.mark.parallel(2)
def test_norm_on_the_l_shape_is_the_published_one():
    """The square of the energy norm of the torsion function is 0.2140758036140825."""
    problem = zero_bc(l_shape(2), 1, 1)
    upper = firefrac.bounds(problem, Function(problem.V), "energy", 1.01).upper
    assert 1 <= upper / sqrt(0.2140758036140825) <= 1.01


@pytest.mark.parametrize("halvings", [15, 30])
def test_anisotropic_cells_cost_no_sharpness(halvings):
    """At the first depth the solves in RT need correcting, and the second needs BDM."""
    mesh = box(2, 4)
    mesh = graded(mesh, halvings * (cell_nodes(mesh, 1)[..., 0] % 1 == 0)).mesh
    V = FunctionSpace(mesh, "CG", 2)
    problem = firefrac.FractionalProblem(V, 1, 0.3, DirichletBC(V, 0, (1, 2)))
    norm = sqrt(8 * pi**-3.2 * (1 - 2**-3.2) * zeta(3.2))  # by the sine series of 1
    plain, _ = attempt(problem, Function(V), 4, 1e-6)
    assert plain.lower <= norm <= plain.upper < plain.lower + 1e-3 * norm


@pytest.mark.parametrize("dim", [2, 3])
def test_thin_domain_needs_no_finer_mesh(dim, attempts):
    mesh, thickness = box(dim, 4), 1e-3
    x = SpatialCoordinate(mesh)
    f = prod(sin(pi * x[i]) for i in range(dim - 1)) * sin(pi * x[dim - 1] / thickness)
    mesh.coordinates.dat.data[:, -1] *= thickness
    problem, truth = zero_bc(mesh, f, 0.9), f * (pi**2 * (dim - 1 + thickness**-2)) ** -0.9
    u = Function(problem.V).interpolate(truth)
    lower, upper = firefrac.bounds(problem, u)
    assert lower < sqrt(integral((u - truth) ** 2)) < upper and len(attempts) == 1


def test_grading_stops_at_double_precision_and_keeps_its_bounds(attempts):
    mesh = box(2, 4)
    checks = 101 + 100 * exact.checkerboard_data(mesh)
    V = FunctionSpace(mesh, "CG", 1)
    problem = firefrac.FractionalProblem(V, 1, 1, DirichletBC(V, 0, 1), diffusion=checks)
    with pytest.warns(firefrac.AccuracyWarning, match="double precision cannot halve"):
        lower, upper = firefrac.bounds(problem, solved(problem), ratio=1.01)
    assert 0 < lower < upper < inf and len(attempts) <= 4


def test_limit_of_the_unknowns_is_kept(monkeypatch):
    monkeypatch.setitem(steps.DEAR, 2, 100)
    problem = zero_bc(box(2, 4), 1, 0.3)
    with pytest.warns(firefrac.AccuracyWarning, match="more than .* unknowns"):
        lower, upper = firefrac.bounds(problem, Function(problem.V), ratio=1 + 1e-9)
    assert lower < Separable([1, 1], ONES, 0.3).norm < upper


def test_a_higher_degree_gets_fewer_unknowns_from_the_same_memory(monkeypatch):
    """At degree 8 an unknown was measured to take 9 kB."""
    monkeypatch.setattr(steps, "memory_per_rank", lambda comm: 2e8)
    problem = zero_bc(box(2, 4), 1, 0.3, 6)
    with pytest.warns(firefrac.AccuracyWarning, match="more than .* unknowns") as caught:
        firefrac.bounds(problem, Function(problem.V), ratio=1 + 1e-9)
    most = float(str(caught[-1].message).split("more than ")[-1].split()[0])
    assert 0.5e8 < 9000 * most < 1e8


def test_a_mesh_that_outgrows_its_forecast_is_made_anew(monkeypatch):
    """With little closure foreseen, the first try is too large."""
    sizes, size = [], steps._size
    monkeypatch.setattr(steps, "_size", lambda step: sizes.append(size(step)) or sizes[-1])
    monkeypatch.setattr(steps, "CLOSURE", 0.3)
    monkeypatch.setitem(steps.MOST_DEGREE, 2, 3)
    monkeypatch.setitem(steps.DEAR, 2, 15_000)
    problem = zero_bc(box(2, 4), 1, 0.9)
    with pytest.warns(firefrac.AccuracyWarning, match="more than .* unknowns"):
        firefrac.bounds(problem, Function(problem.V), ratio=1 + 1e-9)
    assert sizes[1] <= steps.OVERRUN * 15_000 < sizes[0]


def test_radius_of_a_goal_keeps_its_rate_on_anisotropic_cells():
    run = firefrac.adapt(zero_bc(box(2, 4), 1, 0.3), 2e-4, goal=1, verbose=False)
    assert run.goal.lower < Separable([1, 1], ONES, 0.3).integral(ONES) < run.goal.upper
    assert run.history.rate() < -0.9
