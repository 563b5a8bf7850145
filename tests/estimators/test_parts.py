"""Each rule of the default estimate has a problem that it keeps within 1 to 2.5 times the error."""

from math import pi

import ablation
import numpy as np
import pytest
from firedrake import (
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    RectangleMesh,
    SpatialCoordinate,
    cos,
    sin,
)
from helpers import zero_bc
from studies.domains import box
from studies.draws import draw
from studies.exact import true_error, unit_box
from studies.separable import Separable, Wave, dirac

from firefrac import FractionalProblem, solve

pytestmark = pytest.mark.filterwarnings("ignore::firefrac.AccuracyWarning")


def assert_needed(problem, truth, *parts, norm="L2"):
    probe = ablation.Probe()
    error = true_error(solve(problem, estimator=probe, norm=norm).u, truth)
    (estimates,) = probe.found.values()
    assert 1 <= estimates[""] / error <= 2.5
    for part in parts:
        assert not 1 <= estimates[part] / error <= 2.5


@pytest.mark.parametrize(
    "index, parts",
    [
        (33, ["osc_f", "The margin", "Only once u has its shape"]),
        (34, ["Damping by direction", "Confirming small meshes"]),
        (83, ["The layers' saturation", "Thin layers count as s = 0"]),
        (100, ["eta_Dirac"]),
        (107, ["Peaks are damped by their width"]),
    ],
)
def test_what_random_problems_need(index, parts):
    drawn = draw(2101, index, 6)
    assert_needed(drawn.problem(), drawn.truth(), *parts, norm=drawn.norm)


def test_a_wave_whose_quadrature_leaks_into_the_lowest_mode():
    mesh, d = RectangleMesh(800, 2, 1, 1e-4), 1e-4
    heights = mesh.coordinates.dat.data[:, 1]
    heights[np.isclose(heights, d / 2)] = d / 10
    V, f = FunctionSpace(mesh, "CG", 1), cos(Constant(pi / d) * SpatialCoordinate(mesh)[1])
    truth = Separable((1, d), [(1, [Wave(), Wave(1, 0)])], 1, dirichlet=[1, 2])
    problem = FractionalProblem(V, f, 1, DirichletBC(V, 0, (1, 2)))
    assert_needed(problem, truth, "Aliased waves are sampled")


def test_a_kink_that_a_large_reaction_rounds_off():
    V, d = FunctionSpace(box(1, 4), "CG", 1), 1e-3
    kink = Function(V).interpolate(abs(SpatialCoordinate(V.mesh())[0] - 0.5))
    ends = DirichletBC(V, 0.5, "on_boundary")

    def truth(x):
        return abs(x[:, 0] - 0.5) + d * np.exp(-abs(x[:, 0] - 0.5) / d)

    problem = FractionalProblem(V, kink / d**2, 1, ends, reaction=d**-2)
    assert_needed(problem, truth, "eta_layer", "Thin layers at inner facets")


def test_a_long_strip_that_is_one_cell_wide():
    V = FunctionSpace(RectangleMesh(1000, 1, 1000, 1), "CG", 2)
    truth = Separable((1000, 1), [(1, [Wave(), Wave()])], 0.5, dirichlet=[3, 4])
    problem = FractionalProblem(V, 1, 0.5, DirichletBC(V, 0, (3, 4)))
    assert_needed(problem, truth, "Confirming pinned cells")


def test_one_degree_more_needs_its_margin_above_degree_one():
    """The mesh is too large to be confirmed in a richer space."""
    solution = solve(zero_bc(box(1, 9000), 1, 0.1, 2))
    assert 1 <= solution.eta / true_error(solution.u, unit_box(0.1, 1), 1e5) <= 1.25


def test_a_wave_in_step_with_a_large_mesh():
    mesh, k = box(1, 16_000), 16_000 * pi
    problem = zero_bc(mesh, sin(Constant(k) * SpatialCoordinate(mesh)[0]), 0.5, 2)
    assert_needed(problem, lambda x: np.sin(k * x[:, 0]) / k, "Confirming poorly resolved waves")


@pytest.mark.parametrize(
    "places, part",
    [
        ([(0, 0)], "Reflected point sources"),
        ([(0.41 + 1e-4 * i, 0.3) for i in range(4)], "Clustered point sources"),
    ],
)
def test_point_sources_that_act_together(places, part):
    V, sources = FunctionSpace(box(2, 6), "CG", 1), [(place, 1) for place in places]
    truth = Separable((1, 1), [dirac((1, 1), *source) for source in sources], 0.53, dirichlet=[2])
    assert_needed(
        FractionalProblem(V, 0, 0.53, DirichletBC(V, 0, 2), point_sources=sources), truth, part
    )


def test_the_report_counts_what_a_part_is_needed_for():
    whole = dict.fromkeys(["", *ablation.PARTS], 1.2)
    report = ablation.report([whole | {"osc_f": 0.5}, whole | {"osc_f": 3}, whole])
    (row,) = (line for line in report.splitlines() if line.startswith("osc_f"))
    assert row.split() == ["osc_f", "2", "1", "1", "0.50", "3.00"]
