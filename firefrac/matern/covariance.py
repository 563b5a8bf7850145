"""A field's covariance B: its products with vectors, and its sparse systems."""

from functools import cached_property
from math import log
from typing import Any

import numpy as np
from firedrake import Function, TestFunction, TrialFunction, assemble
from petsc4py import PETSc

from ..frontal.factors import Factors, leaf_nodes
from ..frontal.pattern import Pattern
from ..frontal.tree import Tree
from ..powers.frozen import FrozenPower
from ..powers.functions import InversePower
from ..rational.choice import FINEST
from ..support import interrupts
from ..support.ownership import Owner
from ..support.parallel import largest, smallest
from .noise import Normals
from .realisation import realisation
from .system import Matrices, System

#: The relative error of a scheme that only has to show how large the variances are.
ROUGH = 0.05
#: The least relative error that the engine can be asked for.
FINEST_PRODUCT = 1e-10
#: Where modes mix, a scheme's errors of alternate signs can add up at a node. This is about the
#: Lebesgue constant of ten such, 1 + (2 / pi) log 10.
LEBESGUE = 2.5


class Covariance(Owner):
    """B = D S W M^-1 W S D, for the inverse S of a power of L, and the mass W with an amplitude.

    Attributes
    ----------
    peak, uniform
        The largest amplitude, and whether it is the only one.
    sigma
        The largest standard deviation that was asked for.
    scale
        The diagonal of D, if that is not the identity.
    """

    def __init__(self, power: FrozenPower, amplitude: Function, sigma: float) -> None:
        super().__init__()
        self._power, self._amplitude, self._matrices = power, amplitude, dict[int, Matrices]()
        self.V, self.sigma = power.V, sigma
        self.peak = largest(self.V.comm, amplitude.dat.data_ro)
        self._contrast = self.peak / smallest(self.V.comm, amplitude.dat.data_ro)
        self.uniform = self._contrast <= 1 + 1e-12
        self.scale: Function | None = None

    @property
    def needs_scheme(self) -> bool:
        """Whether its system holds a rational approximation."""
        return bool(round((1 + self.uniform) * self._power.s, 12) % 1)

    def require_unmoved(self) -> None:
        """Raise if points could mean places in either of two meshes."""
        if self._power.has_moved():
            raise ValueError("The mesh has moved since this field was made: make a new one.")

    @property
    def _scale(self) -> Any:
        return 1 if self.scale is None else self.scale.dat.data_ro

    @cached_property
    def _weighted(self) -> PETSc.Mat:
        """W."""
        operator, u, v = self._power.operator, TrialFunction(self.V), TestFunction(self.V)
        form = operator.mass(u, v, operator.degree, self._amplitude)
        return self.own(assemble(form, mat_type="aij").petscmat)

    def _weigh(self, x: np.ndarray) -> np.ndarray:
        """Return W x."""
        load = np.empty_like(x)
        with self._power.engine.pencil.vectors(x, load) as views:
            self._weighted.mult(*views)
        return load

    def times(self, load: np.ndarray, rtol: float) -> np.ndarray:
        """Return B times the owned entries of a load, to a relative accuracy in each mode."""
        power, load = self._power, self._scale * load
        rtol = max(rtol / self._contrast, FINEST_PRODUCT)  # see _evenness
        with power.working():
            if self.uniform:
                whole = InversePower(round(2 * power.s, 12))
                return self.peak**2 * self._scale * power.evaluate(whole, load, rtol)
            half = InversePower(power.s)
            noise = power.projection(self._weigh(power.evaluate(half, load, rtol)))
            return self._scale * power.evaluate(half, self._weigh(noise), rtol)

    def sample(self, normals: Normals) -> np.ndarray:
        """Return the owned values of a sample whose covariance is B, to the field's accuracy."""
        power, operator = self._power, self._power.operator
        with power.working():
            white = operator.mass(
                normals.white(normals.draw()), TestFunction(self.V), operator.degree
            )
            load = assemble(white).dat.data_ro
            load = self.peak * load if self.uniform else self._weigh(power.projection(load))
            return self._scale * power.solve(load, 0)

    @cached_property
    def _balance(self) -> np.ndarray:
        """The nodal factors that give K / lambda0 a unit diagonal, or 0 at Dirichlet nodes."""
        engine = self._power.engine
        return np.sqrt(engine.lambda0 / engine.pencil.stiffness_diagonal) * ~engine.pencil.fixed

    def _matrices_for(self, fields: int) -> Matrices:
        if (leaf := leaf_nodes(fields)) not in self._matrices:
            with self._power.working(), Owner() as owner:
                self._matrices[leaf] = self._dissected(leaf, owner)
        return self._matrices[leaf]

    def _dissected(self, leaf: int, owner: Owner) -> Matrices:
        engine, pencil = self._power.engine, self._power.engine.pencil
        pattern, entries = Pattern(self.V, pencil.mass, leaf), []
        matrices: list[tuple[Any, float]] = [(pencil.mass, 1), (pencil.stiffness, engine.lambda0)]
        if not self.uniform:
            matrices.append((self._weighted, self.peak))
        for matrix, unit in matrices:
            balanced = owner.own(matrix.duplicate(copy=True))
            with pencil.vectors(self._balance, 1.0 * pencil.fixed) as (balance, fixed):
                balanced.diagonalScale(balance, balance)
                balanced.scale(1 / unit)
                balanced.setDiagonal(fixed, addv=True)
            entries.append(pattern.entries(balanced))
        return Matrices(Tree(pattern), entries)

    @cached_property
    def _evenness(self) -> float:
        """The least standard deviation over the largest, if the modes' errors mix, and else 1.

        With an amplitude that varies, a scheme's error is no share of each mode's variance. It is a
        function of L applied to the field, which carries it from where that is large to where it
        is small.
        """
        if self.uniform or not self.needs_scheme:
            return 1.0
        comm, rough = self.V.comm, self._system(ROUGH, 1).prior_variance().dat.data_ro
        return min(smallest(comm, rough[rough > 0]) / (largest(comm, rough) or 1), 1) ** 0.5

    def _system(self, rtol: float, scale: Any) -> System:
        power, engine = self._power, self._power.engine
        upper, rtol = engine.upper / engine.lambda0, max(rtol, FINEST)
        found = realisation(2 * power.s, upper, rtol, self.uniform)
        nodal = scale * self._balance * np.exp(log(self.peak) - power.s * log(engine.lambda0))
        return System(found, self._matrices_for(len(found.weights)), engine.pencil.function(nodal))

    def system(self, rtol: float) -> System:
        """Return the system that gives B to a relative accuracy."""
        return self._system(rtol * self._evenness, self._scale)

    def forecast(self, rtol: float) -> System:
        """Return one of about that size, with no factorisation to find it."""
        return self._system(rtol, 1)

    def log_determinant(self, system: System) -> float:
        """Return log |det G|."""
        (tree, entries), result = self._matrices_for(1), 0.0
        for term, count in system.realisation.factors.items():
            with interrupts.deferred(tree.comm):
                factors = Factors(tree, entries[:2], np.reshape(term, (2, 1, 1)))
            result += count * factors.log_determinant
        return result

    def for_nodes(self, rtol: float) -> float:
        """Return the accuracy of B that gives each node's variance to a relative one."""
        return rtol if self.uniform else rtol / LEBESGUE

    def variance(self, rtol: float) -> Function:
        """Return the diagonal of B, to a relative accuracy at each node."""
        return self.system(self.for_nodes(rtol)).prior_variance()
