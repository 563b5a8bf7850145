"""The user's points, values, noise and covariates, checked, and where the points lie."""

from typing import Any, NamedTuple

import numpy as np
from firedrake import Function, MeshGeometry
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from ..data.points import OUTSIDE
from ..meshes import reference
from ..meshes.cells import cell_nodes, is_surface, nodal_values, summed_to_owners
from ..meshes.geometry import bounding_box
from ..rational.checks import brief
from ..support.parallel import anywhere, raising_together, require_same, summed

#: A point may lie off a surface by this share of its cell's width. A sphere of as few as 20 facets
#: is that close to all of them.
OFF_SURFACE = 0.25
#: A covariate is dependent if the earlier ones leave only this share of it.
DEPENDENT = 1e-11


def _numbers(name: str, given: Any) -> np.ndarray:
    """Return an argument as an array of floats, with NaN for what is masked or missing."""
    try:
        if hasattr(given, "to_numpy") and hasattr(given, "isna"):  # pandas has a NaN of its own
            given = np.where(given.isna(), np.nan, given.to_numpy(dtype=object))
        array = np.ma.asarray(given)
        if array.dtype.kind in "fiubO":
            return np.ascontiguousarray(np.ma.filled(array.astype(float), np.nan)).reshape(
                array.shape
            )
    except (TypeError, ValueError):
        pass
    raise TypeError(f"{name} must be real numbers, in rows of one length, not {brief(given)}.")


def _table(comm: MPI.Comm, name: str, given: Any, count: int | None = None) -> np.ndarray:
    """Return an argument as ``table[row, column]``, with a ``count`` of rows."""
    with raising_together(comm):
        array = _numbers(name, given)
        if array.ndim not in (1, 2):
            raise ValueError(f"{name} must have a row for each point, not the shape {array.shape}.")
        if count is not None and len(array) != count:
            raise ValueError(f"{name} has {len(array)} rows, but points has {count}.")
        table = array[:, None] if array.ndim == 1 else array
        if len(rows := np.flatnonzero(~np.isfinite(table).all(axis=1))):
            raise ValueError(
                f"{name} is missing or infinite in {_rows(rows)}: leave such points out."
            )
    require_same(comm, name, table)
    return table


def _rows(rows: np.ndarray) -> str:
    return f"row {rows[0]}" + f" and {len(rows) - 1} more" * (len(rows) > 1)


def _column(comm: MPI.Comm, name: str, given: Any, count: int) -> np.ndarray:
    table = _table(comm, name, given, count)
    if table.shape[1] != 1:
        raise ValueError(f"{name} must have one number for each point, not {table.shape[1]}.")
    return table[:, 0]


def checked_noise(comm: MPI.Comm, noise: Any, count: int) -> np.ndarray:
    """Return the argument ``noise`` at each point."""
    with raising_together(comm):
        array = _numbers("noise", noise)
    each = _column(comm, "noise", array if array.ndim else np.full(count, array), count)
    if len(rows := np.flatnonzero(each <= 0)):
        raise ValueError(
            f"noise must be greater than 0, but is {each[rows[0]]:g}"
            + f" in {_rows(rows)}" * bool(array.ndim)
            + ": for exact values, take a ten-thousandth of sigma."
        )
    return each


def _checked_covariates(comm: MPI.Comm, covariates: Any, count: int) -> np.ndarray:
    if covariates is None:
        return np.zeros((count, 0))
    table = _table(comm, "covariates", covariates, count)
    left = np.zeros(table.shape[1])
    left[:count] = abs(np.linalg.qr(table).R.diagonal())
    if len(
        columns := comm.bcast(np.flatnonzero(left <= DEPENDENT * np.linalg.norm(table, axis=0)))
    ):
        raise ValueError(
            f"covariates are dependent: at these points, column {columns[0]} is zero, or a "
            "combination of those before it. Leave it out."
        )
    return table


class Sites:
    """The argument ``points``, and the basis of a space there."""

    def __init__(self, V: Any, points: Any) -> None:
        mesh, comm = V.mesh(), V.comm
        self.V, self.points = V, _table(comm, "points", points)
        if not len(self.points) or self.points.shape[1] != mesh.geometric_dimension:
            raise ValueError(
                f"points must have the shape (n, {mesh.geometric_dimension}), with a row for each "
                f"of one or more points, not {np.shape(points)}."
            )
        rows, cells, local, gaps = _located(mesh, self.points)
        least = np.full(len(self), np.inf)
        least[rows] = gaps
        comm.Allreduce(MPI.IN_PLACE, least, MPI.MIN)
        if len(lost := np.flatnonzero(np.isinf(least))):
            raise ValueError(
                f"points lies outside the mesh in {_rows(lost)}, at "
                f"{tuple(self.points[lost[0]].tolist())}: take a larger mesh, in the same units, "
                "or leave such points out."
            )
        ranks = np.full(len(self), comm.size)
        ranks[rows[gaps == least[rows]]] = comm.rank
        comm.Allreduce(MPI.IN_PLACE, ranks, MPI.MIN)
        mine = ranks[rows] == comm.rank
        self._rows, self._nodes = rows[mine], cell_nodes(V, ghosts=True)[cells[mine]]
        self._basis = _tabulated(V.ufl_element(), local[mine])

    def __len__(self) -> int:
        return len(self.points)

    def values(self, function: Function) -> np.ndarray:
        """Return those of a function of the space at all points."""
        values = np.zeros(len(self))
        values[self._rows] = np.sum(
            self._basis * function.dat.data_ro_with_halos[self._nodes], axis=1
        )
        return summed(self.V.comm, values)

    def load(self, weights: np.ndarray) -> np.ndarray:
        """Return the integrals of point sources there against the owned basis functions."""
        parts = self._nodes.ravel(), (self._basis * weights[self._rows, None]).ravel()
        return summed_to_owners(self.V, np.bincount(*parts, self.V.node_set.total_size))

    def matrix(self, scale: Function, numbers: np.ndarray) -> sparse.csr_array:
        """Return the values at all points of the basis functions with some global ``numbers``.

        Each is multiplied by the ``scale`` at its node.
        """
        nodes, order = self._nodes, np.argsort(numbers)
        values = self._basis * scale.dat.data_ro_with_halos[nodes]
        parts = self._rows.repeat(nodes.shape[1]), self.V.dof_dset.lgmap.indices[nodes], values
        gathered = self.V.comm.allgather([part.ravel() for part in parts])
        rows, columns, values = map(np.concatenate, zip(*gathered))
        places = np.searchsorted(numbers[order], columns)
        held = np.append(numbers[order], -1)[places] == columns
        return sparse.csr_array(
            (values[held], (rows[held], order[places[held]])), shape=(len(self), len(numbers))
        )


def _located(mesh: MeshGeometry, points: np.ndarray) -> list[np.ndarray]:
    """Return the rows that lie in this rank's cells, and their cells and reference coordinates.

    Also return their distances from those cells. Firedrake takes the first cell that seems to hold
    a point. That may be on another sheet of a surface, or a quadrilateral in which Newton's method
    has failed, so the point is then sought again without it, and the nearest cell is kept.
    """
    corners, element = nodal_values(mesh.coordinates, ghosts=True), mesh.ufl_coordinate_element()
    allowed, found = OUTSIDE * np.max(np.abs(bounding_box(mesh))), []
    rows, tried = np.arange(len(points)), np.full((len(points), 1), -1, dtype=PETSc.IntType)
    while anywhere(mesh.comm, len(rows) > 0):
        cells, local, outside = mesh.locate_cells_ref_coords_and_dists(
            points[rows], cells_ignore=tried if len(rows) else None
        )
        rows, tried, cells, local, outside = (
            x[cells >= 0] for x in (rows, tried, cells, local, outside)
        )
        nodes, local = corners[cells], local[:, : mesh.topological_dimension]
        basis = _tabulated(element.sub_elements[0], local)
        misses = np.linalg.norm(np.einsum("pn,png->pg", basis, nodes - points[rows, None]), axis=1)
        widths = np.linalg.norm(np.ptp(nodes, axis=1), axis=1)
        reach = OFF_SURFACE * widths if is_surface(mesh) else allowed
        gaps = np.hypot(misses, outside * widths)
        found.append([x[gaps <= reach] for x in (rows, cells, local, gaps)])
        # Later cells have the point further outside, so they can be nearer only by missing less.
        again = misses > np.minimum(reach, allowed + outside * widths)
        rows, tried = rows[again], np.column_stack([tried, cells])[again].astype(tried.dtype)
    rows, *_, gaps = parts = [np.concatenate(parts) for parts in zip(*found)]
    order = np.argsort(gaps, kind="stable")
    return [part[order[np.unique(rows[order], return_index=True)[1]]] for part in parts]


def _tabulated(element: Any, points: np.ndarray) -> np.ndarray:
    """Return ``values[point, node]`` of a basis, for no points too."""
    padded = np.vstack([points, np.zeros(points.shape[1])])
    return reference.tabulate(element, padded)[:-1]


class Observations(NamedTuple):
    """Values at some sites, and the covariates there as columns."""

    sites: Sites
    values: np.ndarray
    covariates: np.ndarray

    @classmethod
    def checked(cls, V: Any, points: Any, values: Any, covariates: Any) -> "Observations":
        """Return those of the user's arguments."""
        sites = Sites(V, points)
        values = _column(V.comm, "values", values, len(sites))
        return cls(sites, values, _checked_covariates(V.comm, covariates, len(sites)))
