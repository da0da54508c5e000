"""The external arrivals of all stages, and their profiles."""

import numpy as np

from qcore._checks import Array
from qcore._kernels import multiscale
from qcore._kernels.flow_streams import write_modes
from qcore._kernels.multiscale import LEAST_MIXING, Stream
from qcore.analysis.classes.layout import Layout
from qcore.analysis.multiscale import grid
from qcore.analysis.multiscale.sources import Source, markovian_source, source_stream, with_restarts
from qcore.errors import QcoreError
from qcore.network.graph import Graph
from qcore.network.station import locate
from qcore.processes import MAP


class Sources:
    """One for each of the layout's. There may be very many, so those of two phases go together."""

    def __init__(self, graph: Graph, layout: Layout, states: int) -> None:
        self.processes: list[Source] = []
        self.notes: dict[int, dict[str, None]] = {}
        self.stations: list[int] = layout.station[layout.sources].tolist()
        for i, arrivals in zip(self.stations, layout.arrivals, strict=True):
            try:
                process, note = (
                    (arrivals, None)
                    if isinstance(arrivals, MAP) and arrivals.phases <= 2
                    else markovian_source(arrivals, states)
                )
            except QcoreError as error:
                locate(error, graph.names[i])
                raise
            self.processes.append(process)
            if note:
                self.notes.setdefault(i, {})[f"arrivals: {note}"] = None
        paired = np.array([isinstance(x, MAP) and x.phases == 2 for x in self.processes])
        self.pairs, self.others = np.flatnonzero(paired), np.flatnonzero(~paired).tolist()
        self.rates, self.mixing = np.empty((2, len(paired)))
        for k in self.others:
            self.rates[k] = self.processes[k].rate
            self.mixing[k] = grid.mixing_rate(self.processes[k])
        self._read_pairs()

    def _read_pairs(self) -> None:
        """With a the mixing rate, c2 = second / (s + a), and c3 = third / (s + a)(t + a)."""
        chosen: list[MAP] = [self.processes[k] for k in self.pairs]  # type: ignore[misc]
        D0 = np.array([x.D0 for x in chosen]).reshape(-1, 2, 2)
        D1 = np.array([x.D1 for x in chosen]).reshape(-1, 2, 2)
        up, down = D0[:, 0, 1] + D1[:, 0, 1], D0[:, 1, 0] + D1[:, 1, 0]
        first, last = down / (up + down), up / (up + down)
        pi, mode = np.column_stack([first, last]), np.column_stack([last, -first])
        rate = np.einsum("ki,kij->k", pi, D1)
        left, right = np.einsum("ki,kij,kj->k", pi, D1, mode), D1[:, 0].sum(1) - D1[:, 1].sum(1)
        middle = np.einsum("kj,kj->k", D1[:, 0] - D1[:, 1], mode) - rate
        self.rates[self.pairs], self.mixing[self.pairs] = rate, up + down
        self.second, self.third = left * right / rate, left * middle * right / rate

    def extremes(self) -> list[Source]:
        """Those among which the fastest bursts are."""
        bursts = self.rates[self.pairs] + np.maximum(self.second, 0)
        fastest = self.pairs[np.argsort(bursts)[-1:]].tolist()
        return [self.processes[k] for k in (*fastest, *self.others)]

    def stream(self, k: int, frequencies: Array, speed: float | None = None) -> Stream:
        process = self.processes[k]
        if self.mixing[k] < (least := LEAST_MIXING * frequencies[-1]):
            process = with_restarts(process, least)
        return source_stream(k, process, frequencies, speed)

    def write_profiles(self, frequencies: Array, rows: Array) -> None:
        """Each divided by its rate."""
        size, mixing = len(frequencies), self.mixing[self.pairs]
        least = LEAST_MIXING * frequencies[-1]
        mixing += least * (mixing < least)
        write_modes(rows, self.pairs, frequencies, mixing, self.second, self.third)
        for k in self.others:
            c2, c3 = multiscale.cumulants(self.stream(k, frequencies), size)
            rows[k] = np.append(c2, c3) / self.rates[k]
