"""What UFL and Irksome make of ``operator(u)``, Dirichlet values, and the warnings of forms."""

import firedrake
import numpy as np
import pytest
import ufl
from eigen import Eigen, from_whole, random, real, space, wave, whole
from firedrake import (
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    SpatialCoordinate,
    TestFunction,
    TrialFunction,
    UnitSquareMesh,
    VectorFunctionSpace,
    assemble,
    dx,
    sin,
)
from helpers import accuracy_warnings
from irksome import BackwardEuler, DiscontinuousGalerkinScheme, Dt, RadauIIA, TimeStepper
from test_forms import NEWTON
from test_gradients import check, misfit

import firefrac
from firefrac import FractionalOperator

pytestmark = pytest.mark.filterwarnings("error::firefrac.AccuracyWarning")
PLAIN = {"mat_type": "matfree", "ksp_type": "gmres", "pc_type": "none", "ksp_rtol": 1e-9}


def test_the_operator_of_a_constant_is_not_taken_for_one():
    mesh = UnitSquareMesh(6, 6)
    V, (x, y) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    bc = DirichletBC(V, 0, "on_boundary")
    operator, oracle = FractionalOperator(V, 0.5, bc, rtol=1e-8), Eigen(V, [bc])

    def functional(w):
        pair = ufl.as_vector([w, x * w])
        parts = w.dx(0), ufl.nabla_grad(w)[1], ufl.div(pair), ufl.nabla_div(pair), ufl.curl(pair)
        return assemble((sum(part**2 for part in parts) + ufl.cell_avg(w) ** 2) * dx)

    q = Function(FunctionSpace(mesh, "DG", 0)).interpolate(1 + x)
    assert firedrake.norm(operator(q), "H1") == pytest.approx(119.42, abs=5e-3)
    for data in (q, Constant(2), real(mesh, 2), ufl.CellVolume(mesh)):
        expected = functional(from_whole(V, oracle(np.sqrt, data)))
        assert functional(operator(data)) == pytest.approx(expected, rel=1e-6)
    with pytest.raises(TypeError):
        operator(real(mesh, 2)) * (y * dx)
    with pytest.raises(TypeError, match="varies in space"):
        operator.solve(1, shift=operator(1))


def test_diff_is_by_constants_alone():
    V, bc = space()
    operator, u, t = FractionalOperator(V, 0.5, bc), wave(V), ufl.variable(Constant(3))
    found = assemble(ufl.diff(operator(t**2 * u), t) * dx)
    assert found == pytest.approx(6 * assemble(operator(u) * dx), rel=1e-3)
    field = ufl.variable(u)
    with pytest.raises(NotImplementedError, match="derivative"):
        assemble(ufl.diff(operator(field), field) * dx)


def test_the_two_sides_of_an_equation():
    V, bc = space()
    operator, f, u = FractionalOperator(V, 0.5, bc, rtol=1e-8), wave(V), Function(V)
    bc.apply(f)  # or the argument would be cut off, and get a warning
    a, L = firedrake.system((operator(2 * TrialFunction(V) - f) - 1) * TestFunction(V) * dx)
    firedrake.solve(a == L, u, bc, solver_parameters=PLAIN)
    oracle = Eigen(V, [bc])
    expected = (oracle(lambda lam: lam**-0.5, 1) + oracle(np.ones_like, f)) / 2
    np.testing.assert_allclose(whole(u), expected, atol=1e-6)


def test_a_bilinear_form_must_be_linear():
    V, bc = space(3)
    operator, u, v = FractionalOperator(V, 0.5, bc), TrialFunction(V), TestFunction(V)
    for argument in (u - wave(V), sin(u), operator(u - 1)):
        a = operator(argument) * v * dx
        with pytest.raises(ValueError, match="system"):
            firedrake.solve(a == v * dx, Function(V), bc, solver_parameters=PLAIN)
        with pytest.raises(ValueError, match="system"):
            assemble(a, mat_type="matfree")
    assert assemble(operator(operator(2 * u).dx(0) + u) * v * dx, mat_type="matfree")


@pytest.mark.parametrize("inside", [False, True])
@pytest.mark.parametrize("kind", ["deriv", "value", "dirk", "galerkin"])
def test_time_derivatives(kind, inside):
    V, bc = space(4)
    operator, oracle = FractionalOperator(V, 0.5, bc, rtol=1e-8), Eigen(V, [bc])
    u, v = from_whole(V, oracle(np.ones_like, wave(V))), TestFunction(V)
    expected = oracle(lambda lam: 1 / (1 + lam**-0.5), u)
    F = (operator(Dt(u)) if inside else Dt(operator(u))) * v * dx + u * v * dx
    method, options = BackwardEuler(), {"stage_type": kind}
    if kind == "galerkin":
        method, options = DiscontinuousGalerkinScheme(0), {}
    options |= {"bcs": bc, "solver_parameters": PLAIN}
    TimeStepper(F, method, Constant(0), Constant(1), u, **options).advance()
    np.testing.assert_allclose(whole(u), expected, atol=1e-6)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("shape", [(), (2,)])
def test_a_lifting_has_the_values_and_no_residual(shape):
    scalars = space(5, degree=2)[0]
    V = VectorFunctionSpace(scalars.mesh(), "CG", 2) if shape else scalars
    (x, y), zero = SpatialCoordinate(V.mesh()), ufl.zero(shape)
    values = ufl.as_vector([sin(3 * y), x + y]) if shape else sin(3 * y)
    options = {"diffusion": 1 + x, "reaction": 2, "robin": {2: 3}, "rtol": 1e-9}
    operator = FractionalOperator(V, 0.3, DirichletBC(V, zero, (1, 3)), **options)
    bcs = [DirichletBC(V, 0, 3), DirichletBC(V, values, 1)]
    w, v = Function(V), TestFunction(V)
    F = (1 + x) * ufl.inner(ufl.grad(w), ufl.grad(v)) * dx + 2 * ufl.inner(w, v) * dx
    firedrake.solve(F + 3 * ufl.inner(w, v) * firedrake.ds(2) == 0, w, bcs)
    np.testing.assert_allclose(whole(operator.lifting(bcs)), whole(w), atol=1e-7)
    for others in (bcs[:1], [*bcs, DirichletBC(V, 0, 4)], None):
        with pytest.raises(ValueError, match="the operator holds"):
            operator.lifting(others)
    with pytest.raises(TypeError, match="DirichletBC"):
        operator.lifting(1)
    operator.close()
    with pytest.raises(ValueError, match="closed"):
        operator.lifting(bcs)


@pytest.mark.parallel([1, 2])
def test_a_lifted_equation_is_the_problem_s():
    V, bc = space()
    x, v = SpatialCoordinate(V.mesh())[0], TestFunction(V)
    walls = DirichletBC(V, 1 + x**2, "on_boundary")
    operator, u = FractionalOperator(V, 0.6, bc, reaction=2, rtol=1e-8), Function(V)
    w = operator.lifting(walls)
    expected = Eigen(V, [bc], reaction=2)(lambda lam: lam**-0.6, 1) + whole(w)
    a, L = firedrake.system((operator(TrialFunction(V) - w) - 1) * v * dx)
    for equation in ((operator(u - w) - 1) * v * dx == 0, a == L):
        for early in (True, False):
            firedrake.solve(equation, u.zero(), walls, solver_parameters=PLAIN, pre_apply_bcs=early)
            np.testing.assert_allclose(whole(u), expected, atol=1e-6)
    problem = firefrac.FractionalProblem(V, 1, 0.6, walls, reaction=2)
    np.testing.assert_allclose(whole(firefrac.solve(problem).u), expected, atol=1e-3)


def test_a_lifting_is_taped():
    V, bc = space(4)

    def model(g, a):
        operator = FractionalOperator(V, 0.5, bc, diffusion=ufl.exp(a), reaction=1, rtol=1e-9)
        return misfit(operator.lifting(DirichletBC(V, g**2, "on_boundary")))

    check(model, [wave(V), random(V, 0)], [random(V, 1), random(V, 2)], places=[0.1])


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("kind", ["residual", "linear", "split"])
def test_an_unknown_that_is_cut_off_gets_one_warning(kind):
    V, bc = space()
    operator, u, v = FractionalOperator(V, 0.5, bc), Function(V), TestFunction(V)
    walls = DirichletBC(V, 1, "on_boundary")
    # Data may have any boundary values, and so may the first guess.
    firedrake.solve(operator(u - 1) * v * dx == 0, u, walls, solver_parameters=NEWTON)
    assert whole(u) == pytest.approx(1, abs=1e-6) and assemble(operator(u) * dx)
    firedrake.solve((operator(u) - operator(1)) * v * dx == 0, u, bc, solver_parameters=NEWTON)
    equation = operator(u) * v * dx == 0
    if kind == "split":
        a, L = firedrake.system(operator(TrialFunction(V) + 1) * v * dx)
        equation = a == L
    if kind == "linear":
        equation = operator(TrialFunction(V)) * v * dx == Constant(0) * v * dx
    with accuracy_warnings() as words:
        for _ in range(2):
            firedrake.solve(equation, u, walls, solver_parameters=NEWTON)
    assert len(words) == 1 and "operator.lifting" in words[0]


def test_walls_that_change_in_time_get_no_warning():
    """u = t w is the solution, and a stage's values are exact only to rounding."""
    V, bc = space(4)
    operator, u, v, t = FractionalOperator(V, 0.5, bc), Function(V), TestFunction(V), Constant(0)
    w = operator.lifting(DirichletBC(V, 300.1, "on_boundary"))
    F = Dt(u) * v * dx + (operator(u - t * w) - w) * v * dx
    options = {"bcs": DirichletBC(V, 300.1 * t, "on_boundary"), "solver_parameters": PLAIN}
    stepper = TimeStepper(F, RadauIIA(2), t, Constant(0.3), u, **options)
    for _ in range(2):
        stepper.advance()
        t.assign(t + 0.3)
    assert whole(u) == pytest.approx(0.6 * 300.1, rel=1e-4)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("name", ["diffusion", "reaction", "s", "mesh"])
def test_data_that_has_changed_gets_one_warning(name):
    V, bc = space(4)
    t, r, s = Constant(0), Function(V), real(V.mesh(), 0.5)
    operator = FractionalOperator(V, s, bc, diffusion=1 + 100 * t, reaction=r)
    form = operator(wave(V)) * dx
    before = assemble(form)
    changed = {"diffusion": t, "reaction": r, "s": s, "mesh": V.mesh().coordinates}[name]
    alone = name != "reaction" or V.comm.rank == V.comm.size - 1
    changed.dat.data[:] += 0.25 * alone
    operator.solve(1)  # which says itself that it stays as it was
    with accuracy_warnings() as words:
        assert [assemble(form), assemble(form)] == pytest.approx([before] * 2)
    assert len(words) == 1 and "has changed since" in words[0]
