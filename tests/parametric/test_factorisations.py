"""Solving by a few factorisations, against dense eigendecompositions."""

import numpy as np
import pytest
from firedrake import (
    ConvergenceError,
    DirichletBC,
    FunctionSpace,
    SpatialCoordinate,
    TestFunction,
    TrialFunction,
    assemble,
    cos,
    dx,
    grad,
    inner,
    pi,
)
from helpers import Dense, distance, state, zero_bc
from petsc4py import PETSc
from studies.domains import box, irregular

import firefrac
from firefrac.parametric import choice, cholesky, factorisations
from firefrac.parametric.cholesky import DENSE_BLOCKS
from firefrac.parametric.factorisations import Factorisations, ShiftedFactorisations
from firefrac.parametric.jacobi import mass_dominates
from firefrac.parametric.pencil import AssembledPencil


def graded(seed):
    """Return a problem on cells of any scale and aspect, whose L may be singular."""
    rng = np.random.default_rng(seed)
    dim, degree = rng.integers(1, 3), int(rng.integers(1, 4))
    mesh = box(dim, int(rng.integers(2, 7)))
    scale = 10 ** rng.uniform(-3, 3)
    mesh.coordinates.dat.data[:] = scale * mesh.coordinates.dat.data_ro ** rng.uniform(1, 4)
    V = FunctionSpace(mesh, "CG", degree)
    bcs = [DirichletBC(V, 0, 1)] if seed % 3 else []
    return firefrac.FractionalProblem(V, 0, 0.5, bcs), rng


@pytest.mark.parametrize("seed", range(12))
def test_one_krylov_space_serves_all_shifts_of_a_factorisation(seed):
    problem, rng = graded(seed)
    dense = Dense(problem.V, problem.bcs)
    with AssembledPencil(state(problem).operator) as pencil, Factorisations(pencil, None) as store:
        pencil.lower = lower = problem.lambda0
        load = pencil.constrain(pencil.apply(1, 0, rng.standard_normal(len(pencil.fixed))))
        shifts = lower * np.geomspace(1e-3, 10 * pencil.ratio / lower, 40)
        c, b = shifts / (shifts + lower), 1 / (shifts + lower)
        tolerance = 1e-6 * pencil.dual_norm(load)
        found = ShiftedFactorisations(store).solutions(c, b, load, np.full(40, tolerance))
        assert sorted(found) == np.flatnonzero(~mass_dominates(pencil, c, b)).tolist()
        assert len(found) > 2 * len(store.kept)
    for term, x in found.items():
        parts = dense.modes.T @ load[dense.free] / (c[term] + b[term] * dense.values)
        assert np.linalg.norm(dense.modes.T @ (dense.mass @ x)[dense.free] - parts) < tolerance


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("squeeze", [1, 10, 1e3])
def test_factorisations_and_iterations_agree(squeeze, monkeypatch):
    mesh = irregular(2, 12)
    mesh.coordinates.dat.data[:, 1] /= squeeze
    V, f = FunctionSpace(mesh, "CG", 2), cos(pi * SpatialCoordinate(mesh)[0])
    problem = firefrac.FractionalProblem(V, f, 0.4, DirichletBC(V, 0, 1))
    direct = firefrac.solve(problem)
    monkeypatch.setattr(choice, "MOST_RUNGS", np.inf)
    iterative = firefrac.solve(problem)
    assert distance(direct.u, iterative.u) < 1e-3 * direct.eta
    assert direct.eta == pytest.approx(iterative.eta, rel=0.02)


def test_factorising_is_for_few_cells_or_slow_iterations_and_only_if_it_fits(monkeypatch):
    def pays(mesh, degree):
        problem = zero_bc(mesh, 1, 0.5, degree)
        return choice.factorising_pays(state(problem).operator, problem.V)

    thin = box(2, 40)
    thin.coordinates.dat.data[:, 1] /= 10
    assert pays(box(2, 8), 1) and pays(box(3, 2), 1) and pays(box(2, 40), 3) and pays(thin, 1)
    assert not pays(box(2, 40), 1) and not pays(box(3, 8), 1)
    monkeypatch.setattr(factorisations, "MEMORY_SHARE", 1e-7)
    assert not pays(box(2, 8), 1)


@pytest.mark.parametrize("cells", [0, np.inf])
@pytest.mark.parametrize("seed", range(6))
def test_a_factorisation_outlasts_its_matrix_in_any_order(seed, cells, monkeypatch):
    problem, rng = graded(seed)
    monkeypatch.setattr(factorisations, "DISSECTED_CELLS", dict.fromkeys((1, 2), cells))
    dense, memory = Dense(problem.V, problem.bcs), 2.5 * factorisations.factor_bytes(problem.V)
    with AssembledPencil(state(problem).operator) as pencil, Factorisations(pencil, memory) as kept:
        load = pencil.constrain(rng.standard_normal(len(pencil.fixed)))
        for shift in problem.lambda0 * np.array([1, 30, 1, 900, 30, 900]):
            found = dense.modes.T @ (dense.mass @ kept.solve(shift, 1, load))[dense.free]
            parts = dense.modes.T @ load[dense.free] / (shift + dense.values)
            assert np.linalg.norm(found - parts) < 1e-6 * np.linalg.norm(parts)


def test_cholmod_gets_its_options(capfd):
    problem, _ = graded(1)
    with AssembledPencil(state(problem).operator) as pencil, Factorisations(pencil, None) as kept:
        viewer = PETSc.Viewer.STDOUT()
        viewer.pushFormat(PETSc.Viewer.Format.ASCII_INFO)
        kept.inverse(1, 1)._pc.getFactorMatrix().view(viewer)
        viewer.popFormat()
        viewer.flush()
    assert f"supernodal_switch {DENSE_BLOCKS}" in capfd.readouterr().out


@pytest.mark.parallel([1, 2])
def test_mumps_gets_more_workspace_until_it_suffices(monkeypatch):
    V = FunctionSpace(box(2, 30), "CG", 1)
    u, v = TrialFunction(V), TestFunction(V)
    # Without a diagonal, pivots are delayed, which takes space that no analysis foresees.
    matrix = assemble(inner(grad(u), grad(v)) * dx + 300 * u * v * dx).petscmat
    matrix.setDiagonal(0 * matrix.getDiagonal() + 1e-3)
    start, end = matrix.getOwnershipRange()
    dense = np.vstack(V.comm.allgather(matrix.getValues(range(start, end), range(V.dim()))))
    expected = np.count_nonzero(np.linalg.eigvalsh(dense) < 0)

    margins = cholesky.WORKSPACE_MARGINS
    monkeypatch.setattr(cholesky, "WORKSPACE_MARGINS", (1,))
    with pytest.raises(ConvergenceError, match="could not be factorised"):
        cholesky.negative_eigenvalues(matrix, V.comm)
    monkeypatch.setattr(cholesky, "WORKSPACE_MARGINS", (1, *margins))
    assert cholesky.negative_eigenvalues(matrix, V.comm) == expected
