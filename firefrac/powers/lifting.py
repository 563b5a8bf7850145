"""The w that has some Dirichlet values g, with L w = 0: w = g - L^-1 (L g)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from firedrake import Constant, Function, TestFunction, assemble, interpolate
from pyadjoint import annotate_tape

from ..data.boundary import Stated, owned_nodes
from ..data.fields import terminals
from .family import Family
from .functions import Inverse
from .links import Named
from .loads import Load, taped_expression
from .taped import FunctionBlock


def _values(V: Any, dirichlet: Sequence[Stated], fixed: Named) -> Function:
    """Return the Function that has the values of the conditions, and is zero at all other nodes."""
    values = Constant(np.zeros(V.value_shape))
    for ids, value in dirichlet:
        value, there = taped_expression("bcs", value, V, fixed), Function(V)
        # At a node these have several values. Firedrake takes one, but differentiates their mean.
        fixed += [(f, "bcs") for f in terminals(value, Function) if f.ufl_element() not in ufl.H1]
        there.dat.data[owned_nodes(V, ids)] = 1
        is_there = (there[(0,) * len(V.value_shape)] if V.value_shape else there) > 0.5
        values = ufl.conditional(is_there, value, values)
    return assemble(interpolate(values, V))


def lifting(family: Family, dirichlet: Sequence[Stated], rtol: float | None = None) -> Function:
    """Return w for values on a family's Dirichlet boundaries, as steps of any tape.

    ``rtol`` is the accuracy of its derivatives.
    """
    V, member = family.V, family.member(family.functions)
    if not dirichlet:
        return Function(V, name="lifting")
    fixed: Named = []
    g, v, stiffness = _values(V, dirichlet, fixed), TestFunction(V), member.power.operator
    pairs = [(g[i], v[i]) for i in np.ndindex(V.value_shape)] if V.value_shape else [(g, v)]
    form = family.in_parameters(-sum(stiffness.differentiable(*pair) for pair in pairs), member)
    load = Load("bcs", form, fixed)
    if annotate_tape():
        inside = FunctionBlock(family, load, lambda s: Inverse(), (), rtol).run()
    else:
        power = member.power
        inside = power.function(power.evaluate(Inverse(), power.values(load.at(load.functions))))
    return Function(V, name="lifting").assign(g + inside)
