"""The directions in which data varies on anisotropic cells."""

import numpy as np
import pytest
from firedrake import Constant, RectangleMesh, SpatialCoordinate, exp, pi, sin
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


def test_chords_are_sampled_only_if_the_effect_is_not_negligible():
    mesh = RectangleMesh(4, 4, 1, THICKNESS)
    source = state(zero_bc(mesh, sin(9 * pi * SpatialCoordinate(mesh)[0]), 0.5)).source
    rough, close = (DataFit(source, 2, 0.5, pi**2, negligible) for negligible in (np.inf, 0))
    assert rough.chords is None and (rough.effect >= close.effect).all()
    size = np.sqrt(rough.effect.sum())
    assert DataFit(source, 2, 0.5, pi**2, 1.01 * size).chords is None
    assert DataFit(source, 2, 0.5, pi**2, 0.99 * size).chords is not None


def test_a_peak_in_a_corner_varies_along_the_opposite_edge_too():
    fit = fitted(lambda x, y: exp(-((x - 0.5) ** 2 + (y - 0.5) ** 2) / 1e-5))
    around = np.argsort(-fit.oscillation[fit.chords.cells])[:6]
    assert fit.chords.edges()[around].all()


@pytest.mark.parametrize("angle", [0, 0.3, pi / 4])
def test_a_wave_along_a_strip_is_damped_alike_however_the_strip_is_turned(angle):
    """For f = sin(k t), u = f / k. Both axes cross a turned strip, and show nothing of the wave."""
    mesh, k, (c, s) = RectangleMesh(4, 4, 1, THICKNESS), 9 * pi, (np.cos(angle), np.sin(angle))
    mesh.coordinates.dat.data[:] = mesh.coordinates.dat.data @ [[c, s], [-s, c]]
    x, y = SpatialCoordinate(mesh)
    f = sin(k * (Constant(c) * x + Constant(s) * y))
    fit = DataFit(state(zero_bc(mesh, f, 0.5)).source, 2, 0.5, pi**2)
    assert 0.5 < k * np.sqrt(fit.effect.sum() / fit.oscillation.sum()) < 2


def test_a_ridge_is_damped_alike_however_many_cells_it_crosses():
    def effect(cells):
        mesh = RectangleMesh(5, cells, 1, THICKNESS)
        f = exp(-(((SpatialCoordinate(mesh)[0] - 0.5) / 1e-4) ** 2) / 2)
        return DataFit(state(zero_bc(mesh, f, 0.25)).source, 2, 0.25, pi**2).effect.sum()

    assert effect(5) == pytest.approx(effect(1), rel=0.02)
