"""What every fit to samples returns."""

from dataclasses import dataclass
from typing import Any

from qcore.processes import Process


@dataclass(frozen=True)
class Fit:
    """A fitted process, with its evidence.

    ``mean_log_likelihood`` is per sample, in the samples' own unit of time. ``iterations`` counts
    EM steps. A fit to the time-scale profile has no likelihood, but a
    ``misfit``, and counts the families of MAPs that it tried as its iterations.
    """

    model: str
    process: Process
    mean_log_likelihood: float | None
    iterations: int
    converged: bool
    warnings: tuple[str, ...] = ()
    misfit: float | None = None

    def to_dict(self) -> dict[str, Any]:
        return {
            "model": self.model,
            "process": self.process.to_dict(),
            "mean_log_likelihood": self.mean_log_likelihood,
            "misfit": self.misfit,
            "iterations": self.iterations,
            "converged": self.converged,
            "warnings": list(self.warnings),
        }
