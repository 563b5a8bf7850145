import numpy as np
import pytest
from firedrake import COMM_WORLD, Function, FunctionSpace
from helpers import floats, zero_bc
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI
from studies.domains import box

from firefrac import mark, refine
from firefrac.adaptivity.marking import dorfler
from firefrac.support.parallel import TIE


def by_sorting(squares, theta):
    ordered = np.sort(squares)[::-1]
    last = ordered[np.searchsorted(np.cumsum(ordered), theta * ordered.sum())]
    return (squares >= last * (1 - TIE)) & (squares > 0)


@given(
    st.lists(st.integers(0, 50), min_size=1, max_size=60),
    floats(0.01, 0.99),
    st.integers(-900, 900),
)
def test_marks_the_fewest_cells_and_their_ties(values, theta, exponent):
    squares = np.array(values) * 2.0**exponent
    assert dorfler(MPI.COMM_SELF, squares, theta).tolist() == by_sorting(squares, theta).tolist()


@pytest.mark.parallel(3)
def test_does_not_depend_on_the_partition():
    random = np.random.default_rng(0)
    for theta in (0.1, 0.5, 0.9):
        squares = random.integers(0, 9, 200) ** 3 * (1 + 1e-9 * random.random(200))
        mine = random.integers(0, 2, 200) == COMM_WORLD.rank  # the last rank has nothing
        assert (
            dorfler(COMM_WORLD, squares[mine], theta).tolist()
            == by_sorting(squares, theta)[mine].tolist()
        )


def test_public_steps():
    problem = zero_bc(box(2, 2), 1, 0.5)
    cells = FunctionSpace(problem.V.mesh(), "DG", 0)
    indicators = Function(cells, val=np.array([0, 1, 0, 2, 0, 0, 3, 0.0]))
    assert mark(indicators, 0.9).dat.data_ro.tolist() == [0, 0, 0, 1, 0, 0, 1, 0]
    assert refine(problem, mark(indicators, 1)).V.dim() == 25
    assert refine(problem, Function(cells)).V.dim() == 9
    with pytest.raises(ValueError, match="theta"):
        mark(indicators, 0)
    with pytest.raises(TypeError, match="indicators"):
        mark(Function(problem.V))
    with pytest.raises(ValueError, match="indicators must be finite"):
        mark(Function(cells).assign(np.nan))
    with pytest.raises(ValueError, match="another mesh"):
        refine(zero_bc(box(2, 2), 1, 0.5), indicators)
