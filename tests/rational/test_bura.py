"""The best uniform rational approximation."""

import math

import numpy as np
import pytest
from helpers import floats
from hypothesis import given, settings

from firefrac.rational import BURA, AccuracyError, bura

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize(
    ("s", "degree", "error"),
    [
        (0.25, 5, "2.7348e-03"),
        (0.5, 5, "2.6896e-04"),
        (0.75, 5, "2.8676e-05"),
        (0.25, 8, "4.4950e-04"),
        (0.5, 8, "2.0852e-05"),
        (0.75, 8, "1.2288e-06"),
    ],
)
def test_published_errors(s, degree, error):
    assert f"{BURA(s, degree, 1).error(1):.4e}" == error


@pytest.mark.parametrize(
    ("s", "degree"), [(0.01, 1), (0.01, 40), (0.1, 80), (0.5, 1), (0.5, 32), (0.9, 12), (0.99, 12)]
)
def test_equioscillation(s, degree):
    Q = BURA(s, degree, 1)
    assert len(Q) == Q.degree == degree
    assert min(Q.weights.min(), Q.reactions.min(), Q.diffusions.min(), Q.constant) > 0
    lam = np.append(np.exp(np.linspace(0, 26.5, 60_000) ** 2), math.inf)
    errors = lam**-s - Q(lam)
    lobes = np.split(errors, 1 + np.nonzero(np.diff(errors > 0))[0])
    assert len(lobes) == 2 * degree + 2
    np.testing.assert_allclose([np.abs(lobe).max() for lobe in lobes], Q.error(1), rtol=1e-3)


@pytest.mark.parametrize("lambda0", [1e-12, 0.3, 2 * math.pi**2, 1e18])
@pytest.mark.parametrize("s", [0.01, 0.5, 0.99])
def test_scaling(s, lambda0):
    Q, unit = BURA(s, 7, lambda0), BURA(s, 7, 1)
    lam = np.geomspace(1, 1e30, 50)
    assert Q.lambda0 == lambda0
    np.testing.assert_allclose(Q(lambda0 * lam), lambda0**-s * unit(lam), rtol=1e-13)
    assert Q.error(lambda0) * lambda0**s == pytest.approx(unit.error(1), rel=1e-6)


@settings(derandomize=True, deadline=None, database=None, max_examples=40)
@given(s=floats(0.08, 0.999), digits=floats(0, 10), decades=floats(-12, 18))
def test_for_error_has_the_least_degree(s, digits, decades):
    lambda0 = 10**decades
    error = 10**-digits * lambda0**-s
    Q = BURA.for_error(s, error, lambda0)
    assert Q.error(lambda0) <= error
    assert Q.degree == 1 or BURA(s, Q.degree - 1, lambda0).error(lambda0) > error
    assert BURA.for_error(s, Q.error(lambda0), lambda0) == Q


def test_a_huge_error_gives_one_term():
    assert BURA.for_error(0.5, 1e308, 1e18).degree == 1


@pytest.mark.parametrize("s", [1 - 1e-6, 1 - 1e-12, 1 - 1e-14, 1 - 2**-53])
def test_the_error_vanishes_towards_power_one(s):
    assert BURA(s, 1, 3).error(3) <= 0.1 * (1 - s) + 1e-14


def test_one_term_is_a_single_stair_towards_power_zero():
    # A step with 4 alternations on a fall from 1 to 0 has the error 1/4.
    assert BURA(0.001, 1, 1).error(1) == pytest.approx(0.25, rel=0.01)


@pytest.mark.parametrize(
    ("s", "lambda0", "at_most"),
    [(0.01, 1, 5e-4), (0.01, 1e18, 7e-4), (0.1, 1e-12, 2e-11), (0.5, 20, 2e-11), (0.99, 1, 2e-11)],
)
def test_what_is_reachable_is_delivered(s, lambda0, at_most):
    with pytest.raises(AccuracyError, match="can reach") as caught:
        BURA.for_error(s, 1e-300, lambda0)
    reachable = caught.value.reachable
    Q = BURA.for_error(s, reachable, lambda0)
    assert Q.error(lambda0) == reachable <= at_most * lambda0**-s
    with pytest.raises(AccuracyError):
        BURA.for_error(s, 0.999 * reachable, lambda0)
    for degree in Q.degree + 1, 10**9:
        with pytest.raises(AccuracyError, match="degree") as caught:
            BURA(s, degree, lambda0)
        assert caught.value.reachable == reachable


@pytest.mark.parametrize("s", [9e-4, 1e-300])
def test_a_power_too_small_for_one_pole(s):
    with pytest.raises(AccuracyError, match="larger s") as caught:
        BURA.for_error(s, 0.5, 1)
    assert caught.value.reachable == math.inf


def test_results_do_not_depend_on_earlier_calls():
    bura._best.cache_clear()
    cold = BURA(0.37, 12, 2)
    bura._best.cache_clear()
    for degree in 11, 13:
        BURA(0.37, degree, 5)
    assert BURA(0.37, 12, 2) == cold


def test_the_final_check_rejects_wrong_coefficients(monkeypatch):
    best = bura._best(0.5, 8)
    wrong = best._replace(steps=best.steps._replace(poles=best.steps.poles + 1e-6))
    monkeypatch.setattr(bura, "_best", lambda s, degree: wrong)
    with pytest.raises(ArithmeticError, match="final check"):
        BURA(0.5, 8, 1)


@pytest.mark.parametrize("degree", [0, -1, 2.5, 3.0, math.nan, True, "3", None])
def test_bad_degree(degree):
    with pytest.raises((TypeError, ValueError), match="degree must"):
        BURA(0.5, degree, 1)


@pytest.mark.parametrize("value", [0, -1, math.nan, math.inf, 10**400, True, "1"])
def test_bad_numbers(value):
    for name in "s", "error", "lambda0":
        with pytest.raises((TypeError, ValueError), match=f"^{name} must"):
            BURA.for_error(**({"s": 0.5, "error": 1e-3, "lambda0": 1} | {name: value}))
    with pytest.raises((TypeError, ValueError), match="lambda0 must"):
        BURA(0.5, 3, value)


def test_numpy_numbers_are_accepted():
    assert BURA(np.float32(0.5), np.int64(3), np.array(2.0)) == BURA(0.5, 3, 2)
