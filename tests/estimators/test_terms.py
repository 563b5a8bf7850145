"""Each term of the default estimate alone, against a value that is known in closed form."""

from math import comb, pi, prod, sqrt

import numpy as np
import pytest
import ufl
from firedrake import (
    COMM_SELF,
    COMM_WORLD,
    DirichletBC,
    Function,
    FunctionSpace,
    Mesh,
    SpatialCoordinate,
    UnitDiskMesh,
    assemble,
    conditional,
    dx,
)
from firedrake.mesh import plex_from_cell_list
from helpers import floats, l2, state, zero_bc
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.special import spherical_jn
from studies.domains import box, irregular, slit
from studies.exact import true_error

from firefrac import BURA, FractionalProblem
from firefrac.estimators import saturation
from firefrac.estimators.assessment import Estimate
from firefrac.estimators.diracs import CUT_OFF, dirac_tails
from firefrac.estimators.dirichlet import dirichlet_fit
from firefrac.estimators.enriched import Hierarchical, extrapolated
from firefrac.estimators.error_field import ErrorField
from firefrac.estimators.oscillation import DataFit
from firefrac.estimators.terms import Terms
from firefrac.estimators.thin_layers import thin_layers
from firefrac.parametric.ensemble import Members
from firefrac.parametric.options import Options
from firefrac.powers.discretisation import Discretisation
from firefrac.powers.norms import Norm
from firefrac.problem.problem import fitted_problem
from firefrac.rational.choice import SchemeChoice
from firefrac.support.reporting import Reporter


def sizes_of_terms(problem, expected=1e-6):
    """Return the terms of the estimate from one degree more, without their margin, and u."""
    mesh, p = problem.V.mesh(), problem.V.ufl_element().degree()
    quiet = Reporter(mesh.comm, False)
    with Discretisation(problem, Options(None), Members(mesh), quiet, "sharp") as discrete:
        estimate = Hierarchical(discrete).solved(SchemeChoice(BURA, problem.s), expected, 1e-2)
    sizes = np.sqrt(np.sum(estimate.evidence.terms, axis=1))
    return Terms(*sizes / saturation.margin(p, p + 1)), discrete.u


def test_nine_terms_add_in_squares_and_four_add_to_that():
    terms = Terms(*np.random.default_rng(0).random((13, 5)))
    sums = np.sum(terms, axis=1)
    eta = sqrt(sums[:9].sum()) + np.sqrt(sums[9:]).sum()
    assert terms.combined(COMM_SELF).sum() == pytest.approx(eta**2)


@pytest.mark.parametrize(
    "term, share, is_doubt",
    [("eta_gap", 0.6, True), ("osc_f", 0.6, False), ("eta_corner", 0.95, False)],
)
def test_the_share_at_which_a_term_is_a_doubt_depends_on_its_kind(term, share, is_doubt):
    terms = Terms(*np.zeros((13, 1)))._replace(**{term: np.array([share**2])})
    assert terms.allowance(COMM_SELF, 1, "diffusion").is_doubt == is_doubt


def test_confirmation_adds_what_it_found_once_more():
    first, richer = (Estimate(np.array([x**2]), x) for x in (1.0, 5.0))
    assert extrapolated(first, richer).value == pytest.approx(7)
    assert extrapolated(richer, first).value == 1


@given(floats(0.01, 0.45), st.integers(1, 6), st.integers(1, 4))
def test_layer_factor_recovers_the_error_of_a_power(s, p, more):
    """Müntz's formula gives the distance of x^(2 s) from the polynomials on (0, 1)."""
    lower, richer = (
        prod(abs(2 * s - j) / (2 * s + j + 1) for j in range(degree + 1))
        for degree in (p, p + more)
    )
    estimate = saturation.layer_factor(p, p + more, s) * sqrt(lower**2 - richer**2)
    assert 0.995 <= estimate / lower <= 1.02


@given(floats(0.05, 0.95), st.integers(1, 4), st.integers(1, 2))
def test_corner_constant_is_the_ratio_of_the_energies_missed(alpha, p, more):
    """The slope r^(alpha - 1) is fitted with the weight r, by the normal equations."""

    def missed(degree):
        powers = np.arange(degree)
        moments = 1 / (alpha + 1 + powers)
        return 1 / (2 * alpha) - moments @ np.linalg.solve(
            1 / (powers + powers[:, None] + 2), moments
        )

    ratio = missed(p + more) / missed(p)
    assert saturation.corner_constant(p, p + more, alpha) == pytest.approx(ratio, rel=1e-3)


def test_hierarchical_term_is_the_error_if_the_richer_space_holds_the_solution():
    """u = x (1 - x) / 2, whose error is h^2 / sqrt(120)."""
    V = FunctionSpace(box(1, 200), "CG", 1)
    terms, _ = sizes_of_terms(FractionalProblem(V, 1, 1, DirichletBC(V, 0, "on_boundary")))
    assert terms.eta_H * 200**2 == pytest.approx(120**-0.5, rel=0.01)
    assert max(terms[1:]) < 1e-4 * terms.eta_H


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_corner_term_completes_the_error_of_a_crack(degree):
    """u = r^(1/2) sin(theta / 2) is harmonic on the slit square, and zero on the slit."""
    V = FunctionSpace(slit(4), "CG", degree)
    x = SpatialCoordinate(V.mesh())
    crack = ufl.sqrt(abs(ufl.sqrt(ufl.dot(x, x)) - x[0]) / 2)
    terms, u = sizes_of_terms(FractionalProblem(V, 0, 1, DirichletBC(V, crack, "on_boundary")))
    error = true_error(u, lambda x: np.sqrt((np.hypot(*x.T) - x[:, 0]) / 2))
    assert terms.eta_H < 0.75 * error
    assert 1 < np.hypot(terms.eta_H, terms.eta_corner) / error < 1.5


@pytest.mark.parametrize("q", [2, 3])
def test_oscillation_of_a_monomial_is_legendre_s_polynomial(q):
    mesh, h = box(1, 4), 1 / 4
    source = state(zero_bc(mesh, SpatialCoordinate(mesh)[0] ** (q + 1), 0.5, q - 1)).source
    squared = h ** (2 * q + 3) / (2 * q + 3) / comb(2 * q + 2, q + 1) ** 2
    assert DataFit(source, q, 0.5, pi**2).oscillation == pytest.approx(squared, rel=1e-6)


@pytest.mark.parametrize("s", [0.1, 0.3, 0.5])
def test_oscillation_of_a_jump_is_damped_as_its_sine_series_is(s):
    """On a cell (-1, 1), degree 2 leaves sign(t) - 3 t / 2 of a jump at the centre."""
    mesh, h = box(1, 5), 1 / 5
    f = conditional(SpatialCoordinate(mesh)[0] > 0.5, 1, -1)
    waves = 2 * pi * np.arange(1, 200_000)
    k = waves * h / 2
    moments = h * ((1 - np.cos(k)) / k - 1.5 * (np.sin(k) - k * np.cos(k)) / k**2)
    true = sqrt(np.sum(2 * moments**2 * waves ** (-4 * s)))
    assert (
        1 <= sqrt(DataFit(state(zero_bc(mesh, f, s)).source, 2, s, pi**2).effect.sum()) / true < 2
    )


@pytest.mark.parametrize("s", [0.1, 0.4, 0.75])
def test_a_peak_is_damped_more_than_a_jump_and_less_than_its_sine_series(s):
    """On a cell (-1, 1), degree 2 takes (1 - 5 P_2(t) / 2) / 2 off a unit peak at the centre."""
    mesh, h, width = box(1, 15), 1 / 15, 1e-4
    f = ufl.exp(-((SpatialCoordinate(mesh)[0] - 0.5) ** 2) / (2 * width**2))
    waves = pi * np.arange(1, 20_000, 2)
    fitted = spherical_jn(0, waves * h / 2) + 2.5 * spherical_jn(2, waves * h / 2)
    moments = sqrt(2 * pi) * width * (np.exp(-((waves * width) ** 2) / 2) - fitted)
    true = sqrt(np.sum(2 * moments**2 * waves ** (-4 * s)))
    fit = DataFit(state(zero_bc(mesh, f, s)).source, 2, s, pi**2)
    as_a_jump = sqrt(fit.oscillation.sum()) * (3 * pi / h) ** (-2 * s)
    assert true < sqrt(fit.effect.sum()) < 0.99 * as_a_jump


def test_dirichlet_oscillation_of_a_parabola():
    """On a facet of the length h, the square of x^2 less its chord integrates to h^5 / 30."""
    V, h = FunctionSpace(box(2, 4), "CG", 1), 1 / 4
    bc = DirichletBC(V, SpatialCoordinate(V.mesh())[0] ** 2, 3)
    effect = dirichlet_fit(state(FractionalProblem(V, 0, 0.5, bc)).operator, 1).effect
    assert effect.sum() == pytest.approx(4 * h**5 / 30 * h / 2)


@pytest.mark.parametrize("s, reaction", [(0.3, 0), (0.6, 0), (0.6, 1e4), (1, 1e6)])
def test_dirac_term_is_weyl_s_integral(s, reaction):
    found = state(zero_bc(box(1, 10), 0, s, reaction=reaction, point_sources=[((0.43,), 3)]))
    least = CUT_OFF * 2 * 10
    integral = quad(
        lambda t: least / t**2 * ((least / t) ** 2 + reaction) ** (-2 * s), 0, 1, epsabs=0
    )
    squares = dirac_tails(found.operator, found.source.points, 2, s, pi**2 + reaction)
    assert squares.sum() == pytest.approx(3**2 * integral[0] / pi, rel=1e-5)


def test_thin_layer_term_is_the_layer_that_turns_the_flux():
    """For f = r x and natural ends, u is x, plus or minus d exp(-distance / d) with d^2 = 1 / r."""
    V, d = FunctionSpace(box(1, 4), "CG", 1), 1e-3
    u = Function(V).interpolate(SpatialCoordinate(V.mesh())[0])
    operator = state(FractionalProblem(V, u / d**2, 1, reaction=d**-2)).operator
    squares = thin_layers(operator, u, ErrorField(np.zeros((4, 3)), 2), Norm("L2", 1), d**-2)
    assert squares.sum() == pytest.approx(2 * d**3 / 2)


def test_coefficient_term_is_the_distance_to_the_rod_s_true_values():
    """With the harmonic mean on each cell, a rod's solution is exact at the vertices."""
    V = FunctionSpace(box(1, 5), "CG", 1)
    (x,) = SpatialCoordinate(V.mesh())
    ends = [DirichletBC(V, 0, 1), DirichletBC(V, 1, 2)]
    problem = FractionalProblem(V, 0, 1, ends, diffusion=conditional(x < 0.47, 1, 50))
    terms, u = sizes_of_terms(problem)
    true = conditional(x < 0.47, x, 0.47 + (x - 0.47) / 50) / (0.47 + 0.53 / 50)
    assert terms.eta_coef == pytest.approx(l2(Function(V).interpolate(true) - u), rel=0.02)


def test_with_no_free_dof_the_terms_make_up_the_most_that_u_can_be():
    terms, _ = sizes_of_terms(zero_bc(box(1, 1), 1, 1, lambda0=4))
    assert saturation.margin(1, 2) * np.hypot(terms.eta_H, terms.eta_empty) == pytest.approx(1 / 4)


def test_gap_enters_the_hierarchical_term_by_hadamard_s_formula():
    """On a disc u = (1 - r^2) / 4. A polygon lowers that by half of the mean gap, all over."""
    mesh = UnitDiskMesh(4)
    x = SpatialCoordinate(mesh)
    V, area = FunctionSpace(mesh, "CG", 1), assemble(1 * dx(domain=mesh))
    bc = DirichletBC(V, 0, "on_boundary")
    terms = {
        name: sizes_of_terms(fitted_problem(FractionalProblem(V, 1, 1, bc, geometry=shapes)))[0]
        for name, shapes in (("polygon", {}), ("disc", {"on_boundary": x**2 - 1}))
    }
    effect = (pi - area) / (2 * pi) / 2 * sqrt(area) / saturation.margin(1, 2)
    assert 0.8 * effect < terms["disc"].eta_H - terms["polygon"].eta_H < effect
    assert terms["polygon"].eta_gap == 0 and 0.1 < terms["disc"].eta_gap / effect < 0.2


def test_narrow_term_is_what_a_polynomial_misses_of_a_step():
    """A regular polygon lowers u = (1 - r^2) / 4 by half of the gap, which is h^2 / 12 on average.

    Polynomials of the degree q that are zero on a facet miss the share 1 / (q (q + 2)) of 1^2.
    """
    n = 48
    angles, rim = 2 * pi * np.arange(n) / n, np.arange(n)
    points = np.vstack([np.column_stack([np.cos(angles), np.sin(angles)]), [0, 0]])
    cells = np.column_stack([rim, (rim + 1) % n, 0 * rim + n]).astype(np.int32)
    V = FunctionSpace(Mesh(plex_from_cell_list(2, cells, points, COMM_WORLD)), "CG", 1)
    disc = {"on_boundary": SpatialCoordinate(V.mesh()) ** 2 - 1}
    problem = FractionalProblem(V, 1, 1, DirichletBC(V, 0, "on_boundary"), geometry=disc)
    shift = (2 * pi / n) ** 2 / 24
    assert sizes_of_terms(problem)[0].eta_narrow == pytest.approx(shift * sqrt(pi / 4), rel=0.03)


def test_locking_term_covers_a_wave_that_no_space_holds():
    """On irregular thin cells u_h is about 0, so the error is all of u = sin(k x) / k."""
    k, thickness, terms = 9 * pi, 1e-4, {}
    for make in (box, irregular):
        mesh = make(2, 64)
        mesh.coordinates.dat.data[:, 1] *= thickness
        V, f = FunctionSpace(mesh, "CG", 1), ufl.sin(k * SpatialCoordinate(mesh)[0])
        terms[make] = sizes_of_terms(FractionalProblem(V, f, 0.5, DirichletBC(V, 0, (1, 2))))[0]
    error = sqrt(thickness / 2) / k
    assert terms[irregular].eta_H < error / 2 and terms[box].eta_lock == 0
    assert 1 <= terms[irregular].eta_lock / error <= 10


def test_rounding_term_is_one_ulp_of_the_stiffness_over_the_lowest_eigenvalue():
    """K's diagonal is 2 / h, and u = sin(pi x) / pi^2 is the lowest mode."""
    mesh, n = box(1, 2000), 2000
    terms, u = sizes_of_terms(zero_bc(mesh, ufl.sin(pi * SpatialCoordinate(mesh)[0]), 1))
    share = saturation.margin(1, 2) * terms.eta_round / l2(u)
    assert share == pytest.approx(2.0**-53 * 2 * n**2 / pi**2, rel=0.01)


@pytest.mark.parametrize("cells, q", [(8, 2), (16, 2), (8, 4)])
def test_what_is_missed_of_a_long_wave_is_damped_as_the_wave_is(cells, q):
    """For f = sin(k x), u = f / k. So polynomials miss 1 / k times as much of u as of f."""
    mesh, k = box(1, cells), 5 * pi
    f = ufl.sin(k * SpatialCoordinate(mesh)[0])
    fit = DataFit(state(zero_bc(mesh, f, 0.5)).source, q, 0.5, pi**2)
    assert 0.5 < k * sqrt(fit.effect.sum() / fit.oscillation.sum()) < 2


@pytest.mark.parametrize("expected", [1, 1e6, 1e20])
def test_solves_for_far_too_large_an_error_are_repeated(expected):
    mesh = box(1, 200)
    f = ufl.sin(pi * SpatialCoordinate(mesh)[0])
    terms, u = sizes_of_terms(zero_bc(mesh, f, 0.5), expected)
    assert l2(u - f / pi) < 1.5 * terms.eta_H
