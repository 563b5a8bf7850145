"""A cell's shape as the places of its Lagrange nodes, in arrays ``nodal[cell, node, axis]``.

Such arrays serve all meshes alike: straight or curved, planar or a surface, periodic or not.
"""

from functools import cache
from typing import Any

import FIAT
import numpy as np
from finat.element_factory import create_element
from finat.ufl import FiniteElement, VectorElement
from firedrake import Function, FunctionSpace, Mesh, MeshGeometry
from pyop2 import op2

from . import reference
from .cells import nodal_values


@cache
def element(dim: int, degree: int) -> FiniteElement:
    """Return the continuous Lagrange element. Above degree 1, its vertices do not come first."""
    return FiniteElement("CG", reference.broken_element(dim, 0).cell, degree)


@cache
def node_points(of: FiniteElement) -> np.ndarray:
    """Return an element's nodes in the reference cell."""
    nodes = create_element(of).fiat_equivalent.dual_basis()
    return np.array([next(iter(node.get_point_dict())) for node in nodes])


@cache
def entities(dim: int) -> np.ndarray:
    """Return ``flags[entity, vertex]`` of a cell's vertices, edges, faces and itself, in turn."""
    topology = FIAT.ufc_simplex(dim).get_topology()
    spans = [span for level in topology.values() for span in level.values()]
    return np.array([np.isin(np.arange(dim + 1), span) for span in spans])


@cache
def node_entities(dim: int, degree: int) -> np.ndarray:
    """Return two rows: the entity of each node of :func:`element`, and its place in that."""
    dofs = create_element(element(dim, degree)).entity_dofs()
    lists = [dofs[level][entity] for level in sorted(dofs) for entity in sorted(dofs[level])]
    found = {node: (i, j) for i, nodes in enumerate(lists) for j, node in enumerate(nodes)}
    return np.transpose([found[node] for node in sorted(found)])


@cache
def _conversion(source: FiniteElement, target: FiniteElement) -> np.ndarray:
    """Return the matrix that interpolates, and copies exactly where two nodes coincide."""
    table = reference.tabulate(source, node_points(target))
    return np.where(abs(table - table.round()) < 1e-13, table.round(), table)


def converted(nodal: np.ndarray, source: FiniteElement, target: FiniteElement) -> np.ndarray:
    """Return cells' nodes in another element."""
    return nodal if source == target else _conversion(source, target) @ nodal


def coordinate_element(mesh: MeshGeometry) -> FiniteElement:
    """Return the scalar element of a mesh's coordinates."""
    return mesh.ufl_coordinate_element().sub_elements[0]


def cell_nodes(mesh: MeshGeometry, degree: int, ghosts: bool = False) -> np.ndarray:
    """Return the places of the cells' nodes. With degree 1, those are their corners."""
    target = element(mesh.topological_dimension, degree)
    return converted(nodal_values(mesh.coordinates, ghosts), coordinate_element(mesh), target)


def jacobians(nodal: np.ndarray, of: FiniteElement, points: np.ndarray) -> np.ndarray:
    """Return ``jacobians[cell, point, axis, reference axis]`` at reference points."""
    gradients = reference.tabulate_gradients(of, points)
    return np.einsum("kpn,cng->cpgk", gradients, nodal - nodal[:, :1], optimize=True)


def joined(space: Any, nodal: np.ndarray) -> Function:
    """Return the function with the values ``nodal[owned cell, node, axis]``.

    Cells that share a node agree on it but for rounding. The largest value is taken, so that the
    result does not depend on their order.
    """
    function, nodes = Function(space), space.cell_node_list[: len(nodal)]
    values = np.full((nodal.shape[2], space.node_set.total_size), -np.inf)
    for axis, row in enumerate(values):
        np.maximum.at(row, nodes.ravel(), nodal[..., axis].ravel())
    dat = function.dat
    dat.data_wo_with_halos[:] = values.T.reshape(dat.data_wo_with_halos.shape)
    dat.local_to_global_begin(op2.MAX)
    dat.local_to_global_end(op2.MAX)
    return function


def node_function(mesh: MeshGeometry, nodal: np.ndarray, degree: int, broken: bool) -> Function:
    """Return the vector function with the values ``nodal`` at the nodes of :func:`element`."""
    source = target = element(mesh.topological_dimension, degree)
    if broken:
        target = FiniteElement("DG", source.cell, degree, variant="equispaced")
    space = FunctionSpace(mesh, VectorElement(target, dim=nodal.shape[2]))
    return joined(space, converted(nodal, source, target))


def mesh_with_nodes(
    mesh: MeshGeometry, nodal: np.ndarray, degree: int, broken: bool
) -> MeshGeometry:
    """Return a mesh with the same cells, ids and partition, and other coordinates."""
    coordinates = node_function(mesh, nodal, degree, broken)
    coordinates.rename(mesh.coordinates.name())
    moved = Mesh(coordinates, name=mesh.name)
    moved.tolerance = mesh.tolerance
    return moved
