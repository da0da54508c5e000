"""What every fit to samples returns."""

from dataclasses import dataclass
from typing import Any

from qcore.processes import Process


@dataclass(frozen=True)
class Fit:
    """A fitted process, with its evidence.

    ``mean_log_likelihood`` is per sample, in the samples' own unit of time. An iteration is one
    accelerated cycle of three EM steps.
    """

    process: Process
    mean_log_likelihood: float
    iterations: int
    converged: bool
    warnings: tuple[str, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        return {
            "process": self.process.to_dict(),
            "mean_log_likelihood": self.mean_log_likelihood,
            "iterations": self.iterations,
            "converged": self.converged,
            "warnings": list(self.warnings),
        }
