"""A law from its first moments."""

from qcore import _checks as check
from qcore.errors import ModelError
from qcore.fit.two_moments import phases_needed, two_moment_law
from qcore.processes import Deterministic, Process
from qcore.processes.base import mean_of
from qcore.processes.laws import MAX_SCV
from qcore.processes.phase_type import MAX_STAGES


def moments(
    *,
    mean: float | None = None,
    rate: float | None = None,
    scv: float = 1.0,
    phases: int | None = None,
    continuous: bool = False,
) -> Process:
    """The smallest phase-type law with this mean (or rate) and SCV; a constant at SCV 0.

    ``phases`` is the most that it may have.

    >>> moments(mean=2, scv=0.25)
    <Erlang mean=2 scv=0.25 phases=4>
    """
    mean, spec = mean_of(rate, mean)
    spec["scv"] = scv = check.nonnegative(scv, "scv")
    if scv == 0:
        return Deterministic(mean)._described_as(spec)
    if not 1 / MAX_STAGES <= scv <= MAX_SCV:
        raise ModelError(f"scv is {scv:g}; it must be 0, or from {1 / MAX_STAGES:g} to {MAX_SCV:g}")
    if phases is not None and check.count(phases, "phases") < phases_needed(scv):
        raise ModelError(
            f"no law with {phases} phase(s) has SCV {scv:g}; "
            f"at least {phases_needed(scv)} are needed"
        )
    law = two_moment_law(mean, scv, continuous=continuous)
    return law if continuous else law._described_as(spec)
