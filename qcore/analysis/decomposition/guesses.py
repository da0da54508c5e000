"""The streams that close a loop: those that stations read before their senders are solved."""

from collections.abc import Mapping, Sequence
from typing import Generic

import numpy as np

from qcore._checks import Array
from qcore._kernels.outlets import Outlet
from qcore._kernels.residuals import weighted_moves
from qcore.analysis.anderson import Anderson
from qcore.analysis.decomposition.base import Decomposition, Stream
from qcore.network.results import StationResult


class Guesses(Generic[Stream]):
    """``streams`` holds the guess for each closing outlet. ``unit`` is the rate into the loop."""

    def __init__(
        self,
        method: Decomposition[Stream],
        streams: dict[Outlet, Stream | None],
        loop: Sequence[int],
        unit: float,
    ) -> None:
        self.method, self.streams, self.unit = method, streams, unit
        row_of = {outlet: row for row, outlet in enumerate(streams)}
        self._links = [
            (row_of[outlet], receiver, share)
            for receiver in loop
            for outlet, share in method.wiring.outer_inlets[receiver].items()
            if outlet in row_of
        ]
        self._silent = method.coordinates(method.poisson(unit))
        self._accelerator = Anderson()
        self._latest = list(streams.values())
        self._point = self._image = self._weights = self._coordinates(self._latest)
        self._worst = 0
        self.residual = 0.0
        """The largest weighted change in the latest sweep; infinite if the streams diverge."""

    def agree(
        self, latest: list[Stream | None], results: Sequence[StationResult], tol: float
    ) -> bool:
        """Take the streams that a sweep gave, and say whether they are the guesses, to ``tol``."""
        if not latest:
            return True
        self._latest, self._image = latest, (image := self._coordinates(latest))
        scales = [np.inf] * len(latest)
        for row, receiver, share in self._links:
            scales[row] = min(scales[row], results[receiver].arrival_rate / share / self.unit)
        self._weights, self.residual, self._worst, in_rate = weighted_moves(
            self._point, image, scales
        )
        if self.residual > tol:
            return False
        # A loop that jobs go round many times magnifies what is left of a change in rate.
        rounds = min(image[:, 0].max(), tol * 1e12)
        return bool(in_rate * rounds <= tol)

    def advance(self, *, extrapolate: bool) -> None:
        """Make the next guesses from the latest streams."""
        streams, image = self._latest, self._image
        if not streams:
            return
        proposal = self._accelerator.propose(self._point.ravel(), image.ravel(), self._weights)
        if extrapolate:
            streams = self._restored(proposal.reshape(image.shape))
            image = self._coordinates(streams)
        self.streams, self._point = dict(zip(self.streams, streams, strict=True)), image

    def least_settled(self) -> Outlet:
        return list(self.streams)[self._worst]

    def _coordinates(self, streams: list[Stream | None]) -> Array:
        """A row for each stream: its rate, and then its shape."""
        method, silent, unit = self.method, self._silent, self.unit
        table = np.empty((len(streams), 1 + len(silent)))
        table[:, 0] = [0.0 if s is None else method.rate(s) / unit for s in streams]
        if streams and len(silent):
            table[:, 1:] = [silent if s is None else method.coordinates(s) for s in streams]
        return table

    def _restored(self, proposal: Array) -> list[Stream | None]:
        method, restored = self.method, list(self._latest)
        for row, proposed in enumerate(proposal[:, 0].tolist()):
            if (stream := restored[row]) is not None:
                # A leap may not change a rate by more than a factor of two.
                rate = method.rate(stream)
                leap = min(max(proposed * self.unit, rate / 2), rate * 2)
                restored[row] = method.restore(leap, proposal[row, 1:], stream)
        return restored


def largest_change(old: Mapping[int, Array], new: Mapping[int, Array]) -> tuple[float, int]:
    """Between two sweeps' messages, and whose it is. One that comes or goes changes by infinity."""
    if strays := old.keys() ^ new.keys():
        return np.inf, min(strays)
    changes = ((np.abs(new[i] - old[i]).max(initial=0), i) for i in new)
    return max(((np.inf if np.isnan(c) else float(c), i) for c, i in changes), default=(0.0, -1))
