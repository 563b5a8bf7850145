"""The error from the gap between the mesh and the true domain.

Each term (c + b L) w = f is changed by the gap, to first order in its width delta (after Hadamard):

* On a Dirichlet facet the true solution is not zero but delta times its slope.
* Elsewhere the gap adds its own strip to the integrals. An interface takes it from one side and
  gives it to the other.
* On a surface, areas and gradients differ in every cell.

Those changes are loads for the richer space, and the result has a sign, so it is added to the error
field. A term's layer may be thinner than the gap, and then its slope tells of its height at most.
"""

from math import pi, sqrt
from typing import Any, NamedTuple

import numpy as np
from firedrake import Constant

from ..data.fields import require_finite
from ..data.formula import NOISE
from ..geometry.gap import Face, Gap, Sides
from ..meshes import reference
from ..meshes.cells import boundary_flags, summed_to_owners
from ..meshes.edges import ENDS
from ..meshes.geometry import CellGeometry
from ..support.parallel import total
from .comparison import Comparison, Solved
from .error_field import ErrorField

#: The doubt about a first-order change, as a share of it: at least, and for each unit of a gap over
#: its facet's width.
LEAST_DOUBT, BEND_DOUBT = 0.1, 3.0
#: What varies within a facet has this wave number for each node of an edge, over the facet's width.
WAVE = 0.75 * pi


class GapError(NamedTuple):
    """The error from the gap between the mesh and the true domain.

    Attributes
    ----------
    nodal
        What it adds to an :class:`ErrorField`.
    local
        The squared norm, on each cell, of what is too narrow for that.
    shares
        Each cell's part in causing the first. They sum to 1.
    doubt
        By what share of its norm the first may be off.
    """

    nodal: np.ndarray
    local: np.ndarray
    shares: np.ndarray
    doubt: float


def gap_terms(
    geometry: CellGeometry, e: ErrorField, squares: np.ndarray, gap: GapError | None, margin: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return the squares of eta_H = ||e + e_delta||, eta_narrow and eta_gap = doubt ||e_delta||.

    Here e_delta is the gap's effect, and ``squares`` are those of eta_H without it. Last comes all
    that the gap does, on the cells that cause it.
    """
    if gap is None:
        nothing = np.zeros_like(squares)
        return squares, nothing, nothing, nothing
    effect = e._replace(nodal=gap.nodal).squares(geometry)
    whole = e._replace(nodal=e.nodal + gap.nodal).squares(geometry)
    sources = gap.shares * (1 + gap.doubt) ** 2 * total(geometry.mesh.comm, effect)
    return whole, margin * gap.local, gap.doubt**2 * effect, sources + margin * gap.local


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("cpij,cpj->cpi", matrices, vectors)


def _tensors(values: np.ndarray, count: int) -> np.ndarray:
    return values if values.ndim > 2 else values[..., None, None] * np.eye(count)


class _Surface:
    """What the true surface changes in a term's equation."""

    def __init__(self, comparison: Comparison, gap: Gap) -> None:
        operator, self.element = comparison.operator, comparison.pencil.space.ufl_element()
        self.rule = rule = Face(gap, 2 * comparison.degree + 2)
        self.mass, self.reaction = (
            self.change(Constant(1.0)),
            self.change(operator.reaction.expression),
        )
        own, true = (
            weights[..., None, None]
            * inverses
            @ _tensors(rule.values(operator.diffusion.expression, moved), inverses.shape[3])
            @ inverses.swapaxes(2, 3)
            for weights, inverses, moved in (
                (rule.weights, rule.inverses, False),
                (rule.true_weights, rule.true_inverses, True),
            )
        )
        self.stiffness = true - own

    def change(self, data: Any) -> np.ndarray:
        """Return the change in the weighted values of some data."""
        rule = self.rule
        return rule.true_weights * rule.values(data, True) - rule.weights * rule.values(data)

    def load(self, c: float, b: float, nodal: np.ndarray, source: np.ndarray) -> np.ndarray:
        """Return the cells' loads for a term's solution, given the change in its source."""
        w, slopes = self.rule.jets(self.element, nodal)
        values = source - (c * self.mass + b * self.reaction) * w
        return self.rule.tested(self.element, values, -b * _times(self.stiffness, slopes))


class _Strips:
    """What the gaps at boundaries and interfaces change in a term's equation.

    Lengths across a facet are in the metric of the diffusion where their names do not say depth.
    """

    def __init__(self, comparison: Comparison, gap: Gap) -> None:
        operator, self.element = comparison.operator, comparison.pencil.space.ufl_element()
        self.degree, mesh = comparison.degree, operator.mesh
        self.rule = rule = Sides(gap, 2 * comparison.degree + 4)
        self.dirichlet = operator.dirichlet_points[rule.points][:, None]
        self.inner = ~boundary_flags(mesh, ["on_boundary"])[rule.points][:, None] & ~self.dirichlet
        self.mass = rule.weights * rule.depths * ~self.dirichlet
        self.reaction = rule.values(operator.reaction.expression)
        diffusion = _tensors(rule.values(operator.diffusion.expression), mesh.geometric_dimension)
        self.conormals = _times(diffusion, rule.normals)
        self.across = np.sum(self.conormals * rule.normals, axis=2)
        slanted = self.conormals / self.across[..., None]
        self.along = diffusion - slanted[..., None] * self.conormals[..., None, :]
        self.slides = rule.shifts - rule.depths[..., None] * slanted
        self.gaps, self.heights = (
            x / np.sqrt(self.across) for x in (abs(rule.depths), rule.heights)
        )

        self.beta, self.more_beta, self.more_values = np.zeros((3, *rule.depths.shape))
        for robin in operator.robin:
            here = robin.condition.facets()[rule.where]
            beta, true = (rule.values(robin.expression, moved)[here] for moved in (False, True))
            self.beta[here], self.more_beta[here] = beta, true * rule.stretches[here] - beta
        for condition in operator.dirichlet:
            here, data = condition.facets()[rule.where], condition.field.expression
            self.more_values[here] = (rule.values(data, True) - rule.values(data))[here]

        dim = operator.dim
        edges = (ENDS[dim][None] != np.arange(dim + 1)[:, None, None]).all(axis=2)[rule.facets]
        lengths = operator.geometry.lengths.T[rule.cells]
        widths = (lengths * (edges | (dim == 1))).max(axis=1, keepdims=True)
        waves = WAVE * (mesh.ufl_coordinate_element().degree() + 1) / widths
        # Nothing reaches further than the domain is thick.
        self.waves = np.sqrt(
            waves**2 + max(comparison.engine.lambda0 - operator.reaction.least, 0) / 4
        )

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Return the facets' means."""
        weights = self.rule.weights
        return np.sum(weights * values, axis=-1, keepdims=True) / weights.sum(axis=1, keepdims=True)

    def squared_rates(self, c: float, b: float) -> np.ndarray:
        """Return the square of the rate at which a term's layer dies away from each facet."""
        return (c / b if b else np.inf) + self.mean(self.reaction)

    def load(
        self, c: float, b: float, nodal: np.ndarray, source: np.ndarray, lifting: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the cells' loads for a term's solution, and how far the gaps shift its values."""
        rule, (w, slopes) = self.rule, self.rule.jets(self.element, nodal)
        slopes = _times(rule.inverses.swapaxes(2, 3), slopes)
        with np.errstate(invalid="ignore"):  # for no gap, and a layer of no width
            widths = np.fmax(self.gaps * np.sqrt(self.squared_rates(c, b)), 1e-300)
        shares = -np.expm1(-widths) / widths
        sliding = np.sum(self.slides * slopes, axis=2)
        shifts = -shares * rule.depths * np.sum(self.conormals * slopes, axis=2) / self.across
        if lifting:
            shifts += self.dirichlet * (self.more_values - sliding)

        strip, free = shares * self.mass, rule.weights * ~self.dirichlet
        values = (
            shares * source - strip * (c + b * (self.reaction - self.beta**2 / self.across)) * w
        )
        values -= b * free * (self.more_beta * w + self.beta * sliding)
        dipoles = rule.weights * (self.dirichlet * self.mean(shifts) + self.inner * shifts)
        fluxes = strip[..., None] * _times(self.along, slopes) + dipoles[..., None] * self.conormals
        fluxes += (free * self.beta * w)[..., None] * self.slides
        return rule.tested(self.element, values, -b * _times(rule.inverses, fluxes)), shifts

    def local(self, solved: Solved, shifts: np.ndarray, s: float) -> np.ndarray:
        """Return the squared error at each facet that the richer space cannot hold.

        ``shifts`` has each term's, with its weight. ``s`` is the power that follows this stage.
        """
        weights, means = self.rule.weights * np.sqrt(self.across), self.mean(shifts)
        # What varies within a facet dies away quickly, and each term's part at its own rate.
        rates = np.sqrt(
            [self.squared_rates(c, b) + self.waves**2 for c, b in zip(solved.c, solved.b)]
        )
        varying = shifts - means
        products = np.einsum("lcp,mcp,cp->clm", varying, varying, weights, optimize=True)
        rates = rates[..., 0].T
        squares = np.sum(products / (rates[:, :, None] + rates[:, None]), axis=(1, 2))
        # The richer space is zero on a Dirichlet facet, and takes part of a cell to rise.
        rising = self.heights / (self.degree * (self.degree + 2))
        parts = self.dirichlet * means.sum(axis=0) ** 2 * rising
        if not solved.lifting:
            # Beyond the true domain u is zero, or beyond an interface it is the other side's.
            profile = np.where(self.dirichlet, 1 / (1 + 4 * min(solved.s, 0.5)), 2)
            parts += (self.rule.depths < 0) * profile * self.gaps * shifts.sum(axis=0) ** 2
        return (squares + np.sum(weights * parts, axis=1)) * self.waves[:, 0] ** (-4 * s)


class GapEffect:
    """Solves for the gap's effect, beside each stage of a :class:`Comparison`.

    The problem has the data ``f`` and the power ``s``, and its solution the norm ``size``.
    """

    def __init__(self, comparison: Comparison, gap: Gap, f: Any, s: float, size: float) -> None:
        self.f, self.s, self.size = f, s, size
        self.operator, self.lambda0 = comparison.operator, comparison.engine.lambda0
        self.comparison, self.gap, self.pencil = comparison, gap, comparison.pencil
        self.strips, self.surface = _Strips(comparison, gap), _Surface(comparison, gap)
        self.nodes = self.pencil.space.cell_node_list[gap.contact.cells]
        self.effect, self._before = np.zeros(len(self.pencil.fixed)), np.zeros(self.nodes.shape)
        self.local, self.blames = np.zeros((2, len(self.nodes)))
        self._left = s

    def _nodal(self, x: np.ndarray) -> np.ndarray:
        return self.pencil.function(x).dat.data_ro_with_halos[self.nodes]

    def _assembled(self, loads: np.ndarray) -> np.ndarray:
        space = self.pencil.space
        sums = np.bincount(self.nodes.ravel(), loads.ravel(), space.node_set.total_size)
        return summed_to_owners(space, sums)

    def _masses(self, nodal: np.ndarray) -> list[np.ndarray]:
        """Return a function's values in the strips and on the surface, times the change in mass."""
        parts = self.strips, self.surface
        return [part.mass * part.rule.jets(part.element, nodal)[0] for part in parts]

    def _sources(self, solved: Solved) -> list[np.ndarray]:
        strips, data = self.strips, self.f
        if solved.lifting or self._left < self.s:
            return self._masses(self._before * (not solved.lifting))
        # Data need not exist on a Dirichlet boundary.
        values = np.where(strips.dirichlet, 0, strips.rule.values(data))
        return [strips.mass * values, self.surface.change(data)]

    def __call__(self, solved: Solved) -> None:
        pencil, comm, sources = self.pencil, self.pencil.comm, self._sources(solved)
        loads, shifts = [], []
        whole, smooth = np.zeros((2, *self.nodes.shape))
        for term, (w, c, b) in enumerate(zip(solved.w, solved.c, solved.b)):
            nodal = self._nodal(solved.term(term))
            load, shift = self.strips.load(c, b, nodal, sources[0], solved.lifting)
            loads.append(load + self.surface.load(c, b, nodal, sources[1]))
            shifts.append(w * shift)
            whole += w * nodal
            smooth += w * (1 - c) * nodal
        require_finite("Between the mesh and its geometry, the data", comm, np.sum(loads))

        carried = 0.0 if solved.lifting else pencil.apply(1, 0, self.effect)
        effect = self.comparison.summed(
            solved, lambda term: pencil.constrain(carried + self._assembled(loads[term]))
        )
        if solved.lifting:
            self.effect = self.effect + effect
        else:
            self.effect, self._before, self._left = effect, whole, self._left - solved.s
        later = 0 if solved.lifting else max(self._left, 0)
        np.add.at(
            self.local, self.strips.rule.rows, self.strips.local(solved, np.array(shifts), later)
        )
        if not later > NOISE:
            self._blame(smooth)

    def _blame(self, nodal: np.ndarray) -> None:
        """Add each cell's part in the pollution: its gap times the size of the smooth terms."""
        gap = self.gap
        for part in (self.strips, self.surface):
            rule, (w, slopes) = part.rule, part.rule.jets(part.element, nodal)
            slopes = np.linalg.norm(_times(rule.inverses.swapaxes(2, 3), slopes), axis=2)
            geometry = self.operator.geometry
            roots = (geometry.volumes / geometry.measures)[rule.cells, None] ** (1 / gap.dim)
            sizes = np.hypot(roots * slopes, sqrt(self.lambda0) * w)
            if part is self.strips:
                volumes = rule.weights * np.linalg.norm(rule.moves, axis=2)
            else:  # whose gradients differ as much as the square of its tilt
                volumes = abs(part.mass) + rule.weights * gap.bends[rule.rows, None] ** 2
            np.add.at(self.blames, rule.rows, np.sum(volumes * sizes, axis=1))

    def _unseen(self, roots: np.ndarray) -> np.ndarray:
        """Return an allowance for the detail of the shapes that the gap's polynomials miss.

        It is about what moving the whole facet as far would do: to the lowest mode, and to a layer.
        """
        gap = self.gap
        geometry, cells, wave = (
            self.operator.geometry,
            gap.contact.cells,
            sqrt(self.lambda0),
        )
        shifts = np.minimum(gap.unseen / roots * wave, 1)
        areas = gap.dim * geometry.volumes[cells] / geometry.heights.min(axis=0)[cells]
        changes = shifts**2 + shifts ** (1 + 4 * min(self.s, 0.5))
        return self.size**2 / geometry.volume * areas / wave * changes

    def result(self) -> GapError:
        """Return what has been found."""
        gap, pencil = self.gap, self.pencil
        geometry, comm, cells = self.operator.geometry, pencil.comm, gap.contact.cells
        effect = self.effect
        if self.operator.singular:  # the true solution has zero mean on the true domain
            effect = (
                effect - total(comm, sum(map(np.sum, self._masses(self._before)))) / geometry.volume
            )
        local, shares = np.zeros((2, len(geometry.volumes)))
        blames = self.blames if total(comm, self.blames) else gap.distances
        local[cells], shares[cells] = self.local, blames / (total(comm, blames) or 1)
        # A gap is no small change if it is wide beside its facet, or beside the domain.
        roots = (geometry.volumes / geometry.measures)[cells] ** (1 / gap.dim)
        local[cells] += self._unseen(roots)
        wave = sqrt(max(self.lambda0 - self.operator.reaction.least, 0))
        doubts = np.maximum(BEND_DOUBT * gap.bends, wave * gap.distances / roots)
        doubt = LEAST_DOUBT + total(comm, shares[cells] * doubts)
        nodal = reference.broken_values(pencil.function(effect), self.comparison.degree)
        return GapError(nodal, local, shares, doubt)
