"""Models of the stream that leaves a solved queue. Each can feed another queue."""

from qcore.queues.departures.coupling import CouplingWait, coupling_wait
from qcore.queues.departures.decay import decay_eigenvalue, decay_rate, truncation_level
from qcore.queues.departures.matched import exponential_autocovariance, moment_matched, moments
from qcore.queues.departures.truncations import condensed, exact, losses, renewal, truncated

__all__ = [
    "CouplingWait",
    "condensed",
    "coupling_wait",
    "decay_eigenvalue",
    "decay_rate",
    "exact",
    "exponential_autocovariance",
    "losses",
    "moment_matched",
    "moments",
    "renewal",
    "truncated",
    "truncation_level",
]
