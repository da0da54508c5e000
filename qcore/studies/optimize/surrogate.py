"""A sketch as a function of the design."""

import numpy as np
from scipy import sparse

from qcore._checks import Array
from qcore.network import Result
from qcore.network.model import graph_of
from qcore.studies.optimize.sketch import ROOM, Sketch, fit_of, line_of
from qcore.studies.optimize.space import Indices
from qcore.studies.optimize.trials import Trial, Trials

# No trait goes with a higher power of a variable, and no room with a lower one of its capacity.
_STEEPEST, _FLATTEST = 6.0, 0.1
# In a line, the capacities that change in one solve are so many stations apart.
_APART = 7


class Surrogate:
    """Each trait goes with a power of each of its station's variables, above and below the centre.

    A trait hardly feels other stations, so one solve in which all change finds all their powers.
    """

    def __init__(self, trials: Trials, centre: Trial, result: Result, steps: Array) -> None:
        assert centre.readings is not None
        self.space, self.goal, self.centre = trials.space, trials.goal, centre.design
        graph = graph_of(self.space.network(centre.design))
        self.fit, self.blocks, self.settled = fit_of(graph, result), bool(graph.blocking), 0
        self.stations = np.array([graph.index[str(v.station)] for v in self.space.variables])
        keys = np.array([each.parameter.key for each in self.space.variables])
        # A kind has at most one variable at a station. Capacity comes first: servers can raise it.
        self.kinds = [np.flatnonzero(keys == key) for key in sorted(set(keys))]
        self.powers = np.zeros((2, len(self.fit.traits), len(keys)))
        self.cross = sparse.csr_array((len(graph.stations), len(keys)))
        """The powers of each station's room in the capacities of its neighbours."""
        line = line_of(graph)
        for kind in self.kinds:
            of_capacity = keys[kind[0]] == "capacity"
            if line and of_capacity:
                self._measure_in_line(trials, kind, steps, np.array(line))
            else:
                self._measure(trials, kind, steps)
                self._measure(trials, kind, -steps)
            if of_capacity:  # where no loss or blocking shows, the fit cannot see any room
                self.powers[:, ROOM, kind] = self.powers[:, ROOM, kind].clip(_FLATTEST)
        self.sketch = Sketch(graph, self.fit, self.goal.measures)
        self.sound = self.sketch.settle(self.fit.traits)
        self.factors = centre.readings / self.sketch.readings()

    def _measure(self, trials: Trials, chosen: Indices, steps: Array) -> tuple[Array, Array] | None:
        """It gives the logarithms of the factors by which all rooms, and these values, change."""
        space, probe, upwards = self.space, self.centre.copy(), steps.max() > 0
        probe[chosen] += np.where(probe + steps <= space.high, steps, -steps)[chosen]
        probe = space.nearest(probe)
        stride = np.log(probe / self.centre)[chosen]
        if not stride.any() or (result := trials.whole(probe)[1]) is None:
            return None
        change = np.log(fit_of(graph_of(space.network(probe)), result).traits / self.traits(probe))
        stride[stride == 0] = np.inf
        more = change[:, self.stations[chosen]] / stride
        for powers in self.powers[int(not upwards) :]:
            powers[:, chosen] = (powers[:, chosen] + more).clip(-_STEEPEST, _STEEPEST)
        return change[ROOM], stride

    def _measure_in_line(self, trials: Trials, kind: Indices, steps: Array, line: Indices) -> None:
        """A buffer also smooths its neighbours' flows, so only distant ones change at once."""
        places = np.argsort(line)[self.stations[kind]]
        for first in range(_APART):
            chosen, at = kind[places % _APART == first], places[places % _APART == first]
            if (found := self._measure(trials, chosen, steps)) is None:
                continue
            for distance in (*range(-(_APART // 2), 0), *range(1, _APART // 2 + 1)):
                within = (at + distance >= 0) & (at + distance < len(line))
                others = line[at[within] + distance]
                powers = (found[0][others] / found[1][within]).clip(-1, 1)
                self.cross += sparse.csr_array((powers, (others, chosen[within])), self.cross.shape)

    def traits(self, design: Array, around: Array | None = None) -> Array:
        """Each station's, if the others had the values of ``around``."""
        shifts, count = np.log(design / self.centre), self.fit.traits.shape[1]
        terms = np.where(shifts > 0, *self.powers) * shifts
        logs = np.array([np.bincount(self.stations, row, count) for row in terms])
        if self.cross.nnz:
            logs[ROOM] += self.cross @ (shifts if around is None else np.log(around / self.centre))
        return self.fit.traits * np.exp(logs)

    def move_to(self, design: Array) -> Array | None:
        """The readings there, if the sketch settles."""
        self.settled += 1
        settles = self.sketch.settle(self.traits(design))
        return self.factors * self.sketch.readings() if settles else None

    def gains(self, design: Array, steps: Array, weights: Array) -> tuple[Array, Array]:
        """What each variable's next step takes off the weighted readings, and what it costs."""
        space, sketch = self.space, self.sketch
        prices, (gains, costs, nearby) = (
            sketch.prices(weights * self.factors),
            np.zeros((3, len(design))),
        )
        if self.cross.nnz:
            roomier = sketch.traits.copy()
            roomier[ROOM] *= 1 + 1e-4
            nearby = self.cross.T @ (prices * sketch.local_change(roomier)).sum(axis=0) / 1e-4
        for kind in self.kinds:
            raised = design.copy()
            raised[kind] += steps[kind]
            raised = space.nearest(raised)  # a server may need a place too
            own = (prices * sketch.local_change(self.traits(raised, design))).sum(axis=0)
            gains[kind] = -own[self.stations[kind]] - (nearby * np.log(raised / design))[kind]
            spent = np.bincount(self.stations, (raised - design) * space.costs)
            costs[kind] = spent[self.stations[kind]]
        return gains, costs
