"""Problems and oracles that many tests use."""

import math
import os
import subprocess
import sys
import warnings
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from firedrake import (
    DirichletBC,
    Function,
    FunctionSpace,
    SpatialCoordinate,
    TestFunction,
    TrialFunction,
    assemble,
    dot,
    ds,
    dx,
    grad,
    sin,
)
from hypothesis import strategies
from scipy.linalg import eigh
from studies.exact import checkerboard_data

import firefrac
from firefrac.problem.state import current_state

ROOT = Path(__file__).resolve().parents[1]
#: A checkpoint of each format.
FORMATS = ROOT / "tests" / "adaptivity" / "formats"
DIRECT = {"ksp_type": "preonly", "pc_type": "cholesky"}


def floats(*limits, **options):
    """Return Hypothesis's floats, but no subnormal ones: loading a kernel flushes those to zero."""
    return strategies.floats(*limits, allow_subnormal=False, **options)


def known_miss(request, reason):
    """Expect the rest of a test to fail. What came before counts, and so does a pass."""
    request.applymarker(pytest.mark.xfail(reason=reason, raises=AssertionError, strict=True))


@contextmanager
def accuracy_warnings():
    """Yield a list that ends up with the text of each ``AccuracyWarning`` of the body."""
    texts = []
    with warnings.catch_warnings(record=True, action="always") as caught:
        yield texts
    texts += [str(w.message) for w in caught if w.category is firefrac.AccuracyWarning]


def zero_bc(mesh, f, s, degree=1, **options):
    """Return a problem with zero Dirichlet values all round."""
    V = FunctionSpace(mesh, "CG", degree)
    return firefrac.FractionalProblem(V, f, s, DirichletBC(V, 0, "on_boundary"), **options)


def state(problem):
    """Return what firefrac makes of a problem on its mesh."""
    return current_state(problem.statement)


def checkerboard(mesh, s, degree=1, **options):
    return zero_bc(mesh, checkerboard_data(mesh), s, degree, **options)


def sines(mesh, wave=math.pi):
    return math.prod(sin(wave * x) for x in SpatialCoordinate(mesh))


def l2(expression):
    return math.sqrt(assemble(expression**2 * dx(degree=8)))


def distance(u, v):
    """Return the L2 distance of two functions of one space."""
    return l2(Function(u.function_space()).assign(u - v))


def dense(matrix):
    return matrix.convert("dense").getDenseArray().copy()


class Dense:
    """Functions of the discrete operator, by a dense eigendecomposition of plain forms."""

    def __init__(self, V, bcs=(), diffusion=1, reaction=0, robin=None):
        self.V, u, v = V, TrialFunction(V), TestFunction(V)
        measure = dx(degree=2 * V.ufl_element().degree() + 4)
        form = (dot(diffusion * grad(u), grad(v)) + reaction * u * v) * measure
        for where, beta in (robin or {}).items():
            form += beta * u * v * (ds if where == "on_boundary" else ds(where))
        self.free = np.ones(V.dim(), dtype=bool)
        for bc in bcs:
            self.free[bc.nodes] = False
        block = np.ix_(self.free, self.free)
        self.stiffness, self.mass = (dense(assemble(a).petscmat) for a in (form, u * v * measure))
        self.values, self.modes = eigh(self.stiffness[block], self.mass[block])
        if abs(self.values[0]) < 1e-12 * self.values[-1]:
            self.values[0] = 0

    def __call__(self, function, f):
        """Return function(L) applied to the projection of f. Infinite values count as zero."""
        load = assemble(f * TestFunction(self.V) * dx(degree=10)).dat.data_ro[self.free]
        with np.errstate(divide="ignore"):
            factors = np.nan_to_num(function(self.values), posinf=0)
        result = Function(self.V)
        result.dat.data[self.free] = self.modes @ (factors * (self.modes.T @ load))
        return result


def command(*arguments, ranks=1):
    """Return the command that runs Python with some arguments."""
    return ["mpiexec", "-n", str(ranks)] * (ranks > 1) + [sys.executable, *map(str, arguments)]


def environment():
    paths = [str(ROOT / name) for name in (".", "tests", "scripts")]
    return os.environ | {"PYTHONPATH": os.pathsep.join(paths)}


def run(*arguments, ranks=1, cwd=None):
    """Run Python, and return what it prints."""
    done = subprocess.run(
        command(*arguments, ranks=ranks),
        cwd=cwd,
        env=environment(),
        capture_output=True,
        text=True,
        timeout=900,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout
