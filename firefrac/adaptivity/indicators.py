"""Marking indicators: which cells cause the error, and along which edges.

Those need not be the cells that it reaches, since pollution error travels.
"""

from math import sqrt
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ..estimators.assessment import Estimate, Evidence
from ..estimators.chords import significant
from ..estimators.comparison import SOLVE_ACCURACY, rough_terms
from ..estimators.enriched import Hierarchical
from ..estimators.error_field import ErrorField
from ..estimators.oscillation import DataFit
from ..meshes import reference
from ..meshes.geometry import CellGeometry
from ..powers.discretisation import Discretisation
from ..support.parallel import TIE, total
from .directions import edge_surplus, leading_terms, level_edges, share_across
from .marking import THETA, dorfler

#: The effect of the quadrature's error is found to this share of itself, or of the estimate.
ROUGHLY = 0.1
#: Less than this share of the cells is a few, such as the slivers that any mesh has.
WIDESPREAD = 0.15


class Indicators(NamedTuple):
    """What ``adapt`` marks by.

    Attributes
    ----------
    squares
        The squared error that each cell causes.
    edges
        ``flags[cell, edge]`` of the edges to halve if a cell is marked, or ``None`` for all.
    leading, explained
        The error's terms of the lowest degree that the space lacks, as from :func:`leading_terms`,
        and the share of ``squares`` that this error makes up.
    """

    squares: np.ndarray
    edges: np.ndarray | None = None
    leading: np.ndarray | None = None
    explained: np.ndarray | None = None

    @property
    def local(self) -> np.ndarray:
        """The part of ``squares`` that the richer space shows, as far as that is known."""
        return self.squares if self.explained is None else self.explained * self.squares

    def across(self, geometry: CellGeometry, depths: np.ndarray, degree: int) -> np.ndarray:
        """Return the part of ``squares`` across the levels of ``depths[cell, vertex]``."""
        if self.leading is None or self.explained is None:  # as a checkpoint has neither
            return 0 * self.squares
        shares = self.explained * share_across(geometry, self.leading, degree + 1, depths)
        if self.edges is not None:
            shares += (1 - self.explained) * ~(self.edges & level_edges(depths)).any(axis=1)
        return shares * self.squares

    def evened(self, geometry: CellGeometry) -> tuple[np.ndarray, np.ndarray]:
        """Return ``squares`` and ``edges``, alike on all anisotropic cells if many must be thinner.

        DMPlex cannot make a cell thinner without making it shorter, and its neighbours skew. That
        costs more than it saves unless few cells are concerned.
        """
        comm, cells, whole = geometry.mesh.comm, geometry.anisotropic, np.ones_like(geometry.short)
        if self.edges is None:
            return self.squares, whole
        thinner = (self.edges & geometry.short).any(axis=1) & dorfler(comm, self.squares, THETA)
        if not total(comm, thinner) > WIDESPREAD * total(comm, cells):
            return self.squares, self.edges
        mean = total(comm, self.squares[cells]) / total(comm, cells)
        return np.where(cells, mean, self.squares), whole


def _quadrature_effect(discrete: Discretisation, fit: DataFit, estimate: float) -> float:
    """Return the norm of what the error of f's quadrature does to u."""
    assert fit.quadrature_error is not None
    operator, solver, pencil = discrete.operator, discrete.solver, discrete.pencil
    load = operator.broken_load(fit.quadrature_error, fit.degree, operator.V)
    for stage in discrete.stages:
        w, c, b = rough_terms(
            discrete.engine, stage.terms.scheme.s - discrete.norm.sigma / 2, pencil.upper
        )
        tolerances = SOLVE_ACCURACY * estimate / (stage.gain * w)
        coordinates = solver.solve_terms(c, b, pencil.constrain(load), tolerances, ROUGHLY)
        effect = coordinates @ w @ solver.basis.vectors
        load = pencil.apply(1, 0, effect)
    return sqrt(max(pencil.dot(effect, load), 0))


def _quadrature_squares(discrete: Discretisation, fit: DataFit, estimate: float) -> np.ndarray:
    """Return that effect by cells. Its parts add up over the domain, so each counts by its mass."""
    geometry, comm = discrete.operator.geometry, discrete.operator.comm
    if fit.quadrature_error is not None:
        quadrature_error = ErrorField(fit.quadrature_error, fit.degree).squares(geometry)
        most = sqrt(total(comm, quadrature_error)) * discrete.lambda0**-discrete.norm.power
        if discrete.members.agree(most > ROUGHLY * estimate):
            blame = np.sqrt(quadrature_error * geometry.volumes)
            return blame * _quadrature_effect(discrete, fit, estimate) ** 2 / total(comm, blame)
    return np.zeros_like(geometry.volumes)


@PETSc.Log.EventDecorator("firefrac.estimate")
def marking_indicators(discrete: Discretisation, estimate: Estimate, directed: bool) -> Indicators:
    """Return what to mark by, with directions if they are at hand or it is to be ``directed``.

    An estimate that shows none borrows the default one's indicators then, since Bank-Weiser's
    mislead on anisotropic cells. A goal's borrows just the directions.
    """
    is_goal = estimate.goal is not None
    if not (estimate.evidence or directed or is_goal):
        return Indicators(estimate.squares)
    evidence = estimate.evidence or Hierarchical(discrete).estimate().evidence
    assert evidence is not None
    found = discrete.members.agree(_from_evidence(discrete, evidence))
    return found._replace(squares=estimate.blame + found.squares * (not is_goal))


def _from_evidence(discrete: Discretisation, evidence: Evidence) -> Indicators:
    error, fit, terms = evidence.error, evidence.fit, evidence.terms
    operator, far = discrete.operator, evidence.pollution_sources
    geometry, comm, dim = operator.geometry, operator.comm, operator.dim
    others = terms.osc_D + terms.eta_empty + terms.eta_Dirac + evidence.coefficient_sources
    whole = total(comm, evidence.squares + terms.eta_corner)
    quadrature_error = _quadrature_squares(discrete, fit, sqrt(whole))
    surplus = error.nodal @ reference.surplus(dim, error.degree, operator.degree).T
    own = error._replace(nodal=surplus).local_squares(
        operator, discrete.norm.sigma, discrete.lambda0
    )
    # What is not local error is pollution. Where its sources are not known, they are taken to be
    # where the richer space adds the most.
    local = total(comm, own)
    far = far * min(max(whole - local, 0) / (total(comm, far) or np.inf), 1)
    rest = whole - total(comm, far + quadrature_error + others)
    if rest > local:
        own = own if local > TIE**2 * whole else evidence.squares + terms.eta_corner
        own = own * rest / total(comm, own)
    own = own + far * ~evidence.corners
    # Only shorter anisotropic cells would mend these.
    lengthwise = terms.eta_lock + terms.eta_layer + evidence.gap_sources + far * evidence.corners
    data = terms.osc_f + terms.osc_jump + quadrature_error
    squares = own + data + lengthwise + others
    shapes = leading_terms(error, dim, operator.degree + 1), own / (squares + 1e-300)
    if not geometry.any_anisotropic:
        return Indicators(squares, None, *shapes)

    # Halving an anisotropic cell every way would keep it anisotropic, and multiply its dofs for
    # nothing.
    along_error, along_data = np.ones((2, *geometry.short.shape), dtype=bool)
    anisotropic = np.flatnonzero(geometry.anisotropic)
    along_error[anisotropic] = significant(edge_surplus(error, dim, anisotropic, operator.degree))
    if fit.chords is not None:
        along_data[fit.chords.cells] = fit.chords.edges()
    parts = (own, along_error), (data, along_data), (lengthwise, ~geometry.short), (others, True)
    edges = np.zeros_like(along_error)
    for part, flags in parts:  # of which one at least is more than this share
        edges |= (part >= squares / (len(parts) + 1))[:, None] & flags
    return Indicators(squares, edges | ~geometry.anisotropic[:, None], *shapes)
