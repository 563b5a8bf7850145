"""Gaussian random fields with Matérn covariance."""

from math import lgamma, log, pi, sqrt
from numbers import Integral
from typing import Any, Self

import numpy as np
import ufl
from firedrake import Constant, Function, TestFunction
from pyadjoint import no_annotations
from scipy.integrate import quad
from scipy.optimize import brentq

from ..data.coefficients import Coefficient
from ..data.elliptic import EllipticOperator
from ..data.fields import Field
from ..meshes import reference
from ..meshes.cells import broken_space, cell_values, cell_volume
from ..meshes.checks import check_space
from ..problem.statement import Statement
from ..rational import checks
from ..support import internals
from ..support.parallel import largest, smallest
from ..support.reporting import warn
from ..support.taping import refuse_tape
from .frozen import MEMORY, FrozenPower
from .noise import Normals

#: A correlation length of fewer node spacings than this gets a warning.
LEAST_SPACINGS = 3


def damping(nu: float) -> float:
    """Return beta / kappa of the Robin condition under which a flat wall has the right variance.

    A wave of number k across the wall has there 2 k^2 / (k^2 + beta^2) times its variance in free
    space, and the spectrum of k is (kappa^2 + k^2)^-(nu + 1/2). Below, k = kappa cot(t).
    """

    def excess(beta: float) -> float:
        def ratio(t: float) -> float:
            return np.sinc(t / pi) ** (2 * nu - 1) * (2 / (1 + (beta * np.tan(t)) ** 2) - 1)

        return quad(ratio, 0, pi / 2, weight="alg", wvar=(2 * nu - 1, 0), limit=200)[0]

    # For small nu nearly all the variance is in waves that no mesh holds, so beta is capped.
    return 10.0 if excess(10) > 0 else brentq(excess, 1e-2, 10)


def _check_lengths(operator: EllipticOperator, lengths: np.ndarray) -> None:
    """Warn if the cells' correlation lengths are too short for the mesh, or too long for it."""
    comm, geometry = operator.comm, operator.geometry
    spacings = smallest(comm, lengths * operator.degree / geometry.stretches)
    if spacings < LEAST_SPACINGS:
        warn(
            comm,
            f"correlation_length spans only {spacings:.2g} node spacings somewhere, so the "
            "mesh cannot resolve it and the variance will be off: refine the mesh.",
        )
    # The longest axis of the diffusion stretches the correlation the most.
    diffusions = cell_values(operator.diffusion.expression, operator.mesh)
    stretches = np.sqrt(
        np.linalg.eigvalsh(diffusions)[:, -1] if diffusions.ndim > 1 else diffusions
    )
    if (length := largest(comm, lengths * stretches)) > max(geometry.sides):
        warn(
            comm,
            f"correlation_length reaches {length:.3g}, but the domain is only "
            f"{max(geometry.sides):.3g} across, so the variance will be far from sigma**2: take a "
            "larger domain, and use the part that you need.",
        )


class MaternField:
    r"""Samples of :math:`(\kappa^2 - \nabla\cdot A\nabla)^{(\nu + d/2)/2} u =` white noise.

    The noise is scaled so that, away from the boundary, the field has Matérn's covariance with the
    variance ``sigma**2``. Here :math:`\kappa = \sqrt{8\nu}` / ``correlation_length``.
    A field is a context manager, which closes it at the end.

    Parameters
    ----------
    V
        A scalar continuous Lagrange space, on a domain or on a surface such as the sphere.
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
        If the mesh is too coarse for the correlation length, or the domain too small.
    """

    @no_annotations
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
        nu, self._sigma = checks.positive("nu", nu), checks.positive("sigma", sigma)
        if seed is not None and (
            isinstance(seed, bool) or not isinstance(seed, Integral) or seed < 0
        ):
            raise ValueError(
                f"seed must be a non-negative integer or None, not {checks.brief(seed)}."
            )
        check_space(V)
        mesh, degree = V.mesh(), V.ufl_element().degree()
        dim, tensor = mesh.topological_dimension, (mesh.geometric_dimension,) * 2
        length = Coefficient(
            Field("correlation_length", correlation_length, V, coefficient=True), True
        )
        extra = Coefficient(Field("reaction", reaction, V, coefficient=True), False)
        diffusion = Field("diffusion", diffusion, V, ((), tensor), coefficient=True).expression
        kappa_squared = Constant(8 * nu) / length.expression**2 + extra.expression
        typical, power = 8 * nu / (length.least * length.most) + extra.least, nu / 2 + dim / 4
        if abs(power * log(typical)) > 250:
            raise ValueError(
                f"nu={nu:g} is too large for correlation_length: use units that make it near 1."
            )
        if isinstance(robin, str):
            if robin != "damp":
                raise ValueError(f'robin must be a dictionary or "damp", not {robin!r}.')
            n = ufl.FacetNormal(mesh)
            robin = {
                "on_boundary": Constant(damping(nu))
                * ufl.sqrt(kappa_squared * ufl.dot(diffusion * n, n))
            }
        statement = Statement.checked(V, 0, power, bcs, diffusion, kappa_squared, robin, lambda0)
        self._power = FrozenPower(statement, rtol, memory)
        operator, kappas = self._power.operator, np.sqrt(cell_values(kappa_squared, mesh))
        _check_lengths(operator, sqrt(8 * nu) / kappas)
        lengths = " to ".join(dict.fromkeys(f"{end:.3g}" for end in (length.least, length.most)))
        self._parameters = f"nu={nu:g}, correlation_length={lengths}, sigma={self._sigma:g}"

        # Independent normals in each cell's orthonormal basis are white noise: their load has the
        # mass matrix as its covariance. Unlike Firedrake's WhiteNoiseGenerator, this lets each cell
        # have its own amplitude, which a correlation length that varies needs.
        stretch = operator.geometry.volumes / operator.geometry.measures
        gammas = np.exp(lgamma(nu + dim / 2) - lgamma(nu))
        self._amplitudes = np.sqrt(gammas * (4 * pi) ** (dim / 2) * stretch) * kappas**nu
        # The symmetric root treats all orders of the vertices alike.
        values, modes = np.linalg.eigh(reference.mass_matrix(dim, degree))
        self._whitening = modes / np.sqrt(values) @ modes.T
        self._noise, self._load = Function(broken_space(mesh, degree)), Function(V.dual())
        form = operator.mass(self._noise / ufl.sqrt(cell_volume(mesh)), TestFunction(V), degree)
        self._assemble = internals.repeated_assembly(form)
        self._normals = Normals(mesh, degree, None if seed is None else int(seed))

    def _colour(self, normals: np.ndarray) -> Function:
        """Return the field that is made of the standard normals ``normals[owned cell, node]``."""
        nodes = self._noise.function_space().cell_node_list[: len(normals)]
        self._noise.dat.data_wo[nodes] = (
            self._sigma * self._amplitudes[:, None] * (normals @ self._whitening)
        )
        power = self._power
        with power.working():
            load = self._assemble(tensor=self._load).dat.data_ro.copy()
            return power.function(power.solve(load, 0))

    def sample(self) -> Function:
        """Return a new, independent sample, as a ``Function`` in ``V``."""
        refuse_tape("MaternField.sample")
        return self._colour(self._normals.draw())

    def close(self) -> None:
        """Free the matrices and factorisations now, as :meth:`FractionalOperator.close` does."""
        self._power.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<MaternField: {self._parameters}, {self._power.summary}>"
