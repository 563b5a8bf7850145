"""Every use of a name that Firedrake, PyOP2 or PETSc does not promise to keep.

Each function has a test in ``tests/support/test_internals.py`` that notices a change. Private
names are looked up when they are used. Where one is gone, a slower way stands in if it gives the
same result. Otherwise the feature raises an error that names the versions. ``patches.py`` has what
``operator(u)`` changes in those libraries.
"""

import ctypes
import weakref
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from importlib import import_module
from operator import attrgetter
from typing import Any

import numpy as np
from firedrake import Constant, DirichletBC, Function, MeshGeometry, Tensor, assemble
from mpi4py import MPI
from mpi4py.util.dtlib import from_numpy_dtype
from petsc4py import PETSc
from pyop2 import op2

from .parallel import before
from .versions import required

FACET_LABEL = "Face Sets"
CELL_LABEL = "Cell Sets"
EXTERIOR_LABEL = "exterior_facets"
#: Labels that ``Mesh`` makes anew, and that are stale on a refined DMPlex.
DERIVED_LABELS = ("pyop2_core", "pyop2_owned", "pyop2_ghost", "interior_facets", EXTERIOR_LABEL)

#: The logger on which PyOP2 says, at the level ``INFO``, that the C compiler starts and is done.
COMPILER_LOGGER = "pyop2"
COMPILER_STARTS, COMPILER_ENDS = "Compiling wrapper...", "Compiling wrapper...done"

#: ``orientPoint(cell, o)`` puts a tetrahedron's vertices in the order in row ``o + 12``.
TETRAHEDRON_ARRANGEMENTS = np.array(
    [
        [int(vertex) for vertex in order]
        for order in (
            "2310 3120 1230 3201 2031 0321 0132 1302 3012 1023 0213 2103 "
            "0123 1203 2013 1032 0312 3102 2301 3021 0231 3210 2130 1320"
        ).split()
    ]
)
#: Where in a new cell's cone the facet opposite to each vertex is, by dimension.
CONE_SLOTS = {1: np.array([1, 0]), 2: np.array([1, 2, 0]), 3: np.array([3, 2, 1, 0])}


def _find(module: str, name: str) -> Any:
    """Return what a module holds under a name, or ``None`` if either is gone."""
    try:
        return getattr(import_module(module), name, None)
    except ImportError:
        return None


def given_value(bc: DirichletBC) -> Any:
    """Return the very object that ``bc`` was given."""
    return required(bc, "_original_arg", "Reading a DirichletBC")


def boundary_value(bc: DirichletBC) -> Any:
    """Return the value of ``bc`` as the user gave it, before Firedrake interpolated it."""
    value, path = bc.function_arg, "_function_arg_update.func.__self__.operand"
    if not isinstance(value, Function) or value is given_value(bc):
        return value
    with suppress(AttributeError):  # only an expression has an update, which interpolates it
        return attrgetter(path)(bc)
    # The user has set a Function, unless a new condition hides its expression too.
    expression = Constant(np.zeros(value.ufl_shape))
    probe = DirichletBC(bc.function_space(), expression, bc.sub_domain)
    required(probe, path, "An expression as a Dirichlet value")
    return value


def distribution_parameters(mesh: MeshGeometry) -> dict[str, Any]:
    """Return the ``distribution_parameters`` that a mesh has on record, if any."""
    return dict(getattr(mesh, "_distribution_parameters", {}))


def was_reordered(mesh: MeshGeometry) -> bool | None:
    """Return the ``reorder`` that a mesh has on record, if any."""
    return getattr(mesh, "_did_reordering", None)


def was_loaded(mesh: MeshGeometry) -> bool:
    """Return whether a mesh comes from a ``CheckpointFile``."""
    return getattr(mesh, "sfXB", None) is not None


def names(mesh: MeshGeometry) -> tuple[str, str]:
    """Return the names under which a ``CheckpointFile`` keeps a mesh and its topology."""
    return mesh.name, mesh.topology.name


def rename(mesh: MeshGeometry, name: str, topology: str) -> None:
    """Set those names."""
    mesh.name, mesh.topology.name = name, topology
    mesh.topology_dm.setName(topology)


def coarsest_level(mesh: MeshGeometry) -> MeshGeometry:
    """Return the first mesh of the ``MeshHierarchy`` that a mesh is in, or else the mesh."""
    get_level = _find("firedrake.mg.utils", "get_level")
    hierarchy = get_level(mesh)[0] if get_level else None
    return mesh if hierarchy is None else hierarchy[0]


def cell_closure(mesh: MeshGeometry) -> np.ndarray:
    """Return each local cell's DMPlex points: vertices, edges, faces, itself, in FIAT's order."""
    return required(mesh, "cell_closure", "Reading a mesh's cells")


def ready_for_slate(mesh: MeshGeometry) -> None:
    """Let Slate integrate over facets. Firedrake would raise on a rank without cells, alone."""
    topology = mesh.topology
    if not mesh.cell_set.total_size and "cell_to_facets" not in vars(topology):
        flags = op2.DataSet(mesh.cell_set, (mesh.ufl_cell().num_facets, 2))
        topology.cell_to_facets = op2.Dat(flags, dtype=np.int8)


def local_tensors(form: Any) -> np.ndarray:
    """Return ``matrices[owned cell]`` of a bilinear form, as Slate's ``Tensor`` evaluates them.

    Assembling them would first build a sparsity, which takes several times as long.
    """
    tensor = Tensor(form)
    mesh = tensor.ufl_domain()
    compiled = required("firedrake.slate.slac", "compile_expression", "A proof")
    info, result = compiled(tensor)[0].kinfo, op2.Dat(mesh.cell_set**tensor.shape)
    needed, coefficients = info.active_domain_numbers, tensor.coefficients()
    fields = [mesh.coordinates for _ in needed.coordinates]
    fields += [coefficients[i].subfunctions[j] for i, js in info.coefficient_numbers for j in js]
    arguments = [field.dat(op2.READ, field.cell_node_map()) for field in fields]
    arguments += [tensor.constants()[i].dat(op2.READ) for i in info.constant_numbers]
    if info.needs_cell_facets:
        ready_for_slate(mesh)
        arguments.append(mesh.cell_to_facets(op2.READ))
    op2.par_loop(info.kernel, mesh.cell_set, result(op2.INC), *arguments)
    return result.data_ro.reshape(-1, *tensor.shape)


def labelled_points(mesh: MeshGeometry, label: str, value: int) -> np.ndarray:
    """Return the local DMPlex points that carry a value. Facet labels include closures."""
    plex = mesh.topology_dm
    if not plex.hasLabel(label) or not plex.getStratumSize(label, value):
        return np.empty(0, dtype=PETSc.IntType)
    return plex.getStratumIS(label, value).indices


def label_values(mesh: MeshGeometry, label: str) -> list[int]:
    """Return the values that a DMPlex label takes on any rank."""
    plex = mesh.topology_dm
    values = plex.getLabelIdIS(label).indices.tolist() if plex.hasLabel(label) else []
    used = [value for value in values if plex.getStratumSize(label, value)]
    return sorted(set().union(*mesh.comm.allgather(used)))


def share(plex: PETSc.DMPlex, values: np.ndarray, operation: MPI.Op) -> np.ndarray:
    """Return a number for each DMPlex point, combined over the ranks that hold the point."""
    if plex.comm.size == 1:
        return values
    forest, roots = plex.getPointSF(), values.astype(float)
    leaves = roots.copy()
    forest.reduceBegin(MPI.DOUBLE, leaves, roots, operation)
    forest.reduceEnd(MPI.DOUBLE, leaves, roots, operation)
    leaves = roots.copy()
    forest.bcastBegin(MPI.DOUBLE, roots, leaves, MPI.REPLACE)
    forest.bcastEnd(MPI.DOUBLE, roots, leaves, MPI.REPLACE)
    return leaves


def share_flags(plex: PETSc.DMPlex, flags: np.ndarray) -> np.ndarray:
    """Return a flag for each DMPlex point, set wherever any rank has set it."""
    return share(plex, flags, MPI.MAX).astype(bool, copy=False)


def global_points(mesh: MeshGeometry) -> np.ndarray:
    """Return a number for each DMPlex point, which is the same on all ranks that hold it."""
    size = mesh.topology_dm.getChart()[1]
    numbers = before(mesh.comm, size) + np.arange(size)
    return share(mesh.topology_dm, numbers, MPI.MAX).astype(np.int64)


def migration(mesh: MeshGeometry) -> PETSc.SF | None:
    """Return the star forest by which ``Mesh`` moved its DMPlex's points, if it did."""
    return required(mesh.topology, "sfBC", "Refinement")


def plex_from_cells(comm: MPI.Comm, cells: np.ndarray, positions: np.ndarray) -> PETSc.DMPlex:
    """Return the DMPlex of all ranks' simplices, given by the global numbers of their vertices.

    Each rank gives the positions of a run of those numbers. Its first points are its cells, and the
    next their vertices, by rising number. petsc4py has only the serial form of this function.
    """
    cells, positions = np.ascontiguousarray(cells, PETSc.IntType), np.ascontiguousarray(positions)
    plex, library = PETSc.DMPlex().create(comm=comm), ctypes.CDLL(PETSc.__file__)
    plex.setDimension(cells.shape[1] - 1)
    integer, address = np.ctypeslib.as_ctypes_type(PETSc.IntType), ctypes.c_void_p
    sizes = len(cells), len(positions), comm.allreduce(len(positions)), cells.shape[1]
    forest = address()

    def call(name: str, *arguments: Any) -> None:
        if code := required(library, name, "Cutting layers")(*arguments):
            raise PETSc.Error(code)

    call(
        "DMPlexBuildFromCellListParallel",
        address(plex.handle),
        *map(integer, sizes),
        address(cells.ctypes.data),
        ctypes.byref(forest),
        None,
    )
    plex.interpolate()
    call(
        "DMPlexBuildCoordinatesFromCellListParallel",
        address(plex.handle),
        integer(positions.shape[1]),
        forest,
        address(positions.ctypes.data),
    )
    call("PetscSFDestroy", ctypes.byref(forest))
    return plex


def renumbered(plex: PETSc.DMPlex, numbers: np.ndarray) -> PETSc.DMPlex:
    """Return a deep copy in which point ``p`` is ``numbers[p]``, here and for the other ranks."""
    copy = plex.permute(PETSc.IS().createGeneral(numbers, comm=PETSc.COMM_SELF))
    if plex.comm.size > 1:  # PETSc leaves the star forest out
        forest, unit = plex.getPointSF(), from_numpy_dtype(numbers.dtype)
        owners = numbers.copy()
        forest.bcastBegin(unit, numbers, owners, MPI.REPLACE)
        forest.bcastEnd(unit, numbers, owners, MPI.REPLACE)
        _, leaves, roots = forest.getGraph()
        order = np.argsort(numbers[leaves])
        roots = np.column_stack([roots.reshape(-1, 2)[:, 0], owners[leaves]])[order]
        copy.getPointSF().setGraph(len(numbers), numbers[leaves][order], roots)
    return copy


_watched_meshes: set[int] = set()


def forget_kernels_with(mesh: MeshGeometry) -> None:
    """Drop a mesh's entries from Firedrake's cache of kernels when it goes. Nothing else does."""
    if mesh.ufl_id() not in _watched_meshes:
        _watched_meshes.add(mesh.ufl_id())
        weakref.finalize(mesh, _forget_kernels, mesh.ufl_id()).atexit = False


def _forget_kernels(mesh_id: int) -> None:
    _watched_meshes.discard(mesh_id)
    kernels = getattr(_find("firedrake.assemble", "_make_global_kernel"), "cache", {})
    for key in list(kernels):
        if isinstance(key, tuple) and key[:1] == (mesh_id,):
            kernels.pop(key, None)


def repeated_assembly(form: Any) -> Callable[..., Any]:
    """Return ``assemble(form, tensor=...)`` with the symbolic work done once."""
    get_assembler = _find("firedrake.assemble", "get_assembler")
    return get_assembler(form).assemble if get_assembler else partial(assemble, form)


def whole_of(function: Function) -> Any:
    """Return what a tape writes to when a Function changes: the mixed one that it is part of."""
    if required(function, "_ad_floating_active", "A taped operator"):
        return required(function, "_ad_args", "A taped operator")[0]
    return function


def form_cache(form: Any) -> dict[Any, Any]:
    """Return a dictionary that lives as long as a form, or else a new one."""
    return getattr(form, "_cache", {})


def running_problem(V: Any) -> tuple[Function, list[DirichletBC]] | None:
    """Return the unknown and the conditions of the solver that is at work on a space, if any."""
    if (solver := required("firedrake.dmhooks", "get_appctx", "operator(u)")(V.dm)) is None:
        return None
    conditions = required(solver, "_problem.dirichlet_bcs", "operator(u)")
    return required(solver, "_problem.u_restrict", "operator(u)"), list(conditions())
