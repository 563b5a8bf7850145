"""A posterior that rounding spoils is mended, or says so."""

import numpy as np
import pytest
from eigen import space, whole
from firedrake import ConvergenceError
from helpers import accuracy_warnings
from oracle import Drawn, assert_accurate, conditioned, predict_by_products

from firefrac import MaternField


@pytest.mark.filterwarnings("ignore:Rounding may")  # which is only just not so
def test_solutions_are_corrected_at_a_high_contrast():
    assert_accurate(Drawn("interval", 129, 10))


@pytest.mark.parametrize("method, most", [("factors", 800), ("dense", 12)])
def test_a_noise_that_rounding_swamps_is_not_silent(method, most):
    drawn = Drawn("square", 300, varies=False, most=most)
    values = drawn.reading @ drawn.root @ np.random.default_rng(0).normal(size=drawn.root.shape[1])
    outcomes = set()
    for noise in abs(values).max() * np.logspace(-5, -11, 7):
        try:
            with accuracy_warnings() as warned:
                found = drawn.field.condition(
                    drawn.points, values, noise, method=method
                ).log_likelihood
        except ConvergenceError:
            warned = ["raise the noise"]
        outcomes.add(bool(warned))
        if warned:
            assert "raise the noise" in warned[0]
        else:
            exact = conditioned(drawn.root, drawn.reading, values, noise).log_likelihood
            assert found == pytest.approx(exact, abs=0.01)
    assert outcomes == {False, True}


def test_equations_that_rounding_defeats_raise():
    field, points = MaternField(space()[0], 1, 1), np.random.default_rng(0).random((30, 2))
    for method in ("factors", "dense", "lanczos"):
        with pytest.raises(ConvergenceError, match="raise the noise"):
            field.condition([*points, *points], np.arange(60) / 60, 1e-11, method=method)


def outcome(drawn, method):
    """Return whether a posterior of zeros, which hide a solve's error, is right, and is doubted."""
    values, A = np.zeros(len(drawn.points)), drawn.reading[:4]
    exact = conditioned(drawn.root, drawn.reading, values, drawn.noise)
    try:
        with accuracy_warnings() as warned:
            posterior = drawn.field.condition(drawn.points, values, drawn.noise, method=method)
            ratios = posterior.predict(drawn.points[:4])[1] / exact.variances(A)
            if method == "factors":
                ratios = [*ratios, *whole(posterior.variance()) / np.diag(exact.covariance)]
    except ConvergenceError:
        return False, True
    error = max(abs(posterior.log_likelihood - exact.log_likelihood), *abs(np.log(ratios)))
    return error <= 0.01, bool(warned)


@pytest.mark.parametrize("method", ["factors", "dense"])
def test_what_rounding_does_at_any_contrast_is_not_silent(method, monkeypatch):
    predict_by_products(monkeypatch)
    outcomes = {
        outcome(Drawn("square", 301, most=12, nu=5, contrast=contrast), method)
        for contrast in np.geomspace(3, 3000, 10)
    }
    assert (False, False) not in outcomes and {(True, False), (False, True)} <= outcomes


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("method", ["factors", "dense"])
def test_the_variance_at_an_exact_value_is_its_noise_s(method, monkeypatch):
    predict_by_products(monkeypatch)
    points = np.random.default_rng(0).random((40 if method == "factors" else 5, 2))
    posterior = MaternField(space(14)[0], 0.6, 0.5).condition(
        points, points[:, 0], 1e-5, method=method
    )
    np.testing.assert_allclose(posterior.predict(points)[1], 1e-10, rtol=1e-3)
