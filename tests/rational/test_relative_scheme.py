"""Relative approximation of a shifted inverse power on a finite interval."""

import math

import numpy as np
import pytest
from helpers import floats
from hypothesis import example, given, settings
from hypothesis import strategies as st

from firefrac.rational import AccuracyError, relative_scheme

pytestmark = pytest.mark.filterwarnings("error")


def sampled_errors(Q):
    fractions = np.sin(np.linspace(0, np.pi / 2, 5001)) ** 2
    lam = Q.lower * (Q.upper / Q.lower) ** fractions
    return Q(lam) * (lam**Q.s + Q.shift) - 1


def decades(low, high):
    return floats(low, high).map(lambda exponent: 10**exponent)


@settings(derandomize=True, deadline=None, database=None, max_examples=150)
@given(
    s=floats(0.01, 1) | decades(-15, -1).map(lambda gap: 1 - gap),
    shift=st.just(0) | decades(-8, 12),
    lower=decades(-12, 18),
    ratio=decades(0, 26.9) | decades(-12, 0).map(lambda gap: 1 + gap),
    rtol=decades(-11, -1),
)
@example(s=0.01, shift=1e12, lower=1, ratio=1e16, rtol=1e-11)
@example(s=0.999, shift=1e8, lower=1, ratio=1e16, rtol=1e-11)
@example(s=0.999, shift=1, lower=1, ratio=1 + 4e-9, rtol=1e-11)
def test_accuracy_and_signs(s, shift, lower, ratio, rtol):
    Q = relative_scheme(s, shift * lower**s, lower, lower * ratio, rtol)
    assert Q.relative_error <= rtol
    assert np.abs(sampled_errors(Q)).max() == pytest.approx(Q.relative_error, rel=1e-3, abs=5e-15)
    assert (Q.weights > 0).all() and (Q.diffusions > 0).all() and Q.constant >= 0


@pytest.mark.parametrize(
    ("s", "shift", "upper", "rtol"),
    [(0.5, 0, 1e8, 1e-4), (0.05, 3, 1e16, 1e-8), (0.999, 1e4, 1e8, 1e-9), (0.7, 1e6, 1e3, 1e-7)],
)
def test_fewest_terms(s, shift, upper, rtol):
    # Loosen rtol until a term just drops out.
    terms = len(relative_scheme(s, shift, 1, upper, rtol))
    low, high = rtol, 0.5
    while high > 1.01 * low:
        middle = math.sqrt(low * high)
        fewer = len(relative_scheme(s, shift, 1, upper, middle)) < terms
        low, high = (low, middle) if fewer else (middle, high)
    # By de la Vallée Poussin's theorem, nothing with one term less beats that scheme's least lobe.
    errors = sampled_errors(relative_scheme(s, shift, 1, upper, high))
    lobes = np.split(errors, 1 + np.nonzero(np.diff(errors > 0))[0])
    assert len(lobes) == 2 * terms
    assert min(np.abs(lobe).max() for lobe in lobes) > rtol


def test_power_one_is_exact():
    Q = relative_scheme(1, 3, 1, 1e16, 1e-11)
    assert len(Q) == 1 and Q.constant == 0 and Q(5) == pytest.approx(1 / 8, rel=1e-15)


def test_a_constant_is_enough_for_one_point():
    Q = relative_scheme(0.5, 1, 4, 4, 1e-11)
    assert len(Q) == 0 and Q(4) == pytest.approx(1 / 3, rel=1e-15)


def test_cached():
    assert relative_scheme(0.4, 1, 1, 1e4, 1e-6) is relative_scheme(0.4, 1, 1, 1e4, 1e-6)


def test_error_refuses_to_measure_the_wrong_function():
    with pytest.raises(TypeError, match="relative_error"):
        relative_scheme(0.5, 1, 1, 100, 1e-3).error(1)


def test_what_is_reachable_is_delivered():
    with pytest.raises(AccuracyError, match="rtol") as caught:
        relative_scheme(0.5, 1, 1, 1e8, 1e-15)
    reachable = caught.value.reachable
    assert relative_scheme(0.5, 1, 1, 1e8, reachable).relative_error <= reachable < 1e-11


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("s", 0),
        ("s", 1.5),
        ("shift", -1),
        ("shift", "1"),
        ("lower", 0),
        ("upper", 0.5),
        ("upper", 1e30),
        ("upper", math.inf),
        ("rtol", 0),
        ("rtol", 1),
        ("rtol", math.nan),
    ],
)
def test_bad_input(name, value):
    arguments = {"s": 0.5, "shift": 0, "lower": 1, "upper": 10, "rtol": 1e-3} | {name: value}
    with pytest.raises((TypeError, ValueError), match=f"^{name} must"):
        relative_scheme(**arguments)
