"""The error for a name that another version of Firedrake, UFL or PETSc no longer has."""

from contextlib import suppress
from importlib import import_module, metadata
from operator import attrgetter
from typing import Any

#: The Firedrake that the tests run on. ``scripts/environment.sh`` builds the same one.
TESTED_FIREDRAKE = "2026.10.0"


def _installed(package: str) -> str:
    with suppress(metadata.PackageNotFoundError):
        return metadata.version(package)
    return "of unknown version"


def unsupported(feature: str, name: str) -> NotImplementedError:
    """Return the error for a feature that rests on a name which is gone or has changed."""
    return NotImplementedError(
        f"{feature} needs {name} as it is in Firedrake {TESTED_FIREDRAKE}, with which firefrac "
        f"{import_module('firefrac').__version__} is tested. This is Firedrake "
        f"{_installed('firedrake')}, with UFL {_installed('fenics-ufl')} and petsc4py "
        f"{_installed('petsc4py')}: install the tested version, or a newer firefrac."
    )


def required(holder: Any, path: str, feature: str) -> Any:
    """Return what an object, or the module of a name, holds under a dotted path, or raise."""
    try:
        return attrgetter(path)(import_module(holder) if isinstance(holder, str) else holder)
    except (ImportError, AttributeError) as error:
        owner = holder if isinstance(holder, str) else type(holder).__name__
        raise unsupported(feature, f"{getattr(holder, '__name__', owner)}.{path}") from error
