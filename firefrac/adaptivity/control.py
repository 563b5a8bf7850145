"""The adaptive loop's decisions, from what the last meshes showed."""

from dataclasses import dataclass
from math import ceil, log

#: The last step aims at this share of the tolerance: a miss would cost a whole further mesh.
AIM = 0.93
#: No step marks less than this share, or it would not be worth its mesh.
LEAST_THETA = 0.15


@dataclass
class Trend:
    """What the loop has learnt. It is plain data, which a checkpoint stores.

    Attributes
    ----------
    dofs, estimate
        The size of the last mesh, and the finite element estimate there.
    slope
        The last slope of log(estimate) against log(dofs).
    share
        The share of the squared indicators that was last marked.
    gain
        The part of the squared estimate that the last refinement removed, over that share.
    """

    slope: float
    dofs: int = 0
    estimate: float = 0.0
    share: float = 0.0
    gain: float = 0.5

    def predict(self, dofs: int) -> float:
        """Return the estimate to expect on a mesh, or 0 on the first."""
        return self.estimate * (dofs / self.dofs) ** self.slope if self.dofs else 0.0

    def observe(self, dofs: int, estimate: float, best_slope: float) -> None:
        """Learn from a new mesh. An estimate that rose, or fell by a fluke, sets no trend."""
        if dofs > self.dofs and estimate and self.estimate and self.share:
            slope = log(estimate / self.estimate) / log(dofs / self.dofs)
            self.slope = min(max(slope, 2 * best_slope), 0.0)
            self.gain = min(max((1 - (estimate / self.estimate) ** 2) / self.share, 0.2), 1.0)
        self.dofs, self.estimate = dofs, estimate

    def choose_theta(self, theta: float, goal: float) -> float:
        """Return ``theta``, or near the end a share that lands the last mesh just under ``goal``.

        If the steps left do not come out even, this one is shortened and not the last. That way
        the mesh before the last is small beside it. The last may be lengthened, to save a mesh.
        """
        remaining = (AIM * max(goal, 0) / self.estimate) ** 2 if self.estimate else 0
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
