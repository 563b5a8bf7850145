"""Who frees PETSc's objects, and when.

In parallel, freeing one is collective, so PETSc only sets aside what Python collects. Each object
therefore has one :class:`Owner`, which frees it when all ranks close the owner together.
"""

from typing import Self, TypeVar

from petsc4py import PETSc

T = TypeVar("T", bound="Owner | PETSc.Object")


class Owner:
    """Holds PETSc objects and other owners until it is closed. It is a context manager."""

    def __init__(self) -> None:
        self._owned: list[Owner | PETSc.Object] = []

    def own(self, item: T) -> T:
        """Take charge of a PETSc object or another owner, and return it."""
        self._owned.append(item)
        return item

    def release(self, item: "Owner | PETSc.Object") -> None:
        """Free one item now. All ranks call this together."""
        self._owned = [other for other in self._owned if other is not item]
        if isinstance(item, Owner):
            item.close()
        else:
            item.destroy()

    def close(self) -> None:
        """Free all items, the newest first. All ranks call this together."""
        while self._owned:
            self.release(self._owned[-1])

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()
