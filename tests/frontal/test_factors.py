"""The multifrontal factors agree with dense algebra, on any number of ranks."""

import numpy as np
import pytest
from eigen import matrix
from firedrake import (
    ConvergenceError,
    FunctionSpace,
    TestFunction,
    TrialFunction,
    UnitIntervalMesh,
    assemble,
    dx,
    grad,
    inner,
)
from studies.domains import box, irregular

from firefrac.frontal.factors import Factors
from firefrac.frontal.pattern import Pattern
from firefrac.frontal.tree import Tree

# PT-Scotch's random state would part the members of any ensemble that a later test makes.
SIMPLE = {"distribution_parameters": {"partitioner_type": "simple"}}
SPACES = {
    "fewer cells than ranks": lambda: FunctionSpace(UnitIntervalMesh(2, **SIMPLE), "CG", 1),
    "triangles": lambda: FunctionSpace(irregular(2, 7, **SIMPLE), "CG", 2),
    "tetrahedra": lambda: FunctionSpace(irregular(3, 5, **SIMPLE), "CG", 1),
}


def dissected(V, leaf=4):
    u, v = TrialFunction(V), TestFunction(V)
    forms = u * v * dx, (inner(grad(u), grad(v)) + u * v) * dx
    matrices = [assemble(form).petscmat for form in forms]
    pattern = Pattern(V, matrices[0], leaf)
    return Tree(pattern), [pattern.entries(each) for each in matrices], forms


@pytest.mark.parallel([1, 2, 3, 4])
@pytest.mark.parametrize("space", SPACES)
def test_determinant_solutions_and_inverse_of_an_indefinite_system(space, monkeypatch):
    monkeypatch.setattr("firefrac.frontal.factors.LONG_RUN", 8)
    V, rng = SPACES[space](), np.random.default_rng(0)
    tree, entries, forms = dissected(V)
    couplings = np.array([[[50, 0, 0], [0, -1, 2], [0, 2, 9]], [[0, 1, 0], [1, 0, 0], [0, 0, 1.0]]])
    dense = sum(np.kron(matrix(form), coupling) for form, coupling in zip(forms, couplings))
    factors, pattern = Factors(tree, entries, couplings), tree.pattern
    assert factors.log_determinant == pytest.approx(np.linalg.slogdet(dense)[1], abs=1e-8)

    loads, weights = rng.normal(size=(V.dim(), 3, 2)), rng.normal(size=3)
    own = np.zeros((len(pattern.numbers), 3, 2))
    own[pattern.owned] = loads[pattern.numbers[pattern.owned]]
    exact = np.linalg.solve(dense, loads.reshape(-1, 2)).reshape(loads.shape)
    np.testing.assert_allclose(factors.solve(own), exact[pattern.numbers], atol=1e-9)

    inverse = weights @ (np.linalg.inv(dense).reshape(V.dim(), 3, V.dim(), 3) @ weights)
    wanted = inverse[pattern.numbers[pattern.rows], pattern.numbers[pattern.columns]]
    np.testing.assert_allclose(factors.inverse(weights), wanted, atol=1e-10)


@pytest.mark.parametrize("degree", [1, 3])
@pytest.mark.parametrize("stretch", [1, 1e4])
def test_separators_are_one_node_thick(degree, stretch):
    mesh, cells = box(2, 48 // degree), 48
    mesh.coordinates.dat.data[:, 0] *= stretch
    fronts = dissected(FunctionSpace(mesh, "CG", degree), 16)[0].fronts
    assert fronts[-1].width == cells + 1
    # George's dissection of this grid has fronts of up to one and a half sides.
    assert max(front.width for front in fronts) <= 1.6 * cells


@pytest.mark.parallel([1, 2, 3])
def test_a_failure_on_one_rank_is_raised_on_all():
    tree, entries, _ = dissected(SPACES["triangles"]())
    for failing in range(tree.comm.size):

        def step(index, given, failing=failing):
            if tree.comm.rank == failing and index == 1:
                raise MemoryError("no room")
            return [np.zeros(0)] * 2

        with pytest.raises(MemoryError, match="no room"):
            tree.upward(step)
        with pytest.raises(MemoryError, match="no room"):
            tree.downward(step, np.zeros(0))
    with pytest.raises(ConvergenceError, match="singular"):
        Factors(tree, entries, np.zeros((2, 1, 1)))
