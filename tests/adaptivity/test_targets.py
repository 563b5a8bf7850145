"""Relative tolerances and the energy norm."""

import numpy as np
import pytest
from firedrake import (
    CellVolume,
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    SpatialCoordinate,
    UnitDiskMesh,
    assemble,
    dot,
    dx,
    grad,
)
from helpers import Dense, checkerboard, sines, zero_bc
from studies import exact
from studies.domains import box, irregular
from studies.separable import Separable, Wave
from studies.series import Series

import firefrac
from firefrac import BP, BURA, AccuracyWarning, BankWeiser, adapt, load, solve
from firefrac.estimators.energy import squared_energy
from firefrac.parametric.options import Options
from firefrac.powers.engine import Engine
from firefrac.problem.state import current_state


def ones(dim):
    return [(1, [Wave()] * dim)]


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("s, rtol", [(0.15, 0.9), (0.15, 5e-3), (0.8, 0.3), (0.8, 5e-3)])
def test_rtol_is_a_share_of_the_true_norm(s, rtol):
    solution, truth = adapt(zero_bc(box(2, 2), 1, s), rtol=rtol), Separable([1, 1], ones(2), s)
    assert solution.converged
    assert exact.true_error(solution.u, truth, 6e4) <= solution.eta <= rtol * truth.norm


@pytest.mark.parametrize(
    "s, norm, rtol", [(0.15, "L2", 0.005), (0.7, "L2", 0.005), (0.3, "energy", 0.02)]
)
def test_the_scale_of_f_does_not_change_the_meshes(s, norm, rtol):
    runs = [adapt(zero_bc(irregular(2, 3), f, s), rtol=rtol, norm=norm) for f in (1, 1e12, 1e-12)]
    sizes = [[record.dofs for record in run.history] for run in runs]
    assert len(sizes[0]) > 2 and sizes[0] == sizes[1] == sizes[2]
    assert runs[1].eta == pytest.approx(1e24 * runs[2].eta, rel=1e-3)


@pytest.mark.parametrize("norm", ["L2", "energy"])
def test_a_zero_solution_ends_at_once(norm):
    solution = adapt(zero_bc(box(2, 2), 0, 0.5), rtol=1e-9, norm=norm)
    assert solution.converged and solution.eta == 0 and len(solution.history) == 1


def test_rtol_counts_the_dirichlet_values_and_a_space_with_no_free_dof_goes_on():
    V = FunctionSpace(box(2, 2), "CG", 1)
    lifted = firefrac.FractionalProblem(V, 1, 0.5, DirichletBC(V, 1000, "on_boundary"))
    assert len(adapt(lifted, rtol=1e-3).history) == 1
    assert adapt(zero_bc(box(2, 1), 1, 0.5), rtol=0.1).history[-1].dofs > 4


def test_either_tolerance_is_enough_and_a_shortfall_names_rtol():
    problem = zero_bc(box(1, 4), 1, 0.8)
    assert adapt(problem, 1e-2, rtol=1e-9).eta > 1e-4 < adapt(problem, 1e-12, rtol=0.1).eta
    with pytest.warns(AccuracyWarning, match="short of rtol=1e-06"):
        assert not adapt(problem, rtol=1e-6, max_dofs=20).converged


@pytest.mark.parametrize(
    "options, error, match",
    [
        ({}, TypeError, "tol or rtol"),
        ({"rtol": 1}, ValueError, "rtol"),
        ({"rtol": -1e-3}, ValueError, "rtol"),
        ({"rtol": 0.1, "norm": "H1"}, ValueError, "norm"),
        ({"rtol": 0.1, "norm": "energy", "estimator": BankWeiser()}, NotImplementedError, "norm"),
    ],
)
def test_bad_arguments(options, error, match):
    with pytest.raises(error, match=match):
        adapt(zero_bc(box(1, 4), 1, 0.5), **options)


def test_the_energy_norm_is_refused_where_it_cannot_be_had():
    V, disc = FunctionSpace(box(1, 4), "CG", 1), UnitDiskMesh(1)
    x = SpatialCoordinate(disc)
    for problem, why in (
        (zero_bc(V.mesh(), 1, 1.5), "s <= 1"),
        (firefrac.FractionalProblem(V, 1, 0.5, DirichletBC(V, 1, 1)), "zero values"),
        (zero_bc(disc, 1, 0.5, geometry={"on_boundary": dot(x, x) - 1}), "geometry"),
    ):
        with pytest.raises(NotImplementedError, match=why):
            solve(problem, norm="energy")


def test_the_series_gives_known_energies():
    # The solution of -u'' = 1 is x (1 - x) / 2, and a mode is its own series.
    assert Series([1], ones(1), 1).norm ** 2 == pytest.approx(1 / 12)
    V = FunctionSpace(irregular(2, 5), "CG", 2)
    u = Function(V).interpolate(sines(V.mesh()))
    truth = Series([1, 1], [(2 * np.pi**2, [Wave(1, -0.5)] * 2)], 1)
    direct = assemble(grad(u - sines(V.mesh())) ** 2 * dx(degree=10)) ** 0.5
    assert truth.error(u) == pytest.approx(direct, rel=0.01)


@pytest.mark.parametrize("seed", range(6))
def test_the_energy_of_a_field_is_bounded_closely_from_above(seed):
    rng = np.random.default_rng([15, seed])
    mesh, s = box(1, 40), rng.uniform(0.05, 0.99)
    mesh.coordinates.dat.data[:] **= rng.uniform(1, 3)
    problem = zero_bc(mesh, 1, s, 2)
    dense = Dense(problem.V, problem.bcs)
    parts = rng.standard_normal(len(dense.values)) * dense.values ** rng.uniform(-1, 0)
    field = np.zeros(problem.V.dim())
    field[dense.free] = dense.modes @ parts
    with Engine(current_state(problem.statement).bound, "sharp", Options(None)) as engine:
        found = squared_energy(engine.solver, field, s)
    assert 0.99 < found / (parts**2 @ dense.values**s) < 1.05


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "dim, s, degree, rtol",
    [(1, 0.1, 1, 1e-2), (1, 0.6, 2, 1e-3), (1, 1, 1, 1e-2), (2, 0.2, 1, 4e-2), (2, 0.8, 1, 4e-2)],
)
def test_the_energy_estimate_holds(dim, s, degree, rtol):
    solution = adapt(zero_bc(irregular(dim, 4), 1, s, degree), rtol=rtol, norm="energy")
    truth = Series([1] * dim, ones(dim), s)
    error = truth.error(solution.u)
    assert solution.converged and error <= solution.eta <= min(2 * error, rtol * truth.norm)
    assert "energy error" in str(solution)
    squares = assemble(solution.indicators**2 / CellVolume(solution.problem.V.mesh()) * dx)
    assert squares == pytest.approx(solution.eta_fe**2)


def test_the_energy_estimate_holds_in_3d():
    solution = adapt(zero_bc(irregular(3, 3), 1, 0.6), rtol=0.15, norm="energy")
    assert 1 < solution.eta / Series([1] * 3, ones(3), 0.6).error(solution.u) < 2


def test_adapting_beats_uniform_refinement_in_the_energy_norm():
    problem, truth, rates = zero_bc(box(1, 4), 1, 0.3), Series([1], ones(1), 0.3), []
    for theta in (0.85, 1):
        found = []
        adapt(problem, rtol=5e-3, norm="energy", theta=theta, callback=found.append)
        points = [(run.history[-1].dofs, truth.error(run.u)) for run in found[-3:]]
        rates.append(np.polyfit(*np.log(points).T, 1)[0])
    assert rates[0] < -1.4 and rates[1] == pytest.approx(-0.8, abs=0.1)  # which is -(s + 1/2)


@pytest.mark.parametrize("scheme", [BURA, BP, BURA(0.4, 4, 9.0), BP(0.4, 0.6)], ids=repr)
def test_the_rational_error_is_bounded_in_the_energy_norm(scheme):
    problem = checkerboard(box(1, 200), 0.4)
    solution, dense = solve(problem, norm="energy", scheme=scheme), Dense(problem.V, problem.bcs)
    error = solution.u.dat.data_ro - dense(lambda lam: lam**-0.4, problem.f).dat.data_ro
    parts = dense.modes.T @ (dense.mass @ error)[dense.free]
    assert np.sqrt(parts**2 @ dense.values**0.4) <= solution.eta_rational < 0.1


def test_checkpoints_keep_the_norm_and_serve_any_target(folder):
    path, problem = folder / "run.h5", zero_bc(box(1, 4), Constant(1e5), 0.8)
    first = adapt(problem, rtol=1e-2, checkpoint=path)
    assert adapt(problem, rtol=2e-2, checkpoint=path).history == first.history
    finer = adapt(problem, rtol=1e-3, checkpoint=path)
    assert finer.history[: len(first.history)] == first.history and finer.eta < first.eta / 3
    energy = adapt(problem, rtol=1e-2, norm="energy", checkpoint=path)
    assert energy.history[0].dofs == finer.history[-1].dofs
    assert load(path).norm == "energy" and load(path).converged
