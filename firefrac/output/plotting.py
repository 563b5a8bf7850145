"""Pictures. In parallel each rank paints its own cells, and only the pixels are combined."""

from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from firedrake import Function
from mpi4py import MPI

from ..solving.solution import Solution
from ..support.parallel import largest, raising_together, smallest

try:
    from matplotlib import pyplot
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.cm import ScalarMappable
    from matplotlib.collections import LineCollection, PolyCollection
    from matplotlib.colors import LogNorm, Normalize
    from matplotlib.figure import Figure
except ImportError as error:
    raise ImportError(
        "Pictures need matplotlib, firefrac's extra 'plot': pip install matplotlib"
    ) from error

from .sections import Section, section

#: The longer side, in pixels, of what ranks paint together.
PIXELS = 1400

File = str | PathLike[str] | None
Painter = Callable[[Any], Any]


def _finish(world: MPI.Comm, path: File, axes: Any, draw: Painter) -> Any:
    """Draw on the first rank, and save."""
    figure = None
    with raising_together(world):
        if world.rank == 0:
            own = axes is None
            if own:
                axes = pyplot.subplots(layout="constrained")[1]
            draw(axes)
            figure = axes.figure
            if path is not None:
                Path(path).parent.mkdir(parents=True, exist_ok=True)
                figure.savefig(path, dpi=150)
                if own:
                    pyplot.close(figure)
    return figure


def _combined(comm: MPI.Comm, paint: Painter, extent: tuple[float, ...], aspect: float) -> Painter:
    """Return what shows, on the first rank, all that the ranks paint."""
    if comm.size == 1:
        return paint
    inches = 6 * np.array([1, aspect]).clip(0.02, 50) / max(1, min(aspect, 50))
    figure = Figure(figsize=tuple(inches), dpi=PIXELS / 6, facecolor="none")
    canvas, layer = FigureCanvasAgg(figure), figure.add_axes((0, 0, 1, 1))
    paint(layer)
    layer.set(xlim=extent[:2], ylim=extent[2:])
    layer.set_axis_off()
    canvas.draw()
    # With opacity as the highest byte, the most opaque pixel is the largest number.
    pixels = np.array(canvas.buffer_rgba()).view("<u4").astype(np.uint32)
    comm.Allreduce(MPI.IN_PLACE, pixels, op=MPI.MAX)
    return lambda axes: axes.imshow(
        pixels.astype("<u4").view(np.uint8), extent=extent, aspect="auto"
    )


def draw_function(
    function: Function,
    title: str,
    world: MPI.Comm,
    path: File = None,
    axes: Any = None,
    cells: bool = False,
) -> Any:
    """Draw a function. With ``cells``, draw them too, and use a logarithmic scale."""
    comm, part = function.comm, section(function)
    low, high = smallest(comm, part.values), largest(comm, part.values)
    graph = function.function_space().mesh().topological_dimension == 1
    logarithmic = cells and high > 0
    if logarithmic:
        low = min(max(low, 1e-4 * high), high / 2)
        values = np.maximum(part.values, low)
        points = (
            np.stack([part.points[..., 0], np.log10(values)], axis=-1) if graph else part.points
        )
        part = Section(points, values, part.outlines, part.note)
    signed = low < -0.05 * high < 0 or low < 0 == high
    reach = max(-low, high)
    norm = (
        LogNorm(low, high)
        if logarithmic
        else Normalize(-reach, reach)
        if signed
        else Normalize(low, high)
    )
    colours = ScalarMappable(norm, "RdBu_r" if signed else "coolwarm" if cells else "viridis")
    extent: tuple[float, ...] = ()
    for x in np.moveaxis(part.points, -1, 0):
        start, end = smallest(comm, x), largest(comm, x)
        margin = (0.04 * graph * (end - start)) if end > start else 1
        extent += (start - margin, end + margin)
    width = min(0.5, 12 / np.sqrt(1 + comm.allreduce(len(part.outlines))))

    def paint(axes: Any) -> None:
        if not len(part.points):
            return
        if graph:
            axes.add_collection(LineCollection(list(part.points)))
            if cells:
                axes.plot(*part.points[:, [0, -1]].reshape(-1, 2).T, "k|", markersize=4)
            return
        x, y = part.points.reshape(-1, 2).T
        triangles = np.arange(len(x)).reshape(-1, 3)
        axes.tripcolor(
            x,
            y,
            triangles,
            part.values.ravel(),
            shading="gouraud",
            norm=norm,
            cmap=colours.cmap,
            rasterized=True,
        )
        if cells:
            axes.add_collection(
                PolyCollection(
                    list(part.outlines), facecolors="none", edgecolors="k", linewidths=width
                )
            )

    show = _combined(
        comm, paint, extent, 0.7 if graph else (extent[3] - extent[2]) / (extent[1] - extent[0])
    )

    def draw(axes: Any) -> None:
        show(axes)
        label = ("log10 of the indicator" if logarithmic else function.name()) if graph else "y"
        axes.set(
            xlim=extent[:2], ylim=extent[2:], xlabel="x", ylabel=label, title=title + part.note
        )
        if not graph:
            axes.set_aspect("equal")
            axes.figure.colorbar(colours, cax=axes.inset_axes((1.04, 0, 0.04, 1)))

    return _finish(world, path, axes, draw)


def plot_solution(solution: Solution, path: File, axes: Any) -> Any:
    """Do :meth:`Solution.plot`."""
    return draw_function(solution.u, "Solution", solution.history._comm, path, axes)


def plot_mesh(solution: Solution, path: File, axes: Any) -> Any:
    """Do :meth:`Solution.plot_mesh`."""
    if solution.indicators is None:
        raise ValueError("The solution has no indicators: solve with an estimator.")
    title = f"Indicators on {solution.history[-1].cells} cells"
    return draw_function(solution.indicators, title, solution.history._comm, path, axes, cells=True)


def plot_convergence(solution: Solution, path: File, axes: Any) -> Any:
    """Do :meth:`Solution.plot_convergence`."""
    history = solution.history
    if not (eta := solution.eta):
        raise ValueError(
            "The solution has no error estimate to draw: it is exact, or had no estimator."
        )
    dofs = np.array([record.dofs for record in history])

    def draw(axes: Any) -> None:
        for name, label, style in (
            ("eta", "estimate", "o-"),
            ("eta_rational", "its rational part", ".:"),
        ):
            if any(values := [getattr(record, name) for record in history]):
                axes.loglog(dofs, values, style, label=label)
        if np.isfinite(rate := history.rate()):
            fit = 1.5 * eta * (dofs[-4:] / dofs[-1]) ** rate
            axes.loglog(dofs[-4:], fit, "k--", linewidth=1, label=f"fitted rate {rate:.2f}")
        axes.set(xlabel="dofs", ylabel="L2 error", title="Convergence")
        axes.grid(alpha=0.3)
        axes.legend()

    return _finish(history._comm, path, axes, draw)
