"""What every fit to samples returns."""

import math
from dataclasses import dataclass
from typing import Any

from numpy.typing import ArrayLike

from qcore._memory import within_memory
from qcore._providers import provider
from qcore.errors import UnsupportedError
from qcore.processes import MAP, Process


@dataclass(frozen=True)
class Fit:
    """A process that was fitted to samples, with its evidence.

    A fit may be given wherever a process is asked for in a model.

    Attributes
    ----------
    model : str
        The name of its kind, such as ``"coxian"``.
    process : Process
        The result.
    mean_log_likelihood : float or None
        The log-likelihood over the number of samples, in their own unit of time.
    iterations : int
        The EM steps; for `time_scales`, the families of MAPs that were tried.
    converged : bool
        Whether EM's gain fell below ``tol``; for `time_scales`, whether ``misfit`` is at most 12%.
    warnings : tuple of str
        Ties, what the reader skipped, or a family that does not suit the data.
    misfit : float or None
        For `time_scales`, the typical relative error over its test queues.
    samples, parameters : int or None
        The number of values, and of the numbers that were free to fit them.

    Examples
    --------
    >>> import qcore as qc
    >>> fit = qc.fit.hyperexponential([0.5, 1.5], phases=1)
    >>> fit.model, round(fit.process.mean, 9), fit.samples
    ('hyperexponential', 1.0, 2)
    """

    model: str
    process: Process
    mean_log_likelihood: float | None
    iterations: int
    converged: bool
    warnings: tuple[str, ...] = ()
    misfit: float | None = None
    # Pickles of release 1.0 lack these two, and get the defaults.
    samples: int | None = None
    parameters: int | None = None

    @property
    def aic(self) -> float | None:
        """Akaike's information criterion, 2 k - 2 log L for k parameters. Lower is better."""
        return self._criterion(2.0)

    @property
    def bic(self) -> float | None:
        """The Bayesian information criterion, k log n - 2 log L for n samples. Lower is better."""
        return self._criterion(math.log(self.samples or 1))

    def _criterion(self, price: float) -> float | None:
        if self.mean_log_likelihood is None or self.samples is None or self.parameters is None:
            return None
        return price * self.parameters - 2 * self.samples * self.mean_log_likelihood

    @within_memory
    def score(self, values: ArrayLike) -> float:
        """Give the mean log-likelihood of other values. Higher is better.

        Parameters
        ----------
        values : array_like or Trace
            The values. A MAP takes them as one sequence. Ties are spread as in a fit.

        Returns
        -------
        float
            The log-likelihood over the number of values; -inf if the process cannot give them.

        Raises
        ------
        ModelError
            If a value is negative or not finite, or all are 0.
        UnsupportedError
            If the process has no density, as a constant has none.

        Examples
        --------
        >>> import qcore as qc
        >>> fit = qc.fit.hyperexponential([0.5, 1.5], phases=1)
        >>> round(fit.score([2.0, 4.0]), 6)
        -3.0
        """
        from qcore.fit.samples import prepare

        times = prepare(values).values
        if not isinstance(self.process, MAP):
            raise UnsupportedError(f"{self.process!r} has no density, and so no likelihood")
        return self.process.log_likelihood(times) / len(times)

    def to_dict(self) -> dict[str, Any]:
        """Give the fit as plain values.

        Returns
        -------
        dict
            The attributes, ``aic`` and ``bic``. The process is its table in a model file.

        Examples
        --------
        >>> import qcore as qc
        >>> fit = qc.fit.hyperexponential([0.5, 1.5], phases=1)
        >>> fit.to_dict()["process"]["type"]
        'hyperexponential'
        """
        return {
            "model": self.model,
            "process": self.process.to_dict(),
            "mean_log_likelihood": self.mean_log_likelihood,
            "misfit": self.misfit,
            "iterations": self.iterations,
            "converged": self.converged,
            "warnings": list(self.warnings),
            "samples": self.samples,
            "parameters": self.parameters,
            "aic": self.aic,
            "bic": self.bic,
        }

    def _repr_html_(self) -> str:
        return provider("views").html(self)
