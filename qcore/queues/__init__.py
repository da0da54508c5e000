"""One station: its chain, measures, waiting times, and models of its departures."""

from qcore.queues.result import QueueResult
from qcore.queues.solve import solve_queue

__all__ = ["QueueResult", "solve_queue"]
