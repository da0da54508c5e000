"""What ``optimize`` returns."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from qcore._providers import Viewable
from qcore.network import Network, Result


@dataclass(frozen=True, repr=False)
class Allocation(Viewable):
    """The best design that `optimize` found.

    Attributes
    ----------
    value : mapping
        Each varied value by name.
    cost : float
        What they cost.
    network : Network
        The model that has them.
    result : Result
        Its measures.
    goal : str
        Such as ``"maximize network.throughput"``.
    targets : tuple of str
        The texts of ``subject_to``.
    achieved : mapping of str to float
        The objective's value, and then the measure that is nearest to each target's bound.
    start : mapping
        The design that ``gain`` is counted from: the model's own if the bounds and the budget allow
        it, and otherwise an even spread.
    gain : float
        By how much the objective is better than there.
    gain_interval : (float, float) or None
        Its interval, if the method has intervals.
    optimality : str
        ``"proven"`` if no design is better; ``"exhaustive"`` if none is by a method that is not
        exact; ``"local"`` if no nearby one was found better; ``"unfinished"`` after Ctrl-C or too
        many rounds.
    complete : bool
        False after Ctrl-C.
    solves : int
        How many solves the search took.
    warnings : tuple of str
        What is in doubt.
    verification : Result or None
        The simulation that ``verify`` asked for. The gain is then simulated too.
    verified : bool or None
        Its verdict on the targets and the gain; None if there was none, or if its intervals leave
        that open.

    Examples
    --------
    >>> import qcore as qc
    >>> net = qc.Network()
    >>> net.add_station("a", arrivals={"rate": 1}, service={"rate": 0.4}, routes={"b": 1})
    >>> net.add_station("b", service={"rate": 2})
    >>> best = qc.optimize(net, "*.servers", budget=6, minimize="network.mean_response")
    >>> best.network.stations["a"].servers, best.complete
    (4, True)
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
        """Give the answer as ``--format json`` does.

        Returns
        -------
        dict
            The attributes but ``network``. The two of the verification are there only if there was
            one.

        Examples
        --------
        >>> import qcore as qc
        >>> net = qc.Network()
        >>> net.add_station("a", arrivals={"rate": 1}, service={"rate": 0.4}, routes={"b": 1})
        >>> net.add_station("b", service={"rate": 2})
        >>> best = qc.optimize(net, "*.servers", budget=6, minimize="network.mean_response")
        >>> best.to_dict()["value"]
        {'a.servers': 4, 'b.servers': 2}
        """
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
