"""The integrals of a user's data against the basis of V, as a function of the data's Functions.

A load is assembled and differentiated where it is used. On the tape it would be a ``Cofunction``,
which Firedrake cannot put on a disk.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import ufl
from firedrake import Cofunction, Function, TestFunction, assemble, derivative
from pyadjoint import stop_annotating
from ufl.algorithms import expand_derivatives

from ..data.fields import Field, rehomed, require_finite, terminals
from ..data.source import Source
from ..meshes.cells import is_simplicial
from .family import is_followed
from .frozen import FrozenPower
from .links import Named, frozen_constants

Changes = Mapping[int, Any]


class Load(NamedTuple):
    """An argument's name, its linear form or ``Cofunction``, and what that was made of untaped.

    The methods take values of the :attr:`functions`, and speak of those by their places.
    """

    name: str
    form: ufl.Form | Cofunction
    fixed: Named

    @property
    def functions(self) -> Sequence[Any]:
        """What it depends on."""
        return [self.form] if isinstance(self.form, Cofunction) else self.form.coefficients()

    def _assembled(self, form: Any, values: Sequence[Any]) -> Cofunction | None:
        form = expand_derivatives(form)
        if form.empty():
            return None
        return assemble(ufl.replace(form, dict(zip(self.functions, values))))

    def _changed(self, form: Any, changes: Changes) -> Any:
        # A direction may be one of the functions, but must not be varied or replaced with them.
        copies = {self.functions[i]: change.copy(deepcopy=True) for i, change in changes.items()}
        return sum(derivative(form, *pair) for pair in copies.items())

    def at(self, values: Sequence[Any]) -> Cofunction:
        """Return it."""
        load = (
            values[0] if isinstance(self.form, Cofunction) else self._assembled(self.form, values)
        )
        assert load is not None
        require_finite(self.name, load.function_space().comm, load.dat.data_ro)
        return load

    def tangent(self, values: Sequence[Any], changes: Changes) -> Cofunction | None:
        """Return its change, or ``None`` for zero."""
        if isinstance(self.form, Cofunction) or not changes:
            return changes.get(0)
        return self._assembled(self._changed(self.form, changes), values)

    def gradient(
        self, values: Sequence[Any], z: Function, wanted: list[int], changes: Changes | None = None
    ) -> dict[int, Any]:
        """Return the derivatives of its product with z, or with ``changes`` how those change."""
        if isinstance(self.form, Cofunction):
            return {0: z} if wanted and changes is None else {}
        product = ufl.replace(self.form, {self.form.arguments()[0]: z})
        if changes is not None:
            product = self._changed(product, changes)
        found = {i: self._assembled(derivative(product, self.functions[i]), values) for i in wanted}
        return {i: slope for i, slope in found.items() if slope is not None}


def taped_expression(name: str, data: Any, V: Any, fixed: Named) -> Any:
    """Return data for a taped form on V, and add to ``fixed`` what that does not show of it."""
    mesh = V.mesh()
    with stop_annotating():
        data = frozen_constants(name, rehomed(name, data, mesh), fixed)
        fixed += [(f, name) for f in terminals(data, Function) if not is_followed(f, mesh)]
        return Field(name, data, V, (data.ufl_shape,)).expression


def taped_load(power: FrozenPower, name: str, data: Any, zero_mean: bool) -> Load:
    """Return :meth:`FrozenPower.load` for a step of the tape."""
    operator, test = power.operator, TestFunction(power.V)
    fixed: Named = []
    data = power.checked(name, data)
    if zero_mean and operator.singular:
        with power.working():
            power.load(name, data, zero_mean)
    if isinstance(data, Cofunction):
        return Load(name, data, fixed)
    forms = []
    for index in np.ndindex(data.ufl_shape):
        part, v = (data[index], test[index]) if index else (data, test)
        if power.is_in_space(data):
            forms.append(operator.mass(part, v, operator.degree))
            continue
        part = taped_expression(name, part, operator.V, fixed)
        measure = operator.data_measure
        if is_simplicial(operator.mesh):
            with stop_annotating():
                measure = Source(operator, part).dx
        forms.append(part * v * measure)
    return Load(name, sum(forms), fixed)
