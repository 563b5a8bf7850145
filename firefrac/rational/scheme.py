"""A rational function in partial fractions."""

from functools import lru_cache
from typing import Any, NoReturn, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import checks
from .checks import Array
from .supremum import power_error


class Scheme:
    """A rational function that stands in for ``lam**-s``.

    It is ``Q(lam) = constant + sum(weights / (reactions + diffusions * lam))``. Each term is
    rescaled so that the larger of its reaction and diffusion is 1. Schemes are immutable, and are
    equal if their type, parameters and coefficients are.

    Parameters
    ----------
    s : float
        The power, with 0 < s <= 1.
    weights : array_like
        The numerators w, of either sign.
    reactions, diffusions : array_like
        The coefficients c and b: non-negative, and in no term both zero.
    constant : float, optional
        The constant C.

    Examples
    --------
    >>> Q = Scheme(1, [1], [0], [1])
    >>> Q(4.0), Q.error(1.0)
    (0.25, 0.0)
    """

    s: float
    weights: Array
    reactions: Array
    diffusions: Array
    constant: float

    def __init__(
        self,
        s: float,
        weights: ArrayLike,
        reactions: ArrayLike,
        diffusions: ArrayLike,
        constant: float = 0.0,
    ) -> None:
        s = checks.power(s, allow_one=True)
        constant = checks.real("constant", constant)
        w = checks.coefficients("weights", weights)
        c = checks.coefficients("reactions", reactions)
        b = checks.coefficients("diffusions", diffusions)
        if not len(w) == len(c) == len(b):
            raise ValueError(
                "weights, reactions and diffusions must have the same length, one number a term, "
                f"not {len(w)}, {len(c)} and {len(b)}."
            )
        for name, values in (("reactions", c), ("diffusions", b)):
            if (values < 0).any():
                raise ValueError(f"{name} must be 0 or more, so that every term is well posed.")
        size = np.maximum(c, b)
        if (size == 0).any():
            raise ValueError("reactions and diffusions are both 0 in a term; remove that term.")
        with np.errstate(over="ignore", under="ignore"):
            # Adding 0 turns -0.0 into 0.0, so that equal schemes have equal bytes.
            w, c, b = w / size + 0.0, c / size + 0.0, b / size + 0.0
        if not np.isfinite(w).all():
            raise ValueError("weights overflow once max(c, b) is scaled to 1; use smaller weights.")
        self.__setstate__(
            {"s": s, "weights": w, "reactions": c, "diffusions": b, "constant": constant}
        )

    @overload
    def __call__(self, lam: float) -> float: ...

    @overload
    def __call__(self, lam: NDArray[Any] | list[Any] | tuple[Any, ...]) -> Array: ...

    def __call__(self, lam: ArrayLike) -> float | Array:
        """Evaluate the scheme at a number or an array of numbers, which may be infinite."""
        points = checks.reals("lam", lam)
        flat = points.ravel()
        varying = self.diffusions > 0
        w, c, b = self.weights[varying], self.reactions[varying], self.diffusions[varying]
        values = np.full(flat.shape, self.constant + self.weights[~varying].sum())
        rows = max(1, 65536 // max(1, len(w)))
        with np.errstate(over="ignore", under="ignore", divide="ignore"):
            for start in range(0, len(flat), rows):
                block = slice(start, start + rows)
                values[block] += (w / (c + b * flat[block, None])).sum(axis=1)
        return values.reshape(points.shape) if points.ndim else float(values[0])

    def error(self, lambda0: float) -> float:
        """Return the supremum of ``|lam**-s - Q(lam)|`` over all ``lam >= lambda0``.

        Parameters
        ----------
        lambda0 : float
            A positive lower bound of the spectrum.

        Returns
        -------
        float
            The supremum up to infinity, exact but for rounding.
        """
        return _error(self, checks.positive("lambda0", lambda0))

    def __len__(self) -> int:
        return len(self.weights)

    def __bool__(self) -> bool:
        # A scheme that is only a constant must not pass for a missing one.
        return True

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: s={self.s}, terms={len(self)}>"

    def _key(self) -> tuple[Any, ...]:
        return tuple(
            (name, value.tobytes() if isinstance(value, np.ndarray) else value)
            for name, value in sorted(vars(self).items())
        )

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Scheme):
            return NotImplemented
        return type(self) is type(other) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            # An array that lives in a bytes object cannot be made writeable again.
            frozen = np.frombuffer(value.tobytes()) if isinstance(value, np.ndarray) else value
            vars(self)[name] = frozen

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(f"Schemes are immutable: make a new one instead of setting {name}.")

    def __delattr__(self, name: str) -> NoReturn:
        raise AttributeError(f"Schemes are immutable: {name} cannot be deleted.")


@lru_cache(maxsize=256)
def _error(Q: Scheme, lambda0: float) -> float:
    return power_error(Q.s, Q.weights, Q.reactions, Q.diffusions, Q.constant, lambda0)
