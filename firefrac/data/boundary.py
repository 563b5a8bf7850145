"""Dirichlet and Robin conditions, as pairs of boundary ids and a field."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import ufl
from firedrake import DirichletBC, Function, MeshGeometry

from ..meshes.cells import BoundaryId, boundary_flags, cell_facets
from ..support import internals
from ..support.parallel import anywhere
from .fields import Field


class Condition(NamedTuple):
    """Where a condition holds, and its value or coefficient.

    On the user's own mesh, ``origin`` is their ``DirichletBC`` and the value that it had.
    """

    ids: tuple[BoundaryId, ...]
    field: Field
    origin: tuple[DirichletBC, Any] | None = None

    def on(self, V: Any) -> "Condition":
        """Return the condition on a refinement of its mesh, or anew on the same mesh."""
        if self.origin and V.mesh() is self.field.mesh:
            return dirichlet_conditions(V, self.origin[0])[0]
        return Condition(self.ids, self.field.on(V))

    def was_reset(self) -> bool:
        """Return whether the user has since given their ``DirichletBC`` another value."""
        if self.origin is None:
            return False
        return internals.boundary_value(self.origin[0]) is not self.origin[1]

    def facets(self) -> np.ndarray:
        """Return ``flags[owned cell, facet]`` of where it holds."""
        mesh = self.field.mesh
        return boundary_flags(mesh, self.ids)[cell_facets(mesh)[: mesh.cell_set.size]]

    def measure(self, degree: int) -> ufl.Measure:
        """Return the measure of where it holds."""
        where = "everywhere" if "on_boundary" in self.ids else self.ids
        return ufl.ds(where, domain=self.field.mesh, degree=degree)

    def nodes(self, V: Any) -> np.ndarray:
        """Return the owned nodes of a space that lie where it holds."""
        # One id at a time: given several, Firedrake finds nothing on a rank that lacks one.
        nodes = np.concatenate([V.boundary_nodes(name) for name in self.ids])
        return nodes[nodes < V.node_set.size]


def _checked_ids(name: str, ids: Any, mesh: MeshGeometry) -> tuple[BoundaryId, ...]:
    ids = tuple(ids) if isinstance(ids, tuple | list) else (ids,)
    known = internals.label_values(mesh, internals.FACET_LABEL)
    for item in ids or (None,):
        if item != "on_boundary" and not (isinstance(item, Integral) and item in known):
            raise ValueError(
                f"{name} names the boundary {item!r}, which the mesh lacks: "
                f'use "on_boundary" or one of its ids, {known}.'
            )
    return tuple(item if isinstance(item, str) else int(item) for item in ids)


def dirichlet_conditions(V: Any, bcs: Any) -> list[Condition]:
    """Check the argument ``bcs``."""
    bcs = [] if bcs is None else list(bcs) if isinstance(bcs, list | tuple) else [bcs]
    conditions = []
    for bc in bcs:
        if not isinstance(bc, DirichletBC):
            raise TypeError(
                f"bcs must be a DirichletBC or a list of them, not {type(bc).__name__}."
            )
        if bc.function_space() != V:
            raise ValueError("bcs is on another space than V: use DirichletBC(V, value, where).")
        ids = _checked_ids("bcs", bc.sub_domain, V.mesh())
        value = internals.boundary_value(bc)
        conditions.append(Condition(ids, Field("bcs", value, V), (bc, value)))
    return conditions


def robin_conditions(V: Any, robin: Any) -> list[Condition]:
    """Check the keys of the argument ``robin``."""
    if robin is None:
        return []
    if not isinstance(robin, Mapping):
        raise TypeError('robin must be a dictionary such as {"on_boundary": beta} or {1: beta}.')
    mesh = V.mesh()
    conditions = [
        Condition(_checked_ids("robin", ids, mesh), Field("robin", beta, V, coefficient=True))
        for ids, beta in robin.items()
    ]
    vacant = boundary_flags(mesh, ["on_boundary"])[cell_facets(mesh)[: mesh.cell_set.size]]
    for condition in conditions:
        facets = condition.facets()
        if anywhere(mesh.comm, facets & ~vacant):
            raise ValueError(
                f"robin names {condition.ids}, which is inside the domain or named twice: "
                "give each part of the boundary one coefficient."
            )
        vacant &= ~facets
    return conditions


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
