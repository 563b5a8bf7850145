"""Nothing leaks, breaks or crashes, whatever an interrupt or a PETSc option does."""

import gc
import itertools
import signal
from pathlib import Path

import firedrake
import numpy as np
import pytest
from firedrake import (
    COMM_WORLD,
    Constant,
    DirichletBC,
    FacetNormal,
    Function,
    FunctionSpace,
    MeshHierarchy,
    SpatialCoordinate,
    TestFunction,
    TrialFunction,
    assemble,
    dx,
)
from helpers import DIRECT, checkerboard, distance, l2, run, zero_bc
from petsc4py import PETSc
from studies.domains import box

import firefrac
from firefrac import BankWeiser, FractionalOperator, FractionalProblem, MaternField, adapt, solve
from firefrac.parametric.multigrid import Multigrid

STAR = {"pc_type": "python", "pc_python_type": "firedrake.ASMStarPC"}


def space(n=12):
    V = FunctionSpace(box(2, n), "CG", 1)
    return V, DirichletBC(V, 0, "on_boundary")


@pytest.mark.parallel([1, 2])
def test_firedrake_s_own_preconditioners(capfd):
    problem = checkerboard(MeshHierarchy(box(2, 4), 2)[-1], 0.4, 2)
    expected = solve(problem, solver_parameters=DIRECT)
    for parameters in (
        STAR,
        {"pc_type": "python", "pc_python_type": "firedrake.AssembledPC", "assembled_pc_type": "lu"},
        {"pc_type": "mg", "mg_levels": STAR},
        {"pc_type": "mg", "ksp_view": None},
    ):
        solution = solve(problem, solver_parameters=parameters)
        assert distance(solution.u, expected.u) < 1e-8 * l2(expected.u)
        assert solution.eta == pytest.approx(expected.eta, rel=0.02)
    assert "levels=3" in capfd.readouterr().out or COMM_WORLD.rank
    assert adapt(checkerboard(box(2, 4), 0.5), 1e-2, solver_parameters=STAR).converged


@pytest.mark.parallel(2)
def test_a_solver_that_one_rank_s_garbage_holds_hangs_no_later_one(monkeypatch):
    residual = firedrake.solving_utils._SNESContext.form_function

    def littering(snes, *arguments):
        if COMM_WORLD.rank == 0:
            cycle = [snes]
            cycle.append(cycle)
        return residual(snes, *arguments)

    problem = checkerboard(MeshHierarchy(box(2, 4), 2)[-1], 0.4, 2)
    monkeypatch.setattr(
        firedrake.solving_utils._SNESContext, "form_function", staticmethod(littering)
    )
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        first, second = (solve(problem, solver_parameters=p).u for p in (STAR, {"pc_type": "mg"}))
    finally:
        if was_enabled:
            gc.enable()
    assert distance(first, second) < 1e-8 * l2(first)


@pytest.mark.parallel([1, 2])
def test_preconditioners_that_cannot_work_are_refused():
    problem = zero_bc(box(2, 4), 1, 0.5)
    for parameters, error, words in (
        ({"pc_type": "mg"}, ValueError, "MeshHierarchy"),
        ({"mg_levels": STAR}, NotImplementedError, "within gamg"),
        ({"pc_type": "fieldsplit", "fieldsplit": STAR}, NotImplementedError, "within fieldsplit"),
        ({"pc_type": "python"}, ValueError, "pc_python_type"),
        (STAR | {"pc_python_type": "firedrake.Nothing"}, ValueError, "pc_python_type"),
        (STAR | {"pc_python_type": "firefrac.FractionalPC"}, TypeError, "FractionalPC needs"),
    ):
        with pytest.raises(error, match=words):
            solve(problem, solver_parameters=parameters)
    with pytest.raises(NotImplementedError, match="MeshHierarchy"):
        adapt(problem, 1e-2, solver_parameters={"pc_type": "mg"})


def test_the_preconditioner_on_a_bare_ksp():
    V, bc = space()
    operator, u = FractionalOperator(V, 0.5, bc, rtol=1e-8), Function(V)
    load = assemble(TestFunction(V) * dx, bcs=bc)

    def solve_with(matrix):
        ksp = PETSc.KSP().create(V.comm)
        ksp.setOperators(matrix)
        ksp.pc.setType("python")
        ksp.pc.setPythonType("firefrac.FractionalPC")
        with load.dat.vec_ro as b, u.dat.vec as x:
            ksp.solve(b, x)

    solve_with(operator.matrix(3))
    assert distance(u, operator.solve(1, 3)) < 1e-6 * l2(u)
    with pytest.raises((TypeError, PETSc.Error)) as caught:
        solve_with(assemble(TrialFunction(V) * TestFunction(V) * dx).petscmat)
    assert "setPythonContext" in f"{caught.value} {caught.value.__cause__}"


def interrupted(method, action, moment):
    """Return a method that takes an action in its call of a given number."""
    calls = itertools.count(1)

    def wrapper(*arguments):
        if next(calls) == moment:
            action()
        method(*arguments)

    return wrapper


def raise_interrupt():
    raise KeyboardInterrupt


@pytest.fixture
def handler():
    """Python's own handler of Ctrl-C, which gmsh and background jobs take away."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield signal.default_int_handler
    signal.signal(signal.SIGINT, before or signal.SIG_DFL)


@pytest.mark.parallel([1, 2])
def test_an_interrupt_leaves_the_operator_working(monkeypatch, handler):
    V, bc = space(24)
    operator, apply = FractionalOperator(V, 0.5, bc, memory=0), Multigrid.apply
    expected = operator.solve(1)
    # A signal may reach one rank only. A handler of the user's own may raise at any time.
    actions = [lambda: COMM_WORLD.rank or signal.raise_signal(signal.SIGINT)]
    for action in actions + [raise_interrupt] * (COMM_WORLD.size == 1):
        for moment in (1, 7, 20):
            for call in (lambda: operator.solve(1), lambda: solve(zero_bc(V.mesh(), 1, 0.5))):
                with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
                    patch.setattr(Multigrid, "apply", interrupted(apply, action, moment))
                    call()
            assert distance(operator.solve(1), expected) < 1e-5 * l2(expected)
    assert signal.getsignal(signal.SIGINT) is handler


@pytest.mark.parallel(2)
def test_ranks_may_handle_interrupts_differently(handler):
    V, bc = space()
    expected = FractionalOperator(V, 0.5, bc).solve(1)
    if COMM_WORLD.rank:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
    assert distance(FractionalOperator(V, 0.5, bc).solve(1), expected) < 1e-10


def megabytes():
    return int(Path("/proc/self/status").read_text().split("VmRSS:")[1].split()[0]) / 2**10


@pytest.mark.parallel(2)
def test_operators_in_a_loop_leave_memory_flat():
    """Each holds about 7 MB."""
    V, bc = space(110)
    for close in (False, True):
        sizes = []
        for count in range(50):
            made = (
                FractionalOperator(V, 0.5, bc, rtol=0.1)
                if count % 5
                else MaternField(V, 1, 0.3, rtol=0.1)
            )
            made.solve(1) if count % 5 else made.sample()
            if close:
                made.close()
            sizes.append(megabytes())
        assert max(COMM_WORLD.allgather(np.median(sizes[-10:]) - np.median(sizes[10:20]))) < 15


@pytest.mark.parallel([1, 2])
def test_closing():
    V, bc = space()
    with FractionalOperator(V, 0.5, bc) as operator, MaternField(V, 1, 0.5) as field:
        u, matrix = operator.solve(1), operator.power.engine.pencil.mass
        field.sample()
    operator.close()
    gc.collect()
    assert not matrix.handle and l2(u) > 0.1
    for call in (
        lambda: operator.solve(1),
        lambda: operator.apply(u),
        operator.matrix,
        field.sample,
    ):
        with pytest.raises(ValueError, match="closed"):
            call()


def test_what_objects_say_of_themselves():
    V, bc = space(4)
    problem = FractionalProblem(V, 1, 0.5, DirichletBC(V, 0, 1), reaction=2, robin={2: 1})
    assert (
        repr(problem) == "<FractionalProblem: s=0.5, 25 dofs of degree 1 in 2D, reaction 2, "
        "Dirichlet on [1], Robin on [2]>"
    )
    assert repr(FractionalOperator(V, 0.3, bc)).startswith(
        "<FractionalOperator: s=0.3, rtol=0.0001, 25 dofs"
    )
    assert repr(MaternField(space()[0], 1, 0.5)).startswith(
        "<MaternField: nu=1, correlation_length=0.5, sigma=1"
    )
    tree = sum(x**k for k in range(9) for x in SpatialCoordinate(V.mesh()))
    for call in (
        lambda: zero_bc(V.mesh(), 1, tree),
        lambda: adapt(problem, tree),
        lambda: solve(problem, scheme=tree),
    ):
        with pytest.raises(TypeError) as caught:
            call()
        assert len(str(caught.value)) < 120
    assert firefrac.__version__[0].isdigit()


def test_a_shift_made_of_constants():
    (V, bc), dt = space(), Constant(0.1)
    operator = FractionalOperator(V, 0.5, bc)
    for value in (0.1, 0.02):
        dt.assign(value)
        assert distance(operator.solve(1, shift=1 / dt), operator.solve(1, 1 / value)) < 1e-12
    with pytest.raises(TypeError, match="shift .* varies in space"):
        operator.solve(1, shift=SpatialCoordinate(V.mesh())[0])


@pytest.mark.parametrize(
    "estimator", [firefrac.Enriched(), BankWeiser()], ids=["Enriched", "BankWeiser"]
)
def test_a_robin_coefficient_of_the_normal(estimator):
    V = space(4)[0]
    robins = {"on_boundary": 1 + abs(FacetNormal(V.mesh())[0])}, {(1, 2): 2, (3, 4): 1}
    one, other = (
        adapt(FractionalProblem(V, 1, 0.5, robin=r), 1e-3, estimator=estimator) for r in robins
    )
    assert len(one.history) > 1 and one.eta == pytest.approx(other.eta, rel=0.05)
    assert l2(one.u) == pytest.approx(l2(other.u), rel=1e-4)


def test_options_left_lists_only_the_user_s():
    script = (
        "import sys, firefrac, helpers, studies.domains as domains; sys.stderr = sys.stdout\n"
        "problem = helpers.zero_bc(domains.l_shape(4), 1, 0.5)\n"
        "for parameters in ({'misspelt': 1, 'ksp_max_it': 500}, {'pc_type': 'fieldsplit'}, "
        "{'pc_type': 'python', 'pc_python_type': 'firedrake.ASMStarPC'}):\n"
        "    firefrac.adapt(problem, 3e-2, solver_parameters=parameters)\n"
        "firefrac.FractionalOperator(problem.V, 0.5, problem.bcs).solve(1)"
    )
    lines = [
        line for line in run("-c", script, "-options_left").splitlines() if "firefrac_" in line
    ]
    assert len(lines) == 1 and "firefrac_misspelt" in lines[0], lines


def test_a_correlation_longer_than_the_domain_gets_a_warning():
    V = space()[0]
    for options in (
        {"correlation_length": 3},
        {"correlation_length": 0.5, "diffusion": np.diag([25, 1])},
    ):
        with pytest.warns(firefrac.AccuracyWarning, match="far from sigma"):
            MaternField(V, 1, **options)
