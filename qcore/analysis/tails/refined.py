"""A result's measures and intervals, with what its refined losses change."""

import math
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from qcore._checks import Array
from qcore.analysis.tails.thresholds import FEW_STATIONS, small_loss
from qcore.analysis.tails.waiting import waiting
from qcore.network.graph import Graph
from qcore.network.result_table import ResultTable, table_of
from qcore.network.results import Bounds, Measures, Result

if TYPE_CHECKING:
    from qcore.analysis.tails.losses import Losses

# The share of a large network's loss below which its stations' small losses stay unrefined in it.
_NEGLIGIBLE = 1e-3
# A wait moves with the throughput if it is over this share of the response.
_LEAST_WAIT = 0.01
_FLOWS, _TIMES = ("arrival_rate", "throughput"), ("mean_wait", "mean_response")
_FOLLOWERS = ("utilization", "mean_jobs", *_TIMES)
_LOSS = "loss_probability"


class Tails:
    """The refined losses and flows of one result, and its error model.

    ``table`` has the ordinary results, and ``small`` marks those with a small loss.
    """

    def __init__(
        self, graph: Graph, ordinary: Result, table: ResultTable, small: NDArray[np.bool_]
    ) -> None:
        self.graph, self.ordinary, self.table, self.small = graph, ordinary, table, small
        # In a large network, small losses cannot move a flow by enough to be worth their time.
        self.moving = (*_FLOWS, *_FOLLOWERS) if len(table) <= FEW_STATIONS else ()

    @cached_property
    def losses(self) -> "Losses":
        from qcore.analysis.tails.losses import Losses
        from qcore.analysis.tails.survey import Survey

        return Losses(Survey(self.graph, self.table))

    def of_station(self, i: int, key: str) -> float | None:
        """None where the ordinary solve's value stands."""
        if key == _LOSS:
            refined = self.losses.of(i) if self.small[i] else None
            return refined.value if refined else None
        if key not in self.moving or (key in _FOLLOWERS and not self._follows[key][i]):
            return None
        return float(self._moved[key][i])

    def of_network(self, key: str) -> float | None:
        if key not in ("throughput", _LOSS):
            return None
        finished = float((self.column("throughput") * self.graph.arrays.leaving).sum())
        if key == "throughput":
            return finished
        lost = self.lost(self.column(_LOSS) if self.is_loss_moved else self.table.column(_LOSS))
        return lost / (finished + lost)

    def column(self, key: str) -> Array:
        if key == _LOSS:
            return self.refined[0]
        if key not in self.moving or (key in _FOLLOWERS and not self._follows[key].any()):
            return self.table.column(key)
        return self._moved[key]

    @cached_property
    def refined(self) -> tuple[Array, Array]:
        """Each station's loss, and the half-width of its logarithm, or NaN if it is not refined."""
        values, widths = self.table.column(_LOSS).copy(), np.full(len(self.table), math.nan)
        for i in np.flatnonzero(self.small).tolist():
            if refined := self.losses.of(i):
                values[i], widths[i] = refined.value, refined.width
        return values, widths

    @cached_property
    def _follows(self) -> dict[str, NDArray[np.bool_]]:
        """Where jobs wait, the wait keeps Little's law, so that reading the jobs costs nothing."""
        usual = self.table.column
        busy = usual("throughput") > 0
        waits = usual("mean_wait") > _LEAST_WAIT * usual("mean_response")
        times = dict.fromkeys(_TIMES, busy & waits)
        return times | {"utilization": busy, "mean_jobs": busy & ~waits}

    @cached_property
    def _moved(self) -> dict[str, Array]:
        usual, losses, count = self.table.column, self.column(_LOSS), len(self.table)
        routes, overflow = matrices = np.zeros((2, count, count))
        links = self.graph.arrays.routes, self.graph.arrays.overflow
        for matrix, (starts, targets, shares) in zip(matrices, links, strict=True):
            matrix[targets, np.repeat(np.arange(count), np.diff(starts))] = shares
        spared, reached = usual("arrival_rate") * (usual(_LOSS) - losses), usual("arrival_rate") > 0
        system = np.eye(count) - (routes * (1 - losses) + overflow * losses) * reached
        more = np.linalg.solve(system, (routes - overflow) @ spared)
        flow = np.maximum(usual("throughput") + spared + more * (1 - losses), 0)
        with np.errstate(all="ignore"):
            change = flow / usual("throughput")
            longer = usual("mean_response") * (1 / change - 1)
            moved = {key: np.maximum(usual(key) + longer, 0) for key in _TIMES}
            moved["utilization"] = np.minimum(usual("utilization") * change, 1)
            moved["mean_jobs"] = usual("mean_jobs") * change
        moved = {key: np.where(self._follows[key], x, usual(key)) for key, x in moved.items()}
        offered = np.maximum(usual("arrival_rate") + more, 0)
        return moved | {"arrival_rate": offered, "throughput": flow}

    @cached_property
    def is_loss_moved(self) -> bool:
        """Whether the small losses can move the network's."""
        if self.moving:
            return True
        at_most = self.lost(np.where(self.small, small_loss(self.graph), 0.0))
        return at_most >= _NEGLIGIBLE * self.lost(self.table.column(_LOSS))

    def lost(self, losses: Array) -> float:
        return float((self.column("arrival_rate") * losses * self.graph.arrays.dropped).sum())

    @property
    def warnings(self) -> tuple[str, ...]:
        errors = self.ordinary.error_model
        return errors.warnings if errors else ()

    @cached_property
    def bounds(self) -> Bounds | None:
        low, high = self.ordinary.low, self.ordinary.high
        if not (low and high):
            return None
        names = self.graph.names
        lower = Measures(*waiting(_End(self, low, -1), names, low.network))
        return lower, Measures(*waiting(_End(self, high, 1), names, high.network))


class _End:
    """One end of the intervals: the ``usual`` one, moved as the refined losses move its middle."""

    def __init__(self, tails: Tails, usual: Measures, sign: int) -> None:
        self.tails, self.sign = tails, sign
        self.table, self.network = table_of(usual.stations), usual.network

    def of_station(self, i: int, key: str) -> float | None:
        if key != _LOSS:
            return None if self.tails.of_station(i, key) is None else float(self.column(key)[i])
        refined = self.tails.losses.of(i) if self.tails.small[i] else None
        return float(self._widened(refined.value, refined.width)) if refined else None

    def of_network(self, key: str) -> float | None:
        tails = self.tails
        if (middle := tails.of_network(key)) is None:
            return None
        if key == "throughput":
            before = tails.ordinary.network.throughput
            return middle * (self.network.throughput / before if before else 1.0)
        if not tails.is_loss_moved:
            return None
        factor = tails.lost(self.column(_LOSS)) / (tails.lost(tails.column(_LOSS)) or 1.0)
        return min(middle * factor, 1.0)

    def column(self, key: str) -> Array:
        tails, end = self.tails, self.table.column(key)
        if key == _LOSS:
            values, widths = tails.refined
            return np.where(np.isnan(widths), end, self._widened(values, widths))
        if key not in tails.moving:
            return end
        usual, middle = tails.table.column(key), tails.column(key)
        moved = middle * np.divide(end, usual, out=np.ones(len(end)), where=usual != 0)
        moved = np.minimum(moved, 1 if key == "utilization" else math.inf)
        return np.where(middle == usual, end, moved)

    def _widened(self, loss: Array | float, width: Array | float) -> Array:
        return np.asarray(np.minimum(loss * np.exp(self.sign * np.minimum(width, 100)), 1))
