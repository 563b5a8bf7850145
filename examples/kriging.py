"""From a CSV file of points to a fitted Matérn field, and maps of its mean and deviation.

The file has a header, and two coordinates and a value in each row. The default one is synthetic:
a Matérn process with nu = 1.3, a length of 3,000 m and sigma = 4, plus 20 and a noise of 0.5.

    scripts/run python examples/kriging.py [FILE] [--columns X Y VALUE] [--cells 50]
"""

import argparse
import csv
from pathlib import Path

import numpy as np
from firedrake import FunctionSpace, TensorRectangleMesh
from firedrake.petsc import PETSc

import firefrac

parser = argparse.ArgumentParser()
parser.add_argument("file", nargs="?", default=Path(__file__).with_suffix(".csv"))
parser.add_argument("--cells", type=int, default=50, help="across the points")
parser.add_argument("--columns", nargs=3, help="their names, if the file has more than three")
arguments, _ = parser.parse_known_args()

with open(arguments.file, encoding="utf-8-sig", newline="") as file:
    header, *rows = filter(None, csv.reader(file, skipinitialspace=True))
names = arguments.columns or [name for name in header if name]  # an index column has no name
if len(names) != 3 or not set(names) <= set(header):
    parser.error(f"name the two coordinates and the value with --columns, among {header}")
cells = np.array([[row[header.index(name)] for name in names] for row in rows])
table = np.where(np.isin(cells, ["", "NA"]), "nan", cells).astype(float)
points, values = table[:, :2], table[:, 2]

# Fine cells hold the points, and coarser ones around them keep the boundary away.
lows, highs = np.nanmin(points, axis=0), np.nanmax(points, axis=0)
width = max(highs - lows)
step = width / arguments.cells
margin = np.geomspace(step, width / 3, 6)
lines = []
for low, high in zip(lows, highs):
    core = np.linspace(low, high, 1 + int(np.ceil((high - low) / step)))
    lines.append(np.concatenate([low - margin[::-1], core, high + margin]))
V = FunctionSpace(TensorRectangleMesh(*lines), "CG", 1)

posterior = firefrac.fit_matern(V, points, values, covariates=np.ones(len(points)), robin="damp")
PETSc.Sys.Print(posterior)
posterior.plot("output/kriging.png")
