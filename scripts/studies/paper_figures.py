"""The paper's kinds of graph, from whichever runs are at hand."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from .paper_runs import Run


def _convergence(path: Path, results: dict[Run, Any], terms: bool) -> None:
    """Draw a panel for each of three powers, with estimates in full and true errors dotted."""
    powers = [s for s in (0.1, 0.5, 0.9) if any(run.s == s for run in results)]
    if not powers:
        return
    figure = Figure(figsize=(0.6 + 3.2 * len(powers), 3.4), layout="constrained")
    for axes, s in zip(figure.subplots(1, len(powers), squeeze=False)[0], powers):
        for run, result in results.items():
            if run.s != s:
                continue
            meshes = result["meshes"]
            work = [mesh["dofs"] * (mesh["terms"] if terms else 1) for mesh in meshes]
            label = f"{run.family}, {'adaptive' if run.adaptive_mesh else 'uniform'} mesh"
            label += ", adaptive scheme" * run.adaptive_scheme
            (line,) = axes.loglog(
                work, [mesh["eta"] for mesh in meshes], ".-", markersize=4, label=label
            )
            if "error" in meshes[0]:
                axes.loglog(work, [mesh["error"] for mesh in meshes], ":", color=line.get_color())
        axes.set(title=f"s = {s}", xlabel="dofs × terms" if terms else "dofs")
        axes.tick_params(axis="x", which="minor", labelbottom=False)
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("estimate (full), true error (dotted)")
    figure.legend(
        *figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, fontsize=8
    )
    figure.savefig(path, dpi=90)


def _terms(path: Path, results: dict[Run, Any]) -> None:
    powers = sorted({run.s for run in results})
    figure = Figure(figsize=(10, 3), layout="constrained")
    for axes, s in zip(figure.subplots(1, len(powers), squeeze=False)[0], powers):
        for run, result in results.items():
            if run.s == s:
                shifts, errors, estimates = np.array(result["terms"]).T
                scale = errors.max()
                (line,) = axes.loglog(
                    shifts, errors / scale, "." if run.family == "BP" else "x", label=run.family
                )
                axes.loglog(shifts, estimates / scale, linewidth=0.6, color=line.get_color())
        axes.set(title=f"s = {s}", xlabel="c / b", xlim=(1e-6, 1e10))
    figure.axes[0].set_ylabel("error (marks), estimate (line)")
    figure.axes[0].legend()
    figure.savefig(path, dpi=90)


def draw(folder: Path, results: dict[Run, Any]) -> None:
    """Draw all graphs that the results allow."""
    for case, dim in {(run.case, run.dim) for run in results}:
        chosen = {
            run: result for run, result in results.items() if (run.case, run.dim) == (case, dim)
        }
        fixed = {run: result for run, result in chosen.items() if not run.adaptive_scheme}
        _convergence(folder / f"{case}_{dim}d_dofs.png", fixed, terms=False)
        if len(fixed) < len(chosen):
            _convergence(folder / f"{case}_{dim}d_work.png", chosen, terms=True)
    if by_term := {run: result for run, result in results.items() if "terms" in result}:
        _terms(folder / "sines_2d_terms.png", by_term)
