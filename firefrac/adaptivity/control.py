"""How far each step goes, given what the last meshes showed."""

from dataclasses import dataclass
from math import log, sqrt

#: The last step aims at this share of the tolerance: a miss would cost a whole further mesh.
AIM = 0.93
#: Steps are longer once a forecast has been right to this share of its fall. The last allows
#: for half as much.
LEEWAY = 0.15
#: No step is taken to gain more than this many times what is foretold, nor that many times less.
MOST_BIAS = 2.0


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
        The share of the squared estimate that the last step was foretold to remove.
    gain
        By how much log(estimate) is expected to fall, over how much is foretold. A last step that
        did better than foretold counts half, since a near miss is dearer than a few dofs more.
    """

    slope: float
    dofs: int = 0
    estimate: float = 0.0
    share: float = 0.0
    gain: float = 1.0

    def predict(self, dofs: int) -> float:
        """Return the estimate to expect on a mesh, or 0 on the first."""
        return self.estimate * (dofs / self.dofs) ** self.slope if self.dofs else 0.0

    def observe(self, dofs: int, estimate: float, best_slope: float) -> None:
        """Learn from a new mesh. An estimate that rose, or fell by a fluke, sets no trend."""
        if dofs > self.dofs and estimate and self.estimate and 0 < self.share < 1:
            fall = log(estimate / self.estimate)
            self.slope = min(max(fall / log(dofs / self.dofs), 2 * best_slope), 0.0)
            bias = min(max(2 * fall / log(1 - self.share), 1 / MOST_BIAS), MOST_BIAS)
            self.gain = min(bias, sqrt(bias))
        self.dofs, self.estimate = dofs, estimate

    @property
    def is_sure(self) -> bool:
        """Whether the last step did about what was foretold."""
        return 0 < self.share < 1 and abs(self.gain - 1) <= LEEWAY

    def remaining(self, goal: float) -> float:
        """Return the share of the squared estimate that a plan must leave to end the run."""
        # A small miss is half chance, and the next one may go the other way.
        gain = (self.gain + 1 - LEEWAY) / 2 if self.is_sure else self.gain
        return min(AIM * max(goal, 0) / (self.estimate or goal), 1) ** (2 / gain)


def next_share(remaining: float, longest: float, later: float) -> float:
    """Return the share of the squared error that the next step is to leave.

    It may leave ``longest`` at the least, and each step after it leaves ``later``. If the steps do
    not come out even, this one is shortened. That way all meshes but the last are small beside it.
    """
    shares = (remaining / later**steps for steps in range(3))
    return next((share for share in shares if share >= longest), longest)
