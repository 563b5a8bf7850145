"""What the user stated, and the one way to notice that they have changed it."""

import zlib
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import ufl
from firedrake import Constant, DirichletBC, Function, FunctionSpace, MeshGeometry
from pyadjoint import no_annotations

from ..data.boundary import Stated, checked_bcs, checked_robin, read_bc
from ..data.fields import as_expression, as_number, functions_on, rehomed, terminals
from ..data.points import PointSource, checked_point_sources
from ..geometry.netgen import netgen_pieces
from ..geometry.shapes import Piece, checked_geometry
from ..meshes.checks import check_space
from ..rational import checks

#: Each whole power is a solve, and beyond this u leaves the range of doubles on most domains.
MAX_POWER = 100

#: Checksums of this rank's part of some data, and the text of expressions that can be replaced.
Stamp = tuple[Any, ...]


def checksums(arrays: Iterable[Constant | Function]) -> Stamp:
    """Return checksums of some data, and of where it lies."""
    arrays = [part for a in arrays for part in (a.subfunctions if isinstance(a, Function) else [a])]
    meshes = [a.function_space().mesh() for a in arrays if isinstance(a, Function)]
    arrays += [mesh.coordinates for mesh in dict.fromkeys(meshes)]
    return tuple(
        zlib.crc32(np.ascontiguousarray(a.dat.data_ro).data) for a in dict.fromkeys(arrays)
    )


@dataclass(frozen=True, eq=False)
class Statement:
    """A problem's arguments, with the user's own objects in them.

    Attributes
    ----------
    bcs
        The user's ``DirichletBC`` objects, or on a refined mesh their ids and values.
    geometry
        The shapes that the mesh stands for, or ``None`` if nothing has been said of them.
    ancestral
        The Functions in the data whose meshes that of ``V`` was refined from.
    placement
        The checksums of all those meshes at that time.
    goal
        The weight of the integral that a run is after, which follows the mesh as the data does.
    """

    V: Any
    f: Any
    power: Any
    bcs: tuple[DirichletBC | Stated, ...]
    diffusion: Any
    reaction: Any
    robin: tuple[Stated, ...]
    lambda0: Any
    geometry: tuple[Piece, ...] | None = None
    point_sources: tuple[PointSource, ...] = ()
    ancestral: tuple[Function, ...] = ()
    placement: Stamp = ()
    goal: Any = None

    @classmethod
    @no_annotations
    def checked(
        cls,
        V: Any,
        f: Any,
        s: Any,
        bcs: Any,
        diffusion: Any,
        reaction: Any,
        robin: Any,
        lambda0: Any,
        point_sources: Any = None,
    ) -> "Statement":
        """Make a statement of a user's arguments, and check all that is not a value."""
        _checked_power(s)
        check_space(V)
        return cls(
            V,
            as_expression("f", f),
            s,
            checked_bcs(V, bcs),
            as_expression("diffusion", diffusion),
            as_expression("reaction", reaction),
            checked_robin(V.mesh(), robin),
            lambda0,
            point_sources=checked_point_sources(V.mesh(), point_sources),
        )

    @no_annotations
    def with_geometry(self, geometry: Any) -> "Statement":
        """Return the statement with the argument ``geometry``, or else a Netgen mesh's own."""
        mesh = self.V.mesh()
        if geometry is None:
            return replace(self, geometry=netgen_pieces(mesh) or None)
        return replace(self, geometry=checked_geometry(mesh, geometry))

    @property
    def s(self) -> float:
        """The power, as it is now."""
        return _checked_power(self.power)

    def dirichlet(self) -> list[Stated]:
        """Return the Dirichlet conditions, as they are now."""
        return [read_bc(bc) if isinstance(bc, DirichletBC) else bc for bc in self.bcs]

    def nested(self) -> frozenset[Function]:
        """Return the Functions whose meshes that of ``V`` still refines: none, if any has moved."""
        if not self.ancestral:
            return frozenset()
        moved = self.V.comm.allreduce(self.placement != _placement(self.V, self.ancestral))
        return frozenset(() if moved else self.ancestral)

    def stamps(self) -> tuple[Stamp, Stamp, Stamp]:
        """Return what changes whenever the mesh, the rest of L, or f does."""

        def stamp(*values: Any) -> Stamp:
            expressions = [as_expression("bcs", value) for value in values]
            return checksums(t for e in expressions for t in terminals(e, (Constant, Function)))

        dirichlet = self.dirichlet()
        identities = tuple((ids, repr(value)) for ids, value in dirichlet)
        values = (value for _, value in (*dirichlet, *self.robin))
        shapes = (c for piece in self.geometry or () for c in piece.shape.constants())
        operator = identities, stamp(self.diffusion, self.reaction, *values, *shapes)
        varying = (q for _, q in self.point_sources if isinstance(q, ufl.core.expr.Expr))
        return _placement(self.V, ()), operator, stamp(self.f, *varying)

    def on(self, mesh: MeshGeometry, degree: int | None = None) -> "Statement":
        """Return the statement on its mesh or a refinement, with its own ``degree`` or another.

        Only Functions keep the old mesh and degree.
        """
        found = dict.fromkeys(self.ancestral if self.nested() else ())

        def moved(name: str, value: Any) -> Any:
            expression = rehomed(name, value, mesh)
            found.update(dict.fromkeys(functions_on(self.V.mesh(), expression)))
            return expression

        statement = replace(
            self,
            V=FunctionSpace(mesh, self.V.ufl_element().reconstruct(degree=degree)),
            f=moved("f", self.f),
            bcs=tuple((ids, moved("bcs", value)) for ids, value in self.dirichlet()),
            diffusion=moved("diffusion", self.diffusion),
            reaction=moved("reaction", self.reaction),
            robin=tuple((ids, moved("robin", beta)) for ids, beta in self.robin),
            goal=None if self.goal is None else moved("goal", self.goal),
        )
        return replace(statement, ancestral=tuple(found), placement=_placement(statement.V, found))


def _placement(V: Any, functions: Iterable[Function]) -> Stamp:
    meshes = [V.mesh(), *(function.function_space().mesh() for function in functions)]
    return checksums(mesh.coordinates for mesh in meshes)


def _checked_power(s: Any) -> float:
    s = checks.positive("s", as_number("s", s))
    if s > MAX_POWER:
        raise ValueError(f"s must be at most {MAX_POWER}, not {s}.")
    return s
