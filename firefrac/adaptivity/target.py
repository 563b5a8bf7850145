"""The arguments ``tol`` and ``rtol``."""

from typing import Any, NamedTuple

from ..rational import checks


class Target(NamedTuple):
    """An absolute and a relative tolerance, of which either is enough. One that is absent is 0."""

    tol: float
    rtol: float

    @classmethod
    def checked(cls, tol: Any, rtol: Any) -> "Target":
        """Make the target of a user's arguments."""
        if tol is None and rtol is None:
            raise TypeError("adapt needs tol or rtol, as in adapt(problem, rtol=1e-3).")
        target = cls(
            0.0 if tol is None else checks.positive("tol", tol),
            0.0 if rtol is None else checks.positive("rtol", rtol),
        )
        if target.rtol >= 1:
            raise ValueError(f"rtol must be less than 1, not {rtol}.")
        return target

    def allowed(self, size: float, error: float) -> float:
        """Return the error that meets it, if the computed solution has some norm and ``error``.

        The true norm is at least their difference. While that says nothing, the result is below
        ``error``, and only something to aim at.
        """
        return max(self.tol, self.rtol / (1 + self.rtol) * max(size, error))

    def describe(self, allowed: float) -> str:
        """Return it as the user gave it, with the error that this came to."""
        if allowed <= self.tol:
            return f"tol={self.tol:.3g}"
        return f"rtol={self.rtol:.3g}, which is tol={allowed:.3g}"
