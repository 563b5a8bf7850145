"""Where a Robin side acts as a Dirichlet one: on the facets with beta h > A."""

import numpy as np
import pytest
from firedrake import FacetNormal, FunctionSpace, conditional
from helpers import state
from studies.domains import box

from firefrac import FractionalProblem
from firefrac.meshes.cells import boundary_flags
from firefrac.regularity.robin import essential_points


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("stiff, soft", [(1e8, 0.1), (10.1, 9.9)])
@pytest.mark.parametrize("side", [1, 2])
def test_each_facet_is_judged_alone_however_the_sides_are_grouped(dim, stiff, soft, side):
    mesh = box(dim, 4)
    V, outward = FunctionSpace(mesh, "CG", 1), (2 * side - 3) * FacetNormal(mesh)[0]
    others = tuple(name for name in range(1, 2 * dim + 1) if name != side)
    expected = boundary_flags(mesh, [side])
    for robin in (
        {side: stiff, others: soft},
        {"on_boundary": conditional(outward > 0.5, stiff, soft)},
    ):
        operator = state(FractionalProblem(V, 1, 0.5, robin=robin)).operator
        np.testing.assert_array_equal(essential_points(operator, 0.1), expected)
