"""The exponents of corners, against their known values."""

import firedrake
import numpy as np
import pytest
from firedrake import (
    COMM_WORLD,
    And,
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    Identity,
    RelabeledMesh,
    SpatialCoordinate,
    TestFunction,
    TrialFunction,
    as_matrix,
    as_vector,
    assemble,
    conditional,
    cos,
    diag,
    dot,
    dx,
    exp,
    grad,
    outer,
    sign,
    sin,
)
from helpers import state, zero_bc
from scipy.optimize import brentq
from studies import exact
from studies.domains import box, irregular, l_shape, slit

from firefrac import FractionalProblem, bounds, solve
from firefrac.estimators.saturation import corner_gains
from firefrac.meshes.grading import graded
from firefrac.meshes.lagrange import cell_nodes
from firefrac.regularity.corners import cell_exponents
from firefrac.regularity.fans import Sectors, fan_exponents


def least_exponent(problem):
    return problem.V.comm.allreduce(cell_exponents(state(problem).operator).min(initial=1), min)


@pytest.mark.parallel([1, 2])
def test_corner_exponents():
    def exponent(mesh, where="on_boundary", **options):
        V = FunctionSpace(mesh, "CG", 1)
        return least_exponent(FractionalProblem(V, 1, 0.5, DirichletBC(V, 0, where), **options))

    assert [exponent(irregular(2, 4)), exponent(irregular(3, 2), 1)] == pytest.approx([1, 1])
    assert exponent(l_shape(2)) == pytest.approx(2 / 3)
    assert exponent(slit(2)) == pytest.approx(1 / 2)
    # This diffusion shears the box, so that a Dirichlet and a natural side meet at 120 degrees.
    assert exponent(box(2, 4), 1, diffusion=[[2, 1], [1, 2]]) == pytest.approx(3 / 4)
    assert exponent(box(3, 2), 1, diffusion=[[2, 1, 0], [1, 2, 0], [0, 0, 5]]) == pytest.approx(
        3 / 4
    )
    mesh = box(2, 4)
    chequered = exponent(mesh, diffusion=3 + 2 * exact.checkerboard_data(mesh))
    assert chequered == pytest.approx(4 / np.pi * np.arctan(5**-0.5), rel=1e-3)
    # Kellogg's solution has the exponent 0.1 at a contrast of 161.4476.
    kellogg = 81.2238 + 80.2238 * exact.checkerboard_data(mesh)
    assert exponent(mesh, diffusion=kellogg) == pytest.approx(0.1, rel=1e-4)
    x, y = SpatialCoordinate(mesh)
    # Straight interfaces, and their crossing in a product, leave u as smooth as can be.
    assert exponent(mesh, diffusion=as_matrix([[1e6, 0], [0, 2 + sign(y - 0.5)]])) == 1
    assert exponent(mesh, diffusion=10 ** (sign(x - 0.5) + 2 * sign(y - 0.5))) == 1
    # Nor has a jump through the cells the corners of its staircase.
    assert exponent(mesh, diffusion=conditional(x + 0.37 * y < 0.6, 100, 1)) == 1


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("beta, alpha", [(2, 1), (200, 3 / 4)])
def test_a_robin_side_acts_as_a_dirichlet_one_on_cells_larger_than_its_length(dim, beta, alpha):
    """The diffusion shears the box, so that two of its sides meet at 120 degrees."""
    V, sheared = FunctionSpace(box(dim, 4), "CG", 1), np.eye(dim)
    sheared[:2, :2] = [[2, 1], [1, 2]]
    problem = FractionalProblem(V, 1, 0.5, robin={1: beta}, diffusion=sheared)
    assert least_exponent(problem) == pytest.approx(alpha)


@pytest.mark.parallel([1, 2])
def test_anisotropic_cells_feel_a_corner_that_they_pass_close_by():
    mesh = l_shape(8)
    mesh.coordinates.dat.data[:, 1] *= 1e-3
    felt = cell_exponents(state(zero_bc(mesh, 1, 0.5)).operator) < 1
    np.testing.assert_array_equal(felt, (cell_nodes(mesh, 1)[..., 0] == 0).any(axis=1))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("end, alpha", [(2, 1), (0.5, 0.5)])
def test_a_dirichlet_line_inside_the_domain_is_singular_only_at_its_tip(end, alpha):
    mesh = box(2, 4)
    (x, y), line = SpatialCoordinate(mesh), Function(FunctionSpace(mesh, "HDiv Trace", 0))
    line.interpolate(conditional(And(abs(x - 0.5) < 1e-9, y < Constant(end)), 1, 0))
    V = FunctionSpace(RelabeledMesh(mesh, [line], [9]), "CG", 1)
    problem = FractionalProblem(V, 1, 0.5, DirichletBC(V, 0, 9))
    assert least_exponent(problem) == pytest.approx(alpha, rel=1e-3)


def _shot(alpha, angles, diffusions, start):
    """Return phi and a phi' / alpha after some sectors, from the equation's exact solutions."""
    for angle, a in zip(angles, diffusions):
        c, s = np.cos(alpha * angle), np.sin(alpha * angle)
        start = np.array([[c, s / a], [-a * s, c]]) @ start
    return start


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("ends", ["closed", "DD", "DN", "NN"])
def test_fans_have_the_exponents_that_shooting_finds(ends):
    rng, rows, expected = np.random.default_rng(len(ends) + ends.count("D")), [], {}
    for fan in range(12):
        count = rng.integers(3, 9)
        angles = rng.dirichlet(np.full(count, 0.7)) * (2 if ends == "closed" else 1.9) * np.pi
        angles, diffusions = angles.clip(1e-4, 3), 10 ** rng.uniform(-3, 3, count)

        def miss(alpha, angles=angles, diffusions=diffusions):
            matrix = _shot(alpha, angles, diffusions, np.eye(2))
            if ends == "closed":
                return np.trace(matrix) - 2
            return matrix[int(ends[1] == "N"), int(ends[0] == "D")]

        trials = np.geomspace(1e-4, 1, 400)
        changes = np.flatnonzero(np.diff(np.sign([miss(alpha) for alpha in trials])))
        expected[fan] = brentq(miss, *trials[changes[0] :][:2]) if len(changes) else 1
        for i in range(count):
            sides = i, (i + 1) % count if ends == "closed" else i + 1
            fixed = i == 0 and ends[0] == "D", i == count - 1 and ends[1] == "D"
            rows.append((fan, sides, fixed, angles[i], diffusions[i]))
    mine = rng.integers(COMM_WORLD.size, size=len(rows)) == COMM_WORLD.rank
    sectors = Sectors(*(np.array(part)[mine] for part in zip(*rows)))
    found = fan_exponents(COMM_WORLD, sectors)
    true = np.array([expected[fan] for fan in sectors.fans])
    assert np.all((true - 1e-4 <= found) & (found <= true * (1 + (3 * true) ** 4 / 1000) + 1e-4))


def test_fans_with_a_sliver_or_an_extreme_contrast():
    """From a Dirichlet side, two right angles have tan(alpha pi / 2)^2 = 1 / contrast."""

    def exponent(sliver, contrast):
        sides = np.array([[0, 1], [1, 2], [2, 3]])
        angles, diffusions = np.array([np.pi / 2, sliver, np.pi / 2]), np.array([1, 1, contrast])
        sectors = Sectors(np.zeros(3, dtype=int), sides, sides == 0, angles, diffusions)
        return fan_exponents(COMM_WORLD, sectors)[0]

    assert exponent(1e-12, 20) == pytest.approx(2 / np.pi * np.arctan(20**-0.5), rel=1e-3)
    assert all(1e-5 < exponent(1, 10.0**digits) < 1e-3 for digits in range(10, 21))


def _mapped(mesh, degree, place):
    """Return a mesh whose curved cells follow a map of the coordinates."""
    space = firedrake.VectorFunctionSpace(mesh, "CG", degree)
    return firedrake.Mesh(Function(space).interpolate(as_vector(place(*SpatialCoordinate(mesh)))))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("dim", [2, 3])
def test_the_vertices_of_a_curved_side_or_interface_are_no_corners(dim):
    """A quarter of a ring has four right angles. Its polygon has more, with alpha = 0.89."""

    def ring(x, y, *z):
        return [(1 + x) * cos(np.pi * y / 2), (1 + x) * sin(np.pi * y / 2), *z]

    def exponent(degree, contrast):
        mesh = _mapped(box(dim, 4), degree, ring)
        diffusion = Function(FunctionSpace(mesh, "DG", 0))
        radii = np.linalg.norm(cell_nodes(mesh, 1)[..., :2], axis=2)
        diffusion.dat.data[:] = np.where(radii.mean(axis=1) < 1.5, 1, contrast)
        return least_exponent(zero_bc(mesh, 1, 0.5, diffusion=diffusion))

    assert exponent(1, 1) == pytest.approx(8 / 9)
    assert exponent(3, 1) == exponent(3, 10) == 1


def test_a_corner_between_curved_sides_has_the_angle_of_their_tangents():
    """The map is the identity at the L's corner, to first order."""
    mesh = _mapped(l_shape(2), 2, lambda x, y: [x + 0.2 * y**2, y + 0.1 * x**2])
    assert least_exponent(zero_bc(mesh, 1, 0.5)) == pytest.approx(2 / 3, rel=1e-3)


@pytest.mark.parallel([1, 2])
def test_a_diffusion_that_turns_makes_no_corner_on_a_straight_side():
    mesh = box(2, 4)
    x, y = SpatialCoordinate(mesh)
    axis = as_vector([cos(2 * x + y), sin(2 * x + y)])
    turning = 1.2 * Identity(2) + outer(axis, axis)
    assert least_exponent(zero_bc(mesh, 1, 0.5, diffusion=turning)) == 1


def test_a_smooth_diffusion_makes_no_junction():
    mesh = irregular(2, 4)
    x, y = SpatialCoordinate(mesh)
    assert least_exponent(zero_bc(mesh, 1, 0.5, diffusion=exp(x * y))) == 1


def test_the_tip_of_a_stiff_octant_is_about_as_singular_as_fichera_s_corner():
    """That has the exponent 0.454, and its edges have 2/3."""
    mesh = box(3, 2)
    x, y, z = SpatialCoordinate(mesh)
    diffusion = conditional(And(x < 0.5, And(y < 0.5, z < 0.5)), 1e6, 1)
    problem = zero_bc(mesh, 1, 0.5, diffusion=diffusion)
    assert least_exponent(problem) == pytest.approx(0.454, abs=0.05)


def _touching(dim, contrast):
    """Return a stiff half that meets the Dirichlet part of a side in just one point, or edge."""
    mesh = box(dim, 4)
    x, y = tuple(SpatialCoordinate(mesh))[:2]
    facets = Function(FunctionSpace(mesh, "HDiv Trace", 0))
    facets.interpolate(conditional(And(x > 0.5, y < 1e-9), 1, 0))
    V = FunctionSpace(RelabeledMesh(mesh, [facets], [9]), "CG", 1)
    diffusion = conditional(SpatialCoordinate(V.mesh())[0] < 0.5, contrast, 1)
    return FractionalProblem(V, 1, 1, DirichletBC(V, 0, 9), diffusion=diffusion)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("dim", [2, 3])
def test_exponent_of_a_stiff_material_that_touches_a_dirichlet_side(dim):
    """Two right angles have tan(alpha pi / 2)^2 = 1 / contrast."""
    assert least_exponent(_touching(dim, 20)) == pytest.approx(
        2 / np.pi * np.arctan(20**-0.5), rel=1e-4
    )


def test_only_a_contrast_across_an_edge_makes_it_singular():
    mesh = box(3, 2)
    x, y, _ = SpatialCoordinate(mesh)
    checks = conditional((x - 0.5) * (y - 0.5) > 0, 161.4476, 1)

    def exponent(*diagonal):
        problem = zero_bc(mesh, 1, 0.5, diffusion=diag(as_vector(diagonal)))
        return least_exponent(problem)

    assert exponent(checks, checks, 1) == pytest.approx(0.1, rel=1e-4)
    assert exponent(1, 1, checks) == 1


@pytest.mark.parametrize("contrast", [3, 10, 35])
def test_saturation_constants_at_such_a_contact(contrast):
    """For -div(a grad u) = 1, the pollution error goes as what the integral of u lacks."""

    def integral(mesh, degree):
        V, x = FunctionSpace(mesh, "CG", degree), SpatialCoordinate(mesh)[0]
        u, v, found = TrialFunction(V), TestFunction(V), Function(V)
        form = conditional(x < 0.5, Constant(contrast), 1) * dot(grad(u), grad(v)) * dx
        firedrake.solve(form == v * dx, found, DirichletBC(V, 0, 9))
        return assemble(found * dx)

    mesh, alpha = _touching(2, contrast).V.mesh(), 2 / np.pi * np.arctan(contrast**-0.5)
    contact = np.linalg.norm(cell_nodes(mesh, 1) - [0.5, 0], axis=2) < 1e-9
    coarse, fine = (integral(graded(mesh, n * contact).mesh, 4) for n in (20, 30))
    limit = fine + (fine - coarse) / (2 ** (20 * alpha) - 1)
    errors = {degree: limit - integral(mesh, degree) for degree in (1, 2, 3, 4)}
    for p in (1, 2, 3):
        factor = 1 + corner_gains(p, p + 1, np.array([alpha]), np.array([32**-0.5]))[0]
        assert (
            1 < factor * (errors[p] - errors[p + 1]) / errors[p] < 2
        )  # the most that 1 + x can be


@pytest.mark.filterwarnings("ignore::firefrac.AccuracyWarning")
@pytest.mark.parametrize("contrast", [10, 35, 100])
def test_estimate_covers_the_error_from_such_a_contact(contrast):
    solution = solve(_touching(2, contrast), verbose=False)
    lower, upper = bounds(solution.problem, solution.u, ratio=1.2)
    assert lower <= solution.eta <= 2.5 * upper
