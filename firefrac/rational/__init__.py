"""Rational functions that stand in for fractional powers. They know no mesh and no Firedrake."""

from .bp import BP
from .bura import BURA
from .checks import AccuracyError
from .relative import relative_scheme
from .scheme import Scheme

__all__ = ["BP", "BURA", "AccuracyError", "Scheme", "relative_scheme"]
