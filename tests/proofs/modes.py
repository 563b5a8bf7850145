"""Problems whose datum is an eigenfunction, so that the solution is a formula for every power."""

from math import log, pi

import numpy as np
import ufl
from firedrake import (
    Constant,
    DirichletBC,
    FunctionSpace,
    PeriodicUnitSquareMesh,
    SpatialCoordinate,
    assemble,
)
from helpers import sines
from scipy.optimize import brentq
from studies.domains import irregular, l_shape
from ufl import conditional, cos, exp, ln, sin, sqrt

import firefrac


def _mode(mesh, mode, value, s, degree=1, held="on_boundary", lifting=0, **options):
    V = FunctionSpace(mesh, "CG", degree)
    bcs = DirichletBC(V, lifting, held) if held else None
    problem = firefrac.FractionalProblem(V, mode, s, bcs, **options)
    return problem, Constant(value**-s) * mode + lifting


def box(dim, s, degree=1):
    mesh = irregular(dim, (8, 5, 3)[dim - 1])
    return _mode(mesh, sines(mesh), dim * pi**2, s, degree)


def corner(s):
    mesh = l_shape(3)
    return _mode(mesh, sines(mesh), 2 * pi**2, s)


def tensor(s):
    """A sheared square, whose diffusion undoes the shear."""
    mesh, shear = irregular(2, 5), np.array([[1, 3], [0, 0.2]])
    mesh.coordinates.dat.data[:] = mesh.coordinates.dat.data_ro @ shear.T
    x, y = Constant(np.linalg.inv(shear)) * SpatialCoordinate(mesh)
    options = {"diffusion": Constant(shear @ shear.T), "reaction": 7, "held": (1, 2)}
    return _mode(mesh, sin(pi * x) * cos(pi * y), 2 * pi**2 + 7, s, **options)


def neumann(s):
    mesh = irregular(2, 5)
    x, y = SpatialCoordinate(mesh)
    return _mode(mesh, cos(pi * x) * cos(pi * y), 2 * pi**2, s, held=None)


def robin(s):
    mesh, k = irregular(2, 5), brentq(lambda k: k * np.tan(k / 2) - 3, 0, 3)
    x, y = SpatialCoordinate(mesh)
    mode = cos(Constant(k) * (x - 0.5)) * sin(pi * y)
    return _mode(mesh, mode, k**2 + pi**2, s, held=(3, 4), robin={1: 3, 2: 3})


def varying_diffusion(s):
    mesh, k = irregular(1, 8), pi / log(2)
    (x,) = SpatialCoordinate(mesh)
    return _mode(mesh, sin(k * ln(1 + x)) / sqrt(1 + x), 0.25 + k**2, s, diffusion=(1 + x) ** 2)


def varying_reaction(s):
    mesh = irregular(1, 8)
    (x,) = SpatialCoordinate(mesh)
    reaction = 12 + pi**2 * (sin(pi * x) ** 2 - cos(pi * x))
    return _mode(mesh, exp(cos(pi * x)), 12, s, held=None, reaction=reaction)


def interface_within_a_cell(s):
    mesh, k = irregular(1, 8), brentq(lambda k: 2 * np.tan(0.3 * k) + np.tan(0.35 * k), 4.5, 5.2)
    (x,) = SpatialCoordinate(mesh)
    left, right = sin(k * x) / np.sin(0.3 * k), sin(k * (1 - x) / 2) / np.sin(0.35 * k)
    mode, diffusion = conditional(x < 0.3, left, right), conditional(x < 0.3, 1, 4)
    return _mode(mesh, mode, k**2, s, diffusion=diffusion)


def periodic(s):
    mesh = PeriodicUnitSquareMesh(6, 6)
    x, y = SpatialCoordinate(mesh)
    return _mode(mesh, sin(2 * pi * x) * cos(2 * pi * y), 8 * pi**2 + 1, s, held=None, reaction=1)


def boundary_values(s):
    mesh = irregular(2, 5)
    x, y = SpatialCoordinate(mesh)
    return _mode(mesh, sines(mesh), 2 * pi**2, s, lifting=exp(x) * cos(y))


def integral(expression):
    """Integrate a formula. In 1D it may have a kink at 0.3."""
    mesh = ufl.domain.extract_unique_domain(expression)
    return assemble(expression * ufl.dx(degree=400 if mesh.topological_dimension == 1 else 16))


CASES = {
    "interval": lambda: box(1, 0.1, 3),
    "square": lambda: box(2, 0.5),
    "cube": lambda: box(3, 0.7),
    "whole power": lambda: box(2, 1),
    "high power": lambda: box(2, 2.4),
    "corner": lambda: corner(0.3),
    "tensor": lambda: tensor(0.6),
    "neumann": lambda: neumann(0.4),
    "robin": lambda: robin(0.8),
    "varying diffusion": lambda: varying_diffusion(0.5),
    "varying reaction": lambda: varying_reaction(0.9),
    "interface within a cell": lambda: interface_within_a_cell(0.6),
    "periodic": lambda: periodic(0.5),
    "boundary values": lambda: boundary_values(0.5),
}
