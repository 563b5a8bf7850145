"""Replays, gradients, tangents and Hessian actions, beside differences of untaped solves."""

import firedrake
import numpy as np
import pytest
from eigen import Eigen, from_whole, random, real, space, wave, whole
from firedrake import (
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    SpatialCoordinate,
    TensorFunctionSpace,
    TestFunction,
    VectorFunctionSpace,
    assemble,
    ds,
    dx,
    exp,
    inner,
)
from firedrake.adjoint import (
    AdjFloat,
    Control,
    ReducedFunctional,
    stop_annotating,
    taylor_test,
)
from helpers import floats
from hypothesis import given, settings
from hypothesis import strategies as st
from irksome import BackwardEuler, Dt, TimeStepper
from studies.programs import taping

import firefrac
from firefrac import FractionalOperator, FractionalProblem, MaternField
from firefrac.powers import family
from firefrac.solving import taped

NEWTON = {
    "mat_type": "matfree",
    "snes_rtol": 1e-9,
    "ksp_type": "fgmres",
    "ksp_rtol": 1e-7,
    "pc_type": "python",
    "pc_python_type": "firefrac.FractionalPC",
}


def reduced(model, values):
    with taping():
        copies = [value.copy(deepcopy=True) for value in values]
        controls = [Control(copy) for copy in copies]
        return ReducedFunctional(model(*copies), controls)


def moved(values, directions, step):
    return [
        from_whole(value.function_space(), whole(value) + step * whole(direction))
        for value, direction in zip(values, directions)
    ]


def check(model, values, directions, truth=None, rel=1e-5, step=1e-4, places=(0, 0.1)):
    """Compare all first derivatives with differences of ``truth``, by default the untaped model.

    That is done at some distances from where the tape was made, which also tests the replay.
    """
    functional, truth = reduced(model, values), truth or model
    for place in (moved(values, directions, distance) for distance in places):
        assert functional(place) == pytest.approx(truth(*place), rel=rel)
        gradients = functional.derivative()
        for k, (gradient, direction) in enumerate(zip(gradients, directions)):
            alone = [
                d if i == k else Function(d.function_space()) for i, d in enumerate(directions)
            ]
            ends = [truth(*moved(place, alone, sign * step)) for sign in (1, -1)]
            slope = np.vdot(whole(gradient), whole(direction))
            assert slope == pytest.approx((ends[0] - ends[1]) / (2 * step), rel=rel), k
    slope = sum(np.vdot(whole(g), whole(d)) for g, d in zip(gradients, directions))
    assert functional.tlm(directions) == pytest.approx(slope, rel=rel)
    return functional


def check_hessian(model, value, direction, rel=1e-5):
    functional = reduced(model, [value])
    ends = []
    for step in (1e-3, -1e-3):
        ends.append(whole(reduced(model, moved([value], [direction], step)).derivative()[0]))
    functional.derivative()
    expected = (ends[0] - ends[1]) / 2e-3
    found = whole(functional.hessian([direction])[0])
    np.testing.assert_allclose(found, expected, atol=rel * abs(expected).max())


def misfit(u):
    return assemble((inner(u, u) + inner(u, u) ** 2) * dx)


def all_controls(V, s=0.6):
    """Return f, s, the diffusion, the reaction and a Robin coefficient, and directions for them.

    The diffusion starts constant and the reaction nearly zero, which firefrac takes short cuts for.
    """
    mesh = V.mesh()
    values = [wave(V), real(mesh, s), Function(V).assign(0.2), real(mesh, 1e-3), real(mesh, 2)]
    return values, [random(v.function_space(), k, 0.2, 1) for k, v in enumerate(values)]


def coefficients(a, r, beta):
    return {"diffusion": exp(a), "reaction": r, "robin": {2: beta}}


def dense_power(V, bcs, g, f, a, r, beta):
    return from_whole(V, Eigen(V, bcs, exp(a), r, [(beta, ds(2))])(g, f))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("method", ["solve", "apply", "problem"])
def test_all_controls(method):
    V = space()[0]
    bc, (values, directions) = DirichletBC(V, 0, 1), all_controls(V)

    def model(f, s, a, r, beta, shift):
        options = coefficients(a, r, beta)
        if method == "problem":
            problem = FractionalProblem(V, shift * f, s, bc, **options)
            return misfit(firefrac.solve(problem, estimator=None).u)
        with FractionalOperator(V, s, bc, rtol=1e-8, **options) as operator:
            return misfit(
                operator.solve(f, 2 * shift) if method == "solve" else operator.apply(shift * f)
            )

    def truth(f, s, a, r, beta, shift):
        s, shift = float(s), float(shift)
        g = {
            "solve": lambda lam: 1 / (lam**s + 2 * shift),
            "apply": lambda lam: shift * lam**s,
            "problem": lambda lam: shift * lam**-s,
        }[method]
        return misfit(dense_power(V, [bc], g, f, a, r, beta))

    values, directions = values + [real(V.mesh(), 1.5)], directions + [real(V.mesh(), 1)]
    functional = check(model, values, directions, truth)
    small = [from_whole(d.function_space(), 0.1 * whole(d)) for d in directions]
    assert taylor_test(functional, values, small) > 1.95
    check_hessian(lambda f: model(f, *values[1:]), values[0], directions[0])


@settings(max_examples=6)
@given(
    s=floats(0.05, 2.5) | st.sampled_from([1, 2]),
    scale=floats(-6, 6),
    contrast=floats(0, 4),
    inverse=st.booleans(),
    held=st.booleans(),
    seed=st.integers(0, 100),
)
def test_random_operators(s, scale, contrast, inverse, held, seed):
    V, bc = space()
    bcs, cells = [bc] * held, FunctionSpace(V.mesh(), "DG", 0)
    dual, load = (
        from_whole(V.dual(), x - x.mean()) for x in map(whole, (random(V, seed), random(V, 101)))
    )
    values = [real(V.mesh(), s), random(cells, seed, scale - contrast, scale + contrast)]

    def model(s, a):
        operator = FractionalOperator(V, s, bcs, diffusion=exp(a), rtol=1e-8)
        return assemble(dual(operator.solve(load) if inverse else operator.apply(load)))

    def truth(s, a):
        power = -float(s) if inverse else float(s)
        return whole(dual) @ Eigen(V, bcs, exp(a))(lambda lam: lam**power, load)

    check(
        model,
        values,
        [real(V.mesh(), 1), random(cells, 102)],
        truth,
        rel=1e-4,
        step=3e-4,
        places=[0],
    )


@pytest.mark.parallel([1, 2])
def test_a_nonlinear_equation():
    V, bc = space(4)
    values, directions = (found[:3] for found in all_controls(V))

    def model(f, s, a):
        operator, u = FractionalOperator(V, s, bc, diffusion=exp(a), rtol=1e-7), Function(V)
        F = ((1 + u**2 / 10) * operator(u) + u - 3 * f) * TestFunction(V) * dx
        appctx = {"fractional_operator": operator, "fractional_shift": 1}
        firedrake.solve(F == 0, u, bc, solver_parameters=NEWTON, appctx=appctx)
        return assemble(operator(u) * u * dx) + misfit(assemble(operator(u * u)))

    functional = check(model, values, directions, places=[0.1], step=1e-3)
    with pytest.raises(NotImplementedError, match="Hessian actions in the data only"):
        functional.hessian(directions)
    check_hessian(lambda f: model(f, *values[1:]), values[0], directions[0])


def test_irksome_s_steps():
    V = space(4)[0]
    v, mesh = TestFunction(V), V.mesh()

    def model(s):
        operator, u = FractionalOperator(V, s, rtol=1e-7), wave(V)
        TimeStepper(
            Dt(u) * v * dx + operator(u) * v * dx,
            BackwardEuler(),
            real(mesh, 0),
            real(mesh, 0.1),
            u,
            stage_type="dirk",
            solver_parameters=NEWTON,
            appctx={"fractional_operator": operator, "fractional_shift": 10},
        ).advance()
        return misfit(u)

    def truth(s):
        return misfit(from_whole(V, Eigen(V)(lambda lam: 1 / (1 + lam ** float(s) / 10), wave(V))))

    check(model, [real(mesh, 0.5)], [real(mesh, 1)], truth, places=[0.1])


def test_time_steps_with_vectors_tensors_and_a_changing_constant():
    mesh = space()[0].mesh()
    V, tensors = VectorFunctionSpace(mesh, "CG", 1), TensorFunctionSpace(mesh, "DG", 0)
    A, change = (
        from_whole(tensors, np.array([[[2, 0.5], [0.5, 1]]] * 72)),
        whole(random(tensors, 1)),
    )

    def model(u, s, A):
        operator, dt = FractionalOperator(V, s, diffusion=A, rtol=1e-8), Constant(0.1)
        for step in (0.1, 0.2, 0.4):
            dt.assign(step)
            u = operator.solve(u / dt, shift=1 / dt)
        return misfit(u)

    directions = [random(V, 2), real(mesh, 1), from_whole(tensors, change + change.swapaxes(1, 2))]
    check(model, [random(V, 0), real(mesh, 0.4), A], directions, places=[0.1])


def test_dirichlet_values_and_a_given_scheme():
    V = space()[0]
    scheme, x = firefrac.BP(0.3, 1.0), SpatialCoordinate(V.mesh())[0]

    def model(g, a, s=1.3):
        bcs = [DirichletBC(V, 1 + x, 3), DirichletBC(V, g, 1)]
        problem = FractionalProblem(V, 1, s, bcs, diffusion=exp(a))
        direct = {
            "ksp_type": "preonly",
            "pc_type": "cholesky",
            "pc_factor_mat_solver_type": "mumps",
        }
        return misfit(
            firefrac.solve(problem, scheme=scheme, estimator=None, solver_parameters=direct).u
        )

    values = [wave(V), random(V, 0)]
    check(model, values, [random(V, 1), random(V, 2)], places=[0.1])
    check_hessian(lambda g: model(g, values[1]), values[0], random(V, 1))
    with pytest.raises(NotImplementedError, match="s cannot be a control"):
        reduced(lambda s: model(*values, s), [real(V.mesh(), 1.3)]).derivative()


@pytest.mark.parallel([1, 2])
def test_a_solve_on_an_adapted_mesh_has_the_first_mesh_s_controls():
    V, bc = space()
    f, s, size = wave(V), real(V.mesh(), 0.5), real(V.mesh(), 2)
    problem = FractionalProblem(V, f, s, bc, diffusion=size)
    with taping(), pytest.raises(NotImplementedError, match="adapt first.*on the final mesh"):
        firefrac.adapt(problem, 1e-2)
    problem = firefrac.refine(problem, Function(FunctionSpace(V.mesh(), "DG", 0)).assign(1))
    with taping():
        functional = ReducedFunctional(
            misfit(firefrac.solve(problem, estimator=None).u), [Control(c) for c in (f, s, size)]
        )
    directions, ends = [random(V, 0), real(V.mesh(), 1), real(V.mesh(), 1)], []
    slope = sum(np.vdot(whole(g), whole(d)) for g, d in zip(functional.derivative(), directions))
    oracle = Eigen(problem.V, problem.bcs)
    for step in (1e-4, -1e-4):
        new, power, a = moved([f, s, size], directions, step)
        fine = Function(problem.V).interpolate(new)
        u = oracle(lambda lam, a=a, power=power: (float(a) * lam) ** -float(power), fine)
        ends.append(misfit(from_whole(problem.V, u)))
    assert slope == pytest.approx((ends[0] - ends[1]) / 2e-4, rel=1e-5)


@pytest.mark.parallel([1, 2])
@pytest.mark.filterwarnings("ignore:correlation_length")
@pytest.mark.parametrize("varies", [False, True])
def test_matern_fields(varies):
    V = space(4)[0]

    def model(x, length=0.7):
        field = MaternField(V, 0.6, length, sigma=2, seed=0, rtol=1e-7)
        load = assemble(x * TestFunction(V) * dx)
        parts = (field.sample(noise=x), field.sample(noise=load), field.apply_action(load))
        return (
            misfit(parts[0] + parts[1] + parts[2] + field.sample())
            + field.norm(x)
            + misfit(field.sample(noise=field.apply_inverse(x, tensor=Function(V.dual()))))
        )

    values, directions = [wave(V)], [random(V, 0)]
    if varies:
        values, directions = values + [Function(V).assign(0.7)], directions + [random(V, 1, 0, 1)]
    else:
        check_hessian(model, *values, *directions)
    check(model, values, directions, places=[0.1])


def test_an_operator_made_before_the_tape_and_a_number_as_the_control():
    V, bc = space()
    oracle, a, s = Eigen(V, [bc]), real(V.mesh(), 1), AdjFloat(0.5)
    operator, f = FractionalOperator(V, s, bc, diffusion=a, rtol=1e-8), wave(V)
    for _ in range(2):
        with taping():
            functional = ReducedFunctional(
                assemble(operator.solve(f) * f * dx), [Control(s), Control(a)]
            )
        by_s, by_a = functional.derivative()
        for found, g in ((by_s, lambda lam: -np.log(lam)), (whole(by_a)[0], lambda lam: -0.5)):
            expected = oracle(lambda lam, g=g: g(lam) * lam**-0.5, f) @ oracle.load(f)
            assert found == pytest.approx(expected, rel=1e-6)


@pytest.mark.parallel([1, 2])
@pytest.mark.filterwarnings("ignore:.*has changed since")
def test_what_is_not_taped_is_refused():
    V, bc = space()
    foreign, constant, number = wave(space(3)[0]), Constant(2.0), AdjFloat(2.0)
    for control, other, words, options in (
        (foreign, wave(foreign.function_space()).assign(1), "another mesh", {"f": foreign}),
        (constant, Constant(3.0), "Constant", {"diffusion": constant}),
        (constant, Constant(3.0), "Constant", {"f": constant}),
        (number, AdjFloat(3.0), "number", {"reaction": number}),
    ):
        with taping():
            problem = FractionalProblem(V, s=0.5, bcs=bc, **{"f": 1} | options)
            u = firefrac.solve(problem, estimator=None).u
            functional = ReducedFunctional(misfit(u), Control(control))
        with pytest.raises(NotImplementedError, match=words):
            functional.derivative()
        before = functional.controls[0].tape_value()
        with pytest.raises(NotImplementedError, match=words):
            functional(other)
        functional(before)

    def singular(reaction):
        return misfit(FractionalOperator(V, 0.5, reaction=reaction).solve(wave(V), 1))

    with pytest.raises(ValueError, match="start from a positive value"):
        reduced(singular, [real(V.mesh(), 0)]).derivative()

    a = real(V.mesh(), 0.5)
    operators = FractionalOperator(V, a, bc), FractionalOperator(V, 0.5, bc, diffusion=a)
    a.assign(0.7)
    with taping():
        for operator in operators:
            with pytest.raises(ValueError, match="has changed since"):
                operator.solve(1)
            with pytest.raises(ValueError, match="has changed since"):
                assemble(operator(wave(V)) * dx)
        with pytest.raises(NotImplementedError, match="not taped"):
            operator.function(np.log, 1)
        with stop_annotating():
            operator.function(np.log, 1)

    V, bc = space()
    with taping():
        shift = Function(V.mesh().coordinates.function_space())
        V.mesh().coordinates.assign(V.mesh().coordinates + shift)
        u = FractionalOperator(V, 0.5, bc).solve(1)
        functional = ReducedFunctional(misfit(u), Control(shift))
    with pytest.raises(NotImplementedError, match="shape derivatives"):
        functional.derivative()


def test_a_problem_s_argument_that_the_tape_does_not_know_is_refused(monkeypatch):
    V, bc = space()
    monkeypatch.setattr(taped, "IRRELEVANT", taped.IRRELEVANT - {"lambda0"})
    with taping(), pytest.raises(NotImplementedError, match="with lambda0 is not taped"):
        firefrac.solve(FractionalProblem(V, 1, 0.5, bc, lambda0=1))


def test_a_long_tape_keeps_few_engines_and_no_terms():
    V, bc = space()
    with taping() as tape:
        u, scheme = wave(V), firefrac.BP(0.5, 0.3)
        for _ in range(2 * family.SPARES):
            u = firefrac.solve(FractionalProblem(V, u, 0.5, bc), scheme=scheme, estimator=None).u
    families = [block.family for block in tape.get_blocks() if hasattr(block, "family")]
    engines = [member.power.engine for member in families[0]._spares.values()]
    assert len(families) == 2 * family.SPARES and len(engines) == family.SPARES
    assert all(len(engine.solver.basis) < len(scheme) / 4 for engine in engines)


def test_an_adjfloat_as_a_dirichlet_value_is_refused():
    V = space(3)[0]
    problem = FractionalProblem(V, 1, 0.5, DirichletBC(V, AdjFloat(0.0), "on_boundary"))
    with taping(), pytest.raises(NotImplementedError, match="AdjFloat in bcs"):
        firefrac.solve(problem)
