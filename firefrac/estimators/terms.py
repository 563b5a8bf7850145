"""The default estimate's formula. The symbols are those of docs/method.rst.

    eta = (eta_H^2 + eta_corner^2 + osc_jump^2 + eta_lock^2 + eta_layer^2 + osc_D^2 + eta_Dirac^2
           + eta_narrow^2 + eta_empty^2)^(1/2) + osc_f + eta_coef + eta_gap + eta_round

The errors under the root are about orthogonal to each other. The others may be parallel to those.
"""

from collections.abc import Sequence
from math import sqrt
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from ..support.parallel import total

#: A term that is no computed error makes the estimate doubtful from this share of it on.
DOUBTFUL = 0.9
#: Those for the gap and for a coefficient do from these shares on, since eta_H shows part of the
#: same errors.
DOUBTFUL_GAP, DOUBTFUL_COEFFICIENT = 0.45, 0.2
#: That for corners extrapolates a computed error. From this share on it does so tenfold.
DOUBTFUL_CORNER = 0.995


class Allowance(NamedTuple):
    """A part of an estimate that is a rough figure and no computed error.

    Attributes
    ----------
    cause, share
        Why it is there, and its size over that of the estimate.
    is_doubt
        Whether the estimate as a whole is rough because of it.
    """

    cause: str
    share: float
    is_doubt: bool

    @property
    def is_most(self) -> bool:
        """Whether it is most of the estimate."""
        return self.share > 1 / 2

    def __str__(self) -> str:
        amount = "Most" if self.is_most else f"About {self.share:.0%}"
        return f"{amount} of eta is an allowance, since {self.cause}"


def add_by_triangle_inequality(comm: MPI.Comm, parts: Sequence[np.ndarray]) -> np.ndarray:
    """Return squared indicators whose estimate is the sum of the parts' estimates.

    That is sum_j eta_(j,T)^2 eta / eta_j on the cell T, with eta = sum_j eta_j.
    """
    sizes = [np.sqrt(total(comm, part)) for part in parts]
    return sum(
        (part * (sum(sizes) / size) for part, size in zip(parts, sizes) if size), 0 * parts[0]
    )


class Terms(NamedTuple):
    """The squares of the formula's terms on each owned cell."""

    eta_H: np.ndarray
    eta_corner: np.ndarray
    osc_jump: np.ndarray
    eta_lock: np.ndarray
    eta_layer: np.ndarray
    osc_D: np.ndarray
    eta_Dirac: np.ndarray
    eta_narrow: np.ndarray
    eta_empty: np.ndarray
    osc_f: np.ndarray
    eta_coef: np.ndarray
    eta_gap: np.ndarray
    eta_round: np.ndarray

    def combined(self, comm: MPI.Comm) -> np.ndarray:
        """Return the squared indicators, whose sum over all ranks is eta^2."""
        orthogonal = self.eta_H + self.eta_corner + self.osc_jump + self.eta_lock + self.eta_layer
        orthogonal += self.osc_D + self.eta_Dirac + self.eta_narrow + self.eta_empty
        parallel = [self.osc_f, self.eta_coef, self.eta_gap, self.eta_round]
        return add_by_triangle_inequality(comm, [orthogonal, *parallel])

    def allowance(self, comm: MPI.Comm, eta: float, coefficient: str) -> Allowance | None:
        """Return the term to tell the user of: one that is a doubt, or else most of ``eta``."""
        causes = {
            "u is singular at a corner, or where the diffusion's materials meet": (
                self.eta_corner,
                DOUBTFUL_CORNER,
            ),
            "f varies faster than the cells can follow": (self.osc_f + self.osc_jump, DOUBTFUL),
            "the anisotropic cells have no perpendicular edges, and may lock": (
                self.eta_lock,
                DOUBTFUL,
            ),
            "the solution has layers far thinner than the cells": (self.eta_layer, DOUBTFUL),
            "bcs varies faster than the facets can follow": (self.osc_D, DOUBTFUL),
            "the space has no free dof": (self.eta_empty, DOUBTFUL),
            "the mesh is far from its geometry": (self.eta_gap, DOUBTFUL_GAP),
            "rounding is all that is left": (self.eta_round, DOUBTFUL),
            f"{coefficient} jumps or varies too fast within cells": (
                self.eta_coef,
                DOUBTFUL_COEFFICIENT,
            ),
        }
        worst, worst_excess = None, 0.0
        for cause, (squares, doubtful) in causes.items():
            share = sqrt(total(comm, squares)) / eta
            found = Allowance(cause, share, share > doubtful)
            if (found.is_doubt or found.is_most) and share / doubtful > worst_excess:
                worst, worst_excess = found, share / doubtful
        return worst
