"""The argument ``scheme``."""

import zlib
from math import ceil, floor, isclose, isinf, log

from .bp import BP
from .bura import BURA
from .checks import AccuracyError, brief
from .relative import RelativeScheme, relative_scheme
from .scheme import Scheme

#: The power -1, exactly, and the L2 projection.
INVERSE, IDENTITY = Scheme(1, [1], [0], [1]), Scheme(1, [], [], [], 1)
#: No scheme is chosen with an error above this share of lambda0^-s.
COARSEST = 0.1
#: The least relative error, and the widest spectrum, that a scheme is made for. That holds the
#: thinnest cells that refinement makes, 4^36, with room for a high degree and a contrast.
FINEST, WIDEST = 2.0**-33, 4.0**44
#: No scheme can follow a smaller power than this to infinity. After a whole power, none needs to.
LEAST_REST = 0.05


def split_power(s: float) -> tuple[int, float]:
    """Write s as a whole number and a rest in (0, 1]."""
    if s <= 1:
        return 0, s
    s = round(s, 12)  # so that 1.3 leaves the same rest as a scheme made for 0.3
    return ceil(s) - 1, round(s - (ceil(s) - 1), 12)


def rational_error(scheme: Scheme, lambda0: float, whole: int) -> float:
    """Return a bound of lam^-whole |lam^-s - Q(lam)| over lam >= lambda0."""
    if not (isinstance(scheme, RelativeScheme) and whole and scheme.lower <= lambda0):
        return scheme.error(lambda0) * lambda0**-whole
    # Past its interval, Q and lam^-s both fall and stay positive, and the whole power damps them.
    inside = scheme.relative_error * lambda0 ** -(whole + scheme.s)
    return max(inside, (1 + scheme.relative_error) * scheme.upper ** -(whole + scheme.s))


def _span(lower: float, upper: float) -> float:
    """Return a round ratio that covers a spectrum, so that meshes can share their schemes."""
    return 4.0 ** ceil(log(max(upper / lower, 4), 4))


def relative_error(scheme: Scheme, lower: float, upper: float) -> float:
    """Return the most of |Q(lam) lam^s - 1| on a spectrum."""
    parts = scheme.weights, scheme.reactions, scheme.diffusions, scheme.constant
    return RelativeScheme(scheme.s, *parts, shift=0, lower=lower, upper=upper).relative_error


class SchemeChoice:
    """A scheme that is used as it is, or a family from which one is chosen.

    Attributes
    ----------
    fixed
        The scheme, if there is no choice.
    """

    def __init__(self, scheme: object, s: float) -> None:
        self.whole, self.power = split_power(s)
        self.family, self.fixed = None, None
        if isinstance(scheme, Scheme):
            if not isclose(scheme.s, self.power, rel_tol=1e-10):
                raise ValueError(
                    f"scheme was made for s={scheme.s:g}, but the problem has s={s:g}: "
                    f"make one for {self.power:g}, or pass the class BP or BURA."
                )
            self.fixed = scheme
        elif not (isinstance(scheme, type) and issubclass(scheme, BP | BURA)):
            raise TypeError(
                f"scheme must be the class BP or BURA, or a Scheme, not {brief(scheme)}."
            )
        elif self.power == 1:
            self.fixed = INVERSE
        else:
            self.family = scheme

    def __str__(self) -> str:
        """Return what tells this choice from others, to nine digits of a scheme's coefficients."""
        if self.family:
            return self.family.__name__
        assert self.fixed is not None
        parts = (
            self.fixed.weights,
            self.fixed.reactions,
            self.fixed.diffusions,
            [self.fixed.constant],
        )
        digits = " ".join(f"{number:.8e}" for part in parts for number in part)
        return f"{self.fixed!r} {zlib.crc32(digits.encode()):08x}"

    def select(self, error: float, data_size: float, lambda0: float) -> Scheme:
        """Return the coarsest scheme with a rational error within ``error``, or else the finest."""
        if self.family is None:
            assert self.fixed is not None
            return self.fixed
        scale = lambda0**-self.power
        allowed = (
            min(max(error / data_size, 1e-13 * scale), COARSEST * scale) if data_size else scale
        )
        if self.whole and self.power < LEAST_REST:
            rtol = min(max(allowed / scale, 1e-10), COARSEST) / 2
            return relative_scheme(self.power, 0, lambda0, 2 * lambda0 / rtol, rtol)
        try:
            return self.family.for_error(self.power, allowed, lambda0)
        except AccuracyError as failure:
            if isinf(failure.reachable):
                raise
            return self.family.for_error(self.power, failure.reachable, lambda0)

    def select_relative(self, rtol: float, lower: float, upper: float) -> Scheme:
        """Return the coarsest scheme with a relative error on a spectrum, or else the finest.

        In place of BURA, that is the best approximation in the relative sense.
        """
        if self.family is not BURA:
            return self.select(rtol * upper**-self.power, 1, lower)
        rtol = 2.0 ** floor(log(min(max(rtol, FINEST), COARSEST), 2))
        return relative_scheme(self.power, 0, lower, lower * min(_span(lower, upper), WIDEST), rtol)
