import math

import numpy as np
import pytest
from firedrake import (
    COMM_WORLD,
    Constant,
    DirichletBC,
    DistributedMeshOverlapType,
    ExtrudedMesh,
    Function,
    FunctionSpace,
    Mesh,
    SpatialCoordinate,
    TestFunction,
    UnitSquareMesh,
    VectorFunctionSpace,
    sqrt,
)
from firedrake.mesh import plex_from_cell_list
from helpers import zero_bc
from studies.domains import box

from firefrac import BankWeiser, FractionalProblem, solve


def one_bad_value(V, value):
    """Return a function that is 1 but at one node, on the last rank."""
    function = Function(V).assign(1)
    function.dat.data[: COMM_WORLD.rank == COMM_WORLD.size - 1] = value
    return function


@pytest.mark.parallel([1, 2])
def test_arguments():
    mesh = box(2, 4)
    V, cells, (x, y) = (
        FunctionSpace(mesh, "CG", 1),
        FunctionSpace(mesh, "DG", 0),
        SpatialCoordinate(mesh),
    )
    small = UnitSquareMesh(4, 4)
    small.coordinates.dat.data[:] /= 2
    quadrilaterals = UnitSquareMesh(2, 2, quadrilateral=True)
    cases = [
        *(({"s": s}, ValueError, "^s must") for s in (0, -0.5, math.nan, math.inf, 1e9)),
        *(({"s": s}, TypeError, "^s must") for s in ("0.5", None, True, 1j)),
        ({"V": mesh}, TypeError, "V must be a function space"),
        ({"V": VectorFunctionSpace(mesh, "CG", 1)}, ValueError, "scalar"),
        ({"V": V * V}, ValueError, "scalar"),
        *(
            ({"V": FunctionSpace(mesh, family, 1)}, ValueError, "Lagrange")
            for family in ("DG", "CR")
        ),
        ({"V": FunctionSpace(quadrilaterals, "CG", 1)}, NotImplementedError, "quadrilateral"),
        ({"V": FunctionSpace(ExtrudedMesh(mesh, 2), "CG", 1)}, NotImplementedError, "extruded"),
        ({"f": SpatialCoordinate(mesh)}, ValueError, "f must be a scalar"),
        *(({"f": f}, TypeError, "^f must") for f in ("x", None, 1j, lambda x: x, TestFunction(V))),
        *(
            ({"f": f}, ValueError, "f must be finite")
            for f in (math.nan, math.inf, sqrt(x - 0.5), one_bad_value(V, math.nan))
        ),
        ({"f": Function(FunctionSpace(small, "CG", 1))}, ValueError, "^f .* does not cover"),
        ({"f": Function(FunctionSpace(box(3, 2), "CG", 1))}, ValueError, "^f .* dimension"),
        ({"bcs": None}, ValueError, "zero mean. Was bcs forgotten"),
        ({"bcs": [0]}, TypeError, "bcs must be"),
        (
            {"bcs": DirichletBC(V, 0, (1, 7))},
            ValueError,
            r"bcs names the boundary 7.*\[1, 2, 3, 4\]",
        ),
        ({"bcs": DirichletBC(V, 0, "top")}, ValueError, "bcs names"),
        (
            {"bcs": DirichletBC(FunctionSpace(mesh, "CG", 2), 0, 1)},
            ValueError,
            "bcs is on another space",
        ),
        ({"bcs": DirichletBC(V, Constant(math.nan), 1)}, ValueError, "bcs must be finite"),
        *(
            ({"diffusion": a}, ValueError, "diffusion must be positive")
            for a in (0, -1, x - 0.01, one_bad_value(cells, 0), [[1, 2], [2, 1]])
        ),
        ({"diffusion": [[2, 1], [0, 2]]}, ValueError, "diffusion must be symmetric"),
        ({"diffusion": np.eye(3)}, ValueError, r"diffusion must be a scalar or of shape \(2, 2\)"),
        ({"diffusion": one_bad_value(V, math.nan)}, ValueError, "diffusion must be finite"),
        *(
            ({"reaction": r}, ValueError, "reaction must be non-negative")
            for r in (-1, one_bad_value(V, -0.1))
        ),
        ({"reaction": math.inf}, ValueError, "reaction must be finite"),
        ({"bcs": None, "reaction": 1e-14}, ValueError, "rounding swamps"),
        ({"robin": 1}, TypeError, "robin must be a dictionary"),
        ({"robin": {9: 1}}, ValueError, "robin names the boundary 9"),
        ({"robin": {1: y - 0.3}}, ValueError, "robin must be non-negative"),
        ({"robin": {1: math.nan}}, ValueError, "robin must be finite"),
        ({"robin": {1: 1, "on_boundary": 2}}, ValueError, "named twice"),
        *(({"lambda0": value}, ValueError, "lambda0") for value in (0, -1, math.nan, 19.8)),
    ]
    for changes, error, words in cases:
        with pytest.raises(error, match=words):
            FractionalProblem(
                **{"V": V, "f": 1, "s": 0.5, "bcs": DirichletBC(V, 0, "on_boundary")} | changes
            )
            pytest.fail(f"{changes} was accepted")


def from_cells(cells, points):
    return Mesh(
        plex_from_cell_list(
            2, np.array(cells, dtype=np.int32), np.array(points, dtype=float), COMM_WORLD
        )
    )


@pytest.mark.parallel([1, 2])
def test_meshes():
    with pytest.raises(ValueError, match="1 degenerate cell"):
        zero_bc(from_cells([[0, 1, 2], [0, 1, 3]], [[0, 0], [1, 0], [0, 1], [2, 0]]), 1, 0.5)

    square = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
    apart = from_cells([[0, 1, 2], [0, 2, 3], [4, 5, 6], [4, 6, 7]], [*square, *(square + 2)])
    V, x = FunctionSpace(apart, "CG", 1), SpatialCoordinate(apart)[0]
    first = Function(FunctionSpace(apart, "DG", 0)).interpolate(abs(x - 1.5) - (x - 1.5))
    for options in ({}, {"reaction": first}, {"robin": {"on_boundary": first}}):
        with pytest.raises(ValueError, match="disconnected"):
            FractionalProblem(V, x - 1.5, 0.5, **options)
    assert solve(
        FractionalProblem(V, 1, 0.5, reaction=4), estimator=None
    ).u.dat.data_ro == pytest.approx(0.5, rel=1e-3)


@pytest.mark.parallel(2)
def test_mesh_without_overlap():
    mesh = box(2, 4, distribution_parameters={"overlap_type": (DistributedMeshOverlapType.NONE, 0)})
    with pytest.raises(ValueError, match="overlap"):
        solve(zero_bc(mesh, 1, 0.5), estimator=BankWeiser())
