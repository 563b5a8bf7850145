"""Gaussian random fields with Matérn covariance."""

from functools import cached_property
from math import log
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import ufl
from firedrake import (
    Cofunction,
    Constant,
    DirichletBC,
    Function,
    TestFunction,
    TrialFunction,
    assemble,
    interpolate,
    solve,
)
from pyadjoint import annotate_tape, no_annotations, stop_annotating

from ..data.boundary import checked_robin
from ..data.coefficients import Coefficient
from ..data.fields import Field, as_expression
from ..meshes.cells import broken_space, degree_of, lids
from ..meshes.checks import component_space
from ..operators.stated import stated_family
from ..powers.frozen import MEMORY, checked_rtol
from ..powers.functions import InversePower, Power
from ..powers.links import AT_NODES
from ..powers.loads import Load, taped_load
from ..powers.taped import FunctionBlock
from ..rational import checks
from ..support.ownership import Owner
from ..support.taping import followed_in, from_firedrake_adjoint, refuse_tape
from .amplitude import amplitude, damping
from .covariance import Covariance
from .lengths import check_lengths
from .methods import checked_method
from .noise import Normals
from .observations import Observations, checked_noise
from .posterior import Posterior
from .scaling import nodal_scale, scaled, untaped

if TYPE_CHECKING:
    from firedrake.adjoint import covariance_operator as covariance
else:
    covariance = from_firedrake_adjoint("covariance_operator")

#: How the mass matrix is inverted, with the amplitude of the noise in it or without.
MASS_SOLVER = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-14, "ksp_atol": 0}


class MaternField(Owner, covariance.CovarianceOperatorBase):
    r"""Samples of :math:`(\kappa^2 - \nabla\cdot A\nabla)^{(\nu + d/2)/2} u =` white noise.

    The noise is scaled so that, away from the boundary, the field has Matérn's covariance with the
    variance ``sigma**2``. Here :math:`\kappa = \sqrt{8\nu}` / ``correlation_length``.
    A field is a context manager, which closes it at the end.

    It is also a Firedrake ``CovarianceOperatorBase``, whose covariance :math:`B` is that of the
    samples. All its methods are taped by pyadjoint.

    Parameters
    ----------
    V
        A scalar continuous Lagrange space, on a domain or on a surface such as the sphere. The
        cells may be of any kind that :class:`FractionalOperator` takes.
    nu
        The smoothness, greater than 0.
    correlation_length
        The distance at which the correlation falls to about 0.14. It may vary in space: a number,
        ``Constant``, ``Function`` or UFL expression.
    sigma
        The standard deviation. It may vary in space too.
    seed
        A non-negative integer that gives the same samples again on the same mesh. On another number
        of ranks they differ only by ``rtol``.
    bcs
        Dirichlet conditions, with the value 0. The rest of the boundary is natural.
    diffusion
        :math:`A`. Along an eigenvector of eigenvalue a, the correlation length is ``sqrt(a)``
        times as long.
    reaction
        What to add to :math:`\kappa^2`. It shortens the correlation, and leaves the variance.
    robin
        As for :class:`FractionalProblem`, or ``"damp"`` for the condition that removes the rise in
        variance at the boundary.
    normalise
        Whether to scale the field so that its variance is ``sigma**2`` at each free node, whatever
        the boundary, the mesh and the correlation length do to it.
    lambda0, rtol, memory
        As for :class:`FractionalOperator`.

    Warns
    -----
    AccuracyWarning
        If the mesh is too coarse for the correlation length, or the domain too small or thin.
    """

    def __init__(
        self,
        V: Any,
        nu: float,
        correlation_length: Any,
        sigma: Any = 1,
        seed: int | None = None,
        *,
        bcs: Any = None,
        diffusion: Any = 1,
        reaction: Any = 0,
        robin: Any = None,
        normalise: bool = False,
        lambda0: float | None = None,
        rtol: float = 1e-4,
        memory: float = MEMORY,
    ) -> None:
        super().__init__()
        of_operator = bcs, diffusion, reaction, robin, lambda0, rtol, memory
        self._set_up(V, nu, correlation_length, sigma, seed, normalise, *of_operator)
        self._family.tie()

    @no_annotations
    def _set_up(
        self,
        V: Any,
        nu: float,
        correlation_length: Any,
        sigma: Any,
        seed: Any,
        normalise: Any,
        *of_operator: Any,
    ) -> None:
        bcs, diffusion, reaction, robin, lambda0, rtol, memory = of_operator
        fixed, nu = [(item, "nu") for item in followed_in(nu)], checks.positive("nu", nu)
        if not isinstance(normalise, bool | np.bool_):
            raise TypeError(f"normalise must be True or False, not {checks.brief(normalise)}.")
        if seed is not None and (
            isinstance(seed, bool) or not isinstance(seed, Integral) or seed < 0
        ):
            raise ValueError(
                f"seed must be a non-negative integer or None, not {checks.brief(seed)}."
            )
        if component_space(V) is not V:
            raise ValueError("V must be a scalar space: make a field for each component.")
        mesh, degree = V.mesh(), degree_of(V)
        dim, tensor = mesh.topological_dimension, (mesh.geometric_dimension,) * 2
        at_nodes, spread = [], None
        if isinstance(sigma, ufl.core.expr.Expr):
            spread = Coefficient(Field("sigma", sigma, V, coefficient=True), True)
            at_nodes.append(sigma)
        else:
            fixed += [(item, AT_NODES) for item in followed_in(sigma)]
            sigma = checks.positive("sigma", sigma)
        length = Coefficient(
            Field("correlation_length", correlation_length, V, coefficient=True), True
        )
        extra = Coefficient(Field("reaction", reaction, V, coefficient=True), False)
        diffusion = Field("diffusion", diffusion, V, ((), tensor), coefficient=True).given
        kappa_squared = as_expression("nu", 8 * nu) / length.field.given**2 + extra.field.given
        typical, power = 8 * nu / (length.least * length.most) + extra.least, nu / 2 + dim / 4
        if abs(power * log(typical)) > 250:
            raise ValueError(
                f"nu={nu:g} is too large for correlation_length: use units that make it near 1."
            )
        if isinstance(robin, str):
            if robin != "damp":
                raise ValueError(f'robin must be a dictionary or "damp", not {robin!r}.')
            n = ufl.FacetNormal(mesh)
            beta = Constant(damping(nu)) * ufl.sqrt(kappa_squared * ufl.dot(diffusion * n, n))
            robin = {("on_boundary", *lids(mesh)): beta}
        if normalise:
            at_nodes += [diffusion, kappa_squared, *(x for _, x in checked_robin(mesh, robin))]
        fixed += untaped(at_nodes)
        self._family = family = stated_family(
            V, power, bcs, diffusion, kappa_squared, robin, lambda0, rtol, memory, fixed
        )
        self._power = self.own(family.start())
        self._power.check_rounding()
        operator = self._power.operator
        check_lengths(operator, nu)
        self._summary = f"nu={nu:g}, correlation_length={_range(length)}, sigma="
        self._summary += (_range(spread) if spread else f"{sigma:g}") + ", normalised" * bool(
            normalise
        )
        self._parameters = {"nu": nu, "correlation_length": _value(length, correlation_length)}
        self._parameters["sigma"] = _value(spread, sigma) if spread else sigma

        self._seed = None if seed is None else int(seed)
        self._normals = Normals(mesh, degree, self._seed)
        self._formula = family.in_parameters(
            amplitude(operator, nu, 1.0 if spread else sigma), family.member(family.functions)
        )
        self._amplitude = assemble(interpolate(self._formula, broken_space(mesh)))
        self.covariance = self.own(
            Covariance(self._power, self._amplitude, spread.most if spread else sigma)
        )
        if spread or normalise:
            variance = self.covariance.variance(self._power.rtol) if normalise else None
            size = spread.field.expression if spread else Constant(sigma)
            self.covariance.scale = nodal_scale(V, size, variance)

    def function_space(self) -> Any:
        """Return ``V``."""
        return self._family.V

    def rng(self) -> covariance.WhiteNoiseGenerator:
        """Return a generator of white noise on ``V``, made from ``seed``, to pass as ``rng``.

        Its numbers, unlike those of a plain ``sample()``, depend on how the mesh is partitioned.
        """
        return self._rng

    @cached_property
    def _rng(self) -> covariance.WhiteNoiseGenerator:
        with stop_annotating():
            return covariance.WhiteNoiseGenerator(self.function_space(), seed=self._seed)

    def _weight(self) -> Any:
        """Return the amplitude of the noise: a ``Constant`` if that will do, or else cellwise."""
        if annotate_tape() and self._family.functions:
            return assemble(interpolate(self._formula, self._amplitude.function_space()))
        return Constant(self.covariance.peak) if self.covariance.uniform else self._amplitude

    def _of_power(self, make: Any, name: str, data: Any) -> Function:
        """Return the power of L that a sample is divided by, or its inverse, of data or a load."""
        power, is_form = self._power, isinstance(data, ufl.Form)
        if annotate_tape():
            load = Load(name, data, []) if is_form else taped_load(power, name, data, False)
            return FunctionBlock(self._family, load, make).run()
        data = assemble(data) if is_form else data
        if make is Power:
            return power.function(power.apply(power.vector(name, data)))
        return power.function(power.solve(power.load(name, data, False), 0))

    def _form(self, expression: Any) -> ufl.Form:
        operator = self._power.operator
        return operator.mass(expression, TestFunction(operator.V), operator.degree)

    def _divided(self, load: ufl.Form | Cofunction, weight: Any = 1) -> Function:
        """Return the Function whose product with a weight has a load.

        With a weight, the load must be a form: beside a ``Cofunction``, Firedrake's tape takes the
        derivative by the weight the wrong way round.
        """
        operator, V = self._power.operator, self.function_space()
        bcs = [DirichletBC(V, 0, name) for c in operator.dirichlet for name in c.ids]
        mass = operator.mass(TrialFunction(V), TestFunction(V), operator.degree, weight)
        solve(mass == load, result := Function(V), bcs, solver_parameters=MASS_SOLVER)
        return result

    def _times(self, x: Function, weight: Any) -> Any:
        """Return the projection onto V of a Function times the amplitude."""
        if isinstance(weight, Constant):
            return weight * x
        return self._divided(self._form(weight * x))

    def _over(self, x: Any, weight: Any) -> Any:
        """Return the inverse of that."""
        if isinstance(weight, Constant):
            return x / weight
        return self._divided(self._form(x), weight)

    def _scaled(self, x: Any, inverse: bool = False) -> Any:
        return scaled(self.covariance.scale, x, inverse)

    def _colour(self, normals: np.ndarray) -> Function:
        """Return the field that is made of those."""
        with self._power.steps():
            load = self._form(self._weight() * self._normals.white(normals))
            return self._scaled(self._of_power(InversePower, "noise", load))

    def sample(
        self,
        *,
        rng: covariance.WhiteNoiseGenerator | None = None,
        tensor: Function | None = None,
        noise: Any = None,
    ) -> Function:
        """Return a sample, as a ``Function`` in ``V``. By default it is new and independent.

        Parameters
        ----------
        rng
            A ``WhiteNoiseGenerator`` on ``V`` to draw the noise from, such as :meth:`rng`.
        tensor
            The ``Function`` to put the sample in.
        noise
            The white noise, of which the sample is a linear function: a ``Cofunction`` with the
            mass matrix as its covariance, as a ``WhiteNoiseGenerator`` gives, or the ``Function``
            that is its L2 Riesz representative.
        """
        self._check_tensor(tensor, Function)
        if rng is not None:
            if noise is not None or not isinstance(rng, covariance.WhiteNoiseGenerator):
                raise TypeError("rng must be a WhiteNoiseGenerator, and cannot go with noise.")
            with stop_annotating():
                self._check("The noise of rng", load := rng.sample(), Cofunction)
            # Firedrake cannot put a Cofunction of a tape on a disk.
            noise = no_annotations(self._divided)(load) if annotate_tape() else load
        if noise is None:
            return _into(tensor, self._colour(self._normals.draw()))
        self._check("noise", noise, Cofunction if isinstance(noise, Cofunction) else Function)
        with self._power.steps():
            weight = self._weight()
            if isinstance(weight, Constant):
                field = self._of_power(InversePower, "noise", noise)
                field = Function(self.function_space()).assign(weight * field)
            else:
                load = noise if isinstance(noise, Cofunction) else self._form(noise)
                load = self._form(weight * self._divided(load))
                field = self._of_power(InversePower, "noise", load)
        return _into(tensor, self._scaled(field))

    def apply_action(self, x: Cofunction, *, tensor: Function | None = None) -> Function:
        """Return the ``Function`` :math:`Bx` of a ``Cofunction``, in ``tensor`` if given."""
        self._check("x", x, Cofunction)
        self._check_tensor(tensor, Function)
        with self._power.steps():
            weight = self._weight()
            noise = self._times(self._of_power(InversePower, "x", self._scaled(x)), weight)
            result = self._of_power(InversePower, "x", self._form(weight * noise))
        return _into(tensor, self._scaled(result))

    def _whitened(self, x: Function, weight: Any) -> Any:
        """Return the noise that a field is the sample of."""
        return self._over(self._of_power(Power, "x", self._scaled(x, inverse=True)), weight)

    def apply_inverse(self, x: Function, *, tensor: Cofunction | None = None) -> Cofunction:
        """Return the ``Cofunction`` :math:`B^{-1}x`, in ``tensor`` if given."""
        self._check("x", x, Function)
        self._check_tensor(tensor, Cofunction)
        with self._power.steps():
            weight = self._weight()
            noise = Function(x.function_space()).assign(
                self._over(self._whitened(x, weight), weight)
            )
            result = assemble(self._form(self._of_power(Power, "x", noise)))
        return _into(tensor, self._scaled(result, inverse=True))

    def norm(self, x: Function) -> float:
        """Return :math:`x^T B^{-1} x`: as in Firedrake, the square of a norm."""
        self._check("x", x, Function)
        with self._power.steps():
            operator, noise = self._power.operator, self._whitened(x, self._weight())
            return assemble(operator.mass(noise, noise, operator.degree))

    def variance(self, rtol: float = 0.01) -> Function:
        """Return the diagonal of :math:`B`, to a relative accuracy at each node."""
        refuse_tape("MaternField.variance")
        return self.covariance.variance(checked_rtol(rtol))

    def condition(
        self,
        points: Any,
        values: Any,
        noise: Any,
        covariates: Any = None,
        *,
        method: str | None = None,
    ) -> Posterior:
        """Return the posterior, for values = the field at the points + covariates @ β + errors.

        Each argument is a list, an array or pandas columns, and is the same on all ranks.

        Parameters
        ----------
        points
            A row of coordinates for each point. Points may repeat.
        values
            A number for each.
        noise
            The standard deviation of the independent errors: one, or one for each point.
        covariates
            A row for each point. For an unknown mean, give a column of ones.
        method
            ``"factors"``, ``"dense"`` or ``"lanczos"``. By default it is the quicker of the first
            two, which are exact, unless that would take ten times as long as the last.

        Warns
        -----
        AccuracyWarning
            If rounding may spoil the result, or the default has to be ``"lanczos"``, whose
            log-likelihood is a random estimate.
        """
        refuse_tape("MaternField.condition")
        self._power.require_open()
        self.covariance.require_unmoved()
        method = checked_method(method)
        data = Observations.checked(self.function_space(), points, values, covariates)
        return self.given(data, noise, method)

    def given(self, data: Observations, noise: Any, method: str | None) -> Posterior:
        """Return the posterior of data that have been checked.

        :meta private:
        """
        each = checked_noise(data.sites.V.comm, noise, len(data.sites))
        parameters = self._parameters | {"noise": each.copy() if np.ptp(each) else float(each[0])}
        return Posterior(self, self._normals, data, each, parameters, method)

    def _check(self, name: str, value: Any, kind: Any) -> None:
        V = self.function_space()
        space, spelt = (V, "V") if kind is Function else (V.dual(), "V.dual()")
        if not isinstance(value, kind):
            raise TypeError(f"{name} must be a {kind.__name__}, not {checks.brief(value)}.")
        if value.function_space() != space:
            raise ValueError(f"{name} is on another mesh or space than the field: use {spelt}.")

    def _check_tensor(self, tensor: Any, kind: type) -> None:
        if tensor is not None:
            self._check("tensor", tensor, kind)

    def close(self) -> None:
        """Free the matrices and factorisations now, as :meth:`FractionalOperator.close` does."""
        super().close()

    def __repr__(self) -> str:
        return f"<MaternField: {self._summary}, {self._power.summary}>"


def _range(coefficient: Coefficient) -> str:
    return " to ".join(dict.fromkeys(f"{x:.3g}" for x in (coefficient.least, coefficient.most)))


def _value(coefficient: Coefficient, given: Any) -> Any:
    """Return a parameter as a number, or as it was given if it varies."""
    return float(coefficient.least) if coefficient.least == coefficient.most else given


def _into(tensor: Any, result: Any) -> Any:
    return result if tensor is None else tensor.assign(result)
