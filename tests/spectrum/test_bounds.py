import math

import gmsh
import numpy as np
import pytest
from firedrake import DirichletBC, FunctionSpace, SpatialCoordinate, conditional
from helpers import Dense, floats, zero_bc
from hypothesis import given
from scipy.optimize import brentq
from scipy.special import j0, y0
from studies.cases import PHYSICS
from studies.domains import box, from_gmsh, l_shape, slit

from firefrac import FractionalProblem, solve
from firefrac.spectrum import bounds
from firefrac.spectrum.nonconforming import regular_constant


def assert_sharp(problem, eigenvalue):
    assert 0.7 <= problem.lambda0 / eigenvalue <= 1


def test_interpolation_constants_are_the_published_ones():
    assert regular_constant(1) == pytest.approx(1.01 / math.pi**2)
    assert math.sqrt(regular_constant(2) / 1.01) == pytest.approx(0.1893, abs=3e-4)  # Liu, 2015
    assert math.sqrt(regular_constant(3)) < 0.3804


@given(angle=floats(0, 3), thinness=floats(0, 4), scale=floats(-7, 5))
def test_turned_thin_rectangles(angle, thinness, scale):
    mesh, sides = box(2, 3), 10**scale * np.array([1, 10**-thinness])
    turn = np.array([[math.cos(angle), math.sin(angle)], [-math.sin(angle), math.cos(angle)]])
    mesh.coordinates.dat.data[:] = (mesh.coordinates.dat.data_ro * sides) @ turn
    assert_sharp(zero_bc(mesh, 1, 0.5), math.pi**2 * np.sum(sides**-2))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("scale", [1, 1e-6])
def test_corners(scale):
    # The values are those of Trefethen and Betcke, 2006, and of Blum and Rannacher, 1990.
    for mesh, eigenvalue in ((l_shape(1), 9.6397238440219), (slit(1), 8.3713297112)):
        mesh.coordinates.dat.data[:] *= scale
        assert_sharp(zero_bc(mesh, 1, 0.5), eigenvalue / scale**2)


@pytest.mark.parametrize("inner, size", [(0, 0.1), (0.3, 0.08), (0.95, 0.05)])
def test_discs_and_rings(inner, size):
    def build():
        occ = gmsh.model.occ
        disc = occ.addDisk(0, 0, 0, 1, 1)
        if inner:
            occ.cut([(2, disc)], [(2, occ.addDisk(0, 0, 0, inner, inner))])

    root = 2.404825557695773
    if inner:
        guess = math.pi / (1 - inner)
        root = brentq(
            lambda k: j0(k * inner) * y0(k) - j0(k) * y0(k * inner), 0.8 * guess, 1.1 * guess
        )
    assert_sharp(
        zero_bc(from_gmsh(build, size), 1, 0.5), 1.005 * root**2
    )  # the polygon is a little smaller


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_other_operators(dim):
    mesh, point = box(dim, 2), np.full((1, dim), 0.3)
    for name in ("layers", "graded", "anisotropic", "robin"):
        physics = PHYSICS[name](dim)  # the data is the first eigenfunction
        assert_sharp(
            physics.problem(mesh, 1, 0.5), (physics.truth(0)(point) / physics.truth(1)(point))[0]
        )
    assert_sharp(PHYSICS["neumann"](dim).problem(mesh, 1, 0.5), math.pi**2)
    assert_sharp(PHYSICS["mixed"](dim).problem(mesh, 1, 0.5), dim * math.pi**2 / 4)


@pytest.mark.parametrize("strength", [1e-6, 1, 1e4])
def test_reaction_on_a_part(strength):
    def reaction(mesh):
        return conditional(SpatialCoordinate(mesh)[0] < 0.25, strength, 0)

    def mismatch(lam):
        inside = math.sqrt(strength - lam)
        return inside * math.tanh(inside / 4) - math.sqrt(lam) * math.tan(0.75 * math.sqrt(lam))

    mesh, top = box(2, 4), min(strength, (math.pi / 1.5) ** 2)
    problem = FractionalProblem(FunctionSpace(mesh, "CG", 1), 1, 0.5, reaction=reaction(mesh))
    assert_sharp(problem, brentq(mismatch, 0, top * (1 - 1e-9), xtol=1e-18))


def test_is_computed_once_and_only_when_needed(monkeypatch):
    calls, sharp = [], bounds._sharp_bound
    monkeypatch.setattr(bounds, "_sharp_bound", lambda operator: calls.append(1) or sharp(operator))
    large = zero_bc(l_shape(64), 1, 0.5)
    solve(large, estimator=None)
    assert not calls
    problem = zero_bc(l_shape(2), 1, 0.5)
    assert problem.lambda0 == problem.lambda0
    solve(problem, estimator=None)
    assert len(calls) == 1


def test_large_mesh_with_natural_boundaries():
    V = FunctionSpace(box(2, 110), "CG", 1)
    solution = solve(FractionalProblem(V, 1, 0.5, DirichletBC(V, 0, 1)), estimator=None)
    assert 0.3 < solution.scheme.lambda0 / (math.pi**2 / 4) <= 1


def test_given_lambda0():
    mesh = l_shape(4)
    problem = zero_bc(mesh, 1, 0.5, lambda0=9.6)
    assert problem.lambda0 == 9.6
    with pytest.raises(ValueError, match="lambda0=.* is too high"):
        zero_bc(mesh, 1, 0.5, lambda0=1.01 * Dense(problem.V, problem.bcs).values[0])
