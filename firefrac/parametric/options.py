"""The argument ``solver_parameters``."""

import pkgutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from firedrake import ConvergenceError, PCBase
from petsc4py import PETSc
from petsctools import OptionsManager, flatten_parameters

#: The prefix of the parametric solver's options on the command line.
PREFIX = "firefrac_"

_UNKNOWN_TYPE, _WRONG_ARGUMENT, _OUT_OF_RANGE, _UNSUPPORTED, _PYTHON = 86, 62, 63, 56, 101

#: The preconditioners that hand Firedrake's mesh and forms on to those within them.
_GEOMETRIC = ("python", "mg", "ksp", "composite")


class Options:
    """The user's PETSc options, with defaults beneath them.

    Attributes
    ----------
    given
        Those of ``solver_parameters`` and of the command line.
    needs_forms
        Whether a preconditioner needs Firedrake's mesh and forms.
    """

    def __init__(self, parameters: Mapping[str, Any] | None, prefix: str = PREFIX) -> None:
        if not isinstance(parameters, Mapping | None):
            raise TypeError('solver_parameters must be a dictionary such as {"pc_type": "lu"}.')
        self.prefix = prefix
        self._manager = OptionsManager(flatten_parameters(dict(parameters or {})), prefix)
        self.given = self._manager.parameters
        if self.given.get("mat_type") == "matfree":
            raise NotImplementedError(
                "solver_parameters asks for mat_type matfree, but all terms share assembled "
                "matrices: leave mat_type out."
            )
        self.defaults: dict[str, Any] = {"ksp_type": "cg", "pc_type": "gamg"}
        self.needs_forms = self._check_geometric()

    def _check_geometric(self) -> bool:
        """Return whether a preconditioner needs the mesh and forms. Raise if it would lack them."""
        kinds = {
            k.removesuffix("pc_type"): self[k]
            for k in ("pc_type", *self.given)
            if k.endswith("pc_type")
        }
        needy = [
            place
            for place, kind in kinds.items()
            if kind in ("mg", "patch") or (kind == "python" and self._is_firedrake_s(place))
        ]
        for place in needy:
            for outer, kind in kinds.items():
                if place != outer and place.startswith(outer) and kind not in _GEOMETRIC:
                    raise NotImplementedError(
                        f"solver_parameters sets {place}pc_type to one that needs the mesh, within "
                        f"{kind}, which has only matrices: set it as pc_type itself."
                    )
        return bool(needy)

    def _is_firedrake_s(self, place: str) -> bool:
        name = self.given.get(f"{place}pc_python_type")
        try:
            kind = pkgutil.resolve_name(name)
        except (ValueError, TypeError, ImportError, AttributeError):
            if isinstance(name, str) and (":" in name or "." not in name):
                return False  # PETSc has further ways to name a class
            raise ValueError(
                f"solver_parameters must give {place}pc_python_type as the name of a class, such "
                f'as "firedrake.ASMStarPC", not {name!r}.'
            ) from None
        return isinstance(kind, type) and issubclass(kind, PCBase)

    @property
    def needs_hierarchy(self) -> bool:
        """Whether they ask for geometric multigrid, other than over the degree."""
        over_degree = ("pmg_", "gt_")
        return any(
            key.endswith("pc_type")
            and kind == "mg"
            and not key.removesuffix("pc_type").endswith(over_degree)
            for key, kind in self.given.items()
        )

    def __getitem__(self, key: str) -> Any:
        return self.given.get(key, self.defaults.get(key))

    @property
    def sets_accuracy(self) -> bool:
        """Whether the user, and not firefrac, decides when a solve is finished."""
        return any(key in self.given for key in ("ksp_rtol", "ksp_atol", "ksp_norm_type"))

    @contextmanager
    def inserted(self) -> Iterator[None]:
        """Put the options in PETSc's database for a while."""
        database = PETSc.Options(self.prefix)
        # Defaults go past the manager, which would report those left unused as the user's.
        defaults = {key: value for key, value in self.defaults.items() if key not in self.given}
        try:
            for key, value in defaults.items():
                database[key] = value
            with self._translating_errors(), self._manager.inserted_options():
                yield
        finally:
            for key in defaults:
                del database[key]

    @contextmanager
    def _translating_errors(self) -> Iterator[None]:
        """Raise PETSc's complaints about the options, and errors in callbacks, as what they are."""
        try:
            yield
        except PETSc.Error as error:
            cause = error.__cause__ or error.__context__
            if error.ierr == _PYTHON and cause is not None:
                raise cause from None  # from a callback, such as an interrupt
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
