"""A field, given its values at some points."""

from collections.abc import Callable
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
from firedrake import Function

from ..rational.choice import FINEST
from ..support.reporting import warn
from ..support.taping import refuse_tape
from .kriging import AGAINST_ROUNDING, Kriging
from .observations import Observations, Sites

if TYPE_CHECKING:
    from .field import MaternField

#: The most that the rational approximation may move the log-likelihood.
LIKELIHOOD_ERROR = 0.01


def likelihood_rtol(count: float, signal: float | None = None) -> float:
    """Return the relative accuracy of B's modes that keeps the log-likelihood's error in bounds.

    An error e in each moves it by at most e (count + signal) / 2, for a ``count`` of points or
    dofs. Data that suit the field have a ``signal`` below that count.
    """
    return 2 * LIKELIHOOD_ERROR / (count + (count + 100 if signal is None else signal))


def _rounded(value: float, digits: int) -> str:
    """Return a number to some digits, with no exponent unless it is in the millions or tiny."""
    return f"{float(f'{value:.{digits}g}'):g}"


class Posterior:
    """A :class:`MaternField` given data, from its ``condition`` or from :func:`fit_matern`.

    All ranks call its methods together. Printing it gives a summary.

    Attributes
    ----------
    field : MaternField
        The prior.
    mean : Function
        The mean of the field, without the covariates' part.
    log_likelihood : float
        The log of the Gaussian density of the values, constants included, to within 0.01.
    coefficients : numpy.ndarray
        The covariates' generalised least-squares coefficients. Variances and samples take them as
        known.
    parameters, standard_errors : dict
        By the names ``nu``, ``correlation_length``, ``sigma`` and ``noise``. The error of one that
        was given is 0, and that of one that the data cannot tell may be infinite.
    """

    def __init__(
        self,
        field: "MaternField",
        draw: Callable[[int], tuple[Function, np.ndarray]],
        data: Observations,
        noise: np.ndarray,
        parameters: dict[str, Any],
    ) -> None:
        self.field, self._draw, self._data, covariance = field, draw, data, field.covariance
        self.parameters, self.standard_errors = parameters, dict.fromkeys(parameters, 0.0)
        count = min(len(noise), data.sites.V.dim())
        kriging = Kriging(covariance, data, noise, rtol := likelihood_rtol(count))
        if (finer := likelihood_rtol(count, kriging.signal)) < rtol and covariance.needs_scheme:
            del kriging  # to make room
            kriging = Kriging(covariance, data, noise, finer)
        # No scheme is finer than FINEST, which data far from the field's own would call for.
        rounding = kriging.rounding + covariance.needs_scheme * FINEST * kriging.signal / 2
        if not rounding <= LIKELIHOOD_ERROR:
            warn(
                data.sites.V.comm,
                f"Rounding may have moved the log-likelihood by {rounding:.1g}, and the "
                f"variances with it: {AGAINST_ROUNDING}.",
            )
        self._kriging, self.mean = kriging, kriging.mean.copy(deepcopy=True)
        self.log_likelihood, self.coefficients = kriging.log_likelihood, kriging.coefficients.copy()

    def variance(self) -> Function:
        """Return the field's variance at each node."""
        refuse_tape("Posterior.variance")
        return self._kriging.variance()

    def sample(self) -> Function:
        """Return a new, independent sample. The field's ``seed`` gives the same ones again."""
        refuse_tape("Posterior.sample")
        kriging, data = self._kriging, self._data
        prior, normals = self._draw(len(data.sites))
        values = data.values - data.covariates @ kriging.coefficients
        misses = values - data.sites.values(prior) - kriging.noise * normals
        return prior.assign(prior + kriging.mean_for(misses))

    def predict(self, points: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return the field's mean and variance at ``points[row, axis]``, on all ranks.

        For a new measurement, add its covariates' part to the one, and its squared noise to the
        other.
        """
        self.field.covariance.require_unmoved()
        sites = Sites(self._data.sites.V, points)
        return sites.values(self._kriging.mean), self._kriging.variance_at(sites)

    def plot(self, path: str | PathLike[str] | None = None) -> Any:
        """Draw the mean and the standard deviation side by side, with the points.

        Returns
        -------
        matplotlib.figure.Figure
            The figure, or ``None`` on all ranks but the first. With a ``path``, it is saved too.
        """
        from ..output.maps import draw_posterior  # matplotlib is optional

        deviation, data = self.variance(), self._data
        deviation.dat.data[:] = np.sqrt(deviation.dat.data_ro.clip(0))
        values = data.values - data.covariates @ self._kriging.coefficients
        return draw_posterior(self._kriging.mean, deviation, data.sites.points, values, path)

    def __repr__(self) -> str:
        count, value = len(self._data.sites), self.log_likelihood
        return f"<Posterior: {count:,} points, log-likelihood {value:.2f}>"

    def __str__(self) -> str:
        lines = [f"Posterior of {len(self._data.sites):,} points"]
        for name, value in self.parameters.items():
            text = _rounded(value, 4) if isinstance(value, float) else "varies"
            error = self.standard_errors[name]
            lines.append(f"  {name:<20}{text}" + f" ± {_rounded(error, 2)}" * bool(error))
        if len(self.coefficients):
            lines.append(
                f"  {'coefficients':<20}" + ", ".join(_rounded(x, 4) for x in self.coefficients)
            )
        return "\n".join([*lines, f"  {'log-likelihood':<20}{self.log_likelihood:.2f}"])
