"""Checking that a file holds nothing that Firedrake would run when it reads it.

``CheckpointFile`` passes the descriptions of elements to ``eval``, and its tables of names to
``pickle.loads``. Here each is parsed without being run, and compared with what firefrac writes.
"""

import ast
import pickletools
from collections.abc import Callable
from typing import Any

import h5py
import numpy as np

_ELEMENTS = {"FiniteElement", "VectorElement", "BrokenElement"}
_CELLS = {"interval", "triangle", "tetrahedron"}
#: What a pickle of a dictionary of strings consists of. None of it names or calls anything.
_OPCODES = {
    *"PROTO FRAME STOP MARK EMPTY_DICT SETITEM SETITEMS SHORT_BINUNICODE BINUNICODE".split(),
    *"MEMOIZE BINPUT LONG_BINPUT BINGET LONG_BINGET".split(),
}


def _describes_element(node: ast.expr) -> bool:
    if isinstance(node, ast.Call):
        parts = [*node.args, *(keyword.value for keyword in node.keywords)]
        is_known = isinstance(node.func, ast.Name) and node.func.id in _ELEMENTS
        return is_known and all(map(_describes_element, parts))
    return isinstance(node, ast.Constant) or (isinstance(node, ast.Name) and node.id in _CELLS)


def _is_element(value: Any) -> bool:
    try:
        tree = ast.parse(value, mode="eval").body if isinstance(value, str) else None
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return False
    return isinstance(tree, ast.Call) and _describes_element(tree)


def _is_table(value: Any) -> bool:
    try:
        return isinstance(value, np.void) and all(
            opcode.name in _OPCODES for opcode, _, _ in pickletools.genops(value.tobytes())
        )
    except ValueError:
        return False


def _is_name(value: Any) -> bool:
    return isinstance(value, str)


#: All of Firedrake's own attributes that a checkpoint may have, each with its test.
_ATTRIBUTES: dict[str, Callable[[Any], bool]] = {
    "firedrake_coordinate_element_repr": _is_element,
    "firedrake_ufl_element_repr": _is_element,
    "firedrake_mesh_name_topology_name_map": _is_table,
    "firedrake_function_name_function_space_name_map": _is_table,
    "firedrake_coordinates": _is_name,
    "firedrake_vec": _is_name,
    "firedrake_embedded_function": _is_name,
    "firedrake_immersed_cell_orientations": _is_name,
}


def foreign_part(file: h5py.File) -> str | None:
    """Return the name of a part of a file that firefrac would not have written, if it has one."""

    def check(name: str, link: Any) -> str | None:
        if not isinstance(link, h5py.HardLink):  # another could lead to a file that is not checked
            return name
        item = file[name]
        if isinstance(item, h5py.Dataset) and (item.external or item.is_virtual):
            return name
        for key in (key for key in item.attrs if key.startswith("firedrake")):
            if key not in _ATTRIBUTES or not _ATTRIBUTES[key](item.attrs[key]):
                return f"{name}: {key}"
        return None

    return check("/", h5py.HardLink()) or file.visititems_links(check)
