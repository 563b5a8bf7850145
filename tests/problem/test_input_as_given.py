"""Input is read as Firedrake reads it, or refused."""

import math
import shutil
from functools import cached_property

import gmsh
import pytest
from firedrake import (
    COMM_SELF,
    COMM_WORLD,
    Constant,
    DirichletBC,
    FiniteElement,
    Function,
    FunctionSpace,
    RelabeledMesh,
    SpatialCoordinate,
    VertexOnlyMesh,
    assemble,
    conditional,
    dx,
    exp,
    sin,
)
from firedrake.adjoint import (
    AdjFloat,
    continue_annotation,
    get_working_tape,
    pause_annotation,
    stop_annotating,
)
from helpers import FORMATS, checkerboard, distance, l2, zero_bc
from studies.domains import box, from_gmsh

import firefrac
from firefrac import (
    BURA,
    FractionalOperator,
    FractionalProblem,
    MaternField,
    Scheme,
    adapt,
    load,
    solve,
)

pi = math.pi


@pytest.mark.parallel([1, 2])
def test_cells_that_gmsh_repeats_are_refused():
    def build():
        occ = gmsh.model.occ
        occ.fragment(*([(2, occ.addRectangle(x, 0, 0, 0.5, 1))] for x in (0, 0.5)))
        occ.synchronize()
        gmsh.model.addPhysicalGroup(2, [1, 2], 1)
        gmsh.model.addPhysicalGroup(2, [1], 2)

    with pytest.raises(ValueError, match="repeated.*format 4.1"):
        zero_bc(from_gmsh(build, 0.25, {"Mesh.MshFileVersion": 2.2}), 1, 0.5)
    problem = zero_bc(from_gmsh(build, 0.25, {"Mesh.MshFileVersion": 4.1}), 1, 0.5)
    assert assemble(problem.f * dx(problem.V.mesh())) == pytest.approx(1)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_mesh_that_is_folded_later_is_refused(dim):
    mesh = box(dim, 4)
    problem, points = zero_bc(mesh, 1, 0.5), mesh.coordinates.dat.data.reshape(-1, dim)
    points[abs(points - 0.5).max(axis=1) < 1e-9, 0] = 0.9
    with pytest.raises(ValueError, match="folded"):
        solve(problem)


@pytest.mark.parallel([1, 2])
def test_dirichlet_values_that_are_set_in_any_way():
    V = FunctionSpace(box(2, 4), "CG", 1)
    x, bc = SpatialCoordinate(V.mesh())[0], DirichletBC(V, 0, "on_boundary")
    problem, scale = FractionalProblem(V, 0, 0.5, bc), Constant(1)
    for value in (Constant(1), 2, scale * x, Function(V).interpolate(3 * x), scale * x):
        bc.function_arg = value
        assert l2(solve(problem).u - value) < 1e-8
    scale.assign(5)
    assert l2(solve(problem).u - 5 * x) < 1e-8
    bc.restore()
    assert l2(solve(problem).u) == 0


@pytest.mark.parallel([1, 2])
def test_subclasses_of_dirichlet_bc():
    class Pinned(DirichletBC):
        @cached_property
        def nodes(self):
            return super().nodes[:1]

    class Named(DirichletBC):
        pass

    V = FunctionSpace(box(2, 4), "CG", 1)
    for where in ("on_boundary", 0):
        with pytest.raises(NotImplementedError, match="nodes of its own"):
            FractionalProblem(V, 1, 0.5, Pinned(V, 0, where))
    assert l2(solve(FractionalProblem(V, 0, 0.5, Named(V, 1, 2))).u - 1) < 1e-8


def test_a_problem_follows_its_power_and_an_operator_does_not():
    mesh, s = box(2, 8), Constant(0.5)
    problem = zero_bc(mesh, 1, s)
    operator = FractionalOperator(problem.V, s, problem.bcs)
    before, refined = operator.solve(1), adapt(problem, 3e-3).problem
    s.assign(0.8)
    assert problem.s == refined.s == 0.8 and operator.s == 0.5
    assert distance(solve(problem).u, solve(zero_bc(mesh, 1, 0.8)).u) < 1e-12
    assert distance(operator.solve(1), before) < 1e-12
    s.assign(-1)
    with pytest.raises(ValueError, match="^s must"):
        solve(problem)


@pytest.mark.parametrize("variant", ["iso", "alfeld"])
def test_data_of_a_macro_element_keeps_its_integral(variant):
    mesh = box(2, 2)
    space = FunctionSpace(mesh, "CG", 1, variant=variant)
    f = Function(space).interpolate(sin(2 * pi * SpatialCoordinate(mesh)[0]) ** 2)
    solution = adapt(zero_bc(mesh, f, 0.5), 1e-3)
    assert len(solution.history) > 2
    assert assemble(solution.problem.f * dx) == pytest.approx(assemble(f * dx), rel=1e-3)


def test_data_without_values_everywhere_is_refused():
    mesh = box(2, 2)
    points = Function(FunctionSpace(VertexOnlyMesh(mesh, [[0.3, 0.4]]), "DG", 0))
    with pytest.raises(NotImplementedError, match="f is on a VertexOnlyMesh"):
        zero_bc(mesh, points, 0.5)
    element = FiniteElement("Quadrature", mesh.ufl_cell(), 2, quad_scheme="default")
    with pytest.raises(NotImplementedError, match="f holds .* Quadrature"):
        zero_bc(mesh, Function(FunctionSpace(mesh, element)), 0.5)


def test_a_refined_problem_follows_a_mesh_that_its_data_is_on():
    mesh = box(1, 2)
    f = Function(FunctionSpace(mesh, "DG", 0)).interpolate(
        conditional(SpatialCoordinate(mesh)[0] < 0.5, 1, 0)
    )
    problem = adapt(zero_bc(mesh, f, 0.5), 1e-2).problem
    points = mesh.coordinates.dat.data
    points[points == 0.5] = 0.3
    assert assemble(solve(problem).problem.f * dx) == pytest.approx(0.3, abs=3e-3)


@pytest.mark.parallel([1, 2])
def test_operators_and_fields_stay_as_they_were_made():
    mesh, diffusion = box(2, 12), Constant(1)
    V = FunctionSpace(mesh, "CG", 1)
    x, f = SpatialCoordinate(mesh)[0], Function(V).assign(1)
    operator = FractionalOperator(V, 0.5, DirichletBC(V, 0, 1), diffusion=diffusion)
    fields = [MaternField(V, 1, 0.5, seed=1, diffusion=diffusion) for _ in range(2)]

    def results(field):
        return (
            operator.solve(1),
            operator.solve(x),
            operator.solve(f),
            operator.apply(f),
            field.sample(),
        )

    before = results(fields[0])
    mesh.coordinates.dat.data[:] *= 2
    diffusion.assign(7)
    for one, other in zip(before, results(fields[1])):
        assert distance(one, other) < operator.rtol * l2(one)
    assert assemble(1 * dx(mesh)) == pytest.approx(4)


def disc(mesh, *centre):
    squares = sum((x - Constant(c)) ** 2 for x, c in zip(SpatialCoordinate(mesh), centre))
    return conditional(squares < Constant(0.02) ** 2, Constant(1000), 0)


def test_a_checkpoint_tells_where_each_number_stands(folder):
    path, mesh = folder / "run.h5", box(2, 2)
    x, y = SpatialCoordinate(mesh)

    def peaks(a, b):
        return sum(
            exp(-1e7 * ((x - Constant(p)) ** 2 + (y - Constant(q)) ** 2))
            for p, q in ((0.2, a), (0.7, b))
        )

    for name, one, other in (
        ("f", disc(mesh, 0.2, 0.6), disc(mesh, 0.6, 0.2)),
        ("f", peaks(0.1, 0.4), peaks(0.4, 0.1)),
        ("reaction", disc(mesh, 0.2, 0.6), disc(mesh, 0.6, 0.2)),
    ):
        path.unlink(missing_ok=True)
        first = adapt(zero_bc(mesh, s=0.5, **{"f": 1, name: one}), 10, checkpoint=path)
        assert (
            adapt(zero_bc(mesh, s=0.5, **{"f": 1, name: one}), 10, checkpoint=path).history
            == first.history
        )
        with pytest.raises(ValueError, match=f"differs in {name}"):
            adapt(zero_bc(mesh, s=0.5, **{"f": 1, name: other}), 10, checkpoint=path)


def test_a_checkpoint_tells_which_side_has_which_values(folder):
    V = FunctionSpace(box(2, 2), "CG", 1)
    patch = conditional(abs(SpatialCoordinate(V.mesh())[1] - 0.25) < 0.1, 1, 0)
    one, other = (
        FractionalProblem(V, 0, 0.5, [DirichletBC(V, patch, a), DirichletBC(V, 0, b)])
        for a, b in ((1, 2), (2, 1))
    )
    adapt(one, 10, checkpoint=folder / "run.h5")
    with pytest.raises(ValueError, match="differs in bcs"):
        adapt(other, 10, checkpoint=folder / "run.h5")


@pytest.mark.parallel([1, 2])
def test_a_checkpoint_tells_renumbered_ids(folder):
    def problem(left, right):
        mesh = box(2, 4)
        x, space = SpatialCoordinate(mesh)[0], FunctionSpace(mesh, "HDiv Trace", 0)
        flags = [
            Function(space).interpolate(conditional(abs(x - end) < 1e-9, 1, 0)) for end in (0, 1)
        ]
        V = FunctionSpace(RelabeledMesh(mesh, flags, [left, right]), "CG", 1)
        return FractionalProblem(V, 1, 0.5, DirichletBC(V, 0, left))

    adapt(problem(7, 8), 1e-2, checkpoint=folder / "run.h5")
    with pytest.raises(ValueError, match="differs in the ids"):
        adapt(problem(8, 7), 1e-3, checkpoint=folder / "run.h5")
    assert adapt(problem(7, 8), 3e-3, checkpoint=folder / "run.h5").converged


def test_a_checkpoint_tells_schemes_apart(folder):
    problem = checkerboard(box(2, 4), 0.5)
    best = BURA(0.5, 8, problem.lambda0)
    for scale in (1, 1.01):
        scheme = Scheme(0.5, scale * best.weights, best.reactions, best.diffusions, best.constant)
        assert adapt(problem, 1e-2, scheme=scheme, checkpoint=folder / "run.h5").scheme == scheme


@pytest.mark.parallel(2)
def test_a_checkpoint_with_data_of_another_mesh_resumes_on_other_ranks(folder):
    def problem(comm, shift=0.0):
        other = box(3, 5, comm=comm)
        x, y, z = SpatialCoordinate(other)
        f = Function(FunctionSpace(other, "DG", 0)).interpolate(
            conditional(x + y * z < 0.6 + shift, 1, 0)
        )
        return zero_bc(box(3, 2, comm=comm), f, 0.5)

    first = adapt(problem(COMM_WORLD), 1, checkpoint=folder / "run.h5")
    assert load(folder / "run.h5", problem(COMM_SELF)).history == first.history
    with pytest.raises(ValueError, match="differs in f"):
        load(folder / "run.h5", problem(COMM_SELF, 0.02))


def test_a_saved_estimate_is_confirmed_before_it_converges(folder):
    path, problem = folder / "run.h5", zero_bc(box(1, 1), 1, 0.5, 2)
    shutil.copy(FORMATS / "format-1.h5", folder)
    seen = []
    adapt(
        checkerboard(box(2, 4), 0.5), 1e-2, checkpoint=folder / "format-1.h5", callback=seen.append
    )
    assert len(seen) == 1 and seen[0].converged
    with pytest.warns(firefrac.AccuracyWarning):
        adapt(problem, 1e-9, max_dofs=20, checkpoint=path)
    assert adapt(problem, 1, checkpoint=path, callback=seen.append) is seen[1]


@pytest.fixture
def tape():
    continue_annotation()
    yield get_working_tape()
    pause_annotation()
    get_working_tape().clear_tape()


def test_nothing_runs_unseen_under_a_tape(tape):
    mesh = box(2, 8)
    V = FunctionSpace(mesh, "CG", 1)
    f, bc = Function(V).assign(1), DirichletBC(V, 0, "on_boundary")
    marked, blocks = Function(FunctionSpace(mesh, "DG", 0)), len(tape.get_blocks())
    problem, operator = (
        FractionalProblem(V, f, 0.5, bc, diffusion=1 + f),
        FractionalOperator(V, 0.5, bc),
    )
    MaternField(V, 1, 0.6)
    assert problem.lambda0 > 0 and len(tape.get_blocks()) == blocks
    tagged = RelabeledMesh(mesh, [marked.copy(deepcopy=True).assign(1)], [1])
    for call in (
        lambda: adapt(problem, 1e-2),
        lambda: firefrac.refine(problem, marked),
        lambda: firefrac.terms(problem, firefrac.BP(0.5, 1)),
        lambda: firefrac.piecewise(tagged, {1: AdjFloat(2)}),
    ):
        with pytest.raises(NotImplementedError, match="not taped.*stop_annotating"):
            call()
    with stop_annotating():
        assert distance(operator.apply(operator.solve(operator.solve(f))), operator.solve(f)) < 1e-4


def test_terms_that_are_taken_under_a_tape_are_refused():
    found = firefrac.terms(zero_bc(box(1, 4), 1, 0.5), firefrac.BP(0.5, 1))
    continue_annotation()
    try:
        with pytest.raises(NotImplementedError, match="not taped"):
            next(found)
    finally:
        pause_annotation()
