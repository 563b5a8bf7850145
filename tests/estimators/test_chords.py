"""The directions in which data varies on anisotropic cells."""

import numpy as np
from firedrake import RectangleMesh, SpatialCoordinate, exp, pi, sin
from helpers import state, zero_bc

from firefrac.estimators.oscillation import DataFit

THICKNESS = 1e-3


def fitted(data):
    """Return the fit on a thin strip of ``data(x, y)``, for coordinates that run from 0 to 1."""
    mesh = RectangleMesh(4, 4, 1, THICKNESS)
    x, y = SpatialCoordinate(mesh)
    return DataFit(state(zero_bc(mesh, data(x, y / THICKNESS), 0.5)).source, 2, 0.5, pi**2)


def test_a_faint_wave_across_a_strip_flags_no_short_edge():
    fit = fitted(lambda x, y: sin(9 * pi * x) + sin(9 * pi * y) / 30)
    np.testing.assert_array_equal(fit.chords.edges(), ~fit.geometry.short)


def test_a_peak_in_a_corner_varies_along_the_opposite_edge_too():
    fit = fitted(lambda x, y: exp(-((x - 0.5) ** 2 + (y - 0.5) ** 2) / 1e-5))
    around = np.argsort(-fit.oscillation[fit.chords.cells])[:6]
    assert fit.chords.edges()[around].all()
