"""The base of a layered mesh: cutting it, and telling it of the errors on its pieces."""

from typing import NamedTuple

import numpy as np
from firedrake import Function

from ..data.elliptic import EPSILON, EllipticOperator
from ..meshes.cells import nodal_values
from ..meshes.layers import Base, Cut, Levels
from ..powers.norms import Norm
from ..problem.problem import FractionalProblem, fitted_problem, on_refined_mesh
from ..problem.state import MeshState, last_state
from ..regularity.singular import Singular, find_singular
from ..support.parallel import total
from .indicators import Indicators
from .layered import Layered, remember
from .planning import Planner
from .sites import corner_sites, feature_sites
from .spacing import Spacing


class Layering(NamedTuple):
    """The problem on a base, and how the mesh that is solved on was cut from that."""

    problem: FractionalProblem
    base: Base
    levels: Levels
    cut: Cut

    @classmethod
    def begun(cls, problem: FractionalProblem, singular: Singular, norm: Norm) -> "Layering":
        """Return a problem's mesh as a base with no levels yet."""
        operator = last_state(problem.statement).operator
        base = Base(operator.mesh, singular.needs, operator.geometry.frame)
        return cls(problem, base, Levels(np.empty(0), grading(norm, operator)), base.as_it_is())

    def planner(self, solved: EllipticOperator, marking: Indicators, norm: Norm) -> Planner:
        """Return the planner for the base and the levels, given the errors on the cut mesh.

        For the first cut, all local error in the cells at the set counts as across. Some of it only
        seems to vary along, and levels can be taken back where bisections cannot.
        """
        state, cut = last_state(self.problem.statement), self.cut
        order, depths = norm.order(solved.degree), cut.origins.to_corners(cut.depths)
        across = marking.across(solved.geometry, depths, solved.degree)
        if not len(self.levels.distances):
            across = np.maximum(across, marking.local * (depths.min(axis=1) == 0))
        along = cut.origins.spread(marking.squares - across)
        return Planner(
            state.operator.geometry,
            np.bincount(cut.pieces.parents, along, self.base.mesh.cell_set.size).astype(float),
            order,
            np.ones_like(state.operator.geometry.short),
            [corner_sites(state, norm, self.base.bends), feature_sites(state, norm)],
            Spacing(self.base, self.levels, cut, cut.origins.spread(across), norm.power, order),
        )

    def stuck(self, squares: np.ndarray) -> np.ndarray:
        """Return the squared errors on the cut mesh's thinnest cells, if those are at the floor."""
        first = self.levels.distances[0] if len(self.levels.distances) else np.inf
        depths = self.cut.origins.to_corners(self.cut.depths)
        return squares * ((depths.max(axis=1) <= first) & (first <= 2 * self.base.floor))


def grading(norm: Norm, operator: EllipticOperator) -> float:
    """Return gamma = (order + 1/2) / (2 s + 1/2), at which all layers have the same error."""
    return max((norm.order(operator.degree) + 0.5) / (2 * norm.power + 0.5), 1)


def cut_problem(
    problem: FractionalProblem, levels: Levels, norm: Norm, goal: float
) -> tuple[FractionalProblem, Layering | None]:
    """Return a problem on what some levels cut of its mesh, and how that was done."""
    problem = fitted_problem(problem, 2)  # or the gap to a shape would be wider than the layers
    state = last_state(problem.statement)
    operator = state.operator
    singular = find_singular(state, norm.power, norm.order(operator.degree), goal)
    if not singular.sides:
        return problem, None
    base = Base(operator.mesh, singular.needs, operator.geometry.frame)
    mesh, cut = base.cut(levels)
    remember(mesh, Layered(operator.mesh, levels))
    return on_refined_mesh(problem, mesh), Layering(problem, base, levels, cut)


def rounding(state: MeshState, singular: Singular, u: Function, thinnest: float) -> float:
    """Return about how far rounding would move u, once the first level is at some distance.

    Levels cut both sides of an interface, and thin cells of a very stiff material round badly.
    """
    operator, geometry, values = state.operator, state.operator.geometry, abs(nodal_values(u))
    energies = geometry.volumes * (values.min(axis=1) / geometry.heights.min(axis=0)) ** 2
    energies *= np.maximum(geometry.volumes ** (1 / operator.dim) / thinnest, 1)
    size = total(operator.comm, geometry.volumes * values.max(axis=1) ** 2) ** 0.5
    near = total(operator.comm, energies[singular.touching.any(axis=1)])
    return EPSILON * near / (state.bound.sharp() * size or np.inf)
