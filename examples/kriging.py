"""Kriging from scattered points under a Matérn prior: the posterior mean, its spread and samples.

With the prior covariance B, the point values H and the noise R, the mean is B H' (H B H' + R)^-1 y.
A sample of the prior becomes one of the posterior when its own misfit is kriged away.

    scripts/run python examples/kriging.py [--cells 64] [--points 50] [--samples 100]
"""

import argparse
from pathlib import Path

import numpy as np
from firedrake import (
    COMM_WORLD,
    Cofunction,
    Function,
    FunctionSpace,
    PointEvaluator,
    TestFunction,
    UnitSquareMesh,
    VertexOnlyMesh,
    assemble,
    errornorm,
    interpolate,
    norm,
)
from firedrake.petsc import PETSc
from matplotlib import pyplot

import firefrac

parser = argparse.ArgumentParser()
parser.add_argument("--cells", type=int, default=64)
parser.add_argument("--points", type=int, default=50)
parser.add_argument("--samples", type=int, default=100)
arguments, _ = parser.parse_known_args()

mesh = UnitSquareMesh(arguments.cells, arguments.cells)
V = FunctionSpace(mesh, "CG", 1)
prior = firefrac.MaternField(V, nu=1.5, correlation_length=0.4, seed=4, robin="damp")

random, noise = np.random.default_rng(0), 0.05
points = random.uniform(0, 1, (arguments.points, 2))
read, truth = PointEvaluator(mesh, points).evaluate, prior.sample()
data = read(truth) + random.normal(0, noise, len(points))

# The covariance of the field with its value at a point is B of a unit load there.
sites = FunctionSpace(VertexOnlyMesh(mesh, points), "DG", 0)
places, covariances = sites.mesh().coordinates.dat.data_ro, []
for point in points:
    unit = Cofunction(sites.dual())
    unit.dat.data[:] = np.all(places == point, axis=1)
    covariances.append(prior.apply_action(assemble(interpolate(TestFunction(V), unit))))
system = np.array([read(covariance) for covariance in covariances]) + noise**2 * np.eye(len(points))
rows = np.array([covariance.dat.data_ro for covariance in covariances])


def conditioned(field, values):
    """Move a field to where the values at the points take it."""
    weights = np.linalg.solve(system, values - read(field))
    field.dat.data[:] += weights @ rows
    return field


mean = conditioned(Function(V), data)
samples = [
    conditioned(prior.sample(), data + random.normal(0, noise, len(points)))
    for _ in range(arguments.samples)
]
spread = Function(V)
spread.dat.data[:] = np.std([sample.dat.data_ro for sample in samples], axis=0, ddof=1)
PETSc.Sys.Print(f"error of the mean {errornorm(truth, mean):.3f}, spread {norm(spread):.3f}")

pictures = {"Truth": truth, "Posterior mean": mean, "Standard deviation": spread}
pictures |= {f"Posterior sample {k + 1}": sample for k, sample in enumerate(samples[:3])}
figure, grid = pyplot.subplots(2, 3, figsize=(11, 6), layout="constrained")
for axes, (title, field) in zip(grid.flat, pictures.items()):
    firefrac.plot(field, axes=axes, title=title)
if COMM_WORLD.rank == 0:
    for axes in grid[0]:
        axes.plot(*points.T, "w.", markersize=4)
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/kriging.png", dpi=90)
