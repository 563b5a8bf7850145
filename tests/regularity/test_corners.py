"""The exponents of corners, against their known values."""

import pytest
from firedrake import DirichletBC, FunctionSpace, SpatialCoordinate, as_matrix, sign
from helpers import state
from studies import exact
from studies.domains import box, irregular, l_shape, slit

from firefrac import FractionalProblem
from firefrac.regularity.corners import find_corners


@pytest.mark.parallel([1, 2])
def test_corner_exponents():
    def exponent(mesh, where="on_boundary", **options):
        V = FunctionSpace(mesh, "CG", 1)
        return find_corners(
            state(FractionalProblem(V, 1, 0.5, DirichletBC(V, 0, where), **options)).operator
        ).exponent

    assert [exponent(irregular(2, 4)), exponent(irregular(3, 2), 1)] == pytest.approx([1, 1])
    assert exponent(l_shape(2)) == pytest.approx(2 / 3)
    assert exponent(slit(2)) == pytest.approx(1 / 2)
    # This diffusion shears the box, so that a held and a natural side meet at 120 degrees.
    assert exponent(box(2, 4), 1, diffusion=[[2, 1], [1, 2]]) == pytest.approx(3 / 4)
    assert exponent(box(3, 2), 1, diffusion=[[2, 1, 0], [1, 2, 0], [0, 0, 5]]) == pytest.approx(
        3 / 4
    )
    mesh = box(2, 4)
    assert exponent(mesh, diffusion=3 + 2 * exact.checkerboard_data(mesh)) == 0.5
    # Kellogg's solution has the exponent 0.1 at a contrast of 161.4476.
    kellogg = 81.2238 + 80.2238 * exact.checkerboard_data(mesh)
    assert exponent(mesh, diffusion=kellogg) == pytest.approx(0.1, rel=1e-4)
    x, y = SpatialCoordinate(mesh)
    assert exponent(mesh, diffusion=as_matrix([[1e6, 0], [0, 2 + sign(y - 0.5)]])) == 0.5
    assert exponent(mesh, diffusion=10 ** (sign(x - 0.5) + 2 * sign(y - 0.5))) == 0.5
