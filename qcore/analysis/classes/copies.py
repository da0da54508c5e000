"""Fits that know that their stream is a sum of independent ones, whose bursts can overlap.

A fit to two cumulants has each stream burst alone. This is (7) of docs/class-analysis.md.
"""

from typing import Any, NamedTuple, cast

import numpy as np

from qcore._checks import Array
from qcore._kernels import multiscale
from qcore._kernels.flow_streams import with_copies
from qcore._kernels.multiscale import CAUTION_STEPS, Inflow, LinearisedNetwork, Stream

# By effort: how many streams are in the first and the second mode, in each further state.
STATES = [
    np.array(rows, dtype=np.intp)
    for rows in (
        [(2, 0), (3, 0)],
        [(2, 0), (3, 0), (4, 0), (1, 1), (0, 2)],
        [(2, 0), (3, 0), (4, 0), (5, 0), (1, 1), (0, 2), (2, 1)],
    )
]
# The stationary vector of a fit, in its own basis.
_MEAN_STATE = np.eye(1, 64)[0]


def profile_of(stream: Stream, size: int) -> Array:
    """c2 and then c3, in one new array."""
    return cast(Array, multiscale.cumulants(stream, size)[0].base)


class _Matrices(NamedTuple):
    D0: Array
    D1: Array


class _Fit:
    """Stands for an ``Inflow``. The kernel takes the larger process as if it were a source."""

    process, feedback, loop_gain = None, 0.0, 0.0

    def __init__(self, plain: Inflow, inflow: Inflow, matrices: Array, profile: Array) -> None:
        self.inflow, self.flat, self.profile = inflow, matrices.ravel(), profile
        self.rate, self.misfit = plain.rate, plain.misfit

    @property
    def negative(self) -> float:
        return self.inflow.negative

    def matrices(self) -> Array:
        return self.flat


class CopyingNetwork:
    """Stands for a ``LinearisedNetwork``, whose next fits are those of so many ``copies``."""

    def __init__(self, network: LinearisedNetwork, grid: Array, states: Any) -> None:
        self.network, self.grid, self.states, self.size = network, grid, states, len(grid)
        self.fit_part, self.rescale = network.fit_part, network.rescale
        self.copies = 1.0
        self.fitted: Array | None = None
        """The profile that the latest response was found for, if that was not the stream's."""

    def inflow(self, index: int, stream: Stream, as_given: bool, caution: float) -> Inflow | _Fit:
        plain = self.network.inflow(index, stream, as_given, caution)
        # The further states are the first thing that a cautious fit gives up.
        apart = (1 - 1 / self.copies) * (1 - caution / CAUTION_STEPS[0])
        if as_given or apart < 1e-6 or len(flat := plain.matrices()) == 2:
            return plain
        matrices = with_copies(flat, 1 / (1 - apart), self.states)
        D0, D1 = matrices[0], matrices[1]
        process: Any = _Matrices(D0, D1)
        source = multiscale.source(process, D0, D1, _MEAN_STATE[: len(D0)], self.grid)
        profile = profile_of(source, self.size)
        return _Fit(plain, self.network.inflow(index, source, True, 0), matrices, profile)

    def respond(self, inflow: Inflow | _Fit, *arguments: Any) -> Any:
        if not isinstance(inflow, _Fit):
            self.fitted = None
            return self.network.respond(inflow, *arguments)
        self.fitted = inflow.profile
        return self.network.respond(inflow.inflow, *arguments)
