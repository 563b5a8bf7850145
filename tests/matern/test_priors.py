"""``MaternField`` as one of Firedrake's covariance operators."""

from math import gamma, pi

import numpy as np
import pytest
from eigen import Eigen, from_whole, random, space, whole
from firedrake import Cofunction, Function, SpatialCoordinate
from firedrake.adjoint import CovarianceMat, MixedCovarianceOperator, WhiteNoiseGenerator
from firedrake.adjoint.covariance_operator import CovarianceOperatorBase
from helpers import run

from firefrac import MaternField

pytestmark = pytest.mark.filterwarnings("ignore:correlation_length")


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("nu, held", [(0.7, False), (2, True)])
def test_agrees_with_the_dense_covariance(nu, held):
    V, bc = space()
    bcs, kappa_squared = [bc] * held, 8 * nu / 0.6**2
    field, oracle = MaternField(V, nu, 0.6, 3, bcs=bcs, rtol=1e-9), Eigen(V, bcs, 1, kappa_squared)
    assert isinstance(field, CovarianceOperatorBase) and field.function_space() == V
    variance = 9 * gamma(nu + 1) / gamma(nu) * 4 * pi * kappa_squared**nu
    x, load = random(V, 0), random(V.dual(), 1)

    into = Function(V)
    assert field.apply_action(load, tensor=into) is into
    assert oracle.error(into, variance * oracle(lambda lam: lam ** -(nu + 1), load)) < 1e-8
    inverse = oracle.mass @ oracle(lambda lam: lam ** (nu + 1), x) / variance
    assert oracle.error(field.apply_inverse(x, tensor=Cofunction(V.dual())), inverse) < 1e-8
    assert field.norm(x) == pytest.approx(inverse @ whole(x), rel=1e-8)
    for noise in (x, load):
        root = oracle(lambda lam: (variance * lam ** -(nu + 1)) ** 0.5, noise)
        assert oracle.error(field.sample(noise=noise), root) < 1e-8


@pytest.mark.parallel([1, 2])
def test_all_methods_speak_of_one_covariance_if_the_length_varies():
    V, bc = space(12, dim=1)
    field = MaternField(V, 0.8, 0.3 + SpatialCoordinate(V.mesh())[0] / 2, bcs=bc, rtol=1e-9)
    oracle, load = Eigen(V, [bc]), random(V.dual(), 0)
    # Any orthonormal basis, with independent normals as its coefficients, makes white noise.
    root = np.array([whole(field.sample(noise=from_whole(V, mode))) for mode in oracle.modes.T])
    x = field.apply_action(load)
    assert oracle.error(x, root.T @ root @ whole(load)) < 1e-8
    free = oracle.free
    np.testing.assert_allclose(whole(field.apply_inverse(x))[free], whole(load)[free], atol=1e-6)
    assert field.norm(x) == pytest.approx(whole(x) @ whole(load), rel=1e-7)


@pytest.mark.parallel([1, 2])
def test_serves_firedrake_s_own_classes():
    V = space()[0]
    field, twin = (MaternField(V, 1, 0.6, seed=3) for _ in range(2))
    drawn = field.sample(rng=field.rng())
    noise = WhiteNoiseGenerator(V, seed=3).sample()
    np.testing.assert_allclose(whole(drawn), whole(twin.sample(noise=noise)))
    np.testing.assert_allclose(whole(field.sample()), whole(twin.sample(tensor=Function(V))))

    product = Function(V)
    with noise.dat.vec_ro as x, product.dat.vec_wo as y:
        CovarianceMat(field).mult(x, y)
    np.testing.assert_allclose(whole(product), whole(twin.apply_action(noise)))

    both = MixedCovarianceOperator(V * V, [field, twin])
    pair = both.sample()
    assert both.norm(pair) == pytest.approx(sum(map(field.norm, pair.subfunctions)), rel=1e-6)
    again = both.apply_action(both.apply_inverse(pair))
    for found, expected in zip(again.subfunctions, pair.subfunctions):
        np.testing.assert_allclose(whole(found), whole(expected), atol=1e-3)


def test_bad_input():
    V, other = space()[0], space()[0]
    field = MaternField(V, 1, 0.6)
    for call, error, words in (
        (lambda: field.sample(noise=np.ones(49)), TypeError, "noise must be"),
        (lambda: field.sample(noise=Function(other)), ValueError, "noise is on another"),
        (lambda: field.sample(noise=Function(V), rng=field.rng()), TypeError, "rng"),
        (lambda: field.sample(rng=np.random.default_rng()), TypeError, "rng"),
        (lambda: field.sample(tensor=Function(other)), ValueError, "tensor"),
        (lambda: field.apply_action(Function(V)), TypeError, "x must be a Cofunction"),
        (lambda: field.apply_inverse(Cofunction(V.dual())), TypeError, "x must be a Function"),
        (lambda: field.norm(Function(V).assign(np.nan)), ValueError, "x must be finite"),
    ):
        with pytest.raises(error, match=words):
            call()


def test_importing_firefrac_keeps_the_tape():
    script = """
import firedrake, pyadjoint
pyadjoint.set_working_tape(tape := pyadjoint.Tape())
import firefrac
print(pyadjoint.get_working_tape() is tape)
"""
    assert run("-c", script).strip() == "True"
