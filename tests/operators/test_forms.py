"""``operator(u)`` in forms, solvers and time steppers."""

import firedrake
import numpy as np
import pytest
from eigen import Eigen, from_whole, random, space, wave, whole
from firedrake import (
    Constant,
    DirichletBC,
    Function,
    NonlinearVariationalProblem,
    NonlinearVariationalSolver,
    SpatialCoordinate,
    TestFunction,
    TestFunctions,
    TrialFunction,
    VectorFunctionSpace,
    action,
    as_vector,
    assemble,
    derivative,
    dx,
    grad,
    inner,
    split,
)
from irksome import Alexander, Dt, RadauIIA, TimeStepper
from ufl import adjoint

from firefrac import FractionalOperator

PC = {"pc_type": "python", "pc_python_type": "firefrac.FractionalPC"}
NEWTON = {"mat_type": "matfree", "ksp_type": "fgmres", "snes_rtol": 1e-11, **PC}


def power(s):
    return lambda lam: lam**s


def newton(F, u, bcs, **appctx):
    problem = NonlinearVariationalProblem(F, u, bcs)
    solver = NonlinearVariationalSolver(problem, solver_parameters=NEWTON, appctx=appctx)
    solver.solve()
    return solver.snes


@pytest.mark.parallel([1, 2])
def test_values_jacobians_and_their_adjoints():
    V, bc = space()
    oracle, operator = Eigen(V, [bc]), FractionalOperator(V, 0.4, bc, rtol=1e-9)
    u, w, v = random(V, 0), random(V, 1), TestFunction(V)
    node = operator(u)
    u.assign(2 * u)  # which the node follows
    assert oracle.error(assemble(node), oracle(power(0.4), u)) < 1e-9
    assert oracle.error(assemble(operator(u * u)), oracle(power(0.4), u * u)) < 1e-9
    assert (
        oracle.error(
            assemble(operator(2 * node - w)),
            oracle(power(0.4), from_whole(V, 2 * oracle(power(0.4), u) - whole(w))),
        )
        < 1e-8
    )
    alone = derivative(node, u)
    assert oracle.error(assemble(action(alone, w)), oracle(power(0.4), w)) < 1e-9
    dual = assemble(w * v * dx)
    assert (
        oracle.error(assemble(action(adjoint(alone), dual)), oracle.mass @ oracle(power(0.4), w))
        < 1e-8
    )

    for F in (
        u * operator(u * u) * v * dx,
        inner(grad(operator(node)), grad(v)) * dx + u * v * dx,
        derivative(node * u * dx, u),
    ):
        J, ends = derivative(F, u), []
        for step in (1e-4, -2e-4):
            u.assign(u + step * w)
            ends.append(whole(assemble(F)))
        u.assign(u + 1e-4 * w)
        product = whole(assemble(action(J, w)))
        assert oracle.norm(product - (ends[0] - ends[1]) / 2e-4) < 1e-6 * oracle.norm(product)
        assert whole(assemble(action(adjoint(J), u))) @ whole(w) == pytest.approx(
            product @ whole(u), rel=1e-7
        )
    assert assemble(node * u * dx) == pytest.approx(oracle(power(0.4), u) @ oracle.load(u))


@pytest.mark.parallel([1, 2])
def test_newton_s_method():
    V, bc = space()
    oracle, operator = Eigen(V, [bc]), FractionalOperator(V, 0.7, bc)
    u, v = Function(V), TestFunction(V)
    F = inner(operator(u), v) * dx + (u**3 - 20) * v * dx
    snes = newton(F, u, bc, fractional_operator=operator, fractional_shift=1)
    assert snes.getIterationNumber() <= 7 and snes.getConvergedReason() == 3
    assert oracle.error(u, oracle(power(-0.7), 20 - u**3)) < 1e-4

    trial = TrialFunction(V)
    a, parameters = (operator(trial) + 3 * trial) * v * dx, {"mat_type": "matfree"}
    for options in (parameters, parameters | PC):
        firedrake.solve(a == v * dx, u.zero(), bc, solver_parameters=options)
        assert oracle.error(u, oracle(lambda lam: 1 / (lam**0.7 + 3), 1)) < 1e-4


@pytest.mark.parametrize("s", [0.2, 0.9])
def test_iterations_do_not_grow_with_the_mesh(s):
    counts = []
    for n in (16, 64):
        V, bc = space(n)
        operator, u, v = FractionalOperator(V, s, bc), Function(V), TestFunction(V)
        F = inner(operator(u), v) * dx + (u**3 - 20) * v * dx
        snes = newton(F, u, bc, fractional_operator=operator, fractional_shift=5)
        counts.append(snes.getLinearSolveIterations() / snes.getIterationNumber())
    assert counts[1] <= counts[0] + 2 <= 12


@pytest.mark.parallel([1, 2])
def test_a_block_of_a_mixed_system():
    V, bc = space()
    oracle, operator, W = Eigen(V, [bc]), FractionalOperator(V, 0.5, bc, rtol=1e-8), V * V
    w = Function(W)
    (u, p), (v, q) = split(w), TestFunctions(W)
    F = ((operator(u) + p - 1) * v + (p - 2 * u) * q) * dx
    parameters = NEWTON | {
        "pc_type": "fieldsplit",
        "fieldsplit_0": {"ksp_type": "preonly", **PC},
        "fieldsplit_1": {"ksp_type": "cg", "pc_type": "jacobi"},
    }
    del parameters["pc_python_type"]
    firedrake.solve(
        F == 0, w, DirichletBC(W.sub(0), 0, "on_boundary"), solver_parameters=parameters
    )
    assert oracle.error(w.subfunctions[0], oracle(lambda lam: 1 / (lam**0.5 + 2), 1)) < 1e-7


@pytest.mark.parallel([1, 2])
def test_vector_spaces():
    scalars, held = space()
    V = VectorFunctionSpace(scalars.mesh(), "CG", 1)
    bc, (x, y) = DirichletBC(V, 0, "on_boundary"), SpatialCoordinate(V.mesh())
    oracle, operator = Eigen(scalars, [held]), FractionalOperator(V, 0.6, bc, rtol=1e-8)
    f, u, v = as_vector([1, x * y]), Function(V), TestFunction(V)
    newton(inner(operator(u) + 2 * u - f, v) * dx, u, bc, fractional_shift=2)
    for found, g in (
        (u, lambda lam: 1 / (lam**0.6 + 2)),
        (operator.solve(f, 2), lambda lam: 1 / (lam**0.6 + 2)),
        (operator.apply(f), power(0.6)),
        (operator.apply(operator.solve(f)), np.ones_like),
        (operator.function(np.log, f), np.log),
    ):
        expected = np.column_stack([oracle(g, part) for part in (Constant(1), x * y)])
        np.testing.assert_allclose(whole(found), expected, atol=1e-7 * abs(expected).max())
    with pytest.raises(ValueError, match=r"f must be of shape \(2,\)"):
        operator.solve(1)
    with pytest.raises(NotImplementedError, match="one component"):
        FractionalOperator(V, 0.6, DirichletBC(V.sub(0), 0, 1))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "tableau, stage_type",
    [
        (Alexander(), "dirk"),
        (RadauIIA(2), "deriv"),
    ],
    ids=["Alexander", "Radau"],
)
def test_irksome(tableau, stage_type):
    V, bc = space()
    oracle, operator = Eigen(V, [bc]), FractionalOperator(V, 0.6, bc, rtol=1e-8)
    u, v, t, dt = from_whole(V, oracle(np.ones_like, wave(V))), TestFunction(V), Constant(0), 0.05

    def step(lam):
        """Return the scheme's stability function."""
        A, b, ones = np.array(tableau.A, float), np.array(tableau.b, float), np.ones(len(tableau.b))
        z = -dt * lam**0.6
        return np.array([1 + y * b @ np.linalg.solve(np.diag(ones) - y * A, ones) for y in z])

    expected, parameters = oracle(lambda lam: step(lam) ** 2, u), NEWTON
    if stage_type != "dirk" and tableau.num_stages > 1:
        parameters = NEWTON | {"pc_type": "fieldsplit", "fieldsplit": {"ksp_type": "preonly", **PC}}
        del parameters["pc_python_type"]
    stepper = TimeStepper(
        Dt(u) * v * dx + operator(u) * v * dx,
        tableau,
        t,
        Constant(dt),
        u,
        bcs=bc,
        stage_type=stage_type,
        solver_parameters=parameters,
        appctx={"fractional_operator": operator, "fractional_shift": 1 / (dt * tableau.A[0, 0])},
    )
    for _ in range(2):
        stepper.advance()
    assert oracle.error(u, expected) < 1e-7


@pytest.mark.parallel([1, 2])
def test_refusals():
    V, bc = space()
    operator, u, v = FractionalOperator(V, 0.5, bc), Function(V), TestFunction(V)
    F, X = (operator(u) - 1) * v * dx, SpatialCoordinate(V.mesh())
    for call, error, words in (
        (lambda: assemble(derivative(F, u)), NotImplementedError, "matfree"),
        (lambda: assemble(derivative(operator(u), u)), NotImplementedError, "matfree"),
        (lambda: firedrake.solve(F == 0, u, bc), NotImplementedError, "matfree"),
        (lambda: assemble(derivative(operator(u) * u * dx, X)), NotImplementedError, "shape"),
        (lambda: operator(X), ValueError, "u must be a scalar"),
        (lambda: operator("u"), TypeError, "u must be"),
        (lambda: operator(Function(space()[0])), ValueError, "u is on another mesh"),
    ):
        with pytest.raises(error, match=words):
            call()
    operator.close()
    for call in (lambda: operator(u), lambda: assemble(F)):
        with pytest.raises(ValueError, match="closed"):
            call()
