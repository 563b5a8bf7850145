"""Gaussian random fields with Matérn covariance."""

from functools import cached_property
from math import exp, lgamma, log, pi, sqrt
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
from scipy.integrate import quad
from scipy.optimize import brentq

from ..data.coefficients import Coefficient
from ..data.elliptic import EllipticOperator
from ..data.fields import Field, as_expression
from ..meshes import reference
from ..meshes.cells import (
    broken_space,
    cell_nodes,
    cell_volume,
    degree_of,
    is_surface,
    lids,
)
from ..meshes.checks import component_space
from ..powers.frozen import MEMORY
from ..powers.functions import InversePower, Power
from ..powers.loads import Load, taped_load
from ..powers.taped import FunctionBlock
from ..rational import checks
from ..support.ownership import Owner
from ..support.parallel import largest, smallest
from ..support.taping import followed_in, from_firedrake_adjoint
from .lengths import check_lengths
from .noise import Normals
from .stated import stated_family

if TYPE_CHECKING:
    from firedrake.adjoint import covariance_operator as covariance
else:
    covariance = from_firedrake_adjoint("covariance_operator")

#: How the mass matrix is inverted, with the amplitude of the noise in it or without.
MASS_SOLVER = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-14, "ksp_atol": 0}


def damping(nu: float) -> float:
    """Return beta / kappa of the Robin condition under which a plane wall has the right variance.

    A wave of number k across the wall has there 2 k^2 / (k^2 + beta^2) times its variance in free
    space, and the spectrum of k is (kappa^2 + k^2)^-(nu + 1/2). Below, k = kappa cot(t).
    """

    def excess(beta: float) -> float:
        def ratio(t: float) -> float:
            return np.sinc(t / pi) ** (2 * nu - 1) * (2 / (1 + (beta * np.tan(t)) ** 2) - 1)

        return quad(ratio, 0, pi / 2, weight="alg", wvar=(2 * nu - 1, 0), limit=200)[0]

    # For small nu nearly all the variance is in waves that no mesh holds, so beta is capped.
    return 10.0 if excess(10) > 0 else brentq(excess, 1e-2, 10)


def _amplitude(operator: EllipticOperator, nu: float, sigma: float) -> Any:
    """Return the factor of the noise that gives the variance, for L as it is at each point."""
    dim, mesh = operator.dim, operator.mesh
    diffusion, kappa_squared = (
        operator.diffusion.field.expression,
        operator.reaction.field.expression,
    )
    if not diffusion.ufl_shape:
        stretch = diffusion ** (dim / 2)
    elif not is_surface(mesh):
        stretch = ufl.sqrt(ufl.det(diffusion))
    else:
        inverse = ufl.JacobianInverse(mesh)
        stretch = ufl.sqrt(ufl.det(inverse * diffusion * inverse.T) / ufl.det(inverse * inverse.T))
    scale = sigma * sqrt(exp(lgamma(nu + dim / 2) - lgamma(nu)) * (4 * pi) ** (dim / 2))
    return Constant(scale) * ufl.sqrt(stretch) * kappa_squared ** Constant(nu / 2)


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
        The standard deviation.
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
        sigma: float = 1,
        seed: int | None = None,
        *,
        bcs: Any = None,
        diffusion: Any = 1,
        reaction: Any = 0,
        robin: Any = None,
        lambda0: float | None = None,
        rtol: float = 1e-4,
        memory: float = MEMORY,
    ) -> None:
        super().__init__()
        of_operator = bcs, diffusion, reaction, robin, lambda0, rtol, memory
        self._set_up(V, nu, correlation_length, sigma, seed, *of_operator)
        self._family.tie()

    @no_annotations
    def _set_up(
        self, V: Any, nu: float, correlation_length: Any, sigma: float, seed: Any, *of_operator: Any
    ) -> None:
        bcs, diffusion, reaction, robin, lambda0, rtol, memory = of_operator
        fixed = [(v, name) for name, x in (("nu", nu), ("sigma", sigma)) for v in followed_in(x)]
        nu, self._sigma = checks.positive("nu", nu), checks.positive("sigma", sigma)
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
        self._family = family = stated_family(
            V, power, bcs, diffusion, kappa_squared, robin, lambda0, rtol, memory, fixed
        )
        self._power = self.own(family.start())
        self._power.check_rounding()
        operator = self._power.operator
        check_lengths(operator, nu)
        lengths = " to ".join(dict.fromkeys(f"{end:.3g}" for end in (length.least, length.most)))
        self._parameters = f"nu={nu:g}, correlation_length={lengths}, sigma={self._sigma:g}"

        # Independent normals in each cell's orthonormal basis are white noise: their load has the
        # mass matrix as its covariance. Unlike Firedrake's WhiteNoiseGenerator, this lets each cell
        # have its own amplitude, which a correlation length that varies needs.
        self._broken = broken_space(mesh, degree)
        # The symmetric root treats all orders of the vertices alike.
        values, modes = np.linalg.eigh(reference.element_mass(self._broken.ufl_element()))
        self._whitening = modes / np.sqrt(values) @ modes.T
        self._seed = None if seed is None else int(seed)
        self._normals = Normals(mesh, degree, self._seed)
        self._formula = family.in_parameters(
            _amplitude(operator, nu, self._sigma), family.member(family.functions)
        )
        self._amplitude = assemble(interpolate(self._formula, broken_space(mesh)))
        amplitudes = self._amplitude.dat.data_ro
        least, most = smallest(V.comm, amplitudes), largest(V.comm, amplitudes)
        self._uniform = Constant(most) if most <= (1 + 1e-12) * least else None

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
        return self._amplitude if self._uniform is None else self._uniform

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

    def _colour(self, normals: np.ndarray) -> Function:
        """Return the field that is made of the standard normals ``normals[owned cell, node]``."""
        noise, mesh = Function(self._broken), self._family.mesh
        noise.dat.data_wo[cell_nodes(self._broken)] = normals @ self._whitening
        with self._power.steps():
            load = self._form(self._weight() * noise / ufl.sqrt(cell_volume(mesh)))
            return self._of_power(InversePower, "noise", load)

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
        return _into(tensor, field)

    def apply_action(self, x: Cofunction, *, tensor: Function | None = None) -> Function:
        """Return the ``Function`` :math:`Bx` of a ``Cofunction``, in ``tensor`` if given."""
        self._check("x", x, Cofunction)
        self._check_tensor(tensor, Function)
        with self._power.steps():
            weight = self._weight()
            noise = self._times(self._of_power(InversePower, "x", x), weight)
            result = self._of_power(InversePower, "x", self._form(weight * noise))
        return _into(tensor, result)

    def _whitened(self, x: Function, weight: Any) -> Any:
        """Return the noise that a field is the sample of."""
        return self._over(self._of_power(Power, "x", x), weight)

    def apply_inverse(self, x: Function, *, tensor: Cofunction | None = None) -> Cofunction:
        """Return the ``Cofunction`` :math:`B^{-1}x`, in ``tensor`` if given."""
        self._check("x", x, Function)
        self._check_tensor(tensor, Cofunction)
        with self._power.steps():
            weight = self._weight()
            scaled = Function(x.function_space()).assign(
                self._over(self._whitened(x, weight), weight)
            )
            result = assemble(self._form(self._of_power(Power, "x", scaled)))
        return _into(tensor, result)

    def norm(self, x: Function) -> float:
        """Return :math:`x^T B^{-1} x`: as in Firedrake, the square of a norm."""
        self._check("x", x, Function)
        with self._power.steps():
            operator, noise = self._power.operator, self._whitened(x, self._weight())
            return assemble(operator.mass(noise, noise, operator.degree))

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
        return f"<MaternField: {self._parameters}, {self._power.summary}>"


def _into(tensor: Any, result: Any) -> Any:
    return result if tensor is None else tensor.assign(result)
