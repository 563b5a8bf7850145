import math

import firedrake
import numpy as np
import pytest
from firedrake import (
    COMM_SELF,
    COMM_WORLD,
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    LinearVariationalProblem,
    LinearVariationalSolver,
    SpatialCoordinate,
    TestFunction,
    TestFunctions,
    TrialFunctions,
    assemble,
    cos,
    dot,
    dx,
    grad,
    sin,
)
from helpers import Dense, distance, floats, l2
from hypothesis import given
from hypothesis import strategies as st
from petsc4py import PETSc
from studies.domains import box, irregular

from firefrac import FractionalOperator, FractionalPC
from firefrac.parametric.factorisations import factor_bytes


def space(mesh, degree=1):
    V = FunctionSpace(mesh, "CG", degree)
    return V, DirichletBC(V, 0, "on_boundary")


def noise(V, *bcs):
    function = Function(V).interpolate(
        sin(1e4 * sum((i + 1.3) * x**2 for i, x in enumerate(SpatialCoordinate(V.mesh()))))
    )
    for bc in bcs:
        bc.zero(function)
    return function


def close(u, v, rtol):
    return distance(u, v) <= rtol * l2(v)


@given(
    s=floats(0.02, 1) | st.sampled_from([1, 1.5, 2]),
    shift=floats(1e-3, 1e6),
    rtol=st.sampled_from([1e-2, 1e-4, 1e-8]),
    memory=st.sampled_from([0, 1e9]),
)
def test_agrees_with_a_dense_eigendecomposition(s, shift, rtol, memory):
    V, bc = space(irregular(2, 12))
    oracle, operator = Dense(V, [bc]), FractionalOperator(V, s, bc, rtol=rtol, memory=memory)
    operator.power.engine.solver.backend.patience = 0
    for f in (noise(V, bc), 1 + SpatialCoordinate(V.mesh())[0]):
        assert close(operator.solve(f), oracle(lambda lam: lam**-s, f), rtol)
        assert close(operator.apply(f), oracle(lambda lam: lam**s, f), rtol)
        if s <= 1:
            assert close(
                operator.solve(f, shift), oracle(lambda lam: 1 / (lam**s + shift), f), rtol
            )


@pytest.mark.parametrize("dim, degree", [(1, 3), (2, 2), (3, 1)])
@pytest.mark.parametrize("s", [0.4, 0.999, 1])
def test_natural_boundaries(dim, degree, s):
    V = space(irregular(dim, 4), degree)[0]
    x = SpatialCoordinate(V.mesh())[0]
    for options in ({}, {"diffusion": 1 + x, "reaction": x, "robin": {1: 2.0}}):
        oracle, operator = Dense(V, **options), FractionalOperator(V, s, **options)
        for f in (2 + x, Function(V).interpolate(2 + x)):
            assert close(operator.solve(f, 1e-3), oracle(lambda lam: 1 / (lam**s + 1e-3), f), 1e-4)
            assert close(operator.apply(f), oracle(lambda lam: lam**s, f), 1e-4)
            if not options:
                with pytest.raises(ValueError, match="zero mean"):
                    operator.solve(f)
        assert close(operator.solve(x - 0.5), oracle(lambda lam: lam**-s, x - 0.5), 1e-4)


@pytest.mark.parallel([1, 2])
def test_apply_undoes_solve_on_rough_data():
    V, bc = space(irregular(2, 48))
    f = noise(V, bc)
    for s, memory in ((0.1, 0), (0.9, 0), (0.5, 1e9), (1.5, 0)):
        operator = FractionalOperator(V, s, bc, memory=memory)
        operator.power.engine.solver.backend.patience = 0
        assert close(operator.apply(operator.solve(f)), f, 1e-4)
        assert close(operator.solve(operator.apply(f)), f, 1e-4)
    norms = []
    for comm in (COMM_SELF, COMM_WORLD):
        V = space(box(2, 16, comm=comm))[0]
        norms.append(
            l2(
                FractionalOperator(V, 0.5).solve(
                    1 + cos(math.pi * SpatialCoordinate(V.mesh())[0]), 2
                )
            )
        )
    assert norms == pytest.approx([math.sqrt(0.25 + 0.5 / (math.pi + 2) ** 2)] * 2, rel=1e-3)


def test_a_shift_met_before_costs_no_set_up():
    V, bc = space(box(2, 20))
    operator, f = FractionalOperator(V, 0.5, bc), noise(V)
    PETSc.Log.begin()

    def set_ups():
        return [
            PETSc.Log.Event(name).getPerfInfo()["count"]
            for name in ("MatPtAPSymbolic", "MatCholFctrNum")
        ]

    operator.solve(f, 3.0)
    before = set_ups()
    for shift in (7.0, 3.0, 7.0):
        operator.solve(f, shift)
    assert set_ups() == before
    for _ in range(operator.power.engine.solver.backend.patience):
        operator.solve(f, 3.0)
    factorised = set_ups()
    operator.solve(f, 3.0)
    assert set_ups() == factorised and factorised[1] > before[1]


@pytest.mark.parametrize("dim, n, degree", [(2, 100, 1), (2, 40, 3), (3, 20, 1), (3, 10, 2)])
def test_factorisations_are_kept_within_the_budget(dim, n, degree):
    V, bc = space(box(dim, n), degree)
    size = factor_bytes(V)
    operator = FractionalOperator(V, 0.5, bc, memory=2.5 * size)
    first, kept = operator.solve(1, 3.0), operator.power.engine.solver.backend.factorisations.kept
    assert not kept
    operator.power.engine.solver.backend.patience = 1
    assert close(operator.solve(1, 3.0), first, 1e-5)
    before = dict(kept)
    assert len(kept) == 2
    for shift in (3.0, 4.0, 3.0):
        operator.solve(1, shift)
    assert dict(kept) == before  # terms that come in turn do not drive each other out
    for _ in range(3):
        operator.solve(1, 40.0)
    assert len(kept) == 2 and not set(kept) & set(before)  # but idle ones make room
    factor = next(iter(kept.values()))._pc.getFactorMatrix()
    assert 0.2 * size < 8 * factor.getInfo()["nz_allocated"] < size


@pytest.mark.parallel([1, 2])
def test_petsc_matrix_and_preconditioner():
    V, bc = space(irregular(2, 10))
    operator, f, u = FractionalOperator(V, 0.6, bc, rtol=1e-8), noise(V), Function(V)
    load = assemble(f * TestFunction(V) * dx, bcs=bc)
    ksp = PETSc.KSP().create(V.comm)
    ksp.setOperators(operator.matrix(shift=2))
    ksp.setType("cg")
    ksp.setTolerances(rtol=1e-7)
    ksp.pc.setType("python")
    ksp.pc.setPythonContext(FractionalPC(FractionalOperator(V, 0.6, bc, rtol=1e-2), 2))
    with load.dat.vec_ro as b, u.dat.vec as x:
        ksp.solve(b, x)
    assert 0 < ksp.getIterationNumber() <= 4
    assert close(u, operator.solve(f, 2), 1e-6)


@pytest.mark.parallel([1, 2])
def test_preconditions_a_block_of_a_firedrake_solver():
    V, bc = space(box(2, 12))
    W = V * V
    (u, p), (v, q), w = TrialFunctions(W), TestFunctions(W), Function(W)
    form = (u * v + p * v + dot(grad(p), grad(q)) + 5 * p * q) * dx
    bcs = DirichletBC(W.sub(1), 0, "on_boundary")
    parameters = {
        "ksp_type": "preonly",
        "pc_type": "fieldsplit",
        "fieldsplit_0_pc_type": "lu",
        "fieldsplit_1": {
            "ksp_type": "preonly",
            "pc_type": "python",
            "pc_python_type": "firefrac.FractionalPC",
        },
    }
    appctx = {
        "fractional_operator": FractionalOperator(V, 1, bc, rtol=1e-8),
        "fractional_shift": Constant(5),
    }
    LinearVariationalSolver(
        LinearVariationalProblem(form, q * dx, w, bcs), solver_parameters=parameters, appctx=appctx
    ).solve()
    exact = Function(W)
    firedrake.solve(form == q * dx, exact, bcs)
    np.testing.assert_allclose(
        w.subfunctions[1].dat.data_ro, exact.subfunctions[1].dat.data_ro, atol=1e-9
    )


def test_bad_input():
    V, bc = space(box(2, 4))
    operator, foreign = FractionalOperator(V, 0.5, bc), Function(space(box(2, 4))[0])
    for call, error, words in [
        (lambda: operator.solve(1, -1), ValueError, "shift"),
        (lambda: operator.solve(1, math.nan), ValueError, "shift"),
        (lambda: operator.matrix(-1), ValueError, "shift"),
        (
            lambda: FractionalOperator(V, 1.5, bc).solve(1, 1),
            NotImplementedError,
            "shift needs s <= 1",
        ),
        (lambda: operator.solve(foreign), ValueError, "f is on another mesh"),
        (lambda: operator.apply(2 * foreign), ValueError, "u is on another mesh"),
        (lambda: operator.solve(Function(V).assign(math.nan)), ValueError, "f must be finite"),
        (lambda: operator.apply(math.inf), ValueError, "u must be finite"),
        (
            lambda: FractionalOperator(V, 0.5, DirichletBC(V, 1, 1)),
            ValueError,
            "bcs must have the value 0",
        ),
        (lambda: FractionalOperator(V, 0.5, bc, rtol=0), ValueError, "rtol"),
        (lambda: FractionalOperator(V, 0.5, bc, memory=-1), ValueError, "memory"),
        (lambda: FractionalOperator(V, 0.5, bc, lambda0=30), ValueError, "lambda0"),
    ]:
        with pytest.raises(error, match=words):
            call()


def test_zero_values_of_any_kind_and_an_empty_space():
    V, bc = space(box(2, 4))
    expected = FractionalOperator(V, 0.5, bc).solve(1)
    assert close(
        FractionalOperator(V, 0.5, DirichletBC(V, Function(V), "on_boundary")).solve(1),
        expected,
        1e-12,
    )
    assert l2(FractionalOperator(V, 0.5, bc).solve(0)) == 0
    V, bc = space(box(2, 1))
    assert l2(FractionalOperator(V, 0.5, bc).solve(1)) == 0
