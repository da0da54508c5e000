"""What ``optimize`` returns."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from qcore._providers import Viewable
from qcore.network import Network, Result


@dataclass(frozen=True, repr=False)
class Allocation(Viewable):
    """The best design that was found.

    Attributes
    ----------
    value, cost, network, result
        Each varied value by name, what they cost, the model that has them, and its analysis.
    goal, targets, achieved
        Such as "maximize network.throughput"; the texts of ``subject_to``; and the objective's
        value, followed by the measure that is nearest to each target's bound.
    start : mapping
        The design that ``gain`` is counted from: the model's own if the bounds and the budget
        allow it, and otherwise an even spread.
    gain, gain_interval
        By how much the objective is better than there. The interval is None if the method has none.
    optimality : str
        "proven" if no design is better; "exhaustive" if none is by a method that is not exact;
        "local" if no nearby one was found better; "unfinished" after Ctrl-C or too many rounds.
    verification, verified
        The simulation that ``verify`` asked for, and its verdict on the targets and the gain:
        None if there was none, or if its intervals leave that open. The gain is then simulated too.
    """

    value: Mapping[str, Any]
    cost: float
    network: Network
    result: Result
    goal: str
    targets: tuple[str, ...]
    achieved: Mapping[str, float]
    start: Mapping[str, Any]
    gain: float
    gain_interval: tuple[float, float] | None
    optimality: str
    complete: bool
    solves: int
    warnings: tuple[str, ...]
    verification: Result | None = None
    verified: bool | None = None

    def to_dict(self) -> dict[str, Any]:
        table = {
            "goal": self.goal,
            "targets": list(self.targets),
            "value": dict(self.value),
            "cost": self.cost,
            "achieved": dict(self.achieved),
            "start": dict(self.start),
            "gain": self.gain,
            "gain_interval": self.gain_interval and list(self.gain_interval),
            "optimality": self.optimality,
            "complete": self.complete,
            "solves": self.solves,
            "warnings": list(self.warnings),
            "result": self.result.to_dict(),
        }
        if self.verification is not None:
            table.update(verified=self.verified, verification=self.verification.to_dict())
        return table
