"""From a CSV file of points to a fitted Matérn field, and maps of its mean and deviation.

The file has a header, and two coordinates and a value in each row. The default one is synthetic:
a Matérn process with nu = 1.3, a length of 3,000 m and sigma = 4, plus 20 and a noise of 0.5.

    scripts/run python examples/kriging.py [FILE] [--cells 50]
"""

import argparse
from pathlib import Path

import numpy as np
from firedrake import FunctionSpace, TensorRectangleMesh
from firedrake.petsc import PETSc

import firefrac

parser = argparse.ArgumentParser()
parser.add_argument("file", nargs="?", default=Path(__file__).with_suffix(".csv"))
parser.add_argument("--cells", type=int, default=50, help="across the points")
arguments, _ = parser.parse_known_args()

table = np.genfromtxt(arguments.file, delimiter=",", skip_header=1, encoding="utf-8-sig")
points, values = table[:, :2], table[:, 2]

# Fine cells hold the points, and coarser ones around them keep the boundary away.
step = np.ptp(points, axis=0).max() / arguments.cells
margin = step * np.cumsum(1.4 ** np.arange(5))
lines = []
for low, high in zip(points.min(axis=0), points.max(axis=0)):
    core = np.linspace(low, high, 1 + int(np.ceil((high - low) / step)))
    lines.append(np.concatenate([low - margin[::-1], core, high + margin]))
V = FunctionSpace(TensorRectangleMesh(*lines), "CG", 1)

posterior = firefrac.fit_matern(V, points, values, covariates=np.ones(len(points)), robin="damp")
PETSc.Sys.Print(posterior)
posterior.plot("output/kriging.png")
