"""What ``geometry`` accepts, Netgen's shapes, and the word about polygons."""

import numpy as np
import pytest
from firedrake import (
    COMM_WORLD,
    Constant,
    Function,
    FunctionSpace,
    Mesh,
    SpatialCoordinate,
    UnitBallMesh,
    UnitDiskMesh,
    UnitIcosahedralSphereMesh,
    UnitSquareMesh,
    VectorFunctionSpace,
    as_vector,
    assemble,
    conditional,
    ds,
    dx,
    ln,
)
from helpers import accuracy_warnings, state, zero_bc
from studies.domains import box, l_shape
from studies.shaped import radius, rings, sphere_of
from test_fitting import assert_unfolded, boundary_vertices, volume

import firefrac
from firefrac.geometry.fitting import refined_onto
from firefrac.geometry.netgen import netgen_pieces
from firefrac.geometry.polygons import interfaces, missing_share
from firefrac.meshes.geometry import CellGeometry
from firefrac.meshes.refinement import refine_mesh


def circle(points):
    return points / np.linalg.norm(points, axis=1)[:, None]


@pytest.mark.parallel([1, 2])
def test_bad_geometry_is_named_on_all_ranks():
    mesh = UnitDiskMesh(2)
    x, level = SpatialCoordinate(mesh), sphere_of(mesh)
    named = r"geometry\[1\] "
    cases = [
        ({1: sphere_of(mesh, 2)}, ValueError, named + "is far"),
        ({1: lambda p: circle(p) + 0.3}, ValueError, named + "is far"),
        ({7: level}, ValueError, "geometry names the boundary 7"),
        ({"boundary": level}, ValueError, "geometry names the boundary 'boundary'"),
        ({"surface": level}, ValueError, "fills its space"),
        ({1: level, "on_boundary": circle}, ValueError, "a shape already"),
        ({1: level**2}, ValueError, named + "has no gradient"),
        ({1: level**3}, ValueError, named + "has no gradient"),
        ({1: level + 2}, ValueError, named + "has no gradient"),
        ({1: ln(level)}, ValueError, named + "has no gradient"),
        ({1: conditional(level > 0, 1, -1)}, ValueError, named + "has no gradient"),
        ({1: Constant(0)}, ValueError, "no gradient"),
        ({1: lambda p: np.where(p > 0.999, np.nan, circle(p))}, ValueError, named + "returned NaN"),
        ({1: lambda p: circle(p)[:, 0]}, ValueError, named + "must return"),
        ({1: lambda p: None}, ValueError, named + "must return"),
        ({1: lambda p: circle(p) if p[:, 0].max() < 0.999 else 1 / 0}, ZeroDivisionError, "zero"),
        ({1: x}, TypeError, named + "must be a scalar"),
        ({1: 1.0}, TypeError, named + "must be"),
        ({1: Function(FunctionSpace(mesh, "CG", 1))}, TypeError, named + "holds a Function"),
        (level, TypeError, "geometry must be a dictionary"),
    ]
    for geometry, kind, message in cases:
        with pytest.raises(kind, match=message):
            zero_bc(mesh, 1, 0.5, geometry=geometry)
    sphere = UnitIcosahedralSphereMesh(1)
    with pytest.raises(ValueError, match='"surface"'):
        V = FunctionSpace(sphere, "CG", 1)
        firefrac.FractionalProblem(V, 1, 0.5, reaction=1, geometry={"on_boundary": circle})


def test_a_shape_follows_its_constants():
    mesh, size = UnitDiskMesh(2), Constant(1.0)
    problem = zero_bc(mesh, 1, 0.5, geometry={1: size - radius(mesh)})
    before = state(problem).gap.distances.max()
    size.assign(1.02)
    assert state(problem).gap.distances.max() == pytest.approx(before + 0.02, rel=1e-3)


def test_the_mean_is_that_on_the_true_domain():
    mesh = UnitDiskMesh(1)
    V, f, geometry = FunctionSpace(mesh, "CG", 1), sphere_of(mesh) + 0.5, {1: circle}
    firefrac.FractionalProblem(V, f, 0.5, geometry=geometry)
    for arguments in ({"f": f}, {"f": f + 0.05, "geometry": geometry}):
        with pytest.raises(ValueError, match="zero mean"):
            firefrac.FractionalProblem(V, s=0.5, **arguments)


@pytest.mark.parallel([1, 2])
def test_only_sampled_curves_count_as_such():
    def shares(mesh):
        return missing_share(CellGeometry(mesh, Constant(1.0)), ())

    cut = rings((0, 1), 20)
    cut = refine_mesh(cut, np.ones(cut.cell_set.size, dtype=bool))
    for mesh in (box(1, 4), box(2, 1), box(3, 2), l_shape(2), rings((0, 1), 6), cut):
        assert shares(mesh) == (0, 0, 0)
    for mesh, true, kind in (
        (UnitDiskMesh(2), np.pi, 0),
        (UnitBallMesh(2), 4 * np.pi / 3, 0),
        (UnitIcosahedralSphereMesh(2), 4 * np.pi, 1),
    ):
        assert 0.6 < shares(mesh)[kind] / (true / volume(mesh) - 1) < 2


def test_a_polygon_gets_a_word_when_it_matters():
    def words(level, tol, **options):
        with accuracy_warnings() as found:
            assert firefrac.adapt(zero_bc(UnitDiskMesh(level), 1, 0.9, **options), tol).converged
        return found

    (word,) = words(1, 5e-3)
    assert "polygon" in word and "geometry=" in word
    assert not words(3, 5e-3) and not words(1, 5e-3, geometry={})


def netgen_mesh(kind):
    """Return a mesh that only the first rank makes, its volume, and its count of curved shapes."""
    meshing, occ = (pytest.importorskip(f"netgen.{name}") for name in ("meshing", "occ"))
    if kind == "splines":
        model, true, count = pytest.importorskip("netgen.geom2d").SplineGeometry(), np.pi, 4
        model.AddCircle((0, 0), 1, bc=7)
    elif kind == "plate":
        plate = occ.WorkPlane().RectangleC(3, 3).Face() - occ.WorkPlane().Circle(1).Face()
        model, true, count = occ.OCCGeometry(plate, dim=2), 9 - np.pi, 1
    elif kind == "cylinder":
        model, true, count = occ.OCCGeometry(occ.Cylinder((0, 0, 0), occ.Z, 1, 1)), np.pi, 1
    else:
        dome = occ.Sphere((0, 0, 0), 1).faces[0] * occ.Box((-2, -2, 0), (2, 2, 2))
        model, true, count = occ.OCCGeometry(dome), 2 * np.pi, 3
    dim = 2 if kind in ("splines", "plate") else 3
    return Mesh(meshing.Mesh(dim) if COMM_WORLD.rank else model.GenerateMesh(maxh=1)), true, count


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("kind", ["splines", "plate", "cylinder", "dome"])
def test_netgen_s_shapes_are_followed(kind):
    mesh, true, count = netgen_mesh(kind)
    pieces = netgen_pieces(mesh)
    assert len(pieces) == count
    fine = refined_onto(mesh, pieces, 3, np.ones(mesh.cell_set.size, dtype=bool))
    assert abs(volume(fine) - true) < 0.01 * abs(volume(mesh) - true)
    if kind == "dome":
        np.testing.assert_allclose(boundary_vertices(fine, "on_boundary")[:, 2], 0, atol=1e-12)
    else:
        assert_unfolded(fine)


def test_netgen_s_shapes_are_the_default_unless_the_mesh_has_moved():
    mesh = netgen_mesh("splines")[0]
    assert state(zero_bc(mesh, 1, 0.5)).gap and not state(zero_bc(mesh, 1, 0.5, geometry={})).gap
    mesh.coordinates.dat.data[:] *= 2
    with pytest.warns(firefrac.AccuracyWarning, match="miss the mesh, which has been moved"):
        assert not state(zero_bc(mesh, 1, 0.5)).gap


@pytest.mark.filterwarnings("error::firefrac.AccuracyWarning")
def test_flat_shapes_may_move():
    model = pytest.importorskip("netgen.geom2d").unit_square
    mesh = Mesh(model.GenerateMesh(maxh=0.4))
    mesh.coordinates.dat.data[:] += 2
    assert not netgen_pieces(mesh)


def lens(folder):
    """Return a disc around a lens of two B-splines, which Netgen cannot project onto."""
    meshing, geom2d = (pytest.importorskip(f"netgen.{name}") for name in ("meshing", "geom2d"))
    if COMM_WORLD.rank:
        return Mesh(meshing.Mesh(2))
    points = [(1, 0), (1, 1), (0, 1), (-1, 1), (-1, 0), (-1, -1), (0, -1), (1, -1)]
    lower = np.array([(-0.6, 0), (-0.4, -0.3), (0, -0.5), (0.4, -0.3), (0.6, 0)])
    lines = ["splinecurves2dv2", "2", "points"]
    lines += [f"{i} {x} {y}" for i, (x, y) in enumerate([*points, *lower[::4]], 1)]
    lines += ["segments", *(f"1 0 3 {i} {i + 1} {(i + 1) % 8 + 1}" for i in (1, 3, 5, 7))]
    lines += ["2 1 bsplinepoints 5 4 " + " ".join(map(str, c.ravel())) for c in (lower, -lower)]
    (folder / "lens.in2d").write_text("\n".join([*lines, "materials", "1 outer", "2 lens", ""]))
    return Mesh(geom2d.SplineGeometry(str(folder / "lens.in2d")).GenerateMesh(maxh=0.4))


@pytest.mark.parallel([1, 2])
def test_a_shape_that_is_left_out_is_named_and_costs_no_other(folder):
    mesh = lens(folder)
    with accuracy_warnings() as words:
        problem = zero_bc(mesh, firefrac.piecewise(mesh, {1: 0, 2: 1}), 0.8, 2)
        firefrac.adapt(problem, 5e-4)
    assert len(words) == 2 and "meshed shape" in words[0]
    if COMM_WORLD.size == 1:  # Netgen cannot send a geometry with B-splines
        assert "facets 5, facets 6" in words[0] and len(problem.statement.geometry) == 4
        assert "interface" in words[1]


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("degree", [2, 3])
def test_curved_cells_that_sample_a_curve_count_too(degree):
    mesh = netgen_mesh("splines")[0]
    mesh = Mesh(mesh.curve_field(degree))
    gap = assemble(abs(radius(mesh) - 1) * ds(degree=14)) / np.pi
    assert 0.5 < missing_share(CellGeometry(mesh, Constant(1.0)), ())[0] / gap < 2
    with pytest.warns(firefrac.AccuracyWarning, match="meshed shape"):
        firefrac.adapt(zero_bc(mesh, 1, 0.9, 2), 5e-5)

    square = box(2, 4)
    x, y = SpatialCoordinate(square)
    nodes = Function(VectorFunctionSpace(square, "CG", degree))
    parabola = Mesh(nodes.interpolate(as_vector([x, y + x**2 / 4])))  # which its cells are exactly
    assert missing_share(CellGeometry(parabola, Constant(1.0)), ())[0] < 1e-13


@pytest.mark.parallel([1, 2])
def test_an_interface_that_samples_a_curve_counts_if_the_data_jumps_there():
    mesh = rings((0, 0.2, 1), 12)
    inside = Function(FunctionSpace(mesh, "DG", 0))
    inside.interpolate(conditional(radius(mesh) < 0.2, 1, 0))
    for f, diffusion, expected in ((inside, 1, 1), (1, 1 + inside, 1), (1 + 0 * inside, 1, 0)):
        operator = state(problem := zero_bc(mesh, f, 0.8, diffusion=diffusion)).operator
        share = missing_share(operator.geometry, (), interfaces(operator, problem.f))[2]
        lacking = np.pi * 0.2**2 / assemble(inside * dx) - 1
        assert share == pytest.approx(expected * lacking, rel=0.1)


@pytest.mark.parallel([1, 3])
@pytest.mark.filterwarnings("error::firefrac.AccuracyWarning")
def test_pixels_are_no_samples_of_a_curve_and_a_rank_may_be_empty():
    for mesh in (UnitSquareMesh(8, 16), UnitSquareMesh(1, 1)):
        x, y = SpatialCoordinate(mesh)
        f = Function(FunctionSpace(mesh, "DG", 0)).interpolate(conditional(y < 0.63 - x / 4, 1, 0))
        operator = state(zero_bc(mesh, f, 0.5)).operator
        assert missing_share(operator.geometry, (), interfaces(operator, f)) == (0, 0, 0)
