"""Dirac sources, against Green's functions."""

import numpy as np
import pytest
from firedrake import (
    COMM_WORLD,
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    SpatialCoordinate,
    UnitDiskMesh,
    assemble,
    dot,
    dx,
    ln,
    pi,
)
from firedrake.adjoint import continue_annotation, get_working_tape, pause_annotation
from helpers import Dense, l2, state, zero_bc
from studies import exact
from studies.domains import box, irregular
from studies.separable import Separable, Wave, dirac
from studies.series import Series

import firefrac
from firefrac import BP, BURA, BankWeiser, FractionalProblem, adapt, solve
from firefrac.adaptivity.layered import recall


def green(dim, s, sources, f=0, kind=Separable, **options):
    data = [dirac([1] * dim, *source) for source in sources] + [(f, [Wave()] * dim)] * bool(f)
    return kind([1] * dim, data, s, **options)


def check(solution, truth, rtol):
    error = exact.true_error(solution.u, truth, 1e5)
    assert solution.converged and error <= solution.eta <= min(2 * error, rtol * truth.norm)


def test_the_reference_is_the_known_green_s_function():
    x = np.linspace(0, 1, 12)
    found = green(1, 1, [((0.3,), 2)])(x[:, None])
    np.testing.assert_allclose(found, 2 * np.minimum(0.7 * x, 0.3 * (1 - x)), atol=1e-7)


@pytest.mark.parallel([1, 2, 3])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_each_source_counts_once_wherever_it_lies(dim):
    rng, V = np.random.default_rng(dim), FunctionSpace(box(dim, 4), "CG", 2)
    # Most of these are on vertices, edges and facets, and so between ranks too.
    points = np.where(
        rng.random((1000, dim)) < 0.7, rng.integers(0, 9, (1000, dim)) / 8, rng.random((1000, dim))
    )
    strengths = rng.standard_normal(1000)
    problem = FractionalProblem(V, 0, 1, reaction=1, point_sources=zip(points, strengths))
    x = SpatialCoordinate(V.mesh())
    quadratic = Function(V).interpolate(1 + x[0] * (2 + x[dim - 1])).dat.data_ro
    found = COMM_WORLD.allreduce(state(problem).source.load(V) @ quadratic)
    assert found == pytest.approx(strengths @ (1 + points[:, 0] * (2 + points[:, -1])))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "dim, s, degree, rtol", [(1, 0.4, 1, 0.1), (1, 0.9, 2, 1e-3), (2, 0.7, 1, 0.1), (2, 1, 1, 1e-2)]
)
def test_the_estimate_holds(dim, s, degree, rtol):
    sources = [((0.3, 0.6)[:dim], 1), ((0.8, 0.5)[:dim], -0.5)]
    solution = adapt(zero_bc(irregular(dim, 4), 0, s, degree, point_sources=sources), rtol=rtol)
    check(solution, green(dim, s, sources), rtol)


def test_the_estimate_holds_in_3d_and_in_the_energy_norm():
    sources = [((0.3, 0.6, 0.45), 1)]
    check(
        adapt(zero_bc(box(3, 3), 0, 1, point_sources=sources), rtol=0.3), green(3, 1, sources), 0.3
    )
    sources = [((0.3,), 1)]
    solution = adapt(zero_bc(box(1, 4), 0, 0.9, point_sources=sources), rtol=0.05, norm="energy")
    check(solution, green(1, 0.9, sources, kind=Series), 0.05)


@pytest.mark.parametrize(
    "sources",
    [
        [((0.4, 0), 1)],
        [((1, 1), 1)],
        [((0.3 + 1e-4 * k, 0.6), 1) for k in range(20)],
    ],
    ids=["on a natural side", "in a natural corner", "in a cluster"],
)
def test_sources_that_add_up(sources):
    V = FunctionSpace(irregular(2, 8), "CG", 1)
    solution = solve(FractionalProblem(V, 0, 0.65, DirichletBC(V, 0, 1), point_sources=sources))
    truth = green(2, 0.65, sources[:: len(sources) // 4 or 1], dirichlet=[1])
    weight = len(sources) / len(sources[:: len(sources) // 4 or 1])  # the oracle is slow for many
    error = weight * exact.true_error(Function(V).assign(solution.u / weight), truth, 1e5)
    assert 1 < solution.eta / error < 2


@pytest.mark.parametrize("sides", [(1, 1e-4), (1, 1, 1e-3), (1, 1e-3, 1e-3)], ids=str)
def test_a_source_in_a_sheet_or_a_rod_with_a_strong_reaction(sides):
    dim, sources = len(sides), [(tuple(0.38 * side for side in sides), 1)]
    mesh = box(dim, 2)
    mesh.coordinates.dat.data[:] *= sides
    V = FunctionSpace(mesh, "CG", 1)
    problem = FractionalProblem(
        V, 0, 0.95, DirichletBC(V, 0, 1), reaction=1e4, point_sources=sources
    )
    solution = solve(problem)
    truth = Separable(sides, [dirac(sides, *sources[0])], 0.95, [1], 1, 1e4)
    assert 1 < solution.eta / exact.true_error(solution.u, truth, 1e5) < 2.5


def test_adapting_beats_uniform_refinement():
    sources, rates = [((0.3, 0.6), 1)], []
    problem, truth = zero_bc(box(2, 4), 0, 0.85, point_sources=sources), green(2, 0.85, sources)
    for theta, rtol in ((0.85, 1e-2), (1, 5e-2)):
        found = []
        adapt(problem, rtol=rtol, theta=theta, callback=found.append)
        points = [(run.history[-1].dofs, exact.true_error(run.u, truth, 6e4)) for run in found[-4:]]
        rates.append(np.polyfit(*np.log(points).T, 1)[0])
    assert rates[0] < -0.85 and rates[1] > -0.5  # which tends to -(s - 1/2)


@pytest.mark.parametrize("s", [0.3, 1.3])
@pytest.mark.parametrize("scheme", [BURA, BP, BURA(0.3, 6, 9.0)], ids=repr)
def test_the_rational_error_is_bounded(scheme, s):
    problem = zero_bc(box(1, 200), 0, s, point_sources=[(0.3, 1)])
    solution, dense = solve(problem, scheme=scheme), Dense(problem.V, problem.bcs)
    load = 1.0 * (abs(problem.V.mesh().coordinates.dat.data_ro - 0.3) < 1e-9)
    error = solution.u.copy(deepcopy=True)
    error.dat.data[dense.free] -= dense.modes @ (
        dense.values**-s * (load[dense.free] @ dense.modes)
    )
    assert l2(error) <= solution.eta_rational < 0.05 * l2(solution.u)


def test_with_layers_a_checkpoint_and_a_strength_that_changes(folder):
    strength, path = Constant(0.01), folder / "run.h5"
    problem = zero_bc(box(1, 4), 1, 0.45, point_sources=[(0.3, strength)])
    solution = adapt(problem, rtol=1e-3, layers=True, checkpoint=path)
    assert recall(solution.problem.V.mesh())
    check(solution, green(1, 0.45, [((0.3,), 0.01)], f=1), 1e-3)
    assert firefrac.load(path, problem).problem.point_sources == [((0.3,), strength)]
    strength.assign(0)
    assert exact.true_error(solve(solution.problem).u, exact.unit_box(0.45, 1)) < solution.eta
    for other in (problem, zero_bc(problem.V.mesh(), 1, 0.45)):
        with pytest.raises(ValueError, match="differs in point_sources"):
            adapt(other, rtol=1e-3, checkpoint=path)


def test_on_a_true_disc():
    mesh = UnitDiskMesh(1)
    x = SpatialCoordinate(mesh)
    problem = zero_bc(
        mesh, 0, 1, point_sources=[((0, 0), 1)], geometry={"on_boundary": dot(x, x) - 1}
    )
    solution = adapt(problem, 2e-3)
    x = SpatialCoordinate(solution.u.function_space().mesh())
    assert 1 < solution.eta / l2(solution.u + ln(dot(x, x)) / (4 * pi)) < 2


def test_a_source_between_the_mesh_and_its_shape():
    def run(radius):
        mesh, point = UnitDiskMesh(0), radius * np.array([np.cos(np.pi / 8), np.sin(np.pi / 8)])
        circle = {"on_boundary": SpatialCoordinate(mesh) ** 2 - 1}
        return adapt(
            zero_bc(mesh, 0, 1, point_sources=[(point, 1)], geometry=circle), rtol=0.1
        ), point

    solution, point = run(0.95)
    x = SpatialCoordinate(solution.u.function_space().mesh())
    image = 0.95**2 * (x - Constant(point / 0.95**2)) ** 2
    truth = ln(image / (x - Constant(point)) ** 2) / (4 * pi)
    assert solution.converged and l2(solution.u - truth) < solution.eta < 0.1 * l2(truth)
    with pytest.raises(ValueError, match="outside the domain"):
        run(1.02)


def test_a_source_on_a_slanted_dirichlet_side_stays_idle_in_layers():
    mesh, turn = box(2, 4), np.array([[0.8, 0.6], [-0.6, 0.8]])
    mesh.coordinates.dat.data[:] = mesh.coordinates.dat.data_ro @ turn
    sources = [(point, 1) for point in np.array([[0.61, 0], [1, 0.61]]) @ turn]
    solution = adapt(zero_bc(mesh, 1, 0.1, point_sources=sources), 3e-3)
    assert solution.converged and state(solution.problem).source.points is None


def test_natural_conditions_need_balanced_sources_and_dirichlet_ones_absorb_them():
    V = FunctionSpace(box(1, 8), "CG", 1)
    u = solve(FractionalProblem(V, 0, 1, point_sources=[(0, 1), (1, -1)])).u
    assert l2(u - (0.5 - SpatialCoordinate(V.mesh())[0])) < 1e-4
    u = solve(FractionalProblem(V, -1, 1, point_sources=[(0.5, 1)])).u
    assert abs(assemble(u * dx)) < 1e-12 < l2(u)
    with pytest.raises(ValueError, match="zero mean"):
        FractionalProblem(V, 0, 1, point_sources=[(0.5, 1)])
    assert adapt(zero_bc(box(2, 2), 0, 0.3, point_sources=[((0.3, 0), 1)]), rtol=0.1).eta == 0


@pytest.mark.parallel([1, 2])
def test_bad_sources():
    mesh = box(2, 4)
    for sources, error, match in (
        ([((0.5, 1.001), 1)], ValueError, "outside the domain"),
        ([((0.5, 7), 1)], ValueError, "outside the domain"),
        ([(0.5, 0.5)], TypeError, r"\(point, strength\)"),
        (((0.5, 0.5), 1), TypeError, r"\(point, strength\)"),
        ([((0.5, np.nan), 1)], ValueError, "finite"),
        ([((0.5, 0.5), SpatialCoordinate(mesh)[0])], TypeError, "strength"),
    ):
        with pytest.raises(error, match=match):
            zero_bc(mesh, 0, 0.8, point_sources=sources)
    if COMM_WORLD.size > 1:
        with pytest.raises(ValueError, match="differs between the ranks"):
            zero_bc(mesh, 0, 0.8, point_sources=[((0.5, 0.5), COMM_WORLD.rank)])
    rough, smoother = (zero_bc(mesh, 0, s, point_sources=[((0.5, 0.5), 1)]) for s in (0.5, 1))
    with pytest.raises(ValueError, match="finite L2 norm only for s > 0.5"):
        adapt(rough, 1)
    with pytest.raises(ValueError, match="finite energy norm only for s > 1"):
        adapt(smoother, 1, norm="energy")
    with pytest.raises(NotImplementedError, match="point_sources"):
        solve(smoother, estimator=BankWeiser())
    assert l2(solve(rough, estimator=None).u) > 0
    continue_annotation()
    try:
        with pytest.raises(NotImplementedError, match="point_sources"):
            solve(smoother)
    finally:
        pause_annotation()
        get_working_tape().clear_tape()


def test_a_source_within_a_very_thin_cell_is_not_on_its_dirichlet_facet():
    mesh, offset, thin = box(1, 4), 1e6, 5e-8
    x = mesh.coordinates.dat.data
    x[:] = offset + np.interp(x, [0, 0.25, 0.75, 1], [0, thin, 1 - thin, 1])
    sources = [((offset + thin / 2,), 1), ((offset + 1 - thin / 2,), 1)]
    assert len(state(zero_bc(mesh, 0, 1, point_sources=sources)).source.points.places) == 2
