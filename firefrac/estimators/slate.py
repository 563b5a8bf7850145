"""The Bank-Weiser problems as Slate expressions: the definition, for every case."""

import numpy as np
import ufl
from firedrake import AssembledVector, Constant, Function, Tensor, TestFunction, TrialFunction
from ufl import dot, dS, dx, grad

from ..data.source import Source
from ..meshes import reference
from ..meshes.cells import (
    broken_function,
    broken_space,
    cell_function,
    cell_volume,
    neighbours,
    nodal_values,
)
from ..parametric.ensemble import Members
from ..parametric.solver import TermSolutions
from ..support import internals
from ..support.parallel import summed
from .local_space import LocalSpaces


class SlateProblems:
    """Solves, on each cell T and for all v in its space,

        c (e, v) + b a(e, v) = (f, v) - c (u, v) - b a(u, v) + b <mean flux of u, v>,

    where the last integral is over T's interior facets.
    """

    def __init__(self, spaces: LocalSpaces) -> None:
        operator, fine = spaces.operator, spaces.fine
        mesh, degree = operator.mesh, max(fine, operator.degree)
        neighbours(mesh)  # raises if the ranks do not overlap, as dS needs
        internals.ready_for_slate(mesh)
        self.broken = broken_space(mesh, fine)
        e, v = TrialFunction(self.broken), TestFunction(self.broken)
        self.c, self.b, self.u = Constant(0.0), Constant(0.0), Function(operator.V)
        self.residual, self.error = Function(self.broken.dual()), Function(self.broken.dual())

        # Each side takes its diffusion's share of the jump in the flux. Slate's dS sees only one
        # cell, so the residual is assembled in the usual way.
        n, diffusion = ufl.FacetNormal(mesh), operator.diffusion.in_each_cell(degree)
        flux, alpha = (
            dot(diffusion * grad(self.u), n),
            dot(operator.diffusion.in_each_cell(0) * n, n),
        )
        jump = (flux("+") + flux("-")) / (alpha("+") + alpha("-"))
        mean_flux = sum((flux(side) - alpha(side) * jump) * v(side) for side in "+-")
        self._assemble_residual = internals.repeated_assembly(
            self.b * mean_flux * dS(degree=2 * degree + (0 if operator.diffusion.cellwise else 2))
            - operator.mass(self.u, v, degree, self.c)
            - operator.stiffness(self.u, v, degree, self.b)
        )

        embed, padding = self._embedding(spaces)
        local = Tensor(operator.mass(e, v, fine, self.c) + operator.stiffness(e, v, fine, self.b))
        reduced = embed.T * local * embed + padding
        solution = embed * reduced.solve(
            embed.T * AssembledVector(self.residual), decomposition="PartialPivLU"
        )
        self._assemble_error = internals.repeated_assembly(solution)

    def _embedding(self, spaces: LocalSpaces) -> tuple[Tensor, Tensor]:
        """Return each cell's basis as a local tensor, and an identity for its zero columns.

        Without the identity the local matrix would be singular, which aborts the process.
        """
        mesh, fine, size = spaces.operator.mesh, spaces.fine, spaces.basis.shape[1]
        # A local tensor holds integrals against the test functions, so undo the mass matrix.
        duals = np.linalg.solve(reference.mass_matrix(spaces.operator.dim, fine), spaces.basis)
        columns = broken_function(mesh, (duals @ spaces.restrictions)[spaces.kinds], fine)
        unused = cell_function(mesh, (abs(spaces.restrictions).sum(axis=1) == 0)[spaces.kinds])
        coordinates = broken_space(mesh, 0, (size,))
        x, y, v = TrialFunction(coordinates), TestFunction(coordinates), TestFunction(self.broken)
        embed = dot(columns, x) * v / cell_volume(mesh) * dx(degree=2 * fine)
        return Tensor(embed), Tensor(dot(ufl.elem_mult(unused, x), y) * dx(degree=0))

    def errors(self, source: Source, terms: TermSolutions, members: Members) -> np.ndarray:
        """Return ``values[cell, node]`` of the weighted sum of the terms' local solutions."""
        moments, scheme = source.moments(self.broken.ufl_element().degree()), terms.scheme
        nodes, result = self.broken.cell_node_list[: len(moments)], np.zeros_like(moments)
        for index in range(members.across.rank, len(scheme), members.across.size):
            self.c.assign(scheme.reactions[index])
            self.b.assign(scheme.diffusions[index])
            self.u.dat.data_wo[:] = terms.term(index)
            self._assemble_residual(tensor=self.residual)
            self.residual.dat.data[nodes] += moments
            result += scheme.weights[index] * nodal_values(self._assemble_error(tensor=self.error))
        return summed(members.across, result)
