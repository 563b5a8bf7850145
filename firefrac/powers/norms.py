"""The argument ``norm``: errors are measured as ||L^(sigma / 2) e||, for sigma = 0 or s."""

from typing import Any, NamedTuple

import numpy as np

from ..problem.state import MeshState
from ..rational.checks import brief


class Norm(NamedTuple):
    """A norm, and what it makes of the power ``s``.

    That of the name ``"goal"`` is only steered by: it is the root of a goal's radius.
    """

    name: str
    s: float

    @property
    def sigma(self) -> float:
        """The derivatives that the norm takes, and so the orders that errors lose in it."""
        return self.s if self.name == "energy" else 0.0

    @property
    def power(self) -> float:
        """The power of L that takes data to a function whose L2 norm is this norm of u."""
        return self.s - (min(self.s, 1) if self.name == "goal" else self.sigma) / 2

    def order(self, degree: int) -> float:
        """Return the order at which the error of a smooth solution falls with the cells' size."""
        return degree if self.name == "goal" else degree + 1 - self.sigma

    def corner_order(self, alpha: Any) -> Any:
        """Return the order at a singularity r^alpha: the less of its pollution's and its own."""
        return alpha if self.name == "goal" else np.minimum(2 * alpha, alpha + 1 - self.sigma)

    def check(self, state: MeshState) -> None:
        """Raise if the norm of a problem's error is infinite, or cannot be estimated."""
        operator = state.operator
        if self.sigma > 1:
            raise NotImplementedError(
                f'norm="energy" needs s <= 1, not s={self.s:g}: beyond that it takes more '
                'derivatives than one of a function with kinks. Use norm="L2".'
            )
        if self.sigma and not operator.homogeneous:
            raise NotImplementedError(
                'norm="energy" needs zero values in bcs, since it is taken of functions that '
                'vanish there: use norm="L2".'
            )
        if self.sigma and state.gap is not None:
            raise NotImplementedError(
                'norm="energy" is that of L on the true domain, where the mesh\'s functions do not '
                'live: use norm="L2", or pass geometry={} for the error on the meshed domain.'
            )
        if state.source.points is not None and self.power <= operator.dim / 4:
            least = operator.dim / (2 if self.sigma else 4)
            raise ValueError(
                f"With point_sources in {operator.dim}D, u has a finite {self.name} norm only for "
                f"s > {least:g}, not for s={self.s:g}, so no error can be estimated: spread each "
                "source over its true width in f, or call solve with estimator=None."
            )


def checked_norm(name: Any, s: float) -> Norm:
    """Return the argument ``norm``."""
    if not (isinstance(name, str) and name in ("L2", "energy")):
        raise ValueError(f'norm must be "L2" or "energy", not {brief(name)}.')
    return Norm(name, s)
