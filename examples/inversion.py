"""Recover the power s and the source f of u_t + (-Δ)^s u = f from noisy readings at some points.

The source is switched on at t = 0, and the sensors are read after each of a few time steps. A
steady state alone would not do, since any s fits that with a suitable f. The source has a Matérn
prior, and the control is its white noise, which keeps the iterations from growing with the mesh.

    scripts/run python examples/inversion.py [--cells 24] [--gtol 1e-4]
"""

import argparse
from pathlib import Path

import numpy as np
from firedrake import (
    COMM_WORLD,
    DirichletBC,
    Function,
    FunctionSpace,
    SpatialCoordinate,
    UnitSquareMesh,
    VertexOnlyMesh,
    assemble,
    dx,
    errornorm,
    exp,
    interpolate,
    norm,
)
from firedrake.adjoint import (
    Control,
    MinimizationProblem,
    ReducedFunctional,
    TAOSolver,
    continue_annotation,
    pause_annotation,
)
from firedrake.petsc import PETSc
from matplotlib import pyplot

import firefrac

parser = argparse.ArgumentParser()
parser.add_argument("--cells", type=int, default=24)
parser.add_argument("--gtol", type=float, default=1e-4)
arguments, _ = parser.parse_known_args()

true_s, steps, noise = 0.65, (0.02, 0.08, 0.4), 5e-3
random = np.random.default_rng(1)
points = random.uniform(0.05, 0.95, (80, 2))


def true_source(V):
    x, y = SpatialCoordinate(V.mesh())
    bumps = [exp(-30 * ((x - a) ** 2 + (y - b) ** 2)) for a, b in ((0.3, 0.35), (0.7, 0.65))]
    return Function(V).interpolate(4 * bumps[0] - 2.5 * bumps[1])


def readings(f, s, sensors):
    """Yield u at the sensors after each backward Euler step."""
    V = f.function_space()
    operator = firefrac.FractionalOperator(V, s, DirichletBC(V, 0, "on_boundary"), rtol=1e-5)
    u = Function(V)
    for dt in steps:
        u = operator.solve(f + u / dt, shift=1 / dt)
        yield assemble(interpolate(u, sensors))


def spaces(cells):
    mesh = UnitSquareMesh(cells, cells)
    return FunctionSpace(mesh, "CG", 1), FunctionSpace(VertexOnlyMesh(mesh, points), "DG", 0)


def in_order(space):
    """Return a space that has the sensors in the order of the points, on the first rank."""
    return FunctionSpace(space.mesh().input_ordering, "DG", 0)


# The data come from a finer mesh, so the model is not exact.
(V, sensors), (fine, fine_sensors) = spaces(arguments.cells), spaces(3 * arguments.cells)
data = []
for exact in readings(true_source(fine), true_s, fine_sensors):
    values, noisy = (
        assemble(interpolate(exact, in_order(fine_sensors))),
        Function(in_order(sensors)),
    )
    noisy.dat.data[:] = values.dat.data_ro + random.normal(0, noise, len(values.dat.data_ro))
    data.append(assemble(interpolate(noisy, sensors)))

prior = firefrac.MaternField(V, nu=3, correlation_length=0.45, sigma=1.5, robin="damp", rtol=1e-5)
logit, white = Function(FunctionSpace(V.mesh(), "R", 0), val=-0.5), Function(V)


def power(logit):
    """Return s, which thus stays between 0 and 1."""
    return 1 / (1 + exp(-logit))


# Minus the logarithm of the posterior, times the variance of the noise.
continue_annotation()
cost = assemble((noise * white) ** 2 / 2 * dx)
for found, observed in zip(readings(prior.sample(noise=white), power(logit), sensors), data):
    cost += assemble((found - observed) ** 2 / 2 * dx)
functional = ReducedFunctional(cost, [Control(logit), Control(white)])
pause_annotation()

# PETSc reads the length of the history only if the solver has no prefix.
options = {"tao_type": "lmvm", "tao_lmvm_mat_lmvm_hist_size": 100, "tao_gttol": arguments.gtol}
logit, white = TAOSolver(MinimizationProblem(functional), options, options_prefix="").solve()
s = power(float(logit))
source, truth = prior.sample(noise=white), true_source(V)
error = errornorm(truth, source) / norm(truth)
PETSc.Sys.Print(f"s = {s:.3f} for {true_s}, relative error of the source {error:.3f}")

figure, (left, right) = pyplot.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
firefrac.plot(truth, axes=left, title=f"True source and sensors, s = {true_s}")
firefrac.plot(source, axes=right, title=f"Recovered, s = {s:.3f}")
if COMM_WORLD.rank == 0:
    left.plot(*points.T, "k.", markersize=4)
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/inversion.png", dpi=90)
