"""Proofs in parallel, across checkpoints, and where they must refuse."""

import numpy as np
import pytest
from firedrake import (
    COMM_SELF,
    COMM_WORLD,
    CellVolume,
    DirichletBC,
    Function,
    FunctionSpace,
    RelabeledMesh,
    SpatialCoordinate,
    UnitDiskMesh,
    UnitIcosahedralSphereMesh,
    conditional,
    cos,
    pi,
)
from helpers import state, zero_bc
from modes import neumann
from studies.domains import box, irregular, l_shape

import firefrac
from firefrac.proofs.medium import Medium

QUIET = {"verbose": False}


def mixed(comm):
    mesh = irregular(2, 5, comm=comm)
    V, (x, y) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    f = conditional(x + y < 0.77, 1, 0)
    return firefrac.FractionalProblem(V, f, 0.6, DirichletBC(V, 0, (3, 4)), robin={1: 3, 2: 3})


def proven(comm):
    problem = mixed(comm)
    solution = firefrac.solve(problem, estimator=firefrac.Guaranteed(), **QUIET)
    goal = firefrac.solve(problem, goal=1, **QUIET)
    return [solution.eta, *firefrac.bounds(problem, solution.u, ratio=1.2), goal.eta], goal.goal


@pytest.mark.parallel([2, 3])
def test_results_are_those_of_one_rank():
    (sizes, goal), (alone, goal_alone) = proven(COMM_WORLD), proven(COMM_SELF)
    assert sizes == pytest.approx(alone, rel=0.01)
    assert goal == pytest.approx(goal_alone, abs=0.01 * sizes[-1])


@pytest.mark.parallel(3)
def test_ranks_without_cells():
    problem = zero_bc(box(1, 2), 1, 1, 2)
    assert firefrac.solve(problem, goal=1, **QUIET).goal == pytest.approx([1 / 12] * 3)
    assert firefrac.bounds(problem, Function(problem.V)) == pytest.approx([120**-0.5] * 2, rel=0.01)


def test_lowest_eigenvalue_of_the_l_shape_is_bounded_from_below():
    """Its value is that of Fox, Henrici and Moler."""
    assert 0.6 * 9.6397238 < Medium(state(zero_bc(l_shape(3), 1, 0.5))).lambda0 < 9.6397238


def test_mean_of_a_goal_plays_no_part_without_conditions():
    problem, _ = neumann(0.4)
    x, y = SpatialCoordinate(problem.V.mesh())
    plain, lifted = (
        firefrac.solve(problem, goal=cos(pi * x) * cos(pi * y) + mean, **QUIET) for mean in (0, 5)
    )
    assert lifted.goal == pytest.approx(plain.goal, abs=0.1 * plain.eta)
    assert firefrac.solve(problem, **QUIET).goal is None


def test_checkpoint_keeps_a_goal_and_tells_it_from_another(folder):
    def run(tol, **options):
        problem = zero_bc(irregular(2, 5), 1, 0.6, 2)
        options |= {"layers": False, "checkpoint": folder / "run.h5"}  # or it would solve again
        return firefrac.adapt(problem, tol, **options, **QUIET)

    first, second = run(1e-4, goal=1), run(2e-5, goal=1)
    assert second.history[: len(first.history)] == first.history != second.history
    assert first.goal.lower < second.goal.value < first.goal.upper
    assert firefrac.load(folder / "run.h5").goal == second.goal
    doubled = run(1e-4, goal=2)
    assert doubled.goal.lower < 2 * second.goal.value < doubled.goal.upper
    assert run(1e-3).goal is None


def test_estimate_in_a_checkpoint_is_not_taken_for_a_proof(folder):
    def run(**options):
        problem = zero_bc(irregular(2, 5), 1, 0.6)
        return firefrac.adapt(problem, 1e-2, checkpoint=folder / "run.h5", **options, **QUIET)

    estimated, bounded = run(), run(estimator=firefrac.Guaranteed())
    assert bounded.eta != estimated.eta
    assert bounded.proven and firefrac.load(folder / "run.h5").proven and not estimated.proven
    assert "L2 error at most" in str(bounded) and "estimated L2 error" in str(estimated)
    assert bounded.eta >= firefrac.bounds(bounded.problem, bounded.u, ratio=1.05).upper / 1.05


def test_only_the_last_mesh_is_proven_even_if_it_falls_short():
    seen, options = [], {"estimator": firefrac.Guaranteed(), "max_dofs": 100, **QUIET}
    with pytest.warns(firefrac.AccuracyWarning, match="max_dofs"):
        firefrac.adapt(zero_bc(irregular(2, 5), 1, 0.6), 1e-6, callback=seen.append, **options)
    assert len(seen) > 1 and [step.proven for step in seen] == [False] * (len(seen) - 1) + [True]


def _uncovered():
    mesh, line = box(2, 4), box(1, 8)
    x, (t,) = SpatialCoordinate(mesh), SpatialCoordinate(line)
    other = Function(FunctionSpace(box(2, 3), "CG", 1)).assign(1)
    other.dat.data[::2] = 2
    sphere = FunctionSpace(UnitIcosahedralSphereMesh(1), "CG", 1)
    middle = Function(FunctionSpace(line, "CG", 1)).interpolate(
        conditional(abs(t - 0.5) < 0.01, 1, 0)
    )
    cut = FunctionSpace(RelabeledMesh(line, [middle], [9]), "CG", 1)
    disk = UnitDiskMesh(1)
    circle = {"on_boundary": SpatialCoordinate(disk) ** 2 - 1}
    return [
        ("point_sources", lambda: zero_bc(mesh, 1, 0.9, point_sources=[((0.3, 0.4), 1)])),
        ("geometry", lambda: zero_bc(disk, 1, 0.5, geometry=circle)),
        ("surfaces", lambda: firefrac.FractionalProblem(sphere, 1, 0.5, reaction=1)),
        (
            "inside the domain",
            lambda: firefrac.FractionalProblem(cut, 1, 0.5, DirichletBC(cut, 0, 9)),
        ),
        ("another mesh", lambda: zero_bc(mesh, 1, 0.5, diffusion=other)),
        ("another mesh", lambda: zero_bc(mesh, other, 0.5)),
        ("depends on the cells", lambda: zero_bc(mesh, CellVolume(mesh), 0.5)),
        ("no bounds", lambda: zero_bc(line, abs(t - 0.3) ** -0.2, 0.5)),
        ("no bounds", lambda: zero_bc(line, t**-0.3, 0.5)),
        ("no bounds", lambda: zero_bc(mesh, ((x[0] - 0.5) ** 2 + x[1] ** 2) ** -0.1, 0.5)),
    ]


@pytest.mark.parametrize("index", range(10))
def test_what_the_proof_does_not_cover_is_refused(index):
    reason, make = _uncovered()[index]
    problem = make()
    for call in (
        lambda: firefrac.bounds(problem, Function(problem.V)),
        lambda: firefrac.solve(problem, estimator=firefrac.Guaranteed(), **QUIET),
        lambda: firefrac.adapt(problem, 1e-2, goal=1, **QUIET),
    ):
        with pytest.raises(NotImplementedError, match=reason):
            call()


def test_bad_arguments():
    problem = zero_bc(box(2, 4), 1, 0.5)
    u, x = Function(problem.V), SpatialCoordinate(problem.V.mesh())
    for error, words, call in [
        (ValueError, "ratio", lambda: firefrac.bounds(problem, u, ratio=1)),
        (ValueError, "norm", lambda: firefrac.bounds(problem, u, "H1")),
        (TypeError, "Function", lambda: firefrac.bounds(problem, x[0])),
        (ValueError, "space", lambda: firefrac.bounds(zero_bc(box(2, 4), 1, 0.5), u)),
        (
            ValueError,
            "finite",
            lambda: firefrac.bounds(problem, Function(problem.V).assign(np.nan)),
        ),
        (ValueError, "goal", lambda: firefrac.solve(problem, goal=x)),
        (ValueError, "goal", lambda: firefrac.solve(problem, goal=1, norm="energy")),
    ]:
        with pytest.raises(error, match=words):
            call()
