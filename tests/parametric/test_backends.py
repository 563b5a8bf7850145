import re

import numpy as np
import pytest
from firedrake import COMM_SELF, COMM_WORLD, ConvergenceError, Ensemble
from helpers import DIRECT, checkerboard, distance, floats, l2, zero_bc
from hypothesis import given
from hypothesis import strategies as st
from studies.domains import box, irregular

import firefrac
from firefrac import BP, BURA, BankWeiser, adapt, solve
from firefrac.parametric import configured
from firefrac.parametric.ensemble import Members
from firefrac.parametric.skeleton import all_terms, find_skeleton
from firefrac.rational import relative_scheme

PARAMETERS = [
    {"pc_type": "lu"},
    {"ksp_type": "gmres", "pc_type": "jacobi"},
    {"ksp_rtol": 1e-10},
    {"pc_type": "gamg", "mg_levels": {"ksp_type": "chebyshev", "pc_type": "jacobi"}},
    {"pc_type": "fieldsplit"},
    {"pc_type": "fieldsplit", "ksp_type": "preonly", "fieldsplit_pc_type": "lu"},
]


@pytest.mark.parallel([1, 2])
def test_solver_parameters_give_one_answer():
    problem = checkerboard(irregular(2, 16), 0.4)
    for scheme in (BURA(0.4, 4, problem.lambda0), BP(0.4, 0.5)):
        reference = solve(problem, scheme=scheme, estimator=None, solver_parameters=DIRECT)
        for parameters in PARAMETERS:
            solution = solve(problem, scheme=scheme, estimator=None, solver_parameters=parameters)
            assert distance(solution.u, reference.u) < 1e-6 * l2(reference.u), parameters


def test_fieldsplit_takes_batches_and_options_for_each_block(capfd):
    parameters = {"pc_type": "fieldsplit", "fieldsplit_1_pc_type": "icc", "ksp_view": None}
    solve(
        zero_bc(box(2, 8), 1, 0.5),
        scheme=BP(0.5, 0.3),
        estimator=None,
        solver_parameters=parameters,
    )
    view = capfd.readouterr().out
    assert f"total splits = {configured.FIELDSPLIT_BATCH}" in view
    assert f"total splits = {configured.FIELDSPLIT_BATCH + 1}" not in view
    assert "type: gamg" in view and "type: icc" in view


@pytest.mark.parametrize("kind", ["lu", "cholesky"])
def test_direct_solvers_in_micrometres(kind):
    mesh = box(2, 16)
    mesh.coordinates.dat.data[:] *= 1e-6
    problem = zero_bc(mesh, 1, 0.5)
    direct = solve(
        problem, estimator=None, solver_parameters={"ksp_type": "preonly", "pc_type": kind}
    )
    assert distance(direct.u, solve(problem, estimator=None).u) < 1e-6 * l2(direct.u)


def test_the_user_s_mumps_gets_ample_workspace(capfd):
    parameters = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    parameters["ksp_view"] = "::ascii_info_detail"
    solve(zero_bc(box(2, 4), 1, 0.5), estimator=None, solver_parameters=parameters)
    margins = re.findall(r"ICNTL\(14\).*?(\d+)\n", capfd.readouterr().out)
    assert set(margins) == {"400"}


def test_default_is_cg_with_gamg(capfd):
    solve(zero_bc(box(2, 16), 1, 0.5), estimator=None, solver_parameters={"ksp_view": None})
    view = capfd.readouterr().out
    assert "type: cg" in view and "type: gamg" in view


@pytest.mark.parallel([1, 2])
def test_failed_solves_are_not_silent():
    problem = checkerboard(box(2, 16), 0.5)
    for more in ({}, {"pc_type": "none"}, {"pc_type": "fieldsplit"}):
        with pytest.raises(ConvergenceError, match="DIVERGED_MAX_IT|DIVERGED_ITS"):
            solve(problem, solver_parameters={"ksp_max_it": 1} | more)
    with pytest.warns(firefrac.AccuracyWarning, match="residual"):
        solve(
            problem, estimator=None, solver_parameters={"ksp_type": "preonly", "pc_type": "jacobi"}
        )


@pytest.mark.parametrize("s, degree, dofs", [(0.1, 1, 20_000), (0.9, 1, 30_000), (0.5, 2, 20_000)])
def test_speed_costs_no_accuracy_on_graded_meshes(s, degree, dofs):
    with pytest.warns(firefrac.AccuracyWarning):
        fast = adapt(
            checkerboard(box(2, 4), s, degree), 1e-12, estimator=BankWeiser(), max_dofs=dofs
        )
    options = {"scheme": fast.scheme, "estimator": BankWeiser(backend="slate")}
    slow = solve(fast.problem, solver_parameters=DIRECT, **options)
    for solution in (fast, solve(fast.problem, scheme=fast.scheme, estimator=BankWeiser())):
        assert distance(solution.u, slow.u) < 0.01 * slow.eta_fe
        assert distance(solution.indicators, slow.indicators) < 0.01 * l2(slow.indicators)
        assert solution.eta_fe == pytest.approx(slow.eta_fe, rel=0.01)


@pytest.mark.parametrize("dim, n, s", [(2, 200, 0.9), (3, 30, 0.1)])
def test_speed_costs_no_accuracy_on_large_meshes(dim, n, s):
    problem = checkerboard(box(dim, n), s)
    fast = solve(problem, estimator=BankWeiser())
    slow = solve(problem, estimator=BankWeiser(), solver_parameters={"ksp_rtol": 1e-11})
    assert distance(fast.u, slow.u) < 0.01 * slow.eta_fe
    assert fast.eta == pytest.approx(slow.eta, rel=0.01)


@given(s=floats(0.05, 0.95), digits=floats(2, 10), decades=floats(0, 10), singular=st.booleans())
def test_skeleton_reproduces_all_terms(s, digits, decades, singular):
    scheme, lam = BP(s, 0.3), 7 * np.logspace(0, decades, 777)[:, None]
    skeleton = find_skeleton(scheme, 7, lam.max(), 10**-digits, singular)
    w, c, b = all_terms(scheme)
    rebuilt = 1 / (skeleton.reactions + skeleton.diffusions * lam) @ skeleton.expansion
    assert abs(rebuilt - 1 / (c + b * lam)).max(axis=0) @ w < 1.5 * 10**-digits
    assert not singular or np.all(skeleton.reactions > 9e-4 * 7 * skeleton.diffusions)


@given(s=floats(0.3, 0.95), decades=floats(10, 24), singular=st.booleans())
def test_skeleton_keeps_its_digits_where_the_scheme_is_small(s, decades, singular):
    lam = 7 * np.logspace(0, decades, 777)[:, None]
    scheme = relative_scheme(s, 0, 7, lam.max(), 1e-5)
    skeleton = find_skeleton(scheme, 7, lam.max(), 1e-25, singular)
    w, c, b = all_terms(scheme)
    rebuilt = 1 / (skeleton.reactions + skeleton.diffusions * lam) @ skeleton.expansion
    assert rebuilt @ w == pytest.approx(1 / (c + b * lam) @ w, rel=1e-9, abs=1e-24)


def test_solves_do_not_grow_with_the_terms():
    sizes = [
        len(find_skeleton(BP(0.1, kappa), 20, 1e7, 1e-7, False).reactions) for kappa in (0.3, 0.05)
    ]
    assert len(BP(0.1, 0.05)) > 30 * len(BP(0.1, 0.3))
    assert sizes[1] <= sizes[0] + 3 < 35


@pytest.mark.parallel([3, 4])
def test_ensemble():
    ensemble = Ensemble(COMM_WORLD, 2 if COMM_WORLD.size == 4 else 1)
    shared, alone = (checkerboard(box(2, 8, comm=comm), 0.6) for comm in (ensemble.comm, COMM_SELF))
    one_term = BURA(0.6, 1, alone.lambda0)
    for options in ({}, {"scheme": one_term, "estimator": BankWeiser(backend="slate")}):
        solution, reference = solve(shared, ensemble=ensemble, **options), solve(alone, **options)
        assert solution.eta == pytest.approx(reference.eta, rel=0.02 if not options else 1e-6)
        assert l2(solution.u) == pytest.approx(l2(reference.u), rel=1e-6)

    solution = adapt(shared, 1e-4, estimator=BankWeiser(), ensemble=ensemble)
    reference = adapt(alone, 1e-4, estimator=BankWeiser())
    assert [r.dofs for r in solution.history[:3]] == [r.dofs for r in reference.history[:3]]
    assert solution.eta == pytest.approx(reference.eta, rel=0.02)
    assert len(set(ensemble.ensemble_comm.allgather(solution.u.dat.data_ro.tobytes()))) == 1

    members = Members(shared.V.mesh(), ensemble).share(np.array([6.0] + [1] * 6))
    assert np.sum(members == members[0]) == 1
    with pytest.raises(ValueError, match="comm=ensemble.comm"):
        solve(checkerboard(box(2, 4), 0.6), ensemble=ensemble)
    with pytest.raises(ValueError, match="same mesh"):
        solve(
            checkerboard(box(2, 4 + ensemble.ensemble_rank, comm=ensemble.comm), 0.6),
            ensemble=ensemble,
        )
    mesh, member = shared.V.mesh(), ensemble.ensemble_rank
    for name, problem in {
        "f": zero_bc(mesh, (-1) ** member, 0.6),
        "s": zero_bc(mesh, 1, 0.3 + 0.1 * member),
        "operator": zero_bc(mesh, 1, 0.6, diffusion=1 + member),
    }.items():
        with pytest.raises(ValueError, match=f"same {name}"):
            solve(problem, ensemble=ensemble)
    with pytest.raises(ConvergenceError):
        solve(shared, ensemble=ensemble, solver_parameters={"ksp_max_it": 1})
