"""Evaluating, bounding and integrating UFL expressions."""

import math

import numpy as np
import pytest
import ufl
from firedrake import (
    Constant,
    Function,
    FunctionSpace,
    Mesh,
    SpatialCoordinate,
    VectorFunctionSpace,
)
from helpers import zero_bc
from hypothesis import given, settings
from hypothesis import strategies as st
from studies.domains import box, irregular

from firefrac.data.formula import Formula, Simplices
from firefrac.data.quadrature import AdaptiveQuadrature
from firefrac.meshes import reference
from firefrac.meshes.cells import cell_values, cell_volume

UNARY = [
    *(ufl.sin, ufl.cos, ufl.tanh, ufl.atan, ufl.erf, ufl.sign, ufl.tan),
    lambda a: abs(a + 0.01),
    *(lambda a, g=g: g(ufl.atan(a)) for g in (ufl.exp, ufl.sinh, ufl.cosh)),
    *(lambda a, g=g: g(ufl.sin(a) * 0.99) for g in (ufl.asin, ufl.acos)),
    *(lambda a, p=p: a**p for p in (2, 3)),
    lambda a: ufl.sqrt(a * a + 0.01),
    lambda a: ufl.ln(abs(a + 0.01) + 0.1),
    lambda a: (abs(a + 0.01) + 0.1) ** -1.5,
    lambda a: 2 ** ufl.cos(a),
    lambda a: ufl.bessel_J(1, a),
    lambda a: ufl.bessel_Y(0, a * a + 0.1),
    lambda a: ufl.conditional(ufl.max_value(a, 0) > 0, 1, 0),
    lambda a: ufl.conditional(ufl.eq(ufl.min_value(a, 1), 1), 1, 0),
]
BINARY = [
    *(lambda a, b: a + b, lambda a, b: a - b, lambda a, b: a * b, ufl.min_value, ufl.max_value),
    lambda a, b: a / (b * b + 0.05),
    lambda a, b: ufl.atan2(a + 0.013, b + 0.017),
    lambda a, b: ufl.conditional(ufl.Or(a < 0.31, ufl.Not(b <= 0.62)), a, b + 1),
    lambda a, b: ufl.conditional(ufl.And(a >= 0.13, b > 0.21), 2, b),
    lambda a, b: ufl.dot(ufl.as_vector([a, b]), ufl.Identity(2) * ufl.as_vector([b, 2])),
]


def random_expression(random, leaves, depth):
    if not depth:
        return leaves[random.integers(len(leaves))] * random.normal(0, 4) + random.normal()
    operands = [random_expression(random, leaves, depth - 1) for _ in range(random.integers(1, 3))]
    kinds = (UNARY, BINARY)[len(operands) - 1]
    return kinds[random.integers(len(kinds))](*operands)


@pytest.fixture(scope="module")
def leaves():
    mesh = irregular(2, 3)
    x, y = SpatialCoordinate(mesh)
    functions = [
        Function(FunctionSpace(mesh, "CG", k)).interpolate(ufl.sin(5 * x * y)) for k in (1, 3)
    ]
    return [x, y, Constant(0.3) * x - y, *functions, functions[1].dx(0)]


@settings(max_examples=300)
@given(seed=st.integers(0, 10**6))
def test_bounds_hold_the_values(leaves, seed):
    random, mesh = np.random.default_rng(seed), leaves[3].function_space().mesh()
    formula = Formula(random_expression(random, leaves, 3), mesh)
    where = Simplices(np.arange(mesh.cell_set.size))
    size = 10 ** random.uniform(-3, 0)
    corners = (size * np.eye(3) + (1 - size) * random.dirichlet([1, 1, 1]))[None, :, 1:]
    values = formula.values(where, random.dirichlet([0.5] * 3, 200) @ corners)
    bounds, slack = formula.bounds(where, corners), 1e-9 * (1 + abs(values).max(axis=1))
    assert np.all(bounds.low <= values.min(axis=1) + slack)
    assert np.all(bounds.high >= values.max(axis=1) - slack)


@settings(max_examples=300)
@given(seed=st.integers(0, 10**6))
def test_a_polynomial_is_as_close_as_cauchy_s_estimate_says(leaves, seed):
    random, mesh = np.random.default_rng(seed), leaves[3].function_space().mesh()
    formula = Formula(random_expression(random, leaves, random.integers(1, 4)), mesh)
    where, degree = Simplices(np.arange(mesh.cell_set.size)), random.integers(7)
    size = 10 ** random.uniform(-2, 0)
    corners = (size * np.eye(3) + (1 - size) * random.dirichlet([1, 1, 1]))[None, :, 1:]
    places = random.dirichlet([0.5] * 3, 200)
    values, basis = (
        formula.values(where, places @ corners).T,
        reference.monomials(places[:, 1:], degree).T,
    )
    missed = (values - basis @ np.linalg.lstsq(basis, values)[0]).std(axis=0)
    claimed = formula.disc(where, corners).remainder(degree)
    assert np.all(missed <= claimed + 1e-10 * (1 + abs(values).max(axis=0)))


def test_values_are_firedrake_s(leaves):
    mesh, rule = leaves[3].function_space().mesh(), reference.quadrature(2, 3)
    parts = [g(leaves[i % 6]) for i, g in enumerate(UNARY)]
    parts += [g(leaves[i % 6], leaves[(i + 1) % 6]) for i, g in enumerate(BINARY)]
    expected = reference.sample(ufl.as_vector(parts), mesh, rule)
    for index, part in enumerate(parts):
        found = Formula(part, mesh).values(Simplices(np.arange(len(expected))), rule[0][None])
        np.testing.assert_allclose(found, expected[..., index], rtol=1e-9, atol=1e-11)


def adaptive_quadrature(f, mesh):
    return AdaptiveQuadrature(Formula(f, mesh), Simplices(np.arange(mesh.cell_set.size)), 6)


def rough_mass(f, mesh):
    """Return the integral over the cells where f is rough."""
    volumes, rules = cell_values(cell_volume(mesh), mesh), adaptive_quadrature(f, mesh).samples()
    return sum(volumes[samples.rows] @ samples.mean(samples.values) for samples in rules)


PEAKS = [
    (1 + k % 3, random.uniform(0.1, 0.9, 3), random.uniform(2, 5))
    for k, random in enumerate(map(np.random.default_rng, range(15)))
]
#: The quadrature loses 1.3e-3 of this one's mass.
MISSED_PEAK = pytest.param(1, [0.1], 4.21875, marks=pytest.mark.xfail(strict=True))


@pytest.mark.parametrize("dim, centre, digits", [*PEAKS, MISSED_PEAK])
def test_adaptive_quadrature_finds_the_mass_of_a_narrow_peak(dim, centre, digits):
    mesh, width = box(dim, 2), 10**-digits
    offset = SpatialCoordinate(mesh) - Constant(centre[:dim])
    peak = ufl.exp(-ufl.dot(offset, offset) / Constant(2 * width**2))
    assert rough_mass(peak, mesh) / (math.sqrt(2 * math.pi) * width) ** dim == pytest.approx(
        1, rel=(1e-3, 0.02, 0.3)[dim - 1]
    )


def test_adaptive_quadrature_finds_the_mass_of_a_rational_peak():
    mesh, width = box(1, 1), 1e-5
    peak = width / (width**2 + (SpatialCoordinate(mesh)[0] - 0.3) ** 2)
    mass = math.atan(0.3 / width) + math.atan(0.7 / width)
    assert rough_mass(peak, mesh) == pytest.approx(mass, rel=1e-4)


@pytest.mark.parametrize("offset", [0, 1e-30])
def test_the_height_of_a_pole_does_not_pass_for_its_mass(offset):
    mesh = box(1, 1)
    pole = (abs(SpatialCoordinate(mesh)[0] - 0.3) + Constant(offset)) ** -0.5
    assert rough_mass(pole, mesh) == pytest.approx(2 * (0.3**0.5 + 0.7**0.5), rel=1e-3)


def test_a_jump_is_sharp_and_a_short_wave_is_not():
    mesh = box(1, 1)
    (x,) = SpatialCoordinate(mesh)
    for f, sharp in ((ufl.sign(x - 0.3), True), (ufl.sin(1e4 * x), False)):
        (samples,) = adaptive_quadrature(f, mesh).samples()
        assert samples.sharp.tolist() == [sharp]


def test_the_far_tail_of_a_peak_is_not_rough():
    mesh = box(1, 10)
    f = 1 + ufl.exp(-(((SpatialCoordinate(mesh)[0] - 0.55) / 0.02) ** 2))
    assert len(adaptive_quadrature(f, mesh).rough) == 3


def test_what_has_no_rule_is_interpolated_closely():
    flat = box(2, 2)
    x, y = SpatialCoordinate(flat)
    bent = ufl.as_vector([x + y * y / 4, y + x * x / 4])
    mesh = Mesh(Function(VectorFunctionSpace(flat, "CG", 2)).interpolate(bent))
    rule, f = reference.quadrature(2, 3), ufl.JacobianInverse(mesh)[0, 0]
    found = Formula(f, mesh).values(Simplices(np.arange(8)), rule[0][None])
    np.testing.assert_allclose(found, reference.sample(f, mesh, rule), atol=1e-6)


def test_smooth_data_and_jumps_along_facets_are_not_rough():
    mesh = box(2, 8)
    x, y = SpatialCoordinate(mesh)
    cells = Simplices(np.arange(mesh.cell_set.size))
    for f in (ufl.sin(9 * x) * ufl.exp(y), ufl.sign((x - 0.5) * (y - 0.25)), abs(x + y - 1)):
        assert not len(AdaptiveQuadrature(Formula(f, mesh), cells, 6).rough)
    assert len(AdaptiveQuadrature(Formula(ufl.sign(x - 0.3), mesh), cells, 6).rough) == 16


@pytest.mark.parametrize("power", [2, 3, 0, 1, -1, -2, 5])
def test_a_power_that_is_constant_on_each_cell_takes_a_negative_base(power):
    mesh = box(1, 5)
    p = Function(FunctionSpace(mesh, "DG", 0)).assign(power)
    formula, where = (
        Formula((SpatialCoordinate(mesh)[0] - 0.35) ** p, mesh),
        Simplices(np.arange(5)),
    )
    bounds = formula.bounds(where, formula.corners(where))
    values = formula.values(where, np.linspace(0, 1, 30)[None, :, None])
    assert np.all(bounds.low <= values.min(axis=1) + 1e-12)
    assert np.all(bounds.high >= values.max(axis=1) - 1e-12)
    assert power < 0 or bounds.high == pytest.approx(values.max(axis=1))


@pytest.mark.parametrize("bessel", [ufl.bessel_J, ufl.bessel_Y, ufl.bessel_I, ufl.bessel_K])
def test_a_bessel_function_that_firedrake_would_round_is_refused(bessel):
    mesh = box(1, 2)
    value = 2 + bessel(0.5, 1 + SpatialCoordinate(mesh)[0])
    for options in ({"f": value}, {"f": 1, "diffusion": value}):
        with pytest.raises(NotImplementedError, match="order 0.5"):
            zero_bc(mesh, s=0.5, **options)
