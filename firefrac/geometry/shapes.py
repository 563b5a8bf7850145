"""Shapes as users give them. All that is asked of one is the nearest of its points."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import ufl
from firedrake import Constant, MeshGeometry

from ..data.boundary import checked_ids
from ..data.fields import as_expression, evaluated, rehomed, terminals
from ..data.program import flatten
from ..meshes.cells import BoundaryId, is_surface
from ..rational.checks import brief

#: The most steps of Newton's method, and the most halvings of one.
MAX_STEPS, MAX_HALVINGS = 60, 30
#: A step below this share of the coordinates is rounding.
ROUNDING = 4e-16


class Shape(ABC):
    """A curve or surface. Its methods are not collective, and may raise on one rank alone."""

    def __init__(self, name: str) -> None:
        self.name = name

    @abstractmethod
    def nearest(self, points: np.ndarray) -> np.ndarray:
        """Return the points of the shape that are nearest to some ``points[n, axis]``."""

    def check(self, points: np.ndarray, sizes: np.ndarray) -> None:  # noqa: B027
        """Raise if the shape is unfit for use at some of its points, beside cells of some sizes."""

    def constants(self) -> list[Any]:
        """Return the Constants and the like that the user may change."""
        return []

    def normal_projectors(self, points: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Return the matrices that keep a vector's part across the shape, at some of its points."""
        axes = np.eye(points.shape[1])
        steps = 1e-4 * sizes[:, None, None] * axes
        ends = points[:, None] + np.array([steps, -steps])
        ahead, behind = self.nearest(ends.reshape(-1, len(axes))).reshape(ends.shape)
        across = axes - (ahead - behind) / (2e-4 * sizes[:, None, None])
        # Where a shape ends, half of a step along it is lost too.
        return projectors((across + across.swapaxes(1, 2)) / 2, 0.75)


def projectors(matrices: np.ndarray, least: float) -> np.ndarray:
    """Return the projectors onto symmetric matrices' eigenvectors of values above ``least``."""
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * (values > least)[:, None]) @ vectors.swapaxes(1, 2)


class Projection(Shape):
    """A shape that a function projects onto."""

    def __init__(self, name: str, function: Callable[[np.ndarray], Any]) -> None:
        super().__init__(name)
        self.function = function

    def nearest(self, points: np.ndarray) -> np.ndarray:
        if not len(points):
            return points
        with np.errstate(all="ignore"):
            result = self.function(points.copy())
        try:
            found = np.asarray(result)
        except ValueError:
            found = np.empty(0)
        if found.shape != points.shape or found.dtype.kind not in "fiu":
            what = f"one of shape {found.shape}" if found.dtype.kind in "fiu" else brief(result)
            raise ValueError(
                f"{self.name} must return a real array of the shape that it is given, "
                f"{points.shape}, but returned {what}."
            )
        if not (finite := np.isfinite(found).all(axis=1)).all():
            raise ValueError(
                f"{self.name} returned NaN or infinity for the point {place(points[~finite][0])}: "
                "it must give the nearest point of the shape for any point near the mesh."
            )
        return found.astype(float)


class LevelSet(Shape):
    """The zeros of an expression in the coordinates.

    They are found along its gradient, which is as good as the normal at so short a distance.
    """

    def __init__(self, name: str, expression: Any, mesh: MeshGeometry) -> None:
        super().__init__(name)
        # A mesh of its own would keep the user's alive, and is all that UFL needs.
        domain = ufl.Mesh(mesh.ufl_coordinate_element())
        x = ufl.SpatialCoordinate(domain)
        self.expression = ufl.replace(expression, {ufl.SpatialCoordinate(mesh): x})
        self._gradient = [self.expression.dx(axis) for axis in range(len(x))]

    def constants(self) -> list[Any]:
        return [t for t in terminals(self.expression, ufl.core.expr.Expr) if hasattr(t, "dat")]

    def _functions(self) -> tuple[Callable[[np.ndarray], np.ndarray], ...]:
        """Return the expression and its gradient, with the values that Constants have now."""
        steps, slopes = flatten(self.expression), [flatten(part) for part in self._gradient]

        def at(program: Any, points: np.ndarray) -> np.ndarray:
            return np.broadcast_to(evaluated(program, lambda _, i: points[:, i[0]]), len(points))

        return (
            lambda points: at(steps, points),
            lambda points: np.column_stack([at(slope, points) for slope in slopes]),
        )

    def _no_gradient(self, point: np.ndarray) -> ValueError:
        return ValueError(
            f"{self.name} has no gradient that leads to a zero near the point {place(point)}: "
            "give an expression that is finite near the shape and changes sign across it, such "
            "as dot(x, x) - 1."
        )

    def nearest(self, points: np.ndarray) -> np.ndarray:
        if not len(points):
            return points
        (value, gradient), found = self._functions(), points.copy()
        rows, scale = np.arange(len(points)), abs(points).max()
        with np.errstate(all="ignore"):
            for _ in range(MAX_STEPS):
                here = found[rows]
                levels, slopes = value(here), gradient(here)
                steps = (levels / np.sum(slopes**2, axis=1))[:, None] * slopes
                steps[levels == 0] = 0
                if not (finite := np.isfinite(steps).all(axis=1)).all():
                    raise self._no_gradient(points[rows[~finite][0]])
                lengths = abs(steps).max(axis=1)
                worse = np.flatnonzero(lengths > ROUNDING * scale)
                for _ in range(MAX_HALVINGS):
                    worse = worse[~(abs(value(here[worse] - steps[worse])) < abs(levels[worse]))]
                    if not len(worse):
                        break
                    steps[worse] /= 2
                found[rows] = here - steps
                # An expression's own rounding may end the descent before that of the coordinates.
                stalled = (abs(steps).max(axis=1) < lengths / 4) & (lengths < 1e-9 * scale)
                if not len(rows := rows[(lengths > 100 * ROUNDING * scale) & ~stalled]):
                    return found
        raise self._no_gradient(points[rows[0]])

    def check(self, points: np.ndarray, sizes: np.ndarray) -> None:
        value, gradient = self._functions()
        with np.errstate(all="ignore"):
            slopes = gradient(points)
            lengths = np.linalg.norm(slopes, axis=1)
            steps = 1e-4 * (sizes / lengths)[:, None] * slopes
            rises = np.array([value(points + steps), -value(points - steps)]) / (1e-4 * sizes)
            sound = (rises > 0).all(axis=0) & (rises.min(axis=0) < 100 * lengths)
        if not sound.all():
            raise self._no_gradient(points[~sound][0])


def place(point: np.ndarray) -> str:
    """Return a point as text."""
    return f"({', '.join(f'{x:.4g}' for x in point)})"


class Piece(NamedTuple):
    """A shape, and what stands for it.

    Attributes
    ----------
    ids
        Those of facets. On a surface they may be those of ``cells`` instead, and none means all.
    """

    shape: Shape
    ids: tuple[BoundaryId, ...]
    cells: bool = False


def _checked_shape(name: str, shape: Any, mesh: MeshGeometry) -> Shape:
    kinds = (
        "a scalar UFL expression in SpatialCoordinate(mesh) and Constants that is zero on the "
        "shape, or a function from an (n, d) array of points to the nearest points on it"
    )
    if not isinstance(shape, ufl.core.expr.Expr):
        if not callable(shape):
            raise TypeError(f"{name} must be {kinds}, not {brief(shape)}.")
        return Projection(name, shape)
    if isinstance(shape, ufl.classes.Condition) or shape.ufl_shape:
        raise TypeError(f"{name} must be {kinds}.")
    expression = rehomed(name, as_expression(name, shape), mesh)
    leaves = {type(step.leaf[0]) for step in flatten(expression) if step.operation == "leaf"}
    if others := sorted(kind.__name__ for kind in leaves - {ufl.SpatialCoordinate}):
        raise TypeError(f"{name} holds a {others[0]}, but must be {kinds}.")
    if not leaves or isinstance(expression, Constant):
        raise ValueError(f"{name} is the same everywhere, and has no gradient: it must be {kinds}.")
    return LevelSet(name, expression, mesh)


def checked_geometry(mesh: MeshGeometry, geometry: Any) -> tuple[Piece, ...]:
    """Return the argument ``geometry`` as pieces."""
    if not isinstance(geometry, Mapping):
        raise TypeError(
            'geometry must be a dictionary such as {"on_boundary": dot(x, x) - 1}, not '
            f"{type(geometry).__name__}."
        )
    pieces = []
    for where, given in geometry.items():
        shape = _checked_shape(f"geometry[{where!r}]", given, mesh)
        if where != "surface":
            pieces.append(Piece(shape, checked_ids("geometry", where, mesh)))
        elif is_surface(mesh):
            pieces.append(Piece(shape, (), cells=True))
        else:
            raise ValueError(
                'geometry names the "surface", but the mesh fills its space: use "on_boundary" '
                "or the ids of facets."
            )
    return tuple(pieces)
