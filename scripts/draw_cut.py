"""Draw how a base mesh is cut into layers, for docs/layers.rst.

scripts/run python scripts/draw_cut.py
"""

from pathlib import Path

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from studies.domains import irregular

from firefrac.meshes.cells import boundary_flags
from firefrac.meshes.lagrange import cell_nodes
from firefrac.meshes.layers import Base, Levels

LEVELS = Levels(np.array([0.015, 0.06, 0.15]), 2.0)


def main() -> None:
    mesh = irregular(2, 3)
    cut, _ = Base(mesh, 1.0 * boundary_flags(mesh, [1, 3]), None).cut(LEVELS)
    figure = Figure(figsize=(9, 3.3), layout="constrained")
    titles = "The base, and the set", "The levels", "The cut mesh"
    for index, (axes, shown) in enumerate(zip(figure.subplots(1, 3), (mesh, mesh, cut))):
        cells = PolyCollection(cell_nodes(shown, 1), facecolor="none", edgecolor="0.2", lw=0.6)
        axes.add_collection(cells)
        axes.plot([0, 0, 1], [1, 0, 0], color="tab:red", lw=1.5)
        if index == 1:
            for level in LEVELS.distances:
                axes.plot([level, level, 1], [1, level, level], color="tab:blue", lw=0.9)
        axes.set(title=titles[index], aspect="equal")
        axes.set_axis_off()
    figure.savefig(Path(__file__).resolve().parents[1] / "docs/figures/cut.png", dpi=110)


if __name__ == "__main__":
    main()
