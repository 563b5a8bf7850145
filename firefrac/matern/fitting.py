"""Maximum likelihood for a field's parameters.

The search is in their logarithms. If sigma and the noise are both sought, only their ratio is: a
common factor a of the two changes the log-likelihood by -n log a - (q / a^2 - q) / 2, where q is
the misfit, so the best has a^2 = q / n.
"""

import time
import warnings
from collections.abc import Callable
from functools import partial
from math import inf, log
from typing import Any

import numpy as np
from firedrake import ConvergenceError
from mpi4py import MPI

from ..data.fields import Field
from ..meshes.cells import cell_values, degree_of, nodal_values
from ..meshes.checks import component_space
from ..meshes.geometry import bounding_box
from ..support import interrupts
from ..support.parallel import largest, smallest
from ..support.reporting import FILE_DELAY, AccuracyWarning, Reporter, warn
from ..support.taping import refuse_tape
from .field import MaternField
from .maximising import Peak, polished, searched
from .methods import METHODS, checked_method, quickest
from .observations import Observations, checked_noise
from .posterior import Posterior, likelihood_rtol

NAMES = "nu", "correlation_length", "sigma", "noise"
#: The range of nu. Below, a mesh holds little of the variance. Above, data can hardly tell.
SMOOTHNESS = 0.1, 6.0
#: That of the length, over the spacing of the nodes and over the width of the mesh.
LENGTHS = 0.5, 10.0
#: Those of sigma and of the noise, over the scatter of the values or over sigma.
SIGMAS, NOISES = (1e-3, 1e3), (1e-4, 1e3)
#: The noise at which the search starts, likewise, and the ratio of the lengths that it tries first.
FIRST_NOISE, SCAN = 0.3, 4.0
#: One that costs as much as most do: it makes no whole power in any dimension.
TYPICAL_NU = 1.3
#: The search allows the likelihood this many times its usual error, which halves the unknowns.
ROUGH = 300.0
#: The data cannot tell a parameter whose logarithm has a larger standard error: its 95% interval
#: then spans a factor of 50.
VAGUE = 1.0


class _Likelihood:
    """The log-likelihood as a function of the logarithms of the parameters that are sought."""

    def __init__(
        self,
        data: Observations,
        given: dict[str, Any],
        options: dict[str, Any],
        method: str | None,
        reporter: Reporter,
    ) -> None:
        self.data, self.given, self.options, self.reporter = data, given, options, reporter
        self.V, self.count, self.calls = data.sites.V, len(data.sites), 0
        self.profiled, self.was_random = given["sigma"] is None and given["noise"] is None, False
        self.sought = [name for name in NAMES if given[name] is None]
        self.searched = [name for name in self.sought if name != "sigma" or not self.profiled]
        if given["noise"] is not None:
            self.given = given | {"noise": checked_noise(self.V.comm, given["noise"], self.count)}
        if self.count <= len(self.sought) + data.covariates.shape[1]:
            raise ValueError(
                f"values has only {self.count} rows, which cannot tell {len(self.sought)} "
                f"parameters and {data.covariates.shape[1]} coefficients: give more, or fix some."
            )
        basis = np.linalg.qr(data.covariates)[0]
        left = data.values - basis @ (data.values @ basis)
        self.scatter = self.V.comm.bcast(float(np.sqrt(np.mean(left**2))))
        if self.scatter <= 1e-13 * abs(data.values).max():
            raise ValueError(
                "values are zero, or the covariates explain them whole: nothing is left to fit."
            )
        self._method, self._random = method, dict[float, bool]()
        self._best, self._shown = -inf, time.monotonic()

    def parameters(self, x: np.ndarray, factor: float = 1.0) -> dict[str, Any]:
        """Return all four, given the logarithms and the common factor."""
        found = self.given | dict(zip(self.searched, np.exp(x).tolist()))
        if self.profiled:
            found |= {"sigma": factor * self.scatter, "noise": factor * found["noise"]}
        return found

    def _field(self, parameters: dict[str, Any]) -> MaternField:
        with warnings.catch_warnings(action="ignore", category=AccuracyWarning):
            return MaternField(self.V, *(parameters[name] for name in NAMES[:3]), **self.options)

    def _method_for(self, field: MaternField, parameters: dict[str, Any], rtol: float) -> str:
        """Return the quickest method, but never mix random estimates with exact ones."""
        if self._method:
            return self._method
        if rtol not in self._random:
            typical = parameters | {"nu": TYPICAL_NU} if "nu" in self.sought else parameters
            with self._field(typical) as other:
                self._random[rtol] = quickest(other.covariance, self.count, rtol) == "lanczos"
        return (
            "lanczos" if self._random[rtol] else quickest(field.covariance, self.count, rtol, True)
        )

    def __call__(self, x: np.ndarray, slack: float = 1.0) -> np.ndarray:
        """Return it, with ``slack`` times its usual error, and the log of the common factor."""
        parameters = self.parameters(x)
        rtol = min(slack * likelihood_rtol(min(self.count, self.V.dim())), 0.01)
        with self._field(parameters) as field:
            method = METHODS[self._method_for(field, parameters, rtol)]
            noise = np.full(self.count, parameters["noise"])
            try:
                found = method(field.covariance, self.data, noise, rtol)
            except ConvergenceError:
                return np.array([-inf, 0])  # which turns the search back
        value, factor = found.log_likelihood, 1.0
        if self.profiled:
            factor = (found.misfit / self.count) ** 0.5
            value = found.log_peak - self.count * (log(factor) + 0.5)
        self.calls += 1
        self.was_random = bool(found.error)
        if value > self._best + 0.05 or time.monotonic() > self._shown + FILE_DELAY:
            self._best, self._shown = max(value, self._best), time.monotonic()
            parameters = self.parameters(x, factor)
            cells = (f"{name} {parameters[name]:<9.4g}" for name in self.sought)
            self.reporter.line(f"{self.calls:>3}  {' '.join(cells)} log-likelihood {value:.2f}")
        interrupts.poll(self.V.comm)
        return np.array([value, log(factor)])

    def _lengths(self) -> tuple[float, float]:
        """Return the least spacing of the nodes and the mesh's width, over the diffusion's root."""
        V, mesh = self.V, self.V.mesh()
        shapes = (), (mesh.geometric_dimension,) * 2
        diffusion = Field(
            "diffusion", self.options.get("diffusion", 1), V, shapes, coefficient=True
        )
        values = cell_values(diffusion.expression, mesh)
        values = np.linalg.eigvalsh(values) if values.ndim > 1 else values
        most = largest(V.comm, values)
        if not most > 0:
            raise ValueError("diffusion must be positive.")
        least = max(smallest(V.comm, values[values > 0]), 1e-12 * most)
        nodes = nodal_values(mesh.coordinates)
        spacing = smallest(V.comm, np.ptp(nodes, axis=1).max(axis=1)) / degree_of(V)
        return spacing / most**0.5, np.ptp(bounding_box(mesh), axis=0).max() / least**0.5

    def region(self) -> tuple[list[np.ndarray], np.ndarray]:
        """Return the logarithms to try first, and ``bounds[parameter, end]``."""
        (spacing, width), scatter = self._lengths(), self.scatter
        ranges = {
            "nu": SMOOTHNESS,
            "correlation_length": (LENGTHS[0] * spacing, LENGTHS[1] * width),
            "sigma": scatter * np.array(SIGMAS),
            "noise": scatter * np.array(NOISES),
        }
        # This nu needs no rational approximation, and so is the cheapest.
        first = {"nu": 2 - self.V.mesh().topological_dimension / 2, "sigma": scatter}
        first["noise"] = FIRST_NOISE * scatter
        lengths = width / 2 / SCAN ** np.arange(max(int(log(width / spacing, SCAN)), 1))
        starts = [
            np.log([(first | {"correlation_length": length})[name] for name in self.searched])
            for length in lengths[: None if "correlation_length" in self.searched else 1]
        ]
        return starts, np.log([ranges[name] for name in self.searched])


def _led(comm: MPI.Comm, function: Callable[..., Any], lead: Callable[[Any], Any]) -> Any:
    """Return ``lead(function)`` of the first rank, while all ranks make its calls together.

    If each rank ran the search for itself, rounding could lead them apart.
    """
    if comm.rank:
        while (message := comm.bcast(None))[0] == "call":
            function(*message[1])
    else:
        shared = False  # whether an error is one that the others have met too

        def call(*arguments: Any) -> Any:
            nonlocal shared
            shared = True
            value, shared = function(*comm.bcast(("call", arguments))[1]), False
            return value

        try:
            message = "result", lead(call)
        except Exception as error:
            if shared:
                raise
            message = "error", error
        comm.bcast(message)
    if message[0] == "error":
        raise message[1]
    return message[1]


def _peak(starts: list[np.ndarray], bounds: np.ndarray, likelihood: Callable[..., Any]) -> Peak:
    start = max(starts, key=lambda x: likelihood(x, ROUGH)[0]) if len(starts) > 1 else starts[0]
    return polished(likelihood, searched(lambda x: likelihood(x, ROUGH), start, bounds), bounds)


def _relative_errors(likelihood: _Likelihood, peak: Peak) -> dict[str, float]:
    """Return the standard errors of the logarithms. At a bound there is none to give."""
    rows = dict(zip(likelihood.searched, np.eye(len(peak.x))))
    variances = dict.fromkeys(likelihood.sought, 0.0)
    if likelihood.profiled:
        rows |= {"sigma": peak.slopes[1], "noise": peak.slopes[1] + rows["noise"]}
        variances |= dict.fromkeys(("sigma", "noise"), 1 / (2 * likelihood.count))
    for name, free in zip(likelihood.searched, peak.free):
        variances[name] += 0 if free else inf
    if likelihood.profiled and not peak.free[-1] and peak.slopes[0, -1] > 0:
        # It is sigma that has vanished beside the noise.
        variances["sigma"], variances["noise"] = variances["noise"], variances["sigma"]
    return {
        name: float(np.sqrt(variance + rows[name] @ peak.covariance @ rows[name]))
        for name, variance in variances.items()
    }


def fit_matern(
    V: Any,
    points: Any,
    values: Any,
    nu: float | None = None,
    correlation_length: Any = None,
    sigma: Any = None,
    noise: Any = None,
    covariates: Any = None,
    *,
    method: str | None = None,
    verbose: bool = True,
    **options: Any,
) -> Posterior:
    """Return the posterior of the :class:`MaternField` under which some values are most likely.

    Its ``parameters`` are the estimates. Their ``standard_errors`` come from the likelihood's
    curvature.

    Parameters
    ----------
    V, options
        As for :class:`MaternField`.
    points, values, covariates, method
        As for :meth:`MaternField.condition`.
    nu, correlation_length, sigma, noise
        Each that is ``None`` is fitted, as one number. The others are taken as they are.
    verbose
        Whether to log a line whenever the likelihood has risen, or after half a minute without.

    Warns
    -----
    AccuracyWarning
        If the data cannot tell a parameter, if no maximum is found, or if the mesh does not suit
        the fitted length.
    """
    refuse_tape("fit_matern")
    if component_space(V) is not V:
        raise ValueError("V must be a scalar space: fit a field for each component.")
    method = checked_method(method)
    given: dict[str, Any] = dict(zip(NAMES, (nu, correlation_length, sigma, noise)))
    data, errors = Observations.checked(V, points, values, covariates), dict[str, float]()
    was_random = False
    if any(value is None for value in given.values()):
        likelihood = _Likelihood(data, given, options, method, Reporter(V.comm, verbose))
        with interrupts.deferred(V.comm):
            peak = _led(V.comm, likelihood, partial(_peak, *likelihood.region()))
        given = likelihood.parameters(peak.x, float(np.exp(peak.values[1])))
        errors, was_random = _relative_errors(likelihood, peak), likelihood.was_random
        if not peak.converged:
            warn(
                V.comm,
                "The likelihood was still rising where the fit ended, or was lost in rounding, "
                "so the parameters and their errors are in doubt: fix some of them.",
            )
        if vague := [f"{name} ({given[name]:.3g})" for name in errors if errors[name] > VAGUE]:
            warn(
                V.comm,
                f"The data cannot tell {' or '.join(vague)}: the likelihood is flat there, or "
                "rises to the end of the range. Give that a value, or add data.",
            )
    *of_field, noise = given.values()
    field = MaternField(V, *of_field, **options)
    posterior = field.given(data, noise, method)
    if was_random and not posterior.log_likelihood_error:  # or else that has said so
        warn(
            V.comm,
            "With so many points and dofs, the fit has maximised a random estimate of the "
            'log-likelihood. To accept that, give method="lanczos".',
        )
    posterior.standard_errors |= {name: given[name] * error for name, error in errors.items()}
    return posterior
