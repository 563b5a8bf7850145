"""The adaptive loop's decisions, from what the last meshes showed."""

from dataclasses import dataclass
from math import ceil, log, sqrt

import numpy as np

from ..discretisation import Discretisation
from ..estimators import Estimator
from ..parallel import total

#: The last step aims at this share of the tolerance: a miss would cost a whole further mesh.
AIM = 0.93
#: No step marks less than this share, or it would not be worth its mesh.
LEAST_THETA = 0.15
#: The dear estimator is called when the dofs have grown this many times since it last was,
RECALIBRATE = 8
#: or when the calibrated estimate is within this factor of the tolerance.
NEAR = 1.1


@dataclass
class Trend:
    """What the loop has learnt. It is plain data, which a checkpoint stores.

    Attributes
    ----------
    dofs, guide
        The size of the last mesh, and the estimate there from the indicators that mark.
    factor, calibrated_at
        The trusted estimate over the guide, and the dofs at which that was measured.
    slope
        The last slope of log(guide) against log(dofs).
    share
        The share of the squared guide that was last marked.
    gain
        The part of the marked share that the last refinement removed.
    """

    slope: float
    dofs: int = 0
    guide: float = 0.0
    factor: float = 1.0
    calibrated_at: int = 0
    share: float = 0.0
    gain: float = 0.5

    def predict(self, dofs: int) -> float:
        """Return the estimate to expect on a mesh, or 0 on the first."""
        return self.factor * self.guide * (dofs / self.dofs) ** self.slope if self.dofs else 0.0

    def observe(self, dofs: int, guide: float, best_slope: float) -> None:
        """Learn from a new mesh. An estimate that rose, or fell by a fluke, sets no trend."""
        if dofs > self.dofs and guide and self.guide and self.share:
            slope = log(guide / self.guide) / log(dofs / self.dofs)
            self.slope = min(max(slope, 2 * best_slope), 0.0)
            self.gain = min(max((1 - (guide / self.guide) ** 2) / self.share, 0.2), 1.0)
        self.dofs, self.guide = dofs, guide

    def choose_theta(self, theta: float, goal: float) -> float:
        """Return ``theta``, or near the end a share that lands the last mesh just under ``goal``.

        If the steps left do not come out even, this one is shortened and not the last. That way
        the mesh before the last is small beside it. The last may be lengthened, to save a mesh.
        """
        remaining = (AIM * goal / (self.factor * self.guide)) ** 2 if self.guide and goal > 0 else 0
        if theta == 1 or not self.share or remaining <= 0:
            return theta
        if (needed := (1 - remaining) / self.gain) <= (1 + 2 * theta) / 3:
            return max(needed, LEAST_THETA)
        full = 1 - theta * self.gain
        steps = max(ceil(log(remaining) / log(full) - 0.1), 1)
        if steps > 3:
            return theta
        # Some slack is left for the later steps, whose gain is not known yet.
        later = (1 - 0.95 * theta * self.gain) ** (steps - 1)
        return min(max((1 - remaining / later) / self.gain, LEAST_THETA), theta)


class Calibrated(Estimator):
    """An estimator's proxy, scaled to agree with it. The loop stops only on the estimator itself.

    Attributes
    ----------
    guides
        The squared indicators to mark with.
    trusted
        Whether the last estimate was the estimator's own.
    """

    guides: np.ndarray
    trusted = True

    def __init__(self, estimator: Estimator, trend: Trend, tol: float, max_dofs: int) -> None:
        self.estimator, self.trend, self.tol, self.max_dofs = estimator, trend, tol, max_dofs

    def _squares(self, discrete: Discretisation) -> np.ndarray:
        proxy, trend, dofs = self.estimator._proxy(), self.trend, int(discrete.operator.V.dim())
        self.guides = discrete.team.agree((proxy or self.estimator)._squares(discrete))
        if proxy is None:
            return self.guides
        guide = sqrt(total(discrete.operator.comm, self.guides))
        due = (
            dofs >= min(RECALIBRATE * trend.calibrated_at, self.max_dofs)
            or dofs == trend.calibrated_at
        )
        self.trusted = due or trend.factor * guide <= NEAR * self.tol
        if not self.trusted:
            return trend.factor**2 * self.guides
        squares = discrete.team.agree(self.estimator._squares(discrete))
        estimate, trend.calibrated_at = sqrt(total(discrete.operator.comm, squares)), dofs
        if guide <= 1e-3 * estimate:  # the proxy is blind here
            self.guides, trend.factor = squares, 1.0
        elif estimate:
            trend.factor = estimate / guide
        return squares
