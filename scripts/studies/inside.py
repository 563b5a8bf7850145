"""The benchmark's sections on forms, functions of L and gradients.

They count the CPU time of the process, so they bear a busy machine better than the others do.
"""

import gc
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from firedrake import (
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    SpatialCoordinate,
    TestFunction,
    TrialFunction,
    assemble,
    dx,
    errornorm,
    exp,
    grad,
    inner,
    norm,
    solve,
)
from firedrake.adjoint import (
    Control,
    ReducedFunctional,
    Tape,
    continue_annotation,
    pause_annotation,
    set_working_tape,
)
from irksome import Dt, GaussLegendre, TimeStepper  # now: it fails once a form has been compiled

import firefrac

from .exact import checkerboard_data
from .results import table
from .timing import space

try:
    import yonderdrake
except ImportError:
    yonderdrake = None

POWER, END, STEPS = 0.5, 0.2, 10
#: What the peer's quadrature is asked for.
TARGET = 1e-4
NEWTON = {"mat_type": "matfree", "ksp_type": "fgmres", "snes_rtol": 1e-7, "ksp_rtol": 1e-4}
FRACTIONAL = {"pc_type": "python", "pc_python_type": "firefrac.FractionalPC"}


def seconds(call: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """Return the least CPU time of some calls, and the last result."""
    times = []
    for _ in range(repeats):
        gc.collect()
        start = time.process_time()
        result = call()
        times.append(time.process_time() - start)
    return min(times), result


def _zero_bc(side: int) -> tuple[Any, DirichletBC]:
    V = space(2, side)
    return V, DirichletBC(V, 0, "on_boundary")


def _nonlinear(V: Any, bc: DirichletBC, power: Callable[..., Any], **options: Any) -> Function:
    """Solve L^s u + u^3 = f by Newton's method."""
    u, v = Function(V), TestFunction(V)
    F = power(u) * v * dx + (u**3 - 10 * checkerboard_data(V.mesh())) * v * dx
    solve(F == 0, u, bc, **options)
    return u


def _start(V: Any, bc: DirichletBC) -> Function:
    x, y = SpatialCoordinate(V.mesh())
    u = Function(V).interpolate(exp(-60 * ((x - 0.4) ** 2 + (y - 0.5) ** 2)))
    bc.apply(u)
    return u


def _heat(V: Any, bc: DirichletBC, power: Callable[..., Any], **options: Any) -> Function:
    """Step u_t + L^s u = 0 by the midpoint rule."""
    u, v, t, dt = _start(V, bc), TestFunction(V), Constant(0), Constant(END / STEPS)
    if "Jp" in options:
        options["Fp"] = Dt(u) * v * dx + options.pop("Jp")(u, v)
    F, tableau = Dt(u) * v * dx + power(u) * v * dx, GaussLegendre(1)
    stepper = TimeStepper(F, tableau, t, dt, u, bcs=bc, stage_type="dirk", **options)
    for _ in range(STEPS):
        stepper.advance()
    return u


def _ours(run: Callable[..., Function], V: Any, bc: DirichletBC, rtol: float) -> Function:
    shift = 2 * STEPS / END if run is _heat else 3
    with firefrac.FractionalOperator(V, POWER, bc, rtol=rtol) as operator:
        appctx = {"fractional_operator": operator, "fractional_shift": shift}
        return run(V, bc, operator, solver_parameters=NEWTON | FRACTIONAL, appctx=appctx)


def _theirs(run: Callable[..., Function], V: Any, bc: DirichletBC) -> Function:
    """Run the peer with its factorisations kept, and with a sparse preconditioner.

    It has none of its own. This one is the tangent to the square root, at the middle of the part of
    the spectrum that lies above the shift.
    """
    lowest, highest = 2 * np.pi**2, 24 * V.dim()
    shift = 2 * STEPS / END if run is _heat else 3
    slope = Constant((max(lowest, shift**2) * highest) ** -0.25 / 2)

    def tangent(u: Any, v: Any) -> Any:
        return (slope * inner(grad(u), grad(v)) + u * v / (4 * slope)) * dx

    def power(u: Function) -> Any:
        return yonderdrake.SpectralFractionalLaplacian(
            u, POWER, bcs=bc, sinc_truncation_target=TARGET, shift_cache="all"
        )

    parameters = NEWTON | {"pmat_type": "aij", "pc_type": "cholesky"}
    Jp = tangent if run is _heat else tangent(TrialFunction(V), TestFunction(V))
    return run(V, bc, power, solver_parameters=parameters, Jp=Jp)


def _exponential(V: Any, bc: DirichletBC, rtol: float) -> Function:
    with firefrac.FractionalOperator(V, POWER, bc, rtol=rtol) as operator:
        return operator.function(lambda lam: np.exp(-END * lam**POWER), _start(V, bc))


def equations(shrink: int) -> str:
    """A nonlinear problem and a heat equation at s = 0.5, set-up included, beside yonderdrake."""
    if yonderdrake is None:
        return "Skipped: pip install yonderdrake.\n"
    for side in (4, 100 // shrink):  # the first is to warm the caches
        (V, bc), rows = _zero_bc(side), []
        peer = {run: seconds(partial(_theirs, run, V, bc)) for run in (_nonlinear, _heat)}
        for name, run, ours in (
            ("Newton", _nonlinear, partial(_ours, _nonlinear, V, bc)),
            ("Heat, Irksome", _heat, partial(_ours, _heat, V, bc)),
            ("Heat, function", _heat, partial(_exponential, V, bc)),
        ):
            close, (slow, u) = ours(1e-9), peer[run]
            errors = [rtol := errornorm(close, u) / norm(close)]
            while len(errors) == 1 or (errors[-1] > errors[0] and rtol > 1e-9):
                fast, u = seconds(partial(ours, max(rtol, 1e-9)))
                errors.append(errornorm(close, u) / norm(close))
                rtol /= 3
            shown = (f"{error:.0e}" for error in (errors[0], errors[-1]))
            rows.append([name, *shown, f"{slow:.0f}", f"{slow / fast:.1f}"])
    headings = [f"{V.dim()} dofs", "Their error", "Our error", "Their seconds", "Theirs ÷ ours"]
    return table(headings, rows)


def functions(shrink: int) -> str:
    """One time of a heat equation and fifty, in calls of ``operator.solve``."""
    for side in (4, 200 // shrink):
        (V, bc), rows = _zero_bc(side), []
        u = _start(V, bc)
        for s in (0.1, 0.5, 0.9):
            operator = firefrac.FractionalOperator(V, s, bc, memory=0)
            times = np.linspace(0, 1, 51)[1:]
            heat = [lambda lam, t=t, s=s: np.exp(-t * lam**s) for t in times]
            unit, one, fifty = (
                seconds(call, 2)[0]
                for call in (
                    partial(operator.solve, u),
                    partial(operator.function, heat[-1], u),
                    partial(operator.function, heat, u),
                )
            )
            rows.append([s, f"{one / unit:.1f}", f"{fifty / unit:.1f}", f"{fifty / one:.2f}"])
    return table(["s", "One time", "Fifty times", "Fifty ÷ one"], rows)


def _taped(cost: Callable[[], Any], controls: list[Function]) -> ReducedFunctional:
    with set_working_tape(Tape()):
        continue_annotation()
        try:
            return ReducedFunctional(cost(), list(map(Control, controls)))
        finally:
            pause_annotation()


def gradients(shrink: int) -> str:
    """A gradient by f, and by f, s and the diffusion, in untaped runs of the same model."""
    for side in (4, 200 // shrink):
        (V, bc), rows = _zero_bc(side), []
        f, diffusion = _start(V, bc), Function(V).assign(1 + _start(V, bc))
        s, rough = Function(FunctionSpace(V.mesh(), "R", 0), val=POWER), checkerboard_data(V.mesh())
        operator = firefrac.FractionalOperator(V, s, bc, diffusion=diffusion)

        def solved(V: Any = V, data: tuple[Any, ...] = (f, s, bc), A: Any = diffusion) -> Function:
            problem = firefrac.FractionalProblem(V, *data, diffusion=A)
            return firefrac.solve(problem, estimator=None, verbose=False).u

        def stepped(operator: Any = operator, u: Function = f) -> Function:
            for _ in range(4):
                u = operator.solve(u, 1)
            return u

        for name, model, runs in (
            ("solve, no estimate", solved, 2),
            ("operator.solve", partial(operator.solve, f), 2),
            ("operator.apply", partial(operator.apply, f), 2),
            ("4 solves, factorised", stepped, 5),
        ):

            def cost(model: Any = model, weight: Any = rough) -> float:
                return assemble(weight * model() * dx)

            forward, row = seconds(cost, runs)[0], [name]
            for controls in ([f], [f, s, diffusion]):
                row.append(f"{seconds(_taped(cost, controls).derivative, 2)[0] / forward:.1f}")
            rows.append(row)
    return table([f"{V.dim()} dofs", "By f", "By all three"], rows)
