"""How far off a result with classes may be: (21) of docs/class-analysis.md."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from qcore._checks import Array
from qcore.analysis.classes import constants
from qcore.analysis.classes.figures import Figures, Tally, journey_table, quotient
from qcore.analysis.classes.fitted import LOSS_WEIGHTS, WAIT_WEIGHTS
from qcore.analysis.classes.signs import SIGNS, signs_of
from qcore.analysis.classes.sources import Sources
from qcore.analysis.classes.station import Visitor
from qcore.analysis.classes.strains import strains
from qcore.analysis.intervals.doubtful import doubt_note, doubtful, widths_between
from qcore.network.results import Bounds

Tables = tuple[Array, Array, Array]
_LOSS, _JOBS, _VARIANCE, _WAIT = 2, 4, 5, 6
# Simulated losses, and so the fitted weights, reach down to about this.
_SEEN_LOSS = 3e-4


def wait_scales(tally: Tally, figures: Figures) -> Array:
    """A wait is less certain, as a share, where hardly anybody waits."""
    waiting = tally.by_station(tally.sums(figures))[-1][tally.layout.station]
    return 1 + np.log1p(1 / np.maximum(waiting, 1e-6)) / 2


def loss_scales(figures: Figures) -> Array:
    return figures.kept * (1 - np.log(np.maximum(figures.loss, 1e-300)) / 2)


class Intervals:
    """Does nothing until it is read."""

    def __init__(
        self,
        tally: Tally,
        figures: Figures,
        tables: Tables,
        visitors: Sequence[Visitor],
        sources: Sources,
        down: Sequence[float],
    ) -> None:
        self.tally, self.figures, self.tables = tally, figures, tables
        self.visitors, self.sources, self.down = visitors, sources, down

    @cached_property
    def signs(self) -> tuple[Array, Array]:
        return signs_of(self.tally, self.figures, self.visitors, self.sources)

    def _widths(self) -> tuple[Array, Array]:
        """Those of the logarithms of each stage's wait and loss."""
        (signs, traced), figures = self.signs, self.figures
        wait, loss = (
            np.array([weights.get(name, 0.0) for name in SIGNS]) @ signs
            + constants.TRACE_DOUBT * traced
            for weights in (WAIT_WEIGHTS, LOSS_WEIGHTS)
        )
        more = strains(self.tally.layout, figures, self.visitors) * signs[SIGNS.index("any")]
        wait, loss = wait + more[0], loss + more[1]
        decades = np.maximum(np.log10(_SEEN_LOSS / np.maximum(figures.loss, 1e-300)), 0)
        row = dict(zip(SIGNS, signs, strict=True))
        rough = np.maximum(row["fed"], np.minimum(row["unequal"] + row["sharing"] + row["pool"], 1))
        unseen = decades * (constants.FIRST_DECADE * row["any"] + constants.FED_DECADE * rough)
        unseen += decades * constants.SMOOTH_DECADE * row["smooth"]
        loss = loss * loss_scales(figures) + math.log(10) * unseen
        return wait * wait_scales(self.tally, figures), np.minimum(loss, 600)

    def _ends(self) -> tuple[Tables, Tables]:
        tally, figures, layout = self.tally, self.figures, self.tally.layout
        wait, loss = self._widths()
        # Odds move by the width of a small loss, and stay finite however large it is.
        odds = [
            figures.loss * np.exp(sign * np.minimum(quotient(loss, figures.kept), 600))
            for sign in (-1, 1)
        ]
        losses = [x / (x + figures.kept) for x in odds]
        kept = [figures.kept / (x + figures.kept) for x in odds]
        # Losses upstream move what is passed on one way, and what overflows the other.
        middle = layout.offered(tally.rates, figures.loss, figures.kept)
        flows = [layout.offered(tally.rates, *pair) for pair in zip(losses, kept, strict=True)]
        ends = []
        for side, (sign, outer) in enumerate(((-1, np.minimum), (1, np.maximum))):
            entering = figures.entering * np.where(middle > 0, quotient(outer(*flows), middle), 1)
            slower = figures._replace(wait=figures.wait * np.exp(sign * wait))
            lossier = slower._replace(loss=losses[side], kept=kept[side])
            fuller = slower._replace(entering=entering, loss=losses[1 - side], kept=kept[1 - side])
            sums = [tally.sums(x) for x in (fuller, lossier, slower)]
            tables = []
            for add, at in ((tally.by_station, slice(None)), (tally.by_pair, tally.pair_station)):
                table, lossy, slow = (tally.table(add(x), at) for x in sums)
                table[_LOSS], table[_WAIT:] = lossy[_LOSS], slow[_WAIT:]
                tables.append(table)
            whole, lossy, slow = (
                journey_table(tally.journeys(x)) for x in (fuller, lossier, slower)
            )
            whole[1], whole[3] = lossy[1], slow[3] * np.exp(sign * _fate(slow[1]))
            ends.append((tables[0], tables[1], whole))
        return ends[0], ends[1]

    @cached_property
    def bounds(self) -> Bounds:
        measures = []
        for tables, outer in zip(self._ends(), (np.minimum, np.maximum), strict=True):
            for table, middle in zip(tables[:2], self.tables, strict=False):
                growth = np.where(middle[_JOBS] > 0, quotient(table[_JOBS], middle[_JOBS]), 1)
                table[_VARIANCE] = middle[_VARIANCE] * growth**2
            # The variance of a class among others is rougher than any mean.
            mixed = self.tables[1][_JOBS] < self.tables[0][_JOBS, self.tally.pair_station] * (
                1 - 1e-9
            )
            tables[1][_VARIANCE] *= np.where(mixed, constants.VARIANCE_DOUBT ** outer(-1, 1), 1)
            first, second, third = map(outer, tables, self.tables)
            measures.append(self.tally.measures((first, second, third), self.down))
        return measures[0], measures[1]

    @cached_property
    def warnings(self) -> tuple[str, ...]:
        middle = self.tally.measures(self.tables, self.down)
        names = doubtful(middle, widths_between(middle, *self.bounds))
        return (doubt_note(names),) if names else ()


def _fate(loss: Array) -> Array:
    """A job's time is taken as independent of whether it is lost later, which it is not."""
    lost = np.clip(loss, 1e-300, 1)
    return -lost * np.log(lost) / 2
