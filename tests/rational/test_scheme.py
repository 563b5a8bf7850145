"""Schemes from a user's coefficients, and the supremum of their error."""

import copy
import math
import pickle

import numpy as np
import pytest
from helpers import floats, run
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize_scalar

from firefrac.rational import BP, BURA, AccuracyError, Scheme, relative_scheme

pytestmark = pytest.mark.filterwarnings("error")

MAKERS = [
    lambda: Scheme(0.5, [1, -2], [1, 0], [3, 1], 0.25),
    lambda: BP(0.3, 0.5),
    lambda: BURA(0.3, 4, 2.0),
    lambda: relative_scheme(0.3, 1, 1, 100, 1e-3),
]


def brute_force(Q, lambda0):
    """Search log(lam) on a fine grid, in logarithms throughout, and polish the highest peaks."""
    with np.errstate(divide="ignore"):
        log_c, log_b = np.log(Q.reactions), np.log(Q.diffusions)

    def error(x):
        terms = np.exp(-np.logaddexp(log_c, log_b + np.asarray(x)[..., None]))
        return np.abs(np.exp(-Q.s * x) - Q.constant - terms @ Q.weights)

    offsets = [np.linspace(0, 1, 1000) ** 2, np.arange(1.05, 900, 0.1), [1e9]]
    x = math.log(lambda0) + np.concatenate(offsets)
    values = error(x)
    summits = 1 + np.nonzero((values[1:-1] > values[:-2]) & (values[1:-1] >= values[2:]))[0]
    polished = [
        -minimize_scalar(lambda t: -error(t), bounds=(x[i - 1], x[i + 1])).fun
        for i in summits[np.argsort(values[summits])[-10:]]
    ]
    return max([values.max(), *polished])


def test_terms_are_rescaled():
    Q = Scheme(0.5, [6, -1], [2, 0.5], [4, 0], constant=1)
    assert Q.weights.tolist() == [1.5, -2]
    assert Q.reactions.tolist() == [0.5, 1]
    assert Q.diffusions.tolist() == [1, 0]
    assert len(Q) == 2


def test_call_keeps_shapes_and_takes_infinity():
    Q = Scheme(0.5, [6, -1], [2, 0.5], [4, 0], constant=1)
    assert Q(1) == 0 and isinstance(Q(1), float)
    assert Q(math.inf) == -1
    assert Q([[1, math.inf]]).tolist() == [[0, -1]]
    assert Q(np.empty((0, 3))).shape == (0, 3)
    lam = np.geomspace(1, 1e9, 100_000)
    np.testing.assert_allclose(Q(lam), 6 / (2 + 4 * lam) - 1, atol=1e-15)


def test_no_terms():
    Q = Scheme(0.5, [], [], [], 0.25)
    assert Q and len(Q) == 0 and Q(7) == 0.25
    assert Q.error(1) == pytest.approx(0.75, rel=1e-14)
    assert Q.error(100) == pytest.approx(0.25, rel=1e-14)


@pytest.mark.parametrize("lambda0", [1e-12, 0.3, 1, 19.7, 1e18])
def test_the_inverse_is_exact(lambda0):
    assert Scheme(1, [1], [0], [1]).error(lambda0) == 0


@pytest.mark.parametrize("make", MAKERS)
def test_immutable_values(make):
    original = make()
    for Q in original, pickle.loads(pickle.dumps(original)), copy.deepcopy(original):
        assert Q == make() and hash(Q) == hash(make()) and len(repr(Q)) < 60
        assert Q != Scheme(Q.s, 2 * Q.weights, Q.reactions, Q.diffusions, Q.constant)
        for array in Q.weights, Q.reactions, Q.diffusions:
            with pytest.raises(ValueError):
                array[0] = 0
        with pytest.raises(AttributeError):
            Q.s = 0.1
        with pytest.raises(AttributeError):
            del Q.weights


def test_the_callers_arrays_stay_the_callers():
    weights = np.ones(1)
    Q = Scheme(0.5, weights, [1], [1])
    weights[0] = 2
    assert Q.weights[0] == 1


def test_accuracy_error_survives_pickling():
    error = pickle.loads(pickle.dumps(AccuracyError("too fine", 1e-3)))
    assert isinstance(error, ValueError) and str(error) == "too fine" and error.reachable == 1e-3


@pytest.mark.parametrize(
    ("make", "lambda0"),
    [
        (lambda: BP(0.5, 0.41), 2),
        (lambda: BP(0.01, 0.6), 1),
        (lambda: BP(0.99, 1.0), 1e-3),
        (lambda: BURA(0.1, 20, 5), 5),
        (lambda: BURA(0.5, 20, 5), 4.99),
        (lambda: BURA(0.5, 20, 5), 1e7),
    ],
)
def test_error_against_brute_force(make, lambda0):
    Q = make()
    assert Q.error(lambda0) == pytest.approx(brute_force(Q, lambda0), rel=1e-7, abs=1e-14)


def test_error_finds_a_peak_beyond_the_doubles():
    # The two terms cancel up to lam = 1e310, and differ most near 1e315.
    # It takes a process of its own, since loading a kernel flushes subnormal numbers to zero.
    script = (
        "from firefrac import Scheme; Q = Scheme(0.5, [5, -5], [1, 1], [1e-312, 1e-318])\n"
        "print(Q(1e308), Q.error(1))"
    )
    value, error = map(float, run("-c", script).split())
    assert abs(value) < 1e-3
    assert error == pytest.approx(5 * 999 / 1001, rel=1e-6)


COEFFICIENT = st.just(0.0) | floats(-30, 30).map(math.exp) | floats(-700, 0).map(math.exp)


@settings(derandomize=True, deadline=None, database=None, max_examples=80)
@given(
    s=floats(0.01, 1),
    terms=st.lists(st.tuples(floats(-3, 3), COEFFICIENT, st.booleans()), max_size=6),
    constant=floats(-1, 1),
    lambda0=floats(-5, 40).map(math.exp),
)
def test_error_of_any_coefficients(s, terms, constant, lambda0):
    reactions = [value if swap else 1 for _, value, swap in terms]
    diffusions = [1 if swap else value for _, value, swap in terms]
    Q = Scheme(s, [term[0] for term in terms], reactions, diffusions, constant)
    assert Q.error(lambda0) == pytest.approx(brute_force(Q, lambda0), rel=1e-8, abs=1e-11)


@pytest.mark.parametrize(
    ("change", "exception", "name"),
    [
        ({"s": 0}, ValueError, "s must"),
        ({"s": 1.5}, ValueError, "s must"),
        ({"s": math.nan}, ValueError, "s must"),
        ({"s": True}, TypeError, "s must"),
        ({"s": "0.5"}, TypeError, "s must"),
        ({"weights": [1, 2]}, ValueError, "same length"),
        ({"weights": 1}, ValueError, "weights"),
        ({"weights": [[1], [1, 2]]}, ValueError, "weights"),
        ({"weights": ["1"]}, TypeError, "weights"),
        ({"weights": [1j]}, TypeError, "weights"),
        ({"weights": [None]}, TypeError, "weights"),
        ({"weights": [math.inf]}, ValueError, "weights"),
        ({"weights": [1e300], "reactions": [0], "diffusions": [1e-300]}, ValueError, "weights"),
        ({"reactions": [-1]}, ValueError, "reactions"),
        ({"diffusions": [math.nan]}, ValueError, "diffusions"),
        ({"reactions": [0], "diffusions": [0]}, ValueError, "both 0"),
        ({"constant": math.inf}, ValueError, "constant"),
    ],
)
def test_bad_coefficients(change, exception, name):
    with pytest.raises(exception, match=name):
        Scheme(**({"s": 0.5, "weights": [1], "reactions": [1], "diffusions": [1]} | change))


@pytest.mark.parametrize("lambda0", [0, -1, math.inf, math.nan, True, "1", None, [1.0]])
def test_bad_lambda0(lambda0):
    with pytest.raises((TypeError, ValueError), match="lambda0"):
        Scheme(1, [1], [0], [1]).error(lambda0)
