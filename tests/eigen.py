"""Functions of L by a dense eigendecomposition, on any number of ranks, and small spaces."""

import numpy as np
from firedrake import (
    Cofunction,
    DirichletBC,
    Function,
    FunctionSpace,
    SpatialCoordinate,
    TestFunction,
    TrialFunction,
    assemble,
    dot,
    dx,
    grad,
    sin,
)
from helpers import dense
from scipy.linalg import eigh
from studies.domains import irregular


def space(n=6, dim=2, degree=1):
    V = FunctionSpace(irregular(dim, n), "CG", degree)
    return V, DirichletBC(V, 0, "on_boundary")


def whole(function):
    """Return all ranks' values."""
    if function.ufl_element().family() == "Real":
        return function.dat.data_ro.copy()
    return np.concatenate(function.function_space().comm.allgather(function.dat.data_ro))


def from_whole(V, values):
    function = Function(V)
    if V.ufl_element().family() == "Real":
        function.dat.data_wo[:] = values
    else:
        start = V.comm.exscan(V.node_set.size) or 0
        function.dat.data_wo[:] = values[start : start + V.node_set.size]
    return function


def random(V, seed, low=-1.0, high=1.0):
    shape = whole(Function(V)).shape
    return from_whole(V, np.random.default_rng(seed).uniform(low, high, shape))


def real(mesh, value):
    return Function(FunctionSpace(mesh, "R", 0), val=value)


def wave(V):
    return Function(V).interpolate(sin(3 * sum(SpatialCoordinate(V.mesh()))))


def matrix(form):
    rows = dense(assemble(form).petscmat)
    return np.concatenate(form.ufl_domain().comm.allgather(rows))


class Eigen:
    """The eigenpairs of plain forms. ``walls`` lists Robin coefficients with their measures."""

    def __init__(self, V, bcs=(), diffusion=1, reaction=0, walls=()):
        self.V, u, v = V, TrialFunction(V), TestFunction(V)
        degree = 2 * int(np.max(V.ufl_element().degree()))
        self.dx = dx(V.mesh(), degree=degree + 4)
        form = (
            dot(diffusion * grad(u), grad(v)) * dx(degree=degree + 2) + reaction * u * v * self.dx
        )
        form += sum(beta * u * v * measure for beta, measure in walls)
        held = Function(V)
        for bc in bcs:
            bc.reconstruct(g=1).apply(held)
        self.free = whole(held) == 0
        self.stiffness, self.mass = matrix(form), matrix(u * v * self.dx)
        block = np.ix_(self.free, self.free)
        self.values, modes = eigh(self.stiffness[block], self.mass[block])
        self.modes = np.zeros((len(self.free), len(modes)))
        self.modes[self.free] = modes
        if abs(self.values[0]) < 1e-13 * self.values[-1]:
            self.values[0] = 0

    def matrix(self, g):
        """Return the matrix from a load to g(L) of its data. Infinite values count as zero."""
        with np.errstate(divide="ignore"):
            return self.modes * np.nan_to_num(g(self.values), posinf=0) @ self.modes.T

    def load(self, f):
        if isinstance(f, Cofunction):
            return whole(f)
        if isinstance(f, Function) and f.function_space() == self.V:
            return self.mass @ whole(f)
        return whole(assemble(f * TestFunction(self.V) * self.dx))

    def __call__(self, g, f):
        return self.matrix(g) @ self.load(f)

    def norm(self, values):
        return np.sqrt(values @ self.mass @ values)

    def error(self, function, values):
        """Return the relative L2 error."""
        return self.norm(whole(function) - values) / self.norm(values)
