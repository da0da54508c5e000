"""A few phases that keep the transform of a long chain's counts at given tilts."""

import math
from typing import NamedTuple

from qcore._checks import Array
from qcore._kernels.tails import Chain
from qcore.analysis.tails.streams import Streams


class Effort(NamedTuple):
    """The most phases that a reduction keeps, and the most weightings that it tries."""

    phases: int
    attempts: int
    powers: int = 3
    """Of each resolvent."""
    weakest: float = 1e-8
    """The least singular value that is kept, as a share of the greatest."""
    margin: float = 0.2
    """A resolvent is taken beyond the growth rate by this multiple of λ (z - 1) ln z."""
    close: float = 0.003
    """The misfit at which no fewer phases are tried; at seven times that, no other weightings."""
    shared: float = math.inf
    """A receiver takes another's reduction if it tilts their stream at least this share as much."""
    widest: int = 200
    """The most states in a level for which several servers are counted by phase."""
    thorough: bool = True
    """Whether modes are checked on the circle of every tilt, or of the reference alone."""


def shrunk(streams: Streams, tilts: Array, effort: Effort) -> Streams:
    """``tilts`` has a column for each mark."""
    chain = Chain(streams.generator, streams.events)
    generator, events, misfit = chain.shrunk(tilts, streams.growth(tilts), effort)
    return Streams(generator, events, streams.marks, misfit + streams.misfit)
