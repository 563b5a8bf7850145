"""Spectral fractional PDEs in Firedrake, solved to a tolerance.

The names in ``__all__`` are the public interface. Modules are not part of it.
"""

from .adaptivity.checkpoint import load
from .adaptivity.loop import adapt
from .adaptivity.marking import mark, refine
from .estimators import BankWeiser, Enriched
from .matern.field import MaternField
from .matern.fitting import fit_matern
from .matern.posterior import Posterior
from .meshes.cells import piecewise
from .operators.fractional import FractionalOperator
from .operators.preconditioner import FractionalPC
from .output import plot
from .problem.problem import FractionalProblem
from .proofs.bounds import bounds
from .proofs.guaranteed import Guaranteed
from .rational import BP, BURA, AccuracyError, Scheme
from .solving.solution import History, Record, Solution
from .solving.solver import solve
from .solving.terms import Term, terms
from .support.reporting import AccuracyWarning

__version__ = "0.2.0"

__all__ = [
    "BP",
    "BURA",
    "AccuracyError",
    "AccuracyWarning",
    "BankWeiser",
    "Enriched",
    "FractionalOperator",
    "FractionalPC",
    "FractionalProblem",
    "Guaranteed",
    "History",
    "MaternField",
    "Posterior",
    "Record",
    "Scheme",
    "Solution",
    "Term",
    "adapt",
    "bounds",
    "fit_matern",
    "load",
    "mark",
    "piecewise",
    "plot",
    "refine",
    "solve",
    "terms",
]
