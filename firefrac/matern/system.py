"""A covariance as one sparse system, and its factors with data or without."""

from typing import NamedTuple

import numpy as np
from firedrake import Function
from scipy import sparse

from ..frontal.factors import Factors, needed_bytes, operations
from ..frontal.pattern import Pattern
from ..frontal.tree import Tree
from ..support import interrupts
from ..support.parallel import largest, memory_per_rank, total
from .realisation import Realisation

#: The share of a rank's memory that the factors may take.
MEMORY_SHARE = 0.7


class Matrices(NamedTuple):
    """A tree, and its entries of a realisation's matrices."""

    tree: Tree
    entries: list[np.ndarray]


class System(NamedTuple):
    """B = E w^T G^-1 w E, where E is the diagonal matrix of the ``scale``."""

    realisation: Realisation
    matrices: Matrices
    scale: Function

    @property
    def pattern(self) -> Pattern:
        """The pattern of this rank's entries."""
        return self.matrices.tree.pattern

    def _bytes(self) -> tuple[float, float]:
        """Return the most memory that the factors take on a rank, and what a rank has."""
        tree, fields = self.matrices.tree, len(self.realisation.weights)
        return largest(tree.comm, needed_bytes(tree, fields)), memory_per_rank(tree.comm)

    def cost(self) -> float:
        """Return the operations that the factors take, or infinity if they would not fit."""
        tree, (needed, memory) = self.matrices.tree, self._bytes()
        if needed > MEMORY_SHARE * memory:
            return np.inf
        return total(tree.comm, operations(tree, len(self.realisation.weights)))

    def factors(self, precision: np.ndarray | None = None) -> Factors:
        """Return the factors of G + P (x) w w^T, given the entries of the data's ``precision``."""
        (tree, entries), (couplings, weights, _) = self.matrices, self.realisation
        needed, memory = self._bytes()
        if needed > MEMORY_SHARE * memory:
            raise MemoryError(
                f"This field's covariance takes {len(weights)} unknowns at each node, and its "
                f"factors about {needed / 1e9:.3g} GB on a rank that has {memory / 1e9:.3g} GB. "
                "Take a coarser mesh, more machines, or a nu that makes nu + d/2 a whole number. "
                'The methods "dense" and "lanczos" need no factors, nor does the variance of '
                "samples."
            )
        if precision is not None:
            entries, couplings = (
                [*entries, precision],
                np.stack([*couplings, np.outer(*[weights] * 2)]),
            )
        with interrupts.deferred(tree.comm):
            return Factors(tree, entries, couplings)

    def summands(self) -> list[tuple[sparse.csr_array, np.ndarray]]:
        """Return this rank's summand of each of G's matrices, and its coupling."""
        return list(
            zip(map(self.pattern.matrix, self.matrices.entries), self.realisation.couplings)
        )

    def function(self, values: np.ndarray, power: int, name: str) -> Function:
        """Return a power of E times some values at the owned nodes."""
        function = Function(self.scale.function_space(), name=name)
        function.dat.data_wo[:] = self.scale.dat.data_ro**power * values
        return function

    def variance(self, entries: np.ndarray) -> Function:
        """Return the diagonal of E Z E, given the entries of Z."""
        return self.function(self.pattern.diagonal(entries), 2, "variance")

    def prior_variance(self) -> Function:
        """Return the diagonal of B."""
        return self.variance(self.factors().inverse(self.realisation.weights))
