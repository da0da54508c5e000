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
    """A fitted process, with its evidence.

    ``mean_log_likelihood`` is per sample, in the samples' own unit of time. ``samples`` counts the
    values, ``parameters`` the numbers that were free to fit them, and ``iterations`` the EM steps.
    A fit to the time-scale profile has a ``misfit``, and counts the families of MAPs that it tried
    as its iterations. What a fit lacks is None.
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
        """The mean log-likelihood of other values. Higher is better.

        Parameters
        ----------
        values
            An array or a `Trace`. A MAP takes them as one sequence. Ties are spread as in a fit.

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
        >>> from qcore.fit import hyperexponential
        >>> round(hyperexponential([0.5, 1.5], phases=1).score([2.0, 4.0]), 6)
        -3.0
        """
        from qcore.fit.samples import prepare

        times = prepare(values).values
        if not isinstance(self.process, MAP):
            raise UnsupportedError(f"{self.process!r} has no density, and so no likelihood")
        return self.process.log_likelihood(times) / len(times)

    def to_dict(self) -> dict[str, Any]:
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
