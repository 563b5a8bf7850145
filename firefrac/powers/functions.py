"""The functions of L that have schemes of their own: powers, and their shifted inverses."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ..data.fields import as_number
from ..rational import Scheme
from ..rational.choice import IDENTITY, INVERSE, split_power
from .engine import SOLVE_SHARE, Engine, Factor, Held


def non_negative_shift(shift: Any) -> float:
    """Return the present value of the argument ``shift``."""
    shift = as_number("shift", shift)
    if shift < 0:
        raise ValueError(f"shift must not be negative, as {shift} is: L^s + shift may be singular.")
    return shift


class SpectralFunction(ABC):
    """A function g of L that depends on some numbers, the first of which is the power s.

    It takes a load to a vector, and as such it is symmetric.
    """

    s: float
    #: Whether L is applied between its factors.
    times_operator: ClassVar[bool] = False

    @abstractmethod
    def __call__(self, lam: np.ndarray) -> np.ndarray:
        """Return g at positive eigenvalues."""

    @abstractmethod
    def rate(self, number: int, lam: np.ndarray) -> np.ndarray:
        """Return the derivative of log g by one of its numbers."""

    @abstractmethod
    def factors(self, engine: Engine, size: float, rtol: float) -> list[Factor]:
        """Return the rational functions that stand in for g, on data of a size."""

    @property
    def at_zero(self) -> float:
        """What it makes of the constants that a singular L annihilates."""
        return 0.0

    def rate_at_zero(self, number: int) -> float:
        """Return :meth:`rate` for those."""
        return 0.0

    def extend(self, engine: Engine, load: np.ndarray, rtol: float) -> np.ndarray:
        """Return g(L) of the data that a load integrates, starting from the solutions so far."""
        pencil = engine.pencil
        mean, load = pencil.mean_of(load), pencil.constrain(load.copy())
        factors = self.factors(engine, pencil.dual_norm(load), rtol)
        x = engine.apply(factors, load, None, self.times_operator)[-1].terms.sum()
        return x + self.at_zero * mean

    def apply(self, engine: Engine, load: np.ndarray, rtol: float) -> np.ndarray:
        """Return the same from scratch, so that it does not depend on earlier calls."""
        engine.forget()
        x = self.extend(engine, load, rtol)
        engine.held = Held(self, load.copy(), len(engine.solver.basis))
        return x


@dataclass(frozen=True)
class InversePower(SpectralFunction):
    """1 / (lam^s + shift), so closely that L^s, which magnifies rough errors, undoes it to rtol."""

    s: float
    shift: float = 0.0

    def __post_init__(self) -> None:
        if non_negative_shift(self.shift) and self.s > 1:
            raise NotImplementedError(
                f"shift needs s <= 1, but s={self.s:g}: use a Krylov method on matrix(shift), or "
                "function(lambda lam: 1 / (lam**s + shift), f)."
            )

    def __call__(self, lam: np.ndarray) -> np.ndarray:
        return 1 / (lam**self.s + self.shift)

    def rate(self, number: int, lam: np.ndarray) -> np.ndarray:
        return -self(lam) * (1 if number else lam**self.s * np.log(lam))

    @property
    def at_zero(self) -> float:
        return 1 / self.shift if self.shift else 0.0

    def rate_at_zero(self, number: int) -> float:
        return -self.at_zero * number

    def factors(self, engine: Engine, size: float, rtol: float) -> list[Factor]:
        (whole, fraction), least = split_power(self.s), engine.upper**-self.s
        return [
            *(engine.factor(1, 0, rtol, size * engine.upper**-k) for k in range(1, whole + 1)),
            engine.factor(fraction, self.shift, rtol, size * least / (1 + self.shift * least)),
        ]


@dataclass(frozen=True)
class Inverse(InversePower):
    """1 / lam, whatever the power is."""

    s: float = 1.0

    def rate(self, number: int, lam: np.ndarray) -> np.ndarray:
        return np.zeros_like(lam)


@dataclass(frozen=True)
class Power(SpectralFunction):
    """lam^s, as L^(s - k) L^k for k = ceil(s), so closely that L^-s undoes it to rtol."""

    s: float
    times_operator = True

    def __call__(self, lam: np.ndarray) -> np.ndarray:
        return lam**self.s

    def rate(self, number: int, lam: np.ndarray) -> np.ndarray:
        return np.log(lam)

    def factors(self, engine: Engine, size: float, rtol: float) -> list[Factor]:
        s, lower, (whole, fraction) = self.s, engine.lambda0, split_power(self.s)
        return [
            Factor(IDENTITY, 0),
            *(
                engine.factor(0, 0, rtol, size * lower**k * (lower / engine.upper) ** (s - k))
                for k in range(1, whole + 1)
            ),
            engine.factor(1 - fraction, 0, rtol, size * lower**s),
        ]

    def of_vector(
        self, engine: Engine, x: np.ndarray, rtol: float, linear: bool = False
    ) -> np.ndarray:
        """Return L^s x. If that has to be ``linear`` in x, the solves go on to rounding."""
        pencil = engine.pencil
        size = 0.0 if linear else pencil.norm(pencil.remove_nullspace(x.copy()))
        engine.forget()
        factors = self.factors(engine, size, rtol)[1:]
        return engine.apply(factors, pencil.apply(0, 1, x), None, True)[-1].terms.sum()


@dataclass(frozen=True)
class GivenScheme(SpectralFunction):
    """A user's scheme for the power ``s``, after the whole powers."""

    s: float
    scheme: Scheme

    def __post_init__(self) -> None:
        if not np.isclose(split_power(self.s)[1], self.scheme.s, rtol=1e-10, atol=0):
            raise self._for_one_power()

    def _for_one_power(self) -> Exception:
        return NotImplementedError(
            f"scheme was made for s={self.scheme.s:g} alone, so s cannot be a control: "
            "leave scheme out."
        )

    def __call__(self, lam: np.ndarray) -> np.ndarray:
        return self.scheme(lam) / lam ** split_power(self.s)[0]

    def rate(self, number: int, lam: np.ndarray) -> np.ndarray:
        raise self._for_one_power()

    def factors(self, engine: Engine, size: float, rtol: float) -> list[Factor]:
        schemes = [INVERSE] * split_power(self.s)[0] + [self.scheme]
        return [
            Factor(scheme, SOLVE_SHARE * rtol * size * engine.upper ** -min(k, self.s))
            for k, scheme in enumerate(schemes, 1)
        ]
