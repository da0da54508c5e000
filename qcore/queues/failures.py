"""A server that breaks down."""

from dataclasses import dataclass

from qcore import _checks as check
from qcore.errors import ModelError
from qcore.processes import Process

PERIODS = ("up", "repair")


@dataclass(frozen=True)
class Failures:
    """Each server works for an ``up`` time, is down for a ``repair``, and then resumes its job.

    The up time runs while the server serves, or with ``clock="always"`` all the time.
    """

    up: Process
    repair: Process
    clock: str = "serving"

    def __post_init__(self) -> None:
        check.choice(self.clock, "clock", ("serving", "always"))
        for key in PERIODS:
            if getattr(self, key).has_batches:
                raise ModelError(f"{key}: a batch process can only be arrivals")

    @property
    def always(self) -> bool:
        return self.clock == "always"

    @property
    def availability(self) -> float:
        """The share of its time in which a server that never rests is up."""
        return self.up.mean / (self.up.mean + self.repair.mean)

    def down_share(self, utilization: float) -> float:
        """The share of its time that a server is down, if it serves for this share."""
        if self.always:
            return self.repair.mean / (self.up.mean + self.repair.mean)
        return utilization * self.repair.mean / self.up.mean
