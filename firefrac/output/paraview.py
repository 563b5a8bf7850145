"""Files for ParaView.

Firedrake's ``VTKFile`` puts names into its XML as they are, and as ASCII. So it writes under a
plain name here, and the files get their own names afterwards.
"""

import re
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from xml.etree import ElementTree
from xml.sax.saxutils import escape

from firedrake import Function, VTKFile
from mpi4py import MPI

from ..support.parallel import raising_together

_PLAIN = "draft"
#: The attribute that names another file, in each kind of file that has any.
_LINKS = {".pvd": "file", ".pvtu": "Source"}
#: Control characters, and bytes that are not text, have no place in XML even when escaped.
_NOT_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def _with_escaped_name(function: Function) -> Function:
    name = escape(function.name(), {'"': "&quot;"}).encode("ascii", "xmlcharrefreplace").decode()
    return Function(function.function_space(), val=function.dat, name=name)


def _move(draft: Path, path: Path, stem: str) -> None:
    """Move a file, and all that it points at, with ``stem`` in place of the plain name."""
    if draft.suffix in _LINKS:
        tree, link = ElementTree.parse(draft), _LINKS[draft.suffix]
        for element in tree.iterfind(f".//*[@{link}]"):
            old = element.attrib[link]
            element.set(link, new := old.replace(_PLAIN, stem))
            _move(draft.parent / old, path.parent / new, stem)
        tree.write(path, encoding="utf-8", xml_declaration=True)
    else:
        draft.replace(path)


def write(path: Path, functions: Sequence[Function], world: MPI.Comm) -> None:
    """Write functions of one mesh to a ``.pvd`` file, and its pieces to a folder of its stem.

    Parameters
    ----------
    path
        The file.
    functions
        What to write, each under its name.
    world
        All ranks that make this call. Of an ensemble's members, the first writes.
    """
    if path.suffix != ".pvd":
        raise ValueError(f"path must end in .pvd, as {path.with_suffix('.pvd')} does.")
    if _NOT_XML.search(path.name):
        raise ValueError(f"path has a character that XML cannot hold: rename {path.name!r}.")
    comm, pieces, folder = functions[0].comm, path.with_suffix(""), ""
    with ExitStack() as stack:
        with raising_together(world):
            if world.rank == 0:
                pieces.mkdir(parents=True, exist_ok=True)
                folder = stack.enter_context(tempfile.TemporaryDirectory(dir=pieces.absolute()))
        draft = Path(world.bcast(folder)) / f"{_PLAIN}.pvd"
        with raising_together(world):
            if comm.bcast(world.rank) == 0:
                VTKFile(str(draft), comm=comm).write(*map(_with_escaped_name, functions))
        with raising_together(world):
            if world.rank == 0:
                _move(draft, path, path.stem)
                stack.close()  # before the other ranks go on, and look at the folder
