"""Flows that shared a station, parted, and meet again: (5) of docs/class-analysis.md."""

from typing import Any, NamedTuple

import numpy as np

from qcore.analysis.classes.constants import REUNION_HOPS
from qcore.analysis.classes.layout import Layout


class Reunions(NamedTuple):
    """A *reunion* is the stages of one station that passed another, by more than one way.

    Its members follow one another, way by way, in ``stage``, ``way`` and ``ports``. A row of
    ``ports`` leads back from the stage to the shared station, and is filled up with -1.
    """

    starts: Any
    """Each station's first reunion."""
    members: Any
    """Each reunion's first member."""
    stage: Any
    way: Any
    ports: Any


def find_reunions(layout: Layout) -> Reunions:
    """A stage is followed back for as long as all its jobs come from one served port."""
    stations, entries = len(layout.starts) - 1, len(layout.sources)
    first = np.minimum(layout.inlets[:-1], len(layout.port) - 1)
    port = layout.port[first]
    served = (port >= entries) & (layout.outlet[first] % 2 == 0)
    feeder = np.where((np.diff(layout.inlets) == 1) & served, port, -1)
    stage = before = np.arange(layout.size)
    way, ports = layout.station, np.full((layout.size, REUNION_HOPS), -1)
    found = []
    for hop in range(REUNION_HOPS):
        fed = feeder[before] >= 0
        stage, way, ports, port = stage[fed], way[fed], ports[fed], feeder[before[fed]]
        ports[:, hop], before = port, layout.ports[2, port]
        way = np.unique(way * stations + layout.station[before], return_inverse=True)[1]
        key = layout.station[stage] * stations + layout.station[before]
        found.append((key, way * REUNION_HOPS + hop, stage, ports.copy()))
    key, way, stage, ports = map(np.concatenate, zip(*found, strict=True))
    order = np.lexsort((way, key))
    new = np.diff(key[order], prepend=-1) != 0
    number = np.cumsum(new) - 1
    ways = np.bincount(number, np.diff(way[order], prepend=-1) != 0)
    order = order[ways[number] > 1]
    members = np.flatnonzero(np.diff(key[order], prepend=-1, append=-1))
    members = members if len(order) else np.zeros(1, np.intp)
    starts = np.searchsorted(key[order][members[:-1]] // stations, np.arange(stations + 1))
    return Reunions(starts, members, stage[order], way[order], ports[order])
