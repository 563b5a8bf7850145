"""What the cells hide of a coefficient, and of the mean of f."""

import pytest
from firedrake import (
    Constant,
    Function,
    FunctionSpace,
    SpatialCoordinate,
    assemble,
    conditional,
    cos,
    pi,
)
from helpers import state, zero_bc
from studies.domains import box

from firefrac import FractionalProblem


def checked(mesh, diffusion):
    return state(zero_bc(mesh, 1, 0.5, diffusion=diffusion)).operator.diffusion


@pytest.mark.parametrize("step, resolved", [(1e-7, True), (1e-2, False)])
def test_only_a_tiny_jump_within_a_cell_counts_as_resolved(step, resolved):
    mesh = box(1, 4)
    jump = conditional(SpatialCoordinate(mesh)[0] < 0.3, 1, Constant(1 + step))
    roughness = checked(mesh, jump).roughness
    assert (roughness.softening == roughness.stiffening).all() == resolved


def test_a_barrier_on_a_finer_mesh_keeps_its_depth():
    fine = box(1, 200)
    barrier = conditional(abs(SpatialCoordinate(fine)[0] - 0.4) < 0.01, 1e-4, 1)
    found = checked(box(1, 4), Function(FunctionSpace(fine, "DG", 0)).interpolate(barrier))
    assert found.least == pytest.approx(1e-4)


def test_a_coefficient_that_varies_is_integrated_exactly():
    """With u = x, the integrals are of x^4 x^2 over the square, and of x^2 x^2 along a side."""
    V = FunctionSpace(box(2, 1), "CG", 1)
    x = SpatialCoordinate(V.mesh())[0]
    u = Function(V).interpolate(x)
    operator = state(FractionalProblem(V, 1, 0.5, reaction=x**4, robin={3: x**2})).operator
    assert assemble(operator.stiffness(u, u, 1)) == pytest.approx(1 + 1 / 7 + 1 / 5, rel=1e-10)


def test_only_a_tiny_mean_is_put_down_to_the_mesh():
    V = FunctionSpace(box(1, 4), "CG", 1)
    wave = cos(pi * SpatialCoordinate(V.mesh())[0])
    assert state(FractionalProblem(V, wave + Constant(1e-4), 0.5)).operator.singular
    with pytest.raises(ValueError, match="zero mean"):
        FractionalProblem(V, wave + Constant(1e-2), 0.5)
