"""The matrices c M + b K, for all c and b."""

import weakref
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from firedrake import Function, TestFunction, TrialFunction, assemble
from petsc4py import PETSc

from ..data.elliptic import EPSILON, SWAMPED, EllipticOperator
from ..meshes import reference
from ..meshes.cells import degree_of, is_affine
from ..support.ownership import Owner
from ..support.parallel import largest, total
from .cholesky import Inverse
from .products import FormProducts, TableProducts


class RoundingError(ValueError):
    """Double precision cannot hold the bottom of L's spectrum on this mesh."""

    def __init__(self, *arguments: object) -> None:
        super().__init__(
            "Rounding swamps the lowest mode of L on the mesh of V: beside the stiffness across "
            "its thinnest cells, that of the domain is lost in double precision. Use fewer cells "
            "across the thin or stiff direction, a lower degree, a milder diffusion, or a model "
            "with that direction left out."
        )


class Pencil(Owner, ABC):
    """The mass M and stiffness K of a space. Vectors are arrays of owned values.

    Vectors are zero at Dirichlet nodes.

    Attributes
    ----------
    fixed, fixed_nodes
        Flags and numbers of the Dirichlet nodes. If the pencil is made ``free``, there are none.
    count
        How many of a vector's entries a load has values for. Any further ones are carried along.
    size
        The dimension of the space, on all ranks together.
    ratio
        The largest K_ii / M_ii.
    upper
        An upper bound of the eigenvalues.
    lower
        A lower bound of the positive ones, once someone has found one, and 0 until then.
    mass_floor
        A lower bound of M over its diagonal.
    """

    def __init__(self, operator: EllipticOperator, space: Any, free: bool = False) -> None:
        super().__init__()
        self.operator, self.space, self.comm = operator, space, operator.comm
        self.lower, self.mass_floor = 0.0, reference.mass_floor(space.ufl_element())
        self.fixed = operator.fixed_nodes(space) & (not free)
        self.count, self.fixed_nodes = len(self.fixed), np.flatnonzero(self.fixed)
        self.size = int(total(self.comm, ~self.fixed))

    def _measure(self, mass_diagonal: np.ndarray, stiffness_diagonal: np.ndarray) -> None:
        self.mass_diagonal, self.stiffness_diagonal = mass_diagonal, stiffness_diagonal
        self.ratio = max(largest(self.comm, (stiffness_diagonal / mass_diagonal)[~self.fixed]), 0)
        margin = 1 if is_affine(self.operator.mesh) else 4
        self.upper = (
            margin * self.space.finat_element.space_dimension() / self.mass_floor * self.ratio
        )
        if self.operator.singular:
            self._integrals = self.apply(1, 0, np.ones(len(self.fixed)))
            self._volume = total(self.comm, self._integrals)

    @abstractmethod
    def apply(self, c: float, b: float, x: np.ndarray) -> np.ndarray:
        """Return (c M + b K) x."""

    @abstractmethod
    def combination(self, c: float, b: float) -> PETSc.Mat:
        """Return c M + b K, in a matrix that the next call overwrites."""

    @abstractmethod
    def assembled(self) -> "AssembledPencil":
        """Return the pencil with its matrices."""

    def solved(self, inverse: Inverse, c: float, b: float, load: np.ndarray) -> np.ndarray:
        """Return (c M + b K)^-1 load, given the inverse of ``combination(c, b)``."""
        x = np.empty_like(load)
        with self.vectors(load, x) as views:
            inverse.apply(*views)
        return x

    @property
    def bottom(self) -> float:
        """About where the spectrum starts, or rather less."""
        return self.lower or self.operator.least_frequency

    def dual_norm(self, load: np.ndarray) -> float:
        """Return the L2 norm of the data that a load integrates, within a factor of about two."""
        return np.sqrt(total(self.comm, load**2 / self.mass_diagonal))

    def rounding(self, value: float, mode: np.ndarray, x: np.ndarray) -> float:
        """Return how much of an eigenvector the rounding of K may add to a solution ``x``.

        ``mode`` has the eigenvalue ``value`` and the norm 1. Across an anisotropic cell K's entries
        are huge, and a smooth mode lives on the little that is left when they cancel.
        """
        weights = EPSILON * self.stiffness_diagonal * abs(mode)
        if not total(self.comm, weights @ abs(mode)) < SWAMPED * value:
            raise RoundingError
        return total(self.comm, weights @ abs(x)) / value

    def norm(self, x: np.ndarray) -> float:
        """Return the L2 norm of a vector, within a factor of about two and without a product."""
        return np.sqrt(total(self.comm, x @ (self.mass_diagonal * x)))

    def dot(self, x: np.ndarray, y: np.ndarray) -> float:
        """Return the Euclidean inner product."""
        return total(self.comm, x @ y)

    def constrain(self, load: np.ndarray) -> np.ndarray:
        """Zero a load's Dirichlet rows, in place. For a pure Neumann problem, subtract its mean."""
        load[self.fixed_nodes] = 0
        if self.operator.singular:
            load -= self.mean_of(load) * self._integrals
        return load

    def mean_of(self, load: np.ndarray) -> float:
        """Return the mean of the data that a load integrates if K is singular, and else 0."""
        return total(self.comm, load) / self._volume if self.operator.singular else 0.0

    def remove_nullspace(self, x: np.ndarray) -> np.ndarray:
        """Remove the mean from a vector, in place, if K is singular."""
        if self.operator.singular:
            x -= self.dot(self._integrals, x) / self._volume
        return x

    def function(self, x: np.ndarray, name: str | None = None) -> Function:
        """Return a vector as a ``Function``."""
        function = Function(self.space, name=name)
        function.dat.data_wo[:] = x
        return function

    @contextmanager
    def vectors(self, *arrays: np.ndarray, blocks: int = 1) -> Iterator[list[PETSc.Vec]]:
        """Yield PETSc's views of some vectors, each of which may hold several end to end."""
        size = (blocks * len(self.fixed), blocks * self.space.dim())
        views = [PETSc.Vec().createWithArray(array, size=size, comm=self.comm) for array in arrays]
        try:
            yield views
        finally:
            for view in views:
                view.destroy()


class AssembledPencil(Pencil):
    """A pencil of assembled matrices, with the identity at Dirichlet nodes."""

    @PETSc.Log.EventDecorator("firefrac.setup")
    def __init__(
        self, operator: EllipticOperator, space: Any = None, stiffness: Any = None
    ) -> None:
        super().__init__(operator, operator.V if space is None else space)
        u, v = TrialFunction(self.space), TestFunction(self.space)
        degree = degree_of(self.space)
        # Both go through one tensor, so that the sparsity is built once, and is the same.
        tensor = assemble(stiffness or operator.stiffness(u, v, degree), mat_type="aij")
        self.stiffness = self.own(tensor.petscmat.duplicate(copy=True))
        assemble(operator.mass(u, v, degree), tensor=tensor)
        self.mass = self.own(tensor.petscmat.duplicate(copy=True))
        tensor.petscmat.destroy()
        self._combination: PETSc.Mat | None = None
        rows = (self.mass.getOwnershipRange()[0] + self.fixed_nodes).astype(PETSc.IntType)
        diagonals = []
        for matrix in (self.mass, self.stiffness):
            matrix.zeroRowsColumns(rows)
            matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
            diagonals.append(np.empty(len(self.fixed)))
            with self.vectors(diagonals[-1]) as (view,):
                matrix.getDiagonal(view)
        self._measure(*diagonals)

    def apply(self, c: float, b: float, x: np.ndarray) -> np.ndarray:
        result = np.zeros_like(x)
        for factor, matrix in ((c, self.mass), (b, self.stiffness)):
            if factor:
                with self.vectors(x if factor == 1 else factor * x, result) as (source, target):
                    matrix.multAdd(source, target, target)
        return result

    def combination(self, c: float, b: float) -> PETSc.Mat:
        if self._combination is None:
            self._combination = self.own(self.stiffness.duplicate())
        return combine(self._combination, c, self.mass, b, self.stiffness)

    def assembled(self) -> "AssembledPencil":
        return self


class _Product:
    """Lets PETSc multiply by c M + b K."""

    def __init__(self, pencil: Pencil) -> None:
        # Python cannot collect a cycle that runs through PETSc.
        self.pencil, self.c, self.b = weakref.proxy(pencil), 0.0, 0.0

    def mult(self, matrix: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self.pencil.apply(self.c, self.b, x.array_r)


class MatrixFreePencil(Pencil):
    """A pencil that keeps no matrices, for a space whose matrices would be too dear."""

    def __init__(self, operator: EllipticOperator, space: Any, free: bool = False) -> None:
        super().__init__(operator, space, free)
        kind = TableProducts if TableProducts.fits(operator) else FormProducts
        self._products = kind(operator, space)
        self._measure(*self._products.diagonals)
        self._product, size = _Product(self), (len(self.fixed), space.dim())
        self._matrix = self.own(PETSc.Mat().createPython((size, size), self._product, self.comm))
        self._assembled: AssembledPencil | None = None

    def combination(self, c: float, b: float) -> PETSc.Mat:
        self._product.c, self._product.b = c, b
        return self._matrix

    def assembled(self) -> AssembledPencil:
        if self._assembled is None:
            self._assembled = self.own(AssembledPencil(self.operator, self.space))
            self._assembled.lower = self.lower
        return self._assembled

    def apply(self, c: float, b: float, x: np.ndarray) -> np.ndarray:
        result = self._products(c, b, x)
        result[self.fixed_nodes] = 0
        return result


def combine(
    target: PETSc.Mat, c: float, mass: PETSc.Mat, b: float, stiffness: PETSc.Mat
) -> PETSc.Mat:
    """Set ``target`` to c M + b K. All three must have one pattern."""
    stiffness.copy(target, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    target.scale(b)
    target.axpy(c, mass, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    return target
