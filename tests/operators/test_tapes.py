"""Tapes as an optimiser uses them: replays, schedules, work Functions and controls at zero."""

import gc
import weakref
from dataclasses import replace

import firedrake
import numpy as np
import pytest
from eigen import Eigen, from_whole, real, wave, whole
from firedrake import (
    COMM_WORLD,
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    NonlinearVariationalProblem,
    NonlinearVariationalSolver,
    SpatialCoordinate,
    TestFunction,
    UnitSquareMesh,
    assemble,
    dx,
)
from firedrake.adjoint import AdjFloat, Control, ReducedFunctional
from irksome import BackwardEuler, Dt, TimeStepper
from studies import programs
from studies.programs import taping
from test_gradients import NEWTON, check, misfit

import firefrac
from firefrac import FractionalOperator, FractionalProblem, MaternField


def square(mesh=None):
    V = FunctionSpace(mesh or UnitSquareMesh(5, 5), "CG", 1)
    return V, DirichletBC(V, 0, "on_boundary")


def slope(functional):
    return whole(functional.derivative()).sum()


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("through", ["solver", "irksome"])
def test_a_solver_object_leaves_the_operator_as_it_was(through):
    V, bc = square()
    oracle, a, u, v = Eigen(V, [bc]), Function(V).assign(1), Function(V), TestFunction(V)
    shift = float(through == "irksome")

    def truth(a):
        return assemble(from_whole(V, oracle(lambda x: 1 / (shift + (a * x) ** 0.5), 1)) ** 2 * dx)

    with taping():
        operator = FractionalOperator(V, 0.5, bc, diffusion=a, rtol=1e-7)
        F, options = (operator(u) - 1) * v * dx, {"solver_parameters": NEWTON}
        if shift:
            t, dt = real(V.mesh(), 0), real(V.mesh(), 1)
            TimeStepper(Dt(u) * v * dx + F, BackwardEuler(), t, dt, u, bcs=bc, **options).advance()
        else:
            NonlinearVariationalSolver(NonlinearVariationalProblem(F, u, bc), **options).solve()
        functional = ReducedFunctional(assemble(u**2 * dx), Control(a))
    for _ in range(2):
        assert functional(Function(V).assign(4)) == pytest.approx(truth(4), rel=1e-5)
        assert slope(functional) == pytest.approx((truth(4.001) - truth(3.999)) / 2e-3, rel=1e-5)
    np.testing.assert_allclose(whole(assemble(operator(1))), oracle(np.sqrt, 1), atol=1e-4)


@pytest.mark.filterwarnings("ignore:Numba")
@pytest.mark.parametrize("schedule", programs.SCHEDULES)
def test_a_loop_under_each_schedule(schedule):
    with programs.scheduled(schedule, 3, UnitSquareMesh(5, 5)) as (tape, mesh):
        V, bc = square(mesh)
        oracle, a = Eigen(V, [bc]), Function(V).assign(1)
        with programs.annotating():
            u, operator = Function(V).assign(1.0), FractionalOperator(V, 0.5, bc, diffusion=a)
            for _ in tape.timestepper(iter(range(3))):
                u.assign(operator.solve(u, shift=1))
            functional = ReducedFunctional(assemble(u**2 * dx), Control(a))
        for value in (1, 2):

            def rate(lam, a=value):
                return -3 * np.sqrt(lam / a) / (1 + np.sqrt(a * lam)) ** 7

            if value != 1:
                functional(Function(V).assign(value))
            assert slope(functional) == pytest.approx(oracle(rate, 1) @ oracle.load(1), rel=2e-3)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("second", [1, 3])
def test_operators_that_share_a_work_function(second):
    V, bc = square()
    oracle, values = Eigen(V, [bc]), [real(V.mesh(), 1), real(V.mesh(), second)]
    k, operators = real(V.mesh(), 0), []
    with taping():
        for m in values:
            k.assign(m)
            operators.append(FractionalOperator(V, 0.5, bc, diffusion=k, rtol=1e-7))
        J = assemble((operators[0].solve(1) + 3 * operators[1].solve(1)) * dx)
        found = ReducedFunctional(J, list(map(Control, values))).derivative()
    unit = -0.5 * oracle(lambda lam: lam**-0.5, 1) @ oracle.load(1)
    assert [whole(g)[0] for g in found] == pytest.approx([unit, 3 * unit / second**1.5], rel=1e-5)


def test_data_that_is_set_anew_before_an_early_operator_is_tied_is_refused():
    V, bc = square()
    k = real(V.mesh(), 1)
    operator = FractionalOperator(V, 0.5, bc, diffusion=k)
    with taping(), pytest.raises(ValueError, match="has changed since"):
        k.assign(real(V.mesh(), 1))
        operator.solve(1)


def test_an_operator_serves_a_tape_that_has_been_optimised():
    V, bc = square()
    m = real(V.mesh(), 1)
    with taping():
        control, k = Control(m), real(V.mesh(), 0).assign(2 * m)
        operator = FractionalOperator(V, 0.5, bc, diffusion=k, rtol=1e-7)
        ReducedFunctional(misfit(operator.solve(1)), control).optimize_tape()
        J = assemble(operator.solve(1) * dx)
        assert slope(ReducedFunctional(J, control)) == pytest.approx(-J / 2, rel=1e-5)


def test_a_form_goes_onto_each_tape_that_uses_it():
    V, bc = square()
    a, f = real(V.mesh(), 1), wave(V)
    form = FractionalOperator(V, 0.5, bc, diffusion=a, rtol=1e-7)(f) * f * dx
    with taping() as tape:
        for _ in range(2):
            tape.clear_tape()
            J = assemble(form)
            assert slope(ReducedFunctional(J, Control(a))) == pytest.approx(J / 2, rel=1e-5)


def test_dirichlet_values_that_happen_to_be_zero():
    V = square()[0]

    def model(g):
        problem = FractionalProblem(V, 1, 0.5, DirichletBC(V, g, "on_boundary"))
        return assemble(firefrac.solve(problem, estimator=None).u * dx)

    for g in (real(V.mesh(), 0), Function(V)):
        with taping():
            assert slope(ReducedFunctional(model(g), Control(g))) == pytest.approx(1, rel=1e-6)
    with taping():
        functional = ReducedFunctional(model(g := Constant(0.0)), Control(g))
    for call in (functional.derivative, lambda: functional(Constant(1.0))):
        with pytest.raises(NotImplementedError, match="bcs holds a Constant"):
            call()

    for g, other in (
        (real(V.mesh(), 0), real(V.mesh(), 1)),
        (Function(V), wave(V)),
        (Constant(0.0), Constant(1.0)),
        (AdjFloat(0.0), AdjFloat(1.0)),
    ):
        with taping():
            u = FractionalOperator(V, 0.5, DirichletBC(V, g, "on_boundary")).solve(1)
            functional = ReducedFunctional(misfit(u), Control(g))
        with pytest.raises(ValueError, match="bcs must have the value 0"):
            functional.derivative()
        with pytest.raises(ValueError, match="bcs must have the value 0"):
            functional(other)


def test_numbers_as_directions_and_inside_tensors():
    V, bc = square()
    oracle = Eigen(V, [bc])
    expected = oracle(lambda lam: -np.log(lam) * lam**-0.5, 1) @ oracle.load(1)
    for s in (AdjFloat(0.5), real(V.mesh(), 0.5)):
        with taping():
            u = FractionalOperator(V, s, bc, rtol=1e-7).solve(1)
            functional = ReducedFunctional(assemble(u * dx), Control(s))
        for one in (1, 1.0, np.float32(1)):
            assert functional.tlm(one) == pytest.approx(expected, rel=1e-5)

    a, twin, x = AdjFloat(2.0), AdjFloat(2.0), SpatialCoordinate(V.mesh())[0]
    for options in (
        {"diffusion": [[a, 0], [0, a]]},
        {"diffusion": [[a, 0], [0, 1 + x]]},
        {"diffusion": twin, "reaction": a},
    ):
        with taping():
            J = misfit(FractionalOperator(V, 0.5, bc, **options).solve(1))
            with pytest.raises(NotImplementedError, match="Constant or a number"):
                ReducedFunctional(J, Control(a)).derivative()


def test_adj_input_must_be_a_cofunction():
    V, bc = square()
    f, oracle = wave(V), Eigen(V, [bc])
    with taping():
        u = FractionalOperator(V, 0.5, bc, rtol=1e-7).solve(f)
        functional = ReducedFunctional(u, Control(f))
    with pytest.raises(TypeError, match="adj_input must be one"):
        functional.derivative(adj_input=f)
    found = functional.derivative(adj_input=assemble(f * TestFunction(V) * dx))
    expected = oracle.load(from_whole(V, oracle(lambda lam: lam**-0.5, f)))
    np.testing.assert_allclose(whole(found), expected, atol=1e-8)


def test_the_preconditioner_of_a_sum_of_operators_serves_the_adjoint():
    V, bc = square()
    oracle = Eigen(V, [bc])

    def model(f):
        A, B = (FractionalOperator(V, s, bc, rtol=1e-8) for s in (0.7, 0.2))
        u = Function(V)
        F = (A(u) + B(u) - f) * TestFunction(V) * dx
        firedrake.solve(F == 0, u, bc, solver_parameters=NEWTON, appctx={"fractional_operator": A})
        return misfit(u)

    def truth(f):
        return misfit(from_whole(V, oracle(lambda lam: 1 / (lam**0.7 + lam**0.2), f)))

    check(model, [wave(V)], [Function(V).assign(1)], truth, places=[0.1])


def test_hessian_actions_in_data_that_is_not_linear():
    V, bc = square()
    operator, f = FractionalOperator(V, 0.5, bc, rtol=1e-8), wave(V)
    with taping():
        J = assemble(operator.solve(f**3) * dx)
        functional = ReducedFunctional(J, Control(f))
    functional.derivative()
    assert whole(functional.hessian(f)) @ whole(f) == pytest.approx(6 * J, rel=1e-6)


def test_dirichlet_values_that_jump_are_no_control():
    V, bc = square()
    g = Function(FunctionSpace(V.mesh(), "DG", 0)).assign(1)
    with taping():
        w = FractionalOperator(V, 0.5, bc).lifting(DirichletBC(V, 2 * g, "on_boundary"))
        with pytest.raises(NotImplementedError, match="project it into V"):
            ReducedFunctional(misfit(w), Control(g)).derivative()


@pytest.mark.parallel(2)
@pytest.mark.filterwarnings("ignore:correlation_length")
def test_a_dropped_tape_that_only_one_rank_has_collected():
    """Generating a kernel leaves such a cycle on the first rank."""
    V = square()[0]
    f, found = wave(V), []
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        for copied in (True, True, False):
            with taping() as tape:
                x = f.copy(deepcopy=True) if copied else f
                J = MaternField(V, 0.6, 0.7).norm(x)
                found.append(slope(ReducedFunctional(J, Control(f))))
            # A schedule would save these, together.
            assert len(set(COMM_WORLD.allgather(len(tape.timesteps[0].checkpointable_state)))) == 1
            cycle = [tape]
            cycle.append(cycle)
            del tape, cycle, J, x
            if COMM_WORLD.rank:
                gc.collect()
    finally:
        if was_enabled:
            gc.enable()
    assert found[0] and found == pytest.approx([found[0]] * 3)


def test_an_operator_keeps_no_tape_alive():
    V, bc = square()
    operator = FractionalOperator(V, 0.5, bc, diffusion=real(V.mesh(), 1))
    with taping() as tape:
        operator.solve(1)
    variable = weakref.ref(tape.get_blocks()[-1].get_dependencies()[-1])
    del tape
    gc.collect()
    assert variable() is None


def covering():
    """Return the first programs of a seed that each bring a new move or schedule, on intervals."""
    found, seen = [], set()
    for program in (programs.draw(0, index) for index in range(500)):
        new = {*program.moves, program.schedule} - seen
        if len(new) > (len(found) < 5) and len(program.moves) <= 2:
            found.append(replace(program, cells="intervals"))
            seen |= new
    assert seen == {*programs.MOVES, *programs.SCHEDULES}
    return found


@pytest.mark.filterwarnings("ignore:correlation_length", "ignore:Numba", "ignore:.*has changed")
@pytest.mark.parametrize(
    "program",
    [
        pytest.param(program, marks=pytest.mark.parallel(ranks), id=f"{program.index}-{ranks}")
        for ranks, chosen in ((1, covering()), (2, covering()[::3]))
        for program in chosen
    ],
)
def test_random_programs(program):
    assert not programs.faults(program), program.describe()
