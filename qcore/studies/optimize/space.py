"""The designs among which a search chooses. A design has a value for each variable."""

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qcore._checks import Array
from qcore.errors import InfeasibleError, ModelError
from qcore.network import Network
from qcore.network.model import graph_of
from qcore.network.station import Station
from qcore.studies.optimize.variables import Variable, amount, named
from qcore.studies.parameters import with_values

Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]

# A budget may be passed by this share, which is rounding.
_ROUNDING = 3e-14
_STATIONS_KEPT = 50_000


class Space:
    """Each budget is a row of ``charges``, and an entry of ``budgets``."""

    def __init__(self, network: Network, variables: list[Variable], budget: Any) -> None:
        self.base, self.variables = network.copy(), variables
        self.costs, self.low, self.high, self.unit, self.given = (
            np.array([getattr(each, key) for each in variables], dtype=float)
            for key in ("cost", "low", "high", "unit", "given")
        )
        self.at_station: dict[str | None, list[int]] = {}
        for k, each in enumerate(variables):
            self.at_station.setdefault(each.station, []).append(k)
        keys = {(each.station, each.parameter.key): k for k, each in enumerate(variables)}
        pairs = [
            (k, keys[station, "capacity"])
            for (station, key), k in keys.items()
            if key == "servers" and (station, "capacity") in keys
        ]
        # Where both are varied, a capacity must hold its servers.
        self.servers, self.capacities = np.array(pairs, dtype=np.intp).reshape(-1, 2).T
        self._set_budgets(budget)
        self._stations: dict[tuple[Any, ...], Station] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_stations": {}}

    def _set_budgets(self, budget: Any) -> None:
        entries = [] if budget is None else [("budget", budget, list(range(len(self.costs))))]
        if isinstance(budget, Mapping):
            entries = list(named(budget, "budget", self.variables))
        self.charges = np.zeros((len(entries), len(self.costs)))
        self.budgets = np.array([amount(value, place) for place, value, _ in entries])
        for row, (place, _, members) in enumerate(entries):
            self.charges[row, members] = self.costs[members]
            if self.slack(self.low)[row] < 0:
                least, allowed = self.charges[row] @ self.low, self.budgets[row]
                capacities = any(self.variables[k].parameter.key == "capacity" for k in members)
                raise InfeasibleError(
                    f"{place} is {allowed:.10g}, but the cheapest design costs {least:.10g}, "
                    f"which is {least - allowed:.6g} more"
                    + "; a capacity counts the jobs in service too"
                    * capacities
                )

    def __len__(self) -> int:
        return len(self.variables)

    def cost(self, design: Array) -> float:
        return float(f"{self.costs @ design:.13g}")  # so that equal costs compare as equal

    def slack(self, design: Array) -> Array:
        return self.budgets * (1 + _ROUNDING) - self.charges @ design

    def affords(self, design: Array) -> bool:
        return bool((self.slack(design) >= 0).all())

    def holds(self, design: Array) -> bool:
        """Whether the values are ones that the variables may take, whatever they cost."""
        return bool(np.allclose(self.nearest(design), design, rtol=1e-11, atol=0))

    def nearest(self, values: Array, rounding: Any = np.round) -> Array:
        """The values on their steps and within their bounds, with room for all servers."""
        design = self._on_steps(values, rounding)
        if len(self.servers):
            room = design.copy()
            room[self.capacities] = design[self.servers]
            design = np.maximum(design, self._on_steps(room, np.ceil))
        return design

    def trimmed(self, design: Array) -> Array:
        """Real values give up what a solver's tolerance let them spend beyond a budget."""
        for charges, budget in zip(self.charges, self.budgets, strict=True):
            spare = (design - self.low) * (self.unit == 0) * (charges > 0)
            if 0 < (over := charges @ design - budget) <= charges @ spare:
                design = design - spare * over / (charges @ spare)
        return design

    def _on_steps(self, values: Array, rounding: Any) -> Array:
        values = np.clip(values, self.low, self.high)
        steps = rounding(np.round((values - self.low) / np.where(self.unit, self.unit, 1), 9))
        return np.where(self.unit, np.round(self.low + steps * self.unit, 12), values)

    def values(self, design: Array) -> dict[str, Any]:
        pairs = zip(self.variables, design.tolist(), strict=True)
        return {each.name: each.plain(value) for each, value in pairs}

    def network(self, design: Array) -> Network:
        """Equal stations are the same objects in all designs, by which the methods know them."""
        known, values = self._stations, design.tolist()
        if len(known) > _STATIONS_KEPT:
            known = self._stations = {}
        keys = {
            name: (name, *(values[k] for k in members))
            for name, members in self.at_station.items()
            if name is not None
        }
        missing = [name for name, key in keys.items() if key not in known]
        members = [k for name in (*missing, None) for k in self.at_station.get(name, ())]
        network = with_values(
            self.base,
            [self.variables[k].parameter for k in members],
            [self.variables[k].plain(values[k]) for k in members],
        )
        known.update({keys[name]: network.stations[name] for name in missing})
        return network.with_stations(known[key] for key in keys.values())

    def is_model(self, design: Array) -> bool:
        """Values within their bounds may yet make none, as if a population finds too few places."""
        try:
            graph_of(self.network(design))
        except ModelError:
            return False
        return True

    def designs(self, most: int, *, cheaper_than: float, full: bool) -> list[Array] | None:
        """All that the budgets allow, unless they are too many; or only those that are ``full``.

        A full design is one in which no value can be raised.
        """
        free = np.flatnonzero(self.low < self.high)
        if not self.unit[free].all() or len(free) > most:
            return None
        charges, slack = self.charges, self.slack(self.low)
        if cheaper_than < math.inf:
            charges = np.vstack([charges, self.costs])
            slack = np.append(slack, cheaper_than * (1 - 1e-9) - self.cost(self.low))
        if (slack < 0).any():
            return []
        counts = np.round((self.high - self.low)[free] / self.unit[free])
        prices = (charges * self.unit)[:, free]
        # Full designs are a thin layer of all, and looking at the others is cheap.
        looked_at = most * (30 if full else 4)
        found = list(itertools.islice(_steps(prices, slack, counts, full), looked_at + 1))
        if len(found) > looked_at:
            return None
        steps = np.array(found, dtype=float).reshape(len(found), len(free))
        if full:
            left = slack - steps @ prices.T
            can_rise = (steps < counts) & (left[:, :, None] >= prices).all(axis=1)
            steps = steps[~can_rise.any(axis=1)]
        table = np.tile(self.low, (len(steps), 1))
        table[:, free] = np.round(table[:, free] + steps * self.unit[free], 12)
        table = table[(table[:, self.servers] <= table[:, self.capacities]).all(axis=1)]
        return list(table) if len(table) <= most else None


def _steps(prices: Array, slack: Array, counts: Array, full: bool) -> Iterator[list[int]]:
    """An odometer over the numbers of steps above the lowest design."""
    columns, left, steps = prices.T.tolist(), slack.tolist(), [0] * len(counts)

    def take(k: int, more: int) -> None:
        steps[k] += more
        left[:] = [rest - more * price for rest, price in zip(left, columns[k], strict=True)]

    def room(k: int) -> int:
        afforded = (rest / price for rest, price in zip(left, columns[k], strict=True) if price)
        return int(min([counts[k] - steps[k], *afforded]))

    while True:
        if full and steps:
            take(-1, room(-1))
        yield steps.copy()
        for k in reversed(range(len(steps))):
            if room(k) > 0:
                take(k, 1)
                break
            take(k, -steps[k])
        else:
            return
