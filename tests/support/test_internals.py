"""Each test notices a change in something that firefrac uses, but that is not promised to it."""

import gc
import sys
from functools import reduce

import numpy as np
import pytest
import ufl
from firedrake import (
    CheckpointFile,
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    MeshHierarchy,
    NonlinearVariationalProblem,
    NonlinearVariationalSolver,
    SpatialCoordinate,
    Tensor,
    TestFunction,
    TrialFunction,
    assemble,
    ds,
    dx,
)
from firedrake.assemble import BaseFormAssembler
from helpers import ROOT
from mpi4py import MPI
from pyadjoint.block_variable import BlockVariable
from pyop2 import op2
from studies.domains import box

from firefrac import FractionalOperator
from firefrac.meshes.cells import nodal_values
from firefrac.meshes.refinement import refine_mesh
from firefrac.operators.external import PowerNode
from firefrac.support import internals, patches
from firefrac.support.taping import agree_on_copies
from firefrac.support.versions import TESTED_FIREDRAKE


def test_boundary_value_is_the_expression():
    V = FunctionSpace(box(2, 2), "CG", 1)
    value = SpatialCoordinate(V.mesh())[0] ** 2
    bc = DirichletBC(V, value, 1)
    assert internals.boundary_value(bc) is value
    bc.homogenize()
    assert internals.boundary_value(bc) == 0


@pytest.mark.parallel([1, 3])
def test_local_tensors_are_each_cells_integrals():
    mesh = box(1, 2)
    weight = Function(FunctionSpace(mesh, "DG", 0)).assign(3)
    V = FunctionSpace(mesh, "CG", 1)
    form = Constant(4) * weight * TrialFunction(V) * TestFunction(V)
    found = internals.local_tensors(form * dx)
    assert found == pytest.approx(np.tile([[2, 1], [1, 2]], (mesh.cell_set.size, 1, 1)))
    assert mesh.comm.allreduce(internals.local_tensors(form * ds).sum()) == pytest.approx(24)


@pytest.mark.parallel(3)
def test_slate_integrates_over_facets_beside_a_rank_without_cells():
    mesh = box(1, 2)
    internals.ready_for_slate(mesh)
    ends = assemble(Tensor(TestFunction(FunctionSpace(mesh, "DG", 0)) * ds))
    assert mesh.comm.allreduce(ends.dat.data_ro.sum()) == pytest.approx(2)


def test_closure_is_in_fiat_s_order():
    mesh = box(3, 1)
    plex = mesh.topology_dm
    positions = plex.getCoordinatesLocal().array.reshape(-1, 3)
    for row, corners in zip(internals.cell_closure(mesh), nodal_values(mesh.coordinates)):
        np.testing.assert_array_equal(positions[row[:4] - plex.getDepthStratum(0)[0]], corners)
        assert set(plex.getCone(row[4])) == {row[2], row[3]}
        assert row[0] not in plex.getTransitiveClosure(row[10])[0]
        assert set(plex.getCone(row[-1])) == set(row[10:14])


def test_labels():
    mesh = box(2, 2)
    plex = mesh.topology_dm
    names = {plex.getLabelName(i) for i in range(plex.getNumLabels())}
    assert names == {
        *internals.DERIVED_LABELS,
        internals.FACET_LABEL,
        "depth",
        "celltype",
        "marker",
    }
    assert internals.label_values(mesh, internals.FACET_LABEL) == [1, 2, 3, 4]
    assert len(internals.labelled_points(mesh, internals.FACET_LABEL, 1)) == 2 + 3
    assert len(internals.labelled_points(mesh, internals.EXTERIOR_LABEL, 1)) == 8 + 8


@pytest.mark.parametrize("orientation", range(-12, 12))
def test_arrangements(orientation):
    plex = box(3, 1).topology_dm
    before = plex.getTransitiveClosure(0)[0][-4:]
    plex.orientPoint(0, orientation)
    assert (
        plex.getTransitiveClosure(0)[0][-4:].tolist()
        == before[internals.TETRAHEDRON_ARRANGEMENTS[orientation + 12]].tolist()
    )


@pytest.mark.parallel(2)
def test_flags_reach_all_ranks():
    plex = box(2, 4).topology_dm
    flags = internals.share_flags(plex, np.full(plex.getChart()[1], plex.comm.rank == 0))
    assert flags[plex.getPointSF().getGraph()[1]].all()
    assert flags.all() == (plex.comm.rank == 0)


@pytest.mark.parametrize("lost", [False, True])
def test_repeated_assembly_follows_its_constants(lost, monkeypatch):
    module = sys.modules["firedrake.assemble"]
    assert hasattr(module, "get_assembler")
    V, value = FunctionSpace(box(1, 2), "DG", 0), Constant(0)
    with monkeypatch.context() as patch:
        if lost:
            patch.delattr(module, "get_assembler")
        assemble = internals.repeated_assembly(value * TestFunction(V) * dx)
    result = Function(V.dual())
    for number in (2, 6):
        value.assign(number)
        assert assemble(tensor=result).dat.data_ro == pytest.approx([number / 2] * 2)


def test_kernels_are_forgotten_with_their_mesh():
    def kernels_after_a_mesh():
        mesh = box(2, 2)
        internals.forget_kernels_with(mesh)
        assert assemble(1 * dx(mesh)) == pytest.approx(1)
        del mesh
        gc.collect()
        return sum(isinstance(item, op2.GlobalKernel) for item in gc.get_objects())

    counts = [kernels_after_a_mesh() for _ in range(4)]
    assert counts[-1] <= counts[1]


def test_records_of_a_mesh():
    mesh = box(2, 2, reorder=False, distribution_parameters={"partition": False})
    assert internals.distribution_parameters(mesh)["partition"] is False
    assert internals.was_reordered(mesh) is False and not internals.was_loaded(mesh)
    assert internals.coarsest_level(mesh) is mesh
    assert internals.coarsest_level(MeshHierarchy(mesh, 1)[1]) is mesh


@pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning")
def test_private_names_may_go(monkeypatch):
    mesh = box(2, 2)
    bc = DirichletBC(FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)[0], 1)
    monkeypatch.delattr(bc, "_function_arg_update")
    assert internals.boundary_value(bc) is bc.function_arg

    for name in ("_distribution_parameters", "_did_reordering"):
        for holder in (mesh, mesh.topology):
            vars(holder).pop(name, None)
    assert refine_mesh(mesh, np.ones(8, dtype=bool)).cell_set.size == 32

    other = box(2, 2)
    internals.forget_kernels_with(other)
    monkeypatch.delattr(sys.modules["firedrake.assemble"], "_make_global_kernel")
    del other
    gc.collect()


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_plex_from_cells_has_its_points_and_cones_in_order(dim):
    cells, positions = np.array([[2, 0, 1, 3][3 - dim :]]).argsort(), np.eye(dim + 1, dim)
    plex = internals.plex_from_cells(MPI.COMM_SELF, cells, positions)
    np.testing.assert_array_equal(plex.getCoordinatesLocal().array, positions.ravel())
    for vertex, facet in zip(1 + cells[0], plex.getCone(0)[internals.CONE_SLOTS[dim]]):
        assert vertex not in plex.getTransitiveClosure(facet)[0]


def test_a_renamed_mesh_is_saved_beside_its_namesake(folder):
    meshes = box(2, 1), box(2, 2)
    internals.rename(meshes[1], "other", "other_topology")
    with CheckpointFile(str(folder / "two.h5"), "w") as file:
        for mesh in meshes:
            file.save_mesh(mesh)
    with CheckpointFile(str(folder / "two.h5"), "r") as file:
        assert internals.names(loaded := file.load_mesh("other")) == ("other", "other_topology")
    assert loaded.num_cells() == 8 and internals.migration(loaded) is None


def test_a_part_of_a_mixed_function_knows_the_whole():
    V = FunctionSpace(box(1, 2), "CG", 1)
    mixed = Function(V * V)
    assert internals.whole_of(mixed.sub(1)) is mixed and internals.whole_of(mixed) is mixed


def test_the_running_problem_is_that_of_the_solver_at_work():
    V, seen = FunctionSpace(box(1, 2), "CG", 1), []
    u, bc = Function(V), DirichletBC(V, 0, 1)
    NonlinearVariationalSolver(
        NonlinearVariationalProblem((u - 1) * TestFunction(V) * dx, u, bc),
        pre_function_callback=lambda _: seen.append(internals.running_problem(V)),
    ).solve()
    assert seen[0] == (u, [bc]) and internals.running_problem(V) is None


def test_the_tested_firedrake_is_the_one_that_is_built_and_documented():
    for name in ("scripts/environment.sh", "docs/install.rst", "setup.cfg"):
        assert TESTED_FIREDRAKE in (ROOT / name).read_text()


def lacking():
    return pytest.raises(NotImplementedError, match=f"{TESTED_FIREDRAKE}.*This is Firedrake 20")


def test_a_feature_without_its_private_name_says_so(monkeypatch):
    mesh = box(2, 2)
    V, x = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)[0]
    bc, function, setter = DirichletBC(V, x, 1), Function(V), DirichletBC.function_arg.fset
    del bc._original_arg, function._ad_floating_active, mesh.topology.sfBC
    for use, argument in (
        (internals.boundary_value, bc),
        (internals.whole_of, function),
        (internals.migration, mesh),
        (internals.cell_closure, object()),
    ):
        with lacking():
            use(argument)

    def without_update(self, value):
        setter(self, value)
        del self._function_arg_update

    monkeypatch.setattr(
        DirichletBC, "function_arg", DirichletBC.function_arg.setter(without_update)
    )
    with lacking():
        internals.boundary_value(DirichletBC(V, x, 1))
    monkeypatch.setattr(sys.modules["firedrake.dmhooks"], "get_appctx", lambda dm: object())
    with lacking():
        internals.running_problem(V)
    monkeypatch.setattr(internals.ctypes, "CDLL", lambda path: object())
    with lacking():
        internals.plex_from_cells(MPI.COMM_SELF, np.array([[0, 1]]), np.eye(2, 1))
    monkeypatch.delattr(BlockVariable, "will_add_as_dependency")
    with lacking():
        agree_on_copies.__wrapped__()


@pytest.mark.parametrize(
    "module, path",
    [
        ("firedrake.assemble", "BaseFormAssembler"),
        ("firedrake.assemble", "BaseFormAssembler.base_form_assembly_visitor"),
        ("firedrake.assemble", "BaseFormAssembler.allocate"),
        ("firedrake.assemble", "BaseFormAssembler.base_form_operands"),
        ("ufl.algorithms.apply_derivatives", "BaseFormOperatorDerivativeRuleset"),
        ("ufl.algorithms.apply_derivatives", "GateauxDerivativeRuleset.process"),
        ("ufl.algorithms.apply_derivatives", "GradRuleset.process"),
        ("ufl.algorithms.apply_derivatives", "VariableRuleset.process"),
        ("ufl.algorithms.formtransformations", "PartExtracter"),
    ],
)
def test_without_a_patch_point_nothing_is_patched(module, path, monkeypatch):
    V = FunctionSpace(box(1, 2), "CG", 1)
    operator, assembler = FractionalOperator(V, 0.5, reaction=1), BaseFormAssembler
    monkeypatch.setattr(patches, "_teach_firedrake", patches._teach_firedrake.__wrapped__)
    *holder, name = path.split(".")
    monkeypatch.delattr(reduce(getattr, holder, sys.modules[module]), name)
    before = dict(vars(assembler))
    with lacking():
        operator(Function(V))
    assert dict(vars(assembler)) == before


def test_an_assembler_of_another_signature_is_not_patched(monkeypatch):
    monkeypatch.setattr(BaseFormAssembler, "base_form_assembly_visitor", lambda self, expr: None)
    with lacking():
        patches._teach_firedrake.__wrapped__(PowerNode, None, None)


@pytest.mark.parametrize("name", ["_mat_type", "_diagonal", "_form"])
def test_the_patched_assembler_needs_its_private_names_for_the_operator_alone(name):
    V = FunctionSpace(box(1, 2), "CG", 1)
    u = Function(V).assign(1)
    form = FractionalOperator(V, 0.5, reaction=1)(u) * dx
    assembler = BaseFormAssembler(form)
    delattr(assembler, name)
    with lacking():
        assembler.base_form_assembly_visitor(form, None, ())
    assert assembler.base_form_assembly_visitor(u * dx, None, ()) == pytest.approx(1)


@pytest.mark.parametrize("name", ["_w", "_v", "_variable"])
def test_derivatives_without_their_private_names(name):
    V = FunctionSpace(box(1, 2), "CG", 1)
    u = Function(V)
    node = FractionalOperator(V, 0.5, reaction=1)(u)
    arguments = ufl.classes.ExprList(u), ufl.classes.ExprList(u), ufl.classes.ExprMapping()
    rulesets = sys.modules["ufl.algorithms.apply_derivatives"]
    rules = {
        "_w": rulesets.GateauxDerivativeRuleset(*arguments),
        "_v": rulesets.BaseFormOperatorDerivativeRuleset(*arguments, node),
        "_variable": rulesets.VariableRuleset(ufl.variable(Constant(1))),
    }[name]
    if name == "_variable":
        node = node.of(Constant(2))
    delattr(rules, name)
    with lacking():
        rules(node)
