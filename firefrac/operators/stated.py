"""What ``FractionalOperator`` and ``MaternField`` make of their arguments."""

from typing import Any

from firedrake import Constant, Function
from pyadjoint import no_annotations

from ..data.boundary import checked_bcs, checked_robin, read_bc
from ..data.fields import as_expression
from ..meshes.checks import component_space
from ..powers.family import Family
from ..powers.frozen import checked_rtol
from ..problem.statement import Statement
from ..rational import checks
from ..support.parallel import anywhere


@no_annotations
def stated_family(
    V: Any,
    s: Any,
    bcs: Any,
    diffusion: Any,
    reaction: Any,
    robin: Any,
    lambda0: Any,
    rtol: Any,
    memory: Any,
) -> Family:
    """Return the family of a user's arguments, which are checked as far as they are no values."""
    scalars = component_space(V)
    if checks.real("memory", memory) < 0:
        raise ValueError(
            f"memory must be a number of bytes, or 0 for no factorisations, not {memory}."
        )
    statement = Statement(
        V=scalars,
        f=Constant(0.0),
        power=s,
        bcs=tuple((ids, Constant(0.0)) for ids in _held_ids(V, bcs)),
        diffusion=as_expression("diffusion", diffusion),
        reaction=as_expression("reaction", reaction),
        robin=checked_robin(V.mesh(), robin),
        lambda0=lambda0,
    )
    return Family(statement, V, checked_rtol(rtol), memory)


def _held_ids(V: Any, bcs: Any) -> list[Any]:
    """Return where each of some Dirichlet conditions holds. Raise unless their values are zero."""
    for bc in bcs if isinstance(bcs, list | tuple) else [bcs]:
        if hasattr(bc, "function_space") and bc.function_space().component is not None:
            raise NotImplementedError(
                "bcs holds one component alone, but L acts on all alike: hold them all, or make "
                "an operator for each component."
            )
    found = []
    for bc in checked_bcs(V, bcs):
        found.append(read_bc(bc)[0])
        bc.apply(values := Function(V))
        if anywhere(V.comm, values.dat.data_ro):
            raise ValueError(
                "bcs must have the value 0, since L^s is linear: lift other values first."
            )
    return found
