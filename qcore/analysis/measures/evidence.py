"""What a method learns about its own errors as it solves, and hands to the intervals."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from qcore._checks import Array
from qcore.network.results import Measures


class Evidence(NamedTuple):
    """About one station. Zero says that there is nothing to report."""

    misfit: float = 0.0
    """Of the process that stands for its arrivals."""
    loop_gain: float = 0.0
    """The share of its jobs that come back through stations solved apart from it."""
    stand_in: bool = False
    """Whether a law, or the states of its servers, were replaced by something smaller."""
    lost_variance: float = 0.0
    """The logarithm of the factor by which that changed the second moment of its service."""
    change: float = 0.0
    """How far its mean number of jobs moved between two levels of detail, as a share."""
    recursion: float = 0.0
    """The weight in its wait of Lindley's recursion."""
    unrefined: bool = False
    """Whether the method had to do with less detail than it wanted."""


NO_EVIDENCE = Evidence()


@dataclass(frozen=True, slots=True)
class Findings:
    """A result's error model until ``solve`` weighs it: evidence, but no intervals yet."""

    stations: Sequence[Evidence] | Array = ()
    """For each station, its evidence or a row with those fields; empty if there is none."""
    coarser: Callable[[], Measures] | None = None
    """Solves the model again with rougher stand-ins, if those are its only source of error."""
    flow_gap: float = 0.0
    """How far the method's own estimates of a closed network's flow lie apart, as a logarithm."""
    bounds = None
    warnings = ()
