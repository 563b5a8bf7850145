import math

import numpy as np
import pytest
from firedrake import (
    COMM_SELF,
    COMM_WORLD,
    Function,
    FunctionSpace,
    Mesh,
    PeriodicRectangleMesh,
    RectangleMesh,
    SpatialCoordinate,
    TestFunction,
    UnitIcosahedralSphereMesh,
    VectorFunctionSpace,
    assemble,
    dx,
)
from helpers import Dense, accuracy_warnings
from scipy.special import eval_legendre, gamma, kv
from scipy.stats import kstest
from studies.domains import box, irregular

from firefrac import AccuracyWarning, MaternField
from firefrac.matern.amplitude import damping
from firefrac.matern.noise import Normals
from firefrac.meshes.cells import cell_values


def matern(distance, nu, length):
    z = math.sqrt(8 * nu) / length * np.maximum(distance, 1e-12)
    return 2 ** (1 - nu) / gamma(nu) * z**nu * kv(nu, z)


def positions(V):
    mesh = V.mesh()
    function = Function(VectorFunctionSpace(mesh, V.ufl_element())).interpolate(
        SpatialCoordinate(mesh)
    )
    return function.dat.data_ro.reshape(-1, mesh.geometric_dimension)


def covariance_with(field, V, point):
    """Return the node nearest to a point, and its exact covariance with all nodes.

    A sample is linear in its normals, and the operator is symmetric, so two solves give it.
    """
    node, unit = np.linalg.norm(positions(V) - point, axis=1).argmin(), Function(V.dual())
    unit.dat.data[node] = 1
    broken = field._normals.space
    green = field._power.function(field._power.solve(unit.dat.data_ro.copy(), 0))
    moments = assemble(green * TestFunction(broken) * dx).dat.data_ro[broken.cell_node_list]
    scale = cell_values(field._amplitude, V.mesh()) / np.sqrt(
        field._power.operator.geometry.volumes
    )
    return node, field._colour(scale[:, None] * (moments @ field._normals.whitening.T)).dat.data_ro


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("nu", [0.8, 2.3])
def test_statistics_of_samples(nu):
    V = FunctionSpace(box(1, 4000), "CG", 1)
    field, x = MaternField(V, nu, 0.005, sigma=2, seed=1), positions(V)[:, 0]
    order = np.argsort(np.concatenate(COMM_WORLD.allgather(x)))
    samples = np.array(
        [
            np.concatenate(COMM_WORLD.allgather(field.sample().dat.data_ro))[order]
            for _ in range(100)
        ]
    )
    inside = samples[:, 100:-100]
    assert abs(inside.mean()) < 0.05
    assert inside.var() == pytest.approx(4, rel=0.05)
    for lag in (3, 10, 20, 40):
        correlation = np.mean(inside[:, lag:] * inside[:, :-lag]) / inside.var()
        assert correlation == pytest.approx(matern(lag / 4000, nu, 0.005), abs=0.03)


def test_variance_of_samples_in_a_square():
    V = FunctionSpace(box(2, 96), "CG", 1)
    field, inside = MaternField(V, 1.3, 0.1, seed=2), abs(positions(V) - 0.5).max(axis=1) < 0.38
    assert np.mean([field.sample().dat.data_ro[inside] ** 2 for _ in range(150)]) == pytest.approx(
        1, rel=0.05
    )


@pytest.mark.parametrize(
    "dim, n, degree, nu",
    [(1, 400, 1, 0.5), (2, 64, 1, 1), (2, 40, 2, 0.7), (2, 64, 1, 3.3), (3, 12, 2, 1.7)],
)
def test_covariance(dim, n, degree, nu):
    V, length = FunctionSpace(irregular(dim, n), "CG", degree), 0.25 if dim < 3 else 0.4
    node, covariance = covariance_with(MaternField(V, nu, length, sigma=3), V, 0.5)
    distances = np.linalg.norm(positions(V) - positions(V)[node], axis=1)
    assert covariance[node] == pytest.approx(9, rel=0.05)
    assert (
        abs(covariance / covariance[node] - matern(distances, nu, length))[distances < 0.3].max()
        < 0.03
    )


def test_noise_has_the_mass_matrix_as_its_covariance():
    V = FunctionSpace(irregular(1, 8), "CG", 2)
    field, oracle = MaternField(V, 0.9, 0.6, rtol=1e-8), Dense(V, reaction=8 * 0.9 / 0.36)
    columns = np.array([field._colour(unit.reshape(8, 3)).dat.data_ro for unit in np.eye(24)])
    scale = gamma(1.4) / gamma(0.9) * math.sqrt(4 * math.pi) * (8 * 0.9 / 0.36) ** 0.9
    np.testing.assert_allclose(
        columns.T @ columns, scale * oracle.modes * oracle.values**-1.4 @ oracle.modes.T, rtol=1e-6
    )


def test_anisotropy():
    # The diagonals cross the long axis, and the length spans eleven: the manual asks for ten.
    V, tensor = FunctionSpace(box(2, 144), "CG", 1), np.array([[2.5, 1], [1, 1]])
    node, covariance = covariance_with(MaternField(V, 1.5, 0.15, diffusion=tensor), V, 0.5)
    offsets = positions(V) - positions(V)[node]
    distances = np.sqrt(np.sum(offsets @ np.linalg.inv(tensor) * offsets, axis=1))
    assert covariance[node] == pytest.approx(1, rel=0.05)
    assert abs(covariance / covariance[node] - matern(distances, 1.5, 0.15)).max() < 0.03


def test_varying_length():
    V = FunctionSpace(box(1, 2000), "CG", 1)
    field = MaternField(V, 1.2, 0.02 + 0.06 * SpatialCoordinate(V.mesh())[0])
    for x in (0.2, 0.8):
        node, covariance = covariance_with(field, V, x)
        assert (
            abs(covariance - matern(abs(positions(V)[:, 0] - x), 1.2, 0.02 + 0.06 * x)).max() < 0.03
        )


def test_sphere():
    V, nu, length = FunctionSpace(UnitIcosahedralSphereMesh(5), "CG", 1), 1.4, 0.6
    node, covariance = covariance_with(MaternField(V, nu, length), V, [0, 0, 1])
    kappa_squared, degrees = 8 * nu / length**2, np.arange(300)[:, None]
    spectrum = (
        nu
        * kappa_squared**nu
        * (2 * degrees + 1)
        / (kappa_squared + degrees * (degrees + 1)) ** (nu + 1)
    )
    exact = np.sum(
        spectrum * eval_legendre(degrees, np.clip(positions(V) @ positions(V)[node], -1, 1)), axis=0
    )
    assert abs(covariance - exact).max() < 0.03
    assert covariance[node] == pytest.approx(1, rel=0.05)


@pytest.mark.parametrize("nu", [1, 2.5])
def test_robin_damps_the_boundary(nu):
    V = FunctionSpace(box(2, 48), "CG", 2)
    natural, damped = (MaternField(V, nu, 0.2, robin=robin) for robin in (None, "damp"))

    def variance(field, point):
        node, covariance = covariance_with(field, V, point)
        return covariance[node]

    assert [variance(natural, point) for point in ([0, 0.5], [0, 0])] == pytest.approx(
        [2, 4], rel=0.03
    )
    assert variance(damped, [0, 0.5]) == pytest.approx(1, rel=0.03)
    assert all(0.95 < variance(damped, [x, 0.5]) < 1.25 for x in (0.02, 0.05, 0.1, 0.2))
    assert 0.7 < variance(damped, [0, 0]) < 1.2


def test_damping_has_the_known_values():
    assert damping(0.5) == pytest.approx(1)  # exact for the Ornstein-Uhlenbeck process
    assert damping(1.5) == pytest.approx(math.sqrt(2) - 1)  # the wall has 2 / (1 + beta)^2


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("dim, n, degree", [(2, 40, 1), (3, 5, 2)])
def test_seeds(dim, n, degree):
    def draws(seed, comm=COMM_WORLD):
        V = FunctionSpace(box(dim, n, comm=comm), "CG", degree)
        field, places = MaternField(V, 1, 0.8, seed=seed), positions(V) @ np.sqrt([1, 2, 3][:dim])
        order = np.argsort(np.concatenate(comm.allgather(places)))
        return np.array(
            [np.concatenate(comm.allgather(field.sample().dat.data_ro))[order] for _ in range(2)]
        )

    first = draws(5)
    for again in (draws(5), draws(5, COMM_SELF)):
        np.testing.assert_allclose(again, first, atol=1e-3 if COMM_WORLD.size > 1 else 1e-12)
    for other in (first[1], draws(6)[0], draws(None)[0]):
        assert abs(other - first[0]).max() > 0.1


def test_normals_are_independent():
    normals = Normals(box(2, 64), 2, seed=0)
    one, two = normals.draw(), normals.draw()
    assert kstest(one.ravel(), "norm").pvalue > 0.01
    columns = np.column_stack([one, two, np.roll(one, 1, axis=0)])
    assert abs(np.cov(columns.T) - np.eye(18)).max() < 5 / math.sqrt(len(columns))


def test_bad_input():
    V = FunctionSpace(box(2, 16), "CG", 1)
    x = SpatialCoordinate(V.mesh())[0]
    for name, values in {
        "nu": (0, -1, math.nan),
        "correlation_length": (0, -1, math.nan, x - 0.5),
        "sigma": (0, -1),
        "seed": (-1, 0.5),
        "robin": ("absorb",),
    }.items():
        for value in values:
            with pytest.raises(ValueError, match=name):
                MaternField(V, **{"nu": 1, "correlation_length": 0.5, name: value})
    with pytest.warns(AccuracyWarning, match="correlation_length"):
        MaternField(V, 1, 0.05)


@pytest.mark.parallel([1, 2])
def test_thin_domains_get_a_warning_and_coarse_buffers_none():
    def words(mesh, length, **options):
        with accuracy_warnings() as found:
            MaternField(FunctionSpace(mesh, "CG", 1), 1, length, **options)
        return " ".join(found)

    strip, turned = RectangleMesh(200, 4, 10, 0.1), RectangleMesh(200, 4, 10, 0.1)
    turned.coordinates.dat.data[:] = turned.coordinates.dat.data_ro @ [[0.6, 0.8], [-0.8, 0.6]]
    for mesh in (strip, turned, PeriodicRectangleMesh(200, 4, 10, 0.1)):
        assert "width of the domain" in words(mesh, 1.0)
    assert not words(strip, 1.0, diffusion=np.diag([1, 1e-2]))
    assert not words(box(2, 8), 1.0) and "width of the domain" in words(box(2, 8), 1.1)

    buffered, graded = box(2, 40), box(2, 40)
    x = 2 * buffered.coordinates.dat.data_ro - 1
    buffered.coordinates.dat.data[:] = x + 4 * x**9
    graded.coordinates.dat.data[:] = 5 * graded.coordinates.dat.data_ro**4
    assert not words(buffered, 0.5) and "cannot resolve" in words(graded, 0.5)
    assert "cannot resolve" in words(buffered, 0.1)


def test_no_two_curved_cells_share_their_noise():
    straight = box(2, 6, reorder=False)
    space = VectorFunctionSpace(straight, "CG", 3)
    normals = Normals(Mesh(Function(space).interpolate(straight.coordinates)), 1, 0).draw()
    assert len(np.unique(normals)) == normals.size
