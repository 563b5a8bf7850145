"""What a statement comes to on its mesh. It is made anew whenever the user changes their data."""

from dataclasses import replace
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from firedrake import MeshGeometry
from petsc4py import PETSc
from pyadjoint import stop_annotating

from ..data.elliptic import EllipticOperator
from ..data.fields import Field, as_expression
from ..data.points import Points
from ..data.source import Source
from ..geometry.bound import ShapedBound
from ..geometry.contact import Contact
from ..geometry.gap import Gap
from ..meshes.checks import check_space
from ..spectrum.bounds import SpectralBound
from ..support.parallel import anywhere
from .statement import Stamp, Statement


class Weight(NamedTuple):
    """A goal's weight on the mesh."""

    field: Field
    source: Source


class MeshState(NamedTuple):
    """The checked data of a statement, and the bound of its spectrum, as of some ``stamps``."""

    operator: EllipticOperator
    bound: SpectralBound
    field: Field
    source: Source
    stamps: tuple[Stamp, ...]
    goal: Weight | None = None

    @property
    def gap(self) -> Gap | None:
        """The gap between the mesh and its shapes, if it has any."""
        return self.bound.gap if isinstance(self.bound, ShapedBound) else None


_states: WeakKeyDictionary[Statement, MeshState] = WeakKeyDictionary()


def stated_operator(statement: Statement) -> EllipticOperator:
    """Return a statement's operator, as it is now."""
    return EllipticOperator.stated(
        statement.V,
        statement.dirichlet(),
        statement.robin,
        statement.diffusion,
        statement.reaction,
        statement.nested(),
    )


def _weight(statement: Statement, bound: SpectralBound) -> Weight | None:
    if statement.goal is None:
        return None
    field = Field("goal", statement.goal, statement.V, nested=statement.nested())
    return Weight(field, Source.checked(bound.operator, field))


def _keep(
    statement: Statement, bound: SpectralBound, stamps: tuple[Stamp, ...], check_mean: bool
) -> MeshState:
    field = Field("f", statement.f, statement.V, nested=statement.nested())
    exact = not statement.geometry
    source = Source.checked(
        bound.operator, field, Points.on(bound.operator, statement.point_sources, exact)
    )
    state = MeshState(bound.operator, bound, field, source, stamps, _weight(statement, bound))
    if check_mean and state.operator.singular:
        beyond = state.gap.integral(source.expression, source.degree) if state.gap else (0.0, 0.0)
        source.require_zero_mean("f", beyond)
    _states[statement] = state
    return state


def _first_bound(statement: Statement) -> SpectralBound:
    if not statement.geometry:
        return SpectralBound(stated_operator(statement), statement.lambda0)
    Contact(statement.V.mesh(), statement.geometry).check()
    gap = Gap(statement.V.mesh(), statement.geometry)
    return ShapedBound(stated_operator(statement), gap, statement.lambda0)


@PETSc.Log.EventDecorator("firefrac.setup")
def current_state(statement: Statement) -> MeshState:
    """Return the state for the data as it is now. All ranks call this together."""
    with stop_annotating():
        state, stamps = _states.get(statement), statement.stamps()
        if state is not None:
            mesh, operator, f = (
                anywhere(statement.V.comm, now != then) for now, then in zip(stamps, state.stamps)
            )
            if not (mesh or operator):
                return _keep(statement, state.bound, stamps, True) if f else state
            if mesh:
                check_space(statement.V)
        return _keep(statement, _first_bound(statement), stamps, True)


def last_state(statement: Statement) -> MeshState:
    """Return the state as it was last found. One rank may call this alone."""
    return _states[statement]


def aimed_statement(statement: Statement, goal: Any) -> Statement:
    """Return the statement with another goal, or with none. The rest of its state is shared."""
    state = current_state(statement)
    with stop_annotating():
        aimed = replace(statement, goal=None if goal is None else as_expression("goal", goal))
        _states[aimed] = state._replace(goal=_weight(aimed, state.bound))
    return aimed


def refined_statement(statement: Statement, mesh: MeshGeometry, degree: int | None) -> Statement:
    """Return ``statement.on(mesh, degree)``, whose state starts from the same bound."""
    bound = current_state(statement).bound
    with PETSc.Log.Event("firefrac.setup"), stop_annotating():
        refined = statement.on(mesh, degree)
        operator = stated_operator(refined)
        if isinstance(bound, ShapedBound):
            bound = bound.with_gap(operator, Gap(mesh, bound.gap.pieces))
        else:
            bound = bound.on(operator)
        _keep(refined, bound, refined.stamps(), False)
    return refined
