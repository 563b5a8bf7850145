"""Runs that cut layers, against exact solutions."""

import numpy as np
import pytest
from firedrake import (
    COMM_SELF,
    COMM_WORLD,
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    Identity,
    RelabeledMesh,
    SpatialCoordinate,
    as_vector,
    assemble,
    conditional,
    ds,
    exp,
    outer,
)
from helpers import DIRECT, checkerboard, distance, l2, sines, state, zero_bc
from studies import cases, exact
from studies.domains import box, irregular, l_shape
from studies.races import RACES
from studies.separable import Jump, Separable, Wave

import firefrac
from firefrac import AccuracyWarning, BankWeiser, adapt, load
from firefrac.adaptivity.layered import recall
from firefrac.estimators import enriched
from firefrac.meshes.cells import cell_count, cell_facets, nodal_values
from firefrac.meshes.layers import THINNEST
from firefrac.parametric import choice
from firefrac.parametric.factorisations import Factorisations
from firefrac.regularity.singular import find_singular


def layered(solution):
    return recall(solution.problem.V.mesh())


def check(solution, truth, tol, most_dofs):
    error = exact.true_error(solution.u, truth, 1e5)
    assert solution.converged and layered(solution)
    assert error <= solution.eta <= min(2 * error, tol)
    assert solution.history[-1].dofs <= most_dofs


@pytest.mark.parametrize("race, most", [(RACES[0], 5_000), (RACES[5], 25_000)], ids=str)
def test_reaches_its_tolerance_with_few_dofs_and_no_factorisation(race, most, monkeypatch):
    """So it goes on a mesh that is too large for factorising to pay."""
    monkeypatch.setattr(choice, "MOST_RUNGS", np.inf)
    monkeypatch.setattr(Factorisations, "_factorise", None)
    monkeypatch.setattr(enriched, "SMALL_SIZE", {2: 0})
    check(adapt(race.problem(), race.tol), race.truth(), race.tol, most)


@pytest.mark.parametrize("degree, tol", [(1, 5e-4), (2, 1e-4)])
def test_the_true_error_falls_at_the_best_rate(degree, tol):
    truth, found = RACES[0].truth(), []

    def note(solution):
        found.append((solution.history[-1].dofs, exact.true_error(solution.u, truth, 1e5)))

    adapt(zero_bc(irregular(2, 4), 1, 0.1, degree), tol, callback=note)
    assert np.polyfit(*np.log(found[-3:]).T, 1)[0] < -0.9 * (degree + 1) / 2


@pytest.mark.parallel([1, 2, 3])
@pytest.mark.parametrize("dim, s, tol", [(1, 0.1, 1e-4), (2, 0.1, 1e-3), (3, 0.25, 1e-2)])
def test_any_number_of_ranks_takes_about_the_same_dofs(dim, s, tol):
    layers = None if dim > 1 else True  # since in 1D bisection grades as cheaply
    solution = adapt(zero_bc(irregular(dim, 4), 1, s), tol, layers=layers)
    check(solution, exact.unit_box(s, dim), tol, 5_000)
    mesh, dofs = solution.problem.V.mesh(), solution.history[-1].dofs
    assert mesh.cell_set.size <= 1.2 * cell_count(mesh) / mesh.comm.size
    if COMM_WORLD.size > 1:
        alone = adapt(zero_bc(irregular(dim, 4, comm=COMM_SELF), 1, s), tol, layers=layers)
        assert dofs == pytest.approx(alone.history[-1].dofs, rel=0.15)


@pytest.mark.parametrize("seed", range(6))
def test_random_turned_boxes_with_jumps_reactions_and_natural_sides(seed):
    rng = np.random.default_rng([12, seed])
    sides, s = 10 ** rng.uniform(-2, 2) * np.array([1, rng.uniform(0.4, 1)]), rng.uniform(0.1, 0.3)
    ids = tuple(int(i) for i in rng.permutation(4)[: rng.integers(1, 5)] + 1)
    diffusion, reaction = 10 ** rng.uniform(-0.3, 0.3, 2), 10 ** rng.uniform(0, 5) / sides[0] ** 2
    right, angle, shift = rng.uniform(-1, 0.5), rng.uniform(0, 7), sides * rng.uniform(-9, 9, 2)
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    mesh = box(2, 4)
    f = Function(FunctionSpace(mesh, "DG", 0))
    f.interpolate(conditional(SpatialCoordinate(mesh)[0] < 0.25, 1, Constant(right)))
    mesh.coordinates.dat.data[:] = mesh.coordinates.dat.data_ro * sides @ turn + shift
    V, tensor = FunctionSpace(mesh, "CG", 1), turn.T * diffusion @ turn
    problem = firefrac.FractionalProblem(
        V, f, s, DirichletBC(V, 0, ids), diffusion=(tensor + tensor.T) / 2, reaction=reaction
    )
    truth = Separable(sides, [(1, [Jump(0.25, 1, right), Wave()])], s, ids, diffusion, reaction)
    tol = 3e-3 * truth.norm
    check(adapt(problem, tol), lambda x: truth((x - shift) @ turn.T), tol, 10_000)


def singular_lines(problem, goal=1e-5):
    """Return the x of the vertical facets with layers, and the y of the horizontal ones."""
    mesh = problem.V.mesh()
    needs = find_singular(state(problem), problem.s, 2, goal).needs
    cells, sides = np.nonzero(needs[cell_facets(mesh)[: mesh.cell_set.size]])
    ends = nodal_values(mesh.coordinates)[cells[:, None], (sides[:, None] + [1, 2]) % 3]
    level = ends[:, 0] == ends[:, 1]
    assert level.any(axis=1).all()
    return [sorted(set(mesh.comm.allreduce(ends[level[:, k], 0, k].tolist()))) for k in range(2)]


def test_finds_where_the_data_makes_layers():
    mesh = box(2, 4)
    (x, y), V = SpatialCoordinate(mesh), FunctionSpace(mesh, "CG", 1)
    step, smooth = conditional(x < 0.5, 1, 9), sines(mesh)
    assert singular_lines(zero_bc(mesh, smooth, 0.2), goal=0) == [[], []]
    assert singular_lines(zero_bc(mesh, x * y * (1 - y), 0.2)) == [[1], []]
    assert singular_lines(zero_bc(mesh, step * smooth, 0.2)) == [[0.5], []]
    assert singular_lines(zero_bc(mesh, smooth, 0.2, diffusion=step)) == [[0.5], []]
    assert singular_lines(zero_bc(mesh, smooth, 0.2, reaction=1e4 * step)) == [[0.5], []]
    far = conditional(x > 0.9, smooth, 0)
    assert singular_lines(zero_bc(mesh, far, 0.2, diffusion=step)) == [[], []]
    assert singular_lines(zero_bc(mesh, far, 0.2, diffusion=step**4)) == [[0.5], []]
    robin = firefrac.FractionalProblem(V, exp(x), 0.2, robin={3: 1e8})
    assert singular_lines(robin) == [[], [0]]
    lifted = firefrac.FractionalProblem(V, 0, 0.2, DirichletBC(V, 1, 4), reaction=1e6)
    assert singular_lines(lifted) == [[], [1]]


@pytest.mark.parallel([1, 2])
def test_only_a_jump_in_the_diffusion_across_a_facet_makes_a_layer():
    mesh = box(2, 4)
    x, y = SpatialCoordinate(mesh)

    def lines(diffusion):
        return singular_lines(zero_bc(mesh, sines(mesh), 0.2, diffusion=diffusion), goal=0)

    step, axis = conditional(x < 0.5, 1, 9), as_vector([x, 1 - y])
    for smooth in (1 + x * y, exp(20 * x), Identity(2) + outer(axis, axis)):
        assert lines(smooth) == [[], []]
        assert lines(step * smooth) == [[0.5], []]


def test_a_smooth_diffusion_takes_about_the_dofs_of_a_constant_one():
    mesh = box(2, 4)
    x, y = SpatialCoordinate(mesh)
    plain, graded = (adapt(zero_bc(mesh, 1, 0.25, diffusion=a), 1e-3) for a in (1, 1 + x * y))
    assert graded.converged
    assert graded.history[-1].dofs < 1.5 * plain.history[-1].dofs


@pytest.mark.parametrize("cells", [1, 4, 32])
@pytest.mark.parametrize("scale", [1e-4, 1e4])
def test_whether_a_robin_side_has_a_layer_does_not_depend_on_the_mesh(cells, scale):
    # For A = 1, lambda0 = k^2 with k tan(k) = beta, so beta^2 > lambda0 from beta = pi / 4 on.
    V = FunctionSpace(box(2, cells), "CG", 1)
    for beta, lines in ((0.3, []), (1.5, [0]), (10, [0])):
        problem = firefrac.FractionalProblem(V, 1, 0.3, robin={3: beta * scale}, diffusion=scale)
        assert singular_lines(problem, goal=0) == [[], lines]


def test_a_robin_side_keeps_its_levels_when_the_base_resolves_its_length():
    V = FunctionSpace(box(2, 4), "CG", 2)
    solution = adapt(firefrac.FractionalProblem(V, 1, 0.3, robin={"on_boundary": 10}), 2e-5)
    estimates = np.array([step.eta for step in solution.history])
    assert solution.converged
    assert (estimates[1:] < estimates[:-1] / 2).all()


def test_faint_layers_count_only_beside_a_small_goal():
    mesh = box(2, 4)
    problem = zero_bc(mesh, sines(mesh) + 0.01, 0.2)
    assert singular_lines(problem, 2e-2) == [[], []]
    assert singular_lines(problem, 1e-4) == [[0, 1], [0, 1]]


def test_smooth_data_of_another_mesh_makes_no_layers_between_cells():
    other = box(2, 7)
    f = Function(FunctionSpace(other, "CG", 1)).interpolate(sines(other, 2 * np.pi))
    assert singular_lines(zero_bc(box(2, 4), f, 0.2)) == [[], []]


@pytest.mark.parallel([1, 2])
def test_an_interior_dirichlet_line_gets_layers():
    mesh = box(2, 4)
    line = Function(FunctionSpace(mesh, "HDiv Trace", 0))
    line.interpolate(conditional(abs(SpatialCoordinate(mesh)[0] - 0.5) < 1e-9, 1, 0))
    V = FunctionSpace(RelabeledMesh(mesh, [line], [9]), "CG", 1)
    solution = adapt(firefrac.FractionalProblem(V, 1, 0.15, DirichletBC(V, 0, 9)), 1e-3)
    half = Separable([0.5], [(1, [Wave()])], 0.15, [1])
    check(solution, lambda x: half(abs(x[:, :1] - 0.5)), 1e-3, 1_000)


def test_the_gain_carries_over_to_the_checkerboard_and_the_l_shape():
    solution = adapt(checkerboard(box(2, 4), 0.15), 2e-3)
    check(solution, exact.checkerboard(0.15, 2), 2e-3, 5_000)
    cut, plain = (adapt(zero_bc(l_shape(2), 1, 0.2), 1e-2, layers=kind) for kind in (None, False))
    assert 3 * cut.history[-1].dofs < plain.history[-1].dofs
    assert l2(Function(plain.u.function_space()).interpolate(cut.u) - plain.u) < 2e-2
    assert assemble(1 * ds(cut.problem.V.mesh())) == pytest.approx(8)


def test_who_gets_layers(folder):
    def is_cut(f=1, s=0.1, tol=3e-2, **options):
        mesh = box(2, 4)
        return layered(adapt(zero_bc(mesh, f or sines(mesh), s), tol, **options)) is not None

    adapt(zero_bc(box(2, 4), 1, 0.1), 1, checkpoint=folder / "run.h5")
    assert is_cut(checkpoint=folder / "run.h5", tol=0.25, layers=True)
    assert is_cut() and not is_cut(f=None, tol=3e-3) and not is_cut(s=0.9, tol=3e-4)
    assert is_cut(s=0.9, tol=3e-4, layers=True) and not is_cut(tol=0.1, layers=False)
    for options in ({"theta": 1}, {"bisect": True}, {"estimator": BankWeiser()}):
        assert not is_cut(tol=8e-2, **options) and is_cut(layers=True, **options)
    with pytest.raises(TypeError, match="layers must be None, True or False"):
        is_cut(layers="yes")


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("layers", [True, False])
def test_stops_at_the_floor_of_double_precision(layers):
    mesh = box(1, 4)
    mesh.coordinates.dat.data[:] += 1e6
    with pytest.warns(AccuracyWarning, match="floor of double"):
        solution = adapt(zero_bc(mesh, 1, 0.1), 1e-6, layers=layers)
    assert not solution.converged and len(solution.history) < 8
    sizes = (
        layered(solution).levels.distances
        if layers
        else state(solution.problem).operator.geometry.volumes
    )
    assert (sizes >= THINNEST * 1e6).all()
    truth = exact.unit_box(0.1, 1)
    assert exact.true_error(solution.u, lambda x: truth(x - 1e6)) <= solution.eta


@pytest.mark.parallel([1, 2])
def test_goes_on_from_the_base_of_a_result_or_a_checkpoint(folder):
    def problem(comm=COMM_WORLD):
        mesh = box(2, 4, comm=comm)
        return zero_bc(mesh, Function(FunctionSpace(mesh, "DG", 0)).assign(1), 0.1)

    path, truth = folder / "run.h5", RACES[0].truth()
    if COMM_WORLD.rank == 0:  # so that the number of ranks changes
        adapt(problem(COMM_SELF), 1e-2, checkpoint=path)
    COMM_WORLD.barrier()
    most = 1.4 * adapt(problem(), 2e-3).history[-1].dofs
    loaded = load(path, problem())
    for solution in (
        adapt(adapt(problem(), 1e-2).problem, 2e-3),
        adapt(loaded.problem, 2e-3),
        adapt(problem(), 2e-3, checkpoint=path),
    ):
        check(solution, truth, 2e-3, most)
        assert not state(zero_bc(layered(solution).base, 1, 0.1)).operator.geometry.any_anisotropic
        assert solution.problem.V.mesh().name == "firedrake_default"


def test_a_result_that_was_moved_or_has_data_of_its_own_is_an_ordinary_mesh(folder):
    first = adapt(zero_bc(box(2, 4), 1, 0.1), 2e-2)
    mesh = first.problem.V.mesh()
    again = adapt(zero_bc(mesh, first.u, 0.1), 1, checkpoint=folder / "run.h5")
    assert again.problem.V.mesh() is mesh and not layered(load(folder / "run.h5", again.problem))
    mesh.coordinates.dat.data[:] *= 2
    assert recall(mesh) is None


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("dim, degree", [(2, 1), (2, 3), (3, 2)])
def test_a_result_serves_the_other_functions(dim, degree, folder):
    solution = adapt(zero_bc(box(dim, 2), 1, 0.1, degree), (3e-3, 3e-2)[dim - 2], layers=True)
    problem, scheme = solution.problem, solution.scheme
    options = {"scheme": scheme, "estimator": None}
    direct = firefrac.solve(problem, solver_parameters=DIRECT, **options).u
    assert distance(firefrac.solve(problem, **options).u, direct) < 0.01 * solution.eta
    with firefrac.FractionalOperator(problem.V, 0.1, problem.bcs) as operator:
        assert distance(operator.solve(1), direct) < 0.1 * solution.eta
    term = next(iter(firefrac.terms(problem, scheme)))
    assert l2(term.u) > 0
    finer = firefrac.refine(problem, firefrac.mark(solution.indicators, 0.1))
    assert finer.V.dim() > problem.V.dim()
    assert l2(firefrac.solve(finer, estimator=None).u) == pytest.approx(
        l2(direct), abs=solution.eta
    )
    solution.write(folder / "run.pvd")
    assert (folder / "run.pvd").exists()


@pytest.mark.parallel([1, 2])
def test_a_window_shows_a_layer(folder):
    solution = adapt(zero_bc(box(2, 4), 1, 0.1), 3e-3)
    for draw in (solution.plot_mesh, solution.plot):
        figure = draw(folder / "zoom.png", window=(0.3, 0.7, 0, 1e-3))
    if figure is not None:
        assert figure.axes[0].get_ylim() == (0, 1e-3)
        top = RACES[0].truth()(np.array([[0.5, 1e-3]]))[0]
        assert figure.axes[0].child_axes[0].get_ylim() == pytest.approx((0, top), rel=0.15)
    for window, error in (
        ((0, 1), TypeError),
        ((1, 0, 0, 1), ValueError),
        ((2, 3, 2, 3), ValueError),
    ):
        with pytest.raises(error, match="window"):
            solution.plot(window=window)


@pytest.mark.parallel(3)
@pytest.mark.parametrize("dim", [1, 2])
def test_ranks_without_cells_or_without_layers(dim):
    V = FunctionSpace(box(dim, 1), "CG", 2)
    problem = firefrac.FractionalProblem(V, 1, 0.1, DirichletBC(V, 0, 1))
    truth = Separable([1] * dim, [(1, [Wave()] * dim)], 0.1, [1])
    check(adapt(problem, 2e-2, layers=True), truth, 2e-2, 1_000)


def test_the_base_is_refined_even_if_all_error_seems_to_lie_across_the_levels():
    physics = cases.Case("square", "layers", 0.2, 1, "adaptive").physics(2)
    solution = adapt(physics.problem(box(2, 4), 1, 0.2), 1e-5, max_dofs=5_000)
    check(solution, physics.truth(0.2), 1e-5, 5_000)
