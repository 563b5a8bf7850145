"""Bringing cells to the sizes that were planned for them, with no solve in between."""

import numpy as np
from pyadjoint import stop_annotating

from ..geometry.fitting import moved_onto, refined_onto
from ..meshes.cells import cell_count
from ..meshes.refinement import traced_refinement
from ..meshes.sizes import Sizes, edge_lengths
from ..problem.problem import FractionalProblem, on_refined_mesh
from ..problem.state import last_state
from ..regularity.features import find_features
from ..support.parallel import anywhere


def halved(
    problem: FractionalProblem, sizes: Sizes, bisect: bool, power: float, most: float
) -> FractionalProblem:
    """Return a problem whose cells have some sizes, as far as ``most`` cells allow.

    Each pass is one refinement by DMPlex. The cells that need several go first, while the mesh is
    still small.
    """
    operator, shapes = last_state(problem.statement).operator, problem.statement.geometry or ()
    mesh, comm, frame = operator.mesh, operator.comm, operator.geometry.frame
    while True:
        features: np.ndarray | bool = False
        if anywhere(comm, np.isfinite(sizes.holding)):
            problem = on_refined_mesh(problem, mesh)
            features = np.isfinite(find_features(last_state(problem.statement), power).orders)
            sizes = sizes._replace(holding=np.where(features, sizes.holding, np.inf))
        excess = sizes.excess(edge_lengths(mesh, frame), features)
        deep = excess.max(axis=1) > 2
        if not anywhere(comm, deep) or cell_count(mesh) > most:
            break
        with stop_annotating():
            refined, lineage = traced_refinement(
                mesh, (excess > 1) & deep[:, None], frame, sizes.together
            )
            mesh = moved_onto(refined, shapes, operator.degree)
        sizes = sizes.inherited(comm, lineage)
        if mesh.topology is not refined.topology:  # so that its cells are no longer known
            return on_refined_mesh(problem, mesh)
    if not anywhere(comm, excess > 1):
        return on_refined_mesh(problem, mesh)
    marked = excess > 1
    if bisect or not anywhere(comm, marked != marked[:, :1]):
        marked = excess.max(axis=1) > 1
    with stop_annotating():
        mesh = refined_onto(mesh, shapes, operator.degree, marked, bisect, frame)
    return on_refined_mesh(problem, mesh)
