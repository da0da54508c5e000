"""What a station does beyond serving every job in turn, at one pace."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from qcore import _checks as check
from qcore._checks import Array
from qcore.errors import ModelError
from qcore.processes import Process

DISCIPLINES = ("fcfs", "lcfs", "ps", "priority", "preemptive")
MAX_SPEEDS = 1_000_000
# A speed or a multiplier lies between this and its inverse.
MAX_FACTOR = 1e6


@dataclass(frozen=True)
class Rules:
    discipline: str = "fcfs"
    patience: Process | None = None
    speeds: tuple[float, ...] = ()

    @classmethod
    def checked(cls, discipline: Any, patience: Process | None, speeds: Any) -> "Rules":
        discipline = check.choice(discipline, "discipline", DISCIPLINES)
        if speeds is None:
            return cls(discipline, patience)
        if not isinstance(speeds, list | tuple) and not getattr(speeds, "ndim", 0):
            raise ModelError(f"speeds must be a list such as [1, 0.9], not {check.show(speeds)}")
        check.count(len(speeds), "the number of speeds", most=MAX_SPEEDS)
        values = tuple(check.positive(x, f"speeds[{k}]") for k, x in enumerate(speeds))
        for k, x in enumerate(values):
            if not 1 / MAX_FACTOR <= x <= MAX_FACTOR:
                ends = f"{1 / MAX_FACTOR:g} to {MAX_FACTOR:g}"
                raise ModelError(f"speeds[{k}] is {x:g}; it must be from {ends}")
        return cls(discipline, patience, values)

    def in_effect(self, servers: float, capacity: int | None) -> "Rules":
        """Without those that can make no difference at such a station, to jobs of one class."""
        waits = servers < (capacity or math.inf)
        discipline = self.discipline if waits and self.discipline in ("lcfs", "ps") else "fcfs"
        size = len(speeds := self.speeds[:capacity])
        while size > 1 and speeds[size - 1] == speeds[size - 2]:
            size -= 1
        return Rules(
            discipline,
            self.patience if waits and discipline != "ps" else None,
            () if speeds[:size] == (1,) else speeds[:size],
        )

    def paces(self, count: int, servers: float) -> Array:
        """The pace of a job in service, with 1 to ``count`` jobs present."""
        speeds = self.speeds[:count] or (1.0,)
        paces = np.full(count, speeds[-1], dtype=float)
        paces[: len(speeds)] = speeds
        if self.discipline == "ps":
            paces *= np.minimum(1, servers / np.arange(1, count + 1))
        return paces

    def __str__(self) -> str:
        parts = [f'discipline "{self.discipline}"'] * (self.discipline != "fcfs")
        parts += ["patience"] * (self.patience is not None) + ["speeds"] * bool(self.speeds)
        return " and ".join(parts)
