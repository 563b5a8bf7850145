"""What a statement comes to on its mesh. It is made anew whenever the user changes their data."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

from firedrake import MeshGeometry
from petsc4py import PETSc
from pyadjoint import stop_annotating

from ..data.elliptic import EllipticOperator
from ..data.fields import Field
from ..data.source import Source
from ..meshes.checks import check_space
from ..spectrum.bounds import SpectralBound
from ..support.parallel import anywhere
from .statement import Stamp, Statement


class MeshState(NamedTuple):
    """The checked data of a statement, and the bound of its spectrum, as of some ``stamps``."""

    operator: EllipticOperator
    bound: SpectralBound
    field: Field
    source: Source
    stamps: tuple[Stamp, ...]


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


def _keep(
    statement: Statement, bound: SpectralBound, stamps: tuple[Stamp, ...], check_mean: bool
) -> MeshState:
    field = Field("f", statement.f, statement.V, nested=statement.nested())
    source = Source.checked(bound.operator, field)
    if check_mean:
        source.require_zero_mean("f")
    _states[statement] = state = MeshState(bound.operator, bound, field, source, stamps)
    return state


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
        bound = SpectralBound(stated_operator(statement), statement.lambda0)
        return _keep(statement, bound, stamps, True)


def last_state(statement: Statement) -> MeshState:
    """Return the state as it was last found. One rank may call this alone."""
    return _states[statement]


def refined_statement(statement: Statement, mesh: MeshGeometry) -> Statement:
    """Return the statement on a refinement of its mesh, whose state starts from the same bound."""
    bound = current_state(statement).bound
    with PETSc.Log.Event("firefrac.setup"), stop_annotating():
        refined = statement.on(mesh)
        _keep(refined, bound.on(stated_operator(refined)), refined.stamps(), False)
    return refined
