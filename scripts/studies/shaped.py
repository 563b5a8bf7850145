"""Problems on curved domains, surfaces and periodic boxes, with their exact solutions."""

from collections.abc import Callable
from typing import Any

import numpy as np
from firedrake import (
    COMM_WORLD,
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    Mesh,
    PeriodicUnitSquareMesh,
    RelabeledMesh,
    SpatialCoordinate,
    UnitBallMesh,
    UnitDiskMesh,
    UnitIcosahedralSphereMesh,
    conditional,
    dot,
    sign,
    sqrt,
)
from firedrake.mesh import plex_from_cell_list

import firefrac

from .exact import Truth, checkerboard
from .round import Shells, radial

#: A problem for a power and a degree, and its solution.
Maker = Callable[[float, int], tuple[firefrac.FractionalProblem, Truth]]


def rings(radii: tuple[float, ...], sides: int, twist: float = 0.5) -> Any:
    """Return a mesh of regular polygons, each turned by ``twist`` sides from the one before.

    The polygons have the facet ids 1, 2, ... from the inside, and the cells between them the tags
    11, 12, ... A first radius of 0 is the centre, and has no id.
    """
    angles = 2 * np.pi * (np.arange(sides) + twist * np.arange(len(radii))[:, None]) / sides
    points = np.array(radii)[:, None, None] * np.stack([np.cos(angles), np.sin(angles)], axis=2)
    numbers = np.arange(angles.size).reshape(angles.shape)
    if not radii[0]:
        numbers = np.maximum(numbers - sides + 1, 0)
    ahead = np.roll(numbers, -1, axis=1)
    cells = np.array(
        [[numbers[:-1], ahead[:-1], numbers[1:]], [ahead[:-1], ahead[1:], numbers[1:]]]
    )
    cells = np.moveaxis(cells, 1, 3).reshape(-1, 3)
    cells, points = cells[cells[:, 0] != cells[:, 1]], points.reshape(-1, 2)[-numbers.max() - 1 :]
    mesh = Mesh(plex_from_cell_list(2, cells.astype(np.int32), points, COMM_WORLD))
    # The radii of the vertices, interpolated linearly, tell where a facet or a cell lies.
    r = Function(FunctionSpace(mesh, "CG", 1)).interpolate(radius(mesh))
    facets, whole = FunctionSpace(mesh, "HDiv Trace", 0), FunctionSpace(mesh, "DG", 0)
    marks = {}
    for number, size in enumerate(filter(None, radii), 1):
        on = conditional(abs(r / Constant(size) - 1) < 1e-9, 1, 0)
        marks[number] = Function(facets).interpolate(on)
    for number, (low, high) in enumerate(zip(radii, radii[1:]), 11):
        inside = conditional((r - Constant(low)) * (Constant(high) - r) > 0, 1, 0)
        marks[number] = Function(whole).interpolate(inside)
    return RelabeledMesh(mesh, list(marks.values()), list(marks))


def radius(mesh: Any) -> Any:
    """Return the distance from the origin."""
    x = SpatialCoordinate(mesh)
    return sqrt(dot(x, x))


def sphere_of(mesh: Any, size: float = 1) -> Any:
    """Return a level set of the circle or sphere of a radius."""
    x = SpatialCoordinate(mesh)
    return dot(x, x) - size**2


def on_shells(shells: Shells, make: Callable[[], Any]) -> Maker:
    """Return the problem of some shells, on a mesh with the ids and the tags of :func:`rings`."""

    def problem(s: float, degree: int) -> tuple[firefrac.FractionalProblem, Truth]:
        mesh, radii = make(), [r for r in shells.radii if r]
        V, ends = FunctionSpace(mesh, "CG", degree), {len(radii): shells.robin[1]}
        if shells.radii[0]:
            ends[1] = shells.robin[0]
        f, diffusion = (
            firefrac.piecewise(mesh, dict(enumerate(values, 11)))
            if len(set(values)) > 1
            else values[0]
            for values in (shells.f, shells.diffusion)
        )
        return firefrac.FractionalProblem(
            V,
            f,
            s,
            [DirichletBC(V, 0, end) for end, beta in ends.items() if beta == np.inf],
            diffusion=diffusion,
            reaction=shells.reaction,
            robin={end: beta for end, beta in ends.items() if 0 < beta < np.inf},
            geometry={number: sphere_of(mesh, r) for number, r in enumerate(radii, 1)},
        ), radial(shells, s)

    return problem


def harmonics(x: Any) -> list[tuple[Any, float]]:
    """Return spherical harmonics at points of the unit sphere, with their eigenvalues."""
    return [(x[2], 2), (3 * x[2] ** 2 - 1, 6), (5 * x[0] * x[1] * x[2], 12)]


def sphere(s: float, degree: int, level: int = 0) -> tuple[firefrac.FractionalProblem, Truth]:
    """Return a problem on the unit sphere."""
    mesh = UnitIcosahedralSphereMesh(level)
    f = sum(part for part, _ in harmonics(SpatialCoordinate(mesh)))

    def truth(points: np.ndarray) -> np.ndarray:
        x = points.T / np.linalg.norm(points, axis=1)
        return sum(part * value**-s for part, value in harmonics(x))

    V = FunctionSpace(mesh, "CG", degree)
    return firefrac.FractionalProblem(V, f, s, geometry={"surface": sphere_of(mesh)}), truth


def periodic(s: float, degree: int) -> tuple[firefrac.FractionalProblem, Truth]:
    """Return a checkerboard on the periodic square, which jumps along the seams too."""
    mesh = PeriodicUnitSquareMesh(4, 4)
    x, y = SpatialCoordinate(mesh)
    V = FunctionSpace(mesh, "CG", degree)
    return firefrac.FractionalProblem(V, sign((x - 0.5) * (y - 0.5)), s), checkerboard(s, 2)


CASES: dict[str, Maker] = {
    "disc": on_shells(Shells(), lambda: UnitDiskMesh(1)),
    "disc from a triangle": on_shells(Shells(), lambda: rings((0, 1), 3)),
    "annulus": on_shells(Shells(radii=(0.4, 1)), lambda: rings((0.4, 1), 8)),
    "thin annulus": on_shells(Shells(radii=(0.9, 1)), lambda: rings((0.9, 1), 6, 0)),
    "Robin disc": on_shells(Shells(robin=(0, 3)), lambda: UnitDiskMesh(1)),
    "natural hole": on_shells(
        Shells(radii=(0.5, 1), robin=(0, np.inf)), lambda: rings((0.5, 1), 8)
    ),
    "natural disc": on_shells(
        Shells(radii=(0, 0.5, 1), f=(3, -1), diffusion=(1, 1), robin=(0, 0)),
        lambda: rings((0, 0.5, 1), 8),
    ),
    "inclusion": on_shells(
        Shells(radii=(0, 0.5, 1), f=(1, 1), diffusion=(0.05, 1)), lambda: rings((0, 0.5, 1), 8)
    ),
    "ball": on_shells(Shells(dim=3), lambda: UnitBallMesh(1)),
    "sphere": sphere,
    "periodic square": periodic,
}


def drawn(seed: int) -> tuple[Maker, float, int]:
    """Return a random problem of concentric shells on a crude mesh, with its power and degree."""
    random = np.random.default_rng(seed)
    count, hole = random.integers(1, 3), random.random() < 0.5
    widths = 10 ** random.uniform(-1.3, 0, count + hole)
    radii = np.cumsum([0, *widths])[int(hole) :] / widths.sum() * 10 ** random.uniform(-3, 3)
    size = radii[-1]
    ends = (np.inf, np.inf, 0, 10 ** random.uniform(-1, 3) / size)
    inner, outer = (float(end) for end in random.choice(ends, 2))
    natural = not outer and not (hole and inner)
    shells = Shells(
        radii=tuple(radii.tolist()),
        f=tuple(random.uniform(-1, 2, count).tolist()),
        diffusion=tuple((10 ** random.uniform(-2, 2, count)).tolist()),
        reaction=(natural or random.random() < 0.3) * 10 ** random.uniform(0, 3) / size**2,
        robin=(inner, outer),
    )
    sides = int(random.integers(3, 13))
    maker = on_shells(shells, lambda: rings(shells.radii, sides, 0))
    return maker, random.uniform(0.15, 0.9), int(random.integers(1, 4))
