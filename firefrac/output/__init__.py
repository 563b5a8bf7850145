"""Files and pictures."""

from collections.abc import Sequence
from os import PathLike
from typing import Any

from firedrake import Function


def plot(
    function: Function,
    path: str | PathLike[str] | None = None,
    *,
    axes: Any = None,
    title: str = "",
    window: Sequence[float] | None = None,
) -> Any:
    """Draw a scalar ``Function`` as :meth:`Solution.plot` does, in parallel too."""
    from .plotting import draw_function  # matplotlib is optional

    if not isinstance(function, Function) or function.ufl_shape:
        raise TypeError("function must be a scalar Function: interpolate an expression first.")
    return draw_function(function, title, function.comm, path, axes, window=window)
