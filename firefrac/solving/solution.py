"""What ``solve`` and ``adapt`` return."""

import csv
from collections.abc import Iterable, Sequence
from dataclasses import astuple, dataclass, fields
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from firedrake import Function
from mpi4py import MPI

from ..meshes.cells import broken_space
from ..output import paraview
from ..problem.problem import FractionalProblem
from ..rational import Scheme
from ..support.parallel import raising_together


@dataclass(frozen=True)
class Record:
    """What happened on one mesh.

    Attributes
    ----------
    dofs, cells, terms
        The dimension of the space, and the numbers of cells and of the scheme's terms.
    eta, eta_fe, eta_rational
        The estimate and its parts. Without an estimator, the first two are ``None``.
    seconds
        The time spent on this mesh, making it included.
    degree
        The degree of the space.
    """

    dofs: int
    cells: int
    terms: int
    eta: float | None
    eta_fe: float | None
    eta_rational: float
    seconds: float
    degree: int | None = None

    def __str__(self) -> str:
        estimates = (
            f"{name} {_scientific(getattr(self, name))}"
            for name in ("eta", "eta_fe", "eta_rational")
        )
        sizes = f"dofs {self.dofs:8d}", f"terms {self.terms:3d}"
        degree = [f"P{self.degree}"] if self.degree else []
        return "  ".join([*sizes, *estimates, f"{self.seconds:.2f} s", *degree])


def _scientific(value: float | None) -> str:
    return "-" if value is None else f"{value:.3e}"


class History(list[Record]):
    """A list with a :class:`Record` for each mesh. Printing it gives a table."""

    def __init__(self, records: Iterable[Record] = (), comm: MPI.Comm = MPI.COMM_SELF) -> None:
        super().__init__(records)
        self.comm = comm

    def __reduce__(self) -> tuple[Any, ...]:
        return History, (list(self),)

    def table(self) -> str:
        """Return the records as a plain text table."""
        rows = [[field.name for field in fields(Record)]]
        for record in self:
            values, last = astuple(record), [f"{record.seconds:.2f}", str(record.degree or "-")]
            rows.append([*map(str, values[:3]), *map(_scientific, values[3:6]), *last])
        widths = [max(map(len, column)) for column in zip(*rows)]
        return "\n".join("  ".join(map(str.rjust, row, widths)) for row in rows)

    __str__ = table

    def to_csv(self, path: str | PathLike[str]) -> None:
        """Write the records to a CSV file. All ranks call this, and one writes."""
        with raising_together(self.comm):
            if self.comm.rank == 0:
                Path(path).parent.mkdir(parents=True, exist_ok=True)
                with open(path, "w", newline="") as file:
                    csv.writer(file).writerows(
                        [[field.name for field in fields(Record)], *map(astuple, self)]
                    )

    def rate(self, last: int = 4) -> float:
        """Return the slope of log(eta) against log(dofs) over the last meshes, or else NaN."""
        points = [(record.dofs, record.eta) for record in self[-last:] if record.eta]
        if len({dofs for dofs, _ in points}) < 2:
            return float("nan")
        sizes, estimates = np.log(np.array(points, dtype=float)).T
        return float(np.polyfit(sizes, estimates, 1)[0])


class Goal(NamedTuple):
    """The integral of a weight times the true solution: a proven interval, and its middle."""

    value: float
    lower: float
    upper: float

    @classmethod
    def around(cls, value: float | None, radius: float | None) -> "Goal | None":
        """Return the interval of a radius, if there is a value."""
        if value is None or radius is None:
            return None
        return cls(float(value), float(value - radius), float(value + radius))


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """A solution and its error estimate.

    Attributes
    ----------
    u
        The solution, a ``Function`` on the last mesh.
    indicators
        A DG0 ``Function`` of the cells' estimates, whose squares sum to ``eta_fe**2``. Without an
        estimator it is ``None``.
    problem
        The problem on the last mesh. It is ``None`` if the solution was loaded without one.
    scheme
        The scheme used there.
    converged
        Whether ``adapt`` reached ``tol``. After ``solve`` it is true.
    history
        A :class:`History`.
    norm
        What all errors are in: the norm ``"L2"`` or ``"energy"``, or else ``"goal"``.
    goal
        The named triple ``(value, lower, upper)``, of which ``eta`` is half the width. It is
        ``None`` unless a ``goal`` was given.
    proven
        Whether ``eta`` is a :doc:`proven bound <guarantees>`, and no mere estimate.
    """

    u: Function
    indicators: Function | None
    problem: FractionalProblem | None
    scheme: Scheme
    converged: bool
    history: History
    norm: str = "L2"
    goal: Goal | None = None
    proven: bool = False

    @property
    def eta(self) -> float | None:
        """The estimated error, ``eta_fe + eta_rational``; ``None`` without an estimator."""
        return self.history[-1].eta

    @property
    def eta_fe(self) -> float | None:
        """The estimate of the finite element error; ``None`` without an estimator."""
        return self.history[-1].eta_fe

    @property
    def eta_rational(self) -> float:
        """The bound of the rational error."""
        return self.history[-1].eta_rational

    def __repr__(self) -> str:
        return f"<Solution: {self.history[-1].dofs} dofs, eta={_scientific(self.eta)}>"

    def __str__(self) -> str:
        last, meshes = self.history[-1], len(self.history)
        what = f"{self.norm} error at most" if self.proven else f"estimated {self.norm} error"
        if self.goal:
            what = f"goal {self.goal.value:.15g} within"
        return (
            f"Solution on {last.cells} cells with {last.dofs} dofs and {last.terms} terms"
            f"{'' if self.converged else ' (tolerance not reached)'}\n"
            f"  {what} {_scientific(self.eta)}"
            f" = {_scientific(self.eta_fe)} (finite elements)"
            f" + {_scientific(self.eta_rational)} (rational)\n"
            f"  {meshes} mesh{'es' * (meshes > 1)} in {sum(r.seconds for r in self.history):.2f} s"
        )

    def write(self, path: str | PathLike[str]) -> None:
        """Write everything for ParaView: u, the indicators, the data and the coefficients.

        ``path`` ends in ``.pvd``. The history goes beside it, as a CSV file.
        """
        mesh = self.u.function_space().mesh()
        functions = [self.u] + ([] if self.indicators is None else [self.indicators])
        if self.problem is not None:
            for name in ("f", "diffusion", "reaction"):
                data = getattr(self.problem, name)
                space = broken_space(mesh, 0, data.ufl_shape)
                functions.append(Function(space, name=name).interpolate(data))
        paraview.write(Path(path), functions, self.history.comm)
        self.history.to_csv(Path(path).with_suffix(".csv"))

    def plot(
        self,
        path: str | PathLike[str] | None = None,
        *,
        axes: Any = None,
        window: Sequence[float] | None = None,
    ) -> Any:
        """Draw the solution, or in 3D a cut through it.

        This needs matplotlib. All ranks call it, and the first gets the picture.

        Parameters
        ----------
        path
            A file to save the picture to.
        axes
            The matplotlib axes to draw in, instead of a new figure.
        window
            ``(xmin, xmax, ymin, ymax)``, or in 1D ``(xmin, xmax)``, to zoom into. It is stretched
            to fill the picture, so that a thin layer shows.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, whose ``show()`` opens a window, or ``None`` on the other ranks.
        """
        from ..output.plotting import draw_function  # matplotlib is optional

        return draw_function(self.u, "Solution", self.history.comm, path, axes, window=window)

    def plot_mesh(
        self,
        path: str | PathLike[str] | None = None,
        *,
        axes: Any = None,
        window: Sequence[float] | None = None,
    ) -> Any:
        """Draw the mesh, coloured by its indicators, as :meth:`plot` draws the solution."""
        from ..output.plotting import draw_function

        if self.indicators is None:
            raise ValueError("The solution has no indicators: solve with an estimator.")
        title = f"Indicators on {self.history[-1].cells} cells"
        return draw_function(self.indicators, title, self.history.comm, path, axes, True, window)

    def plot_convergence(self, path: str | PathLike[str] | None = None, *, axes: Any = None) -> Any:
        """Draw the history and its fitted rate, as :meth:`plot` draws the solution."""
        from ..output.plotting import draw_convergence

        if not self.eta:
            raise ValueError(
                "The solution has no error estimate to draw: it is exact, or had no estimator."
            )
        dofs, estimates, rational_parts = (
            [getattr(record, name) for record in self.history]
            for name in ("dofs", "eta", "eta_rational")
        )
        rate, world = self.history.rate(), self.history.comm
        return draw_convergence(dofs, estimates, rational_parts, rate, world, path, axes, self.norm)
