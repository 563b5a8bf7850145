"""gstlearn's likelihood and kriging on the unit square, for the benchmark to run beside firefrac.

    python scripts/gstlearn_kriging.py TASK.npz RESULT.npz

It imports nothing of Firedrake's, so that it can run in an environment of its own.
"""

import sys
import time

import gstlearn as gl
import numpy as np


def stated(task: dict) -> tuple:
    """Return the data, the model, the nodes and the mesh of a task."""
    data, side = gl.Db.create(), int(task["side"])
    data["x"], data["y"], data["z"] = *task["points"].T, task["values"]
    data.setLocators(["x", "y"], gl.ELoc.X)
    data.setLocator("z", gl.ELoc.Z)
    scale = float(task["length"]) / 8**0.5
    model = gl.Model.createFromParam(gl.ECov.MATERN, range=scale, param=1, flagRange=False)
    model.addCovFromParam(gl.ECov.NUGGET, sill=float(task["noise"]) ** 2)
    grid = gl.DbGrid.create(nx=[side + 1] * 2, dx=[1 / side] * 2)
    return data, model, grid, gl.MeshETurbo(grid)


def likelihood(task: dict) -> float:
    data, model, _, mesh = stated(task)
    return gl.logLikelihoodSPDE(data, model, useCholesky=1, meshes=gl.VectorMeshes([mesh]))


def mean(task: dict) -> np.ndarray:
    data, model, grid, mesh = stated(task)
    gl.krigingSPDE(data, grid, model, useCholesky=1, meshesK=gl.VectorMeshes([mesh]))
    return np.array(grid[grid.getLastName()]).ravel()


def main() -> None:
    task, found = dict(np.load(sys.argv[1])), {}
    for compute in (likelihood, mean):
        seconds = []
        for _ in range(3):
            start = time.process_time()
            found[compute.__name__] = compute(task)
            seconds.append(time.process_time() - start)
        found[f"{compute.__name__} seconds"] = min(seconds)
    np.savez(sys.argv[2], **found)


if __name__ == "__main__":
    main()
