"""The benchmark's section on posteriors and fits."""

import os
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from firedrake import FunctionSpace, RectangleMesh

import firefrac
from firefrac.matern.methods import METHODS, factors_cost, quickest
from firefrac.matern.posterior import likelihood_rtol

from .gaussian import drawn_values
from .results import table
from .timing import output_of, space

LENGTH, NOISE = 0.2, 0.1
#: A method is left out where it would take as long as so many products with the covariance.
TOO_LONG = 1500


def _seconds(call: Callable[[], Any]) -> tuple[float, Any]:
    """Return the CPU time of a call, as the peer takes it, and its result."""
    start = time.process_time()
    result = call()
    return time.process_time() - start, result


def _condition(side: int, nu: float, points: np.ndarray, values: np.ndarray) -> tuple[float, Any]:
    """Time a field and its posterior, on a new mesh whose making is left out."""
    V = space(2, side)
    return _seconds(lambda: firefrac.MaternField(V, nu, LENGTH).condition(points, values, NOISE))


def _peer(side: int, points: np.ndarray, values: np.ndarray) -> dict[str, np.ndarray]:
    python = os.environ.get("GSTLEARN_PYTHON", sys.executable)
    with tempfile.TemporaryDirectory() as folder:
        paths = [str(Path(folder) / name) for name in ("task.npz", "result.npz")]
        np.savez(paths[0], side=side, points=points, values=values, length=LENGTH, noise=NOISE)
        threads = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        output_of([python, "gstlearn_kriging.py", *paths], **threads)
        return dict(np.load(paths[1]))


def _fit(shrink: int) -> list[str]:
    rng, side = np.random.default_rng(1), 99 // shrink
    truth, points = {"nu": 1.3, "length": 0.25, "sigma": 2, "noise": 0.3}, rng.random((2000, 2))
    values = drawn_values(rng, points, truth)
    V = FunctionSpace(RectangleMesh(side, side, 1.25, 1.25, -0.25, -0.25), "CG", 1)
    seconds, _ = _seconds(partial(firefrac.fit_matern, V, points, values, verbose=False))
    once, _ = _seconds(lambda: firefrac.MaternField(V, 1.3, 0.25, 2).condition(points, values, 0.3))
    name = f"A fit of four parameters: 2,000 points, {V.dim():,} dofs"
    return [name, f"{seconds:.1f}", f"{seconds / once:.0f} likelihoods at ν = 1.3"]


def kriging(shrink: int) -> str:
    """CPU times of posteriors on 201 × 201 nodes with 20,000 points, beside gstlearn's."""
    rng, side = np.random.default_rng(0), 200 // shrink
    many = rng.random((200_000 // shrink**2, 2))
    readings = np.sin(9 * many[:, 0]) * np.cos(7 * many[:, 1]) + rng.normal(0, NOISE, len(many))
    points, values = many[::10], readings[::10]
    peer, rows, own = _peer(side, points, values), [], {}
    for nu, repeats in ((1, 4), (1.3, 1)):
        own[nu] = min(_condition(side, nu, points, values)[0] for _ in range(repeats))
        seconds, posterior = _condition(side, nu, points, values)
        own[nu], variance = min(own[nu], seconds), _seconds(posterior.variance)[0]
        beside = f"{own[nu] / own[1]:.1f} × that at ν = 1"
        if nu == 1:
            beside = f"{own[1] / peer['likelihood seconds']:.2f} × gstlearn's likelihood, "
            beside += f"{own[1] / peer['mean seconds']:.2f} × its mean"
            apart = posterior.log_likelihood - peer["likelihood"]
        rows.append([f"The likelihood and the mean, ν = {nu}", f"{own[nu]:.1f}", beside])
        rows.append(
            ["Then the variance", f"{variance:.1f}", f"{variance / own[nu]:.2f} × the row above"]
        )
        del posterior
    seconds = min(_condition(side, 1, many, readings)[0] for _ in range(3))
    rows.append(
        ["Ten times the points, ν = 1", f"{seconds:.1f}", f"{seconds / own[1]:.2f} × the first row"]
    )
    seconds = min(_condition(2 * side, 1, points, values)[0] for _ in range(2))
    rows.append(
        ["Four times the dofs, ν = 1", f"{seconds:.1f}", f"{seconds / own[1]:.2f} × the first row"]
    )
    text = table(["Task", "Seconds", "Ratio"], [*rows, _fit(shrink)])
    return text + f"\nThe log-likelihoods differ by {apart:.2f}: gstlearn lumps the mass.\n"


def methods(shrink: int) -> str:
    """CPU seconds of each method in a cube, at ν = 1. The default is starred."""
    rows = []
    for side, count in ((16, 200), (16, 20_000), (26, 200), (26, 20_000), (42, 200), (42, 20_000)):
        rng, V = np.random.default_rng(0), space(3, side // shrink)
        points = rng.random((count // shrink**3, 3))
        values = np.sin(5 * points).prod(axis=1) + rng.normal(0, NOISE, len(points))
        seconds, found = dict.fromkeys(METHODS, "–"), {}
        for method in METHODS:
            with firefrac.MaternField(V, 1, 0.4) as field:
                rtol = likelihood_rtol(min(len(points), V.dim()))
                default = quickest(field.covariance, len(points), rtol)
                cost = {"factors": factors_cost(field.covariance, rtol), "dense": len(points)}
                if cost.get(method, 0) < TOO_LONG:
                    taken, posterior = _seconds(
                        partial(field.condition, points, values, NOISE, method=method)
                    )
                    seconds[method] = f"{taken:.0f}"
                    found[method] = posterior.log_likelihood, posterior.log_likelihood_error
                    del posterior
        seconds[default] += " *"
        random, error = found.pop("lanczos")
        off = f"{random - found.popitem()[1][0]:.1f}" if found else "–"
        rows.append([f"{V.dim():,}", f"{len(points):,}", *seconds.values(), f"{error:.1f}", off])
    return table(
        ["Dofs", "Points", *(f"``{name}``" for name in METHODS), "Its standard error", "Its error"],
        rows,
    )
