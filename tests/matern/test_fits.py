"""Fits, against the maximum of a dense likelihood with Matérn's own kernel."""

import numpy as np
import pytest
from firedrake import FunctionSpace, IntervalMesh
from helpers import accuracy_warnings
from hypothesis import given, settings, strategies
from scipy.optimize import minimize
from scipy.stats import multivariate_normal
from studies.gaussian import drawn_values, kernel

from firefrac import fit_matern
from firefrac.matern.maximising import polished, searched

TRUTH = {"nu": 1.7, "correlation_length": 150.0, "sigma": 0.02, "noise": 0.002}


def data(cells=1000, count=120):
    rng = np.random.default_rng(5)
    points = rng.uniform(0, 1000, (count, 1))
    V = FunctionSpace(IntervalMesh(cells, -400, 1400), "CG", 1)
    return V, points, drawn_values(rng, points, TRUTH)


def dense_fit(points, values, names):
    def cost(x):
        *of_field, noise = (TRUTH | dict(zip(names, np.exp(x)))).values()
        among = kernel(points, points, *of_field) + noise**2 * np.eye(len(points))
        return -multivariate_normal(cov=among).logpdf(values)

    start = np.log([TRUTH[name] for name in names])
    x = minimize(cost, start, method="Nelder-Mead", options={"xatol": 1e-3}).x
    steps = 0.01 * np.eye(len(x))
    hessian = [
        [cost(x + h + k) - cost(x + h - k) - cost(x - h + k) + cost(x - h - k) for h in steps]
        for k in steps
    ]
    return np.exp(x), np.exp(x) * np.sqrt(np.diag(np.linalg.inv(np.array(hessian) / 4e-4)))


@pytest.mark.parametrize("names", [list(TRUTH), ["correlation_length", "sigma"]], ids="-".join)
def test_estimates_and_errors_are_those_of_the_dense_likelihood(names, caplog):
    assert_fitted(names, caplog)


@pytest.mark.parallel([1, 2])
def test_all_ranks_follow_the_search(caplog):
    assert_fitted(["noise"], caplog)


def assert_fitted(names, caplog):
    V, points, values = data()
    with accuracy_warnings() as warned, caplog.at_level("INFO", "firefrac"):
        fit = fit_matern(V, points, values, **TRUTH | dict.fromkeys(names), seed=1)
    assert not warned and ("log-likelihood" in caplog.text) == (V.comm.rank == 0)
    for name, best, error in zip(names, *dense_fit(points, values, names)):
        assert fit.parameters[name] == pytest.approx(best, abs=0.1 * error)
        assert fit.standard_errors[name] == pytest.approx(error, rel=0.1)
    for name in TRUTH.keys() - names:
        assert (fit.parameters[name], fit.standard_errors[name]) == (TRUTH[name], 0)
    again = fit.field.condition(points, values, fit.parameters["noise"])
    assert again.log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-9)


def test_it_says_what_the_data_or_the_mesh_cannot_tell():
    V, points, values = data(20)
    white = np.random.default_rng(0).normal(size=len(points))
    with accuracy_warnings() as warned:
        fit = fit_matern(V, points, white, 1.5, covariates=np.ones(len(points)), verbose=False)
    assert any("cannot tell" in text and "sigma" in text for text in warned)
    assert fit.parameters["noise"] == pytest.approx(white.std(), rel=0.02)
    assert fit.standard_errors["noise"] == pytest.approx(white.std() / np.sqrt(240), rel=0.2)
    with accuracy_warnings() as warned:
        fit_matern(V, points, values, 1.5, verbose=False)
    assert sum("cannot resolve" in text for text in warned) == 1


@pytest.mark.parallel([1, 2])
def test_bad_input_is_raised_on_all_ranks():
    V, points, values = data(20)
    for arguments, options, message in [
        ((points[:4], values[:4]), {}, "only 4 rows"),
        ((points, 0 * values + 3), {"covariates": np.ones(len(points))}, "nothing is left"),
        ((points, values), {"nu": -1}, "nu must be greater than 0"),
        ((points, values), {"noise": 0}, "noise must be greater than 0"),
        ((points, values), {"robbin": "damp"}, "robbin"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            fit_matern(V, *arguments, **options)


@settings(max_examples=10)
@given(strategies.integers(0, 10**6), strategies.integers(1, 3))
def test_the_peak_of_a_narrow_ridge_is_found(seed, size):
    rng = np.random.default_rng(seed)
    axes, top = np.linalg.qr(rng.normal(size=(size, size)))[0], rng.uniform(-1, 1, size)
    curvature = axes * 10 ** rng.uniform(0.5, 4, size) @ axes.T

    def objective(x):
        return np.array([-(x - top) @ curvature @ (x - top) / 2, x.sum()])

    bounds = np.array([[-3.0, 3.0]] * size)
    peak = polished(objective, searched(objective, np.zeros(size), bounds), bounds)
    assert peak.converged and peak.values[0] > -1e-6
    np.testing.assert_allclose(peak.covariance @ curvature, np.eye(size), atol=1e-6)
    np.testing.assert_allclose(peak.slopes[1], 1)


def test_a_peak_beside_values_that_are_lost_is_kept_but_doubted():
    def objective(x):
        return np.array([-(x @ x) if x[0] < 0.01 else -np.inf, 0])

    peak = polished(objective, np.array([0, 0.1]), np.array([[-3.0, 3.0]] * 2))
    assert not peak.converged and not peak.free.any() and peak.x.tolist() == [0, 0.1]


def test_a_peak_that_is_far_from_a_parabola_takes_several_steps():
    def objective(x):
        return np.array([30 * (x[0] - np.exp(x[0])), 0])

    peak = polished(objective, np.array([1.2]), np.array([[-3.0, 3.0]]))
    assert peak.converged and abs(peak.x[0]) < 0.01
    assert peak.covariance[0, 0] == pytest.approx(1 / 30, rel=0.1)


def test_a_flat_direction_has_a_huge_error():
    peak = polished(lambda x: np.array([-(x[0] ** 2), 0]), np.zeros(2), np.array([[-3.0, 3.0]] * 2))
    assert peak.covariance[0, 0] == pytest.approx(0.5) and 100 < peak.covariance[1, 1] < np.inf
