"""A field, given its values at some points."""

from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
from firedrake import Function

from ..powers.frozen import checked_rtol
from ..rational.choice import FINEST
from ..support.reporting import warn
from ..support.taping import refuse_tape
from .factored import Factored
from .kriging import AGAINST_ROUNDING, VARIANCE_RTOL, Kriging
from .methods import METHODS, products_are_quicker, quickest
from .noise import Normals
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
    method : str
        ``"factors"``, ``"dense"`` or ``"lanczos"``.
    log_likelihood_error : float
        With the last, the log-likelihood is a random estimate, and this is its standard error.
        Otherwise it is 0.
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
        normals: Normals,
        data: Observations,
        noise: np.ndarray,
        parameters: dict[str, Any],
        method: str | None,
    ) -> None:
        self.field, self._normals, self._data, covariance = field, normals, data, field.covariance
        self.parameters, self.standard_errors = parameters, dict.fromkeys(parameters, 0.0)
        comm, count = covariance.V.comm, min(len(noise), covariance.V.dim())
        rtol = likelihood_rtol(count)
        self.method = method or quickest(covariance, len(noise), rtol)
        kriging = METHODS[self.method](covariance, data, noise, rtol)
        finer = likelihood_rtol(count, kriging.signal)
        if finer < rtol and covariance.needs_scheme and not kriging.error:
            del kriging  # to make room
            kriging = METHODS[self.method](covariance, data, noise, finer)
        if not kriging.rounding <= max(LIKELIHOOD_ERROR, kriging.error):
            warn(
                comm,
                f"Rounding may have moved the log-likelihood by {kriging.rounding:.1g}, and the "
                f"variances with it: {AGAINST_ROUNDING}.",
            )
        elif finer < FINEST and covariance.needs_scheme:
            warn(
                comm,
                "The values are so unlikely under this field that even the finest rational "
                "approximation may have moved the log-likelihood by "
                f"{FINEST * kriging.signal / 2:.1g}: check their units, sigma and the noise.",
            )
        if kriging.error and not method:
            warn(
                comm,
                "With so many points and dofs, the log-likelihood is a random estimate. Its "
                f"standard error is {kriging.error:.2g}. To accept that, give "
                'method="lanczos".',
            )
        self._kriging: Kriging = kriging
        self._factored = kriging if isinstance(kriging, Factored) else None
        self.mean, self.coefficients = kriging.mean.copy(deepcopy=True), kriging.coefficients.copy()
        self.log_likelihood, self.log_likelihood_error = kriging.log_likelihood, kriging.error

    def _with_factors(self, rtol: float) -> Factored:
        """Return factors that give the variances to a relative accuracy, or warn."""
        covariance, noise = self.field.covariance, self._kriging.noise
        found = self._factored = self._held(rtol) or Factored(
            covariance, self._data, noise, self._needed(rtol)
        )
        if not found.rounding <= rtol:
            warn(
                covariance.V.comm,
                f"Rounding may have moved the variances by {found.rounding:.1g} of "
                f"themselves: {AGAINST_ROUNDING}.",
            )
        return found

    def _held(self, rtol: float) -> Factored | None:
        """Return such factors, if they have been made."""
        known, needs_scheme = self._factored, self.field.covariance.needs_scheme
        return None if known and needs_scheme and known.rtol > self._needed(rtol) else known

    def _needed(self, rtol: float) -> float:
        """Return the accuracy of B that those take.

        Where modes mix, data magnify its errors, so it is no lower than the likelihood's.
        """
        covariance = self.field.covariance
        return rtol if covariance.uniform else min(covariance.for_nodes(rtol), self._kriging.rtol)

    def variance(self, rtol: float = VARIANCE_RTOL) -> Function:
        """Return the field's variance, to a relative accuracy at each node."""
        refuse_tape("Posterior.variance")
        return self._with_factors(checked_rtol(rtol)).variance()

    def sample(self) -> Function:
        """Return a new, independent sample. The field's ``seed`` gives the same ones again."""
        refuse_tape("Posterior.sample")
        kriging, data, sample = self._kriging, self._data, Function(self._data.sites.V)
        sample.dat.data_wo[:] = self.field.covariance.sample(self._normals)
        values = data.values - data.covariates @ kriging.coefficients
        errors = kriging.noise * self._normals.shared(len(values))
        return sample.assign(sample + kriging.mean_for(values - data.sites.values(sample) - errors))

    def predict(self, points: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return the field's mean and variance at ``points[row, axis]``, on all ranks.

        For a new measurement, add its covariates' part to the one, and its squared noise to the
        other.
        """
        covariance, kriging = self.field.covariance, self._kriging
        covariance.require_unmoved()
        sites = Sites(covariance.V, points)
        if self._held(VARIANCE_RTOL) or not products_are_quicker(kriging, len(sites)):
            kriging = self._with_factors(VARIANCE_RTOL)
        return sites.values(self._kriging.mean), kriging.variance_at(sites)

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
        deviation.rename("standard deviation")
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
        doubt = f" ± {_rounded(self.log_likelihood_error, 2)}" * bool(self.log_likelihood_error)
        return "\n".join([*lines, f"  {'log-likelihood':<20}{self.log_likelihood:.2f}{doubt}"])
