"""Dirichlet and Robin conditions, as pairs of boundary ids and a field."""

from collections.abc import Iterable, Mapping
from functools import reduce
from numbers import Integral
from operator import add
from typing import Any, NamedTuple

import numpy as np
from firedrake import DirichletBC, Function, MeshGeometry, ds, ds_b, ds_t, ds_v
from pyadjoint import AdjFloat

from ..meshes.cells import LIDS, BoundaryId, boundary_flags, cell_facets, lids
from ..support import internals
from ..support.parallel import anywhere
from ..support.taping import followed_in, refuse_tape
from .fields import Field, as_expression
from .formula import Simplices

#: Boundary ids, and the value or coefficient there as the user gave it.
Stated = tuple[tuple[BoundaryId, ...], Any]


class Condition(NamedTuple):
    """Where a condition holds, and its value or coefficient."""

    ids: tuple[BoundaryId, ...]
    field: Field

    def on(self, V: Any) -> "Condition":
        """Return the condition on a refinement of its mesh."""
        return Condition(self.ids, self.field.on(V))

    def facets(self) -> np.ndarray:
        """Return ``flags[owned cell, facet]`` of where it holds."""
        mesh = self.field.mesh
        return boundary_flags(mesh, self.ids)[cell_facets(mesh)[: mesh.cell_set.size]]

    def simplices(self) -> Simplices:
        """Return the facets where it holds. An interior one comes with each of its cells."""
        return Simplices(*np.nonzero(self.facets()))

    def measure(self, degree: int) -> Any:
        """Return the measure of where it holds: on an extruded mesh, a sum of measures."""
        mesh, sides = self.field.mesh, tuple(name for name in self.ids if name not in LIDS)
        where, options = "everywhere" if "on_boundary" in sides else sides, {"degree": degree}
        parts = [(ds_v if mesh.extruded else ds)(where, domain=mesh, **options)] if sides else []
        parts += [d(domain=mesh, **options) for n, d in zip(LIDS, (ds_b, ds_t)) if n in self.ids]
        return reduce(add, parts)

    def nodes(self, V: Any) -> np.ndarray:
        """Return the owned nodes of a space that lie where it holds."""
        return owned_nodes(V, self.ids)


def owned_nodes(V: Any, ids: tuple[BoundaryId, ...]) -> np.ndarray:
    """Return the owned nodes of a space that lie on some boundaries."""
    # One id at a time: given several, Firedrake finds nothing on a rank that lacks one.
    nodes = np.concatenate([V.boundary_nodes(name) for name in ids])
    return nodes[nodes < V.node_set.size]


def checked_ids(name: str, ids: Any, mesh: MeshGeometry) -> tuple[BoundaryId, ...]:
    """Return the boundary ids that an argument names, as a tuple."""
    ids = tuple(ids) if isinstance(ids, tuple | list) else (ids,)
    known = internals.label_values(mesh, internals.FACET_LABEL)
    for item in ids or (None,):
        if not (isinstance(item, Integral | str) and item in ("on_boundary", *lids(mesh), *known)):
            raise ValueError(
                f"{name} names the boundary {item!r}, which the mesh lacks: "
                f'use "on_boundary" or one of its ids, {[*known, *lids(mesh)]}.'
            )
    return tuple(item if isinstance(item, str) else int(item) for item in ids)


def checked_bcs(V: Any, bcs: Any) -> tuple[DirichletBC, ...]:
    """Return the argument ``bcs`` as a tuple."""
    bcs = () if bcs is None else tuple(bcs) if isinstance(bcs, list | tuple) else (bcs,)
    for bc in bcs:
        if not isinstance(bc, DirichletBC):
            raise TypeError(
                f"bcs must be a DirichletBC or a list of them, not {type(bc).__name__}."
            )
        if bc.function_space() != V:
            raise ValueError("bcs is on another space than V: use DirichletBC(V, value, where).")
    return bcs


def read_bc(bc: DirichletBC) -> Stated:
    """Return where a ``DirichletBC`` holds now, and its value."""
    V = bc.function_space()
    own_nodes = NotImplementedError(
        "bcs has nodes of its own, which no finer mesh could follow: give its facets an id, with "
        "RelabeledMesh for one, and use a plain DirichletBC on that id."
    )
    try:
        ids = checked_ids("bcs", bc.sub_domain, V.mesh())
    except ValueError:
        if type(bc).nodes is not DirichletBC.nodes or (
            type(bc) is not DirichletBC and "nodes" in vars(bc)
        ):
            raise own_nodes from None
        raise
    nodes = np.asarray(bc.nodes)
    if anywhere(V.comm, np.setxor1d(nodes[nodes < V.node_set.size], owned_nodes(V, ids)).size > 0):
        raise own_nodes
    return ids, internals.boundary_value(bc)


def taped_numbers(bc: Any) -> list[AdjFloat]:
    """Return each ``AdjFloat`` in the value of a ``DirichletBC``, which makes literals of them."""
    given = internals.given_value(bc) if isinstance(bc, DirichletBC) else None
    return [item for item in followed_in(given) if isinstance(item, AdjFloat)]


def refuse_taped_numbers(bcs: Iterable[Any]) -> None:
    """Raise if a tape is annotating, and would miss the numbers in some conditions."""
    if any(map(taped_numbers, bcs)):
        refuse_tape("An AdjFloat in bcs", 'Otherwise use a Function in "R".')


def checked_robin(mesh: MeshGeometry, robin: Any) -> tuple[Stated, ...]:
    """Return the argument ``robin`` as pairs."""
    if robin is None:
        return ()
    if not isinstance(robin, Mapping):
        raise TypeError('robin must be a dictionary such as {"on_boundary": beta} or {1: beta}.')
    pairs = tuple(
        (checked_ids("robin", ids, mesh), as_expression("robin", beta))
        for ids, beta in robin.items()
    )
    points = cell_facets(mesh)[: mesh.cell_set.size]
    vacant = boundary_flags(mesh, ["on_boundary"])[points]
    named = [name for ids, _ in pairs for name in ids if name in LIDS]
    for ids, _ in pairs:
        facets = boundary_flags(mesh, ids)[points]
        if anywhere(mesh.comm, facets & ~vacant) or len(set(named)) < len(named):
            raise ValueError(
                f"robin names {ids}, which is inside the domain or named twice: "
                "give each part of the boundary one coefficient."
            )
        vacant &= ~facets
    return pairs


def boundary_values(
    conditions: list[Condition], V: Any, elsewhere: Function | None = None
) -> Function:
    """Return a function with the Dirichlet values, and at other nodes zero or ``elsewhere``."""
    values = Function(V) if elsewhere is None else Function(V).interpolate(elsewhere)
    for condition in conditions:
        nodes, field = condition.nodes(V), condition.field
        if (constant := field.constant()) is not None:
            values.dat.data[nodes] = constant
        else:
            values.dat.data[nodes] = Function(V).interpolate(field.expression).dat.data_ro[nodes]
    return values
