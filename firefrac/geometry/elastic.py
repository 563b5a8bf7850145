"""Making room for a move of the boundary, by letting the cells behind it give like rubber.

Each cell has the energy |F|^2 / 2 + 1 / det F, where F is its gradient as a map from its origin. It
is least for F = I, and has no bound as the cell is crushed. Small cells count as much as large
ones, and so are the last to give. The energy is sampled at a lattice that holds the corners, where
a bent cell is the first to fold.

Few cells take part, so their matrices are made in NumPy. As a Firedrake form, which visits the
whole mesh, a step took 10 times as long or more on 1,700 triangles, and 70 times on 43,000.
"""

import numpy as np
from firedrake import Function, FunctionSpace, MeshGeometry
from firedrake.petsc import DEFAULT_DIRECT_SOLVER
from petsc4py import PETSc

from ..meshes import lagrange, reference
from ..meshes.cells import nodal_values, summed_to_owners
from ..support.parallel import total


class MeshMotion:
    """Some owned ``cells`` of a mesh that fills its space, with their ``origins``.

    ``pinned[cell, node]`` flags the nodes that it may not choose. They include all on its rim.
    """

    def __init__(
        self,
        mesh: MeshGeometry,
        degree: int,
        cells: np.ndarray,
        origins: np.ndarray,
        pinned: np.ndarray,
    ) -> None:
        self.mesh, self.dim, self.pinned = mesh, mesh.topological_dimension, pinned
        element = lagrange.element(self.dim, degree)
        self.space = FunctionSpace(mesh, element)
        self.cells, self.nodes = cells, self.space.cell_node_list[cells]
        points = reference.lattice(reference.vertices(self.dim), 2 * degree - 2)
        inverses = np.linalg.inv(origins[:, 1:] - origins[:, :1])
        table = reference.tabulate_gradients(element, points)
        self.slopes = np.einsum("cgk,kpn->cpng", inverses, table, optimize=True)

    def _gradients(self, nodal: np.ndarray) -> np.ndarray:
        return (nodal - nodal[:, :1]).swapaxes(1, 2)[:, None] @ self.slopes

    def energy(self, nodal: np.ndarray) -> float:
        """Return the energy for some places of the nodes."""
        gradients = self._gradients(nodal)
        densities = np.sum(gradients**2, axis=(2, 3)) / 2 + 1 / abs(np.linalg.det(gradients))
        return total(self.mesh.comm, densities)

    def response(self, nodal: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """Return a Gauss-Newton step, in which the pinned nodes make some ``moves``."""
        gradients, (count, nodes, dim) = self._gradients(nodal), nodal.shape
        volumes = abs(np.linalg.det(gradients))[..., None, None]
        swelling = self.slopes @ np.linalg.inv(gradients)
        forces = np.sum(swelling / volumes - self.slopes @ gradients.swapaxes(2, 3), axis=1)
        rows = (swelling * np.sqrt(2 / volumes)).reshape(count, volumes.shape[1], nodes * dim)
        shearing = np.einsum("cpmg,cpng->cmn", self.slopes, self.slopes, optimize=True)
        matrices = rows.swapaxes(1, 2) @ rows + np.kron(shearing, np.eye(dim)[None])
        given = moves * self.pinned[..., None]
        forces -= (matrices @ given.reshape(count, nodes * dim, 1)).reshape(nodal.shape)
        return given + self._solved(matrices, forces * ~self.pinned[..., None])

    def _solved(self, matrices: np.ndarray, forces: np.ndarray) -> np.ndarray:
        """Return the solution for the cells' matrices and loads, which is zero at pinned nodes."""
        space, dim, size = self.space, self.dim, self.space.node_set.total_size

        def summed(values: np.ndarray) -> np.ndarray:
            return summed_to_owners(space, np.bincount(self.nodes.ravel(), values.ravel(), size))

        # Only the free nodes get numbers. PETSc passes over entries with a negative one.
        free, numbers = summed(~self.pinned + 0.0) > 0, Function(space)
        first = sum(self.mesh.comm.allgather(int(free.sum()))[: self.mesh.comm.rank])
        numbers.dat.data_wo[:] = np.where(free, first + np.cumsum(free) - 1, -1)
        dofs = nodal_values(numbers)[self.cells, :, None] * dim + np.arange(dim)
        dofs = dofs.reshape(matrices.shape[:2]).astype(PETSc.IntType)
        sizes = (dim * int(free.sum()), None)
        matrix = PETSc.Mat().createAIJ((sizes, sizes), comm=self.mesh.comm)
        rows, columns = np.broadcast_arrays(dofs[:, :, None], dofs[:, None])
        matrix.setPreallocationCOO(rows.flatten(), columns.flatten())
        matrix.setValuesCOO(matrices.ravel())
        solution, load = matrix.createVecs()
        load.array[:] = np.transpose(
            [summed(forces[..., axis])[free] for axis in range(dim)]
        ).ravel()
        solver = PETSc.KSP().create(comm=self.mesh.comm)
        solver.setOperators(matrix)
        solver.setType("preonly")
        solver.getPC().setType("lu")
        solver.getPC().setFactorSolverType(DEFAULT_DIRECT_SOLVER)
        solver.solve(load, solution)
        # Each move is checked before it is made, so one that failed need only be harmless.
        found = np.nan_to_num(solution.array.reshape(-1, dim), posinf=0, neginf=0)
        for finished in (solver, solution, load, matrix):
            finished.destroy()
        result = np.empty_like(forces)
        for axis in range(dim):
            numbers.dat.data_wo[:] = 0
            numbers.dat.data[free] = found[:, axis]
            result[..., axis] = nodal_values(numbers)[self.cells]
        return result
