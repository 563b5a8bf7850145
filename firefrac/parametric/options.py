"""The argument ``solver_parameters``."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from firedrake import ConvergenceError
from petsc4py import PETSc
from petsctools import OptionsManager, flatten_parameters

#: The prefix of the parametric solver's options on the command line.
PREFIX = "firefrac_"

_UNKNOWN_TYPE, _WRONG_ARGUMENT, _OUT_OF_RANGE, _UNSUPPORTED = 86, 62, 63, 56


class Options:
    """The user's PETSc options, with defaults beneath them."""

    def __init__(self, parameters: Mapping[str, Any] | None, prefix: str = PREFIX) -> None:
        if not isinstance(parameters, Mapping | None):
            raise TypeError('solver_parameters must be a dictionary such as {"pc_type": "lu"}.')
        self.prefix = prefix
        self.given = OptionsManager(flatten_parameters(dict(parameters or {})), prefix).parameters
        if self.given.get("mat_type") == "matfree":
            raise NotImplementedError(
                "solver_parameters asks for mat_type matfree, but all terms share assembled "
                "matrices: leave mat_type out."
            )
        self.defaults: dict[str, Any] = {"ksp_type": "cg", "pc_type": "gamg"}

    def __getitem__(self, key: str) -> Any:
        return self.given.get(key, self.defaults.get(key))

    @property
    def sets_accuracy(self) -> bool:
        """Whether the user, and not firefrac, decides when a solve is finished."""
        return any(key in self.given for key in ("ksp_rtol", "ksp_atol", "ksp_norm_type"))

    @contextmanager
    def inserted(self, without: tuple[str, ...] = ()) -> Iterator[None]:
        """Put the options in PETSc's database for a while."""
        options = {k: v for k, v in (self.defaults | self.given).items() if k not in without}
        try:
            with OptionsManager(options, self.prefix).inserted_options():
                yield
        except PETSc.Error as error:
            if error.ierr in (_UNKNOWN_TYPE, _WRONG_ARGUMENT, _OUT_OF_RANGE, _UNSUPPORTED):
                raise ValueError(
                    f"PETSc refuses solver_parameters={self.given}: {error}"
                ) from error
            raise

    def create_ksp(self, comm: Any) -> PETSc.KSP:
        """Return a KSP that will read these options."""
        ksp = PETSc.KSP().create(comm=comm)
        ksp.setOptionsPrefix(self.prefix)
        return ksp


def require_convergence(ksp: PETSc.KSP) -> None:
    """Raise unless the last solve succeeded."""
    if (code := ksp.getConvergedReason()) < 0:
        reason = next(k for k, v in vars(PETSc.KSP.ConvergedReason).items() if v == code)
        raise ConvergenceError(
            f"A parametric problem failed with {reason} after {ksp.getIterationNumber()} "
            'iterations. Try other solver_parameters, such as {"pc_type": "cholesky"}.'
        )
