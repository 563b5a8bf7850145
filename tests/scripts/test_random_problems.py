"""A quick part of scripts/random_study.py."""

import re
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
import random_study
from firedrake import Function
from studies.draws import draw, kept
from studies.polytopes import polytope

import firefrac

SEED = 0


def small(dim, kind):
    """Yield the small problems of a dimension and kind, with tolerances that are quick to meet."""
    for found in kept(SEED):
        if (found.dim, found.kind) == (dim, kind) and found.dofs <= 200:
            yield replace(found, tightness=min(found.tightness, 0.6))


KINDS = [(dim, kind) for dim in (1, 2, 3) for kind in ("smooth", "wavy", "peaked", "jumping")]
PROBLEMS = [next(small(*kind)) for kind in KINDS]
each_problem = pytest.mark.parametrize("drawn", PROBLEMS, ids=lambda d: f"{d.dim}D-{d.kind}")


@pytest.mark.parametrize("dim, kind", KINDS)
def test_run_meets_its_tolerance_with_a_sharp_estimate(dim, kind):
    for drawn in islice(small(dim, kind), 10):
        if random_study.tests_something(result := random_study.measure(drawn)):
            break
    assert not random_study.misses(result), drawn.describe()


def test_run_on_a_polygon_is_judged_by_proven_bounds():
    drawn = (polytope(SEED, index) for index in range(100))
    drawn = next(d for d in drawn if (d.dim, d.degree) == (2, 1) and d.rtol > 0.03)
    result = random_study.measure(drawn)
    assert random_study.is_known(result) and not random_study.misses(result), drawn.describe()


@each_problem
def test_problem_has_the_data_of_its_reference(drawn):
    problem = drawn.problem()
    mesh = problem.V.mesh()
    x = mesh.coordinates.dat.data_ro.reshape(-1, drawn.dim) / drawn.sides
    found = Function(problem.V.reconstruct(degree=1)).interpolate(problem.f).dat.data_ro
    expected = sum(a * np.prod([f(y) for f, y in zip(fs, x.T)], axis=0) for a, fs in drawn.data)
    assert found == pytest.approx(expected, abs=1e-9 * max(a for a, _ in drawn.data))
    assert problem.V.dim() == drawn.dofs


def test_draws_depend_on_seed_and_index_alone():
    for drawn in islice(kept(3), 20):
        assert drawn == draw(3, drawn.index)
        assert drawn.describe() != draw(4, drawn.index).describe()


@pytest.mark.parametrize(
    "changes, words",
    [
        ({}, None),
        ({"eta": 0.4}, "estimated 0.8 times"),
        ({"error": 0.3}, "estimated 2.67 times"),
        ({"error": 1.1}, "converged with an error of 1.1 tol"),
        ({"converged": False}, "did not converge"),
        ({"norm": 0.9}, "u = 0 meets"),
    ],
)
def test_each_kind_of_miss_is_one(changes, words):
    result = {"norm": 9, "tol": 1, "eta": 0.8, "error": 0.5, "converged": True, "raised": None}
    found = random_study.misses(result | {"warnings": []} | changes)
    assert words in " ".join(found) if words else not found


def test_exception_is_a_result(monkeypatch):
    monkeypatch.setattr(firefrac, "adapt", lambda *arguments, **options: 1 / 0)
    drawn = PROBLEMS[0]
    text = random_study.report({drawn: random_study.measure(drawn)})
    assert f"Problem {drawn.index} raised ZeroDivisionError" in text


def test_bounds_that_straddle_the_tolerance_count_neither_way():
    run = {"norm": 9, "tol": 1, "eta": 0.9, "converged": True, "raised": None, "meshes": 2}
    text = random_study.report(
        {
            polytope(SEED, index): run | {"bounds": ends, "error": np.mean(ends), "warnings": []}
            for index, ends in enumerate([(0.7, 0.8), (0.8, 0.9), (0.95, 1.05), (1.1, 1.2)])
        }
    )
    counts = dict(re.findall(r"surely (\w+) tol +(\d+)", text))
    assert counts == {"within": "2", "above": "1"}
