"""The tables of Bulle et al., CMAME 407 (2023) 115943: their values, and how to recompute them."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .paper_runs import POWERS, Run
from .results import table

Meshes = list[dict[str, Any]]


class Row(NamedTuple):
    """A figure for each power. ``run`` has no power yet, and ``paper`` may have no values."""

    label: str
    run: Run
    figure: Callable[[Meshes], float]
    paper: str = ""


def rate(key: str, last: int = 10, terms: bool = False) -> Callable[[Meshes], float]:
    """Return the slope of a quantity against dofs, or dofs times terms, over the last meshes."""

    def figure(meshes: Meshes) -> float:
        points = [
            (mesh["dofs"] * (mesh["terms"] if terms else 1), mesh[key]) for mesh in meshes[-last:]
        ]
        return np.polyfit(*np.log(points).T, 1)[0]

    return figure


def efficiency(estimate: str, error: str, last: int = 10) -> Callable[[Meshes], float]:
    """Return the mean of an estimate over an error, on the last meshes."""
    return lambda meshes: np.mean([mesh[estimate] / mesh[error] for mesh in meshes[-last:]])


def solves(meshes: Meshes) -> int:
    """Return the number of terms on all meshes together."""
    return sum(mesh["terms"] for mesh in meshes)


def _sines(family: str = "BP", adaptive: bool = False, dim: int = 2) -> Run:
    return Run("sines", dim, 0, family, adaptive_scheme=adaptive)


def _board(family: str = "BP", mesh: bool = False, scheme: bool = False, dim: int = 2) -> Run:
    return Run("checkerboard", dim, 0, family, mesh, scheme)


#: Titles and rows, by the paper's numbers.
TABLES: dict[int, tuple[str, list[Row]]] = {
    1: ("2D sines: rates", [
        Row("BP, estimate", _sines(), rate("eta_fe"), "-0.92 -0.93 -0.95 -0.96 -0.97"),
        Row("BP, error", _sines(), rate("error_fe"), "-1.03 -1.03 -1.04 -1.04 -1.04"),
        Row("BURA, estimate", _sines("BURA"), rate("eta_fe"), "-0.79 -0.93 -0.95 -0.96 -0.97"),
        Row("BURA, error", _sines("BURA"), rate("error_fe"), "-0.83 -1.04 -1.05 -1.06 -1.05"),
    ]),
    2: ("2D sines: efficiency indices", [
        Row("BP", _sines(), efficiency("eta_fe", "error_fe"), "1.73 2.04 1.79 1.50 1.22"),
        Row("BURA", _sines("BURA"), efficiency("eta_fe", "error_fe"), "1.07 2.04 1.79 1.51 1.27"),
    ]),
    3: ("2D checkerboard: rates", [
        Row("BP, uniform", _board(), rate("eta_fe"), "-0.35 -0.56 -0.77 -0.94 -1.00"),
        Row("BP, uniform, true error", _board(), rate("error")),
        Row("BP, adaptive", _board(mesh=True), rate("eta_fe"), "-0.66 -0.85 -0.95 -0.96 -1.02"),
        Row("BP, adaptive, true error", _board(mesh=True), rate("error")),
        Row("BURA, uniform", _board("BURA"), rate("eta_fe"), "-0.34 -0.59 -0.77 -0.94 -1.00"),
        Row("BURA, adaptive", _board("BURA", True), rate("eta_fe"), "-0.54 -0.89 -0.95 -0.96 -1.02"),
    ]),
    4: ("3D sines: rates", [
        Row("estimate", _sines(dim=3), rate("eta_fe", 3), "-0.56 -0.60 -0.63 -0.65 -0.66"),
        Row("error", _sines(dim=3), rate("error_fe", 3), "-0.69 -0.69 -0.69 -0.69 -0.69"),
    ]),
    5: ("3D sines: efficiency indices", [
        Row("BP", _sines(dim=3), efficiency("eta_fe", "error_fe", 3), "2.12 3.20 3.08 2.77 2.45"),
    ]),
    6: ("3D checkerboard: rates", [
        Row("uniform", _board(dim=3), rate("eta_fe", 3), "-0.24 -0.38 -0.52 -0.62 -0.67"),
        Row("uniform, true error", _board(dim=3), rate("error", 3)),
        Row("adaptive", _board(mesh=True, dim=3), rate("eta_fe", 3), "-0.33 -0.46 -0.55 -0.65 -0.68"),
        Row("adaptive, true error", _board(mesh=True, dim=3), rate("error", 3)),
        Row("adaptive, last five", _board(mesh=True, dim=3), rate("eta_fe", 5)),
        Row("adaptive, last ten", _board(mesh=True, dim=3), rate("eta_fe")),
    ]),
    7: ("2D sines: terms on all meshes, to 1e-4", [
        Row("BP, fixed", _sines(), solves, "1155 497 427 497 1155"),
        Row("BP, adaptive", _sines("BP", True), solves, "504 209 178 199 358"),
        Row("BURA, fixed", _sines("BURA"), solves, "96 77 63 49 35"),
        Row("BURA, adaptive", _sines("BURA", True), solves, "42 33 29 20 17"),
    ]),
    8: ("2D sines: rates of the totals, against dofs times terms", [
        Row("BP, fixed, error", _sines(), rate("error", terms=True), "-1.03 -1.03 -1.04 -1.04 -1.04"),
        Row("BP, fixed, estimate", _sines(), rate("eta", terms=True), "-0.92 -0.93 -0.95 -0.96 -0.97"),
        Row("BP, adaptive, error", _sines("BP", True), rate("error", terms=True), "-0.83 -0.75 -0.77 -0.73 -0.74"),
        Row("BP, adaptive, estimate", _sines("BP", True), rate("eta", terms=True), "-0.78 -0.74 -0.83 -0.74 -0.77"),
        Row("BURA, fixed, error", _sines("BURA"), rate("error", terms=True), "-0.80 -1.03 -1.05 -1.06 -1.06"),
        Row("BURA, fixed, estimate", _sines("BURA"), rate("eta", terms=True), "-0.78 -0.94 -0.96 -0.98 -0.99"),
        Row("BURA, adaptive, error", _sines("BURA", True), rate("error", terms=True), "-0.67 -0.83 -0.84 -0.77 -0.77"),
        Row("BURA, adaptive, estimate", _sines("BURA", True), rate("eta", terms=True), "-0.71 -0.85 -0.83 -0.80 -0.79"),
    ]),
    9: ("2D sines: efficiency indices of the totals", [
        Row("BP, fixed", _sines(), efficiency("eta", "error"), "1.76 2.03 1.79 1.52 1.29"),
        Row("BP, adaptive", _sines("BP", True), efficiency("eta", "error"), "1.69 1.75 1.73 1.51 1.85"),
        Row("BURA, fixed", _sines("BURA"), efficiency("eta", "error"), "1.02 1.93 1.81 1.53 1.30"),
        Row("BURA, adaptive", _sines("BURA", True), efficiency("eta", "error"), "1.44 2.25 2.00 1.64 2.07"),
    ]),
    10: ("2D checkerboard: rates of the total estimate, against dofs times terms", [
        Row("BP, uniform", _board(), rate("eta", terms=True), "-0.35 -0.56 -0.77 -0.94 -1.00"),
        Row("BP, adaptive mesh", _board(mesh=True), rate("eta", terms=True), "-0.57 -0.77 -0.94 -0.97 -1.00"),
        Row("BP, and scheme", _board("BP", True, True), rate("eta", terms=True), "-0.44 -0.56 -0.75 -0.78 -0.82"),
        Row("BP, and scheme, true error", _board("BP", True, True), rate("error", terms=True)),
        Row("BURA, uniform", _board("BURA"), rate("eta", terms=True), "-0.21 -0.65 -0.83 -0.94 -1.00"),
        Row("BURA, adaptive mesh", _board("BURA", True), rate("eta", terms=True), "-0.36 -0.79 -0.97 -0.96 -1.00"),
        Row("BURA, and scheme", _board("BURA", True, True), rate("eta", terms=True), "-0.45 -0.50 -0.65 -0.80 -0.86"),
    ]),
}  # fmt: skip


def runs_of(row: Row, shrink: int) -> list[Run]:
    """Return a row's run for each power."""
    return [replace(row.run, s=s, shrink=shrink) for s in POWERS]


def render(number: int, results: dict[Run, Any], shrink: int) -> str:
    """Return a table with each of our figures, and the paper's in brackets."""
    title, rows = TABLES[number]
    lines = []
    for row in rows:
        ours = [row.figure(results[run]["meshes"]) for run in runs_of(row, shrink)]
        texts = [str(value) if isinstance(value, int) else f"{value:.2f}" for value in ours]
        lines.append(
            [row.label, *([f"{a} ({b})" for a, b in zip(texts, row.paper.split())] or texts)]
        )
    return f"**Table {number}.** {title}\n\n" + table(["s", *map(str, POWERS)], lines)
