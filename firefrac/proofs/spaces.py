"""A primal and a dual space of one degree, and the terms' solutions in them."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from firedrake import Function, FunctionSpace, TestFunction, assemble
from petsc4py import PETSc

from ..meshes import reference
from ..meshes.cells import broken_function
from ..parametric.basis import Basis, LeastSquares
from ..parametric.factorisations import Factorisations
from ..parametric.pencil import AssembledPencil, Pencil
from ..parametric.spanning import span
from ..support.ownership import Owner
from ..support.parallel import summed, total
from . import theorem
from .fluxes import FluxPencil, flux_space
from .medium import Medium
from .projection import Projection, norm_of
from .quadrature import Terms, balakrishnan
from .residuals import Residuals, products
from .theorem import Squares

#: A solve's error may be this many times its share: it adds to the mesh's as a square, most
#: terms do far better than those that are checked, and a weight is below its share.
LENIENCE = 12.0
#: All terms have fluxes until their shift is this many times the largest K_ii / M_ii.
BEYOND = 100.0


class Family(NamedTuple):
    """The terms' solutions for one datum.

    Attributes
    ----------
    f, norm
        The datum's projection of degree k - 1, as ``nodal[cell, node]``, and its L2 norm.
    primal, dual
        Return a term's vectors in the two pencils.
    u
        The weighted sum of the primal ones.
    """

    terms: Terms
    f: np.ndarray
    norm: float
    primal: Callable[[int], np.ndarray]
    dual: Callable[[int], np.ndarray]
    u: Function


class Pairing(NamedTuple):
    """For each term of two families: (g, v) + (f, z) - B(v, z), (rho, tau) and (q, p)."""

    galerkin: np.ndarray
    rho: np.ndarray
    q: np.ndarray


def _solutions(
    basis: Basis, sizes: np.ndarray, load: np.ndarray, terms: Terms
) -> tuple[Callable[[int], np.ndarray], np.ndarray]:
    """Return the Galerkin solutions among the first ``sizes`` vectors, and their sum."""
    columns = basis.galerkin_all(terms.c, terms.b, load, sizes)
    return (
        lambda i: columns[i, : sizes[i]] @ basis.vectors[: sizes[i]],
        terms.w @ columns @ basis.vectors,
    )


class Spaces(Owner):
    """Spaces of potentials and of fluxes of a degree k, with their pencils.

    ``complete`` fluxes hold all polynomials of that degree. They cost more, but keep their order on
    anisotropic cells.
    """

    def __init__(self, medium: Medium, degree: int, complete: bool = False) -> None:
        super().__init__()
        self.medium, self.degree = medium, degree
        self.V = FunctionSpace(medium.mesh, "CG", degree)
        lambda0, fluxes = medium.lambda0, flux_space(medium.operator.geometry, degree, complete)
        try:
            self.primal = self.own(AssembledPencil(medium.bracketing(upper=True), self.V))
            self.dual = self.own(
                FluxPencil(medium.bracketing(upper=False), fluxes, medium.dirichlet, medium.natural)
            )
        except BaseException:
            self.close()
            raise
        self.primal.lower = self.dual.lower = lambda0
        self._residuals = Residuals(medium, self.V, fluxes)
        self._direct = self.own(Factorisations(self.primal, memory=0))

    def direct(self, pencil: Pencil) -> Factorisations:
        """Return either pencil's solver. Of the two, only the last factorisation is kept."""
        if pencil is not self._direct.pencil:
            self.release(self._direct)
            self._direct = self.own(Factorisations(pencil, memory=0))
        return self._direct

    def _lowered(self, data: Projection) -> np.ndarray:
        """Return a datum's projection of degree k - 1, less its mean if L is singular."""
        medium, dim = self.medium, self.medium.operator.dim
        nodal = data.nodal @ reference.lowering(dim, data.degree, self.degree - 1).T
        if medium.operator.singular:
            means = data.nodal @ reference.mass_matrix(dim, data.degree).sum(axis=0)
            nodal -= total(medium.comm, medium.volumes * means) / medium.operator.geometry.volume
        return nodal

    def _load(self, pencil: Pencil, nodal: np.ndarray) -> np.ndarray:
        f = broken_function(self.medium.mesh, nodal, self.degree - 1)
        form = pencil.operator.mass(f, TestFunction(pencil.space), self.degree)
        load, own = np.zeros(len(pencil.fixed)), assemble(form).dat.data_ro
        load[: len(own)] = own
        return pencil.constrain(load)

    def terms(self, s: float, accuracy: float, error: float) -> Terms:
        """Return terms for s <= 1 with a relative ``error``, for solves of some ``accuracy``."""
        lambda0, top = self.medium.lambda0, BEYOND * self.primal.ratio
        # Beyond the last flux, the energy of the potentials is left as it is.
        last = lambda0 * (max(top / lambda0, 1) / accuracy**2) ** (1 / (1 + s))
        return balakrishnan(s, lambda0, error, max(last, top))

    def solve(
        self, terms: Terms, data: Sequence[Projection], accuracy: float, l2: bool = False
    ) -> list[Family]:
        """Solve the terms for some data, to about an ``accuracy`` beside their norms.

        In ``l2`` the terms' errors add, and else their squares do.
        """
        medium, lambda0, s = self.medium, terms.lambda0, terms.s
        nodal = [self._lowered(datum) for datum in data]
        norms = [
            norm_of(medium.comm, theorem.cell_norms(medium, f, self.degree - 1)) for f in nodal
        ]
        shifts, found = terms.c / terms.b, {}
        # The weights fall as t^-s, so these shares fall too.
        shares = LENIENCE * (1 + shifts / lambda0) ** (s / 2)
        tolerances = accuracy * np.outer(norms, shares if l2 else np.sqrt(shares))
        # The bounds count the dual solves' residuals in L2, however little energy they have.
        bases = Basis(self.primal), LeastSquares(self.dual, self.dual.whitened)
        # The pencil that was last goes first, since its factorisation may serve again.
        for basis in bases[:: -1 if self._direct.pencil is self.dual else 1]:
            pencil = basis.pencil
            loads = [self._load(pencil, f) for f in nodal]
            sizes = span(basis, self.direct(pencil), loads, shifts, tolerances)
            if pencil is self.dual:
                sizes[terms.solved :] = 0
            found[basis] = [_solutions(basis, sizes, load, terms) for load in loads]
        return [
            Family(terms, f, norm, primal[0], dual[0], self.primal.function(primal[1]))
            for f, norm, primal, dual in zip(nodal, norms, *(found[basis] for basis in bases))
        ]

    @PETSc.Log.EventDecorator("firefrac.residuals")
    def measure(self, *families: Family) -> tuple[list[Squares], Pairing]:
        """Return the residuals of one or two families with the same terms, and their pairing."""
        terms, count = families[0].terms, len(self.medium.volumes)
        squares = np.zeros((len(families), 3, len(terms.w), count))
        pairing, product = np.zeros((3, len(terms.w))), partial(products, count=count)
        centrings: list[Any] = [0] * len(families)
        shares = terms.w * theorem.thetas(terms)
        for index, (c, b) in enumerate(zip(terms.c, terms.b)):
            sampled = [
                self._residuals(
                    c,
                    b,
                    family.f,
                    self.primal.function(family.primal(index)),
                    self.dual.functions(family.dual(index)),
                )
                for family in families
            ]
            for own, (_, _, rho, _, q, width) in zip(squares, sampled):
                own[:, index] = product(rho, rho), product(q, q), product(width, width)
            centrings = [x + shares[index] * y.rho[0].samples for x, y in zip(centrings, sampled)]
            if len(sampled) == 2:
                f, g = sampled
                value = product(g.f, f.v) + product(f.f, g.v) - c * product(f.v, g.v)
                value -= b * product(f.slope, g.slope)
                pairing[:, index] = (
                    value.sum(),
                    product(f.rho, g.rho).sum(),
                    product(f.q, g.q).sum(),
                )
        squares[:, 1] += squares[:, 2]
        fits = map(self._residuals.fitted, centrings)
        found = [Squares(rho, q, width, *fit) for (rho, q, width), fit in zip(squares, fits)]
        return found, Pairing(*summed(self.medium.comm, pairing))

    def energy(self, vector: np.ndarray) -> float:
        """Bound a(v, v) for a primal vector, with the residuals' own quadrature."""
        count, nothing = len(self.medium.volumes), np.zeros(len(self.dual.fixed))
        f = np.zeros((count, self.dual.space.finat_element.space_dimension()))
        found = self._residuals(0, 1, f, self.primal.function(vector), self.dual.functions(nothing))
        parts = found.slope + found.width
        return total(self.medium.comm, products(parts, parts, count))

    def continuous(self, nodal: np.ndarray) -> np.ndarray:
        """Return the primal vector of a continuous function, given as a broken one of degree k."""
        function = broken_function(self.medium.mesh, nodal, self.degree)
        return Function(self.V).interpolate(function).dat.data_ro.copy()
