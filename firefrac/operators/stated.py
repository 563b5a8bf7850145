"""What ``FractionalOperator`` and ``MaternField`` make of their arguments."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from firedrake import Constant, DirichletBC, Function
from pyadjoint import no_annotations, stop_annotating

from ..data.boundary import (
    Stated,
    checked_bcs,
    checked_robin,
    owned_nodes,
    read_bc,
    refuse_taped_numbers,
    taped_numbers,
)
from ..data.fields import as_expression, terminals
from ..meshes.checks import component_space
from ..powers.family import Family
from ..powers.frozen import checked_rtol
from ..powers.links import HOMOGENEOUS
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
    fixed: Sequence[tuple[Any, str]] = (),
) -> Family:
    """Return the family of a user's arguments, which are checked as far as they are no values.

    ``fixed`` is what else of the user's it depends on.
    """
    scalars = component_space(V)
    if checks.real("memory", memory) < 0:
        raise ValueError(
            f"memory must be a number of bytes, or 0 for no factorisations, not {memory}."
        )
    conditions = _zero_conditions(V, bcs)
    read = [read_bc(bc) for bc in conditions]
    statement = Statement(
        V=scalars,
        f=Constant(0.0),
        power=s,
        bcs=tuple((ids, Constant(0.0)) for ids, _ in read),
        diffusion=as_expression("diffusion", diffusion),
        reaction=as_expression("reaction", reaction),
        robin=checked_robin(V.mesh(), robin),
        lambda0=lambda0,
    )
    # All in the conditions' values that may depend on a control.
    zeros = [(item, HOMOGENEOUS) for bc in conditions for item in taped_numbers(bc)]
    zeros += [(item, HOMOGENEOUS) for _, g in read for item in terminals(g, Function | Constant)]
    return Family(statement, V, checked_rtol(rtol), memory, fixed=[*fixed, *zeros])


def _whole_conditions(V: Any, bcs: Any) -> tuple[DirichletBC, ...]:
    """Return the argument ``bcs`` as a tuple. Raise unless they hold all components."""
    for bc in bcs if isinstance(bcs, list | tuple) else [bcs]:
        if hasattr(bc, "function_space") and bc.function_space().component is not None:
            raise NotImplementedError(
                "bcs holds one component alone, but L acts on all alike: hold them all, or make "
                "an operator for each component."
            )
    return checked_bcs(V, bcs)


def _zero_conditions(V: Any, bcs: Any) -> tuple[DirichletBC, ...]:
    """Return the argument ``bcs`` as a tuple. Raise unless their values are zero."""
    for bc in (conditions := _whole_conditions(V, bcs)):
        bc.apply(values := Function(V))
        if anywhere(V.comm, values.dat.data_ro):
            raise ValueError(f"{HOMOGENEOUS}: lift other values first, with operator.lifting.")
    return conditions


def lifted_conditions(family: Family, bcs: Any) -> list[Stated]:
    """Return the argument of ``lifting``. Raise unless it has the family's Dirichlet boundaries."""
    V, own = family.V, family.statement.bcs
    refuse_taped_numbers(conditions := _whole_conditions(V, bcs))
    with stop_annotating():
        stated = [read_bc(bc) for bc in conditions]
    nodes = [{n for ids, _ in side for n in owned_nodes(V, ids).tolist()} for side in (own, stated)]
    if anywhere(V.comm, nodes[0] != nodes[1]):
        given, ours = ([name for ids, _ in side for name in ids] for side in (stated, own))
        raise ValueError(
            f"bcs holds the boundaries {given}, but the operator holds {ours}: give values on "
            "all of those and no others, with 0 where it is zero."
        )
    # Firedrake gives one number to all components.
    return [
        (ids, g if g.ufl_shape == V.value_shape else Constant(np.full(V.value_shape, float(g))))
        for ids, g in stated
    ]
