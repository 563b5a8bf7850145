import logging
import math
import re

import pytest
from firedrake import COMM_SELF, COMM_WORLD, SquareMesh
from helpers import checkerboard, run, sines, zero_bc
from studies import exact
from studies.domains import box

from firefrac import BP, BURA, AccuracyWarning, BankWeiser, History, adapt
from firefrac.adaptivity.control import Trend


@pytest.mark.parametrize("s, tol", [(0.1, 1e-3), (0.5, 2e-4), (0.9, 3e-5)])
def test_lands_just_under_the_tolerance(s, tol):
    problem, seen = checkerboard(box(2, 8), s), []
    solution = adapt(problem, tol, callback=seen.append)
    assert solution.converged and seen[-1] is solution
    assert 0.7 * tol < solution.eta <= tol
    assert 0.5 * tol < exact.true_error(solution.u, exact.checkerboard(s, 2)) <= tol
    assert [r.dofs for r in solution.history] == [step.problem.V.dim() for step in seen]
    assert all(r.eta > tol and r.seconds > 0 for r in solution.history[:-1])
    assert problem.V.dim() == 81


@pytest.mark.parallel([2, 3])
def test_ranks_make_the_same_meshes():
    for dim, tol in ((2, 2e-3), (3, 4e-2)):
        alone, together = (
            adapt(checkerboard(box(dim, 4, comm=comm), 0.3), tol, estimator=BankWeiser()).history
            for comm in (COMM_SELF, COMM_WORLD)
        )
        assert len(alone) > 2
        assert [(r.dofs, r.terms) for r in together] == [(r.dofs, r.terms) for r in alone]
        assert together[-1].eta == pytest.approx(alone[-1].eta, rel=1e-4)


@pytest.mark.parametrize("s", [0.01, 0.99])
def test_extreme_powers(s):
    for scheme in (BP, BURA):
        solution = adapt(zero_bc(box(1, 8), 1, s), 5e-3, scheme=scheme)
        assert solution.converged
        assert exact.true_error(solution.u, exact.unit_box(s, 1)) <= 5e-3


@pytest.mark.parametrize("family, paper", [(BP, 178), (BURA, 29)])
def test_balance_of_one_is_as_thrifty_as_the_paper(family, paper):
    mesh = SquareMesh(4, 4, math.pi)
    solution = adapt(
        zero_bc(mesh, sines(mesh, 1), 0.5),
        1e-3,
        scheme=family,
        estimator=BankWeiser(),
        theta=1,
        balance=1,
    )
    history = solution.history
    assert [r.dofs for r in history] == [(4 * 2**i + 1) ** 2 for i in range(len(history))]
    assert all(0.1 < r.eta_rational / r.eta_fe < 1.3 for r in history[2:-1])
    assert sum(r.terms for r in history) < paper


def test_only_the_scheme_improves_on_a_mesh_that_is_fine_enough():
    problem = checkerboard(box(2, 16), 0.5)
    first = adapt(problem, 1, estimator=BankWeiser(), balance=30)
    assert first.eta_rational > first.eta_fe
    second = adapt(problem, 1.3 * first.eta_fe, estimator=BankWeiser(), balance=30)
    assert second.converged and len(second.history) == 1
    assert len(second.scheme) > len(first.scheme)


def test_a_rising_estimate_sets_no_trend():
    trend = Trend(slope=-1, dofs=100, estimate=1.0, share=0.5)
    trend.observe(200, 5.0, -1)
    assert trend.predict(400) == 5.0


@pytest.mark.parallel([1, 2])
def test_stops_at_max_dofs_and_says_what_it_would_take():
    problem = checkerboard(box(2, 8), 0.9)
    with pytest.warns(AccuracyWarning, match="max_dofs=1500") as caught:
        solution = adapt(problem, 2e-5, max_dofs=1500)
    assert not solution.converged
    assert solution.history[-2].dofs < 1500 <= solution.history[-1].dofs < 2250
    needed = float(re.search(r"about (\S+) dofs", str(caught[-1].message))[1])
    assert 0.6 < needed / adapt(problem, 2e-5).history[-1].dofs < 1.6
    assert caught[-1].filename == __file__


def test_a_run_that_has_stalled_is_foretold_at_the_best_rate(monkeypatch):
    monkeypatch.setattr(History, "rate", lambda *_: -0.01)
    with pytest.warns(AccuracyWarning, match="At the rate -1.00"):
        adapt(checkerboard(box(2, 8), 0.9), 2e-5, max_dofs=50)


def test_stops_where_double_precision_ends():
    with pytest.warns(AccuracyWarning, match="scheme's error"):
        assert not adapt(zero_bc(box(1, 8), 1, 0.01), 1e-9).converged
    with pytest.warns(AccuracyWarning, match="floor of double"):
        assert not adapt(zero_bc(box(1, 8), 1, 0.05), 1e-10, estimator=BankWeiser()).converged


def test_logs_a_line_for_each_mesh(caplog):
    problem = checkerboard(box(2, 4), 0.5)
    with caplog.at_level(logging.INFO, "firefrac"):
        solution = adapt(problem, 5e-3)
        adapt(problem, 5e-3, verbose=False)
    assert len(caplog.messages) == len(solution.history)
    assert re.search(
        r"dofs +25 +terms +\d+ +eta \S+ +eta_fe \S+ +eta_rational \S+ +\S+ s", caplog.messages[0]
    )


def test_one_rank_speaks_and_the_stages_show_in_petsc_s_log():
    script = (
        "import sys, firefrac, helpers, studies.domains as domains; sys.stderr = sys.stdout\n"
        "firefrac.adapt(helpers.checkerboard(domains.box(2, 4), 0.5), 1e-9, max_dofs=30)"
    )
    output = run("-c", script, "-log_view", ranks=2)
    assert output.count("mesh  0") == output.count("adapt stopped") == 1
    for stage in ("scheme", "setup", "solves", "estimate", "mark", "refine"):
        assert f"firefrac.{stage}" in output


@pytest.mark.parametrize(
    "options, error, words",
    [
        *(({"tol": tol}, ValueError, "tol") for tol in (0, -1, math.nan)),
        ({"scheme": BP(0.5, 1.0)}, ValueError, "tol=0.001 is out of reach"),
        *(({"theta": theta}, ValueError, "theta") for theta in (0, 1.1, math.nan)),
        ({"balance": 0}, ValueError, "balance"),
        ({"max_dofs": -5}, ValueError, "max_dofs"),
        ({"max_dofs": "many"}, TypeError, "max_dofs"),
        ({"estimator": None}, TypeError, "estimator"),
        ({"callback": 3}, TypeError, "callback"),
        ({"checkpoint": 3}, TypeError, "checkpoint"),
        ({"problem": None}, TypeError, "problem"),
    ],
)
def test_bad_arguments(options, error, words):
    with pytest.raises(error, match=words):
        adapt(**{"problem": zero_bc(box(2, 4), 1, 0.5), "tol": 1e-3} | options)
