"""What gives a field its variance: the noise's amplitude, and the damping at a wall."""

from math import exp, lgamma, pi, sqrt
from typing import Any

import numpy as np
import ufl
from firedrake import Constant
from scipy.integrate import quad
from scipy.optimize import brentq

from ..data.elliptic import EllipticOperator
from ..meshes.cells import is_surface


def damping(nu: float) -> float:
    """Return beta / kappa of the Robin condition under which a plane wall has the right variance.

    A wave of number k across the wall has there 2 k^2 / (k^2 + beta^2) times its variance in free
    space, and the spectrum of k is (kappa^2 + k^2)^-(nu + 1/2). Below, k = kappa cot(t).
    """

    def excess(beta: float) -> float:
        def ratio(t: float) -> float:
            return np.sinc(t / pi) ** (2 * nu - 1) * (2 / (1 + (beta * np.tan(t)) ** 2) - 1)

        return quad(ratio, 0, pi / 2, weight="alg", wvar=(2 * nu - 1, 0), limit=200)[0]

    # For small nu nearly all the variance is in waves that no mesh holds, so beta is capped.
    return 10.0 if excess(10) > 0 else brentq(excess, 1e-2, 10)


def amplitude(operator: EllipticOperator, nu: float, sigma: float) -> Any:
    """Return the factor of the noise that gives the variance, for L as it is at each point."""
    dim, mesh = operator.dim, operator.mesh
    diffusion, kappa_squared = (
        operator.diffusion.field.expression,
        operator.reaction.field.expression,
    )
    if not diffusion.ufl_shape:
        stretch = diffusion ** (dim / 2)
    elif not is_surface(mesh):
        stretch = ufl.sqrt(ufl.det(diffusion))
    else:
        inverse = ufl.JacobianInverse(mesh)
        stretch = ufl.sqrt(ufl.det(inverse * diffusion * inverse.T) / ufl.det(inverse * inverse.T))
    scale = sigma * sqrt(exp(lgamma(nu + dim / 2) - lgamma(nu)) * (4 * pi) ** (dim / 2))
    return Constant(scale) * ufl.sqrt(stretch) * kappa_squared ** Constant(nu / 2)
