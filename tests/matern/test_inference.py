"""Variances and posteriors, against dense algebra and Matérn's own kernel."""

import numpy as np
import pandas as pd
import pytest
from eigen import from_whole, random, real, space, whole
from firedrake import (
    Constant,
    ExtrudedMesh,
    Function,
    FunctionSpace,
    IntervalMesh,
    SpatialCoordinate,
    TensorRectangleMesh,
    TestFunction,
    UnitCubedSphereMesh,
    UnitIcosahedralSphereMesh,
    assemble,
    conditional,
    dx,
)
from firedrake.adjoint import (
    Control,
    ReducedFunctional,
    continue_annotation,
    pause_annotation,
    set_working_tape,
    taylor_test,
)
from helpers import floats
from hypothesis import given, strategies
from oracle import KINDS, Drawn, assert_accurate, conditioned, inside, reading
from scipy.stats import multivariate_normal
from studies.domains import box, irregular
from studies.gaussian import kernel

from firefrac import AccuracyWarning, MaternField
from firefrac.matern import system
from firefrac.matern.observations import Sites
from firefrac.matern.realisation import realisation
from firefrac.meshes.cells import nodal_values
from firefrac.output.sections import section

POINTS, VALUES = [[0.2, 0.3], [0.7, 0.4], [0.5, 0.8], [0.6, 0.45]], [1.5, -2.0, 0.5, -1.0]


def small(**options):
    return MaternField(space()[0], 1, 1, **options)


def dense_covariance(field):
    V = field.function_space()
    return np.array([whole(field.apply_action(from_whole(V.dual(), e))) for e in np.eye(V.dim())])


@given(floats(0.55, 9), floats(0, 1), floats(0.5, 8), strategies.booleans())
def test_a_realisation_gives_each_mode_its_variance(alpha, place, decades, uniform):
    found, lam = realisation(alpha, 10**decades, 1e-5, uniform), 10 ** (place * decades)
    matrix = np.tensordot([1, lam, 1][: 3 - uniform], found.couplings, 1)
    variance = found.weights @ np.linalg.solve(matrix, found.weights)
    assert variance * lam**alpha == pytest.approx(1, abs=1.01e-5)
    logarithm = sum(n * np.log(c + b * lam) for (c, b), n in found.factors.items())
    assert logarithm == pytest.approx(np.linalg.slogdet(matrix)[1], abs=1e-6)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("kind", KINDS)
def test_random_fields_agree_with_dense_algebra(kind):
    for seed, varies in ((300, False), (301, True)):
        assert_accurate(Drawn(kind, seed, varies=varies))


def test_errors_that_a_contrast_of_lengths_carries_across():
    assert_accurate(Drawn("interval", 12))
    assert_accurate(Drawn("cubic interval", 801, most=15))
    assert_accurate(Drawn("cubic interval", 1077, varies=True, most=15), "dense")


def test_likelihood_is_smooth_across_whole_powers():
    V, rng = space(10)[0], np.random.default_rng(0)
    points = rng.random((150, 2))
    values = np.sin(5 * points[:, 0]) + 0.1 * rng.normal(size=150)
    for whole_power in (1, 2):
        nus = whole_power + np.array([-0.02, -0.01, -1e-5, 0, 1e-9, 1e-5, 0.01, 0.02])
        found = [
            MaternField(V, nu, 0.7).condition(points, values, 0.1).log_likelihood for nu in nus
        ]
        assert abs(np.polynomial.Polynomial.fit(nus, found, 3)(nus) - found).max() < 1e-3


@pytest.mark.parametrize("nu", [1.2, 2.5])
def test_on_a_fine_padded_mesh_it_is_matern_s_process(nu):
    V, rng = FunctionSpace(IntervalMesh(3000, -1, 2), "CG", 1), np.random.default_rng(1)
    points, others = rng.random((60, 1)), rng.random((20, 1))
    among = kernel(points, points, nu, 0.3, 2) + 0.04 * np.eye(60)
    values, across = (
        rng.multivariate_normal(np.zeros(60), among),
        kernel(others, points, nu, 0.3, 2),
    )
    posterior = MaternField(V, nu, 0.3, 2).condition(points, values, 0.2)
    exact = multivariate_normal(cov=among).logpdf(values)
    assert posterior.log_likelihood == pytest.approx(exact, abs=0.01)
    mean, variance = posterior.predict(others[:, 0])
    np.testing.assert_allclose(mean, across @ np.linalg.solve(among, values), atol=1e-3)
    left = 4 - np.sum(across * np.linalg.solve(among, across.T).T, axis=1)
    np.testing.assert_allclose(variance, left, rtol=0.01)


@pytest.mark.filterwarnings("ignore:correlation_length")  # in the margin
def test_so_it_is_in_a_plane_with_an_anisotropic_diffusion():
    margin, rng = np.cumsum(1.4 ** np.arange(5)) / 12, np.random.default_rng(2)
    line = np.concatenate([-margin[::-1], np.linspace(0, 1, 25), 1 + margin])
    V, tensor = FunctionSpace(TensorRectangleMesh(line, line), "CG", 3), [[1.5, 0.4], [0.4, 0.7]]
    points = rng.random((50, 2))
    even = points @ np.linalg.inv(np.linalg.cholesky(tensor)).T
    among, across = np.split(kernel(even[:40], even, 2.3, 0.45, 2), [40], axis=1)
    among = among + 0.09 * np.eye(40)
    values = rng.multivariate_normal(np.zeros(40), among)
    field = MaternField(V, 2.3, 0.45, 2, diffusion=Constant(tensor))
    posterior = field.condition(points[:40], values, 0.3)
    exact = multivariate_normal(cov=among).logpdf(values)
    assert posterior.log_likelihood == pytest.approx(exact, abs=0.01)
    (mean, variance), weights = posterior.predict(points[40:]), np.linalg.solve(among, across)
    np.testing.assert_allclose(mean, values @ weights, atol=2e-3)
    np.testing.assert_allclose(variance, 4 - np.sum(across * weights, axis=0), rtol=0.01)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("normalise", [False, True])
def test_all_methods_speak_of_the_scaled_field(normalise):
    V, bc = space(14, dim=1)
    x = SpatialCoordinate(V.mesh())[0]
    length, options = conditional(x < 0.5, 0.3, 0.9), {"bcs": bc, "rtol": 1e-8}
    field = MaternField(V, 0.8, length, 1 + x, normalise=normalise, **options)
    B, sigma = dense_covariance(field), whole(Function(V).interpolate(1 + x))
    plain = dense_covariance(MaternField(V, 0.8, length, **options))
    free = np.diag(plain) > 0
    scale = sigma / np.sqrt(np.where(free & normalise, np.diag(plain), 1))
    np.testing.assert_allclose(B, scale[:, None] * plain * scale, atol=1e-6)
    np.testing.assert_allclose(whole(field.variance(1e-6)), np.diag(B), rtol=2e-6)

    load, noise = random(V.dual(), 0), random(V, 1)
    u = field.apply_action(load)
    np.testing.assert_allclose(whole(field.apply_inverse(u))[free], whole(load)[free], atol=1e-5)
    assert field.norm(u) == pytest.approx(whole(u) @ whole(load), rel=1e-6)
    for given_noise in ({}, {"noise": noise}):
        one = MaternField(V, 0.8, length, 1 + x, 5, normalise=normalise, **options)
        other = MaternField(V, 0.8, length, 1, 5, **options)
        samples = [whole(each.sample(**given_noise)) for each in (one, other)]
        np.testing.assert_allclose(samples[0], scale * samples[1], atol=1e-6)

    points, values = np.array([[0.1], [0.5], [0.77]]), np.array([1, 2, -1])
    A = reading(V, points)
    exact = multivariate_normal(cov=A @ B @ A.T + 0.01 * np.eye(3)).logpdf(values)
    for method in ("factors", "dense"):
        found = field.condition(points, values, 0.1, method=method).log_likelihood
        assert found == pytest.approx(exact, abs=0.01)


@pytest.mark.parallel([1, 2])
def test_samples_have_the_posterior_s_mean_and_variance():
    fields = [MaternField(V, 1, 1, seed=3) for V in [space()[0]] * 2]
    posterior, again = (field.condition(POINTS, VALUES, 0.4, np.ones(4)) for field in fields)
    samples = np.array([whole(posterior.sample()) for _ in range(150)])
    np.testing.assert_allclose(whole(again.sample()), samples[0], atol=1e-3)
    scores = (samples - whole(posterior.mean)) / np.sqrt(whole(posterior.variance()))
    assert abs(scores.mean(axis=0)).max() < 4 / np.sqrt(150)
    assert np.mean(scores**2) == pytest.approx(1, abs=0.12)
    at_points = samples @ reading(posterior.field.function_space(), np.array(POINTS)).T
    assert np.mean(at_points.var(axis=0) / posterior.predict(POINTS)[1]) == pytest.approx(
        1, abs=0.2
    )


def test_a_scaled_field_is_taped_but_its_scale_is_no_control():
    V = space()[0]
    sigma, length = Function(V).assign(2), real(V.mesh(), 1)
    noise, source = random(V, 0), random(V, 1)
    with set_working_tape():
        continue_annotation()
        try:
            field = MaternField(V, 1, length, sigma, normalise=True, rtol=1e-9)
            u, load = field.sample(noise=noise), assemble(source * TestFunction(V) * dx)
            there = field.apply_action(field.apply_inverse(u)) + field.apply_action(load)
            cost = assemble(there**4 * dx) + field.norm(u)
            with pytest.raises(NotImplementedError, match="not taped"):
                field.condition(POINTS, VALUES, 0.1)
        finally:
            pause_annotation()
        for control, direction in ((noise, random(V, 2)), (source, random(V, 3))):
            assert taylor_test(ReducedFunctional(cost, Control(control)), control, direction) > 1.9
        for control in (sigma, length):
            with pytest.raises(NotImplementedError, match="no such derivative"):
                ReducedFunctional(cost, Control(control)).derivative()


@pytest.mark.parallel([1, 2])
def test_data_as_people_have_it():
    plain = small().condition(POINTS, VALUES, [0.1] * 4, [[1, 0.2], [1, 0.7], [1, 0.5], [1, 0.6]])
    mesh, origin = irregular(2, 6), np.array([512_000, 5_400_000])
    mesh.coordinates.dat.data[:] = origin + 300 * mesh.coordinates.dat.data_ro
    table = pd.DataFrame(origin + 300 * np.array(POINTS), [7, 5, 9, 3], ["east", "north"])
    table["height"], table["one"] = pd.array(np.add(VALUES, 1e5), dtype="Float64"), 1
    field = MaternField(FunctionSpace(mesh, "CG", 1), 1, 300)
    moved = field.condition(table[["east", "north"]], table.height, 0.1, table[["one", "east"]])
    assert moved.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-6)
    assert 300 * moved.coefficients[1] == pytest.approx(plain.coefficients[1], rel=1e-6)
    # The vertices lie on the boundary, on facets and between the ranks.
    mean, variance = moved.predict(whole(mesh.coordinates))
    np.testing.assert_allclose(mean, whole(moved.mean), atol=1e-7)
    np.testing.assert_allclose(variance, whole(moved.variance()), rtol=1e-7)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("level", [0, 3])
def test_points_on_a_sphere_lie_off_its_facets(level):
    V = FunctionSpace(UnitIcosahedralSphereMesh(level), "CG", 1)
    points = np.random.default_rng(0).normal(size=(3000, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    heights = Sites(V, points).values(Function(V).interpolate(SpatialCoordinate(V.mesh())[2]))
    assert abs(heights - points[:, 2]).max() < 0.3 / 4**level
    with pytest.raises(ValueError, match="outside the mesh in row 1,"):
        Sites(V, [[0, 0, 1], [0, 0.1, 0.3]])


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("make", [UnitIcosahedralSphereMesh, UnitCubedSphereMesh])
def test_points_stay_on_their_own_sheet_of_a_thin_surface(make):
    mesh = make(2)
    mesh.coordinates.dat.data[:, 2] *= 0.02
    V = FunctionSpace(mesh, "CG", 1)
    points = np.concatenate(mesh.comm.allgather(nodal_values(mesh.coordinates).mean(axis=1)))
    heights = Sites(V, points).values(Function(V).interpolate(SpatialCoordinate(mesh)[2]))
    np.testing.assert_allclose(heights, points[:, 2], atol=1e-9)


def test_a_cubed_sphere_has_the_variance_of_its_harmonics():
    field = MaternField(FunctionSpace(UnitCubedSphereMesh(4), "CG", 1), 2, 2)
    degrees = np.arange(99)
    exact = 2 * 4**2 * np.sum((2 * degrees + 1) / (4 + degrees * (degrees + 1)) ** 3)
    np.testing.assert_allclose(whole(field.variance()), exact, rtol=0.02)


def test_no_point_is_put_into_the_wrong_quadrilateral():
    V = FunctionSpace(irregular(2, 6, quadrilateral=True), "CG", 1)
    points = inside(V.mesh(), np.random.default_rng(0), 20_000)
    found = Sites(V, points).values(Function(V).interpolate(SpatialCoordinate(V.mesh())[1]))
    np.testing.assert_allclose(found, points[:, 1], atol=1e-9)


@pytest.mark.parallel([1, 2])
def test_bad_data_is_named():
    field, good = small(), {"points": POINTS, "values": VALUES, "noise": 0.1}
    for change, message in [
        ({"values": [1, np.nan, 2, None]}, "values is missing or infinite in row 1 and 1 more"),
        ({"values": pd.Series([1, 2, pd.NA, 3], dtype="Int64")}, "values is missing .* row 2"),
        ({"values": np.ma.masked_equal([1, 2, 3, -999], -999)}, "values is missing .* row 3"),
        ({"values": [1, 2, 3]}, "values has 3 rows, but points has 4"),
        ({"values": np.ones((4, 2))}, "values must have one number"),
        ({"values": ["1", "2", "n/a", "4"]}, "values must be real numbers"),
        ({"values": np.ones(4) * 1j}, "values must be real numbers"),
        ({"points": [*POINTS[:3], [1.001, 0.5]]}, r"outside the mesh in row 3, at \(1.001, 0.5\)"),
        ({"points": np.multiply(POINTS, 1e3)}, "outside the mesh in row 0 and 3 more"),
        ({"points": np.transpose(POINTS)}, r"points must have the shape \(n, 2\)"),
        ({"points": []}, r"points must have the shape \(n, 2\)"),
        ({"points": [[0.1, 0.2], [0.3]]}, "points must be real numbers, in rows of one length"),
        ({"noise": 0}, "noise must be greater than 0"),
        ({"noise": [1, 1, -1, 1]}, "noise must be greater than 0, but is -1 in row 2"),
        ({"noise": [1, 1]}, "noise has 2 rows"),
        ({"noise": None}, "noise is missing"),
        ({"covariates": [[1, 2]] * 4}, "covariates are dependent: .* column 1"),
        ({"covariates": np.vander(VALUES, 2) @ [[1, 0, 0.7], [0, 1, 0.1]]}, "column 2 is zero"),
        ({"covariates": np.random.default_rng(0).random((4, 5))}, "dependent: .* column 4"),
        ({"covariates": [1, 1, np.inf, 1]}, "covariates is missing or infinite in row 2"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            field.condition(**good | change)
    if (comm := field.function_space().comm).size > 1:
        with pytest.raises(ValueError, match="values differs between the ranks"):
            field.condition(POINTS, np.add(VALUES, comm.rank), 0.1)
        with pytest.raises(ValueError, match="values is missing"):
            field.condition(POINTS, np.add(VALUES, np.nan if comm.rank else 0), 0.1)
    for options in ({"normalise": "yes"}, {"sigma": Constant(-1)}):
        with pytest.raises((ValueError, TypeError), match=next(iter(options))):
            small(**options)


def test_data_that_do_not_suit_the_field_get_a_finer_scheme_or_a_warning():
    drawn = Drawn("square", 300, varies=False)
    assert drawn.field.covariance.needs_scheme
    noise = np.linalg.norm(drawn.root, axis=1).max() / 10
    values = noise * np.random.default_rng(0).normal(size=len(drawn.points))
    exact = conditioned(drawn.root, drawn.reading, 1e3 * values, noise).log_likelihood
    found = drawn.field.condition(drawn.points, 1e3 * values, noise).log_likelihood
    assert found == pytest.approx(exact, abs=0.01)
    with pytest.warns(AccuracyWarning, match="check their units") as caught:
        drawn.field.condition(drawn.points, 1e5 * values, noise)
    assert caught[0].filename == __file__


@pytest.mark.parallel([1, 2])
def test_too_little_memory_a_closed_field_and_a_moved_mesh_are_errors(monkeypatch):
    with small() as field:
        posterior = field.condition(POINTS, VALUES, 0.1)
        monkeypatch.setattr(system, "memory_per_rank", lambda comm: 1e3)
        with pytest.raises(MemoryError, match="coarser mesh"):
            field.condition(POINTS, VALUES, 0.1, method="factors")
        assert field.condition(POINTS, VALUES, 0.1).method == "dense"
    assert posterior.predict(POINTS)[0] == pytest.approx(VALUES, abs=0.6)
    for call in (field.variance, posterior.sample):
        with pytest.raises(ValueError, match="closed"):
            call()
    field.function_space().mesh().coordinates.dat.data[:] *= 2
    with pytest.raises(ValueError, match="moved"):
        posterior.predict(POINTS)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_posterior_is_drawn_and_printed(dim, tmp_path):
    V, points = FunctionSpace(box(dim, 6), "CG", 1), np.full((4, dim), 0.4)
    points[:, 0] = 0.1, 0.3, 0.6, 0.9
    posterior = MaternField(V, 2 - dim / 2, 1).condition(points, VALUES, 0.25, np.ones(4))
    figure = posterior.plot(path := V.comm.bcast(tmp_path) / "posterior.png")
    assert path.stat().st_size > 10_000
    if V.comm.rank == 0:
        assert [axes.get_title()[:4] for axes in figure.axes] == ["Mean", "Stan"]
        np.testing.assert_array_equal(figure.axes[0].lines[-1].get_xdata(), points[:, 0])
    lines = [line.split() for line in str(posterior).splitlines()]
    assert ["noise", "0.25"] in lines and [
        "log-likelihood",
        f"{posterior.log_likelihood:.2f}",
    ] in lines


@pytest.mark.parametrize("kind", ["cube", "prisms", "hexahedra", "quadrilaterals", "strips"])
def test_a_picture_covers_cells_of_any_kind(kind):
    mesh = ExtrudedMesh(box(1, 3), 4) if kind == "strips" else KINDS[kind][0](1)
    part = section(Function(FunctionSpace(mesh, "CG", 1)).interpolate(SpatialCoordinate(mesh)[1]))
    assert abs(np.linalg.det(part.points[:, 1:] - part.points[:, :1])).sum() == pytest.approx(2)
    np.testing.assert_allclose(part.values, part.points[..., 1], atol=1e-12)
