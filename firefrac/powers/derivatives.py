"""How g(L) f changes with the numbers in g, and with the Functions in L's coefficients.

For eigenpairs (lam_i, x_i), a change dK of the stiffness changes p.g(L) f by the sum of
g[lam_i, lam_j] (x_i.p) (x_j.f) x_i.dK x_j, where g[,] is the divided difference (Daleckii and
Krein). The gradient takes that sum over the Ritz pairs of the space that the solutions for f and
for p span. So it needs no solve beyond those two, and nothing is kept for each term.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import ufl
from firedrake import Cofunction, Function, TestFunction
from ufl.algorithms import expand_derivatives

from ..data.elliptic import EllipticOperator
from ..data.fields import terminals
from ..parametric.skeleton import ROUNDING, all_terms
from ..rational import Scheme
from ..support import internals
from ..support.parallel import anywhere, total
from .engine import Engine, Factor
from .functions import InversePower, SpectralFunction
from .krylov import SmoothFunctions

#: Eigenvalues that differ by less than this share are differenced over this share instead.
CLOSE = 1e-5
#: The share of rtol that is left out of the sum over pairs.
PAIR_SHARE = 0.03
#: This near a whole number, a power has too few terms for the logarithm in its derivative by s.
NEARLY_WHOLE = 0.05


class StiffnessDerivatives:
    """The derivatives of L's form by the Functions in it, each compiled when first needed."""

    def __init__(self, operator: EllipticOperator) -> None:
        self.operator, V = operator, operator.V
        self._u, self._z = Function(V), Function(V)
        self._gradients: dict[Function, Callable[..., Any]] = {}
        self._changes: dict[Function, tuple[Function, Callable[..., Any]]] = {}

    def _assembly(self, test: Any, function: Function, direction: Any) -> Callable[[], Any]:
        operator = self.operator
        absorbing = (operator.reaction.field.expression, *operator.factors.robin)
        if operator.singular and any(function in terminals(e, Function) for e in absorbing):
            raise ValueError(
                "reaction or robin is a control, and is zero where nothing else fixes the "
                "constants, so there is no derivative: start from a positive value."
            )
        form = ufl.derivative(operator.differentiable(self._u, test), function, direction)
        form = expand_derivatives(form)
        result = Cofunction((direction if test is self._z else test).function_space().dual())
        if form.empty():  # as for a Function that only a condition holds
            return lambda: result
        return partial(internals.repeated_assembly(form), tensor=result)

    def gradient(self, function: Function, u: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Return the derivative of z.K u by the values of a Function."""
        if function not in self._gradients:
            test = TestFunction(function.function_space())
            self._gradients[function] = self._assembly(self._z, function, test)
        self._u.dat.data_wo[:], self._z.dat.data_wo[:] = u, z
        return self._gradients[function]().dat.data_ro

    def change(self, directions: Mapping[Function, Function], u: np.ndarray) -> np.ndarray:
        """Return dK u, as some Functions change in some directions."""
        result = np.zeros_like(u)
        self._u.dat.data_wo[:] = u
        for function, direction in directions.items():
            if function not in self._changes:
                work, test = Function(function.function_space()), TestFunction(self.operator.V)
                self._changes[function] = work, self._assembly(test, function, work)
            work, assemble = self._changes[function]
            work.dat.data_wo[:] = direction.dat.data_ro
            result += assemble().dat.data_ro
        return result


class Gradient(NamedTuple):
    """The derivatives of p.g(L) f: by the load of f, by some of g's numbers and by Functions."""

    load: np.ndarray
    numbers: np.ndarray
    functions: list[np.ndarray]


def _divided_differences(g: SpectralFunction, lam: np.ndarray) -> np.ndarray:
    low, high = np.minimum.outer(lam, lam), np.maximum.outer(lam, lam)
    middle = (low + high) / 2
    half = np.maximum((high - low) / 2, CLOSE * middle)
    low, high = np.minimum(low, middle - half), middle + half
    return (g(high) - g(low)) / (high - low)


def gradient(
    engine: Engine,
    g: SpectralFunction,
    rtol: float,
    load: np.ndarray,
    dual: np.ndarray,
    numbers: Sequence[int],
    functions: Sequence[Function],
    stiffness: StiffnessDerivatives,
) -> Gradient:
    """Return the derivatives of ``dual`` times g(L) of the data that ``load`` integrates."""
    if not (numbers or functions):
        return Gradient(g.apply(engine, dual, rtol), np.zeros(0), [])
    pencil, basis, held = engine.pencil, engine.solver.basis, engine.held
    if held and not anywhere(pencil.comm, held.function != g or held.load != load):
        basis.truncate(held.size)
    else:
        g.apply(engine, load, rtol)
    z = g.extend(engine, dual, rtol)
    if 0 in numbers and abs(g.s - round(g.s)) < NEARLY_WHOLE:
        for x in (load, dual):
            InversePower(0.5).extend(engine, x, rtol)
    lam, modes = basis.ritz_pairs()
    a, b = (basis.project(pencil.constrain(x.copy())) @ modes for x in (load, dual))
    constants = g.at_zero * pencil.mean_of(load) * total(pencil.comm, dual)
    slopes = [g.rate(k, lam) @ (g(lam) * a * b) + g.rate_at_zero(k) * constants for k in numbers]

    sums = [np.zeros_like(function.dat.data_ro) for function in functions]
    if functions and len(lam):
        # Modes count by their energy. Seen so, few products of two vectors make up the sum.
        roots, modes = np.sqrt(lam), modes / np.sqrt(lam)
        pairs = np.outer(roots * a, roots * b) * _divided_differences(g, lam)
        lefts, sizes, rights = np.linalg.svd(pairs)
        # The trace is the derivative as all of L is scaled, which may be what little is left.
        least = max(PAIR_SHARE * rtol * min(sizes[0], abs(np.trace(pairs))), ROUNDING * sizes[0])
        for k in range(pencil.comm.bcast(np.sum(sizes > least))):
            left, right = (modes @ side @ basis.vectors for side in (lefts[:, k], rights[k]))
            for function, found in zip(functions, sums):
                found += sizes[k] * stiffness.gradient(function, left, right)
    return Gradient(z, np.array(slopes), sums)


def tangent(
    engine: Engine,
    g: SpectralFunction,
    rtol: float,
    load: np.ndarray,
    numbers: Mapping[int, float],
    directions: Mapping[Function, Function],
    stiffness: StiffnessDerivatives,
) -> np.ndarray:
    """Return the change of g(L) f, as some of g's numbers and some Functions change."""
    result = np.zeros_like(load)
    if numbers:

        def rate(lam: np.ndarray) -> np.ndarray:
            return sum((d * g.rate(k, lam) for k, d in numbers.items()), np.zeros_like(lam))

        result += SmoothFunctions(engine, [rate], rtol).apply(g.apply(engine, load, rtol))[0]
        mean = g.at_zero * engine.pencil.mean_of(load)
        result += mean * sum(d * g.rate_at_zero(k) for k, d in numbers.items())
    if directions:
        result += _stiffness_tangent(
            engine, g, rtol, load, lambda u: stiffness.change(directions, u)
        )
    return result


def _stiffness_tangent(
    engine: Engine,
    g: SpectralFunction,
    rtol: float,
    load: np.ndarray,
    change: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    """Follow a change of K through g's factors: each term u adds -b (c M + b K)^-1 dK u."""
    pencil = engine.pencil
    load = pencil.constrain(load.copy())
    factors = g.factors(engine, pencil.dual_norm(load), rtol)
    engine.forget()
    stages = engine.apply(factors, load, None, g.times_operator)
    basis, known = engine.solver.basis, len(engine.solver.basis)
    # The factors' errors are absolute, so they are scaled by the size of the change.
    probe = stages[-1].terms.sum()
    energy = pencil.dual_norm(pencil.constrain(pencil.apply(0, 1, probe)))
    scale = pencil.dual_norm(pencil.constrain(change(probe))) / energy if energy else 0.0
    carried = np.zeros_like(load)
    for (scheme, error), (_, terms) in zip(factors, stages):
        result, (weights, reactions, diffusions) = np.zeros_like(load), all_terms(scheme)
        for k in np.flatnonzero(weights).tolist():
            right = carried - diffusions[k] * change(terms.term(k)) if diffusions[k] else carried
            alone = Scheme(scheme.s, [weights[k]], [reactions[k]], [diffusions[k]])
            basis.truncate(known)
            factor = Factor(alone, scale * error / np.sqrt(len(weights)))
            result += engine.apply([factor], right.copy())[0].terms.sum()
        if g.times_operator:
            carried = pencil.apply(0, 1, result) + change(terms.sum())
        else:
            carried = pencil.apply(1, 0, result)
    return result
