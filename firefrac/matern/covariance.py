"""A field's covariance B as sparse matrices, and the factors of its system with data or without."""

from functools import cached_property
from math import log
from typing import Any, NamedTuple

import numpy as np
from firedrake import Constant, Function, TestFunction, TrialFunction, assemble

from ..frontal.factors import Factors, leaf_nodes, needed_bytes
from ..frontal.pattern import Pattern
from ..frontal.tree import Tree
from ..powers.frozen import FrozenPower
from ..rational.choice import FINEST
from ..support import interrupts
from ..support.ownership import Owner
from ..support.parallel import largest, memory_per_rank, smallest
from .realisation import Realisation, realisation

#: The share of a rank's memory that the factors may take.
MEMORY_SHARE = 0.7
#: The relative error of a scheme that only has to show how large the variances are.
ROUGH = 0.05


class Matrices(NamedTuple):
    """A tree, and its entries of a realisation's three matrices."""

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

    def factors(self, precision: np.ndarray | None = None) -> Factors:
        """Return the factors of G + P (x) w w^T, given the entries of the data's ``precision``."""
        (tree, entries), (couplings, weights, _) = self.matrices, self.realisation
        needed = largest(tree.comm, needed_bytes(tree, len(weights)))
        if needed > MEMORY_SHARE * (memory := memory_per_rank(tree.comm)):
            raise MemoryError(
                f"This field's covariance takes {len(weights)} unknowns at each node, and its "
                f"factors about {needed / 1e9:.3g} GB on a rank that has {memory / 1e9:.3g} GB. "
                "Take a coarser mesh, more machines, or a nu that makes nu + d/2 a whole number, "
                "and an even one if the correlation length varies."
            )
        if precision is not None:
            entries, couplings = (
                [*entries, precision],
                np.stack([*couplings, np.outer(*[weights] * 2)]),
            )
        with interrupts.deferred(tree.comm):
            return Factors(tree, entries, couplings)

    def variance(self, entries: np.ndarray) -> Function:
        """Return the diagonal of E Z E, given the entries of Z."""
        variance = Function(self.scale.function_space(), name="variance")
        variance.dat.data_wo[:] = self.scale.dat.data_ro**2 * self.pattern.diagonal(entries)
        return variance

    def prior_variance(self) -> Function:
        """Return the diagonal of B."""
        return self.variance(self.factors().inverse(self.realisation.weights))


class Covariance:
    """B = D S W M^-1 W S D, for the inverse S of a power of L, and the mass W with an amplitude.

    Attributes
    ----------
    sigma
        The largest standard deviation that was asked for.
    scale
        The diagonal of D, if that is not the identity.
    """

    def __init__(self, power: FrozenPower, amplitude: Constant | Function, sigma: float) -> None:
        self._power, self._amplitude, self._matrices = power, amplitude, dict[int, Matrices]()
        self._uniform, self.sigma = isinstance(amplitude, Constant), sigma
        self.scale: Function | None = None

    @property
    def needs_scheme(self) -> bool:
        """Whether its system holds a rational approximation."""
        return bool(round((1 + self._uniform) * self._power.s, 12) % 1)

    def require_unmoved(self) -> None:
        """Raise if points could mean places in either of two meshes."""
        if self._power.has_moved():
            raise ValueError("The mesh has moved since this field was made: make a new one.")

    @cached_property
    def _balance(self) -> np.ndarray:
        """The nodal factors that give K / lambda0 a unit diagonal, or 0 at Dirichlet nodes."""
        engine = self._power.engine
        return np.sqrt(engine.lambda0 / engine.pencil.stiffness_diagonal) * ~engine.pencil.fixed

    @cached_property
    def _peak(self) -> float:
        return largest(self._power.V.comm, self._amplitude.dat.data_ro)

    def _matrices_for(self, fields: int) -> Matrices:
        if (leaf := leaf_nodes(fields)) not in self._matrices:
            with self._power.working(), Owner() as owner:
                self._matrices[leaf] = self._dissected(leaf, owner)
        return self._matrices[leaf]

    def _dissected(self, leaf: int, owner: Owner) -> Matrices:
        engine, V = self._power.engine, self._power.V
        pencil, operator = engine.pencil, engine.operator
        pattern, entries = Pattern(V, pencil.mass, leaf), []
        matrices: list[tuple[Any, float]] = [(pencil.mass, 1), (pencil.stiffness, engine.lambda0)]
        if not self._uniform:
            form = operator.mass(
                TrialFunction(V), TestFunction(V), operator.degree, self._amplitude
            )
            matrices.append((owner.own(assemble(form, mat_type="aij").petscmat), self._peak))
        for matrix, unit in matrices:
            balanced = owner.own(matrix.duplicate(copy=True))
            with pencil.vectors(self._balance, 1.0 * pencil.fixed) as (balance, fixed):
                balanced.diagonalScale(balance, balance)
                balanced.scale(1 / unit)
                balanced.setDiagonal(fixed, addv=True)
            entries.append(pattern.entries(balanced))
        return Matrices(Tree(pattern), entries + entries[:1] * self._uniform)

    @cached_property
    def _evenness(self) -> float:
        """The least standard deviation over the largest, if the modes' errors mix, and else 1.

        With an amplitude that varies, a scheme's error is no share of each mode's variance. It is a
        function of L applied to the field, which carries it from where that is large to where it
        is small.
        """
        if self._uniform or not self.needs_scheme:
            return 1.0
        comm, rough = self._power.V.comm, self._system(ROUGH, 1).prior_variance().dat.data_ro
        return min(smallest(comm, rough[rough > 0]) / (largest(comm, rough) or 1), 1) ** 0.5

    def _system(self, rtol: float, scale: Any) -> System:
        power, engine = self._power, self._power.engine
        upper, rtol = engine.upper / engine.lambda0, max(rtol, FINEST)
        found = realisation(2 * power.s, upper, rtol, self._uniform)
        nodal = scale * self._balance * np.exp(log(self._peak) - power.s * log(engine.lambda0))
        return System(found, self._matrices_for(len(found.weights)), engine.pencil.function(nodal))

    def system(self, rtol: float) -> System:
        """Return the system that gives B to a relative accuracy."""
        scale = 1 if self.scale is None else self.scale.dat.data_ro
        return self._system(rtol * self._evenness, scale)

    def log_determinant(self, system: System) -> float:
        """Return log |det G|."""
        (tree, entries), result = self._matrices_for(1), 0.0
        for term, count in system.realisation.factors.items():
            with interrupts.deferred(tree.comm):
                factors = Factors(tree, entries[:2], np.reshape(term, (2, 1, 1)))
            result += count * factors.log_determinant
        return result

    def variance(self, rtol: float) -> Function:
        """Return the diagonal of B, to a relative accuracy at each node."""
        return self.system(rtol).prior_variance()
