"""The reference solutions and the true error, against values that they did not produce."""

import numpy as np
import pytest
from firedrake import (
    BoxMesh,
    Function,
    FunctionSpace,
    IntervalMesh,
    RectangleMesh,
    SpatialCoordinate,
)
from scipy.special import gamma
from studies import exact
from studies.separable import Jump, Peak, Separable, Wave

ONE, SINE = Wave(), Wave(1, -0.5)


def points(dim, count=300):
    """Return points of the unit box, many of them very near its sides."""
    rng = np.random.default_rng(0)
    gaps = 10 ** rng.uniform(-9, 0, (count, dim))
    return np.vstack([gaps, 1 - gaps, rng.random((count, dim))])


def assert_close(found, expected, tolerance=1e-7):
    assert abs(found - expected).max() < tolerance * abs(expected).max()


def space(sides, cells, degree):
    mesh = (IntervalMesh, RectangleMesh, BoxMesh)[len(sides) - 1](*cells, *sides)
    return FunctionSpace(mesh, "CG", degree)


def test_catalan():
    middle = Separable([1], [(1, [ONE])], 0.5)(np.array([[0.5]]))
    assert middle == pytest.approx(4 * 0.915965594177219 / np.pi**2, rel=1e-8)


@pytest.mark.parametrize("dim, s", [(1, 0.1), (1, 1), (2, 0.1), (2, 0.6)])
def test_unit_box(dim, s):
    x = points(dim)
    assert_close(Separable([1] * dim, [(1, [ONE] * dim)], s)(x), exact.unit_box(s, dim)(x))


def test_checkerboard():
    x = points(2) / 2 + [0.5, 0]
    truth = Separable([1, 1], [(1, [Jump(0.5, -1, 1)] * 2)], 0.2)
    assert_close(truth(x), exact.checkerboard(0.2, 2)(x))


@pytest.mark.parametrize("s", [0.1, 0.5, 1])
def test_eigenfunction_of_a_thin_anisotropic_box(s):
    sides, diffusion = np.array([3, 1e-4, 0.1]), np.array([1, 1e-6, 1e3])
    factors, x = [Wave(40, -0.5), Wave(2.5), Wave(0.5, -0.5)], points(3)
    truth = Separable(sides, [(2, factors)], s, [1, 2, 4, 5], diffusion, 7)
    height = 2 * (7 + diffusion @ (np.pi * np.array([40, 2.5, 0.5]) / sides) ** 2) ** -s
    assert_close(truth(x * sides), height * np.prod([f(y) for f, y in zip(factors, x.T)], axis=0))
    assert truth.norm == pytest.approx(height * np.sqrt(sides.prod() / 8), rel=1e-7)


def test_reaction_layer():
    x = points(1)
    expected = (1 - np.exp(-1e4 * x) - np.exp(-1e4 * (1 - x)))[:, 0] / 1e8
    assert_close(Separable([1], [(1, [ONE])], 1, reaction=1e8)(x), expected)


def test_wave_that_does_not_fit_the_ends():
    x, wave, k = points(1)[:, 0], Wave(17.3, 0.2), 17.3 * np.pi
    expected = (wave(x) - wave(0)) / k**2 + x * np.sin(k + 0.2 * np.pi) / k
    assert_close(Separable([1], [(1, [wave])], 1, [1])(x[:, None]), expected)


@pytest.mark.parametrize("reaction", [1e-6, 1e8])
def test_natural_all_round(reaction):
    x = points(2)
    truth = Separable([1, 1], [(1e-3, [ONE, ONE]), (1, [Wave(3), ONE])], 0.4, [], 1, reaction)
    wave = np.cos(3 * np.pi * x[:, 0]) * (reaction + 9 * np.pi**2) ** -0.4
    assert_close(truth(x), 1e-3 * reaction**-0.4 + wave)


@pytest.mark.parametrize("s", [0.1, 0.9])
def test_narrow_peak_against_its_sine_series(s):
    k, width = np.pi * np.arange(1, 25_000), 1e-4
    series = 2 * np.sqrt(2 * np.pi) * width * np.exp(-((k * width) ** 2) / 2) * np.sin(0.3 * k)
    x = 0.3 + np.outer([-0.3, 0.7], np.geomspace(1e-6, 1, 60)).reshape(-1, 1)
    assert_close(Separable([1], [(1, [Peak(0.3, width)])], s)(x), exact.sine_series(series, s)(x))


def test_peak_cut_by_a_natural_end():
    k, width, x = np.pi * (np.arange(400) + 0.5), 0.01, points(1)
    series = np.sqrt(2 * np.pi) * width * np.exp(-((k * width) ** 2) / 2)
    assert_close(Separable([1], [(1, [Peak(0, width)])], 0.5, [2])(x), np.cos(x * k) @ (series / k))


def test_refusals():
    with pytest.raises(ValueError, match="reaction positive"):
        Separable([1], [(1, [ONE])], 0.5, [])
    with pytest.raises(ValueError, match="2 factors"):
        Separable([1, 1], [(1, [ONE])], 0.5)


@pytest.mark.parametrize("dim, degree", [(1, 3), (2, 2), (3, 1)])
def test_error_that_lies_in_a_thin_layer(dim, degree):
    sides = [1, 1e-4, 0.1][:dim]
    truth = Separable(sides, [(1e8, [ONE] * dim)], 1, [2], 1e-4, 1e8)
    u = Function(space(sides, [3, 7, 2][:dim], degree)).assign(1)
    assert exact.true_error(u, truth) == pytest.approx(np.sqrt(np.prod(sides) / 2e6), rel=0.02)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_error_that_lies_in_a_narrow_peak(dim):
    # Without diffusion to speak of, u is f.
    sides, factors = [1, 1e-2, 3][:dim], [Peak(0.31, 1e-4)] * dim
    truth = Separable(sides, [(1, [ONE] * dim), (1, factors)], 0.5, [], 1e-18, 1)
    u = Function(space(sides, [2, 5, 1][:dim], 2)).assign(1)
    expected = np.sqrt(np.prod(sides) * (gamma(0.5) * 1e-4) ** dim)
    assert exact.true_error(u, truth) == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize("dim, degree", [(1, 1), (2, 3), (3, 2)])
def test_error_of_an_interpolant_on_a_graded_mesh(dim, degree):
    V = space([1] * dim, [5] * dim, degree)
    V.mesh().coordinates.dat.data[:] **= 3
    truth = Separable([1] * dim, [(np.pi**2, [SINE] + [ONE] * (dim - 1))], 1, [1, 2])
    u = Function(V).interpolate(SpatialCoordinate(V.mesh())[0])
    u.dat.data[:] = np.sin(np.pi * u.dat.data_ro)
    expected = exact.true_error(u, lambda x: np.sin(np.pi * x[:, 0]))
    assert exact.true_error(u, truth) == pytest.approx(expected, rel=0.02)


@pytest.mark.parallel(2)
def test_error_in_parallel():
    truth = Separable([1, 1], [(1, [Peak(0.5, 1e-3)] * 2)], 0.3)
    u = Function(space([1, 1], [4, 4], 1))
    assert exact.true_error(u, truth) == pytest.approx(truth.norm, rel=0.02)
