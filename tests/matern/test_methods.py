"""Conditioning by products with the covariance, and the choice of a method."""

import numpy as np
import pytest
from eigen import space, whole
from firedrake import COMM_SELF, ConvergenceError, FunctionSpace, UnitSquareMesh
from helpers import accuracy_warnings, floats
from hypothesis import given, strategies
from oracle import Drawn, assert_accurate, predict_by_products
from studies.domains import box

from firefrac import MaternField, fit_matern
from firefrac.matern import products, system, tridiagonal, vecchia
from firefrac.matern.covariance import Covariance
from firefrac.matern.methods import quickest
from firefrac.matern.tridiagonal import function_times

SEEDS = strategies.integers(0, 10**6)


def survey(count, noise=0.05):
    rng = np.random.default_rng(0)
    points = rng.random((count, 2))
    return points, 3 + np.sin(5 * points[:, 0]) + noise * rng.normal(size=count), noise


@pytest.fixture
def counted(monkeypatch):
    """A list with an entry for each product with a covariance."""
    calls, times = [], Covariance.times
    monkeypatch.setattr(Covariance, "times", lambda *given: calls.append(0) or times(*given))
    return calls


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "kind, varies", [("cube", False), ("quadratic L", True), ("prisms", True), ("sphere", False)]
)
def test_products_agree_with_dense_algebra(kind, varies, monkeypatch):
    predict_by_products(monkeypatch)
    assert_accurate(Drawn(kind, 301, varies=varies, most=12), "dense")


@pytest.mark.parallel([1, 2])
def test_a_random_likelihood_is_within_its_stated_error(counted, monkeypatch):
    data, ones = survey(1500), np.ones(1500)
    fields = [MaternField(V, 1, 0.5, seed=2) for V in [space(20)[0]] * 2]
    exact = fields[0].condition(*data, ones, method="factors")
    with accuracy_warnings() as warned:
        found = fields[1].condition(*data, ones, method="lanczos")
    error = found.log_likelihood_error
    assert not warned and f"{found.log_likelihood:.2f} ± {error:.2g}" in str(found)
    assert abs(found.log_likelihood - exact.log_likelihood) < 3 * error < 6
    assert len(counted) < 250 and exact.log_likelihood_error == 0
    np.testing.assert_allclose(found.coefficients, exact.coefficients, atol=1e-4)
    np.testing.assert_allclose(whole(found.mean), whole(exact.mean), atol=1e-4)
    np.testing.assert_allclose(whole(found.sample()), whole(exact.sample()), atol=1e-4)
    monkeypatch.setattr(system, "memory_per_rank", lambda comm: 1e3)
    np.testing.assert_allclose(found.predict([[0.3, 0.6]]), exact.predict([[0.3, 0.6]]), rtol=1e-3)


@pytest.mark.parallel([1, 2])
def test_a_random_likelihood_is_smooth_and_the_same_on_any_ranks(monkeypatch):
    monkeypatch.setattr(products, "SAMPLES", 60)
    monkeypatch.setattr(products, "PROBES", 3)

    def likelihood(mesh, length):
        field = MaternField(FunctionSpace(mesh, "CG", 1), 1, length)
        return field.condition(*survey(300), method="lanczos").log_likelihood

    mesh, lengths = UnitSquareMesh(10, 10), np.linspace(0.6, 0.7, 5)
    found = [likelihood(mesh, length) for length in lengths]
    assert abs(np.polynomial.Polynomial.fit(lengths, found, 3)(lengths) - found).max() < 1e-3
    assert likelihood(UnitSquareMesh(10, 10, comm=COMM_SELF), 0.6) == pytest.approx(
        found[0], abs=0.01
    )


def test_the_default_is_exact_unless_that_takes_far_longer(monkeypatch):
    monkeypatch.setattr(system, "memory_per_rank", lambda comm: 1e12)
    V = FunctionSpace(box(3, 26), "CG", 1)
    whole_power, fraction, higher = (MaternField(V, nu, 0.5).covariance for nu in (0.5, 1, 5.2))
    assert [quickest(whole_power, count, 1e-6) for count in (5, 500)] == ["dense", "factors"]
    assert [quickest(fraction, count, 1e-6) for count in (200, 10**5)] == ["dense", "factors"]
    monkeypatch.setattr(system, "memory_per_rank", lambda comm: 1e9)
    assert [quickest(higher, count, 1e-6) for count in (3000, 10**4)] == ["dense", "lanczos"]


@pytest.mark.parallel([1, 2])
def test_without_room_for_factors_it_says_that_the_likelihood_is_random(monkeypatch):
    data, V = survey(200), space(8)[0]
    exact = fit_matern(V, *data[:2], 1, 0.8, 2, verbose=False)
    for module in (system, products):
        monkeypatch.setattr(module, "memory_per_rank", lambda comm: 1e3)
    monkeypatch.setattr(products, "SAMPLES", 50)
    monkeypatch.setattr(products, "PROBES", 2)
    monkeypatch.setattr(vecchia, "NEIGHBOURS", 15)
    with accuracy_warnings() as warned:
        fit = fit_matern(V, *data[:2], 1, 0.8, 2, verbose=False)
    assert fit.method == "lanczos" and len(warned) == 1 and "random estimate" in warned[0]
    error = exact.standard_errors["noise"]
    assert fit.parameters["noise"] == pytest.approx(exact.parameters["noise"], abs=error)
    assert fit.standard_errors["noise"] == pytest.approx(error, rel=0.1)
    for method in ("dense", "factors"):
        with pytest.raises(MemoryError):
            fit.field.condition(*data, method=method)
    with pytest.raises(MemoryError, match="variance of samples"):
        fit.variance()


def test_predictions_take_products_only_for_a_few_points(counted):
    field, (points, *data) = MaternField(space(30)[0], 1.4, 0.5), survey(5)
    exact = field.condition(points, *data, method="factors")
    found, others = field.condition(points, *data, method="dense"), survey(40)[0][::-1]
    for count, taken in ((1, 2), (40, 0)):
        counted.clear()
        np.testing.assert_allclose(
            found.predict(others[:count]), exact.predict(others[:count]), 0.01
        )
        assert len(counted) == taken
    np.testing.assert_allclose(whole(found.variance(1e-7)), whole(exact.variance(1e-7)), 1e-6)


def test_rough_variances_leave_predictions_as_they_are():
    field, points = MaternField(space(14)[0], 0.5, 0.5), survey(40)[0]
    exact, found = (field.condition(*survey(5), method=name) for name in ("factors", "dense"))
    assert abs(whole(found.variance(0.1)) / whole(exact.variance()) - 1).max() > 0.01
    np.testing.assert_allclose(found.predict(points), exact.predict(points), 0.01)


def test_a_random_search_says_so_though_its_result_is_exact(monkeypatch):
    monkeypatch.setattr("firefrac.matern.fitting.quickest", lambda *given: "lanczos")
    monkeypatch.setattr(products, "SAMPLES", 20)
    monkeypatch.setattr(products, "PROBES", 2)
    with accuracy_warnings() as warned:
        fit = fit_matern(space(8)[0], *survey(60)[:2], 1, 0.8, 2, verbose=False)
    assert fit.method == "factors" and len(warned) == 1 and "random estimate" in warned[0]


def test_an_unknown_method_is_refused():
    for method in ("cholesky", ["dense"], 1):
        with pytest.raises(ValueError, match='method must be "factors", "dense", "lanczos" or'):
            MaternField(space()[0], 1, 1).condition(*survey(3), method=method)


@given(SEEDS, strategies.integers(1, 60), floats(0, 3))
def test_lanczos_gives_a_function_of_a_matrix(seed, size, decades):
    rng = np.random.default_rng(seed)
    axes, values = (
        np.linalg.qr(rng.normal(size=(size, size)))[0],
        10 ** rng.uniform(0, decades, size),
    )
    start, matrix = rng.normal(size=size), axes * values @ axes.T
    for f in (np.log, np.reciprocal):
        found = function_times(f, matrix.dot, start, 1e-8, COMM_SELF)
        np.testing.assert_allclose(found, axes * f(values) @ axes.T @ start, atol=1e-6)
    assert not function_times(np.log, matrix.dot, 0 * start, 1e-8, COMM_SELF).any()


def test_lanczos_raises_if_it_cannot_converge(monkeypatch):
    with pytest.raises(ConvergenceError, match="rounding"):
        function_times(np.log, np.diag([1.0, -1, 2]).dot, np.ones(3), 1e-8, COMM_SELF)
    monkeypatch.setattr(tridiagonal, "MOST_STEPS", 2)
    with pytest.raises(ConvergenceError, match="2 steps"):
        function_times(np.log, np.diag([1.0, 5, 2]).dot, np.ones(3), 1e-8, COMM_SELF)


@given(SEEDS, strategies.integers(1, 41), strategies.integers(1, 3))
def test_vecchia_s_root_is_exact_if_all_earlier_points_are_neighbours(seed, count, dim):
    rng = np.random.default_rng(seed)
    points, samples = rng.integers(4, size=(count, dim)) / 4, 10 * rng.normal(size=(count, 30))
    root = vecchia.inverse_root(points, samples).toarray()
    covariance = np.eye(count) + samples @ samples.T / 30
    np.testing.assert_allclose(root.T @ covariance @ root, np.eye(count), atol=1e-9)
    assert -2 * np.log(root.diagonal()).sum() == pytest.approx(np.linalg.slogdet(covariance)[1])
