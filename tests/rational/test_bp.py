"""Bonito and Pasciak's scheme."""

import math

import numpy as np
import pytest
from helpers import floats
from hypothesis import given, settings

from firefrac.rational import BP, AccuracyError

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize(("s", "terms"), [(0.5, 61), (0.1, 165), (0.9, 165)])
def test_term_counts(s, terms):
    assert len(BP(s, 0.41)) == terms


def test_formula():
    s, kappa, lam = 0.3, 0.5, np.array([0.1, 1, 1e6])
    y = 2 * kappa * np.arange(-33, 16)[:, None]
    expected = 2 * kappa * math.sin(math.pi * s) / math.pi * np.exp(s * y) / (1 + np.exp(y) * lam)
    np.testing.assert_allclose(BP(s, kappa)(lam), expected.sum(axis=0), rtol=1e-14)


@pytest.mark.parametrize("s", [0.01, 0.99])
def test_extreme_powers(s):
    Q = BP(s, 0.3)
    assert (np.maximum(Q.reactions, Q.diffusions) == 1).all()
    assert Q(7.0) == pytest.approx(7.0**-s, rel=1e-6)
    assert Q.error(1) >= Q(math.inf)


@pytest.mark.parametrize(
    ("s", "error", "lambda0"),
    [(0.5, 1e-3, 2), (0.2, 1e-2, 1e-3), (0.8, 1e-4, 20), (0.5, 1e-5, 1e6), (0.5, 0.2, 1)],
)
def test_for_error_has_the_fewest_terms(s, error, lambda0):
    Q = BP.for_error(s, error, lambda0)
    assert Q.error(lambda0) <= error and Q == BP(s, Q.kappa)
    others = (BP(s, kappa) for kappa in Q.kappa * np.geomspace(1, 3, 150))
    assert all(other.error(lambda0) > error for other in others if len(other) < len(Q))


@settings(derandomize=True, deadline=None, database=None, max_examples=30)
@given(s=floats(0.1, 0.9), kappa=floats(0.3, 1), lambda0=floats(-8, 20).map(math.exp))
def test_for_error_is_no_finer_than_a_scheme_that_does(s, kappa, lambda0):
    known = BP(s, kappa)
    error = known.error(lambda0) * (1 + 1e-6)
    Q = BP.for_error(s, error, lambda0)
    assert Q.error(lambda0) <= error and len(Q) <= len(known)


def test_a_huge_error_gives_three_terms():
    assert len(BP.for_error(0.5, 1e300, 1)) == 3


@pytest.mark.parametrize(("s", "lambda0", "at_most"), [(0.01, 20, 5e-4), (0.5, 1, 2e-13)])
def test_what_is_reachable_is_delivered(s, lambda0, at_most):
    with pytest.raises(AccuracyError, match="can reach") as caught:
        BP.for_error(s, 1e-300, lambda0)
    reachable = caught.value.reachable
    assert BP.for_error(s, reachable, lambda0).error(lambda0) <= reachable <= at_most
    with pytest.raises(AccuracyError):
        BP.for_error(s, 0.999 * reachable, lambda0)


@pytest.mark.parametrize("kappa", [0, -1, 1e-5, 1e-300, 1e300, math.nan, math.inf, True, "1"])
def test_bad_kappa(kappa):
    with pytest.raises((TypeError, ValueError), match="kappa"):
        BP(0.5, kappa)


@pytest.mark.parametrize("s", [0, 1, -0.5, math.nan, True, "0.5"])
def test_bad_power(s):
    with pytest.raises((TypeError, ValueError), match="s must"):
        BP(s, 0.4)


@pytest.mark.parametrize("value", [0, -1, math.nan, math.inf, True, "1"])
def test_bad_request(value):
    with pytest.raises((TypeError, ValueError), match="error must"):
        BP.for_error(0.5, value, 1)
    with pytest.raises((TypeError, ValueError), match="lambda0 must"):
        BP.for_error(0.5, 1e-3, value)
