"""``solve`` on pyadjoint's tape."""

from collections.abc import Mapping
from dataclasses import fields, replace
from functools import partial
from typing import Any

import numpy as np
import ufl
from firedrake import Constant, Function, assemble, interpolate
from pyadjoint import stop_annotating

from ..data.boundary import refuse_taped_numbers
from ..data.fields import Field, rehomed, terminals
from ..meshes.transfer import is_split
from ..powers.discretisation import CHEAP_SIZE
from ..powers.family import Family
from ..powers.functions import GivenScheme, InversePower
from ..powers.lifting import lifting
from ..powers.links import Named, taped_number
from ..powers.loads import taped_expression, taped_load
from ..powers.taped import FunctionBlock
from ..problem.statement import Statement
from ..rational import Scheme
from ..support.parallel import largest
from ..support.taping import origins, refuse_tape

#: The relative accuracy of a taped solution. An optimiser must not see the schemes change.
VALUE_ACCURACY = 1e-9
#: That of its derivatives: on meshes where digits are cheap, and on large ones.
DERIVATIVE_ACCURACIES = 1e-8, 1e-4
#: Two copies of a Function that differ by less than this share of it are the same.
SAME = 1e-9
#: The parts of a statement that the tape follows, or that leave the solution on a mesh as it is.
FOLLOWED = {"V", "f", "power", "bcs", "diffusion", "reaction", "robin"}
IRRELEVANT = {"lambda0", "ancestral", "placement", "geometry"}


def check_taped(statement: Statement) -> None:
    """Raise if a problem has an argument that the tape would miss."""
    for field in fields(statement):
        if field.name not in FOLLOWED | IRRELEVANT and getattr(statement, field.name):
            refuse_tape(f"firefrac.solve of a problem with {field.name}")
    refuse_taped_numbers(statement.bcs)


def _refined(name: str, function: Function, V: Any, fixed: Named) -> Function:
    """Return a Function of a mesh that that of ``V`` was refined from, as a problem has it.

    That is a taped interpolation, unless the cells have moved towards a shape. Then the Function is
    added to ``fixed``.
    """
    with stop_annotating():
        shapes, coefficient = (function.ufl_shape,), name not in ("f", "bcs")
        stated = Field(name, function, V, shapes, coefficient, {function}).expression
    copy = assemble(interpolate(function, stated.function_space(), allow_missing_dofs=True))
    size = largest(V.comm, abs(stated.dat.data_ro))
    if largest(V.comm, abs(copy.dat.data_ro - stated.dat.data_ro)) <= SAME * size:
        return copy
    fixed.append((function, name))
    return stated


def _on_own_mesh(statement: Statement, fixed: Named) -> Statement:
    """Return a statement with taped copies of the Functions in R, and of coarser meshes' ones."""
    mesh, nested, copies = statement.V.mesh(), statement.nested(), {}

    def moved(name: str, value: Any) -> Any:
        expression = rehomed(name, value, mesh)
        for function in terminals(expression, Function):
            element = function.ufl_element()
            if function.function_space().mesh() is mesh or function in copies:
                continue
            if element.family() == "Real" and not function.ufl_shape:
                copies[function] = taped_number(name, function, mesh)
            elif function in nested and not is_split(function):
                copies[function] = _refined(name, function, statement.V, fixed)
        return ufl.replace(expression, copies) if copies else expression

    return replace(
        statement,
        f=moved("f", statement.f),
        bcs=tuple((ids, moved("bcs", value)) for ids, value in statement.dirichlet()),
        diffusion=moved("diffusion", statement.diffusion),
        reaction=moved("reaction", statement.reaction),
        robin=tuple((ids, moved("robin", beta)) for ids, beta in statement.robin),
    )


def taped_solution(
    statement: Statement, scheme: object, parameters: Mapping[str, Any] | None
) -> Function:
    """Return a problem's discrete solution, as the result of steps on the tape."""
    fixed: Named = []
    statement, V = _on_own_mesh(statement, fixed), statement.V
    dirichlet = statement.dirichlet()
    homogeneous = replace(statement, bcs=tuple((ids, Constant(0.0)) for ids, _ in dirichlet))
    family = Family(homogeneous, V, VALUE_ACCURACY, None, parameters)
    least, most = DERIVATIVE_ACCURACIES
    rtol = float(np.clip(most * (V.dim() / CHEAP_SIZE) ** 2, least, most))
    make: Any = partial(GivenScheme, scheme=scheme) if isinstance(scheme, Scheme) else InversePower

    # Constants are never varied, so zeros among them need no lifting. A control is still refused.
    is_lifted = any(not isinstance(g, Constant) or g.values().any() for _, g in dirichlet)
    if not is_lifted:
        fixed += [(origin, "bcs") for _, g in dirichlet for origin in origins(g)]
    f = taped_expression("f", statement.f, V, fixed)
    load = taped_load(family.member(family.functions).power, "f", f, False)
    u = FunctionBlock(family, load._replace(fixed=fixed), make, (), rtol).run()
    if is_lifted:
        u = Function(V).assign(u + lifting(family, dirichlet, rtol))
    u.rename("u")
    return u
