"""Pictures. In parallel each rank paints its own cells, and only the pixels are combined."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from firedrake import Function
from mpi4py import MPI

from ..support.parallel import anywhere, highest_threshold, largest, smallest, total

try:
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.cm import ScalarMappable
    from matplotlib.collections import LineCollection, PolyCollection
    from matplotlib.colors import LogNorm, Normalize
    from matplotlib.figure import Figure
except ImportError as error:
    raise ImportError(
        "Pictures need matplotlib, firefrac's extra 'plot': pip install matplotlib"
    ) from error

from .figures import File, Painter, on_first_rank
from .sections import Section, section
from .window import checked_window, clipped

#: The longer side, in pixels, of what ranks paint together.
PIXELS = 1400

#: The most inches that the domain takes, across and up, and those that the labels around it take.
DOMAIN_INCHES, LABEL_INCHES = np.array([7.0, 4.2]), np.array([1.7, 0.85])
#: The smallest figure that has room for its title and ticks.
LEAST_INCHES = 3.5, 1.5
#: A domain whose sides differ by more than this factor is stretched to it, or it would be a line.
SLENDEREST = 5.0
#: Values on this share of the area get no colours of their own if they widen the range so much.
SPIKE_AREA, SPIKE_HEIGHT = 2e-3, 3.0


def _domain_inches(aspect: float) -> np.ndarray:
    """Return the width and height that a domain is drawn at, if the second is ``aspect`` firsts."""
    sides = np.array([1, aspect])
    return sides * min(DOMAIN_INCHES / sides)


def figure_inches(aspect: float) -> tuple[float, float]:
    """Return those of the figure around it."""
    domain = _domain_inches(float(np.clip(aspect, 1 / SLENDEREST, SLENDEREST)))
    return tuple(np.maximum(domain + LABEL_INCHES, LEAST_INCHES))


def _combined(comm: MPI.Comm, paint: Painter, extent: tuple[float, ...], aspect: float) -> Painter:
    """Return what shows, on the first rank, all that the ranks paint."""
    if comm.size == 1:
        return paint
    inches = _domain_inches(aspect)  # as in the end, so that lines keep their widths
    figure = Figure(figsize=tuple(inches), dpi=PIXELS / inches.max(), facecolor="none")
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


def _without_spikes(
    comm: MPI.Comm, part: Section, low: float, high: float
) -> tuple[float, float, str]:
    """Return the range to colour, and on which sides values lie beyond it."""
    sides = part.points[:, 1:] - part.points[:, :1]
    areas, means = abs(np.linalg.det(sides)), part.values.mean(axis=1)
    spike = SPIKE_AREA * total(comm, areas)
    top = low + highest_threshold(comm, np.maximum(means - low, 0), areas, spike)
    bottom = high - highest_threshold(comm, np.maximum(high - means, 0), areas, spike)
    if not 0 < SPIKE_HEIGHT * (top - bottom) < high - low:
        return low, high, "neither"
    under, over = bottom - low > top - bottom, high - top > top - bottom
    names = ("neither", "min", "max", "both")
    return bottom if under else low, top if over else high, names[under + 2 * over]


def _zoomed(comm: MPI.Comm, part: Section, limits: np.ndarray) -> Section:
    """Return what a window shows of a section."""
    pieces = np.dstack([part.points, part.values])
    if len(limits) == 1:
        pieces = np.stack([pieces[:, :-1], pieces[:, 1:]], axis=2).reshape(-1, 2, 3)
    pieces = clipped(pieces, limits)
    if not anywhere(comm, len(pieces) > 0):
        raise ValueError(f"window={tuple(limits.ravel().tolist())} shows nothing of the mesh.")
    outlines = part.outlines[..., : len(limits)]
    seen = (outlines.max(axis=1) > limits[:, 0]) & (outlines.min(axis=1) < limits[:, 1])
    return Section(pieces[..., :2], pieces[..., 2], part.outlines[seen.all(axis=1)], part.note)


def draw_function(
    function: Function,
    title: str,
    world: MPI.Comm,
    path: File = None,
    axes: Any = None,
    cells: bool = False,
    window: Any = None,
) -> Any:
    """Draw a function. With ``cells``, draw them too, and use a logarithmic scale."""
    graph = function.function_space().mesh().topological_dimension == 1
    limits = None if window is None else checked_window(window, graph)
    comm, part = function.comm, section(function)
    if limits is not None:
        part = _zoomed(comm, part, limits)
    low, high = smallest(comm, part.values), largest(comm, part.values)
    logarithmic, beyond = cells and high > 0, "neither"
    if not (cells or graph):
        low, high, beyond = _without_spikes(comm, part, low, high)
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
    colours = ScalarMappable(norm, "RdBu_r" if signed else "YlOrRd" if cells else "viridis")
    extent: tuple[float, ...] = ()
    for x in np.moveaxis(part.points, -1, 0):
        start, end = smallest(comm, x), largest(comm, x)
        margin = (0.04 * graph * (end - start)) if end > start else 1
        extent += (start - margin, end + margin)
    if limits is not None:
        extent = (*limits.ravel(), *extent[limits.size :])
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

    true_aspect = 0.7 if graph else (extent[3] - extent[2]) / (extent[1] - extent[0])
    slenderest = SLENDEREST if limits is None else 1.3
    aspect = float(np.clip(true_aspect, 1 / slenderest, slenderest))
    show = _combined(comm, paint, extent, aspect)

    def draw(axes: Any) -> None:
        show(axes)
        label = ("log10 of the indicator" if logarithmic else function.name()) if graph else "y"
        axes.set(
            xlim=extent[:2], ylim=extent[2:], xlabel="x", ylabel=label, title=title + part.note
        )
        if not graph:
            axes.set_aspect(aspect / true_aspect)
            bar = 0.04 * aspect if aspect > 1 else 0.04 * max(aspect, 0.6)
            axes.figure.colorbar(colours, cax=axes.inset_axes((1 + bar, 0, bar, 1)), extend=beyond)

    return on_first_rank(world, path, axes, draw, None if graph else figure_inches(aspect))


def draw_convergence(
    dofs: Sequence[int],
    estimates: Sequence[float],
    rational_parts: Sequence[float],
    rate: float,
    world: MPI.Comm,
    path: File = None,
    axes: Any = None,
    norm: str = "L2",
) -> Any:
    """Draw estimates against dofs, and the slope ``rate`` beside the last, unless it is NaN."""

    def draw(axes: Any) -> None:
        axes.loglog(dofs, estimates, "o-", label="estimate")
        if any(rational_parts):
            axes.loglog(dofs, rational_parts, ".:", label="its rational part")
        if np.isfinite(rate):
            last = np.array(dofs[-4:])
            fit = 1.5 * estimates[-1] * (last / last[-1]) ** rate
            axes.loglog(last, fit, "k--", linewidth=1, label=f"fitted rate {rate:.2f}")
        label = "the goal's radius" if norm == "goal" else f"{norm} error"
        axes.set(xlabel="dofs", ylabel=label, title="Convergence")
        axes.grid(alpha=0.3)
        axes.legend()

    return on_first_rank(world, path, axes, draw)
