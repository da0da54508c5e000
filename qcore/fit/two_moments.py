"""Phase-type laws with a given mean and SCV (Sadre 2006, section 5.3.5)."""

import math

from qcore.processes import Erlang, Exponential, HyperExponential, HypoExponential, PhaseType

# A computed Erlang SCV is off in its last digits; it must not cost another phase.
_SNAP = 1e-9


def phases_needed(scv: float) -> int:
    """The fewest phases with which a law can have this positive SCV."""
    return 2 if scv > 1 + _SNAP else max(math.ceil((1 - _SNAP) / scv), 1)


def two_moment_phases(
    mean: float, scv: float, *, continuous: bool = False
) -> tuple[list[float], list[float] | None]:
    """The rates of the law's phases, and their probabilities, or None if they are in series.

    The third moment of eq. 5.9 jumps at each SCV 1/k. With ``continuous``, eq. 5.40 is used, whose
    third moment does not.
    """
    if scv > 1 + _SNAP:
        rare = 1 / (scv + 1) / (1 + math.sqrt((scv - 1) / (scv + 1)))
        return [2 * (1 - rare) / mean, 2 * rare / mean], [1 - rare, rare]
    phases = phases_needed(scv)
    if phases * scv <= 1 + _SNAP:
        return [phases / mean] * phases, None
    # All phases but the last two are alike; those two make up the rest of both moments.
    common = scv if continuous else 1 / phases
    total = 1 - (phases - 2) * common
    spread = math.sqrt(max(2 * (scv - (phases - 2) * common**2) - total**2, 0))
    last = (total + spread) / 2, max((total - spread) / 2, _SNAP * common)
    return [1 / (mean * common)] * (phases - 2) + [1 / (mean * share) for share in last], None


def two_moment_law(mean: float, scv: float, *, continuous: bool = False) -> PhaseType:
    """Erlang at SCV 1/k, hypo-exponential below 1, and a balanced hyper-exponential above."""
    phases = phases_needed(scv)
    if phases * scv <= 1 + _SNAP:
        return Erlang(phases, mean=mean) if phases > 1 else Exponential(mean=mean)
    rates, probabilities = two_moment_phases(mean, scv, continuous=continuous)
    return HyperExponential(probabilities, rates) if probabilities else HypoExponential(rates)
