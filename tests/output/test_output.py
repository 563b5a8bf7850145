import csv
import io
import logging
import os
import re
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from firedrake import (
    COMM_SELF,
    COMM_WORLD,
    Function,
    FunctionSpace,
    RectangleMesh,
    SpatialCoordinate,
    UnitIcosahedralSphereMesh,
)
from helpers import ROOT, checkerboard, zero_bc
from matplotlib import colormaps, pyplot
from matplotlib.image import imread
from scipy.ndimage import gaussian_filter
from studies.domains import box, irregular
from vtkmodules.vtkIOXML import vtkXMLGenericDataObjectReader

import firefrac
from firefrac import BankWeiser, History, Record, adapt, solve
from firefrac.output.plotting import draw_function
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


@pytest.mark.parallel([1, 2])
def test_any_name_gives_files_that_vtk_reads(folder):
    solution = solve(zero_bc(box(2, 4), 1, 0.5), estimator=None)
    solution.u.rename(field := 'é & "u"')
    for name in ("Matérn", "a&b", '<it\'s "so">', "a b.c", "draft", "é & <'\">/ünder/&amp;"):
        solution.write(path := folder / f"{name}.pvd")
        solution.write(path)  # over the first
        (entry,) = ElementTree.parse(path).iter("DataSet")
        reader = vtkXMLGenericDataObjectReader()
        reader.SetFileName(str(path.parent / entry.get("file")))
        reader.Update()
        assert reader.GetOutput().GetNumberOfCells() == 32
        assert reader.GetOutput().GetPointData().HasArray(field)
        pieces = ["_0.vtu"] if COMM_WORLD.size == 1 else ["_0.pvtu", "_0_0.vtu", "_0_1.vtu"]
        assert sorted(os.listdir(folder / name)) == [Path(name).name + end for end in pieces]
    with pytest.raises(ValueError, match="XML"):
        solution.write(folder / "a\x01.pvd")


def test_output_imports_nothing_from_above():
    for path in (ROOT / "firefrac" / "output").glob("*.py"):
        parts = re.findall(
            r"^\s*(?:from \.\.|from firefrac|import firefrac)(\w*)", path.read_text(), re.M
        )
        assert set(parts) <= {"meshes", "support"}, path.name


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
            # The blur forgives a shift by a pixel. A mean would forgive a lost line too.
            assert abs(gaussian_filter(alone - together, (3, 3, 0))).max() < 0.15, (dim, method)
        COMM_WORLD.barrier()


def colours_at(figure, path, points):
    """Return the colours that a saved figure has at some points of its domain."""
    pixels, axes = imread(path)[::-1, :, :3], figure.axes[0]
    shares = (axes.transData - figure.transFigure).transform(points)
    columns, rows = (shares * pixels.shape[1::-1]).astype(int).T
    return pixels[rows, columns]


@pytest.mark.parallel([1, 2])
def test_colours_are_the_values(folder):
    mesh = box(2, 4)
    x, y = SpatialCoordinate(mesh)
    points = np.array([[0.1, 0.2], [0.8, 0.1], [0.3, 0.9], [0.9, 0.7]])
    for shift, name in ((0, "viridis"), (-1.5, "RdBu_r")):
        function = Function(FunctionSpace(mesh, "CG", 2)).interpolate(2 * x + y + shift)
        if figure := firefrac.plot(function, folder / "u.png"):
            expected = colormaps[name](points @ [2, 1] / 3)[:, :3]
            assert abs(colours_at(figure, folder / "u.png", points) - expected).max() < 0.04


def test_larger_indicators_are_darker(folder):
    mesh = RectangleMesh(8, 1, 8, 1)
    indicators = Function(FunctionSpace(mesh, "DG", 0)).interpolate(2 ** SpatialCoordinate(mesh)[0])
    figure = draw_function(indicators, "", COMM_WORLD, folder / "mesh.png", cells=True)
    colours = colours_at(figure, folder / "mesh.png", [(i + 0.25, 0.25) for i in range(8)])
    assert np.all(np.diff(colours @ [0.3, 0.6, 0.1]) < -0.02)


@pytest.mark.parametrize("width, height, least", [(1, 1, 0.5), (100, 40, 0.5), (1, 1e-4, 0.25)])
def test_the_domain_fills_its_picture(width, height, least, folder):
    mesh = RectangleMesh(2, 2, width, height)
    function = Function(FunctionSpace(mesh, "CG", 1)).interpolate(SpatialCoordinate(mesh)[0])
    firefrac.plot(function, folder / "u.png", title="Solution")
    assert np.mean(np.ptp(imread(folder / "u.png")[..., :3], axis=2) > 0.1) > least


@pytest.mark.parametrize("name", [None, "u.png"])
def test_show_runs_the_window_s_loop(name, folder, monkeypatch):
    shown = []
    monkeypatch.setattr(
        pyplot, "show", lambda: shown.extend(map(pyplot.figure, pyplot.get_fignums()))
    )
    pyplot.close("all")
    figure = firefrac.plot(Function(FunctionSpace(box(2, 2), "CG", 1)), name and folder / name)
    assert len(pyplot.get_fignums()) == (name is None)
    for _ in range(2):  # the second time after its window was closed
        figure.show()
        pyplot.close("all")
    assert shown == [figure, figure]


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
    bare = solve(zero_bc(box(2, 4), 1, 0.5), estimator=None)
    for draw in (bare.plot_mesh, bare.plot_convergence):
        with pytest.raises(ValueError, match="estimator"):
            draw()


def test_progress_is_a_bar_on_a_terminal_and_lines_elsewhere(monkeypatch, caplog):
    monkeypatch.setattr(reporting, "TERMINAL_DELAY", 0)
    monkeypatch.setattr(reporting, "FILE_DELAY", 0)
    problem, screen = zero_bc(box(2, 4), 1, 0.5), io.StringIO()
    monkeypatch.setattr("sys.stderr", screen)
    with caplog.at_level(logging.INFO, "firefrac"):
        solve(problem, estimator=None)
        assert caplog.messages[0].startswith("solves: 1 of") and not screen.getvalue()
        screen.isatty = lambda: True
        solve(problem, estimator=None, verbose=False)
        assert not screen.getvalue()
        solve(problem, estimator=None)
        assert "\rsolves" in screen.getvalue()
