"""The pollution error from singular corners, of which the richer space shows only a part.

Let sigma = e - I e be the hierarchical surplus of a term's error, where I interpolates in the space
V of u_h. Galerkin orthogonality gives the rest of e, its pollution, as the response of V to that:

    (c M + b K) I e = -b K sigma,  and a mass term that does not reach far.

At a singularity r^alpha the true pollution is 1 / (1 - beta) times as large, for the corner's
saturation constant beta. So the part that is missing is the response to beta / (1 - beta) sigma,
taken on the corners' cells alone.
"""

from typing import NamedTuple

import numpy as np

from ..meshes import lagrange, reference
from ..meshes.cells import nodal_values, summed_to_owners
from ..support.parallel import total
from .comparison import Comparison, Solved

#: The relative accuracy of the solves in V. It is that of their singular parts which counts.
ACCURACY = 1e-3


class Pollution(NamedTuple):
    """The pollution error beyond what the richer space shows.

    Attributes
    ----------
    nodal
        What it adds to an :class:`ErrorField`.
    sources
        The squared error that each cell causes far from itself.
    """

    nodal: np.ndarray
    sources: np.ndarray


class CornerEffect:
    """Solves for it beside each stage of a :class:`Comparison`, given each cell's gain."""

    def __init__(self, comparison: Comparison, gains: np.ndarray) -> None:
        self.comparison, self.gains, self.pencil = comparison, gains, comparison.pencil
        self.lower, space = comparison.lower, comparison.pencil.space
        self.nodes = space.cell_node_list[: len(gains)]
        self.valences = self._summed(np.ones(self.nodes.shape))
        rich, plain = space.ufl_element(), self.lower.pencil.space.ufl_element()
        interpolation = reference.tabulate(plain, lagrange.node_points(rich)) @ reference.tabulate(
            rich, lagrange.node_points(plain)
        )
        self.surplus = np.eye(len(interpolation)) - interpolation
        self.weights = self._summed(np.broadcast_to(gains[:, None], self.nodes.shape))
        self.weights /= self.valences
        self.effect, self.stages = np.zeros(len(self.lower.pencil.fixed)), list[Solved]()

    def _summed(self, nodal: np.ndarray) -> np.ndarray:
        space = self.pencil.space
        sums = np.bincount(self.nodes.ravel(), nodal.ravel(), space.node_set.total_size)
        return summed_to_owners(space, sums)

    def _sigma(self, x: np.ndarray) -> np.ndarray:
        nodal = nodal_values(self.pencil.function(x)) @ self.surplus.T
        return self._summed(nodal) / self.valences * ~self.pencil.fixed

    def _solved(
        self, c: np.ndarray, b: np.ndarray, loads: list, tolerances: np.ndarray
    ) -> np.ndarray:
        """Return the solutions in V, as rows."""
        found = self.lower.solve_terms(c, b, loads.__getitem__, tolerances, ACCURACY)
        return found.T @ self.lower.basis.vectors

    def __call__(self, solved: Solved) -> None:
        plain, restrict = self.lower.pencil, self.comparison.prolong.transposed
        carried = 0.0 if solved.lifting else plain.apply(1, 0, self.effect)
        sources = (self.weights * self._sigma(solved.term(term)) for term in range(len(solved.w)))
        loads = [
            plain.constrain(carried - restrict(self.pencil.apply(0, b, source)))
            for b, source in zip(solved.b, sources)
        ]
        effect = solved.w @ self._solved(solved.c, solved.b, loads, solved.tolerances)
        self.effect = self.effect + effect if solved.lifting else effect
        self.stages.append(solved)

    def result(self, error: np.ndarray) -> Pollution:
        """Return it, with the sources of all pollution in ``error`` and itself.

        Those are the dual weighted residuals sigma_i (M y - K z)_i at the nodes, where L z = y in V
        for the whole error y = e + g. A term has the dual solution z mu / (c + b mu), if y is taken
        for a mode with the eigenvalue mu = (y, y) / (y, z).
        """
        pencil, plain, prolong = self.pencil, self.lower.pencil, self.comparison.prolong
        effect, one = prolong(self.effect), np.ones(1)
        load = pencil.constrain(pencil.apply(1, 0, error + effect))
        dual = self._solved(0 * one, one, [plain.constrain(prolong.transposed(load))], 0 * one)[0]
        dual = prolong(dual)
        mu = pencil.dot(error + effect, load) / (pencil.dot(dual, load) or np.inf)
        smooth = np.zeros_like(error)
        for solved in self.stages:
            filters = solved.w * solved.b / (solved.c / (mu or np.inf) + solved.b + 1e-300)
            part = sum(share * solved.term(term) for term, share in enumerate(filters))
            smooth = part + smooth * (1 if solved.lifting else (mu or np.inf) ** -solved.s)
        residuals = self._sigma(smooth) * (load - pencil.apply(0, 1, dual)) * (1 + self.weights)
        sources = abs(nodal_values(pencil.function(residuals / self.valences)).sum(axis=1))
        sources *= abs(total(pencil.comm, residuals)) / (total(pencil.comm, sources) or np.inf)
        degree = self.comparison.degree
        return Pollution(reference.broken_values(pencil.function(effect), degree), sources)
