"""Making, saving and showing a figure on the first rank."""

from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import Any

from matplotlib import pyplot
from matplotlib.figure import Figure
from mpi4py import MPI

from ..support.parallel import raising_together

File = str | PathLike[str] | None
Painter = Callable[[Any], Any]


class Picture(Figure):
    """A figure that ``show`` brings to the screen from a script too."""

    def show(self, warn: bool = True) -> None:
        """Do ``pyplot.show()``, with this figure among the open ones.

        ``Figure.show`` runs no event loop, so in a script its window is gone before it is drawn.
        """
        manager = self.canvas.manager
        if manager is None or not pyplot.fignum_exists(manager.num):
            # Before matplotlib 3.11, this is the only way to hand pyplot an existing figure.
            itself: Any = lambda *arguments, **options: self  # noqa: E731
            pyplot.figure(FigureClass=itself)
        pyplot.show()


def new_figure(path: File, size: tuple[float, float] | None) -> Figure:
    """Return an empty figure of ``size`` inches, for a file or for the screen."""
    options: dict[str, Any] = {"figsize": size, "layout": "constrained"}
    # pyplot keeps its figures until they are closed, so it gets none made for a file.
    return pyplot.figure(FigureClass=Picture, **options) if path is None else Picture(**options)


def on_first_rank(
    world: MPI.Comm, path: File, axes: Any, draw: Painter, size: tuple[float, float] | None = None
) -> Any:
    """Draw into ``axes``, or a new figure of ``size`` inches, and save that to any path.

    Returns
    -------
    matplotlib.figure.Figure
        The figure, or ``None`` on the other ranks.
    """
    figure = None
    with raising_together(world):
        if world.rank == 0:
            axes = new_figure(path, size).add_subplot() if axes is None else axes
            draw(axes)
            figure = axes.figure
            if path is not None:
                Path(path).parent.mkdir(parents=True, exist_ok=True)
                figure.savefig(path, dpi=150)
    return figure
