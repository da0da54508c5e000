"""The messages that go upstream in a loop."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from qcore._checks import Array
from qcore.analysis.decomposition.base import Decomposition


class Post:
    """Senders receive the messages of the sweep before, while those of this one are collected."""

    def __init__(self, method: Decomposition[Any], loop: Sequence[int]) -> None:
        self.method, wiring = method, method.wiring
        self.listens_to: dict[int, list[int]] = {}
        for j in loop:
            for sender in wiring.outer_senders(j) if j in wiring.messengers else ():
                self.listens_to.setdefault(sender, []).append(j)
        self.delivered: dict[int, Array] = {}
        self.posted: dict[int, Array] = {}
        self.worst = -1
        """The messenger whose message changed most."""

    def deliver(self, i: int) -> None:
        if i in self.listens_to:
            known = self.delivered
            self.method.receive(i, {j: known[j] for j in self.listens_to[i] if j in known})

    def collect(self, i: int, message: Array | None) -> None:
        if message is not None and self.listens_to and i in self.method.wiring.messengers:
            self.posted[i] = message

    def turn(self) -> float:
        """End a sweep. The answer is the largest change, infinite if a message came or went."""
        old, new = self.delivered, self.posted
        self.delivered, self.posted = new, {}
        if strays := old.keys() ^ new.keys():
            self.worst = min(strays)
            return math.inf
        changes = ((float(np.abs(new[i] - old[i]).max(initial=0)), i) for i in new)
        change, self.worst = max(
            ((math.inf if math.isnan(c) else c, i) for c, i in changes), default=(0.0, -1)
        )
        return change
