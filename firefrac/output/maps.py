"""The picture of a posterior."""

from typing import Any

import numpy as np
from firedrake import Function

from ..meshes.cells import is_surface
from ..meshes.geometry import bounding_box
from ..support.parallel import raising_together
from .figures import File, new_figure, on_first_rank
from .plotting import draw_function, figure_inches
from .sections import CUT_HEIGHT

#: In 3D, the points are shown that lie within this share of the height of the cut.
NEAR_CUT = 0.05


def draw_posterior(
    mean: Function, deviation: Function, points: np.ndarray, values: np.ndarray, path: File
) -> Any:
    """Draw two functions side by side, and the points that their sections show."""
    mesh, panels = mean.function_space().mesh(), list[Any]()
    (low, high), graph = bounding_box(mesh), mesh.topological_dimension == 1
    if graph:
        points = np.column_stack([points[:, 0], values])
    elif points.shape[1] == 3:
        heights = (points[:, 2] - low[2]) / (high[2] - low[2] or 1)
        seen = (heights >= 0.5) | (high[2] == low[2])
        points = points[seen if is_surface(mesh) else abs(heights - CUT_HEIGHT) <= NEAR_CUT]

    width, height = figure_inches(0.7 if graph else (high - low)[1] / (high - low)[0])
    with raising_together(mesh.comm):
        if mesh.comm.rank == 0:
            panels.extend(new_figure(path, (2 * width, height)).subplots(1, 2))
    left, right = panels or (None, None)
    draw_function(mean, "Mean", mesh.comm, axes=left)
    draw_function(deviation, "Standard deviation", mesh.comm, axes=right)

    def mark(first: Any) -> None:
        size = float(np.clip(80 / np.sqrt(len(points) + 1), 0.3, 4))
        for axes, dots in zip(panels[: 2 - graph], ("k.", "w.")):
            axes.plot(*points.T[:2], dots, markersize=size, markeredgewidth=0, rasterized=True)
        if graph:
            bottom, top = first.get_ylim()
            margin = 0.04 * np.ptp(values)
            first.set_ylim(min(bottom, values.min() - margin), max(top, values.max() + margin))

    return on_first_rank(mesh.comm, path, left, mark)
