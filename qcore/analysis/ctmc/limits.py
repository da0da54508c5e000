"""How large a chain may be, and what stands in it for a law that is not Markovian."""

from typing import Any

from qcore.fit.stand_in import batch_stand_in, stand_in
from qcore.processes import BMAP, MAP, Process
from qcore.processes.matrices import MAX_PHASES

MAX_STATES = 2_000_000
MAX_TRANSITIONS = 20_000_000
# All states together, at a few bits for each phase of each station.
MAX_STATE_BYTES = 2**28
TOO_LARGE = f"its Markov chain has more than {MAX_STATES:,} states"
# What ``auto`` spends on an exact answer, in states times stations.
CHEAP = 16_000
CHEAP_STATIONS = 40
# The phases allowed to a law that is not Markovian: the first number with which the chain fits.
PHASE_BUDGETS = (30, 20, 10, 5)
# Stand-ins are made smaller until the chain is this small, if that is possible.
COMFORTABLE = 300_000
# Enough for the second solve, which only measures what the stand-ins cost.
ROUGH_TOL = 1e-7


def is_markovian(process: Process | None) -> bool:
    return process is None or (isinstance(process, MAP | BMAP) and process.phases <= MAX_PHASES)


def markovian_law(process: Any, key: str, max_phases: int) -> tuple[Any, str | None]:
    """What the chain uses for the process under this key, and a note if that differs from it."""
    if is_markovian(process):
        return process, None
    service = key != "arrivals"
    batches = None if service else batch_stand_in(process, max_phases=max_phases)
    return batches or stand_in(process, max_phases=max_phases, service=service)
