import csv
import io
import logging

import numpy as np
import pytest
from firedrake import (
    COMM_SELF,
    COMM_WORLD,
    Function,
    FunctionSpace,
    SpatialCoordinate,
    UnitIcosahedralSphereMesh,
)
from matplotlib.image import imread
from studies.domains import box, irregular
from support import checkerboard, held

import firefrac
from firefrac import BankWeiser, History, Record, adapt, solve
from firefrac.output.sections import section
from firefrac.support import reporting


@pytest.mark.parallel([1, 2])
def test_summary_table_and_files(folder):
    solution = adapt(checkerboard(box(2, 4), 0.5), 5e-3, estimator=BankWeiser())
    assert f"{solution.eta:.3e}" in str(solution) and len(str(solution).splitlines()) == 3
    assert len(str(solution.history).splitlines()) == 1 + len(solution.history)
    solution.write(folder / "out" / "u.pvd")
    with open(folder / "out" / "u.csv") as file:
        rows = list(csv.DictReader(file))
    assert [(int(row["dofs"]), float(row["eta"])) for row in rows] == [
        (r.dofs, r.eta) for r in solution.history
    ]
    piece = next((folder / "out" / "u").glob("*.vtu")).read_bytes()
    assert all(f'Name="{name}"'.encode() in piece for name in ("u", "indicators", "f", "diffusion"))
    with pytest.raises(ValueError, match=r"\.pvd"):
        solution.write(folder / "u.vtk")
    with pytest.raises(OSError):
        solution.write(folder / "out" / "u.csv" / "u.pvd")


def test_rate():
    history = History(Record(n, 2 * n, 3, 5 * n**-0.7, 0, 0, 1) for n in (10, 70, 300))
    assert history.rate() == pytest.approx(-0.7)
    assert np.isnan(History(history[:1]).rate())


@pytest.mark.parallel(2)
def test_pictures_are_the_same_in_parallel(folder):
    for dim in (1, 2, 3):
        for comm, name in ((COMM_SELF, f"alone{COMM_WORLD.rank}"), (COMM_WORLD, "together")):
            solution = solve(
                checkerboard(irregular(dim, 6, comm=comm), 0.5), estimator=BankWeiser()
            )
            for method in ("plot", "plot_mesh", "plot_convergence"):
                figure = getattr(solution, method)(folder / f"{name}-{method}.png")
                assert (figure is None) == (comm.rank > 0)
        COMM_WORLD.barrier()
        for method in ("plot", "plot_mesh"):
            alone, together = (
                imread(folder / f"{name}-{method}.png") for name in ("alone0", "together")
            )
            assert abs(alone - together).mean() < 0.1 * abs(alone - 1).mean() + 0.003
        COMM_WORLD.barrier()


def test_cut_through_tetrahedra():
    mesh = irregular(3, 3)
    x, y, z = SpatialCoordinate(mesh)
    cut = section(Function(FunctionSpace(mesh, "CG", 2)).interpolate(x * y + z))
    assert abs(np.linalg.det(cut.points[:, 1:] - cut.points[:, :1])).sum() / 2 == pytest.approx(1)
    np.testing.assert_allclose(cut.values, cut.points.prod(axis=2) + 0.4)


def test_surfaces_and_missing_estimates(folder):
    mesh = UnitIcosahedralSphereMesh(1)
    problem = firefrac.FractionalProblem(
        FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)[2], 0.5
    )
    assert "from above" in solve(problem, estimator=None).plot(folder / "u.png").axes[0].get_title()
    bare = solve(held(box(2, 4), 1, 0.5), estimator=None)
    for draw in (bare.plot_mesh, bare.plot_convergence):
        with pytest.raises(ValueError, match="estimator"):
            draw()


def test_progress_is_a_bar_on_a_terminal_and_lines_elsewhere(monkeypatch, caplog):
    monkeypatch.setattr(reporting, "TERMINAL_DELAY", 0)
    monkeypatch.setattr(reporting, "FILE_DELAY", 0)
    problem, screen = held(box(2, 4), 1, 0.5), io.StringIO()
    monkeypatch.setattr("sys.stderr", screen)
    with caplog.at_level(logging.INFO, "firefrac"):
        solve(problem, estimator=None)
        assert caplog.messages[0].startswith("solves: 1 of") and not screen.getvalue()
        screen.isatty = lambda: True
        solve(problem, estimator=None, verbose=False)
        assert not screen.getvalue()
        solve(problem, estimator=None)
        assert "\rsolves" in screen.getvalue()
