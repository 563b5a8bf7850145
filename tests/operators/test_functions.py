"""Any function of L."""

import numpy as np
import pytest
from eigen import Eigen, random, space, whole
from firedrake import Constant, Function, SpatialCoordinate, pi, sin
from helpers import floats
from hypothesis import given, settings
from hypothesis import strategies as st
from petsc4py import PETSc
from scipy.special import erfcx

from firefrac import AccuracyError, FractionalOperator
from firefrac.rational.poles import choose_poles, sample_points


def usual(t):
    return [
        lambda lam: np.exp(-t * lam**0.6),
        lambda lam: np.exp(-t * lam),
        lambda lam: erfcx(t * lam**0.8),  # the Mittag-Leffler function of order 1/2
        lambda lam: 1 / (lam**0.3 + t * lam**0.9),
        lambda lam: lam**0.5 + t * lam**1.5,
        np.log,
    ]


def assert_accurate(oracle, operator, functions, f):
    size = oracle.norm(oracle(np.ones_like, f))
    for g, found in zip(functions, operator.function(functions, f), strict=True):
        with np.errstate(divide="ignore"):
            values = abs(g(oracle.values))
        error = oracle.norm(whole(found) - oracle(g, f))
        assert error <= operator.rtol * size * values[np.isfinite(values)].max()


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("rtol", [1e-3, 1e-10])
def test_usual_functions(rtol):
    V, bc = space(16)
    oracle, operator = Eigen(V, [bc]), FractionalOperator(V, 0.123, bc, rtol=rtol)
    waves = [lambda lam: np.cos(0.2 * lam**0.5), lambda lam: np.exp(-2 * lam)]
    for f in (random(V, 0), Constant(1)):
        assert_accurate(oracle, operator, usual(0.01) + waves, f)


@settings(max_examples=12)
@given(
    grading=floats(1, 4),
    contrast=floats(0, 4),
    scale=floats(-6, 6),
    time=floats(-8, 1),
    rtol=st.sampled_from([1e-2, 1e-5]),
    seed=st.integers(0, 100),
)
def test_random_spectra(grading, contrast, scale, time, rtol, seed):
    V, bc = space(60, dim=1)
    x = V.mesh().coordinates.dat.data
    x[:] = (x ** (1 + (grading - 1) / 2)) * 10 ** (scale / 2)
    diffusion = random(V, seed, 0, contrast)
    diffusion.dat.data[:] = 10**diffusion.dat.data_ro
    oracle = Eigen(V, [bc], diffusion)
    operator, unit = FractionalOperator(V, 1, bc, diffusion=diffusion, rtol=rtol), oracle.values[0]
    functions = [lambda lam, g=g: g(lam / unit) for g in usual(10**time)]
    for f in (random(V, seed), Function(V).assign(1)):
        assert_accurate(oracle, operator, functions, f)


@pytest.mark.parallel([1, 2])
def test_constants_under_natural_conditions():
    V = space()[0]
    oracle, operator = Eigen(V), FractionalOperator(V, 0.5, rtol=1e-8)
    x = SpatialCoordinate(V.mesh())[0]
    assert_accurate(oracle, operator, usual(0.1)[:3] + [np.sqrt], 2 + x)
    assert_accurate(oracle, operator, [lambda lam: lam**-0.5], x - 0.5)
    for f in (2 + x, Function(V).assign(1)):
        with pytest.raises(ValueError, match="zero mean"):
            operator.function(np.log, f)


def test_many_times_take_the_solves_of_one():
    V, bc = space(16)
    operator, (x, y) = FractionalOperator(V, 1, bc, memory=0), SpatialCoordinate(V.mesh())
    f, times = Function(V).interpolate(sin(pi * x) * sin(pi * y)), np.linspace(0.01, 0.5, 50)
    functions, counts = [lambda lam, t=t: np.exp(-t * lam**0.5) for t in times], []
    PETSc.Log.begin()
    operator.function(np.log, f)
    # A solve that has raised in an earlier test would stop the main stage from counting.
    with PETSc.Log.Stage("many times"):
        for g in (functions[-1], functions):
            before = PETSc.Log.Event("KSPSolve").getPerfInfo()["count"]
            found = operator.function(g, f)
            counts.append(PETSc.Log.Event("KSPSolve").getPerfInfo()["count"] - before)
    assert 0 < counts[1] < 2 * counts[0]
    for t, u in zip(times, found):
        np.testing.assert_allclose(whole(u), np.exp(-t * pi * 2**0.5) * whole(f), atol=5e-3)


def test_the_poles_fit_what_they_say():
    points = sample_points(1, 1e5)
    poles = choose_poles(points, np.exp(-np.sqrt(points))[None], 1e-6)
    assert 10 < len(poles.shifts) < 40 and len(set(poles.shifts)) < 10
    assert poles.errors[0] > 0.1 and poles.errors.min() > 1e-6
    assert not len(choose_poles(points, np.ones((1, len(points))), 1e-12).shifts)


@pytest.mark.parallel([1, 2])
def test_edge_cases_and_refusals():
    V, bc = space()
    operator, f = FractionalOperator(V, 0.5, bc), random(V, 0)
    bc.zero(f)
    assert operator.function([], f) == []
    np.testing.assert_allclose(whole(operator.function(lambda lam: 3, f)), 3 * whole(f))
    assert not whole(operator.function(np.log, 0)).any()
    assert not whole(operator.function(lambda lam: np.exp(-1e9 * lam), f)).any()
    for g, error, words in (
        (lambda lam: lam < 100, AccuracyError, "jumps, swings"),
        (lambda lam: np.cos(1e3 * lam), AccuracyError, "jumps, swings"),
        (lambda lam: 1 / (lam - 100), AccuracyError, "jumps, swings"),
        (lambda lam: np.log(lam - 100), ValueError, "g must be finite"),
        (lambda lam: np.exp(1j * lam), TypeError, "real and imaginary"),
        (lambda lam: lam[:2], TypeError, "same shape"),
        (0.5, TypeError, "g must be a function"),
    ):
        with pytest.raises(error, match=words):
            operator.function(g, f)
    for n in (1, 2):
        V, bc = space(n)
        found = FractionalOperator(V, 0.5, bc).function(np.sqrt, 1)
        expected = Eigen(V, [bc])(np.sqrt, 1) if n > 1 else 0
        np.testing.assert_allclose(whole(found), expected, atol=1e-12)
