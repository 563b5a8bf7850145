"""The cases of the efficiency study: problems whose solution is known."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
import ufl
from firedrake import DirichletBC, Function, FunctionSpace, SpatialCoordinate
from scipy.optimize import brentq

import firefrac
from firefrac.meshes.transfer import Evaluator

from . import domains, exact

pi = math.pi


@dataclass(frozen=True)
class Physics:
    """Data, and the solution that it has.

    Attributes
    ----------
    f
        The data, as a function of the mesh.
    truth
        The exact solution for a power, or ``None`` if only a finer solve will do.
    options
        Further arguments of the problem, as a function of the mesh.
    dirichlet, value
        Where Dirichlet conditions hold, and their value as a function of the mesh.
    smooth
        Whether the solution is free of boundary layers.
    """

    f: Callable[[Any], Any]
    truth: Callable[[float], exact.Truth] | None
    options: Callable[[Any], dict[str, Any]] = lambda mesh: {}
    dirichlet: tuple[Any, ...] = ("on_boundary",)
    value: Callable[[Any], Any] = lambda mesh: 0
    smooth: bool = False

    def problem(self, mesh: Any, degree: int, s: float) -> firefrac.FractionalProblem:
        """Return the problem on a mesh."""
        V = FunctionSpace(mesh, "CG", degree)
        bcs = [DirichletBC(V, self.value(mesh), where) for where in self.dirichlet]
        return firefrac.FractionalProblem(V, self.f(mesh), s, bcs, **self.options(mesh))


def eigenfunction(mode: Callable[[ModuleType, Any], Any], value: float, **more: Any) -> Physics:
    """Return the physics of data ``mode(ufl or numpy, x)``, which has the eigenvalue ``value``."""
    return Physics(
        lambda mesh: mode(ufl, SpatialCoordinate(mesh)),
        lambda s: lambda points: value**-s * mode(np, points.T),
        smooth=True,
        **more,
    )


def _sines(dim: int) -> Physics:
    k = 7 * pi if dim == 1 else pi
    return eigenfunction(lambda m, x: math.prod(m.sin(k * x[i]) for i in range(dim)), dim * k**2)


def _bump(dim: int) -> Physics:
    width, centre, waves = 0.01, 0.37, pi * np.arange(1, 301)
    line = 2 * width * math.sqrt(pi) * np.exp(-((waves * width) ** 2) / 4) * np.sin(waves * centre)
    return Physics(
        lambda mesh: ufl.exp(-sum((x - centre) ** 2 for x in SpatialCoordinate(mesh)) / width**2),
        lambda s: exact.sine_series(line if dim == 1 else np.outer(line, line), s),
        smooth=True,
    )


def _tiles(dim: int, tiles: int) -> Physics:
    return Physics(
        lambda mesh: exact.checkerboard_data(mesh, tiles),
        lambda s: exact.checkerboard(s, dim, tiles),
    )


def _layers(dim: int) -> Physics:
    """Diffusion 1 for x < 1/2 and 1e6 beyond, held at x = 0 and insulated elsewhere."""
    contrast = 1e6
    root = math.sqrt(contrast)
    k = brentq(lambda k: math.cos(k / 2) - root * math.sin(k / 2) * math.tan(k / root / 2), 0.1, 3)

    def mode(m: ModuleType, x: Any) -> Any:
        stiff = math.sin(k / 2) * m.cos(k / root * (1 - x[0])) / math.cos(k / root / 2)
        return (np.where if m is np else ufl.conditional)(x[0] < 0.5, m.sin(k * x[0]), stiff)

    def options(mesh: Any) -> dict[str, Any]:
        return {"diffusion": ufl.conditional(SpatialCoordinate(mesh)[0] < 0.5, 1, contrast)}

    return eigenfunction(mode, k**2, options=options, dirichlet=(1,))


def _graded(dim: int) -> Physics:
    """Diffusion (1 + x)^2 along x, and 1 across."""
    k = pi / math.log(2)

    def mode(m: ModuleType, x: Any) -> Any:
        along = m.sin(k * (np.log if m is np else ufl.ln)(1 + x[0])) / m.sqrt(1 + x[0])
        return along * math.prod(m.sin(pi * x[i]) for i in range(1, dim))

    def options(mesh: Any) -> dict[str, Any]:
        entries = [(1 + SpatialCoordinate(mesh)[0]) ** 2] + [1] * (dim - 1)
        return {"diffusion": ufl.diag(ufl.as_vector(entries))}

    return eigenfunction(mode, 0.25 + k**2 + (dim - 1) * pi**2, options=options)


def _anisotropic(dim: int) -> Physics:
    tensor = np.diag([10.0, 1.0, 3.0][:dim])
    return eigenfunction(
        lambda m, x: math.prod(m.sin(pi * x[i]) for i in range(dim)),
        pi**2 * tensor.trace() + 50,
        options=lambda mesh: {"diffusion": tensor, "reaction": 50},
    )


def _robin(dim: int) -> Physics:
    k = brentq(lambda k: k * math.tan(k / 2) - 3, 0.1, 3)
    return eigenfunction(
        lambda m, x: math.prod(m.cos(k * (x[i] - 0.5)) for i in range(dim)),
        dim * k**2,
        options=lambda mesh: {"robin": {"on_boundary": 3}},
        dirichlet=(),
    )


def _neumann(dim: int) -> Physics:
    return eigenfunction(
        lambda m, x: math.prod(m.cos(pi * x[i]) for i in range(dim)), dim * pi**2, dirichlet=()
    )


def _mixed(dim: int) -> Physics:
    """Held on the sides through the origin: a corner of the box twice as large."""
    return Physics(
        lambda mesh: 1,
        lambda s: lambda points: 4**s * exact.unit_box(s, dim)(points / 2),
        dirichlet=(1, 3, 5)[:dim],
    )


def _lifted(dim: int) -> Physics:
    def harmonic(m: ModuleType, x: Any) -> Any:
        return m.exp(x[0]) * m.sin(x[1]) if dim > 1 else 1 + x[0]

    return Physics(
        lambda mesh: 1,
        lambda s: lambda points: exact.unit_box(s, dim)(points) + harmonic(np, points.T),
        value=lambda mesh: harmonic(ufl, SpatialCoordinate(mesh)),
    )


def _junction(dim: int) -> Physics:
    """Four materials that meet in a point, where the singularity is r^0.39."""

    def options(mesh: Any) -> dict[str, Any]:
        return {"diffusion": 5.5 + 4.5 * exact.checkerboard_data(mesh)}

    return Physics(lambda mesh: SpatialCoordinate(mesh)[0], None, options)


def _measured(dim: int) -> Physics:
    """Three tiles a side, as a Function on a mesh of its own."""

    def data(mesh: Any) -> Function:
        other = domains.box(dim, 3 if dim == 3 else 12, comm=mesh.comm)
        return Function(FunctionSpace(other, "DG", 0)).interpolate(
            exact.checkerboard_data(other, 3)
        )

    return Physics(data, lambda s: exact.checkerboard(s, dim, 3))


#: Physics on the unit box, as functions of its dimension.
PHYSICS: dict[str, Callable[[int], Physics]] = {
    "sines": _sines,
    "bump": _bump,
    "one": lambda dim: Physics(lambda mesh: 1, lambda s: exact.unit_box(s, dim)),
    "checkerboard": lambda dim: _tiles(dim, 2),
    "thirds": lambda dim: _tiles(dim, 3),
    "layers": _layers,
    "graded": _graded,
    "anisotropic": _anisotropic,
    "robin": _robin,
    "neumann": _neumann,
    "mixed": _mixed,
    "lifted": _lifted,
    "measured": _measured,
    "junction": _junction,
}

#: First meshes.
DOMAINS: dict[str, Callable[[], Any]] = {
    "interval": lambda: domains.box(1, 16),
    "square": lambda: domains.box(2, 4),
    "cube": lambda: domains.box(3, 2),
    "gmsh square": lambda: domains.gmsh_box(2, 0.25),
    "gmsh cube": lambda: domains.gmsh_box(3, 0.5),
    "L-shape": lambda: domains.l_shape(2),
    "gmsh L-shape": lambda: domains.gmsh_l_shape(0.4),
    "slit": lambda: domains.slit(2),
}
#: The L2 order that re-entrant corners allow on uniform meshes.
CORNER_ORDERS = {"L-shape": 4 / 3, "gmsh L-shape": 4 / 3, "slit": 1.0}


@dataclass(frozen=True)
class Case:
    """A run of ``adapt``."""

    domain: str
    data: str
    s: float
    degree: int
    refinement: str

    def __str__(self) -> str:
        return f"{self.domain}, {self.data}, s={self.s}, P{self.degree}, {self.refinement}"

    def physics(self, dim: int) -> Physics:
        """Return its physics, which off the box has no exact solution."""
        physics = PHYSICS[self.data](dim)
        return Physics(physics.f, None) if self.domain in CORNER_ORDERS else physics

    def rate(self, dim: int) -> float:
        """Return the rate in dofs that theory expects. It only sizes the run."""
        layer = math.inf if self.physics(dim).smooth else 2 * self.s + 0.5
        if self.refinement == "uniform":
            return min(layer, self.degree + 1, CORNER_ORDERS.get(self.domain, math.inf)) / dim
        return min(layer / max(dim - 1, 0.5), (self.degree + 1) / dim)

    def finer_solve(self, tol: float) -> tuple[exact.Truth, float]:
        """Return a solution two degrees up, adapted to a thirtieth of ``tol``, and its estimate."""
        problem = self.physics(2).problem(DOMAINS[self.domain](), self.degree + 2, self.s)
        solution = firefrac.adapt(problem, tol / 30, max_dofs=200_000, verbose=False)
        evaluate = Evaluator(solution.u)
        return lambda points: evaluate(points)[0][:, 0], solution.eta


def _parse(table: str) -> list[Case]:
    rows = [[word.strip() for word in line.split("|")] for line in table.strip().splitlines()]
    return [
        Case(domain, data, float(s), int(degree), refinement)
        for domain, data, powers, degrees, refinements in rows
        for s in powers.split()
        for degree in degrees.split()
        for refinement in refinements.split()
    ]


CASES = _parse("""
interval     | sines        | 0.05 0.95      | 1 2   | uniform
interval     | one          | 0.05 0.25 0.75 | 1 2 3 | uniform
interval     | one          | 0.5            | 1     | adaptive
interval     | thirds       | 0.1 0.6        | 1 2   | uniform
interval     | thirds       | 0.6            | 1     | adaptive
square       | sines        | 0.05 0.5 0.95  | 1     | uniform
gmsh square  | sines        | 0.5            | 1 2 3 | adaptive
square       | checkerboard | 0.1 0.5 0.9    | 1 2   | uniform adaptive
gmsh square  | one          | 0.05 0.3 0.7   | 1 3   | adaptive
square       | thirds       | 0.1 0.5 0.9    | 1     | uniform adaptive
gmsh square  | checkerboard | 0.3 0.75       | 1 2   | adaptive
square       | bump         | 0.2 0.8        | 1     | adaptive
L-shape      | one          | 0.5 0.95       | 1 2   | uniform
gmsh L-shape | one          | 0.25 0.75      | 1     | adaptive
L-shape      | one          | 0.9            | 2     | adaptive
slit         | one          | 0.5 0.95       | 1 2   | uniform
slit         | one          | 0.9            | 3     | uniform
slit         | one          | 0.5 0.9        | 1     | adaptive
cube         | sines        | 0.1 0.9        | 1 2   | uniform
cube         | sines        | 0.5            | 3     | uniform
cube         | checkerboard | 0.1 0.5 0.9    | 1     | adaptive
gmsh cube    | one          | 0.3 0.8        | 1 2   | adaptive
cube         | thirds       | 0.5            | 1     | uniform
interval     | layers       | 0.5            | 1     | adaptive
square       | layers       | 0.2 0.8        | 1     | adaptive
cube         | layers       | 0.5            | 1     | adaptive
square       | graded       | 0.4            | 1 2   | adaptive
square       | anisotropic  | 0.3 0.8        | 1     | adaptive
cube         | anisotropic  | 0.6            | 1     | uniform
square       | robin        | 0.3 0.9        | 1 2   | adaptive
square       | neumann      | 0.2 0.7        | 1     | adaptive
cube         | neumann      | 0.5            | 1     | uniform
square       | mixed        | 0.2 0.7        | 1     | adaptive
square       | lifted       | 0.3 0.9        | 1 2   | adaptive
square       | one          | 1 1.3 2.5      | 1     | adaptive
gmsh square  | measured     | 0.3 0.8        | 1     | adaptive
square       | junction     | 0.8            | 1     | adaptive
""")
