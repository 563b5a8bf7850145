"""What the proof knows of L on one mesh: its coefficients' brackets, and its constants."""

from functools import cached_property
from math import pi

import numpy as np
import ufl
from firedrake import Constant, FunctionSpace

from ..data.elliptic import EllipticOperator, Factors
from ..data.formula import Simplices
from ..meshes.cells import boundary_flags, cell_facets, cell_values, is_affine, is_surface
from ..meshes.geometry import edge_vectors
from ..problem.state import MeshState
from ..spectrum.bounds import SHARPNESS, proven_bound
from ..support.parallel import anywhere
from .brackets import Bracket
from .pieces import blurs


def check_provable(state: MeshState) -> None:
    """Raise, with the reason, unless the proof covers a problem's domain and sources."""
    operator, mesh = state.operator, state.operator.mesh
    outer = boundary_flags(mesh, ["on_boundary"])[cell_facets(mesh)[: mesh.cell_set.size]]
    inner = any([anywhere(operator.comm, c.facets() & ~outer) for c in operator.dirichlet])
    reasons = {
        "geometry, since its functions must live on the true domain. Pass geometry={} for a bound "
        "on the meshed one": state.gap is not None,
        "point_sources, since its residuals must be square-integrable. Spread each source over its "
        "true width in f": state.source.points is not None,
        "curved cells or surfaces, since it takes Poincaré's constant of straight cells in their "
        "own dimension. Use the default estimator": not is_affine(mesh) or is_surface(mesh),
        "bcs inside the domain, since its fluxes cannot jump there. Cut the mesh open along those "
        "facets": inner,
    }
    for reason, applies in reasons.items():
        if applies:
            raise NotImplementedError(f"The proof of the bounds does not cover {reason}.")


class Medium:
    """L's coefficients and cells. Arrays have a row for each owned cell.

    Attributes
    ----------
    diffusion, reaction, robin
        The brackets. Those of the Robin conditions leave out Dirichlet facets.
    dirichlet, natural
        ``flags[cell, facet]`` of the Dirichlet facets, and of those that no flux may cross.
    """

    def __init__(self, state: MeshState) -> None:
        self.operator = operator = state.operator
        self.mesh, self.comm, self._bound = operator.mesh, operator.comm, state.bound
        self.jacobians = cell_values(ufl.Jacobian(self.mesh), self.mesh)
        self.volumes, self.blur = operator.geometry.volumes, blurs(self.mesh)
        cells = Simplices(np.arange(len(self.volumes)))
        self.diffusion = Bracket(operator.diffusion.field, cells, self.blur, True, True)
        self.reaction = Bracket(operator.reaction.field, cells, self.blur, False, False)
        facets = cell_facets(self.mesh)[: len(self.volumes)]
        self.dirichlet = operator.dirichlet_points[facets]
        self.natural = boundary_flags(self.mesh, ["on_boundary"])[facets] & ~self.dirichlet
        self.robin = []
        for coefficient in operator.robin:
            where = Simplices(*np.nonzero(coefficient.condition.facets() & ~self.dirichlet))
            self.robin.append(Bracket(coefficient.condition.field, where, self.blur, True, False))
            self.natural[where] = self.robin[-1].least[:, 0, 0] == 0

    def bracketing(self, upper: bool) -> EllipticOperator:
        """Return L with its rough coefficients at their most, or at their least, to solve with."""
        diffusion, reaction, robin = self.operator.factors
        return self.operator.with_factors(
            Factors(
                self.diffusion.in_forms(diffusion, upper),
                self.reaction.in_forms(reaction, upper),
                [bracket.in_forms(beta, upper) for bracket, beta in zip(self.robin, robin)],
            )
        )

    @cached_property
    def frequencies(self) -> np.ndarray:
        """The least of a(z, z) / ||z - mean||^2 on each cell, after Payne and Weinberger."""
        edges, least = self.jacobians @ edge_vectors(self.operator.dim).T, self.diffusion.least
        scaled = edges / least if self.diffusion.size == 1 else np.linalg.solve(least, edges)
        diameters = np.einsum("cke,cke->ce", edges, scaled).max(axis=1)
        return pi**2 / diameters + self.reaction.least[:, 0, 0]

    @cached_property
    def lambda0(self) -> float:
        """A proven lower bound of the spectrum, or the user's."""
        bound = self._bound
        if bound.given is not None:
            return bound.given
        # A coarse mesh's floors may have been far below a coefficient that varies.
        if bound.proven < SHARPNESS**3 * bound.sharp():
            bound.proven = max(bound.proven, proven_bound(self._least_operator()))
        return bound.proven

    def _least_operator(self) -> EllipticOperator:
        """Return an operator below L, whose coefficients are constant on each cell."""

        def least(bracket: Bracket) -> object:
            constant = bracket.field.constant() is not None
            return bracket.field.expression if constant else bracket.on_cells(bracket.least)

        operator = self.operator
        below = EllipticOperator.stated(
            FunctionSpace(self.mesh, "CG", 1),
            [(condition.ids, Constant(0.0)) for condition in operator.dirichlet],
            [(c.condition.ids, least(bracket)) for c, bracket in zip(operator.robin, self.robin)],
            least(self.diffusion),
            least(self.reaction),
            frozenset(),
        )
        if below.singular != operator.singular:
            raise NotImplementedError(
                "No lower bound of the spectrum can be proven, since the reaction and the Robin "
                "coefficients vanish somewhere on each cell: refine the mesh, or pass lambda0."
            )
        return below
