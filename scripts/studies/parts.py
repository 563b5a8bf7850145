"""The terms and rules of the default estimate, and how to take each one out."""
# ruff: noqa: SLF001

from collections.abc import Callable
from functools import cache
from math import inf
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np

from firefrac.estimators import diracs, saturation
from firefrac.estimators.enriched import Hierarchical
from firefrac.estimators.terms import Terms
from firefrac.regularity.corners import vertex_exponents

#: The steps of an estimate that can be kept. Each needs those before it.
STEPS = ("_difference", "_data_fit", "_evidence")


class Part(NamedTuple):
    """A name in ``firefrac.estimators``, what takes its place, and how many steps that leaves."""

    target: str
    stand_in: Any
    kept: int


def _term(name: str, combined: Callable = Terms.combined) -> Part:
    def without(terms: Terms, comm: Any) -> np.ndarray:
        return combined(terms._replace(**{name: 0 * terms.eta_H}), comm)

    return Part("terms.Terms.combined", without, 3)


def _full_powers(operator: Any, flags: np.ndarray, s: float, _: float, jumps: Any) -> np.ndarray:
    return np.where(flags.any(axis=1) | jumps, s, inf)


def _muntz(p: int, q: int, alphas: np.ndarray, _: Any, gains: Any = saturation.corner_gains) -> Any:
    return gains(p, q, alphas, 0 * alphas)


PARTS = {name: _term(name) for name in Terms._fields[1:]} | {
    "The margin": Part("saturation.margin", lambda p, q: 1.0, 2),
    "The higher margin": Part("saturation.HIGH_MARGIN", saturation.MARGIN, 2),
    "The layers' saturation": Part("saturation.layer_factor", lambda p, q, s: np.ones_like(s), 2),
    "Thin layers count as s = 0": Part("enriched.layer_powers", _full_powers, 2),
    "The corners' factor 1 + x": Part("saturation.corner_gains", _muntz, 0),
    "Stacks feel corners": Part(
        "enriched.cell_exponents", lambda operator: vertex_exponents(operator).min(1).clip(0, 1), 0
    ),
    "Jumps are orthogonal": Part("enriched.UNSETTLED", 0, 2),
    "Only once u has its shape": Part("enriched.UNSETTLED", inf, 2),
    "Long waves are less damped": Part(
        "oscillation.DataFit._slowness", lambda fit: np.ones_like(fit.oscillation), 1
    ),
    "Aliased waves are sampled": Part("oscillation.ALIASING", inf, 0),
    "Damping by direction": Part("chords.Chords.effect", lambda *_: 1e100, 1),
    "Peaks are damped by their width": Part("oscillation.peak_damping", lambda *_: 1e100, 1),
    "Thin layers at inner facets": Part("thin_layers._inside", lambda *_: 0, 2),
    "Reflected point sources": Part(
        "diracs._reflections", lambda operator: np.ones(operator.mesh.cell_set.size), 2
    ),
    "Clustered point sources": Part(
        "diracs._in_company", lambda _, waves, __, *rest: diracs._beyond(waves, *rest), 2
    ),
    "Confirming small meshes": Part("enriched.SMALL_SIZE", {1: 0, 2: 0, 3: 0}, 3),
    "Extrapolating that": Part("enriched.extrapolated", lambda first, richer: richer, 3),
    "Confirming poorly resolved waves": Part("enriched.WAVY", inf, 3),
    "Confirming pinned cells": Part("enriched.PINNED", inf, 3),
}


def estimates_without(discrete: Any) -> dict[str, float]:
    """Return the confirmed estimate of a solution without each part, and under "" with all."""
    whole = Hierarchical(discrete)
    for step in STEPS:
        setattr(whole, step, cache(getattr(whole, step)))
    found = {"": whole.confirmed(whole.estimate()).value}
    for name, (target, stand_in, kept) in PARTS.items():
        if "corner" in name and not (whole._exponents < 1).any():
            kept = len(STEPS)
        other = Hierarchical(discrete)
        other._layers, other._dirichlet_fit = whole._layers, whole._dirichlet_fit
        if kept:
            other._exponents = whole._exponents
        for step in STEPS[:kept]:
            setattr(other, step, getattr(whole, step))
        with patch(f"firefrac.estimators.{target}", stand_in):
            found[name] = other.confirmed(other.estimate()).value
    return found
